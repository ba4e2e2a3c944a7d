"""The exact law of X_t and of its approximations."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import (
    double_precision,
    is_numpy,
    numpy_or_jit,
    on_host_unless_traced,
    refuse_tracing,
    stop_gradient,
    to_numpy,
    when_concrete,
    xp,
)
from .._numerics.differences import differentiable
from .._numerics.internals import eval_context, is_traced, primal
from .._numerics.printing import Printable
from .._numerics.pytrees import cached_by_value
from .._numerics.types import Values, Vector
from .._user.breakpoints import locate, real_line
from .._user.functions import call_elementwise, snapshot
from .._user.tabulation import Source
from ..cutoffs import AbstractCutoff, CutoffLike, as_cutoff, is_steady
from ..grid import Grid, check_plain_grid
from ..kernels import FlatKernel, PowerKernel
from ..measures.base import AbstractMeasure, check_measure
from ..sampling.resolution import StandIn, default_small_jumps
from . import marginal
from .absolute_moments import MAX_POWER, absolute_moment, raw_moments
from .distribution import Distribution
from .expectation import expectation
from .integrals import WARNING_ERROR, Integrals
from .saddles import DENSITY, TAIL, Analytic
from .spectrum import Spectrum

T = TypeVar("T")

# An inversion that may be off by more than this gives NaN.
_USELESS_ERROR = 1e-2
_SLOW = "the characteristic function decays too slowly, or is too sensitive to rounding"


class Law(Printable):
    """The law of X_t = ∫ g dZ over (0, t), or of its approximation, without Monte Carlo.

    `measure.law(t)` is that of Z_t. If the measure is built from families with a closed-form
    exponent, its `logpdf`, `pdf`, `cdf`, `sf` and `quantile` have a relative error under 1e-6 far
    into the tails, and work under `jit`, `vmap` and `grad`. Any other law inverts on the host, and
    warns when its error may exceed 1e-6. `characteristic_function`, `cumulant`, `mean` and
    `variance` always work under transformations, and `expect` has first derivatives.

    Args:
        grid: the kernel and the time axis.
        measure: the Lévy measure.
        cutoff: the level below which jumps are dropped, or None for X itself.
        t: a time in (0, horizon], by default the horizon.
        small_jumps: what stands in for the jumps below the cutoff, as in `LevyIntegral`.

    >>> import jaxcut as jc
    >>> law = Law(jc.Grid(jc.PowerKernel(0.25)), jc.Brownian())
    >>> round(float(law.cdf(2**0.5)), 6), round(float(law.variance), 6)
    (0.841345, 2.0)
    """

    grid: Grid
    measure: AbstractMeasure
    cutoff: AbstractCutoff | None
    # None if the default hangs on traced parameters.
    small_jumps: str | None = eqx.field(static=True)

    @double_precision
    def __init__(
        self,
        grid: Grid,
        measure: AbstractMeasure,
        cutoff: CutoffLike | None = None,
        *,
        t: ArrayLike | None = None,
        small_jumps: str | None = None,
    ):
        check_plain_grid(grid, "Law")
        check_measure(measure)
        if small_jumps is not None:
            validation.choice("small_jumps", small_jumps, ("drop", "gaussian", "moments"))
        elif cutoff is not None and not is_traced(known := primal(measure)):
            small_jumps = on_host_unless_traced(default_small_jumps, known)
        self.small_jumps = small_jumps
        self.measure = measure
        self.cutoff = None if cutoff is None else as_cutoff(grid, cutoff)
        self.grid = grid if t is None else Grid(grid.kernel, _checked_time(t, grid.horizon))

    @when_concrete
    def __check_init__(self) -> None:
        if not self._is_marginal():
            _ = self._integrals().invalid

    def _is_marginal(self) -> bool:
        """Whether X is Z_t itself."""
        is_power = isinstance(self.grid.kernel, FlatKernel | PowerKernel)
        return self.cutoff is None and is_power and is_steady(self.grid, None)

    def _shown(self) -> dict[str, Any]:
        shown = {"kernel": self.grid.kernel, "measure": self.measure, "t": self.grid.horizon}
        return shown if self.cutoff is None else shown | {"small_jumps": self.small_jumps}

    def _integrals(self) -> Integrals:
        return _integrals_of(to_numpy(self), is_steady(self.grid, self.cutoff))

    def _evaluate(self, method: Callable[..., Values], *points: Values) -> Values:
        return _evaluate(method, self, is_steady(self.grid, self.cutoff), *points)

    @double_precision
    def characteristic_function(self, u: ArrayLike) -> Values:
        """E exp(iuX). A complex u must lie in the strip where E exp(-Im(u) X) is finite.

        >>> import jaxcut as jc
        >>> law = jc.Gamma(shape=1, rate=2).law()
        >>> complex(law.characteristic_function(1 - 1j).round(9))
        (1+1j)
        """
        if xp.iscomplexobj(u):
            u = xp.asarray(u)
            points = validation.in_range("u", u.real) + 1j * validation.in_range("u", u.imag)
            return self._evaluate(Integrals.tilted_characteristic_function, points)
        return self._evaluate(Integrals.characteristic_function, validation.in_range("u", u))

    @double_precision
    def cumulant(self, u: ArrayLike) -> Values:
        """log E exp(uX) for real u, and `inf` where the expectation diverges.

        With a singular kernel that is every u of the sign of a jump, even for NIG or CGMY.
        """
        return self._evaluate(Integrals.cumulant, validation.in_range("u", u))

    @property
    @double_precision
    def mean(self) -> Values:
        """E X. It is ±inf if one tail has an infinite mean, and NaN if both have."""
        return self._evaluate(Integrals.mean)

    @property
    @double_precision
    def variance(self) -> Values:
        """The variance, or `inf`."""
        return self._evaluate(Integrals.variance)

    @double_precision
    def cdf(self, x: ArrayLike) -> Values:
        """P(X <= x). It includes the atom that a law with finitely many jumps has."""
        return self._invert("cdf", validation.in_range("x", x, ends="[]"))

    @double_precision
    def sf(self, x: ArrayLike) -> Values:
        """P(X > x)."""
        return self._invert("sf", validation.in_range("x", x, ends="[]"))

    @double_precision
    def pdf(self, x: ArrayLike) -> Values:
        """The density. Beside atoms it is that of the continuous part, whose mass is below 1."""
        return self._invert("pdf", validation.in_range("x", x, ends="[]"))

    @double_precision
    def logpdf(self, x: ArrayLike) -> Values:
        """The logarithm of `pdf`.

        >>> import jaxcut as jc
        >>> round(float(jc.Brownian().law().logpdf(50.0)), 6)
        -1250.918939
        """
        return self._invert("logpdf", validation.in_range("x", x, ends="[]"))

    @double_precision
    def quantile(self, p: ArrayLike) -> Values:
        """The least x with cdf(x) >= p, for p in [0, 1]. At 0 and 1 it gives the bounds of X.

        >>> import jaxcut as jc
        >>> jc.CompoundPoisson(3, 1).law().quantile([0.5, 0.99]).tolist()
        [3.0, 8.0]
        """
        return self._invert("quantile", validation.in_range("p", p, 0, 1, "[]"))

    def _invert(self, name: str, points: Values) -> Values:
        if points.size == 0:
            return points
        return on_host_unless_traced(_inverted, self, name, points.ravel()).reshape(points.shape)

    @double_precision
    def expect(self, function: Callable[..., Any]) -> Values:
        """E function(X), for a function from one number to a number or an array.

        It may have kinks and steps, as puts, calls and digitals do. An infinite expectation is
        refused. `jax.grad` and `jacfwd` give the derivatives in the law's parameters and in any
        that the function reads, the place of a step included; `jit` and `vmap` are refused.

        >>> import jax.numpy as jnp
        >>> import jaxcut as jc
        >>> law = jc.Gamma(shape=1, rate=2).law()
        >>> round(float(law.expect(lambda x: jnp.maximum(jnp.exp(x) - 2, 0))), 9)
        0.5
        """
        return differentiable((self, _payoff(function)), function=_expect, name="Law.expect")

    @double_precision
    def absolute_moment(self, p: ArrayLike) -> Values:
        """E|X|^p for p in [0, 10], or `inf`."""
        refuse_transformations("Law.absolute_moment")
        powers = validation.in_range("p", p, 0, MAX_POWER, "[]")
        return np.vectorize(self._absolute_moment, otypes=[float])(powers)

    def _absolute_moment(self, p: float) -> float:
        integrals = self._integrals()
        if p == 0:
            return 1.0
        if integrals.heavy_tails(p).any():
            return math.inf
        if p % 2 == 0:
            return raw_moments(integrals, int(p))[-1]
        distribution = _distribution_of(self)
        if distribution.is_discrete:
            values, masses, _ = distribution.discrete
            return np.abs(values + distribution.origin) ** p @ masses
        value, error = absolute_moment(spectrum_of(self), p)
        return usable(value, error, f"absolute moment of order {p:g}", distribution.atom)


def _checked_time(t: ArrayLike, horizon: Values) -> Values:
    if not is_traced(horizon):
        return validation.scalar("t", t, 0, horizon, "(]")
    time = validation.positive("t", t)
    return xp.where(time <= horizon, time, xp.nan)


def refuse_transformations(
    user: str,
    instead: str = "measure.law(t) can if the measure has a closed-form exponent, as can any Law's "
    "characteristic_function, cumulant, mean and variance",
) -> None:
    refuse_tracing(
        f"{user} adapts its quadrature on the host, so it cannot run under jit, vmap or grad; "
        + instead
    )


def reliable(values: Vector, errors: Vector, otherwise: Callable[[Any], Vector]) -> Vector:
    """What a contour gave. The host finds the points that it could not resolve another way."""
    doubtful = ~(errors <= WARNING_ERROR)
    if not is_numpy(values):
        return validation.nan_if(doubtful, values)
    if doubtful.any():
        values[doubtful] = otherwise(doubtful)
    return values


def _inverted(law: Law, name: str, points: Vector) -> Vector:
    analytic, t = Analytic.of(law.measure) if law._is_marginal() else None, law.grid.horizon
    if analytic is None:
        refuse_transformations(f"Law.{name} of this law")
        return _by_filon(law, name, points)
    if name == "quantile":
        values, errors = marginal.quantile(analytic, t, points)
    else:
        poles = TAIL if name in ("cdf", "sf") else DENSITY
        logs, errors = marginal.logarithm(analytic, poles, t, points, name != "cdf")
        values = logs if name == "logpdf" else xp.exp(logs)
    return reliable(values, errors, lambda some: _by_filon(law, name, points[some]))


def _by_filon(law: Law, name: str, points: Vector) -> Vector:
    distribution = _distribution_of(law)
    values, errors = getattr(distribution, name)(points)
    what = f"{name} at {'p' if name == 'quantile' else 'x'} = {points[np.argmax(errors)]:.6g}"
    return usable(values, errors, what, distribution.atom, name != "cdf")


def usable(
    value: Values, errors: Values, what: str, atom: float, relative: bool = True, cause: str = _SLOW
) -> Values:
    """`value`, with a warning if it is inexact and NaN where it says nothing."""
    error = np.max(errors)
    if not error <= WARNING_ERROR:
        if atom > 1e-16:
            cause += f"; the law has an atom of mass {atom:.2g}"
        outcome = "" if error <= _USELESS_ERROR else ", and is NaN"
        size = f"{'a relative ' * relative}{error:.0e}"
        validation.warn(f"the {what} may be off by {size}{outcome}: {cause}")
    return np.where(errors <= _USELESS_ERROR, value, np.nan)


def _payoff(function: Callable[..., Any]) -> Callable[..., Any]:
    """A snapshot of the function, or the function itself if it is written with NumPy."""
    try:
        taken = snapshot("function", function, np.float64(0))
    except TypeError as error:
        if error.__cause__ is None:
            raise
        with eval_context():
            return Source("function", function)
    [program] = taken.programs
    found = program.structure.unflatten([atom.aval for atom in program.jaxpr.outvars])
    if program.structure != jax.tree.structure(0) or found.dtype.kind == "c":
        raise TypeError(f"function must return one real number or array, got {found}")
    return taken


@double_precision
def _expect(pair: tuple[Law, Callable[..., Any]]) -> Values:
    law, function = pair
    integrals = law._integrals()
    _ = integrals.invalid
    distribution = _distribution_of(law)
    call = (
        function if isinstance(function, Source) else functools.partial(call_elementwise, function)
    )
    shape = call(np.zeros(1)).shape[1:]

    least, most = np.inf, -np.inf

    def rows(x: Values) -> Values:
        nonlocal least, most
        values = call(x).reshape(len(x), -1).T
        least = np.fmin(least, np.fmin.reduce(values, axis=1))
        most = np.fmax(most, np.fmax.reduce(values, axis=1))
        return values

    switches = np.empty(0) if isinstance(function, Source) else locate(function, real_line()).points
    value, error = expectation(integrals, distribution, rows, switches)
    if not np.isfinite(value).all():
        raise ValueError(
            "the expectation is infinite or undefined, as the function is where X lies"
        )
    # A mean outside the function's range is noise of the tail, which the function has magnified.
    error = np.maximum(error, np.abs(value - np.clip(value, least, most)))
    error /= np.maximum(np.abs(value), 1.0)
    cause = f"the function is singular, or grows too fast for the tail of X, or {_SLOW}"
    if not error.max() <= _USELESS_ERROR:
        raise ValueError(f"the expectation is infinite or out of reach: {cause}")
    return usable(value, error, "expectation", distribution.atom, cause=cause).reshape(shape)


@cached_by_value
def _integrals_of(law: Law, steady: bool) -> Integrals:
    method = "drop" if law.cutoff is None else law.small_jumps
    stand_in = StandIn.of(method, stop_gradient(law.measure))
    return Integrals(law.grid, law.measure, law.cutoff, stand_in, steady)


@numpy_or_jit
def _evaluate(method: Callable[..., Values], law: Law, steady: bool, *points: Values) -> Values:
    """A method of `Integrals`, which may take a vector, for a law and points of any shape."""
    integrals = _integrals_of(law, steady)
    if not points:
        return validation.nan_if(integrals.invalid, method(integrals))
    [u] = points
    # An empty call still has a type.
    value = method(integrals, xp.ravel(u) if u.size else xp.zeros(1, u.dtype))[: u.size].reshape(
        u.shape
    )
    return validation.nan_if(integrals.invalid | xp.isnan(u), value)


@cached_by_value
def _distribution_of(law: Law) -> Distribution:
    return Distribution(law._integrals())


@cached_by_value
def spectrum_of(law: Law) -> Spectrum:
    return Spectrum(law._integrals())
