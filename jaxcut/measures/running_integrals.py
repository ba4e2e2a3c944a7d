"""Running integrals of a density of jump sizes, given and returned as logarithms."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.backend import is_numpy, may_hold, stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import (
    LOG_INFINITY,
    LOG_LIMIT,
    LOG_ZERO,
    log_exprel,
    log_sum,
    relative,
    safe_log,
    snapped,
)
from .._numerics.piecewise import evaluate, interpolate
from .._numerics.pytrees import InternalModule
from .._numerics.rules import GAUSS_POINTS, GAUSS_WEIGHTS, POINTS
from .._numerics.types import Data, Float, Int, Scalar, Values

Sides = Float[Data, "2 *shape"]
# log |z| for the positive and the negative side -> log(|z| density), the density of log |z|.
Intensity = Callable[[Sides], Sides]

# End slopes are measured over this distance beyond the mesh.
SLOPE_BASE = 20.0
# From this many sizes on, the host saves time by interpolating between fewer.
_CROWD = 1000


def both_sides(log_size: Values) -> Sides:
    return xp.stack([log_size, log_size])


def by_side(pair: Data, like: Sides) -> Sides:
    """A number for each side, ready to broadcast."""
    return xp.reshape(pair, (2,) + (1,) * (xp.ndim(like) - 1))


def end_line(function: Intensity, ends: Float[Data, "2 2"]) -> tuple[Data, Data]:
    """A logarithm at each side's lower and upper end, and its outward slope there."""
    logs = function(xp.stack([ends, ends + SLOPE_BASE * np.array([-1, 1])], axis=1))
    value, beyond = logs[:, 0], logs[:, 1]
    vanishes = (value < -LOG_LIMIT) | (beyond < -LOG_LIMIT)
    slope = snapped((beyond - value) / SLOPE_BASE, 1e-11)
    return value, xp.where(vanishes, -1e3, xp.maximum(slope, -1e3))


def running_sum(logs: Float[Data, "2 n"]) -> Float[Data, "2 n"]:
    if is_numpy(logs):
        return np.logaddexp.accumulate(logs, axis=1)
    start = jnp.full(2, LOG_ZERO)
    return jax.lax.scan(lambda total, term: (jnp.logaddexp(total, term),) * 2, start, logs.T)[1].T


