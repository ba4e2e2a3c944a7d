"""What an SDE learns of its coefficients: shapes, domain, switches in time, and steps in x."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.compilation import compiled_for_host
from .._numerics.internals import is_traced, primal
from .._numerics.roots import bisect
from .._numerics.types import Scalar, Values, Vector
from .._user.breakpoints import MAX_WINDOW_ENDS, breakpoints_of, cliffs_among, locate, real_line
from .._user.functions import call_elementwise, snapshot
from .base import building
from .equation import Coefficient, Coefficients, Equation

_PARTIAL = frozenset({"sqrt", "rsqrt", "log", "log1p", "pow", "asin", "acos", "acosh", "atanh"})
_DIVIDING = frozenset({"div", "pow", "integer_pow", "rsqrt"})
_FEWEST_STEPS, _TIME_SAMPLES = 8, 2**16
_MOST_AXES, _SLANTS = 8, 12

STEP_IN_A_LOOP = (
    "the gradient would be biased: {} has a step in its state or its jump, and paths that cross it "
    "earlier or later are left out. Smooth it, as with jnp.tanh, or take differences with one key"
)
_ROOT = (
    "the gradient of these paths may have no finite variance: they reach a point where the noise "
    "vanishes like a root, as when Feller's condition fails. Take differences with one key, or if "
    "no parameter moves that entry, use sensitivities(check=False)"
)


def _checked(
    name: str, function: Any, x0: Values, fits: Callable[[tuple[int, ...]], bool], wanted: str
) -> tuple[Coefficient | None, tuple[int, ...]]:
    """A coefficient as it is now, and the shape that it returns."""
    if function is None:
        return None, ()
    number, call = jax.ShapeDtypeStruct((), x0.dtype), f"{name}(t, x{', z' * (name == 'effect')})"
    example = number, jax.ShapeDtypeStruct(x0.shape, x0.dtype), *[number] * (name == "effect")
    traced = snapshot(name, function, *example)
    try:
        found = jax.eval_shape(lambda *given: jnp.asarray(traced(*given)), *example)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{call} must return one array, of shape {wanted}") from error
    if jnp.issubdtype(found.dtype, jnp.complexfloating):
        raise TypeError(f"{call} must return real numbers, got {found.dtype}")
    if not fits(found.shape):
        raise ValueError(f"{call} must return shape {wanted}, got {found.shape}")
    return traced, found.shape


def checked_equation(
    x0: Values, given: Coefficients, noises: int | None, horizon: float, on_grid: bool
) -> Equation:
    """`noises` is the length of their tuple, or None for one by itself."""
    like_x, rows = f"{x0.shape}, as x0 has", x0.size
    drift, _ = _checked("drift", given.drift, x0, x0.shape.__eq__, like_x)
    diffusion, shape = _checked(
        "diffusion",
        given.diffusion,
        x0,
        lambda shape: shape == x0.shape or (len(shape) == 2 and shape[0] == rows),
        f"{like_x}, or ({rows}, k) for k Brownian motions",
    )
    shapes, wanted = [x0.shape], like_x
    if noises is not None:
        shapes = [(*x0.shape, noises), (rows, noises)] + [x0.shape] * (noises == 1)
        wanted = f"{shapes[0]}, with a column for each noise"
    jump, _ = _checked("jump", given.jump, x0, shapes.__contains__, wanted)
    effect, _ = _checked("effect", given.effect, x0, x0.shape.__eq__, like_x)
    intensity, _ = _checked("intensity", given.intensity, x0, ().__eq__, "(), one number")
    coefficients = Coefficients(drift, diffusion, jump, effect, intensity)
    operations = frozenset().union(*(each.operations for each in _given(coefficients)))

    def found(function: Callable[..., Any], *others: Any) -> Any:
        arguments = primal((coefficients, x0, np.asarray(0.52 * horizon, x0.dtype), *others))
        if is_traced(arguments):
            return function(*jax.lax.stop_gradient(arguments))
        with building("SDE"), jax.enable_x64(x0.dtype == np.float64):
            return function(*arguments)

    # An exponential overflows early, and its NaN is no edge.
    reach = np.asarray(2 if operations & {"exp", "cosh", "sinh"} else 1e5, x0.dtype)
    domain = found(_domain, reach) if operations & _PARTIAL else None
    poles = found(_poles) if drift is not None and operations & _DIVIDING else None
    domain = domain if is_traced(domain) or (domain and np.isfinite(domain).any()) else None
    poles = poles if is_traced(poles) or np.any(poles) else None
    brownian = None if diffusion is None else shape[-1:]
    return Equation(x0, coefficients, domain, poles, None, brownian, on_grid)


def _given(coefficients: Coefficients) -> list[Any]:
    return [each for each in coefficients if each is not None]


def _all_values(coefficients: Coefficients, t: Scalar, x: Values, size: Any = 0.3) -> Vector:
    found = [each(t, x, *[size] * (each is coefficients.effect)) for each in _given(coefficients)]
    return jnp.concatenate(
        [jnp.zeros(0, x.dtype), *(jnp.ravel(jnp.asarray(y, x.dtype)) for y in found)]
    )


@compiled_for_host
def _domain(
    coefficients: Coefficients, x0: Values, t: Scalar, reach: Scalar
) -> tuple[Values, Values]:
    """How far each entry can go from x0, by itself, before a coefficient is NaN."""
    # An effect may be defined for the jumps of one side only.
    coefficients, flat = coefficients._replace(effect=None), x0.ravel()

    def edge(index: Scalar, side: Scalar) -> Scalar:
        def fails(value: Scalar) -> Scalar:
            return jnp.isnan(
                _all_values(coefficients, t, flat.at[index].set(value).reshape(x0.shape))
            ).any()

        start = flat[index]
        ladder = start + side * reach * (abs(start) + 5) * 0.5 ** jnp.arange(
            31, -1, -1, dtype=x0.dtype
        )
        failing = jax.vmap(fails)(ladder)
        good, _ = bisect(fails, start, ladder[failing.argmax()], 80)
        good = jnp.where(abs(good) < 1e-20 * (abs(start) + 10), 0, good)
        return jnp.where(failing.any() & ~fails(start), good, side * jnp.inf)

    edges = jax.vmap(jax.vmap(edge, (0, None)), (None, 0))
    low, high = edges(jnp.arange(x0.size), jnp.array([-1, 1], x0.dtype))
    return low.reshape(x0.shape), high.reshape(x0.shape)


@compiled_for_host
def _poles(coefficients: Coefficients, x0: Values, t: Scalar) -> Values:
    """Whether an entry's drift pushes it away from 0 at least as hard as 1 / x does."""

    def strength(index: Scalar, size: float) -> Scalar:
        near = jnp.where(x0.ravel()[index] < 0, -size, size).astype(x0.dtype)
        drift: Any = coefficients.drift
        return (
            near
            * jnp.ravel(jnp.asarray(drift(t, x0.ravel().at[index].set(near).reshape(x0.shape))))[
                index
            ]
        )

    near, nearer = (jax.vmap(strength, (0, None))(jnp.arange(x0.size), x) for x in (1e-9, 1e-12))
    return ((near > 0) & (nearer > near / 2)).reshape(x0.shape)


