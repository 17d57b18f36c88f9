"""How much a data fit's f depends on the ranks, beside how much it depends on the seed.

    mpiexec -n 2 python -m benchmarks.fits.partitions [--seeds 0 8] [--n 64] [--runs 4]

Each problem is solved with several seeds on one rank, and with the same seeds on all ranks. The
seeds below 100 are for reporting: tune on others.
"""

import argparse
import time

from mpi4py import MPI

import numpy as np

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.fits import KINDS, data_fit

comm = MPI.COMM_WORLD


def solved(kind: str, seed: int, n: int, runs: range, comm: MPI.Comm) -> list[list[float]]:
    """f and the seconds of each run."""
    (J, u, K), rows = data_fit(kind, seed, n, comm), []
    for run in runs:
        start = time.perf_counter()
        rows.append([l0.minimize(J, u, K, seed=run).objective, time.perf_counter() - start])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 8])
    parser.add_argument("--n", type=int, default=64)
    parser.add_argument("--runs", type=int, default=4)
    args = parser.parse_args()
    spreads = "range over seeds, %: median", "worst", "all ranks less one, %: median", "least"
    head("data", *spreads, "most", "mean f", "s on one rank")
    for kind in KINDS:
        alone, shared = [], []
        for seed in range(*args.seeds):
            own = solved(kind, seed, args.n, range(comm.rank, args.runs, comm.size), MPI.COMM_SELF)
            alone.append(comm.allreduce(own))
            shared.append(solved(kind, seed, args.n, range(args.runs), comm))
        (one, seconds), many = np.transpose(alone), np.transpose(shared)[0]
        ranges, changes = 100 * np.ptp(one, axis=0) / one.min(axis=0), 100 * (many / one - 1)
        cells = np.median(ranges), ranges.max(), np.median(changes), changes.min(), changes.max()
        row(kind, *np.round(cells, 2), np.mean([one, many]), np.median(seconds))
