"""Reductions, and errors that reach every rank."""

import gc
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import numpy as np

from .arrays import Floats, Mask


def totals(comm: MPI.Comm, values: Floats, op: MPI.Op = MPI.SUM) -> Floats:
    """Reduce an array entry by entry over the ranks."""
    result = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def total(comm: MPI.Comm, values: Floats | float) -> float:
    """The sum of all entries on all ranks."""
    return float(totals(comm, np.array([np.sum(values)], dtype=np.float64))[0])


def dot(comm: MPI.Comm, a: Floats, b: Floats) -> float:
    """The inner product of two distributed vectors."""
    # Not BLAS: its threads would compete with the other ranks for the cores.
    return total(comm, np.einsum("i,i->", a, b))


def largest(comm: MPI.Comm, values: Floats | float) -> float:
    """The maximum of all entries on all ranks, -inf if there are none."""
    local = np.max(np.asarray(values, dtype=np.float64), initial=-np.inf)
    return float(totals(comm, np.array([local]), MPI.MAX)[0])


def anywhere(comm: MPI.Comm, condition: Mask | bool | np.bool_) -> bool:
    """Whether any entry on any rank is true."""
    return total(comm, float(np.any(condition))) > 0


def all_finite(comm: MPI.Comm, values: Floats | float) -> bool:
    """Whether no rank holds a NaN or an infinity."""
    return not anywhere(comm, ~np.isfinite(values))


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any.

    The block must not be able to fail ahead of a collective call that other ranks still make.
    """
    error: BaseException | None = None
    try:
        yield
    except BaseException as caught:  # SystemExit on one rank would hang the others too
        error = caught
    if sys.version_info < (3, 12):
        _make_locks(comm)
    if not anywhere(comm, error is not None):
        return
    source = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    shared = comm.bcast(_portable(error) if comm.rank == source else None, root=source)
    try:
        raise shared if error is None else error
    finally:
        del error, shared  # the traceback holds this frame, and a cycle would keep solvers alive


def _make_locks(comm: MPI.Comm) -> None:
    """Send each kind of pickled message once, while no garbage is collected.

    At the first of a kind on a communicator, mpi4py 4.1 makes a lock while it holds another, which
    freeing a mesh needs too. Before Python 3.12 a collection can begin there, and then never ends.
    """
    if comm.Get_attr(_has_locks()):
        return
    collecting, nothing = gc.isenabled(), [None] * comm.size
    gc.disable()
    try:
        comm.allreduce(0)
        for send in (comm.bcast, comm.gather, comm.allgather, comm.scatter, comm.alltoall):
            send(nothing)
        comm.Set_attr(_has_locks(), True)
    finally:
        if collecting:
            gc.enable()


@cache
def _has_locks() -> int:
    return MPI.Comm.Create_keyval()


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__} on another rank: {error}")
