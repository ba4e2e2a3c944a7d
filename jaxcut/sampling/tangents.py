"""The derivatives of a sampler's tables in the parameters of its kernel and its measure.

Jumps are points that are uniform in (time, tail mass). The points stay where they are, and each
size follows its mass: dz = dN(z) / density(z). So the number of jumps does not change, the cutoff
moves at a constant tail mass, and the drift and the Gaussian part move with it.

Tables and their derivatives are built on the host, at the parameters' values. A sampler reads
`table + derivative @ step`, where the step is 0 and is its only traced leaf.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._numerics import scaled, validation
from .._numerics.backend import to_numpy
from .._numerics.compilation import compiled_for_host
from .._numerics.differences import Movable
from .._numerics.internals import is_traced, primal
from .._numerics.logspace import LOG_ZERO, Scaled, log_sum, safe_log
from .._numerics.piecewise import fit_polynomials
from .._numerics.pytrees import cached_by_value
from .._numerics.rules import POINTS
from .._numerics.timeaxis import Nodes
from .._numerics.types import Data, Float, Values, Vector
from ..measures.base import AbstractMeasure
from ..measures.primitives import Matched
from ..model import Model
from .resolution import LOG_SIZES
from .tables import on_device

# A nudge should change a measure by about this share.
_CHANGE = 1e-4

# measure -> a function of a vector, with any tables built.
Prepare = Callable[[AbstractMeasure], Callable[[Vector], Scaled]]
T = TypeVar("T")

MAX_PARAMETERS = 256
# A kernel's derivative is taken at this many points at once, so that it compiles once.
_CALL_SIZE = 1024

Derivative = Float[Data, "*shape parameters"]


def measure_terms(measure: AbstractMeasure) -> Callable[[Vector], Scaled]:
    """log size -> the two tails, the drift, the small jumps' variance and the Brownian one."""
    parts = measure._parts()
    primitives, log_sigma = parts.primitives(), safe_log(np.abs(parts.sigma or 0.0))

    def terms(log_size: Vector) -> Scaled:
        logs = *primitives.log_tails(log_size), primitives.log_variance(log_size), 2 * log_sigma
        up, down, *variances = (Scaled(np.ones_like(log_size), log) for log in logs)
        return scaled.stack(up, down, primitives.drift(log_size), *variances)

    return terms


class Nudge(NamedTuple):
    """One of the two is 0 at an end of the parameter's range."""

    up: float
    down: float


def nudges(measure: Movable, length: float) -> dict[int, Nudge]:
    """For each parameter, a step that suits the jumps which matter over this length of time."""
    sizes = LOG_SIZES[::4]
    log_tail = measure.tree._parts().primitives().log_tail(sizes)
    log_mass = min(log_tail[0], -np.log(length))
    probes = sizes[[np.argmax(log_tail < log_mass + np.log(x)) for x in (0.9, 0.1)]] - 0.5
    before = measure_terms(measure.tree)(probes)
    log_unit = np.maximum(before.log_scale, -700)
    log_unit[:2] = log_sum(log_unit[:2])
    log_unit[2] = np.maximum(log_unit[2], log_unit[0] + probes)

    def change(index: int, nudge: float) -> float:
        try:
            after = measure_terms(measure.nudged(index, nudge))(probes)
        except ValueError:
            return np.nan
        # The variances follow from the tails, or are quadratic in the parameter.
        values = [
            x.factor * np.exp(np.minimum(x.log_scale - log_unit, 50)) for x in (after, before)
        ]
        return np.abs(values[0] - values[1])[:3].max()

    found = {}
    for index, value in measure.parameters().items():
        nudge = _CHANGE * (abs(value) or 1e-3)
        for _ in range(5):
            up, down = change(index, nudge), change(index, -nudge)
            found[index] = Nudge(nudge * np.isfinite(up), nudge * np.isfinite(down))
            # What hardly acts on the jumps, such as a parameter near 0, can take a longer step.
            ratio = 1e-2 if np.isnan(up) and np.isnan(down) else _CHANGE / np.fmax(up, down)
            better = min(nudge * np.clip(ratio, 1e-3, 1e3), 1e-3 * max(abs(value), 1.0))
            if 0.1 < better / nudge < 30 or (log_mass < -700 and better > nudge):
                break
            nudge = better
    return found


