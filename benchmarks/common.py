"""What the benchmarks share. Importing this makes the demos' modules importable."""

import sys
from pathlib import Path

from mpi4py import MPI

sys.path.append(str(Path(__file__).resolve().parents[1] / "demos"))


def say(*parts: object) -> None:
    """Print on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(*parts, flush=True)


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    say("|", " | ".join(f"{c:.5g}" if isinstance(c, float) else str(c) for c in cells), "|")


def head(*titles: str) -> None:
    """Begin a Markdown table."""
    say()
    row(*titles)
    row(*["---"] * len(titles))
