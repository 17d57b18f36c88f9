"""The constraint's operators, for users who study the method or build on it."""

from typing import Any, Literal

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._backend.arrays import Floats, Mask, unmasked
from .._backend.collective import dot, together
from .._constraint.box import Box
from .._constraint.edge_matrix import EdgeMatrix
from .._constraint.subspace import Subspace
from . import spaces
from .goals import checked_budget


class Sparsity:
    """The paper's w, φ, ψ, M and M_I. Every method is collective.

    Cell arrays have one entry for each cell that the rank owns, in the mesh's order. For the
    jumps of a DG0 function they have one for each of the rank's interior facets, in some order.

    Args:
        V: A P1, Q1 or DG0 space.
        sparse: As in `minimize`.
        cost: Likewise. It changes `support_measure`, and what fits a budget K.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        sparse: Literal["gradient", "value"] = "gradient",
        *,
        cost: Any = None,
    ) -> None:
        unit = np.outer([0, 1], np.eye(V.dofmap.index_map_bs)[0])  # as levels, for cost="jump"
        self._grid = spaces.grid_of_space(V, "V", cost, sparse, unit)
        self._constraint = spaces.constraint_on(self._grid, sparse)

    @property
    def volumes(self) -> Floats:
        """The cell volumes ν."""
        return self._grid.volumes.copy()

    def w(self, u: fem.Function) -> Floats:
        """D2 (D1 u)²: for each cell, the sum of the squared differences along its edges."""
        return self._constraint.w(self._differences(u))

    def support_measure(self, u: fem.Function) -> float:
        """The volume, or the cost, of the cells on which u is not exactly flat."""
        grid, shares = self._grid, self._constraint.shares(spaces.vector_of(u, self._grid, "u"))
        return dot(grid.comm, grid.costs, shares) if grid.tallest else grid.measure(shares)

    def largest(self, values: Floats, K: float) -> Mask:
        """The cells with the largest non-negative ``values``, as many as fit K."""
        values = self._cell_array(values, "values")
        return self._constraint.largest(values, self._budget(K))

    def phi(self, u: fem.Function, K: float) -> float:
        """The penalty φ(u): Σ ν w over the cells outside the largest-K set."""
        w = self.w(u)
        return self._constraint.outside(w, self.largest(w, K))

    def psi(self, u: fem.Function, K: float) -> float:
        """ψ(u): the same with absolute differences in place of their squares."""
        return self._constraint.w_and_psi(self._differences(u), self._budget(K))[1]

    def M(self) -> PETSc.Mat:
        """The matrix with uᵀMu = Σ ν w(u), on all dofs."""
        return self.M_I(np.ones(len(self._grid.cells)))

    def M_I(self, I: Mask) -> PETSc.Mat:
        """The matrix with uᵀM_I u = Σ ν w(u) over the cells that the mask ``I`` marks."""
        grid = self._grid
        weights = self._constraint.D2_transposed(grid.volumes * (self._cell_array(I, "I") != 0))
        everything = Subspace(self._constraint, Box.everything(grid.n, grid.m))
        return EdgeMatrix(everything).matrix(weights).mat

    def _budget(self, K: float) -> int:
        return self._grid.budget(checked_budget(K, self._grid))

    def _differences(self, u: fem.Function) -> Floats:
        return self._constraint.D1(spaces.vector_of(u, self._grid, "u"))

    def _cell_array(self, values: Floats, name: str) -> Floats:
        with together(self._grid.comm):
            values = unmasked(values).astype(np.float64)
            if values.shape != self._grid.volumes.shape or not (values >= 0).all():
                raise ValueError(
                    f"{name} must have one non-negative entry for each of the "
                    f"{len(self._grid.cells)} owned cells; got shape {values.shape}."
                )
        return values