class Moments(InternalModule):
    """log rho -> the logarithm of each side's integral of |z|^power, up to rho or beyond it.

    Gauss-Legendre panels cover each side's mesh in log |z|, and the logarithm of the integrand
    continues as a straight line outside it. An integral to infinity is one from minus infinity in
    the mirror, so the tables run over y = `turn` log |z|.
    """

    intensity: Intensity
    power: Scalar
    turn: int = eqx.field(static=True)
    edges: Float[Data, "2 n"]
    log_totals: Float[Data, "2 n"]
    end_values: Float[Data, "2 2"]
    end_slopes: Float[Data, "2 2"]
    # After `tabulated`, a polynomial for each panel of each side.
    powers: Float[Data, "2*panels powers"] | None

    def __init__(self, intensity: Intensity, meshes: Data, power: Scalar, *, beyond: bool):
        self.intensity, self.power, self.turn = intensity, xp.asarray(power), -1 if beyond else 1
        self.edges = edges = stop_gradient(self.turn * xp.asarray(meshes)[:, :: self.turn])
        self.end_values, self.end_slopes = end_line(self._integrand, edges[:, np.array([0, -1])])
        decay = -self.end_slopes[:, :1]
        first = self.end_values[:, :1] - xp.log(xp.where(decay > 0, decay, 1.0))
        first = xp.where(decay <= 0, LOG_INFINITY, first)
        panels = self._add_panel(LOG_ZERO, edges[:, :-1], edges[:, 1:])
        self.log_totals, self.powers = running_sum(xp.concatenate([first, panels], axis=1)), None

    def _integrand(self, y: Sides) -> Sides:
        return self.intensity(self.turn * y) + self.power * self.turn * y

    def _add_panel(self, log_before: Data, left: Float[Data, "2 n"], right: Data) -> Data:
        width = right - left
        logs = self._integrand(left[:, None] + width[:, None] * GAUSS_POINTS[:, None])
        # The width stays outside the logarithm, so that an empty panel has a gradient.
        top = stop_gradient(xp.maximum(log_before, logs.max(axis=1)))
        panel = width * (GAUSS_WEIGHTS[:, None] * relative(logs, top[:, None])).sum(axis=1)
        return xp.maximum(top + safe_log(relative(log_before, top) + panel), LOG_ZERO)

    def _within(self, panel: Int[Data, "2 n"], y: Float[Data, "2 n"]) -> Float[Data, "2 n"]:
        index = np.arange(2)[:, None], panel
        return self._add_panel(xp.asarray(self.log_totals)[index], xp.asarray(self.edges)[index], y)

    def _polynomials(self, panels: Int[Data, " n"]) -> tuple[Data, Data]:
        """For both sides of these panels, and whether each is exact to rounding."""
        left, width = self.edges[:, panels, None], xp.diff(self.edges)[:, panels, None]
        points = (left + width * POINTS).reshape(2, -1)
        values = self._within(both_sides(panels.repeat(len(POINTS))), points)
        powers, errors = interpolate(values.reshape(-1, len(POINTS)), spare=3)
        return powers, errors < 4e-15 * (1 + xp.abs(powers[:, 0]))

    def tabulated(self) -> "Moments":
        """Several times as quick, for a smooth density. Only its slope in rho is kept right."""
        powers, _ = self._polynomials(np.arange(self.edges.shape[1] - 1))
        return eqx.tree_at(lambda old: old.powers, self, powers, is_leaf=lambda x: x is None)

    def _read(self, powers: Data, row: Data, panel: Int[Data, "2 n"], y: Sides) -> Sides:
        edges, side = xp.asarray(self.edges), np.arange(2)[:, None]
        left, right = edges[side, panel], edges[side, panel + 1]
        x = (stop_gradient(y) - left) / xp.maximum(right - left, 1e-300) - 0.5
        total = evaluate(powers, row + len(powers) // 2 * side, x)
        if not is_traced(y):
            return total
        # A polynomial's own slope would lose its digits where the integral saturates.
        return total + (y - stop_gradient(y)) * xp.exp(xp.minimum(self._integrand(y) - total, 50))

    def _interpolated(self, panel: Int[Data, "2 n"], y: Float[Data, "2 n"]) -> Float[Data, "2 n"]:
        """`_within` on the host, from a polynomial on each panel where one is exact to rounding."""
        counts = np.bincount(panel.ravel(), minlength=self.edges.shape[1] - 1)
        busy = np.flatnonzero(counts >= np.minimum(len(POINTS), counts.max()))
        powers, exact = self._polynomials(busy)
        rank = np.minimum(np.searchsorted(busy, np.arange(len(counts))), len(busy) - 1)
        total = self._read(powers, rank[panel], panel, y)
        known = exact.reshape(2, -1)[:, rank] & (busy[rank] == np.arange(len(counts)))
        known = np.take_along_axis(known, panel, axis=1)
        # Every size outside the mesh is held at one of its ends.
        for end in (0, -1):
            at_end = y == self.edges[:, end, None]
            total, known = np.where(at_end, self.log_totals[:, end, None], total), known | at_end
        rest = ~known.all(axis=0)
        if rest.any():
            total[:, rest] = self._within(panel[:, rest], y[:, rest])
        return total

    def __call__(self, log_rho: Values) -> Sides:
        y, edges = self.turn * xp.ravel(log_rho), xp.asarray(self.edges)
        first, last, slopes = edges[:, :1], edges[:, -1:], self.end_slopes[:, :, None]
        inner = xp.where(y < first, first, xp.where(y > last, last, y))
        panels = [xp.searchsorted(edges[side, 1:-1], inner[side], side="right") for side in (0, 1)]
        panel = xp.stack(panels)
        if self.powers is not None:
            total = self._read(self.powers, panel, panel, inner)
        else:
            crowded = is_numpy(y) and y.size >= _CROWD
            total = self._interpolated(panel, inner) if crowded else self._within(panel, inner)
        total += xp.minimum(slopes[:, 0], 0.0) * xp.where(y < first, first - y, 0.0)
        if not may_hold(y > last):
            return total.reshape(2, *xp.shape(log_rho))
        after = xp.where(y > last, xp.minimum(y - last, LOG_LIMIT), 1.0)
        rest = self.end_values[:, 1:] + xp.log(after) + log_exprel(slopes[:, 1] * after)
        rest = xp.where((y > LOG_LIMIT) & (slopes[:, 1] >= 0), LOG_INFINITY, rest)
        total = xp.where(y > last, log_sum(xp.stack([total, rest])), total)
        return total.reshape(2, *xp.shape(log_rho))
