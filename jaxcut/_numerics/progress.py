"""The progress bar of anything that can take long."""

import sys

import jax
from tqdm import tqdm

_DELAY = 2.0


def progress_bar(total: float | None, unit: str, *, shown: bool | None = None) -> tqdm:
    """By default it appears after two seconds, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    delay = _DELAY if shown is None else 0.0
    shown = watched and jax.process_index() == 0 if shown is None else shown
    return tqdm(total=total, unit=unit, unit_scale=True, disable=not shown, delay=delay)
