"""The paper's explicit formulas for a symmetric stable driver and the kernel t^-sigma."""

from .analysis.stable import (
    admissible_range,
    cost_ratio,
    matched_constant,
    matched_cost,
    matched_variance,
    optimal_epsilon,
    power_cutoff,
    variance_ratio,
    weak_error_ratio,
)

__all__ = [
    "admissible_range",
    "cost_ratio",
    "matched_constant",
    "matched_cost",
    "matched_variance",
    "optimal_epsilon",
    "power_cutoff",
    "variance_ratio",
    "weak_error_ratio",
]
