"""Simulate Lévy-driven integrals on JAX, with the optimal jump cutoff and a known error."""

from . import stable
from .cutoffs import (
    AbstractCutoff,
    ConstantCutoff,
    GridCutoff,
    KernelCutoff,
    PowerCutoff,
    log_distance,
)
from .functionals import cost, variance
from .grid import Grid
from .kernels import AbstractKernel, CustomKernel, GammaKernel, PowerKernel
from .measures import (
    CGMY,
    NIG,
    AbstractMeasure,
    CustomMeasure,
    Gamma,
    Stable,
    TemperedStableSubordinator,
    TruncatedStable,
    VarianceGamma,
)
from .optimization import (
    Solution,
    closed_form_cutoff,
    dynamic_cutoff,
    fixed_cutoff,
    optimize_cutoff,
)
from .simulation import AbstractProcess, Estimate, LevyIntegral, Volterra, estimate, simulate
from .volterra_grid import VolterraGrid

__all__ = [
    "AbstractProcess",
    "Estimate",
    "LevyIntegral",
    "estimate",
    "simulate",
    "CGMY",
    "NIG",
    "AbstractCutoff",
    "AbstractKernel",
    "AbstractMeasure",
    "ConstantCutoff",
    "CustomKernel",
    "CustomMeasure",
    "Gamma",
    "GammaKernel",
    "Grid",
    "GridCutoff",
    "KernelCutoff",
    "PowerCutoff",
    "PowerKernel",
    "Solution",
    "Stable",
    "TemperedStableSubordinator",
    "TruncatedStable",
    "VarianceGamma",
    "Volterra",
    "VolterraGrid",
    "closed_form_cutoff",
    "cost",
    "dynamic_cutoff",
    "stable",
    "fixed_cutoff",
    "log_distance",
    "optimize_cutoff",
    "variance",
]
