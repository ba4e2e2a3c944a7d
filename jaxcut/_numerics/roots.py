"""The root of a decreasing function of one number, and its implicit derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

# x -> (residual, anything else computed on the way)
Equation = Callable[[Array], tuple[Array, Any]]

_MAX_STEPS = 150
_MAX_ROOT = 1e15


class Root(NamedTuple):
    x: Array
    residual: Array
    outputs: Any
    steps: Array


class _State(NamedTuple):
    root: Root
    next_x: Array
    low: Array
    high: Array
    older_residual: Array
    done: Array


def decreasing_root(equation: Equation, guess: Array, tolerance: float = 1e-14) -> Root:
    """Secant steps, with growing strides until the root is bracketed and bisection as a guard.

    The caller judges `residual`: the search also ends when the bracket closes or no root is found.
    """

    def step(state: _State) -> _State:
        x, before = state.next_x, state.root
        residual, outputs = equation(x)
        # Zero and infinite integrals give huge residuals, which would stall the secant.
        residual = jnp.clip(residual, -100.0, 100.0)
        low = jnp.where(residual > 0, x, state.low)
        high = jnp.where(residual > 0, state.high, x)
        secant = x - residual * (x - before.x) / (residual - before.residual)
        inside = (secant > low) & (secant < high)

        stride = jnp.where(before.steps == 0, jnp.minimum(jnp.abs(residual), 1.0), 0.0)
        stride = jnp.maximum(stride + 8 * jnp.abs(x - before.x), 1e-13 * jnp.abs(x))
        outward = jnp.where(inside & (jnp.abs(secant - x) < stride), secant - x, stride)
        outward = x + jnp.sign(residual) * jnp.abs(outward)
        wide = high - low > 1 + jnp.minimum(jnp.abs(low), jnp.abs(high))
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        middle = jnp.where(wide, middle, (low + high) / 2)
        gaining = jnp.abs(residual) < jnp.abs(state.older_residual) / 2
        inward = jnp.where(inside & gaining, secant, middle)

        closed = high - low <= 1e-15 * jnp.maximum(1.0, jnp.abs(x))
        done = ~(jnp.abs(residual) > tolerance) | closed | (jnp.abs(x) > _MAX_ROOT)
        return _State(
            Root(x, residual, outputs, before.steps + 1),
            jnp.where(jnp.isfinite(high - low), inward, outward),
            low,
            high,
            before.residual,
            done | (before.steps + 1 >= _MAX_STEPS),
        )

    outputs = jax.tree.map(jnp.zeros_like, jax.eval_shape(equation, guess)[1])
    infinity = jnp.array(jnp.inf, dtype=float)
    root = Root(guess, infinity, outputs, jnp.array(0))
    start = _State(root, guess, -infinity, infinity, infinity, jnp.array(False))
    return jax.lax.while_loop(lambda state: ~state.done, step, start).root


@eqx.filter_custom_jvp
def implicit(equation: Equation, x: Array, outputs: Any) -> tuple[Array, Any]:
    """Return a root and its outputs, differentiable in the leaves of `equation`.

    The derivative comes from the equation at the root, however the root was found.
    """
    return x, outputs


@implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any) -> Any:
    equation = primals[0]
    x, outputs = implicit(*primals)
    _, (shift, direct) = eqx.filter_jvp(lambda moved: moved(x), (equation,), (tangents[0],))
    _, (slope, through_root) = jax.jvp(equation, (x,), (jnp.ones_like(x),))
    # A constant equation, as when the cutoff sits at the cap, leaves the root where it is.
    dx = jnp.zeros_like(x) if shift is None else -shift / jnp.where(slope == 0, jnp.inf, slope)
    # `direct` holds None for an output that does not depend on the equation's leaves.
    moved = jax.tree.map(lambda b, a: b * dx + (0 if a is None else a), through_root, direct)
    return (x, outputs), (dx, moved)
