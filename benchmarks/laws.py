"""Option surfaces, likelihoods and fits, beside cosines in NumPy, SciPy and two other packages."""

import functools
from collections.abc import Iterator
from typing import Any

import foureng
import jax
import levy
import numpy as np
from arch.data import sp500
from harness import best_in_turns, best_seconds, print_machine, print_table, seconds
from scipy import special, stats

import jaxcut as jc

CGMY = 1.0, 5.0, 8.0, 0.5
STRIKES, MATURITIES = np.linspace(60, 140, 41), np.geomspace(1 / 52, 2, 8)
RETURNS = np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))


def puts(parameters: Any = CGMY) -> Any:
    return jc.european(jc.CGMY(*parameters), 100.0, STRIKES, MATURITIES[:, None], call=False)


def cosines(terms: int = 1024) -> np.ndarray:
    """The method of Fang and Oosterlee (2008), with one matrix product for each maturity."""
    c, g, m, y = CGMY

    def cumulant(w: Any) -> Any:
        return c * special.gamma(-y) * ((m - w) ** y - m**y + (g + w) ** y - g**y)

    rows = []
    for t in MATURITIES:
        reach = 4 + 3 * np.sqrt(t)
        u = np.arange(1, terms) * np.pi / (2 * reach)
        waves = np.exp(t * (cumulant(1j * u) - 1j * u * cumulant(1.0)))
        payoff = np.sin(u * reach) / u
        payoff -= (np.cos(u * reach) + u * np.sin(u * reach) - np.exp(-reach)) / (1 + u**2)
        phases = np.exp(1j * np.outer(np.log(100 / STRIKES) + reach, u))
        first = (reach - 1 + np.exp(-reach)) / 2
        rows.append(STRIKES * (first + (phases @ (waves * payoff)).real) / reach)
    return np.array(rows)


def package(method: str) -> np.ndarray:
    model = foureng.CgmyParams(*CGMY)
    forwards = (foureng.ForwardSpec(100.0, 0.0, 0.0, t) for t in MATURITIES)
    return np.array(
        [foureng.price_strip("cgmy", method, STRIKES, f, model, cp=-1) for f in forwards]
    )


def surfaces() -> Iterator[list[Any]]:
    traced, jacobian = jax.jit(puts), jax.jit(jax.jacfwd(puts))
    methods = {
        "jaxcut, direct": puts,
        "jaxcut, under jit": lambda: traced(CGMY),
        "1,024 cosines in NumPy": cosines,
        "fourier-option-pricer, cosines": functools.partial(package, "cos"),
        "fourier-option-pricer, contour": functools.partial(package, "contour"),
    }
    truth, times = package("contour"), best_in_turns(methods)
    for name, method in methods.items():
        yield [name, 1e3 * times[name], float(np.abs(method() - truth).max())]
    yield ["jaxcut's Jacobian, under jit", 1e3 * best_seconds(lambda: jacobian(CGMY)), ""]


def likelihoods() -> Iterator[list[Any]]:
    point = np.array([1.53, 0.0059, -0.16, 0.0008])

    def stable(p: Any) -> Any:
        return jc.Stable.from_scale(*p[:3], loc=p[3]).law().logpdf(RETURNS).sum()

    def scipy_stable() -> float:
        return stats.levy_stable.logpdf(RETURNS, point[0], point[2], point[3], point[1]).sum()

    tasks = {
        "stable fit, first call; levy-stable": (
            seconds(lambda: jc.fit(jc.Stable, RETURNS)),
            seconds(lambda: levy.fit(RETURNS)),
        ),
        "NIG fit; SciPy": (
            best_seconds(lambda: jc.fit(jc.NIG, RETURNS)),
            best_seconds(lambda: stats.norminvgauss.fit(RETURNS)),
        ),
        "stable log-likelihood and gradient under jit; SciPy's value": (
            best_seconds(functools.partial(jax.jit(jax.value_and_grad(stable)), point)),
            seconds(scipy_stable),
        ),
    }
    for name, (ours, theirs) in tasks.items():
        yield [name, ours, theirs, theirs / ours]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    print_table("5,030 returns", ["task; peer", "s", "peer's s", "× peer"], likelihoods())
    print_table("8 × 41 CGMY puts", ["method", "ms", "worst difference"], surfaces())


if __name__ == "__main__":
    main()
