"""Loops over a random number of jumps, and sums that stay accurate in float32."""

from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")

# A running sum, and what rounding has added to it.
Compensated = tuple[Array, Array]


def chunk_size(mean: float, least: int, most: int) -> int:
    """A power of two near twice the count's standard deviation, which wastes few lanes."""
    return int(np.clip(2 ** np.ceil(np.log2(1 + 1.5 * np.sqrt(mean))), least, most))


def chunks_needed(count: Array, size: int) -> Array:
    """The most chunks that any path of a `vmap` needs.

    With one trip count for all paths, the loop does not have to copy and select its state.
    """
    return eqxi.unvmap_max((count + (size - 1)) // size)


def over_chunks(first: Array | int, end: Array, step: Callable[[Array, T], T], init: T) -> T:
    return jax.lax.fori_loop(jnp.int32(first), end.astype(np.int32), step, init)


def staged(number: Array, compute: Callable[[], T]) -> T:
    """`compute()` as a pass of its own over chunk `number`.

    On a CPU XLA ignores `optimization_barrier`: it repeats the generator for each use of its words,
    in one loop too long to pipeline. It cannot fuse across a branch, so this takes one that is
    always true, which halves the time per jump.
    """

    def in_branch() -> T:
        shapes = jax.eval_shape(compute)
        return jax.lax.cond(number >= 0, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))

    return jax.lax.platform_dependent(cpu=in_branch, default=compute)


def add(total: Compensated, term: Array) -> Compensated:
    """Kahan's step."""
    value, error = total
    corrected = term - error
    new = value + corrected
    # After an overflow the correction would turn inf into NaN.
    return new, jnp.where(jnp.isfinite(new), (new - value) - corrected, 0)


def running_sum(terms: Array) -> Array:
    """The cumulative sum. On a CPU it is sequential, which is faster there than XLA's tree."""

    def step(total: Compensated, term: Array) -> tuple[Compensated, Array]:
        total = add(total, term) if terms.dtype == np.float32 else (total[0] + term, total[1])
        return total, total[0]

    def sequential(terms: Array) -> Array:
        return jax.lax.scan(step, (jnp.zeros((), terms.dtype),) * 2, terms)[1]

    return jax.lax.platform_dependent(terms, cpu=sequential, default=jnp.cumsum)
