"""A Volterra process's mean and covariance, and those of its drift and its Gaussian part.

They are the integrals of g(t_i - s) p(s) and of g(t_i - s) g(t_j - s) q(s), for the times after the
start. There are far too many for `integrate`, which gives each its own panels. Here one set of
panels serves them all, so a covariance matrix is a sum of squares and cannot be indefinite.
"""

from typing import TypeAlias

import numpy as np

from .._numerics.logspace import LOG_LIMIT, LOG_ZERO, Scaled
from .._numerics.piecewise import subdivide
from .._numerics.quadrature import Integrand
from .._numerics.rules import POINTS, WEIGHTS, roughness
from .._numerics.timeaxis import DEEP, Nodes, diverges, split_arms
from .._numerics.types import Bool, Data, Float, Values, Vector
from ..functionals import unless_inexact
from ..measures.base import AbstractMeasure, primitives_of
from .basis import Basis, basis_of
from .grid import VolterraGrid
from .tree import Indices

# `roughness` overstates the error of a smooth panel by several digits.
_TOLERANCE, _WARNING_ERROR = 1e-9, 1e-5
_VALUES_AT_ONCE = 2**20
_CHECKS = np.arange(2)[:, None]
# An integrand also diverges if it is this large.
_LOG_HUGE = 650.0
# The edges of the panels of an endless span, down to where the slowest decay has run its course.
_DEEP_EDGES = 4096 * (4.0 ** np.arange(15) - 1)
Matrix: TypeAlias = Float[Data, "times times"]
Sides: TypeAlias = Bool[Data, " 2"]

MAX_MATRIX = 10_000
# Two log sizes so large that any tail has long been a power law, or nothing.
_FAR = np.array([1e12, 2e12])


