"""Trials: tempering on quadratic models, whose results f itself judges."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot, total, totals
from ...._backend.solvers import SolverError
from ...._backend.tuning import Inverse
from ...._objectives.evaluation import Evaluation
from ...._steps.goal import Auto, Goal
from ...._steps.monitor import Monitor, saved_as
from ...._steps.quasi_newton import DENSE, solve_exactly
from ...._steps.subproblem import Subproblem
from . import starts
from .chain import Chain, ValueCosts
from .hessian_cache import HessianCache
from .quadratic import Quadratic
from .secants import with_secants
from .tempering import Annealing, Plan, temper
from .walk import SoftenedModel, VertexGraph


@saved_as("rounds")
@dataclass
class Rounds:
    """What a resumed run needs.

    Attributes:
        x: The leader.
        price: Of a unit of K; with `Inverse.ORDER` it sets the chains' temperature.
        height: Of a typical jump.
        count: The stage's rounds so far, and ``idle`` how many in a row were in vain.
    """

    x: Floats | None = field(default=None, metadata={"on": "vertices"})
    price: float = 0.0
    height: float = 0.0
    count: int = 0
    idle: int = 0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point with its support's size, whether that fits, and how many fees its values owe."""

    point: Evaluation
    size: float
    fits: bool
    values: float

    @property
    def x(self) -> Floats:
        """Its vector."""
        return self.point.x

    @property
    def objective(self) -> float:
        """Its f, or a model's."""
        return self.point.objective


class Begin(Enum):
    """How a trial begins: as it is, melted, or from the bare ground."""

    COOL, HOT, AFRESH = range(3)


