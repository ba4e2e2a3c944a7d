"""The law of a Lévy process's increment at every scale at once, by an FFT in the log frequency.

For x > 0, P(X > x) = 1/2 + Im ∫ φ(v) e^(-ivx) dlog v / π. That is a convolution in the logarithms
of v and x, and the Mellin transform of its kernel is Γ(iω) e^(πω/2). It converges quickly if φ is
smooth in log v, which it is once X is centred where φ dies away, be that at v = 10 or at 1e300.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numerics.backend import special
from .._numerics.logspace import Scaled
from .._numerics.types import Data, Float, Inexact, Vector

# A Gaussian of deviation e^-_LAST_FREQUENCY, which no float can tell from 0, ends every φ.
_LAST_FREQUENCY = 712.0
_SURVEY = np.arange(-700, _LAST_FREQUENCY + 4, 0.5)
# Steps in log v, tried in turn, and the most frequencies.
_STEPS, _MOST_FREQUENCIES = (1 / 16, 1 / 64, 1 / 256), 2**16
# The error allowed in a probability, and in a derivative relative to its size.
_TOLERANCE, _TANGENT_TOLERANCE = 3e-13, 1e-7
_UPSAMPLING = 4

# log v -> the real and the imaginary part of log φ, and then of its derivatives.
Exponent = Callable[[Vector], Scaled]
Rows = Inexact[Data, "rows n"]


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
        if noise[0] < _TOLERANCE and (noise[1:] <= allowed).all():
            log_x = -start - step / _UPSAMPLING * np.arange((end - start + 30) * _UPSAMPLING / step)
            tails = [tail[:, : len(log_x)].T[::-1] for tail in _tails(spectrum, size * step)]
            splines = [make_interp_spline(log_x[::-1], tail, 7) for tail in tails]
            error = max(10 * noise[0], 1e-14)
            return IncrementLaw(phase * np.exp(-end), splines, (log_x[-1], log_x[0]), error)
    raise Unresolved
