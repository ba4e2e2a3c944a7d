"""Rules of quadrature on [0, 1], for NumPy and JAX arrays alike."""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .types import Data, Float

# Clenshaw-Curtis. The rule includes both ends, so no step can hide next to one.
POINTS = (1 - np.cos(np.pi * np.arange(17) / 16)) / 2
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * POINTS - 1, 16))
WEIGHTS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(17)]) @ TO_CHEBYSHEV

GAUSS_POINTS, GAUSS_WEIGHTS = (np.array(legendre.leggauss(12)) + [[1], [0]]) / 2


def roughness(values: Float[Data, "*rows 17"]) -> Float[Data, " *rows"]:
    """A bound on the error of the mean of `values`, given at POINTS along the last axis."""
    return abs(values @ TO_CHEBYSHEV[-3:].T).sum(axis=-1)
