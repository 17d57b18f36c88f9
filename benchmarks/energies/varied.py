"""The default method beside DCA with an exact finish, on varied problems.

    mpiexec -n 2 python -m benchmarks.energies.varied [--stages]

With --stages, the table shows instead what each stage of the default adds, and what DC steps
between the start and the finish would.
"""

import argparse
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfin_l0 as l0
from dolfin_l0._api import spaces
from dolfin_l0._api.statement import Statement, Unknown
from dolfin_l0._steps.rounding import round_off

from benchmarks.common import head, row
from benchmarks.problems.energies import cases

comm = MPI.COMM_WORLD


def finished(J: ufl.Form, u: fem.Function, bcs: list[fem.DirichletBC], K: float) -> float:
    """f after the exact finish on the largest-K cells of w(u)."""
    grid = spaces.grid_of(u)
    x = grid.read(u)
    problem = Statement(J, Unknown(u, bcs)).set_up(x)
    problem.squared_widths = np.ones(len(grid.cells))
    point = round_off(problem, x, grid.budget(K))
    return np.inf if point is None else point.objective


def compare() -> None:
    """Print the comparison."""
    head("problem", "DCA, finished", "default", "lower bound", "accepted", "perturbed: rejected")
    for name, J, u, bcs, K, rho in cases():
        u.x.array[:] = 0
        l0.minimize(J, u, K, bcs=bcs, method=l0.DCA(rho=rho, max_iterations=600))
        theirs = finished(J, u, bcs, K)
        u.x.array[:] = 0
        result = l0.minimize(J, u, K, bcs=bcs)
        accepted = result.converged and l0.check_stationarity(J, u, K, bcs).stationary
        u.x.array[:] *= 1.001
        rejected = not l0.check_stationarity(J, u, K, bcs).stationary
        bound = "none" if result.lower_bound is None else f"{result.lower_bound:.5g}"
        row(name, theirs, result.objective, bound, accepted, rejected)


def stages() -> None:
    """Print f after rounding at each stage."""
    head("problem", "unconstrained", "continuation", "continuation and 30 DC steps", "default")
    for name, J, u, bcs, K, _ in cases():
        u.x.array[:] = 0
        sparsity = l0.Sparsity(u.function_space)
        l0.minimize(J, u, comm.allreduce(sparsity.volumes.sum()), bcs=bcs)
        plain = finished(J, u, bcs, K)
        start = fem.Function(u.function_space)

        def keep(record: l0.Record, u: fem.Function = u, start: fem.Function = start) -> None:
            if record.stage == "continuation" and not record.feasible:
                start.x.array[:] = u.x.array

        result = l0.minimize(J, u, K, bcs=bcs, callback=keep)
        rounded = min(
            r.objective for r in result.history if r.feasible and r.stage == "continuation"
        )
        # rho grows from where the penalty matches the energy, 1/h², to 1e4 times that.
        h2 = comm.allreduce(sparsity.volumes.max(initial=0), MPI.MAX) ** (
            2 / u.function_space.mesh.topology.dim
        )
        for rho in np.logspace(0, 4, 5) / h2:
            l0.minimize(J, u, K, bcs=bcs, initial=start, method=l0.DCA(rho, None, max_iterations=6))
            start.x.array[:] = u.x.array
        stepped = finished(J, u, bcs, K)
        row(name, plain, rounded, stepped, result.objective)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stages", action="store_true", help="measure the default's stages")
    warnings.simplefilter("ignore", l0.ConvergenceWarning)
    stages() if parser.parse_args().stages else compare()
