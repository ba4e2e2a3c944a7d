"""Compound Poisson processes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import when_concrete, xp
from .._numerics.logspace import LOG_LIMIT, Scaled
from .._numerics.types import Scalar, Values
from .algebra import Multiple
from .base import AbstractMeasure, Cumulant, Exponent, Parts, Strip, is_zero
from .custom import CustomMeasure
from .fourier import Transform
from .primitives import Primitives, Rescaled
from .sizes import AbstractSizes, Atoms, DensitySizes, ExponentialSizes, NormalSizes

MAX_ATOMS = 100_000


class CompoundPoisson(AbstractMeasure):
    """The sum of independent jumps that arrive at a `rate` >= 0, with no compensation.

    They are never cut: they add rate * T to a cutoff's cost, and nothing to its error.

    Args:
        rate: the expected number of jumps in unit time.
        sizes: one number; up to 100,000 equally likely numbers; a frozen SciPy distribution; or a
            probability density, which must integrate to 1.

    >>> float(CompoundPoisson(rate=3, sizes=[-1.0, 0.5, 2.0]).tail(0.75).round(12))
    2.0
    """

    rate: Scalar
    sizes: AbstractSizes

    def __init__(self, rate: ArrayLike, sizes: Any):
        self.rate = validation.scalar("rate", rate, 0, ends="[)")
        self.sizes = _law_of(sizes)

    def _shown(self) -> dict[str, Any]:
        values = self.sizes.values if isinstance(self.sizes, Atoms) else None
        one = values is not None and values.shape == (1,)
        return {"rate": self.rate, "sizes": values[0] if one else self.sizes}  # type: ignore

    def log_density(self, z: Values) -> Values:
        return xp.log(self.rate) + self.sizes.log_density(z)

    def log_characteristic(self, u: Values) -> Values:
        return self.rate * self.sizes.log_characteristic(u)

    def _strip(self) -> Strip:
        return self.sizes._strip()

    def _tilted(self, theta: Scalar) -> "CompoundPoisson":
        mean_weight = 1 + self.sizes.cumulant(theta)
        return CompoundPoisson(self.rate * mean_weight, self.sizes._tilted(theta))

    def _parts(self) -> Parts:
        return Parts(None, None, np.zeros(()), (CompoundPoisson(self.rate, self.sizes._ready()),))

    def _size(self, level: Values) -> Values:
        """The size for a uniform level in (0, 1). It is for one of `Parts.arrivals`."""
        return self.sizes._size(level)

    def _adds_unseen_jumps(self, slope: Any) -> bool:
        """Whether a kind of jump that never comes gains a rate, by the derivatives in `slope`."""
        stopped = self.rate == 0 and bool(np.any(slope.rate))
        return stopped or self.sizes._adds_unseen_jumps(slope.sizes)

    def _times(self, factor: Scalar) -> "CompoundPoisson":
        return CompoundPoisson(self.rate, _MultipleSizes(factor, self.sizes))

    def _primitives(self) -> Primitives:
        return Rescaled(self.sizes._primitives(), np.ones(()), self.rate)

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(_at_rate, self.sizes._exponent(self.sizes._transform), self.rate)

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return Partial(_at_rate, self.sizes._cumulant(self.sizes._transform), self.rate)


class _MultipleSizes(Multiple, AbstractSizes):
    measure: AbstractSizes

    def _adds_unseen_jumps(self, slope: Any) -> bool:
        return self.measure._adds_unseen_jumps(slope.measure)

    def _size(self, level: Values) -> Values:
        return (self.factor * self.measure._size(level)).astype(level.dtype)


def _at_rate(function: Callable[[Any], Scaled], rate: Scalar, argument: Any) -> Scaled:
    factor, log_scale = function(argument)
    absent = (rate == 0) & (log_scale > LOG_LIMIT)
    return Scaled(factor * rate, xp.where(absent, 0.0, log_scale))


def atoms_of(sizes: AbstractMeasure) -> Atoms | None:
    """The sizes of a compound Poisson part, with any factor applied, if they are atoms."""
    if isinstance(sizes, Multiple):
        inner = atoms_of(sizes.measure)
        return None if inner is None else Atoms(sizes.factor * inner.values, inner.weights)
    return sizes if isinstance(sizes, Atoms) else None


def _law_of(sizes: Any) -> AbstractSizes:
    if isinstance(sizes, AbstractSizes):
        return sizes
    if isinstance(sizes, AbstractMeasure):
        raise TypeError(f"sizes must be the law of one jump, and not a process, got {sizes!r:.80}")
    if hasattr(sizes, "support"):
        return _scipy_law(sizes)
    if callable(sizes):
        return _density_law(sizes, (-np.inf, np.inf))
    is_masked = np.ma.isMaskedArray(sizes) and np.ndim(sizes) == 1
    values = validation.in_range("sizes", sizes.compressed() if is_masked else sizes)
    if values.ndim > 1 or not 1 <= values.size <= MAX_ATOMS:
        raise ValueError(f"sizes must be 1 to {MAX_ATOMS:,} numbers, got shape {values.shape}")
    return Atoms(values.reshape(-1), np.full(values.size, 1 / values.size))


def _scipy_law(law: Any) -> AbstractSizes:
    try:
        low, high = map(float, law.support())
    except TypeError:
        raise TypeError(
            f"sizes must be one frozen distribution, such as scipy.stats.gamma(2), got {law!r:.80}"
        ) from None
    if not low <= high:
        raise ValueError("sizes is a SciPy distribution whose parameters are out of their range")
    family = getattr(law, "dist", law)
    if getattr(family, "name", "") == "norm":
        return normal_law(law.mean(), law.std())
    if getattr(family, "name", "") == "expon" and low == 0:
        return ExponentialSizes(np.ones(()), np.full(2, 1 / law.mean()))
    # SciPy's newer distributions all have both a pdf and a pmf.
    is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    if hasattr(family, "pdf") and not is_discrete:
        return _density_law(law.pdf, (low, high))
    if hasattr(family, "xk"):
        return Atoms(family.xk - family.xk[0] + low, np.asarray(family.pk, float))
    # A shifted law has no mass where rounding leaves a value a hair off its lattice.
    shift = 0.0
    if hasattr(law, "kwds"):
        shapes, rest = law.args[: family.numargs], law.args[family.numargs :]
        shift = law.kwds.get("loc", rest[0] if rest else 0.0)
        law = family(*shapes, **{name: x for name, x in law.kwds.items() if name != "loc"})
    # The window grows until it leaves out only what no draw can reach.
    for reach in (2**4, 2**8, 2**12, MAX_ATOMS // 2 - 1):
        values = law.median() + np.arange(-reach, reach + 1.0)
        weights = law.pmf(values)
        if max(weights[0], weights[-1]) < 1e-20 and weights.sum() > 1 - 1e-9:
            return Atoms(values[weights > 0] + shift, weights[weights > 0] / weights.sum())
    raise ValueError(f"sizes must take at most {MAX_ATOMS:,} values that are at all likely")


def normal_law(mean: Scalar, sd: Scalar) -> AbstractSizes:
    if is_zero(sd):
        return Atoms(mean[None], np.ones(1))
    return NormalSizes(mean, sd)


def _density_law(density: Callable[..., Any], support: tuple[float, float]) -> DensitySizes:
    law = CustomMeasure(density, support=support, compensated=False)
    _check_mass(law)
    return DensitySizes(law)


@when_concrete
def _check_mass(law: CustomMeasure) -> None:
    if not abs((mass := law.tail(0.0)) - 1) < 1e-6:
        raise ValueError(
            f"sizes must be a probability density, but it integrates to {mass:.8g}; divide it by "
            "that, or give a peak that is narrower than 0.002% of its position as a number"
        )
