"""Coupled levels on the ordered stream, for estimates to a tolerance.

A level draws the jumps of its fine cutoff, and the coarse path ignores those below its own. Each
path scales the same normal draws to its own variance, and steps at its own jumps and stops only.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..sampling.ordered import OrderedStream
from ..sampling.ordered_cells import Noise
from ..sampling.ordered_stops import Pace
from ..sampling.ordered_walk import AbstractScheme
from ..sampling.resolution import cutoff_for, default_small_jumps
from .base import REFINEMENT, Levels, building
from .sde_equation import Equation
from .sde_walks import Integral, Walked, make_walk

# What level 0 keeps of each noise's jumps, and its share of the steps of a process by default.
_FIRST_JUMPS, FIRST_SHARE = 8, 1 / 64


def _noise(noise: Integral, factors: Sequence[int]) -> Noise:
    """The limit is the model, so the user's cutoff and choice for small jumps play no part."""
    grid, measure = noise.grid, noise.measure
    cutoffs = [cutoff_for(grid, measure, _FIRST_JUMPS * factor) for factor in factors]
    return Noise(grid, measure, cutoffs, default_small_jumps(measure) == "gaussian")


def coupled_levels(noises: Sequence[Integral], scheme: AbstractScheme, pace: Pace) -> Levels:
    """`pace` is that of level 0. If its step is infinite, only the cutoffs are refined."""

    def level(number: int) -> Walked:
        factors = [REFINEMENT**number, REFINEMENT ** max(number - 1, 0)]
        with building("A level", noises):
            parts = [_noise(noise, factors) for noise in noises]
            stream = OrderedStream(parts, noises[0]._ends(), noises[0].dtype)
        splits = factors if pace.max_step < math.inf else [1, 1]
        return Walked(noises[0].dtype, make_walk(noises[0], stream, scheme, pace, splits))

    return level


def noise_levels(noise: Integral) -> Levels:
    """Those of a `LevyProcess` or a `LevyIntegral` by itself."""
    return coupled_levels([noise], Equation(np.zeros((), noise.dtype)), Pace(math.inf, "even"))
