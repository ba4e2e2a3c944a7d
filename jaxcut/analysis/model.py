"""The integrals over time that define one law, each with its error."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import scaled, validation
from .._numerics.backend import stop_gradient
from .._numerics.compilation import barely_compiled
from .._numerics.internals import is_traced, is_tracing
from .._numerics.logspace import LOG_LIMIT
from .._numerics.types import Values
from ..cutoffs import AbstractCutoff, refuse_invalid
from ..functionals import WORST_ERROR, refuse_nan
from ..grid import Grid
from ..measures.base import AbstractMeasure, primitives_of
from ..measures.fourier import TOO_ROUGH, WORST_MISFIT, Transform, transform_of
from ..measures.laplace import laplace_of
from ..measures.mesh import LATTICE
from ..model import NO_INTEGRAL
from . import rates
from .totals import Totals, accurate_totals, totals

# Error estimates are bounds, and mostly far above the true error.
WANTED_ERROR, WARNING_ERROR = 1e-7, 1e-6

_REFUSALS = (
    NO_INTEGRAL,
    "the integral of this kernel against this measure does not exist: Z has a drift beside its "
    "jumps, and the kernel is not integrable",
    "the approximation does not exist: dropping the small jumps at this cutoff leaves a drift "
    "that is not integrable",
    "small_jumps='gaussian' needs the dropped jumps to have a finite variance, and with this "
    "cutoff they do not",
)


def vouched(value: Values, error: Values, what: str) -> Values:
    """Warn of a large error. A traced call cannot, and gives NaN."""
    if is_traced((value, error)):
        return jnp.where(error > WORST_ERROR, jnp.nan, value)
    if np.any(error > WARNING_ERROR):
        validation.warn(
            f"the {what} may be off by {np.max(error):.0e}: its integrand over time oscillates or "
            "is too rough; list a kernel's steps and zeros as breakpoints"
        )
    return value


class Model:
    """Builds each table when it is first needed. Needs x64 on; its arguments may be traced."""

    def __init__(
        self, grid: Grid, measure: AbstractMeasure, cutoff: AbstractCutoff | None, gaussian: bool
    ):
        self.grid, self.measure, self.cutoff, self.gaussian = grid, measure, cutoff, gaussian
        self.geometry = grid._geometry()
        self.arms = self.geometry.arms
        self.timing = rates.timing(grid, cutoff)
        self.primitives = primitives_of(measure)
        self._summaries: dict[int, Totals] = {}

    @functools.cached_property
    def transform(self) -> Transform:
        transform = transform_of(self.primitives, self.measure._resolution())
        if not is_traced(transform.misfit) and transform.misfit > WORST_MISFIT:
            raise ValueError(TOO_ROUGH)
        return transform

    def invalid(self) -> Values:
        """Raise if the law does not exist. If that cannot be known yet, return it as a flag."""
        holds = rates.existence(*stop_gradient((self.timing, self.primitives, self.geometry)))
        if self.cutoff is not None and not is_tracing():
            refuse_invalid(self.grid, self.cutoff)
        if self.gaussian:
            holds = jnp.append(holds, self.summary(rates.RESIDUAL).log_scale < 700)
        if is_traced(holds):
            return ~holds.all() | validation.has_nan((self.grid, self.measure, self.cutoff))
        if not np.all(holds):
            raise ValueError(_REFUSALS[np.argmin(np.asarray(holds))])
        return False

    def _checked(self, found: Totals) -> Totals:
        if self.cutoff is not None:
            refuse_nan(found.factor + found.log_scale, self.grid, self.cutoff)
        return found

    def summary(self, row: int) -> Totals:
        """One of the rows of `rates.summary`."""
        if row not in self._summaries:
            parts = self.timing, self.primitives
            found = accurate_totals(
                rates.summary, parts, self.arms, 0.0, lambda x: x.error[row], 1e-9
            )
            self._summaries[row] = self._checked(Totals(*(part[row, 0] for part in found)))
        return self._summaries[row]

    @functools.cached_property
    def gaussian_variance(self) -> Values:
        if not self.gaussian:
            return 0.0
        residual = self.summary(rates.RESIDUAL)
        return vouched(residual.value, residual.error, "variance of the dropped jumps")

    @functools.cached_property
    def _exponent_parts(self) -> Any:
        psi = self.measure._exponent(lambda: self.transform)
        return self.timing, psi, None if self.cutoff is None else self.transform

    def exponent(self, log_u: Values, effort: int = 1) -> Totals:
        """The rows of `rates.exponent`, which leave out the Gaussian part."""
        found = totals(rates.exponent, self._exponent_parts, self.arms, log_u, effort)
        return self._checked(found)

    def characteristic_function(self, u: Array) -> Array:
        # At 0 the logarithm has no gradient, so take the one from just beside it.
        size = jnp.where(u < 0, -u, u) + jnp.where(u == 0, 1e-100, 0.0)
        smoothing = self.gaussian_variance * u * u / 2 if self.gaussian else jnp.zeros_like(u)
        parts, log_u = self._exponent_parts, jnp.log(size)
        found = accurate_totals(
            rates.exponent,
            parts,
            self.arms,
            log_u,
            lambda found: _from_exponent(found, u, smoothing)[1],
            WANTED_ERROR,
        )
        value, error = _from_exponent(self._checked(found), u, smoothing)
        return vouched(value, error, "characteristic function")

    def cumulant(self, u: Array) -> Array:
        laplace = None if self.cutoff is None else laplace_of(self.transform)
        parts = self.timing, self.measure._cumulant(lambda: self.transform), laplace

        def error(found: Totals) -> Values:
            return jnp.where(u == 0, 0.0, found.error[0])

        found = accurate_totals(rates.cumulant, parts, self.arms, u, error, WANTED_ERROR)
        infinite = rates.cumulant_diverges(stop_gradient(parts[:2]), self.geometry, u)
        value = self._checked(found).row(0).value + self.gaussian_variance * u * u / 2
        value = vouched(value, jnp.where(infinite, 0.0, error(found)), "cumulant")
        return jnp.where(infinite, jnp.inf, value)

    def _power_parts(self, power: float) -> Any:
        smooth = self.measure._resolution().splits == 0
        edges = np.stack([LATTICE, LATTICE]) if smooth else self.transform.edges
        return self.timing, rates.power_tables(self.primitives, edges, np.array(float(power)))

    def heavy_tails(self, power: float) -> Array:
        """Whether the upper and the lower tail have an infinite moment of this order."""
        parts = stop_gradient(self._power_parts(power))
        heavy = rates.heavy_tails(parts, self.geometry, np.array(float(power)))
        if power > 2 and self.measure._resolution().splits > 0:
            # A user's steep power law underflows before the tables can see its slope.
            fit = jax.device_get(laplace_of(self.transform))
            heavy |= np.any(~fit.bounded & (fit.rate == 0) & (fit.power < power + 1e-6))
        return heavy

    def jump_cumulant(self, order: int) -> Values:
        """The cumulant of X of an order from 2 up, given that it is finite."""
        found = accurate_totals(
            rates.powers,
            self._power_parts(order),
            self.arms,
            order,
            lambda found: found.error.max(axis=0),
            1e-9,
        )
        up, down = self._checked(found).value[:, 0]
        value = up + (-1) ** order * down + (self.gaussian_variance if order == 2 else 0.0)
        error = found.absolute_error.sum() / jax.lax.stop_gradient(up + down + 1e-300)
        return vouched(value, error, f"cumulant of order {order}")

    def mean(self) -> Values:
        up, down = self.heavy_tails(1)
        mean = self.summary(rates.MEAN)
        value = vouched(mean.value, jnp.where(up | down, 0.0, mean.error), "mean")
        return jnp.where(
            up & down, jnp.nan, jnp.where(up, jnp.inf, jnp.where(down, -jnp.inf, value))
        )

    def atom(self) -> tuple[float, float]:
        """The probability that no jump is kept and nothing smooths the law, and X in that case."""
        cost = self.summary(rates.COST)
        if self.gaussian_variance > 0 or cost.log_scale > LOG_LIMIT or cost.value > 700:
            return 0.0, 0.0
        return float(np.exp(-cost.value)), float(self.summary(rates.DRIFT).value)


@barely_compiled
def _from_exponent(found: Totals, u: Array, smoothing: Array) -> tuple[Array, Array]:
    """The characteristic function and its error."""
    rows = Totals(found.factor[:2], found.error[:2], jnp.minimum(found.log_scale[:2], 690.0))
    real, phase = scaled.held_constant(u == 0, 0.0, rows.value)
    real, phase = jnp.minimum(real, 0.0) - smoothing, jnp.where(u < 0, -phase, phase)
    errors = rows.absolute_error + 1e-15 * jnp.abs(rows.value)
    error = jnp.exp(jnp.minimum(real + errors[0], 0.0)) * jnp.minimum(errors.sum(axis=0), 2.0)
    return jnp.exp(real) * jax.lax.complex(jnp.cos(phase), jnp.sin(phase)), error
