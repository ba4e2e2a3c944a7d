"""Integrals over time of an integrand that has a parameter, each with its own refinement."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._numerics.compilation import barely_compiled, lightly_compiled
from .._numerics.internals import is_tracing
from .._numerics.logspace import LOG_LIMIT, Scaled
from .._numerics.quadrature import integrate
from .._numerics.timeaxis import Nodes, Spans
from .._numerics.types import Values

# (a pytree, the parameter, nodes) -> rows of values at the nodes.
Rate = Callable[[Any, Array, Nodes], Scaled]

# Into how many spans an arm is cut, which is done down to the depth that holds nearly all the time.
EFFORTS = (1, 8, 64)
_BUSY_DEPTH = 20.0
_PANELS = 32
# Direct calls all have this shape, so that no number of arguments or spans compiles anew.
_CHUNK = 64
# The integrator aims at 1e-12 of the scale, which is the noise of a tabulated exponent.
_SLACK = 100.0


class Totals(NamedTuple):
    """Rows of integrals. Value and error are in units of the integral of the integrand's scale."""

    factor: Values
    error: Values
    log_scale: Values

    def row(self, index: int) -> "Totals":
        return Totals(*(part[index] for part in self))

    @property
    def value(self) -> Array:
        return Scaled(self.factor, self.log_scale).value

    @property
    def absolute_error(self) -> Array:
        return jnp.where(self.log_scale > 700, 0.0, Scaled(self.error, self.log_scale).value)


def _slackened(rate: Callable[..., Scaled], argument: Array, nodes: Nodes) -> Scaled:
    factor, log_scale = rate(argument, nodes)
    return Scaled(factor / _SLACK, log_scale + math.log(_SLACK))


def _on_span(rate: Partial, argument: Array, span: Spans) -> Totals:
    spans = jax.tree.map(lambda x: x[None], span)
    integral = integrate(Partial(_slackened, rate, argument), spans, panels=_PANELS)
    factor, log_scale = (part[:, 0] for part in integral.value)
    top = jax.lax.stop_gradient(integral.log_magnitude[:, 0])
    top = jnp.where(jnp.abs(log_scale) > LOG_LIMIT, log_scale, top) - math.log(_SLACK)
    error = jax.lax.stop_gradient(integral.relative_error()) * _SLACK
    return Totals(factor * jnp.exp(jnp.minimum(log_scale - top, 700.0)), error, top)


def _on_spans(rate: Partial, arguments: Array, spans: Spans, count: Values | None) -> Totals:
    """One integral for each argument and its span: the first `count` of them, or all."""
    if count is None:
        return jax.lax.map(lambda pair: _on_span(rate, *pair), (arguments, spans))
    one = jax.jit(lambda index: _on_span(rate, arguments[index], spans.take(index)))

    def store(index: Array, found: Totals) -> Totals:
        return jax.tree.map(lambda x, y: x.at[index].set(y), found, one(index))

    shapes = jax.eval_shape(one, count)
    empty = jax.tree.map(lambda x: jnp.zeros(arguments.shape + x.shape), shapes)
    return jax.lax.fori_loop(jnp.zeros_like(count), count, store, empty)


_for_many, _for_one = lightly_compiled(_on_spans), barely_compiled(_on_spans)


def _pieces(arms: Spans, effort: int, xp: Any) -> Spans:
    """Each arm cut into `effort` spans."""
    start = np.expm1(np.linspace(0.0, math.log1p(_BUSY_DEPTH), effort))
    depth = np.diff(start, append=np.inf)
    anchor, direction, log_length = (
        xp.asarray(x)[:, None] for x in (arms.anchor, arms.direction, arms.log_length)
    )
    return Spans(*map(xp.ravel, xp.broadcast_arrays(anchor, direction, log_length - start, depth)))


def totals(rate: Rate, tree: Any, arms: Spans, arguments: Values, effort: int = 1) -> Totals:
    """The integral of `rate` for a vector of arguments, which index the last axis, or for one."""
    xp: Any = jnp if is_tracing() else np
    run = _for_one if xp.ndim(arguments) == 0 else _for_many
    spans, arguments = _pieces(arms, effort, xp), xp.asarray(arguments, dtype=float).ravel()
    size, pieces = len(arguments), len(spans.anchor)
    which, piece = np.divmod(np.arange(size * pieces), pieces)
    if xp is jnp:
        found = run(Partial(rate, tree), arguments[which], spans.take(piece), None)
    else:
        parts = []
        for start in range(0, len(which), _CHUNK):
            index = np.arange(start, start + _CHUNK).clip(max=len(which) - 1)
            count = np.array(min(_CHUNK, len(which) - start))
            parts.append(
                run(Partial(rate, tree), arguments[which[index]], spans.take(piece[index]), count)
            )
        found = jax.tree.map(lambda *x: np.concatenate(x)[: len(which)], *parts)
    factor, error, log_scale = (part.reshape(size, pieces, -1).T for part in found)
    top = log_scale.max(axis=1)
    share = xp.exp(log_scale - top[:, None])
    whole = share.sum(axis=1)
    factor, error = ((part * share).sum(axis=1) / whole for part in (factor, error))
    return Totals(factor, error, top + xp.log(whole))


def accurate_totals(
    rate: Rate,
    tree: Any,
    arms: Spans,
    arguments: Values,
    error: Callable[[Totals], Values],
    wanted: float,
) -> Totals:
    """`totals`, repeated in a direct call with more effort where `error` exceeds `wanted`."""
    found = totals(rate, tree, arms, arguments)
    for effort in () if is_tracing() else EFFORTS[1:]:
        again = np.flatnonzero(np.asarray(error(found)) > wanted)
        if again.size and np.ndim(arguments) == 0:
            found = totals(rate, tree, arms, arguments, effort)
        elif again.size:
            better = totals(rate, tree, arms, np.asarray(arguments)[again], effort)
            for part, new in zip(found, better, strict=True):
                part[:, again] = new
    return found
