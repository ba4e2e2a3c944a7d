"""What can be computed without Monte Carlo:
exact laws, the weak error, and the paper's formulas for stable drivers."""

from .law import Law
from .weak import weak_error, weak_error_bound

__all__ = ["Law", "weak_error", "weak_error_bound"]
