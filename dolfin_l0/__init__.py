"""Minimize f(u) subject to |supp ∇u| ≤ K, with DOLFINx and PETSc."""

try:
    # The binary DOLFINx wheel finds its MPI library only if mpi4py has loaded it.
    from mpi4py import MPI as _MPI  # noqa: F401
    from petsc4py import PETSc as _PETSc  # noqa: F401

    import dolfinx as _dolfinx
except ImportError as _error:
    raise ImportError(
        f"dolfin_l0 needs DOLFINx 0.9 to 0.11 with PETSc, but: {_error}. To get it, do one of:\n"
        '  pip install ".[wheels]"                 (in this project; Python 3.12 or later)\n'
        "  conda env create -f environment.yml    (conda-forge; includes hypre)\n"
        "  apt install python3-dolfinx            (Debian 13)"
    ) from _error

if tuple(map(int, _dolfinx.__version__.split(".")[:2])) < (0, 9):
    raise ImportError(f"dolfin_l0 needs DOLFINx 0.9 or later; this is {_dolfinx.__version__}.")

from ._api.adapt import adapt
from ._api.denoise import denoise
from ._api.evaluate import evaluate
from ._api.minimize import ConvergenceWarning, minimize
from ._api.posterior import Posterior
from ._api.result import Result
from ._api.sample import sample
from ._api.sparsity import Sparsity
from ._api.stationarity import Stationarity, check_stationarity
from ._api.sweep import Sweep, sweep
from ._api.taylor import TaylorTest, taylor_test
from ._backend.solvers import SolverError
from ._io.array_mesh import ArrayMesh
from ._io.meshes import MeshFile, read_mesh
from ._methods.dca import DCA
from ._methods.sampling.materials import Prior
from ._objectives.custom import Objective
from ._objectives.extras.smooth import Smooth
from ._objectives.least_squares import LeastSquares
from ._objectives.limits import Constraint
from ._objectives.pde import PDEConstrained
from ._objectives.readings import PointData, Readings
from ._steps.monitor import Record
from ._steps.rounding import InfeasibleError

__version__ = "0.1.0"

__all__ = [
    "DCA",
    "ArrayMesh",
    "Constraint",
    "ConvergenceWarning",
    "InfeasibleError",
    "LeastSquares",
    "MeshFile",
    "Objective",
    "PDEConstrained",
    "PointData",
    "Posterior",
    "Prior",
    "Readings",
    "Record",
    "Result",
    "Smooth",
    "SolverError",
    "Sparsity",
    "Stationarity",
    "Sweep",
    "TaylorTest",
    "adapt",
    "check_stationarity",
    "denoise",
    "evaluate",
    "minimize",
    "read_mesh",
    "sample",
    "sweep",
    "taylor_test",
]
