"""Inverse problems with many objects, or on large meshes.

    python -m benchmarks.inverse.large rays:128 bodies:20:levels ... [--seeds 0 6]

A case is the name of a problem in objects.py, its size, and whether the two materials are known.
Otherwise the bounds are -1 and 3. The truth is feasible, so a cost above its own is a failure.
"""

import argparse
import resource

from mpi4py import MPI

import numpy as np

from benchmarks.common import head, row
from benchmarks.problems.objects import SCENES

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="+")
parser.add_argument("--seeds", type=int, nargs="+", default=[1], help="arguments of range")
args = parser.parse_args()

head("case", "cost / true: median", "worst", "overlap: median", "worst", "solves", "s", "MB a rank")
for case in args.cases:
    name, n, *levels = case.split(":")
    rows = []
    for seed in range(*args.seeds):
        result, ratio, overlap = SCENES[name](int(n), seed).solve(bool(levels))
        rows.append([ratio, overlap, result.pde_solves, sum(result.timings.values())])
    ratio, overlap, solves, seconds = np.median(rows, axis=0)
    memory = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
    worst = max(r[0] for r in rows), min(r[1] for r in rows)
    row(case, ratio, worst[0], overlap, worst[1], round(solves), seconds, memory // 1024)
