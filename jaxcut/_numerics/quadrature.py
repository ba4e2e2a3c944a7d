"""Adaptive integration over spans of time, in logarithms and with static shapes.

Each round integrates a fixed number of panels, accepts the best three quarters, and splits the
rest in four. That follows kinks and steps wherever they fall.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from .logspace import LOG_INFINITY, LOG_LIMIT, LOG_ZERO, Scaled, relative
from .timeaxis import Nodes, Spans

# A pytree that maps nodes of shape (n,) to values of shape (..., n).
Integrand = Callable[[Nodes], Scaled]

_MAX_DEPTH = 1e4
_MAX_ROUNDS = 20
_TOLERANCE = 1e-12
# An integrand that decays more slowly than this in depth is taken to diverge.
_LEAST_DECAY = 1e-10
# Below this logarithm, rounding hides the decay of an integrand that is 0 for any purpose.
_NEGLIGIBLE = -1e17
_PANELS_AT_ONCE = 8192

# Clenshaw-Curtis on [0, 1]. The rule includes both ends, so no step can hide next to one.
POINTS = (1 - np.cos(np.pi * np.arange(17) / 16)) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * POINTS - 1, 16))
WEIGHTS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(17)]) @ _TO_CHEBYSHEV


def roughness(values: Any) -> Any:
    """A bound on the error of the mean of `values`, given at POINTS along the last axis."""
    return abs(values @ _TO_CHEBYSHEV[-3:].T).sum(axis=-1)


def quarters(left: Array, width: Array, badness: Array, count: int) -> tuple[Array, Array, Array]:
    """The quarters of the `count` worst panels, and the indices of those panels."""
    _, worst = jax.lax.top_k(badness.astype(jnp.float32), count)
    quarter = width[worst, None] / 4
    return (left[worst, None] + quarter * jnp.arange(4)).ravel(), jnp.repeat(quarter, 4), worst


class Integral(NamedTuple):
    """Integrals with the spans along the last axis. A divergent one has an infinite scale."""

    value: Scaled
    log_error: Array
    log_magnitude: Array

    def relative_error(self) -> Array:
        """The error of the sum over all spans, beside the integral of the scale alone."""
        top = jnp.max(self.log_magnitude, axis=-1, keepdims=True)
        error = jnp.sum(jnp.exp(self.log_error - top), axis=-1)
        error /= jnp.sum(jnp.exp(self.log_magnitude - top), axis=-1)
        return jnp.where(jnp.abs(top[..., 0]) > LOG_LIMIT, 0.0, error)


class _State(NamedTuple):
    left: Array
    width: Array
    log_scale: Array
    # The value, error and magnitude of the accepted panels, in units of exp(log_scale).
    accepted: tuple[Array, Array, Array]
    rounds: Array
    done: Array


def _panels(
    integrand: Integrand, span: Spans, left: Array, width: Array, log_scale: Array
) -> tuple[Array, Array, Array, Array]:
    """Value, error and magnitude of each panel, in units of a new scale that comes last."""
    # Stay just inside the span: a function may be 0, infinite or undefined at the very end.
    inside = 1e-15 * (1 + jnp.abs(jax.lax.stop_gradient(span.log_length)))
    depth = jnp.maximum(left[:, None] + width[:, None] * POINTS, inside)
    nodes = span.nodes(depth.ravel())
    factor, log_value = jnp.broadcast_arrays(*integrand(nodes))
    shape = log_value.shape[:-1] + depth.shape
    factor, log_term = factor.reshape(shape), (log_value + nodes.log_lag).reshape(shape)

    # Below the last panel the integrand keeps its end exponent.
    last = jnp.isinf(span.depth) & (left + 1.5 * width > _MAX_DEPTH)
    decay = (log_term[..., 0] - log_term[..., -1]) / width
    has_rest = last & (log_term[..., -1] > _NEGLIGIBLE) & (factor[..., -1] != 0)
    rounding = 4e-16 * jnp.abs(log_term[..., -1]) / width
    diverges = jnp.any(has_rest & (decay < _LEAST_DECAY + rounding), axis=-1)
    reach = jnp.where(has_rest, 1 / jnp.maximum(decay, _LEAST_DECAY), 0.0)

    log_scale = jnp.maximum(log_scale, jax.lax.stop_gradient(log_term).max(axis=(-2, -1)))
    size = relative(log_term, log_scale[..., None, None])
    terms = factor * size
    value = width * (terms @ WEIGHTS) + reach * terms[..., -1]
    magnitude = width * (size @ WEIGHTS) + reach * size[..., -1]
    # Large logarithms carry rounding noise that no splitting removes.
    noise = 1e-15 * ((size * (jnp.abs(log_term) + 2 * depth)) @ WEIGHTS)
    error = width * jnp.maximum(roughness(terms) - noise, 0.0)
    value = jnp.where(diverges[..., None], jnp.where(last, factor[..., -1], 0.0), value)
    return value, error, magnitude, jnp.where(diverges, LOG_INFINITY, log_scale)


def _round(integrand: Integrand, span: Spans, state: _State) -> _State:
    value, error, magnitude, log_scale = _panels(
        integrand, span, state.left, state.width, state.log_scale
    )
    error, magnitude = jax.lax.stop_gradient((error, magnitude))
    accepted = [part * relative(state.log_scale, log_scale) for part in state.accepted]
    total = accepted[2] + magnitude.sum(-1)
    badness = jnp.where(jnp.abs(log_scale) > LOG_LIMIT, 0.0, 1 / total)[..., None] * error
    badness = badness.reshape(-1, state.left.size).max(axis=0)
    done = ~(badness.sum() > _TOLERANCE) | (state.rounds + 1 >= _MAX_ROUNDS)
    left, width, worst = quarters(state.left, state.width, badness, state.left.size // 4)
    keep = jnp.ones(left.shape, dtype=bool).at[worst].set(done)
    value, error, magnitude = (
        old + jnp.where(keep, new, 0.0).sum(-1)
        for old, new in zip(accepted, (value, error, magnitude), strict=True)
    )
    return _State(left, width, log_scale, (value, error, magnitude), state.rounds + 1, done)


def _integrate_span(integrand: Integrand, panels: int, reversible: bool, span: Spans) -> Integral:
    reach = jnp.log1p(jnp.minimum(jax.lax.stop_gradient(span.depth), _MAX_DEPTH))
    edges = jnp.expm1(reach * np.linspace(0, 1, panels + 1))
    factor, log_value = jax.eval_shape(lambda: integrand(span.nodes(jnp.zeros(17 * panels))))
    zero = jnp.zeros(jnp.broadcast_shapes(factor.shape, log_value.shape)[:-1])
    accepted = (zero.astype(jnp.result_type(factor.dtype, float)), zero, zero)
    start = jnp.array(0), jnp.array(False)
    state = _State(edges[:-1], jnp.diff(edges), zero + 10 * LOG_ZERO, accepted, *start)
    step = functools.partial(_round, integrand, span)
    if reversible:

        @jax.checkpoint
        def guarded(state: _State, _: None) -> tuple[_State, None]:
            return jax.lax.cond(state.done, lambda same: same, step, state), None

        state, _ = jax.lax.scan(guarded, state, length=_MAX_ROUNDS)
    else:
        state = jax.lax.while_loop(lambda state: ~state.done, step, state)
    value, error, magnitude = state.accepted
    log_error, log_magnitude = (
        jnp.log(jnp.maximum(x, 1e-300)) + state.log_scale for x in (error, magnitude)
    )
    return Integral(Scaled(value, state.log_scale), log_error, log_magnitude)


def _integrate_all(integrand: Integrand, spans: Spans, panels: int, reversible: bool) -> Integral:
    one = functools.partial(_integrate_span, integrand, panels, reversible)
    count = len(spans.anchor)
    if count == 1:
        return jax.tree.map(lambda x: x[..., None], one(spans.take(0)))
    # Equal batches, the last one padded, so that the integrand is compiled once.
    batches = -(-count * panels // _PANELS_AT_ONCE)
    each = -(-count // batches)
    index = np.minimum(np.arange(batches * each), count - 1).reshape(batches, each)
    result = jax.lax.map(jax.vmap(one), spans.take(index))
    return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(-1, *x.shape[2:])[:count], 0, -1), result)


@eqx.filter_custom_jvp
def integrate(integrand: Integrand, spans: Spans, *, panels: int) -> Integral:
    """The integral over each span, with `panels` (a multiple of 4) panels per round.

    The integrand must hold its traced values as leaves, not in a closure.
    """
    return _integrate_all(integrand, spans, panels, reversible=False)


@integrate.def_jvp
def _integrate_jvp(primals: Any, tangents: Any, *, panels: int) -> Any:
    # A while loop stops early but has no reverse mode; the scan visits the same panels.
    run = functools.partial(_integrate_all, panels=panels, reversible=True)
    return eqx.filter_jvp(run, primals, tangents)
