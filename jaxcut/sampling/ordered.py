"""The jumps of one or more noises in order of time, with no sort.

A path has a clock, its position, on which candidates arrive at an even rate: exponential spacings
give them in order. Each takes a source, and is thinned as the plan says. Time, drift and variance
are functions of the position, so jumps at times like e^-1000 keep their order and the variance
between them, although those times round to 0.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._numerics.backend import xp
from .._numerics.internals import is_traced
from .._numerics.types import Data, Flag, Float, Int, Scalar, Values, Vector
from .inverse_tails import InverseTail
from .noise import GAUSSIAN, Noise
from .plan import LEAST_ROWS, Cells, Plan, Polynomials, whole_shares
from .planner import plan_cells
from .randomness import log_uniform, uniform
from .tables import Curve, lookup, padded, polynomial, read_curve
from .tangents import moving_columns

Index = Int[Data, ""]
# Runs a function as one pass over the paths.
Stage = Callable[[Callable[[], Any]], Any]

# The candidates that a cell's ceiling may waste, as a share of a path's jumps.
_WASTE = 1e-4
# From a cubic on [-1/2, 1/2] to one on [0, 1].
_FROM_START = np.array([[math.comb(k, j) * (-0.5) ** (k - j) for k in range(4)] for j in range(4)])


class Place(NamedTuple):
    """A position: its cell, how far past that cell's start it is, and its log lag."""

    cell: Index
    offset: Scalar
    log_lag: Scalar

    def read(self, curve: Curve) -> Scalar:
        return read_curve(curve, *self)


class _Positions(NamedTuple):
    """Cells, and the whole number of positions that each takes. It turns values into curves."""

    cells: Cells
    shares: Int[Data, " cells"]
    dtype: np.dtype

    def rows(self, table: Data) -> Data:
        return table if len(table) == 1 else padded(table, LEAST_ROWS)

    def polynomials(self, cubics: Sequence[Polynomials]) -> tuple[Curve, ...]:
        """Curves of one shape in the position past a cell's start, from cubics on [0, 1]."""
        cubic = np.clip(cubics, -1e30, 1e30)
        used = np.abs(cubic) > 1e-12 * np.abs(cubic).max(axis=2, keepdims=True)
        powers = np.arange(np.flatnonzero(used.any(axis=(0, 1, 3))).max(initial=-1) + 1)
        scaled = cubic[:, :, powers] / (self.shares[:, None].astype(float) ** powers)[..., None]
        return tuple(moving_columns(self.rows(x), self.dtype) if x.size else None for x in scaled)

    def steps(self, values: Vector) -> Curve:
        return self.rows(values[:, None]) if values.any() else None

    def logarithm(self, fit: Polynomials) -> Curve:
        if (line := self.cells.common_line(fit)) is None:
            return self.polynomials([_FROM_START @ fit])[0]
        return moving_columns(np.clip(line, -1e30, 1e30), self.dtype)


class Track(eqx.Module):
    """One noise. Levels, drifts and variances come one for each of its cutoffs."""

    sign_less_one: Curve
    log_kernel: Curve
    log_levels: tuple[Curve, ...]
    drifts: tuple[Curve, ...]
    variances: tuple[Curve, ...]
    # For each cutoff, none or four: each side's log tail with its stand-ins, and their log size.
    stand_ins: tuple[tuple[Curve, ...], ...]
    arrivals: tuple[Any, ...]
    sizes: InverseTail | None

    def __init__(self, plans: Sequence[Plan], arrivals: tuple[Any, ...], layout: _Positions):
        """`arrivals` are the compound Poisson parts, which under `grad` are traced."""
        noise, self.arrivals, self.sizes = plans[0].noise, arrivals, None
        self.sign_less_one = layout.steps(plans[0].kernel_sign - 1)
        self.log_kernel = layout.logarithm(plans[0].log_kernel)
        self.log_levels = tuple(layout.logarithm(plan.log_level) for plan in plans)
        totals = zip(*(plan.running_totals() for plan in plans), strict=True)
        self.drifts, self.variances = map(layout.polynomials, totals)
        self.stand_ins = tuple(tuple(map(layout.logarithm, x.stand_in_fits())) for x in plans)
        if (mean := max(plan.sides.sum() for plan in plans)) > 1e-290:
            least, model = min(plan.least_level() for plan in plans), noise.model.unmatched()
            self.sizes = InverseTail(model, mean, least, layout.dtype, noise.tangents)

    def sources(self) -> int:
        return len(self.arrivals) + 2 * (self.sizes is not None)

    def arrival(self, number: int, source: Index, log_mass: Scalar) -> tuple[Flag, Scalar]:
        """Whether a candidate is a jump of a compound Poisson part, and the level of its size."""
        level = jnp.exp(log_mass) / jax.lax.stop_gradient(self.arrivals[number].rate)
        return (source == number) & (level < 1), level

    def effects(self, place: Place, source: Index, log_mass: Scalar, stage: Stage) -> list[Scalar]:
        """g z under each cutoff, and 0 unless `source` is one of this noise's and is kept."""
        log_kernel, sign = place.read(self.log_kernel), 1 + place.read(self.sign_less_one)
        effects = [jnp.zeros_like(log_mass)] * len(self.log_levels)
        if self.sizes is not None:
            side = source - len(self.arrivals)
            log_size = self.sizes(side == 1, log_mass, stage)
            ours, effects = ((side == 0) | (side == 1)) & (sign != 0), []
            for level, curves in zip(self.log_levels, self.stand_ins, strict=True):
                kept, size = log_size > place.read(level), log_size
                if curves:
                    top, other = (
                        jnp.where(side == 1, place.read(curves[i + 1]), place.read(curves[i]))
                        for i in (0, 2)
                    )
                    kept, size = kept | (log_mass < top), jnp.where(kept, size, other)
                effect = jnp.where(side == 1, -sign, sign) * jnp.exp(log_kernel + size)
                effects.append(jnp.where(ours & kept, effect, 0))
        for number, part in enumerate(self.arrivals):
            kept, level = self.arrival(number, source, log_mass)
            effect = sign * jnp.exp(log_kernel) * part._size(jnp.where(kept, level, 0.5))
            effects = [jnp.where(kept, effect.astype(other.dtype), other) for other in effects]
        return effects


