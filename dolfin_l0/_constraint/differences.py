"""The constraint as the paper writes it: D1, D2, w(u), φ, ψ and products with M and M_I."""

import basix
import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.collective import dot
from .._backend.kernels import Kernels
from .grid import Grid
from .selection import largest_set

_C = Kernels(__file__, basic=True)


class SupportConstraint:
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
        result = np.empty((len(self.ends), self.grid.m))
        _C.differences(self.ends, *result.shape, self.grid.values(x), result)
        return result

    def D1_transposed(self, weights: Floats, differences: Floats) -> Floats:
        """The vector D1ᵀ diag(weights) differences."""
        sums = np.zeros((self.grid.n_local + 1, differences.shape[1]))
        _C.divergence(self.ends, *differences.shape, weights, differences, sums)
        return self.grid.collect(sums).ravel()

    def D2(self, edge_values: Floats, metric: Floats | None = None) -> Floats:
        """Sum over each cell's edges, weighted by the cell's row of ``metric`` if there is one."""
        sums = np.empty(len(self.edges))
        _C.cell_sums(self.edges, *self.edges.shape, edge_values, *_optional(metric), sums)
        return sums

    def D2_transposed(self, cell_values: Floats, metric: Floats | None = None) -> Floats:
        """The transpose of `D2`, over this rank's cells."""
        sums = np.zeros(len(self.ends))
        _C.edge_sums(self.edges, *self.edges.shape, cell_values, *_optional(metric), sums)
        return sums

    def w(self, differences: Floats, metric: Floats | None = None) -> Floats:
        """The sum of squared differences on each cell."""
        sums = self.D2(_squares(differences), metric)
        return sums if metric is None else np.maximum(sums, 0, out=sums)

    def support(self, x: Floats) -> Mask:
        """The cells on which some difference is not exactly zero."""
        return self.D2(_lengths(self.D1(x))) != 0

    def shares(self, x: Floats) -> Mask | Floats:
        """What x takes of each cell's cost: all or none, unless jumps cost their height."""
        if not self.grid.tallest:
            return self.support(x)
        return _lengths(self.D1(x))[self.edges].max(axis=1, initial=0) / self.grid.tallest

    def count(self, x: Floats) -> int:
        """What x takes of the budget, in the grid's units."""
        return self.grid.count(self.shares(x))

    def measure(self, x: Floats) -> float:
        """The same as a cost."""
        return self.grid.measure(self.shares(x))

    def largest(self, values: Floats, budget: int) -> Mask:
        """The largest-K set of non-negative cell values."""
        grid = self.grid
        return largest_set(grid.comm, values, grid.units, grid.cell_ids, budget)

    def outside(self, values: Floats, cells: Mask) -> float:
        """Σ ν values over the other cells. Unlike a difference of two norms, it cannot cancel."""
        return dot(self.grid.comm, self.grid.volumes, values * ~cells)

    def w_and_psi(self, differences: Floats, budget: int) -> tuple[Floats, float]:
        """w, and the feasibility measure ψ: φ with absolute values in place of squares."""
        w, sizes = np.zeros((2, len(self.edges)))
        _C.squares_and_sizes(self.edges, *self.edges.shape, self.grid.m, differences, w, sizes)
        return w, self.outside(sizes, self.largest(sizes, budget))


def _optional(metric: Floats | None) -> tuple[Floats, bool]:
    return (np.empty(0), False) if metric is None else (metric, True)


def _squares(differences: Floats) -> Floats:
    if differences.shape[1] == 1:
        return np.square(differences.ravel())
    return np.einsum("jk,jk->j", differences, differences)


def _lengths(differences: Floats) -> Floats:
    sizes = np.abs(differences)
    return sizes.ravel() if sizes.shape[1] == 1 else sizes.sum(axis=1)
