"""What every strategy of the default method has: one budget, and the stages that all can use."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._backend.arrays import Floats, Mask
from ..._backend.collective import anywhere, dot, total
from ..._constraint.regions import Regions
from ..._constraint.subspace import Subspace
from ..._objectives.evaluation import Evaluation
from ..._objectives.lagrangian import Duals
from ..._steps.cuts import level_cuts
from ..._steps.exchange import exchanged, fill_budget, widened
from ..._steps.goal import Budget, Goal
from ..._steps.marking import cell_errors
from ..._steps.monitor import Monitor, Task
from ..._steps.polishing import Polished, polish
from ..._steps.projection import Projection
from ..._steps.rounding import density, minimize_on, none_found, round_off
from .analysis import Analysis


@dataclass(frozen=True)
class Coarser:
    """What a coarser mesh hands on, beside its solution as the problem's guess.

    Attributes:
        densities: The relaxation's, on this mesh's cells, if there was one.
        last: Whether no finer mesh is to follow.
    """

    densities: Floats | None
    last: bool


class Strategy(ABC):
    """A search for a good support within K. It records its feasible points with the monitor.

    Attributes:
        free: Whether the values are, and no levels.
        duals: The constraints' present multipliers.
        metric: The cell energies by which cells are ranked, if f has any.
        densities: Those of a convex relaxation, once there are any.
        regions: Those that the last solve has kept whole, if the support would let them split.
        projection: The piecewise constant fit that makes a function feasible.
    """

    duals = Duals(())
    metric: Floats | None = None
    densities: Floats | None = None
    regions: Regions | None = None

    def __init__(self, analysis: Analysis, goal: Goal, monitor: Monitor) -> None:
        self.analysis, self.problem, self.monitor = analysis, analysis.problem, monitor
        self.goal, self.K = goal, min(goal.limit, self.problem.grid.capacity)
        self.budget = self.problem.grid.budget(self.K)
        self.rules, self.free = self.problem.rules, self.problem.box.levels is None
        self.projection = Projection(self.problem, self.budget)

    @abstractmethod
    def stages(self, initial: Floats | None) -> Iterator[Task]:
        """The method, from ``initial`` if there is one."""

    def stages_after(self, coarser: Coarser) -> Iterator[Task]:
        """The same on a refined mesh. The coarser one's solution is a candidate if it fits."""
        yield Task("initial", self.propose_guess, anew=True)
        yield from self.stages(None)

    def errors(self, x: Floats) -> Floats:
        """For each cell, how much refining it promises, given the result x."""
        return cell_errors(self.problem, x, self.metric)

    def is_feasible(self, point: Evaluation) -> bool:
        """Whether it has the levels, fits the budgets and meets the constraints."""
        x, box, rules = point.x, self.problem.box, self.rules
        if not self.free:
            mixed = (box.nearest_levels(x) != x).reshape(box.lower.shape).T
            if anywhere(self.problem.comm, mixed & ~rules.beside(x).T if box.mixtures else mixed):
                return False
        if not (rules.fits(x, self.goal.limit) and math.isfinite(point.objective)):
            return False
        return not self.missed(point)

    def missed(self, point: Evaluation) -> list[str]:
        """Words on each constraint that a point within the budgets misses."""
        return []

    def consider(self, point: Evaluation) -> None:
        """Record a point on a support that fits."""
        self.monitor.propose(point)

    def propose_guess(self) -> None:
        """Record the problem's guess, if it is feasible."""
        if self.is_feasible(self.problem.start):
            self.monitor.propose(self.problem.start)

    @property
    def best(self) -> Evaluation:
        """The best feasible point so far. Raises `InfeasibleError` if there is none."""
        if self.monitor.progress.best is None:
            raise none_found(self.problem, self.K)
        return self.monitor.progress.best

    def constant(self) -> tuple[Subspace, Floats]:
        """The functions without support, and the nearest of them to the guess, or else that."""
        problem = self.problem
        flat = problem.flat_off(np.zeros(len(problem.grid.cells), dtype=bool))
        x = flat.project(problem.guess) if flat.consistent else problem.guess
        if flat.consistent and problem.box.levels is not None:
            x = flat.box.nearest_levels(x)
        return flat, problem.guess if anywhere(problem.comm, np.isnan(x)) else x

    def solve_if_trivial(self) -> bool:
        """Deal with a budget that buys no cell, or all that the unconstrained minimizer needs."""
        problem, grid = self.problem, self.problem.grid
        if grid.buys_nothing(self.budget):
            self.monitor.propose(round_off(problem, problem.guess, self.budget))
            return True
        if self.budget < grid.total_units and not self.analysis.local:
            return False  # an ill-posed problem's unconstrained minimizer is costly, and rough
        point = self.analysis.unconstrained.point
        fits = grid.count(problem.constraint.support(point.x)) <= self.budget
        self.monitor.propose(point if fits else None)
        return fits

    def polished(self, x: Floats, support: Mask | None) -> Polished:
        """Minimize f on a support, or on the whole mesh."""
        problem = self.problem
        space = problem.space if support is None else problem.flat_off(support, self.regions)
        return self.polished_in(space, x)

    def with_extras(self, x: Floats) -> Polished:
        """Minimize f over the extras alone."""
        box = self.problem.box.holding(x.reshape(self.problem.fixed.shape))
        return self.polished_in(Subspace(self.problem.constraint, box), x)

    def polished_in(self, space: Subspace, x: Floats) -> Polished:
        """Minimize f in a space, under the constraints and with the extras."""
        return polish(self.problem, space, x, self.duals, self.consider)

    def filled(self) -> tuple[Floats, Mask | None]:
        """The start of the last solve, and its support, which should leave little of the budget."""
        problem, x = self.problem, fill_budget(self.problem, self.best, self.budget).x
        return x, None if self.budget == problem.grid.total_units else problem.constraint.support(x)

    def tilted(self, point: Evaluation) -> Evaluation:
        """The function whose gradient says where more support would pay."""
        return point

    def complete(self) -> tuple[Evaluation, bool]:
        """The one finish. Also says whether it has converged.

        It minimizes f on the best support, and on as much more as the goal allows or needs.
        """
        problem, grid, rules, goal = self.problem, self.problem.grid, self.rules, self.goal
        (point := self.best.fitted()).lead()
        if not self.free:
            end = self.with_extras(point.x) if point.extras else Polished(point, self.duals, True)
            return (end.point, end.converged) if self.is_feasible(end.point) else (point, False)
        (x, support), converged, whole = self.filled(), False, grid.total_units
        budget = self.budget if isinstance(goal, Budget) else problem.constraint.count(x)
        for attempt in range(20):  # regions that meet at a bound free some of the budget again
            if not self.is_feasible((end := self.polished(x, support)).point):
                break
            point, x, converged = end.point, end.point.x, end.converged
            if support is None or self.regions or rules.budgets or rules.min_length:
                break
            if goal.is_met(point.objective) or budget == whole:
                slack, settled = budget - problem.constraint.count(x), converged and not end.inexact
                more = widened(problem, self.tilted(point), slack) if settled else None
            else:  # in the end, the whole mesh shows whether anything can reach the target
                budget = min(budget + (extra := whole // 2 ** max(8 - attempt, 0)), whole)
                more = widened(problem, point, extra)
                more = (support if more is None else more) | (budget == whole)
            if more is None or grid.count(more) > budget:
                break
            support = more
        return point, converged

    def examine(self, point: Evaluation) -> list[object]:
        """Look for what is doubtful about the result. Each finding prints as a sentence."""
        return []

    def multipliers(self) -> tuple[float, ...]:
        """Those of the user's constraints, at the result."""
        return ()

    def hand_over(self, point: Evaluation) -> None:
        """Tell the analysis what the search knows of f, at its result."""
        return None

    def salvage(self, x: Floats) -> Evaluation | None:
        """A feasible point near the last iterate of a run that has to end soon."""
        return round_off(self.problem, x, self.budget, self.metric)

    def round(self, x: Floats, *, project: bool = True) -> None:
        """Record the feasible points near x: by its largest cells, and by a piecewise fit."""
        x = self.problem.space.project(x)
        point = round_off(self.problem, x, self.budget, self.metric)
        self.monitor.propose(point)
        if (project or point is None) and not self.problem.constraint.on_values:
            self.monitor.propose(self.projection.nearest(x, self.monitor))

    def ensure_feasible(self) -> None:
        """If no stage has found a feasible point, try the last resorts."""
        problem, progress = self.problem, self.monitor.progress
        if progress.best is not None:
            return
        x = (progress.latest or problem.start).x
        self.round(x)
        for candidate in level_cuts(problem, x):
            support = problem.constraint.support(candidate)
            if problem.grid.count(support) <= self.budget:
                self.monitor.propose(minimize_on(problem, problem.flat_off(support), candidate))

    def descend(self, length: float, steps: int) -> None:
        """Projected gradient steps from the best point, longer after a success, shorter if not."""
        failures = 0
        for _ in range(steps):
            best = self.best
            self.monitor.propose(self.projection.step(best, length))
            if self.best is not best:
                length, failures = 1.2 * length, 0
            elif (failures := failures + 1) == 4:
                break
            else:
                length *= 0.7

    def exchange(self, rounds: int, tolerance: float | None = None, near: bool = False) -> None:
        """Trade cells of the support, until a round gains less than ``tolerance`` of the energy.

        If the support is ``near`` the best one, trading more than a hundred cells only spoils it.
        """
        problem, budget, metric = self.problem, self.budget, self.metric
        best, negligible, share = self.best, -1.0, 8
        if near:
            share = max(int(total(problem.comm, problem.constraint.support(best.x))) // 100, share)
        else:
            best = fill_budget(problem, best, budget)
        if tolerance is not None:
            energy = density(problem, best.x, metric)
            negligible = tolerance * dot(problem.comm, problem.grid.volumes, energy)
        poll = self.monitor.poll
        self.monitor.propose(
            exchanged(problem, best, budget, metric, rounds, poll, negligible, share)
        )