class KernelIntegrals:
    """`first` and `second` hold the integrals of the features and of their products, by group.

    The basis's features are multiplied by the grid's volatility. `with_driver` adds the feature 1.
    `rates` gives p and q, as two rows. Everything must be concrete, and x64 on.
    """

    def __init__(
        self, grid: VolterraGrid, basis: Basis, rates: Integrand, with_driver: bool = False
    ):
        self.basis, self.rates, self.with_driver = basis, rates, with_driver
        geometry, self.volatility = grid._geometry(), grid._volatility()
        self.spans, self.piece = split_arms(geometry, basis.cuts, basis.cuts[-1])
        self.group, size = basis.group(self.piece), basis.size + with_driver
        self.first, self.second = (
            np.zeros((basis.groups, size)),
            np.zeros((basis.groups, size, size)),
        )
        # The checks have a row for p and one for q, by group and probe.
        checks = 2, basis.groups, basis.probe_count + with_driver
        self.magnitude, self.error = np.zeros(checks), np.zeros(checks)
        self.up, self.down = np.zeros(checks, dtype=bool), np.zeros(checks, dtype=bool)
        # A narrow window must not fall between a long panel's points.
        self.longest = geometry.length / 64
        self.allowance = 16 * len(self.piece) + 50_000
        span, left, width = self._first_panels()
        subdivide(span, left, width, self._examine, parts=4)
        error = (self.error / np.maximum(self.magnitude, 1e-290)).max()
        unless_inexact(None, error, "drift or covariance", _WARNING_ERROR)

    def at_times(self, *, matrix: bool) -> tuple[Vector, Values]:
        """Both integrals for every time; the second for all pairs if `matrix`, and else for i = j.

        The first is infinite or NaN where it diverges. So are the entries of the second for a time
        whose square diverges: infinite on the diagonal, and NaN off it.
        """
        probes, own = self.basis.probe_count, slice(self.basis.size)
        up, down, infinite = (
            self.basis.reached(flags[:, :probes]) | flags[:, probes:].any()
            for flags in (self.up[0], self.down[0], self.up[1])
        )
        first, second = self.basis.spread(self.first[:, own], self.second[:, own, own], matrix)
        first = np.select([up & down, up, down], [np.nan, np.inf, -np.inf], first)
        if matrix:
            second[infinite] = second[:, infinite] = np.nan
        second[(np.flatnonzero(infinite),) * second.ndim] = np.inf
        return first, second

    def _at(self, span: Indices, depth: Values) -> tuple[Values, ...]:
        """Per unit of depth: the features times p and times sqrt(q), and the probes' integrands."""
        nodes = self.spans.take((span, None)).nodes(depth)
        factor, log = self.basis.features(nodes, self.piece[span, None])
        probe, own = self.basis.probes(factor), self.basis.scale_of
        if self.volatility is not None:
            sign, log_scale = (x[..., None] for x in self.volatility(nodes))
            factor, probe, log = sign * factor, sign * probe, log + log_scale
        if self.with_driver:
            one, own = np.ones_like(log[..., :1]), np.append(own, -1)
            factor, probe, log = map(np.dstack, ([factor, one], [probe, one], [log, 0 * one]))
        rates = self.rates(Nodes(*map(np.ravel, nodes)))
        (p, _), (log_p, log_q) = (x.reshape(2, *nodes.log_lag.shape, 1) for x in rates)
        if any(np.isnan(x).any() for x in (log, p, log_p, log_q)):
            raise ValueError(
                "the cutoff is negative or NaN, or the kernel or the volatility is NaN, between "
                "two nodes of the grid"
            )
        log_lag = nodes.log_lag[..., None]
        log_p, log_q = np.where(p == 0, LOG_ZERO, log_p + log_lag), log_q + log_lag
        logs = np.stack([log + log_p, 2 * log + log_q])
        sizes = np.exp(np.minimum(logs, _LOG_HUGE))
        terms, roots = factor * (p * sizes[0])[..., own], factor * np.sqrt(sizes[1])[..., own]
        return terms, roots, np.stack([probe * p, probe**2]), logs

    def _flag(self, span: Indices, infinite: Values, factor: Values) -> None:
        for flags, side in ((self.up, factor > 0), (self.down, factor < 0)):
            np.logical_or.at(flags, (_CHECKS, self.group[span]), infinite & side)

    def _first_panels(self) -> list[Vector]:
        """The finite spans, and ever wider panels on each endless one that has not died out."""
        depth = self.spans.depth
        finite, endless = np.flatnonzero(np.isfinite(depth)), np.flatnonzero(np.isinf(depth))
        *_, factor, logs = self._at(endless, DEEP.T)
        # A drift that has cancelled to rounding may be 0 at one depth and not at the other.
        is_felt = (factor != 0).all(axis=2)
        self._flag(endless, is_felt & diverges(logs.swapaxes(2, 3)[..., None]), factor[:, :, 1])
        alive = endless[(logs > -_LOG_HUGE).any(axis=(0, 2, 3))]
        deep = np.broadcast_arrays(alive[:, None], _DEEP_EDGES[:-1], np.diff(_DEEP_EDGES))
        shallow = finite, np.zeros(len(finite)), depth[finite]
        return list(map(np.append, shallow, deep))

    def _examine(self, span: Indices, left: Vector, width: Vector) -> tuple[Values, tuple[()]]:
        self.allowance -= len(span)
        each = max(_VALUES_AT_ONCE // (len(POINTS) * max(self.basis.size, 32)), 16)
        batches = np.array_split(np.arange(len(span)), -(-len(span) // each))
        return np.concatenate([self._add(span[i], left[i], width[i]) for i in batches]), ()

    def _add(self, span: Indices, left: Vector, width: Vector) -> Bool[Data, " panels"]:
        """Add the panels that are accurate, and say which they are."""
        terms, roots, factor, logs = self._at(span, left[:, None] + width[:, None] * POINTS)
        self._flag(span, logs.max(axis=2) > _LOG_HUGE, factor.sum(axis=2))
        group, log_length = self.group[span], self.spans.log_length[span] - left
        scales = np.exp(np.minimum(logs, _LOG_HUGE)) * width[:, None, None]
        values = factor * scales
        magnitude = WEIGHTS @ np.abs(values)
        # No splitting removes the rounding of large logarithms, or of a drift's two sides.
        noise = (
            1e-14 * np.abs(log_length - width)[:, None] * np.maximum(magnitude, WEIGHTS @ scales)
        )
        noise[0] += 1e-13 * scales[0].max(axis=1)
        error = np.maximum(roughness(values.swapaxes(2, 3)) - noise, 0.0)
        error[self.up[:, group] | self.down[:, group]] = 0.0
        groups, local = np.unique(group, return_inverse=True)
        total = self.magnitude[:, groups]
        np.add.at(total, (_CHECKS, local), magnitude)

        rough = (error > _TOLERANCE * np.maximum(total[:, local], 1e-290)).any(axis=(0, 2))
        rough &= (self.allowance > 0) & (width > 1e-13 * (1 + np.abs(log_length)))
        keep = ~rough & (-np.expm1(-width) * np.exp(log_length) <= self.longest)
        group, weights = group[keep], width[keep, None] * WEIGHTS
        np.add.at(self.magnitude, (_CHECKS, group), magnitude[:, keep])
        np.add.at(self.error, (_CHECKS, group), error[:, keep])
        np.add.at(self.first, group, np.einsum("pn,pnf->pf", weights, terms[keep]))
        self.basis.add_products(self.second, group, roots[keep] * np.sqrt(weights)[..., None])
        return keep


def _unit_rates(nodes: Nodes) -> Scaled:
    return Scaled(np.ones((2, len(nodes.log_lag))), np.zeros((2, len(nodes.log_lag))))


def _driver(measure: AbstractMeasure) -> tuple[float, float, Sides, Sides]:
    """E Z_1 and its variance; and for each side, whether it has jumps, and an infinite mean."""
    primitives = primitives_of(measure)
    log_tails = primitives.log_tails(np.append(_FAR, LOG_ZERO))
    far = log_tails[:, :2] + _FAR
    heavy = (far[:, 1] > -LOG_LIMIT) & (far[:, 1] - far[:, 0] > -1e-9 * _FAR[0])
    (factor, log_mean), log_variance = primitives.drift(_FAR), primitives.log_variance(_FAR)
    mean = 0.0 if heavy.any() or factor[0] == 0 else factor[0] * np.exp(log_mean[0])
    variance = np.inf if log_variance[1] - log_variance[0] > 1e-6 else np.exp(log_variance[0])
    variance += (measure._parts().sigma or 0.0) ** 2
    return mean, variance, log_tails[:, 2] > -700, heavy


def exact_mean(grid: VolterraGrid, measure: AbstractMeasure) -> Vector:
    rate, _, present, heavy = _driver(measure)
    first, second = KernelIntegrals(grid, basis_of(grid), _unit_rates).at_times(matrix=False)
    up, down = (heavy[:, None] | (present[:, None] & ~np.isfinite(first))) & (second > 0)
    if grid.kernel._power_and_rate() is None or grid.volatility is not None:
        # Without the sign of g a, an infinite mean cannot be told from an undefined one.
        up = down = up | down
    mean = np.where(up | down, 0.0, first) * rate
    return np.select([up & down, up, down], [np.nan, np.inf, -np.inf], mean)


def exact_covariance(grid: VolterraGrid, measure: AbstractMeasure) -> Matrix:
    if len(grid.times) > MAX_MATRIX:
        raise ValueError(
            f"a covariance matrix is computed for at most {MAX_MATRIX:,} times, got "
            f"{len(grid.times):,}: take it from a grid of only the times that you need"
        )
    rate = _driver(measure)[1]
    second = KernelIntegrals(grid, basis_of(grid), _unit_rates).at_times(matrix=True)[1]
    if np.isfinite(rate):
        return rate * second if rate else np.zeros_like(second)
    moves = np.diagonal(second) > 0
    covariance = np.where(np.outer(moves, moves), np.nan, 0.0)
    np.fill_diagonal(covariance, np.where(moves, np.inf, 0.0))
    return covariance
