"""The strategy for known materials with mixtures.

The minimizers of the continuation have mixed values along their outlines by themselves. So they
give the levels, and a last fit of the mixtures places each outline within its cells.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import total
from ...._backend.tuning import Inverse
from ...._constraint.mixtures import Band
from ...._objectives.evaluation import Evaluation
from ...._steps.monitor import Task
from . import StateEquation
from .continuation import begin
from .penalized import Penalized
from .penalty import Penalty
from .pricing import unit_price, variance_at
from .quadratic import Quadratic
from .waves import ShortWells, coarse_hats


class Mixing(StateEquation):
    """Chains move whole dofs, and so fit the staircase's error wherever the data can see it.

    They run only where few modes hold the Hessian, or where f is cheap. Otherwise the wells are
    deepened several times anew.
    """

    def stages(self, initial: Floats | None) -> Iterator[Task]:
        return self.outlines(initial)

    def outlines(self, initial: Floats | None) -> Iterator[Task]:
        problem, path, chains = self.problem, self._path, Task("regions", self._temper)
        yield next(super().outlines(initial))
        assert path.x is not None
        # A resumed run has no model yet.
        about = self._expand(self._reached or problem.at(path.x), share=0.5)
        if path.price == 0:  # a start has taken the continuation's place
            begin(path, self.hessians, self.goal, about)
        if self.hessians.ill_posed or problem.model.assembled or problem.effort.tiny:
            yield chains
        elif path.convex is not None:
            yield Task("wells", self._cycle)
        self._reached = None
        yield Task("rounding", self._round)
        if not self._fits(path.x):
            yield chains
        yield Task("mixtures", self._mix)

    def examine(self, point: Evaluation) -> list[object]:
        return []  # it would take chains

    def _cycle(self) -> None:
        """Shallow wells let a doubtful outline melt, while the sure ones pass on what they know."""
        problem, path, box = self.problem, self._path, self.problem.box
        assert path.x is not None
        assert path.convex is not None
        about = self._expand(problem.at(path.x if path.cycles else path.convex), share=0.5)
        while path.cycles < Inverse.CYCLES:
            hats = coarse_hats(problem, np.random.default_rng([problem.seed, path.cycles]))
            for depth in Inverse.DEPTHS:
                penalty = ShortWells(problem, Penalty(problem, path.height, depth=depth), hats)
                about = Penalized(self.hessians, penalty, path.price, Inverse.STEPS).run(about)
                self.monitor.poll()
            moved = total(problem.comm, box.nearest_kinds(path.x) != box.nearest_kinds(about.x))
            settled = moved <= Inverse.MOVED * total(problem.comm, problem.rules.beside(about.x))
            path.x, path.size = about.x, problem.rules.measure(about.x)
            path.cycles = Inverse.CYCLES if settled else path.cycles + 1
            wanted = self.goal.steer(path.size, about.objective, path.price)
            path.price = min(max(wanted, path.price / 2), 2 * path.price)
            self.monitor.record(about.point, saved=True)

    def _round(self) -> None:
        """Relax the candidates, and move the best one's price until its levels suit the goal."""
        problem, path, price = self.problem, self._path, self.goal.price_or(self._path.price)
        shallow, deep = (Penalty(problem, path.height, depth=depth) for depth in Inverse.ROUNDING)

        def relaxed(about: Quadratic, penalty: Penalty) -> Quadratic:
            self.monitor.poll()
            return Penalized(self.hessians, penalty, price, Inverse.FINE_STEPS).run(about)

        assert path.x is not None
        found = [path.x, self.best.x] if "regions" in self.monitor.progress.finished else [path.x]
        ends = [relaxed(self._focused(x), shallow) for x in found]
        about = relaxed(min(ends, key=lambda e: e.objective + price * shallow(e.x).value), deep)
        for _ in range(Inverse.TRIES):
            if (fits := self._fits(about.x)) and self.goal.is_met(about.objective):
                break
            price *= 1 / 3 if fits else 3
            about = relaxed(relaxed(about, shallow), deep)  # deep wells hold the outlines fast
        path.x, path.price = about.x, price
        self.monitor.record(about.point)

    def _mix(self) -> None:
        """If those levels do worse than the best that the search knows, take the latter."""
        path = self._path
        for attempt in range(Inverse.LOWERINGS + 1):
            assert path.x is not None
            if not (self._fits(path.x) and self._fitted(path.x)):
                self.ensure_feasible()
                self._fitted(self.best.x)
            done = self.goal.is_met(self.best.objective) or attempt == Inverse.LOWERINGS
            if done or not self.goal.is_met(self.problem.at(path.x).objective):
                return
            path.price /= 3  # the rounding has lost the target
            self._round()

    def _fitted(self, x: Floats) -> bool:
        """Record mixtures for the nearest levels of x, and say whether they are the best point.

        The data seldom determine each one, so a penalty keeps them even. Its price suits the noise,
        and falls as far as it has to. An assembled f determines them all, and is minimized itself.
        """
        problem, path, goal = self.problem, self._path, self.goal
        band = Band(problem.constraint, problem.box, problem.box.nearest_levels(x), x)
        penalty = Penalty(problem, path.height, smoothing=Inverse.SOFT)
        unit, exact = Inverse.TAUT * unit_price(problem, fees=False)[0], problem.model.assembled
        price = unit * variance_at(problem, problem.at(x), unknown=path.price / unit)
        about, point = self._focused(band.vector(band.shares(x))), None
        for attempt in range(Inverse.TRIES):
            about = Penalized(self.hessians, penalty, price, Inverse.FINE_STEPS, band).run(about)
            point = problem.at(band.vector(band.shares(about.x)))
            wanted = (
                1e-3 * price
                if exact
                else unit * variance_at(problem, about.point, unknown=math.inf)
            )
            if wanted < price / 2 and attempt < 5:
                price = wanted
            elif self.monitor.prefers(point) and goal.is_met(point.objective):
                break
            else:
                price /= 1.5 ** (1 + attempt / 2)
            self.monitor.poll()
        assert point is not None
        self.monitor.propose(point)
        return self.best is point

    def _focused(self, x: Floats) -> Quadratic:
        about, hessians = self._expand(self.problem.at(x)), self.hessians
        return (
            hessians.focused(about, self.problem.rules.beside(x)) if hessians.ill_posed else about
        )
