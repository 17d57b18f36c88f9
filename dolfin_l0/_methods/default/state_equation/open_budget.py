"""The same strategy for a target or a price: one search, in which the budget moves.

For a price, the search on the outlines keeps that fixed in place of the support. For a target, each
generation has a budget between the supports that are known to miss it and to reach it.
"""

import math
from contextlib import suppress

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.solvers import SolverError
from ...._steps.goal import Goal
from ...._steps.monitor import Monitor, Point, Progress
from ...._steps.rounding import minimize_on
from ..analysis import Analysis
from . import Generations, StateEquation
from .band import outline_vertices
from .endings import spike_remark
from .knowledge import Evaluated
from .open_start import open_segmentations
from .start import Path, height
from .trials import Trials

_CLOSE = 0.008  # of the support
_WORTH = 0.25  # about what log f gains from the support's logarithm, near the noise


class Front:
    """The feasible points that no other beats in both support and f, by rising support."""

    def __init__(self, analysis: Analysis) -> None:
        self._problem = analysis.problem
        self.points: list[tuple[float, Point]] = []

    def size(self, point: Point) -> float:
        """Its support."""
        return self._problem.grid.measure(self._problem.constraint.support(point.x))

    def add(self, point: Point) -> None:
        """Keep it if nothing beats it."""
        size, f = self.size(point), point.objective
        if not any(s <= size and p.objective <= f for s, p in self.points):
            others = [(s, p) for s, p in self.points if s < size or p.objective < f]
            self.points = sorted([*others, (size, point)], key=lambda entry: entry[0])

    def observe(self, progress: Progress) -> None:
        """Add the last iterate."""
        if progress.history[-1].feasible and progress.latest is not None:
            self.add(Point(progress.latest, progress.history[-1].objective))


