"""Differences between DOLFINx 0.9, 0.10 and 0.11."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.graph import adjacencylist
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner

from .arrays import Floats, Ints
from .collective import anywhere


def contains(V: fem.FunctionSpace, bc: fem.DirichletBC) -> bool:
    """Whether a boundary condition acts on V or on a subspace of it."""
    space = bc.function_space
    return bool(V._cpp_object.contains(getattr(space, "_cpp_object", space)))


def geometry_degree(mesh: Mesh) -> int:
    """The polynomial degree of the cells' shape."""
    return int(mesh.ufl_domain().ufl_coordinate_element().degree)


def geometry_variant(mesh: Mesh) -> basix.LagrangeVariant:
    """Where the nodes of curved cells sit on the reference cell."""
    return mesh.ufl_domain().ufl_coordinate_element().lagrange_variant


def interpolation_points(V: fem.FunctionSpace) -> Floats:
    """Where in the reference cell a function of this space takes its values."""
    points = V.element.interpolation_points
    return points() if callable(points) else points


def evaluated(expression: fem.Expression, mesh: Mesh, cells: Ints) -> Floats:
    """Its flat value at each of its points, in each of these cells."""
    shape = len(cells), len(expression.X()), expression.value_size
    return expression.eval(mesh, cells).reshape(shape) if len(cells) else np.empty(shape)


def fixed_partitioner(ranks: Any) -> Any:
    """One that sends each of this rank's input cells to its entry of ``ranks``, without ghosts."""
    graph = adjacencylist(np.array(ranks, dtype=np.int32).reshape(-1, 1))
    return lambda *_: getattr(graph, "_cpp_object", graph)


def ghosting_partitioner() -> Any:
    """The partitioner of DOLFINx's own meshes, which gives each rank its neighbours' cells."""
    try:
        return create_cell_partitioner(GhostMode.shared_facet, 2)
    except TypeError:
        return create_cell_partitioner(GhostMode.shared_facet)


def input_cell_numbers(mesh: Mesh) -> Ints:
    """The cells' numbers in the input. A submesh has none, and gets its global numbers."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    try:
        numbers = np.array(mesh.topology.original_cell_index, dtype=np.int64)
    except RuntimeError:
        numbers = np.empty(0, dtype=np.int64)
    if anywhere(mesh.comm, len(numbers) < cells.size_local):
        return np.arange(*cells.local_range, dtype=np.int64)
    return numbers


def vertex_count(mesh: Mesh) -> int:
    """That of each cell."""
    return len(basix.topology(mesh.basix_cell())[0])


def cell_nodes(mesh: Mesh) -> Ints:
    """For each cell, the rows of ``mesh.geometry.x`` that shape it, its vertices first."""
    maps = getattr(mesh.geometry, "dofmaps", None)
    return maps[0] if isinstance(maps, list) else mesh.geometry.dofmap


def owned_cells(mesh: Mesh) -> Ints:
    """The nodes of this rank's own cells."""
    return cell_nodes(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]
