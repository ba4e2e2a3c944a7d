"""What each instant adds to the law of X: its exponent, its cumulant and its moments.

With psi the exponent of Z, the jumps at time s add psi(u g(s)) ds to log E e^(iuX). Dropping those
up to r(s) takes the compensated integral over |z| <= r(s) out of psi.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._numerics import scaled
from .._numerics.backend import stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import (
    LOG_INFINITY,
    LOG_LIMIT,
    LOG_NO_CAP,
    LOG_ZERO,
    Scaled,
    cap_at,
    safe_log,
)
from .._numerics.timeaxis import DEEP, Nodes, diverges
from .._numerics.types import Bool, Data, Float, Scalar, Values, Vector
from ..measures.base import Cumulant, Exponent
from ..measures.fourier import LOG_REACH, Transform
from ..measures.laplace import Laplace
from ..measures.primitives import Matched, unmatched
from ..model import Model

# The rows of `exponent`. Without a cutoff there are only the first two.
REAL, IMAGINARY, DROPPED, NON_GAUSSIAN = range(4)
# The rows of `summary`.
RISES, FALLS, DRIFT, RESIDUAL, MEAN, DIFFUSION = range(6)

# A size at which the drift b has reached E Z_1, however slowly it converges.
_LOG_ALL_JUMPS = 1e50


# A pytree that maps a column of arguments and n nodes to values of shape (rows, arguments, n).
Rate = Callable[[Float[Data, "arguments 1"], Nodes], Scaled]


def _instants(model: Model, nodes: Nodes) -> tuple[Values, Values, Values]:
    """The sign of g, log |g| and log r. Where g vanishes, the sign is 0 and log |g| is 0."""
    sign, log_kernel = model.kernel(nodes)
    vanishes = (sign == 0) | (log_kernel < -LOG_LIMIT)
    sign, log_kernel = xp.where(vanishes, 0.0, sign), xp.where(vanishes, 0.0, log_kernel)
    return sign, log_kernel, model.log_level(nodes)


def _where_any(condition: Values, costly: Callable[[], Scaled], otherwise: Scaled) -> Scaled:
    """A choice whose first branch is computed only if it is needed."""

    def choose() -> Scaled:
        return scaled.choose(condition, costly(), otherwise)

    if is_traced(condition):
        return jax.lax.cond(condition.any(), choose, lambda: otherwise)
    return choose() if condition.any() else otherwise


def _unless(condition: Values, rows: Scaled) -> Scaled:
    return scaled.choose(condition, Scaled(xp.zeros(()), xp.array(LOG_ZERO)), rows)


def _minus(a: Scaled, b: Scaled) -> Scaled:
    return scaled.add(a, scaled.times(-1.0, b))


def added(terms: tuple[Callable[..., Scaled], ...], *arguments: Any) -> Scaled:
    """The rate of a sum of independent processes. A term's missing last rows are 0."""
    first, *others = (Scaled(*xp.broadcast_arrays(*term(*arguments))) for term in terms)
    for other in others:
        missing = [(0, len(first.factor) - len(other.factor))] + [(0, 0)] * (other.factor.ndim - 1)
        log_scale = xp.pad(other.log_scale, missing, constant_values=LOG_ZERO)
        first = scaled.add(first, Scaled(xp.pad(other.factor, missing), log_scale))
    return first


def once_each(model: Model, rate: Callable[..., Scaled], argument: Values, nodes: Nodes) -> Scaled:
    """A rate on the host, computed once for a run of nodes with the same kernel and cutoff."""
    instants = np.stack(np.broadcast_arrays(*_instants(model, nodes)))
    first = np.append(True, (instants[:, 1:] != instants[:, :-1]).any(axis=0))
    found = rate(argument, Nodes(*(part[first] for part in nodes)))
    return Scaled(*(part[..., np.cumsum(first) - 1] for part in found))


