"""Point-to-point communication: local copies of entries of a distributed array."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .arrays import Floats, Ints

_TYPES = {"f8": MPI.DOUBLE, "i4": MPI.INT, "i8": MPI.INT64_T}
_OPERATIONS = {"add": MPI.SUM, "minimum": MPI.MIN, "maximum": MPI.MAX}


def offsets(comm: MPI.Comm, count: int) -> Ints:
    """Where each rank's ``count`` entries start in the global numbering, and the end."""
    return np.cumsum([0, *comm.allgather(count)], dtype=np.int64)


def deliver(comm: MPI.Comm, ranks: Ints, rows: Floats) -> Floats:
    """Send each row to its entry of ``ranks``; returns the rows received, ordered by sender."""
    order = np.argsort(ranks, kind="stable")
    cuts = np.searchsorted(ranks[order], np.arange(1, comm.size))
    return np.concatenate(comm.alltoall(np.split(rows[order], cuts)))


class Link:
    """Ties local copies to the entries ``targets`` (global numbers) of a distributed array.

    Args:
        comm: The ranks that share the array.
        starts: The array's layout, from `offsets`.
        targets: The entry that each local copy stands for. Repeats are allowed.
    """

    def __init__(self, comm: MPI.Comm, starts: Ints, targets: Ints) -> None:
        self._count = len(targets)
        self._targets = targets
        self._forest = None
        if comm.size > 1:
            owner = np.searchsorted(starts, targets, side="right") - 1
            remote = np.column_stack([owner, targets - starts[owner]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(int(starts[comm.rank + 1] - starts[comm.rank]), None, remote)

    def fetch(self, entries: Floats) -> Floats:
        """The copies' values, given this rank's entries (one or several columns)."""
        if self._forest is None:
            return entries[self._targets]
        if entries.ndim == 2:
            return np.column_stack([self.fetch(column) for column in entries.T])
        entries = np.ascontiguousarray(entries)
        copies = np.empty(self._count, entries.dtype)
        arguments = (_TYPES[entries.dtype.str[1:]], entries, copies, MPI.REPLACE)
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)
        return copies

    def combine(self, copies: Floats, entries: Floats, op: np.ufunc = np.add) -> None:
        """Fold the copies into this rank's entries, with add, minimum or maximum."""
        if entries.ndim == 2:
            for j in range(entries.shape[1]):
                self.combine(copies[:, j], entries[:, j], op)
        elif self._forest is None:
            op.at(entries, self._targets, copies)
        else:
            buffer = np.ascontiguousarray(entries)
            unit = _TYPES[buffer.dtype.str[1:]]
            arguments = (unit, np.ascontiguousarray(copies), buffer, _OPERATIONS[op.__name__])
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)
            entries[:] = buffer
