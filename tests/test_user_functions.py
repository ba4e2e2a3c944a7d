"""A user's function means what it meant when handed over, and none of its features is missed."""

import copy
import math
import pickle
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import integrate, special, stats

import jaxcut as jc

LEVY, CAUCHY = jc.Grid(jc.PowerKernel(0)), jc.Stable(1.0)
# With it and CAUCHY, `variance` is the integral of the kernel's square.
HALF = jc.ConstantCutoff(0.5)
scale, settings = 1.0, types.SimpleNamespace(scale=1.0)


def set_scale(monkeypatch, value):
    monkeypatch.setattr(sys.modules[__name__], "scale", value)


def density(lam, z):
    return lam * jnp.exp(-abs(z) / scale)


def kernel(t):
    return scale * jnp.ones_like(t)


def numpy_kernel(t):
    return scale * np.cos(0 * t)


def from_settings(t):
    return settings.scale + 0 * t


def square(kernel):
    return jc.variance(jc.Grid(kernel), CAUCHY, HALF)


def test_a_partial_keeps_the_globals_that_it_was_handed_over_with(monkeypatch):
    first = jc.CustomMeasure(Partial(density, 1.0))
    set_scale(monkeypatch, 5.0)
    second = jc.CustomMeasure(Partial(density, 1.0))
    copies = copy.deepcopy(first), pickle.loads(pickle.dumps(first))
    found = [measure.tail(0) for measure in (first, second, *copies)]
    assert found == pytest.approx([2, 10, 2, 2], rel=1e-12)


@pytest.mark.parametrize("function", [kernel, numpy_kernel])
def test_a_kernel_keeps_its_globals(monkeypatch, function):
    first = jc.CustomKernel(function)
    set_scale(monkeypatch, 3.0)
    kernels = first, jc.CustomKernel(function), pickle.loads(pickle.dumps(first))
    assert list(map(square, kernels)) == pytest.approx([1, 9, 1], rel=1e-10)


def test_a_kernel_that_is_handed_over_under_a_transformation(x64, monkeypatch):
    def slope():
        return jax.grad(lambda x: x * jc.CustomKernel(kernel)(0.5))(1.0)

    first = slope()
    set_scale(monkeypatch, 3.0)
    assert [first, slope()] == pytest.approx([1, 3])


def test_a_float32_sampler_runs_the_function_as_it_was(monkeypatch):
    first = jc.CustomKernel(kernel)
    set_scale(monkeypatch, 3.0)
    value = jax.jit(first.value)(np.float32([0.5]))
    assert (value.dtype, value[0]) == (np.float32, 1)


def test_the_arrays_of_a_jitted_helper_count():
    def cost(levels):
        helper = jax.jit(lambda t: jnp.interp(t, jnp.array([0.0, 1.0]), levels))
        return jc.cost(LEVY, CAUCHY, lambda t: helper(t))

    assert [cost(np.full(2, 0.1)), cost(np.full(2, 0.2))] == pytest.approx([20, 10])


def test_an_array_that_is_changed_in_place():
    levels = np.array([2.0, 2.0])
    first = jc.CustomKernel(lambda t: jnp.interp(t, jnp.array([0.0, 1.0]), levels))
    levels[:] = 5
    assert square(first) == pytest.approx(4)


def test_what_cannot_be_restored_is_refused(monkeypatch):
    stored = pickle.dumps(jc.CustomKernel(from_settings))
    monkeypatch.setattr(settings, "scale", 2.0)
    with pytest.raises(pickle.UnpicklingError, match="no longer computes"):
        pickle.loads(stored)


def test_a_numpy_kernel_keeps_its_closure_and_arrays():
    levels, kernels = {"all": np.ones(11)}, []
    for height in (2.0, 10.0):
        kernels.append(jc.CustomKernel(lambda t: height if 0.4 < t < 0.9 else 1.0))  # noqa: B023
    kernels.append(jc.CustomKernel(lambda t: np.interp(t, np.linspace(0, 1, 11), levels["all"])))
    levels["all"][6] = 5
    assert list(map(square, kernels)) == pytest.approx([2.5, 50.5, 1], rel=1e-9)


