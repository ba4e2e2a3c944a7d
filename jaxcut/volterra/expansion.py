"""The kernel as a series of polynomials over a stretch of the past, computed on the host."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._numerics.backend import xp
from .._numerics.rules import chebyshev_rule
from .._numerics.timeaxis import Nodes
from .._numerics.types import Data, Float, Int, Values, Vector
from .past_cells import SLACK
from .weight import Response

_POWER_ORDER, _CUSTOM_ORDER = 48, 26
# Below this a kernel is about to underflow, and has no relative accuracy to keep.
_TINY = 1e-280

Series: TypeAlias = Float[Data, "*shape order"]


def polynomials(position: Values, scale: Values, degrees: Int[Data, " order"]) -> Series:
    """`scale` times polynomials on [0, 1] of the given degrees, along a new last axis.

    That of degree 2^a + 2^b + ... is the product of the Chebyshev polynomials of degrees 2^a, 2^b,
    ... They are as tame as Chebyshev's own, and one formula gives them all, so it vectorises.
    """
    factor, product = 2 * position[..., None] - 1, scale[..., None]
    for bit in range(max(int(degrees.max()).bit_length(), 1)):
        product = product * xp.where(degrees >> bit & 1, factor, 1)
        factor = 2 * factor * factor - 1
    return product


@functools.cache
def fitting_rule(order: int, extra: int = 0) -> tuple[Vector, Float[Data, "n order"]]:
    """Points, and the least-squares map from values at them to coefficients of `polynomials`."""
    points = chebyshev_rule(order + extra)[0]
    return points, np.linalg.pinv(polynomials(points, np.ones(()), np.arange(order))).T


class Expansion(NamedTuple):
    """g(distance + lag) = exp(-rate lag) * a series in lag / width, for lags from 0 to `width`.

    With the decay factored out, the error is small beside g at every single lag. `envelope` has the
    largest relative size of each coefficient.
    """

    response: Response
    rate: float
    envelope: Float[Data, " order"]

    @property
    def order(self) -> int:
        return len(self.envelope)

    def of(self, response: Response) -> "Expansion":
        """The same number of terms, for a kernel close to this one."""
        rate = self.rate if response.power_and_rate is None else float(response.power_and_rate[1])
        return Expansion(response, rate, self.envelope)

    def terms(self, lag: Values, width: Values) -> Series:
        """The functions that the coefficients multiply, along a new last axis."""
        return polynomials(lag / width, np.exp(-self.rate * lag), np.arange(self.order))

    def coefficients(self, distance: Values, width: Values) -> Series:
        """The series for each positive distance, along a new last axis, and 0 for the others."""
        distance, width = np.broadcast_arrays(distance, width)
        points, to_coefficients = fitting_rule(self.order, 2)
        result, felt = np.zeros((*distance.shape, self.order)), distance > 0
        values = _values(self.response, self.rate, distance[felt], width[felt, None] * points)
        result[felt] = values @ to_coefficients
        return result


def _values(response: Response, rate: float, distance: Vector, lag: Series) -> Series:
    if response.power_and_rate is not None:
        # Most of a long build is spent here, and the formula takes a fraction of the time.
        power = response.power_and_rate[0]
        return np.exp(power * np.log(distance[:, None] + lag) - rate * distance[:, None])
    sign, log_value = response.kernel(Nodes.at(distance[:, None] + lag))
    return sign * np.exp(np.minimum(log_value + rate * lag, 700))


def _far_rate(response: Response) -> float:
    """The rate of the t^beta exp(-rate t) through the last three lags where g is representable."""
    lags = response.span * 0.5 ** np.arange(60)
    logs = response.kernel(Nodes.at(lags)).log_scale
    first = min(int(np.argmax(logs > -600)), len(lags) - 3)
    rate = (2 * logs[first + 1] - logs[first] - logs[first + 2]) / lags[first + 2]
    return float(rate) if 1e-6 < rate * lags[first] < 1e4 else 0.0


def _envelope(values: Series, floor: Values, pointwise: bool) -> tuple[Vector, Vector]:
    """The worst relative size of each coefficient, and of all the coefficients from it on."""
    sizes = np.abs(values @ chebyshev_rule(values.shape[-1])[1])
    scale = np.abs(values).min(axis=-1) if pointwise else np.abs(values).max(axis=-1)
    with np.errstate(over="ignore"):
        sizes = np.where(sizes > floor, sizes, 0.0) / np.maximum(scale, _TINY)[:, None]
        return sizes.max(axis=0), np.cumsum(sizes[:, ::-1], axis=1)[:, ::-1].max(axis=0)


def expand(
    response: Response,
    pairs: Callable[[], Iterable[tuple[Values, Values]]],
    tolerance: float,
    *,
    pointwise: bool,
    rate: float | None = None,
) -> Expansion | None:
    """The shortest series within a relative `tolerance`, or None if the kernel is too rough.

    `pairs()` yields the distances and widths to be used, with no width beyond SLACK times its
    distance. A user's kernel is tried on them all. The error is relative to the least |g| on a
    stretch if `pointwise`, and else to the largest. `rate` fixes the decay of a user's kernel.
    """
    if (response.breakpoints < response.span).any():
        return None

    def shortest(rate: float, envelope: Vector, tail: Vector) -> Expansion | None:
        # The last two coefficients vouch for those that were not computed.
        enough = np.flatnonzero(tail[1:-1] <= tolerance / 1.25)
        return Expansion(response, rate, envelope[: enough[0] + 1]) if enough.size else None

    if response.power_and_rate is not None:
        power, rate = map(float, response.power_and_rate)
        logs = power * np.log1p(SLACK * chebyshev_rule(_POWER_ORDER)[0])
        return shortest(rate, *_envelope(np.exp(logs - logs.max())[None], 0.0, pointwise))

    points = chebyshev_rule(_CUSTOM_ORDER)[0]
    rates = dict.fromkeys([_far_rate(response), 0.0]) if rate is None else [rate]
    for rate in rates:
        worst = np.zeros((2, _CUSTOM_ORDER))
        for distance, width in pairs():
            distance, width = np.broadcast_arrays(distance, width)
            distance, width = distance[distance > 0], width[distance > 0]
            if distance.size:
                values = _values(response, rate, distance, width[:, None] * points)
                floor = _TINY * np.exp(np.minimum(rate * width, 600))[:, None]
                worst = np.maximum(worst, _envelope(values, floor, pointwise))
            if shortest(rate, *worst) is None:
                break
        else:
            return shortest(rate, *worst)
    return None
