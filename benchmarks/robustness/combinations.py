"""Random combinations of space, objective, goal, bounds, levels, cost, sparse and resuming.

python -m benchmarks.robustness.combinations [--seeds 0 300] [--mixtures]
"""

import argparse
import tempfile
import traceback
from pathlib import Path

from mpi4py import MPI

from benchmarks.common import say
from benchmarks.problems.combined import check_combination

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, nargs=2, default=[0, 300])
parser.add_argument("--mixtures", action="store_true", help="all with levels and mixtures")
args = parser.parse_args()
seeds, faults, short = range(*args.seeds), 0, 0
with tempfile.TemporaryDirectory() as folder:
    for seed in seeds:
        try:
            said, result = check_combination(
                seed, Path(MPI.COMM_WORLD.bcast(folder)), args.mixtures
            )
        except Exception:
            faults += 1
            say(f"seed {seed}: {traceback.format_exc(-3)}")
            continue
        if not result.converged:
            short += 1
            say(f"seed {seed}: {said}: {result.message}")
say(f"{len(seeds)} combinations, {faults} faults, {short} not converged")
