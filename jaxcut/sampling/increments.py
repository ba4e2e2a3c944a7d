"""A Lévy process's increments straight from their quantile function, with no jump dropped.

On even dates they are independent with one law, so one table serves them all. A draw takes 64
random bits, which choose a piece of the quantile function and a point on its cubic.

One FFT gives that law at every scale. For x > 0, P(X > x) = 1/2 + Im ∫ φ(v) e^(-ivx) dlog v / π is
a convolution in log v and log x, and the Mellin transform of its kernel is Γ(iω) e^(πω/2). It
converges quickly if φ is smooth in log v, which it is once X is centred where φ dies away, be that
at v = 10 or at 1e300.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import scaled
from .._numerics.backend import special, xp
from .._numerics.logspace import Scaled, safe_log
from .._numerics.piecewise import Piecewise, TooRough
from .._numerics.rules import POINTS
from .._numerics.types import Data, Float, Inexact, Int, Values, Vector
from ..measures.base import AbstractMeasure
from .randomness import AliasTable, Stream, staged_words
from .resolution import direction
from .summation import any_number, on_cpu, staged
from .tables import lookup, on_device, padded, polynomial
from .tangents import Differences, Tangents, fit_derivatives, moving_columns

# A Gaussian of deviation e^-_LAST_FREQUENCY, which no float can tell from 0, ends every φ.
_LAST_FREQUENCY = 712.0
_SURVEY = np.arange(-700, _LAST_FREQUENCY + 4, 0.5)
# Steps in log v, tried in turn, and the most frequencies.
_STEPS, _MOST_FREQUENCIES = (1 / 16, 1 / 64, 1 / 256), 2**16
# The error allowed in a probability, and in a derivative relative to its size.
_LAW_TOLERANCE, _TANGENT_TOLERANCE = 3e-13, 1e-7
_UPSAMPLING = 4

# log v -> the real and the imaginary part of log φ, and then of its derivatives.
Exponent = Callable[[Vector], Scaled]
Rows = Inexact[Data, "rows n"]
# A calendar has a few dozen lengths of step at most. More tables would take too long to build.
MAX_STEP_LENGTHS = 128
# The relative error allowed in a tail probability.
_TOLERANCE = 1e-7
_LEAST_ROWS = 4096
# Each tail has 128 for each of 33 octaves, and one for its end.
_GUIDE_ROWS = 2 * (33 * 128 + 1)

# The probability of each piece; its cubic, with the derivatives after it along the last axis.
Pieces = tuple[Vector, Float[Data, "pieces 4 rows"]]


class Unresolved(Exception):
    """The law has atoms, edges or scales that a table cannot be trusted with."""


class IncrementLaw(NamedTuple):
    """Rows are for the law itself, and then for its derivative in each parameter.

    Attributes:
        tails: for X - centre and for its negative, a spline from log x to the chance to exceed x.
        log_sizes: the range of log x outside which the tails are constant.
        noise: the error of a tail.
    """

    centre: Float[Data, " rows"]
    tails: list[Any]
    log_sizes: tuple[float, float]
    noise: float


def _values(exponent: Exponent, log_v: Vector) -> Rows:
    factor, log_scale = exponent(log_v)
    real, imaginary = factor * np.exp(np.minimum(log_scale, 600))
    real[0] -= np.exp(2 * (log_v - _LAST_FREQUENCY))
    return real + 1j * imaginary


def _spectrum(values: Rows, size: int) -> Rows:
    """Fourier coefficients at half-integer frequencies: φ - 1/2 goes from 1/2 to -1/2."""
    padded = np.pad(values, ((0, 0), (0, size - values.shape[1])))
    padded[0] -= 0.5
    return np.fft.fftshift(np.fft.fft(padded * _twist(size).conj()), axes=1) / size


def _twist(size: int) -> Inexact[Data, " n"]:
    return np.exp(1j * np.pi * np.arange(size) / size)


def _tails(spectrum: Rows, length: float) -> list[Rows]:
    """For both signs, at even steps of -log x that start from the first log v."""
    count = spectrum.shape[1]
    omega = 2 * np.pi / length * (np.arange(count) - count // 2 + 0.5)
    mellin = np.exp(special().loggamma(1j * omega) + np.pi * omega / 2) / np.pi
    size, found = _UPSAMPLING * count, []
    for side in (spectrum, spectrum[:, ::-1].conj()):
        wide = np.pad(side * mellin, ((0, 0), ((size - count) // 2,) * 2))
        tail = (np.fft.ifft(np.fft.ifftshift(wide, axes=1)) * size * _twist(size)).imag
        found.append(tail - tail[:, :1])
    return found


def increment_law(exponent: Exponent) -> IncrementLaw:
    """Raises `Unresolved` unless the spectrum shows that the result is accurate."""
    from scipy.interpolate import make_interp_spline

    survey = _values(exponent, _SURVEY)
    alive = np.flatnonzero(~(survey[0].real < -40))
    if not alive.size:
        raise Unresolved
    end, phase = _SURVEY[alive[-1] + 1], survey[:, alive[-1] + 1].imag

    def centred(values: Rows, log_v: Vector) -> Rows:
        return values - 1j * phase[:, None] * np.exp(np.minimum(log_v - end, 50))

    first = np.argmax(np.abs(centred(survey, _SURVEY)[0]) > 1e-16) - 1
    if first < 0 or not abs(phase[0]) < 1e7:
        raise Unresolved
    start = _SURVEY[first]
    for step in _STEPS:
        # The images of this stretch must be too far away to be felt.
        size = 2 ** int(np.ceil(np.log2((end - start + 40) / step)))
        if size > _MOST_FREQUENCIES:
            break
        # Some way past the end, where a law that is nearly on a lattice would revive.
        log_v = np.arange(start, end + 4, step)
        logs = centred(_values(exponent, log_v), log_v)
        values = np.exp(logs[0]) * np.vstack([np.ones(len(log_v)), logs[1:]])
        spectrum = _spectrum(values, size)
        noise = np.linalg.norm(np.roll(spectrum, size // 8, axis=1)[:, : size // 4], axis=1)
        allowed = _TANGENT_TOLERANCE * np.abs(values[1:]).max(axis=1)
        if noise[0] < _LAW_TOLERANCE and (noise[1:] <= allowed).all():
            log_x = -start - step / _UPSAMPLING * np.arange((end - start + 30) * _UPSAMPLING / step)
            tails = [tail[:, : len(log_x)].T[::-1] for tail in _tails(spectrum, size * step)]
            splines = [make_interp_spline(log_x[::-1], tail, 7) for tail in tails]
            error = max(10 * noise[0], 1e-14)
            return IncrementLaw(phase * np.exp(-end), splines, (log_x[-1], log_x[0]), error)
    raise Unresolved


def step_lengths(times: Vector, rounding: float) -> tuple[Vector, Int[Data, " times"]]:
    """The distinct steps, as far as times with this relative rounding can tell, and each one's."""
    steps, which = np.diff(times, prepend=0.0), np.full(len(times), -1)
    lengths: list[float] = []
    while (which < 0).any():
        if len(lengths) == MAX_STEP_LENGTHS:
            raise Unresolved
        step = steps[which < 0][0]
        alike = (which < 0) & (np.abs(steps - step) <= np.minimum(4 * rounding * times, step / 10))
        which[alike] = len(lengths)
        lengths.append(steps[alike].mean())
    return np.array(lengths), which


