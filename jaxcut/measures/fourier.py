"""The Lévy-Khintchine integral at frequency v, from a measure's primitives.

Jumps up to about 1 / v enter through a series in their moments, and the others through Filon's
rule. Only the density on the real line is used. A result has a row for its real part and one for
its imaginary part, each with its own scale.
"""

import math
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._numerics import rules, scaled
from .._numerics.backend import is_numpy, numpy_or_jit, scan, stop_gradient, while_loop, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_ZERO, Scaled, cap_at, log_sum
from .._numerics.oscillatory import NODES, SERIES_REACH, SERIES_TERMS, WEIGHTS, expansion, filon
from .._numerics.pytrees import cached_by_value
from .._numerics.rules import horner
from .._numerics.types import Data, Float, Int, Scalar, Values
from .primitives import Primitives
from .running_integrals import both_sides, by_side

# Edges in log |z|. Each panel doubles the size, and |z| = 1 is an edge.
LATTICE = 0.7 * np.arange(-180.0, 226.0)
_INSET = 1e-11
_BISECTIONS, _SMOOTH_AFTER = 44, 8
# A power law misfits every panel by a little less, and splits would gain nothing.
_GOOD_FIT = 3e-9
LOG_REACH = math.log(SERIES_REACH)
# A density that polynomials fit no better than this is refused.
WORST_MISFIT = 1e-6
_TOO_ROUGH = (
    "the density has too many steps, kinks or peaks for its Fourier and Laplace transforms; "
    "about ten on each side of 0 can be resolved"
)
# The tables cover |log z| up to this, and the density is a power law beyond.
_TABLE_REACH = 125.0
# Past this v |z| a double has lost the phase, and what oscillates is below rounding.
LOG_LAST_PHASE = 34.0
_POWERS = np.arange(SERIES_TERMS)
_FACTORIALS = np.array([float(math.factorial(k + 2)) for k in _POWERS])


def own_side(values: Values) -> Values:
    """From a primitive called on a row of sizes for each side, each side's own row."""
    return xp.stack([values[0, 0], values[1, 1]])


def _misfit(primitives: Primitives, left: Values, right: Values, log_scale: Values) -> Values:
    """The mass that a polynomial misplaces on each panel, in units of exp(log_scale)."""
    stretch = xp.expm1(right - left)[..., None]
    offset = xp.log1p(stretch * rules.POINTS)
    logs = own_side(primitives.log_intensities(left[..., None] + offset))
    values = stretch * xp.exp(xp.minimum(logs - offset - log_scale[..., None], 100.0))
    # The tails see a narrow peak that falls between the points.
    tails = own_side(primitives.log_tails(xp.stack([left, right], axis=-1)))
    tails = xp.exp(xp.minimum(tails - log_scale[..., None], 100.0))
    unseen = xp.abs(tails[..., 0] - tails[..., 1] - values @ rules.WEIGHTS)
    return rules.roughness(values) + xp.maximum(unseen - 1e-7, 0.0)


def _cut(primitives: Primitives, left: Values, right: Values, log_scale: Values) -> Values:
    """Where to split each side's panel: at its step or kink if it has one, else in the middle."""

    def bisect(panel: tuple[Values, Values], _: Scalar) -> tuple[tuple[Values, Values], Values]:
        low, high = panel
        points = xp.stack([low, (low + high) / 2, high], axis=-1)
        misfit = _misfit(primitives, points[:, :2], points[:, 1:], log_scale[:, None])
        lower = misfit[:, 0] >= misfit[:, 1]
        half = xp.where(lower, low, points[:, 1]), xp.where(lower, points[:, 1], high)
        return half, misfit.max(axis=-1)

    (point, _), misfits = scan(bisect, (left + _INSET, right - _INSET), np.arange(_BISECTIONS))
    share = (point - left) / (right - left)
    # Trouble at an edge is approached geometrically.
    share = xp.where(share < 0.01, 0.15, xp.where(share > 0.99, 0.85, share))
    singular = misfits[_SMOOTH_AFTER] > xp.maximum(1e-7 * misfits[0], 1e-15)
    return left + (right - left) * xp.where(singular, share, 0.5)


