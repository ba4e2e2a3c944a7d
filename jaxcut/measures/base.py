"""What every Lévy measure provides.

Its methods make measures and laws that are themselves built on it, and so import them when called.
"""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import scaled, validation
from .._numerics.backend import (
    double_precision,
    numpy_or_jit,
    on_host_unless_traced,
    when_concrete,
    xp,
)
from .._numerics.internals import is_traced, is_tracing
from .._numerics.logspace import LOG_LIMIT, Scaled
from .._numerics.pytrees import cached_by_value
from .._numerics.types import Data, Float, Scalar, Values
from .._user.functions import Hooked, is_ours, refuse_overrides
from . import closed_form
from .density import Convention, Density, PanelTable, Tabulated
from .fourier import ANY_DENSITY, SMOOTH_DENSITY, Resolution, Transform, transform_of
from .laplace import Laplace
from .primitives import Added, Moment, Primitives
from .survey import check_density, surveyed

if TYPE_CHECKING:
    from ..laws import Law

# Panel edges in log(rate z). Below them the tempering is lost in rounding; above, e^(-rate z) is 0.
_TEMPERED_MESH = np.concatenate(
    [np.arange(-45.0, 0.0, 1.5), np.log([1.0, 2.5, 5.0]), np.log(np.arange(8.0, 808.0, 8.0))]
)

# log v -> the real and the imaginary part of log E e^(ivZ_1), as two rows.
Exponent = Callable[[Values], Scaled]
# w -> log E e^(wZ_1) for a vector w, with an infinite scale where it diverges. A complex w must
# have a real part at which it does not.
Cumulant = Callable[[Scaled], Scaled]
# How far up and down the real axis a cumulant is finite. It is None unless `log_characteristic` is
# a closed form that is analytic everywhere off that axis.
Strip: TypeAlias = Float[Data, " 2"] | None


class Parts(NamedTuple):
    """Z as a sum of independent parts, of which a cutoff acts on the first alone.

    Attributes:
        cut: a measure with no Brownian or compound Poisson part, or None.
        sigma: the Brownian volatility, or None.
        drift: the drift beside that of `cut`.
        arrivals: `CompoundPoisson` processes.
    """

    cut: "AbstractMeasure | None"
    sigma: Scalar | None
    drift: Scalar
    arrivals: tuple[Any, ...]

    def primitives(self) -> Primitives:
        """Those of `cut`, with the whole drift."""
        terms = () if self.cut is None else (self.cut._primitives(),)
        linear = None if is_zero(self.drift) else self.drift
        return terms[0] if terms and linear is None else Added(terms, linear)


def is_zero(value: Scalar) -> bool:
    """Whether it is known to be 0. A traced 0 still has a gradient."""
    return not is_traced(value) and not np.any(np.asarray(value))


_HOOKS = {
    "log_density": None,
    "log_characteristic": (np.complex128(0),),
    "unit_mean": (),
    "decay_rates": (),
}


