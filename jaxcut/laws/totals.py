"""Integrals over time of an integrand that has a parameter."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from .._numerics.backend import stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_LIMIT, Scaled, log_sum
from .._numerics.quadrature import integrate
from .._numerics.timeaxis import Nodes, Spans
from .._numerics.types import Data, Float, Values, Vector

# A pytree that maps a column of arguments and n nodes to values of shape (rows, arguments, n).
Rate = Callable[[Float[Data, "arguments 1"], Nodes], Scaled]

# On the host this many arguments share their panels, and this many values are computed at once.
_GROUP, _BLOCK = 17, 2500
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
    def value(self) -> Values:
        return Scaled(self.factor, self.log_scale).value

    @property
    def absolute_error(self) -> Values:
        return xp.where(self.log_scale > 700, 0.0, Scaled(self.error, self.log_scale).value)


def _joined(parts: list[Totals] | list[Scaled]) -> list[Values]:
    return [np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]


def _integrand(rate: Rate, arguments: Vector, nodes: Nodes) -> Scaled:
    if is_traced(nodes):
        factor, log_scale = rate(arguments[:, None], nodes)
    else:
        count = -(-arguments.size * nodes.log_lag.size // _BLOCK)
        blocks = zip(*(np.array_split(part, count) for part in nodes), strict=True)
        factor, log_scale = _joined([rate(arguments[:, None], Nodes(*block)) for block in blocks])
    return Scaled(factor / _SLACK, log_scale + math.log(_SLACK))


def totals(rate: Rate, arms: Spans, arguments: Vector, *, panels: int, allowance: int) -> Totals:
    """The integral for each argument, along the last axis. The host may add `allowance` panels."""

    def together(some: Vector) -> Totals:
        integrand = Partial(_integrand, rate, some)
        integral = integrate(integrand, arms, panels=panels, allowance=allowance)
        factor, log_scale = integral.value.sum()
        top = stop_gradient(log_sum(integral.log_magnitude, axis=-1))
        top = xp.where(xp.abs(log_scale) > LOG_LIMIT, log_scale, top) - math.log(_SLACK)
        error = stop_gradient(integral.relative_error()) * _SLACK
        return Totals(factor * xp.exp(xp.minimum(log_scale - top, 700.0)), error, top)

    if is_traced(arms):
        return Totals(*(part[..., 0].T for part in jax.lax.map(together, arguments[:, None])))
    groups = np.array_split(arguments, -(-len(arguments) // _GROUP))
    return Totals(*_joined([together(group) for group in groups]))


def steady_totals(rate: Rate, arms: Spans, arguments: Vector) -> Totals:
    """`totals` of a rate that does not depend on time."""
    node = arms.take(slice(1)).nodes(xp.ones(1))

    def together(some: Vector) -> Totals:
        factor, log_scale = (part[..., 0] for part in rate(some[:, None], node))
        return Totals(factor, xp.zeros(factor.shape), log_scale + log_sum(arms.log_length))

    if is_traced(arms):
        return together(arguments)
    groups = np.array_split(arguments, -(-len(arguments) // _BLOCK))
    return Totals(*_joined([together(group) for group in groups]))
