"""The derivatives of a sampler's tables in the parameters of its kernel and its measure.

Jumps are points that are uniform in (time, tail mass). The points stay where they are, and each
size follows its mass: dz = dN(z) / density(z). So the number of jumps does not change, the cutoff
moves at a constant tail mass, and the drift and the Gaussian part move with it.

Tables and their derivatives are built on the host, at the parameters' values. A sampler reads
`table + derivative @ step`, where the step is 0 and is its only traced leaf.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._numerics import scaled, validation
from .._numerics.backend import stop_gradient, to_numpy, xp
from .._numerics.compilation import lightly_compiled
from .._numerics.internals import is_traced, primal
from .._numerics.logspace import Scaled
from .._numerics.piecewise import fit_polynomials
from .._numerics.rules import POINTS
from .._numerics.timeaxis import Nodes
from .._numerics.types import Data, Float, Values, Vector
from ..grid import AbstractGrid
from ..measures.base import AbstractMeasure
from ..model import Model
from .tables import on_device

T = TypeVar("T")

MAX_PARAMETERS = 256
# Derivatives are taken at this many points at once, so that each function compiles once.
_CALL_SIZE = 1024

Derivative = Float[Data, "*shape parameters"]


class _Moving(eqx.Module):
    table: Array
    derivative: Array


def moving(table: Values, derivative: Derivative | None, dtype: DTypeLike) -> Any:
    """A table for the device. With a derivative, it can be read only inside `Tangents.follow`."""
    if derivative is None:
        return on_device(table, dtype)
    return _Moving(on_device(table, dtype), on_device(derivative, dtype))


class _Following(eqx.Module):
    function: Callable[..., Any]
    step: Array

    def __call__(self, *arguments: Any) -> Any:
        def read(leaf: Any) -> Any:
            if not isinstance(leaf, _Moving):
                return leaf
            step = self.step.astype(leaf.table.dtype)
            return leaf.table + jnp.dot(leaf.derivative, step, precision="highest")

        function = jax.tree.map(read, self.function, is_leaf=lambda x: isinstance(x, _Moving))
        return function(*arguments)


def fit_derivatives(
    values: Float[Data, "points parameters"], degree: int
) -> tuple[Float[Data, "pieces powers parameters"], Vector]:
    """Polynomials through values at the POINTS of each piece, and its worst relative misfit."""
    count = values.shape[-1]
    rows = values.reshape(-1, len(POINTS), count).swapaxes(1, 2).reshape(-1, len(POINTS))
    fit, residual = fit_polynomials(rows, degree, 0.0)
    misfit = (residual / (np.abs(rows).max(axis=1) + 1e-6)).reshape(-1, count).max(axis=1)
    return fit.reshape(-1, count, degree + 1).swapaxes(1, 2), misfit


class Movable(eqx.Module):
    """A concrete pytree, and for each leaf where its entries start in a step, if it has any."""

    tree: Any
    starts: tuple[int | None, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @property
    def moves(self) -> bool:
        return any(start is not None for start in self.starts)

    def at(self, step: Vector) -> Any:
        leaves, structure = jax.tree.flatten(self.tree)
        return jax.tree.unflatten(
            structure,
            [
                leaf
                if start is None
                else leaf + step[start : start + leaf.size].reshape(leaf.shape)
                for leaf, start in zip(leaves, self.starts, strict=True)
            ],
        )

    def parameters(self) -> dict[int, float]:
        """The value of each of the step's entries that belongs to this tree."""
        pairs = zip(jax.tree.leaves(self.tree), self.starts, strict=True)
        moved = ((leaf, start) for leaf, start in pairs if start is not None)
        return {start + i: value for leaf, start in moved for i, value in enumerate(np.ravel(leaf))}

    def derivative(self, function: Callable[[Any], Any]) -> Any:
        """Of `function(tree)`, with the parameters along a new last axis."""
        return to_numpy(jax.jacfwd(lambda step: function(self.at(step)))(np.zeros(self.size)))

    def slopes(self, function: Callable[[Any, Any], Scaled], points: Any) -> Scaled:
        """The derivative of `function(tree, points)`, as (..., points, parameters).

        It has the function's own scale, so for a factor of 1 it is that of the logarithm.
        """
        count, parts = len(jax.tree.leaves(points)[0]), []
        for start in range(0, count, _CALL_SIZE):
            index = np.minimum(np.arange(start, start + _CALL_SIZE), count - 1)
            chosen = jax.tree.map(lambda x, index=index: x[index], points)
            parts.append(to_numpy(_slopes(function, self, chosen)))
        found = (np.concatenate(part, axis=-2) for part in zip(*parts, strict=True))
        return Scaled(*(part[..., :count, :] for part in found))