def exponent(
    model: Model, psi: Exponent, transform: Transform | None, log_u: Values, nodes: Nodes
) -> Scaled:
    """The exponent of the kept jumps at u > 0.

    With a cutoff there follow the real part of the dropped jumps' exponent, and that part less its
    Gaussian term. Neither is a difference of larger numbers.
    """
    sign, log_kernel, log_level = _instants(model, nodes)
    log_v = log_u + log_kernel
    whole = psi(log_v)
    rows = [scaled.row(whole, REAL), scaled.row(whole, IMAGINARY)]
    if transform is not None:
        # The tables are read once for all u, at the cutoff.
        log_rho, split = log_level[None], LOG_REACH - log_level
        small = transform.small_jumps(cap_at(log_v, split), log_rho)
        kept = [_minus(rows[k], scaled.row(small, k)) for k in (REAL, IMAGINARY)]
        by_series = scaled.stack(*kept, scaled.row(small, 0), scaled.row(small, 2))
        beyond = (log_v > split) & (sign != 0)

        def with_large_jumps() -> Scaled:
            large = transform.large_jumps(log_v, xp.where(beyond.any(axis=0), log_rho, 0.0))
            dropped = _minus(scaled.row(whole, REAL), scaled.row(large, REAL))
            gaussian = Scaled(xp.array(0.5), 2 * log_v + model.primitives.log_variance(log_rho))
            parts = [scaled.row(large, k) for k in (REAL, IMAGINARY)]
            return scaled.stack(*parts, dropped, scaled.add(dropped, gaussian))

        both = _where_any(beyond, with_large_jumps, by_series)
        rows = [scaled.row(both, k) for k in range(4)]
    rows[IMAGINARY] = scaled.times(sign, rows[IMAGINARY])
    return _unless(sign == 0, scaled.stack(*rows))


def cumulant(
    model: Model, kappa: Cumulant, laplace: Laplace | None, u: Values, nodes: Nodes
) -> Scaled:
    """The cumulant of the kept jumps."""
    sign, log_kernel, log_level = _instants(model, nodes)
    tilt, log_kernel, log_level = map(
        xp.ravel, xp.broadcast_arrays(u * sign, log_kernel, log_level)
    )
    value = whole = kappa(Scaled(tilt, log_kernel))
    if laplace is not None:
        w = scaled.normalized(Scaled(tilt, log_kernel))
        split = LOG_REACH - w.log_scale
        by_series = _minus(whole, laplace.small_jumps(w, cap_at(log_level, split)))
        infinite = (whole.log_scale >= LOG_INFINITY) & (log_level < LOG_NO_CAP)
        infinite &= ~laplace.bounded[(w.factor.real < 0).astype(int)]
        beyond = (log_level > split) & ~infinite
        log_rho = xp.where(beyond, log_level, split)
        value = _where_any(beyond, lambda: laplace.large_jumps(w, log_rho), by_series)
    factor, log_scale = (part.reshape(1, len(u), -1) for part in scaled.stack(value))
    # The integrator measures its error by the scale.
    size = stop_gradient(1 + xp.abs(factor))
    return _unless(sign == 0, Scaled(factor / size, log_scale + xp.log(size)))


def stand_ins_exponent(blurred: Any, model: Model, log_u: Values, nodes: Nodes) -> Scaled:
    """What the compensated stand-ins of `Matched` add to the first two rows of `exponent`.

    Jumps of one size make it oscillate for ever. `blurred` ends that after some ten periods.
    """
    sign, log_kernel, log_level = _instants(model, nodes)
    log_rates, log_sizes = model.primitives.stand_ins(log_level)  # type: ignore[attr-defined]
    terms = []
    for side, log_rate, log_size in zip((1, -1), log_rates, log_sizes, strict=True):
        log_x = log_u + log_kernel + log_size
        x, small = xp.exp(xp.clip(log_x, -30, 300)), xp.minimum(log_x, 0)
        lost = blurred * -xp.expm1(-((xp.minimum(x, 400) / 40) ** 8))
        least = xp.minimum(x, 1) ** 2
        real = Scaled(-(2 * xp.sin(x / 2) ** 2 + lost * xp.cos(x)) / least, log_rate + 2 * small)
        rest = xp.where(x < 0.01, least / 120 - 1 / 6, ((1 - lost) * xp.sin(x) / x - 1) / least)
        terms.append(scaled.stack(real, Scaled(side * sign * rest, log_rate + log_x + 2 * small)))
    return _unless(sign == 0, scaled.add(*terms))


def stand_ins_cumulant(model: Model, u: Values, nodes: Nodes) -> Scaled:
    """And to `cumulant`."""
    sign, log_kernel, log_level = _instants(model, nodes)
    log_rates, log_sizes = model.primitives.stand_ins(log_level)  # type: ignore[attr-defined]
    terms = []
    for side, log_rate, log_size in zip((1, -1), log_rates, log_sizes, strict=True):
        log_effect = xp.minimum(log_kernel + log_size, 100)
        w = side * sign * u * xp.exp(log_effect)
        is_small, top = xp.abs(w) < 1e-3, xp.maximum(stop_gradient(w.real), 0)
        y = xp.where(is_small, 1.0, w)
        ratio = xp.where(
            is_small,
            (1 / 2 + w / 6 + w * w / 24) * xp.exp(-top),
            (xp.exp(y - top) - (1 + y) * xp.exp(-top)) / y**2,
        )
        log_scale = xp.where(log_rate > -LOG_LIMIT, log_rate + 2 * log_effect + top, LOG_ZERO)
        terms.append(Scaled(ratio * u * u, log_scale))
    return _unless(sign == 0, scaled.stack(scaled.add(*terms)))


