"""The processes and the functions that run them, under one import path."""

from .montecarlo.estimation import Estimate, estimate
from .montecarlo.simulation import simulate
from .processes.base import AbstractProcess
from .processes.integral import LevyIntegral
from .volterra.process import Volterra

__all__ = ["AbstractProcess", "Estimate", "LevyIntegral", "Volterra", "estimate", "simulate"]
