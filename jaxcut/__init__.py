"""Simulate Lévy processes and what they drive on JAX, with the optimal cutoff and a known error."""

import importlib
from types import ModuleType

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
from .laws import Fit, Law, european, fit, implied_volatility, weak_error, weak_error_bound
from .measures import (
    CGMY,
    NIG,
    AbstractMeasure,
    Brownian,
    CompoundPoisson,
    CustomMeasure,
    Gamma,
    Kou,
    Meixner,
    Merton,
    Stable,
    TemperedStable,
    TemperedStableSubordinator,
    TruncatedStable,
    VarianceGamma,
)
from .montecarlo.estimation import estimate
from .montecarlo.results import Estimate
from .montecarlo.risk import tail_risk
from .montecarlo.sensitivities import sensitivities
from .montecarlo.simulation import simulate
from .optimization import (
    Solution,
    closed_form_cutoff,
    dynamic_cutoff,
    fixed_cutoff,
    optimize_cutoff,
)
from .processes.base import AbstractProcess
from .processes.combinations import Independent
from .processes.coupled import Coupled
from .processes.extremes import Extremes
from .processes.integral import LevyIntegral
from .processes.levy import LevyProcess
from .processes.sde import SDE
from .processes.subordinated import Subordinated
from .volterra.grid import VolterraGrid
from .volterra.process import Volterra

__all__ = [
    "CGMY",
    "NIG",
    "SDE",
    "AbstractCutoff",
    "AbstractKernel",
    "AbstractMeasure",
    "AbstractProcess",
    "Brownian",
    "CompoundPoisson",
    "ConstantCutoff",
    "Coupled",
    "CustomKernel",
    "CustomMeasure",
    "Estimate",
    "Extremes",
    "Fit",
    "Gamma",
    "GammaKernel",
    "Grid",
    "GridCutoff",
    "Independent",
    "KernelCutoff",
    "Kou",
    "Law",
    "LevyIntegral",
    "LevyProcess",
    "Meixner",
    "Merton",
    "PowerCutoff",
    "PowerKernel",
    "Solution",
    "Stable",
    "Subordinated",
    "TemperedStable",
    "TemperedStableSubordinator",
    "TruncatedStable",
    "VarianceGamma",
    "Volterra",
    "VolterraGrid",
    "closed_form_cutoff",
    "cost",
    "dynamic_cutoff",
    "estimate",
    "european",
    "fit",
    "fixed_cutoff",
    "implied_volatility",
    "log_distance",
    "optimize_cutoff",
    "sensitivities",
    "simulate",
    "stable",
    "tail_risk",
    "variance",
    "weak_error",
    "weak_error_bound",
]


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is slow to load, so `jaxcut.plot` is imported on first use.
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
