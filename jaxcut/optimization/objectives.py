"""A cost or an error as a function of log r at the nodes, with its marginals by autodiff."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from .._numerics.backend import stop_gradient, to_numpy
from .._numerics.compilation import barely_compiled
from .._numerics.internals import is_tracing
from .._numerics.logspace import Scaled, safe_log
from .._numerics.nodal import NodeRule, Rows, steering
from .._numerics.pytrees import InternalModule
from .._numerics.timeaxis import Nodes
from .._numerics.types import Data, Float, Scalar, Values, Vector
from .._user.functions import snapshot
from ..measures.primitives import Primitives, with_known_slope
from ..measures.running_integrals import Sides
from ..model import Model

P = ParamSpec("P")
T = TypeVar("T")


def on_device(function: Callable[P, T], jit: Callable = barely_compiled) -> Callable[P, T]:
    """Compile what needs JAX itself. A direct search runs all the rest in NumPy."""
    program = jit(function)

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        result = program(*args, **kwargs)
        return result if is_tracing() else to_numpy(result)

    return call


class _LogMoment(InternalModule):
    """A log moment as a function of log rho, within what a float can carry."""

    primitives: Primitives
    log_moments: Callable[[Values], Sides]
    power: Scalar
    beyond: bool = eqx.field(static=True)

    def _log_change(self, log_rho: Values) -> Sides:
        return self.power * log_rho + jnp.maximum(self.primitives.log_intensities(log_rho), -300.0)

    def value(self, log_rho: Values) -> Sides:
        log_change = self._log_change(log_rho)
        # A steeper slope would cancel from the price's own slope, and take its digits along.
        return jnp.clip(self.log_moments(log_rho), log_change - 7, log_change + 200)

    def slope(self, log_rho: Values, value: Sides) -> Sides:
        return (-1 if self.beyond else 1) * jnp.exp(self._log_change(log_rho) - value)


class _Differentiable(Primitives):
    """A measure whose moments take their derivative in log rho from the density.

    That of a saturated moment would be lost in rounding. Where there are next to no jumps, density
    and moment are held within range; a marginal then changes by a factor that the price cancels.
    """

    inner: Primitives

    def log_intensities(self, log_z: Values) -> Sides:
        return self.inner.log_intensities(log_z)

    def log_moments(self, power: Scalar, log_rho: Values, *, beyond: bool) -> Sides:
        moments = Partial(
            functools.partial(type(self.inner).log_moments, beyond=beyond), self.inner, power
        )
        return with_known_slope(_LogMoment(self.inner, moments, power, beyond), log_rho)

    def log_tails(self, log_rho: Values) -> Sides:
        return with_known_slope(_LogMoment(self.inner, self.inner.log_tails, 0.0, True), log_rho)

    def log_second_moments(self, log_rho: Values) -> Sides:
        moment = _LogMoment(self.inner, self.inner.log_second_moments, 2.0, False)
        return with_known_slope(moment, log_rho)

    def drift(self, log_rho: Values) -> Scaled:
        return self.inner.drift(log_rho)


def _first(values: T, _: Nodes) -> T:
    return values


def given(values: T) -> Callable[[Nodes], T]:
    """A function of the very nodes at which it has these values."""
    return Partial(_first, values)


class Integral(InternalModule):
    """The integral of one of `Model`'s rates, seen from some nodes. It stays in logarithms."""

    rate: Callable[[Model, Nodes], Scaled] = eqx.field(static=True)
    # +1 if it rises with the cutoff, and -1 if it falls.
    sign: int = eqx.field(static=True)
    model: Model
    nodes: Nodes

    def logs(self, log_r: Vector) -> Vector:
        return self.rate(self.model.with_level(given(log_r)), self.nodes).log

    def log_total(self, log_r: Vector, rule: NodeRule) -> Scalar:
        return rule.log_total(self.logs(log_r))

    def log_marginals(self, log_r: Vector) -> Vector:
        """log |d rate / d log r| at each node."""
        model = dataclasses.replace(self.model, primitives=_Differentiable(self.model.primitives))
        logs = dataclasses.replace(self, model=model).logs
        value, slope = jax.jvp(logs, (log_r,), (jnp.ones_like(log_r),))
        return value + safe_log(self.sign * slope)


def integrals(model: Model, nodes: Nodes, kernel: Scaled) -> tuple[Integral, Integral]:
    """The cost and the variance, for a kernel given at the nodes."""
    model = dataclasses.replace(model, kernel=given(kernel))
    return Integral(Model.cost, -1, model, nodes), Integral(Model.variance, 1, model, nodes)


@on_device
def _log_value(
    function: Callable[[Vector, Vector], Scalar], times: Vector, log_r: Vector
) -> Scalar:
    return safe_log(function(times, jnp.exp(log_r)))


class UserFunctional(InternalModule):
    """A user's `error(t, r)` or `cost(t, r)`, as it was when handed over."""

    exact: Callable[[Vector, Vector], Scalar]
    # The same, but `grid.integrate` stops a divergent integral at the last node.
    finite: Callable[[Vector, Vector], Scalar]
    rule: NodeRule
    sign: int = eqx.field(static=True)

    def __init__(self, name: str, function: Any, rule: NodeRule):
        self.rule, self.sign = rule, 1 if name == "error" else -1
        example = jax.ShapeDtypeStruct(rule.times.shape, float)
        self.exact = traced = snapshot(name, function, example, example)
        [program] = traced.programs
        found = program.structure.unflatten([atom.aval for atom in program.jaxpr.outvars])
        if getattr(found, "shape", None) != () or not jnp.issubdtype(found.dtype, jnp.floating):
            raise TypeError(
                f"{name}(t, r) must return one real number, such as grid.integrate(...), "
                f"got {found}"
            )
        with steering(True):
            self.finite = snapshot(name, function, example, example)

    @on_device
    def probe(self, cutoffs: Rows) -> tuple[Float[Data, " rows"], Rows]:
        """The logarithm of the exact value and its gradient, for each row of log r."""
        log_value = functools.partial(_log_value, self.exact, self.rule.times)
        return jax.lax.map(jax.value_and_grad(log_value), cutoffs)

    def log_total(self, log_r: Vector, rule: NodeRule) -> Scalar:
        return _log_value(self.finite, self.rule.times, log_r)

    def log_marginals(self, log_r: Vector) -> Vector:
        """log |d functional / d log r| at each node, for each unit of its time."""
        value, pull_back = jax.vjp(lambda x: self.finite(self.rule.times, jnp.exp(x)), log_r)
        # In units of the value, so that the marginals of the lightest nodes do not underflow.
        unit = stop_gradient(value)
        rule, [gradient] = self.rule, pull_back(self.sign / unit)
        logs = safe_log(jnp.where(rule.free, gradient, 1.0)) + jnp.log(unit) - rule.log_steps
        return jnp.where(rule.free, logs, 0.0)


Objective = Integral | UserFunctional
