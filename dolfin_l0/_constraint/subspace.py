"""The functions that lie in a box and are flat off a given support."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere
from .._backend.links import offsets
from .._backend.matrices import Matrix
from .._backend.pattern import Pattern, renumbered
from .box import Box
from .differences import SupportConstraint
from .regions import Regions, RegionsByComponent


class Subspace:
    """The vectors ``pinned + P z`` in the box, with an unknown for each region and component.

    P holds ones only, so the values within a region agree bit for bit.

    Args:
        constraint: What being flat means.
        box: The Dirichlet data and the bounds.
        support: The cells that may vary; all of them if None. It may have a column for each
            component.
        regions: The sets of vertices that share a value, if more do than the flat cells join.

    Attributes:
        box: For each vertex, what its whole region allows.
        consistent: Whether that leaves every region a value. If not, the space is empty.
        size: The global number of unknowns.
        columns: For each owned vertex and component, the global number of its unknown, or -1.
    """

    def __init__(
        self,
        constraint: SupportConstraint,
        box: Box,
        support: Mask | None = None,
        regions: Regions | RegionsByComponent | None = None,
    ) -> None:
        self.constraint, self._support = constraint, support
        grid = self._grid = constraint.grid
        self.regions: Regions | RegionsByComponent | None = None
        low, high = box.lower, box.upper
        if support is not None and constraint.on_values:
            columns = (~support).astype(np.int32).T if support.ndim > 1 else [(~support) * 1]
            zero = np.where(np.column_stack([grid.around(c) for c in columns]) > 0, 0.0, np.nan)
            low, high = np.fmax(low, zero), np.fmin(high, zero)
        elif support is not None:
            kind = RegionsByComponent if support.ndim > 1 else Regions
            self.regions = regions or kind(grid, ~support)
            low, high = self.regions.reduce(low, np.maximum), self.regions.reduce(high, np.minimum)
        self.box = Box(low, high, box.bounded, box.levels)
        self.free: Mask = low < high
        self.consistent = not anywhere(grid.comm, low > high)

        roots = np.ones(grid.n, dtype=bool) if self.regions is None else self.regions.is_root
        leads = self.free & (roots if roots.ndim > 1 else roots[:, None])
        rank, ranks = grid.comm.rank, grid.comm.size
        starts = offsets(grid.comm, int(leads.sum()))
        self.size = int(starts[-1])
        self.columns = np.where(leads, starts[rank] + np.cumsum(leads).reshape(leads.shape) - 1, -1)
        self.columns = self.columns.astype(PETSc.IntType)
        self._selects = support is None
        if self.regions is not None:
            self.columns = self.regions.spread(self.columns)
        if support is not None:  # a support seldom spreads evenly over the ranks
            starts = np.arange(ranks + 1) * self.size // ranks
        self.local_size = int(starts[rank + 1] - starts[rank])

    def within(self, box: Box) -> "Subspace":
        """The same support in a smaller box."""
        return Subspace(self.constraint, box, self._support, self.regions)

    @cached_property
    def P(self) -> Matrix:
        """The prolongation from unknowns to vectors."""
        grid = self._grid
        rows = np.flatnonzero(self.free)
        first = grid.starts[grid.comm.rank] * grid.m
        shape = (self.free.size, self.local_size)
        columns = self.columns.ravel()[rows]
        return Pattern(grid.comm, shape, [(first + rows, columns)]).matrix([np.ones(len(rows))])

    @cached_property
    def mass(self) -> Floats:
        """The lumped mass of each unknown."""
        return self.P.transposed_times(np.repeat(self._grid.mass, self._grid.m))

    def project(self, x: Floats) -> Floats:
        """The nearest vector of the space in the lumped L² norm."""
        if self.regions is not None and self.size > 0:
            x = self.P @ self.means(x)
        return self.box.clip(x)

    def means(self, x: Floats) -> Floats:
        """For each unknown, the mean of x over its vertices."""
        return self.P.transposed_times(x * np.repeat(self._grid.mass, self._grid.m)) / self.mass

    def room(self, x: Floats, slope: Floats) -> Floats:
        """How far each unknown can go from x against its ``slope``, until it meets a bound."""
        below, above = x - self.box.lower.ravel(), self.box.upper.ravel() - x
        return np.where(slope > 0, self.means(below), self.means(above))

    def restrict(self, matrix: Matrix) -> Matrix:
        """Pᵀ matrix P."""
        if self._selects:
            rows = matrix.mat.getOwnershipRange()[0] + np.flatnonzero(self.free)
            kept = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=self._grid.comm)
            return Matrix(matrix.mat.createSubMatrix(kept, kept))
        # PETSc's triple product takes longer on two ranks than on one, for the rows of regions.
        comm, size = self._grid.comm, self.local_size
        diagonal, rows, columns, values = renumbered(matrix, self.columns.ravel())
        own = offsets(comm, size)[comm.rank] + np.arange(size)
        pattern = Pattern(comm, (size, size), [(rows, columns), (own, own)])
        return pattern.matrix([values, self.P.transposed_times(diagonal)])
