"""X_T as the sum of its jumps' effects y = g(t) z, whose law has their times integrated out.

Effects are split into two independent Poisson populations. The common ones fill slots of equal
probability in which a line fits their quantile function, so each costs 32 random bits and two
lookups. The rest (the far tail, kinks and gaps) use 64 bits and cubics in log |y|.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.piecewise import Piecewise, evaluate, subdivide, trimmed
from .._numerics.rules import POINTS, WEIGHTS, roughness
from .._numerics.types import Bool, Data, Float, Int, Vector
from .inverse_tails import tail_table
from .noise import Noise
from .plan import Plan
from .planner import plan_cells
from .randomness import AliasTable, Poisson, Stream, staged_words
from .summation import add, any_number, chunk_size, chunks_needed, over_chunks
from .tables import lookup, on_device, padded, polynomial

# The tail is tabulated down to this share of the jumps, which 64 random bits cannot reach.
SMALLEST_SHARE = 1e-21
_INTEGRAL_TOLERANCE, _TABLE_TOLERANCE = 1e-9, 2e-8
# About two seconds' work for one sign.
_MAX_PANELS = 1_000_000
_SLOT_BITS = 15
_FRACTION_BITS = 32 - _SLOT_BITS
# The relative errors allowed in a tail probability.
_SLOT_TOLERANCE, _CUBIC_TOLERANCE = 6e-7, 3e-8
# A path has no jump among the largest that many in expectation with probability 4e-18.
_SURE_COUNT = 40.0
_CHUNKS_PER_ROUNDING = 32


class TooIntricate(Exception):
    """The law has so many kinks that tabulating it would take longer than it saves."""


class _Tail:
    """log y -> the expected number of jumps whose effect has a given sign and exceeds y."""

    def __init__(self, plan: Plan, tails: list[Piecewise], sign: int, floor: float):
        self.cells, self.tails, self.floor = plan.cells, tails, floor
        self.fits = [trimmed(fit)[..., 0] for fit in (plan.log_kernel, plan.log_level)]
        self.side = (plan.kernel_sign * sign < 0).astype(int)
        mass = plan.sides[np.arange(len(self.side)), self.side] * (plan.kernel_sign != 0)
        self.rows = np.flatnonzero(mass > floor)
        self.panels = 0

    def least_effect(self) -> float:
        rows, x = self.rows[:, None], np.linspace(-0.5, 0.5, 257)
        return np.add(*(evaluate(fit, rows, x) for fit in self.fits)).min()

    def __call__(self, log_effect: Vector) -> Vector:
        if self.panels + len(log_effect) * len(self.rows) > _MAX_PANELS:
            raise TooIntricate
        each = max(2**16 // len(self.rows), 1)
        parts = [self._integrate(log_effect[i : i + each]) for i in range(0, len(log_effect), each)]
        return np.log(np.concatenate(parts) + self.floor)

    def _integrate(self, log_effect: Vector) -> Vector:
        cells, count = self.cells, len(log_effect)
        total = np.full(count, self.floor)

        def examine(pair: Int[Data, " n"], left: Vector, width: Vector) -> tuple[Data, tuple[()]]:
            self.panels += len(pair)
            row, which = self.rows[pair // count, None], pair % count
            x = left[:, None] + width[:, None] * POINTS
            log_kernel, log_level = (evaluate(fit, row, x) for fit in self.fits)
            logs = np.maximum(log_effect[which, None] - log_kernel, log_level)
            for side, tail in enumerate(self.tails):
                chosen = self.side[row[:, 0]] == side
                logs[chosen] = tail(logs[chosen])
            density = np.exp(logs + cells.middle[row] + x * cells.change[row]) * cells.width[row]
            mass = width * (density @ WEIGHTS)
            allowed = _INTEGRAL_TOLERANCE * (total + np.bincount(which, mass, count))[which]
            finished = (width * roughness(density) <= allowed) | (width < 1e-14)
            total[:] += np.bincount(which[finished], mass[finished], count)
            return finished, ()

        pairs = np.arange(count * len(self.rows))
        subdivide(pairs, np.full(len(pairs), -0.5), np.ones(len(pairs)), examine)
        return total - self.floor


def effect_tails(plan: Plan) -> dict[int, Piecewise]:
    """For each sign that effects take: log |y| -> log of the expected number of larger ones."""
    mean = plan.sides.sum()
    log_least = np.log(SMALLEST_SHARE * np.clip(mean, 1e-200, 1.0))
    tails = [tail_table(plan.noise.model, side, plan.least_level(), mean) for side in range(2)]
    symmetric = all(map(np.array_equal, *tails))
    tables: dict[int, Piecewise] = {}
    for sign in (1, -1):
        tail = _Tail(plan, tails, sign, np.exp(log_least - 5))
        if symmetric and tables:
            tables[sign] = tables[1]
        elif len(tail.rows):
            edges = tail.least_effect() + np.append(0, 4.0 ** np.arange(25))
            edges = edges[: max(int(np.argmax(tail(edges) < log_least)), 1) + 1]
            tables[sign] = Piecewise.fit(
                tail,
                edges[:-1],
                np.diff(edges),
                9,
                # Relative accuracy is kept down to 1e-13 of one jump.
                lambda _, y: (_TABLE_TOLERANCE + np.exp(log_least + 1 - y.max(axis=1)), 1e-15),
            )
    return tables


def _quantile(tail: Piecewise) -> Callable[[Vector], Vector]:
    """The expected number of larger effects -> log |y|."""
    return lambda count: tail.inverse(np.log(np.maximum(count, 1e-300)))


def _visible_counts(tails: dict[int, Piecewise]) -> dict[int, float]:
    """Each sign's expected jumps, without those that together are lost in the sum's rounding.

    Most of a Gamma driver's jumps are, by hundreds of orders of magnitude.
    """
    counts = {sign: float(np.exp(tail(tail.left[:1])[0])) for sign, tail in tails.items()}
    sure = [
        _quantile(tails[s])(np.array([_SURE_COUNT]))[0] for s in tails if counts[s] > _SURE_COUNT
    ]
    if not sure:
        return counts
    invisible = np.array([max(sure) + np.log(1e-18 / sum(counts.values()))])
    return {sign: float(np.exp(tail(invisible)[0])) for sign, tail in tails.items()}


def _slots(
    tail: Piecewise, slots: int, width: float, log_unit: float
) -> tuple[Float[Data, "slots 2"], Bool[Data, " slots"]]:
    """Lines for one sign's first `slots` slots, in units of e^log_unit, and which of them fit."""
    log_effect = _quantile(tail)(np.arange(2 * slots + 1) * (width / 2))
    effect = np.exp(np.clip(log_effect - log_unit, -60, 60))
    start, middle, end = effect[:-1:2], effect[1::2], effect[2::2]
    sag, fall = middle - (start + end) / 2, start - end
    # The line is shifted to have the slot's exact mean, and stored in float32.
    error = 2 / 3 * np.abs(sag) + 6e-8 * middle
    fits = (error <= _SLOT_TOLERANCE * np.arange(slots) * fall) & (np.abs(sag) < 1e-5 * middle)
    fits &= (start < np.exp(59.0)) & (end > np.exp(-59.0))
    slope = -fall / 2**_FRACTION_BITS
    return np.column_stack([start + 2 / 3 * sag + slope / 2, slope]) * fits[:, None], fits


