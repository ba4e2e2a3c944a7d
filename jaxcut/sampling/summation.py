"""Loops over a random number of jumps, and sums that stay accurate in float32."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.internals import unvmap_max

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
    return unvmap_max((count + (size - 1)) // size)


def over_chunks(first: Array | int, end: Array, step: Callable[[Array, T], T], init: T) -> T:
    return jax.lax.fori_loop(jnp.int32(first), end.astype(np.int32), step, init)


def any_number(key: Array) -> Array:
    """A `number` for `staged` outside a loop, which XLA cannot know in advance."""
    return unvmap_max((jax.random.key_data(key)[0] >> 1).astype(np.int32))


def staged(number: Array, compute: Callable[[], T]) -> T:
    """On a CPU, `compute()` as a pass of its own over chunk `number`.

    XLA would otherwise repeat the generator for each use of its words, in one loop too long to
    pipeline, and take twice the time per jump. Before jax 0.12 it fuses through a barrier, but not
    across a branch, so there this takes one that is always true.
    """
    if jax.__version_info__ >= (0, 12):
        return on_cpu(jax.lax.optimization_barrier, compute())

    def in_branch() -> T:
        shapes = jax.eval_shape(compute)
        return jax.lax.cond(number >= 0, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))

    return jax.lax.platform_dependent(cpu=in_branch, default=compute)


def on_cpu(function: Callable[[T], T], value: T) -> T:
    """`function(value)` on a CPU, and `value` on an accelerator."""
    return jax.lax.platform_dependent(value, cpu=function, default=lambda same: same)


def add(total: Compensated, term: Array) -> Compensated:
    """Kahan's step."""
    value, error = total
    corrected = term - error
    new = value + corrected
    # After an overflow the correction would turn inf into NaN.
    return new, jnp.where(jnp.isfinite(new), (new - value) - corrected, 0)


@jax.custom_jvp
def add_at(sums: Array, index: Array, terms: Array) -> Array:
    """`sums.at[index].add(terms)`, which under `vmap` is still a scatter along one axis."""
    return _add_at(sums, index, terms)


@add_at.defjvp
def _add_at_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # JAX's own rule for a custom_vmap recurses without end under `jacfwd`.
    return add_at(*primals), add_at(tangents[0], primals[1], tangents[2])


@jax.custom_batching.custom_vmap
def _add_at(sums: Array, index: Array, terms: Array) -> Array:
    return sums.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


@_add_at.def_vmap
def _add_at_for_paths(count: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    sums, index, terms = (
        x if has_axis else jnp.broadcast_to(x, (count, *x.shape))
        for x, has_axis in zip(arguments, batched, strict=True)
    )
    kind = np.int32 if sums.size < 2**31 else int
    index = index + sums.shape[1] * jnp.arange(count, dtype=kind)[:, None]
    return _add_at(sums.ravel(), index.ravel(), terms.ravel()).reshape(sums.shape), True


def running_sum(terms: Array, is_rough: bool = False) -> Array:
    """The cumulative sum. It stands still at a term of 0, and is monotone if the terms have a sign.

    On a CPU it is sequential, which is faster there than XLA's tree. `is_rough` says that the terms
    have both signs and are never 0.
    """
    return jax.lax.platform_dependent(
        terms, cpu=sequential_sum, default=jnp.cumsum if is_rough else parallel_sum
    )


def sequential_sum(terms: Array) -> Array:
    def compensated(total: Compensated, term: Array) -> tuple[Compensated, Array]:
        value, error = add(total, term)
        # A correction may outweigh a tiny term. It then waits for a later step.
        waits = (value != total[0]) & (jnp.sign(value - total[0]) * jnp.sign(term) <= 0)
        value = jnp.where(waits, total[0], value)
        return (value, jnp.where(waits, total[1] - term, error)), value

    zero = jnp.zeros((), terms.dtype)
    if terms.dtype == np.float32:
        return jax.lax.scan(compensated, (zero, zero), terms)[1]
    return jax.lax.scan(lambda total, term: (total + term,) * 2, zero, terms)[1]


def parallel_sum(terms: Array) -> Array:
    """A tree rounds each sum in its own way, so a monotone or flat path is made so again."""
    rises, falls = (terms >= 0).all(), (terms <= 0).all()
    turn = jnp.where(rises, 1, -1).astype(terms.dtype)
    sums = jnp.cumsum(terms)
    # Only the value is mended: the tangent of a running maximum would be that of another time.
    fixed = jax.lax.stop_gradient(sums)
    mended = jnp.where(rises | falls, turn * jax.lax.cummax(turn * fixed), fixed)
    last_move = jax.lax.cummax(jnp.where(terms != 0, jnp.arange(len(terms), dtype=np.int32), 0))
    return mended[last_move] + jnp.where(jnp.isfinite(sums), sums - fixed, 0)
