"""An estimate to a tolerance: draw, look, and draw what is still missing."""

import math
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from .._numerics import validation
from .._numerics.pytrees import Layout
from .._numerics.types import Flag, Vector
from ..processes.base import EXACT, REFINEMENT, AbstractProcess
from .allocation import BIAS, LevelSum, LevelTerm, paths_needed
from .batches import MAX_PATHS, Batches, Options
from .devices import is_cpu
from .heavy_tails import has_infinite_variance
from .results import Estimate, Level
from .tally import Summary, Tally, average, report_non_finite
from .tasks import Columns, Task

_PILOT_PATHS, _PILOT_WORK = (256, 2048), 2e7
# One round multiplies a level's paths by at most this, so that a better variance can correct it.
_GROWTH = 32
# The standard error, in tolerances, at which a correction is believed to be as small as it looks.
_PROBE_ERROR = 0.4
# A coarse step may blow up where a finer one does not, but from this level on that is the answer.
_STABLE_LEVEL = 3
# The squared relative error of a variance: to stop drawing paths for it, and to warn of it.
_SETTLED, _UNSETTLED = 0.002, 0.005
_SETTLING_PATHS, _SETTLING_WORK = (2**14, 2**20), 3e8
# How often each kind of compound Poisson jump must come before a variance is believed.
_RARE_JUMPS = 30


class _Pair(eqx.Module):
    """The columns of the fine path, and then their excess over those of the coarse one."""

    columns: Columns
    coupled: Flag

    def __call__(self, pair: tuple[Any, Any]) -> Vector:
        fine, coarse = map(self.columns, pair)
        return jnp.concatenate([fine, jnp.where(self.coupled, fine - coarse, 0)])


def checked_tolerance(tolerance: Any, layout: Layout) -> Vector:
    """One for each column. The two parts of a complex entry share theirs."""
    template = layout.unravel(np.zeros(layout.size))
    if isinstance(tolerance, list | tuple) and eqx.is_array(template):
        tolerance = validation.real_array("tolerance", tolerance)
    tolerance = jax.tree.map(lambda x: validation.in_range("tolerance", x, 0), tolerance)

    def spread(bound: Any, part: Any) -> Any:
        def fill(leaf: Any) -> Any:
            unit = (1 + 1j) / math.sqrt(2) if np.iscomplexobj(leaf) else 1
            return np.broadcast_to(bound * unit, leaf.shape)

        return jax.tree.map(fill, part)

    try:
        return layout.ravel(jax.tree.map(spread, tolerance, template), np)
    except ValueError as error:
        raise ValueError(
            f"tolerance must be one number, or be shaped like the statistic, got {tolerance!r:.80}"
        ) from error


