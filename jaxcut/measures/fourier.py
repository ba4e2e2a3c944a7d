"""The Lévy-Khintchine integral at frequency v, from a measure's primitives.

Jumps up to about 1 / v enter through a series in their moments, and the others through Filon's
rule. Only the density on the real line is used. A result has a row for its real part and one for
its imaginary part, each with its own scale.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import scaled
from .._numerics.compilation import lightly_compiled
from .._numerics.logspace import LOG_ZERO, Scaled, cap_at, log_sum
from .._numerics.oscillatory import (
    NODES,
    SERIES_REACH,
    SERIES_TERMS,
    WEIGHTS,
    expansion,
    filon,
    horner,
)
from .mesh import own_side, size_mesh
from .primitives import Primitives

LOG_REACH = math.log(SERIES_REACH)
# A density that polynomials fit no better than this is refused.
WORST_MISFIT = 1e-6
TOO_ROUGH = (
    "the density has too many steps, kinks or peaks for its Fourier and Laplace transforms; "
    "about ten on each side of 0 can be resolved"
)
# The tables cover |log z| up to this, and the density is a power law beyond.
_TABLE_REACH = 125.0
# Past this v |z| a double has lost the phase, and what oscillates is below rounding.
_LOG_LAST_PHASE = 34.0
_POWERS = np.arange(SERIES_TERMS)
_FACTORIALS = np.array([float(math.factorial(k + 2)) for k in _POWERS])


class Resolution(NamedTuple):
    """How many panels may be split, and how many are summed at each frequency."""

    splits: int
    window: int


ANY_DENSITY = Resolution(splits=24, window=44)
# Without a step, nothing that oscillates is left a few panels above 1 / v.
SMOOTH_DENSITY = Resolution(splits=0, window=8)


def _masses(primitives: Primitives, left: Array, right: Array) -> tuple[Array, Array]:
    """log(z / right) at each panel's nodes, and the log of the density per unit of NODES."""
    half = -jnp.expm1(left - right)[..., None] / 2
    offset = jnp.log1p(half * (NODES - 1))
    return offset, own_side(primitives.log_intensities(right[..., None] + offset)) - offset


def _panel_moments(primitives: Primitives, left: Array, right: Array) -> Array:
    """The integrals of z^2 (z / right)^k over each panel, with k along a new last axis."""
    offset, logs = _masses(primitives, left, right)
    half = -jnp.expm1(left - right)[..., None] / 2
    terms = half * WEIGHTS * jnp.exp(logs + 2 * (right[..., None] + offset))
    # z / right is linear in the node, so its powers follow from a recurrence.
    ratio = 1 + half * (NODES - 1)
    _, moments = jax.lax.scan(lambda x, _: (x * ratio, x.sum(-1)), terms, length=SERIES_TERMS)
    return jnp.moveaxis(moments, 0, -1)


def _panel_expansions(primitives: Primitives, left: Array, right: Array) -> Array:
    _, logs = _masses(primitives, left, right)
    return expansion(-jnp.expm1(left - right)[..., None] / 2 * jnp.exp(logs))


def _take(table: Array, index: Array) -> Array:
    return jax.vmap(lambda rows, chosen: rows[chosen])(table, index)


