"""Meshes, problems and checks for the tests. Everything here is collective."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0
from dolfin_l0._backend.compat import cell_nodes

ROOT = Path(__file__).resolve().parents[1]
WORLD = MPI.COMM_WORLD
GHOST_MODES = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]


def unit_mesh(dim, n, comm=WORLD, **options):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    return create(comm, *[n] * dim, **options)


def from_arrays(points, cells, comm=WORLD, ranks=None):
    """A mesh from arrays that all ranks have. ``ranks`` says where each cell goes."""
    name = {2: "interval", 3: "triangle", 4: "tetrahedron", 8: "hexahedron"}[cells.shape[1]]
    name = "quadrilateral" if (cells.shape[1], points.shape[1]) == (4, 2) else name
    element = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(points.shape[1],)))
    if ranks is None:
        ranks = np.arange(len(cells)) * comm.size // len(cells)
    if comm.rank > 0:
        points, cells, ranks = points[:0], cells[:0], ranks[:0]

    def partitioner(*_):
        graph = dolfinx.graph.adjacencylist(np.array(ranks, dtype=np.int32).reshape(-1, 1))
        return getattr(graph, "_cpp_object", graph)

    return mesh.create_mesh(
        comm, cells=cells.astype(np.int64), x=points, e=element, partitioner=partitioner
    )


def arrays(dim, n, **options):
    """The points and cells of a unit mesh."""
    serial = unit_mesh(dim, n, MPI.COMM_SELF, **options)
    V = fem.functionspace(serial, ("Lagrange", 1))
    return V.tabulate_dof_coordinates()[:, :dim].copy(), V.dofmap.list.copy()


def with_empty_rank(dim, n, **options):
    """A unit mesh of which rank 0 has no cell, if there is another rank."""
    points, cells = arrays(dim, n, **options)
    ranks = 1 + np.arange(len(cells)) * (WORLD.size - 1) // len(cells)
    return from_arrays(points, cells, ranks=ranks % WORLD.size)


def layouts(dim, n, **options):
    """A unit mesh in both ghost modes, and with an empty rank."""
    meshes = [unit_mesh(dim, n, ghost_mode=mode, **options) for mode in GHOST_MODES]
    return [*meshes, with_empty_rank(dim, n, **options)]


def curved_triangles(degree, variant=basix.LagrangeVariant.equispaced):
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


def tags(domain, dim, value):
    """Mesh tags for all entities of a dimension, from a function of their midpoints."""
    domain.topology.create_entities(dim)
    domain.topology.create_connectivity(dim, domain.topology.dim)
    layout = domain.topology.index_map(dim)
    entities = np.arange(layout.size_local + layout.num_ghosts, dtype=np.int32)
    values = value(mesh.compute_midpoints(domain, dim, entities).T)
    return mesh.meshtags(domain, dim, entities, values.astype(np.int32))


def p1(domain, values=None, shape=()):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1, shape)))
    if values is not None:
        u.interpolate(values)
    return u


def dg0(domain, values=None, shape=()):
    u = fem.Function(fem.functionspace(domain, ("DG", 0, shape)))
    if values is not None:
        u.interpolate(values)
    return u


def like(u, values):
    function = fem.Function(u.function_space)
    function.interpolate(values)
    return function


def nodal(u, values):
    """A function like u from values that are ordered like the mesh's input points or cells."""
    function, domain = fem.Function(u.function_space), u.function_space.mesh
    nodes = cell_nodes(domain)
    numbers = np.asarray(domain.geometry.input_global_indices)[nodes]
    if u.ufl_element().degree == 0:
        numbers = np.asarray(domain.topology.original_cell_index)[:, None]
    function.x.array.reshape(-1, *u.ufl_shape)[u.function_space.dofmap.list] = values[numbers]
    function.x.scatter_forward()
    return function


def boundary_dofs(V):
    topology = V.mesh.topology
    if topology.dim == 1:  # DOLFINx takes the ends of each rank's part for exterior facets
        return fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))