@lightly_compiled
def _slopes(function: Callable[[Any, Any], Scaled], movable: Movable, points: Any) -> Scaled:
    def relative(step: Vector) -> tuple[Values, Values]:
        factor, log_scale = jnp.broadcast_arrays(*function(movable.at(step), points))
        fixed = stop_gradient(log_scale)
        return factor + stop_gradient(factor) * log_scale, fixed

    slope, log_scale = jax.jacfwd(relative, has_aux=True)(jnp.zeros(movable.size))
    return Scaled(slope, log_scale[..., None])


def _kernel_values(grid: AbstractGrid, nodes: Nodes) -> Scaled:
    return grid._kernel()(nodes)


def measure_terms(measure: AbstractMeasure, log_size: Vector) -> Scaled:
    """As rows: the two tails, the drift, the small jumps' variance and the Brownian one."""
    primitives, sigma = measure._parts().primitives(), measure._parts().sigma
    one = xp.ones_like(log_size)
    return scaled.stack(
        *(Scaled(one, log_tail) for log_tail in primitives.log_tails(log_size)),
        primitives.drift(log_size),
        Scaled(one, primitives.log_variance(log_size)),
        Scaled(one * (0.0 if sigma is None else sigma**2), 0 * one),
    )


class Tangents(eqx.Module):
    """A grid and a measure under `grad` or `jvp`. Its methods run on the host, but for `follow`."""

    grid: Movable
    measure: Movable
    step: Array

    @property
    def size(self) -> int:
        return self.grid.size

    def follow(self, function: Callable[..., T]) -> Callable[..., T]:
        """A callable pytree that holds `moving` tables, as one that can be called."""
        return _Following(function, self.step)

    def log_kernel(self, nodes: Nodes) -> Float[Data, "n parameters"]:
        """The derivative of log |g|."""
        if not self.grid.moves:
            return np.zeros((len(nodes.log_lag), self.size))
        sign = _kernel_values(self.grid.tree, nodes).factor[:, None]
        return np.where(sign == 0, 0.0, sign * self.grid.slopes(_kernel_values, nodes).factor)

    def terms(self, log_size: Vector) -> Scaled:
        """The derivatives of `measure_terms`."""
        if not self.measure.moves:
            return Scaled(*np.zeros((2, 5, len(log_size), self.size)))
        distinct, index = np.unique(log_size, return_inverse=True)
        return Scaled(*(x[:, index] for x in self.measure.slopes(measure_terms, distinct)))

    def log_size(self, side: int, log_size: Vector) -> Float[Data, "n parameters"]:
        """The derivative of log |z| at a constant tail mass."""
        slope, log_tail = scaled.row(self.terms(log_size), side)
        log_intensity = (
            self.measure.tree._parts().primitives().log_intensities(log_size)[side, :, None]
        )
        # No jump is drawn where there is no density.
        stretch = log_tail - log_intensity
        return np.where((stretch < 200) & (log_tail > -1e5), slope * np.exp(stretch), 0.0)

    def rates(self, model: Model, nodes: Nodes, gaussian: bool) -> Scaled:
        """The derivatives of the drift g b and of the Gaussian variance, as (2, parameters, n)."""
        log_level = np.maximum(model.log_level(nodes), -1e13)
        values = measure_terms(self.measure.tree, log_level)
        kernel_slope, slopes = self.log_kernel(nodes), self.terms(log_level)
        sign, log_kernel = (x[:, None] for x in model.kernel(nodes))

        def moved(row: int, power: int) -> Scaled:
            factor, log_scale = (x[row, :, None] for x in values)
            own = slopes.factor[row] + power * factor * kernel_slope
            return Scaled(sign**power * own, power * log_kernel + log_scale)

        def crossing(side: int, power: int) -> Scaled:
            """The jumps at the cutoff, which would pass it if it stood still."""
            factor = ((-1) ** side * sign) ** power * slopes.factor[side]
            log_effect = log_kernel + log_level[:, None]
            return Scaled(factor, values.log_scale[side, :, None] + power * log_effect)

        drift = [moved(2, 1), crossing(0, 1), crossing(1, 1)]
        variance = [moved(4, 2)] + [moved(3, 2), crossing(0, 2), crossing(1, 2)] * gaussian
        found = scaled.stack(*(scaled.add(*map(_without_zeros, x)) for x in (drift, variance)))
        # A derivative needs fewer digits than the integrator would try for in a factor near 1.
        factor, log_scale = (x.swapaxes(1, 2) for x in found)
        return Scaled(1e-4 * factor, log_scale + np.log(1e4))


