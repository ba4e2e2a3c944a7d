"""What kernels and cutoffs share: a user's function of t, at lags that a double cannot hold too.

Next to each anchor the function is called down to a floor, and follows its log-log slope below.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics.backend import stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_NO_CAP, Scaled, log_size, safe_log, snapped
from .._numerics.pytrees import InternalModule
from .._numerics.timeaxis import Nodes
from .._numerics.types import Data, Int, Scalar, Values, Vector
from .._numerics.validation import warn
from .functions import Hooked

# Candidate floors next to 0, as log lags. The deepest where the function is representable is used.
_LADDER = -np.array([1.0, 2, 3, 5, 8, 12, 18, 25, 35, 50, 70, 100, 140, 200, 300, 450, 600])
# Next to another anchor a lag of 2^-36 of it keeps 16 bits.
_RELATIVE_LADDER = np.log(2.0) * np.array([-28.0, -32.0, -36.0])
_LOG_REPRESENTABLE = 660.0


class Continued(InternalModule):
    """`function` on nodes. The tables have a row for each anchor, and a column for each side."""

    function: Callable[[Values], Values]
    name: str = eqx.field(static=True)
    anchors: Values
    floor: Values
    slope: Values
    unsettled: Values

    def __init__(self, name: str, function: Callable[[Values], Values], anchors: Values):
        """`anchors` must be sorted, and the first is where the function's domain starts."""
        self.function, self.name, self.anchors = function, name, anchors
        anchor = stop_gradient(anchors)[:, None, None]
        padded = np.concatenate([np.full(len(_LADDER) - 3, _RELATIVE_LADDER[0]), _RELATIVE_LADDER])
        ladder = xp.where(anchor == 0, _LADDER, safe_log(xp.abs(anchor)) + padded)
        times = anchor + np.array([[-1.0], [1.0]]) * xp.exp(ladder)
        rungs = xp.log(xp.abs(times - anchor))
        # Before its domain a function may have a value and no derivative, as t^p has for whole p.
        before = np.arange(2 * len(anchors)).reshape(-1, 2, 1) == 0
        logs = xp.where(before, np.nan, stop_gradient(self._call(times).log_scale))

        usable = xp.abs(logs) < _LOG_REPRESENTABLE
        usable = usable[..., 2:] & usable[..., 1:-1] & usable[..., :-2]
        deepest = len(_LADDER) - 1 - xp.argmax(usable[..., ::-1], axis=-1)

        def rung(array: Values, offset: int) -> Values:
            index = xp.minimum(deepest + offset, len(_LADDER) - 1)
            return xp.take_along_axis(array, index[..., None], axis=-1)[..., 0]

        def slope_between(offset: int) -> Values:
            run = rung(rungs, offset) - rung(rungs, offset - 1)
            return (rung(logs, offset) - rung(logs, offset - 1)) / xp.where(run == 0, 1.0, run)

        # A zero or infinity that the slope does not explain is real, not underflow.
        expected = rung(logs, 0) + slope_between(0) * (rung(rungs, 1) - rung(rungs, 0))
        real = (xp.abs(rung(logs, 1)) >= LOG_NO_CAP) & (xp.abs(expected) < 300)
        follows = usable.any(axis=-1) & ~real
        drift = xp.abs(slope_between(0) - slope_between(-1))
        # Lags within rounding of a later anchor carry weight only at a pole.
        matters = xp.where(
            anchor[..., 0] == 0, drift > 1e-6, (drift > 1e-3) & (slope_between(0) < -0.01)
        )
        self.unsettled = follows & matters
        self.floor = xp.where(follows, rung(rungs, 0), rungs[..., -1])

        # Called again on good points alone, since an overflow would put NaN in the gradient.
        good = times.ravel()[xp.argmin(xp.nan_to_num(xp.abs(logs), nan=xp.inf))]
        pair = xp.where(follows, xp.stack([rung(times, 0), rung(times, -1)]), good)
        deep, shallow = self._call(pair).log_scale
        slope = (deep - shallow) / xp.where(follows, rung(rungs, 0) - rung(rungs, -1), 1.0)
        self.slope = xp.where(follows, snapped(slope, 1e-7), 0.0)

    def _call(self, times: Values) -> Scaled:
        values = self.function(times)
        # The stand-in for log 0 is beyond a float32.
        log = xp.log if values.dtype == np.float32 else log_size
        return Scaled(xp.sign(values), log(xp.abs(values)))

    def __call__(self, nodes: Nodes, row: Int[Data, "*shape"] | None = None) -> Scaled:
        """The sign and the logarithm of the size. `row` is each anchor's index, if at hand."""
        if row is None:
            # Unrolled, the search fuses with a sampler's loop.
            method = {"method": "scan_unrolled"} if is_traced(nodes.anchor) else {}
            row = xp.searchsorted(self.anchors[:-1], nodes.anchor, **method)
        known = self.anchors[row] == nodes.anchor
        side = (nodes.direction > 0).astype(np.int32)
        log_lag = xp.where(known, xp.maximum(nodes.log_lag, self.floor[row, side]), nodes.log_lag)
        times = nodes.anchor + nodes.direction * xp.exp(log_lag)
        sign, log_value = self._call(times)
        # The lag that the function saw, after the rounding of anchor + lag.
        seen = xp.log(xp.where(known, xp.abs(times - nodes.anchor), 1.0))
        shortfall = xp.where(known, nodes.log_lag - seen, 0.0)
        return Scaled(sign, log_value + self.slope[row, side] * shortfall)

    def for_float32(self) -> "Continued":
        """With floors that a float32 time can tell from their anchors."""
        anchors = self.anchors[:, None]
        relative = np.log(np.abs(anchors) * 2.0**-21 + 1e-30)
        at_zero = -60 / np.maximum(np.abs(self.slope), 2)
        floor = np.maximum(self.floor, np.where(anchors == 0, at_zero, relative))
        return eqx.tree_at(lambda continued: continued.floor, self, floor)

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


