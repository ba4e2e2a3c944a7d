"""What can be computed without Monte Carlo: laws, prices, fits and weak errors."""

from .fitting import Fit, fit
from .law import Law
from .options import european, implied_volatility
from .weak import weak_error, weak_error_bound

__all__ = ["Fit", "Law", "european", "fit", "implied_volatility", "weak_error", "weak_error_bound"]
