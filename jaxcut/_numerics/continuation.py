"""A user's function of t, continued to lags that a double cannot hold.

Next to each anchor the function is called down to a floor, and follows its log-log slope below.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .functions import call_elementwise
from .logspace import LOG_NO_CAP, Scaled, log_size, safe_log, snapped
from .timeaxis import Nodes
from .validation import warn

# Candidate floors next to 0, as log lags. The deepest where the function is representable is used.
_LADDER = -np.array([1.0, 2, 3, 5, 8, 12, 18, 25, 35, 50, 70, 100, 140, 200, 300, 450, 600])
# Next to another anchor a lag of 2^-36 of it keeps 16 bits.
_RELATIVE_LADDER = np.log(2.0) * np.array([-28.0, -32.0, -36.0])
_LOG_REPRESENTABLE = 660.0


class Continued(eqx.Module):
    """`function` on nodes. The tables have a row for each anchor, and a column for each side."""

    function: Callable[..., Any]
    name: str = eqx.field(static=True)
    anchors: Array
    floor: Array
    slope: Array
    unsettled: Array

    def __init__(self, name: str, function: Callable[..., Any], anchors: Array):
        """`anchors` must be sorted, and the first is where the function's domain starts."""
        self.function, self.name, self.anchors = function, name, anchors
        anchor = jax.lax.stop_gradient(anchors)[:, None, None]
        padded = np.concatenate([np.full(len(_LADDER) - 3, _RELATIVE_LADDER[0]), _RELATIVE_LADDER])
        ladder = jnp.where(anchor == 0, _LADDER, safe_log(jnp.abs(anchor)) + padded)
        times = anchor + np.array([[-1.0], [1.0]]) * jnp.exp(ladder)
        rungs = jnp.log(jnp.abs(times - anchor))
        # Before its domain a function may have a value and no derivative, as t^p has for whole p.
        logs = jax.lax.stop_gradient(self._call(times).log_scale).at[0, 0].set(jnp.nan)

        usable = jnp.abs(logs) < _LOG_REPRESENTABLE
        usable = usable[..., 2:] & usable[..., 1:-1] & usable[..., :-2]
        deepest = len(_LADDER) - 1 - jnp.argmax(usable[..., ::-1], axis=-1)

        def rung(array: Array, offset: int) -> Array:
            index = jnp.minimum(deepest + offset, len(_LADDER) - 1)
            return jnp.take_along_axis(array, index[..., None], axis=-1)[..., 0]

        def slope_between(offset: int) -> Array:
            run = rung(rungs, offset) - rung(rungs, offset - 1)
            return (rung(logs, offset) - rung(logs, offset - 1)) / jnp.where(run == 0, 1.0, run)

        # A zero or infinity that the slope does not explain is real, not underflow.
        expected = rung(logs, 0) + slope_between(0) * (rung(rungs, 1) - rung(rungs, 0))
        real = (jnp.abs(rung(logs, 1)) >= LOG_NO_CAP) & (jnp.abs(expected) < 300)
        follows = usable.any(axis=-1) & ~real
        drift = jnp.abs(slope_between(0) - slope_between(-1))
        self.unsettled = follows & (drift > jnp.where(anchor[..., 0] == 0, 1e-6, 1e-3))
        self.floor = jnp.where(follows, rung(rungs, 0), rungs[..., -1])

        # Called again on good points alone, since an overflow would put NaN in the gradient.
        good = times.ravel()[jnp.argmin(jnp.nan_to_num(jnp.abs(logs), nan=jnp.inf))]
        pair = jnp.where(follows, jnp.stack([rung(times, 0), rung(times, -1)]), good)
        deep, shallow = self._call(pair).log_scale
        slope = (deep - shallow) / jnp.where(follows, rung(rungs, 0) - rung(rungs, -1), 1.0)
        self.slope = jnp.where(follows, snapped(slope, 1e-7), 0.0)

    def _call(self, times: Array) -> Scaled:
        values = call_elementwise(self.name, self.function, times)
        return Scaled(jnp.sign(values), log_size(jnp.abs(values)))

    def __call__(self, nodes: Nodes) -> Scaled:
        """The sign and the logarithm of the absolute value."""
        row = jnp.minimum(jnp.searchsorted(self.anchors, nodes.anchor), len(self.anchors) - 1)
        known = self.anchors[row] == nodes.anchor
        side = (nodes.direction > 0).astype(int)
        log_lag = jnp.where(known, jnp.maximum(nodes.log_lag, self.floor[row, side]), nodes.log_lag)
        times = nodes.anchor + nodes.direction * jnp.exp(log_lag)
        sign, log_value = self._call(times)
        # The lag that the function saw, after the rounding of anchor + lag.
        seen = jnp.log(jnp.where(known, jnp.abs(times - nodes.anchor), 1.0))
        shortfall = jnp.where(known, nodes.log_lag - seen, 0.0)
        return Scaled(sign, log_value + self.slope[row, side] * shortfall)

    def warn_if_unsettled(self, start: float, end: float) -> None:
        """Warn about the first anchor in [start, end] where the end slope is still changing."""
        anchors = np.asarray(self.anchors)[:, None]
        inward = np.hstack(
            [(anchors > start) & (anchors <= end), (anchors >= start) & (anchors < end)]
        )
        rows = np.flatnonzero((np.asarray(self.unsettled) & inward).any(axis=1))
        if rows.size:
            warn(
                f"{self.name} does not settle to a power law next to t = {anchors[rows[0], 0]:g}; "
                "it is continued as one below the smallest lag that can be represented, which "
                "matters only if those lags carry weight"
            )
