"""Simulate Lévy-driven integrals on JAX, with the optimal jump cutoff and a known error."""

import importlib
from types import ModuleType

from . import stable
from .analysis import Law, weak_error, weak_error_bound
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
    "CGMY",
    "NIG",
    "AbstractCutoff",
    "AbstractKernel",
    "AbstractMeasure",
    "AbstractProcess",
    "ConstantCutoff",
    "CustomKernel",
    "CustomMeasure",
    "Estimate",
    "Gamma",
    "GammaKernel",
    "Grid",
    "GridCutoff",
    "KernelCutoff",
    "Law",
    "LevyIntegral",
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
    "estimate",
    "fixed_cutoff",
    "log_distance",
    "optimize_cutoff",
    "simulate",
    "stable",
    "variance",
    "weak_error",
    "weak_error_bound",
]


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is slow to load, so `jaxcut.plot` is imported on first use.
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
