"""Value at risk and expected shortfall, in memory that grows only with the tail."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.backend import on_the_host, refuse_tracing, without_mesh
from .._numerics.types import Data, Float
from ..processes.base import AbstractProcess
from ..processes.samplers import Composed
from .batches import MAX_PATHS, Batches, Options, check_process, checked_key
from .heavy_tails import has_infinite_variance
from .results import Estimate
from .tasks import Task

_LEAST_TAIL, MAX_TAIL = 20, 200_000_000
Rows = Float[Data, "paths columns"]


class TailRisk(NamedTuple):
    quantile: Estimate
    shortfall: Estimate


def _largest(batches: Batches, n_paths: int, count: int, sign: int, options: Options) -> Rows:
    """The `count` largest of sign * each column, the largest first."""
    kept: list[Rows] = []
    held, threshold = 0, -np.inf
    with options.bar(n_paths) as bar, contextlib.closing(batches.calls(range(n_paths))) as calls:
        for _, size, part in calls:
            rows = sign * np.asarray(part, float)[:size]
            if np.isnan(rows).any():
                raise ValueError("the statistic is NaN on some paths, so it has no quantile")
            kept.append(rows[((rows > threshold) | (threshold == -np.inf)).any(axis=1)])
            if (held := held + len(kept[-1])) > 2 * count:
                kept = [np.partition(np.concatenate(kept), -count, axis=0)[-count:].copy()]
                held, threshold = count, kept[0][0]
            bar.update(size)
    return np.sort(np.concatenate(kept), axis=0)[::-1][:count]


def tail_risk(
    key: Array | int,
    process: AbstractProcess,
    statistic: Callable[[Any], Any],
    p: float,
    n_paths: int,
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> TailRisk:
    """The p-quantile of `statistic(path)`, `.quantile`, and its mean beyond that, `.shortfall`.

    "Beyond" is above for p >= 1/2, and below otherwise. Both are `Estimate`s shaped like the
    statistic, which must be real. At least 20 paths must lie beyond the quantile, and only those
    are kept. The other arguments are those of `estimate`.

    >>> import jaxcut as jc
    >>> risk = tail_risk(0, jc.LevyProcess(jc.Brownian(), 1.0), lambda z: z, 0.975, 1_000_000)
    >>> round(float(risk.quantile.mean), 1), round(float(risk.shortfall.mean), 1)
    (2.0, 2.3)
    """
    check_process(process)
    refuse_tracing("tail_risk sorts on the host, so it cannot be traced or differentiated")
    level = float(validation.scalar("p", p, 0, 1))
    n_paths = validation.integer("n_paths", n_paths, 2, MAX_PATHS)
    sign, share = (1, 1 - level) if level >= 0.5 else (-1, level)
    if (beyond := n_paths * share) < _LEAST_TAIL - 1e-6:
        raise ValueError(f"p = {level} needs at least {_LEAST_TAIL / share:,.0f} paths")
    # The paths this far to either side of the quantile measure the density there.
    rank, reach = math.floor(beyond + 1e-6), math.ceil(beyond**0.65)
    options = Options.checked(batch_size, devices, progress)
    with on_the_host(), process._precision():
        key = checked_key(key)
        with without_mesh():
            task = Task.of(key, process, statistic)
        layout = task.columns.layout
        if max(layout.parts) > 1:
            raise TypeError("a complex statistic has no quantile")
        if beyond * layout.size > MAX_TAIL:
            raise ValueError(f"the tail would hold over {MAX_TAIL:,} numbers: use fewer paths")
        sampler = Composed(task.columns, task.sampler)
        batches = Batches(key, sampler, process._workload(), n_paths, options)
        tail = _largest(batches, n_paths, rank + reach + 1, sign, options)
        heavy = has_infinite_variance(process, task.columns, sign)

    with np.errstate(invalid="ignore"):
        quantile, spacing = tail[rank], (tail[rank - reach] - tail[rank + reach]) / (2 * reach)
        excess = tail[:rank] - quantile
        mean, square = excess.sum(axis=0) / n_paths, (excess**2).sum(axis=0) / n_paths
        error = np.sqrt((square - mean**2) / n_paths) / share
    found = (
        (quantile, spacing * math.sqrt(beyond * (1 - share))),
        # A tail that is flat so far may hide an event that no path saw.
        (quantile + mean / share, np.where(heavy | (error == 0), np.inf, error)),
    )
    infinite = int(np.isinf(tail).sum(axis=0).max())
    return TailRisk(
        *(
            Estimate(layout.unravel(sign * x), layout.unravel(e), n_paths, infinite)
            for x, e in found
        )
    )
