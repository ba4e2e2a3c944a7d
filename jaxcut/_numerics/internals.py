"""Every use of JAX and Equinox beyond their stable interfaces, so that a change breaks one file."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import jax.extend.core
import numpy as np
from equinox.internal import unvmap_max as unvmap_max

# A jaxpr, with or without constants.
Program: TypeAlias = Any


def _moved(name: str) -> Any:
    """Names move from `jax.core` to `jax.extend.core` between versions."""
    return getattr(jax.extend.core, name, None) or getattr(jax.core, name)


eval_context, eval_jaxpr = _moved("eval_context"), _moved("eval_jaxpr")
_trace_state = _moved("get_opaque_trace_state")

with eval_context():
    _TOP_LEVEL = _trace_state()


def is_tracing() -> bool:
    """Whether a JAX transformation is running. Tracers can hide in closures, so ask JAX."""
    return _trace_state() != _TOP_LEVEL


def not_cached_on_disk() -> contextlib.AbstractContextManager:
    """What this thread compiles meanwhile stays out of JAX's persistent cache."""
    threshold = getattr(jax._src.config, "persistent_cache_min_compile_time_secs", None)
    return contextlib.nullcontext() if threshold is None else threshold(math.inf)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def program_contents(program: Any) -> Iterator[Any]:
    """What printing a jaxpr does not show: the arrays and callbacks in it, at any depth."""
    yield from getattr(program, "consts", ())
    jaxpr = getattr(program, "jaxpr", program)
    for atom in itertools.chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns)):
        if is_literal(atom):
            yield atom.val
    for equation in jaxpr.eqns:
        if "callback" in equation.params:
            yield equation.params["callback"]
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from program_contents(parameter)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, jax.extend.core.Literal)


def inputs_of(program: Program) -> tuple[list[Any], list[Any]]:
    """The variables of a program's constants and arguments, and the values of the first."""
    jaxpr: Any = getattr(program, "jaxpr", program)
    return [*jaxpr.constvars, *jaxpr.invars], list(getattr(program, "consts", ()))


def inner_program(equation: Any) -> Program:
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def apply(equation: Any, inputs: list[Any]) -> list[Any]:
    """The results of one equation of a jaxpr."""
    primitive = equation.primitive
    with equation.ctx.manager:
        found = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(found) if primitive.multiple_results else [found]


def with_literals_as_inputs(jaxpr: Any, wanted: Any) -> tuple[Any, list[Any]]:
    """A jaxpr that takes first the literals for which `wanted(equation, value)`, and those."""
    variables, values, equations = [], [], []
    for equation in jaxpr.eqns:
        atoms = list(equation.invars)
        for place, atom in enumerate(atoms):
            if is_literal(atom) and wanted(equation, atom.val):
                atoms[place] = jax.extend.core.Var(atom.aval)
                variables.append(atoms[place])
                values.append(np.array(atom.val, atom.aval.dtype))
        equations.append(equation.replace(invars=atoms))
    names = jaxpr.debug_info.with_unknown_names()
    inputs = [*variables, *jaxpr.invars]
    return jaxpr.replace(invars=inputs, eqns=equations, debug_info=names), values


def with_constants_as_inputs(program: Any) -> Any:
    jaxpr = program.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def primal(tree: Any) -> Any:
    """The values behind the tracers of `grad` or `jvp`. Those of `jit` or `vmap` stay tracers."""

    def known(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if value is None else value

    return jax.tree.map(known, tree)
