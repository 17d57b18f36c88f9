"""The strategy for a line: controls in time, dwell times, and a budget for each component.

Each value of f may take all time steps, but the unknowns are few. So f is expanded about the
minimum without a budget, and then about the best point, and chains search on those models.
"""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot
from ...._backend.smooth import line_search
from ...._backend.tuning import Switches
from ...._objectives.evaluation import Evaluation, NoDerivativeError
from ...._objectives.lagrangian import Lagrangian
from ...._steps.goal import Goal
from ...._steps.monitor import Monitor, Task
from ...._steps.polishing import lagrangian, reach, slope_of, updated
from ...._steps.quasi_newton import DENSE
from ..analysis import Analysis
from ..ruled import Ruled
from .model import LineHessian, distributed, flat
from .pieces import KERNELS, LineMoves


class Switching(Ruled):
    """Needs a mesh of one interval."""

    def __init__(self, analysis: Analysis, goal: Goal, monitor: Monitor) -> None:
        super().__init__(analysis, goal, monitor)
        KERNELS.load(self.problem.comm)
        assert self.rules.line is not None
        self._line, self._seen = self.rules.line, dict[bytes, Evaluation]()
        self._leader: Evaluation | None = None
        self._cuts = deque[tuple[Floats, float]](maxlen=Switches.TRIED * Switches.ROUNDS)

    def stages(self, initial: Floats | None) -> Iterator[Task]:
        if initial is not None and self.state.x is None:
            self.state.x = initial
            yield Task("initial", self.propose_guess, anew=True)
        if initial is None and not self._f().quadratic:
            yield Task("relaxation", self._approach)
        yield Task("switches", self._rounds)

    def relax(self) -> None:
        if self.problem.model.is_convex():
            return super().relax()
        self._approach(1e-4)
        if self.rules:
            self.polished(self.problem.guess if self.state.x is None else self.state.x, None)

    def complete(self) -> tuple[Evaluation, bool]:
        problem = self.problem
        if self.unlimited and not self.rules and problem.space.size > DENSE:
            self.state.x = self.best.x  # each step of CG would take all time steps twice
            converged = self._approach(1e-8)
            return self.best, converged
        return super().complete()

    def _f(self) -> Lagrangian:
        """Without what the chains know exactly."""
        known = () if self.free else self.rules.straight
        return lagrangian(self.problem, self.duals.without(known))

    def _approach(self, tolerance: float = 2e-3) -> bool:
        """Gauss-Newton steps without a budget, until one gains less than this share of f."""
        problem, line, state = self.problem, self._line, self.state
        point, H = self.trial(problem.guess if state.x is None else state.x), None
        width = math.inf if self.rules.l1 is None else 0.05 * reach(problem, point)
        probes = Switches.PROBES // 4 if tolerance > 1e-3 else Switches.PROBES
        for _ in range(int(-6 * math.log10(tolerance))):
            f = lagrangian(problem, replace(self.duals, width=width))
            x, here = point.x, f.of(point)
            value, slope = here.objective, flat(line, here.gradient)
            H = H if H and f.quadratic else LineHessian.at(here, line, probes)
            ends = (flat(line, end.ravel() - x) for end in (problem.box.lower, problem.box.upper))
            step = distributed(line, problem.comm.bcast(H.minimizer(slope, *ends)))
            if not (found := line_search(partial(self._step, here, step), 0.05)):
                return True
            point, state.x = found[1].plain, found[1].x
            self.duals = updated(problem, self.duals, point, 3.0)
            self.consider(point, saved=True)
            if not value - found[1].objective > tolerance * abs(value):
                return True
        return False

    def _step(
        self, here: Evaluation, step: Floats, length: float
    ) -> tuple[float, float, Evaluation]:
        end = here.model.at(self.problem.box.clip(here.x + length * step))
        return (
            end.objective - here.objective,
            dot(here.model.comm, here.gradient, end.x - here.x),
            end,
        )

    def _rounds(self) -> None:
        problem, state, line, hessians = (
            self.problem,
            self.state,
            self._line,
            dict[bool, LineHessian](),
        )
        centre = self.trial(problem.guess if state.x is None else state.x)
        self._leader = self.monitor.progress.best
        while state.count < Switches.ROUNDS and state.idle < self._patience():
            before, newest = self.monitor.progress.best, self._cuts[-1] if self._cuts else None
            random = np.random.default_rng([problem.seed, state.count])
            # Under levels, every other round keeps to the limits on the states by their cuts alone.
            pure = bool(self.rules.on_states and not self.free and state.count % 2)
            f = lagrangian(problem, self.duals.nothing()) if pure else self._f()
            here = f.of(centre)
            if pure not in hessians or not (f.quadratic or (state.idle and not self.rules.limits)):
                hessians[pure] = LineHessian.at(here, line, Switches.PROBES)
            H = hessians[pure].times(
                1.0 if f.quadratic else Switches.STIFFER[state.idle % len(Switches.STIFFER)]
            )
            start = self._start(centre.x)
            step, slope = start - flat(line, centre.x), flat(line, here.gradient)
            pieces = LineMoves(problem, self.goal, H, start, slope + H @ step, [*self._cuts])
            gain = 0.0 if self._leader is None else abs(self._leader.objective) + abs(step @ slope)
            gain += self.goal.price_or(0.0) * problem.grid.capacity / problem.grid.cell_count
            self._judge(pieces.ends(Switches.CHAINS, gain, random))
            centre = self._leader or centre
            if self.rules.on_states and not (self.free or pure) and self._leader is not None:
                self.duals = updated(problem, self.duals, self._leader, 3.0)
            state.x, state.count = centre.x, state.count + 1
            learnt = pure and bool(self._cuts) and self._cuts[-1] is not newest
            state.idle = 0 if self._has_gained(before) else state.idle + (-1 if learnt else 1)
            self.monitor.mark_saved()

    def _cut_off(self, trial: Evaluation) -> None:
        """Keep later chains to the tangents of the limits on the states that a point misses."""
        problem, line, slope = self.problem, self._line, None
        for k, limit in enumerate(self.rules.limits):
            values = trial.quantity(limit)
            if limit.row is None and (excess := limit.excess(values)) > limit.tolerance:
                entry = 1.0 * (values - limit.upper == excess) - (limit.lower - values == excess)
                if slope is None:
                    slope = lagrangian(problem, self.duals.nothing()).of(trial).gradient
                entry /= limit.sum(np.abs(entry))
                row = flat(line, slope_of(problem, self.duals, k, entry, trial, slope))
                self._cuts.append((row, row @ flat(line, trial.x) - excess + limit.tolerance / 2))

    def _has_gained(self, before: Evaluation | None) -> bool:
        if (best := self.monitor.progress.best) is None or before is None:
            return best is not before
        slight = 0.0 if self._f().quadratic else Switches.SLIGHT * abs(self.total(best))
        return self.total(before) - self.total(best) > slight

    def _patience(self) -> int:
        if self.monitor.progress.best is None:
            return 12
        if self._f().quadratic and not self.free:  # the model is f itself
            return 3
        return len(Switches.STIFFER) * (1 + self.rules.on_states)

    def _start(self, centre: Floats) -> Floats:
        """The leader, or about a constant."""
        if self._leader is not None:
            return flat(self._line, self._leader.x)
        box, m = self.problem.box, self.problem.grid.m
        x = box.clip(np.tile(self._line.gathered(centre).mean(axis=0), len(centre) // m))
        return flat(self._line, x if self.free else box.nearest_levels(x))

    def _judge(self, ends: list[Floats]) -> None:
        """Evaluate the first few that are new, and let the best one lead."""
        fresh, f = 0, self._f()
        for end in ends:
            x = distributed(self._line, end)
            key = self._key(x) if self.free else end.tobytes()
            if (
                key not in self._seen
                and fresh < Switches.TRIED
                and self.rules.fits(x, self.goal.limit)
            ):
                fresh += 1
                if self.free:
                    self._seen[key] = self.polished(x, self.rules.support(x)).point
                else:
                    trial = self._seen[key] = (
                        self.with_extras(x).point if self.coupled else f.at(x).plain
                    )
                    self.consider(trial)
                    if math.isfinite(trial.objective):
                        with suppress(NoDerivativeError):
                            self._cut_off(trial)
        rivals = [*filter(None, [self._leader]), *self._seen.values()]
        self._leader = min(rivals, key=lambda trial: self._merit(f, trial), default=None)

    def _key(self, x: Floats) -> bytes:
        """Where it switches and where it is zero, which decide what a solve makes of it."""
        whole = self._line.gathered(x)
        changes = np.diff(whole, axis=0) != 0
        zeros = (whole == 0) & self.problem.constraint.on_values
        return (changes if self.rules.budgets else changes.any(axis=1)).tobytes() + zeros.tobytes()

    def _merit(self, f: Lagrangian, trial: Evaluation) -> float:
        if not math.isfinite(trial.objective):
            return math.inf
        return self.total(trial) + (f.merit(trial) - trial.objective)
