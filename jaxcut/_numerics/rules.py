"""Rules of quadrature on [0, 1], for NumPy and JAX arrays alike."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .types import Data, Float, Vector

# Clenshaw-Curtis. The rule includes both ends, so no step can hide next to one.
POINTS = (1 - np.cos(np.pi * np.arange(17) / 16)) / 2
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * POINTS - 1, 16))
WEIGHTS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(17)]) @ TO_CHEBYSHEV

GAUSS_POINTS, GAUSS_WEIGHTS = (np.array(legendre.leggauss(12)) + [[1], [0]]) / 2


@functools.cache
def chebyshev_rule(count: int) -> tuple[Vector, Float[Data, "n n"]]:
    """Points inside (0, 1), and the matrix from rows of values at them to Chebyshev's series."""
    points = chebyshev.chebpts1(count)
    return (points + 1) / 2, np.linalg.inv(chebyshev.chebvander(points, count - 1)).T


def roughness(values: Float[Data, "*rows 17"]) -> Float[Data, " *rows"]:
    """A bound on the error of the mean of `values`, given at POINTS along the last axis."""
    return abs(values @ TO_CHEBYSHEV[-3:].T).sum(axis=-1)


def horner(coefficients: Sequence[Any] | Any, x: Any) -> Any:
    """The polynomial with these coefficients, the constant first."""
    value = coefficients[-1]
    for k in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[k]
    return value
