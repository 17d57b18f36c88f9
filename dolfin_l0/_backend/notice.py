"""The notice that tells the user, once, that the wait is for a compiler."""

import logging
import sys
import threading
from typing import Any

from mpi4py import MPI

from dolfinx import fem

_FIRST = threading.Lock()  # taken for good by the one notice of a process


def compiled_form(form: Any, **options: Any) -> fem.Form:
    """`fem.form`, with the notice if FFCx has to compile. Only its log shows that."""
    logger = logging.getLogger("ffcx")
    own, effective = logger.level, logger.getEffectiveLevel()

    def watch(record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Compiler stage 1"):
            announce()
        return record.levelno >= effective

    logger.addFilter(watch)
    logger.setLevel(min(effective, logging.INFO))
    try:
        return fem.form(form, **options)
    finally:
        logger.setLevel(own)
        logger.removeFilter(watch)


def announce() -> None:
    """Print it, unless this process has done so."""
    if _FIRST.acquire(blocking=False) and MPI.COMM_WORLD.rank == 0:
        print("dolfin-l0: compiling; later runs will reuse this.", file=sys.stderr, flush=True)
