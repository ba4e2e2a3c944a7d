"""The command line: options in, a report and a figure out. The checks are in `verification`."""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from . import verification
from ._numerics import validation
from .grid import Grid
from .kernels import PowerKernel
from .measures import Stable
from .verification import Check, Comparison, Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PASSED, _FAILED, _REFUSED, _INTERRUPTED = 0, 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # argparse would print its usage too.
        raise ValueError(message)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxcut", description="Lévy-driven integrals with the optimal cutoff.")
    summary = "search for the optimal cutoff, simulate with it, and check both against the theory"
    verify = parser.add_subparsers(required=True, metavar="{verify}").add_parser(
        "verify",
        help=summary,
        description=f"For the integral of t^-sigma against a unit stable process: {summary}.",
        epilog="Exit status: 0 if every check passes, 1 if one fails, 2 for a refused request.",
    )
    add = verify.add_argument
    add("--alpha", type=float, default=1.5, help="stable index in [0.03, 2) (default: 1.5)")
    add("--sigma", type=float, default=0.3, help="singularity in [0, 1/alpha) (default: 0.3)")
    add("--horizon", "-T", type=float, default=1.0, help="the final time T (default: 1)")
    add(
        "--budget",
        type=float,
        help="expected jumps per path (default: 1000 more than the least feasible, and then a "
        "small budget at which the cap binds, which is not simulated)",
    )
    add("--paths", type=float, help="paths to draw (default: 200000, fewer for a large budget)")
    add("--seed", type=int, default=0, help="of the search's start and of the paths (default: 0)")
    add(
        "--output",
        type=Path,
        default=Path("jaxcut-output"),
        help="folder for verify.png (default: jaxcut-output)",
    )
    return parser


def _print_comparison(case: Comparison) -> None:
    print(f"\nBudget {case.budget:.6g} jumps per path{', where the cap binds' * case.capped}")
    print(f"  {'cutoff':<12}{'cost':>18}{'variance':>18}{'log c':>18}")
    for name, row in (("search", case.fit), ("closed form", case.exact), ("fixed", case.fixed)):
        print(f"  {name:<12}{row.cost:>18.10g}{row.variance:>18.10g}{row.log_c:>18.10g}")


def _print_checks(checks: list[Check]) -> list[Check]:
    for check in checks:
        verdict = "ok" if check.passed else "FAILED"
        print(f"  {verdict:<7}{check.name:<49}{check.value:>9.2g}  (limit {check.limit:.2g})")
    sys.stdout.flush()
    return checks


def _figure(title: str, grid: Grid, cases: list[Comparison], sample: Sample) -> "Figure":
    # Matplotlib is slow to load. A bare Figure needs no display.
    from matplotlib.figure import Figure

    from . import plot

    figure = Figure(figsize=(10, 7), layout="constrained")
    figure.suptitle(title)
    panels = list(figure.subplots(2, 2).flat)
    for ax, case in zip(panels, cases, strict=False):
        ax.axhline(case.fixed.log_c / np.log(10), color="C0", linestyle=":", label="fixed cutoff")
        plot.search(grid, case.fit, case.exact, decades=4, ax=ax)
        ax.set_title(f"Cutoff for {case.budget:.4g} jumps per path{': capped at 1' * case.capped}")
    if len(cases) == 1:
        plot.search_history(cases[0].fit, ax=panels[1]).set_title("Convergence of the search")
    panels[2].axhline(verification.SEARCH_ERROR, color="C3", linestyle="--", label="limit")
    for case in cases:
        label = f"{case.budget:.4g} jumps"
        plot.search_error(grid, case.fit, case.exact, label=label, ax=panels[2])
    panels[2].set_title("Search against closed form, at every node")
    # A draw that is NaN has failed a check, and must not cost the user the figure too.
    plot.density(np.nan_to_num(sample.values, nan=np.inf), sample.law, ax=panels[3])
    panels[3].set(title=f"$X_T$ from {cases[0].budget:.4g} jumps per path", xlabel="$X_T$")
    return figure


def _verify(options: argparse.Namespace) -> int:
    validation.scalar("alpha", options.alpha, verification.MIN_ALPHA, 2, "[)")
    validation.scalar("horizon", options.horizon, *verification.HORIZONS, "[]")
    measure = Stable.from_scale(options.alpha)
    kernel = PowerKernel(options.sigma)
    if not 0 <= options.alpha * options.sigma < 1:
        raise ValueError(
            f"sigma must be in [0, 1/alpha) = [0, {1 / options.alpha:.6g}), got {options.sigma:g}: "
            "the theorem needs a kernel that does not rise, and an integral that exists"
        )
    seed = validation.integer("seed", options.seed, 0, 2**32 - 1)
    paths = options.paths
    if paths is not None:
        paths = validation.integer("paths", paths, 1, verification.MAX_PATHS)
    if options.budget is not None:
        validation.scalar("budget", options.budget, 0, verification.MAX_BUDGET, "(]")
    grid = Grid(kernel, options.horizon)
    budgets = [options.budget]
    if options.budget is None:
        budgets = verification.default_budgets(grid, measure)
    cases = [verification.compare(grid, measure, budget, seed) for budget in budgets]
    # After the solvers, so that a refused problem leaves no folder, and before the long part.
    options.output.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=options.output).close()

    setting = f"alpha = {options.alpha:g}, sigma = {options.sigma:g}, T = {options.horizon:g}"
    print(f"Stable driver and kernel t^-sigma: {setting}")
    checks = []
    for case in cases:
        _print_comparison(case)
        checks += _print_checks(verification.check_search(grid, measure, case))

    print("\nAnother error, the integral of g^4 V(r), at alpha = 1, sigma = 0.2 and 1000 jumps")
    checks += _print_checks(verification.check_other_error(seed))

    print("\nPlain Adam on the raw gradient, at alpha = 1.5 and sigma = 0.3")
    checks += _print_checks(verification.check_plain_adam(seed))

    sample = verification.draw(grid, measure, cases[0], paths, seed)
    print(f"\n{sample.values.size:,} paths with the search's cutoff and Gaussian small jumps")
    checks += _print_checks(verification.check_sample(grid, measure, cases[0], sample))

    title = setting.replace("alpha", "α").replace("sigma", "σ")
    path = options.output / "verify.png"
    _figure(f"Stable driver, {title}", grid, cases, sample).savefig(path, dpi=110)
    failed = sum(not check.passed for check in checks)
    verdict = f"{failed} of {len(checks)} checks FAILED" if failed else "All checks passed"
    print(f"\n{verdict}. Figure: {path}")
    return _FAILED if failed else _PASSED


def _say(kind: str, message: Any) -> None:
    print(f"jaxcut: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `jaxcut` with these arguments, or those of the command line. Returns the exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return _verify(_parser().parse_args(arguments))
        except (ValueError, MemoryError) as error:
            _say("error", error)
        except OSError as error:
            _say("error", f"cannot write the output: {error}")
        except KeyboardInterrupt:
            return _INTERRUPTED
    return _REFUSED
