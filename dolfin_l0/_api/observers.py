"""What watches a run: the log, a progress bar, the user's callback and the clock."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._backend.collective import anywhere, together
from .._backend.optional import require
from .._constraint.grid import Grid
from .._io.paraview import open_series
from .._io.paths import survived
from .._steps.monitor import Monitor, Observer, Progress, Record

logger = logging.getLogger("dolfin_l0")


def log(comm: MPI.Comm) -> Observer:
    """One line at level INFO for each iteration, on rank 0."""

    def observe(progress: Progress) -> None:
        r = progress.history[-1]
        if comm.rank == 0:
            note = "  feasible" if r.feasible else "" if r.psi is None else f"  psi = {r.psi:.2e}"
            logger.info("%4d  %-12s  f = %.8g%s", r.iteration, r.stage, r.objective, note)

    return observe


@contextmanager
def progress_bar(comm: MPI.Comm) -> Iterator[Observer]:
    """A line on rank 0's terminal that counts the iterations."""
    with together(comm):
        layout = "{desc}: iteration {n} [{elapsed}]{postfix}"
        tqdm = require("tqdm", "progress").tqdm
        bar = tqdm(desc="start", bar_format=layout, leave=False, disable=comm.rank != 0)

    def observe(progress: Progress) -> None:
        record = progress.history[-1]
        bar.set_description_str(record.stage, refresh=False)
        bar.set_postfix_str(f"f = {record.objective:.6g}", refresh=False)
        with suppress(OSError):  # a full disk behind stderr, on rank 0 alone
            bar.update(record.iteration - bar.n)

    try:
        yield observe
    finally:
        with suppress(OSError):
            bar.close()


def user_callback(callback: Callable[[Record], Any], grid: Grid, u: fem.Function) -> Observer:
    """Call on every rank with u at the iterate. One rank's True or exception counts for all."""

    def observe(progress: Progress) -> str | None:
        assert progress.latest is not None
        grid.write(progress.latest.shown(), u)
        with together(grid.comm):
            answer = callback(progress.history[-1])
        # Not any true value: `lambda record: file.write(...)` is not asking to stop.
        stop = answer is True or answer is np.True_
        return "Stopped by the callback." if anywhere(grid.comm, stop) else None

    return observe


@contextmanager
def time_series(path: Path, grid: Grid, monitor: Monitor) -> Iterator[Observer]:
    """Write each iterate with its number as the time, after an earlier call's, until that fails."""
    u, mishaps = fem.Function(grid.V, name="u"), monitor.mishaps
    stack = ExitStack()
    with survived(mishaps, "iterates"):
        series = stack.enter_context(open_series(path, grid.V.mesh, len(monitor.progress.history)))

    def observe(progress: Progress) -> None:
        assert progress.latest is not None
        if "iterates" not in mishaps:
            grid.write(progress.latest.shown(), u)
            with survived(mishaps, "iterates"), together(grid.comm):
                series.write({"u": u}, len(progress.history))

    try:
        yield observe
    finally:
        with survived({} if "iterates" in mishaps else mishaps, "iterates"), together(grid.comm):
            stack.close()


def deadline(comm: MPI.Comm, seconds: float) -> Observer:
    """Stop once this much time has passed on any rank, but not twice without an iteration."""
    end = time.monotonic() + seconds
    message = f"Stopped at the time limit of {seconds:g} s."

    def observe(progress: Progress) -> str | None:
        return message if anywhere(comm, time.monotonic() >= end) and not progress.stalled else None

    return observe
