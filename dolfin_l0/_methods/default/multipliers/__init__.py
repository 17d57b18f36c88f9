"""The strategy that brings constraints, an L¹ cost and separate budgets to all the others.

They search for a support on the Lagrangian, one component at a time if each has its own budget. A
solve on that support, or changes of level, then meet the constraints and give new multipliers.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from ...._backend.arrays import Floats
from ...._backend.collective import anywhere, largest
from ...._backend.tuning import Constraints
from ...._constraint.box import Box
from ...._constraint.differences import SupportConstraint
from ...._objectives.component import Component
from ...._objectives.evaluation import Evaluation, ModelError
from ...._objectives.lagrangian import Duals, Lagrangian
from ...._objectives.limits import Multiplier
from ...._objectives.model import StartError
from ...._steps.goal import Budget, Goal
from ...._steps.monitor import Monitor, Outcome, Task
from ...._steps.polishing import lagrangian, reach, updated
from ...._steps.problem import Problem
from ...._steps.rounding import InfeasibleError
from ..analysis import Analysis
from ..ruled import Ruled
from .relay import Relay

Solve = Callable[[Analysis, Goal, Floats | None, Monitor], Outcome]

_SEARCHED = "all"


class Multipliers(Ruled):
    """``solve`` runs the strategy that suits a problem without rules."""

    def __init__(self, solve: Solve, analysis: Analysis, goal: Goal, monitor: Monitor) -> None:
        super().__init__(analysis, goal, monitor)
        self._solve, self._hopeless = solve, False
        # A penalty would cost the Hessian its matrix, and a well-posed f needs none.
        self._tilts = self.free and self.problem.model.assembled

    def stages(self, initial: Floats | None) -> Iterator[Task]:
        rules = self.rules
        if self._tilts and (rules.limits or rules.l1 is not None):
            yield Task("relaxation", self._without_budget, anew=True)
        elif 0 < len(rules.single) == len(rules.limits) and not self.state.prices:
            yield Task("relaxation", self._from_the_bound, anew=True)
        if not self._hopeless:
            yield Task("multipliers", lambda: self._rounds(initial))

    def _without_budget(self) -> None:
        self._hopeless = bool(self.rules.missed(self.polished(self.problem.guess, None).point))

    def _from_the_bound(self) -> None:
        """Take the multipliers of the relaxation, if the bound is going to need that anyway."""
        if self.problem.model.is_convex():
            pairs = zip(self.analysis.relaxation.duals.weights, self.duals.weights, strict=True)
            self.duals = Duals(tuple(replace(best, rho=own.rho) for best, own in pairs))

    def relax(self) -> None:
        super().relax()
        if self._tilts and self.monitor.progress.best is not None:  # this run gives a bound
            self._run(lagrangian(self.problem, self.duals.tilted()), Budget(self.K), None)

    def _rounds(self, initial: Floats | None) -> None:
        state, progress, cuts = self.state, self.monitor.progress, list[Evaluation]()
        # On a tiny mesh of levels a single cell is a long step, and rounds from scratch are cheap.
        afresh = self.problem.effort.tiny and not self.free
        while state.idle < (6 if afresh else 2):
            if state.count >= Constraints.ROUNDS * (2 if afresh or progress.best is None else 1):
                break
            before, old, bound = progress.best, self.duals, progress.lower_bound
            last = None if self._tilts or afresh else state.x
            single = (old.weights[k] for k in self.rules.single)
            state.prices = [[weight.multipliers.item(), float(weight.rho)] for weight in single]
            if _SEARCHED not in state.finished or state.inner is None:
                state.inner = self._supported(last if state.count else initial)
                state.finished = [_SEARCHED]
            cuts.append(self.trial(x := state.inner))
            if not self._tilts:
                new = updated(self.problem, self._scaled(old, Constraints.SOFT), cuts[-1], 4.0)
                self.duals = self._scaled(new, 1 / Constraints.SOFT)
            state.x = self._restored(x)
            if self._tilts:
                self.duals = self._damped(old, cuts)
            state.count, state.finished, state.inner, state.prices = state.count + 1, [], None, []
            state.idle = state.idle + 1 if self._in_vain(before, bound) else 0
            if progress.best and not (self.rules.budgets or afresh) and self._alike(old):
                own = self.total(cuts[-1])  # if that was mended much, it failed
                state.idle += 2 * (own - self.total(progress.best) <= 0.01 * abs(own))
            self.monitor.mark_saved()

    def _damped(self, old: Duals, cuts: list[Evaluation]) -> Duals:
        """On the way from the old multipliers to the new, the best by Kelley's cutting planes.

        Those of one support overshoot, if another support suits the constraints better.
        """

        def partway(share: float) -> Duals:
            pairs = zip(old.weights, self.duals.weights, strict=True)
            weights = (
                Multiplier(a.multipliers + share * (b.multipliers - a.multipliers), b.rho)
                for a, b in pairs
            )
            return replace(self.duals, weights=tuple(weights))

        def dual(duals: Duals) -> float:
            return min(map(lagrangian(self.problem, duals.tilted()).merit, cuts))

        if not self.rules.limits or self.rules.budgets:
            return self.duals
        return max(map(partway, np.linspace(1, 0, 41)), key=dual)

    def _supported(self, start: Floats | None) -> Floats:
        """The other strategies' result on the Lagrangian."""
        x = self.problem.guess if self.state.x is None else self.state.x
        budgets, levels = self.rules.budgets, self.problem.box.levels
        f = lagrangian(self.problem, self._inner_duals(x), math.inf)  # the search fits any extras
        if not budgets:
            return self._run(f, self.goal, start)
        if levels is not None and math.prod(len(set(c)) for c in levels.T) > len(levels):
            # A component cannot change alone. A shared budget is the nearest thing.
            K = (max(budgets), min(budgets), sum(budgets) / 2)[self.state.count % 3]
            return self._run(f, Budget(min(K, self.K)), start)
        if self.state.count == 0:  # or the first component would explain what all of them do
            x = self._run(f, Budget(self.K), start) if start is None else start
        for k, K in enumerate(budgets):
            part = Component(f, self.problem.constraint, x, k)
            own = None if self._tilts or self.state.count < 2 else x[k :: len(budgets)].copy()
            x = self._run(f, Budget(K), own, part)
        return x

    def _scaled(self, duals: Duals, factor: float) -> Duals:
        """With this factor on the penalties of the limits on one value."""
        weights = list(duals.weights)
        for k in self.rules.single:
            weights[k] = replace(weights[k], rho=factor * weights[k].rho)
        return replace(duals, weights=tuple(weights))

    def _inner_duals(self, x: Floats) -> Duals:
        if self._tilts:
            return self.duals.tilted()
        duals = self._scaled(self.duals, Constraints.SOFT)
        if self.rules.l1 is None:
            return duals
        if (levels := self.problem.box.levels) is not None:
            linear = levels.min() >= 0 or levels.max() <= 0
            if linear and self.problem.box.mixtures:  # no flips follow, so |u| has to be exact
                return replace(duals, signs=float(np.sign(levels.sum())))
            return replace(duals, width=float(np.abs(levels[levels != 0]).min(initial=1e300)))
        height = largest(self.problem.comm, np.abs(x) if self.state.count else 0.0)
        return replace(duals, width=0.05 * (height or reach(self.problem, self.problem.at(x))))

    def _run(
        self, f: Lagrangian, goal: Goal, start: Floats | None, part: Component | None = None
    ) -> Floats:
        outer = self.monitor
        try:
            problem = self._inner(f, start) if part is None else self._scalar(part)
        except StartError:
            raise ModelError("The objective has failed: it is now NaN or infinite.") from None
        except ValueError:  # the tilt leaves f unbounded, along a constant that it ignores
            if not self._tilts:
                raise
            self._tilts = False
            return self._supported(start if part is None else None)
        problem.seed += self.state.count
        relay = Relay(outer, min(goal.limit, self.K), problem.comm, self._note)
        if not (self._tilts or self.rules.budgets):  # the other searches are short, and begin again
            relay.keep_in(self.state, f.at)
        try:
            outcome = self._solve(Analysis(problem), goal, start, relay.monitor)
        except InfeasibleError:
            if outer.progress.best is None:
                raise
            return outer.progress.best.x
        relay.end()
        if outcome.lower_bound is not None and not self.rules.budgets:
            bound = outcome.lower_bound - f.allowance()
            outer.progress.lower_bound = max(bound, outer.progress.lower_bound or -math.inf)
        return outcome.point.plain.x

    def _note(self, point: Evaluation, feasible: bool, saved: bool) -> None:
        """Only the search can tell its mixtures from a grey iterate."""
        if feasible or not self.problem.box.mixtures:
            self.consider(point.plain, saved=saved)
        else:
            self.monitor.record(point.plain, saved=saved)

    def _inner(self, f: Lagrangian, start: Floats | None) -> Problem:
        outer = self.problem
        guess = next(x for x in (start, self.state.x, outer.guess) if x is not None)
        return outer.plain(f, outer.constraint, outer.fixed, outer.box, guess)

    def _scalar(self, part: Component) -> Problem:
        outer, box, column = self.problem, self.problem.box, np.s_[:, part.k : part.k + 1]
        levels = None if box.levels is None else np.unique(box.levels[column], axis=0)
        own = Box(
            box.lower[column].copy(), box.upper[column].copy(), box.bounded, levels, box.mixtures
        )
        return outer.plain(part, self._one_component, outer.fixed[column].copy(), own, part.start)

    @cached_property
    def _one_component(self) -> SupportConstraint:
        grid, on_values = self.problem.grid, self.problem.constraint.on_values
        V = fem.functionspace(grid.V.mesh, ("DG", 0) if grid.cellwise else ("Lagrange", 1))
        return SupportConstraint(grid.for_space(V), "value" if on_values else "gradient")

    def _restored(self, x: Floats) -> Floats:
        """A point near x that meets the limits, if there is one."""
        if self.free:
            trial = self.polished(x, self.rules.support(x)).point
            return x if self.rules.missed(trial) else trial.x
        if self.problem.box.mixtures:  # they come without limits
            return x
        steps = 100 if self.problem.effort.tiny else 40
        end, duals = self.flip(lambda: x, steps)
        if self.rules.on_states and not self.rules.missed(self.trial(end)):
            pairs = zip(duals.weights, self.duals.weights, strict=True)
            self.duals = Duals(tuple(replace(new, rho=old.rho) for new, old in pairs))
        return end

    def _in_vain(self, before: Evaluation | None, bound: float | None) -> bool:
        """Whether a round has hardly lowered f, though the multipliers may be about right."""
        progress = self.monitor.progress
        if progress.best is None or before is None:
            return False
        old, new = self.total(before), self.total(progress.best)
        fall = max(record.objective for record in progress.history) - progress.best.objective
        scale = min(abs(new), fall)  # f may have an offset
        wide = bound is not None and progress.best.objective - bound > 0.1 * scale
        return old - new <= Constraints.SLIGHT * scale and not (
            wide and self._tilts and self.rules.limits
        )

    def _alike(self, old: Duals) -> bool:
        """Whether another round would search on much the same Lagrangian."""
        for limit, a, b in zip(self.rules.limits, old.weights, self.duals.weights, strict=True):
            change = limit.sum(np.abs(a.multipliers - b.multipliers))
            if change > 0.01 * limit.sum(np.abs(b.multipliers)):
                return False
        turned = anywhere(self.problem.comm, np.not_equal(old.signs, self.duals.signs))
        return self.rules.l1 is None or not turned
