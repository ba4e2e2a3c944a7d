"""What can be computed without Monte Carlo:
exact laws, and the weak error of an approximation."""

from .law import Law
from .weak import weak_error, weak_error_bound

__all__ = ["Law", "weak_error", "weak_error_bound"]
