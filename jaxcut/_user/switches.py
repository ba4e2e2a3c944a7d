"""Run a trace, and note each place where it can step or kink.

A switch is a comparison, a rounding, a `max` or the like. Its gap is a smooth number that passes
through 0 where it switches, however narrow the window that two switches enclose.
"""

import enum
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.backend import refuse_gradient
from .._numerics.internals import Program, apply, inner_program, inputs_of, is_literal


class Mark(enum.Flag):
    """What a value depends on."""

    NONE = 0
    # Continuously, on the variable whose switches are wanted.
    MOVES = enum.auto()
    # In any way, on an input that the caller has singled out.
    UNKNOWN = enum.auto()
    # On a step, on a maximum or a minimum, or on a result of `ignored`.
    STEPPED = enum.auto()
    EXTREME = enum.auto()
    IGNORED = enum.auto()


# What may stay at one value while the variable moves.
CLIPPED = Mark.STEPPED | Mark.EXTREME


class Switch(eqx.Module):
    """`piece` numbers the side of it that a point is on. A `periodic` one recurs at unit gaps."""

    gap: Array
    piece: Array
    mark: Mark = eqx.field(static=True)
    is_step: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True, default=False)
    # A step's result on its other side.
    other: Array | None = None


def is_switch(part: Any) -> bool:
    return isinstance(part, Switch)


NO_EXIT_GRADIENT = (
    "the time and the place of an exit have no gradient, as a small change can make a path miss a "
    "barrier. Whether there is an exit has one, in estimate and sensitivities, and so have the "
    "minimum and the maximum"
)


@jax.jit
def coarsened(exact: Any, stand_ins: Any) -> Any:
    """Values with no gradient. A statistic that is the same for their stand-ins has one."""
    return refuse_gradient(exact, reason=NO_EXIT_GRADIENT)


@jax.jit
def ignored(value: Array) -> Array:
    """An argument that is only an example, so that a switch which feels it says nothing."""
    return value


_COMPARISONS = "gt", "ge", "lt", "le"
_EXTREMES = "max", "min", "reduce_max", "reduce_min", "cummax", "cummin"
_CALLS = "jit", "closed_call", "remat2", "checkpoint"
# Each of these is one switch, though JAX may write it with several.
_WHOLE = "searchsorted", "remainder", "floor_divide"
_OWN_RULES = "custom_jvp_call", "custom_vjp_call"


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _joined(marks: Sequence[Mark]) -> Mark:
    return functools.reduce(operator.or_, marks, Mark.NONE)


def _two_best(scores: Array, axis: int) -> tuple[Array, Array]:
    """The lead of the best entry, signed by its place, and the index of the second best."""
    index, best = jax.lax.broadcasted_iota(np.int32, scores.shape, axis), scores.argmax(axis)
    others = jnp.where(index == jnp.expand_dims(best, axis), -jnp.inf, scores)
    second = others.argmax(axis)
    return jnp.sign(best - second) * (scores.max(axis) - others.max(axis)), second


def _step(equation: Any, x: list[Any], out: Array) -> tuple[Array, Array, bool] | None:
    """For an operation that steps: its gap, its result beyond that, and whether it recurs."""
    name = equation.primitive.name
    name = equation.params["name"] if name == "jit" else name
    if name in _COMPARISONS:
        return x[0] - x[1], ~out, False
    if name == "sign":
        return x[0], -out, False
    if name in ("argmax", "argmin"):
        return *_two_best(x[0] if name == "argmax" else -x[0], *equation.params["axes"]), False
    if name in ("rem", "remainder", "floor_divide"):
        gap = x[0] / x[1] - jnp.round(x[0] / x[1])
        # Only `rem` has no step at 0.
        turn = jnp.sign(gap) * ((name != "rem") | (jnp.round(x[0] / x[1]) != 0))
        return gap, out - turn if name == "floor_divide" else out + turn * x[1], True
    if name == "searchsorted":
        edges, index = jnp.pad(x[0], 1, constant_values=(-np.inf, np.inf)), out
        above, below = x[1] - edges[index], x[1] - edges[index + 1]
        return (
            jnp.where(above < -below, above, below),
            out + jnp.where(above < -below, -1, 1),
            False,
        )
    to_integer = name == "convert_element_type" and jnp.issubdtype(out.dtype, jnp.integer)
    if to_integer or name in ("floor", "ceil", "round"):
        shifted = x[0] + 0.5 * (name == "round")
        gap = shifted - jnp.round(shifted)
        return gap, apply(equation, [x[0] - 2 * gap])[0], True
    return None


