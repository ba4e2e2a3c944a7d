"""The survey of a density of which nothing is known: where it needs panels, and what is wrong."""

import math

import numpy as np
from jax.tree_util import Partial

from .._numerics import validation
from .._numerics.backend import largest, scan, stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import relative
from .._numerics.pytrees import cached_by_value
from .._numerics.quadrature import quarters
from .._numerics.rules import POINTS, WEIGHTS, roughness
from .._numerics.types import Data, Float, Scalar, Vector
from .._user.breakpoints import refuse_unseen_sizes, size_breakpoints
from .density import MESH_REACH, SIDES, Density, guarded
from .running_integrals import Intensity, both_sides, end_line

_REFINEMENTS, _SPLITS = 16, 64
# The scan in log |z| for narrow peaks and gaps: its reach, its step, and the steps in a block, of
# which only the sharpest counts.
_SCAN_REACH, _SCAN_STEP, _BLOCK = 40.0, 2e-4, 40
MAX_PEAKS = 32
# The second difference of a logarithm at a peak that the refinement could miss, 1% wide.
_SHARP = 4e-4
_AROUND_A_PEAK = _SCAN_STEP * np.concatenate([-(2.0 ** np.arange(-1, 9)), 2.0 ** np.arange(-1, 9)])


def _turning_points(density: Density) -> tuple[Vector, Vector]:
    """The log |z| and the sharpness of the sharpest maximum or minimum in each block."""
    steps = _SCAN_STEP * np.arange(-1, 100 * _BLOCK + 1)

    def stretch(_: None, start: Scalar) -> tuple[None, tuple[Vector, Vector]]:
        # Below this level the density is about to underflow, and has lost its digits.
        change = xp.diff(xp.maximum(density(both_sides(start + steps)), -600.0))
        turns = xp.sign(change[:, 1:]) != xp.sign(change[:, :-1])
        sharpness = xp.where(turns, xp.abs(xp.diff(change)), 0.0).reshape(2, -1, _BLOCK)
        index = _BLOCK * np.arange(100) + sharpness.argmax(axis=-1)
        return None, (start + _SCAN_STEP * index, sharpness.max(axis=-1))

    _, (where, sharpness) = scan(stretch, None, np.arange(-_SCAN_REACH, _SCAN_REACH, steps[-1]))
    return where.ravel(), sharpness.ravel()


@cached_by_value
def _mesh(density: Density) -> tuple[Vector, Vector]:
    """Panel edges in log |z| for both sides, refined at peaks, steps and fast decay.

    Also the sharpness of the sharpest turning points, one more of them than are resolved.
    """

    def refine(panels: tuple[Vector, Vector], _: Data) -> tuple[tuple[Vector, Vector], Data]:
        left, width = panels
        logs = density(both_sides(left[:, None] + width[:, None] * POINTS))
        rough = roughness(relative(logs, logs.max(axis=-1, keepdims=True))).max(axis=0)
        left, width, _ = quarters(left, width, width * rough, _SPLITS)
        return (left, width), left.reshape(-1, 4)[:, 1:]

    points = (*density.support, *size_breakpoints(density.log_density))
    ends = [math.log(abs(end)) for end in points if 0 < abs(end) < math.inf]
    regular = np.arange(-MESH_REACH, MESH_REACH + 0.25, 0.5)
    where, sharpness = _turning_points(density)
    peaks = largest(sharpness, MAX_PEAKS + 1)
    around = (where[peaks[:-1], None] + _AROUND_A_PEAK).ravel()
    edges = xp.sort(xp.concatenate([regular, np.clip(ends, -MESH_REACH, MESH_REACH), around]))
    panels, first = refine((edges[:-1], xp.diff(edges)), None)
    _, later = scan(refine, panels, np.arange(_REFINEMENTS - 1))
    return xp.sort(xp.concatenate([edges, first.ravel(), later.ravel()])), sharpness[peaks]


