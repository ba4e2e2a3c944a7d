"""The time of a CGMY put's five derivatives, in units of the time of its price."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import best_in_turns, print_machine, print_table

import jaxcut as jc

PARAMETERS = {"spot": 100.0, "C": 0.1, "G": 4.0, "M": 6.0, "Y": 1.4}


def put(p: dict[str, Any]) -> tuple[jc.LevyProcess, Callable[[jax.Array], jax.Array]]:
    measure = jc.CGMY(p["C"], p["G"], p["M"], p["Y"])
    forward = p["spot"] * jnp.exp((0.03 - measure.cumulant(1)) / 2)
    process = jc.LevyProcess(measure, 0.5)
    return process, lambda z: np.exp(-0.015) * jnp.maximum(95 - forward * jnp.exp(z), 0)


def price(n_paths: int) -> jc.Estimate:
    return jc.estimate(0, *put(PARAMETERS), n_paths)


def rows() -> Iterator[list[Any]]:
    for n_paths in (10**5, 10**6, 10**7, 10**8):
        greeks = partial(jc.sensitivities, 0, put, PARAMETERS, n_paths)
        calls = partial(price, n_paths), partial(greeks, check=False), greeks
        unit, *others = best_in_turns(dict(enumerate(calls)), 4).values()
        yield [f"{n_paths:,}", unit, *(time / unit for time in others)]


if __name__ == "__main__":
    print_machine()
    header = ["paths", "price, s", "derivatives, in prices", "with their check"]
    print_table("A CGMY put's five derivatives", header, rows())
