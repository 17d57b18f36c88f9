"""What the checks before and after a run cost.

python -m benchmarks.robustness.guards
"""

from typing import Any

from mpi4py import MPI

import numpy as np

import dolfin_l0 as l0
from dolfin_l0._api.guards import Guards

from benchmarks.common import head, row
from benchmarks.problems.meshes import gmsh_square
from benchmarks.problems.model_problem import model_problem
from benchmarks.problems.sources import SOURCES

J, u, bcs = model_problem(gmsh_square(MPI.COMM_WORLD, 256))
timings = [l0.minimize(J, u, 0.1, bcs=bcs).timings for _ in range(8)][1:]
shares = [times["guards"] / sum(times.values()) for times in timings]
head("model problem, 1/h = 256", "median share of the time", "worst")
row(f"{len(shares)} runs", f"{np.median(shares):.1%}", f"{max(shares):.1%}")

counts: list[int] = []


def counted(name: str) -> None:
    """Note the solves that a method of the guards takes."""
    method = getattr(Guards, name)

    def wrapper(guards: Guards, first: Any, *more: Any, **options: Any) -> Any:
        model = getattr(guards, "_problem", first).model
        before = model.ledger.solves
        answer = method(guards, first, *more, **options)
        counts.append(model.ledger.solves - before)
        return answer

    setattr(Guards, name, wrapper)


counted("__init__")
counted("judged")
head("source", "solves before the run", "after it")
for name, make in SOURCES.items():
    case = make(0)
    l0.minimize(case.objective, case.u, case.K)
    row(name, counts[-2] + 1, counts[-1])  # one more tries the adjoint's solver
