"""Two approximations of one process, on the same jumps and the same Brownian motion."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._numerics.internals import is_traced
from ..sampling.noise import Noise
from ..sampling.ordered import OrderedStream
from ..sampling.walk import Walk
from .base import building
from .integral import AbstractIntegral
from .sde import SDE, AsEquation
from .walks import AbstractWalk, make_walk


def _same_model(first: AbstractIntegral, second: AbstractIntegral) -> bool:
    models = [(x.measure, x.grid.kernel, np.asarray(x._observed())) for x in (first, second)]
    return first.dtype == second.dtype and bool(eqx.tree_equal(*jax.device_get(models)))


class Coupled(AbstractWalk):
    """A sample is the pair (a, b), so that a strong error is one `estimate`.

    Each keeps those of the common jumps that are beyond its own cutoff, steps at its own times, and
    scales the common Gaussian draws to its own variance.

    Args:
        a, b: two `LevyIntegral`s, `LevyProcess`es or `SDE`s with one measure, kernel and times.
            They may differ in cutoff, `small_jumps`, step and scheme.

    >>> import jaxcut as jc
    >>> grid, measure = jc.Grid(jc.PowerKernel(0.25)), jc.Stable(1.0)
    >>> a, b = (
    ...     jc.LevyIntegral(grid, measure, jc.ConstantCutoff(r), small_jumps="drop")
    ...     for r in (0.01, 0.03)
    ... )
    >>> found = jc.estimate(0, Coupled(a, b), lambda pair: (pair[0] - pair[1]) ** 2, 100_000)
    >>> round(float(found.mean), 2), round(float(b.residual_variance - a.residual_variance), 2)
    (0.08, 0.08)
    """

    a: Any
    b: Any
    dtype: np.dtype = eqx.field(static=True)
    _tables: Walk

    def __init__(self, a: AbstractIntegral | SDE, b: AbstractIntegral | SDE):
        if not any(isinstance(a, kind) and isinstance(b, kind) for kind in (AbstractIntegral, SDE)):
            raise TypeError(f"Coupled takes two integrals or two SDEs, got {a!r:.80} and {b!r:.80}")
        self.a, self.b, self.dtype = a, b, a.dtype
        sides: Any = zip(AsEquation.of(a), AsEquation.of(b), strict=True)
        noises, cutoffs, schemes, paces = sides
        if is_traced(noises):
            raise TypeError("Coupled has no gradient in its noise, and that cannot be traced")
        if len(noises[0]) != len(noises[1]) or not all(map(_same_model, *noises)):
            raise ValueError("a and b must have the same measure, kernel, times and dtype")
        if len({(scheme.brownian, scheme.has_speed()) for scheme in schemes}) > 1:
            raise ValueError("a and b must have diffusions of one shape, and an intensity or none")
        with building("Coupled"):
            each = [
                [
                    Noise(x.grid, x.measure, r, scheme.method_for(x))
                    for x, r in zip(*own, strict=True)
                ]
                for scheme, *own in zip(schemes, noises, cutoffs, strict=True)
            ]
            first = noises[0][0]
            stream = OrderedStream(list(zip(*each, strict=True)), first._ends(), self.dtype)
        self._tables = make_walk(first._observed(), self.dtype, stream, schemes, paces)
