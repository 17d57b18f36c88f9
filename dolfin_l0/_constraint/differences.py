"""The constraint as the paper writes it: D1, D2, w(u), φ, ψ and products with M and M_I."""

from functools import cached_property

import basix
import numpy as np

from .._backend.arrays import Floats, Ints, Mask, kernel
from .._backend.collective import dot
from .grid import Grid
from .selection import largest_set


class Constraint:
    """A budget on the cells where some difference of u along an *edge* is not zero.

    With ``sparse="gradient"`` an edge joins any two vertices of a cell, so that a quadrilateral has
    its diagonals too. With ``sparse="value"`` each vertex has one edge, to the dummy vertex, so
    that the same code bounds the support of u itself.

    Attributes:
        ends: D1, as the two vertices of each edge that this rank sees.
        edges: D2, as the edges of each owned cell. Weights reach an edge through owned cells
            only, so each cell counts once in either ghost mode.
        corners: For each edge of the reference cell, its vertices there.
    """

    def __init__(self, grid: Grid, sparse: str) -> None:
        self.grid = grid
        self.on_values = sparse == "value"
        count = len(grid.cells)
        if self.on_values:
            self.edges = grid.cells
            self.ends = np.full((grid.n_local, 2), grid.n_local, dtype=np.int32)
            self.ends[:, 0] = np.arange(grid.n_local)
            return
        mesh = grid.V.mesh
        self.corners = np.column_stack(np.triu_indices(grid.corners, 1)).astype(np.int32)
        if grid.corners == 2:
            self.edges = np.arange(count, dtype=np.int32).reshape(count, 1)
        elif grid.corners == grid.tdim + 1:
            self.corners = np.array(basix.topology(mesh.basix_cell())[1], dtype=np.int32)
            mesh.topology.create_entities(1)
            mesh.topology.create_connectivity(grid.tdim, 1)
            links = mesh.topology.connectivity(grid.tdim, 1).array
            self.edges = np.array(links.reshape(-1, len(self.corners))[:count], dtype=np.int32)
        else:
            a, b = (grid.cells[:, corner].astype(np.int64) for corner in self.corners.T)
            keys = np.minimum(a, b) * grid.n_local + np.maximum(a, b)
            numbers = np.unique(keys.ravel(), return_inverse=True)[1]
            self.edges = numbers.astype(np.int32).reshape(keys.shape)
        # Going through the cells' dofs spares a map from vertex numbers to dof numbers.
        self.ends = np.zeros((self.edges.max(initial=-1) + 1, 2), dtype=np.int32)
        for edge, corners in zip(self.edges.T, self.corners, strict=True):
            self.ends[edge, 0] = grid.cells[:, corners[0]]
            self.ends[edge, 1] = grid.cells[:, corners[1]]

    def D1(self, x: Floats) -> Floats:
        """The differences of a vector along the edges, one column for each component."""
        return _differences(self.ends, self.grid.values(x))

    def D1_transposed(self, weights: Floats, differences: Floats) -> Floats:
        """The vector D1ᵀ diag(weights) differences."""
        sums = _divergence(self.ends, weights, differences, self.grid.n_local + 1)
        return self.grid.collect(sums).ravel()

    def D2(self, edge_values: Floats, metric: Floats | None = None) -> Floats:
        """Sum over each cell's edges, weighted by the cell's row of ``metric`` if there is one."""
        return _cell_sums(self.edges, edge_values, self._unweighted if metric is None else metric)

    def D2_transposed(self, cell_values: Floats, metric: Floats | None = None) -> Floats:
        """The transpose of `D2`, over this rank's cells."""
        metric = self._unweighted if metric is None else metric
        return _edge_sums(self.edges, cell_values, metric, len(self.ends))

    def w(self, differences: Floats, metric: Floats | None = None) -> Floats:
        """The sum of squared differences on each cell."""
        sums = self.D2(_squares(differences), metric)
        return sums if metric is None else np.maximum(sums, 0, out=sums)

    def support(self, x: Floats) -> Mask:
        """The cells on which some difference is not exactly zero."""
        return self.D2(_lengths(self.D1(x))) != 0

    def largest(self, values: Floats, budget: int) -> Mask:
        """The largest-K set of non-negative cell values."""
        grid = self.grid
        return largest_set(grid.comm, values, grid.units, grid.cell_ids, budget)

    def outside(self, values: Floats, cells: Mask) -> float:
        """Σ ν values over the other cells. Unlike a difference of two norms, it cannot cancel."""
        return dot(self.grid.comm, self.grid.volumes, values * ~cells)

    def w_and_psi(self, differences: Floats, budget: int) -> tuple[Floats, float]:
        """w, and the feasibility measure ψ: φ with absolute values in place of squares."""
        w, sizes = _both_sums(self.edges, differences)
        return w, self.outside(sizes, self.largest(sizes, budget))

    @cached_property
    def _unweighted(self) -> Floats:
        return np.empty((0, self.edges.shape[1]))


@kernel
def _differences(ends: Ints, values: Floats) -> Floats:
    result = np.empty((len(ends), values.shape[1]))
    for k in range(values.shape[1]):
        for j in range(len(ends)):
            result[j, k] = values[np.uint32(ends[j, 0]), k] - values[np.uint32(ends[j, 1]), k]
    return result


@kernel
def _divergence(ends: Ints, weights: Floats, differences: Floats, rows: int) -> Floats:
    result = np.zeros((rows, differences.shape[1]))
    for k in range(differences.shape[1]):
        for j in range(len(ends)):
            flux = weights[j] * differences[j, k]
            result[np.uint32(ends[j, 0]), k] += flux
            result[np.uint32(ends[j, 1]), k] -= flux
    return result


def _squares(differences: Floats) -> Floats:
    if differences.shape[1] == 1:
        return np.square(differences.ravel())
    return np.einsum("jk,jk->j", differences, differences)


def _lengths(differences: Floats) -> Floats:
    sizes = np.abs(differences)
    return sizes.ravel() if sizes.shape[1] == 1 else sizes.sum(axis=1)


@kernel
def _cell_sums(edges: Ints, values: Floats, metric: Floats) -> Floats:
    result = np.empty(len(edges))
    weighted = len(metric) > 0
    for i in range(len(edges)):
        running = 0.0
        for e in range(edges.shape[1]):
            value = values[np.uint32(edges[i, e])]
            running += metric[i, e] * value if weighted else value
        result[i] = running
    return result


@kernel
def _both_sums(edges: Ints, differences: Floats) -> tuple[Floats, Floats]:
    squares, sizes = np.zeros(len(edges)), np.zeros(len(edges))
    for k in range(differences.shape[1]):
        for i in range(len(edges)):
            square = size = 0.0
            for e in range(edges.shape[1]):
                difference = differences[np.uint32(edges[i, e]), k]
                square += difference * difference
                size += abs(difference)
            squares[i] += square
            sizes[i] += size
    return squares, sizes


@kernel
def _edge_sums(edges: Ints, values: Floats, metric: Floats, count: int) -> Floats:
    result = np.zeros(count)
    weighted = len(metric) > 0
    for i in range(len(edges)):
        for e in range(edges.shape[1]):
            result[np.uint32(edges[i, e])] += metric[i, e] * values[i] if weighted else values[i]
    return result
