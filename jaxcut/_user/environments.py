"""What a Python function reads beside its arguments: keeping it, and putting it back."""

import contextlib
import copy
import functools
import pickle
import re
import sys
import types
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from .._numerics.internals import is_traced

# (module, name) -> value
Globals = dict[tuple[str, str], Any]


def _is_the_users(function: types.FunctionType) -> bool:
    return not re.match(r"(jax|numpy|scipy|pandas|equinox)\b", function.__module__ or "")


def _names(code: types.CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*map(_names, inner))


def detached(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """A deep copy that also copies a function's closure, defaults and globals."""
    copies = {} if copies is None else copies
    if isinstance(value, functools.partial):
        function, *arguments = (detached(each, copies) for each in (value.func, *value.args))
        return functools.partial(function, *arguments, **detached(value.keywords, copies))
    if isinstance(value, types.MethodType):
        return types.MethodType(detached(value.__func__, copies), detached(value.__self__, copies))
    # SciPy's distributions never change, and a copy of some is another distribution.
    if type(value).__module__.startswith("scipy.stats"):
        return value
    if not isinstance(value, types.FunctionType) or not _is_the_users(value):
        with contextlib.suppress(TypeError, copy.Error):
            return copy.deepcopy(value, copies)
        return value
    if id(value) not in copies:
        space, cells = dict(value.__globals__), value.__closure__ or ()
        new_cells = tuple(types.CellType() for _ in cells)
        defaults = detached(value.__defaults__, copies)
        copies[id(value)] = types.FunctionType(value.__code__, space, None, defaults, new_cells)
        copies[id(value)].__kwdefaults__ = detached(value.__kwdefaults__, copies)
        for name in _names(value.__code__) & space.keys():
            space[name] = detached(space[name], copies)
        for new, cell in zip(new_cells, cells, strict=True):
            with contextlib.suppress(ValueError):  # The cell is empty.
                new.cell_contents = detached(cell.cell_contents, copies)
    return copies[id(value)]


def globals_of(function: Any) -> Globals:
    """Copies of the global numbers and arrays that a function and its helpers name."""
    found: Globals = {}
    pending, seen = [function], set()
    while pending:
        item = pending.pop()
        if id(item) in seen or not callable(item) or isinstance(item, type):
            continue
        seen.add(id(item))
        if not isinstance(item, types.FunctionType):
            pending += [getattr(item, name, None) for name in ("func", "__func__", "__wrapped__")]
            pending += [vars(type(item)).get("__call__")]
        elif _is_the_users(item):
            for name in _names(item.__code__):
                value = item.__globals__.get(name)
                pending.append(value)
                if eqx.is_array_like(value) and not is_traced(value):
                    copy = value.copy() if isinstance(value, np.ndarray) else value
                    found[item.__globals__.get("__name__", ""), name] = copy
    return found


@contextlib.contextmanager
def restored(values: Globals) -> Iterator[None]:
    """Globals as `globals_of` found them, for a while."""
    with contextlib.ExitStack() as undo:
        for (module, name), value in values.items():
            space = vars(sys.modules[module]) if module in sys.modules else {}
            if name in space:
                undo.callback(space.__setitem__, name, space[name])
                space[name] = value
        yield


def changed_since_pickled(function: Any) -> Exception:
    return pickle.UnpicklingError(
        f"{function!r:.80} no longer computes what it did when it was pickled: its code, an "
        "object that it reads or the version of JAX has changed"
    )
