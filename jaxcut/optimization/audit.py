"""Whether a user's functional is what its derivatives say it is.

The search trusts gradients, so a step or a `stop_gradient` could stop it at a point that only looks
optimal. Here values are set against gradients, on paths that lower and raise the whole cutoff.
"""

import enum

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._numerics.backend import scan, xp
from .._numerics.logspace import LOG_ZERO
from .._numerics.types import Count, Data, Int, Scalar, Vector
from .objectives import UserFunctional

# How far the paths go in log r.
_REACH = 8.0
# The most suspect interval between probes is cut again, until curvature can explain no mismatch.
PROBES, _ZOOMS = 17, 6
_MISMATCH = 1e-4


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
    """The first `Fault` found within a factor e^8 of a cutoff."""
    paths = xp.stack([xp.full_like(log_r, -_REACH), xp.minimum(log_cap - log_r, _REACH)])
    _, found = scan(lambda _, path: (None, _along(functional, log_r, path)), None, paths)
    value, slope, mismatch, turns = found
    faults = {
        Fault.NOT_FINITE: ~(xp.abs(value[0]) < 710),
        Fault.NOT_DIFFERENTIABLE: mismatch.any() | ~xp.isfinite(slope[0]),
        Fault.NOT_MONOTONE: turns.any() | (slope[0] == 0),
    }
    return xp.select(list(faults.values()), list(map(int, faults)), int(Fault.NONE))


def step_in_time(
    functional: UserFunctional, arm: Int[Data, " n"], log_r: Vector
) -> tuple[float, Vector]:
    """The share of the sum that its worst step between two nodes leaves in doubt, and their times.

    A kink bends the logarithm of the marginal one way. A step bends it there and back.
    """
    rule = functional.rule
    # As many rows as the audit has, so that the two share a compilation.
    shares = np.where(rule.free, np.abs(functional.probe(np.tile(log_r, (PROBES, 1)))[1][0]), 0.0)
    inside = (arm[:-2] == arm[2:]) & rule.free[:-2] & rule.free[2:]
    bends = np.where(inside, np.diff(np.log(shares + 1e-300) - rule.log_steps, 2), 0.0)
    usual = np.median(sliding_window_view(np.pad(np.abs(bends), (4, 5), "reflect"), 11), axis=1)
    height = np.minimum(np.abs(bends[:-1]), np.abs(bends[1:]))
    is_step = (bends[:-1] * bends[1:] < 0) & (height > 10 * usual)
    doubt = is_step * -np.expm1(-height) * np.maximum(shares[1:-2], shares[2:-1]) / shares.sum()
    return doubt.max(), rule.times[1 + doubt.argmax() :][:2]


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
