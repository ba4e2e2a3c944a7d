"""The default accelerator: its paths against the CPU's, and its speed beside a textbook `vmap`.

It needs only the package's own dependencies. With no accelerator it runs small, on the CPU.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import best_seconds, print_machine, print_table

import jaxcut as jc

ALPHA, SIGMA, JUMPS, DAYS = 1.5, 0.3, 1000, np.arange(1, 253) / 252
# The cutoff c t^σ keeps this many jumps of the density α |z|^(-1 - α), and leaves this variance.
LEVEL = (JUMPS * (1 - ALPHA * SIGMA) / 2) ** (-1 / ALPHA)
VARIANCE = 2 * ALPHA / (2 - ALPHA) * LEVEL ** (2 - ALPHA) / (1 - ALPHA * SIGMA)
ROUGH, FLOOR = jc.GammaKernel(-0.3, 1), 2 ** (1 / ALPHA) * JUMPS ** (-1 / ALPHA)
DEVICE, CPU = jax.devices()[0], jax.devices("cpu")[0]
HAS_CARD = DEVICE.platform != "cpu"
# Paths that fill a card, and those of one textbook launch, which holds all their jumps at once.
PATHS = {
    "X_T": (2**24, 2**17),
    "daily paths": (2**21, 2**18),
    "SDE": (2**22, 2**20),
    "Volterra": (2**19, 2**10),
}


def gain(x: Any) -> Any:
    return 1 + 0.5 * x / jnp.sqrt(1 + x * x)


def processes(dtype: type) -> dict[str, jc.AbstractProcess]:
    grid, stable = jc.Grid(jc.PowerKernel(SIGMA)), jc.Stable(ALPHA)
    noise = jc.LevyIntegral(grid, stable, jc.PowerCutoff(LEVEL, SIGMA), dtype=dtype)
    rough, level = jc.VolterraGrid(ROUGH, DAYS), jc.ConstantCutoff(FLOOR)
    return {
        "X_T": noise,
        "daily paths": jc.LevyProcess(jc.NIG(15, -5, 0.5), DAYS, dtype=dtype),
        "SDE": jc.SDE(noise, 0.0, drift=lambda t, x: -x, jump=lambda t, x: gain(x), max_step=1),
        "Volterra": jc.Volterra(rough, stable, level, small_jumps="drop", dtype=dtype),
    }


def pareto(key: jax.Array, shape: tuple[int, ...], dtype: type) -> jax.Array:
    draw = jax.random.uniform(key, shape, dtype) - 0.5
    return jnp.copysign((2 * jnp.abs(draw)) ** (-1 / ALPHA), draw)


def jumps(key: jax.Array, dtype: type) -> jax.Array:
    """A Poisson number of them, padded with zeros."""
    count, sizes = jax.random.split(key)
    kept = jnp.arange(JUMPS + 160) < jax.random.poisson(count, JUMPS)
    return jnp.where(kept, pareto(sizes, kept.shape, dtype), 0)


def terminal(dtype: type, key: jax.Array) -> jax.Array:
    first, second = jax.random.split(key)
    return LEVEL * jumps(first, dtype).sum() + VARIANCE**0.5 * jax.random.normal(second, (), dtype)


def daily(dtype: type, key: jax.Array) -> jax.Array:
    clock, normal = jax.random.split(key)
    delta, gamma = 0.5 / 252, (15**2 - 5**2) ** 0.5
    time = delta**2 * jax.random.wald(clock, 1 / (delta * gamma), DAYS.shape, dtype)
    return jnp.cumsum(-5 * time + jnp.sqrt(time) * jax.random.normal(normal, DAYS.shape, dtype))


def equation(dtype: type, key: jax.Array) -> jax.Array:
    """Platen's scheme between jumps, on the clock u = t^(1 - ασ) of the jumps and the variance."""

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x, t, u, key = state
        key, spacing, normal, size = jax.random.split(key, 4)
        later = jnp.minimum(u + jax.random.exponential(spacing, (), dtype) / JUMPS, 1)
        time, draw = later ** (1 / (1 - ALPHA * SIGMA)), jax.random.normal(normal, (), dtype)
        deviation, middle = jnp.sqrt(VARIANCE * (later - u)), x - x * (time - t)
        here = gain(x) * deviation
        up, down = gain(middle + here) * deviation, gain(middle - here) * deviation
        noise = (up + down + 2 * here) * draw + (up - down) * (draw * draw - 1)
        x += noise / 4 - (x + middle + here * draw) * (time - t) / 2
        return x + gain(x) * LEVEL * pareto(size, (), dtype) * (later < 1), time, later, key

    zero = jnp.zeros((), dtype)
    return jax.lax.while_loop(lambda state: state[2] < 1, step, (zero, zero, zero, key))[0]


def volterra(dtype: type, key: jax.Array) -> jax.Array:
    first, second = jax.random.split(key)
    sizes = FLOOR * jumps(first, dtype)
    lags = DAYS.astype(dtype)[:, None] - jax.random.uniform(second, sizes.shape, dtype)
    return (jnp.where(lags > 0, lags**-0.3 * jnp.exp(-lags), 0) * sizes).sum(axis=1)


TEXTBOOK = {"X_T": terminal, "daily paths": daily, "SDE": equation, "Volterra": volterra}


def agreement(process: jc.AbstractProcess, dtype: type) -> float:
    """The share of rows on which the devices agree. Rounding may decide a jump at the cutoff."""
    here, there = (
        np.asarray(
            jc.simulate(0, process, 2000 if HAS_CARD else 50, devices=[each], progress=False)
        )
        for each in (DEVICE, CPU)
    )
    scale = np.abs(there).reshape(len(there), -1).max(axis=1) + np.median(np.abs(there))
    gaps = np.abs(here - there).reshape(len(there), -1).max(axis=1)
    return float(np.mean(gaps <= (1e-9 if dtype == np.float64 else 1e-3) * scale))


def rate(function: Callable[[], Any], paths: int) -> float:
    return paths / best_seconds(function, 2 if HAS_CARD else 1)


def speeds(name: str, process: jc.AbstractProcess, dtype: type) -> list[float]:
    paths, launch = PATHS[name] if HAS_CARD else (256, 8)
    draw, keys = (
        partial(jc.simulate, 0, process, progress=False),
        jax.random.split(jax.random.key(0), launch),
    )
    own = rate(partial(draw, paths, devices=[DEVICE]), paths)
    textbook = rate(partial(jax.jit(jax.vmap(partial(TEXTBOOK[name], dtype))), keys), launch)
    few = max(paths // 256, 256)
    return [own / 1e6, own / textbook, own / rate(partial(draw, few, devices=[CPU]), few)]


def rows(measure: Callable[..., list[float]]) -> Iterator[list[Any]]:
    for dtype, built in BUILT.items():
        with jax.enable_x64(dtype == np.float64):
            for name, process in built.items():
                yield [name, dtype.__name__, *measure(name, process, dtype)]


if __name__ == "__main__":
    print_machine()
    BUILT = {dtype: processes(dtype) for dtype in (np.float64, np.float32)}
    checks = list(rows(lambda _, process, dtype: [agreement(process, dtype)]))
    print_table("Against the CPU, for one key", ["sampler", "dtype", "share of equal rows"], checks)
    if not all(share >= 0.99 for *_, share in checks):
        sys.exit("the device's paths differ from the CPU's")
    header = ["sampler", "dtype", "M paths/s", "× textbook vmap", "× this host's CPU"]
    print_table(f"On {DEVICE.device_kind}", header, rows(speeds))
