"""A gravity survey over buried bodies, on one rank: few data, and sensitivities far apart.

    python -m benchmarks.inverse.gravity [--simpeg PYTHON]

It has 50,000 cells under 289 stations, and a target at the noise level. PYTHON is an interpreter
with SimPEG, whose IRLS inversion then gets the same matrix and data.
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
from benchmarks.problems.gravity import volume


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
    parser.add_argument("--noise", type=int, default=0, help="the seed of the volume's noise")
    parser.add_argument("--simpeg", metavar="PYTHON")
    args = parser.parse_args()
    beside_simpeg(args.simpeg, args.noise)
