"""The law of LevyIntegral's samples, at the horizon and along paths."""

import math
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import build, cases, each_case, grid_of
from montecarlo import assert_cdf, assert_characteristic_function, assert_mean
from scipy import integrate, stats

import jaxcut as jc
from jaxcut.sampling.noise import Noise
from jaxcut.sampling.unordered import streams_of

KEY = jax.random.key(2026)
GRID = jc.Grid(jc.PowerKernel(0.3))
LEVY = jc.Grid(jc.PowerKernel(0))
STABLE = jc.Stable.from_scale(1.5)
CGMY = jc.CGMY(C=1, G=5, M=10, Y=0.5)
TIMES = np.array([0, 0.01, 0.3, 1])


def optimal(grid, measure, budget):
    return jc.closed_form_cutoff(grid, measure, budget=budget).cutoff


def at_horizon(grid, measure, cutoff, n_paths=400_000, **options):
    """X_T from the table of effects, and from whole paths."""
    options = {"small_jumps": "drop"} | options
    alone = jc.LevyIntegral(grid, measure, cutoff, **options)
    paths = jc.LevyIntegral(grid, measure, cutoff, times=TIMES * grid.horizon, **options)
    return jc.simulate(KEY, alone, n_paths), jc.simulate(KEY, paths, n_paths)[:, -1]


def as_complex(values):
    return np.array(values["re"]) + 1j * np.array(values["im"])


@each_case("laws")
def test_reference_laws(case):
    grid, measure = grid_of(case), build(case["measure"])
    cutoff = jc.KernelCutoff(grid, case["log_c"])
    u, truncated = np.array(case["u"]), as_complex(case["cf_truncated"])
    for sample in at_horizon(grid, measure, cutoff):
        assert_characteristic_function(sample, u, truncated)
    process = jc.LevyIntegral(grid, measure, cutoff, small_jumps="gaussian")
    assert process.residual_variance == pytest.approx(case["residual_variance"], rel=1e-9)
    gaussian = truncated * np.exp(-(u**2) * case["residual_variance"] / 2)
    assert_characteristic_function(jc.simulate(KEY, process, 400_000), u, gaussian)


@pytest.mark.parametrize(("alpha", "beta"), [(1.5, 0), (0.6, 1), (1.8, -0.7)])
def test_searched_cutoff_gives_the_stable_law(alpha, beta):
    """With few jumps and no Gaussian, the law is the stable one less the optimum's own error."""
    measure = jc.Stable.from_scale(alpha, beta=beta)
    fit = jc.optimize_cutoff(GRID, measure, budget=4, cap=np.inf)
    sample = jc.simulate(
        KEY, jc.LevyIntegral(GRID, measure, fit.cutoff, small_jumps="drop"), 400_000
    )
    # Effects are stable with this mass beyond 1, and the optimum keeps the 4 largest on average.
    mass = 2 * measure.M / (1 - 0.3 * alpha)
    least, u = (mass / 4) ** (1 / alpha), np.array([0.2, 0.6, 1.5]) * mass ** (-1 / alpha)
    whole = -(u**alpha) / (1 - 0.3 * alpha) * (1 - 1j * beta * np.tan(np.pi * alpha / 2))
    dropped = sum(
        (1j * u * least) ** k / math.factorial(k) * 4 * alpha / (k - alpha) * beta ** (k % 2)
        for k in range(2, 20)
    )
    assert_characteristic_function(sample, u, np.exp(whole - dropped))


@pytest.mark.parametrize("beta", [1, -0.5])
def test_the_kernel_shifts_a_skewed_cauchy_law(beta):
    measure, u = jc.Stable.from_scale(1, beta=beta), np.array([0.1, 0.5, 1.2])
    # The integrals of g and of g log g.
    scale, shift = 1 / 0.7, 0.3 / 0.7**2
    exact = np.exp(-u * (scale + 2j / np.pi * beta * (scale * np.log(u) + shift)))
    cutoff = optimal(GRID, measure, 40)
    for sample in at_horizon(GRID, measure, cutoff, small_jumps="gaussian"):
        assert_characteristic_function(sample, u, exact)


