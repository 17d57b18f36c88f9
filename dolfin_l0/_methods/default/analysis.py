"""What the default method finds out about an objective, once for all budgets."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import dot, total
from ..._backend.solvers import SolverError
from ..._objectives.curvature import Curvature
from ..._objectives.evaluation import Evaluation
from ..._steps.problem import Problem
from ..._steps.subproblem import Subproblem
from .relaxation import RelaxedMinimum, Sketch, relaxation


class Unconstrained:
    """The minimizer without a budget, and the solver that found it."""

    def __init__(self, problem: Problem, report: Callable[[Evaluation], None] | None) -> None:
        self._problem = problem
        self.subproblem = Subproblem(problem, problem.space, changing=False)
        self.subproblem.report = report
        self.point = self.subproblem.solve(problem.start, 1e-6)
        # A large offset uses up the tolerance.
        if problem.start.objective > 1e4 * abs(self.point.objective):
            self.point = self.subproblem.solve(self.point, 1e-6)
        self.subproblem.report = None

    def energy(self, residual: Floats) -> float:
        """A safe upper estimate of residualᵀ A⁻¹ residual, for the Hessian A."""
        # Only with multigrid is CG's own norm near the energy norm.
        rtol = 1e-6 if self._problem.petsc_options else 1e-2
        step = self.subproblem.correction(self.point, residual, rtol)
        return 4 * abs(dot(self._problem.comm, residual, step))

    def bound(self) -> float:
        """The minimum, less what the solve may have left.

        The part of ∇f that presses against a bound is a multiplier, and no residual.
        """
        point = self.point
        return point.objective - self.energy(self._problem.box.projected(point.x, point.gradient))


class Analysis:
    """The unconstrained minimizer, the Hessian's structure, and what can be proven.

    Attributes:
        report: Gets the Newton iterates on the way to the unconstrained minimizer.
        sketch: What a search has learnt of the Hessian, and ``noisy`` whether its result has left
            nothing but noise of the data.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.report: Callable[[Evaluation], None] | None = None
        self.sketch: Sketch | None = None
        self.noisy = False

    @cached_property
    def unconstrained(self) -> Unconstrained:
        """The minimizer without a budget."""
        return Unconstrained(self.problem, self.report)

    @cached_property
    def relaxation(self) -> RelaxedMinimum:
        """The same for a convex f with a state equation, for about the work of a search.

        If it can only fit noise, it is worth less, and it is harder to find.
        """
        problem = self.problem
        done = problem.model.ledger.work // max(problem.gradient_work, 1)
        most = max(done, min(1500, 20_000_000 // problem.grid.unknowns))
        return relaxation(problem, max(done // 2, 100) if self.noisy else most, self.sketch)

    @cached_property
    def monotone(self) -> bool:
        """Whether f slopes one way nearly everywhere, at both ends of a finite box."""
        problem, box = self.problem, self.problem.box
        signs = set()
        for share in (1e-3, 1 - 1e-3):  # a misfit's slope turns on the way past the truth
            x = box.clip((box.lower + share * (box.upper - box.lower)).ravel())
            try:
                slope = problem.at(x).gradient * problem.space.free.ravel()
            except SolverError:
                return False
            mean = total(problem.comm, slope) / (total(problem.comm, np.abs(slope)) or 1.0)
            signs.add(np.sign(mean) * (abs(mean) > 0.95))
        return signs in ({1}, {-1})

    @cached_property
    def curvature(self) -> Curvature | None:
        """The Hessian cell by cell, at the unconstrained minimizer if that matters."""
        problem = self.problem
        if not problem.model.assembled:
            return None
        fixed_hessian = problem.model.quadratic or problem.constraint.on_values
        point = problem.start if fixed_hessian else self.unconstrained.point
        return point.curvature(problem.constraint)

    @property
    def local(self) -> bool:
        """Whether f is a sum over cells, under a budget on the gradient."""
        return not self.problem.constraint.on_values and self.curvature is not None

    def lumped_hessian(self) -> Floats:
        """The Hessian's row sums at the unconstrained minimizer, one for each owned vertex."""
        grid, hessian = self.problem.grid, self.unconstrained.point.hessian()
        return (hessian @ np.ones(grid.n * grid.m)).reshape(grid.n, grid.m).mean(axis=1)

    @property
    def convex(self) -> bool:
        """Whether f is proven to be convex, with a Hessian that can be inverted."""
        regular = self.problem.model.quadratic and not self.problem.singular
        return regular and self.curvature is not None and self.curvature.convex
