"""Monte Carlo assertions, with tolerances in standard errors."""

import numpy as np

# A suite makes a few hundred comparisons, so a correct one fails by chance with probability 0.2%.
STANDARD_ERRORS = 4.5
# With a larger standard error, beside the size of what is expected, a wrong answer would pass too.
LARGEST_ERROR = 0.05


def assert_close(mean, standard_error, expected, *, scale=None):
    """A finite mean is `expected`, within a standard error that is small beside `scale`.

    By default that is the largest expected value, so a test that expects 0 must name its own.
    """
    for each in mean, standard_error, expected:
        assert np.size(each) and np.isfinite(each).all(), f"not finite: {each}"
    scale = np.abs(expected).max() if scale is None else scale
    blunt = f"a standard error of {np.max(standard_error):.3g} says little at the scale {scale}"
    assert np.all(standard_error <= LARGEST_ERROR * np.asarray(scale)), blunt
    np.testing.assert_array_less(np.abs(mean - expected), STANDARD_ERRORS * standard_error)


def assert_estimate(estimate, expected, *, scale=None):
    mean, error = np.asarray(estimate.mean), np.asarray(estimate.standard_error)
    assert_close(mean, error, expected, scale=scale)


def assert_mean(values, expected, *, scale=None):
    """The mean along the first axis is `expected`. Complex values are compared in modulus."""
    values = np.asarray(values) + np.float64(0)
    assert np.isfinite(values).all(), "some values are not finite"
    error = np.std(values, axis=0) / np.sqrt(len(values))
    assert_close(values.mean(axis=0), error, expected, scale=scale)


def assert_characteristic_function(sample, u, expected):
    assert_mean(np.exp(1j * np.multiply.outer(np.asarray(sample, float), u)), expected, scale=1)


def assert_cdf(sample, x, expected):
    assert not np.isnan(sample).any(), "some values are NaN"
    assert_mean(np.asarray(sample)[:, None] <= np.asarray(x), expected)
