"""Fishing with many switches, beside the 1.34416 of the mintOC library.

python -m benchmarks.design.controls
"""

import time

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.controls import fishing

head("steps", "switches", "f", "f / published", "s")
for steps in (240, 600):
    start, result = time.perf_counter(), l0.minimize(*fishing(steps), 56, levels=[0, 1])
    f, seconds = result.objective, round(time.perf_counter() - start)
    row(steps, result.support_measure, f"{f:.6f}", f"{f / 1.34416:.6f}", seconds)
