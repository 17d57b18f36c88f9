"""Gravity surveys over buried bodies, on one rank: few data, and sensitivities far apart.

    python -m benchmarks.inverse.gravity sections [--seeds 0 20]
    python -m benchmarks.inverse.gravity volume [--simpeg PYTHON]

`sections` draws a dense and a light body under a line of 60 stations, and solves with a price.
`volume` has 50,000 cells under 289 stations, and a target at the noise level. PYTHON is an
interpreter with SimPEG, whose IRLS inversion then gets the same matrix and data.
"""

import argparse
import itertools
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import ROOT
from benchmarks.common import head, row
from benchmarks.problems.gravity import section, volume


def sections(seeds: range) -> None:
    """Print the spread of the cost, at a price of 1.5 for each cell's edge."""
    head("materials", "cost / true: median", "worst", "error: median", "worst", "s")
    for levels in (True, False):
        rows = []
        for survey in map(section, seeds):
            (f, outline), (result, error) = survey.true_figures(), survey.solve(levels, price=0.3)
            ratio = (result.objective + 0.3 * result.K) / (f + 0.3 * outline)
            rows.append([ratio, error, sum(result.timings.values())])
        (ratio, error, seconds), worst = np.median(rows, axis=0), np.max(rows, axis=0)
        row("levels" if levels else "bounds", ratio, worst[0], error, worst[1], seconds)


def beside_simpeg(python: str | None, seed: int) -> None:
    """Print the errors in three dimensions."""
    survey, planes, places = volume(seed)
    head("method", "error", "f / target", "outline / true", "s")
    for levels in (True, False):
        outline, (result, error) = (
            survey.true_figures()[1],
            survey.solve(levels, target=survey.target),
        )
        seconds = sum(result.timings.values())
        row(
            "levels" if levels else "bounds",
            error,
            result.objective / survey.target,
            result.K / outline,
            seconds,
        )
    order = np.lexsort(places)  # SimPEG's cells run fastest along x
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "survey.npz"), Path(folder, "model.npy")
        np.savez(given, *planes, G=survey.G[:, order], data=survey.data)
        norms = ("0 2 2 2", "0 1 1 1", "0 0 0 0", "1 1 1 1", "1 0 0 0") if python else ()
        for norm, bound in itertools.product(norms, ("0.2", "1")):
            script, start = ROOT / "benchmarks/rivals/simpeg_irls.py", time.perf_counter()
            command = [python, script, given, found, bound, *norm.split()]
            subprocess.run(command, check=True, capture_output=True)
            values = np.load(found)[np.argsort(order)]
            f = np.sum((survey.G @ values - survey.data) ** 2) / 2
            name = f"SimPEG, norms {norm}, bounds ±{bound}"
            row(name, survey.error(values), f / survey.target, "", time.perf_counter() - start)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["sections", "volume"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[20], help="arguments of range")
    parser.add_argument("--noise", type=int, default=0, help="the seed of the volume's noise")
    parser.add_argument("--simpeg", metavar="PYTHON")
    args = parser.parse_args()
    if args.study == "sections":
        sections(range(*args.seeds))
    else:
        beside_simpeg(args.simpeg, args.noise)
