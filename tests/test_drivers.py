"""The algebra of drivers and its families, against SciPy, mpmath and closed forms."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxcut as jc
from jaxcut._numerics.timeaxis import Nodes
from jaxcut.model import model_of

pytestmark = pytest.mark.quick

GRID, LEVY = jc.Grid(jc.PowerKernel(0.3)), jc.Grid(jc.PowerKernel(0))
SIZES = np.array([0.0, 0.01, 0.12, 0.5])


def drift(measure, rho):
    with jax.enable_x64(True):
        return model_of(LEVY, measure, jc.ConstantCutoff(rho)).drift(Nodes.at(np.ones(1))).value[0]


def quad(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-12, limit=200)[0]


@pytest.mark.parametrize(
    ("measure", "density"),
    [
        (
            jc.Meixner(0.4, -1.5, 0.35),
            lambda z: 0.35 * np.exp(-3.75 * z) / z / np.sinh(np.pi * z / 0.4),
        ),
        (
            jc.TemperedStable(0.6, 12, 0.4, 0.08, 4, 1.3),
            lambda z: (
                0.6 * np.exp(-12 * z) * z**-1.4 if z > 0 else 0.08 * np.exp(4 * z) * (-z) ** -2.3
            ),
        ),
        (jc.Merton(0.1, 3, -0.12, 0.18), lambda z: 3 * stats.norm.pdf(z, -0.12, 0.18)),
        (
            jc.Kou(0.1, 3, 0.4, 10, 5),
            lambda z: 12 * np.exp(-10 * z) if z > 0 else 9 * np.exp(5 * z),
        ),
        (
            jc.Gamma(2, 3) - 0.5 * jc.Gamma(1, 4) + jc.Brownian(),
            lambda z: 2 * np.exp(-3 * z) / z if z > 0 else -np.exp(8 * z) / z,
        ),
    ],
    ids=["Meixner", "TemperedStable", "Merton", "Kou", "sum"],
)
def test_tails_and_moments(measure, density):
    def both(z):
        return density(z) + density(-z)

    # Tails and moments add the two sides, so they cannot see a skew of the wrong sign.
    sizes = np.array([-0.3, 0.3])
    np.testing.assert_allclose(np.exp(measure.log_density(sizes)), list(map(density, sizes)), 1e-12)
    for rho in SIZES[1:]:
        assert measure.tail(rho) == pytest.approx(quad(both, rho, 20), rel=1e-10)
        for power, found in (
            (2, measure.small_jump_variance(rho)),
            (3, measure.small_jump_moment(rho, 3)),
        ):
            expected = quad(lambda z, p=power: z**p * both(z), 0, rho)
            assert found == pytest.approx(expected, rel=1e-9)


def test_a_narrow_merton_jump():
    found = jc.Merton(0, 800, 0.12, 1e-7).tail([0, 0.12 - 1e-7, 0.12, 0.13])
    np.testing.assert_allclose(found, 800 * special.ndtr([np.inf, 1, 0, -np.inf]), 1e-8, 1e-300)


def test_the_drift_of_each_family_gives_its_mean():
    tempered = 0.6 * special.gamma(0.6) * 12**-0.6 - 0.08 * special.gamma(-0.3) * 4**0.3
    expected = [
        (jc.Meixner(0.4, -1.5, 0.35), 0.14 * np.tan(-0.75)),
        (jc.TemperedStable(0.6, 12, 0.4, 0.08, 4, 1.3), tempered),
        (jc.TemperedStable(2, 8, 1, 2, 5, 1), 2 * np.log(5 / 8)),
        (3 * (jc.Brownian(1, 0.25) - jc.Gamma(2, 4)), -0.75),
        # Jumps that are never cut leave no drift behind.
        (jc.Kou(0.1, 3, 0.4, 10, 5) + jc.Brownian(0, 2), 2),
    ]
    for measure, mean in expected:
        assert drift(measure, 1e3) == pytest.approx(mean, rel=1e-10), measure


def test_cumulants():
    u = np.array([-2.0, 0.0, 1.0, 3.0])
    kou = 0.005 * u**2 + 3 * (4 / (10 - u) + 3 / (5 + u) - 1)
    expected = [
        (jc.Merton(0.1, 3, -0.12, 0.18), 0.005 * u**2 + 3 * np.expm1(-0.12 * u + 0.0162 * u**2)),
        (jc.Kou(0.1, 3, 0.4, 10, 5), kou),
        (
            jc.Brownian(2, 1) - 2 * jc.CompoundPoisson(3, [1, -0.5]),
            2 * u**2 + u + 1.5 * (np.exp(-2 * u) + np.exp(u) - 2),
        ),
    ]
    for measure, values in expected:
        np.testing.assert_allclose(measure.cumulant(u), values, rtol=1e-12)
    assert np.isinf(jc.Kou(0.1, 3, 0.4, 10, 5).cumulant([-5, 10, 11, 1e3])).all()


def test_what_is_never_cut_costs_its_rate_and_adds_no_error():
    plain, cutoff = jc.CGMY(1, 5, 8, 0.5), jc.ConstantCutoff(0.3)
    grid, mixed = jc.Grid(GRID.kernel, 2), plain + jc.Merton(0.2, 7, 0, 0.01)
    assert jc.cost(grid, mixed, cutoff) == pytest.approx(jc.cost(grid, plain, cutoff) + 14)
    assert jc.variance(grid, mixed, cutoff) == pytest.approx(jc.variance(grid, plain, cutoff))
    assert jc.variance(grid, jc.Merton(0.2, 7, 0, 0.01), cutoff) == 0
    assert jc.cost(grid, 0 * mixed, cutoff) == 0


def test_edges_of_multiples():
    assert (0 * jc.Gamma(1, 1)).tail(0) == (0 * jc.Stable(1)).small_jump_variance(np.inf) == 0
    assert (10 * jc.CompoundPoisson(1, 2.0)).tail([19.99, 20]).tolist() == [1, 0]


def test_gradients_where_a_weight_is_zero(x64):
    def totals(p):
        merton = jc.Merton(0.2, p[1], 0, 0.1)
        tails = [jc.Kou(0.2, 3, p[0], 10, 5), merton, jc.Stable(1.5, 1, p[0])]
        return jnp.stack([*(measure.tail(0.1) for measure in tails), merton.cumulant(10.0)])

    expected = [
        [3 / np.e - 3 / np.e**0.5, 0],
        [0, 2 * stats.norm.sf(1)],
        [0, 0],
        [0, np.e**0.5 - 1],
    ]
    found = jax.jit(jax.jacfwd(totals))(np.array([1.0, 0.0]))
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_multiple_of_a_stable_process_is_stable():
    multiple, same = np.float64(-1e6) * jc.Stable(1.5, 1, 0.5), jc.Stable(1.5, 1e9, -0.5)
    best = [jc.closed_form_cutoff(GRID, m, budget=100, cap=np.inf) for m in (multiple, same)]
    assert best[0].c == pytest.approx(best[1].c, rel=1e-12)
    assert jc.variance(GRID, multiple, best[0]) == pytest.approx(best[1].variance, rel=1e-11)
    assert drift(multiple, 3.0) == pytest.approx(drift(same, 3.0), rel=1e-12)
    assert repr(sum([jc.Brownian(), -jc.Gamma(1, 2)])).endswith("+ -1 * Gamma(shape=1, rate=2)")


@pytest.mark.parametrize("alpha", [0.5, 0.9991, 1 - 1e-12, 1, 1 + 1e-7, 1.002, 1.7])
def test_s0_is_continuous_through_one(alpha):
    measure = jc.Stable.from_scale(alpha, 2, -1, loc=0.25, parameterization="S0")
    with mpmath.workdps(80):
        a = mpmath.mpf(alpha) + mpmath.mpf("1e-30")
        shift = 0.25 + 2 * mpmath.tan(mpmath.pi * a / 2)
        mass = 2**a / (2 * mpmath.gamma(1 - a) * mpmath.cos(mpmath.pi * a / 2))
        expected = -2 * mass * a / (1 - a) * mpmath.mpf(0.1) ** (1 - a) + shift
        cumulant = -(6**a) / mpmath.cos(mpmath.pi * a / 2) + 3 * shift
    assert drift(measure, 0.1) == pytest.approx(float(expected), rel=1e-11)
    assert measure.cumulant(3) == pytest.approx(float(cumulant), rel=1e-11)


@pytest.mark.parametrize(
    ("sizes", "law"),
    [
        (stats.norm(1, 1e-3), None),
        (stats.expon(scale=0.3), None),
        (stats.gamma(0.5, scale=1e-4), None),
        (stats.uniform(-1, 3), None),
        (stats.t(2.5, loc=0.3), None),
        (stats.poisson(3, loc=-2), None),
        (lambda z: jnp.exp(-jnp.abs(z - 1)) / 2, stats.laplace(1)),
        ([0.0, 1, 2, 3], stats.randint(0, 4)),
    ],
    ids=["norm", "expon", "gamma", "uniform", "t", "poisson", "density", "atoms"],
)
def test_sizes_have_their_law(x64, sizes, law):
    law, measure = law or sizes, -2 * jc.CompoundPoisson(3, sizes)
    rho = abs(law.ppf(0.7)) * 1.0001
    expected = 3 * (law.sf(rho) + law.cdf(-rho))
    assert measure.tail(2 * rho) == pytest.approx(expected, rel=1e-8)
    [arrival] = measure._parts().arrivals
    levels = (np.arange(20_000) + 0.5) / 20_000
    drawn = np.sort(jax.jit(lambda part, u: part._size(u))(arrival, levels)) / -2
    points = law.ppf([0.001, 0.1, 0.45, 0.9, 0.999])
    np.testing.assert_allclose((drawn[:, None] <= points).mean(axis=0), law.cdf(points), atol=6e-5)


def test_compensation_of_a_custom_measure():
    def density(z):
        return 200 * jnp.exp(-50 * z)

    compensated = jc.CustomMeasure(density, support=(0, np.inf), compensated=True)
    assert drift(compensated, 9) == pytest.approx(0, abs=1e-14)
    summed = jc.CustomMeasure(density, support=(0, np.inf))
    assert drift(summed, 9) == pytest.approx(0.08, rel=1e-12)
    assert drift(summed, 0) == 0


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jc.Brownian(-1), r"sigma must be in \[0, inf\)"),
        (lambda: jc.Kou(1, 1, 1.2, 1, 1), r"p must be in \[0, 1\]"),
        (lambda: jc.Merton(1, 1, 0, -1), "sd must be in"),
        (lambda: jc.Meixner(1, 4, 1), r"b must be in \(-3.14159, 3.14159\)"),
        (lambda: jc.TemperedStable(1, 1, 2, 1, 1, 1), r"alpha_up must be in \[0, 2\)"),
        (lambda: jc.Stable.from_scale(2.1), r"alpha must be in \(0, 2\]"),
        (lambda: jc.Stable.from_scale(1, parameterization="S2"), "'S1', 'S0'"),
        (lambda: jc.CompoundPoisson(-1, 1), "rate must be in"),
        (lambda: jc.CompoundPoisson(1, []), "sizes must be 1 to 100,000"),
        (lambda: jc.CompoundPoisson(1, stats.gamma), "frozen"),
        (lambda: jc.CompoundPoisson(1, stats.gamma(-1)), "out of their range"),
        (lambda: jc.CompoundPoisson(1, stats.zipf(1.5)), "at most 100,000"),
        (lambda: jc.CompoundPoisson(1, lambda z: jnp.exp(-abs(z))), "integrates to 2"),
        (lambda: jc.CustomMeasure(lambda z: abs(z) ** -2.5, compensated=False), "diverges"),
        (lambda: jc.Brownian() + 1, r"Brownian\(sigma=0, drift"),
        (lambda: jc.Brownian() * jc.Brownian(), "factor must be a real number"),
    ],
)
def test_bad_parameters_name_their_range(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()
