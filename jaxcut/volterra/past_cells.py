"""Cells of time on which the kernel, seen from any later observation time, is a polynomial.

The interval before time t_i is cut into cells no wider than their distance to t_(i+1). A kernel
that is singular only at 0 is then analytic around each cell for every time after t_i. Even times
give one cell per interval, and a long past gives a few that double in width.
"""

import numpy as np

from .._numerics.backend import xp
from .._numerics.pytrees import InternalModule
from .._numerics.types import Data, Float, Int, Values, Vector

# How much wider than its distance a cell may be, so that rounding cannot split even times.
SLACK = 1.02


class LagCells(InternalModule):
    """Cell j covers the lags `near[j]` to `near[j] + width[j]` before `times[interval[j]]`.

    Cells are in order of time. `last`, `count`, `gap` and `density` have an entry per interval.
    """

    interval: Int[Data, " cells"]
    near: Float[Data, " cells"]
    width: Float[Data, " cells"]
    last: Int[Data, " times"]
    count: Int[Data, " times"]
    gap: Float[Data, " times"]
    density: Float[Data, " times"]

    def __init__(self, start: float, times: Vector):
        """`times` must be concrete, increasing, and after `start`."""
        length = np.diff(times, prepend=start)
        self.gap = np.append(length[1:], length[-1])
        reach = np.log1p(length / self.gap)
        self.count = np.maximum(np.ceil(reach / np.log1p(SLACK)), 1).astype(np.int32)
        self.density = self.count / reach
        self.last = np.cumsum(self.count, dtype=np.int32) - 1
        self.interval = own = np.repeat(np.arange(len(times), dtype=np.int32), self.count)
        rank = self.last[own] - np.arange(len(own))
        self.near = self.gap[own] * np.expm1(rank / self.density[own])
        self.width = self.gap[own] * np.expm1((rank + 1) / self.density[own]) - self.near

    def __len__(self) -> int:
        return len(self.interval)

    def locate(self, interval: Values, lag: Values) -> tuple[Values, Values]:
        """The cell of a lag before the end of an interval, and the lag from the cell's own end."""
        if len(self) == len(self.last):
            return interval, lag
        last, count, gap, density = (
            xp.asarray(x)[interval] for x in (self.last, self.count, self.gap, self.density)
        )
        rank = (xp.log(1 + lag / gap) * density).astype(xp.int32)
        cell = last - xp.clip(rank, 0, count - 1)
        return cell, lag - xp.asarray(self.near)[cell]
