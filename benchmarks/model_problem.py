"""The paper's model problem, and the meshes that the benchmarks and tests share.

Minimize ½ ∫ |∇u|² - ∫ g u on the unit square, with u = 0 on the boundary and
g = 10 x sin(5x) sin(7y).
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh


def energy(u: fem.Function, load: float | None = None) -> ufl.Form:
    """The objective, on any mesh, or with a constant ``load``. On a line, g has no factor in y."""
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    g = 10 * x[0] * ufl.sin(5 * x[0]) * (ufl.sin(7 * x[1]) if len(x) > 1 else 1)
    if load is not None:
        g = fem.Constant(u.function_space.mesh, load)
    return 0.5 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx - g * u * ufl.dx


def zero_on_boundary(V: fem.FunctionSpace) -> fem.DirichletBC:
    """The homogeneous Dirichlet condition on the whole boundary."""
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return fem.dirichletbc(fem.Function(V), dofs)


def model_problem(domain: mesh.Mesh) -> tuple[ufl.Form, fem.Function, list[fem.DirichletBC]]:
    """The objective, the unknown and the boundary conditions."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    u = fem.Function(V, name="u")
    return energy(u), u, [zero_on_boundary(V)]


def gmsh_arrays(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and triangles of the paper's mesh with target size 1/n."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        geo = gmsh.model.geo
        corners = [geo.addPoint(x, y, 0, 1 / n) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
        sides = [geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4)]
        geo.addPlaneSurface([geo.addCurveLoop(sides)])
        geo.synchronize()
        gmsh.model.mesh.generate(2)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        triangles = gmsh.model.mesh.getElementsByType(2)[1]
    finally:
        gmsh.finalize()
    points = coordinates.reshape(-1, 3)[np.argsort(tags), :2]
    return points, np.searchsorted(np.sort(tags), triangles).reshape(-1, 3)


def triangle_mesh(comm: MPI.Comm, points: np.ndarray, triangles: np.ndarray) -> mesh.Mesh:
    """Distribute the arrays of rank 0; the other ranks' are ignored."""
    gdim = comm.bcast(points.shape[1])
    if comm.rank > 0:
        points, triangles = np.empty((0, gdim)), np.empty((0, 3))
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(gdim,)))
    return mesh.create_mesh(comm, cells=triangles.astype(np.int64), x=points, e=element)


def gmsh_square(comm: MPI.Comm, n: int) -> mesh.Mesh:
    """The paper's mesh, generated on rank 0."""
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError) as error:
        raise SystemExit(
            f"This needs the package gmsh, and on Linux its library libGLU: {error}"
        ) from None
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