def _cubics(tail: Piecewise, fits: Bool[Data, " slots"], width: float, count: float) -> Piecewise:
    """Cubics for log |y| on the slots that no line fits, and on what is left after the last."""
    marks = np.flatnonzero(np.diff(np.concatenate([[True], fits, [False, True]])))
    left, right = np.minimum(marks.reshape(-1, 2).T * width, count)
    # The first run holds the far tail, which is graded down to where no draw can reach.
    ladder = right[0] * 0.5 ** np.arange(np.ceil(np.log2(max(right[0], 1.0) / SMALLEST_SHARE)))
    left, right = np.append(ladder[1:], left[1:]), np.append(ladder[:-1], right[1:])
    left, right = left[right > left], right[right > left]
    least = 1e-13 * min(count, 1.0)
    return Piecewise.fit(
        _quantile(tail),
        left,
        right - left,
        3,
        lambda x, _: (1e-15, _CUBIC_TOLERANCE * np.maximum(x[:, 0], least)),
    )


class EffectSum(eqx.Module):
    """key -> the sum of g(t) z over a path's jumps. Built on the host, with x64 on."""

    common_count: Poisson
    lines: Array
    unit: Array
    rare_count: Poisson
    rare_choice: AliasTable
    # One row per piece: a cubic for log |y|, then the sign of y.
    cubics: Array
    mean_count: Array
    common_size: int = eqx.field(static=True)
    rare_size: int = eqx.field(static=True)
    long_sums: bool = eqx.field(static=True)

    def __init__(self, noise: Noise, dtype: np.dtype):
        [plan] = plan_cells([noise], noise.model.geometry.edges[-1:], np.inf, in_order=False)
        tails = effect_tails(plan)
        plan.warn_of_overflow(dtype)
        counts = _visible_counts(tails)
        total = sum(counts.values())
        width = total / 2**_SLOT_BITS
        typical = [_quantile(tails[sign])(np.array([total / 16]))[0] for sign in tails]
        largest = np.log(np.finfo(dtype).max) - 1
        log_unit = np.clip(max(typical, default=0.0), -largest + 5, largest)

        lines, rows, weights = [np.zeros((0, 2))], [np.zeros((1, 5))], [np.zeros(1)]
        for sign, tail in tails.items():
            if counts[sign] < 10 * SMALLEST_SHARE * min(total, 1.0):
                continue
            line, fits = _slots(tail, int(counts[sign] / width), width, log_unit)
            cubics = _cubics(tail, fits, width, counts[sign])
            row = np.zeros((len(cubics.left), 5))
            row[:, : cubics.coefficients.shape[1]], row[:, 4] = cubics.coefficients, sign
            lines.append(sign * line)
            rows.append(row)
            weights.append(cubics.width)
        rare = np.concatenate(weights)

        self.lines = on_device(padded(np.concatenate(lines), 2**_SLOT_BITS), np.float32)
        self.unit = on_device(np.exp(log_unit), dtype)
        self.cubics = on_device(padded(np.concatenate(rows), 4096), dtype)
        self.common_count, self.rare_count = Poisson(total, dtype), Poisson(rare.sum(), dtype)
        self.rare_choice = AliasTable(padded(rare, 4096), dtype)
        self.mean_count = on_device(total, dtype)
        # Sizes set the compiled shapes, so all measures at the usual budgets get the same ones.
        usual = 200 < total < 2000
        self.common_size = 64 if usual else chunk_size(total, 16, 1024)
        self.rare_size = 32 if usual else chunk_size(4 * rare.sum(), 2, 1024)
        self.long_sums = bool(np.dtype(dtype) == np.float32 and total > 2000)

    def common_effect(self, word: Array) -> Array:
        """In units of `unit`. A slot that belongs to the rare population gives 0."""
        slot = (word >> _FRACTION_BITS).astype(np.int32)
        fraction = (word & (2**_FRACTION_BITS - 1)).astype(np.int32).astype(self.unit.dtype)
        return polynomial(self.lines, slot, range(2), fraction)

    def rare_effect(self, high: Array, low: Array) -> Array:
        piece, x = self.rare_choice.draw(high, low)
        return lookup(self.cubics, piece, 4) * jnp.exp(polynomial(self.cubics, piece, range(4), x))

    def __call__(self, key: Array) -> Array:
        high, low = staged_words(any_number(key), key, Stream.COUNTS, np.arange(2))
        common, rare = self.common_count.at(high[0], low[0]), self.rare_count.at(high[1], low[1])

        def common_terms(number: Array, index: Array) -> Array:
            high, low = staged_words(number, key, Stream.COMMON_EFFECTS, index)
            first = jnp.where(2 * index < common, self.common_effect(high), 0)
            return first + jnp.where(2 * index + 1 < common, self.common_effect(low), 0)

        def rare_terms(number: Array, index: Array) -> Array:
            high, low = staged_words(number, key, Stream.RARE_EFFECTS, index)
            return jnp.where(index < rare, self.rare_effect(high, low), 0)

        common_sum = self._sum(common_terms, (common + 1) // 2, self.common_size)
        return self.unit * common_sum + self._sum(rare_terms, rare, self.rare_size)

    def _sum(self, terms: Callable[[Array, Array], Array], count: Array, size: int) -> Array:
        """One partial sum per lane, so that a step is a single vectorised pass."""
        lanes, zero = jnp.arange(size, dtype=np.int32), jnp.zeros((), self.unit.dtype)
        chunks = chunks_needed(count, size)

        def partial_sum(first: Array | int, end: Array) -> Array:
            sums = jnp.broadcast_to(zero, size)
            return over_chunks(
                first, end, lambda n, sums: sums + terms(n, n * size + lanes), sums
            ).sum()

        if not self.long_sums:
            return partial_sum(0, chunks)
        each = _CHUNKS_PER_ROUNDING
        return over_chunks(
            0,
            (chunks + each - 1) // each,
            lambda n, total: add(
                total, partial_sum(n * each, jnp.minimum(n * each + each, chunks))
            ),
            (zero, zero),
        )[0]
