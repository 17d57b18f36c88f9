"""The last solve on a support, for an f whose Hessian is costly and changes."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import totals
from .._backend.links import offsets
from .._backend.matrices import Action, Matrix
from .._backend.pattern import Pattern
from .._constraint.subspace import Subspace
from .._objectives.evaluation import PLAIN, Evaluation, Variant
from .._objectives.model import Model
from .problem import Problem
from .subproblem import EXACT, Subproblem

DENSE = 400  # unknowns, at a product each; beyond, CG needs fewer


def solve_exactly(
    problem: Problem, space: Subspace, x: Floats, report: Callable[[Evaluation], None] | None = None
) -> tuple[Evaluation, Subproblem]:
    """Minimize f over the space, and ``report`` each iterate. The subproblem says how that went.

    Gauss-Newton steps would each run CG afresh, and converge only linearly where a residual is
    left. So a small Hessian is formed once, and BFGS updates take it from there.
    """
    point = problem.at(space.project(x))
    if 0 < space.size <= DENSE and not problem.model.assembled:
        model = _BFGS(problem.model, space, point)
        subproblem = Subproblem(problem.with_model(model), space)
        subproblem.report = report and (lambda own: report(own.parts[0]))
        point = subproblem.solve(_Learnt(model, point.x, PLAIN, point), EXACT, steps=200).parts[0]
        if subproblem.converged or subproblem.inexact:
            return point, subproblem
    subproblem = Subproblem(problem, space, changing=space is not problem.space)
    subproblem.report = report
    return subproblem.solve(
        point, EXACT, steps=200 if problem.model.assembled else None
    ), subproblem


class _BFGS(Model):
    """f itself, with a dense Hessian in the space's unknowns that learns from the gradients."""

    def __init__(self, f: Model, space: Subspace, point: Evaluation) -> None:
        super().__init__(f.setting, f)
        self.assembled, self.quadratic = True, False
        self._space, grid, x = space, space.constraint.grid, point.x
        self._last = x, point.gradient
        starts = offsets(grid.comm, space.local_size)
        self._own = slice(*starts[grid.comm.rank : grid.comm.rank + 2])
        hessian, unit, rows = point.hessian(), np.eye(space.size)[:, self._own], []
        assert isinstance(hessian, Action)
        for start in range(0, space.size, 32):
            products = hessian.times_rows(space.P.times_rows(unit[start : start + 32]))
            rows.append(space.P.times_rows(products, transpose=True))
        self._A = grid.comm.bcast(_positive(self._whole(np.vstack(rows))))

        # The matrix sits on one dof of each unknown, so that PᵀAP gives it back.
        dofs, columns = np.zeros(space.size, dtype=np.int64), space.columns.ravel()
        dofs[columns[columns >= 0]] = grid.starts[grid.comm.rank] * grid.m + np.flatnonzero(
            columns >= 0
        )
        dofs = totals(grid.comm, dofs, MPI.MAX)
        places = np.repeat(dofs[self._own], space.size), np.tile(dofs, space.local_size)
        self._pattern = Pattern(grid.comm, (len(x), len(x)), [places])

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        return _Learnt(self, x, variant, self.parts[0].at(x, variant))

    def updated(self, x: Floats, gradient: Floats) -> Matrix:
        """The matrix, after the step to x."""
        space, (before, slope) = self._space, self._last
        self._last = x, gradient
        change = [space.means(x - before), space.P.transposed_times(self._last[1] - slope)]
        s, y = self._whole(np.array(change))
        As = self._A @ s
        if self.comm.bcast(s @ y > 1e-8 * (s @ As) > 0):
            self._A = self._A + np.outer(y, y / (s @ y)) - np.outer(As, As / (s @ As))
        A = self._A + 1e-13 * np.diag(np.abs(self._A.diagonal()))
        return self._pattern.matrix([A[self._own].ravel()])

    def _whole(self, rows: Floats) -> Floats:
        return np.hstack(self.comm.allgather(rows))


class _Learnt(Evaluation):
    model: _BFGS

    def hessian(self) -> Matrix:
        return self.model.updated(self.x, self.gradient)


def _positive(A: Floats) -> Floats:
    """The symmetric part, with its eigenvalues kept clear of rounding."""
    diagonal = np.abs(A.diagonal())
    scale = np.sqrt(np.maximum(diagonal, 1e-12 * diagonal.max() or 1.0))
    values, vectors = np.linalg.eigh(np.nan_to_num((A + A.T) / 2 / np.outer(scale, scale)))
    vectors *= scale[:, None]
    return (vectors * np.maximum(values, 1e-13 * max(values[-1], 1))) @ vectors.T
