"""`target` and `price` on the model problem, beside runs with given budgets.

python -m benchmarks.energies.goals [N]
"""

import sys

from mpi4py import MPI

import numpy as np

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.meshes import gmsh_square
from benchmarks.problems.model_problem import model_problem

J, u, bcs = model_problem(gmsh_square(MPI.COMM_WORLD, int(sys.argv[1]) if sys.argv[1:] else 128))
curve = l0.sweep(J, u, np.geomspace(0.03, 0.75, 15), bcs=bcs)


def runs(result: l0.Result) -> int:
    """The number of budgets tried."""
    return len({record.K for record in result.history})


head("K", "K found for its f", "runs")
for given in curve.results[::4]:
    result = l0.minimize(J, u, target=given.objective, bcs=bcs)
    row(given.K, result.K, runs(result))
head("price", "K found", "f + price · K", "the sweep's best", "runs")
for price in (0.02, 0.05, 0.08, 0.095):
    result = l0.minimize(J, u, price=price, bcs=bcs)
    best = min(r.objective + price * r.support_measure for r in curve)
    row(price, result.K, result.objective + price * result.K, best, runs(result))