def _beside(x: Values) -> Values:
    """A second point, in case a coefficient happens to vanish at the first."""
    return 1.1 * x + 0.037


class _InTime(eqx.Module):
    """A mixture of all the coefficients next to x0, as a function of t."""

    coefficients: Coefficients
    x0: Values

    def _one(self, t: Scalar) -> Scalar:
        # In float32 a switch is at its float32 time, which is where the sampler will see it.
        time, points = t.astype(self.x0.dtype), (self.x0, _beside(self.x0))
        values = jnp.concatenate([_all_values(self.coefficients, time, x) for x in points])
        weights = np.random.default_rng(0).uniform(1, 2, len(values))
        return (jnp.where(jnp.isnan(values), 0, values) * weights).sum()

    def __call__(self, t: Values) -> Values:
        return call_elementwise(self._one, t)


def marks_in_time(equation: Equation, horizon: float) -> tuple[tuple[float, ...], int]:
    """The times at which steps must end, and the even steps that then follow the coefficients."""
    if not any(each.reads(0) for each in _given(equation.coefficients)):
        return (), _FEWEST_STEPS
    function = _InTime(equation.coefficients, primal(equation.x0))
    with jax.enable_x64(True):
        marks = np.array(breakpoints_of(function, 0.0, horizon, few=MAX_WINDOW_ENDS))
    if is_traced(function := primal(function)):
        return tuple(marks.tolist()), _FEWEST_STEPS
    with building("SDE"):
        if not np.isfinite(function(np.zeros(1))).all():
            marks = np.append(marks, horizon * 0.25 ** np.arange(1, 30))
        fine = np.union1d(np.linspace(0, horizon, _TIME_SAMPLES + 1), marks)
        values, widths = function(fine[:-1] + 0.382 * np.diff(fine)), np.diff(fine)
        totals = np.append(0, np.cumsum(values * widths))
        scale = np.abs(values - totals[-1] / horizon) @ widths + 1e-3 * np.abs(values) @ widths
        for steps in _FEWEST_STEPS * 2 ** np.arange(13):
            edges = np.union1d(np.linspace(0, horizon, steps + 1), marks)
            middles = function((edges[1:] + edges[:-1]) / 2) * np.diff(edges)
            if not np.abs(middles - np.diff(np.interp(edges, fine, totals))).sum() > 0.1 * scale:
                break
    return tuple(np.unique(marks).tolist()), int(steps)


