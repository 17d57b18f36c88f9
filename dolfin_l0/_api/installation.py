"""The command ``dolfin-l0 check``."""

import importlib.util
import os
import platform
import time
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh

from .._backend.collective import together
from .._backend.compiling import cache_folder
from .._backend.threads import available_cores
from .._methods.arrays.strips import kernels_for
from .._methods.default.switching import pieces
from .._methods.sampling import moves
from .._objectives.pde import PDEConstrained
from .denoise import denoise
from .minimize import minimize

_EXTRAS = {
    "plot": "pyvista matplotlib",
    "mesh": "meshio h5py gmsh vtkmodules bs4",
    "images": "PIL imagecodecs tifffile bs4 matplotlib",
    "progress": "tqdm",
}


def check() -> int:
    """Report DOLFINx, MPI and hypre, solve small problems with known answers, and fill the caches.

    Run it under mpiexec to test that too. The exit code is 1 if anything fails.
    """
    comm = MPI.COMM_WORLD

    def say(name: str, text: str) -> None:
        if comm.rank == 0:
            print(f"{name:<16}{text}", flush=True)

    hypre = PETSc.Sys.hasExternalPackage("hypre")
    library = " ".join(MPI.Get_library_version().replace(",", "\n").splitlines()[0].split())
    lacking = [k for k, v in _EXTRAS.items() if not all(map(importlib.util.find_spec, v.split()))]
    say("Python", f"{platform.python_version()}, {available_cores()} core(s)")
    say("DOLFINx", dolfinx.__version__)
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    say("PETSc", f"{petsc}, {np.dtype(PETSc.ScalarType)}, {np.dtype(PETSc.IntType)} indices")
    say("hypre", "yes" if hypre else "no; GAMG takes its place")
    say("MPI", f"{library}, {comm.size} rank(s)")
    say("extras", f"not installed: {', '.join(lacking)}" if lacking else "all installed")
    trials: dict[str, Callable[[MPI.Comm], str]] = {"launcher": _launcher, "energy": _energy}
    trials |= {"state equation": _state_equation, "arrays": _arrays}
    failed = False
    for name, trial in trials.items():
        start = time.perf_counter()
        try:
            say(name, f"ok: {trial(comm)} ({time.perf_counter() - start:.1f} s)")
        except Exception as error:  # whatever it is, the user is to see it beside the rest
            failed = True
            say(name, f"FAILED: {error}")
    kept = any(cache_folder().glob("*.so"))
    advice = "cannot be written, so each run compiles again. Set XDG_CACHE_HOME"
    say("cache", f"{cache_folder()}{'' if kept else f' {advice}'}")
    return int(failed)


def _require(holds: object, message: str) -> None:
    if not holds:
        raise RuntimeError(message)


def _launcher(comm: MPI.Comm) -> str:
    """Under another MPI's mpiexec, each process believes that it is alone."""
    started = int(os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE") or comm.size)
    _require(
        started == comm.size,
        f"{started} processes were started, but MPI sees {comm.size}. Use the mpiexec of the MPI "
        "named above.",
    )
    return f"{comm.allreduce(1)} process(es)"


def _energy(comm: MPI.Comm) -> str:
    """A strip that is held at its two ends behaves as a string, whose optimum is known."""
    domain = mesh.create_unit_square(comm, 200, 60)
    u = fem.Function(V := fem.functionspace(domain, ("Lagrange", 1)))
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    J = (0.5 * ufl.grad(u) ** 2 - u) * ufl.dx
    result = minimize(J, u, 0.3, bcs=[fem.dirichletbc(0.0, ends, V)])
    said = f"f = {result.objective:.5f}, where {(exact := (0.7**3 - 1) / 24):.5f} is exact"
    _require(result.converged and abs(result.objective / exact - 1) < 0.02, said)
    return f"{said}; {result.solver}"


def _state_equation(comm: MPI.Comm) -> str:
    """The state equals u, and is to match a step."""
    for kernels in (moves.KERNELS, pieces.KERNELS):  # for the cache: those of draws and controls
        kernels.load(comm)
    V = fem.functionspace(mesh.create_unit_interval(comm, 40), ("Lagrange", 1))
    u, y, step = (fem.Function(V) for _ in range(3))
    step.interpolate(lambda x: x[0] > 0.41)
    F = (y - u) * ufl.TestFunction(V) * ufl.dx
    result = minimize(PDEConstrained((y - step) ** 2 * ufl.dx, F, state=y), u, 1 / 40)
    _require(result.converged and result.objective < 1e-12, f"a step is missed: {result.message}")
    return "a step is recovered"


def _arrays(comm: MPI.Comm) -> str:
    for axes, channels in ((2, 1), (2, 3), (2, 2), (3, 1)):
        kernels_for(axes, channels).load(comm)
    with together(comm):
        for shape in ((100,), (20, 20), (200, 200)) * (comm.rank == 0):
            halves = np.indices(shape)[0] >= shape[0] // 2
            noisy = halves + 0.05 * np.random.default_rng(0).standard_normal(shape)
            error = np.abs(denoise(noisy, 1 / (shape[0] - 1)) - halves).mean()
            _require(error < 0.05, f"a step in {shape} samples is missed by {error:.2g}")
    return "steps are recovered"