def _same(track: Track) -> Track:
    return track


class EvenClock(eqx.Module):
    """For noises that are the same at all times: one cell, where the position is t / T."""

    horizon: Scalar

    def place(self, position: Scalar, stage: Stage) -> Place:
        return Place(np.int32(0), position, jnp.zeros((), position.dtype))

    def time(self, place: Place) -> Scalar:
        return place.offset * self.horizon

    def position(self, time: Values) -> Values:
        return (time / self.horizon).clip(0, 1)


class GradedClock(eqx.Module):
    """Within a cell, the position is linear in the log lag.

    Attributes:
        slots: the cell at each whole position.
        starts: the first position of each cell, and then the end of the last.
        openings: the first time of each cell.
    """

    slots: Int[Data, " slots"]
    starts: Vector
    openings: Vector
    log_lags: Float[Data, "cells 2"]
    anchors: Curve
    direction_less_one: Curve

    def __init__(self, layout: _Positions):
        (anchor, direction, middle, change, _), shares, dtype = layout
        log_lag = middle - change / 2
        self.slots = np.repeat(np.arange(len(shares), dtype=np.int32), shares)
        self.log_lags = layout.rows(np.column_stack([log_lag, change / shares]))
        self.anchors, self.direction_less_one = layout.steps(anchor), layout.steps(direction - 1)
        self.starts = np.append(0.0, np.cumsum(layout.rows(shares)))
        # A breakpoint must fall in the last cell before it, and not in one that rounds to it.
        least = (np.spacing(anchor.astype(dtype)) + np.finfo(dtype).tiny) * (direction > 0)
        self.openings = np.full(len(self.log_lags), np.inf)
        self.openings[: len(shares)] = anchor + direction * np.maximum(np.exp(log_lag), least)

    def place(self, position: Scalar, stage: Stage) -> Place:
        slot = jnp.minimum(position.astype(np.int32), len(self.slots) - 1)
        cell = stage(lambda: lookup(self.slots, slot))
        offset = stage(lambda: position - lookup(self.starts, cell))
        return Place(cell, offset, stage(lambda: polynomial(self.log_lags, cell, range(2), offset)))

    def time(self, place: Place) -> Scalar:
        direction = 1 + place.read(self.direction_less_one)
        return place.read(self.anchors) + direction * jnp.exp(place.log_lag)

    def position(self, time: Values) -> Values:
        cell = xp.maximum(xp.searchsorted(self.openings, time, side="right") - 1, 0)
        anchor = 0 if self.anchors is None else self.anchors[cell, 0]
        offset = (xp.log(abs(time - anchor)) - self.log_lags[cell, 0]) / self.log_lags[cell, 1]
        return xp.clip(self.starts[cell] + offset, self.starts[cell], self.starts[cell + 1])


