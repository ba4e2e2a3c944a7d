"""Adaptive integration over spans of time, in logarithms.

The host splits every panel that is rough. A traced call needs static shapes: each round integrates
a fixed number of panels, accepts the best three quarters, and splits the rest in four. Both follow
kinks and steps wherever they fall.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .backend import largest, stop_gradient, xp
from .internals import is_tracing
from .logspace import LOG_INFINITY, LOG_LIMIT, LOG_ZERO, Scaled, relative
from .piecewise import subdivide
from .rules import POINTS, WEIGHTS, roughness
from .timeaxis import Nodes, Spans, log_rest
from .types import Data, Flag, Float, Int, Values, Vector

# A pytree that maps nodes of shape (n,) to values of shape (..., n).
Integrand = Callable[[Nodes], Scaled]

_MAX_DEPTH = 1e4
_MAX_ROUNDS = 20
_TOLERANCE = 1e-12
_PANELS_AT_ONCE, _HOST_PANELS_AT_ONCE = 8192, 1024
# The panels that the host may add to those it starts with.
_HOST_ALLOWANCE = 400_000


def quarters(left: Vector, width: Vector, badness: Vector, count: int) -> tuple[Data, Data, Data]:
    """The quarters of the `count` worst panels, and the indices of those panels."""
    worst = largest(badness, count)
    quarter = width[worst, None] / 4
    return (left[worst, None] + quarter * np.arange(4)).ravel(), xp.repeat(quarter, 4), worst


class Integral(NamedTuple):
    """Integrals with the spans along the last axis. A divergent one has an infinite scale."""

    value: Scaled
    log_error: Float[Data, "*rows spans"]
    log_magnitude: Float[Data, "*rows spans"]

    def relative_error(self) -> Float[Data, " *rows"]:
        """The error of the sum over all spans, beside the integral of the scale alone."""
        top = xp.max(self.log_magnitude, axis=-1, keepdims=True)
        error = xp.sum(xp.exp(self.log_error - top), axis=-1)
        error /= xp.sum(xp.exp(self.log_magnitude - top), axis=-1)
        return xp.where(xp.abs(top[..., 0]) > LOG_LIMIT, 0.0, error)


class _Sums(NamedTuple):
    """The value, error and magnitude of panels, in units of exp(log_scale)."""

    value: Values
    error: Values
    magnitude: Values
    log_scale: Values

    def rescaled(self, log_scale: Values) -> list[Values]:
        share = relative(self.log_scale, log_scale)
        return [part * share for part in self[:3]]

    def integral(self) -> Integral:
        logs = (xp.log(xp.maximum(x, 1e-300)) + self.log_scale for x in self[1:3])
        return Integral(Scaled(self.value, self.log_scale), *logs)


def _panels(integrand: Integrand, span: Spans, left: Vector, width: Vector) -> _Sums:
    """Each panel by itself, along the last axis. `span` is one span, or has one for each."""
    # Stay just inside the span: a function may be 0, infinite or undefined at the very end.
    inside = 1e-15 * (1 + xp.abs(stop_gradient(span.log_length)))
    depth = xp.maximum(left[:, None] + width[:, None] * POINTS, inside[..., None])
    nodes = Nodes(*map(xp.ravel, span.take((..., None)).nodes(depth)))
    factor, log_value = xp.broadcast_arrays(*integrand(nodes))
    shape = log_value.shape[:-1] + depth.shape
    factor, log_term = factor.reshape(shape), (log_value + nodes.log_lag).reshape(shape)

    last = xp.isinf(span.depth) & (left + 1.5 * width > _MAX_DEPTH) & (factor[..., -1] != 0)
    beyond = xp.where(last, log_rest(log_term[..., 0], log_term[..., -1], width), LOG_ZERO)
    diverges, has_rest = beyond > LOG_LIMIT, xp.abs(beyond) < LOG_LIMIT
    reach = has_rest * xp.exp(xp.where(has_rest, beyond - log_term[..., -1], 0.0))

    log_scale = stop_gradient(log_term).max(axis=-1)
    size = relative(log_term, log_scale[..., None])
    terms = factor * size
    value = width * (terms @ WEIGHTS) + reach * terms[..., -1]
    magnitude = width * (size @ WEIGHTS) + reach * size[..., -1]
    # Large logarithms carry rounding noise that no splitting removes.
    noise = 1e-15 * ((size * (xp.abs(log_term) + 2 * depth)) @ WEIGHTS)
    error = width * xp.maximum(roughness(terms) - noise, 0.0)
    return _Sums(
        xp.where(diverges, factor[..., -1], value),
        *stop_gradient((error, magnitude)),
        xp.where(diverges, LOG_INFINITY, log_scale),
    )


def _edge(span: Spans, share: Values) -> Values:
    """The depth at which a share of a span's first panels ends."""
    return xp.expm1(share * xp.log1p(xp.minimum(stop_gradient(span.depth), _MAX_DEPTH)))


