"""The scores of demos/xray_tomography.py, on measured discs and on simulated ones.

    python -m benchmarks.measured.discs FOLDER [--arcs 30 40]
    python -m benchmarks.measured.discs --seeds 0 20
    python -m benchmarks.measured.discs FOLDER --arcs 30 --runs 1 --without "short wells"

FOLDER has the training files of A. Meaney et al., "Helsinki Tomography Challenge 2022 open
tomographic dataset", Zenodo record 8041800. The score is Matthews' correlation. Beside it stand the
scores of one run alone, and of the runs' mean after the total variation. The doubt is the share of
the wrong pixels at which the runs differ by more than a fifth, and that share of the whole disc.
"""

import argparse
import time
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem

import dolfin_l0 as l0
from dolfin_l0._backend.tuning import Inverse
from dolfin_l0._methods.default.state_equation import mixing

import xray_tomography as demo
from benchmarks.common import head, row
from benchmarks.problems.challenges import disc_score, targets
from benchmarks.problems.random_discs import random_disc

STARTS = (10, 100, 235, 325)  # degrees; views from opposite sides are nearly alike
PARTS = {
    "short wells": patch.object(mixing, "ShortWells", lambda _, penalty, __: penalty),
    "cycles": patch.object(Inverse, "CYCLES", 1),
}
Cases = Iterator[tuple[str, demo.Scan, np.ndarray]]


def measured(folder: Path, arc: float) -> Cases:
    """Each training disc with holes, from each start."""
    for target in targets(folder):
        if target.name != "solid_disc":
            scan, truth = demo.read(target.data), target.true_labels() > 0
            for start in STARTS:
                yield f"{target.name} from {start}°", scan.within(start, arc), truth


def simulated(seeds: range, arc: float) -> Cases:
    """The seed also draws the start and the errors."""
    for seed in seeds:
        truth, start = random_disc(seed), np.random.default_rng(seed).integers(360)
        yield f"seed {seed}", demo.simulate(truth, start, arc, seed), truth


def figures(scan: demo.Scan, truth: np.ndarray, runs: int | None) -> list[float]:
    """Three scores, the two shares in doubt, and the seconds."""
    results, ends, convex, start = [], [], [], time.perf_counter()
    for seed, disc in enumerate(islice(demo.discs(scan), runs)):
        iterates: list[fem.Function] = []
        results.append(disc.solve(seed=seed, callback=partial(_keep, iterates, disc.u)))
        ends.append(disc.acrylic(disc.u))
        convex.append(disc.acrylic(iterates[-1 - len(Inverse.SHARPNESS)]))
    best = np.array(ends)[demo.better_half(results)]
    pictures = [np.mean(own, axis=0) > 0.5 for own in (best, ends[:1], convex)]
    scores = [disc_score(truth, picture) for picture in pictures]
    doubted, inside = np.ptp(ends, axis=0) > 0.2, abs(demo.PIXELS - disc.centre) < demo.RADIUS
    shares = doubted[pictures[0] != truth].mean(), doubted[inside].mean()
    return [*scores, *shares, time.perf_counter() - start]


def _keep(iterates: list[fem.Function], u: fem.Function, record: l0.Record) -> None:
    if record.stage == "total variation":
        iterates.append(u.copy())


def main() -> None:
    """A table for each arc."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 20), help="without a folder")
    parser.add_argument("--arcs", type=float, nargs="+", default=(90, 60, 40, 30))
    parser.add_argument("--runs", type=int, help="at most")
    parser.add_argument("--without", choices=PARTS, help="a part of the search")
    args = parser.parse_args()
    if args.without:
        PARTS[args.without].start()
    for arc in args.arcs:
        cases = measured(args.folder, arc) if args.folder else simulated(range(*args.seeds), arc)
        head(f"{arc:g}°", "score", "one run", "total variation", "wrong in doubt", "in doubt", "s")
        table = []
        for name, scan, truth in cases:
            table.append(figures(scan, truth, args.runs))
            row(name, *table[-1])
        for summary in (np.mean, np.median, np.min, np.max):
            row(summary.__name__, *summary(table, axis=0))


if __name__ == "__main__":
    main()
