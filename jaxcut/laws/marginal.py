"""The density, the tails and the quantiles of Z_t at many points, for a closed-form cumulant.

Each function returns values and their relative errors.
"""

from typing import Any

import numpy as np
from jax.tree_util import Partial

from .._numerics.backend import if_any, numpy_or_jit, stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.piecewise import evaluate, interpolate
from .._numerics.roots import decreasing_root, implicit
from .._numerics.rules import chebyshev_rule
from .._numerics.types import Scalar, Values, Vector
from .contour import log_values
from .saddles import DENSITY, TAIL, Analytic, Poles

# From this many points on, a table of the logarithm is quicker than a contour for each.
MANY_POINTS = 600
_PANELS, (_POINTS, _TO_SERIES) = 16, chebyshev_rule(16)
_TABLE_ERROR = 1e-8
# Quantiles are sought within e^±_LOG_RANGE of the drift.
_LOG_RANGE = 200.0


def _from_table(law: Analytic, poles: Poles, t: Scalar, x: Vector, upper: bool) -> Any:
    """Chebyshev panels that are even in the bulk of the points, and logarithmic beyond it."""
    sample = xp.sort(stop_gradient(x)[:: len(x) // 100])
    low, centre, high = (sample[k * len(sample) // 4] for k in (1, 2, 3))
    unit = xp.where(high > low, (high - low) / 4, 1.0)
    u = xp.arcsinh((x - centre) / unit)
    start, end = stop_gradient((u.min() - 0.01, u.max() + 0.01))
    width = (end - start) / _PANELS
    nodes = centre + unit * xp.sinh(start + width * (np.arange(_PANELS)[:, None] + _POINTS))
    logs, errors = log_values(law, poles, t, nodes, upper)
    powers, misfit = interpolate(xp.where(xp.isfinite(logs), logs, 0.0), _TO_SERIES)
    misfit /= xp.maximum(1.0, -powers[:, 0] / 1000)
    holds = (misfit < _TABLE_ERROR) & xp.isfinite(logs).all(axis=1)
    errors = xp.where(holds, misfit + errors.max(axis=1), np.inf)

    position = (u - start) / width
    panel = xp.clip(position.astype(int), 0, _PANELS - 1)
    return evaluate(powers, panel, position - panel - 0.5), stop_gradient(errors[panel])


def _at_finite(law: Analytic, poles: Poles, t: Values, x: Vector, upper: bool) -> Any:
    if len(x) < MANY_POINTS or xp.ndim(t):
        return log_values(law, poles, t, x, upper)
    logs, errors = _from_table(law, poles, t, x, upper)
    rough = ~(errors < 1e-6)
    if is_traced(rough):
        return if_any(rough, lambda: log_values(law, poles, t, x, upper), lambda: (logs, errors))
    if rough.any():
        again = log_values if rough.mean() > 0.7 else _at_finite
        logs[rough], errors[rough] = again(law, poles, t, x[rough], upper)
    return logs, errors


@numpy_or_jit
def logarithm(law: Analytic, poles: Poles, t: Values, x: Vector, upper: bool = True) -> Any:
    """`contour.log_values`, for Z_t with its drift and for any x."""
    infinite = xp.isinf(x)
    y = xp.where(infinite, xp.sqrt(t), x - t * law.drift)
    logs, errors = _at_finite(law, poles, t, y, upper)
    limit = xp.where(((x < 0) == upper) & (poles != DENSITY), 0.0, -np.inf)
    if poles == TAIL:
        logs = xp.where(logs > 0, logs - stop_gradient(logs), logs)
    return xp.where(infinite, limit, logs), xp.where(infinite, 0.0, errors)


def _shortfall(
    law: Analytic, t: Scalar, log_tail: Vector, upper: Values, x: Vector
) -> tuple[Vector, Vector]:
    """It decreases in x."""
    logs, errors = log_values(law, TAIL, t, x, upper)
    return xp.where(upper, 1.0, -1.0) * (logs - log_tail), errors


@numpy_or_jit
def quantile(law: Analytic, t: Scalar, p: Vector) -> tuple[Vector, Vector]:
    """The root of the smaller tail, in the logarithm of the distance from the drift."""
    upper = p > 0.5
    log_tail = xp.log(xp.where(upper, 1 - p, p))

    fixed = stop_gradient((law, t, log_tail))
    near = np.exp(-_LOG_RANGE) * np.array([-1, 1, -1, 1])
    below, above = log_values(*fixed[:1], TAIL, fixed[1], near, np.arange(4) > 1)[0].reshape(2, 2)
    left, right = xp.where(upper, above[:, None] - fixed[2], fixed[2] - below[:, None])
    side, at_drift = xp.where(right > 0, 1.0, -1.0), (left > -1e-13) & (right <= 1e-13)

    def equation(log_x: Vector) -> tuple[Vector, Vector]:
        x = side * xp.exp(xp.clip(log_x, -_LOG_RANGE, _LOG_RANGE))
        gap, errors = _shortfall(*fixed, upper, x)
        return xp.where(at_drift | xp.isinf(fixed[2]), 0.0, side * gap), errors

    # Where the characteristic function has moved by about 1, or else a size of jumps.
    log_v = np.arange(-100, 100.0)
    moved = xp.abs(fixed[1] * fixed[0].cumulant(1j * np.exp(log_v)))
    guess = -xp.asarray(log_v)[xp.argmax(moved >= xp.minimum(1.0, xp.nanmedian(moved[-60:]) / 200))]
    root = decreasing_root(equation, xp.full(p.shape, guess), 1e-10)
    x = xp.where(at_drift, 0.0, side * xp.exp(root.x))
    # Without an atom, a mass this near the drift has quantiles that cannot be told apart.
    blur = xp.abs(left - right) if law.rate is None else 0.0
    errors = xp.where(at_drift, blur, root.outputs + xp.abs(root.residual))
    still = at_drift & (law.rate is not None)
    x = xp.where(still, xp.exp(guess), x)
    x, errors = implicit(Partial(_shortfall, law, t, log_tail, upper), x, errors)
    x = xp.where(still, 0.0, x)
    return x + t * law.drift, stop_gradient(xp.where(xp.isinf(log_tail), np.inf, errors))