def _unit_exponent(measure: AbstractMeasure) -> Exponent:
    """Of the part that has a cutoff, and of the Brownian motion."""
    cut, sigma, _, _ = measure._parts()
    assert cut is not None
    of_jumps, log_sigma = cut._exponent(cut._transform), safe_log(np.abs(sigma or 0.0))

    def exponent(log_v: Vector) -> Scaled:
        jumps = Scaled(*np.broadcast_arrays(*of_jumps(log_v)))
        real = scaled.add(scaled.row(jumps, 0), Scaled(np.array(-0.5), 2 * (log_sigma + log_v)))
        return scaled.stack(real, scaled.row(jumps, 1))

    return exponent


def _outer_drift(measure: AbstractMeasure) -> Data:
    return xp.asarray(measure._parts().drift, float)


def _over_step(unit: Exponent, slopes: Differences | None, step: float, log_v: Vector) -> Scaled:
    found = [Scaled(*(x[..., None] for x in unit(log_v)))] + ([slopes(log_v)] if slopes else [])
    factor, log_scale = np.concatenate(found, axis=-1).swapaxes(2, 3)
    return Scaled(factor, log_scale + np.log(step))


def _side(law: IncrementLaw, side: int) -> Pieces:
    """The pieces on one side of the centre."""
    spline, sign, floor = law.tails[side], (-1) ** side, 10 * law.noise
    edges = np.arange(*law.log_sizes)
    chances = spline(edges)[:, 0]
    if chances[0] < 4 * floor:
        return np.zeros(0), np.zeros((0, 4, len(law.centre)))
    edges = edges[: np.argmax(chances < floor / 2) + 1]
    tail = Piecewise.fit(
        lambda log_x: spline(log_x)[:, 0],
        edges[:-1],
        np.diff(edges),
        9,
        lambda _, y: (_TOLERANCE / 10 * np.abs(y).min(axis=1) + law.noise / 3, 1e-15),
    )
    ladder = np.geomspace(floor, chances[0], int(np.log2(chances[0] / floor)) + 1)
    left, width, cubics = Piecewise.fit(
        lambda chance: law.centre[0] + sign * np.exp(tail.inverse(chance)),
        ladder[:-1],
        np.diff(ladder),
        3,
        lambda chance, _: (1e-305, _TOLERANCE * chance[:, 0] + law.noise),
    )
    rows = np.zeros((len(left), 4, len(law.centre)))
    rows[:, : cubics.shape[1], 0] = cubics
    if len(law.centre) > 1:
        # At either end of the tail, its slope is lost in the noise.
        ends = 100 * floor, (1 - 1e-7) * chances[0] - 100 * floor
        log_x = tail.inverse(np.clip((left[:, None] + width[:, None] * POINTS).ravel(), *ends))
        stretch = np.exp(log_x) / np.maximum(-spline(log_x, 1)[:, 0], floor)
        slopes = law.centre[1:] + sign * stretch[:, None] * spline(log_x)[:, 1:]
        rows[..., 1:] = fit_derivatives(slopes, 3)[0]
    return width, rows


