"""Memory, live PETSc objects and MPI communicators over 200 solves in one process.

    mpiexec -n 2 python -m benchmarks.overhead.leaks

Memory is read from /proc, so this needs Linux.
"""

import gc
import re
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0

from benchmarks.common import head, highest_handle, petsc_log, row
from benchmarks.problems.model_problem import model_problem

comm = MPI.COMM_WORLD


def live_objects() -> int:
    """Creations less destructions in PETSc's log, which is of rank 0."""
    text = petsc_log()
    rows = re.findall(
        r"^ *([A-Za-z ]+?) +(\d+) +(\d+)$", text.partition("Object Type")[2], re.MULTILINE
    )
    assert any(name == "Matrix" for name, _, _ in rows), "the log has another layout"
    return sum(int(made) - int(freed) for name, made, freed in rows if name != "Viewer")


PETSc.Log.begin()
J, u, bcs = model_problem(mesh.create_unit_square(comm, 6, 6))
y, v = fem.Function(u.function_space), ufl.TestFunction(u.function_space)
F = (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx
control = l0.PDEConstrained(((y - 1) ** 2 + 1e-4 * u**2) * ufl.dx, F, state=y, bcs=bcs)
calls = [
    lambda: l0.minimize(J, u, 0.5, bcs=bcs),
    lambda: l0.minimize(J, u, 0.5, bcs=bcs, method=l0.DCA()),
    lambda: l0.minimize(
        (u - ufl.SpatialCoordinate(u.function_space.mesh)[0]) ** 2 * ufl.dx, u, 0.4
    ),
    lambda: l0.minimize(control, u, 1.0),
]
head("solves", "resident MB", "live PETSc objects", "highest communicator handle")
for count in range(1, 221):
    calls[count % 4]()
    if count % 50 == 20:
        gc.collect()
        handle = highest_handle()  # first, so that every row includes its memory
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        row(count, f"{pages * 4096 / 1e6:.1f}", live_objects(), handle)
