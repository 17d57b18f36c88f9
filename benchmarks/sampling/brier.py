"""The probabilities of `l0.sample` on gravity sections, beside BayesBay's. On one rank.

    python -m benchmarks.sampling.brier [--seeds 0 5] [--bayesbay PYTHON] [--iterations 50000]

A cell is light, neutral or dense, by cuts at half the bodies' contrast. The Brier score is the mean
over the cells of the three squared errors of those probabilities: 0 is perfect. PYTHON is an
interpreter with BayesBay, which gets the same matrix, data and bounds.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np

import dolfin_l0 as l0

from benchmarks import ROOT
from benchmarks.common import head, row
from benchmarks.problems.gravity import Survey, section

TOP = 0.3
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, nargs="+", default=[5], help="arguments of range")
parser.add_argument("--bayesbay", metavar="PYTHON")
parser.add_argument("--iterations", type=int, default=50_000, help="of each of its four chains")
parser.add_argument("--picture", type=Path, help="where to draw the last posterior with levels")
args = parser.parse_args()


def ours(survey: Survey, method: object, **known: object) -> np.ndarray:
    """The draws, or the one result."""
    survey.u.x.array[:] = 0
    objective = l0.LeastSquares(lambda u: survey.G @ u.x.array - survey.data, lambda u: survey.G)
    result = method(objective, survey.u, **known)
    if args.picture and method is l0.sample and "levels" in known:
        result.plot(args.picture)
    return np.array([draw.x.array.copy() for draw in getattr(result, "draws", [survey.u])])


def theirs(survey: Survey) -> np.ndarray:
    """BayesBay's draws."""
    points = survey.u.function_space.tabulate_dof_coordinates()[:, :2]
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "survey.npz"), Path(folder, "draws.npy")
        np.savez(given, G=survey.G, data=survey.data, points=points, top=TOP)
        script = ROOT / "benchmarks/rivals/bayesbay_voronoi.py"
        subprocess.run([args.bayesbay, script, given, found, str(args.iterations)], check=True)
        return np.load(found)


def brier(draws: np.ndarray, truth: np.ndarray) -> float:
    """The score."""
    found, true = (np.eye(3)[np.digitize(a, [-TOP / 2, TOP / 2])] for a in (draws, truth))
    return np.square(found.mean(axis=0) - true).sum(axis=1).mean()


levels, bounds = {"levels": [-TOP, 0, TOP], "price": 0.3}, {"bounds": (-TOP, TOP), "price": 0.4}
methods = {
    "no bodies at all": lambda survey: 0 * survey.truth[None],
    "`minimize`, levels": lambda survey: ours(survey, l0.minimize, **levels),
    "`sample`, levels": lambda survey: ours(survey, l0.sample, **levels),
    "`sample`, bounds": lambda survey: ours(survey, l0.sample, **bounds),
} | ({"BayesBay, bounds": theirs} if args.bayesbay else {})
warnings.simplefilter("ignore", l0.ConvergenceWarning)
head("method", "Brier score: median", "worst", "s")
for name, method in methods.items():
    rows = []
    for survey in map(section, range(*args.seeds)):
        start, draws = time.perf_counter(), method(survey)
        rows.append([brier(draws, survey.truth), time.perf_counter() - start])
    score, seconds = np.median(rows, axis=0)
    row(name, score, np.max(rows, axis=0)[0], seconds)
