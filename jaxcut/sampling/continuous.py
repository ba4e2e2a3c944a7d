"""What an integral gains on each interval beside its jumps: a drift and a Gaussian part."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics import scaled
from .._numerics.logspace import Scaled, safe_log
from .._numerics.quadrature import Integrand
from .._numerics.timeaxis import Geometry, Nodes
from .._numerics.types import Data, Float, Values, Vector
from ..measures.matched import Matched
from ..model import Model
from .tangents import Tangents

# An integrand -> its integral over each interval, along the last axis.
Integrals = Callable[[Integrand], Values]


def _rates(model: Model, gaussian: bool, nodes: Nodes) -> Scaled:
    """Of the drift, of the Gaussian part's variance and of the dropped jumps' variance."""
    dropped = model.variance(nodes)
    brownian = 2 * (safe_log(model.sigma or 0.0) + model.log_weight(nodes))
    log_variance = np.logaddexp(brownian, dropped.log_scale) if gaussian else brownian
    if isinstance(model.primitives, Matched):
        dropped = model.unmatched().variance(nodes)
    return scaled.stack(model.drift(nodes), Scaled(np.ones(()), log_variance), dropped)


def _in_units(log_units: Vector, rates: Integrand, nodes: Nodes) -> Scaled:
    factor, log_scale = rates(nodes)
    return Scaled(factor, (log_scale.T - log_units).T)


class Continuous(NamedTuple):
    """`drift` and `deviation` have their derivatives in the columns after the first.

    Attributes:
        totals: the drift and the dropped jumps' variance, each in a unit in which it is infinite
            only if it diverges.
    """

    drift: Float[Data, "times columns"]
    deviation: Float[Data, "times columns"]
    residual_variance: Vector
    totals: Float[Data, "2 times"]


def continuous_part(
    model: Model, integrals: Integrals, gaussian: bool, tangents: Tangents | None
) -> Continuous:
    """`gaussian` says whether the Gaussian part includes the small jumps."""
    rates = functools.partial(_rates, model, gaussian)
    # A variance may be beyond a double when its root is not.
    coarse = Geometry(
        model.geometry.edges, model.geometry.direction, 16 * len(model.geometry.edges)
    )
    log_units = (rates(coarse.nodes()).log_scale + coarse.log_weights()).max(axis=1)
    log_units = np.where((np.abs(log_units) > 300) & (np.abs(log_units) < 1400), log_units, 0.0)
    found = integrals(functools.partial(_in_units, log_units, rates))
    drift, deviation = found[:1], np.sqrt(found[1:2])
    if tangents is not None:
        changes = functools.partial(tangents.rates, model, gaussian=gaussian)
        slopes = integrals(functools.partial(_in_units, log_units[:2], changes))
        if np.isfinite(found[:2]).all() and not np.isfinite(slopes).all():
            raise ValueError(
                "the drift or the variance has no derivative in these parameters; a cutoff that "
                "falls towards the kernel's singularity, such as closed_form_cutoff's, may help"
            )
        drift = np.vstack([drift, slopes[0]])
        deviation = np.vstack([deviation, np.where(deviation > 0, slopes[1] / (2 * deviation), 0)])
    roots = np.exp(log_units / 2)
    residual = np.cumsum(found[2]) * roots[2] * roots[2]
    return Continuous(drift.T * roots[0] * roots[0], deviation.T * roots[1], residual, found[::2])