def test_gamma_with_a_cutoff_below_the_smallest_double():
    measure = jc.Gamma(shape=2, rate=3)
    best = jc.closed_form_cutoff(LEVY, measure, budget=1e4)
    assert best.c == 0
    x = np.array([0.05, 0.3, 1, 2])
    for sample in at_horizon(LEVY, measure, best.cutoff, 4000):
        assert_cdf(sample, x, stats.gamma(2, scale=1 / 3).cdf(x))


@pytest.mark.parametrize("rate", [1e-4, 1e4])
def test_jumps_of_any_typical_size(rate):
    measure = jc.Gamma(shape=2, rate=rate)
    cutoff = jc.closed_form_cutoff(LEVY, measure, budget=30, cap=np.inf).cutoff
    x = np.array([0.1, 1, 3, 8]) / rate
    for sample in at_horizon(LEVY, measure, cutoff):
        assert_cdf(sample, x, stats.gamma(2, scale=1 / rate).cdf(x))


@pytest.mark.parametrize("measure", [jc.Gamma(0.05, 3), jc.Stable(0.5, 0.01, beta=1)], ids=repr)
def test_a_subordinator_never_falls(measure):
    cutoff = optimal(GRID, measure, 30)
    assert jc.simulate(KEY, jc.LevyIntegral(GRID, measure, cutoff), 100_000).min() >= 0
    paths = jc.simulate(KEY, jc.LevyIntegral(GRID, measure, cutoff, times=TIMES), 100_000)
    assert np.diff(paths).min() >= 0
    assert not paths[:, 0].any()


def test_a_finite_measure_with_a_gap_a_drift_and_a_step_kernel():
    """All its jumps are kept: uniform sizes on (-2, -1) and (0.5, 1)."""
    measure = jc.CustomMeasure(
        lambda z: jnp.where(z < -1, 3.0, jnp.where(z > 0.5, 20.0, 0.0)),
        support=(-2, 1),
        drift=1,
        compensated=True,
    )
    kernel = jc.CustomKernel(
        lambda t: jnp.where(t < 0.2, 1.0, jnp.where(t < 0.5, 0.0, -0.5)), breakpoints=[0.2, 0.5]
    )

    def exponent(u):
        up, down = np.exp(1j * u) - np.exp(0.5j * u), np.exp(-1j * u) - np.exp(-2j * u)
        return (20 * up + 3 * down) / (1j * u) - 13 + 1j * u * (1 - 7.5)

    u = np.array([0.2, 0.6, 1.3, 7])
    for sample in at_horizon(jc.Grid(kernel), measure, jc.ConstantCutoff(0)):
        assert_characteristic_function(
            sample, u, np.exp(0.2 * exponent(u) + 0.5 * exponent(-u / 2))
        )


def test_a_plain_function_as_cutoff():
    """The jumps that are kept are those beyond this cutoff, and no other."""
    measure = jc.Stable(1.0)

    def cutoff(t):
        return jnp.where(t < 0.4, 0.05, 0.3 + 0.2 * jnp.sin(20 * t))

    def level(t):
        return 0.05 if t < 0.4 else 0.3 + 0.2 * np.sin(20 * t)

    def exponent(u):
        def dropped(t):
            return integrate.quad(lambda z: (1 - np.cos(u * z)) / z**2, 0, level(t))[0]

        return -np.pi * u + 2 * integrate.quad(dropped, 0, 1, points=[0.4])[0]

    u = np.array([0.3, 0.8, 1.5])
    for sample in at_horizon(LEVY, measure, cutoff):
        assert_characteristic_function(sample, u, np.exp([exponent(x) for x in u]))


def test_a_narrow_window_of_the_cutoff_is_sampled():
    def cutoff(t):
        return jnp.where(jnp.abs(t - 0.76) < 0.005, 1e-30, 0.1)

    def shut(t):
        return jnp.where(jnp.abs(t - 0.76) < 0.005, 0.01, 1.0)

    measure = jc.TruncatedStable(0.1, M=100)
    times, sizes = jc.LevyIntegral(LEVY, measure, cutoff, times=TIMES).jumps(KEY)
    small = np.abs(sizes) < 0.1
    assert np.abs(times[small] - 0.76).max() < 0.005
    expected = 0.01 * 200 * (1e-30**-0.1 - 0.1**-0.1)
    assert abs(small.sum() - expected) < 4.5 * np.sqrt(expected)
    # Here the window has all the jumps of X_T.
    process = jc.LevyIntegral(LEVY, jc.TruncatedStable(1.0), shut, small_jumps="drop")
    assert_mean(jc.simulate(KEY, process, 400_000) ** 2, 0.01 * 2 * 0.99)


