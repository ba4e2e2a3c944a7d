"""A Brownian vector on a random clock."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import on_host_unless_traced, scan, stop_gradient, xp
from .._numerics.internals import is_traced, primal
from .._numerics.types import Data, Float, Vector
from ..sampling.randomness import gaussians
from ..sampling.resolution import direction
from ..sampling.summation import running_sum
from .base import (
    EXACT,
    AbstractBuiltInProcess,
    AbstractProcess,
    FromUniforms,
    LargeJumps,
    Levels,
    Mapped,
    Workload,
    building,
)
from .combinations import Independent
from .levy import LevyProcess
from .samplers import Composed, Sampler, example_key, path_shapes, trial_paths

Matrix = Float[Data, "d d"]
_CHECKED_PATHS = 64


class _Normals(AbstractBuiltInProcess):
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    def _draw(self, key: Array) -> Array:
        return gaussians(key, (math.prod(self.shape),), self.dtype).reshape(self.shape)

    def _at(self, levels: Vector) -> Array:
        return ndtri(levels).reshape(self.shape)

    def _checked_sampler(self, key: Any = None) -> Sampler:
        return self._draw

    def _needs_float64(self) -> bool:
        return False

    def _workload(self) -> Workload:
        return Workload(math.prod(self.shape), math.prod(self.shape))

    def _levels(self) -> Levels:
        return EXACT

    def _from_uniforms(self) -> FromUniforms:
        return FromUniforms(math.prod(self.shape), self._at)


def _root(covariance: Matrix) -> Matrix:
    """Cholesky's factor, transposed, with a row of 0 where the matrix is singular to rounding.

    It pivots only when it must, so that the paths of a key vary smoothly with most matrices.
    """

    def eliminate(rest: Matrix, _: Any) -> tuple[Matrix, Vector]:
        shares = xp.diag(rest) / xp.where(xp.diag(scale) > 0, xp.diag(scale), 1.0)
        k = xp.argmax(shares >= shares.max() / 10)
        is_sound = (xp.abs(rest[k]) <= 4 * shares[k] * scale[k]).all()
        alive = (shares[k] > xp.maximum(1e-13, -10 * shares.min())) & is_sound
        row = alive * rest[k] / xp.sqrt(xp.where(alive, rest[k, k], 1.0))
        return rest - xp.outer(row, row), row

    covariance = xp.asarray(covariance + covariance.T) / 2
    scale = stop_gradient(xp.sqrt(xp.outer(xp.diag(covariance), xp.diag(covariance))))
    rest, root = scan(eliminate, covariance, np.arange(len(covariance)))
    # A matrix that was computed in float32 is this far from a semi-definite one.
    return validation.nan_if(~(xp.abs(rest) <= 1e-4 * scale).all(), root)


def _steps(clock: Array) -> Array:
    """NaN where the clock falls by more than its rounding."""
    clock = 1.0 * clock
    steps = jnp.diff(clock, prepend=0) if clock.ndim else clock
    falls = steps < -8 * jnp.finfo(clock.dtype).eps * jnp.abs(clock)
    return jnp.where(falls, np.nan, steps * (steps > 0))


def _on_the_clock(root: Matrix, drift: Vector, parts: list[Array]) -> Array:
    clock, normals = parts[0].astype(parts[1].dtype), parts[1]
    steps = _steps(clock)
    spread = jnp.where(steps == 0, 0, jnp.sqrt(jnp.where(steps == 0, 1, steps)))
    moves = spread[..., None] * jnp.dot(normals, root.astype(clock.dtype), precision="highest")
    if clock.ndim:
        moves = jax.vmap(running_sum, 1, 1)(moves)
    return drift.astype(clock.dtype) * clock[..., None] + moves


class Subordinated(AbstractBuiltInProcess):
    """drift τ + W(τ), for a Brownian vector W and an independent increasing clock τ.

    A Gamma clock gives a multivariate variance gamma process, an inverse Gaussian one NIG, and a
    stable one isotropic stable flights. The vector is the last axis of a sample. Samples have
    gradients in the covariance, the drift and the clock.

    Args:
        clock: any process whose sample is τ at its times, from τ = 0, such as a `LevyProcess` or
            a component of an `SDE`. A path on which it falls is NaN.
        covariance: of W(1), symmetric and positive semi-definite.
        drift: one number, or one for each entry.

    >>> import jaxcut as jc
    >>> clock = jc.LevyProcess(jc.Gamma(shape=5, rate=5), [0.5, 1.0, 1.5])
    >>> Subordinated(clock, [[1, 0.5], [0.5, 1]], drift=[0, -0.1]).sample(0).shape
    (3, 2)
    """

    clock: AbstractProcess
    covariance: Matrix
    drift: Vector

    def __init__(self, clock: AbstractProcess, covariance: ArrayLike, *, drift: ArrayLike = 0.0):
        validation.instance("clock", clock, AbstractProcess, "a process, such as a LevyProcess")
        self.clock, self.covariance = clock, validation.in_range("covariance", covariance)
        self.drift, shape = validation.in_range("drift", drift), self.covariance.shape
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise ValueError(f"covariance must be a square matrix, got shape {shape}")
        if self.drift.shape not in ((), shape[:1]):
            raise ValueError(
                f"drift must be one number or {shape[0]}, got shape {self.drift.shape}"
            )
        if not is_traced(known := primal(self.covariance)):
            with building("Subordinated"):
                _check_covariance(np.asarray(known), is_traced(self.covariance))
        self._check_clock()

    def _check_clock(self) -> None:
        path = self._clock_shape()
        if not isinstance(path, jax.ShapeDtypeStruct) or len(path.shape) > 1:
            raise ValueError(f"a clock's sample must be one number for each time, got {path}")
        if isinstance(self.clock, LevyProcess) and not is_traced(
            known := primal(self.clock.measure)
        ):
            with building("Subordinated"):
                falls = direction(jax.tree.map(np.asarray, known)) < 1
            falls |= self.clock.times is not None and bool((np.diff(self.clock.times) < 0).any())
        else:
            with self._precision():
                steps = Composed(Partial(_steps), self.clock._checked_sampler())
                falls = not is_traced(steps) and np.isnan(trial_paths(steps, _CHECKED_PATHS)).any()
        if falls:
            raise ValueError(
                f"a clock must start at 0 and never fall, and this one does: {self.clock!r}"
            )

    def _clock_shape(self) -> Any:
        with self._precision():
            return path_shapes(self.clock._checked_sampler(), example_key())

    def _composed(self) -> AbstractProcess:
        path = self._clock_shape()
        with self._precision():
            normals = _Normals(
                (*path.shape, len(self.covariance)), jnp.result_type(path.dtype, 1.0)
            )
        root = on_host_unless_traced(_root, self.covariance)
        return Mapped(Independent([self.clock, normals]), Partial(_on_the_clock, root, self.drift))

    def _checked_sampler(self, key: Any = None) -> Sampler:
        return self._composed()._checked_sampler(key)

    def _score(self) -> Sampler | None:
        return self._composed()._score()

    def _needs_float64(self) -> bool:
        return self.clock._needs_float64()

    def _workload(self) -> Workload:
        return self._composed()._workload()

    def _levels(self) -> Levels:
        return self._composed()._levels()

    def _from_uniforms(self) -> FromUniforms:
        return self._composed()._from_uniforms()

    def _large_jumps(self) -> list[LargeJumps]:
        """The clock's, each with a typical Brownian move and with its opposite."""
        root = on_host_unless_traced(_root, self.covariance)
        move = np.cos(np.arange(len(root))) @ root / np.sqrt(len(root))
        return [
            jumps.mapped(Partial(_after_a_jump, sign * move, self.drift))
            for jumps in self.clock._large_jumps()
            for sign in (1, -1)
        ]


def _after_a_jump(move: Vector, drift: Vector, clock: Array) -> Array:
    clock = jnp.abs(clock)[..., None]
    return (drift * clock + jnp.sqrt(clock) * move).astype(clock.dtype)


def _check_covariance(covariance: Matrix, is_differentiated: bool) -> None:
    scale = np.sqrt(np.abs(np.outer(np.diag(covariance), np.diag(covariance))))
    if (np.abs(covariance - covariance.T) > 1e-6 * scale).any():
        raise ValueError("covariance must be symmetric")
    root = _root(covariance)
    if np.isnan(root).any():
        raise ValueError(
            "covariance must be positive semi-definite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(covariance)[0]:.3g}"
        )
    if is_differentiated and not root.any(axis=1).all():
        raise ValueError("samples have no gradient in a singular covariance, whose root has none")
