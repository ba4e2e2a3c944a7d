"""Whether a stationary point of a user's functionals is a minimum, and its values are right.

The search trusts gradients, so a step or a `stop_gradient` could stop it at a point that only looks
optimal. It could also stop at a saddle, or on nodes that do not resolve a weight.
"""

import enum

import numpy as np

from .._numerics.backend import scan, xp
from .._numerics.logspace import LOG_ZERO
from .._numerics.types import Count, Data, Scalar, Vector
from .lagrangian import NodalProblem, SearchState
from .objectives import UserFunctional

# How far the paths go in log r.
_REACH = 8.0
# The most suspect interval between probes is cut again, until curvature can explain no mismatch.
PROBES, _ZOOMS = 17, 6
_MISMATCH = 1e-4
# A functional of k integrals has at most k + 1 distinct curvatures, once its nodes are scaled.
_KRYLOV_STEPS = 12


class Fault(enum.IntEnum):
    NONE = 0
    NOT_FINITE = 1
    NOT_DIFFERENTIABLE = 2
    NOT_MONOTONE = 3


def _along(functional: UserFunctional, log_r: Vector, path: Vector) -> tuple[Data, ...]:
    """The log value and its slope at `log_r`, and whether the path shows a mismatch or a turn."""
    rule = functional.rule
    shares = xp.exp(rule.log_steps) / xp.exp(rule.log_steps).sum()

    def zoom(start: Scalar, width: Scalar) -> tuple[Scalar, tuple[Data, ...]]:
        places = start + width * np.arange(PROBES)
        value, gradient = functional.probe(log_r + places[:, None] * path)
        gradient = xp.where(rule.log_steps > LOG_ZERO, gradient, 0.0)
        marginal = xp.where(rule.free, functional.sign * gradient, 0.0)
        # Rounding may turn a marginal that is next to 0.
        turns = marginal < -1e-9 * xp.abs(marginal).sum(axis=1, keepdims=True) * shares
        # Far from the solution, a float may overflow or lose its digits. That harms nothing.
        usable = (xp.abs(value) < 650) | (places == 0)
        value, slope = xp.where(usable, value, np.nan), gradient @ path
        # Over a short interval, even one with a kink, the chord lies between the two tangents.
        ends, chord = xp.stack([slope[:-1], slope[1:]]), xp.diff(value) / width
        outside = xp.maximum(ends.min(axis=0) - chord, chord - ends.max(axis=0))
        outside -= _MISMATCH * xp.abs(ends).max(axis=0) + 1e-12 / width
        outside = xp.where(xp.isfinite(outside), outside, -np.inf)
        found = value[0], slope[0], outside.max() > 0, (turns.any(axis=1) & usable).any()
        return start + width * xp.argmax(outside), found

    widths = (PROBES - 1.0) ** -np.arange(1, _ZOOMS + 1)
    _, (value, slope, mismatch, turns) = scan(zoom, xp.zeros(()), widths)
    return value[0], slope[0], mismatch[-1], turns.any()


def audit(functional: UserFunctional, log_r: Vector, log_cap: Scalar) -> Count:
    """The first `Fault` found within a factor e^8 of a cutoff, by values against gradients."""
    paths = xp.stack([xp.full_like(log_r, -_REACH), xp.minimum(log_cap - log_r, _REACH)])
    _, found = scan(lambda _, path: (None, _along(functional, log_r, path)), None, paths)
    value, slope, mismatch, turns = found
    faults = {
        Fault.NOT_FINITE: ~(xp.abs(value[0]) < 710),
        Fault.NOT_DIFFERENTIABLE: mismatch.any() | ~xp.isfinite(slope[0]),
        Fault.NOT_MONOTONE: turns.any() | (slope[0] == 0),
    }
    return xp.select(list(faults.values()), list(map(int, faults)), int(Fault.NONE))


def marginal_shares(functional: UserFunctional, log_r: Vector) -> Vector:
    """Each free node's share of the functional's change when the whole cutoff rises."""
    # As many rows as the audit has, so that the two share a compilation.
    gradient = functional.probe(xp.tile(log_r, (PROBES, 1)))[1][0]
    gradient = xp.where(functional.rule.free, xp.abs(gradient), 0.0)
    return gradient / xp.maximum(gradient.sum(), 1e-300)


def way_down(nodal: NodalProblem, state: SearchState, shares: Vector) -> Vector:
    """A move that keeps the constraint and along which the Lagrangian curves down, or zeros.

    Its Hessian is the prices' Jacobian times the nodes' shares. Lanczos' method finds the least
    curvature, in units of that which each node has by itself.
    """
    log_r, slope = state.log_r, state.prices.slope
    # A node with next to no share would need a move that drowns the others' differences.
    active = nodal.rule.free & (log_r < nodal.problem.log_cap) & (shares > 1e-9)
    weights, rows = active * shares * slope, np.arange(_KRYLOV_STEPS + 1)[:, None]

    def orthonormal(move: Vector, basis: Data) -> Vector:
        # Twice, since what is left of a move may be nothing but rounding.
        for _ in range(2):
            move = xp.where(weights > 0, move, 0.0)
            move -= (basis @ (weights * move)) @ basis
            move /= xp.sqrt(xp.maximum(weights @ move**2, 1e-24))
        return move

    def extend(found: tuple[Data, Vector], row: Count) -> tuple[tuple[Data, Vector], Vector]:
        move = orthonormal(found[1], found[0])
        # Two moves, so as to share the compilation of the prices.
        size = xp.maximum(xp.abs(move).max(), 1.0)
        change = size * nodal.evaluate(log_r, xp.stack([move, move]) / size)[1][0]
        image = xp.where(weights > 0, change / slope, 0.0)
        return (xp.where(rows == row, move, found[0]), image), image

    # The first row is the one move that changes the constraint.
    empty = xp.zeros((len(rows), log_r.size))
    basis = xp.where(rows == 0, orthonormal(1 / slope, empty), empty)
    noise = xp.asarray(np.random.default_rng(0).normal(size=log_r.size))
    (basis, _), images = scan(extend, (basis, noise), rows[1:, 0])
    matrix = (basis[1:] * weights) @ images.T
    curvatures, moves = xp.linalg.eigh(xp.nan_to_num(matrix + matrix.T) / 2)
    return xp.where(curvatures[0] < -1e-3, xp.clip(moves[:, 0] @ basis[1:], -3, 3), 0.0)


def explain(fault: Fault, name: str, log_r: Vector) -> str:
    """The message for a fault of `error` or `cost`."""
    if fault == Fault.NOT_FINITE:
        return (
            f"{name}(t, r) must be positive and finite, but is not for the cutoff that the search "
            f"reached, with r from {np.exp(log_r.min()):.1e} to {np.exp(log_r.max()):.1e}. Check "
            "for a divergent integral, and for a power of t or of r that leaves float64: t goes "
            "down to 1e-43 of the horizon, and a smaller budget keeps r larger"
        )
    if fault == Fault.NOT_DIFFERENTIABLE:
        return (
            f"{name}(t, r) must be differentiable in r, but its gradient is not finite or does not "
            "match its values: look for a step, a rounding, a stop_gradient or float32"
        )
    direction = "rise" if name == "error" else "fall"
    return (
        f"{name}(t, r) must be monotone: it has to {direction} as r rises, and never go the other "
        "way at any time"
    )
