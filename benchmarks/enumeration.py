"""How often the default finds the global minimum of a tiny problem.

python benchmarks/enumeration.py [COUNT [KIND ...]]
"""

import sys
from pathlib import Path

import numpy as np

import dolfin_l0 as l0

from common import say

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from tiny import restricted_problem, tiny_problem

count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
for kind in sys.argv[2:] or ("gradient", "value", "bounds", "levels", "cost"):
    excess, infeasible, missed, violations = [], 0, 0, 0
    for seed in range(count):
        if kind in ("gradient", "value"):
            J, u, bcs, K, best = tiny_problem(seed, kind)
            options = {"bcs": bcs, "sparse": kind}
        else:
            J, u, K, options, best = restricted_problem(seed, kind)
        try:
            result = l0.minimize(J, u, K, **options)
        except l0.InfeasibleError:
            infeasible, missed = infeasible + np.isinf(best), missed + np.isfinite(best)
            continue
        rounding = 1e-9 * abs(best) + 1e-14
        violations += result.objective < best - rounding
        violations += result.lower_bound is not None and result.lower_bound > best + rounding
        excess.append((result.objective - best) / (abs(best) + 1e-14))
    say(
        f"{kind}: {count} problems, {infeasible} infeasible and refused, {missed} "
        f"feasible but refused; global minimum in {np.sum(np.array(excess) < 1e-7)} of "
        f"{len(excess)}, within 5 % in {np.sum(np.array(excess) < 0.05)}; "
        f"bound above it or f below it in {violations}"
    )
