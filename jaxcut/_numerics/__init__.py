"""Numerical tools that know nothing of Lévy processes:
precision, argument checks, quadrature, roots and special functions."""
