"""Seeded runs of every kind of problem, kept as data.

    python -m benchmarks.record run [STUDY[:CASE] ...] [--seeds 0 10] [--most 5] [--to FILE]
    python -m benchmarks.record compare [FILE] [--with OTHER]
    python -m benchmarks.record keep [FILE]

`run` stores f, errors, solves and times. Without names it runs all of studies.py. `compare` sets
them beside the record that is kept, and fails if they are worse. `keep` makes a whole run of a
clean commit the kept one, and writes the manual's tables from it. Times include the compiling of
forms, so run twice on a new machine.
"""

import argparse
import os
import shutil
import sys
from pathlib import Path

from .changes import changes
from .runs import KEPT, Key, Record, write
from .tables import filled, table
from benchmarks import ROOT

LATEST = Path("out/record.jsonl")


def keys(names: list[str], seeds: list[int] | None = None, most: int | None = None) -> list[Key]:
    """The runs of these studies or cases; of all, if there are none."""
    from .studies import STUDIES

    found = []
    for name, _, wanted in (name.partition(":") for name in names or STUDIES):
        cases = [case for case in STUDIES[name].cases if wanted in case] if name in STUDIES else []
        if not cases:
            sys.exit(f"There is no such study or case. The studies are {', '.join(STUDIES)}.")
        own = (range(*seeds) if seeds else STUDIES[name].seeds)[:most]
        found += [(name, case, seed) for case in cases for seed in own]
    return found


def run(args: argparse.Namespace) -> None:
    """Measure, and print the tables."""
    wanted = keys(args.names, args.seeds, args.most)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    write(args.to, wanted, args.jobs)
    for study in dict.fromkeys(key[0] for key in wanted):
        print(study, table(Record.read(args.to), study), sep="\n\n")


def compare(args: argparse.Namespace) -> None:
    """Print each figure that has changed."""
    found = list(changes(Record.read(args.other), Record.read(args.file)))
    for c in filter(lambda c: abs(c.change) > 1e-9, found):
        mark = "  WORSE" * c.worse
        print(
            f"{c.study:18} {c.figure:22} {c.runs:4} runs {c.change:+10.2g} ± {c.spread:.2g}{mark}"
        )
    if not found or any(c.worse for c in found):
        sys.exit("The record is worse." if found else "The records have no run in common.")


def keep(args: argparse.Namespace) -> None:
    """Replace the kept record, and the tables."""
    record = Record.read(args.file)
    if list(record.runs) != keys([]) or not record.commit.isalnum():
        sys.exit("Only a whole run of a clean commit can be kept.")
    shutil.copy(args.file, KEPT)
    for page in (ROOT / "docs").glob("*.md"):
        page.write_text(filled(page.read_text("utf-8"), record), "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    own = {action: commands.add_parser(action.__name__) for action in (run, compare, keep)}
    for action, command in own.items():
        command.set_defaults(action=action)
    own[run].add_argument("names", nargs="*")
    own[run].add_argument("--seeds", type=int, nargs="+", help="arguments of range")
    own[run].add_argument("--most", type=int, help="seeds for each case")
    own[run].add_argument("--jobs", type=int, default=2, help="processes")
    own[run].add_argument("--to", type=Path, default=LATEST)
    own[compare].add_argument("--with", type=Path, default=KEPT, dest="other")
    for action in (compare, keep):
        own[action].add_argument("file", nargs="?", type=Path, default=LATEST)
    arguments = parser.parse_args()
    arguments.action(arguments)
