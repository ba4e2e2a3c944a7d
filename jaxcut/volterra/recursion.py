"""What takes the tree's place for the kernel exp(-rate t): each time follows from the last."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.types import Data, Float, Int, Values, Vector
from ..sampling.summation import Compensated, add
from .past_cells import LagCells


class Recursion(eqx.Module):
    """A `Tree` whose rows hold only each cell's effect on its own time.

    Attributes:
        log_decay: from the time before to a cell's own, or 0 if it is not its interval's first.
        last: the last cell of each interval.
    """

    log_decay: Float[Data, " cells"]
    last: Int[Data, " times"]
    entries: ClassVar[int] = 1

    def __init__(self, times: Vector, cells: LagCells, rate: float):
        self.log_decay = -rate * np.diff(times[cells.interval], prepend=times[0])
        self.last = cells.last

    @property
    def boxes(self) -> int:
        return len(self.log_decay)

    def __call__(self, rows: Array) -> Array:
        sums = jax.lax.platform_dependent(
            self.log_decay, rows[:, 0], cpu=_one_by_one, default=_all_at_once
        )
        return sums if len(self.last) == len(sums) else sums[self.last]

    def moments(self, means: Values, covariances: Values) -> tuple[Vector, Vector]:
        """As `Tree.moments`."""
        sums = np.stack([means[:, 0], covariances[:, 0, 0]])
        decay = np.exp(np.outer([1, 2], self.log_decay))
        for power in range(self.boxes.bit_length()):
            shift = 2**power
            sums[:, shift:] += decay[:, shift:] * sums[:, :-shift]
            decay[:, shift:] *= decay[:, :-shift].copy()
        return sums[0, self.last], sums[1, self.last]


def _one_by_one(log_decay: Array, terms: Array) -> Array:
    zero, decay = jnp.zeros((), terms.dtype), jnp.exp(log_decay)
    if terms.dtype == np.float64:
        return jax.lax.scan(lambda y, x: (y * x[0] + x[1],) * 2, zero, (decay, terms))[1]

    def step(total: Compensated, x: tuple[Array, ...]) -> tuple[Compensated, Array]:
        kept, loss, term = x
        total = add((kept * total[0], kept * total[1]), term + loss * total[0])
        return total, total[0]

    # float32 rounds a decay near 1 too coarsely to repeat it, so there the loss is added instead.
    slow = decay > 0.5
    parts = jnp.where(slow, 1, decay), jnp.where(slow, jnp.expm1(log_decay), 0), terms
    return jax.lax.scan(step, (zero, zero), parts)[1]


def _all_at_once(log_decay: Array, terms: Array) -> Array:
    def joined(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        return early[0] + late[0], early[1] * jnp.exp(late[0]) + late[1]

    return jax.lax.associative_scan(joined, (log_decay, terms))[1]
