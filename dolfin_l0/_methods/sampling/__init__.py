"""Draws from exp(-f - price · support).

The search for inverse problems gives the best function, and a quadratic model of f. One ladder of
chains starts there, and the others cool from a melt. Values of f itself correct their draws.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._backend.arrays import Floats, packed, unpacked
from ..._backend.solvers import SolverError
from ..._backend.tuning import Sampling
from ..._steps.goal import Auto, Price
from ..._steps.monitor import Monitor, Stopped, saved_as
from ..._steps.problem import Problem
from ..default import choice
from ..default.analysis import Analysis
from ..default.finish import best_so_far
from ..default.state_equation import StateEquation
from ..default.state_equation.continuation import Path
from ..default.state_equation.mixing import Mixing
from ..default.state_equation.pricing import unit_price
from ..default.state_equation.walk import VertexGraph
from . import slides
from .draws import Draws
from .findings import Finding, Joined
from .ladder import Ladder, advance
from .materials import HELD, Materials, Prior, materials_of
from .model import damped, felt_part, recentred, shortfall
from .moves import KERNELS, Chains, Ground
from .truth import ExactValues, corrected
from .verdict import Verdict


@saved_as("sampler")
@dataclass
class Walked:
    """What a resumed run needs. Chains go by ladder and rung, and draws by time before that.

    Attributes:
        start: The best function, and ``height`` the continuation's.
        stage: The number of those that have come before the draws.
        sweeps: Of each walk.
        slope: The model's at the start, and ``damping`` the share of its diagonal that is added.
        errors: For each draw, the `Ladder.errors`, unless the draws need no weights.
        exact: Whether those were negligible in the last stage, for a quadratic f.
        joined: How many ladders have found nothing as good as the best, and go on from there.
    """

    start: Floats | None = field(default=None, metadata={"on": "vertices"})
    height: float = 0.0
    stage: int = 0
    sweeps: int = 2
    labels: list[bytes] = field(default_factory=list, metadata={"on": "table"})
    values: list[list[list[float]]] = field(default_factory=list)
    heats: list[list[float]] = field(default_factory=list)
    slope: Floats | None = field(default=None, metadata={"on": "table"})
    damping: float = 0.0
    draws: list[bytes] = field(default_factory=list, metadata={"on": "table"})
    drawn: list[list[list[float]]] = field(default_factory=list)
    errors: list[list[float]] = field(default_factory=list)
    exact: bool = False
    joined: int = 0


class Sampler:
    """One run. ``count`` is the least number of draws, or None for one that suits the mesh."""

    def __init__(
        self, problem: Problem, goal: Price, prior: Prior, count: int | None, monitor: Monitor
    ) -> None:
        KERNELS.load(problem.comm)
        self._mixed = problem.box.mixtures and len(np.atleast_1d(problem.box.levels)) > 1
        if self._mixed:
            slides.KERNELS.load(problem.comm)
        self._problem, self._price, self._prior, self._monitor = problem, goal.price, prior, monitor
        analysis, self._auto = Analysis(problem), goal if isinstance(goal, Auto) else None
        if self._auto:
            choice.check(analysis, goal)
            self._price = unit_price(problem, fees=False)[0]
        elif not goal.price:
            goal = Price(1e-9 / (problem.grid.capacity or 1))  # the search needs some
        monitor.aim_at(goal, problem.rules)
        self._search = (Mixing if self._mixed else StateEquation)(analysis, goal, monitor)
        self._state, self._exact = monitor.progress.state(Walked), ExactValues(problem)
        wanted = count or np.clip(Sampling.DRAWN / problem.grid.starts[-1], *Sampling.DRAWS)
        self._each = math.ceil(wanted / Sampling.CHAINS)
        self._ladders: list[Ladder] = []

    def run(self, initial: Floats | None) -> Verdict:
        """A run that is stopped, or whose objective fails, gives what it has."""
        state, monitor = self._state, self._monitor
        try:
            if state.start is None:
                with monitor.stage("start"):
                    self._search.solve_if_trivial()
                monitor.run(self._search.outlines(initial))
                state.start = self._search.best.x
                state.height = monitor.progress.state(Path).height
            with monitor.stage("warm-up"):
                self._take_up()
                while state.stage < Sampling.COOLING + Sampling.WARMING:
                    self._cool() if state.stage < Sampling.COOLING else self._warm_up()
            with monitor.stage("draws"):
                while (verdict := self._due()) is None:
                    self._draw()
            return verdict
        except (Stopped, SolverError) as reason:
            if state.draws:
                return replace(self._verdict(), stop=str(reason))
            return self._best_alone(reason)

    @cached_property
    def _materials(self) -> Materials:
        assert self._state.start is not None
        materials = materials_of(self._problem, self._state.start, self._prior, self._state.height)
        return slides.Mixtures.of(materials) if self._mixed else materials

    def _take_up(self) -> None:
        """Set up the ladders, from the state if it has any."""
        state, problem, count = self._state, self._problem, Sampling.CHAINS * Sampling.RUNGS
        assert state.start is not None
        hessians, materials = self._search.hessians, self._materials
        if (about := hessians.expand(problem.at(state.start).fitted(Sampling.EXTRAS))) is None:
            raise SolverError("The objective or its gradient is no longer finite at the best u.")
        self._ground = Ground(
            vertices := VertexGraph(problem, about.H.sparse), materials, state.start
        )
        self._exact.factor = 1 / (self._auto.variance if self._auto else 1.0)
        about = hessians.focused(about, vertices.outline(state.start)).scaled(self._exact.factor)
        about = felt_part(about, materials.height)
        if state.slope is None:
            state.labels = [packed(materials.labels(problem, state.start))] * count
            state.values = [materials.values.tolist()] * count
            state.heats = [[0.5 * k for k in range(Sampling.RUNGS)]] * Sampling.CHAINS
        else:
            about = damped(replace(about, slope=state.slope.ravel()), state.damping)
        labels = np.array([unpacked(data) for data in state.labels])
        parts = (np.split(a, Sampling.CHAINS) for a in (labels, np.array(state.values)))
        for *rows, heats in zip(*parts, state.heats, strict=True):
            chains = (slides.MixedChains if self._mixed else Chains)(self._ground, about, *rows)
            self._ladders.append(Ladder(chains, self._price, np.array(heats)))

    def _cool(self) -> None:
        """All ladders but the first are at one heat, which falls. The best end is the coldest."""
        (first, *others), stage, random = self._ladders, self._state.stage, self._random()
        steps = 1 - (stage + np.arange(Sampling.STEPS) / Sampling.STEPS) / Sampling.COOLING
        for share in steps:
            for ladder in others:
                ladder.heat(np.full(Sampling.RUNGS, share * ladder.hottest))
            advance(self._ladders, 2, self._state.sweeps, random, swapping=1)
            self._monitor.poll()
        first.adapt()
        for ladder in others if stage + 1 == Sampling.COOLING else ():
            ladder.heat(first.heats)
            energies = ladder.chains.energies(*ladder.rungs)[:, 0]
            ladder.order = self._problem.comm.bcast(np.argsort(energies).tolist())
        self._end_stage()

    def _warm_up(self) -> None:
        """Space the rungs, and fit the model to f where the draws are."""
        state, problem, random, ladders = self._state, self._problem, self._random(), self._ladders
        last = state.stage + 1 == Sampling.COOLING + Sampling.WARMING
        pilots, errors, energies = [], [], []
        for _ in range(Sampling.PILOTS):
            advance(ladders, 2 * Sampling.STEPS // Sampling.PILOTS, self._state.sweeps, random)
            self._monitor.poll()
            for ladder in ladders:
                pilots.append(x := ladder.chains.vector(ladder.cold))
                errors.append(ladder.errors(0, self._exact)[0])
                energies.append(self._exact.value(x) + self._price * problem.rules.measure(x))
        errors, energies = problem.comm.bcast((errors, energies))
        works = [k for k, error in enumerate(errors) if math.isfinite(error)]
        known = np.array(errors)[works]
        spread = known.std() if works else math.inf
        state.exact = bool(spread < Sampling.NEGLIGIBLE and len(works) == len(errors))
        state.exact &= self._is_quadratic
        for ladder in ladders:
            ladder.adapt()
        if len(works) > 1 and spread > Sampling.REFIT and not last:
            self._refit([pilots[k] for k in works], known)
        if state.stage + 2 == Sampling.COOLING + Sampling.WARMING:
            self._join(np.reshape(energies, (Sampling.PILOTS, -1)))
        self._end_stage()

    def _refit(self, draws: list[Floats], errors: Floats) -> None:
        """Give all ladders a model that is closer to f at these draws."""
        state, about = self._state, self._ladders[0].chains.about
        share = shortfall(about, draws, errors) / 2 if errors.std() > Sampling.LOST else 0.0
        about = damped(
            recentred(about, self._search.hessians, self._exact.factor, draws, errors), share
        )
        self._ladders[:] = [ladder.on(about) for ladder in self._ladders]
        state.damping = (1 + state.damping) * (1 + share) - 1

    def _join(self, energies: Floats) -> None:
        """Ladders that are stuck far above the best one go on from its states."""
        best = int(np.argmin(middles := np.median(energies, axis=0)))
        leader, own = self._ladders[best], energies[:, best]
        spread = own.std() if np.isfinite(own).all() else math.inf
        for j in np.flatnonzero(middles > middles[best] + Sampling.LAG * (spread + 1)):
            self._ladders[j] = leader.on(leader.chains.about)
            self._state.joined += 1

    def _draw(self) -> None:
        """A share of the draws."""
        state, random, ladders = self._state, self._random(), self._ladders
        rounds = 2 * math.ceil(Sampling.ROUNDS / self._each / 2)
        rungs = [(ladder, rung) for ladder in ladders for rung in range(self._rungs)]
        for _ in range(math.ceil(self._each / Sampling.RECORDS)):
            advance(ladders, rounds, self._state.sweeps, random)
            self._monitor.poll()
            if not state.exact:
                state.errors += [
                    ladder.errors(k, self._exact)[: self._rungs] for ladder, k in rungs
                ]
            picks = [(ladder.chains, ladder.order[k]) for ladder, k in rungs]
            state.draws += [packed(chains.owned(k)) for chains, k in picks]
            state.drawn += [chains.values(k).tolist() for chains, k in picks if self._ground.size]
        self._record()

    def _due(self) -> Verdict | None:
        """The verdict, if the run is to end. One whose chains disagree goes on for a while."""
        each = len(self._state.draws) // (Sampling.CHAINS * self._rungs)
        step = math.ceil(self._each / Sampling.RECORDS)
        if each < self._each or (
            each < Sampling.LONGEST * self._each and each % self._each >= step
        ):
            return None
        verdict = self._verdict()
        return None if each < Sampling.LONGEST * self._each and verdict.undecided else verdict

    def _verdict(self) -> Verdict:
        state, materials, problem = self._state, self._materials, self._problem
        shape = len(state.draws), *materials.values.shape
        values = np.broadcast_to(state.drawn or materials.values, shape)
        draws, remarks = Draws(state.draws, values, problem.given_box.lower), list[Finding | None]()
        if state.errors:
            errors = np.reshape(state.errors, (-1, Sampling.CHAINS, self._rungs, self._rungs))
            numbers, correction = problem.comm.bcast(corrected(errors, damped=state.damping > 0))
            draws, remarks = draws.chosen(numbers), [correction]
        remarks += [self._exact.failures(), Joined(state.joined) if state.joined else None]
        found = tuple(filter(None, remarks))
        return Verdict(
            problem, materials, draws, self._price, found, variance=1 / self._exact.factor
        )

    def _best_alone(self, reason: Exception) -> Verdict:
        problem, x = self._problem, best_so_far(self._search, reason).point.x
        x = x if problem.box.levels is None else problem.given_box.nearest_levels(x)
        materials = materials_of(problem, x, self._prior, self._state.height)
        labels = packed(np.full(problem.grid.n, HELD, np.uint8))
        stop = f"{reason} There are no draws yet, so the best u so far stands for all of them."
        draws = Draws([labels], materials.values[None], x.reshape(problem.fixed.shape))
        return Verdict(problem, materials, draws, self._price, stop=stop)

    @property
    def _is_quadratic(self) -> bool:
        """Whether f is known to be, or its Hessian has been watched and has never changed."""
        hessians, problem = self._search.hessians, self._problem
        return problem.model.quadratic or (hessians.rooted and not hessians.changing)

    @property
    def _rungs(self) -> int:
        """How many of each ladder's give draws."""
        tiny = self._problem.grid.unknowns <= Sampling.TINY
        return Sampling.RUNGS if tiny and not self._state.exact else 1

    def _choose_sweeps(self) -> None:
        """As many as make a walk worth its call. A region of one vertex has some six neighbours."""
        chains = [ladder.chains for ladder in self._ladders]
        vertices = self._problem.grid.starts[-1]
        outline = 6 * np.mean([own.supports for own in chains]) / self._ground.vertices.star
        work = (min(outline, vertices) + 16) * (chains[0].about.H.modes.shape[1] + 64)
        sweeps = np.clip(min(Sampling.WORK / work, vertices / 2), 1, Sampling.SWEEPS)
        self._state.sweeps = self._problem.comm.bcast(round(sweeps))

    def _random(self) -> np.random.Generator:
        state = self._state
        return np.random.default_rng([self._problem.seed, state.stage, len(state.draws)])

    def _end_stage(self) -> None:
        self._state.stage += 1
        self._choose_sweeps()
        self._record()

    def _record(self) -> None:
        """Bring the state up to date, and tell the observers."""
        state, ladders, shape = self._state, self._ladders, self._problem.fixed.shape
        rungs = [(ladder.chains, k) for ladder in ladders for k in ladder.order]
        state.labels = [packed(chains.owned(k)) for chains, k in rungs]
        state.values = [chains.values(k).tolist() for chains, k in rungs]
        state.heats = [ladder.heats.tolist() for ladder in ladders]
        state.slope = ladders[0].chains.about.slope.reshape(shape)
        point = self._problem.at(ladders[0].chains.vector(ladders[0].cold))
        if not math.isfinite(point.objective):
            assert state.start is not None
            point = self._problem.at(state.start)
        self._monitor.record(point, feasible=True, saved=True)
