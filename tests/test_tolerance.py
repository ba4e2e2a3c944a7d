"""estimate(tolerance=), on a scheme whose bias is known in closed form at every level."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations

import jaxcut as jc
from jaxcut.processes.base import EXACT, AbstractJumpProcess, Workload

pytestmark = pytest.mark.quick

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
VOLATILITY = 0.3


class EulerPair(eqx.Module):
    """dX = rate X dt + VOLATILITY X dW on [0, 1], with `steps` steps and a quarter as many."""

    steps: np.ndarray
    rate: np.ndarray

    def __call__(self, key):
        def coarse_step(number, pair):
            step = 1 / self.steps
            noise = jax.random.normal(jax.random.fold_in(key, number), (4,)) * jnp.sqrt(step)
            moves = self.rate * step + VOLATILITY * noise
            # A long step can fail, as that of a stiff equation does.
            factors = jnp.where(self.rate * step < -1, jnp.nan, 1 + moves)
            return pair[0] * factors.prod(), pair[1] * (1 + moves.sum())

        return jax.lax.fori_loop(0, self.steps // 4, coarse_step, (jnp.ones(()), jnp.ones(())))


class Pair(AbstractJumpProcess):
    _tables: EulerPair
    dtype = np.dtype(float)

    def _workload(self):
        return Workload(8, float(self._tables.steps))


class Growth(jc.AbstractProcess):
    rate: float = 1.0
    finest: int = 10

    def _pair(self, level):
        if level > self.finest:
            raise ValueError("too many steps")
        return Pair(EulerPair(np.int32(4 ** (level + 1)), np.float64(self.rate)))

    def sample(self, key):
        return self._pair(0).sample(key)[0]

    def _needs_float64(self):
        return True

    def _levels(self):
        return self._pair


class Normal(jc.AbstractProcess):
    def sample(self, key):
        return jax.random.normal(key)

    def _workload(self):
        return Workload(8, 10.0)


class ExactNormal(Normal):
    def _levels(self):
        return EXACT


def itself(x):
    return x


def test_the_error_over_many_keys_is_within_the_tolerance():
    # The process as given is low by 0.28.
    found = [jc.estimate(key, Growth(), itself, tolerance=0.03) for key in range(20)]
    assert 0.012 < np.sqrt(np.mean([(each.mean - np.e) ** 2 for each in found])) < 1.25 * 0.03
    for each in found:
        assert np.hypot(each.standard_error, each.bias) <= 0.03
        steps = each.levels[-1].work
        assert 0.5 < each.bias / (np.e - (1 + 1 / steps) ** steps) < 4
        assert each.mean == pytest.approx(sum(level.mean for level in each.levels))
        assert each.levels[0].n_paths >= each.levels[-1].n_paths


def test_levels_share_one_compilation_and_print(capsys):
    jc.estimate(0, Growth(), itself, tolerance=0.1)
    with compilations() as compiled:
        found = jc.estimate(0, Growth(), itself, tolerance=0.003, progress=True)
    assert compiled == [] and "100%" in capsys.readouterr().err
    assert len(found.levels) >= 4 and f"level {len(found.levels) - 1}:" in repr(found)


def test_one_level_where_that_is_enough():
    found = jc.estimate(0, Growth(rate=0.0), itself, tolerance=0.003)
    assert len(found.levels) == 1 and abs(found.mean - 1) < 0.009


def test_coarse_levels_that_blow_up_are_left_out():
    found = jc.estimate(0, Growth(rate=-5.0), itself, tolerance=2e-4)
    assert found.non_finite == 0 and abs(found.mean - np.exp(-5)) < 6e-4
    with pytest.warns(RuntimeWarning, match="infinite or NaN"):
        assert np.isnan(jc.estimate(0, Growth(rate=-1e4), itself, tolerance=0.1).mean)


def test_a_process_without_levels_has_its_sampling_error_controlled():
    def statistic(x):
        return {"square": x**2, "wave": jnp.exp(1j * x)}

    tolerance = {"square": 0.02, "wave": 0.002}
    found = jc.estimate(0, Normal(), statistic, tolerance=tolerance)
    assert found.bias is None and "bias not estimated" in repr(found)
    assert 0.001 < found.standard_error["wave"] < 0.002
    assert abs(found.mean["wave"] - np.exp(-0.5)) < 0.008
    assert jc.estimate(0, ExactNormal(), statistic, tolerance=0.1).bias == {"square": 0, "wave": 0}


def test_combinations_are_refined_with_their_parts():
    parts = {"growth": Growth().map(lambda x: 2 * x), "noise": ExactNormal()}
    process = jc.Independent(parts).map(lambda x: x["growth"] + x["noise"] ** 2)
    found = jc.estimate(0, process, itself, tolerance=0.03)
    assert abs(found.mean - (2 * np.e + 1)) < 0.09 and 0 < found.bias < 0.015
    assert jc.Independent([Growth(), Normal()])._levels() is None


@pytest.mark.parametrize(
    ("process", "max_work", "reason"),
    [(Growth(), 3e6, "max_work=3e\\+06"), (Growth(finest=2), np.inf, "too many steps")],
)
def test_too_tight_a_tolerance_is_refused_with_one_that_can_be_had(process, max_work, reason):
    with pytest.raises(ValueError, match=reason) as refusal:
        jc.estimate(0, process, itself, tolerance=1e-4, max_work=max_work)
    offer = float(re.search(r"tolerance=(\S+)", str(refusal.value))[1])
    found = jc.estimate(0, process, itself, tolerance=offer, max_work=max_work)
    assert offer < 0.1 and abs(found.mean - np.e) < 3 * offer


def test_an_event_that_the_pilot_missed_is_searched_for():
    def beyond(level):
        level = np.array([level])
        return jc.estimate(0, Normal(), lambda x: x > level, tolerance=5e-6)

    with pytest.warns(RuntimeWarning, match="never seen"):
        assert np.isnan(beyond(7.0).standard_error)
    found = beyond(3.719)
    assert abs(found.mean - 1e-4) < 1.5e-5 and 0 < found.standard_error < 5e-6


@pytest.mark.parametrize("alpha", [1.0, 1.5, 1.8])
def test_an_infinite_variance_gets_a_warning(alpha):
    power = np.array([-1 / alpha])

    def pareto(x):
        return jax.scipy.special.erfc(jnp.abs(x) / np.sqrt(2)) ** power

    with pytest.warns(RuntimeWarning) as caught, jax.enable_x64(True):
        jc.estimate(0, Normal(), pareto, tolerance=0.2, max_work=1e8)
    assert "variance has not settled" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either n_paths or tolerance"),
        ({"n_paths": 10, "tolerance": 0.1}, "either n_paths or tolerance"),
        ({"tolerance": 0}, "tolerance must be in"),
        ({"tolerance": np.nan}, "tolerance must be in"),
        ({"tolerance": [0.1, 0.1]}, "shaped like the statistic"),
        ({"tolerance": 0.1, "max_work": -1}, "max_work must be in"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.estimate(0, Normal(), itself, **arguments)
