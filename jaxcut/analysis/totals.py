"""Integrals over time of an integrand that has a parameter, each with its own refinement."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._numerics.compilation import compiled
from .._numerics.logspace import LOG_LIMIT, Scaled
from .._numerics.precision import Values, is_tracing
from .._numerics.quadrature import integrate
from .._numerics.timeaxis import Geometry, Nodes

# (a pytree, the parameter, nodes) -> rows of values at the nodes.
Rate = Callable[[Any, Array, Nodes], Scaled]

# Direct calls all have this many parameters, so that their number causes no compilation.
CHUNK = 17
# Multiples of the usual number of panels.
EFFORTS = (1, 8, 64)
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


def _total(rate: Partial, geometry: Geometry, panels: int, argument: Array) -> Totals:
    integral = integrate(Partial(_slackened, rate, argument), geometry.arms, panels=panels)
    factor, log_scale = integral.value.sum()
    top = jax.lax.stop_gradient(jax.nn.logsumexp(integral.log_magnitude, axis=-1))
    top = jnp.where(jnp.abs(log_scale) > LOG_LIMIT, log_scale, top) - math.log(_SLACK)
    error = jax.lax.stop_gradient(integral.relative_error()) * _SLACK
    return Totals(factor * jnp.exp(jnp.minimum(log_scale - top, 700.0)), error, top)


@compiled
def _each(rate: Partial, geometry: Geometry, panels: int, arguments: Array, count: Any) -> Totals:
    """The totals for the first `count` arguments, or for all."""
    total = jax.jit(lambda argument: _total(rate, geometry, panels, argument))
    if count is None:
        return jax.tree.map(jnp.transpose, jax.lax.map(total, arguments))

    def store(index: Array, found: Totals) -> Totals:
        return jax.tree.map(lambda x, y: x.at[:, index].set(y), found, total(arguments[index]))

    shapes = jax.eval_shape(total, arguments[0])
    empty = jax.tree.map(lambda x: jnp.zeros(x.shape + arguments.shape), shapes)
    return jax.lax.fori_loop(0, count, store, empty)


def totals(rate: Rate, tree: Any, geometry: Geometry, arguments: Values, effort: int = 1) -> Totals:
    """The integral of `rate` for each of a vector of arguments, which index the last axis."""
    arms = len(geometry.direction)
    panels = effort * (32 if arms <= 4 else 16)
    if is_tracing():
        return _each(Partial(rate, tree), geometry, panels, jnp.asarray(arguments), None)
    parts = []
    for start in range(0, max(len(arguments), 1), CHUNK):
        chunk = np.asarray(arguments, dtype=float)[start : start + CHUNK]
        padded = np.pad(chunk, (0, CHUNK - len(chunk)))
        parts.append(_each(Partial(rate, tree), geometry, panels, padded, np.array(len(chunk))))
    return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[:, : len(arguments)], *parts)


def accurate_totals(
    rate: Rate,
    tree: Any,
    geometry: Geometry,
    arguments: Values,
    error: Callable[[Totals], Values],
    wanted: float,
) -> Totals:
    """`totals`, repeated in a direct call with more panels where `error` exceeds `wanted`."""
    found = totals(rate, tree, geometry, arguments)
    for effort in () if is_tracing() else EFFORTS[1:]:
        again = np.flatnonzero(np.asarray(error(found)) > wanted)
        if again.size:
            better = totals(rate, tree, geometry, np.asarray(arguments)[again], effort)
            for part, new in zip(found, better, strict=True):
                part[:, again] = new
    return found
