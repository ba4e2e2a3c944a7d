"""Sampling: jump tables built on the host, the processes that draw from them,
and the driver that runs any process in blocks over devices."""

from .base import AbstractProcess
from .driver import simulate
from .estimation import Estimate, estimate
from .integral import LevyIntegral
from .volterra import Volterra

__all__ = ["AbstractProcess", "Estimate", "LevyIntegral", "Volterra", "estimate", "simulate"]
