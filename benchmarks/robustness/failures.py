"""Lets a model fail at its n-th call, once and for good, for every n.

python -m benchmarks.robustness.failures [--kinds 0 1 2] [--entries K sweep ...] [--every 1]
"""

import argparse
import sys
import traceback

from dolfin_l0._backend.tuning import Inverse

from benchmarks.common import head, row
from benchmarks.problems.flaky import ENTRIES, KINDS, check_failure, sound_run

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--kinds", type=int, nargs="+", default=range(len(KINDS)))
parser.add_argument("--entries", nargs="+", choices=ENTRIES, default=ENTRIES)
parser.add_argument("--every", type=int, default=1)
args = parser.parse_args()
Inverse.TURNS = 8  # the chains take most of the time, and make no call
head("objective", "entry", "calls", "runs", "too early for a result", "faults")
for kind in (KINDS[k] for k in args.kinds):
    for entry in args.entries:
        domain, sound, calls = sound_run(kind, entry)
        runs = [(n, lasting) for n in range(calls, 0, -args.every) for lasting in (False, True)]
        early = faults = 0
        for n, lasting in runs:
            try:
                early += not check_failure(kind, entry, domain, sound, n, lasting)
            except Exception:
                faults += 1
                print(f"call {n}, for good: {lasting}", traceback.format_exc(-2), file=sys.stderr)
        row(kind, entry, calls, len(runs), early, faults)
