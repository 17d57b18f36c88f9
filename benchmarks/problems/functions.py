"""Functions and Dirichlet conditions, and what is measured on them."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfin_l0._backend.compat import cell_nodes


def p1(domain: mesh.Mesh, values: Callable | None = None, shape: tuple = ()) -> fem.Function:
    """A continuous function, which is 0 or interpolates ``values``."""
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1, shape)))
    if values is not None:
        u.interpolate(values)
    return u


def dg0(domain: mesh.Mesh, values: Callable | None = None, shape: tuple = ()) -> fem.Function:
    """The same with one value for each cell."""
    u = fem.Function(fem.functionspace(domain, ("DG", 0, shape)))
    if values is not None:
        u.interpolate(values)
    return u


def like(u: fem.Function, values: Callable) -> fem.Function:
    """The interpolant in the space of u."""
    function = fem.Function(u.function_space)
    function.interpolate(values)
    return function


def nodal(u: fem.Function, values: np.ndarray) -> fem.Function:
    """A function like u from values that are ordered like the mesh's input points or cells."""
    function, domain = fem.Function(u.function_space), u.function_space.mesh
    nodes = cell_nodes(domain)
    numbers = np.asarray(domain.geometry.input_global_indices)[nodes]
    if u.ufl_element().degree == 0:
        numbers = np.asarray(domain.topology.original_cell_index)[:, None]
    function.x.array.reshape(-1, *u.ufl_shape)[u.function_space.dofmap.list] = values[numbers]
    function.x.scatter_forward()
    return function


def owned(u: fem.Function) -> np.ndarray:
    """This rank's values, without the ghosts."""
    dofmap = u.function_space.dofmap
    return u.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]


def boundary_dofs(V: fem.FunctionSpace) -> np.ndarray:
    """A line must be the unit interval."""
    topology = V.mesh.topology
    if topology.dim == 1:  # DOLFINx takes the ends of each rank's part for exterior facets
        return fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))


def dirichlet(
    u: fem.Function, values: Callable | None = None, where: Callable | None = None
) -> fem.DirichletBC:
    """By default u = 0 on the whole boundary."""
    V = u.function_space
    dofs = boundary_dofs(V) if where is None else fem.locate_dofs_geometrical(V, where)
    return fem.dirichletbc(fem.Function(V) if values is None else like(u, values), dofs)


def integral(form: ufl.Form) -> float:
    """A functional's value, summed over the ranks."""
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def owned_cells(domain: mesh.Mesh) -> int:
    """Their number on this rank."""
    return domain.topology.index_map(domain.topology.dim).size_local


def cell_values(u: fem.Function) -> np.ndarray:
    """For each owned cell, the values at its vertices."""
    V = u.function_space
    cells = V.dofmap.list[: owned_cells(V.mesh)].reshape(-1, V.dofmap.dof_layout.num_dofs)
    return u.x.array.reshape(-1, V.dofmap.index_map_bs)[cells]


def varying(u: fem.Function, sparse: str = "gradient") -> fem.Function:
    """The DG0 indicator of the exact support."""
    values = cell_values(u)
    marker = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0)))
    reference = values[:, :1] if sparse == "gradient" else 0
    marker.x.array[: len(values)] = (values != reference).any(axis=(1, 2))
    marker.x.scatter_forward()
    return marker


def zero_on_boundary(V: fem.FunctionSpace) -> fem.DirichletBC:
    """The homogeneous Dirichlet condition on the whole boundary."""
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return fem.dirichletbc(fem.Function(V), dofs)
