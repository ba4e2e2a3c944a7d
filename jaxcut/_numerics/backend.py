"""One formula for the host and the device.

A direct call computes in NumPy, and so waits for no compiler. Under a JAX transformation the same
lines are traced. `xp` is whichever of the two is running.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .internals import eval_context, is_traced, is_tracing, unvmap_max
from .types import Data, Flag, Int, Values, Vector

P = ParamSpec("P")
T = TypeVar("T")


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(jnp if not name.startswith("__") and is_tracing() else np, name)


xp: Any = _Namespace()


def special() -> Any:
    """The special functions that go with `xp`. They are slow to load."""
    import jax.scipy.special
    import scipy.special

    return jax.scipy.special if is_tracing() else scipy.special


def on_the_cpu() -> contextlib.AbstractContextManager:
    """The host's own small steps would only wait for an accelerator."""
    if (
        is_tracing()
        or jax.default_backend() == "cpu"
        or "cpu" not in (jax.config.jax_platforms or "cpu")
    ):
        return contextlib.nullcontext()
    return jax.default_device("cpu")


def without_mesh() -> contextlib.AbstractContextManager:
    """Tables and traces made under `jax.set_mesh` would serve on that mesh alone."""
    if is_tracing() or jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def outside_transformations() -> contextlib.AbstractContextManager:
    return eval_context() if is_tracing() else contextlib.nullcontext()


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """Compute at once, whatever transformation or mesh the caller is in."""
    with outside_transformations(), without_mesh():
        yield


def refuse_tracing(reason: str) -> None:
    if is_tracing():
        raise TypeError(reason)


def is_numpy(value: Any) -> bool:
    """For a result of `xp`: whether it is the host's, which may be masked and written in place."""
    return isinstance(value, np.ndarray | np.generic)


def may_hold(flags: Data) -> bool:
    """False only if none is known to, so that the work for them can be left out."""
    return is_traced(flags) or bool(flags.any())


def to_numpy(tree: T) -> T:
    """Keys stay, and so do tracers, for the caller to refuse with its own reason."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf):
            return leaf
        return leaf if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else np.asarray(leaf)[()]

    return jax.tree.map(convert, tree)


def numpy_or_jit(function: Callable[P, T]) -> Callable[P, T]:
    """The one crossing to the host: NumPy for a direct call, and `jit` under a transformation."""
    nested = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_tracing():
            return nested(*args, **kwargs)
        # Like XLA, the formulas overflow in branches that they then discard.
        with np.errstate(all="ignore"):
            return function(*to_numpy(args), **to_numpy(kwargs))

    return call


def on_host_unless_traced(function: Callable[..., T], *arguments: Any) -> T:
    """Call on the host even under a transformation, unless an argument is traced."""
    if is_traced(arguments):
        return function(*arguments)
    with eval_context(), np.errstate(all="ignore"):
        return function(*to_numpy(arguments))


def when_concrete(check: Callable[P, None]) -> Callable[P, None]:
    """A check of values. It runs on the host, even under a transformation, if all are known."""

    @functools.wraps(check)
    def call(*args: P.args, **kwargs: P.kwargs) -> None:
        if not is_traced((args, kwargs)):
            with on_the_host(), jax.enable_x64(True), on_the_cpu(), np.errstate(all="ignore"):
                check(*args, **kwargs)

    return call


def stop_gradient(tree: T) -> T:
    if not is_tracing():
        return tree
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


@eqx.filter_custom_jvp
def refuse_gradient(tree: Any, *, reason: str) -> Any:
    return tree


@refuse_gradient.def_jvp
def _refuse(primals: Any, tangents: Any, *, reason: str) -> Any:
    raise TypeError(reason)


def while_loop(unfinished: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
    if is_tracing():
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def if_any(flags: Data, then: Callable[..., T], otherwise: Callable[..., T], *arguments: Any) -> T:
    """A branch that `vmap` takes for all or for none, and that saves nothing for a gradient."""
    if not is_tracing():
        return (then if flags.any() else otherwise)(*arguments)
    needed = unvmap_max(flags.any().astype(int)) > 0
    return jax.checkpoint(lambda *given: jax.lax.cond(needed, then, otherwise, *given))(*arguments)


def in_batches(function: Callable[..., T], columns: list[Data], size: int) -> T:
    """A function of equally long vectors, taken over at most `size` of their entries at a time."""
    length = len(columns[0])
    if length <= size:
        return function(*columns)
    count = -(-length // size)
    padded = [xp.pad(x, (0, -length % count), "edge").reshape(count, -1) for x in columns]
    if is_tracing():
        found = jax.lax.map(lambda rows: function(*rows), padded)
    else:
        found = jax.tree.map(lambda *parts: np.stack(parts), *map(function, *padded))
    return jax.tree.map(lambda x: x.ravel()[:length], found)


def blank_result(function: Callable[..., Any], *arguments: Any) -> Any:
    """What a loop carries until it has first called `function`. On the host, None will do."""
    if not is_tracing():
        return None
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, *arguments))


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, rows: Data, *, checkpoint: bool = False
) -> tuple[T, Any]:
    if is_tracing():
        return jax.lax.scan(jax.checkpoint(step) if checkpoint else step, state, rows)
    outputs = []
    for row in rows:
        state, output = step(state, row)
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def running_maximum(rows: Values) -> Values:
    return jax.lax.cummax(rows, rows.ndim - 1) if is_tracing() else np.maximum.accumulate(rows, -1)


def largest(scores: Vector, count: int) -> Int[Data, " count"]:
    """The indices of the `count` largest scores."""
    if is_tracing():
        return jax.lax.top_k(scores.astype(np.float32), count)[1]
    return np.argsort(-scores.astype(np.float32), kind="stable")[:count]


_inside = contextvars.ContextVar("inside", default=False)


class NeedsFloat64(RuntimeError):
    def __init__(self, what: str):
        super().__init__(
            f"{what} computes in float64, which JAX cannot do inside a float32 jit, grad or vmap. "
            'Add this line at the top of your program: jax.config.update("jax_enable_x64", True)'
        )


def require_float64(what: str) -> None:
    if is_tracing() and not jax.enable_x64.value:
        raise NeedsFloat64(what)


def _may_be_traced(arguments: Any) -> bool:
    """A plain function may close over a tracer."""
    return any(is_traced(leaf) or callable(leaf) for leaf in jax.tree.leaves(arguments))


def double_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public function in float64, and on the host unless an argument is traced.

    With x64 off the results leave as NumPy, since JAX would round them at the next operation.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        x64 = jax.enable_x64.value
        if is_tracing() and not _inside.get() and not _may_be_traced((args, kwargs)):
            with eval_context():
                return wrapper(*args, **kwargs)
        require_float64(function.__qualname__)
        nested, token = _inside.get(), _inside.set(True)
        try:
            with jax.enable_x64(True), on_the_cpu(), np.errstate(all="ignore"):
                result: Any = function(*args, **kwargs)
        finally:
            _inside.reset(token)
        if not is_numpy(result):
            return result if x64 else to_numpy(result)
        return cast(T, jax.device_put(result) if x64 and not nested else result[()])

    return wrapper
