"""The host's plan for a path's jumps: time cut into cells, on each of which all is a polynomial.

Jumps are a Poisson measure that is uniform in (time, tail mass). A candidate takes a cell, a point
in it and a mass below the cell's ceiling; the mass gives its size, and it is a jump if that size is
beyond the cutoff. This thinning is exact, and a few candidates in a hundred are masked.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._numerics import validation
from .._numerics.piecewise import evaluate
from .._numerics.quadrature import Integrand
from .._numerics.rules import POINTS, TO_CHEBYSHEV, WEIGHTS
from .._numerics.timeaxis import Nodes
from .._numerics.types import Bool, Data, Float, Int, Values, Vector
from ..grid import Grid
from .noise import Noise
from .tangents import fit_derivatives

# The errors allowed in log |g| and in log r.
TOLERANCES = 1e-10, 1e-9
# Tables of cells are padded to this many rows, so that most plans share one compiled sampler.
LEAST_ROWS = 2048
# This share of a path's jumps is beyond the reach of 64 random bits.
_NEGLIGIBLE = 1e-22
# A run of a billion paths should expect an overflow of this probability.
_NOTABLE_RISK = 1e-9
# From values at POINTS to their integral up to each, and to a cubic on [0, 1] through both ends.
RUNNING = chebyshev.chebval(2 * POINTS - 1, chebyshev.chebint(TO_CHEBYSHEV, lbnd=-1, scl=0.5))
_KNOTS = np.array([0, 0.25, 0.75, 1])
CUBIC = chebyshev.chebval(2 * _KNOTS - 1, TO_CHEBYSHEV) @ np.linalg.inv(
    np.vander(_KNOTS, increasing=True).T
)
# Polynomials with their derivatives in the parameters, if they have any, in the later columns.
Polynomials = Float[Data, "cells powers columns"]


class Cells(NamedTuple):
    """A cell's variable x runs from -1/2 to 1/2 as time goes on, at the log lag middle + x change.

    Noises that are the same at all times may have one cell only, of change 0. It covers the lags
    from 0 to exp(middle) evenly.

    Attributes:
        interval: the index of the first observation time that does not precede the cell.
    """

    anchor: Vector
    direction: Vector
    middle: Vector
    change: Vector
    interval: Int[Data, " cells"]

    @property
    def width(self) -> Vector:
        return np.where(self.change == 0, 1.0, np.abs(self.change))

    def take(self, rows: Any) -> "Cells":
        return Cells(*(column[rows] for column in self))

    def at(self, x: Values) -> tuple[Nodes, Vector]:
        """Points of each cell in one vector, and the logarithm of the time per unit of x."""
        anchor, direction, middle, change, _ = self.take((slice(None), None))
        nodes = Nodes(*map(np.ravel, np.broadcast_arrays(anchor, direction, middle + x * change)))
        return nodes, nodes.log_lag + np.log(self.width).repeat(x.shape[-1])

    def points(self) -> tuple[Nodes, Vector]:
        """POINTS, but just inside the cell, since a cutoff may step at an observation time."""
        lag = np.minimum(np.abs(self.middle) + self.width / 2, 745)
        margin = np.minimum(1e-14 * (1 + lag) / self.width, 1e-3)[:, None]
        return self.at(np.clip(POINTS, margin, 1 - margin) - 0.5)

    def common_line(self, fit: Polynomials) -> Float[Data, "2 columns"] | None:
        """The intercept and slope in the log lag, if one line gives `fit` on every cell."""
        if not self.change.all():
            return None
        widest, middle, change = self.width.argmax(), self.middle[:, None], self.change[:, None]
        slope = fit[widest, 1] / change[widest]
        intercepts = fit[:, 0] - slope * middle
        intercept = intercepts[np.abs(middle).argmin()]
        gap = np.abs(intercepts - intercept) + np.abs(fit[:, 1] - slope * change)
        gap += np.abs(fit[:, 2:]).sum(axis=1)
        is_straight = (gap <= TOLERANCES[0] + 1e-14 * np.abs(fit[:, 0])).all()
        return np.stack([intercept, slope]) if is_straight else None


class Plan(NamedTuple):
    """One noise on its cells. Its sources are its compound Poisson parts, and then the two sides.

    Attributes:
        mass, ceiling: each source's expected jumps, and its candidates.
        stand_ins: if there are any, each side's log tail with them, and then their log sizes.
        running: for a walk, cubics on [0, 1] for the drift and the variance since the cell began.
        activity: the integrals of the size of those two rates.
    """

    noise: Noise
    cells: Cells
    mass: Float[Data, "cells sources"]
    ceiling: Float[Data, "cells sources"]
    kernel_sign: Vector
    log_kernel: Polynomials
    log_level: Polynomials
    stand_ins: Float[Data, "cells kinds powers"]
    running: Float[Data, "cells kinds 4"]
    activity: Float[Data, "cells kinds"]

    @property
    def sides(self) -> Float[Data, "cells 2"]:
        return self.mass[:, -2:]

    def take(self, rows: Any) -> "Plan":
        return Plan(self.noise, self.cells.take(rows), *(column[rows] for column in self[2:]))

    def levels(self) -> Float[Data, "cells points"]:
        return evaluate(self.log_level[..., 0], np.arange(len(self.mass))[:, None], POINTS - 0.5)

    def least_level(self) -> float:
        return float(self.take(within_reach(self.sides)).levels().min())

    def stand_in_fits(self) -> list[Polynomials]:
        """With the derivatives of their sizes. Their rates stand still."""
        fits, tangents = list(self.stand_ins.swapaxes(0, 1)[..., None]), self.noise.tangents
        if tangents is not None and fits:
            matched: Any = self.noise.model.primitives
            for side, slopes in enumerate(tangents.log_stand_ins(matched, self.levels().ravel())):
                slopes = fit_derivatives(slopes, self.stand_ins.shape[-1] - 1)[0]
                fits[2 + side] = np.concatenate([fits[2 + side], slopes], axis=-1)
        return fits

    def running_totals(self) -> Float[Data, "2 cells 4 columns"]:
        """The cubics for the drift and the variance since time 0."""
        cubics = self.running.swapaxes(0, 1)[..., None]
        if self.noise.tangents is not None:
            slopes = per_cell(self.noise.slopes, self.cells)[0] @ RUNNING @ CUBIC
            cubics = np.concatenate([cubics, np.moveaxis(slopes, 1, -1)], axis=-1)
        totals = cubics.sum(axis=2, keepdims=True)
        return cubics + (np.cumsum(totals, axis=1) - totals) * (np.arange(4) == 0)[:, None]

    def warn_of_overflow(self, dtype: np.dtype) -> None:
        # An estimate will do, so a long table is sampled.
        stride, noise = len(self.mass) // 4096 + 1, self.noise
        some = self.take(slice(None, None, stride))
        nodes, log_time = some.cells.points()
        # A Volterra weight is a root mean square over at most this many times.
        gain = 1 if isinstance(noise.grid, Grid) else len(noise.model.geometry.edges) ** 0.5
        log_weight = np.maximum(noise.log_weight(nodes), -1e5)
        needed = np.maximum(
            np.log(float(np.finfo(dtype).max) / gain) - log_weight, some.levels().ravel()
        )
        log_tails = noise.model.unmatched().primitives.log_tails(needed)
        risk = stride * (np.exp(log_tails + log_time).reshape(-1, len(POINTS)) @ WEIGHTS).sum()
        if risk > _NOTABLE_RISK:
            advice = "; use dtype=float64" if dtype == np.float32 else ""
            validation.warn(
                f"a jump will overflow {np.dtype(dtype)} in about {-np.expm1(-risk):.1e} of the "
                f"paths, which will be infinite or NaN{advice}"
            )


def within_reach(mass: Float[Data, "cells sources"]) -> Bool[Data, " cells"]:
    jumps = mass.sum(axis=1)
    return (jumps > _NEGLIGIBLE * jumps.sum()) | (np.arange(len(jumps)) == jumps.argmax())


def per_cell(rates: Integrand, cells: Cells) -> tuple[Values, Values]:
    """Rates per unit of x at each cell's points, and the size of their terms, which may cancel."""
    nodes, log_time = cells.points()
    factor, log_scale = rates(nodes)
    size = np.exp(np.minimum(log_scale + log_time, 600))
    shape = *factor.shape[:-1], -1, len(POINTS)
    return (factor * size).reshape(shape), ((factor != 0) * size).reshape(shape)


def whole_shares(bounds: Vector) -> tuple[Int[Data, " n"], float]:
    """Round each bound up to a whole number of units, with a power of two of them in all.

    Any ceiling is exact under thinning, and this one lets a single lookup choose the cell.
    """
    count = max(2**14, 1 << (8 * len(bounds) - 1).bit_length())
    total = max(bounds.sum(), 1e-290)
    # Rounding up adds between nothing and one unit to each bound.
    units = total / np.linspace(count, count - len(bounds) - 1, 17)
    unit = next(unit for unit in units if (bounds // unit + 1).sum() <= count)
    shares = (bounds // unit + 1).astype(int)
    shares[bounds.argmax()] += count - shares.sum()
    return shares, unit
