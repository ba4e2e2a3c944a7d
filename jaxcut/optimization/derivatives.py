"""Derivatives of a solution from its optimality conditions, when they couple its unknowns."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres

from .._numerics.internals import is_tracing
from .._numerics.types import Vector

T = TypeVar("T")
Map = Callable[[Vector], Vector]


def _krylov(matrix: Map, right: Vector) -> Vector:
    size = jnp.maximum(jnp.abs(right).max(), 1e-300)
    right /= size
    x, _ = gmres(matrix, right, tol=1e-12, restart=30, maxiter=10, solve_method="incremental")
    # A system that was not solved must not give a plausible gradient.
    return jnp.where(jnp.abs(matrix(x) - right).max() < 1e-7, x * size, jnp.nan)


def root_of(equations: Map, root: Vector, *, separable: bool = False) -> Vector:
    """A known root, differentiable in whatever `equations` closes over.

    Their Jacobian must be well conditioned. If they are `separable`, it is diagonal.
    """

    def solve(matrix: Map, right: Vector) -> Vector:
        if separable:
            return right / matrix(jnp.ones_like(root))
        return jax.lax.custom_linear_solve(matrix, right, _krylov, _krylov)

    return jax.lax.custom_root(equations, root, lambda _, known: known, solve)


def known(function: Callable[[], T], value: T) -> T:
    """The `value` of a pytree `function`, which is called only for its derivative."""
    return _known(function, value) if is_tracing() else value


@eqx.filter_custom_jvp
def _known(function: Callable[[], T], value: T) -> T:
    return value


@_known.def_jvp
def _known_jvp(primals: Any, tangents: Any) -> Any:
    _, moved = eqx.filter_jvp(lambda function: function(), primals[:1], tangents[:1])
    value = known(*primals)
    return value, jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, value, moved)
