"""A user's function as it is when handed over.

`jit` knows a function by its identity, and so goes on using the globals of its first call, or reads
them again when it happens to retrace. Here the function is traced once, and only the trace is run.
"""

import contextlib
import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.internals import (
    eval_jaxpr,
    program_contents,
    with_constants_as_inputs,
    with_literals_as_inputs,
)
from .._numerics.pytrees import freeze, thaw
from .environments import Globals, changed_since_pickled, globals_of, restored


def _shape(value: Any) -> jax.ShapeDtypeStruct:
    kind = value.dtype if hasattr(value, "dtype") else jnp.result_type(value)
    kind = jax.dtypes.canonicalize_dtype(kind, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(np.shape(value), kind)


def _is_parameter(equation: Any, value: Any) -> bool:
    """Whether a number in a trace may be another next time. The compiler knows tricks for these."""
    kinds = "fci" if equation.primitive.name == "jit" else "fc"
    is_plain = np.ndim(value) == 0 and value not in (0, 1, -1, 2, 0.5, np.inf, -np.inf)
    return is_plain and np.asarray(value).dtype.kind in kinds


class _Program:
    """The trace of a function for one signature. Equal traces share their compilations."""

    def __init__(self, function: Any, arguments: Any):
        arrays, self.rest = eqx.partition(function, eqx.is_array)
        self.signature = jax.tree.map(_shape, (arrays, arguments))
        self.shapes = jax.tree.map(_shape, arrays)
        self.x64, self.globals = jax.enable_x64.value, globals_of(function)
        # On a GPU, a product of float32 matrices would otherwise keep three digits.
        with jax.default_matmul_precision("highest"):
            traced, shapes = jax.make_jaxpr(
                lambda arrays, given: eqx.combine(arrays, self.rest)(*given), return_shape=True
            )(*self.signature)
        # While a trace holds a NumPy array, JAX goes on using its first copy of it, even in the
        # user's own code. So the constants become inputs, and then a new strike compiles nothing.
        jaxpr = with_constants_as_inputs(traced)
        self.jaxpr, numbers = with_literals_as_inputs(jaxpr, _is_parameter)
        self.structure: Any = jax.tree.structure(shapes)
        self.constants = numbers + [np.array(x) if _is_host_array(x) else x for x in traced.consts]
        self.numbers = b"".join(map(_bytes, numbers))

        text, contents = str(self.jaxpr), list(program_contents(self.jaxpr))
        self.digest = _digest(text, contents)
        self.operations = frozenset(re.findall(r"= (\w+)", text))
        code = getattr(getattr(function, "func", function), "__code__", type(function))
        rules = _derivative_rules(self.jaxpr, text)
        self._key = self.digest, self.structure, code, rules, *filter(callable, contents)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __deepcopy__(self, _: Any) -> "_Program":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        arrays, arguments = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.signature)
        function = eqx.combine(arrays, self.rest)
        seal = self.digest + self.numbers
        return _traced_again, (function, arguments, self.x64, self.globals, seal)


def _digest(text: str, contents: Any) -> bytes:
    # A rule for a derivative prints with its address, which changes at each trace.
    digest = hashlib.sha256(re.sub("0x[0-9a-f]+", "", text).encode())
    for value in contents:
        digest.update(b"" if callable(value) else _bytes(value))
    return digest.digest()


def _derivative_rules(jaxpr: Any, text: str) -> object:
    """What tells custom rules apart, which a trace names and does not show."""
    if "custom_jvp" not in text and "custom_vjp" not in text:
        return None

    def derivative(*inputs: Any) -> Any:
        moves = eqx.filter(inputs, eqx.is_inexact_array)
        return eqx.filter_jvp(lambda *x: eval_jaxpr(jaxpr, [], *x), inputs, moves)

    if "custom_vjp" not in text:
        # A rule may refuse to run, and then only this very trace is known to equal itself.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            shapes = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in jaxpr.invars)
            traced = jax.make_jaxpr(derivative)(*shapes)
            return _digest(str(traced), program_contents(traced))
    return object()


def _is_host_array(value: Any) -> bool:
    return not isinstance(value, jax.Array) and hasattr(value, "__array__")


