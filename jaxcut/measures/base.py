"""What every Lévy measure provides, and the sums and multiples that its operators make."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import scaled, validation
from .._numerics.backend import double_precision, numpy_or_jit, on_host_unless_traced, xp
from .._numerics.internals import is_traced, is_tracing
from .._numerics.logspace import LOG_LIMIT, LOG_ZERO, Scaled, log_sum, safe_log
from .._numerics.pytrees import Printable, cached_by_value, short
from .._numerics.types import Scalar, Values
from .._user.functions import call_elementwise, hook, is_ours, refuse_overrides, snapshot
from . import closed_form
from .density import Convention, Density, PanelTable, Tabulated
from .fourier import ANY_DENSITY, SMOOTH_DENSITY, Resolution, Transform, transform_of
from .laplace import Laplace
from .primitives import Added, Moment, Primitives, Rescaled
from .survey import check_density, surveyed

# Panel edges in log(rate z). Below them the tempering is lost in rounding; above, e^(-rate z) is 0.
_TEMPERED_MESH = np.concatenate(
    [np.arange(-45.0, 0.0, 1.5), np.log([1.0, 2.5, 5.0]), np.log(np.arange(8.0, 808.0, 8.0))]
)

# log v -> the real and the imaginary part of log E e^(ivZ_1), as two rows.
Exponent = Callable[[Values], Scaled]
# w -> log E e^(wZ_1) for a vector w, with an infinite scale where it diverges. A complex w must
# have a real part at which it does not.
Cumulant = Callable[[Scaled], Scaled]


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


class AbstractMeasure(Printable):
    """A Lévy process Z: its Lévy measure and its drift.

    `a + b` and `a - b` are sums of independent processes, and `c * a` is the process c Z.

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
        """E Z_1, which fixes the drift. With None, the jumps up to 1 are compensated."""
        return None

    def decay_rates(self) -> tuple[Scalar, Scalar] | None:
        """The rates at which the density decays exponentially, upwards and downwards.

        With `unit_mean`, they promise a smooth density that is a power law at 0, which needs no
        survey for steps and peaks and is several times quicker. A side with no jumps repeats the
        other's rate.
        """
        return None

    def log_characteristic(self, u: Scalar) -> Scalar | None:
        """log E exp(iuZ_1) in closed form, at one complex u in its strip, or None.

        It makes `Law` quicker, above all under `jit` and `grad`. It must be continuous in u and
        agree with `log_density` and `unit_mean`, which is checked.
        """
        return None

    def __check_init__(self) -> None:
        refuse_overrides(self, AbstractMeasure, ("log_density", "unit_mean", "log_characteristic"))
        if not is_tracing() and not is_ours(self.log_density):
            _check(self)

    def __add__(self, other: "AbstractMeasure") -> "AbstractMeasure":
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
        number = validation.scalar("a measure's factor", factor)
        return Multiple(number, self)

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
        return Density(hook(self.log_density), self._support())

    def _convention(self) -> Convention:
        mean = self.unit_mean()
        return Convention(xp.asarray(0.0 if mean is None else mean), np.False_, mean is not None)

    def _is_smooth(self) -> bool:
        return self.decay_rates() is not None and self.unit_mean() is not None

    def _primitives(self) -> Primitives:
        """Any tables are built here, once, and not at each evaluation."""
        rates = xp.asarray(self.decay_rates()) if self._is_smooth() else None
        return _tabulated(self._density(), rates, self._convention())

    def _resolution(self) -> Resolution:
        return SMOOTH_DENSITY if self._is_smooth() else ANY_DENSITY

    def _transform(self) -> Transform:
        return transform_of(primitives_of(self), self._resolution())

    def _formula(self) -> closed_form.Formula | None:
        method = self.log_characteristic
        if type(self).log_characteristic is AbstractMeasure.log_characteristic:
            return None
        if is_ours(method):
            return method
        return Partial(call_elementwise, snapshot("log_characteristic", method, np.complex128(0)))

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        """The characteristic exponent as a pytree. A closed form has no need of `transform`."""
        formula = self._formula()
        if formula is not None and is_tracing():
            return Partial(closed_form.exponent, formula, None)
        tables = Partial(Transform.exponent, transform())
        return tables if formula is None else Partial(closed_form.exponent, formula, tables)

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        """The same at w = iu."""
        formula, rates = self._formula(), self.decay_rates()
        if formula is None or rates is None:
            return self._off_the_axis(Partial(Laplace.cumulant, Laplace(transform())))
        tables = None if is_tracing() else Partial(Laplace.cumulant, Laplace(transform()))
        has_jumps = self._density()(-xp.log(xp.asarray(rates))) > -LOG_LIMIT
        strip = xp.where(has_jumps, xp.asarray(rates), np.inf)
        return self._off_the_axis(Partial(closed_form.cumulant, formula, strip, tables))

    def _off_the_axis(self, cumulant: Cumulant) -> Cumulant:
        """`cumulant`, with the closed form for complex arguments if there is one."""
        formula = self._formula()
        return cumulant if formula is None else Partial(closed_form.either, cumulant, formula)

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
        """log E exp(u Z_1) for real u, and `inf` where the expectation diverges.

        >>> import jaxcut as jc
        >>> jc.Gamma(shape=2, rate=4).cumulant([2.0, 4.0]).round(6).tolist()
        [1.386294, inf]
        """
        return _cumulant_at(self, validation.in_range("u", u))


