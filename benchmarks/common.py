"""What the benchmarks share."""

import os
import tempfile
from pathlib import Path

from mpi4py import MPI


def child_environment() -> dict[str, str]:
    """The environment for a measurement in a new process: one thread for each rank."""
    return os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def petsc_log() -> str:
    """PETSc's -log_view as it stands. Collective."""
    from petsc4py import PETSc

    comm = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as folder:
        path = Path(comm.bcast(folder), "log")
        viewer = PETSc.Viewer().createASCII(str(path), comm=comm)
        PETSc.Log.view(viewer)
        viewer.destroy()
        return comm.bcast(path.read_text() if comm.rank == 0 else None)


def highest_handle() -> int:
    """A number that rises with each MPI communicator left open. Collective.

    There are enough probes to fill the gaps that freed ones leave. They take some megabytes.
    """
    probes = [MPI.COMM_WORLD.Dup() for _ in range(1000)]
    highest = max(probe.py2f() & 0xFFFFF for probe in probes)
    for probe in reversed(probes):
        probe.Free()
    return highest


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
