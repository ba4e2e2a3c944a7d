"""Random words, discrete draws and Poisson counts, in 32-bit integer arithmetic."""

import enum
import functools
import math
import statistics
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._numerics.internals import is_traced
from .._numerics.rules import horner
from .._numerics.types import Data, Float, Values, Vector
from .summation import any_number, staged
from .tables import lookup, on_device, padded, polynomial

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# The odd terms of the series of sin(pi x / 2) and of 2 artanh x.
_SINE = [(-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
_ARTANH = [2 / odd for odd in range(1, 20, 2)]


class Stream(enum.IntEnum):
    """The independent streams of one path's key. JAX's own `split` and `fold_in` use stream 0.

    Compound Poisson part n adds (n + 1) << 16 to these.
    """

    COUNTS = 1
    JUMP_TIMES = 2
    JUMP_SIZES = 3
    GAUSSIANS = 4
    COMMON_EFFECTS = 5
    RARE_EFFECTS = 6
    SEGMENTS = 7
    INCREMENTS = 9
    SPACINGS = 20
    MARKS = 21
    SCHEME = 25
    # One for each Brownian motion, from here up.
    DIFFUSION = 64


def _seeded_key(seed: int) -> Array:
    """`jax.random.key(seed)` as it is with x64 on, where no seeds collide, without compiling."""
    if seed < 0:
        raise ValueError(f"a seed must be an integer >= 0, got {seed}")
    if seed >= 2**64:
        seed = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
    if jax.config.values["jax_default_prng_impl"] != "threefry2x32":
        with jax.enable_x64(True):
            return jax.random.key(np.uint64(seed))
    return jax.random.wrap_key_data(jax.device_put(np.array(divmod(seed, 2**32), np.uint32)))


def typed_key(key: Any) -> Array:
    """One JAX key, from a new-style key, an old-style one or an integer seed."""
    if type(key) is int:
        return _seeded_key(key)
    if eqx.is_array(key):
        if key.dtype == np.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if jnp.issubdtype(key.dtype, np.integer) and key.shape == ():
            return jax.random.key(key) if is_traced(key) else _seeded_key(int(key))
    raise TypeError(
        f"key must be an integer seed or one JAX key, such as jax.random.key(0), got {key!r:.80}"
    )


@jax.jit
def threefry(key: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), which is `jax.random`'s generator.

    On a CPU JAX runs its rounds as a loop through memory. Written out, they fuse with the code that
    uses the words.
    """
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = high + schedule[0], low + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = ((low << bits) | (low >> (32 - bits))) ^ high
        high, low = high + schedule[group % 3], low + (schedule[(group + 1) % 3] + group)
    return high, low


def words(key: Array, stream: int, index: Data) -> tuple[Array, Array]:
    """Two random uint32 for each position `index` of a stream."""
    data = jax.random.key_data(key)
    if len(data) != 2:
        # Other generators' keys are hashed: under `vmap` their own bits depend on the batch.
        data = jnp.resize(data, (4,))
        data = jnp.stack(threefry(data[:2], data[2], data[3]))
    return threefry(data, np.uint32(stream), jnp.asarray(index).astype(np.uint32))


def stream_key(key: Array, stream: int, index: Data = 0) -> Array:
    """A key of its own for a position of a stream."""
    return jax.random.wrap_key_data(jnp.stack(words(key, stream, index)), impl="threefry2x32")


def staged_words(number: Array, key: Array, stream: int, index: Data) -> tuple[Array, Array]:
    """`words` as one pass of their own.

    A pass has one output on a CPU, and would run the generator once for each word. So the two
    leave it as the halves of a complex number, which is only stored and loaded.
    """

    def packed() -> Array:
        halves = (lax.bitcast_convert_type(x, np.float32) for x in words(key, stream, index))
        return lax.complex(*halves)

    pair = staged(number, packed)
    high, low = (lax.bitcast_convert_type(part(pair), np.uint32) for part in (lax.real, lax.imag))
    return high, low


def gaussians(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal numbers by Box and Muller's method: 64 bits for a radius, 32 for an angle.

    On a CPU this takes a third of the time of `jax.random.normal`.
    """
    size, number = math.prod(shape), any_number(key)
    pairs = -(-size // 2)
    high, low = staged_words(number, key, Stream.GAUSSIANS, np.arange(pairs + -(-pairs // 2)))
    radius = staged(
        number, lambda: jnp.sqrt(-2 * log_uniform(uniform(high[:pairs], low[:pairs], dtype)))
    )
    bits = staged(number, lambda: jnp.append(high[pairs:], low[pairs:])[:pairs].astype(np.int32))

    def both() -> Array:
        # In quarter turns. The cosine is the sine of the complement, and the last bit is its sign.
        angle = (bits | 1).astype(dtype) * 2.0**-31
        complement = (1 - jnp.abs(angle)) * (2 * (bits & 1) - 1).astype(dtype)
        angles = jnp.where(np.array([[True], [False]]), angle, complement)
        return radius * angles * horner(_SINE, angles * angles)

    return staged(number, both).ravel()[:size].reshape(shape)


def uniform(high: Array, low: Array, dtype: DTypeLike, bits: int = 32) -> Array:
    """A number in (0, 1] from `bits` bits of `high` and all of `low`.

    Next to 0 it resolves all of them, in float32 too, so that inverting a tail does not clip it.
    """
    return (high.astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-bits


def log_uniform(level: Array) -> Array:
    """The logarithm of a `uniform`, to rounding. On a CPU, XLA's float64 one is a scalar call."""
    if level.dtype != np.float64:
        return jnp.log(level)
    return lax.platform_dependent(level, cpu=_vectorised_log, default=jnp.log)


def _vectorised_log(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    # log m = 2 artanh((m - 1) / (m + 1)), for m within a factor sqrt(2) of 1.
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent.astype(np.int32) * math.log(2) + ratio * horner(_ARTANH, ratio * ratio)


@functools.cache
def _normal_quantiles() -> Float[Data, "pieces 4"]:
    """Cubics for the normal quantile at n / 2^32, on 32 pieces of each octave of n from 1/2."""
    octave, piece = np.divmod(np.arange(32 * 32 + 1)[:, None], 32)
    knots = np.array([0, 0.25, 0.75, 1])
    levels = 2.0 ** (octave - 33) * (1 + (piece + knots) / 32)
    quantiles = np.vectorize(statistics.NormalDist().inv_cdf)(levels)
    return np.linalg.solve(np.vander(knots * 2**18, increasing=True), quantiles.T).T.copy()


def normal(word: Values, dtype: Any) -> Values:
    """A normal draw from 32 bits. On a CPU the table is four times as quick as `erf_inv`."""
    level = (word >> 1).astype(np.int32).astype(np.float32) + 0.5
    bits = jax.lax.bitcast_convert_type(level, np.int32) - np.float32(0.5).view(np.int32)
    table = _normal_quantiles().astype(dtype)
    value = polynomial(table, bits >> 18, range(4), (bits & (2**18 - 1)).astype(dtype))
    return jnp.where(word & 1 == 0, value, -value)


def exponential(word: Values, dtype: Any) -> Values:
    return -log_uniform(uniform(word, jnp.full_like(word, 2**31), dtype))


def draws(key: Array, first: int, event: Data, shape: tuple[int, ...] = ()) -> Values:
    """An array of random words for one event, from the streams that count up from `first`."""
    streams: Any = first + np.arange(math.prod(shape)).reshape(shape)
    return words(key, streams.astype(np.uint32), event)[0]


class AliasTable(eqx.Module):
    """Walker's method: a slot keeps its own outcome below its threshold, else takes its alias."""

    threshold: Array
    alias: Array

    def __init__(self, weights: Vector, dtype: DTypeLike):
        share = padded(weights if weights.any() else np.ones(1))
        share = share * (len(share) / share.sum())
        is_heavy = share >= min(1.0, share.max())
        light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
        # Heavy slots fill the light ones in order, and one that is overdrawn borrows from the
        # next. Light slots keep their exact share, so a rare outcome's probability is exact.
        deficit = np.append(0.0, np.cumsum(1 - share[light]))
        surplus = np.cumsum(share[heavy] - 1)
        alias = np.arange(len(share), dtype=np.int32)
        alias[light] = heavy[np.searchsorted(surplus[:-1], deficit[:-1], side="right")]
        alias[heavy[:-1]] = heavy[1:]
        overdrawn = deficit[np.searchsorted(deficit[:-1], surplus, side="left")] - surplus
        share[heavy] = np.clip(1 - overdrawn, 0, 1)
        share[heavy[-1]] = 1.0
        self.threshold, self.alias = on_device(share, dtype), on_device(alias, np.int32)

    def draw(self, high: Array, low: Array, table: Array | int = 0) -> tuple[Array, Array]:
        """An outcome, and an independent uniform number on [-1/2, 1/2].

        From a stack of tables, the outcome is a position in all of them, one after another.
        """
        size = self.alias.shape[-1]
        spare, first = 33 - size.bit_length(), table * size
        slot = first + (high >> spare).astype(np.int32)
        level = uniform(high & (2**spare - 1), low, self.threshold.dtype, spare)
        threshold = lookup(self.threshold.ravel(), slot)
        own = level <= threshold
        fraction = jnp.where(own, level, level - threshold) / jnp.where(
            own, threshold, 1 - threshold
        )
        return jnp.where(own, slot, first + lookup(self.alias.ravel(), slot)), fraction - 0.5


class Poisson(eqx.Module):
    """Counts from a table, since `jax.random.poisson` works in float32 and fails at high rates."""

    least: Array
    table: AliasTable

    def __init__(self, mean: float, dtype: DTypeLike):
        # The counts left out have a probability below 1e-20, beyond the reach of 64 random bits.
        spread = 10 * math.sqrt(mean) + 30
        counts = np.arange(max(int(mean - spread), 0), int(mean + spread))
        log_weights = np.append(0.0, np.cumsum(np.log(max(mean, 1e-300) / counts[1:])))
        self.least = on_device(counts[0], np.int32)
        self.table = AliasTable(np.exp(log_weights - log_weights.max()), dtype)

    def draw(self, key: Array, position: int = 0) -> Array:
        return self.at(*staged_words(any_number(key), key, Stream.COUNTS, np.int32(position)))

    def at(self, high: Array, low: Array) -> Array:
        return self.least + self.table.draw(high, low)[0]