def _slope(centre: Scaled, above: Scaled, below: Scaled, span: float) -> Scaled:
    top = np.maximum(above.log_scale, below.log_scale)
    high, low = (x.factor * np.exp(x.log_scale - top) for x in (above, below))
    # A power law changes by a large factor at a tiny size, and by a straight line in logarithms.
    rise, fall = above.log - centre.log, centre.log - below.log
    straight = (np.abs(rise - fall) < 1e-3 * np.abs(rise)) & (high * low > 0)
    in_logs = Scaled(centre.factor * (rise + fall) / span, centre.log_scale)
    slope = scaled.choose(straight, in_logs, Scaled((high - low) / span, top))
    return Scaled(slope.factor, np.maximum(slope.log_scale, LOG_ZERO))


class Differences:
    """points -> the derivative of a function of a measure to 1e-7, as (..., points, parameters)."""

    def __init__(self, prepare: Prepare, measure: Movable, steps: dict[int, Nudge]):
        self.centre, self.size = prepare(measure.tree), measure.size
        self.sides: dict[int, tuple[Any, Any, float]] = {
            index: (
                prepare(measure.nudged(index, up)),
                prepare(measure.nudged(index, -down)),
                up + down,
            )
            for index, (up, down) in steps.items()
        }

    def __call__(self, points: Vector) -> Scaled:
        centre = Scaled(*np.broadcast_arrays(*self.centre(points)))
        factor = np.zeros((*centre.factor.shape, self.size))
        log_scale = np.full_like(factor, LOG_ZERO)
        for index, (above, below, span) in self.sides.items():
            slope = _slope(centre, above(points), below(points), span)
            factor[..., index], log_scale[..., index] = slope
        return Scaled(factor, log_scale)


class _Sloped(eqx.Module):
    table: Array
    derivative: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.shape


def moving(table: Values, derivative: Derivative | None, dtype: DTypeLike) -> Any:
    """A table for the device. With a derivative, it can be read only inside `Tangents.follow`."""
    if derivative is None:
        return on_device(table, dtype)
    return _Sloped(on_device(table, dtype), on_device(derivative, dtype))


def moving_columns(columns: Values, dtype: DTypeLike) -> Any:
    """The same, from values that are followed by any derivatives along the last axis."""
    return moving(columns[..., 0], columns[..., 1:] if columns.shape[-1] > 1 else None, dtype)


class _Following(eqx.Module):
    function: Callable[..., Any]
    step: Array

    def __call__(self, *arguments: Any) -> Any:
        def read(leaf: Any) -> Any:
            if not isinstance(leaf, _Sloped):
                return leaf
            step = self.step.astype(leaf.table.dtype)
            return leaf.table + jnp.dot(leaf.derivative, step, precision="highest")

        function = jax.tree.map(read, self.function, is_leaf=lambda x: isinstance(x, _Sloped))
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


@compiled_for_host
def _kernel_slopes(grid: Movable, nodes: Nodes) -> Float[Data, "n parameters"]:
    def log_kernel(step: Vector) -> Vector:
        return grid.at(step)._kernel()(nodes).log_scale

    return jax.jacfwd(log_kernel)(jnp.zeros(grid.size))


