"""Controls that switch in time, against enumeration and a published figure.

python -m benchmarks.design.controls [fishing] [many] [heaters]
"""

import argparse
import time

import numpy as np

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.controls import Rod, best_fishing, fishing


def few_switches() -> None:
    """On 48 steps."""
    head("switches", "f", "f / enumeration", "s")
    for K in range(1, 7):
        start, result = time.perf_counter(), l0.minimize(*fishing(48), K, levels=[0, 1])
        seconds, f = time.perf_counter() - start, result.objective
        row(K, f, f"{f / best_fishing(48, K, 1.0001 * f):.6f}", round(seconds))


def many_switches() -> None:
    """Beside the 1.34416 of the mintOC library."""
    head("steps", "switches", "f", "f / published", "s")
    for steps in (240, 600):
        start, result = time.perf_counter(), l0.minimize(*fishing(steps), 56, levels=[0, 1])
        f, seconds = result.objective, round(time.perf_counter() - start)
        row(steps, result.support_measure, f"{f:.6f}", f"{f / 1.34416:.6f}", seconds)


def heaters() -> None:
    """Three of them in ten steps, for ten profiles."""
    head("K", "dwell", "highest temperature", "at the optimum, of 10", "worst f / enumeration", "s")
    cases = [(3, 1, None), ([1, 3, 2], 1, None), (3, 3, None), ([3, 3, 3], 2, None), (3, 1, 2.0)]
    for K, dwell, most in cases:
        controls = Rod(10).allowed(K, dwell)
        ratios, start, seconds = [], 0.0, 0.0
        for seed in range(10):
            rod, start = Rod(10, seed), time.perf_counter()
            limits = [l0.Constraint(rod.y, upper=most)] if most else []
            options = {"levels": rod.levels, "min_length": dwell / 10, "constraints": limits}
            f = l0.minimize(rod.objective, rod.u, K, **options).objective
            seconds += time.perf_counter() - start
            values, tops = rod.outcomes(controls)
            ratios.append(f / values[tops <= (most or np.inf)].min())
        hits = sum(ratio < 1 + 1e-9 for ratio in ratios)
        row(K, dwell, most or "", hits, max(ratios), round(seconds / 10, 1))


if __name__ == "__main__":
    parts = {"fishing": few_switches, "many": many_switches, "heaters": heaters}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for part in parser.parse_args().parts:
        parts[part]()