def size_mesh(primitives: Primitives, splits: int) -> tuple[Float[Data, "2 n"], Scalar]:
    """Each side's edges in log |z|, and the worst relative error that is left on a panel."""
    if splits == 0:
        return xp.asarray(np.stack([LATTICE, LATTICE])), xp.zeros(())
    primitives = stop_gradient(primitives)
    # Spare panels are empty ones at the far end, so that the shapes stay fixed.
    lattice = np.pad(LATTICE, (0, splits), mode="edge")
    sides, count = np.arange(2), len(LATTICE)
    # At frequency 1 / |z| the exponent is of the order N(|z|) + V(|z|) / z^2.
    sizes = xp.asarray(LATTICE)
    log_scales = xp.logaddexp(
        primitives.log_tail(sizes), primitives.log_variance(sizes) - 2 * sizes
    )

    def log_scale(left: Values) -> Values:
        return log_scales[((left - LATTICE[0]) / 0.7 + 1e-9).astype(int).clip(0, count - 1)]

    def misfits(edges: Values) -> Values:
        left, right = edges[:, :-1], edges[:, 1:]
        misfit = _misfit(primitives, left + _INSET, right - _INSET, log_scale(left))
        return xp.where(right - left > 4 * _INSET, misfit, 0.0)

    def split(state: tuple[Values, ...]) -> tuple[Values, ...]:
        edges, misfit, spare = state
        worst = xp.argmax(misfit, axis=-1)
        low, high = edges[sides, worst], edges[sides, worst + 1]
        cut = _cut(primitives, low, high, log_scale(low))
        edges = xp.sort(xp.concatenate([edges[:, :-1], cut[:, None]], axis=-1), axis=-1)
        return edges, misfits(edges), spare - 1

    edges = xp.stack([lattice, lattice])
    start = edges, misfits(edges), xp.array(splits)
    edges, misfit, _ = while_loop(lambda x: (x[1].max() > _GOOD_FIT) & (x[2] > 0), split, start)
    return edges, misfit.max()


class Resolution(NamedTuple):
    """How many panels may be split, and how many are summed at each frequency."""

    splits: int
    window: int


ANY_DENSITY = Resolution(splits=24, window=44)
# Without a step, nothing that oscillates is left a few panels above 1 / v.
SMOOTH_DENSITY = Resolution(splits=0, window=8)


def log_masses(primitives: Primitives, left: Values, right: Values) -> tuple[Values, Values]:
    """log(z / right) at each panel's nodes, and the log of the density per unit of NODES."""
    half = -xp.expm1(left - right)[..., None] / 2
    offset = xp.log1p(half * (NODES - 1))
    return offset, own_side(primitives.log_intensities(right[..., None] + offset)) - offset


def _panel_moments(primitives: Primitives, left: Values, right: Values) -> Values:
    """The integrals of z^2 (z / right)^k over each panel, with k along a new first axis."""
    offset, logs = log_masses(primitives, left, right)
    half = -xp.expm1(left - right)[..., None] / 2
    terms = half * WEIGHTS * xp.exp(logs + 2 * (right[..., None] + offset))
    # z / right is linear in the node, so its powers follow from a recurrence.
    ratio = 1 + half * (NODES - 1)
    return scan(lambda x, _: (x * ratio, x.sum(-1)), terms, _POWERS)[1]


def _panel_expansions(primitives: Primitives, left: Values, right: Values) -> Values:
    _, logs = log_masses(primitives, left, right)
    return xp.moveaxis(expansion(-xp.expm1(left - right)[..., None] / 2 * xp.exp(logs)), -1, 0)


def take(table: Float[Data, "*rows 2 panels"], index: Int[Data, "2 ..."]) -> Data:
    """Each side's own entries."""
    panels = table.shape[-1]
    flat = by_side(np.array([0, panels]), index) + xp.minimum(index, panels - 1)
    return xp.take(table.reshape(*table.shape[:-2], -1), flat, axis=-1)


