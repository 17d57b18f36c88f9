"""What the default method finds out about an objective, once for all budgets."""

from functools import cached_property

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import anywhere, dot
from .._objectives.model import Curvature
from .bound import Unconstrained
from .problem import Problem


class Analysis:
    """The unconstrained minimizer, the kind of objective, and what can be proven about it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def unconstrained(self) -> Unconstrained:
        """The minimizer without a budget."""
        return Unconstrained(self.problem)

    @cached_property
    def curvature(self) -> Curvature | None:
        """The Hessian cell by cell, at the unconstrained minimizer if that matters."""
        problem = self.problem
        if not problem.model.assembled:
            return None
        fixed_hessian = problem.model.quadratic or problem.constraint.grounded
        x = problem.guess if fixed_hessian else self.unconstrained.point.x
        return problem.model.curvature(x, problem.constraint)

    @cached_property
    def kinds(self) -> set[str]:
        """Which starts suit f: one for gradient energies, one for data fits, one for the rest."""
        grid = self.problem.grid
        if self.problem.constraint.grounded or self.curvature is None:
            return {"reweighting"}
        stiffness = self.curvature.stiffness
        kinds = set()
        if grid.measure(stiffness > 1) > 0.05 * grid.volume:
            kinds.add("relaxation")
        if grid.measure(stiffness < 100) > 0.5 * grid.volume or not kinds:
            kinds.add("fit")
        self.problem.mass_like = kinds == {"fit"} and not anywhere(grid.comm, stiffness > 1)
        return kinds

    @cached_property
    def metric(self) -> Floats | None:
        """The cell energies, with a floor where the Hessian has none to stiffen."""
        if "relaxation" not in self.kinds:
            return None
        assert self.curvature is not None
        problem, metric = self.problem, self.curvature.metric
        nu = problem.grid.volumes
        unit = nu / problem.squared_widths
        level = metric.mean(axis=1) / unit
        mean = dot(problem.comm, nu, np.abs(level)) / problem.grid.volume
        weak = level <= (0.0 if problem.model.quadratic else 1e-3 * mean)
        if not anywhere(problem.comm, weak):
            return metric
        return np.where(weak[:, None], 1e-3 * mean * unit[:, None], metric)

    @property
    def convex(self) -> bool:
        """Whether f is proven to be convex."""
        return self.problem.model.quadratic and self.curvature is not None and self.curvature.convex

    @property
    def separable(self) -> bool:
        """Whether the flux bound holds for `metric`."""
        curvature = self.curvature
        return (
            curvature is not None
            and self.convex
            and curvature.separable
            and self.metric is curvature.metric
        )
