"""The gradient energy within a Hessian, found from its cell matrices.

A cell matrix H splits into E = H - H1 (H1)ᵀ / 1ᵀH1, which vanishes on constants, and a rest of
rank one. E is the largest part of H that costs nothing on a flat cell, however the user wrote the
coefficients, reaction and Robin terms. It is a weighted sum of squared edge differences.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats
from .._backend.collective import anywhere
from .._backend.kernels import Kernels
from .._constraint.differences import SupportConstraint

_C = Kernels(__file__, basic=True)


@dataclass(frozen=True)
class Curvature:
    """The Hessian cell by cell, split into a gradient energy and a rest.

    Attributes:
        metric: Weights ω such that Σₑ ω[i, e] (D1 u)ₑ² / ν[i] is twice the energy density of
            cell i. For ½∫a|∇u|² that is a|∇u|².
        stiffness: For each cell, its gradient energy relative to the rest: about (l/h)² for a
            diffusion length l, and below 1 for a data fit.
        convex: Whether every cell's Hessian is positive semidefinite.
        separable: Whether both parts are, each on its own.
    """

    metric: Floats
    stiffness: Floats
    convex: bool
    separable: bool


def cell_curvature(d2J: ufl.Form, constraint: SupportConstraint) -> Curvature | None:
    """Split the bilinear form ``d2J``; None if it couples cells across facets."""
    if any(i.integral_type() not in ("cell", "exterior_facet") for i in d2J.integrals()):
        return None
    grid = constraint.grid
    # On the discontinuous space, the product with the k-th basis function of all cells at once
    # is the k-th column of every cell matrix.
    degree, shape = int(not grid.cellwise), d2J.arguments()[0].ufl_shape
    broken = fem.functionspace(grid.V.mesh, ("DG", degree, shape))
    basis = fem.Function(broken)
    test, trial = d2J.arguments()
    product = fem.form(ufl.replace(d2J, {test: ufl.TestFunction(broken), trial: basis}))
    count = grid.V.mesh.topology.index_map(grid.tdim).size_local
    dofs = broken.dofmap.list[:count].reshape(count, 1 if grid.cellwise else grid.corners)
    size = dofs.shape[1] * grid.m
    columns = np.zeros((size, len(basis.x.array)))
    for k, column in enumerate(columns):
        basis.x.array[:] = 0
        basis.x.array.reshape(-1, grid.m)[dofs[:, k // grid.m], k % grid.m] = 1
        fem.assemble_vector(column, product)
    corners = np.column_stack(np.triu_indices(dofs.shape[1], 1)).astype(np.int32)
    if not (constraint.on_values or grid.cellwise):
        corners = constraint.corners
    metric, stiffness, holds = np.empty((count, len(corners))), np.empty(count), np.ones(2, bool)
    cells = dofs, *dofs.shape, corners, len(corners), grid.m
    _C.split(columns, columns.shape[1], *cells, metric, stiffness, holds)
    convex, separable = (not anywhere(grid.comm, fails) for fails in ~holds)
    if grid.cellwise:  # the constraint's cells are facets, which hold no energy
        metric, stiffness = np.zeros(constraint.edges.shape), np.zeros(len(grid.cells))
    return Curvature(metric, stiffness, convex, separable)