class OrderedStream(eqx.Module):
    """Built on the host, from concrete arguments and with x64 on.

    Attributes:
        chances: for each cell, the chance that a candidate is from each source or an earlier one.
        log_capacity: the tail mass that all the candidates of a cell cover, times the lag.
        spacing: the mean distance between candidates.
        kept: for each cutoff, the mean number of jumps.
        activity: for each cutoff and cell, its largest share of a noise's drift or variance.
        scored: whether a gradient is wanted in the rate of a compound Poisson part.
    """

    clock: EvenClock | GradedClock
    # Those with derivatives are functions that give the track, until `settled` calls them.
    tracks: tuple[Any, ...]
    chances: Float[Data, "cells sources"] | None
    log_capacity: Vector
    spacing: Scalar
    mean_count: Scalar
    kept: Float[Data, " cutoffs"]
    total_variances: Float[Data, " noises"]
    activity: Float[Data, "cells cutoffs"]
    scored: bool = eqx.field(static=True)

    def __init__(
        self,
        noises: Sequence[Sequence[Noise]],
        times: Vector,
        dtype: Any,
        arrivals: Sequence[tuple[Any, ...]] | None = None,
    ):
        """Each noise comes once for each cutoff. `arrivals` are their parts under `grad`."""
        arrivals = arrivals or [noise.parts.arrivals for noise, *_ in noises]
        found = iter(plan_cells([x for each in noises for x in each], times, _WASTE, in_order=True))
        plans = [[next(found) for _ in each] for each in noises]
        cells = plans[0][0].cells
        bounds = [np.max([plan.ceiling for plan in each], axis=0).T for each in plans]
        total = np.concatenate(bounds).sum(axis=0)
        if cells.change.any():
            shares, unit = whole_shares(total)
            layout, width = _Positions(cells, shares, dtype), cells.width
            self.clock = GradedClock(layout)
        else:
            shares, unit = np.ones(1, int), max(total[0], 1e-290)
            layout, width = _Positions(cells, shares, dtype), np.exp(cells.middle)
            self.clock = EvenClock(width[0])
        tracks = [Track(*each, layout) for each in zip(plans, arrivals, strict=True)]
        self.tracks = tuple(
            track if noise.tangents is None else noise.tangents.follow(Partial(_same, track))
            for (noise, *_), track in zip(noises, tracks, strict=True)
        )

        drawn = [bound[: track.sources()] for bound, track in zip(bounds, tracks, strict=True)]
        chances = np.cumsum(np.concatenate(drawn), axis=0) / (unit * shares)
        self.chances = layout.rows(chances.T) if len(chances) else None
        self.log_capacity = layout.rows(np.log(unit * shares / width))
        self.spacing = np.float64(min(1 / unit, 1e30))
        self.mean_count = np.float64(unit * shares.sum())
        self.kept = np.sum([[plan.mass.sum() for plan in each] for each in plans], axis=0)
        self.scored = is_traced([part.rate for parts in arrivals for part in parts])
        # The axes are the noise, the cutoff, the cell, and the drift or the variance.
        changes = np.array([[plan.activity for plan in each] for each in plans])
        self.total_variances = changes[:, 0, :, GAUSSIAN].sum(axis=1)
        changes /= np.maximum(changes.sum(axis=2, keepdims=True), 1e-300)
        self.activity = layout.rows(changes.max(axis=(0, 3)).T)

    def settled(self) -> "OrderedStream":
        """Ready to be read."""
        tracks = tuple(track if isinstance(track, Track) else track() for track in self.tracks)
        return eqx.tree_at(lambda stream: stream.tracks, self, tracks)

    def under(self, cutoff: int) -> "OrderedStream":
        """A settled stream, with one of its cutoffs alone."""

        def curves(stream: OrderedStream) -> list[Any]:
            return [x for track in stream.tracks for x in (track.drifts, track.variances)]

        return eqx.tree_at(
            curves, self, [(each[cutoff],) for each in curves(self)], is_leaf=lambda x: x is None
        )

    def totals(self, place: Place) -> list[list[tuple[Scalar, Scalar]]]:
        """The drift and the variance since time 0, for each cutoff and each noise."""
        per_noise = [zip(track.drifts, track.variances, strict=True) for track in self.tracks]
        return [
            [(place.read(drift), place.read(variance)) for drift, variance in curves]
            for curves in zip(*per_noise, strict=True)
        ]

    def candidate(
        self, place: Place, high: Index, low: Index, stage: Stage
    ) -> tuple[Index, Scalar]:
        """The source and the log tail mass of a candidate, from two random words."""
        chances: Any = self.chances
        dtype, count = self.spacing.dtype, chances.shape[1]
        edges = stage(lambda: [lookup(chances, place.cell, i) for i in range(count)])
        # Both numbers resolve far more than 32 bits next to 0. The multiplier, 2^32 over the golden
        # ratio, spreads the second one's low bits evenly over each source.
        source = stage(lambda: sum((uniform(low, high, dtype) > e).astype(np.int32) for e in edges))

        def log_mass() -> Scalar:
            chance = edges[0]
            for number in range(1, count):
                chance = jnp.where(source == number, edges[number] - edges[number - 1], chance)
            level = uniform(high, low * np.uint32(0x9E3779B9), dtype)
            capacity = lookup(self.log_capacity, place.cell) - place.log_lag
            return log_uniform(level * chance) + capacity

        return source, stage(log_mass)

    def effects(
        self, place: Place, source: Index, log_mass: Scalar, stage: Stage
    ) -> list[list[Scalar]]:
        """A candidate's jump, for each cutoff and each noise. A source of -1 has none."""
        per_noise = []
        for track in self.tracks:
            per_noise.append(track.effects(place, source, log_mass, stage))
            source -= track.sources()
        return [list(effects) for effects in zip(*per_noise, strict=True)]
