"""Whether a statistic has an infinite variance, from how it grows with one large jump.

No sample can tell a power tail from a lognormal one. The Lévy measure can: E f(Z)^2 is infinite
if f(z)^2 is not integrable against it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.compilation import compiled
from .._numerics.logspace import LOG_LIMIT
from .._numerics.types import Bool, Data, Scalar, Vector
from ..processes.base import AbstractProcess, LargeJumps
from .tally import Tally

# While a variance is known this well, no few paths make it, and it cannot be far from finite.
_SURE_VARIANCE = 1e-3
_LOG_SIZES = np.arange(-30, 130, 0.25)
# The statistic is followed up to this size, at which no exponential tail has left its tables.
_LARGEST = 1e50
# Growth is measured over these many sizes, which make a factor of e.
_SPAN = 4
_NUMBERS_AT_ONCE = 2**18


@compiled
def _rows(columns: Callable[[Any], Vector], path: Callable[..., Any], gains: Data) -> Data:
    """The axes are the jump's time, up or down, its size, and the column."""

    def paths(added: Data) -> Any:
        return jax.vmap(lambda each: path(each))(added)

    def of_size(size: Scalar) -> Data:
        added = jnp.where(gains == 0, 0, size * gains).astype(gains.dtype)
        return jax.vmap(lambda each: columns(each))(paths(added))

    sizes = np.append(np.exp(_LOG_SIZES), -np.exp(_LOG_SIZES))
    numbers = sum(each.size for each in jax.tree.leaves(jax.eval_shape(paths, gains)))
    # A power of 2 divides the sizes, and so leaves no rest to compile.
    at_once = 2 ** int(np.clip(np.log2(_NUMBERS_AT_ONCE / max(numbers, 1)), 0, 6))
    rows = jax.lax.map(of_size, sizes, batch_size=at_once)
    return rows.swapaxes(0, 1).reshape(len(gains), 2, len(_LOG_SIZES), -1)


def heavy_columns(
    tally: Tally, process: AbstractProcess, columns: Callable[[Any], Vector]
) -> Bool[Data, " columns"]:
    """`has_infinite_variance`, which is asked only if the paths leave a doubt."""
    in_doubt = tally.doubt.max() > _SURE_VARIANCE
    return np.broadcast_to(in_doubt and has_infinite_variance(process, columns), tally.mean.shape)


def has_infinite_variance(
    process: AbstractProcess, columns: Callable[[Any], Vector], side: int = 0
) -> Bool[Data, " columns"] | bool:
    """Of each column, or of its positive or negative `side`. False if the process cannot say."""
    found = [_rises(jumps, columns, side) for jumps in process._large_jumps()]
    return np.any(found, axis=0)


def _rises(
    jumps: LargeJumps, columns: Callable[[Any], Vector], side: int
) -> Bool[Data, " columns"]:
    """Whether the square of each column, times the tail, has stopped falling."""
    log_tails = jumps.log_tails(_LOG_SIZES)
    with np.errstate(all="ignore"):
        rows = np.asarray(_rows(columns, jumps.path, jumps.gains), float)
        values = np.maximum(side * rows, 0) if side else np.abs(rows)
        followed = values < _LARGEST
        heights = np.maximum.accumulate(np.where(followed, values, 0.0), axis=2)
        shares = np.where(log_tails > -LOG_LIMIT, log_tails, -np.inf)[..., None] + 2 * np.log(
            heights
        )
        last = len(_LOG_SIZES) - 1 - np.argmax(followed[:, :, ::-1], axis=2, keepdims=True)
        end, before = (np.take_along_axis(shares, (last - k).clip(0), 2) for k in (0, _SPAN))
        rises = (end - before > -1e-5) & np.isfinite(before) & (last >= _SPAN)
    return rises.any(axis=(0, 1, 2))
