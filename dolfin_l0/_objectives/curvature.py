"""The gradient energy within a Hessian, found from its cell matrices.

A cell matrix H splits into E = H - H1 (H1)ᵀ / 1ᵀH1, which vanishes on constants, and a rest of
rank one. E is the largest part of H that costs nothing on a flat cell, however the user wrote the
coefficients, reaction and Robin terms. It is a weighted sum of squared edge differences.
"""

import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats, Ints, inline, kernel
from .._backend.collective import anywhere
from .._constraint.differences import Constraint
from .model import Curvature

_ROUNDING = 1e-12


def cell_curvature(d2J: ufl.Form, constraint: Constraint) -> Curvature | None:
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
    metric, stiffness, convex, separable = _split(columns, dofs.copy(), corners, grid.m)
    convex, separable = (not anywhere(grid.comm, not holds) for holds in (convex, separable))
    if grid.cellwise:  # the constraint's cells are facets, which hold no energy
        metric, stiffness = np.zeros(constraint.edges.shape), np.zeros(len(grid.cells))
    return Curvature(metric, stiffness, convex, separable)


@kernel
def _split(columns: Floats, dofs: Ints, corners: Ints, m: int) -> tuple[Floats, Floats, bool, bool]:
    count, nv = dofs.shape
    size = nv * m
    metric, stiffness = np.empty((count, len(corners))), np.empty(count)
    H, E, work = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    mean, sums = np.empty((nv, nv)), np.empty(nv)
    convex = separable = True
    for i in range(count):
        trace = constant = 0.0
        for a in range(nv):
            sums[a] = 0.0
            for k in range(m):
                for column in range(size):
                    H[a * m + k, column] = columns[column, dofs[i, a] * m + k]
                    E[a * m + k, column] = 0.0
            for b in range(nv):
                mean[a, b] = 0.0
                for k in range(m):  # vector-valued u: the average over the components
                    mean[a, b] += H[a * m + k, b * m + k] / m
                sums[a] += mean[a, b]
            trace += abs(mean[a, a])
            constant += sums[a]
        noise = _ROUNDING * trace
        energy = 0.0
        for e in range(len(corners)):
            a, b = corners[e, 0], corners[e, 1]
            weight = (sums[a] * sums[b] / constant if constant > noise else 0.0) - mean[a, b]
            metric[i, e] = weight
            energy += 2 * weight
            for k in range(m):
                E[a * m + k, b * m + k] = E[b * m + k, a * m + k] = -weight
                E[a * m + k, a * m + k] += weight
                E[b * m + k, b * m + k] += weight
        stiffness[i] = energy / max(constant, noise) if trace > 0 else 0.0
        has_energy = _semidefinite(H, E, 0.0, 1.0, noise, work)
        if trace > 0 and not (has_energy and _semidefinite(H, E, 1.0, -1.0, noise, work)):
            separable = False
            convex = convex and _semidefinite(H, E, 1.0, 0.0, noise, work)
    return metric, stiffness, convex, separable


@inline
def _semidefinite(H: Floats, E: Floats, h: float, e: float, noise: float, work: Floats) -> bool:
    """Whether h H + e E has an LDLᵀ factorization with positive D, once noise is allowed for."""
    for a in range(len(H)):
        for b in range(a + 1):
            entry = h * H[a, b] + e * E[a, b] + (4 * noise if a == b else 0.0)
            for c in range(b):
                entry -= work[a, c] * work[b, c] / work[c, c]
            work[a, b] = entry
        if not work[a, a] > 0:
            return False
    return True
