"""How much of a process is lost with its small jumps."""

import numpy as np

from .._numerics.backend import numpy_or_jit
from .._numerics.logspace import log_sum
from .._numerics.roots import decreasing_root
from .._numerics.types import Scalar
from ..cutoffs import AbstractCutoff
from ..grid import AbstractGrid
from ..measures.base import AbstractMeasure
from ..model import model_of

# Effects are clipped at this many deviations of their sum, so that the whole has a variance.
_CLIP = 5.0
_MOST_NODES = 2048


@numpy_or_jit
def dropped_share(grid: AbstractGrid, measure: AbstractMeasure, cutoff: AbstractCutoff) -> float:
    """The share of the variance that is in the jumps below the cutoff, to a few percent."""
    model = model_of(grid, measure, cutoff)
    stride = (model.geometry.size // _MOST_NODES) | 1
    nodes = model.geometry.nodes()
    nodes = type(nodes)(*(x[::stride] for x in (nodes.anchor, nodes.direction, nodes.log_lag)))
    log_times = model.geometry.log_weights()[::stride] + np.log(stride)
    log_gain = np.maximum(model.log_weight(nodes), -1e5)
    log_dropped = log_sum(model.variance(nodes).log_scale + log_times)
    if log_dropped < -1e5:
        return 0.0
    whole, sigma = measure._primitives(), measure._parts().sigma or 0.0

    def excess(log_clip: Scalar) -> tuple[Scalar, None]:
        """log(the clipped variance / (clip / _CLIP)^2)."""
        log_size = log_clip - log_gain
        small = np.logaddexp(whole.log_variance(log_size), 2 * np.log(sigma))
        logs = np.logaddexp(whole.log_tail(log_size), small - 2 * log_size)
        return log_sum(logs + log_times) + 2 * np.log(_CLIP), None

    log_clip = decreasing_root(excess, log_dropped / 2 + 3, 1e-3).x
    return float(np.exp(min(log_dropped - 2 * (log_clip - np.log(_CLIP)), 0)))
