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
# Growth is measured over these many sizes, which make a factor of e; more if it oscillates.
_SPAN, _LONG_SPAN = 4, 200
# A slope need not come from a jump's size at all, so only one that a few paths make is suspected.
_DOUBTFUL_SLOPE = 1e-2
_NUMBERS_AT_ONCE = 2**18


@compiled
def _rows(
    columns: Callable[[Any], Vector], path: Callable[..., Any], gains: Data, slopes: bool
) -> Data:
    """The columns, or their `slopes` in the logarithm of the jump.

    The axes are the jump's time, up or down, its size, and the column.
    """

    def paths(added: Data) -> Any:
        return jax.vmap(lambda each: path(each))(added)

    def of_size(size: Scalar) -> Data:
        added = jnp.where(gains == 0, 0, size * gains).astype(gains.dtype)
        return jax.vmap(lambda each: columns(each))(paths(added))

    sizes = np.append(np.exp(_LOG_SIZES), -np.exp(_LOG_SIZES))
    numbers = sum(each.size for each in jax.tree.leaves(jax.eval_shape(paths, gains)))
    # A power of 2 divides the sizes, and so leaves no rest to compile.
    at_once = 2 ** int(np.clip(np.log2(_NUMBERS_AT_ONCE / max(numbers, 1)), 0, 6))
    row = (lambda size: jax.jvp(of_size, (size,), (size,))[1]) if slopes else of_size
    rows = jax.lax.map(row, sizes, batch_size=at_once)
    return rows.swapaxes(0, 1).reshape(len(gains), 2, len(_LOG_SIZES), -1)


def heavy_columns(
    tally: Tally, process: AbstractProcess, columns: Callable[[Any], Vector]
) -> Bool[Data, " columns"]:
    """`has_infinite_variance`, which is asked only if the paths leave a doubt."""
    in_doubt = tally.doubt.max() > _SURE_VARIANCE
    return np.broadcast_to(in_doubt and has_infinite_variance(process, columns), tally.mean.shape)


def heavy_slopes(
    doubt: Data, process: AbstractProcess, columns: Callable[[Any], Vector]
) -> Bool[Data, "columns parameters"]:
    """Where a parameter stretches the jumps, cos X is bounded, but its slope X sin X is not."""
    in_doubt = doubt > _DOUBTFUL_SLOPE
    if not in_doubt.any():
        return in_doubt
    found = [_rises(jumps, columns, slopes=True) for jumps in process._large_jumps()]
    return in_doubt & np.any(found, axis=0)[..., None]


def has_infinite_variance(
    process: AbstractProcess, columns: Callable[[Any], Vector], side: int = 0
) -> Bool[Data, " columns"] | bool:
    """Of each column, or of its positive or negative `side`. False if the process cannot say."""
    found = [_rises(jumps, columns, side) for jumps in process._large_jumps()]
    return np.any(found, axis=0)


def _rises(
    jumps: LargeJumps, columns: Callable[[Any], Vector], side: int = 0, slopes: bool = False
) -> Bool[Data, " columns"]:
    """Whether the square of each column, times the tail, has stopped falling."""
    log_tails, span = jumps.log_tails(_LOG_SIZES), _LONG_SPAN if slopes else _SPAN
    with np.errstate(all="ignore"):
        rows = np.asarray(_rows(columns, jumps.path, jumps.gains, slopes), float)
        values = np.maximum(side * rows, 0) if side else np.abs(rows)
        # A slope is followed to a fixed size, since at each of its zeros it would seem small again.
        followed = (values < _LARGEST) & (_LOG_SIZES[:, None] < (80 if slopes else np.inf))
        heights = np.maximum.accumulate(np.where(followed, values, 0.0), axis=2)
        shares = np.where(log_tails > -LOG_LIMIT, log_tails, -np.inf)[..., None] + 2 * np.log(
            heights
        )
        last = len(_LOG_SIZES) - 1 - np.argmax(followed[:, :, ::-1], axis=2, keepdims=True)
        end, before = (np.take_along_axis(shares, (last - k).clip(0), 2) for k in (0, span))
        rises = (end - before > -1e-5) & np.isfinite(before) & (last >= span)
    return rises.any(axis=(0, 1, 2))