def surveyed(density: Density) -> tuple[Intensity, Float[Data, "2 n"]]:
    """The intensity, now safe to differentiate, and its meshes."""
    refuse_unseen_sizes(density.log_density)
    fixed = stop_gradient(density)
    meshes = both_sides(_mesh(fixed)[0])
    side, index = divmod(xp.argmin(xp.abs(fixed(meshes)) + xp.abs(meshes)), meshes.shape[1])
    return Partial(_safe, density, (xp.asarray(SIDES)[side], meshes[0, index])), meshes


def _safe(density: Density, good: tuple[Scalar, Scalar], log_z: Data) -> Data:
    return guarded(density, good, log_z) if is_traced((density, log_z)) else density(log_z)


def survey_points(density: Density) -> Float[Data, "panels 17"]:
    mesh = _mesh(density)[0]
    return mesh[:-1, None] + np.diff(mesh)[:, None] * (1e-6 + (1 - 2e-6) * POINTS)


def check_density(density: Density) -> None:
    """Raise if it is not a Lévy density, and warn if its integrals may be inexact."""
    (mesh, sharpness), log_z = _mesh(density), survey_points(density)
    weight = np.exp(density(both_sides(log_z)) + 2 * np.minimum(log_z, 0))
    # The refinement may close in on the very point of a singularity, which has no mass.
    wide = np.diff(mesh) > 1e-10
    broken = ~(density.at(SIDES[:, None], log_z[wide].ravel()) < np.inf)
    for side in range(2):
        # Overflow is harmless only in a tail that has already decayed.
        last_alive = np.flatnonzero(weight[side, wide] > 1e-30 * weight.max()).max(initial=0)
        harmful = np.flatnonzero(broken[side, : last_alive + 2])
        if harmful.size:
            where = SIDES[side] * np.exp(log_z[wide].flat[harmful[-1]])
            raise ValueError(
                f"density must be finite on its support, but is not at z = {where:.6g}; "
                "set support, or rewrite a formula that cancels there"
            )
    if not weight.any():
        raise ValueError(
            "density is 0 wherever it was sampled; if it is one narrow peak, set support around it"
        )
    _check_ends(density)
    errors = np.diff(mesh) * roughness(weight)
    error = errors.sum() / (np.diff(mesh) * (weight @ WEIGHTS)).sum()
    if error > 0.01 and sharpness[-1] <= _SHARP:
        worst = (SIDES[:, None] * np.exp(mesh[:-1])).flat[errors.argmax()]
        raise ValueError(
            f"density cannot be integrated next to z = {worst:.6g}: a Lévy density may be "
            "unbounded at 0, but must be integrable elsewhere"
        )
    if sharpness[-1] > _SHARP:
        validation.warn(
            f"density has more than {MAX_PEAKS} sharp peaks, gaps and steps, so a narrow one may "
            "be left out; write it as a sum of measures with fewer each"
        )
    elif error > 1e-7:
        validation.warn(f"density is too rough to integrate to better than a relative {error:.0e}")


def _check_ends(density: Density) -> None:
    ends = both_sides(np.array([-MESH_REACH, MESH_REACH]))
    slopes, halfway = (end_line(density, share * ends)[1] for share in (1.0, 0.5))
    if slopes[:, 0].max() >= 2 - 1e-9:
        raise ValueError(
            f"density is not a Lévy density: it grows like |z|^{-1 - slopes[:, 0].max():.4g} at 0, "
            "and must grow more slowly than |z|^-3"
        )
    if slopes[:, 1].max() >= -1e-9:
        raise ValueError(
            f"density is not a Lévy density: it behaves like |z|^{slopes[:, 1].max() - 1:.4g} at "
            "infinity, and must decay faster than 1/|z|"
        )
    if ((np.abs(slopes - halfway) > 1e-6) & (slopes > -2.5)).any():
        validation.warn(
            "density does not settle to a power law; it is continued as one for |z| below 1e-60 "
            "and above 1e60"
        )
