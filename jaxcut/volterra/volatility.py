"""The deterministic volatility a(s) of a Volterra process: a function, or a value per interval."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax.tree_util import Partial

from .._numerics import validation
from .._numerics.backend import xp
from .._numerics.logspace import Scaled, safe_log, snapped
from .._numerics.pytrees import InternalModule
from .._numerics.timeaxis import Nodes, interval_at
from .._numerics.types import Data, Int, Scalar, Vector
from .._user.functions import call_elementwise, scalar_function
from .._user.tabulation import on_times
from .._user.time_functions import Continued


class ByInterval(InternalModule):
    """`values[i]` on the interval that ends at `times[i]`."""

    times: Vector
    values: Vector

    def __call__(self, nodes: Nodes, row: Int[Data, "*shape"] | None = None) -> Scaled:
        """`row` is each node's interval, if at hand."""
        value = xp.asarray(self.values)[interval_at(self.times, nodes) if row is None else row]
        return Scaled(xp.sign(value), safe_log(xp.abs(value)))


Volatility = Continued | ByInterval


def _constant(level: Scalar, _time: Scalar) -> Scalar:
    return level


def checked_volatility(volatility: Any, start: float, times: Vector) -> Any:
    """None, a pytree function, or an array whose last entries are those of the intervals."""
    if volatility is None:
        return None
    end = times.max()
    if callable(volatility):
        return scalar_function("volatility", volatility, lambda it: on_times(it, start, end))
    if isinstance(volatility, str):
        raise TypeError(f"volatility must be a function of s or numbers, got {volatility!r:.80}")
    values = validation.in_range("volatility", volatility)
    if values.ndim == 0:
        return Partial(_constant, validation.scalar("volatility", values))
    check_by_interval("volatility", values.shape, start, times)
    return values.copy()


def check_by_interval(name: str, shape: tuple[int, ...], start: float, times: Vector) -> None:
    if (np.diff(times) <= 0).any():
        raise ValueError(f"with a value of {name} for each interval, the times must increase")
    # A first time that is the start ends no interval, and may have a value or none.
    if shape not in (times.shape, times[times > start].shape):
        raise ValueError(
            f"{name} must have one value for each interval that ends at one of the grid's "
            f"{len(times):,} times, or be one number, got shape {shape}"
        )


def on_nodes(volatility: Callable[..., Any] | Vector, edges: Vector, times: Vector) -> Volatility:
    """Where a lag is lost in rounding, a is the limit from its side."""
    if not callable(volatility):
        return ByInterval(times, volatility[-len(times) :])
    continued = Continued("volatility", Partial(call_elementwise, volatility), xp.asarray(edges))
    # Far from time 0, the plain derivative of a smooth function looks like a faint power law.
    return eqx.tree_at(lambda c: c.slope, continued, snapped(continued.slope, 1e-4))
