"""The kernel as a series of polynomials over a stretch of the past, computed on the host."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._numerics.timeaxis import Nodes
from ..kernels import AbstractKernel
from .cells import SLACK, chebyshev_rule
from .grid import is_built_in, power_and_rate

_BUILT_IN_ORDER, _CUSTOM_ORDER = 48, 26
# Below this a kernel is about to underflow, and has no relative accuracy to keep.
_TINY = 1e-280


def _at(kernel: AbstractKernel, lags: np.ndarray) -> Any:
    return kernel._function()(Nodes.at(lags))


def polynomials(xp: Any, position: Any, scale: Any, degrees: np.ndarray) -> Any:
    """`scale` times polynomials on [0, 1] of the given degrees, along a new last axis.

    That of degree 2^a + 2^b + ... is the product of the Chebyshev polynomials of degrees 2^a, 2^b,
    ... They are as tame as Chebyshev's own, and one formula gives them all, so it vectorises.
    """
    factor, product = 2 * position[..., None] - 1, scale[..., None]
    for bit in range(max(int(degrees.max()).bit_length(), 1)):
        product = product * xp.where(degrees >> bit & 1, factor, 1)
        factor = 2 * factor * factor - 1
    return product


def fitting_rule(order: int, extra: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the least-squares map from values at them to coefficients of `polynomials`."""
    points = chebyshev_rule(order + extra)[0]
    return points, np.linalg.pinv(polynomials(np, points, np.ones(()), np.arange(order))).T


class Expansion(NamedTuple):
    """g(distance + lag) = exp(-rate lag) * a series in lag / width, for lags from 0 to `width`.

    With the decay factored out, the error is small beside g at every single lag. `envelope` has the
    largest relative size of each coefficient.
    """

    kernel: AbstractKernel
    rate: float
    envelope: np.ndarray

    @property
    def order(self) -> int:
        return len(self.envelope)

    def terms(self, lag: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The functions that the coefficients multiply, along a new last axis."""
        return polynomials(np, lag / width, np.exp(-self.rate * lag), np.arange(self.order))

    def coefficients(self, distance: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The series for each positive distance, along a new last axis, and 0 for the others."""
        distance, width = np.broadcast_arrays(distance, width)
        points, to_coefficients = fitting_rule(self.order, 2)
        result, felt = np.zeros((*distance.shape, self.order)), distance > 0
        if felt.any():
            values = _values(self.kernel, self.rate, distance[felt], width[felt], points)
            result[felt] = values @ to_coefficients
        return result


def _values(
    kernel: AbstractKernel, rate: float, distance: np.ndarray, width: np.ndarray, points: np.ndarray
) -> np.ndarray:
    lag = width[:, None] * points
    if is_built_in(kernel):
        power = float(power_and_rate(kernel)[0])
        return np.exp(power * np.log(distance[:, None] + lag) - rate * distance[:, None])
    sign, log_value = _at(kernel, distance[:, None] + lag)
    return sign * np.exp(np.minimum(log_value + rate * lag, 700))


def _far_rate(kernel: AbstractKernel, span: float) -> float:
    """The rate of the t^beta exp(-rate t) through the last three lags where g is representable."""
    lags = span * 0.5 ** np.arange(60)
    logs = _at(kernel, lags).log_scale
    first = min(int(np.argmax(logs > -600)), len(lags) - 3)
    rate = (2 * logs[first + 1] - logs[first] - logs[first + 2]) / lags[first + 2]
    return float(rate) if 1e-6 < rate * lags[first] < 1e4 else 0.0


def _envelope(values: np.ndarray, floor: Any, pointwise: bool) -> tuple[np.ndarray, np.ndarray]:
    """The worst relative size of each coefficient, and of all the coefficients from it on."""
    sizes = np.abs(values @ chebyshev_rule(values.shape[-1])[1])
    scale = np.abs(values).min(axis=-1) if pointwise else np.abs(values).max(axis=-1)
    with np.errstate(over="ignore"):
        sizes = np.where(sizes > floor, sizes, 0.0) / np.maximum(scale, _TINY)[:, None]
        return sizes.max(axis=0), np.cumsum(sizes[:, ::-1], axis=1)[:, ::-1].max(axis=0)


def expand(
    kernel: AbstractKernel,
    span: float,
    pairs: Callable[[], Iterable[tuple[np.ndarray, np.ndarray]]],
    tolerance: float,
    *,
    pointwise: bool,
) -> Expansion | None:
    """The shortest series within a relative `tolerance`, or None if the kernel is too rough.

    `pairs()` yields the distances and widths to be used, with no width beyond SLACK times its
    distance. A user's kernel is tried on them all. The error is relative to the least |g| on a
    stretch if `pointwise`, and else to the largest.
    """
    if any(point < span for point in kernel._breakpoints()):
        return None

    def shortest(rate: float, envelope: np.ndarray, tail: np.ndarray) -> Expansion | None:
        # The last two coefficients vouch for those that were not computed.
        enough = np.flatnonzero(tail[1:-1] <= tolerance / 1.25)
        return Expansion(kernel, rate, envelope[: enough[0] + 1]) if enough.size else None

    if is_built_in(kernel):
        power, rate = map(float, power_and_rate(kernel))
        logs = power * np.log1p(SLACK * chebyshev_rule(_BUILT_IN_ORDER)[0])
        return shortest(rate, *_envelope(np.exp(logs - logs.max())[None], 0.0, pointwise))

    points = chebyshev_rule(_CUSTOM_ORDER)[0]
    for rate in dict.fromkeys([_far_rate(kernel, span), 0.0]):
        worst = np.zeros((2, _CUSTOM_ORDER))
        for distance, width in pairs():
            distance, width = np.broadcast_arrays(distance, width)
            distance, width = distance[distance > 0], width[distance > 0]
            if distance.size:
                values = _values(kernel, rate, distance, width, points)
                floor = _TINY * np.exp(np.minimum(rate * width, 600))[:, None]
                worst = np.maximum(worst, _envelope(values, floor, pointwise))
            if shortest(rate, *worst) is None:
                break
        else:
            return shortest(rate, *worst)
    return None
