"""Planted sources: the budget beside Tikhonov and total variation, and growth with the mesh.

    python -m benchmarks.inverse.tikhonov [--no-peers] [--growth 64 256]

The peers' weights are tuned against the true source, which no user could do. Their PDE solves are
those of the whole search over nine weights. They run on this package's own Newton solver.
"""

import argparse
import time

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfin_l0 as l0
from dolfin_l0._api import spaces
from dolfin_l0._api.statement import Statement, Unknown
from dolfin_l0._steps.subproblem import Subproblem

from benchmarks.common import head, row
from benchmarks.problems.planted import Planted, planted
from benchmarks.problems.sources import SOURCES

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--no-peers", action="store_true")
parser.add_argument("--growth", type=int, nargs="+", help="only the first source, on these meshes")
args = parser.parse_args()
comm = MPI.COMM_WORLD


def ours(name: str, case: Planted) -> None:
    """Solve with nothing but K."""
    start = time.perf_counter()
    result = l0.minimize(case.objective, case.u, case.K)
    ratio, error = result.objective / case.true_objective, f"{case.error(case.u):.1%}"
    support = f"{result.support_measure / case.K:.2f}"
    row(
        name,
        "budget",
        f"{ratio:.3f}",
        error,
        support,
        result.pde_solves,
        f"{time.perf_counter() - start:.1f}",
    )


def peer(method: str, case: Planted) -> None:
    """Minimize f + weight · penalty for falling weights, and report the best against the truth."""
    case.u.x.array[:] = 0
    grid, start = spaces.grid_of(case.u), time.perf_counter()
    problem = Statement(case.objective, Unknown(case.u)).set_up()
    constraint, nu, point = problem.constraint, grid.volumes, problem.start
    subproblem = Subproblem(problem, problem.space)
    height = comm.allreduce(np.abs(case.truth.x.array).max(initial=0), MPI.MAX)
    found = []
    for weight in np.geomspace(30, 3e-3, 9) * case.true_objective / case.K / height**2:
        for eps in np.geomspace(0.1, 1e-3, 15) if method == "total variation" else [None]:
            w = constraint.w(constraint.D1(point.x)) / height**2
            stiffness = weight * nu * (3 if eps is None else 1 / np.sqrt(w + eps**2))
            subproblem.penalize(constraint.D2_transposed(stiffness))
            point = subproblem.solve(
                point, 1e-3 if eps is None else 0.1, steps=5 if eps is None else 1
            )
        # Nothing is exactly flat, so count differences above 1 % of the source's height.
        support = grid.measure(constraint.w(constraint.D1(point.x)) > (0.01 * height) ** 2) / case.K
        ratio = point.objective / case.true_objective
        found.append((case.error(grid.write(point.x, case.u)), ratio, support))
    error, ratio, support = min(found)
    assert 0 < found.index(min(found)) < len(found) - 1, "the best weight is at the range's end"
    seconds = f"{time.perf_counter() - start:.1f}"
    row(
        "",
        method,
        f"{ratio:.3f}",
        f"{error:.1%}",
        f"{support:.1f}",
        problem.model.ledger.solves,
        seconds,
    )


head("source", "method", "f / true f", "L² error", "support / K", "PDE solves", "s")
for n in args.growth or []:
    ours(f"{n}²", planted(mesh.create_unit_square(comm, n, n)))
for name, make in {} if args.growth else SOURCES.items():
    ours(name, case := make(0))
    for method in [] if args.no_peers else ["H¹ Tikhonov", "total variation"]:
        peer(method, case)
