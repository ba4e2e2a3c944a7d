"""Choosing a cutoff: the free-form search, the closed form and the classical baselines.
All pose a `problem.Problem` and return a `Solution`."""

from .dynamic import dynamic_cutoff
from .matching import closed_form_cutoff, fixed_cutoff
from .search import optimize_cutoff
from .solution import Solution

__all__ = ["Solution", "closed_form_cutoff", "dynamic_cutoff", "fixed_cutoff", "optimize_cutoff"]
