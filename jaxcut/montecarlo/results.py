"""What an estimate returns, and how it prints."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.internals import is_traced
from .._numerics.printing import Printable, html_table, short

_PRINTED_VALUES, _TABLE_ROWS = 12, 20


class _Text(str):
    """Prints without quotes inside a container."""

    __repr__ = str.__str__


def _printed(tree: Any) -> str:
    def text(leaf: Any) -> str:
        if is_traced(leaf) or not np.ndim(leaf) or np.size(leaf) > _PRINTED_VALUES:
            return short(leaf)
        return f"[{', '.join(map(text, np.asarray(leaf)))}]"

    return repr(jax.tree.map(lambda leaf: _Text(text(leaf)), tree))


def _entries(tree: Any) -> dict[str, Any]:
    """Each number of a pytree, under the indices that reach it."""
    return {
        jax.tree_util.keystr(path) + (str(list(index)) if index else ""): value
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index, value in np.ndenumerate(leaf)
    }


class Level(NamedTuple):
    """One term of a multilevel sum. The first is a mean, and each later one a correction to it.

    Attributes:
        work: about how many jumps and time steps one path takes.
    """

    work: float
    n_paths: int
    mean: Any
    standard_error: Any


class Estimate(Printable):
    """A Monte Carlo mean, in NumPy and with the statistic's structure and shapes.

    Attributes:
        mean: the sample mean.
        standard_error: its standard error; for a complex statistic, that of its distance from the
            true mean. It is not finite if every path gave one value, or if the variance is
            known to be infinite.
        n_paths: the number of paths.
        non_finite: how many of them gave an infinite or NaN value, or held a NaN themselves. None
            is left out of the mean.
        bias: with `tolerance`, the estimated size of the error from cutoffs and time steps. It is
            None if it was not estimated.
        levels: with `tolerance`, the terms of the sum. Each has `work` (about the jumps and steps
            of one path), `n_paths`, `mean` and `standard_error`.

    >>> import jaxcut as jc
    >>> found = jc.estimate(0, jc.LevyProcess(jc.Brownian(), 1.0), lambda z: z, n_paths=10_000)
    >>> round(float(found.standard_error), 3)
    0.01
    """

    mean: Any
    standard_error: Any
    n_paths: int
    non_finite: int
    bias: Any = None
    levels: tuple[Level, ...] = ()

    def __repr__(self) -> str:
        names = ["mean", "standard_error", "n_paths", "non_finite"]
        shown = [f"{name}={_printed(getattr(self, name))}" for name in names]
        if self.levels:
            shown.append(
                "bias not estimated" if self.bias is None else f"bias={_printed(self.bias)}"
            )
        lines = [f"Estimate({', '.join(shown)})"]
        for number, (work, n_paths, mean, error) in enumerate(self.levels):
            size = f"{n_paths:>13,} paths of work {work:>9,.0f}"
            lines.append(f"  level {number}: {size}  {_printed(mean)} ± {_printed(error)}")
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        if is_traced(self):
            return None
        columns = {"mean": self.mean, "standard error": self.standard_error, "bias": self.bias}
        shown = {name: _entries(tree) for name, tree in columns.items() if tree is not None}
        rows = [[name, *(each[name] for each in shown.values())] for name in shown["mean"]]
        if len(rows) > _TABLE_ROWS:
            rows = [*rows[: _TABLE_ROWS // 2], ["…"], *rows[-_TABLE_ROWS // 2 :]]
        title = f"Estimate from {self.n_paths:,} paths"
        title += f", of which {self.non_finite:,} are not finite" * bool(self.non_finite)
        return html_table(title, rows, ("", *shown))
