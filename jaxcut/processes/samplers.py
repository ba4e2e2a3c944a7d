"""Samplers, which are pytrees that map a key to a path, and what wraps them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree

from .._numerics.backend import on_the_host, refuse_gradient, to_numpy
from .._numerics.compilation import compiled
from .._numerics.types import Flag
from .._user.functions import snapshot

Sampler = Callable[[Array], Any]

_SECOND_DERIVATIVE = "samples have first derivatives only: a second one would be biased"


@compiled
def draw(sampler: Sampler, key: Array) -> Any:
    """`sampler(key)`, which is traced once however often it is vmapped or asked for its shape."""
    return sampler(key)


@compiled
def _on_each(sampler: Sampler, keys: Array) -> Any:
    return jax.vmap(lambda key: draw(sampler, key))(keys)


def trial_paths(sampler: Sampler, count: int) -> Any:
    """A few paths in NumPy, for a look at a concrete process."""
    with on_the_host():
        return to_numpy(_on_each(sampler, jax.random.split(jax.random.key(0), count)))


def example_key() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def path_shapes(sampler: Sampler, key: Any) -> Any:
    def shape(leaf: Any) -> Any:
        # With no devices, so that the trace serves wherever the leaves are put.
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    arguments = jax.tree.map(lambda x: shape(x) if eqx.is_array(x) else x, (sampler, key))
    return eqx.filter_eval_shape(draw, *arguments)


def users_sampler(sample: Sampler, key: Any) -> Sampler:
    """A user's `sample`, with the values that its fields and its globals have now."""

    def call(key: Array) -> Any:
        return sample(key)

    # Under `vmap`, these generators' numbers depend on the rest of the batch.
    one_by_one = "rbg" in str(key.dtype)
    return snapshot("sample", sequential_vmap(call) if one_by_one else call, key)


class Composed(eqx.Module):
    function: Callable[[Any], Any]
    sampler: Sampler

    def __call__(self, key: Array) -> Any:
        return self.function(draw(self.sampler, key))


class Guarded(eqx.Module):
    """NaN unless `valid`."""

    sampler: Sampler
    valid: Flag

    def __call__(self, key: Array) -> Any:
        def spoil(leaf: Array) -> Array:
            return jnp.where(self.valid, leaf, jnp.nan) if eqx.is_inexact_array(leaf) else leaf

        return jax.tree.map(spoil, draw(self.sampler, key))


class Reversible(eqx.Module):
    """A loop of random length has no reverse mode, so each path carries its forward Jacobian."""

    sampler: Sampler

    def __call__(self, key: Array) -> Any:
        return _reversible(self.sampler, key)


@eqx.filter_custom_jvp
def _reversible(sampler: Sampler, key: Array) -> Any:
    return draw(sampler, key)


@_reversible.def_jvp
def _reversible_jvp(primals: Any, tangents: Any) -> Any:
    (sampler, key), (tangent, _) = primals, tangents
    moving = jax.tree.map(lambda _, slope: slope is not None, sampler, tangent)
    free, fixed = eqx.partition(sampler, moving)
    point, unravel = ravel_pytree(refuse_gradient(free, reason=_SECOND_DERIVATIVE))
    step = ravel_pytree(tangent)[0]

    def at(point: Array) -> Any:
        path = draw(eqx.combine(unravel(point), fixed), key)
        return eqx.filter(path, eqx.is_inexact_array), path

    def along(jacobian: Array) -> Array:
        return jnp.dot(jacobian, step.astype(jacobian.dtype), precision="highest")

    jacobians, path = jax.jacfwd(at, has_aux=True)(point)
    return path, jax.tree.map(along, jacobians)