class Transform(eqx.Module):
    """Tables of a density, panel by panel."""

    primitives: Primitives
    edges: Float[Data, "2 panels+1"]
    misfit: Scalar
    moments: Float[Data, "powers 2 panels"]
    expansions: Float[Data, "terms 2 panels"]
    window: int = eqx.field(static=True)

    def __init__(self, primitives: Primitives, resolution: Resolution):
        self.primitives, self.window = primitives, resolution.window
        self.edges, self.misfit = size_mesh(primitives, resolution.splits)
        left, right = self.edges[:, :-1], self.edges[:, 1:]
        self.expansions = _panel_expansions(primitives, left, right).copy()

        width, own = right - left, _panel_moments(primitives, left, right)

        def extend(below: Values, panel: Int[Data, ""]) -> tuple[Values, Values]:
            return below * xp.exp(-width[:, panel, None] * _POWERS) + own[..., panel].T, below

        log_first = primitives.log_second_moments(left[0, 0])[:, None]
        log_rate = primitives.log_intensities(left[0, 0])[:, None] + 2 * left[0, 0]
        power = xp.exp(xp.clip(log_rate - log_first, -50.0, 50.0))
        first = xp.exp(log_first) * (power / (power + _POWERS))
        self.moments = scan(extend, first, np.arange(width.shape[1]))[1].T.copy()

    def locate(self, log_rho: Values) -> tuple[Values, Values]:
        """The size held within the tables, and the index of its panel, for each side."""
        inner = xp.clip(log_rho, -_TABLE_REACH, _TABLE_REACH)
        panels = [xp.searchsorted(edges, inner, side="right") - 1 for edges in self.edges]
        return both_sides(inner), xp.stack(panels)

    def series(self, log_rho: Values) -> tuple[Values, Values]:
        """The c_k and log V with ∫ (e^(wz) - 1 - wz) = V w^2 Σ c_k (w rho)^k over |z| <= rho."""
        inner, panel = self.locate(log_rho)
        left, power = take(self.edges, panel), _POWERS.reshape((-1,) + (1,) * inner.ndim)
        moments = take(self.moments, panel) * xp.exp((left - inner) * power)
        moments += _panel_moments(self.primitives, left, inner)
        empty = moments[0] < 1e-140
        moments = xp.where(empty, power == 0, moments / xp.where(empty, 1.0, moments[0]))
        log_sides = self.primitives.log_second_moments(log_rho)
        log_variance = log_sum(log_sides)
        moments *= xp.exp(xp.minimum(log_sides - log_variance, 1.0)) / _FACTORIALS[power]
        return moments[:, 0] + (-1.0) ** power[:, 0] * moments[:, 1], log_variance

    def small_jumps(self, log_v: Values, log_rho: Values) -> Scaled:
        """∫ (e^(ivz) - 1 - ivz) over |z| <= rho <= SERIES_REACH / v.

        A third row holds the real part without its Gaussian term, -V v^2 / 2.
        """
        coefficients, log_variance = self.series(log_rho)
        log_x, log_scale = log_v + log_rho, 2 * log_v + log_variance
        square = -xp.exp(2 * log_x)
        excess = horner(coefficients[2::2], square)
        return scaled.stack(
            Scaled(-coefficients[0] - square * excess, log_scale),
            Scaled(-horner(coefficients[1::2], square), log_scale + log_x),
            Scaled(excess, log_scale + 2 * log_x),
        )

    def large_jumps(self, log_v: Values, log_rho: Values) -> Scaled:
        """iv b(rho) + ∫ (e^(ivz) - 1) over |z| > rho >= SERIES_REACH / v."""
        inner, panel = self.locate(log_rho)
        window = self.window
        if is_numpy(panel):
            # Panels after the density has ended add nothing.
            last = np.flatnonzero(self.expansions[0].any(axis=0)).max(initial=0)
            window = int(np.clip(last - panel.min() + 2, 2, window))
        index = panel[..., None] + np.arange(1, window + 1)
        right = take(self.edges, index)
        left = xp.concatenate([inner[..., None], right[..., :-1]], axis=-1)
        log_frequency = (xp.minimum(log_v + log_rho, LOG_LAST_PHASE) - inner)[..., None]
        low, high = xp.exp(log_frequency + left), xp.exp(log_frequency + right)
        middle, omega = (high + low) / 2, (high - low) / 2

        first = _panel_expansions(self.primitives, inner, right[..., 0])[..., None]
        expanded = xp.concatenate([first, take(self.expansions, index[..., :-1])], axis=-1)
        expanded = xp.moveaxis(expanded, 0, -1)
        endless = np.arange(window) == window - 1
        waves = (xp.cos(middle) + 1j * xp.sin(middle)) * filon(expanded, omega, endless, xp)

        # Beyond the tables the integral keeps its shape, and scales with the density.
        logs = self.primitives.log_intensities(xp.stack([log_rho, inner[0]]))
        shift = xp.where(logs[:, 1] > -500, logs[:, 0] - logs[:, 1], LOG_ZERO)
        shift = xp.where(log_rho == inner, 0.0, shift)
        log_tail = self.primitives.log_tail(log_rho)
        up, down = waves.sum(-1) * xp.exp(xp.minimum(shift - log_tail, 600.0))
        factor, log_drift = self.primitives.drift(log_rho)
        # A drift that is 0 by symmetry keeps its gradient, but must not swamp the rest.
        log_drift = log_drift + log_v
        log_drift = xp.where(factor == 0, cap_at(log_drift, log_tail.clip(0) + 20), log_drift)
        return scaled.stack(
            Scaled(up.real + down.real - 1, log_tail),
            scaled.add(Scaled(up.imag - down.imag, log_tail), Scaled(factor, log_drift)),
        )

    def exponent(self, log_v: Values) -> Scaled:
        """log E e^(ivZ_1)."""
        log_rho = LOG_REACH - log_v
        factor, log_scale = self.small_jumps(log_v, log_rho)
        total = scaled.add(Scaled(factor[:2], log_scale[:2]), self.large_jumps(log_v, log_rho))
        return scaled.times(xp.where(self.misfit > WORST_MISFIT, xp.nan, 1.0), total)


@cached_by_value
@numpy_or_jit
def transform_of(primitives: Primitives, resolution: Resolution) -> Transform:
    transform = Transform(primitives, resolution)
    if not is_traced(transform.misfit) and transform.misfit > WORST_MISFIT:
        raise ValueError(_TOO_ROUGH)
    return transform