def _kinks(equation: Any, x: list[Any]) -> list[Array]:
    name, axes = equation.primitive.name, equation.params.get("axes", ())
    if name in ("reduce_max", "reduce_min") and len(axes) == 1:
        return [_two_best(x[0] if name == "reduce_max" else -x[0], *axes)[0]]
    if name in ("max", "min", "clamp"):
        return [first - second for first, second in zip(x, x[1:], strict=False)]
    return x if name == "abs" else []


class Reading:
    """One run of a trace.

    Args:
        steps_only: leave out kinks, and whatever has a derivative rule of its own.
        flips: for a second run, a pair in place of each of the first run's switches: a mask of
            the entries that take their other side, and its `other`.
        kept: the first run's `results`, which the second need not compute again.
        exact: whether to take the exact values of `coarsened`, and not their stand-ins.

    Attributes:
        switches: those that depend continuously on a `MOVES` input, in nested lists.
        unreadable: names of operations that may step with that input, and show no gap.
    """

    def __init__(self, steps_only: bool, flips: Any = None, kept: Any = None, exact: bool = False):
        self.steps_only, self.exact, self.has_stand_ins = steps_only, exact, False
        self.switches: list[Any] = []
        self.results: list[Any] = []
        self.unreadable: set[str] = set()
        self._flips: Iterator[Any] | None = None if flips is None else iter(flips)
        self._kept = None if kept is None else iter(kept)

    def run(
        self, program: Program, inputs: Sequence[Any], marks: Sequence[Mark]
    ) -> tuple[list[Any], list[Mark]]:
        variables, constants = inputs_of(program)
        known = [*((x, Mark.NONE) for x in constants), *zip(inputs, marks, strict=True)]
        values = dict(zip(variables, known, strict=True))

        def read(atoms: Sequence[Any]) -> tuple[list[Any], list[Mark]]:
            pairs = [(a.val, Mark.NONE) if is_literal(a) else values[a] for a in atoms]
            return [value for value, _ in pairs], [mark for _, mark in pairs]

        jaxpr: Any = getattr(program, "jaxpr", program)
        for equation in jaxpr.eqns:
            results, found = self._equation(equation, *read(equation.invars))
            for variable, result, mark in zip(equation.outvars, results, found, strict=True):
                moves = jnp.issubdtype(variable.aval.dtype, jnp.inexact)
                values[variable] = result, mark if moves else mark & ~Mark.MOVES
        return read(jaxpr.outvars)

    def _equation(self, equation: Any, x: list[Any], marks: list[Mark]) -> tuple[list[Any], Any]:
        name, mark = equation.primitive.name, _joined(marks)
        called = equation.params["name"] if name == "jit" else None
        if called == "ignored":
            return x, [mark | Mark.IGNORED]
        if called == "coarsened":
            self.has_stand_ins, half = True, len(x) // 2
            return x[:half] if self.exact else x[half:], [m | Mark.STEPPED for m in marks[half:]]
        if Mark.MOVES in mark and not (called in _WHOLE and len(x) == 2):
            if name in _CALLS or (name in _OWN_RULES and not self.steps_only):
                return self.run(inner_program(equation), x, marks)
            if name == "scan":
                return self._scan(equation, x, marks)
            if name == "cond":
                return self._cond(equation, x, marks)
            if name == "while":
                return self._plain(equation, x, mark), self._while(equation, marks)
        results = self._plain(equation, x, mark)
        if Mark.MOVES in mark and any(_is_real(atom.aval) for atom in equation.invars):
            mark |= self._note(equation, x, marks, results)
        return results, [mark] * len(results)

    def _plain(self, equation: Any, x: list[Any], mark: Mark) -> list[Any]:
        if Mark.STEPPED in mark:
            return apply(equation, x)
        results = apply(equation, x) if self._kept is None else next(self._kept)
        self.results.append(results)
        return list(results)

    def _note(self, equation: Any, x: list[Any], marks: list[Mark], results: list[Any]) -> Mark:
        """Note an operation's switches, and flip its result if that is asked for."""
        name, mark = equation.primitive.name, _joined(marks)
        step = _step(equation, x, results[0])
        # Two numbers are equal for a while only if one has been clipped.
        if name in ("eq", "ne") and mark & CLIPPED and x[0] is not x[1] and self.steps_only:
            if all(Mark.MOVES in each for each in marks):
                self.unreadable.add("== with a maximum")
            step = x[0] - x[1], ~results[0], False
        if step:
            (gap, other, periodic), out = step, results[0]
            piece = (
                jnp.round((x[0] - out) / x[1])
                if equation.params.get("name", name) in ("rem", "remainder")
                else out
            )
            piece = gap > 0 if name in (*_COMPARISONS, "sign") else piece
            self.switches.append(Switch(gap, piece, mark, True, periodic, other.astype(out.dtype)))
            if self._flips is not None:
                is_flipped, flipped = next(self._flips)
                results[0] = jnp.where(is_flipped, flipped, out)
            return Mark.STEPPED
        if not self.steps_only:
            self.switches += [Switch(gap, gap > 0, mark, False) for gap in _kinks(equation, x)]
        if name == "top_k" or (name == "sort" and len(x) > 1):
            self.unreadable.add("argsort" if name == "sort" else name)
        return Mark.EXTREME if name in _EXTREMES else Mark.NONE

    def _dry_run(self, program: Program, marks: Sequence[Mark]) -> tuple[list[Mark], "Reading"]:
        reading, found = Reading(self.steps_only), []
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in program.jaxpr.invars]
        jax.eval_shape(lambda x: found.extend(reading.run(program, x, marks)[1]), shapes)
        self.unreadable |= reading.unreadable
        return found, reading

    def _settled(self, body: Program, marks: list[Mark], carry: slice) -> list[Mark]:
        """The marks of a loop's inputs, with all that they gather from turn to turn."""
        while True:
            before, results = marks, self._dry_run(body, marks)[0]
            marks = list(before)
            marks[carry] = map(operator.or_, before[carry], results)
            if marks == before:
                return marks

    def _while(self, equation: Any, marks: list[Mark]) -> list[Mark]:
        first, second = (equation.params[f"{part}_nconsts"] for part in ("cond", "body"))
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        inner = self._settled(body, marks[first:], slice(second, None))
        [ending], in_test = self._dry_run(test, marks[:first] + inner[second:])
        if jax.tree.leaves((in_test.switches, self._dry_run(body, inner)[1].switches)):
            self.unreadable.add("while_loop")
        return [mark | ending for mark in inner[second:]]

    def _scan(self, equation: Any, x: list[Any], marks: list[Mark]) -> tuple[list[Any], list[Mark]]:
        body = equation.params["jaxpr"]
        found: list[Mark] = []

        def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

        stop = unsliced(equation.invars, body.jaxpr.invars)
        count = unsliced(equation.outvars, body.jaxpr.outvars)
        carried = slice(stop - count, stop)
        marks = self._settled(body, marks, carried)

        def turn(carry: list[Any], rows: Any) -> tuple[list[Any], Any]:
            reading = Reading(self.steps_only, rows[1])
            results, found[:] = reading.run(body, [*x[: stop - count], *carry, *rows[0]], marks)
            return results[:count], (results[count:], reading.switches)

        rows = x[stop:], None if self._flips is None else next(self._flips)
        options = {name: equation.params[name] for name in ("length", "reverse")}
        last, (stacked, switches) = jax.lax.scan(turn, x[carried], rows, **options)
        self.switches.append(switches)
        return [*last, *stacked], marks[carried] + found[count:]

    def _cond(self, equation: Any, x: list[Any], marks: list[Mark]) -> tuple[list[Any], list[Mark]]:
        def branch(number: int, program: Program) -> tuple[list[Any], list[Mark]]:
            # As under `vmap`, a branch that is not taken must not put NaN in a gradient.
            held = [
                jnp.where(x[0] == number, value, jax.lax.stop_gradient(value))
                if Mark.MOVES in mark
                else value
                for value, mark in zip(x[1:], marks[1:], strict=True)
            ]
            return self.run(program, held, marks[1:])

        runs = [branch(*each) for each in enumerate(equation.params["branches"])]
        results, found = (zip(*side, strict=True) for side in zip(*runs, strict=True))
        chosen = [jax.lax.select_n(x[0], *each) for each in results]
        return chosen, [_joined(each) | marks[0] for each in found]


class Traced:
    """A function of arrays, traced for arguments like these, and the marks of its arguments."""

    def __init__(self, function: Callable[..., Any], arguments: Any, marks: Sequence[Mark]):
        self.program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.structure, self.marks = jax.tree.structure(shapes), marks

    def read(self, reading: Reading, *arguments: Any) -> Any:
        """The function's result. `reading` then holds its switches."""
        return jax.tree.unflatten(
            self.structure, reading.run(self.program, arguments, self.marks)[0]
        )
