"""Score the tomography demos on a folder with the files of either challenge.

    python -m benchmarks.measured.challenge FOLDER [--levels 1 4 7] [OPTIONS OF THE DEMO]

The folder is searched with all below it, and files are told apart by their variables.

- A tank's data (Uel) go with the truth (truth) that has the same number in its name, and the same
  "level N" in its path, if any. The empty tank (Uelref) lies beside them.
- A disc's data (CtDataLimited, or else CtDataFull) go with the truth (reconFullFbpSeg) whose name
  is the same up to "_limited", "_full" or "_recon". Its level follows from its arc.

Evaluation files have one level each, and the sum of their 21 scores is the challenge's result.
Training files are whole, and are cut down to each level in turn.
"""

import argparse
import contextlib
import io
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import numpy as np

import dolfin_l0 as l0

import impedance_tomography
import xray_tomography
from benchmarks.common import head, row
from benchmarks.problems.challenges import Target, targets


def labels_of(target: Target, level: int, out: Path, options: list[str]) -> np.ndarray:
    """Run the demo as its command line would. It never sees the truth."""
    words: list[object] = ["--data", target.data, "--out", out, *options]
    if target.reference:
        demo = impedance_tomography
        words += ["--reference", target.reference, "--level", level]
    else:
        demo = xray_tomography
        words += [] if target.level else ["--arc", 100 - 10 * level]
    with (
        patch.object(sys, "argv", [demo.__name__, *map(str, words)]),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", l0.ConvergenceWarning)  # the labels count as they are
        demo.main()
    MPI.COMM_WORLD.barrier()
    return np.load(out / "labels.npy")


def main(arguments: list[str] | None = None) -> None:
    """Print each score, each level's sum, and the whole sum."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--levels", type=int, nargs="+", choices=range(1, 8), default=range(1, 8))
    parser.add_argument("--names", nargs="+", help="of the tanks or discs, such as 1 or tb")
    parser.add_argument("--out", type=Path, default=Path("out/challenge"), help="for the pictures")
    args, options = parser.parse_known_args(arguments)
    try:
        found = targets(args.folder)
    except ValueError as error:
        parser.error(str(error))
    found = [target for target in found if target.name in (args.names or [target.name])]
    runs = [(k, target) for k in args.levels for target in found if target.level in (None, k)]
    if not runs:
        parser.error("No tank or disc has such a name and level.")
    scores: dict[int, list[float]] = {}
    head("level", "target", "score")
    for level, target in runs:
        kind = "tank" if target.reference else "disc"
        labels = labels_of(target, level, args.out / f"level{level}_{kind}_{target.name}", options)
        scores.setdefault(level, []).append(target.score(labels))
        row(level, f"{kind} {target.name}", scores[level][-1])
    head("level", "targets", "sum", "mean")
    for level, own in [*scores.items(), ("all", np.concatenate(list(scores.values())))]:
        row(level, len(own), np.sum(own), np.mean(own))


if __name__ == "__main__":
    main()
