"""The vertices along the outlines, as a small dense problem on one rank.

Each vertex of the band is a *node*. So is what remains of each region that the band touches. The
number of nodes is capped, whatever the mesh's size: a longer band is treated piece by piece.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from ...._backend.arrays import Floats, Ints, Mask
from ...._backend.collective import total
from ...._backend.hashing import noise
from ...._backend.links import offsets
from ...._backend.pattern import add_at
from ...._constraint.regions import Regions
from ...._constraint.selection import largest_set
from ...._steps.problem import Problem
from .low_rank import LowRankHessian


@dataclass(frozen=True)
class Nodes:
    """A quadratic model of f in the nodes' values. The first ``movable`` nodes are single vertices.

    Attributes:
        cells: The nodes of each cell at a movable node; ``units`` has their costs.
        regions: Each node's region, numbered from 0; ``sizes`` has its number of vertices,
            and ``masses`` their lumped mass.
        values: The present values, (nodes, m); ``lower`` and ``upper`` bound them.
        gradient: ∇f there, flat.
        U: The Hessian is UᵀU + ``sparse``. U's leading rows have ``eigenvalues``.
        residuals: The gradient's coordinates in these rows.
        slack: The budget less the whole mesh's support.
    """

    movable: int
    cells: Ints
    units: Ints
    regions: Ints
    sizes: Ints
    masses: Floats
    values: Floats
    lower: Floats
    upper: Floats
    gradient: Floats
    U: Floats
    sparse: csr_matrix
    eigenvalues: Floats
    residuals: Floats
    slack: int


def outline_vertices(problem: Problem, x: Floats) -> Mask:
    """The owned vertices of the cells in the support."""
    return problem.grid.around(problem.constraint.support(x).astype(np.int32)) > 0


class Band:
    """The nodes for one vector x. Every method is collective.

    Args:
        problem: The constraint and the box.
        x: The vector.
        focus: Vertices that must be in the band, if not all can.
        seed: Chooses the piece of a long band; the same on all ranks.
    """

    def __init__(self, problem: Problem, x: Floats, focus: Mask | None, seed: int) -> None:
        self._problem, self._x = problem, x
        grid, comm = problem.grid, problem.comm
        self._support = problem.constraint.support(x)
        self.vertices = self._choose(focus, seed)
        starts = offsets(comm, int(self.vertices.sum()))
        self.movable = int(starts[-1])
        self._cells = grid.touching(self.vertices)

        numbers = grid.numbers[: grid.n]
        self._roots = Regions(grid, ~self._support).reduce(numbers, np.minimum)
        beside = (grid.around(self._cells.astype(np.int32)) > 0) & ~self.vertices
        rests = np.unique(np.concatenate(comm.allgather(np.unique(self._roots[beside]))))
        self._node = np.where(
            np.isin(self._roots, rests), self.movable + np.searchsorted(rests, self._roots), -1
        )
        self._node[self.vertices] = np.arange(*starts[comm.rank : comm.rank + 2])
        self._count = self.movable + len(rests)

    def gather(
        self, hessian: LowRankHessian, gradient: Floats, budget: int, root: int
    ) -> Nodes | None:
        """The dense problem on the rank ``root``, and None on the others."""
        problem, grid, comm = self._problem, self._problem.grid, self._problem.comm
        count, m, inside = self._count, grid.m, self._node >= 0
        dofs = np.where(inside[:, None], m * self._node[:, None] + np.arange(m), -1).ravel()
        sums = np.zeros((len(hessian.U) + 3, count * m))
        for target, row in zip(
            sums, (gradient, hessian.tail, hessian.mass, *hessian.U), strict=True
        ):
            add_at(target, dofs, row)
        box, node = problem.box, self._node[inside]
        facts = np.column_stack([self._x.reshape(-1, m), box.lower, -box.upper, self._roots])
        tops = np.full((count, 3 * m + 1), -np.inf)
        for top, column in zip(tops.T, facts[inside].T, strict=True):
            np.maximum.at(top, node, column)
        leading = len(hessian.eigenvalues)
        piece = (
            sums,
            tops,
            np.bincount(node, minlength=count),
            hessian.U[:leading] @ (gradient / hessian.mass),
            grid.local(self._node)[grid.cells[self._cells]],
            grid.units[self._cells],
            self._sparse_part(hessian, dofs),
        )
        slack, pieces = budget - grid.count(self._support), comm.gather(piece, root)
        if pieces is None:
            return None
        all_sums, all_tops, sizes, residuals, cells, units, sparse = zip(*pieces, strict=True)
        sums, tops = np.sum(all_sums, axis=0), np.max(all_tops, axis=0)
        eigenvalues, every = hessian.eigenvalues[:leading], np.arange(count * m)
        return Nodes(
            self.movable,
            np.concatenate(cells).astype(np.int32),
            np.concatenate(units),
            np.unique(tops[:, -1], return_inverse=True)[1].astype(np.int32),
            np.sum(sizes, axis=0),
            sums[2, ::m],
            tops[:, :m].copy(),
            tops[:, m : 2 * m].copy(),
            -tops[:, 2 * m : 3 * m],
            sums[0],
            sums[3:],
            sum(sparse) + csr_matrix((sums[1], (every, every)), sparse[0].shape),
            eigenvalues,
            np.sum(residuals, axis=0) / eigenvalues,
            slack,
        )

    def vector(self, values: Floats) -> Floats:
        """x with these values at the nodes."""
        result, inside = self._x.reshape(-1, values.shape[1]).copy(), self._node >= 0
        result[inside] = values[self._node[inside]]
        return result.ravel()

    def _choose(self, focus: Mask | None, seed: int) -> Mask:
        """The outlines' vertices and, as far as the cap allows, their neighbours."""
        problem, grid = self._problem, self._problem.grid
        most = problem.effort.band_unknowns // grid.m
        if grid.starts[-1] <= problem.effort.whole_band:
            return np.ones(grid.n, dtype=bool)
        outline = grid.around(self._support.astype(np.int32)) > 0
        outline = outline if focus is None else outline | focus
        wide = grid.around(grid.touching(outline).astype(np.int32)) > 0
        if total(grid.comm, wide) <= most:
            return wide
        # A random plane wave picks stretches that are long, and lie all over the mesh.
        phase = problem.positions @ np.random.default_rng(seed).normal(0, 6, 3) + seed
        merit = 2 + np.cos(phase) + 1e-3 * noise(grid.numbers[: grid.n], seed)
        merit += outline * (4 if total(grid.comm, outline) <= 2 * most else 0.3)
        merit += 0 if focus is None else 8 * (focus & outline)
        ones = np.ones(grid.n, dtype=np.int64)
        return wide & largest_set(grid.comm, merit * wide, ones, grid.numbers[: grid.n], most)

    def _sparse_part(self, hessian: LowRankHessian, dofs: Ints) -> csr_matrix:
        size = self._count * self._problem.grid.m
        if hessian.sparse is None or size == 0:
            return csr_matrix((size, size))
        rows, columns, values, link = hessian.entries
        rows, columns = dofs[rows], link.fetch(dofs)[columns]
        kept = (rows >= 0) & (columns >= 0)
        return csr_matrix((values[kept], (rows[kept], columns[kept])), (size, size))