def test_a_cutoff_too_intricate_for_the_table_of_effects():
    log_values = np.append(np.full(50, -2.0), np.random.default_rng(0).uniform(-3, 0, 462))
    measure, cutoff = jc.TruncatedStable(1.2), jc.GridCutoff(GRID, log_values)
    process = jc.LevyIntegral(GRID, measure, cutoff, small_jumps="drop")
    assert process._tables.table is None
    sample = jc.simulate(KEY, process, 400_000)
    assert sample.shape == (400_000,)
    assert_mean(sample**2, 2 * 1.2 / 0.8 / 0.4 - process.residual_variance)


def test_no_jumps_at_all():
    for sample in at_horizon(GRID, jc.TruncatedStable(1.2), jc.ConstantCutoff(1), 100):
        assert not sample.any()
    start = jc.LevyIntegral(GRID, STABLE, jc.ConstantCutoff(0.1), times=[0])
    assert not jc.simulate(KEY, start, 100).any()


def cgmy_exponent(u):
    return -2 * np.sqrt(np.pi) * ((10 - 1j * u) ** 0.5 - 10**0.5 + (5 + 1j * u) ** 0.5 - 5**0.5)


def gamma_exponent(u):
    return -2 * np.log(1 - 1j * u / 3)


@pytest.mark.parametrize(
    ("measure", "exponent"), [(CGMY, cgmy_exponent), (jc.Gamma(2, 3), gamma_exponent)]
)
def test_interior_times_and_independent_increments(measure, exponent):
    cutoff = optimal(GRID, measure, 40)
    process = jc.LevyIntegral(GRID, measure, cutoff, times=TIMES, small_jumps="gaussian")
    changes = np.diff(jc.simulate(KEY, process, 400_000))
    for weights in np.vstack([3 * np.eye(3), [[2, 2, 0], [4, -2, 3]]]):
        logs = [
            integrate.quad(lambda t, u=u: exponent(u * t**-0.3), a, b, complex_func=True)[0]
            for u, a, b in zip(weights, TIMES, TIMES[1:], strict=False)
        ]
        assert_characteristic_function(changes @ weights, 1.0, np.exp(sum(logs)))


@pytest.mark.parametrize("count", [1, 10, 10_000])
def test_the_law_at_the_horizon_does_not_depend_on_the_times(count):
    case = next(c for c in cases("laws") if c["measure"]["name"] == "CGMY")
    grid, u = grid_of(case), np.array(case["u"])
    times = np.arange(1, count + 1) / count
    cutoff = jc.KernelCutoff(grid, case["log_c"])
    process = jc.LevyIntegral(grid, build(case["measure"]), cutoff, times=times, small_jumps="drop")
    assert process.residual_variance[-1] == pytest.approx(case["residual_variance"], rel=1e-9)
    found = jc.estimate(KEY, process, lambda x: jnp.exp(1j * u * x[-1]), 40_000)
    error = np.abs(found.mean - as_complex(case["cf_truncated"]))
    np.testing.assert_array_less(error, 4.5 * found.standard_error)


def test_gaussian_small_jumps_carry_each_intervals_variance():
    measure = jc.TruncatedStable(1.2)
    process = jc.LevyIntegral(
        GRID, measure, jc.ConstantCutoff(1), times=TIMES, small_jumps="gaussian"
    )
    exact = 2 * 1.2 / 0.8 * TIMES**0.4 / 0.4
    np.testing.assert_allclose(process.residual_variance, exact, rtol=1e-10)
    assert_mean(np.diff(jc.simulate(KEY, process, 400_000)) ** 2, np.diff(exact))


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_jumps_rebuild_the_path(dtype, rtol):
    grid, measure = jc.Grid(jc.GammaKernel(-0.3, 1.5)), jc.CGMY(C=1, G=4, M=4, Y=0.5)
    cutoff = jc.KernelCutoff(grid, -6.0)
    process = jc.LevyIntegral(grid, measure, cutoff, times=TIMES, dtype=dtype, small_jumps="drop")
    times, sizes = process.jumps(KEY)
    assert len(times) > 50
    assert (np.diff(times) > 0).all()
    assert (np.abs(sizes) > cutoff(times)).all()
    rebuilt = (times <= TIMES[:, None]) @ (times**-0.3 * np.exp(-1.5 * times) * sizes)
    np.testing.assert_allclose(process.sample(KEY), rebuilt, rtol=rtol)


