"""The paper's unstructured mesh of the unit square, which two demos share."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from mpi4py import MPI

from dolfinx import mesh

import dolfin_l0 as l0


def load_gmsh() -> ModuleType:
    """Gmsh, or an exit that says what to install."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        sys.exit(f"This needs the package gmsh, and on Linux its library libGLU: {error}")
    return gmsh


@contextmanager
def meshed_square(gmsh: ModuleType, n: int) -> Iterator[None]:
    """A session of Gmsh that holds the mesh with the target size 1/n."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        geo = gmsh.model.geo
        corners = [geo.addPoint(x, y, 0, 1 / n) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
        sides = [geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4)]
        geo.addPlaneSurface([geo.addCurveLoop(sides)])
        geo.synchronize()
        gmsh.model.mesh.generate(2)
        yield
    finally:
        gmsh.finalize()


def gmsh_square(n: int) -> mesh.Mesh:
    """That mesh, on all ranks."""
    gmsh = load_gmsh()
    with tempfile.TemporaryDirectory() as folder:
        if MPI.COMM_WORLD.rank == 0:  # which is also the rank that reads
            with meshed_square(gmsh, n):
                gmsh.option.setNumber("Mesh.Binary", 1)
                gmsh.write(f"{folder}/square.msh")
        return l0.read_mesh(f"{folder}/square.msh").mesh
