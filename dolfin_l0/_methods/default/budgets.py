"""Finding the budget for a target or a price, by whole runs at the budgets that promise most."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import largest
from ..._backend.tuning import Targets
from ..._objectives.evaluation import Evaluation
from ..._steps.goal import Price, Target
from ..._steps.monitor import Monitor, Outcome, saved_as
from ..._steps.problem import Problem
from ..._steps.rounding import InfeasibleError
from .ruled import MultiplierRounds


@saved_as("budgets")
@dataclass
class Budgets:
    """What a resumed search needs: each run's K, support and f, the present K, and the best run."""

    tried: list[list[float]] = field(default_factory=list)
    K: float | None = None
    x: Evaluation | None = field(default=None, metadata={"on": "points"})
    converged: bool = False
    message: str = ""
    lower_bound: float | None = None
    multipliers: list[float] = field(default_factory=list)


class BudgetSearch:
    """Runs that share one monitor, and so one history and one checkpoint.

    Args:
        problem: What to minimize.
        goal: The target or the price.
        monitor: Its progress is that of the present run.
        whole_first: Says whether the run without a budget is to follow that with none.
    """

    def __init__(
        self,
        problem: Problem,
        goal: Target | Price,
        monitor: Monitor,
        *,
        whole_first: Callable[[], bool],
    ) -> None:
        self._problem, self._goal, self._monitor = problem, goal, monitor
        self._state, self._capacity = monitor.progress.state(Budgets), problem.grid.capacity
        self._whole_first = whole_first
        self._cell = -largest(problem.comm, -problem.grid.costs)

    def run(self, solve: Callable[[float], Outcome]) -> Outcome:
        """The best of the outcomes that ``solve`` gives."""
        state, monitor, failure = self._state, self._monitor, None
        while state.K is not None or self._begin():
            assert state.K is not None
            monitor.K = state.K
            try:
                outcome = solve(state.K)
            except InfeasibleError as error:
                outcome, failure = None, error
            if outcome is not None and monitor.stopped:
                better = outcome if self._beats_best(outcome) else self._best()
                return replace(better, converged=False, message=outcome.message, cut_short=True)
            self._add(state.K, outcome)
        if state.x is None:
            raise failure or InfeasibleError("No function meets the conditions, whatever K is.")
        return self._best()

    def _add(self, K: float, outcome: Outcome | None) -> None:
        """Note the end of a run; None if nothing fits K."""
        state, problem = self._state, self._problem
        if outcome is not None and self._beats_best(outcome):
            state.x, state.lower_bound = problem.pinned(outcome.point), outcome.lower_bound
            state.converged, state.message = bool(outcome.converged), outcome.message
            state.multipliers = list(outcome.multipliers)
        state.tried.append([K, *((K, math.inf) if outcome is None else self._measured(outcome))])
        state.K = None

    def _measured(self, outcome: Outcome) -> tuple[float, float]:
        return self._problem.rules.measure(outcome.point.x), outcome.point.objective

    def _beats_best(self, outcome: Outcome) -> bool:
        rank, own = self._goal.rank, self._measured(outcome)
        return all(rank(*own) < rank(size, f) for _, size, f in self._state.tried)

    def _best(self) -> Outcome:
        state, problem = self._state, self._problem
        assert state.x is not None
        point = problem.centred(state.x)
        support = problem.constraint.support(problem.box.unmixed(point.x))
        outcome = Outcome(point, support, state.converged, state.message, state.lower_bound)
        return replace(outcome, multipliers=tuple(state.multipliers))

    def _begin(self) -> bool:
        """Choose the next budget, if there is one, and clear the last run's progress for it."""
        state, progress, problem = self._state, self._monitor.progress, self._problem
        K = self._next_budget()
        if K is None or any(row[0] == K for row in state.tried):
            return False
        state.K = float(K)
        progress.best, progress.lower_bound = None, None
        progress.finished, progress.states = [], {Budgets: state}
        self._monitor.mark_saved(all_stages=True)
        if state.x is not None and problem.rules.measure(state.x.x) <= state.K:
            progress.best = state.x
            if state.multipliers:
                progress.state(MultiplierRounds).multipliers = list(state.multipliers)
        return True

    def _next_budget(self) -> float | None:
        tried, goal = self._state.tried, self._goal
        if isinstance(goal, Target) and any(size == 0 and goal.is_met(f) for _, size, f in tried):
            return None
        if not tried:
            return 0.0
        if all(row[0] != self._capacity for row in tried) and self._whole_first():
            return self._capacity
        if len(tried) >= Targets.MOST_RUNS:
            return None
        # The least f that is known for each budget.
        Ks = np.unique([row[isinstance(goal, Price) : 2] for row in tried])
        fs = np.array([min(f for _, size, f in tried if size <= K) for K in Ks])
        if isinstance(goal, Target):
            return self._for_target(goal.target, Ks, fs)
        return self._for_price(goal.price, Ks, fs)

    def _larger(self, K: float) -> float | None:
        if self._capacity <= K:
            return None
        return min(max(Targets.STEP * K, self._cell) if K else 0.1 * self._capacity, self._capacity)

    def _for_target(self, target: float, Ks: Floats, fs: Floats) -> float | None:
        if fs[-1] > target:
            return self._larger(Ks[-1])
        low, high = Ks[fs > target].max(), Ks[fs <= target].min()
        top = (1 - 0.8 * Targets.CLOSE) * high
        if low >= (1 - Targets.CLOSE) * high:
            return None
        if high - low <= 1.001 * self._cell:
            return float(top)
        if high > Targets.STEP**2 * low or not math.isfinite(fs[Ks == low][0]):
            return _between(low, high)
        # An estimate near an end is trusted, but not every time: f may have a kink.
        margin = 0.3 if len(self._state.tried) % 3 == 0 and high > 1.1 * low else 0.02
        trials = np.linspace(low + margin * (high - low), high - margin * (high - low), 200)
        estimate = trials[np.abs(_interpolated(Ks, fs, trials) - target).argmin()]
        return float(min((1 + 0.3 * Targets.CLOSE) * estimate, top))

    def _for_price(self, price: float, Ks: Floats, fs: Floats) -> float | None:
        costs = fs + price * Ks
        best = int(np.argmin(costs))
        # A run that leaves some of its budget has covered all K up to that.
        lows = np.array([max(row[0] for row in self._state.tried if row[1] == K) for K in Ks])
        lows = np.maximum.accumulate(np.maximum(lows, Ks))
        feasible = math.isfinite(costs[best])
        if lows[-1] < self._capacity and (not feasible or lows[-1] <= 1.5 * Ks[best]):
            return self._larger(lows[-1])
        if not feasible:
            return None
        scale = min(abs(costs[best]), 3 * price * Ks[best]) if Ks[best] else (fs[0] - fs[-1]) / 10
        enough, lows, highs = costs[best] - Targets.GAIN * scale, lows[:-1], Ks[1:]
        # Since f falls with K, this bounds what each interval can hold.
        room = (np.diff(Ks) > 1.001 * self._cell) & (highs > 1.015 * lows)
        floors = np.where(room, fs[1:] + price * lows, np.inf)
        wide = (highs > 1.1 * Targets.STEP * lows) & (floors < enough)
        if wide.any():
            k = np.flatnonzero(wide)[floors[wide].argmin()]
            return _between(lows[k], min(highs[k], 1.5 * (enough - fs[k + 1]) / price))
        hopes = []
        for k in (best - 1, best):
            if 0 <= k < len(floors) and floors[k] < enough:
                trials = np.linspace(lows[k], highs[k], 41)[6:-6]
                below = _convex_floor(Ks, costs, k, trials)
                guesses = _interpolated(Ks, fs, trials) + price * trials
                hopes.append((below.min(), float(trials[np.argmin(guesses)])))
        return min(hopes)[1] if hopes and min(hopes)[0] < enough else None


def _between(low: float, high: float) -> float:
    """The middle on a logarithmic scale, or a step down from ``high`` if ``low`` is zero."""
    return math.sqrt(low * max(high, 2 * low)) if high > 2 * low > 0 else (2 * low + high) / 3


def _interpolated(Ks: Floats, fs: Floats, at: Floats) -> Floats:
    from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

    known = np.isfinite(fs) & (np.diff(np.cbrt(Ks), prepend=-1) > 0)
    if known.sum() < 2:
        return np.zeros_like(at)
    return PchipInterpolator(np.cbrt(Ks[known]), fs[known])(np.cbrt(at))


def _convex_floor(Ks: Floats, costs: Floats, k: int, at: Floats) -> Floats:
    """The least that a convex cost could be in interval k: the lines of those beside it."""
    lines = [np.full_like(at, -np.inf)]
    for j in (k - 1, k + 1):
        if 0 <= j < len(Ks) - 1 and np.isfinite(costs[j : j + 2]).all():
            lines.append(costs[j] + (costs[j + 1] - costs[j]) * (at - Ks[j]) / (Ks[j + 1] - Ks[j]))
    return np.max(lines, axis=0)
