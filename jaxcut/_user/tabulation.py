"""A function written with NumPy, SciPy or plain Python, as a table that JAX can trace."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._numerics import validation
from .._numerics.backend import xp
from .._numerics.piecewise import Piecewise, evaluate, fit_polynomials, subdivide
from .._numerics.pytrees import Frozen, thaw
from .._numerics.rules import POINTS
from .._numerics.types import Data, Values, Vector
from .environments import Globals, changed_since_pickled, detached, globals_of, restored

_DEGREE, _TOLERANCE = 9, 1e-11
# A value is fitted as arcsinh(value / _TINY): a logarithm that has a sign and passes through 0.
_TINY, _CODE_OF_INFINITY, _CODE_OF_NAN = 1e-305, 2e3, 4e3
# One of the first pieces that has this many rough parts at once is taken for rounding noise.
_MOST_ROUGH_PARTS = 128
_PROBES = np.geomspace(1e-4, 1e4, 2001)


class Source:
    """A private copy of the function, and of all that it reads."""

    def __init__(self, name: str, function: Callable[..., Any]):
        self.name, self.function = name, detached(function)
        self._original, self._globals = function, globals_of(function)
        # An object may hold one whose copy means something else.
        copied, self.function = (self.function, self(_PROBES)), function
        if np.array_equal(copied[1], self(_PROBES), equal_nan=True):
            self.function = copied[0]

    def _one(self, x: float) -> Any:
        try:
            return self.function(x)
        except (ArithmeticError, ValueError):
            # The point is outside the function's domain.
            return np.nan

    def _all_at_once(self, x: Vector) -> Vector | None:
        """The values, if the function takes an array and treats its entries apart."""
        try:
            values = np.asarray(self.function(x.copy()))
            ends = [np.ravel(self.function(x[[index]]))[0] for index in (0, len(x) // 2, -1)]
            same = np.allclose(values[[0, len(x) // 2, -1]], ends, 1e-6, 0, equal_nan=True)
        except (TypeError, ValueError, IndexError):
            return None
        return values if same and values.shape == x.shape else None

    def __call__(self, x: Values) -> Values:
        flat = np.ravel(x).astype(float)
        try:
            with np.errstate(all="ignore"):
                values = self._all_at_once(flat)
                values = (
                    np.array([self._one(point) for point in flat]) if values is None else values
                )
        except jax.errors.JAXTypeError:
            raise TypeError(
                f"{self.name} is not written with jax.numpy, so it is tabulated on the host and "
                "cannot read a traced value: it has no gradient in its own parameters"
            ) from None
        if values.shape != flat.shape or values.dtype.kind not in "biuf":
            raise TypeError(f"{self.name} must return a real number for each argument")
        return values.astype(float).reshape(np.shape(x))

    def __deepcopy__(self, _: Any) -> "Source":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _source_again, (self.name, self._original, self._globals, self(_PROBES))


def _source_again(name: str, function: Any, values: Globals, probed: Vector) -> Source:
    with restored(values):
        source = Source(name, function)
    if not np.allclose(source(_PROBES), probed, 1e-12, 0, equal_nan=True):
        raise changed_since_pickled(function)
    return source


def _encoded(values: Values) -> Values:
    size = np.logaddexp(0.0, np.log(np.abs(values)) - np.log(_TINY))
    return np.where(
        np.isnan(values), _CODE_OF_NAN, np.sign(values) * size.clip(0, _CODE_OF_INFINITY)
    )


def _fitted(source: Source, edges: Vector) -> tuple[Data, ...]:
    """Each piece's left end, width, sign and polynomial for log |f|, and its error."""

    def examine(first: Data, left: Vector, width: Vector) -> tuple[Data, tuple[Data, ...]]:
        x = (left[:, None] + width[:, None] * POINTS).clip(edges[0], edges[-1])
        codes = _encoded(source(x))
        allowed = _TOLERANCE + 4e-16 * np.abs(x).max(axis=1) / width * np.ptp(codes, axis=1)
        fit, error = fit_polynomials(codes, _DEGREE, allowed)
        rough = error > allowed
        noisy = np.bincount(first, rough)[first] >= _MOST_ROUGH_PARTS
        wild = error > 0.01
        fit[wild], fit[wild, 0] = 0.0, np.median(codes[wild], axis=1)
        narrow = width < 1e-15 * np.abs(left) + 1e-280
        return ~rough | noisy | narrow, (fit, np.where(rough, np.minimum(error, 1), 0.0))

    first = np.arange(len(edges) - 1)
    _, left, width, fit, error = subdivide(first, edges[:-1], np.diff(edges), examine)
    code = fit[:, 0]
    sign = np.where(code > _CODE_OF_NAN - 1, np.nan, np.where(np.abs(code) > 25, np.sign(code), 0))
    logs = np.sign(code)[:, None] * fit + np.log(_TINY) * (np.arange(_DEGREE + 1) == 0)
    return left, width, sign, logs, error