class Transform(eqx.Module):
    """Tables of a density, panel by panel, with the two sides along their first axis."""

    primitives: Primitives
    edges: Array
    misfit: Array
    moments: Array
    expansions: Array
    window: int = eqx.field(static=True)

    def __init__(self, primitives: Primitives, resolution: Resolution):
        self.primitives, self.window = primitives, resolution.window
        self.edges, self.misfit = size_mesh(primitives, resolution.splits)
        left, right = self.edges[:, :-1], self.edges[:, 1:]
        self.expansions = _panel_expansions(primitives, left, right)

        def extend(below: Array, panel: tuple[Array, Array]) -> tuple[Array, Array]:
            width, own = panel
            return below * jnp.exp(-width[:, None] * _POWERS) + own, below

        log_first = primitives.log_second_moments(left[0, 0])[:, None]
        log_rate = primitives.log_intensities(left[0, 0])[:, None] + 2 * left[0, 0]
        power = jnp.exp(jnp.clip(log_rate - log_first, -50.0, 50.0))
        first = jnp.exp(log_first) * (power / (power + _POWERS))
        panels = (right - left).T, _panel_moments(primitives, left, right).swapaxes(0, 1)
        self.moments = jax.lax.scan(extend, first, panels)[1].swapaxes(0, 1)

    def locate(self, log_rho: Array) -> tuple[Array, Array]:
        """The size held within the tables, and the index of its panel, for each side."""
        inner = jnp.clip(log_rho, -_TABLE_REACH, _TABLE_REACH)
        panel = jax.vmap(lambda edges: jnp.searchsorted(edges, inner, side="right"))(self.edges)
        return jnp.stack([inner, inner]), panel - 1

    def series(self, log_rho: Array) -> tuple[Array, Array]:
        """The c_k and log V with ∫ (e^(wz) - 1 - wz) = V w^2 Σ c_k (w rho)^k over |z| <= rho."""
        inner, panel = self.locate(log_rho)
        left = _take(self.edges, panel)
        moments = _take(self.moments, panel) * jnp.exp((left - inner)[..., None] * _POWERS)
        moments += _panel_moments(self.primitives, left, inner)
        empty = moments[..., :1] < 1e-140
        moments = jnp.where(empty, _POWERS == 0, moments / jnp.where(empty, 1.0, moments[..., :1]))
        log_sides = self.primitives.log_second_moments(log_rho)
        log_variance = log_sum(log_sides)
        up, down = jnp.exp(jnp.minimum(log_sides - log_variance, 1.0))[..., None] * moments
        return jnp.moveaxis((up + (-1.0) ** _POWERS * down) / _FACTORIALS, -1, 0), log_variance

    def small_jumps(self, log_v: Array, log_rho: Array) -> Scaled:
        """∫ (e^(ivz) - 1 - ivz) over |z| <= rho <= SERIES_REACH / v.

        A third row holds the real part without its Gaussian term, -V v^2 / 2.
        """
        coefficients, log_variance = self.series(log_rho)
        log_x, log_scale = log_v + log_rho, 2 * log_v + log_variance
        square = -jnp.exp(2 * log_x)
        excess = horner(coefficients[2::2], square)
        return scaled.stack(
            Scaled(-coefficients[0] - square * excess, log_scale),
            Scaled(-horner(coefficients[1::2], square), log_scale + log_x),
            Scaled(excess, log_scale + 2 * log_x),
        )

    def large_jumps(self, log_v: Array, log_rho: Array) -> Scaled:
        """iv b(rho) + ∫ (e^(ivz) - 1) over |z| > rho >= SERIES_REACH / v."""
        inner, panel = self.locate(log_rho)
        index = panel[..., None] + np.arange(1, self.window + 1)
        right = _take(self.edges, index)
        left = jnp.concatenate([inner[..., None], right[..., :-1]], axis=-1)
        log_frequency = (jnp.minimum(log_v + log_rho, _LOG_LAST_PHASE) - inner)[..., None]
        low, high = jnp.exp(log_frequency + left), jnp.exp(log_frequency + right)
        middle, omega = (high + low) / 2, (high - low) / 2

        first = _panel_expansions(self.primitives, inner, right[..., 0])[..., None, :]
        expanded = jnp.concatenate([first, _take(self.expansions, index[..., :-1])], axis=-2)
        endless = np.arange(self.window) == self.window - 1
        waves = (jnp.cos(middle) + 1j * jnp.sin(middle)) * filon(expanded, omega, endless, jnp)

        # Beyond the tables the integral keeps its shape, and scales with the density.
        logs = self.primitives.log_intensities(jnp.stack([log_rho, inner[0]]))
        shift = jnp.where(logs[:, 1] > -500, logs[:, 0] - logs[:, 1], LOG_ZERO)
        shift = jnp.where(log_rho == inner, 0.0, shift)
        log_tail = self.primitives.log_tail(log_rho)
        up, down = waves.sum(-1) * jnp.exp(jnp.minimum(shift - log_tail, 600.0))
        factor, log_drift = self.primitives.drift(log_rho)
        # A drift that is 0 by symmetry keeps its gradient, but must not swamp the rest.
        log_drift += log_v
        log_drift = jnp.where(factor == 0, cap_at(log_drift, log_tail.clip(0) + 20), log_drift)
        return scaled.stack(
            Scaled(up.real + down.real - 1, log_tail),
            scaled.add(Scaled(up.imag - down.imag, log_tail), Scaled(factor, log_drift)),
        )

    def exponent(self, log_v: Array) -> Scaled:
        """log E e^(ivZ_1)."""
        log_rho = LOG_REACH - log_v
        factor, log_scale = self.small_jumps(log_v, log_rho)
        total = scaled.add(Scaled(factor[:2], log_scale[:2]), self.large_jumps(log_v, log_rho))
        return scaled.times(jnp.where(self.misfit > WORST_MISFIT, jnp.nan, 1.0), total)


@lightly_compiled
def transform_of(primitives: Primitives, resolution: Resolution) -> Transform:
    return Transform(primitives, resolution)
