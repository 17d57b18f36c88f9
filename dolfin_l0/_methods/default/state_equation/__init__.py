"""The strategy for state equations and users' models, and for known materials with any objective.

Solves are costly, so they go into a model of the Hessian, and the search runs on that model. Only
what it takes to be better is evaluated.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.solvers import SolverError
from ...._steps.exchange import exchanged, fill_budget, widened
from ...._steps.monitor import Monitor, Point
from ...._steps.potts import moves as potts_moves
from ...._steps.rounding import minimize_on, round_off
from ...._steps.subproblem import Subproblem
from ..analysis import Analysis
from ..strategy import Coarser, Strategy
from . import moves
from .band import outline_vertices
from .endings import spike_remark, tight_budget_remark
from .knowledge import Evaluated, Knowledge
from .quasi_newton import solve_exactly
from .start import Path, segmentations
from .trials import Trials


@dataclass
class Generations:
    """What a resumed run needs: the stage's generations, and how many in a row were in vain.

    If a generation gains much, or the budget keeps f far above what the start reached, the search
    is ``rugged``, and gets three times the patience.
    """

    count: int = 0
    idle: int = 0
    rugged: bool = False


class StateEquation(Strategy):
    """Place the regions by total variation; then shape, add and merge them on the model."""

    def __init__(self, analysis: Analysis, K: float, monitor: Monitor) -> None:
        super().__init__(analysis, K, monitor)
        for kernels in (moves.KERNELS, potts_moves.KERNELS):  # single ranks will use them
            kernels.load(self.problem.comm)
        self._knowledge = Knowledge(self.problem, monitor)
        self._trials = Trials(self._knowledge, self.budget, monitor)
        self._trivial = False

    def search(self, initial: Floats | None) -> None:
        monitor, grid = self.monitor, self.problem.grid
        generations = self.problem.effort.generations(self.budget / grid.total_units)
        if initial is None:
            monitor.once("total variation", self._start)
        else:
            monitor.once("initial", lambda: self._start_from(initial))
        monitor.once("regions", lambda: self._evolve(generations, free_vertices=False))
        with monitor.stage("improvement"):
            with suppress(SolverError):  # the model may have no minimum on so many unknowns
                self._try_slopes(initial)
            if self._free_vertices_pay():
                self._evolve(generations, free_vertices=True)

    def search_after(self, coarser: Coarser) -> None:
        self.search(self.problem.guess)

    def solve_if_trivial(self) -> bool:
        self._trivial = self.problem.box.levels is None and super().solve_if_trivial()
        return self._trivial

    def complete(self) -> tuple[Floats, bool]:
        problem, best = self.problem, self.best
        if problem.box.levels is not None:
            return best.x, True
        if (
            self._trivial
            and self.budget == problem.grid.total_units
            and not problem.model.quadratic
        ):
            return solve_exactly(problem, problem.space, best.x)
        if self._trivial:
            return super().complete()
        point = self._modelled_best()
        support = problem.constraint.support(best.x)
        with suppress(SolverError):
            filled = fill_budget(self._knowledge.local_problem(point), point, self.budget)
            wider = support | problem.constraint.support(filled.x)
            support = wider if problem.grid.count(wider) <= self.budget else support
        x = best.x
        for _ in range(20):  # regions that meet at a bound free some of the budget again
            x, converged = solve_exactly(problem, problem.flat_off(support), x)
            slack = self.budget - problem.grid.count(problem.constraint.support(x))
            more = widened(problem, x, slack) if converged else None
            if more is None or problem.grid.count(more) > self.budget:
                break
            support = more
        return x, converged

    def remarks(self, point: Point) -> str:
        if self._trivial or not self._knowledge.has_model:
            return ""
        evaluated, scale = self._knowledge.evaluated(point), self._scale(point)
        remark = spike_remark(self._knowledge, evaluated, scale)
        rounds = 6 if self.monitor.progress.state(Generations).rugged else 1
        return remark + tight_budget_remark(
            self._knowledge, evaluated, scale, self.K, self.monitor, rounds
        )

    def _start(self) -> None:
        path = self.monitor.progress.state(Path)
        self._shape(segmentations(path, self._trials, self.K, self.monitor))

    def _start_from(self, initial: Floats) -> None:
        problem, support = self.problem, self.problem.constraint.support(initial)
        size = problem.grid.count(support)
        if size <= self.budget and problem.box.levels is None:
            self.monitor.propose(Point(initial, problem.model.value(initial)))
        elif size <= self.budget:
            self.monitor.propose(minimize_on(problem, problem.flat_off(support), initial))
        if 4 * size < self.budget:  # a first guess rather than a start: the regions are yet to find
            path = self.monitor.progress.state(Path)
            path.x = initial if path.x is None else path.x
            self._start()
        else:
            self.monitor.progress.state(Path).reach = problem.model.value(initial)
            self._shape(2 * self._trials.segmentation(initial, 2.2))

    def _shape(self, starts: list[Floats]) -> None:
        """Bring the outlines of each start within the budget."""
        if starts:
            self._knowledge.sketch(starts[0], band=outline_vertices(self.problem, starts[0]))
            self._trials.from_starts(starts)
        self.ensure_feasible()

    def _evolve(self, most: int, *, free_vertices: bool) -> None:
        """Try changes of the best point, until several generations in a row gain nothing."""
        knowledge, state = self._knowledge, self.monitor.progress.state(Generations)
        self.ensure_feasible()
        while not knowledge.exhausted:
            allowed = 3 * most if state.rugged else most
            if state.count >= allowed or state.idle > allowed // 5:
                break
            parent = self._modelled_best()
            if state.count % 3 == 0:
                knowledge.sketch(parent.x, band=outline_vertices(self.problem, parent.x))
            self._trials.generation(parent, state.count, free_vertices)
            gain, scale = parent.objective - self.best.objective, self._scale(self.best)
            state.count, state.idle = state.count + 1, 0 if gain > 2e-3 * scale else state.idle + 1
            reach = self.monitor.progress.state(Path).reach
            far = reach is not None and self.best.objective - reach > 0.4 * scale
            state.rugged |= bool(far or gain > 0.05 * scale)
        state.count = state.idle = 0

    def _try_slopes(self, initial: Floats | None) -> None:
        """With budget to spare, u may do better to vary gradually than to jump."""
        problem, knowledge, budget = self.problem, self._knowledge, self.budget
        x = self.monitor.progress.state(Path).x
        x = initial if x is None else x
        if x is None or problem.box.levels is not None or 10 * budget < problem.grid.total_units:
            return
        local = knowledge.local_problem(self._modelled_best())
        smooth = Subproblem(local, local.space).solve(x, 1e-2, steps=3)
        rounded = filter(None, (round_off(local, start, budget) for start in (x, smooth)))
        point = min(rounded, key=lambda point: point.objective, default=None)
        near = self.best.objective + 0.1 * self._scale(self.best)
        if point is not None and point.objective < near:
            point = fill_budget(local, point, budget, 3)
            x = exchanged(local, point, budget, None, 6, self.monitor.poll).x
            point = Point(x, problem.model.value(x))
            lavish = 2 * budget > problem.grid.total_units and point.objective < self.best.objective
            if lavish or self._is_worth_its_values(point):
                self.monitor.propose(point)

    def _modelled_best(self) -> Evaluated:
        """The best point with its gradient. A resumed run also gets its Hessian model here."""
        best = self._knowledge.evaluated(self.best)
        if not self._knowledge.has_model:
            self._knowledge.sketch(best.x, band=outline_vertices(self.problem, best.x))
        return best

    def _free_vertices_pay(self) -> bool:
        """Whether to go on with vertices that take values of their own."""
        problem, knowledge = self.problem, self._knowledge
        if problem.box.levels is not None or knowledge.exhausted:
            return False
        best = self._modelled_best()
        trials = Trials(knowledge, self.budget, self.monitor, silent=True)
        freed = trials.try_once(best, free_vertices=True)
        tiny = problem.grid.starts[-1] <= problem.effort.whole_band
        rugged = self.monitor.progress.state(Generations).rugged
        if pays := tiny or rugged or self._is_worth_its_values(freed):
            knowledge.propose(freed)
        return bool(pays)

    def _is_worth_its_values(self, point: Point) -> bool:
        """Single vertices can always fit a little noise, as spikes. So each has to gain more."""
        problem, best = self.problem, self.best
        new, old = (problem.flat_off(problem.constraint.support(p.x)).size for p in (point, best))
        share = min(0.03 + 0.01 * max(new - old, 0), 0.35)
        return best.objective - point.objective > share * self._scale(best)

    def _scale(self, point: Point) -> float:
        """The size of f, or of what the run has gained if that is less: f may have an offset."""
        worst = max([self._flat_objective, *(r.objective for r in self.monitor.progress.history)])
        return min(abs(point.objective), max(worst - point.objective, 0.0)) or abs(point.objective)

    @cached_property
    def _flat_objective(self) -> float:
        """f at the first guess's mean, as a yardstick for runs that start near the end."""
        problem = self.problem
        space = problem.flat_off(np.zeros(len(problem.grid.cells), dtype=bool))
        value = problem.model.value(problem.box.clip(space.project(problem.guess)))
        return value if math.isfinite(value) else -math.inf
