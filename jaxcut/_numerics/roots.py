"""Roots: of a decreasing function, of a condition, and their implicit derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres

from .backend import blank_result, stop_gradient, while_loop, xp
from .internals import is_traced
from .types import Count, Values, Vector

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


def bisect(
    is_past: Callable[[Values], Values], before: Values, past: Values, steps: Count
) -> tuple[Values, Values]:
    """Halve a bracket around the point at which a condition begins to hold."""

    def halve(state: tuple[Values, Values, Count]) -> tuple[Values, Values, Count]:
        before, past, count = state
        middle = (before + past) / 2
        holds = is_past(middle)
        return xp.where(holds, before, middle), xp.where(holds, middle, past), count + 1

    return while_loop(lambda state: state[2] < steps, halve, (before, past, xp.array(0)))[:2]


def _krylov(matrix: Map, right: Vector) -> Vector:
    size = jnp.maximum(jnp.abs(right).max(), 1e-300)
    right /= size
    x, _ = gmres(matrix, right, tol=1e-12, restart=30, maxiter=10, solve_method="incremental")
    # A system that was not solved must not give a plausible gradient.
    return jnp.where(jnp.abs(matrix(x) - right).max() < 1e-7, x * size, jnp.nan)


def implicit(
    equation: Equation, x: Values, outputs: Any = None, *, coupled: bool = False
) -> tuple[Values, Any]:
    """A root and its outputs, differentiable in the leaves of `equation`, however it was found.

    The entries of an array are separate equations, each with its own entry of the outputs, unless
    they are `coupled`. Then their Jacobian must be well conditioned.
    """
    return _implicit(equation, x, outputs, coupled=coupled) if is_traced(equation) else (x, outputs)


@eqx.filter_custom_jvp
def _implicit(equation: Equation, x: Values, outputs: Any, *, coupled: bool) -> tuple[Values, Any]:
    return x, outputs


@_implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any, *, coupled: bool) -> Any:
    equation = primals[0]
    x, outputs = implicit(*primals, coupled=coupled)
    _, (shift, direct) = eqx.filter_jvp(lambda moved: moved(x), (equation,), (tangents[0],))
    shift = jnp.zeros_like(x) if shift is None else shift
    if coupled:
        _, linear = jax.linearize(equation, x)
        dx = jax.lax.custom_linear_solve(lambda v: linear(v)[0], -shift, _krylov, _krylov)
        through_root = linear(dx)[1]
    else:
        _, (slope, slopes) = jax.jvp(equation, (x,), (jnp.ones_like(x),))
        dx = -shift / slope
        through_root = jax.tree.map(lambda each: each * dx, slopes)
    # `direct` holds None for an output that does not depend on the equation's leaves.
    moved = jax.tree.map(lambda a, b: a if b is None else a + b, through_root, direct)
    return (x, outputs), (dx, moved)


def held_if(is_settled: Values, x: Values, residual: Values) -> Values:
    """A residual, or where the root is settled in advance, one that keeps it where it is."""
    return xp.where(is_settled, stop_gradient(x) - x, residual)