@cached_by_value
def _nudged(measure: Movable, length: float) -> tuple[dict[int, Nudge], Differences]:
    steps = nudges(measure, length) if measure.moves else {}
    return steps, Differences(measure_terms, measure, steps)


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
        count, parts = len(nodes.log_lag), []
        if not self.grid.moves:
            return np.zeros((count, self.size))
        for start in range(0, count, _CALL_SIZE):
            index = np.minimum(np.arange(start, start + _CALL_SIZE), count - 1)
            chosen = jax.tree.map(lambda x, index=index: x[index], nodes)
            parts.append(_kernel_slopes(self.grid, chosen))
        vanishes = self.grid.tree._kernel()(nodes).factor == 0
        return np.where(vanishes[:, None], 0.0, np.concatenate(parts)[:count])

    def of(self, function: Callable[[AbstractMeasure], T]) -> T:
        """The derivative of a few numbers made from the measure, along a new last axis."""
        derivative = jax.jacfwd(lambda step: function(self.measure.at(step)))
        return to_numpy(derivative(np.zeros(self.size)))

    def _nudged(self) -> tuple[dict[int, Nudge], Differences]:
        return _nudged(self.measure, float(self.grid.tree._geometry().length))

    def nudges(self) -> dict[int, Nudge]:
        return self._nudged()[0]

    def differences(self, prepare: Prepare) -> Differences:
        return Differences(prepare, self.measure, self.nudges())

    def terms(self, log_size: Vector) -> Scaled:
        """The derivatives of `measure_terms`, as (5, n, parameters)."""
        distinct, index = np.unique(log_size, return_inverse=True)
        return Scaled(*(x[:, index] for x in self._nudged()[1](distinct)))

    def log_size(self, side: int, log_size: Vector) -> Float[Data, "n parameters"]:
        """The derivative of log |z| at a constant tail mass."""
        slope, log_scale = scaled.row(self.terms(log_size), side)
        log_intensity = self.measure.tree._parts().primitives().log_intensities(log_size)
        stretch = log_scale - log_intensity[side, :, None]
        # No jump is drawn where there is no density.
        return np.where((stretch < 200) & (log_scale > -1e5), slope * np.exp(stretch), 0.0)

    def log_stand_ins(self, matched: Matched, log_level: Vector) -> Float[Data, "2 n parameters"]:
        """The slopes of their log sizes. Their rates stand still, so one moment fewer follows."""

        def moments(measure: AbstractMeasure) -> Callable[[Vector], Scaled]:
            inner = measure._parts().primitives()
            return lambda x: Scaled(np.ones(()), inner.log_moments(matched.order, x, beyond=False))

        distinct, index = np.unique(np.maximum(log_level, -1e13), return_inverse=True)
        logs, tails = (
            moments(self.measure.tree)(distinct).log_scale[..., None],
            self.terms(distinct),
        )
        crossing = Scaled(tails.factor[:2], tails.log_scale[:2] + matched.order * distinct[:, None])
        factor, log_scale = scaled.add(self.differences(moments)(distinct), crossing)
        slopes = np.where(logs > -1e5, factor * np.exp(np.minimum(log_scale - logs, 200)), 0.0)
        return slopes[:, index] / matched.order

    def rates(self, model: Model, nodes: Nodes, gaussian: bool) -> Scaled:
        """The derivatives of the drift g b and of the Gaussian variance, as (2, parameters, n)."""
        log_level = np.maximum(model.log_level(nodes), -1e13)
        values = Scaled(*(x[..., None] for x in measure_terms(self.measure.tree)(log_level)))
        kernel_slope, slopes = self.log_kernel(nodes), self.terms(log_level)
        sign, log_kernel = (x[:, None] for x in model.kernel(nodes))

        def weighted(term: Scaled, power: int) -> Scaled:
            # A term that is 0 throughout may have any scale, which must not swamp the others.
            log_scale = np.where(term.factor.any(axis=0), term.log_scale, LOG_ZERO)
            return Scaled(sign**power * term.factor, log_scale + power * log_kernel)

        def moved(row: int, power: int) -> list[Scaled]:
            through_kernel = scaled.times(power * kernel_slope, scaled.row(values, row))
            return [weighted(term, power) for term in (scaled.row(slopes, row), through_kernel)]

        def crossing(power: int) -> list[Scaled]:
            """The jumps at the cutoff, which would pass it if it stood still."""
            factors = slopes.factor[0], (-1) ** power * slopes.factor[1]
            log_scales = slopes.log_scale[:2] + power * log_level[:, None]
            return [
                weighted(Scaled(*side), power) for side in zip(factors, log_scales, strict=True)
            ]

        taken: list[list[Scaled]] = [[], []]
        if isinstance(matched := model.primitives, Matched):
            # The stand-ins take their share of both.
            stretches = self.log_stand_ins(matched, log_level) + kernel_slope
            sides = zip((1, -1), *matched.stand_ins(log_level), stretches, strict=True)
            for (side, log_rate, log_size, stretch), power in itertools.product(sides, (1, 2)):
                share = Scaled(
                    -power * side**power * stretch, (log_rate + power * log_size)[:, None]
                )
                taken[power - 1].append(weighted(share, power))
        drift = scaled.add(*moved(2, 1), *crossing(1), *taken[0])
        variance = scaled.add(
            *moved(4, 2), *(moved(3, 2) + crossing(2) + taken[1] if gaussian else [])
        )
        factor, log_scale = (x.swapaxes(1, 2) for x in scaled.stack(drift, variance))
        # A derivative has fewer digits than the integrator would try for in a factor near 1.
        noise = 1e-6 / np.maximum(np.abs(factor).max(axis=-1, keepdims=True), 1.0)
        return Scaled(noise * factor, log_scale - np.log(noise))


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
    flags = [map(is_traced, jax.tree.leaves(tree)) for tree in given[:2]]
    of_grid, of_measure = map(Movable.of, known[:2], flags)
    of_measure = dataclasses.replace(of_measure, first=of_grid.size, size=size)
    tangents = Tangents(dataclasses.replace(of_grid, size=size), of_measure, step)
    return tangents, known[0], known[1], known[2]


def _widened(leaf: Any) -> Any:
    return np.asarray(primal(leaf), float)[()] if is_traced(leaf) else leaf
