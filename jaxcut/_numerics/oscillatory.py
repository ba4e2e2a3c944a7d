"""Filon's rule: the integral of a smooth function times e^(i omega x), at any frequency.

The function is replaced by a polynomial, whose integral is exact. NumPy and JAX arrays both work.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from .rules import horner

ORDER = 16
# Gauss-Legendre on [-1, 1].
NODES, WEIGHTS = legendre.leggauss(ORDER)
# Up to this frequency, this many terms of the exponential series reach rounding.
SERIES_REACH, SERIES_TERMS = 3.0, 26

TO_LEGENDRE = legendre.legvander(NODES, ORDER - 1) * WEIGHTS[:, None] * (np.arange(ORDER) + 0.5)


def _expansion_matrix() -> np.ndarray:
    x, w = legendre.leggauss(ORDER + SERIES_TERMS)
    basis = legendre.legvander(x, ORDER - 1).T
    moments = [basis @ (w * x**k) / math.factorial(k) for k in range(SERIES_TERMS)]
    derivatives = [legendre.legder(np.eye(ORDER), k) for k in range(ORDER)]
    ends = [legendre.legval(end, each) for end in (-1.0, 1.0) for each in derivatives]
    return np.stack(moments + ends, axis=1)


_EXPANSION = _expansion_matrix()


def expansion(values: Any) -> Any:
    """The moments and end derivatives of the polynomial through `values`, given at NODES."""
    # Two products, not one: the huge high derivatives must belong to one and the same polynomial.
    return (values @ TO_LEGENDRE) @ _EXPANSION


def filon(expanded: Any, omega: Any, endless: Any = False, xp: Any = np) -> Any:
    """The integral over [-1, 1], from an `expansion` along the last axis.

    Where `endless` holds and the frequency is high, the integral runs on to infinity, with the
    function taken to stay smooth.
    """
    terms = [expanded[..., k] for k in range(expanded.shape[-1])]
    slow = xp.abs(omega) <= SERIES_REACH
    low, inverse = xp.where(slow, omega, 0.0), 1 / xp.where(slow, 1.0, omega)

    def at_imaginary(coefficients: list[Any], x: Any) -> Any:
        return horner(coefficients[::2], -x * x) + 1j * (x * horner(coefficients[1::2], -x * x))

    turn = xp.cos(omega) + 1j * xp.sin(omega)
    left = at_imaginary(terms[SERIES_TERMS:-ORDER], inverse) * turn.conj()
    right = xp.where(endless, 0.0, at_imaginary(terms[-ORDER:], inverse) * turn)
    return xp.where(slow, at_imaginary(terms[:SERIES_TERMS], low), 1j * inverse * (left - right))