def _bytes(value: Any) -> bytes:
    is_key = jnp.issubdtype(_shape(value).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def _traced_again(function: Any, arguments: Any, x64: bool, values: Globals, digest: bytes) -> Any:
    """A pickle holds a function by its name, and a trace cannot be pickled."""
    with restored(values), jax.enable_x64(x64):
        program = _Program(function, arguments)
    if program.digest + program.numbers != digest:
        raise changed_since_pickled(function)
    return program


class Snapshot(eqx.Module):
    """Runs the trace that fits its arguments. The function's own leaves remain its parameters."""

    function: Any
    # For each trace, the arrays that the function read from its closure and its globals.
    constants: Any
    programs: tuple[_Program, ...] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        given = jax.tree.leaves((eqx.filter(self.function, eqx.is_array), arguments))
        shapes = [_shape(x) for x in given]
        wanted = [jax.tree.leaves(program.signature) for program in self.programs]
        # The arguments choose the trace, and the first takes any others in its own precision.
        index = next((i for i, each in enumerate(wanted) if each[-1:] == shapes[-1:]), 0)
        program, constants = self.programs[index], thaw(self.constants[index])
        if [x.shape for x in shapes] != [x.shape for x in wanted[index]]:
            raise TypeError(
                f"a function was handed over for {wanted[index]}, and now gets {shapes}"
            )
        with jax.enable_x64(program.x64 or jax.enable_x64.value):
            pairs = zip([*constants, *given], program.jaxpr.invars, strict=True)
            results = eval_jaxpr(
                program.jaxpr, [], *(jnp.asarray(x, v.aval.dtype) for x, v in pairs)
            )
        return program.structure.unflatten(results)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in self.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self.function, name)

    @property
    def result(self) -> Any:
        """The shapes and types that the first trace returns."""
        program = self.programs[0]
        return program.structure.unflatten([atom.aval for atom in program.jaxpr.outvars])

    @property
    def operations(self) -> frozenset[str]:
        """The names of the primitives in the first trace."""
        return self.programs[0].operations

    def reads(self, index: int) -> bool:
        """Whether the first trace uses this one of its arguments, which must all be arrays."""
        jaxpr, count = self.programs[0].jaxpr, len(self.programs[0].signature[1])
        atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
        return any(atom is jaxpr.invars[index - count] for atom in atoms)

    def also(self, other: "Snapshot") -> "Snapshot":
        """With the traces of the same function for other arguments."""
        constants = self.constants + other.constants
        return Snapshot(self.function, constants, self.programs + other.programs)

    def frozen(self) -> "Snapshot":
        """With concrete constants hidden from optimisers."""
        return Snapshot(self.function, tuple(map(freeze, self.constants)), self.programs)

    def of(self, function: Any) -> "Snapshot | None":
        """For a function that differs from this one's in the values of its arrays alone."""
        arrays, rest = eqx.partition(function, eqx.is_array)
        program = self.programs[0]
        same = eqx.tree_equal((jax.tree.map(_shape, arrays), rest), (program.shapes, program.rest))
        return Snapshot(function, self.constants, self.programs) if same else None


def with_constants_as_leaves(tree: Any) -> Any:
    """For a compiled function, which then serves every value of them."""

    def thawed(part: Any) -> Any:
        if not isinstance(part, Snapshot):
            return part
        return Snapshot(part.function, thaw(part.constants), part.programs)

    return jax.tree.map(thawed, tree, is_leaf=lambda part: isinstance(part, Snapshot))


@jax.tree_util.register_static
class _Plain:
    """A function with no leaves. Its trace identifies it, so a new lambda need not compile anew."""

    def __init__(self, func: Callable[..., Any]):
        self.func = func

    def __call__(self, *arguments: Any) -> Any:
        return self.func(*arguments)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Plain)


def take(function: Any, *arguments: Any) -> Snapshot:
    """Trace a function, plain or a pytree, for arguments like these. Shapes will do for them."""
    if jax.tree_util.all_leaves([function]):
        function = _Plain(function)
    program = _Program(function, arguments)
    constants, program.constants = program.constants, []
    return Snapshot(function, (constants,), (program,))
