"""Lévy measures, one file per family.
`base` turns a density into the tails, moments and drift that the rest of the package uses."""

from .base import AbstractMeasure
from .custom import CustomMeasure
from .nig import NIG
from .stable import Stable, TruncatedStable
from .tempered import CGMY, Gamma, TemperedStableSubordinator, VarianceGamma

__all__ = [
    "CGMY",
    "NIG",
    "AbstractMeasure",
    "CustomMeasure",
    "Gamma",
    "Stable",
    "TemperedStableSubordinator",
    "TruncatedStable",
    "VarianceGamma",
]