class Search:
    """The *leader*, which is the best point once its values have paid their fees, and its rivals.

    Args:
        about: A first model.

    Attributes:
        own_values: Whether vertices may take values of their own.
        passes: How many pairs of chains it has run for a nonlinear f.
    """

    def __init__(
        self, hessians: HessianCache, about: Quadratic, goal: Goal, state: Rounds, monitor: Monitor
    ) -> None:
        problem = self._problem = hessians.problem
        self._hessians, self._goal, self.state = hessians, goal, state
        self._monitor = monitor
        self._record: Callable[[Evaluation], None] = monitor.propose
        self._random = np.random.default_rng(
            [problem.seed, len(monitor.progress.history), state.count]
        )
        self._vertices, self._free = (
            VertexGraph(problem, about.H.sparse),
            problem.box.levels is None,
        )
        self.own_values = self._free and problem.constraint.on_values
        self._guarded = self._free and not problem.effort.tiny  # against values that fit noise
        self.leader: Candidate | None = None
        self._models: dict[Candidate, Quadratic] = {}  # about the leader, and about the last point
        self.passes = 0
        self._variance = self._doubt = 0.0
        self._firmness = 1.0

    def merit(self, point: Candidate | None) -> float:
        """Less is better."""
        if point is None or not point.fits:
            return math.inf
        fees = self._fee * point.values
        return self._goal.merit(point.size, point.objective, self.state.price) + fees

    def outline(self, x: Floats) -> float:
        """The number of vertices along the outlines, with which a sweep's cost grows."""
        return total(self._problem.comm, self._vertices.outline(x)) + 1

    def is_cheap(self, x: Floats) -> bool:
        """Whether the search can afford trials at x that seldom pay."""
        return self.outline(x) < Inverse.WORK / 4

    def patience(self, x: Floats) -> int:
        """The rounds in vain that the search can afford at x. A tiny mesh needs few."""
        rounds = min(Inverse.WORK / self.outline(x), self._problem.grid.starts[-1] / 10)
        return int(np.clip(rounds, 2, 32))

    def consider_levels(self, about: Quadratic) -> None:
        """Consider the functions of a single level, as far as they lead by this model."""
        box, n = self._problem.box, self._problem.grid.n

        def merit(level: Floats) -> float:
            x = box.clip(np.tile(level, n))
            return self.merit(self._candidate(about.at(x)))

        for level in sorted(() if box.levels is None else box.levels, key=merit):
            if self.leader is not None and not merit(level) < self.merit(self.leader):
                return
            self.consider(self._problem.at(box.nearest_levels(np.tile(level, n))))

    def consider(self, given: Evaluation, *, known: bool = False) -> Candidate:
        """Let a point lead if it is better, and record it unless it is ``known``."""
        point = self._candidate(given)
        if not self.merit(point) < math.inf:
            return point
        if self._guarded and (self._leads(point) or self._monitor.prefers(given)):
            point = replace(point, values=point.values + self._spread(point) / (2 * Inverse.FEE))
        if self._leads(point):
            self.leader, self.state.x = point, given.x
        if self._may_stand(point) and not known:
            self._record(given)
        return point

    def trial(self, given: Evaluation, begin: Begin) -> None:
        """Temper from a point, and mend the end on new models while it may come to lead."""
        leads = self.leader is not None and self.leader.point is given
        # A first guess has a region for each shade of a blur. Those fit the mesh's staircase, and
        # gain more by that than any fee. So under an automatic price, it does not compete.
        shaded = not leads and self._free and isinstance(self._goal, Auto)
        if shaded:
            start = self._candidate(given)
        else:
            start = self.leader if self.leader and leads else self.consider(given)
        here, misled = None if begin is Begin.AFRESH or shaded else start, not leads
        centre, self._doubt = start, 0.0
        for step in range(Inverse.REPAIRS):
            if (about := self._model(centre, misled)) is None:
                return
            # The posterior's temperature is the variance, and outlines need no more than that.
            least = self._variance * Inverse.ORDER / 2 / self._vertices.star
            telling = self.leader is centre and not self._problem.effort.tiny
            if telling and least > 1e-12 * self.state.price and about.is_noise():  # not rounding
                self._draw_price_to(least)
            # Far below that, the fees would outweigh a softened f, and all regions would merge.
            floor = self._noise / self._vertices.star
            self.state.price = self._goal.price_or(max(self.state.price, floor))
            end, heat = self._tempered(about, begin if step == 0 else None)
            while step == 0 and begin is Begin.COOL and self._has_faded(start, end):
                self._firmness *= Inverse.JITTER
                end, heat = self._tempered(about, begin)
            promise = self.merit(here) - self.merit(end)
            met = here is None or self._goal.is_met(here.objective)  # or any gain may decide
            unseen = max(1e-9 * abs(end.objective), Inverse.TRUST * self._noise * met)
            if not promise > unseen or self._lags(end, promise):
                if self._may_stand(end) and self._monitor.prefers(end.point):
                    # It meets a target that the leader narrowly misses.
                    self.consider(self._problem.at(end.x))
                return
            true = self.consider(self._problem.at(end.x))
            if self.leader is true and step == 0:
                self._draw_price_to(heat)
            error, gain = abs(true.objective - end.objective), self.merit(here) - self.merit(true)
            misled = not error <= Inverse.TRUST * min(promise, abs(end.objective))
            slight = Inverse.NEGLIGIBLE * abs(true.objective)
            settled = not misled and (gain < slight or (error <= slight and about.H.exact))
            if (settled and self.leader is true) or (gain > 0 and self._lags(true, gain)):
                return
            # A long step errs most in the stiff modes, which the next one mends.
            long = step == 0 and not (leads and begin is Begin.COOL)
            self._learn(about, true, failed=not (gain > 0 or long))
            if gain > 0 or (long and true.objective < math.inf):
                centre = here = true

    def relent(self, objective: float) -> None:
        """Make support and values cheaper, if this f misses a target by more than the noise."""
        if not self._goal.is_met(objective - self._noise):
            self.state.price, self._variance = self.state.price / 2, self._variance / 2

    def least(self, point: Evaluation, goal: Goal) -> float:
        """The least f of a few trials from a point for another goal. This search stays as it is."""
        other, points = copy.copy(self), [point]
        other._goal, other._record = goal, points.append
        other.leader, other.state, other._models = None, replace(self.state), {}
        other.trial(point, Begin.COOL)
        doubtful = other._models and not [*other._models.values()][-1].is_noise()
        for kind in [Begin.HOT, Begin.COOL] * (self.patience(point.x) // 4 if doubtful else 0):
            other.trial(other.leader.point if other.leader else point, kind)
        return min(p.objective for p in points)

    @property
    def _noise(self) -> float:
        """The variance, where the search guards against fitting it, and else 0."""
        return self._variance * self._guarded

    @property
    def _fee(self) -> float:
        """That of a value."""
        goal = self._goal
        return goal.fee * goal.variance if isinstance(goal, Auto) else Inverse.FEE * self._noise

    def _draw_price_to(self, price: float) -> None:
        self.state.price = self._goal.price_or(math.sqrt(self.state.price) * math.sqrt(price))

    def _leads(self, point: Candidate) -> bool:
        return self.merit(point) < self.merit(self.leader)

    def _spread(self, point: Candidate) -> float:
        """How far the last solve would move the values, as a sum of squared typical jumps.

        It frees each vertex that lies in no flat cell, and the data may not tell neighbours apart.
        """
        problem, x = self._problem, point.x
        space = problem.flat_off(problem.constraint.support(x))
        pieces = 0 if self.own_values else point.values * problem.grid.m
        if not pieces < space.size <= DENSE or not (about := self._hessians.expand(point.point)):
            return 0.0
        with suppress(SolverError):
            end = solve_exactly(problem.with_model(about), space, x)[0].x
            return total(problem.comm, np.square(space.means(end - x) / self.state.height))
        return 0.0

    def _may_stand(self, point: Candidate) -> bool:
        """Whether it may be a result: not if it owes its f to more values than it has paid for."""
        leader = self.leader or point
        paid = point.values < leader.values + 1 or not self._guarded
        return point.fits and (paid or not self._goal.is_met(leader.objective))

    def _has_faded(self, start: Candidate, end: Candidate) -> bool:
        """Whether chains have lost objects that pay. A softened f cannot hold a small one."""
        if self._firmness > Inverse.FIRMEST:
            return False
        return end.size < 0.8 * start.size and self.merit(end) > self.merit(start)

    def _lags(self, point: Candidate, gain: float) -> bool:
        return self.merit(point) - self.merit(self.leader) > Inverse.HOPE * gain

    def _candidate(self, point: Evaluation) -> Candidate:
        grid, constraint, x = self._problem.grid, self._problem.constraint, point.x
        support = constraint.shares(x)
        fits = grid.count(support) <= grid.budget(self._goal.limit)
        counted = (self._free or self._fee) and not constraint.on_values
        values = self._vertices.pieces.count(x) if counted else 0
        return Candidate(point, grid.measure(support), fits, values)

    def _model(self, centre: Candidate, misled: bool) -> Quadratic | None:
        """The quadratic model about a point, at its best along the outlines."""
        hessians, x, point = self._hessians, centre.x, centre.point.fitted(Inverse.NEGLIGIBLE)
        self._models = {c: m for c, m in self._models.items() if c in (centre, self.leader)}
        if (known := self._models.get(centre)) and known.H.missing <= 3 * Inverse.FINE:
            return known
        self._models = {
            c: m for c, m in self._models.items() if c is not centre and hessians.nonlinear
        }
        if (about := hessians.expand(point, misled=misled)) is None:
            return None
        about = hessians.focused(about, self._vertices.outline(x))
        if not (self.own_values and self._noise):  # they would fit the noise, and so hide it
            self._variance = min(self._variance or math.inf, about.variance())
        if hessians.nonlinear:
            about = with_secants(about, self._problem, self._vertices.pieces)
        self._models[centre] = about
        return about

    def _tempered(self, about: Quadratic, begin: Begin | None) -> tuple[Candidate, float]:
        """The best end of two chains by the model, and the price that set its temperature."""
        problem, grid = self._problem, self._problem.grid
        softened = SoftenedModel(self._vertices, about, self._doubt * about.H.diagonal)
        centre = totals(grid.comm, grid.mass @ about.x.reshape(-1, grid.m)) / grid.volume
        fee = self._fee * (not problem.constraint.on_values)
        ridge = self._noise / self.state.height**2
        prior = ValueCosts(fee, ridge, centre, self.own_values, self._hessians.ill_posed)
        annealings = [self._annealing(softened, prior, begin, second) for second in (False, True)]
        turns = Inverse.TURNS // (2 if begin is None else 1)
        sweeps = int(np.clip(5 * Inverse.WORK / self.outline(about.x), 3, Inverse.SWEEPS))
        self.passes += self._hessians.nonlinear
        temper(annealings, turns, sweeps, self._random, self._monitor.poll)
        ends = []
        for annealing in annealings:
            x = annealing.chain.x if annealing.best is None else annealing.best
            if self.own_values:  # moves alone are slow to settle them
                space = problem.flat_off(problem.constraint.support(x))
                with suppress(SolverError):
                    x = (
                        Subproblem(problem.with_model(about), space)
                        .solve(about.at(x), 1e-3, steps=3)
                        .x
                    )
            heat = annealing.plan.temperature * Inverse.ORDER / self._vertices.star
            risk = dot(grid.comm, softened.damping, (x - about.x) ** 2) / 2
            end = self._candidate(about.at(x))
            if problem.effort.tiny:  # no noise sets the temperature there, so the goal has to
                self._draw_price_to(annealing.price / 2)
            ends.append((self.merit(end) + risk, end, heat))
        return min(ends, key=lambda end: end[0])[1:]

    def _annealing(
        self, softened: SoftenedModel, prior: ValueCosts, begin: Begin | None, second: bool
    ) -> Annealing:
        problem, random, state, x = self._problem, self._random, self.state, softened.about.x
        heat = state.price * Inverse.JITTER ** random.uniform(-1, 1)
        temperature = heat * self._vertices.star / Inverse.ORDER
        softest = {Begin.AFRESH: -2, Begin.HOT: -1}.get(begin or Begin.COOL, 0)
        stiffness = Inverse.STIFFNESS * Inverse.JITTER ** random.uniform(
            softest, min(softest + 2, 1)
        )
        stiffness *= self._firmness
        # Softening does harm where the data leave no doubt, or where own values can give way.
        sure = begin is None or (begin is Begin.COOL and not self._free)
        if not second and (sure or self.own_values):
            stiffness = math.inf
        jumps = np.square(problem.constraint.D1(x))
        count = total(problem.comm, jumps.any(axis=1))
        jump = math.sqrt(total(problem.comm, jumps) / count) if count else state.height
        palette = None
        if begin is Begin.AFRESH and self._free:
            reach = state.height * Inverse.REACH ** random.random()
            x, palette = starts.afresh(self._vertices, x, reach, to_bounds=not second)
            jump = float(np.abs(palette - palette[0]).max()) or jump
        elif begin is Begin.AFRESH and second:
            x = problem.box.nearest_levels(
                starts.afresh(self._vertices, x, 0.0, to_bounds=False)[0]
            )
        elif second and self._free and not self.own_values:
            # A softened f lets objects shrink while their values rise, and they do not grow back.
            palette = np.empty((0, problem.grid.m))
        plan = Plan(self._goal.price_or(heat), temperature, stiffness, jump, palette)
        return Annealing(Chain(softened, x, prior), self._goal, plan)

    def _learn(self, about: Quadratic, true: Candidate, failed: bool) -> None:
        """Charge every move a part of what the model has lacked on the way to a point."""
        comm, step = self._problem.comm, true.x - about.x
        lack, bend = (
            true.objective - about.at(true.x).objective,
            dot(comm, about.H.diagonal, step**2) / 2,
        )
        doubt = min(lack / bend, 10) if bend > 0 else 0
        self._doubt = max(self._doubt * (2 if failed else 0.5), Inverse.TRUST * doubt)
