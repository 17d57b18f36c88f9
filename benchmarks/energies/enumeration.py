"""How often the default finds the global minimum of a tiny problem.

python -m benchmarks.energies.enumeration [COUNT [KIND ...]] [--space Q1]
"""

import argparse

import numpy as np

import dolfin_l0 as l0

from benchmarks.common import say
from benchmarks.problems.tiny import restricted_problem, tiny_problem

kinds = ["gradient", "value", "bounds", "levels", "cost"]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("count", type=int, nargs="?", default=200)
parser.add_argument("kinds", nargs="*", default=kinds, help=f"of {kinds}")
parser.add_argument("--space", choices=["P1", "Q1", "DG0"], default="P1")
args = parser.parse_args()
count = args.count
for kind in args.kinds:
    excess, infeasible, missed, violations = [], 0, 0, 0
    for seed in range(count):
        if kind in ("gradient", "value"):
            J, u, bcs, K, best = tiny_problem(seed, kind, args.space)
            options = {"bcs": bcs, "sparse": kind}
        else:
            J, u, K, options, best = restricted_problem(seed, kind, args.space)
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