def _integrate_on_host(integrand: Integrand, spans: Spans, panels: int, allowance: int) -> Integral:
    """A span starts with its share of the `panels` that an endless one gets."""
    counts = np.log1p(_edge(spans, 1.0)) / np.log1p(_MAX_DEPTH) * panels
    counts = np.maximum(np.ceil(counts - 1e-9), 1).astype(int)
    owner = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    start, end = (_edge(spans.take(owner), (rank + k) / counts[owner]) for k in (0, 1))
    allowance += len(owner)
    log_settled: Any = None

    def examine(span: Data, left: Vector, width: Vector) -> tuple[Data, tuple[Data, ...]]:
        nonlocal allowance, log_settled
        batches = np.array_split(np.arange(len(span)), len(span) // _HOST_PANELS_AT_ONCE + 1)
        parts = [_panels(integrand, spans.take(span[i]), left[i], width[i]) for i in batches]
        found = _Sums(*(np.concatenate(part, axis=-1).T for part in zip(*parts, strict=True)))
        _, log_error, log_size = found.integral()
        if log_settled is None:
            log_settled = np.full((len(counts), *log_size.shape[1:]), 10 * LOG_ZERO)
        log_total = log_settled.copy()
        np.logaddexp.at(log_total, span, log_size)
        rough = log_error - log_total[span] > np.log(_TOLERANCE / 10)
        rough &= np.abs(log_total[span]) < LOG_LIMIT
        rough = rough.reshape(len(span), -1).any(axis=1) & (width > 1e-14 * (1 + left))
        allowance -= len(span)
        finished = ~rough | (8 * rough.sum() > allowance)
        np.logaddexp.at(log_settled, span[finished], log_size[finished])
        return finished, found

    span, _, _, *columns = subdivide(owner, start, np.maximum(end - start, 1e-300), examine, 8)
    found, first = _Sums(*columns), np.searchsorted(span, np.arange(len(counts)))
    top = np.maximum.reduceat(found.log_scale, first)
    sums = (np.add.reduceat(part, first).T for part in found.rescaled(top[span]))
    return _Sums._make([*sums, top.T]).integral()


class _Refinement(NamedTuple):
    left: Vector
    width: Vector
    accepted: _Sums
    rounds: Int[Data, ""]
    done: Flag


def _round(integrand: Integrand, span: Spans, state: _Refinement) -> _Refinement:
    found = _panels(integrand, span, state.left, state.width)
    log_scale = jnp.maximum(state.accepted.log_scale, found.log_scale.max(axis=-1))
    accepted, new = state.accepted.rescaled(log_scale), found.rescaled(log_scale[..., None])
    total = accepted[2] + new[2].sum(-1)
    badness = jnp.where(jnp.abs(log_scale) > LOG_LIMIT, 0.0, 1 / total)[..., None] * new[1]
    badness = badness.reshape(-1, state.left.size).max(axis=0)
    done = ~(badness.sum() > _TOLERANCE) | (state.rounds + 1 >= _MAX_ROUNDS)
    left, width, worst = quarters(state.left, state.width, badness, state.left.size // 4)
    keep = jnp.ones(left.shape, dtype=bool).at[worst].set(done)
    sums = (a + jnp.where(keep, b, 0.0).sum(-1) for a, b in zip(accepted, new, strict=True))
    return _Refinement(left, width, _Sums._make([*sums, log_scale]), state.rounds + 1, done)


def _integrate_span(integrand: Integrand, panels: int, reversible: bool, span: Spans) -> Integral:
    edges = _edge(span, np.linspace(0, 1, panels + 1))
    factor, log_value = jax.eval_shape(lambda: integrand(span.nodes(jnp.zeros(17 * panels))))
    zero = jnp.zeros(jnp.broadcast_shapes(factor.shape, log_value.shape)[:-1])
    nothing = zero.astype(jnp.result_type(factor.dtype, float)), zero, zero, zero + 10 * LOG_ZERO
    state = _Refinement(
        edges[:-1], jnp.diff(edges), _Sums(*nothing), jnp.array(0), jnp.array(False)
    )
    step = functools.partial(_round, integrand, span)
    if not reversible:
        return jax.lax.while_loop(lambda state: ~state.done, step, state).accepted.integral()

    @jax.checkpoint
    def guarded(state: _Refinement, _: None) -> tuple[_Refinement, None]:
        return jax.lax.cond(state.done, lambda same: same, step, state), None

    return jax.lax.scan(guarded, state, length=_MAX_ROUNDS)[0].accepted.integral()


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
def _traced(integrand: Integrand, spans: Spans, *, panels: int) -> Integral:
    return _integrate_all(integrand, spans, panels, reversible=False)


@_traced.def_jvp
def _traced_jvp(primals: Any, tangents: Any, *, panels: int) -> Any:
    # A while loop stops early but has no reverse mode; the scan visits the same panels.
    run = functools.partial(_integrate_all, panels=panels, reversible=True)
    return eqx.filter_jvp(run, primals, tangents)


def integrate(
    integrand: Integrand, spans: Spans, *, panels: int, allowance: int = _HOST_ALLOWANCE
) -> Integral:
    """The integral over each span, from `panels` (a multiple of 4) panels at first.

    The integrand must hold its traced values as leaves, not in a closure.
    """
    if is_tracing():
        return _traced(integrand, spans, panels=panels)
    return _integrate_on_host(integrand, spans, panels, allowance)