class Run:
    """The levels drawn so far. A process that cannot be refined is its own only level."""

    def __init__(
        self,
        key: Array,
        process: AbstractProcess,
        task: Task,
        tolerance: Vector,
        max_work: float,
        options: Options,
        bar: tqdm,
    ):
        self._key, self._process, self._task, self._options = key, process, task, options
        self._tolerance, self._max_work, self._bar = tolerance, max_work, bar
        self._refine, self._rare_paths = process._levels(), _RARE_JUMPS / process._rarest_jumps()
        self._batches: list[Batches] = []
        self._works: list[float] = []
        self._tallies: list[Tally] = []
        # Levels below this one gave values that are not finite, and are left out.
        self._floor = 0

    @property
    def work(self) -> float:
        return sum(
            work * tally.paths for work, tally in zip(self._works, self._tallies, strict=True)
        )

    def _draw(self, level: int, rows: range) -> Tally:
        work = self._works[level]
        self._bar.set_description(f"level {level}", refresh=False)
        self._bar.total = max(self._bar.total, self._bar.n + work * len(rows))
        return average(self._batches[level], rows, lambda count: self._bar.update(work * count))

    def _add_level(self) -> None:
        level, key, process, task = len(self._tallies), self._key, self._process, self._task
        summary = Summary(task.columns)
        if callable(self._refine):
            key, process = jax.random.fold_in(key, level), self._refine(level)
            task = task._replace(sampler=process._checked_sampler(key))
            summary = Summary(_Pair(task.columns, np.bool_(level > 0)))
        # On a CPU one schedule serves the levels with one compilation. A card wants each one full.
        workload, is_kept = process._workload(), level and is_cpu(self._options.mesh)
        like = self._batches[-1].schedule if is_kept else None
        pilot = int(np.clip(_PILOT_WORK / workload.work, *_PILOT_PATHS))
        self._batches.append(
            task.batches(key, workload, _PILOT_PATHS[1], self._options, summary, like)
        )
        self._works.append(workload.work)
        self._tallies.append(self._draw(level, range(pilot)))

    def _extend(self, wanted: dict[int, float]) -> None:
        """Bring levels up to these numbers of paths."""
        rows = {
            level: range(self._tallies[level].paths, math.ceil(paths))
            for level, paths in wanted.items()
        }
        work = self.work + sum(self._works[level] * len(each) for level, each in rows.items())
        if work > self._max_work or max(wanted.values()) > MAX_PATHS:
            self._refuse_work()
        self._bar.total = max(self._bar.total, work)
        for level, each in rows.items():
            self._tallies[level] = self._tallies[level].merged(self._draw(level, each))

    def _mean(self, level: int) -> Tally:
        return self._tallies[level].columns(slice(len(self._tolerance)))

    def _correction(self, level: int) -> Tally:
        return self._tallies[level].columns(slice(-len(self._tolerance), None))

    def _levels(self) -> LevelSum:
        """Those from the floor on, numbered from 0."""
        numbers = range(self._floor, len(self._tallies))
        unseen = np.max([self._mean(level).peak for level in numbers], axis=0)
        means, corrections = (
            [
                LevelTerm.of(self._works[level], tally(level), self._tolerance, unseen)
                for level in numbers
            ]
            for tally in (self._mean, self._correction)
        )
        return LevelSum(means, corrections)

    def _refuse(self, reason: str, scale: float) -> NoReturn:
        tolerance, uniform = self._tolerance.max(), np.ptp(self._tolerance) == 0
        offer = f"tolerance={scale * tolerance:.2g}" if uniform else f"{scale:.2g} times as much"
        raise ValueError(f"the tolerance cannot be reached: {reason}. About {offer} can be had")

    def _refuse_work(self) -> NoReturn:
        levels, scale = self._levels(), 1.2
        least = levels.forecast(1e150, margin=0)
        # With room to spare, so that the tolerance on offer is not refused in its turn.
        while levels.forecast(scale, margin=1) > max(self._max_work / 3, 2 * least):
            scale *= 1.1
        reason = f"it takes more than max_work={self._max_work:.2g} jumps and steps"
        self._refuse(f"{reason}, or more than {MAX_PATHS:,} paths", scale)

    def _reach(self, work: float) -> float:
        """The most paths to spend on seeing what is rare."""
        return min(self._max_work / 10 / work, MAX_PATHS)

    def _settling_paths(self, level: int) -> float:
        """How many paths to draw in search of a variance, or of an event not seen yet."""
        tally, work = self._mean(level), self._works[level]
        constant = tally.deviation == 0
        if tally.paths < self._rare_paths <= self._reach(work):
            return self._rare_paths
        if not constant.any() and tally.doubt.max() <= _SETTLED:
            return 0
        # An event of size 1 that 10 / tolerance paths do not show is within the tolerance.
        rare = np.max(10 / self._tolerance, where=constant, initial=0)
        most = max(np.clip(_SETTLING_WORK / work, *_SETTLING_PATHS), rare)
        most = max(most, self._rare_paths / _RARE_JUMPS / _SETTLED)
        return min(4 * tally.paths, most, self._reach(work))

    def _is_finite(self) -> bool:
        """Draw the levels that a bias needs, above any that blow up. False if that fails."""
        while True:
            tallies = enumerate(self._tallies)
            spoilt = [level for level, tally in tallies if tally.bad_values + tally.bad_paths]
            if spoilt and (spoilt[-1] >= _STABLE_LEVEL or not callable(self._refine)):
                self._floor = spoilt[-1]
                return False
            self._floor = spoilt[-1] + 1 if spoilt else 0
            if len(self._tallies) >= self._floor + (3 if callable(self._refine) else 1):
                return True
            self._add_level()

    def _go_finer(self, bias: float) -> None:
        try:
            self._add_level()
        except ValueError as error:
            self._refuse(f"a finer level is past the sampler's limits ({error})", 1.2 * bias / BIAS)

    def _advance(self) -> bool:
        """Draw what is most plainly missing. False once nothing is."""
        levels = self._levels()
        (first, last), top = levels.cheapest(), len(levels.means) - 1
        base = self._floor + first
        if (paths := self._settling_paths(base)) > self._tallies[base].paths:
            self._extend({base: paths})
            return True
        if not levels.forecast(1, margin=-2) <= self._max_work:
            if self._mean(base).doubt.max() <= _UNSETTLED:
                self._refuse_work()
            validation.warn(
                "the tolerance was not reached: by the variance so far it exceeds max_work"
            )
            return False
        least, lower, likely, most = (levels.bias(top, margin).max() for margin in (-2, -1, 0, 1))
        terms = levels.terms(first, last)
        short = {
            base + index: min(1.03 * needed, _GROWTH * term.paths)
            for index, (term, needed) in enumerate(zip(terms, paths_needed(terms), strict=True))
            if needed > term.paths
        }
        errors = [term.error.max() for term in levels.corrections[-2:]]
        # A pilot's noise must not add a level, so less doubt is allowed while paths are short.
        too_biased = lower > BIAS or (likely > BIAS and most - likely < BIAS / 2)
        if levels.still_growing():
            if self.work > self._max_work / REFINEMENT:
                raise ValueError(
                    "the tolerance cannot be reached: the corrections still grow from level to "
                    f"level at max_work={self._max_work:.2g}, so the bias is unknown"
                )
            self._go_finer(most)
        elif levels.turn_in_doubt():
            self._extend({len(self._tallies) - 1: 2 * self._tallies[-1].paths})
        elif least > BIAS or (too_biased and not short):
            self._go_finer(most)
        elif short:
            self._extend(short)
        elif most > BIAS and (likely > BIAS or max(errors) > _PROBE_ERROR):
            # Noise in the last two corrections hides whether the bias is small.
            noisier = len(self._tallies) - (2 if errors[0] > 1.5 * errors[1] else 1)
            self._extend({noisier: 2 * self._tallies[noisier].paths})
        else:
            return False
        return True

    def finish(self) -> Estimate:
        with np.errstate(all="ignore"):
            while (finite := self._is_finite()) and self._advance():
                pass
            if not finite:
                return self._result(self._floor, self._floor, np.nan * self._tolerance)
            levels = self._levels()
            first, last = levels.cheapest()
            bias = levels.bias(last) * self._tolerance
            return self._result(self._floor + first, self._floor + last, bias)

    def _result(self, first: int, last: int, bias: Vector) -> Estimate:
        terms = [self._mean(first), *map(self._correction, range(first + 1, last + 1))]
        errors = np.hypot.reduce([term.standard_error for term in terms], axis=0)
        if terms[0].paths < self._rare_paths:
            errors[:] = np.inf
            validation.warn(
                f"the process has a kind of jump that takes {self._rare_paths:.2g} paths to see "
                "often enough, which is past max_work, so the standard error is given as inf"
            )
        elif (doubt := terms[0].doubt.max()) > _UNSETTLED:
            errors[has_infinite_variance(self._process, self._task.columns) & (errors > 0)] = np.inf
            validation.warn(
                f"the statistic's variance has not settled: after {terms[0].paths:,} paths, about "
                f"{1 / doubt:.0f} of them still make most of it. It may be infinite, or come from "
                "a rare event, so the standard error may be too small and the tolerance missed"
            )
        if (unseen := errors == 0).any():
            errors[unseen] = np.nan
            validation.warn(
                f"{'the' if unseen.all() else 'an entry of the'} statistic had one value on all of "
                f"{terms[0].paths:,} paths. It may be constant, or depend on an event that was "
                "never seen, so its standard error is unknown, and is given as NaN"
            )
        unravel = self._task.columns.layout.unravel
        levels = tuple(
            Level(work, term.paths, unravel(term.mean), unravel(term.standard_error, np.hypot))
            for work, term in zip(self._works[first:], terms, strict=False)
        )
        return Estimate(
            unravel(np.sum([term.mean for term in terms], axis=0)),
            unravel(errors, np.hypot),
            sum(term.paths for term in terms),
            report_non_finite(*terms),
            unravel(bias, np.hypot) if self._refine == EXACT or callable(self._refine) else None,
            levels,
        )


def to_tolerance(
    key: Array,
    process: AbstractProcess,
    task: Task,
    bounds: Vector,
    limit: float,
    options: Options,
) -> Estimate:
    with options.bar(1, unit="jump") as bar:
        return Run(key, process, task, bounds, limit, options, bar).finish()
