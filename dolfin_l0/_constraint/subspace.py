"""The functions that meet the Dirichlet data and are flat off a given support."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere
from .._backend.links import offsets
from .._backend.matrices import Matrix
from .._backend.pattern import Pattern
from .differences import Constraint
from .regions import Regions


class Subspace:
    """The vectors ``pinned + P z``, with one unknown in z for each free region and component.

    P holds ones only, so the values within a region agree bit for bit.

    Args:
        constraint: What being flat means.
        fixed: For each owned vertex and component, its Dirichlet value or NaN.
        support: The cells that may vary; all of them if None.

    Attributes:
        conflicts: The owned vertices of regions that would need two values at once.
        consistent: Whether no rank has a conflict. If one has, the space is empty.
        size: The global number of unknowns.
        columns: For each owned vertex and component, the global number of its unknown, or -1.
    """

    def __init__(self, constraint: Constraint, fixed: Floats, support: Mask | None = None) -> None:
        self.constraint = constraint
        grid = self._grid = constraint.grid
        self.regions: Regions | None = None
        low = high = fixed
        if support is not None and constraint.on_values:
            zero = np.where(grid.around((~support).astype(np.int32)) > 0, 0.0, np.nan)[:, None]
            low, high = np.fmin(fixed, zero), np.fmax(fixed, zero)
        elif support is not None:
            self.regions = Regions(grid, ~support)
            low = self.regions.reduce(np.where(np.isnan(fixed), np.inf, fixed), np.minimum)
            high = self.regions.reduce(np.where(np.isnan(fixed), -np.inf, fixed), np.maximum)
        self.free: Mask = ~np.isfinite(low)
        self.conflicts: Mask = (low < high).any(axis=1)
        self.consistent = not anywhere(grid.comm, self.conflicts)
        self._pinned = np.where(self.free, 0.0, low).ravel()

        leads = self.free if self.regions is None else self.free & self.regions.is_root[:, None]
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
        if self.regions is None or self.size == 0:
            return np.where(self.free.ravel(), x, self._pinned)
        weighted = x * np.repeat(self._grid.mass, self._grid.m)
        return self._pinned + self.P @ (self.P.transposed_times(weighted) / self.mass)

    def restrict(self, matrix: Matrix) -> Matrix:
        """Pᵀ matrix P."""
        if self._selects:
            rows = matrix.mat.getOwnershipRange()[0] + np.flatnonzero(self.free)
            kept = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=self._grid.comm)
            return Matrix(matrix.mat.createSubMatrix(kept, kept))
        product = matrix.mat.ptap(self.P.mat)
        return Matrix(product.duplicate(copy=True))  # the product holds on to its work space
