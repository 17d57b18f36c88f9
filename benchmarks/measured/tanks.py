"""Scores of demos/impedance_tomography.py with its defaults, on measured and on simulated tanks.

    python -m benchmarks.measured.tanks measured FOLDER [--levels 1 4 7]
    python -m benchmarks.measured.tanks simulated [--seeds 0 21]

FOLDER has the training files. Simulated tank k has the level 1 + k % 7. The seeds below 1000 are
for reporting: tune on others.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import dolfin_l0 as l0

import impedance_tomography as demo
from benchmarks.common import head, row
from benchmarks.problems.challenges import tank_score, targets
from benchmarks.problems.random_tanks import random_tank

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("study", choices=["measured", "simulated"])
parser.add_argument("folder", type=Path, nargs="?")
parser.add_argument("--tanks", type=int, nargs="+", default=[1, 2, 3, 4])
parser.add_argument("--levels", type=int, nargs="+", default=range(1, 8))
parser.add_argument("--seeds", type=int, nargs="+", default=[21], help="arguments of range")
parser.add_argument("--runs", type=int, default=1, help="of each tank, with seeds of their own")
parser.add_argument("--picture", type=Path, help="where to draw the results")
args = parser.parse_args()


def cases() -> Iterator[tuple[int, int, Any, np.ndarray]]:
    """Each tank's number, level, data and true labels."""
    if args.study == "measured":
        for target in targets(args.folder):
            if (k := int(target.name)) in args.tanks:
                data, truth = demo.read(target.data, target.reference), target.true_labels()
                yield from ((k, level, data, truth) for level in args.levels)
        return
    fine = demo.Tank(48)
    for seed in range(*args.seeds):
        truth = random_tank(seed)
        yield seed, 1 + seed % 7, demo.simulate(fine, truth, seed), truth


tank, scores, shown = demo.Tank(24), [], []
warnings.simplefilter("ignore", l0.ConvergenceWarning)
head("tank", "level", "score", "its range over the runs", "converged", "s")
for number, level, data, truth in cases():
    own = []
    for seed in range(args.runs):
        posterior = demo.reconstruct(tank, data.at_level(level), seed=seed)
        own.append(tank_score(truth, labels := tank.labels()))
    shown.append((truth, labels))
    scores.append(np.mean(own))
    seconds = sum(posterior.timings.values())
    row(number, level, scores[-1], np.ptp(own), posterior.converged, seconds)
head("mean", "median", "worst")
row(np.mean(scores), np.median(scores), min(scores))
if args.picture and MPI.COMM_WORLD.rank == 0:
    figure = Figure((14, 2 * (rows := -(-len(shown) // 7))), layout="constrained")
    for k, (truth, labels) in enumerate(shown, 1):
        axes = figure.add_subplot(rows, 7, k, xticks=[], yticks=[])
        axes.imshow(np.choose(labels, [0, -1, 1]), "coolwarm", vmin=-1, vmax=1)
        for label in np.setdiff1d(truth, 0):
            axes.contour(truth == label, [0.5], colors="ck"[int(label) - 1], linewidths=0.8)
    figure.savefig(args.picture)
