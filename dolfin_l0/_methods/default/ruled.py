"""What the strategies have in common that know constraints, an L¹ cost, and rules for pieces."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..._backend.arrays import Floats, Mask
from ..._backend.collective import dot, largest
from ..._constraint.subspace import Subspace
from ..._objectives.evaluation import ASIDE, PLAIN, Evaluation, Variant
from ..._objectives.lagrangian import Duals
from ..._objectives.limits import Multiplier
from ..._steps.flips import Flips, Walk
from ..._steps.goal import Budget, Goal
from ..._steps.monitor import Monitor, Task, saved_as
from ..._steps.polishing import Polished, first_duals, lagrangian, onto_limits, slopes_at
from ..._steps.rounding import InfeasibleError, density, none_found, select
from .analysis import Analysis
from .strategy import Strategy


@saved_as("duals")
@dataclass
class MultiplierRounds:
    """What a resumed run needs.

    Attributes:
        x: The point to go on from.
        multipliers: Those of the best point, summed over dofs and steps.
        count: The rounds so far, and ``idle`` how many in a row were in vain.
        prices: For each limit on one value, the present round's multiplier and penalty.
        finished: The stages that a strategy within this round has finished, and ``inner`` its best.
    """

    x: Floats | None = field(default=None, metadata={"on": "vertices"})
    multipliers: list[float] = field(default_factory=list)
    count: int = 0
    idle: int = 0
    prices: list[list[float]] = field(default_factory=list)
    finished: list[str] = field(default_factory=list)
    inner: Floats | None = field(default=None, metadata={"on": "vertices"})


class Ruled(Strategy):
    """It judges each point by all of the problem's rules.

    Attributes:
        coupled: Whether there are extras, and limits that they may move.
    """

    def __init__(self, analysis: Analysis, goal: Goal, monitor: Monitor) -> None:
        super().__init__(analysis, goal, monitor)
        self.state = monitor.progress.state(MultiplierRounds)
        self.coupled = self.problem.model.setting.has_extras and self.rules.on_states
        self._nearest: tuple[float, list[str]] = (math.inf, [])

    @cached_property
    def duals(self) -> Duals:  # type: ignore[override]
        """The present ones."""
        point = self.problem.start if self.state.x is None else self.problem.at(self.state.x)
        weights = list(first_duals(self.problem, point).weights)
        for k, multiplier in enumerate(self.state.multipliers):
            if k in self.rules.single:
                weights[k] = replace(weights[k], multipliers=np.array([[multiplier]]))
        for k, (multiplier, rho) in zip(self.rules.single, self.state.prices, strict=False):
            weights[k] = Multiplier(np.array([[multiplier]]), rho)
        return Duals(tuple(weights))

    @property
    def unlimited(self) -> bool:
        """Whether any function may be the result, whatever its support."""
        grid, budgets = self.problem.grid, self.rules.budgets or [self.goal.limit]
        whole = all(grid.budget(K) == grid.total_units for K in budgets)
        return whole and self.free and isinstance(self.goal, Budget) and not self.rules.min_length

    @property
    def best(self) -> Evaluation:
        if self.monitor.progress.best is not None:
            return self.monitor.progress.best
        if not self._nearest[1]:
            raise none_found(self.problem, self.K)
        K = "any K" if self.budget == self.problem.grid.total_units else f"K = {self.K:.6g}"
        raise InfeasibleError(
            f"No function was found that meets the constraints with {K}. At the nearest one, "
            f"{' and '.join(self._nearest[1])}. Loosen them or the bounds, or raise K."
        )

    def stages(self, initial: Floats | None) -> Iterator[Task]:
        """That is for the heirs."""
        return iter(())

    def solve_if_trivial(self) -> bool:
        """Without a budget, there is no support to search for."""
        self.begin()
        if self.unlimited:
            self.monitor.run([Task("relaxation", self.relax)])
        return self.unlimited

    def begin(self) -> None:
        """Record a constant, so that a run that ends early may have something to return."""
        problem = self.problem
        if self.monitor.progress.latest is None:
            flat, x = self.constant()
            if flat.consistent and self.free:
                x = onto_limits(problem, flat, x)
            if not math.isfinite((trial := self.trial(x, ASIDE)).objective):
                trial = self.trial(problem.guess, ASIDE)
            self.consider(trial)

    def relax(self) -> None:
        """Minimize without the budget."""
        x = self.analysis.relaxation.x if self.problem.model.is_convex() else None
        self.polished(self.problem.guess if x is None else x, None)

    def propose_guess(self) -> None:
        self.consider(self.trial(self.problem.guess))

    def trial(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        """f there. Any extras are fitted to the present Lagrangian."""
        if not self.problem.model.setting.has_extras:
            return self.problem.at(x)
        return lagrangian(self.problem, self.duals).at(x, variant).plain

    def total(self, point: Evaluation) -> float:
        """f, with the support at its price if the goal has one."""
        price = self.goal.price_or(0.0)
        return point.objective + (price and price * self.rules.measure(point.x))

    def consider(self, point: Evaluation, *, saved: bool = False) -> None:
        """Record a point, as feasible if it is."""
        if math.isfinite(point.objective):
            feasible = self.is_feasible(point)
            if feasible and self.rules.limits and self.monitor.prefers(point):
                # With levels, a multiplier vanishes and returns as cells come and go.
                pairs = zip(self._sums(), self.multipliers(), strict=True)
                self.state.multipliers = [new or old * (not self.free) for new, old in pairs]
            self.monitor.record(point, feasible=feasible, saved=saved)

    def missed(self, point: Evaluation) -> list[str]:
        """Also note the point that comes nearest to them, for the error."""
        pairs = zip(self.rules.limits, self.rules.values(point), strict=True)
        miss = sum(max(limit.excess(values), 0) / limit.scale for limit, values in pairs)
        if missed := self.rules.missed(point):
            self._nearest = min(self._nearest, (miss, missed))
        return missed

    def polished_in(self, space: Subspace, x: Floats) -> Polished:
        """If the limits can be met there, take over the multipliers."""
        if not self.rules.missed((end := super().polished_in(space, x)).point):
            self.duals = end.duals
        self.consider(end.point)
        return end

    def flips(self, levels: Floats | None = None) -> Flips:
        """Between these levels, or the problem's."""
        levels = self.problem.box.levels if levels is None else levels
        assert levels is not None
        return Flips(self.problem, self.goal, levels, self.state.count)

    def flip(
        self, start: Callable[[], Floats], steps: int, levels: Floats | None = None
    ) -> tuple[Floats, Duals]:
        """A walk of `flips` and its last duals. If a stop has interrupted one, that goes on."""
        states = self.monitor.progress.states
        walk = states[Walk] = states.get(Walk) or Walk(start())
        report = partial(self.consider, saved=True)
        duals = self.flips(levels).improve(walk, self.duals, steps, report)
        x = states.pop(Walk).x
        if self.coupled:
            duals = duals if self.rules.missed((end := self.with_extras(x)).point) else end.duals
        return x, duals

    def filled(self) -> tuple[Floats, Mask | None]:
        return self.best.x, None if self.unlimited else self.rules.support(self.best.x)

    def tilted(self, point: Evaluation) -> Evaluation:
        """With the slopes of |u| that leave each vertex the least to gain."""
        duals = replace(self.duals.tilted(), signs=0.0)
        if self.rules.l1 is not None:
            slope = lagrangian(self.problem, duals).of(point).gradient
            duals = replace(duals, signs=self.rules.signs(point.x, slope))
        return lagrangian(self.problem, duals).of(point)

    def complete(self) -> tuple[Evaluation, bool]:
        before, (point, converged) = self.best.x, super().complete()
        if point.x is not before and (self.free or self.rules.on_states):
            self.state.multipliers = self._sums()
        return point, converged

    def multipliers(self) -> tuple[float, ...]:
        sums = self.state.multipliers or [0.0] * len(self.rules.limits)
        return tuple(sums)

    def examine(self, point: Evaluation) -> list[object]:
        """With levels, estimate the multipliers of limits on one value from along the outlines."""
        problem, grid, rules, x = self.problem, self.problem.grid, self.rules, point.x
        if not rules.single or (levels := problem.box.levels) is None:
            return []
        outline = grid.around(problem.constraint.support(x).astype(np.int32)) > 0
        weights = np.repeat(outline / grid.mass, grid.m)
        f = lagrangian(problem, self.duals.without(rules.single))
        values, (slope, *rows) = rules.values(point), slopes_at(problem, f, point)
        self.state.multipliers = list(self.multipliers())
        for k, row in zip(rules.single, rows, strict=True):
            if self.coupled and rules.limits[k].row is None and self.state.multipliers[k]:
                continue  # the fit of the extras has given the true one
            price = -dot(grid.comm, slope, weights * row) / (
                dot(grid.comm, row, weights * row) or 1
            )
            cell = grid.m * largest(grid.comm, np.abs(row)) * np.ptp(levels)
            room = (
                rules.limits[k].upper - values[k]
                if price > 0
                else values[k] - rules.limits[k].lower
            )
            self.state.multipliers[k] = price if room.item() <= 2 * cell else 0.0
        return []

    def salvage(self, x: Floats) -> Evaluation | None:
        problem, rules = self.problem, self.rules
        if not self.free:
            x = self.flips().repaired(problem.box.nearest_levels(x), x)
        elif rules.fits(x, self.K):
            x = onto_limits(problem, Subspace(problem.constraint, problem.box, rules.support(x)), x)
        else:
            scores = problem.grid.per_cost(density(problem, x, None))
            budget = problem.grid.budget(min(rules.budgets or [self.K]))
            if (space := select(problem, x, scores, budget)) is None:
                return None
            x = onto_limits(problem, space, space.project(x))
        trial = self.trial(x)
        return trial if self.is_feasible(trial) else None

    def _sums(self) -> list[float]:
        pairs = zip(self.rules.limits, self.duals.weights, strict=True)
        return [limit.sum(weight.multipliers) for limit, weight in pairs]