class FunctionTable(eqx.Module):
    """It is NaN outside its pieces. One with no pieces yet calls its source, on the host only."""

    pieces: Any
    source: Source | None = eqx.field(static=True, default=None)

    def __call__(self, x: Values) -> Values:
        if self.pieces is None:
            assert self.source is not None
            return self.source(x)
        x = xp.asarray(x)
        left, width, sign, logs = (xp.asarray(part, x.dtype) for part in thaw(self.pieces))
        piece, position = Piecewise(left, xp.maximum(width, _TINY), logs).locate(x)
        # In float32 the narrowest pieces have no width.
        value = sign[piece] * xp.exp(evaluate(logs, piece, xp.nan_to_num(position)))
        end = left[-1] + width[-1]
        slack = 100 * np.finfo(x.dtype).eps * xp.maximum(abs(left[0]), abs(end))
        return xp.where((x >= left[0] - slack) & (x <= end + slack), value, np.nan)

    def covers(self, end: float) -> bool:
        if self.pieces is None:
            return False
        left, width, *_ = thaw(self.pieces)
        return end <= left[-1] + width[-1]


def tabulated(source: Source, edges: Vector, scan: Vector) -> FunctionTable:
    """A table between the first and last of `edges`, that is also right at the points of `scan`."""
    with np.errstate(all="ignore"):
        wanted = source(scan)
        for _ in range(4):
            *pieces, error = _fitted(source, edges)
            table = FunctionTable(Frozen(tuple(pieces)))
            noise = error[np.searchsorted(pieces[0][1:], scan, side="right")]
            missed = np.abs(table(scan) - wanted) > (1e-8 + 10 * noise) * np.abs(wanted) + 1e-280
            if not missed.any():
                break
            edges = np.union1d(edges, scan[missed])
    # A formula that cancels next to 0 is no better when JAX computes it.
    error = np.mean(noise * (np.abs(wanted) > 1e-30) * (np.abs(scan) > 1e-8))
    if error > 1e-7:
        validation.warn(
            f"{source.name} is too rough to tabulate to better than a relative {error:.0e}; write "
            "it with jax.numpy, or in float64"
        )
    return table


def on_times(source: Source, start: float, end: float) -> FunctionTable:
    """A table of a function of time, which may be singular at the start."""
    graded = start + (end - start) * 0.5 ** np.arange(1, 900)
    edges = np.union1d(np.linspace(start, end, 257), graded)
    return tabulated(source, edges, start + (end - start) * (np.arange(2**16) + 0.5) / 2**16)


def on_sizes(source: Source, low: float, high: float) -> FunctionTable:
    """A table of a function of the jump size, for sizes from 1e-70 to 1e70 in a support."""
    sizes, scan = 2.0 ** np.arange(-232, 233), np.exp(np.arange(-40, 40, 2e-4))
    edges = np.unique(np.concatenate([-sizes, sizes]).clip(low, high))
    scan = np.concatenate([-scan, scan])
    return tabulated(source, edges, np.append(scan[(scan > low) & (scan < high)], edges[:2].mean()))