class Line(eqx.Module):
    """A function of a vector, along a line."""

    function: Callable[[Vector], Vector]
    base: Vector
    direction: Vector

    def _one(self, position: Scalar) -> Vector:
        return self.function(self.base + position * self.direction)

    def __call__(self, position: Values) -> Values:
        return call_elementwise(self._one, position)


def lines_through(function: Any, point: Vector) -> list[Line]:
    """Along the axes through it and beside it, and slanted ones for steps that need two entries."""
    points, axes = (point, _beside(point)), np.eye(len(point))[:_MOST_AXES]
    lines = [Line(function, x * (1 - axis), axis) for x, axis in itertools.product(points, axes)]
    shifts, slants = np.random.default_rng(0).normal(size=(2, _SLANTS, len(point))) * (
        1 + abs(point)
    )
    slanted = [Line(function, point + x / 3, y) for x, y in zip(shifts, slants, strict=True)]
    return lines + slanted * (len(point) > 1)


def refuse_cliffs(function: Any, point: Vector, name: str) -> None:
    for line in lines_through(function, point):
        found = locate(line, real_line())
        if not found.complete or cliffs_among(line, found.points):
            raise TypeError(STEP_IN_A_LOOP.format(name))


class _AtTime(eqx.Module):
    """(x, z) -> all the coefficients."""

    equation: Equation
    t: Scalar

    def __call__(self, point: Vector) -> Vector:
        x0, point = self.equation.x0, point.astype(self.equation.x0.dtype)
        x = point[: x0.size].reshape(x0.shape)
        return _all_values(self.equation.coefficients, self.t, x, point[-1])


class _Rates(eqx.Module):
    """x -> the variance and the drift of each entry over the horizon, at the rates of one time."""

    equation: Equation
    horizon: Scalar
    variances: Vector

    def __call__(self, point: Vector) -> Values:
        equation, (drift, diffusion, *_) = self.equation, self.equation.coefficients
        x = point.astype(equation.x0.dtype).reshape(equation.x0.shape)
        t = (0.52 * self.horizon).astype(x.dtype)
        gains = equation.gains(t, x, len(self.variances))
        variance = sum(g**2 * v for g, v in zip(gains, self.variances, strict=True)) + 0 * point
        if diffusion is not None:
            variance += (equation.at(diffusion, t, x).reshape(x.size, -1) ** 2).sum(
                1
            ) * self.horizon
        motion = 0 * point if drift is None else equation.at(drift, t, x).ravel() * self.horizon
        return jnp.stack([variance, motion])


def variance_at_start(equation: Equation, horizon: float, variances: Vector) -> Vector:
    """That of each entry over the horizon, if the noises have these and X stays at x0."""
    x0 = equation.x0.ravel().astype(float)
    return Line(_Rates(equation, np.float64(horizon), variances), x0, 0 * x0)(np.zeros(1))[0, 0]


def check_gradient(equation: Equation, horizon: float, marks: Vector, variances: Vector) -> None:
    """Refuse the concrete equation if the derivatives of its paths say nothing of their mean's."""
    x0, plain = equation.x0.ravel().astype(float), dataclasses.replace(equation, domain=None)
    edges = np.union1d(marks, [0, 0.26 * horizon, horizon])
    middles = (edges[1:] + edges[:-1]) / 2
    point = x0 if equation.coefficients.effect is None else np.append(x0, 0.3)
    for t in middles[:: -(-len(middles) // 8)]:
        refuse_cliffs(_AtTime(plain, np.asarray(t, equation.x0.dtype)), point, "a coefficient")

    rates = _Rates(plain, np.float64(horizon), variances)
    for index, axis in enumerate(np.eye(len(x0))):
        line = Line(rates, x0 * (1 - axis), axis)
        ends = [] if equation.domain is None else [np.ravel(x)[index] for x in equation.domain]
        roots = locate(line, real_line()).points if len(x0) <= _MOST_AXES else []
        for edge in filter(np.isfinite, [*ends, *roots]):
            side, near = 1 if x0[index] >= edge else -1, 1e-5 * (abs(edge) + abs(x0[index] - edge))
            points = np.array([edge + side * near, edge + side * 4 * near, x0[index]])
            (close, far, _), (inward, _, motion) = line(points)[..., index].T * [[1], [side]]
            power, slope = np.log(far / close) / np.log(4), close / near
            # The distance in deviations, after the drift has done its worst.
            distance = 2 * np.sqrt(max(abs(x0[index] - edge) + min(motion, 0), 0) / slope)
            is_root = 0.05 < power < 0.95 or (abs(power - 1) <= 0.05 and 2 * inward < 0.99 * slope)
            if is_root and distance < 6:
                raise TypeError(_ROOT)
