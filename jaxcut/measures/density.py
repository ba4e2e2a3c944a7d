"""Tails, moments and drift by quadrature, from a logarithm of a density."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from .._numerics import scaled
from .._numerics.backend import stop_gradient, xp
from .._numerics.logspace import LOG_LIMIT, LOG_ZERO, Scaled, relative, safe_log
from .._numerics.piecewise import evaluate, interpolate
from .._numerics.pytrees import InternalModule, cached_by_value
from .._numerics.rules import chebyshev_rule
from .._numerics.types import Data, Flag, Float, Scalar, Values
from .primitives import Primitives
from .running_integrals import SLOPE_BASE, Intensity, Moments, Sides, both_sides, by_side, end_line

SIDES = np.array([1.0, -1.0])
# The density is called for |log z| <= REACH, and is a power law beyond. There z^±3 still fits.
REACH = 158.0
MESH_REACH = REACH - SLOPE_BASE
# A `PanelTable` runs from where the decay is lost in rounding to where it is e^-8000.
_FIRST_EDGE, _WIDTH, _PANELS = -45.0, 0.25, 216
_POINTS, _TO_SERIES = chebyshev_rule(10)


class Density(InternalModule):
    """An `Intensity` within REACH. A density that overflows or is NaN counts as 0."""

    log_density: Callable[[Values], Values]
    support: tuple[float, float] = eqx.field(static=True)

    def at(self, sign: Values, log_z: Values) -> Values:
        """The logarithm of the density, as it comes."""
        z = sign * xp.exp(log_z)
        inside = (z >= self.support[0]) & (z <= self.support[1])
        return xp.where(inside, self.log_density(z), -np.inf)

    def log_intensity(self, sign: Values, log_z: Values) -> Values:
        logs = self.at(sign, log_z)
        return xp.where(xp.abs(logs) < LOG_LIMIT, logs + log_z, LOG_ZERO)

    def __call__(self, log_z: Sides) -> Sides:
        return self.log_intensity(by_side(SIDES, log_z), log_z)


class PanelTable(InternalModule):
    """An `Intensity` for a smooth density, of one shape for all, so that they share compilations.

    Polynomials on even panels in log(rate |z|) hold its logarithm without the exponential decay.
    """

    log_rates: Float[Data, " 2"]
    coefficients: Float[Data, "2*panels degree+1"]
    # Of the logarithm, below the panels.
    slopes: Float[Data, " 2"]

    def __init__(self, density: Density, rates: Float[Data, " 2"]):
        self.log_rates = xp.log(rates)
        x = _FIRST_EDGE + _WIDTH * (np.arange(_PANELS)[:, None] + _POINTS)
        logs = density(x - self.log_rates[:, None, None])
        empty = (logs < -LOG_LIMIT).any(axis=-1, keepdims=True)
        logs = xp.where(empty, LOG_ZERO, logs + np.exp(x))
        self.coefficients = interpolate(logs.reshape(2 * _PANELS, -1), _TO_SERIES)[0]
        ends = _FIRST_EDGE - np.array([0, 5 * SLOPE_BASE]) - self.log_rates[:, None]
        near, far = density(xp.maximum(ends, -REACH)).T
        run = ends[:, 0] - xp.maximum(ends[:, 1], -REACH)
        self.slopes = xp.where(xp.minimum(near, far) < -LOG_LIMIT, 0.0, (near - far) / run)

    def __call__(self, log_z: Sides) -> Sides:
        x = log_z + by_side(self.log_rates, log_z)
        place = (x - _FIRST_EDGE) / _WIDTH
        inner = xp.clip(place, 0, _PANELS)
        panel = xp.clip(stop_gradient(inner).astype(int), 0, _PANELS - 1)
        row = panel + by_side(np.array([0, _PANELS]), log_z)
        logs = evaluate(self.coefficients, row, inner - panel - 0.5) - xp.exp(x)
        return xp.maximum(logs + by_side(self.slopes, x) * _WIDTH * xp.minimum(place, 0), LOG_ZERO)


@eqx.filter_custom_jvp
def guarded(density: Density, good: tuple[Scalar, Scalar], log_z: Sides) -> Sides:
    """The log intensity, with no gradient where it is negligible and its formula may overflow.

    `good` is the sign and the logarithm of a size at which the formula is safe.
    """
    return density(log_z)


@guarded.def_jvp
def _guarded_jvp(primals: Any, tangents: Any) -> Any:
    good_sign, good_log_z = primals[1]
    value = guarded(*primals)
    matters = value > -200

    def again(density: Density, log_z: Sides) -> Sides:
        sign = xp.where(matters, by_side(SIDES, log_z), good_sign)
        moved = density.log_intensity(sign, xp.where(matters, log_z, good_log_z))
        return xp.where(matters, moved, 0.0)

    return value, eqx.filter_jvp(again, primals[::2], tangents[::2])[1]


class _Continued(InternalModule):
    """An `Intensity` for all sizes."""

    within: Intensity
    slopes: Float[Data, "2 2"]

    def __init__(self, within: Intensity):
        self.within = within
        self.slopes = end_line(within, both_sides(np.array([-MESH_REACH, MESH_REACH])))[1]

    def __call__(self, log_z: Sides) -> Sides:
        inner = xp.clip(log_z, -REACH, REACH)
        down, up = (by_side(self.slopes[:, end], log_z) for end in (0, 1))
        return self.within(inner) + xp.where(log_z < 0, down, up) * xp.abs(log_z - inner)


class Convention(InternalModule):
    """What fixes the drift b: `value` is b(1), or E Z_1 = b(inf) if `is_mean`.

    Where `summed` holds it is b(0) instead: Z is that drift plus the sum of its jumps. With
    `sums_if_finite`, that is so whenever their sum converges.
    """

    value: Scalar
    summed: Flag
    is_mean: bool = eqx.field(static=True)
    sums_if_finite: Flag = np.False_


def _one_side_of_unit(intensity: Intensity, sign: Scalar, log_z: Sides) -> Sides:
    return xp.where(sign * log_z > 0, intensity(log_z), LOG_ZERO)


class _Drift(InternalModule):
    """The value that the convention fixes, plus the integral of z from that size to rho."""

    value: Scalar
    summed: Flag
    from_zero: Moments
    up_to_size: Moments
    from_one: Moments | None

    def __init__(self, convention: Convention, intensity: Intensity, meshes: Data):
        small, large = (Partial(_one_side_of_unit, intensity, np.array(s)) for s in (-1.0, 1.0))
        is_mean = convention.is_mean
        self.from_zero = Moments(intensity, meshes, 1.0, beyond=False)
        self.up_to_size = Moments(intensity if is_mean else small, meshes, 1.0, beyond=True)
        self.from_one = None if is_mean else Moments(large, meshes, 1.0, beyond=False)
        # A drift that cancels the compensator must cancel it exactly: a subordinator would
        # otherwise step down by a rounding error, which a singular kernel can make infinite.
        up, down = xp.exp(xp.minimum(self.from_zero(xp.array(REACH * is_mean)), 600.0))
        rest = convention.value - up + down
        # Next to an infinite variation each side is huge, and only their difference has a meaning.
        settled = (self.from_zero.end_slopes[:, 0].max() < -0.01) | (xp.minimum(up, down) == 0)
        cancels = (xp.abs(rest) <= 1e-9 * (up + down)) & settled & (up + down < 1e200)
        summed = convention.summed | convention.sums_if_finite & (up + down < 1e200)
        cancels &= ~xp.asarray(summed)
        self.value = xp.where(cancels, scaled.held_constant(cancels, 0.0, rest), convention.value)
        self.summed = summed | cancels

    def __call__(self, log_rho: Values) -> Scaled:
        logs, sign = self.up_to_size(log_rho), -1.0
        if self.from_one is not None:
            logs = xp.where(log_rho < 0, logs, self.from_one(log_rho))
            sign = xp.where(log_rho < 0, -1.0, 1.0)
        logs = xp.where(self.summed, self.from_zero(log_rho), logs)
        top = stop_gradient(xp.maximum(logs.max(axis=0), safe_log(xp.abs(self.value))))
        up, down = xp.where(self.summed, 1.0, sign) * relative(logs, top)
        return Scaled(up - down + self.value * xp.exp(xp.minimum(-top, 600.0)), top)


class Tabulated(Primitives):
    """`meshes` has a row of panel edges in log |z| for each side."""

    intensity: _Continued
    tails: Moments
    second_moments: Moments
    drifts: _Drift | None

    def __init__(self, within: Intensity, meshes: Float[Data, "2 n"], convention: Convention):
        self.intensity = intensity = _Continued(within)
        self.tails = Moments(intensity, meshes, 0.0, beyond=True)
        self.second_moments = Moments(intensity, meshes, 2.0, beyond=False)
        self.drifts = _Drift(convention, intensity, meshes)

    def log_intensities(self, log_z: Values) -> Sides:
        return self.intensity(both_sides(log_z))

    def log_moments(self, power: Scalar, log_rho: Values, *, beyond: bool) -> Sides:
        return Moments(self.intensity, self.second_moments.edges, power, beyond=beyond)(log_rho)

    def log_tails(self, log_rho: Values) -> Sides:
        return self.tails(log_rho)

    def log_second_moments(self, log_rho: Values) -> Sides:
        return self.second_moments(log_rho)

    def drift(self, log_rho: Values) -> Scaled:
        assert self.drifts is not None
        return self.drifts(log_rho)


@cached_by_value
def with_tabulated_moments(primitives: Primitives) -> Primitives:
    """For a search, which reads the tails and the variances many times, and never the drift."""

    def quickened(part: Any) -> Any:
        if not (isinstance(part, Tabulated) and isinstance(part.intensity.within, PanelTable)):
            return part
        new = part.tails.tabulated(), part.second_moments.tabulated(), None
        return eqx.tree_at(lambda old: (old.tails, old.second_moments, old.drifts), part, new)

    return jax.tree.map(quickened, primitives, is_leaf=lambda part: isinstance(part, Tabulated))
