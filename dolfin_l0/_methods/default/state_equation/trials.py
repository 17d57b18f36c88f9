"""Trials: a change of the regions, then rounds of search on the band, each judged by f itself.

Several trials advance in step, so that the ranks can share out their bands.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...._backend.arrays import Floats, Mask
from ...._backend.collective import together
from ...._steps.monitor import Monitor
from ...._steps.projection import Projection
from ...._steps.rounding import round_off
from .band import Band, outline_vertices
from .knowledge import Evaluated, Knowledge
from .outlines import Plan, Proposal, search_band
from .regions import with_new_region


@dataclass
class Trial:
    """The present point, the next round's plan, and the best feasible f that the trial has had."""

    point: Evaluated
    plan: Plan
    focus: Mask | None = None
    least: float = math.inf
    failures: int = 0
    overdrafts: int = 0


class Trials:
    """Runs trials for one budget. The monitor gets their feasible points, unless ``silent``.

    With a ``price``, every point is feasible, and its support at that price counts as part of f.
    A trial ends once it cannot reach ``to_beat``, which by default is the monitor's best f.
    """

    def __init__(
        self,
        knowledge: Knowledge,
        budget: int,
        monitor: Monitor,
        silent: bool = False,
        *,
        price: float | None = None,
        to_beat: float | None = None,
    ) -> None:
        self.knowledge, self._problem = knowledge, knowledge.problem
        self._budget, self._monitor, self._silent = budget, monitor, silent
        self._random = np.random.default_rng(len(monitor.progress.history))  # alike on all ranks
        self._price = None if price is None else price * self._problem.grid.unit
        self._to_beat = to_beat

    def _fee(self, x: Floats) -> float:
        """What the support adds to f: its price, or infinity if it exceeds the budget."""
        count = self._problem.grid.count(self._problem.constraint.support(x))
        if self._price is not None:
            return self._price * count
        return 0.0 if count <= self._budget else math.inf

    def plan(self, **choices: Any) -> Plan:
        """A plan with a random temperature and cap, since no single pair suits all problems."""
        heat, cap = np.array([0.25, 0.15]) * 2 ** self._random.uniform(-1.5, 1.5, 2)
        return replace(Plan(int(self._random.integers(2**30)), heat, cap, self._price), **choices)

    def segmentation(self, x: Floats, width: float) -> list[Floats]:
        """A piecewise constant function near x within ``width`` times the budget, or none."""
        problem, box = self._problem, self._problem.box
        wide = min(int(self._budget * width), problem.grid.total_units)
        if problem.constraint.on_values:
            point = round_off(problem, x, wide)
            return [] if point is None else [point.x]
        fit = Projection(problem, wide).fit(x, self._monitor)
        if fit is None:
            return []
        return [box.clip(fit) if box.levels is None else box.nearest_levels(fit)]

    def concentrated(self, about: Evaluated) -> list[Floats]:
        """Levels for a smooth point, in which a faint object has become a small, strong one.

        The nearest levels would lose it. So the outlines first shrink on the model alone, while
        the regions' values are free to rise.
        """
        problem, model = self._problem, self.knowledge.local_problem(about).model
        x = Projection(problem, self._budget).fit(about.x, self._monitor)
        if x is None:
            return []
        x = problem.box.clip(x)
        for _ in range(6):
            point = Evaluated(x, model.value(x), model.gradient(x), about.hessian)
            x = self._search([Trial(point, self.plan(simplify=True))], relaxed=True)[0][0]
        return [problem.box.nearest_levels(x)]

    def from_starts(self, starts: list[Floats]) -> None:
        """Shape each start, after more or less merging."""
        points = list(map(self.knowledge.evaluate, starts))
        least = min(abs(point.objective) for point in points)
        plans = (
            self.plan(tolerated=share * least, simplify=True) for share in (0.05, 1, 0.3, 0.05)
        )
        trials = [Trial(point, plan) for point, plan in zip(points, plans, strict=False)]
        for trial in trials if self._price is not None else ():  # then each start is feasible
            trial.least = trial.point.objective + self._fee(trial.point.x)
            if math.isfinite(trial.least):
                self.knowledge.propose(trial.point)
        self.run(trials, 5)

    def generation(self, parent: Evaluated, number: int, free_vertices: bool) -> None:
        """Two changes of the parent. Annealing alone is tried less and less often."""
        if number < 4 or number % 3 == 1:
            least = parent.objective + self._fee(parent.x)
            first = Trial(parent, self.plan(free_vertices=free_vertices), least=least)
        else:
            first = self._changed(parent, True, free_vertices)
        self.run([first, self._changed(parent, number % 3 > 0, free_vertices)], 4)

    def _changed(self, parent: Evaluated, add: bool, free_vertices: bool) -> Trial:
        """A trial that adds a region, perhaps in exchange for another; or one that merges."""
        random, hessian = self._random, parent.hessian or self.knowledge.hessian
        plan = self.plan(free_vertices=free_vertices, merges=int(random.random() < 0.3))
        terms = self._budget if self._price is None else None, self._price or 0.0
        new = with_new_region(self._problem, hessian, parent, *terms, random) if add else None
        if new is None:  # single vertices may take the place of the region that goes
            near = self._near_outlines(parent) if free_vertices else None
            return Trial(parent, replace(plan, merges=plan.merges + 1), near)
        plan = replace(plan, tolerated=random.choice([0.0, 0.1]) * abs(parent.objective))
        return Trial(self.knowledge.evaluate(new[0]), plan, new[1])

    def _near_outlines(self, point: Evaluated) -> Mask:
        grid, near = self._problem.grid, outline_vertices(self._problem, point.x)
        for _ in range(2):
            near = grid.around(grid.touching(near).astype(np.int32)) > 0
        return near

    def try_once(self, point: Evaluated, **choices: Any) -> Evaluated:
        """The better end of two rounds from the point, one with annealing and one without."""
        plans = (self.plan(**choices), self.plan(heat=0.0, **choices))
        pair = [Trial(point, plan, least=point.objective) for plan in plans]
        self.run(pair, 1)
        return min((trial.point for trial in pair), key=lambda end: end.objective)

    def run(self, trials: list[Trial], rounds: int) -> None:
        """Advance each trial for as long as it may still become the best."""
        trials = [trial for trial in trials if math.isfinite(trial.point.objective)]
        for _ in range(rounds):
            if trials and (self._silent or not self.knowledge.exhausted):
                answers = self._search(trials)
                trials = [
                    t for t, answer in zip(trials, answers, strict=True) if self._judge(t, *answer)
                ]

    def with_best_values(self, point: Evaluated) -> Floats:
        """A segmentation with its thin regions joined, and its values fitted on the model."""
        return self._search([Trial(point, self.plan(simplify=True, values_only=True))])[0][0]

    def _search(self, trials: list[Trial], relaxed: bool = False) -> list[tuple[Floats, Proposal]]:
        """One round on the model. Trial k is searched by rank k, modulo their number.

        If ``relaxed``, the values are free between the levels.
        """
        problem, comm, knowledge = self._problem, self._problem.comm, self.knowledge
        self._monitor.poll()
        bands = [Band(problem, t.point.x, t.focus, t.plan.seed) for t in trials]
        levels, on_values = None if relaxed else problem.box.levels, problem.constraint.on_values
        secant = None if relaxed else knowledge.prefers_secants
        tasks = []
        for k, (trial, band) in enumerate(zip(trials, bands, strict=True)):
            hessian, gradient = trial.point.hessian or knowledge.hessian, trial.point.gradient
            nodes = band.gather(hessian, gradient, self._budget, k % comm.size)
            tasks.append((nodes, replace(trial.plan, secant=secant)))
        with together(comm), np.errstate(all="ignore"):  # f itself judges a wild proposal
            found = [nodes and search_band(nodes, plan, levels, on_values) for nodes, plan in tasks]
        shared = [comm.bcast(proposal, k % comm.size) for k, proposal in enumerate(found)]
        return [(band.vector(p.values), p) for band, p in zip(bands, shared, strict=True)]

    def _judge(self, trial: Trial, x: Floats, proposal: Proposal) -> bool:
        """Evaluate a proposal, learn from it, and say whether the trial goes on."""
        problem, knowledge, old = self._problem, self.knowledge, trial.point
        fee, before = self._fee(x), trial.least
        fits, fee = fee < math.inf, fee if fee < math.inf else 0.0
        predicted = old.objective + proposal.change + fee
        if not predicted < before - 1e-5 * abs(predicted):
            return False
        if self._price and trial.plan.merges and trial.focus is None:
            assert self._to_beat is not None
            if predicted > self._to_beat + self._price * self._budget:  # far from paying
                return False
        value, best = problem.model.value(x), self._monitor.progress.best
        misled = knowledge.compare(old, x, value, proposal)
        value, damping = value + fee, trial.plan.damping
        if math.isfinite(value) and (value < before if fits else before == math.inf):
            trial.least = value if fits else before
            if (least := self._to_beat) is None:
                least = math.inf if best is None else best.objective
            elif fits:
                self._to_beat = min(least, value)
            if fits and not self._silent and value - least > 4 * (before - value):
                return False
            trial.point, damping = knowledge.evaluate(x), damping / 2
            if fits and not self._silent and math.isfinite(trial.point.objective):
                knowledge.propose(trial.point)
        else:
            trial.failures, damping = trial.failures + 1, max(4 * damping, 0.3)
        trial.plan = self.plan(damping=damping, free_vertices=trial.plan.free_vertices)
        if not fits:  # if shrinking fails twice, a region has to go
            trial.overdrafts += 1
            trial.plan = replace(trial.plan, tolerated=math.inf if trial.overdrafts > 1 else 0.0)
        elif misled:  # only short steps can be trusted
            trial.plan = replace(trial.plan, heat=0.0)
        return trial.failures < 3 and math.isfinite(trial.point.objective)