def test_a_subclass_cannot_change_a_built_in_family():
    class Tilted(jc.Stable):
        def log_density(self, z):
            return super().log_density(z) - abs(z)

    class Flat(jc.PowerKernel):
        def value(self, t):
            return 3.0

    for kind in Tilted, Flat:
        with pytest.raises(TypeError, match="subclass Abstract"):
            kind(1.5)


def window(start, width, t):
    return jnp.where((t > start) & (t < start + width), 10.0, 1.0)


def bump(middle, width, t):
    return jnp.sqrt(t**-0.6 + jnp.exp(-(((t - middle) / width) ** 2)) / width)


@pytest.mark.parametrize("width", [0.02, 1e-3, 1e-4])
def test_windows_and_bumps_are_found_anywhere(width):
    for start in np.random.default_rng(0).uniform(0.1, 0.85, 6):
        found = square(jc.CustomKernel(Partial(window, start, width)))
        assert found == pytest.approx(1 + 99 * width, rel=1e-10)
        found = square(jc.CustomKernel(Partial(bump, start, width)))
        assert found == pytest.approx(2.5 + np.sqrt(np.pi), rel=1e-9)


def test_the_law_sees_a_window():
    law = jc.Law(jc.Grid(jc.CustomKernel(Partial(window, 0.6, 0.02))), jc.Gamma(20, 2))
    assert [law.mean, law.variance] == pytest.approx([11.8, 14.9], rel=1e-9)


def test_a_window_whose_height_is_traced(x64):
    def total(height):
        return square(jc.CustomKernel(lambda t: 1 + height * (window(0.61, 2e-4, t) > 1)))

    assert jax.jit(total)(9.0) == pytest.approx(1 + 99 * 2e-4, rel=1e-10)


class Dip(jc.AbstractCutoff):
    def log_value(self, log_t):
        return -jnp.log(window(0.613, 2e-4, jnp.exp(log_t)))


def test_a_window_of_a_cutoff(x64):
    def cost(mass):
        return jc.cost(LEVY, jc.Stable(1.0, mass), lambda t: 1 / window(0.613, 2e-4, t))

    found = [cost(1.0), jax.jit(cost)(1.0), jc.cost(LEVY, CAUCHY, Dip())]
    assert found == pytest.approx([2 + 18 * 2e-4] * 3, rel=1e-10)


def test_a_feature_at_a_horizon_that_is_differentiated(x64):
    cusp = jc.CustomKernel(lambda t: jnp.sqrt(abs(1 - t)))
    found = jax.jvp(lambda end: jc.Grid(cusp, end).horizon, (1.0,), (1.0,))
    assert found == (1, 1)


@pytest.mark.parametrize(("point", "power"), [(1.0, 0.45), (0.37, 0.2), (0.5, 0.01), (3e-4, 0.4)])
@pytest.mark.parametrize("module", [jnp, np])
def test_an_undeclared_singularity(point, power, module):
    grid = jc.Grid(jc.CustomKernel(lambda t: module.abs(module.asarray(t) - point) ** -power))
    room = 1 - 2 * power
    expected = (point**room + (1 - point) ** room) / room
    assert jc.variance(grid, CAUCHY, HALF) == pytest.approx(
        expected, rel=1e-5 if module is np else 1e-8
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda t: t**-0.6 * jnp.exp(-30 * t),
        lambda t: jnp.sin(3000 * t),
        lambda t: jnp.round(200 * t),
        lambda t: jax.scipy.special.ndtr(3 * t - 1),
    ],
)
def test_what_quadrature_finds_by_itself_gets_no_breakpoint(function):
    assert len(jc.Grid(jc.CustomKernel(function))._geometry().edges) == 2


