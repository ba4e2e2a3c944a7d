"""How things are shown: one-line printing, tables for a notebook, and progress bars."""

import dataclasses
import html
import sys
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

from .internals import is_traced
from .pytrees import InternalModule

_DELAY = 2.0


def short(value: Any) -> str:
    """A value as it appears in a one-line `repr`."""
    if isinstance(value, jax.tree_util.Partial):
        return getattr(value.func, "__name__", "function")
    if eqx.is_array(value) or isinstance(value, float):
        if is_traced(value):
            return "<traced>"
        return f"{value:.6g}" if np.ndim(value) == 0 else f"<{np.size(value)} values>"
    if isinstance(value, tuple) and len(value) > 4:
        return f"<{len(value)} values>"
    if isinstance(value, eqx.Module) and not isinstance(value, Printable):
        # A snapshot stands for its function, and a plain function has a name.
        function = getattr(value, "function", value)
        return getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    return repr(value)


def html_table(title: str, rows: list[list[Any]], header: tuple[str, ...] = ()) -> str:
    """For a notebook. The first entry of each row names it."""

    def cells(tag: str, entries: Any) -> str:
        texts = (each if isinstance(each, str) else short(each) for each in entries)
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    lines = [cells("th", header)] * bool(header)
    lines += [cells("th", row[:1]) + cells("td", row[1:]) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


class Printable(eqx.Module):
    """A module that prints as one short line."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Only public methods need Equinox's slow binding, which keeps their docstrings.
            return (InternalModule if name[:1] == "_" else eqx.Module).__getattribute__(self, name)

    def _shown(self) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if not name.startswith("_")}

    def __hash__(self) -> int:
        # `jax.jit(process.sample)` hashes the object, and Equinox's hash fails on arrays.
        return id(self)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={short(value)}" for name, value in self._shown().items())
        return f"{type(self).__name__}({shown})"


def progress_bar(total: float | None, unit: str, *, shown: bool | None = None) -> tqdm:
    """By default it appears after two seconds, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    delay = _DELAY if shown is None else 0.0
    shown = watched and jax.process_index() == 0 if shown is None else shown
    return tqdm(total=total, unit=unit, unit_scale=True, disable=not shown, delay=delay)
