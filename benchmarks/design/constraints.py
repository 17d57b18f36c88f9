"""Tiny random problems with constraints, against enumeration and SciPy.

python -m benchmarks.design.constraints [--seeds 0 300]
"""

import argparse
import traceback

import numpy as np

from benchmarks.common import head, row
from benchmarks.problems import ruled

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 300])
    seeds, ratios, faults = range(*parser.parse_args().seeds), [], 0
    for seed in seeds:
        try:
            ratios.append(ruled.verify(seed))
        except Exception:
            faults += 1
            print(f"seed {seed}: {traceback.format_exc(limit=-2)}", flush=True)
    known = np.array(ratios)[np.isfinite(ratios)]
    head("problems", "faults", "with a known minimum", "at it", "within 5 %", "worst f / minimum")
    row(len(seeds), faults, len(known), sum(known < 1 + 1e-9), sum(known < 1.05), known.max())