def two_peaks(z):
    return 2 * jax.scipy.stats.norm.pdf(z, 1e6, 3e5) + jax.scipy.stats.norm.pdf(z, 2e7, 2e3)


def test_a_narrow_peak_far_out():
    measure = jc.CustomMeasure(two_peaks)
    assert measure.tail([0, 1e7, 2e7]) == pytest.approx([3, 1, 0.5], rel=1e-9)


def test_too_many_peaks_are_reported():
    with pytest.warns(RuntimeWarning, match="more than 32 sharp peaks"):
        jc.CustomMeasure(lambda z: jnp.exp(-abs(z) - 1e5 * (z - jnp.round(z)) ** 2))


def test_a_density_written_with_scipy():
    def nig(z):
        return 7.5 / np.pi * np.exp(-5 * z - 15 * abs(z)) * special.k1e(15 * abs(z)) / abs(z)

    found, exact = jc.CustomMeasure(nig), jc.NIG(15, -5, 0.5)
    sizes = [1e-80, 1e-3, 0.1, 5]
    np.testing.assert_allclose(found.tail(sizes), exact.tail(sizes), rtol=1e-9)
    mixture = jc.CustomMeasure(lambda z: stats.norm.pdf(z) + stats.norm.pdf(z, 2e7, 2e3))
    assert mixture.tail(0) == pytest.approx(2, rel=1e-8)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: special.k1(t) ** 0.3,
        lambda t: 1 - np.exp(-t),
        lambda t: math.pow(t, -0.25),
        lambda t: np.exp(-t) * np.linalg.norm(t),
        lambda t: math.sin(9 * t) if t < 0.5 else 2,
        lambda t: np.interp(t, np.linspace(0, 1, 30), np.arange(30) % 3),
    ],
)
def test_a_kernel_written_with_numpy_or_python(x64, function):
    points = np.append(np.linspace(0, 1, 30), 0.5) ** 0.2
    parts = zip(np.sort(points), np.sort(points)[1:], strict=False)
    expected = sum(integrate.quad(lambda s: 5 * s**4 * function(s**5) ** 2, *p)[0] for p in parts)
    grid = jc.Grid(jc.CustomKernel(function))
    assert jc.variance(grid, CAUCHY, HALF) == pytest.approx(expected, rel=1e-8)
    assert jax.jit(grid.kernel)(0.3) == pytest.approx(function(0.3), rel=1e-10)


def test_a_cutoff_written_with_numpy():
    assert jc.cost(LEVY, CAUCHY, lambda t: np.sqrt(t)) == pytest.approx(4, rel=1e-9)


def test_a_tabulated_function_refuses_a_gradient(x64):
    with pytest.raises(TypeError, match="no gradient in its own parameters"):
        jax.grad(lambda rate: jc.CustomMeasure(lambda z: np.exp(-rate * np.abs(z))).tail(1.0))(1.0)


def test_a_concrete_function_is_checked_under_a_transformation_too(x64):
    def scaled_tail(x):
        return x * jc.CustomMeasure(lambda z: abs(z) ** -3.5).tail(1.0)

    with pytest.raises(ValueError, match="not a Lévy density"):
        jax.jit(scaled_tail)(1.0)


class Helped(jc.AbstractMeasure):
    rate: float

    def _decay(self, z):
        return self.rate * abs(z)

    def log_density(self, z):
        return -self._decay(z)


def test_bound_methods_are_pytrees_and_public_ones_keep_their_help(x64):
    measure = Helped(4.0)
    assert jax.tree.leaves(measure._decay) == jax.tree.leaves(measure.tail) == [4.0]
    assert measure.tail.__doc__.startswith("N(rho)")
    assert pickle.loads(pickle.dumps(measure._decay))(-0.5) == 2
    assert jax.grad(lambda rate: Helped(rate).tail(0.0))(4.0) == pytest.approx(-2 / 16)
