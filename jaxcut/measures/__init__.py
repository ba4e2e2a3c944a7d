"""Lévy measures, one file per family.
`base` turns a density into the tails, moments and drift that the rest of the package uses."""

from .base import AbstractMeasure
from .brownian import Brownian
from .compound import CompoundPoisson
from .custom import CustomMeasure
from .jump_diffusions import Kou, Merton
from .meixner import Meixner
from .nig import NIG
from .stable import Stable, TruncatedStable
from .tempered import CGMY, Gamma, TemperedStable, TemperedStableSubordinator, VarianceGamma

__all__ = [
    "CGMY",
    "NIG",
    "AbstractMeasure",
    "Brownian",
    "CompoundPoisson",
    "CustomMeasure",
    "Gamma",
    "Kou",
    "Meixner",
    "Merton",
    "Stable",
    "TemperedStable",
    "TemperedStableSubordinator",
    "TruncatedStable",
    "VarianceGamma",
]