def _pieces(unit: Exponent, slopes: Differences | None, drift: Vector, step: float) -> Pieces:
    if step == 0:
        return np.ones(1), np.zeros((1, 4, len(drift)))
    law = increment_law(functools.partial(_over_step, unit, slopes, step))
    try:
        (up_chances, up), (down_chances, down) = (_side(law, side) for side in range(2))
    except TooRough:
        raise Unresolved from None
    # In increasing order, which Sobol points need.
    chances = np.concatenate([down_chances, up_chances[::-1]])
    rows = np.concatenate([down, up[::-1] * np.array([1, -1, 1, -1])[:, None]])
    rows[:, 0] += step * drift
    return chances, rows


class Increments(eqx.Module):
    """key -> the increments of a measure's process, without its compound Poisson parts.

    Raises `Unresolved` if they cannot be tabulated.
    """

    # One row for each length of step, and for each increment its row.
    choices: AliasTable
    which: Array
    # Where each piece starts: its row's number, plus the chance of the pieces before it.
    starts: Array
    cubics: Array
    # A cubic may pass 0 by a hair, which a monotone process must not.
    bounds: Array

    def __init__(
        self,
        measure: AbstractMeasure,
        lengths: Vector,
        which: Int[Data, "*times"],
        dtype: np.dtype,
        tangents: Tangents | None,
    ):
        unit, slopes, drift = _unit_exponent(measure), None, np.atleast_1d(_outer_drift(measure))
        if tangents is not None:
            slopes = tangents.differences(_unit_exponent)
            drift = np.append(drift, tangents.of(_outer_drift))
        tables = [_pieces(unit, slopes, drift, step) for step in lengths]
        size = max(len(padded(chances, _LEAST_ROWS)) for chances, _ in tables)
        rows = np.concatenate([padded(rows, size) for _, rows in tables])
        if not np.abs(rows).max() < np.finfo(dtype).max / 4 / np.size(which):
            raise Unresolved
        choices = [AliasTable(padded(chances, size), dtype) for chances, _ in tables]
        self.choices = jax.tree.map(lambda *x: on_device(np.stack(x), x[0].dtype), *choices)
        shares = np.array([padded(chances, size) / chances.sum() for chances, _ in tables])
        starts = np.minimum(np.cumsum(shares, axis=1) - shares, 1) + np.arange(len(tables))[:, None]
        self.starts = on_device(np.maximum.accumulate(np.append(starts, len(tables))), dtype)
        self.which = on_device(which, np.int32)
        self.cubics = moving_columns(rows, dtype)
        sense = direction(measure)
        bounds = [0 if sense > 0 else -np.inf, 0 if sense < 0 else np.inf]
        self.bounds = on_device(bounds, dtype)

    def __call__(self, key: Array) -> Array:
        number, index = any_number(key), np.arange(self.which.size).reshape(self.which.shape)
        words = staged_words(number, key, Stream.INCREMENTS, index)
        piece, x = self.choices.draw(*words, self.which if len(self.choices.alias) > 1 else 0)
        value = polynomial(self.cubics, piece, range(4), x)
        return staged(number, lambda: jnp.clip(value, *self.bounds))


