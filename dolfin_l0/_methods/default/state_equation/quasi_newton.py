"""The last solve on a support, for an f whose Hessian is costly and changes."""

from collections.abc import Callable

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot, totals
from ...._backend.matrices import Action, Matrix
from ...._constraint.subspace import Subspace
from ...._objectives.model import Model
from ...._steps.problem import Problem
from ...._steps.subproblem import EXACT, Subproblem
from .low_rank import LowRankHessian

_MOST_UNKNOWNS = 256  # each takes a probe; beyond, CG with the Hessian itself needs fewer


def solve_exactly(
    problem: Problem, space: Subspace, x: Floats, poll: Callable[[], None]
) -> tuple[Floats, bool]:
    """Minimize f over the space, and say whether that has converged.

    Gauss-Newton steps would each run CG afresh, and converge only linearly where a residual is
    left. So the Hessian is probed once, and BFGS updates take it from there.
    """
    x, model = space.project(x), problem.model
    if not model.quadratic and 0 < space.size <= _MOST_UNKNOWNS:
        hessian, random = (
            LowRankHessian(problem, x, poll, 0),
            np.random.default_rng(problem.comm.rank),
        )
        for start in range(0, space.size, 32):
            draws = random.standard_normal((min(32, space.size - start), space.local_size))
            hessian.learn(np.array([space.P @ (row / np.sqrt(space.mass)) for row in draws]))
        subproblem = Subproblem(problem.with_model(_BFGS(problem, hessian)), space)
        x = subproblem.solve(x, EXACT)
        if subproblem.converged:
            return x, True
    subproblem = Subproblem(problem, space)
    return subproblem.solve(x, EXACT), subproblem.converged


class _BFGS(Model):
    """f itself, with a Hessian that learns from the gradients at the points where it is asked."""

    def __init__(self, problem: Problem, start: LowRankHessian) -> None:
        self._f, self._comm, self._start = problem.model, problem.comm, start
        self._last: tuple[Floats, Floats] | None = None
        self._updates: list[tuple[float, Floats]] = []

    def value(self, x: Floats) -> float:
        return self._f.value(x)

    def gradient(self, x: Floats) -> Floats:
        return self._f.gradient(x)

    def hessian(self, x: Floats) -> Action:
        gradient = self.gradient(x)
        if self._last is not None and self._last[0] is not x:
            s, y = x - self._last[0], gradient - self._last[1]
            Hs = self._product(s)
            sy, sHs = dot(self._comm, s, y), dot(self._comm, s, Hs)
            if sy > 1e-8 * sHs > 0:
                self._updates += [(1 / sy, y), (-1 / sHs, Hs)]
        self._last = x, gradient
        return Action(self._product)

    def sparse_part(self, x: Floats) -> Matrix | None:
        return self._start.sparse

    def _product(self, v: Floats) -> Floats:
        product = self._start @ v
        if self._updates:
            weights, rows = map(np.array, zip(*self._updates, strict=True))
            product = product + (weights * totals(self._comm, rows @ v)) @ rows
        return product