def dirichlet(u, values=None, where=None):
    V = u.function_space
    dofs = boundary_dofs(V) if where is None else fem.locate_dofs_geometrical(V, where)
    return fem.dirichletbc(fem.Function(V) if values is None else like(u, values), dofs)


def dirichlet_energy(u):
    return 0.5 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx


def poisson(domain):
    """The model problem's objective, unknown and conditions."""
    u, x = p1(domain), ufl.SpatialCoordinate(domain)
    g = 10 * x[0] * ufl.sin(5 * x[0]) * (ufl.sin(7 * x[1]) if len(x) > 1 else 1)
    return dirichlet_energy(u) - g * u * ufl.dx, u, [dirichlet(u)]


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def peak(u):
    return u.function_space.mesh.comm.allreduce(np.abs(u.x.array).max(initial=0), MPI.MAX)


def owned_cells(domain):
    return domain.topology.index_map(domain.topology.dim).size_local


def cell_values(u):
    """For each owned cell, the values at its vertices."""
    V = u.function_space
    cells = V.dofmap.list[: owned_cells(V.mesh)].reshape(-1, V.dofmap.dof_layout.num_dofs)
    return u.x.array.reshape(-1, V.dofmap.index_map_bs)[cells]


def varying(u, sparse="gradient"):
    """The DG0 indicator of the exact support."""
    values = cell_values(u)
    marker = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0)))
    reference = values[:, :1] if sparse == "gradient" else 0
    marker.x.array[: len(values)] = (values != reference).any(axis=(1, 2))
    marker.x.scatter_forward()
    return marker


def assert_feasible(result, K, bcs=(), sparse="gradient"):
    """Bit for bit: flat off the support, within budget, on the data, with current ghosts."""
    u, comm = result.u, result.u.function_space.mesh.comm
    marker, expected = varying(u, sparse), u.x.array.copy()
    for bc in bcs:
        bc.set(expected)
    before = u.x.array.copy()
    u.x.scatter_forward()
    same = [(marker.x.array, result.support.x.array), (expected, before), (u.x.array, before)]
    assert all(comm.allreduce(np.array_equal(*pair), MPI.LAND) for pair in same)
    assert result.support_measure <= K
    assert np.isclose(integral(marker * ufl.dx), result.support_measure, rtol=1e-10, atol=0)


def assert_gradient(objective, u, rel=1e-6):
    """The Taylor test passes, and the gradient is that of central differences of the values."""
    assert (report := l0.taylor_test(objective, u)), report
    gradient, before = l0.evaluate(objective, u)[1], u.x.array.copy()
    direction = like(u, lambda x: np.ones((*u.ufl_shape, 1)) * np.sin(1 + 5 * x[0] - 3 * x[1]))
    values = []
    for step in (1e-4, -1e-4):
        u.x.array[:] = before + step * direction.x.array
        values.append(l0.evaluate(objective, u)[0])
    u.x.array[:] = before
    slope = u.function_space.mesh.comm.allreduce(owned(gradient) @ owned(direction))
    assert slope != 0 and np.isclose(slope, (values[0] - values[1]) / 2e-4, rtol=rel, atol=0)


def owned(u):
    dofmap = u.function_space.dofmap
    return u.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]


def launch(ranks, *arguments, **options):
    """Start Python in new processes. Call from a serial test only."""
    launcher = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    command = [launcher, "-n", str(ranks)] if ranks > 1 else []
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    return subprocess.Popen(
        [*command, sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": paths},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def finish(process, code=0, timeout=1200):
    """The output of a launched process, which must end with ``code``."""
    try:
        output = process.communicate(timeout=timeout)[0]
    except subprocess.TimeoutExpired as expired:
        process.kill()
        raise AssertionError((expired.output or b"").decode(errors="replace")) from expired
    assert process.returncode == code, output
    return output
