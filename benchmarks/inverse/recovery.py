"""One source problem on many meshes, with the truth's K or less.

    python -m benchmarks.inverse.recovery meshes [--sizes 28 57] [--noises 3]
    python -m benchmarks.inverse.recovery budgets [--sizes 28 57] [--noises 3]

The truth is feasible, so a ratio above 1 is a failure of the search. `meshes` solves it on each
size of right triangles and of Gmsh meshes. `budgets` compares runs from scratch with a sweep that
starts each K from the last result, from 1.3 down to 0.6 times the truth's.
"""

import argparse
import time
from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.meshes import gmsh_square
from benchmarks.problems.planted import Planted, planted

comm = MPI.COMM_WORLD


def table(problems: Iterable[tuple[str, Planted]]) -> None:
    """Print each run, and the spread."""
    head("problem", "f / true f", "L² error", "solves", "evaluations", "s")
    rows = []
    for name, case in problems:
        start = time.perf_counter()
        result = l0.minimize(case.objective, case.u, case.K, bounds=case.bounds)
        seconds, ratio = time.perf_counter() - start, result.objective / case.true_objective
        rows.append([ratio, case.error(case.u), result.pde_solves, result.evaluations, seconds])
        row(name + " (stopped short)" * (not result.converged), *rows[-1])
    for name, share in (("median", 0.5), ("90 %", 0.9), ("worst", 1)):
        row(name, *np.quantile(rows, share, axis=0))
    head("runs", "within 1.02", "1.03", "1.05")
    row(len(rows), *(sum(r[0] <= limit for r in rows) for limit in (1.02, 1.03, 1.05)))


def budgets(problems: Iterable[tuple[str, Planted]]) -> None:
    """Print f from scratch over the warm-started f, and the last f over the truth's."""
    factors = (1.3, 1.15, 1.0, 0.9, 0.8, 0.7, 0.6)
    head("problem", *(f"{factor} K" for factor in factors), "f / true f at the last")
    for name, case in problems:
        previous, ratios = None, []
        for factor in factors:
            case.u.x.array[:] = 0
            arguments = case.objective, case.u, factor * case.K
            cold = warm = l0.minimize(*arguments, bounds=case.bounds).objective
            if previous is not None:
                warm = l0.minimize(*arguments, bounds=case.bounds, initial=previous).objective
            previous = case.u.copy()
            ratios.append(f"{cold / warm:.3f}")
        row(name, *ratios, cold / case.true_objective)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["meshes", "budgets"])
    parser.add_argument("--sizes", type=int, nargs="+", default=[28, 57], help="for range")
    parser.add_argument("--noises", type=int, default=3, help="noise seeds for each mesh")
    args = parser.parse_args()
    meshers = {
        "right": lambda n: mesh.create_unit_square(comm, n, n),
        "Gmsh": lambda n: gmsh_square(comm, n),
    }
    sources = (
        (f"{name} {n}, seed {seed}", planted(make(n), seed=seed))
        for n in range(*args.sizes)
        for name, make in meshers.items()
        for seed in range(args.noises)
    )
    (budgets if args.study == "budgets" else table)(sources)
