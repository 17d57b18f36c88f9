"""How many threads to use, and keeping BLAS's from competing with the other ranks."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mpi4py import MPI

_SETTINGS = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"}


def available_cores() -> int:
    """Those that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread(comm: MPI.Comm) -> AbstractContextManager[Any]:
    """One thread within the block, if there are several ranks and the user has not chosen."""
    if comm.size == 1 or _SETTINGS & os.environ.keys():
        return nullcontext()
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:  # a clone that is run without being installed
        return nullcontext()
    return threadpool_limits(1, "blas")