def _guide_row(level: Values, xp: Any) -> Int[Data, "*shape"]:
    """It rises with the level, in steps that are even in the logarithm of the nearer tail."""
    tail = xp.maximum(xp.minimum(level, 1 - level), 2.0**-34).astype(np.float32)
    row = (tail.view(np.int32) - np.float32(2.0**-34).view(np.int32)) >> 16
    return xp.where(level < 0.5, row, _GUIDE_ROWS - 1 - row)


class Quantiles(eqx.Module):
    """Levels from 2^-33 to 1 - 2^-33 -> increments. An alias table would scramble their order."""

    increments: Increments
    starts: Array
    # For each length of step and each row of levels, the first piece that holds any of them.
    guide: Array
    search_steps: int = eqx.field(static=True)

    def __init__(self, increments: Increments):
        self.increments, starts = increments, np.asarray(increments.starts)
        each = starts[:-1].reshape(len(increments.choices.alias), -1)
        rows = _guide_row(each - np.arange(len(each))[:, None], np)
        guide = np.array([np.searchsorted(row[1:], np.arange(_GUIDE_ROWS)) for row in rows])
        self.search_steps = int(np.diff(guide)[:, 1:].max()).bit_length()
        self.guide = on_device(guide + each.shape[1] * np.arange(len(each))[:, None], np.int32)
        self.starts = on_device(np.pad(starts, (0, 2**self.search_steps), "edge"), starts.dtype)

    def __call__(self, levels: Array) -> Array:
        table, stage = self.increments, functools.partial(on_cpu, jax.lax.optimization_barrier)
        levels = stage(levels)
        place = levels + table.which
        piece = lookup(self.guide, table.which, _guide_row(levels, jnp))
        for power in reversed(range(self.search_steps)):
            piece = stage(
                piece + 2**power * (lookup(self.starts, piece + 2**power) <= place).astype(np.int32)
            )
        start, end = lookup(self.starts, piece), lookup(self.starts, piece + 1)
        value = polynomial(table.cubics, piece, range(4), (place - start) / (end - start) - 0.5)
        return jnp.clip(value, *table.bounds)
