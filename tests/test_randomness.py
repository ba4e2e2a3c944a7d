import jax
import mpmath
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from montecarlo import assert_cdf, assert_mean
from scipy import stats

from jaxcut.sampling.randomness import (
    AliasTable,
    Poisson,
    Stream,
    gaussians,
    log_uniform,
    staged_words,
    threefry,
    typed_key,
    uniform,
    words,
)
from jaxcut.sampling.summation import parallel_sum, sequential_sum

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        # The known answers published with Random123.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, expected):
    key, counter = (jax.numpy.array(x, np.uint32) for x in (key, counter))
    assert tuple(map(int, threefry(key, *counter))) == expected


def test_words_are_those_of_jax_random():
    key, index = jax.random.key(7), np.arange(100, dtype=np.uint32)
    stream = np.full_like(index, Stream.JUMP_SIZES)
    expected = threefry2x32_p.bind(*jax.random.key_data(key), stream, index)
    np.testing.assert_array_equal(words(key, Stream.JUMP_SIZES, index), expected)


def test_float32_uniform_resolves_the_far_tail():
    zero, one = np.zeros(1, np.uint32), np.ones(1, np.uint32)
    assert uniform(zero, zero, np.float32) == 2.0**-65
    assert uniform(zero, one, np.float32) == 3 * 2.0**-65


def test_log_uniform(x64):
    levels = np.append(np.geomspace(2.0**-65, 1, 10_000), 1 - np.geomspace(1e-16, 0.5, 100))
    np.testing.assert_allclose(log_uniform(jax.numpy.asarray(levels)), np.log(levels), rtol=1e-15)


def probabilities(table):
    threshold, alias = np.asarray(table.threshold), np.asarray(table.alias)
    return (threshold + np.bincount(alias, 1 - threshold, len(alias))) / len(alias)


@pytest.mark.parametrize(
    "weights",
    [np.ones(1024), np.ones(1), 0.9 ** np.arange(500), np.random.default_rng(0).pareto(0.5, 3000)],
    ids=["equal", "single", "geometric", "wild"],
)
def test_alias_table_keeps_every_probability(x64, weights):
    found = probabilities(AliasTable(weights, np.float64))
    np.testing.assert_allclose(found[: len(weights)], weights / weights.sum(), rtol=1e-9)
    assert not found[len(weights) :].any()


@pytest.mark.parametrize("mean", [1e-3, 7.5, 1e3, 1e6, 1e9])
def test_poisson_table(x64, mean):
    poisson = Poisson(mean, np.float64)
    chances = probabilities(poisson.table)
    # SciPy's Poisson law is itself off by 2e-6 at a mean of 1e9.
    for count in (
        np.maximum(mean + np.sqrt(mean) * np.linspace(-8, 8, 9), range(9)).astype(int).tolist()
    ):
        with mpmath.workdps(40):
            exact = mpmath.mpf(mean) ** count * mpmath.exp(-mean) / mpmath.factorial(count)
        assert chances[count - int(poisson.least)] == pytest.approx(float(exact), rel=1e-9, abs=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_counts_have_poisson_variance_at_a_high_rate(x64, dtype):
    # jax.random.poisson is 46% too variable here.
    mean = 1e8
    counts = jax.vmap(Poisson(mean, dtype).draw)(jax.random.split(jax.random.key(0), 200_000))
    standard = (np.asarray(counts) - mean) / np.sqrt(mean)
    assert_mean(np.stack([standard, standard**2], axis=1), [0, 1])


@pytest.mark.parametrize("seed", [0, 7, np.int8(3), np.uint32(2**32 - 1), 2**40 + 5, 2**63 - 1])
def test_a_seed_is_jaxs_key_whatever_the_flag(seed):
    found = typed_key(seed)
    with jax.enable_x64(True):
        assert found == jax.random.key(seed)


def test_long_traced_and_bad_seeds():
    long = [tuple(jax.random.key_data(typed_key(n)).tolist()) for n in (0, 2**64, 2**128)]
    assert len(set(long)) == 3
    assert jax.vmap(typed_key)(np.arange(3))[2] == jax.random.key(2)
    with pytest.raises(ValueError, match=">= 0"):
        typed_key(-1)
    for bad in (1.0, True, None, np.arange(2)):
        with pytest.raises(TypeError, match="integer seed or one JAX key"):
            typed_key(bad)


def test_staged_words_keep_every_bit():
    """One word in 128 is a NaN or a subnormal number while it passes as a float."""
    key, index = jax.random.key(7), np.arange(10_000)
    found = jax.jit(staged_words, static_argnums=2)(0, key, Stream.COUNTS, index)
    np.testing.assert_array_equal(found, words(key, Stream.COUNTS, index))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gaussians_are_normal_and_independent(x64, dtype):
    keys = jax.random.split(jax.random.key(0), 400_000)
    sample = np.asarray(jax.jit(jax.vmap(lambda key: gaussians(key, (3,), dtype)))(keys))
    assert sample.dtype == dtype
    x = np.array([-3.5, -2, -0.7, 0, 0.1, 1, 3.5])
    for weights in np.array([[1, 0, 0], [0, 0, 1], [0.6, 0.8, 0], [0.6, 0, -0.8]]):
        assert_cdf(sample @ weights, x, stats.norm.cdf(x))


def test_gaussians_are_box_and_mullers_to_rounding(x64):
    key = jax.random.key(1)
    high, low = np.asarray(words(key, Stream.GAUSSIANS, np.arange(1500)))
    radius = np.sqrt(-2 * np.log(uniform(high[:1000], low[:1000], float)))
    angle = np.pi * (np.append(high[1000:], low[1000:]).view(np.int32) | 1) / 2**32
    exact = radius * np.abs([np.sin(angle), np.cos(angle)])
    found = jax.jit(lambda key: gaussians(key, (2, 1000), np.float64))(key)
    np.testing.assert_allclose(np.abs(found), exact, atol=1e-14, rtol=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("running_sum", [sequential_sum, parallel_sum])
def test_a_running_sum_of_gamma_increments_is_monotone(x64, running_sum, dtype, monkeypatch):
    # An accelerator adds in a tree, and a CPU may not.
    monkeypatch.setattr(jax.numpy, "cumsum", lambda x: jax.lax.associative_scan(jax.numpy.add, x))
    terms = np.random.default_rng(0).gamma(0.02, size=(2000, 252)).astype(dtype)
    terms[1::2] *= -1
    sums = np.asarray(jax.jit(jax.vmap(running_sum))(terms))
    assert np.diff(sums[::2]).min() >= 0 >= np.diff(sums[1::2]).max()
    flat = terms * np.random.default_rng(1).choice([-1, 0, 0, 1], terms.shape).astype(dtype)
    assert not np.diff(jax.vmap(running_sum)(flat))[flat[:, 1:] == 0].any()
    exact = np.cumsum(terms.astype(float), axis=1)
    np.testing.assert_allclose(sums, exact, rtol=20 * np.finfo(dtype).eps, atol=1e-35)
