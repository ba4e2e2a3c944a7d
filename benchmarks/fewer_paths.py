"""An arithmetic Asian call under CGMY, with a control and Sobol points, beside SciPy's points."""

import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax.numpy as jnp
import numpy as np
from harness import best_in_turns, print_machine, print_table
from scipy import integrate, special, stats

import jaxcut as jc

DATES, MEASURE = np.arange(1, 27) / 26, jc.CGMY(1, 5, 8, 0.5).risk_neutral()
CALM = jc.CGMY(0.2703, 17.56, 54.82, 0.8).risk_neutral()
TOLERANCE, SCRAMBLES, BLOCK = 1e-4, 16, 2**11


def asian(z: Any, xp: Any = jnp) -> Any:
    return xp.maximum(100 * xp.exp(z).mean(axis=-1) - 100, 0)


def geometric(z: Any, xp: Any = jnp) -> Any:
    return xp.maximum(100 * xp.exp(z.mean(axis=-1)) - 100, 0)


def geometric_price(measure: Any) -> float:
    def integrand(u: float) -> float:
        w = 2 + 1j * u
        return (np.exp(np.mean(measure.cumulant(w * DATES))) / w / (w - 1)).real

    return 100 * integrate.quad(integrand, 0, 400, limit=200, epsabs=1e-12)[0] / np.pi


def by_hand(table: np.ndarray, known: float, factor: float, n_paths: int) -> float:
    """`table` has an increment's quantiles at even logits from -25 to 25."""

    def scramble(seed: int) -> float:
        points, total = stats.qmc.Sobol(len(DATES), bits=32, seed=seed), 0.0
        count = -(-n_paths // SCRAMBLES // BLOCK)
        for _ in range(count):
            place = (special.logit(points.random(BLOCK) + 2.0**-33) + 25) * ((len(table) - 1) / 50)
            row = place.astype(int)
            z = (table[row] + (place - row) * slopes[row]).cumsum(axis=1)
            total += (asian(z, np) - factor * (geometric(z, np) - known)).mean()
        return total / count

    slopes = np.diff(table)
    with ThreadPoolExecutor(2) as pool:
        return float(np.mean(list(pool.map(scramble, range(SCRAMBLES)))))


def variances(measure: Any) -> list[Any]:
    """The mean over eight keys, since each error comes from few scrambles."""
    process, control = jc.LevyProcess(measure, DATES), (geometric, geometric_price(measure))

    def variance(**options: Any) -> float:
        found = [
            jc.estimate(key, process, asian, 2**22, progress=False, **options) for key in range(8)
        ]
        return np.mean([each.standard_error**2 for each in found])

    ways = {"points": "sobol"}, {"control": control}, {"points": "sobol", "control": control}
    plain, volatility = variance(), float(measure.law().variance) ** 0.5
    return [volatility, *(plain / variance(**options) for options in ways)]


def times(run: Any, process: Any, control: Any) -> Iterator[list[Any]]:
    """The peer is given its table, its coefficient and its number of paths."""
    ours = functools.partial(run, 0, tolerance=TOLERANCE, control=control, points="sobol")
    found, pilot = ours(), jc.simulate(1, process, 10**5)
    factor = np.polyfit(geometric(pilot, np), asian(pilot, np), 1)[0]
    table = MEASURE.law(DATES[0]).quantile(special.expit(np.linspace(-25, 25, 2**14)))
    theirs = functools.partial(by_hand, table, control[1], factor, found.n_paths)
    assert abs(theirs() - found.mean) < 6 * TOLERANCE
    best = best_in_turns({"jaxcut": ours, "SciPy": theirs}, 2)
    yield [f"{found.n_paths:,}", best["jaxcut"], best["SciPy"], best["SciPy"] / best["jaxcut"]]


def main() -> None:
    print_machine()
    process, control = jc.LevyProcess(MEASURE, DATES), (geometric, geometric_price(MEASURE))

    def run(key: int, **options: Any) -> jc.Estimate:
        return jc.estimate(key, process, asian, progress=False, **options)

    header = ["volatility", "Sobol points", "the control", "both"]
    print_table("The variance is cut by", header, map(variances, (CALM, MEASURE)))
    header = ["paths", "s", "SciPy's points, s", "× peer"]
    print_table(f"The price to {TOLERANCE:g}", header, times(run, process, control))


if __name__ == "__main__":
    main()
