"""Reductions, messages and bytes of one iteration, for each rank.

    mpiexec -n 4 python -m benchmarks.overhead.communication

PETSc's log counts what goes through PETSc, which includes this package's ghost exchanges. The
package's own reductions are counted where they are made. Oversubscribed runs give the same counts.
"""

import re
import warnings

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import mesh

import dolfin_l0 as l0
from dolfin_l0._backend import collective
from dolfin_l0._constraint import grid, selection

from benchmarks.common import head, petsc_log, row
from benchmarks.problems.model_problem import model_problem

comm = MPI.COMM_WORLD
own: list[int] = []
totals = collective.totals


def counting(*arguments: object) -> np.ndarray:
    """Note a reduction's size."""
    own.append(np.asarray(arguments[1]).nbytes)
    return totals(*arguments)


def petsc_counts() -> np.ndarray:
    """Messages, bytes and reductions so far, as averages over the ranks."""
    text = petsc_log()
    lines = (
        re.search(rf"MPI {name}.*:(.*)", text)[1].split()
        for name in ("Msg Count", "Msg Len", "Reductions")
    )
    count, length, reductions = lines
    return np.array(
        [float(count[-1]) / comm.size, float(length[-1]) / comm.size, float(reductions[0])]
    )


collective.totals = grid.totals = selection.totals = counting
warnings.simplefilter("ignore", l0.ConvergenceWarning)
PETSc.Log.begin()
J, u, bcs = model_problem(mesh.create_unit_square(comm, 256, 256))
head("ranks", "iteration", "own reductions", "their kB", "PETSc reductions", "messages", "their kB")
for name, method, first, last in (("DC step", l0.DCA(), 40, 60), ("relaxation", None, 2, 6)):
    marks = []

    def mark(record: l0.Record, first: int = first, last: int = last, marks: list = marks) -> bool:
        """Take the counts at two iterations."""
        if record.iteration in (first, last):
            marks.append(np.array([len(own), sum(own), *petsc_counts()]))
        return record.iteration == last

    l0.minimize(J, u, 0.1, bcs=bcs, method=method, callback=mark)
    ours, size, messages, length, reductions = (marks[1] - marks[0]) / (last - first)
    row(
        comm.size,
        name,
        *(f"{v:.0f}" for v in (ours, size / 1e3, reductions, messages, length / 1e3)),
    )
