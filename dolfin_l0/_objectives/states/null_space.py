"""Constants that a state equation leaves open, as in a pure Neumann problem or a pressure.

With the constants Z and their integrals M, the equation is taken as A y + M λ = b, Mᵀy = 0. It is
solved with one dof held for each constant, so that the matrix stays sparse.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._backend.accuracy import Residuals
from ..._backend.arrays import Floats, Mask
from ..._backend.collective import largest, totals
from ..._backend.matrices import Matrix
from .symbols import owned_size


def component_labels(states: list[fem.Function]) -> tuple[Floats, int]:
    """For each owned dof of the states, the number of its scalar component; and their count."""
    labels, count = [], 0
    for state in states:
        own = np.zeros(len(state.x.array), dtype=np.int32)
        for space in _leaves(state.function_space):
            own[space.dofmap.list] = count
            count += 1
        labels.append(own[: owned_size(state)])
    return np.concatenate(labels), count


def _leaves(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    return [leaf for k in range(V.num_sub_spaces) for leaf in _leaves(V.sub(k))] or [V]


def ignored_constants(comm: MPI.Comm, matrix: Matrix, candidates: Floats) -> Floats:
    """Rows that span the combinations of ``candidates`` which the matrix takes to zero."""
    scale = Residuals(matrix).scale
    sizes = np.sqrt(totals(comm, np.square(candidates / scale).sum(axis=1)))
    candidates = candidates[sizes > 0] / sizes[sizes > 0, None]
    if len(candidates) == 0:
        return candidates
    responses = matrix.times_rows(candidates) * scale
    combinations = comm.bcast(np.linalg.eigh(totals(comm, responses @ responses.T))[1].T)
    left = totals(comm, np.square(combinations @ responses).sum(axis=1))
    return combinations[left < 1e-26] @ candidates


class OpenConstants:
    """Turns a solver with held dofs into one for the equation with mean values.

    Attributes:
        held: One dof for each constant.
        left: The combinations of equations that no state affects, once `complete` has run.
        weights: Their sizes, with a floor for the rounding errors in them.
    """

    def __init__(self, comm: MPI.Comm, right: Floats, integrals: Floats) -> None:
        self._comm, right = comm, right.copy()
        self._units = np.zeros_like(right)
        for k, row in enumerate(right):  # Gauss-Jordan, so that each constant has a dof of its own
            top = np.abs(row) == largest(comm, np.abs(row))
            if comm.rank == comm.allreduce(comm.rank if top.any() else comm.size, MPI.MIN):
                self._units[k, top.argmax()] = 1
            pivots = totals(comm, right @ self._units[k])
            row /= pivots[k]
            right -= np.outer(pivots * (np.arange(len(right)) != k), row)
        self._right, self._means = right, right * integrals
        self.held: Mask = self._units.any(axis=0)

    def complete(self, matrix: Matrix, solve: Callable[[Floats, bool], Floats]) -> None:
        """Find `left`, from the singular matrix and the solver with the held dofs."""
        responses = matrix.times_rows(self._units, transpose=True)
        self.left = self._units - solve(responses * ~self.held, True)
        scale, sizes = Residuals(matrix).scale, np.abs(self.left)
        peaks = np.array([[largest(self._comm, row / scale)] for row in sizes])
        self.weights = sizes + 1e-6 * peaks * scale

    def solve(self, rows: Floats, adjoint: bool, solve: Callable[[Floats, bool], Floats]) -> Floats:
        """Balance the loads, solve, and take out the means."""
        first, last = (self._right, self.left) if adjoint else (self.left, self._right)
        rows = solve(self._less(rows, first, self._means) * ~self.held, adjoint)
        return self._less(rows, self._means, last)

    def centred(self, values: Floats) -> Floats:
        """A state less its means."""
        return self._less(values[None], self._means, self._right)[0]

    def _less(self, rows: Floats, tests: Floats, basis: Floats) -> Floats:
        """The rows less the combination of ``basis`` that makes them orthogonal to ``tests``."""
        products = totals(self._comm, tests @ np.vstack([basis, rows]).T)
        return rows - np.linalg.solve(*np.hsplit(products, [len(basis)])).T @ basis