class AbstractMeasure(Hooked):
    """A Lévy process Z: its Lévy measure and its drift.

    `a + b` and `a - b` are sums of independent processes, and `c * a` and `a / c` scale Z.

    A family of your own is a frozen Equinox module whose fields are its parameters. It gives
    `log_density`; `unit_mean`, `decay_rates` and `log_characteristic` are optional.

    >>> class Laplace(AbstractMeasure):
    ...     rate: float
    ...
    ...     def log_density(self, z):
    ...         return -self.rate * abs(z)
    >>> round(float(Laplace(rate=4.0).tail(0.0)), 9)
    0.5
    """

    @abc.abstractmethod
    def log_density(self, z: Scalar) -> Scalar:
        """The logarithm of the Lévy density at one size z other than 0, and -inf where it is 0."""

    def unit_mean(self) -> Scalar | None:
        """E Z_1, which fixes the drift.

        With None, Z is the sum of its jumps, or if that diverges, those up to 1 are compensated.
        """
        return None

    def decay_rates(self) -> tuple[Scalar, Scalar] | None:
        """The rates at which the density decays exponentially, upwards and downwards.

        With `unit_mean`, they promise a smooth density that is a power law at 0, which needs no
        survey for steps and peaks and is several times quicker. A side with no jumps repeats the
        other's rate.
        """
        return None

    def log_characteristic(self, u: Scalar) -> Scalar:
        """log E exp(iuZ_1), at a complex u in its strip. The default integrates the density.

        A closed form makes `Law` quicker, above all under `jit` and `grad`. It must be continuous
        in u and agree with `log_density` and `unit_mean`, which is checked.
        """
        return self.cumulant(1j * xp.asarray(u))

    def __check_init__(self) -> None:
        refuse_overrides(self, AbstractMeasure, ("log_density", "unit_mean", "log_characteristic"))
        self._read_hooks(_HOOKS)
        if not is_ours(self.log_density):
            _check(self)

    def __hash__(self) -> int:
        leaves = jax.tree.leaves(self)
        if is_traced(leaves):
            return id(self)
        return hash((type(self), *(tuple(np.ravel(leaf).tolist()) for leaf in leaves)))

    def __add__(self, other: "AbstractMeasure") -> "AbstractMeasure":
        from .algebra import Sum

        if not isinstance(other, AbstractMeasure):
            raise TypeError(
                f"only a measure can be added to a measure, got {other!r:.80}; a drift is "
                "Brownian(sigma=0, drift=...)"
            )
        return Sum(self, other)

    def __radd__(self, other: Any) -> "AbstractMeasure":
        """Python's `sum` starts from 0."""
        return self if type(other) is int and other == 0 else self + other

    def __sub__(self, other: "AbstractMeasure") -> "AbstractMeasure":
        return self + -other

    def __mul__(self, factor: ArrayLike) -> "AbstractMeasure":
        from .algebra import Multiple

        return Multiple(validation.scalar("a measure's factor", factor), self)

    def __truediv__(self, divisor: ArrayLike) -> "AbstractMeasure":
        number = validation.scalar("a measure's divisor", divisor)
        if is_zero(number):
            raise ZeroDivisionError("a measure cannot be divided by 0")
        return self * (1 / number)

    def __rmul__(self, factor: ArrayLike) -> "AbstractMeasure":
        return self * factor

    def __neg__(self) -> "AbstractMeasure":
        return self * -1

    # So that a NumPy number on the left defers to `__rmul__`.
    __array_ufunc__ = None

    def _parts(self) -> Parts:
        return Parts(self, None, np.zeros(()), ())

    def _support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _largest_jump(self) -> float:
        return max(abs(end) for end in self._support())

    def _density(self) -> Density:
        return Density(self._hook("log_density"), self._support())

    def _convention(self) -> Convention:
        mean = self._constant("unit_mean")
        value = xp.asarray(0.0 if mean is None else mean)
        return Convention(value, np.False_, mean is not None, np.bool_(mean is None))

    def _is_smooth(self) -> bool:
        return all(self._constant(name) is not None for name in ("decay_rates", "unit_mean"))

    def _primitives(self) -> Primitives:
        """Any tables are built here, once, and not at each evaluation."""
        rates = xp.asarray(self._constant("decay_rates")) if self._is_smooth() else None
        return _tabulated(self._density(), rates, self._convention())

    def _resolution(self) -> Resolution:
        return SMOOTH_DENSITY if self._is_smooth() else ANY_DENSITY

    def _transform(self) -> Transform:
        return transform_of(primitives_of(self), self._resolution())

    def _formula(self) -> closed_form.Formula | None:
        if type(self).log_characteristic is AbstractMeasure.log_characteristic:
            return None
        return self._hook("log_characteristic", _HOOKS["log_characteristic"])

    def _reach(self) -> Float[Data, " 2"]:
        """The decay rates, and infinity for a side with no jumps."""
        rates = xp.asarray(self._constant("decay_rates"))
        return xp.where(self._density()(-xp.log(rates)) > -LOG_LIMIT, rates, np.inf)

    def _strip(self) -> Strip:
        # A user's formula need not be analytic beyond its strip.
        has_formula = is_ours(self.log_characteristic) and self._formula() is not None
        return self._reach() if has_formula else None

    def _closed_form(self) -> closed_form.ClosedForm | None:
        formula, rates = self._formula(), self._constant("decay_rates")
        if formula is None or rates is None:
            return None
        radius = xp.minimum(*rates) / 2
        return closed_form.ClosedForm(formula, self._reach(), radius, self._constant("unit_mean"))

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        """The characteristic exponent as a pytree. A closed form has no need of `transform`."""
        if (known := self._closed_form()) is not None:
            return known.exponent
        formula = self._formula()
        if formula is not None and is_tracing():
            return Partial(closed_form.on_the_axis, formula, None)
        tables = Partial(Transform.exponent, transform())
        return tables if formula is None else Partial(closed_form.on_the_axis, formula, tables)

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        """The same at w = iu."""
        if (known := self._closed_form()) is not None:
            return known.cumulant
        return self._off_the_axis(Partial(Laplace.cumulant, Laplace(transform())))

    def _off_the_axis(self, cumulant: Cumulant) -> Cumulant:
        """`cumulant`, with the closed form for complex arguments if there is one."""
        formula = self._formula()
        return cumulant if formula is None else Partial(closed_form.either, cumulant, formula)

    def _tilted(self, theta: Scalar) -> "AbstractMeasure":
        from .algebra import Tilted

        return Tilted.of(self, theta)

    @double_precision
    def tail(self, rho: ArrayLike) -> Values:
        """N(rho): the expected number of jumps with |z| > rho in unit time."""
        return _evaluate(self, "log_tail", 0.0, rho)

    @double_precision
    def small_jump_variance(self, rho: ArrayLike) -> Values:
        """V(rho): the variance of the jumps with |z| <= rho in unit time."""
        return _evaluate(self, "log_variance", 2.0, rho)

    @double_precision
    def small_jump_moment(self, rho: ArrayLike, p: ArrayLike) -> Values:
        """The integral of |z|^p over the jumps with |z| <= rho in unit time, for one p >= 0.

        It is `inf` if p does not exceed the index of the jumps.

        >>> import jaxcut as jc
        >>> round(float(jc.Stable(alpha=1.0).small_jump_moment(0.5, p=3)), 9)
        0.25
        """
        power = validation.scalar("p", p, 0, ends="[)")
        return _evaluate(self, "log_moment", power, rho)

    @double_precision
    def cumulant(self, u: ArrayLike) -> Values:
        """log E exp(u Z_1), and `inf` where that diverges. A complex u must lie where it does not.

        >>> import jaxcut as jc
        >>> jc.Gamma(shape=2, rate=4).cumulant([2.0, 4.0]).round(6).tolist()
        [1.386294, inf]
        """
        if not xp.iscomplexobj(u):
            return _cumulant_at(self, validation.in_range("u", u))
        real, imaginary = (validation.in_range("u", part(u)) for part in (xp.real, xp.imag))
        inside = self._is_finite_at("the real part of u", real)
        return validation.nan_if(~inside, _cumulant_at(self, inside * real + 1j * imaginary))

    def _is_finite_at(self, name: str, u: Values) -> Values:
        """Whether E exp(uZ) is finite, if that cannot be known yet. Otherwise it must be."""
        finite = _cumulant_at(self, u) < np.inf
        if not is_traced(finite) and not np.all(finite):
            bad = np.ravel(u)[~np.ravel(finite)][0]
            raise ValueError(f"{name} needs E exp({bad:g} Z), which is infinite for {self!r}")
        return finite

    def law(self, t: ArrayLike = 1.0) -> "Law":
        """The `Law` of Z_t.

        >>> import jaxcut as jc
        >>> round(float(jc.Gamma(shape=2, rate=2).law(0.5).sf(0.5)), 9)
        0.367879441
        """
        from ..grid import Grid
        from ..kernels import FlatKernel
        from ..laws import Law

        return Law(Grid(FlatKernel(), validation.positive("t", t)), self)

    @double_precision
    def risk_neutral(self, rate: ArrayLike = 0.0) -> "AbstractMeasure":
        """Z plus the drift that makes E exp(Z_t) = exp(rate t). That mean must be finite.

        >>> import jaxcut as jc
        >>> round(float(jc.NIG(15, -5, 0.5).risk_neutral(0.03).cumulant(1)), 12)
        0.03
        """
        from .brownian import Brownian

        self._is_finite_at("a forward price", np.ones(()))
        return self + Brownian(0.0, validation.scalar("rate", rate) - self.cumulant(1.0))

    @double_precision
    def esscher(self, theta: ArrayLike) -> "AbstractMeasure":
        """Z under the weight exp(theta Z_t - t cumulant(theta)), for theta inside the strip.

        >>> import jaxcut as jc
        >>> jc.NIG(15, -5, 0.5).esscher(2)
        NIG(alpha=15, beta=-3, delta=0.5)
        """
        tilt = validation.scalar("theta", theta)
        finite = self._is_finite_at("this tilt", tilt)
        return self if is_zero(tilt) else self._tilted(xp.where(finite, tilt, np.nan)[()])


