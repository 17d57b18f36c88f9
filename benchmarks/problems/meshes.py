"""Meshes, on any number of ranks."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfin_l0._backend.compat import fixed_partitioner

from paper_mesh import load_gmsh, meshed_square

WORLD = MPI.COMM_WORLD
GHOST_MODES = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]


def unit_mesh(dim: int, n: int, comm: MPI.Comm = WORLD, **options: Any) -> mesh.Mesh:
    """An interval, a square or a cube, with n cells along a side."""
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    return create(comm, *[n] * dim, **options)


def from_arrays(
    points: np.ndarray, cells: np.ndarray, comm: MPI.Comm = WORLD, ranks: Any = None
) -> mesh.Mesh:
    """A mesh from arrays that all ranks have. ``ranks`` says where each cell goes."""
    name = {2: "interval", 3: "triangle", 4: "tetrahedron", 8: "hexahedron"}[cells.shape[1]]
    name = "quadrilateral" if (cells.shape[1], points.shape[1]) == (4, 2) else name
    element = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(points.shape[1],)))
    if ranks is None:
        ranks = np.arange(len(cells)) * comm.size // len(cells)
    if comm.rank > 0:
        points, cells, ranks = points[:0], cells[:0], ranks[:0]
    partitioner = fixed_partitioner(ranks)
    return mesh.create_mesh(
        comm, cells=cells.astype(np.int64), x=points, e=element, partitioner=partitioner
    )


def arrays(dim: int, n: int, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """The points and cells of a unit mesh."""
    serial = unit_mesh(dim, n, MPI.COMM_SELF, **options)
    V = fem.functionspace(serial, ("Lagrange", 1))
    return V.tabulate_dof_coordinates()[:, :dim].copy(), V.dofmap.list.copy()


def with_empty_rank(dim: int, n: int, **options: Any) -> mesh.Mesh:
    """A unit mesh of which rank 0 has no cell, if there is another rank."""
    points, cells = arrays(dim, n, **options)
    ranks = 1 + np.arange(len(cells)) * (WORLD.size - 1) // len(cells)
    return from_arrays(points, cells, ranks=ranks % WORLD.size)


def layouts(dim: int, n: int, **options: Any) -> list[mesh.Mesh]:
    """A unit mesh in both ghost modes, and with an empty rank."""
    meshes = [unit_mesh(dim, n, ghost_mode=mode, **options) for mode in GHOST_MODES]
    return [*meshes, with_empty_rank(dim, n, **options)]


def curved_triangles(degree: int, variant: Any = basix.LagrangeVariant.equispaced) -> mesh.Mesh:
    """The unit square as 3² × 2 cells of this degree, with its nodes moved off the lines."""
    points, cells = arrays(2, 3)
    element = basix.ufl.element("Lagrange", "triangle", degree, variant, shape=(2,))
    nodes = element.basix_element.points
    weights = np.column_stack([1 - nodes.sum(axis=1), nodes])
    places = np.einsum("nk,ckd->cnd", weights, points[np.sort(cells, axis=1)]).reshape(-1, 2)
    points, numbers = np.unique(places.round(12), axis=0, return_inverse=True)
    points = points + 0.05 * np.sin(4 * points[:, ::-1])
    cells = numbers.reshape(len(cells), -1).astype(np.int64)
    if WORLD.rank > 0:
        points, cells = points[:0], cells[:0]
    return mesh.create_mesh(WORLD, cells=cells, x=points, e=ufl.Mesh(element))


def tags(domain: mesh.Mesh, dim: int, value: Callable) -> mesh.MeshTags:
    """Mesh tags for all entities of a dimension, from a function of their midpoints."""
    domain.topology.create_entities(dim)
    domain.topology.create_connectivity(dim, domain.topology.dim)
    layout = domain.topology.index_map(dim)
    entities = np.arange(layout.size_local + layout.num_ghosts, dtype=np.int32)
    values = value(mesh.compute_midpoints(domain, dim, entities).T)
    return mesh.meshtags(domain, dim, entities, values.astype(np.int32))


def triangle_mesh(comm: MPI.Comm, points: np.ndarray, triangles: np.ndarray) -> mesh.Mesh:
    """Distribute the arrays of rank 0; the other ranks' are ignored."""
    gdim = comm.bcast(points.shape[1])
    if comm.rank > 0:
        points, triangles = np.empty((0, gdim)), np.empty((0, 3))
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(gdim,)))
    return mesh.create_mesh(comm, cells=triangles.astype(np.int64), x=points, e=element)


def gmsh_arrays(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and triangles of the paper's mesh with target size 1/n."""
    with meshed_square(gmsh := load_gmsh(), n):
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        triangles = gmsh.model.mesh.getElementsByType(2)[1]
    points = coordinates.reshape(-1, 3)[np.argsort(tags), :2]
    return points, np.searchsorted(np.sort(tags), triangles).reshape(-1, 3)


def gmsh_square(comm: MPI.Comm, n: int) -> mesh.Mesh:
    """The paper's mesh, generated on rank 0."""
    load_gmsh()
    arrays = gmsh_arrays(n) if comm.rank == 0 else (np.empty((0, 2)), np.empty((0, 3)))
    return triangle_mesh(comm, *arrays)


def sphere(comm: MPI.Comm, refinements: int) -> mesh.Mesh:
    """The unit sphere, as a refined icosahedron."""
    golden = (1 + 5**0.5) / 2
    points = np.array(
        [np.roll([0, a, b * golden], k) for k in range(3) for a in (-1, 1) for b in (-1, 1)]
    )
    near = np.isclose(np.linalg.norm(points[:, None] - points, axis=2), 2)
    i, j, k = np.nonzero(near[:, :, None] & near[:, None, :] & near[None, :, :])
    triangles = np.column_stack([i, j, k])[(i < j) & (j < k)]
    for _ in range(refinements):
        edges = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2)
        edges, middle = np.unique(edges, axis=0, return_inverse=True)
        nodes = np.hstack([triangles, len(points) + middle.reshape(-1, 3)])
        points = np.vstack([points, points[edges].mean(axis=1)])
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        triangles = nodes[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3)
    return triangle_mesh(comm, points / np.linalg.norm(points, axis=1, keepdims=True), triangles)