class TimeFunction(Hooked):
    def __check_init__(self) -> None:
        self._read_hooks({"log_value" if self._in_logs() else "value": None})

    @abc.abstractmethod
    def __call__(self, t: ArrayLike) -> Values: ...

    def value(self, t: Scalar) -> Scalar:
        """The function at one time. A subclass gives this or `log_value`."""
        return self(t)

    def log_value(self, log_t: Scalar) -> Scalar:
        """The logarithm of a positive function, from that of one time.

        It is exact at times that a double cannot hold, where `value` is continued as a power law.
        """
        raise TypeError(f"{type(self).__name__} must define value(t) or log_value(log_t)")

    def _in_logs(self) -> bool:
        """If a subclass gives neither method, `log_value` says so."""
        kind = type(self)
        return kind.value is TimeFunction.value or kind.log_value is not TimeFunction.log_value

    def _on_times(self) -> Callable[[Values], Values]:
        """The function of an array of times, as a pytree."""
        if self._in_logs():
            return Partial(_exp_of_logs, self._hook("log_value"))
        return self._hook("value")

    def _on_nodes(self, name: str, anchors: Vector) -> Callable[[Nodes], Scaled]:
        """The sign and the logarithm, as a pytree. It may be singular at the anchors."""
        if self._in_logs():
            return Partial(_from_logs, self._hook("log_value"))
        return Continued(name, self._hook("value"), xp.asarray(anchors))


def _exp_of_logs(log_value: Callable[[Values], Values], t: Values) -> Values:
    return xp.exp(log_value(xp.log(t)))


def _from_logs(log_value: Callable[[Values], Values], nodes: Nodes) -> Scaled:
    return Scaled(xp.ones_like(nodes.log_lag), log_value(nodes.log_times))
