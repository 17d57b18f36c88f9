"""Ctrl-C and SIGTERM: a run ends early with its result, and after SIGTERM no other starts."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpi4py import MPI

from .._backend.collective import anywhere, largest
from .._steps.monitor import Observer, Progress

_terminated = threading.Event()


def pass_on(comm: MPI.Comm) -> None:
    """Deliver a SIGTERM that an earlier call has held back on any rank. That ends the script."""
    if not anywhere(comm, _terminated.is_set()):
        return
    _terminated.clear()
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):
            stream.flush()
    comm.barrier()  # the launcher kills all ranks when the first ends
    signal.raise_signal(signal.SIGTERM)
    raise SystemExit(128 + signal.SIGTERM)  # the script's own handler has returned


@contextmanager
def interruptions(comm: MPI.Comm) -> Iterator[Observer]:
    """Turn Ctrl-C or SIGTERM on any rank into a stop of all. A second one acts as it used to."""
    received: list[tuple[int, float]] = []
    previous: dict[int, Any] = {}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler)

    def handle(number: int, _: Any) -> None:
        # A launcher may pass on a signal that the terminal has delivered already.
        if received and time.monotonic() > received[0][1] + 1:
            restore()
            signal.raise_signal(number)
        received.append((number, time.monotonic()))
        if number == signal.SIGTERM:
            _terminated.set()

    def observe(_: Progress) -> str | None:
        number = int(largest(comm, received[0][0] if received else 0))
        if number == signal.SIGTERM:
            _terminated.set()
        return f"Stopped by {signal.Signals(number).name}." if number else None

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            # A handler that C code has set (None) could not be put back.
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                previous[number] = signal.signal(number, handle)
    try:
        yield observe
    finally:
        restore()
