"""European options in an exponential Lévy model, and Black's implied volatility."""

from typing import Any

import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import (
    double_precision,
    numpy_or_jit,
    on_host_unless_traced,
    stop_gradient,
    xp,
)
from .._numerics.internals import is_traced
from .._numerics.roots import decreasing_root, implicit
from .._numerics.types import Values, Vector
from ..measures.base import AbstractMeasure, check_measure
from .contour import log_values
from .law import refuse_transformations, reliable
from .normal_mixture import log_time_value
from .saddles import OPTION, Analytic


def _contracts(
    spot: Any, strike: Any, maturity: Any, rate: Any, dividend: Any, call: Any, *others: Values
) -> list[Values]:
    """The present values of the stock and the strike, the maturity and the kind, in one shape."""
    kind = xp.asarray(call) if is_traced(call) else np.asarray(call)
    if kind.dtype != bool:
        raise TypeError(f"call must be True or False, or an array of them, got {call!r:.80}")
    named = {
        "spot": validation.in_range("spot", spot, 0),
        "strike": validation.in_range("strike", strike, 0),
        "maturity": validation.in_range("maturity", maturity, 0, ends="[)"),
        "rate": validation.in_range("rate", rate),
        "dividend": validation.in_range("dividend", dividend),
        "call": kind,
    }
    try:
        s, k, t, r, q, *rest = xp.broadcast_arrays(*named.values(), *others)
    except ValueError:
        shapes = ", ".join(f"{name} {x.shape}" for name, x in named.items() if x.ndim)
        raise ValueError(
            f"the arguments must broadcast, got {shapes}; for a surface, use maturity[:, None]"
        ) from None
    return [s * xp.exp(-q * t), k * xp.exp(-r * t), t, *rest]


@double_precision
def european(
    measure: AbstractMeasure,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    call: ArrayLike = True,
) -> Values:
    """The price of a call or a put on S_t = spot exp((rate - dividend - cumulant(1)) t + Z_t).

    All but `measure` broadcast. For a built-in family with a closed-form exponent, or a sum of
    them, a price is right to a relative 1e-6 however small, and `jit`, `vmap` and `grad` work.
    Other measures go through `Law.expect`, with its accuracy and its limits.

    >>> import jaxcut as jc
    >>> european(jc.Brownian(0.2), 100, [100, 120], 1.0, rate=0.05).round(4).tolist()
    [10.4506, 3.2475]
    """
    check_measure(measure)
    contracts = _contracts(spot, strike, maturity, rate, dividend, call)
    if contracts[0].size == 0:
        return contracts[0]
    return on_host_unless_traced(_prices, measure, *map(xp.ravel, contracts)).reshape(
        contracts[0].shape
    )


def _prices(
    measure: AbstractMeasure, stock: Vector, cash: Vector, t: Vector, call: Vector
) -> Vector:
    law, live = Analytic.of(measure), t != 0
    intrinsic = xp.maximum(xp.where(call, stock - cash, cash - stock), 0.0)
    if law is None:
        return _by_expectation(measure, stock, cash, t, call) + xp.where(live, 0.0, intrinsic)
    if not is_traced(law.strip) and law.strip[0] <= 1:
        measure._is_finite_at("a forward price", np.ones(()))
    logs, errors = _log_prices(law, xp.log(cash / stock), xp.where(live, t, 1.0), call)
    prices = reliable(
        cash * xp.exp(logs),
        errors * live,
        lambda some: _by_expectation(measure, stock[some], cash[some], t[some], call[some]),
    )
    return xp.where(live, prices, intrinsic)


@numpy_or_jit
def _log_prices(law: Analytic, moneyness: Vector, t: Vector, call: Vector) -> Any:
    growth = validation.nan_if(law.strip[0] < 1, law.cumulant(np.ones((), complex)).real)
    return log_values(law, OPTION, t, moneyness + t * growth, call)


def _by_expectation(
    measure: AbstractMeasure, stock: Vector, cash: Vector, t: Vector, call: Vector
) -> Vector:
    """A put is bounded, so calls come from parity. An option that has expired gets 0."""
    neutral, prices = measure.risk_neutral(), xp.zeros(len(t))
    if is_traced(t):
        refuse_transformations(
            "european, for a measure with no closed-form exponent,",
            "price one maturity, and differentiate in anything else",
        )
    for time in np.unique(t):
        if time > 0:
            due = xp.where(t == time, cash, 0.0)
            puts = neutral.law(time).expect(
                lambda z, due=due: xp.maximum(due - stock * xp.exp(xp.minimum(z, 600.0)), 0.0)
            )
            prices += xp.where(call & (t == time), xp.maximum(puts + stock - cash, 0.0), puts)
    return prices


@double_precision
def implied_volatility(
    price: ArrayLike,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    call: ArrayLike = True,
) -> Values:
    """The volatility at which Black's formula gives `price`, or NaN if none does.

    Everything broadcasts, and `jit`, `vmap` and `grad` work. Deep in the money, rounding takes a
    price's time value, so use the option that is out of the money.

    >>> round(float(implied_volatility(10.450583572185565, 100, 100, 1.0, rate=0.05)), 12)
    0.2
    """
    quotes = validation.real_array("price", price)
    return _volatility(*_contracts(spot, strike, maturity, rate, dividend, call, quotes))


def _excess_of_black(depth: Values, target: Values, log_spread: Values) -> tuple[Values, None]:
    """`target` is the log time value over the lesser of stock and cash, which are `depth` apart."""
    found = log_time_value(depth, xp.exp(xp.clip(log_spread, -40.0, 5.0)))
    return xp.log(xp.maximum(found / target, 1e-300)), None


@numpy_or_jit
def _volatility(stock: Values, cash: Values, t: Values, call: Values, price: Values) -> Values:
    # A choice that carries no derivative keeps the kinks at the money out of the gradient.
    above = cash >= stock
    depth, bound = xp.where(above, 1, -1) * xp.log(cash / stock), xp.where(above, stock, cash)
    intrinsic = xp.where(call == above, 0.0, xp.where(call, stock - cash, cash - stock))
    share = (price - intrinsic) / bound
    valid = (share > 0) & (share < 1) & (t > 0)
    target = xp.log(xp.where(valid, share, 0.5))
    equation = Partial(_excess_of_black, depth, target)
    guess = xp.log(depth / xp.sqrt(1 - 2 * target) + 2.5 * xp.exp(target))
    root = decreasing_root(stop_gradient(equation), stop_gradient(guess), 1e-13)
    log_spread, _ = implicit(equation, root.x)
    volatility = xp.exp(log_spread) / xp.sqrt(t)
    return xp.where((share == 0) & (t > 0), 0.0, validation.nan_if(~valid, volatility))
