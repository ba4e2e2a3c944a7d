"""Monte Carlo assertions, with tolerances in standard errors."""

import numpy as np

# A suite makes a few hundred comparisons, so a correct one fails by chance with probability 0.2%.
STANDARD_ERRORS = 4.5


def assert_mean(values, expected):
    """The mean along the first axis is `expected`. Complex values are compared in modulus."""
    values = np.asarray(values) + np.float64(0)
    error = np.std(values, axis=0) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - expected), STANDARD_ERRORS * error)


def assert_characteristic_function(sample, u, expected):
    assert_mean(np.exp(1j * np.multiply.outer(np.asarray(sample, float), u)), expected)


def assert_cdf(sample, x, expected):
    assert_mean(np.asarray(sample)[:, None] <= np.asarray(x), expected)