class OpenBudget(StateEquation):
    """Its budget is the support of the best point, whenever a stage needs one.

    Attributes:
        settled: Whether the result is one of sharp outlines, at which this search is good.
    """

    def __init__(self, analysis: Analysis, goal: Goal, monitor: Monitor) -> None:
        super().__init__(analysis, analysis.problem.grid.capacity, monitor)
        self._goal, self.settled = goal, True
        front = self._front = Front(analysis)
        monitor.observers.append(front.observe)
        monitor.rank = lambda point: goal.rank(front.size(point), point.objective)
        if monitor.progress.best is not None:
            front.add(monitor.progress.best)
            self._settle()

    def solve_if_trivial(self) -> bool:
        if self.monitor.progress.best is None:
            problem = self.problem
            flat = problem.flat_off(np.zeros(len(problem.grid.cells), dtype=bool))
            self._set_budget(0.0)
            self.monitor.propose(minimize_on(problem, flat, problem.guess, 1e-2))
        return self._goal.target is not None and self._ends()[1][0] == 0

    def search(self, initial: Floats | None) -> None:
        monitor, grid = self.monitor, self.problem.grid
        monitor.once("total variation", lambda: self._start_open(initial))
        if (target := self._goal.target) is not None:
            monitor.once("pruning", lambda: self._prune(target))
        generations = self.problem.effort.generations(self._settle() / grid.capacity)
        monitor.once("regions", lambda: self._evolve(generations, free_vertices=False))
        with monitor.stage("improvement"):
            size, outlines = self._settle(), self.best
            if size > 0:
                with suppress(SolverError):
                    self._try_slopes(initial)
                self.settled = self.best is outlines
                if self._free_vertices_pay():
                    self._evolve(generations, free_vertices=True)
            self._settle()

    def remarks(self, point: Point) -> str:
        if not self._knowledge.has_model:
            return ""
        return spike_remark(self._knowledge, self._knowledge.evaluated(point), self._scale(point))

    def _set_budget(self, K: float) -> None:
        self.K = self.monitor.K = K
        self.budget = self.problem.grid.budget(K)
        self._trials = Trials(self._knowledge, self.budget, self.monitor)

    def _settle(self) -> float:
        self._set_budget(self._front.size(self.best))
        return self.K

    def _start_open(self, initial: Floats | None) -> None:
        problem, progress = self.problem, self.monitor.progress
        path, starts = progress.state(Path), []
        if initial is not None and path.x is None:
            path.x, support = initial, problem.constraint.support(initial)
            if 0 < 2 * problem.grid.count(support) < problem.grid.total_units:
                start = minimize_on(problem, problem.flat_off(support), initial, 1e-2)
                self.monitor.propose(start)
                starts = [] if start is None else [start.x]
        try:
            starts += open_segmentations(path, self._knowledge, self._goal, self.monitor)
        finally:  # a run that is stopped here rounds its last iterate to this budget
            self._set_budget(self.monitor.K)
        assert path.x is not None
        price = self._goal.price or path.weight * height(problem, path.x)
        if (target := self._goal.target) is not None and self.K > 0:
            price = max(price, _WORTH * self._level(target) / self.K)  # lest it fits noise
        self._trials = self._priced(price)
        self._shape(starts[: 3 if problem.model.cheap_hessian else 4])

    def _prune(self, target: float) -> None:
        """Before the budget is narrowed down, generations at a price clear away the noise."""
        state, scale = self.monitor.progress.state(Generations), self._level(target)

        def misfit(point: Point) -> float:
            return scale + max(point.objective - target, -0.2 * scale)

        def merit(entry: tuple[float, Point]) -> float:
            """A per cent of support is worth the same share of the misfit, whatever their sizes."""
            return math.log(misfit(entry[1])) + _WORTH * math.log(entry[0])

        def leader(most: float) -> tuple[float, Point] | None:
            return min((e for e in self._front.points if 0 < e[0] <= most), key=merit, default=None)

        while state.count < 12 and state.idle < 3 and scale > 0 and not self._knowledge.exhausted:
            if (before := leader(most := math.inf)) is None:
                break
            # If f is not quadratic, a start with few regions needs some generations to catch up.
            lagging = state.count < 3 and not state.idle and not self.problem.model.quadratic
            if lagging and (plain := leader(0.6 * before[0])):
                before, most = plain, 1.5 * plain[0]
            self.monitor.K, point = before
            trials = self._priced(_WORTH * misfit(point) / self.monitor.K, most)
            trials.generation(self._parent(point, state.count), state.count, False)
            in_vain = merit(before) - merit(leader(most) or before) < _WORTH / 20
            state.count, state.idle = state.count + 1, (state.idle + 1) * in_vain
        state.count = state.idle = 0

    def _level(self, target: float) -> float:
        """The size of f, where it has come down to the target."""
        return self._scale(Point(self.problem.guess, target))

    def _parent(self, point: Point, count: int) -> Evaluated:
        parent = self._knowledge.evaluated(point)
        if count % 3 == 0 or not self._knowledge.has_model:
            self._knowledge.sketch(parent.x, band=outline_vertices(self.problem, parent.x))
        return parent

    def _priced(self, price: float, most: float = math.inf) -> Trials:
        """Trials that have to beat the known points with a support up to ``most``."""
        known = (p.objective + price * s for s, p in self._front.points if s <= most)
        least = min(known, default=math.inf)
        return Trials(self._knowledge, self.budget, self.monitor, price=price, to_beat=least)

    def _evolve(self, most: int, *, free_vertices: bool) -> None:
        knowledge, state = self._knowledge, self.monitor.progress.state(Generations)
        cheap = self.problem.model.cheap_hessian
        # With a Jacobian for each trial, the number of those ends the search soon enough.
        patience = most // (3 if knowledge.prefers_secants is not None and cheap else 5)
        while not knowledge.exhausted and state.count < most and state.idle <= patience:
            size, before = self._settle(), self.best
            trials, point = self._next_generation()
            if trials is None:
                break
            gap = self._gap()
            trials.generation(self._parent(point, state.count), state.count, free_vertices)
            saved, gain = size - self._settle(), before.objective - self.best.objective
            if self._goal.price is not None:
                busy = gain + self._goal.price * saved > 5e-3 * self._goal.price * size
            elif self._goal.is_met(before.objective):
                busy = saved > _CLOSE * size or 3 * _CLOSE * size < self._gap() < 0.8 * gap
            else:
                busy = state.count < 8 or gain > 0.03 * (
                    before.objective - (self._goal.target or 0)
                )
            state.count, state.idle = state.count + 1, 0 if busy else state.idle + 1
        state.count = state.idle = 0

    def _ends(self) -> tuple[tuple[float, Point | None], tuple[float, Point | None]]:
        """The front's most promising point that misses the target, and the least to meet it."""
        target, points = self._goal.target, self._front.points
        met = [entry for entry in points if self._goal.is_met(entry[1].objective)]
        missed = [entry for entry in points[: len(points) - len(met)] if entry[0] > 0]

        def crossing(entry: tuple[float, Point]) -> float:
            """The support at which f may be expected to reach the target, from this point on."""
            size, excess = entry[0], entry[1].objective - (target or 0.0)
            if not met:
                return size * (1 + 10 * excess / (self._scale(points[-1][1]) or 1.0))
            return size + (met[0][0] - size) * excess / (entry[1].objective - met[0][1].objective)

        return min(missed, key=crossing, default=(0.0, None)), met[0] if met else (math.inf, None)

    def _gap(self) -> float:
        (low, _), (high, _) = self._ends()
        return high - low

    def _next_generation(self) -> tuple[Trials | None, Point]:
        """The trials and their parent."""
        price, target = self._goal.price, self._goal.target
        if price is not None:
            return self._priced(price), self.best
        (low, below), (high, above) = self._ends()
        if high == 0:
            return None, self.best
        count = self.monitor.progress.state(Generations).count
        share = 0.0  # of the way from above to below, at which f meets the target
        if above is not None and below is not None and target is not None:
            share = (target - above.objective) / (below.objective - above.objective)
        if above is None:
            parent = below or self.best
            K = min(1.06 * 1.04**count * (low or self.monitor.K), self.problem.grid.capacity)
        elif below is not None and (share > 0.5 or low > 0.9 * high):
            step = min(max(1 - share, 0.3), 0.7) * min(high - low, 0.4 * low)
            parent, K = below, max(min(low + step, (1 - _CLOSE) * high), low)
        else:
            parent, K = (
                above,
                high - max(share, 0.3) * min(high - low, 0.4 * high) / (1 + count % 2),
            )
        self.monitor.K = K
        least = min((p.objective for s, p in self._front.points if s <= K), default=math.inf)
        budget = self.problem.grid.budget(K)
        return Trials(self._knowledge, budget, self.monitor, to_beat=least), parent