@cached_by_value
def _tabulated(density: Density, rates: Values | None, convention: Convention) -> Tabulated:
    if rates is None:
        return Tabulated(*surveyed(density), convention)
    meshes = _TEMPERED_MESH - xp.log(rates)[:, None]
    return Tabulated(PanelTable(density, rates), meshes, convention)


@double_precision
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
    value = cumulant(Scaled(flat, xp.zeros_like(flat))).value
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


def _total(terms: tuple[Callable[[Any], Scaled], ...], argument: Any) -> Scaled:
    return scaled.add(*(term(argument) for term in terms))


class Sum(AbstractMeasure):
    """What `a + b` gives."""

    terms: tuple[AbstractMeasure, ...]

    def __init__(self, *terms: AbstractMeasure):
        self.terms = tuple(
            each for term in terms for each in (term.terms if isinstance(term, Sum) else [term])
        )

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def log_density(self, z: Values) -> Values:
        logs = [xp.maximum(term.log_density(z), LOG_ZERO) for term in self.terms]
        total = log_sum(xp.stack(logs))
        return xp.where(total > LOG_ZERO / 2, total, -np.inf)

    def _parts(self) -> Parts:
        parts = [term._parts() for term in self.terms]
        cuts = [part.cut for part in parts if part.cut is not None]
        sigmas = [part.sigma for part in parts if part.sigma is not None]
        return Parts(
            Sum(*cuts) if len(cuts) > 1 else next(iter(cuts), None),
            functools.reduce(xp.hypot, sigmas) if sigmas else None,
            sum(part.drift for part in parts),
            tuple(arrival for part in parts for arrival in part.arrivals),
        )

    def _largest_jump(self) -> float:
        return max(term._largest_jump() for term in self.terms)

    def _primitives(self) -> Primitives:
        return Added(tuple(term._primitives() for term in self.terms), None)

    def _resolution(self) -> Resolution:
        return Resolution(*map(max, zip(*(term._resolution() for term in self.terms), strict=True)))

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(_total, tuple(term._exponent(term._transform) for term in self.terms))

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return Partial(_total, tuple(term._cumulant(term._transform) for term in self.terms))


def _exponent_of_multiple(exponent: Exponent, factor: Scalar, log_v: Values) -> Scaled:
    rows = exponent(log_v + xp.maximum(safe_log(xp.abs(factor)), -1e4))
    return scaled.stack(scaled.row(rows, 0), scaled.times(xp.sign(factor), scaled.row(rows, 1)))


def _cumulant_of_multiple(cumulant: Cumulant, factor: Scalar, w: Scaled) -> Scaled:
    return cumulant(scaled.times(factor, w))


class Multiple(AbstractMeasure):
    """What `c * a` gives."""

    factor: Scalar
    measure: AbstractMeasure

    def __repr__(self) -> str:
        term = f"({self.measure!r})" if isinstance(self.measure, Sum) else repr(self.measure)
        return f"{short(self.factor)} * {term}"

    def log_density(self, z: Values) -> Values:
        return self.measure.log_density(z / self.factor) - xp.log(xp.abs(self.factor))

    def _parts(self) -> Parts:
        if is_zero(self.factor):
            return Parts(None, None, np.zeros(()), ())
        cut, sigma, drift, arrivals = self.measure._parts()
        return Parts(
            None if cut is None else Multiple(self.factor, cut),
            None if sigma is None else xp.abs(self.factor) * sigma,
            drift if is_zero(drift) else self.factor * drift,
            tuple(arrival._times(self.factor) for arrival in arrivals),
        )

    def _largest_jump(self) -> float:
        known = not is_traced(self.factor) and not is_zero(self.factor)
        return abs(self.factor) * self.measure._largest_jump() if known else math.inf

    def _primitives(self) -> Primitives:
        return Rescaled(self.measure._primitives(), self.factor, np.ones(()))

    def _resolution(self) -> Resolution:
        # A step at the end of the support no longer falls on an edge of the panels.
        splits, window = self.measure._resolution()
        return Resolution(max(splits, 2 * (self.measure._largest_jump() < np.inf)), window)

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        exponent = self.measure._exponent(self.measure._transform)
        return Partial(_exponent_of_multiple, exponent, self.factor)

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        cumulant = self.measure._cumulant(self.measure._transform)
        return Partial(_cumulant_of_multiple, cumulant, self.factor)
