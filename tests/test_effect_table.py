"""The law that the X_T sampler's tables hold, computed from them without sampling."""

import numpy as np
import pytest
from scipy import integrate, special
from test_randomness import probabilities

import jaxcut as jc
from jaxcut.sampling.terminal import _FRACTION_BITS


def poisson_mean(poisson):
    chances = probabilities(poisson.table)
    return int(poisson.least) + chances @ np.arange(len(chances))


def tabulated_tail(process, effect):
    """The expected number of effects beyond `effect`, on its side of 0."""
    table, sign = process._tables.table, np.sign(effect)
    start, slope = sign * np.asarray(table.lines, float).T * float(table.unit)
    used = start > 0
    steps = np.ceil((abs(effect) - start[used]) / slope[used]) / 2**_FRACTION_BITS
    common = poisson_mean(table.common_count) * np.clip(steps, 0, 1).sum() / len(start)

    cubics = np.asarray(table.cubics)
    low, high = np.full(len(cubics), -0.5), np.full(len(cubics), 0.5)
    for _ in range(50):
        middle = (low + high) / 2
        beyond = np.polyval(cubics[:, 3::-1].T, middle) > np.log(abs(effect))
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    shares = probabilities(table.rare_choice) * (low + 0.5) * (cubics[:, 4] == sign)
    return common + poisson_mean(table.rare_count) * shares.sum()


def assert_tails(process, effects, exact, total):
    expected = np.array([exact(effect) for effect in effects])
    assert expected.min() < 1e-12 * total, "the effects must reach the far tail"
    checked = expected >= 1e-13 * total
    found = [tabulated_tail(process, effect) for effect in effects[checked]]
    np.testing.assert_allclose(found, expected[checked], rtol=1e-6)


@pytest.mark.parametrize(
    ("alpha", "sigma", "beta", "c"),
    [(1.5, 0.3, 0, 0.01), (0.1, 9.7, 0.5, 1e-9), (1.95, 0.45, -0.9, 1e-3), (1.2, 0.6, 0, 3.0)],
)
def test_stable_tails(alpha, sigma, beta, c):
    grid, measure = jc.Grid(jc.PowerKernel(sigma)), jc.Stable(alpha, beta=beta)
    process = jc.LevyIntegral(grid, measure, jc.KernelCutoff(grid, np.log(c)), small_jumps="drop")

    def uncapped(effect):
        return (1 + np.sign(effect) * beta) * max(abs(effect), c) ** -alpha / (1 - alpha * sigma)

    def tail(effect):
        if c <= 1 or abs(effect) > c:
            return uncapped(effect)
        # The least size that counts is c t^sigma, then the cap, then |effect| t^sigma.
        start = c ** (-1 / sigma)
        end = min(abs(effect) ** (-1 / sigma), 1.0)
        power = 1 - alpha * sigma
        below_cap = c**-alpha * start**power / power
        beyond_cap = abs(effect) ** -alpha * (1 - end**power) / power
        return below_cap + (end - start) + beyond_cap

    sizes = np.geomspace(min(c, 1) * 1.0001, c * 1e14 ** (1 / alpha), 301)
    assert_tails(process, np.concatenate([sizes, -sizes]), tail, 2 * tail(sizes[0]))


@pytest.mark.parametrize("budget", [5, 60])
def test_gamma_tails(budget):
    grid, measure = jc.Grid(jc.PowerKernel(0.25)), jc.Gamma(shape=2, rate=3)
    best = jc.closed_form_cutoff(grid, measure, budget=budget)

    def tail(effect):
        def rate(depth):
            return 2 * special.exp1(3 * effect * np.exp(-depth / 4)) * np.exp(-depth)

        return integrate.quad(rate, 0, 200, points=[1, 5, 15, 30, 50], epsabs=0, epsrel=1e-10)[0]

    effects = np.geomspace(best.c * 1.0001, 2e3, 120)
    assert_tails(
        jc.LevyIntegral(grid, measure, best.cutoff, small_jumps="drop"), effects, tail, budget
    )
