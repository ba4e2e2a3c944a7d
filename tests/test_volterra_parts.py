"""The tree and the integrals on their own, which needs next to no compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import hyp2f1

import jaxcut as jc
from jaxcut import VolterraGrid
from jaxcut.volterra.drift_and_gaussian import covariance_root
from jaxcut.volterra.moments import exact_covariance, exact_mean
from jaxcut.volterra.tree import plan_tree

pytestmark = pytest.mark.quick

RANDOM = np.random.default_rng(0)
EVEN = np.arange(1, 301) / 300
CLUSTERED = np.cumsum(10 ** RANDOM.uniform(-7, -1, 100))
GAMMA = jc.Gamma(shape=1.0, rate=1.0)  # Z_1 has mean 1 and variance 1


def tree_of(kernel, start, times):
    with np.errstate(all="ignore"):
        return plan_tree(VolterraGrid(kernel, times, start=start)._response(), 1e-8)


def mixture(t, xp=jnp):
    return t**-0.4 * xp.exp(-3 * t) + xp.exp(-20 * t)


@pytest.mark.parametrize(
    ("kernel", "formula", "start", "times"),
    [
        (jc.PowerKernel(0.45), lambda t: t**-0.45, 0.0, EVEN),
        (jc.PowerKernel(3.0), lambda t: t**-3.0, 0.0, EVEN),
        (jc.GammaKernel(2.5, 300.0), lambda t: t**2.5 * np.exp(-300 * t), 0.0, EVEN),
        (jc.GammaKernel(-0.9, 1.0), lambda t: t**-0.9 * np.exp(-t), -100.0, CLUSTERED),
        (jc.CustomKernel(mixture), lambda t: mixture(t, np), -100.0, CLUSTERED),
    ],
)
def test_the_tree_gets_each_single_effect_to_eight_digits(x64, kernel, formula, start, times):
    cells, expansion, tree = tree_of(kernel, start, times)
    # A unit jump at each end of each cell, where the series is worst.
    cell = np.tile(np.arange(len(cells)), 2)
    lag = np.append(0 * cells.width, cells.width)
    rows = np.zeros((len(cell), tree.boxes, 1 + expansion.order))
    rows[np.arange(len(cell)), cell, 0] = 7.0
    rows[np.arange(len(cell)), cell, 1:] = expansion.terms(lag, cells.width[cell])
    own = cells.interval[cell, None]
    later = np.arange(len(times)) > own
    distance = np.where(later, (times - times[own]) + (cells.near[cell] + lag)[:, None], 1.0)
    expected = np.where(later, formula(distance), 7.0 * (np.arange(len(times)) == own))
    np.testing.assert_allclose(jax.jit(jax.vmap(tree.__call__))(rows), expected, rtol=1e-8)


def test_the_tree_is_linear_in_size():
    def entries(count):
        times = np.arange(1, count + 1) / count
        tree = tree_of(jc.PowerKernel(0.45), 0.0, times).tree
        return sum(leaf.size for leaf in jax.tree.leaves(tree))

    assert entries(4096) < 15 * entries(410)


def test_a_rough_kernel_gets_no_tree(x64):
    kink = jc.CustomKernel(lambda t: 1 + jnp.abs(t - 0.33))
    assert tree_of(kink, 0.0, EVEN) is None


@pytest.mark.parametrize("sigma", [0.0, 0.3, 0.4999])
def test_the_moments_of_fractional_motion(x64, sigma):
    times = CLUSTERED[:40]
    grid = VolterraGrid(jc.PowerKernel(sigma), times)
    np.testing.assert_allclose(exact_mean(grid, GAMMA), times ** (1 - sigma) / (1 - sigma), 1e-10)
    low, high = np.minimum(times, times[:, None]), np.maximum(times, times[:, None])
    gap = high - low + np.eye(40)
    expected = low ** (1 - sigma) * gap**-sigma * hyp2f1(sigma, 1 - sigma, 2 - sigma, -low / gap)
    expected /= 1 - sigma
    np.fill_diagonal(expected, times ** (1 - 2 * sigma) / (1 - 2 * sigma))
    np.testing.assert_allclose(exact_covariance(grid, GAMMA), expected, rtol=1e-8)


def test_moments_that_do_not_exist(x64):
    times = CLUSTERED[:40]
    borderline = VolterraGrid(jc.PowerKernel(0.5), times)
    np.testing.assert_allclose(exact_mean(borderline, GAMMA), 2 * np.sqrt(times), rtol=1e-10)
    assert np.isposinf(np.diagonal(exact_covariance(borderline, GAMMA))).all()
    assert np.isposinf(exact_mean(borderline, jc.Stable(0.5, beta=1.0))).all()
    assert np.isnan(exact_mean(borderline, jc.Stable(1.0))).all()
    assert (exact_mean(borderline, jc.Stable(1.00001, beta=1.0)) == 0).all()
    assert np.isposinf(exact_mean(VolterraGrid(jc.PowerKernel(1.0), times), GAMMA)).all()
    mild = VolterraGrid(jc.PowerKernel(0.1), times)
    assert np.isposinf(np.diagonal(exact_covariance(mild, jc.Stable(1.9999)))).all()


def test_the_root_of_a_singular_matrix_keeps_its_small_entries():
    columns = RANDOM.normal(size=(5, 30)) * np.append(0.0, np.geomspace(1e-100, 1e100, 29))
    covariance = columns.T @ columns
    root = covariance_root(covariance)
    np.testing.assert_allclose(root.T @ root, covariance, rtol=1e-10)