@cached_by_value
def _tabulated(density: Density, rates: Values | None, convention: Convention) -> Tabulated:
    if rates is None:
        return Tabulated(*surveyed(density), convention)
    meshes = _TEMPERED_MESH - xp.log(rates)[:, None]
    return Tabulated(PanelTable(density, rates), meshes, convention)


@when_concrete
def _check(measure: AbstractMeasure) -> None:
    if measure.decay_rates() is not None:
        validation.in_range("decay_rates()", measure.decay_rates(), 0)
    check_density(measure._density())
    formula = measure._formula()
    if formula is None:
        return
    v = np.geomspace(1e-6, 1e6, 13)
    real, imaginary = measure._transform().exponent(np.log(v)).value
    given, implied = formula(v + 0j), real + 1j * imaginary
    wrong = np.flatnonzero(~(np.abs(given - implied) < 1e-5 * np.abs(implied) + 1e-8))
    # Far out a formula may overflow, and the tables then stand in for it.
    wrong = wrong[np.isfinite(given[wrong])]
    if wrong.size:
        raise ValueError(
            f"log_characteristic is {given[wrong[0]]:.6g} at u = {v[wrong[0]]:g}, but log_density "
            f"and unit_mean give {implied[wrong[0]]:.6g}; if only the imaginary parts differ, "
            "unit_mean is missing or wrong"
        )


@numpy_or_jit
def primitives_of(measure: AbstractMeasure) -> Primitives:
    return measure._primitives()


@numpy_or_jit
def _cumulant_at(measure: AbstractMeasure, u: Values) -> Values:
    flat, cumulant = xp.ravel(u), measure._cumulant(measure._transform)
    value = cumulant(Scaled(flat, xp.zeros(flat.shape))).value
    value = scaled.held_constant(flat == 0, 0.0, value).reshape(xp.shape(u))
    return validation.nan_if(validation.has_nan(measure) | xp.isnan(u), value)


def _evaluate(measure: AbstractMeasure, method: str, power: Scalar, rho: ArrayLike) -> Values:
    sizes = validation.in_range("rho", rho, 0, math.inf, "[]")
    value = Moment(on_host_unless_traced(primitives_of, measure), power, method)(sizes)
    return validation.nan_if(
        on_host_unless_traced(validation.has_nan, measure) | xp.isnan(sizes), value
    )


def check_measure(measure: Any) -> None:
    validation.instance("measure", measure, AbstractMeasure, "a measure such as Stable(1.5)")
