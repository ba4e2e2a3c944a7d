"""First derivatives, for `jax.grad`, of a function that runs on the host.

They are central differences. Automatic differentiation would miss what moves with a parameter: the
step of a digital, an atom, the singular point of a density.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.backend import to_numpy
from .._numerics.internals import eval_context, is_traced
from .._numerics.types import Values

MAX_PARAMETERS = 100
_STEP = 1e-4


def _slope(moved: Callable[[float], Values], value: Values, parameter: float) -> Values:
    """The derivative of `moved` at 0, with a step that suits the parameter and the curvature."""

    def change(step: float) -> Values:
        try:
            return moved(step) - value
        except ValueError:
            return np.nan * value

    step, size, may_grow = _STEP * abs(parameter) or _STEP / 10, np.abs(value) + 1e-300, True
    for _ in range(6):
        up, down = change(step), change(-step)
        two_sided = not np.isnan(up + down).any()
        # At the end of a parameter's range, a parabola stands in for the missing side.
        if np.isnan(down).any():
            down = change(2 * step) - 3 * up
        elif np.isnan(up).any():
            up = change(-2 * step) - 3 * down
        slope, bend = (up - down) / (2 * step), np.abs(up + down)
        if two_sided:
            # At a point of symmetry nothing bends, however wide the step is.
            bend += 300 * np.abs(change(step / 2) - change(-step / 2) - (up - down) / 2)
        if not (bend <= 1e-3 * np.abs(up - down) + 1e-7 * size.max()).all():
            step, may_grow = step / 30, False
        elif may_grow and step < _STEP / 100 and (np.abs(up - down) < 1e-6 * size).all():
            # A parameter that is nearly 0 says nothing of its own scale.
            step = min(step / max(1e5 * np.max(np.abs(up - down) / size), 1e-10), _STEP / 10)
        else:
            break
    return slope


def _on_host(function: Callable[[Any], Values], tree: Any, name: str) -> Values:
    if is_traced(tree):
        raise TypeError(
            f"{name} adapts its quadrature on the host, so it cannot run under jit or vmap, and "
            "has first derivatives only; for several values, let the function return an array"
        )
    with eval_context():
        return function(to_numpy(tree))


@eqx.filter_custom_jvp
def differentiable(tree: Any, *, function: Callable[[Any], Values], name: str) -> Values:
    """`function(tree)`, with derivatives in the leaves that `grad` or `jvp` traces."""
    return jnp.asarray(_on_host(function, tree, name))


@differentiable.def_jvp
def _jvp(primals: Any, tangents: Any, *, function: Callable[[Any], Values], name: str) -> Any:
    value = _on_host(function, primals[0], name)
    structure: Any
    leaves, structure = jax.tree.flatten(to_numpy(primals[0]))
    directions = structure.flatten_up_to(tangents[0])
    traced = [k for k, direction in enumerate(directions) if direction is not None]
    if (count := sum(np.size(leaves[k]) for k in traced)) > MAX_PARAMETERS:
        raise ValueError(f"{name} has derivatives in at most {MAX_PARAMETERS} numbers, got {count}")

    def slope(k: int, entry: tuple[int, ...]) -> Values:
        def moved(step: float) -> Values:
            leaf = np.array(leaves[k])
            leaf[entry] += step
            tree = structure.unflatten([*leaves[:k], leaf[()], *leaves[k + 1 :]])
            return _on_host(function, tree, name)

        return _slope(moved, value, float(np.asarray(leaves[k])[entry]))

    entries = [(k, entry) for k in traced for entry in np.ndindex(np.shape(leaves[k]))]
    change = sum(slope(k, entry) * directions[k][entry] for k, entry in entries)
    return jnp.asarray(value), change + jnp.zeros_like(value)
