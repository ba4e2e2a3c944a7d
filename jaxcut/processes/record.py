"""A process draws from tables, so it must notice when its parameters no longer match them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.internals import is_traced
from .._numerics.types import Flag, Scalar

_SEAL = 0.75
_CHANGED = (
    "this process no longer matches the tables that it draws from: a parameter was changed, traced "
    "or differentiated after it was built, as by tree_at, tree_map or vmap, so its paths and their "
    "gradients would be biased. Build a new process from the new values; for a gradient, build it "
    "inside the function that you differentiate"
)


class Record(NamedTuple):
    """The parameters as they were. They are leaves, so that whole processes can be stacked."""

    parameters: Any
    # A map over all leaves changes the parameters and their record alike, and this shows it.
    seal: Scalar = np.float64(_SEAL)


@eqx.filter_custom_jvp
def _without_gradient(now: list[Any], then: list[Any]) -> Any:
    return now, then


@_without_gradient.def_jvp
def _refuse_new_tangents(primals: Any, tangents: Any) -> Any:
    if any(now is not None and then is None for now, then in zip(*tangents, strict=True)):
        raise TypeError(_CHANGED)
    return primals, tangents


def _equal(now: Any, then: Any) -> bool:
    if not (eqx.is_array_like(now) and eqx.is_array_like(then)):
        return bool(now == then)
    return np.array_equal(now, then, equal_nan=True)


def matches(record: Record, parameters: Any) -> Flag | None:
    """Refuse changed parameters. Where only compiled code can tell, return whether they match."""
    leaves, structure = jax.tree.flatten(parameters)
    recorded, recorded_structure = jax.tree.flatten(record.parameters)
    if structure != recorded_structure:  # type: ignore[operator]
        raise ValueError(_CHANGED)
    pairs = [(now, then) for now, then in zip(leaves, recorded, strict=True) if now is not then]
    if any(is_traced(now) and not is_traced(then) for now, then in pairs):
        raise TypeError(_CHANGED)
    pairs.append((record.seal, _SEAL))
    for now, then in pairs:
        if np.shape(now) != np.shape(then) or not (is_traced((now, then)) or _equal(now, then)):
            raise ValueError(_CHANGED)
    traced = [pair for pair in pairs if is_traced(pair)]
    if not traced:
        return None
    sides = _without_gradient(*map(list, zip(*traced, strict=True)))
    same = [jnp.array_equal(now, then, equal_nan=True) for now, then in zip(*sides, strict=True)]
    return jnp.stack(same).all()
