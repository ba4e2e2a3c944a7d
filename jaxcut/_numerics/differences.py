"""Derivatives by central differences on the host, for what `jax.grad` has traced.

Automatic differentiation would miss what moves with a parameter: the step of a digital, an atom,
the end of a support. For a table it would also take tens of seconds to compile.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .backend import to_numpy
from .internals import eval_context, is_traced, primal
from .pytrees import Layout
from .types import Values, Vector

MAX_PARAMETERS = 100
_STEP = 1e-4


class Movable(eqx.Module):
    """The values of a pytree, some of whose leaves a vector can move.

    Attributes:
        positions: of those leaves. Their entries are those of the vector from `first` on.
        size: the length of the vector, which several trees may share.
    """

    tree: Any
    positions: tuple[int, ...] = eqx.field(static=True)
    first: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @staticmethod
    def of(tree: Any, moves: Iterable[bool] | None = None) -> "Movable":
        """By default the leaves move that `grad` or `jvp` traces."""
        if moves is None:
            moves = (is_traced(x) and eqx.is_inexact_array(x) for x in jax.tree.leaves(tree))
        values = jax.tree.map(
            lambda x: np.asarray(primal(x), x.dtype)[()] if is_traced(x) else x, tree
        )
        found = Movable(values, tuple(k for k, flag in enumerate(moves) if flag), 0, 0)
        return dataclasses.replace(found, size=found.layout.size)

    @property
    def moves(self) -> bool:
        return bool(self.positions)

    def chosen(self, tree: Any) -> list[Any]:
        """Those leaves of a tree like this one."""
        leaves = jax.tree.leaves(tree)
        return [leaves[position] for position in self.positions]

    @property
    def layout(self) -> Layout:
        return Layout(self.chosen(self.tree))

    def at(self, step: Vector) -> Any:
        leaves, structure = jax.tree.flatten(self.tree)
        for k, change in zip(self.positions, self.layout.unravel(step[self.first :]), strict=True):
            leaves[k] = leaves[k] + change.astype(leaves[k].dtype)
        return jax.tree.unflatten(structure, leaves)

    def nudged(self, index: int, nudge: float) -> Any:
        return self.at(nudge * (np.arange(self.size) == index))

    def parameters(self) -> dict[int, float]:
        """The value of each of the vector's entries that belongs to this tree."""
        return dict(enumerate(self.layout.ravel(self.chosen(self.tree), np), self.first))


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


def _concretely(function: Callable[[Any], Values], tree: Any, name: str) -> Values:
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
    return jnp.asarray(_concretely(function, tree, name))


@differentiable.def_jvp
def _jvp(primals: Any, tangents: Any, *, function: Callable[[Any], Values], name: str) -> Any:
    value = _concretely(function, primals[0], name)
    moves = jax.tree.map(lambda _, slope: slope is not None, primals[0], tangents[0])
    arrays = jax.tree.map(lambda x, moved: np.asarray(x)[()] if moved else x, primals[0], moves)
    movable = Movable.of(to_numpy(arrays), jax.tree.leaves(moves))
    if movable.size > MAX_PARAMETERS:
        raise ValueError(
            f"{name} has derivatives in at most {MAX_PARAMETERS} numbers, got {movable.size}"
        )

    def slope(index: int, parameter: float) -> Values:
        return _slope(
            lambda x: _concretely(function, movable.nudged(index, x), name), value, parameter
        )

    slopes = np.stack([slope(*each) for each in movable.parameters().items()], axis=-1)
    direction = movable.layout.ravel(tangents[0])
    return jnp.asarray(value), jnp.dot(slopes, direction, precision="highest")