def test_a_path_loses_none_of_a_million_jumps():
    process = jc.LevyIntegral(
        GRID, STABLE, optimal(GRID, STABLE, 1e6), times=TIMES, small_jumps="drop"
    )
    times, sizes = process.jumps(KEY)
    assert abs(len(times) - 1e6) < 4.5e3
    assert process.sample(KEY)[-1] == pytest.approx(times**-0.3 @ sizes, abs=1e-8)


def test_ito_isometry_between_two_cutoffs(x64):
    """The jumps between two cutoffs have the difference of their variances as second moment."""
    lower, upper = jc.PowerCutoff(0.02, 0.3), jc.PowerCutoff(0.5, 0.1)
    [stream] = streams_of(Noise(GRID, STABLE, lower, "drop"), np.ones(1), np.float64)

    def add_band(total, chunk):
        below = chunk.log_size <= np.log(0.5) + 0.1 * chunk.nodes.log_times
        return total + jnp.where(below, chunk.effect, 0).sum()

    sums = jax.vmap(lambda key: stream.fold(key, add_band, 0.0))(jax.random.split(KEY, 100_000))
    assert_mean(sums**2, jc.variance(GRID, STABLE, upper) - jc.variance(GRID, STABLE, lower))


def test_float32_has_the_same_law_and_a_far_tail():
    case = cases("laws")[1]
    grid, measure = grid_of(case), build(case["measure"])
    cutoff = jc.KernelCutoff(grid, case["log_c"])
    for sample in at_horizon(grid, measure, cutoff, dtype=np.float32):
        assert sample.dtype == np.float32
        assert_characteristic_function(sample, case["u"], as_complex(case["cf_truncated"]))
    # An effect of probability 1e-17 per jump, where a float32 uniform ends at 1e-7.
    rare = jc.LevyIntegral(grid, measure, cutoff, dtype=np.float32)._tables.table
    slots = np.arange(4096, dtype=np.uint32) << 20
    effects = rare.rare_effect(jnp.asarray(slots), jnp.full(4096, 1, np.uint32))
    assert np.isfinite(effects).all()
    assert effects.max() > np.exp(case["log_c"]) * 1e17 ** (1 / 0.7)


@pytest.mark.parametrize("times", [None, [1.0]])
def test_float32_sums_of_many_positive_jumps_stay_accurate(times):
    """Summed one by one, 2e7 nearly equal jumps would lose several percent."""
    shape = 1e7
    process = jc.LevyIntegral(
        LEVY, jc.Gamma(shape, shape), jc.ConstantCutoff(0.08 / shape), times=times, dtype=np.float32
    )
    np.testing.assert_allclose(process.sample(KEY), 1, atol=4.5 / np.sqrt(shape))


def test_float32_works_under_vmap_with_default_settings():
    process = jc.LevyIntegral(GRID, STABLE, jc.ConstantCutoff(0.1), times=TIMES, dtype=jnp.float32)
    keys = jax.vmap(lambda row: jax.random.fold_in(KEY, row))(np.arange(5))
    paths = jax.jit(jax.vmap(process.sample))(keys)
    assert isinstance(paths, jax.Array)
    np.testing.assert_allclose(paths, jc.simulate(KEY, process, 5), atol=1e-5)


def test_float32_warns_of_overflow():
    with pytest.warns(RuntimeWarning, match="overflow float32"):
        jc.LevyIntegral(GRID, jc.Stable(0.1), jc.ConstantCutoff(0.1), dtype=np.float32)


