"""A few functions of s whose combinations give g(t_i - s) for every observation time.

Integrals of the kernel are taken of these features, and then spread to the times. Features are
summed within groups of nodes; their `probes` are combinations that are as rough as any kernel.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from .._numerics.timeaxis import Nodes
from .._numerics.types import Bool, Data, Float, Values, Vector
from .expansion import Expansion, expand
from .grid import FEW_TIMES, VolterraGrid
from .past_cells import LagCells
from .tree import Indices, Recursion, Tree, plan_tree
from .weight import Response

_TOLERANCE = 1e-12
_PAIRS_AT_ONCE = 2**17
# Up to this many times, a sum over all pairs of them is quicker than building a tree.
_MOST_PAIRED = 128

# The features' factors, and the logarithmic scales that they share with the probes.
Features: TypeAlias = tuple[
    Float[Data, "panels points features"], Float[Data, "panels points probes"]
]
Sums: TypeAlias = Float[Data, "groups features"]
Products: TypeAlias = Float[Data, "groups features features"]


class PlainBasis:
    """One feature for each time: right for any kernel, at a cubic cost."""

    def __init__(self, response: Response, *, by_interval: bool = False):
        self.response, self.cuts = response, response.times
        self.size = self.probe_count = len(self.cuts)
        self.groups, self.scale_of = self.size if by_interval else 1, np.arange(self.size)

    def group(self, piece: Indices) -> Indices:
        return np.minimum(piece, self.groups - 1)

    def features(self, nodes: Nodes, piece: Indices) -> Features:
        """The features on the pieces between `cuts`."""
        columns = Nodes(*(x[..., None] for x in (nodes.anchor, nodes.direction, nodes.log_lag)))
        return self.response(np.arange(self.size), columns, piece[..., None])

    def probes(self, factor: Values) -> Values:
        return factor

    def add_products(self, products: Products, group: Indices, roots: Values) -> None:
        for own in np.unique(group):
            rows = roots[group == own].reshape(-1, roots.shape[-1])[:, own:]
            products[own, own:, own:] += rows.T @ rows

    def reached(self, flagged: Bool[Data, "groups probes"]) -> Bool[Data, " times"]:
        """The times that depend on flagged probes."""
        return flagged.any(axis=0)

    def spread(self, sums: Sums, products: Products, matrix: bool) -> tuple[Vector, Values]:
        """Integrals of the kernels and of their squares, or of all their products if `matrix`."""
        return sums.sum(axis=0), products.sum(axis=0) if matrix else np.einsum("gtt->t", products)


class SeriesBasis:
    """On each cell, the kernel for the cell's own time, and a series for all the later ones."""

    probe_count = 2

    def __init__(self, cells: LagCells, expansion: Expansion, tree: Tree | Recursion | None = None):
        self.cells, self.expansion, self.tree = cells, expansion, tree
        self.times = expansion.response.times
        self.cuts = self.times[cells.interval] - cells.near
        self.groups, self.size = len(cells), 1 + expansion.order
        self.scale_of = np.minimum(np.arange(self.size), 1)

    def group(self, piece: Indices) -> Indices:
        return piece

    def features(self, nodes: Nodes, piece: Indices) -> Features:
        own = self.cells.interval[piece]
        sign, log_own = self.expansion.response(own, nodes, own)
        lag = (self.times[own] - nodes.anchor) - nodes.direction * np.exp(nodes.log_lag)
        terms = self.expansion.terms(lag - self.cells.near[piece], self.cells.width[piece])
        factor = np.concatenate([sign[..., None], terms], axis=-1)
        return factor, np.stack([log_own, np.zeros_like(log_own)], axis=-1)

    def probes(self, factor: Values) -> Values:
        envelope = self.expansion.envelope
        later = factor[..., 1:] @ (envelope / max(envelope.max(), 1e-300))
        return np.stack([factor[..., 0], later], axis=-1)

    def add_products(self, products: Products, group: Indices, roots: Values) -> None:
        np.add.at(products, group, roots.swapaxes(1, 2) @ roots)

    def reached(self, flagged: Bool[Data, "groups probes"]) -> Bool[Data, " times"]:
        own, later = (self.cells.interval[column] for column in flagged.T)
        index = np.arange(len(self.times))
        return np.isin(index, own) | (index > later.min(initial=len(index)))

    def spread(self, sums: Sums, products: Products, matrix: bool) -> tuple[Vector, Values]:
        if self.tree is not None and not matrix:
            return self.tree.moments(sums, products)
        count = len(self.times)
        first, second = np.zeros(count), np.zeros((count, count) if matrix else count)
        for block, target, distance in _blocks(self.times, self.cells):
            own = target == self.cells.interval[block, None]
            series = self.expansion.coefficients(distance, self.cells.width[block, None])
            rows = np.concatenate([own[..., None], series], axis=-1)
            felt = slice(target[0], None)
            first[felt] += np.einsum("ctf,cf->t", rows, sums[block])
            weighted = rows @ products[block]
            if matrix:
                second[felt, felt] += np.tensordot(weighted, rows, axes=((0, 2), (0, 2)))
            else:
                second[felt] += np.einsum("ctf,ctf->t", weighted, rows)
        return first, (second + second.T) / 2


def _blocks(times: Vector, cells: LagCells) -> Iterator[tuple[slice, Indices, Values]]:
    """Runs of cells, the times that they reach, and the distance to each later one (else 0)."""
    each = max(_PAIRS_AT_ONCE // len(times), 32)
    for first in range(0, len(cells), each):
        block = slice(first, first + each)
        own = cells.interval[block, None]
        target = np.arange(own[0, 0], len(times))
        distance = (times[target] - times[own]) + cells.near[block, None]
        yield block, target, np.where(target > own, distance, 0.0)


Basis = PlainBasis | SeriesBasis


def basis_of(grid: VolterraGrid) -> Basis:
    response, times = grid._response(), grid._live
    if len(times) <= FEW_TIMES:
        return PlainBasis(response)
    if len(times) > _MOST_PAIRED and (plan := plan_tree(response, _TOLERANCE, pointwise=False)):
        return SeriesBasis(*plan)
    cells = LagCells(grid.start, times)

    def pairs() -> Iterator[tuple[Values, Values]]:
        return ((far, cells.width[block, None]) for block, _, far in _blocks(times, cells))

    expansion = expand(response, pairs, _TOLERANCE, pointwise=False)
    return PlainBasis(response) if expansion is None else SeriesBasis(cells, expansion)