def _without_zeros(term: Scaled) -> Scaled:
    """A term that is 0 throughout may have any scale, which must not swamp the others."""
    return Scaled(term.factor, np.where(term.factor.any(axis=0), term.log_scale, -1e200))


@jax.custom_jvp
def _step(parameters: Vector) -> Vector:
    return jnp.zeros_like(parameters)


@_step.defjvp
def _step_jvp(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Vector, Vector]:
    if is_traced(primals):
        raise TypeError("samples have first derivatives only: a second one would be biased")
    return jnp.zeros_like(primals[0]), tangents[0]


def separate(grid: T, measure: Any, cutoff: Any) -> tuple[Tangents | None, T, Any, Any]:
    """The tangents, if there are any, and the concrete values of a model under `grad` or `jvp`.

    What `jit` or `vmap` traces has no value, and is returned as it is.
    """
    given = grid, measure, cutoff
    if not is_traced(given) or is_traced(primal(given)):
        return None, *given
    if is_traced(getattr(grid, "horizon", None)):
        raise TypeError("a sample cannot be differentiated in its horizon or its times")
    traced = [leaf for leaf in jax.tree.leaves(given[:2]) if is_traced(leaf)]
    size = sum(leaf.size for leaf in traced)
    if not traced:
        raise TypeError(
            "a sample cannot be differentiated in its cutoff, which changes its number of jumps"
        )
    if size > MAX_PARAMETERS:
        raise ValueError(
            f"samples can be differentiated in at most {MAX_PARAMETERS} parameters of the kernel "
            f"and the measure, got {size}"
        )
    step = _step(jnp.concatenate([jnp.ravel(leaf) for leaf in traced]))
    known = jax.tree.map(_widened, given)
    if validation.has_nan(known[:2]):
        raise ValueError(f"a parameter is outside its range: {known[0]!r}, {known[1]!r}")
    starts = iter(np.cumsum([0] + [leaf.size for leaf in traced]).tolist())
    parts = [
        Movable(tree, tuple(next(starts) if is_traced(x) else None for x in leaves), size)
        for tree, leaves in zip(known[:2], map(jax.tree.leaves, given), strict=False)
    ]
    return Tangents(parts[0], parts[1], step), known[0], known[1], known[2]


def _widened(leaf: Any) -> Any:
    return np.asarray(primal(leaf), float)[()] if is_traced(leaf) else leaf
