"""The root of a decreasing function of one number, and the implicit derivatives of roots."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres

from .backend import blank_result, while_loop, xp
from .internals import is_tracing
from .types import Scalar, Values, Vector

T = TypeVar("T")
Map = Callable[[Vector], Vector]
# x -> (residual, anything else computed on the way)
Equation = Callable[[Values], tuple[Values, Any]]

_MAX_STEPS = 150
_MAX_ROOT = 1e15


class Root(NamedTuple):
    x: Values
    residual: Values
    outputs: Any
    steps: Values


class _RootSearch(NamedTuple):
    root: Root
    next_x: Values
    low: Values
    high: Values
    older_residual: Values
    done: Values


def decreasing_root(equation: Equation, guess: Values, tolerance: float = 1e-14) -> Root:
    """Secant steps, with growing strides until the root is bracketed and bisection as a guard.

    An array of guesses solves as many separate equations.
    The caller judges `residual`: the search also ends when the bracket closes or no root is found.
    """

    def step(state: _RootSearch) -> _RootSearch:
        x, before = state.next_x, state.root
        residual, outputs = equation(x)
        # Zero and infinite integrals give huge residuals, which would stall the secant.
        residual = xp.clip(residual, -100.0, 100.0)
        low = xp.where(residual > 0, x, state.low)
        high = xp.where(residual > 0, state.high, x)
        secant = x - residual * (x - before.x) / (residual - before.residual)
        inside = (secant > low) & (secant < high)

        stride = xp.where(before.steps == 0, xp.minimum(xp.abs(residual), 1.0), 0.0)
        stride = xp.maximum(stride + 8 * xp.abs(x - before.x), 1e-13 * xp.abs(x))
        outward = xp.where(inside & (xp.abs(secant - x) < stride), secant - x, stride)
        outward = x + xp.sign(residual) * xp.abs(outward)
        wide = high - low > 1 + xp.minimum(xp.abs(low), xp.abs(high))
        middle = xp.sinh((xp.arcsinh(low) + xp.arcsinh(high)) / 2)
        middle = xp.where(wide, middle, (low + high) / 2)
        gaining = xp.abs(residual) < xp.abs(state.older_residual) / 2
        inward = xp.where(inside & gaining, secant, middle)

        closed = high - low <= 1e-15 * xp.maximum(1.0, xp.abs(x))
        done = ~(xp.abs(residual) > tolerance) | closed | (xp.abs(x) > _MAX_ROOT)
        done |= state.done
        return _RootSearch(
            Root(x, residual, outputs, before.steps + 1),
            xp.where(done, x, xp.where(xp.isfinite(high - low), inward, outward)),
            low,
            high,
            before.residual,
            done | (before.steps + 1 >= _MAX_STEPS),
        )

    outputs = blank_result(lambda x: equation(x)[1], guess)
    infinity = xp.full(xp.shape(guess), xp.inf, dtype=float)
    root = Root(guess, infinity, outputs, xp.array(0))
    start = _RootSearch(root, guess, -infinity, infinity, infinity, infinity < 0)
    return while_loop(lambda state: ~state.done.all(), step, start).root


def implicit(equation: Equation, x: Values, outputs: Any) -> tuple[Values, Any]:
    """Return a root and its outputs, differentiable in the leaves of `equation`.

    The derivative comes from the equation at the root, however the root was found.
    """
    return _implicit(equation, x, outputs) if is_tracing() else (x, outputs)


@eqx.filter_custom_jvp
def _implicit(equation: Equation, x: Scalar, outputs: Any) -> tuple[Scalar, Any]:
    return x, outputs


@_implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any) -> Any:
    equation = primals[0]
    x, outputs = implicit(*primals)
    _, (shift, direct) = eqx.filter_jvp(lambda moved: moved(x), (equation,), (tangents[0],))
    _, (slope, through_root) = jax.jvp(equation, (x,), (xp.ones_like(x),))
    # A constant equation, as when the cutoff sits at the cap, leaves the root where it is.
    dx = xp.zeros_like(x) if shift is None else -shift / xp.where(slope == 0, xp.inf, slope)
    # `direct` holds None for an output that does not depend on the equation's leaves.
    moved = jax.tree.map(lambda b, a: b * dx + (0 if a is None else a), through_root, direct)
    return (x, outputs), (dx, moved)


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


def with_derivative_of(function: Callable[[], T], value: T) -> T:
    """The `value` of a pytree `function`, which is called only for its derivative."""
    return _with_derivative_of(function, value) if is_tracing() else value


@eqx.filter_custom_jvp
def _with_derivative_of(function: Callable[[], T], value: T) -> T:
    return value


@_with_derivative_of.def_jvp
def _derivative_jvp(primals: Any, tangents: Any) -> Any:
    _, moved = eqx.filter_jvp(lambda function: function(), primals[:1], tangents[:1])
    value = with_derivative_of(*primals)
    return value, jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, value, moved)
