"""What a cell of the support costs."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats
from .._backend.compat import owned_cells


def cell_integrals(DG0: fem.FunctionSpace, density: Any = 1) -> Floats:
    """The integral of a UFL expression over each owned cell."""
    mesh = DG0.mesh
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    form = fem.form(density * ufl.TestFunction(DG0) * ufl.dx(domain=mesh))
    return fem.assemble_vector(form).array[DG0.dofmap.list[:count].ravel()]


def cell_volumes(DG0: fem.FunctionSpace) -> Floats:
    """Straight simplices that fill their space need no form to be compiled."""
    mesh, tdim = DG0.mesh, DG0.mesh.topology.dim
    if not (mesh.ufl_domain().is_piecewise_linear_simplex_domain() and mesh.geometry.dim == tdim):
        return cell_integrals(DG0)
    first, *others = owned_cells(mesh).T
    a, *rest = ([x[nodes] - x[first] for x in mesh.geometry.x.T[:tdim]] for nodes in others)
    if tdim < 3:
        return np.abs(a[0] if tdim == 1 else (a[0] * rest[0][1] - a[1] * rest[0][0]) / 2)
    b, c = rest
    x, y, z = (a[k] * (b[k - 2] * c[k - 1] - b[k - 1] * c[k - 2]) for k in range(3))
    return np.abs(x + y + z) / 6


def mean_widths(mesh: Any) -> Floats:
    """Each owned cell's width, averaged over all directions.

    A plane cuts a cell with a probability in proportion to this width. So volume / width is the
    mean size of the cut, and its sum over the cells that an interface crosses is about the
    interface's size, on any mesh (the Cauchy-Crofton formula).
    """
    tdim = mesh.topology.dim
    corners = mesh.geometry.x[owned_cells(mesh)]
    widths, edges = np.zeros(len(corners)), basix.topology(mesh.basix_cell())[1]
    for a, b in edges:
        edge = corners[:, b] - corners[:, a]
        length = np.linalg.norm(edge, axis=1)
        if tdim < 3:
            widths += length / (1 if tdim == 1 else np.pi)
            continue
        others = {c for ends in edges if a in ends for c in ends} - {a, b}
        p, q = (np.cross(edge, corners[:, c] - corners[:, a]) for c in others)
        dihedral = np.arctan2(np.linalg.norm(np.cross(p, q), axis=1), (p * q).sum(axis=1))
        widths += length * (np.pi - dihedral) / (4 * np.pi)
    return widths
