"""A warning for effects that are too large for a sampler's floating-point type."""

import numpy as np
from jax.typing import DTypeLike

from .._numerics import validation
from .._numerics.piecewise import evaluate
from .._numerics.rules import POINTS, WEIGHTS
from .._numerics.timeaxis import Nodes
from ..model import Model
from .cells import Cells

# A run of a billion paths should expect an overflow of this probability.
_NOTABLE_RISK = 1e-9
_MOST_CELLS = 4096


def warn_of_overflow(model: Model, cells: Cells, dtype: DTypeLike, gain: float = 1.0) -> None:
    """An effect is at most `gain` times the model's kernel times the jump."""
    # An estimate will do, so a long table is sampled.
    stride = len(cells.width) // _MOST_CELLS + 1
    rows, x = np.arange(0, len(cells.width), stride)[:, None], POINTS - 0.5
    log_lag = cells.middle[rows] - x * cells.width[rows]
    columns = np.broadcast_arrays(cells.anchor[rows], cells.direction[rows], log_lag)
    log_gain = model.log_weight(Nodes(*map(np.ravel, columns))).reshape(log_lag.shape)
    needed = np.log(float(np.finfo(np.dtype(dtype)).max) / gain) - np.maximum(log_gain, -1e5)
    log_tails = model.primitives.log_tails(np.maximum(needed, evaluate(cells.log_level, rows, x)))
    risk = stride * ((np.exp(log_tails + log_lag) * cells.width[rows]) @ WEIGHTS).sum()
    if risk > _NOTABLE_RISK:
        advice = "; use dtype=float64" if dtype == np.float32 else ""
        validation.warn(
            f"a jump will overflow {np.dtype(dtype)} in about {-np.expm1(-risk):.1e} of the paths, "
            f"which will be infinite or NaN{advice}"
        )
