"""The one table of a function: a polynomial on each piece, in a variable from -1/2 to 1/2.

The host chooses pieces adaptively. Given pieces can be filled and read under a transformation too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .backend import xp
from .rules import POINTS, TO_CHEBYSHEV, horner
from .types import Data, Float, Values, Vector

MAX_PIECES = 4_000_000
_CHEBYSHEV_TO_POWERS = np.array(
    [
        np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, 16 - k)) * 2.0 ** np.arange(17)
        for k in range(17)
    ]
)

# (tag, left, width) -> (which pieces are finished, arrays with one row per piece)
Examiner = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, tuple[np.ndarray, ...]]]


class TooRough(ValueError):
    """A function needs more pieces than it may have."""


def subdivide(
    tag: np.ndarray,
    left: np.ndarray,
    width: np.ndarray,
    examine: Examiner,
    parts: int = 2,
    limit: int = MAX_PIECES,
) -> list[np.ndarray]:
    """Cut intervals into equal parts until `examine` accepts them, adding at most `limit`.

    Returns the tag, left end, width and the examiner's arrays, in order of tag and position.
    """
    rounds, count, given = [], 0, len(tag)
    while True:
        finished, found = examine(tag, left, width)
        rounds.append([column[finished] for column in (tag, left, width, *found)])
        count += int(finished.sum())
        tag, left, width = tag[~finished], left[~finished], width[~finished] / parts
        if not len(tag):
            break
        if parts * len(tag) + count > given + limit:
            raise TooRough(
                f"the kernel, cutoff or density is too rough to tabulate in {limit:,} pieces"
            )
        left = (left + width * np.arange(parts)[:, None]).ravel()
        tag, width = np.tile(tag, parts), np.tile(width, parts)
    columns = [np.concatenate(column) for column in zip(*rounds, strict=True)]
    order = np.lexsort((columns[1], columns[0]))
    return [column[order] for column in columns]


@functools.cache
def _least_squares(degree: int) -> tuple[np.ndarray, np.ndarray]:
    powers = np.vander(POINTS - 0.5, degree + 1, increasing=True)
    return np.linalg.pinv(powers).T, powers.T


def fit_polynomials(
    values: np.ndarray, degree: int, tolerance: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each row of `values`, given at POINTS, and return coefficients and worst residuals.

    The variable runs from -1/2 to 1/2. A row that a line fits gets a line, since a sampler pays for
    each coefficient. Residuals within the rounding of the values count as 0.
    """
    middle = values[:, len(POINTS) // 2, None]
    rounding = 4e-15 * np.abs(values).min(axis=1)
    fits = []
    for order in (1, degree):
        solve, powers = _least_squares(order)
        coefficients = (values - middle) @ solve
        residual = np.abs(coefficients @ powers - (values - middle)).max(axis=1)
        coefficients[:, :1] += middle
        padded = np.pad(coefficients, ((0, 0), (0, degree - order)))
        fits.append((padded, np.maximum(residual - rounding, 0.0)))
    (line, line_residual), (curve, curve_residual) = fits
    straight = line_residual <= tolerance
    return np.where(straight[:, None], line, curve), np.where(
        straight, line_residual, curve_residual
    )


def interpolate(
    values: Values, to_series: np.ndarray = TO_CHEBYSHEV.T, spare: int = 0
) -> tuple[Values, Values]:
    """The polynomials through values along the last axis, and a bound on their errors.

    The values are at POINTS, or at those of a `chebyshev_rule` with this matrix. The bound is the
    size of the `spare` last terms of Chebyshev's series, which are left out, or else of two.
    """
    # Differences from one of the values keep their digits. So do two products in place of one.
    count, base = len(to_series) - spare, values[..., :1]
    series = (values - base) @ to_series
    powers = series[..., :count] @ _CHEBYSHEV_TO_POWERS[:count, :count]
    return powers + base * (np.arange(count) == 0), abs(series[..., -(spare or 2) :]).sum(axis=-1)


def chord(log_scale: Values, log_ends: Float[Data, "*rows 2"]) -> tuple[Values, Values]:
    """The line between two logarithms, and what it leaves of a scale that is given at POINTS.

    A `Scaled` function is tabulated as a polynomial times the exponential of such a line.
    """
    rest = log_scale - log_ends @ [1 - POINTS, POINTS]
    return log_ends @ [[0.5, -1.0], [0.5, 1.0]], np.exp(np.minimum(rest, 600.0))


def trimmed(coefficients: np.ndarray) -> np.ndarray:
    """Without the powers above the first that no row uses."""
    return coefficients if coefficients[:, 2:].any() else coefficients[:, :2]


def evaluate(coefficients: Float[Data, "pieces *rows powers"], piece: Data, x: Values) -> Values:
    """The polynomials of the given pieces at x, with any rows in front."""
    columns = xp.asarray(coefficients).T
    return horner([column.take(piece, axis=-1, mode="clip") for column in columns], x)


class Piecewise(NamedTuple):
    """Polynomials on consecutive pieces. The function is constant beyond them."""

    left: Vector
    width: Vector
    coefficients: Float[Data, "pieces *rows powers"]

    @staticmethod
    def fit(
        function: Callable[[np.ndarray], np.ndarray],
        left: np.ndarray,
        width: np.ndarray,
        degree: int,
        tolerance: Callable[
            [np.ndarray, np.ndarray], tuple[np.ndarray | float, np.ndarray | float]
        ],
    ) -> "Piecewise":
        """`tolerance(x, y)` gives the error allowed in y and in x, for each row of points."""

        def examine(
            _: np.ndarray, left: np.ndarray, width: np.ndarray
        ) -> tuple[np.ndarray, tuple[np.ndarray]]:
            x = left[:, None] + width[:, None] * POINTS
            y = function(x.ravel()).reshape(x.shape)
            in_y, in_x = tolerance(x, y)
            in_x = in_x + 2e-15 * np.abs(x).max(axis=1)
            allowed = in_y + in_x * np.ptp(y, axis=1) / width
            coefficients, residual = fit_polynomials(y, degree, allowed)
            return ~(residual > allowed), (coefficients,)

        _, left, width, coefficients = subdivide(np.zeros(len(left), int), left, width, examine)
        return Piecewise(left, width, trimmed(coefficients))

    def locate(self, x: Values) -> tuple[Data, Values]:
        """The piece of each point, and its variable there."""
        piece = xp.searchsorted(self.left[1:], x, side="right")
        return piece, xp.clip((x - self.left[piece]) / self.width[piece], 0, 1) - 0.5

    def __call__(self, x: Values) -> Values:
        return evaluate(self.coefficients, *self.locate(x))

    def derivative(self) -> "Piecewise":
        slopes = self.coefficients[:, 1:] * np.arange(1, self.coefficients.shape[1])
        return self._replace(coefficients=slopes / self.width[:, None])

    def inverse(self, y: np.ndarray) -> np.ndarray:
        """The x at which a decreasing function falls to y, by guarded Newton steps."""
        rows = np.arange(len(self.left))
        marks = evaluate(self.coefficients, rows[:, None], POINTS - 0.5).ravel()
        marks = np.minimum.accumulate(marks)
        mark = np.searchsorted(-marks[1:-1], -y, side="right")
        piece, point = np.divmod(mark, len(POINTS))
        # A value in the seam between two pieces gets an empty bracket at the end of the first.
        low, high = POINTS[point] - 0.5, POINTS[np.minimum(point + 1, len(POINTS) - 1)] - 0.5
        share = (marks[mark] - y) / np.maximum(marks[mark] - marks[mark + 1], 1e-200)
        x = low + (high - low) * np.clip(share, 0, 1)
        slopes = self.coefficients[:, 1:] * np.arange(1, self.coefficients.shape[1])
        todo = np.arange(len(y))
        for _ in range(50):
            now = x[todo]
            excess = evaluate(self.coefficients, piece[todo], now) - y[todo]
            low, high = np.where(excess > 0, now, low), np.where(excess > 0, high, now)
            step = now - excess / np.minimum(evaluate(slopes, piece[todo], now), -1e-200)
            step = np.where((step >= low) & (step <= high), step, (low + high) / 2)
            x[todo] = step
            moving = (np.abs(step - now) > 1e-15) & (np.abs(excess) > 1e-15 * (1 + np.abs(y[todo])))
            todo, low, high = todo[moving], low[moving], high[moving]
            if not len(todo):
                break
        return self.left[piece] + self.width[piece] * (x + 0.5)