def cumulant_diverges(model: Model, kappa: Cumulant, u: Vector) -> Bool[Data, " n"]:
    """Whether u g leaves the strip next to an anchor, however faint the singularity."""
    sign, log_kernel, log_level = _instants(model, model.geometry.arms.nodes(np.array(1e13)))
    # The size of a bounded g is lost in rounding this deep, and the quadrature sees it anyway.
    unbounded = (log_kernel > 1e3) & (log_level < LOG_NO_CAP)
    far = kappa(Scaled(xp.array([1.0, -1.0]), xp.full(2, 1e3))).log_scale > LOG_LIMIT
    tilt = u[:, None] * sign
    return (unbounded & (((tilt > 0) & far[0]) | ((tilt < 0) & far[1]))).any(axis=-1)


def summary(model: Model, nodes: Nodes) -> Scaled:
    """The rates of the kept jumps that raise X and that lower it, and the drift beside them.

    There follow the dropped variance, the mean, and the variance of the Brownian part.
    """
    instants = sign, log_kernel, _ = _instants(model, nodes)
    counts = [Scaled(xp.ones(()), logs) for logs in _log_powers(model, 0.0, instants)]
    unit_mean = model.primitives.drift(xp.array(_LOG_ALL_JUMPS))
    mean = Scaled(sign * unit_mean.factor, log_kernel + unit_mean.log_scale.clip(-1e3, 1e3))
    log_sigma = LOG_ZERO if model.sigma is None else safe_log(model.sigma)
    diffusion = Scaled(xp.ones(()), 2 * (log_kernel + log_sigma))
    rows = scaled.stack(*counts, model.drift(nodes), model.variance(nodes), mean, diffusion)
    return _unless(sign == 0, rows)


def _log_powers(model: Model, power: Scalar, instants: tuple[Values, Values, Values]) -> Values:
    sign, log_kernel, log_level = instants
    logs = model.primitives.log_moments(power, log_level, beyond=True)
    logs = xp.where((sign == 0) | (log_level >= LOG_NO_CAP), LOG_ZERO, logs)
    return power * log_kernel + xp.where(sign > 0, logs, logs[::-1])


def powers(power: Scalar, model: Model, nodes: Nodes) -> Scaled:
    """The integral of |g z|^power over the kept jumps that raise X, and those that lower it."""
    return Scaled(xp.ones(()), _log_powers(model, power, _instants(model, nodes)))


def tails(model: Model, log_x: Values, nodes: Nodes) -> Scaled:
    """The rates of the kept jumps that raise X by more than x, and that lower it by more."""
    sign, log_kernel, log_level = _instants(model, nodes)
    log_sizes = xp.maximum(log_level, log_x - log_kernel)
    logs = _log_powers(model.unmatched(), 0.0, (sign, log_kernel, log_sizes))
    if isinstance(model.primitives, Matched):
        log_rates, sizes = (x[:, None] for x in model.primitives.stand_ins(log_level))
        theirs = xp.where((sizes + log_kernel > log_x) & (sign != 0), log_rates, LOG_ZERO)
        logs = xp.logaddexp(logs, xp.where(sign > 0, theirs, theirs[::-1]))
    return Scaled(xp.ones(logs.shape), logs)


def heavy_tails(model: Model, power: float) -> Bool[Data, " 2"]:
    """Whether the upper and the lower tail of X have an infinite moment of this order."""
    depths = np.concatenate([DEEP, np.geomspace(1e-3, 30, 62)[:, None]])
    nodes = model.geometry.arms.nodes(depths)
    sign, log_kernel, log_level = _instants(model, nodes)
    # Only effects beyond 1 count.
    logs = _log_powers(
        model.unmatched(), power, (sign, log_kernel, xp.maximum(log_level, -log_kernel))
    )
    return diverges((logs + nodes.log_lag)[:, :2]) | (logs > LOG_LIMIT).any(axis=(1, 2))


def existence(model: Model) -> Bool[Data, " 3"]:
    """Whether the jumps of X, its drift, and the drift of its approximation are integrable."""
    nodes = model.geometry.arms.nodes(DEEP)
    sign, log_kernel, log_level = _instants(model, nodes)
    unit_effect = xp.minimum(-log_kernel, 0.0)
    drift = unmatched(model.primitives).drift(
        xp.stack([unit_effect, xp.maximum(unit_effect, log_level)])
    )
    # The two sides may cancel to rounding, so only the scale has an exponent to trust.
    vanishes = (sign == 0) | (drift.factor[:, 1:] == 0)
    logs = xp.where(vanishes, LOG_ZERO, drift.log_scale + log_kernel + nodes.log_lag)
    return xp.append(model.exists(), ~diverges(logs))
