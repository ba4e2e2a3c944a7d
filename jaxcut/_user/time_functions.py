"""What kernels and cutoffs share: the public methods that define a function of time."""

import abc
from collections.abc import Callable

from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics.backend import xp
from .._numerics.logspace import Scaled
from .._numerics.timeaxis import Nodes
from .._numerics.types import Scalar, Values, Vector
from .continuation import Continued
from .functions import Hooked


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
