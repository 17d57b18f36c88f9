"""price="auto" against the best of nine prices, and on data that are nothing but noise.

    python -m benchmarks.inverse.prices [--seeds 0 100] [--steps 4]
    python -m benchmarks.inverse.prices --blank [--seeds 0 100]
    python -m benchmarks.inverse.prices --misstated [--seeds 0 100]

The problems are those of random_problems.py, whose f has arbitrary units. The nine prices are the
truth's f over its support, times the powers of 2 from -4 to 4; --steps -1 leaves them out.
--misstated takes the surveys of misstated.py instead, with and without their bodies. The seeds from
0 to 99 are for reporting: tune on others.
"""

import argparse
import warnings

import numpy as np

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.misstated import MESHES, Survey
from benchmarks.problems.planted import Planted
from benchmarks.problems.random_problems import random_problem


def solved(case: Planted, price: float | str) -> l0.Result:
    """From a blank u."""
    case.u.x.array[:] = 0
    return l0.minimize(case.objective, case.u, price=price, bounds=case.bounds)


def errors(seeds: range, steps: int) -> None:
    """Print the L² errors of each problem, and their spread."""
    powers, rows = np.arange(-steps, steps + 1), []
    head("problem", "auto's power", "auto", *powers)
    for seed in seeds:
        name, case = random_problem(seed)
        middle = case.true_objective / case.K
        prices = ["auto", *middle * 2.0**powers]
        runs = [(solved(case, price).price, case.error(case.u)) for price in prices]
        rows.append([error for _, error in runs])
        row(f"{seed}: {name}", np.log2(runs[0][0] / middle), *rows[-1])
    columns = {"auto": (own := np.array(rows)[:, 0])}
    if len(powers):
        best = np.array(rows)[:, 1:].min(axis=1)
        columns |= {"best of the others": best, "ratio": own / best}
    head("", *columns)
    for name, share in (("median", 0.5), ("90 %", 0.9), ("worst", 1)):
        row(name, *np.quantile(list(columns.values()), share, axis=1))


def blanks(seeds: range) -> None:
    """Print the runs on pure noise that have an object, and their number."""
    head("problem", "support / domain")
    count = 0
    for seed in seeds:
        name, case = random_problem(seed, blank=True)
        if K := solved(case, "auto").K:
            row(f"{seed}: {name}", K / l0.Sparsity(case.u.function_space).volumes.sum())
            count += 1
    row(f"{count} of {len(seeds)} have an object", "")


def misstated(seeds: range) -> None:
    """Print each survey's regions and error, and for each kind of mesh how they are spread."""
    head("survey", "regions", "true ones", "error", "regions in noise alone")
    rows = {kind: [] for kind in MESHES}
    for seed in seeds:
        result = (survey := Survey(seed)).solved()
        found, blank = len(result.regions()), len(Survey(seed, blank=True).solved().regions())
        row(f"{seed}: {survey.name}", found, survey.regions, error := survey.error(result.u), blank)
        rows[survey.kind].append([found / survey.regions, error, blank > 1])
    head("meshes", "surveys", "regions / true: median, most", "error: median, worst", "in noise")
    for kind, own in rows.items():
        ratios, errors, objects = np.transpose(own)
        spreads = (f"{np.median(a):.2f}, {a.max():.2f}" for a in (ratios, errors))
        row(kind, len(own), *spreads, int(objects.sum()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[100], help="arguments of range")
    parser.add_argument("--steps", type=int, default=4, help="powers on either side")
    parser.add_argument("--blank", action="store_true")
    parser.add_argument("--misstated", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", l0.ConvergenceWarning)
    if args.blank or args.misstated:
        (blanks if args.blank else misstated)(range(*args.seeds))
    else:
        errors(range(*args.seeds), args.steps)
