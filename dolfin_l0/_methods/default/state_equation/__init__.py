"""The strategy for state equations and users' models, and for known materials with any objective.

A continuation places the regions, however many there are. Tempered chains on a quadratic model then
shape, add and merge them. The goal, be it a budget, a target or a price, steers both.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...._backend.arrays import Floats, Mask
from ...._backend.collective import all_finite, dot
from ...._backend.solvers import SolverError
from ...._backend.tuning import Inverse
from ...._objectives.evaluation import PLAIN, Evaluation, Variant
from ...._steps.exchange import exchanged, fill_budget
from ...._steps.goal import Auto, Budget, Goal, Target
from ...._steps.monitor import Monitor, Task
from ...._steps.polishing import Polished
from ...._steps.potts import moves
from ...._steps.rounding import round_off
from ...._steps.subproblem import Subproblem
from ..analysis import Analysis
from ..relaxation import Sketch
from ..strategy import Coarser, Strategy
from . import findings, guiding, penalty, starts, walk
from .continuation import Path, advance, begin, learn
from .hessian_cache import HessianCache
from .pricing import unit_price, variance_at, variance_beside_regions
from .quadratic import Quadratic
from .regions import Pieces
from .search import Begin, Candidate, Rounds, Search


class StateEquation(Strategy):
    """One loop for every goal."""

    def __init__(self, analysis: Analysis, goal: Goal, monitor: Monitor) -> None:
        super().__init__(analysis, goal, monitor)
        for kernels in (penalty.KERNELS, walk.KERNELS, moves.KERNELS):
            kernels.load(self.problem.comm)
        self.hessians = HessianCache(self.problem)
        self._path = monitor.progress.state(Path)
        self._trivial = self._inexact = False
        self._reached: Evaluation | None = None  # f at the end of the path, in this call
        self._priced: tuple[Candidate, float] | None = None
        # Single vertices would fit the mesh's staircase, and gain more by it than any fee.
        self._sharp = isinstance(goal, Auto) and not self.problem.constraint.on_values
        if isinstance(goal, Auto):
            problem = self.problem
            fees = self.free and not (problem.effort.tiny or problem.constraint.on_values)
            goal.unit, goal.fee = unit_price(problem, fees=fees)
            goal.learn(self._path.variance or 1.0)
            if goal.fee:
                pieces = Pieces(problem)
                monitor.charge(lambda x: goal.fee * goal.variance * pieces.count(x))

    def stages(self, initial: Floats | None) -> Iterator[Task]:
        yield from self.outlines(initial)
        yield Task("improvement", self._free_the_values)

    def outlines(self, initial: Floats | None) -> Iterator[Task]:
        """The stages that find a function of few values."""
        yield Task(
            "total variation" if initial is None else "initial", lambda: self._continue(initial)
        )
        yield Task("regions", self._temper)

    def stages_after(self, coarser: Coarser) -> Iterator[Task]:
        if not isinstance(self.goal, Auto):
            return self.stages(self.problem.guess)
        # The coarser mesh had another price, and its specks may stand in for a body it cannot draw.
        x = self.problem.guess
        if point := self._feasible(x if self.free else self.problem.box.nearest_levels(x)):
            self.monitor.offer(point)
        return self.stages(None)

    def solve_if_trivial(self) -> bool:
        """Begin with the best constant. It may be enough, or no support be in question."""
        problem, grid, progress = self.problem, self.problem.grid, self.monitor.progress
        if progress.latest is None:
            flat, x = self.constant()
            self._first_extras(x)
            if not (first := self._offer(x if self.free else problem.box.nearest_levels(x))):
                self.monitor.record(problem.start)
            elif self.free:
                self.monitor.propose(Subproblem(problem, flat).solve(first, 1e-2, steps=6))
        best = progress.best
        if self.free and isinstance(self.goal, Budget) and self.budget == grid.total_units:
            self._offer(problem.guess)
            if problem.box.bounded and problem.model.is_convex():
                self._offer(self.analysis.relaxation.x)
            self._trivial = True
        elif best is not None and grid.count(problem.constraint.support(best.x)) == 0:
            met = isinstance(self.goal, Target) and self.goal.is_met(best.objective)
            self._trivial = met or (self.free and grid.buys_nothing(self.budget))
        return self._trivial

    def _first_extras(self, x: Floats) -> None:
        """Fit the parameters to a constant x, and then the background.

        Together, they would bend the parameters to let the background stand in for the objects. So
        does a constant if there is a background already: a later search keeps the earlier one's.
        """
        model, start = self.problem.model, self.problem.start
        if start.response is not None:
            model.at(x, Variant(start.extras)).lead()
        elif model.setting.parameters and model.setting.background:
            point = model.at(x).fitted(Inverse.NEGLIGIBLE, "background")
            point.fitted(Inverse.NEGLIGIBLE, "parameters")
        else:
            model.at(x).fitted(Inverse.NEGLIGIBLE)

    def filled(self) -> tuple[Floats, Mask | None]:
        problem, grid, best, budget = self.problem, self.problem.grid, self.best, self.budget
        support = problem.constraint.support(best.x)
        if self._sharp:  # each vertex that lies in no flat cell would become a region
            self.regions = Pieces(problem).regions(best.x)
        elif isinstance(self.goal, Budget) and budget < grid.total_units and not self._trivial:
            with suppress(SolverError):  # the model may have no minimum there
                about = self._expand(best)
                filled = fill_budget(problem.with_model(about), about.at(best.x), budget)
                wider = support | problem.constraint.support(filled.x)
                support = wider if grid.count(wider) <= budget else support
        return best.x, support | (isinstance(self.goal, Budget) and budget == grid.total_units)

    def polished(self, x: Floats, support: Mask | None) -> Polished:
        """An exact fit leaves the solve only rounding."""
        end = super().polished(x, support)
        exact = abs(end.point.objective) < 1e-12 * self._scale(end.point)
        self._inexact = end.inexact and not exact
        return replace(end, converged=end.converged or exact)

    def examine(self, point: Evaluation) -> list[object]:
        found: list[object] = [findings.InexactGradient()] * self._inexact
        if self._trivial:
            return found
        about, scale = self._expand(point), self._scale(point)
        if self.free and (spikes := findings.spikes(self.problem, about, scale)):
            found.append(spikes)
        if isinstance(self.goal, Budget):
            more = Budget(min(self.K * (1 + findings.MORE), self.problem.grid.capacity))
            if point.objective - (least := self._search.least(point, more)) > findings.MUCH * scale:
                found.append(findings.TightBudget(more.K, point.objective, least))
        return found

    def hand_over(self, point: Evaluation) -> None:
        if not self._trivial:
            H = (about := self._expand(point)).H
            rest = H.rest + 1e-13 * H.eigenvalues.max(initial=0) * H.mass
            self.analysis.sketch = Sketch(H.modes, rest, H.action if H.exact else None)
            self.analysis.noisy = about.is_noise()

    def salvage(self, x: Floats) -> Evaluation | None:
        sharp = starts.segmented(self.problem, x, self._size(), self.monitor)
        return None if sharp is None else self._feasible(sharp)

    def _continue(self, initial: Floats | None) -> None:
        """Follow the continuation, unless ``initial`` has outlines that can take its place."""
        problem, path, progress = self.problem, self._path, self.monitor.progress
        if initial is not None and path.x is None:
            if problem.start.response is not None:  # an earlier search has fitted its extras
                problem.start.lead()
            path.x, size = initial, problem.constraint.measure(initial)
            self._offer(initial if self.free else problem.box.nearest_levels(initial))
            if (size >= self.K / 4) if isinstance(self.goal, Budget) else (0 < 2 * size < self.K):
                path.size = size
                return
        assert progress.latest is not None
        point = self._with_slope(progress.latest) if path.x is None else problem.at(path.x)
        variant = guiding.tamed(point)
        about = self._expand(point if variant is PLAIN else problem.model.at(point.x, variant), 0.5)
        if path.price == 0:
            begin(path, self.hessians, self.goal, about)
        while not path.ended:
            about = advance(path, self.hessians, self.goal, about)
            self._reached = about.point if variant is PLAIN else problem.at(about.x)
            self.monitor.record(self._reached, saved=True)
            if guiding.is_convex(variant) and variance_at(problem, about.point) <= 1:
                variant = guiding.let_go(variant)
                about = self._expand(problem.model.at(about.x, variant), 0.5)

    def _with_slope(self, point: Evaluation) -> Evaluation:
        """It, unless f is flat there across all of the box, as A u² is at 0. Then one within."""
        problem, (value, slope) = self.problem, point.both()
        lower, upper = problem.box.lower.ravel(), problem.box.upper.ravel()
        widths = upper - lower
        if not all_finite(problem.comm, widths):
            return point
        if dot(problem.comm, np.abs(slope), widths) > Inverse.NEGLIGIBLE * abs(value):
            return point
        # Not the middle, where f(u) = f(-u) has no slope either.
        inner = problem.at(lower + 0.6 * widths)
        return inner if math.isfinite(inner.both()[0]) else point

    def _temper(self) -> None:
        """Shape the continuation's minimizers, and then go on from the best."""
        path, search = self._path, self._search
        if not self.free and path.x is not None:
            rounded = self.problem.box.nearest_levels(path.x)
            if not self.hessians.can_resolve(search.outline(rounded)):
                point = search.consider(self.problem.at(rounded))
                if point.fits and self.goal.is_met(point.objective):
                    return  # chains would only find the model's errors
        for x, width in zip((path.x, path.convex), Inverse.WIDTHS, strict=True):
            if x is None or search.state.count > 0:
                break
            sharp = starts.segmented(self.problem, x, width * self._size(), self.monitor)
            if sharp is not None:
                search.trial(self.problem.at(sharp), Begin.COOL)
            if search.leader and not search.is_cheap(search.leader.x):
                break
        self._rounds()

    def _rounds(self) -> None:
        """Trials from the leader, until several in a row gain nothing."""
        search, state = self._search, self._search.state
        kinds = [Begin.HOT]
        hessians = self.hessians
        # The continuation may be far off. But only a quadratic f has a model that reaches so far.
        if hessians.ill_posed and not (hessians.nonlinear or search.own_values):
            kinds.insert(0, Begin.AFRESH)
        if search.leader is None:
            self.ensure_feasible()
            search.consider(self.best)
        while (leader := search.leader) and search.passes < Inverse.PASSES:
            patience = search.patience(leader.x)
            if self._repriced(leader, settled=state.idle >= min(patience, 2)):
                state.idle = 0
            if state.idle >= patience or state.count >= 2 * patience + 8:
                break
            kind = kinds[state.count % len(kinds)]
            search.relent(self.best.objective)
            try:
                search.trial(leader.point, kind)
            finally:  # a gain counts even if the round is stopped, and has to begin again
                state.idle = -1 if self._gain_over(leader) > Inverse.NEGLIGIBLE else state.idle
            state.count, state.idle = state.count + 1, state.idle + 1
            self.monitor.mark_saved()
        state.count = state.idle = 0

    def _repriced(self, leader: Candidate, *, settled: bool) -> bool:
        """Whether an automatic price has moved by much, for the leader's residuals.

        It rises only once the search has ``settled`` there, since its own errors are no noise.
        """
        goal = self.goal
        if not isinstance(goal, Auto) or self._search.own_values:  # those would hide the noise
            return False
        if self._priced is None or self._priced[0] is not leader:
            self._priced = leader, variance_beside_regions(self.problem, leader.point.fitted())
        before, found = goal.variance, self._priced[1]
        if found == math.inf:  # so many regions say nothing of the noise, but that they fit it
            found, settled = Inverse.HOPEFUL * before, True
        if settled or found < before:
            learn(self._path, goal, found)
        return abs(math.log(goal.variance / before)) > math.log(Inverse.MISSTATED)

    def _free_the_values(self) -> None:
        """Try slopes and single vertices in place of jumps, and go on with them if they pay."""
        problem, search = self.problem, self._search
        if not self.free or (leader := search.leader) is None:
            return
        search.own_values = True
        if search.state.count > 0:
            return self._rounds()
        about = self._expand(leader.point)
        if self._sharp:
            return self._price_slopes(about)
        if problem.effort.tiny or not about.is_noise():
            for point in self._with_slopes(about):
                search.consider(point)
        if search.leader is not leader or search.is_cheap(leader.x):
            search.trial((search.leader or leader).point, Begin.COOL)
        pays = problem.effort.tiny or self._gain_over(leader) > Inverse.SLIGHT
        if pays or not self.goal.is_met(self.best.objective):
            self._rounds()

    def _price_slopes(self, about: Quadratic) -> None:
        """Take slopes if they explain most of what an automatic price has taken for noise."""
        path, goal = self._path, self.goal
        assert isinstance(goal, Auto)
        if path.x is None or about.at(path.x).objective > about.objective / Inverse.HOPEFUL:
            return
        for point in self._with_slopes(about):
            if (
                found := variance_beside_regions(self.problem, point)
            ) < goal.variance / Inverse.HOPEFUL:
                learn(path, goal, found)
                self._search.consider(point)

    def _with_slopes(self, about: Quadratic) -> Iterator[Evaluation]:
        """Roundings on the model that keep the continuation's slopes, if those are wide."""
        problem, x = self.problem, self._path.x
        if x is None or 10 * (size := self._slopes(x)) <= problem.grid.capacity:
            return
        local, budget = problem.with_model(about), problem.grid.budget(size)
        with suppress(SolverError):  # the model may have no minimum on so many unknowns
            for start in (x, about.x):
                if point := round_off(local, start, budget):
                    yield problem.at(exchanged(local, point, budget, None, 6, self.monitor.poll).x)

    @cached_property
    def _search(self) -> Search:
        path, progress = self._path, self.monitor.progress
        assert progress.latest is not None
        end = progress.latest if path.x is None else self._reached or self.problem.at(path.x)
        about = self._expand(end)
        state = progress.state(Rounds)
        search = Search(self.hessians, about, self.goal, state, self.monitor)
        if path.price == 0:
            begin(path, self.hessians, self.goal, about)
        if state.price == 0:
            state.price, state.height = self._first_price(about), path.height
        for point in filter(
            None, (None if state.x is None else self.problem.at(state.x), progress.best)
        ):
            search.consider(point, known=True)
        search.consider_levels(about)
        return search

    def _first_price(self, about: Quadratic) -> float:
        """For the chains. A region of one vertex costs at least the noise's variance."""
        grid, path = self.problem.grid, self._path
        wanted = max(path.price, self.goal.steer(path.size, about.objective, path.price))
        noise = about.variance() * grid.starts[-1] / (grid.corners * grid.capacity or 1.0)
        return self.goal.price_or(max(Inverse.FIRST_PRICE * wanted, noise))

    def _gain_over(self, earlier: Candidate) -> float:
        """By how much the leader is better, relatively."""
        search = self._search
        return (search.merit(earlier) - search.merit(search.leader)) / (self._scale(earlier) or 1.0)

    def _expand(self, point: Evaluation, share: float = 1.0) -> Quadratic:
        if (about := self.hessians.expand(point, share=share)) is None:
            raise SolverError("The objective or its gradient is not finite at an earlier iterate.")
        return about

    def _feasible(self, x: Floats) -> Evaluation | None:
        problem = self.problem
        fits = all_finite(problem.comm, x) and self._fits(x)
        return point if fits and math.isfinite((point := problem.at(x)).objective) else None

    def _fits(self, x: Floats) -> bool:
        return self.problem.constraint.count(self.problem.box.unmixed(x)) <= self.budget

    def _offer(self, x: Floats) -> Evaluation | None:
        self.monitor.propose(point := self._feasible(x))
        return point

    def _size(self) -> float:
        """The support that the goal and the continuation lead to expect."""
        return self.K if isinstance(self.goal, Budget) else self._path.size

    def _slopes(self, x: Floats) -> float:
        """The same if x keeps its slopes."""
        if isinstance(self.goal, Budget):
            return self.K
        constraint, least = self.problem.constraint, Inverse.SMOOTHING * self._path.height
        return self.problem.grid.measure(constraint.w(constraint.D1(x)) > least**2)

    def _scale(self, point: Evaluation | Candidate) -> float:
        """The size of f, or of what the run has gained if that is less: f may have an offset."""
        gains = [record.objective - point.objective for record in self.monitor.progress.history]
        size = abs(point.objective)
        # Exact data leave only the rounding of the first f. A wild trial's says nothing.
        return max(min(size, max(gains)), 1e-12 * gains[0], 0.0) or size
