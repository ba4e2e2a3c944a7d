"""The one place where a kernel, a measure and a cutoff meet: what each instant adds to X."""

import dataclasses
from typing import Any

import numpy as np

from ._numerics.backend import numpy_or_jit, xp
from ._numerics.internals import is_traced
from ._numerics.logspace import LOG_ZERO, Scaled, cap_at, log_sum, log_weight
from ._numerics.pytrees import InternalModule
from ._numerics.quadrature import Integrand
from ._numerics.timeaxis import DEEP, Geometry, Nodes, diverges
from ._numerics.types import Flag, Scalar, Values
from .cutoffs import AbstractCutoff
from .grid import AbstractGrid, LogFunction
from .measures.base import AbstractMeasure
from .measures.primitives import Matched, Primitives, unmatched

NO_INTEGRAL = (
    "the integral of this kernel against this measure does not exist, so no cutoff has finite "
    "cost and variance: a kernel like t^-sigma and jumps of index alpha need alpha * sigma < 1"
)
NOT_SQUARE_INTEGRABLE = (
    "the integral of this kernel against Brownian motion does not exist, because the kernel is not "
    "square-integrable: a kernel like t^-sigma needs sigma < 1/2"
)


class Model(InternalModule):
    """Tables that work on the host and under a transformation alike. Build it with `model_of`.

    Attributes:
        kernel: g. For a Volterra grid it is the root of the weight.
        primitives: of the jumps that a cutoff acts on, with all of Z's drift.
        level: log r, or None if no jump is dropped.
        sigma: the Brownian volatility, if there is one.
        arrival_rate: the rate of the jumps that are never cut, if there are any.
    """

    geometry: Geometry
    kernel: Integrand
    primitives: Primitives
    level: LogFunction | None
    sigma: Scalar | None = None
    arrival_rate: Scalar | None = None

    def with_level(self, level: LogFunction) -> "Model":
        return dataclasses.replace(self, level=level)

    def matched(self, order: Any) -> "Model":
        """With jumps that stand in for the small ones, if `order` is not known to be 0."""
        if not is_traced(order) and not order:
            return self
        return dataclasses.replace(self, primitives=Matched(self.primitives, order))

    def unmatched(self) -> "Model":
        return dataclasses.replace(self, primitives=unmatched(self.primitives))

    def log_weight(self, nodes: Nodes) -> Values:
        return self.kernel(nodes).log_scale

    def log_level(self, nodes: Nodes) -> Values:
        return xp.full_like(nodes.log_lag, LOG_ZERO) if self.level is None else self.level(nodes)

    def log_rate(self, log_rho: Values) -> Values:
        """The logarithm of the rate of all the jumps that are kept at a level."""
        log_tail = self.primitives.log_tail(log_rho)
        if self.arrival_rate is None:
            return log_tail
        return log_sum(xp.stack(xp.broadcast_arrays(log_tail, log_weight(self.arrival_rate))))

    def cost(self, nodes: Nodes) -> Scaled:
        """N(r), the rate of the jumps that are kept."""
        return Scaled(xp.ones(()), self.log_rate(self.log_level(nodes)))

    def variance(self, nodes: Nodes) -> Scaled:
        """g^2 V(r), the rate at which the dropped jumps add variance."""
        log_variance = self.primitives.log_variance(self.log_level(nodes))
        return Scaled(xp.ones(()), 2 * self.log_weight(nodes) + log_variance)

    def cost_and_variance(self, nodes: Nodes) -> Scaled:
        logs = [self.cost(nodes).log_scale, self.variance(nodes).log_scale]
        return Scaled(xp.ones(()), xp.stack(logs))

    def drift(self, nodes: Nodes) -> Scaled:
        """g b(r), the drift beside the jumps that are kept."""
        sign, log_kernel = self.kernel(nodes)
        factor, log_drift = self.primitives.drift(self.log_level(nodes))
        return Scaled(sign * factor, log_kernel + log_drift)

    def exists(self) -> Flag:
        return self._jumps_are_integrable() & self._diffusion_is_integrable()

    def refusal(self) -> str:
        """Why a concrete integral does not exist."""
        return NO_INTEGRAL if self._diffusion_is_integrable() else NOT_SQUARE_INTEGRABLE

    def _diffusion_is_integrable(self) -> Flag:
        if self.sigma is None:
            return np.True_
        nodes = self.geometry.arms.nodes(DEEP)
        return (self.sigma == 0) | ~diverges(2 * self.log_weight(nodes) + nodes.log_lag)

    def _jumps_are_integrable(self) -> Flag:
        """Whether min(1, |g z|^2) is integrable, from its end exponent at every anchor.

        That is the exponent of the intensity at |z| = min(1 / |g|, 1), which needs no tables.
        """
        nodes = self.geometry.arms.nodes(DEEP)
        log_size = cap_at(-self.log_weight(nodes), 0.0)
        return ~diverges(log_sum(self.primitives.log_intensities(log_size)) + nodes.log_lag)


@numpy_or_jit
def model_of(
    grid: AbstractGrid, measure: AbstractMeasure, cutoff: AbstractCutoff | None = None
) -> Model:
    level = None if cutoff is None else cutoff._log_level()
    geometry = grid._marked(() if cutoff is None else cutoff._breakpoints())._geometry()
    parts = measure._parts()
    rate = sum(arrival.rate for arrival in parts.arrivals) if parts.arrivals else None
    return Model(geometry, grid._kernel(), parts.primitives(), level, parts.sigma, rate)