def test_float64_samples_do_not_depend_on_the_flag():
    process = jc.LevyIntegral(GRID, STABLE, jc.ConstantCutoff(0.1))
    off = process.sample(KEY)
    assert type(off) is np.float64
    with pytest.raises(RuntimeError, match="jax_enable_x64"):
        jax.jit(process.sample)(KEY)
    with jax.enable_x64(True):
        assert float(jax.jit(process.sample)(KEY)) == pytest.approx(off, rel=1e-12)


def test_a_process_that_was_built_cannot_be_differentiated(x64):
    process = jc.LevyIntegral(GRID, STABLE, jc.ConstantCutoff(0.1))
    with pytest.raises(TypeError, match="biased"):
        eqx.filter_grad(lambda process: process.sample(KEY))(process)
    with pytest.raises(TypeError, match="biased"):
        jax.grad(lambda a: eqx.tree_at(lambda p: p.measure.alpha, process, a).sample(KEY))(1.5)
    # A gradient in anything else passes by.
    assert jax.grad(lambda a: a * process.sample(KEY))(1.0) == pytest.approx(process.sample(KEY))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cutoff": jc.ConstantCutoff(0)}, "infinite cost"),
        ({"cutoff": jc.PowerCutoff(0.1, 2 / 3)}, "infinite cost"),
        ({"cutoff": jc.ConstantCutoff(1e-9)}, r"limit is 1e\+09"),
        ({"cutoff": lambda t: t - 0.5}, "negative or NaN at t"),
        ({"cutoff": 0.1}, "must be a cutoff"),
        ({"grid": jc.Grid(jc.PowerKernel(0.7))}, "does not exist"),
        ({"grid": jc.Grid(jc.PowerKernel(0.6)), "small_jumps": "gaussian"}, "infinite variance"),
        ({"grid": jc.Grid(jc.PowerKernel(1.2)), "measure": jc.Stable(0.5, beta=1)}, "drift"),
        ({"small_jumps": "normal"}, "'drop', 'gaussian'"),
        ({"dtype": int}, "float32 or float64"),
        ({"times": [0.5, 1.5]}, r"times must be in \[0, 1\]"),
        ({"times": [np.nan]}, "times must be in"),
        ({"times": []}, "1 to 1,000,000"),
        ({"times": np.linspace(0, 1, 1_000_001)}, "1 to 1,000,000"),
    ],
)
def test_refusals(arguments, message):
    good = {"grid": GRID, "measure": STABLE, "cutoff": jc.ConstantCutoff(0.1)}
    with pytest.raises((TypeError, ValueError), match=message):
        jc.LevyIntegral(**good | arguments)


def test_jumps_need_times():
    with pytest.raises(ValueError, match="times="):
        jc.LevyIntegral(GRID, STABLE, jc.ConstantCutoff(0.1)).jumps(KEY)


def test_only_a_monotone_process_takes_the_moments_under_a_cutoff_of_the_users():
    measure, cutoff = jc.Gamma(1000, 1), jc.ConstantCutoff(2.0)
    assert jc.LevyIntegral(LEVY, measure, cutoff).small_jumps == "moments"
    assert jc.LevyIntegral(LEVY, measure + jc.Brownian(1), cutoff).small_jumps == "gaussian"


@pytest.mark.parametrize("horizon", [0.1, 0.3, 1.0, 1.7])
def test_a_float32_time_may_round_to_just_past_the_horizon(horizon):
    last = np.nextafter(np.float32(horizon), np.float32(2))
    for times in (np.array([horizon / 2, last], np.float32), [horizon / 2, last]):
        process = jc.LevyIntegral(jc.Grid(jc.PowerKernel(0), horizon), jc.Brownian(), times=times)
        assert process.times[-1] == horizon


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
def test_a_wild_kernel_is_refused_in_little_time_and_memory():
    program = """
import time, jax.numpy as jnp, jaxcut as jc, pytest
start = time.process_time()
with pytest.raises(ValueError, match="too quickly|at most"):
    grid = jc.Grid(jc.CustomKernel(lambda t: jnp.sin(1e5 * t)))
    jc.LevyIntegral(grid, jc.Gamma(2, 3), jc.ConstantCutoff(0.01))
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(time.process_time() - start, peak)
"""
    seconds, kilobytes = subprocess.check_output([sys.executable, "-c", program]).split()
    assert float(seconds) < 15
    assert int(kilobytes) < 900_000
