"""The strategy for gradient energies."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot
from ...._backend.tuning import Energies
from ...._objectives.evaluation import Evaluation
from ...._steps.exchange import exchanged
from ...._steps.goal import Goal
from ...._steps.monitor import Monitor, Task
from ...._steps.projection import Projection
from ...._steps.rounding import density, round_off
from ..analysis import Analysis
from ..strategy import Coarser, Strategy
from .relaxation import Relaxation, RelaxationState, blurred_support, cell_energies, restarted


class Energy(Strategy):
    """Solve a convex relaxation, which also gives the bound, and sharpen it to a support."""

    metric: Floats
    _relaxation: Relaxation | None = None
    _relaxed: Floats | None = None
    _partial: Callable[[], Floats]  # only `errors` needs them

    def __init__(self, analysis: Analysis, goal: Goal, monitor: Monitor) -> None:
        super().__init__(analysis, goal, monitor)
        curvature = analysis.curvature
        assert curvature is not None
        self.metric = cell_energies(self.problem, curvature.metric)
        self._provable = analysis.convex and curvature.separable and self.metric is curvature.metric
        self._state, grid = monitor.progress.state(RelaxationState), self.problem.grid
        # Where lower-order terms rule beyond ten cells, a piecewise constant fit may win.
        self._mild = dot(grid.comm, grid.volumes, curvature.stiffness < 100) > 0.5 * grid.volume
        if self._mild:
            self.projection = Projection(self.problem, self.budget, analysis.lumped_hessian)

    def stages(self, initial: Floats | None) -> Iterator[Task]:
        progress = self.monitor.progress
        if self._provable and "relaxation" in progress.finished and progress.lower_bound is None:
            yield Task("relaxation", self._prove_again, anew=True)
        if initial is None or self._provable:
            yield Task("relaxation", self._relax)
        if initial is None:
            yield Task("continuation", self._sharpen)
        else:
            yield Task("initial", lambda: self.round(initial, project=False))
        if initial is None and self._mild:
            yield Task("fit", lambda: self.round(self.analysis.unconstrained.point.x))
        yield Task("improvement", self._improve)

    def stages_after(self, coarser: Coarser) -> Iterator[Task]:
        """Go on with the coarser mesh's densities, and sharpen them near its support."""
        if coarser.densities is None:
            yield from super().stages_after(coarser)
            return
        problem, start = self.problem, self.problem.start
        yield Task("initial", self.propose_guess, anew=True)
        problem.effort.after_refinement()
        self._relaxation = Relaxation(problem, self.metric, self.K, start, coarser.densities)
        yield Task("relaxation", lambda: self._relax(None if coarser.last else 4))
        if self._shortfall(start) > 0.2 and not coarser.last:  # its bands have yet to narrow
            yield Task("relaxation", lambda: self._relax(12), anew=True)
        # While the meshes are too coarse for K, their supports have the wrong shape.
        if self._shortfall(start) < 0.075:
            self._relaxation.lean_towards(blurred_support(problem, start.x))
            problem.effort.near_shape(coarser.last)
        yield Task("continuation", self._sharpen)
        yield Task("improvement", self._improve)

    def errors(self, x: Floats) -> Floats:
        """Until x comes near the relaxation, refine the cells that are too large for its bands."""
        if self._relaxed is None:
            return super().errors(x)
        trust = (0.1 / max(self._shortfall(self.problem.at(x)), 0.1)) ** 4
        own = super().errors(self._relaxed) + super().errors(x)
        return trust * own + (1 - trust) * self._partial()

    def _shortfall(self, point: Evaluation) -> float:
        """About the share of the relaxation's energy that a point does not reach."""
        problem, x = self.problem, point.x
        energy = dot(problem.comm, problem.grid.volumes, density(problem, x, self.metric)) / 2
        gap = point.objective - self._state.duals[-1]
        return gap / (energy + gap) if gap > 0 else 0.0

    def _improve(self) -> None:
        self.ensure_feasible()
        if self._mild:
            self.descend(1.0, self.problem.effort.fit_steps)
        self.restart()
        tolerance, near = self.problem.effort.exchange_tolerance, False
        if self._state.duals:  # a run from `initial` may have no relaxation to compare with
            self.close_bands()
            near = tolerance is not None and self._shortfall(self.best) < Energies.NEAR
        self.exchange(24, tolerance, near)

    def close_bands(self) -> None:
        """While f is far from the relaxation's, try piecewise constant fits.

        A band about a cell wide can tear in the continuation, and its plateau then sinks to the
        level around it. A fit's outlines are closed. That of the relaxed solution keeps their
        place; that of the smooth unconstrained one finds shorter ones, if K does not buy those.
        """
        for x in (self._relaxed, self.analysis.unconstrained.point.x):
            if x is not None and self._shortfall(self.best) > Energies.FAR:
                self.monitor.propose(self.projection.nearest(x, self.monitor))

    def restart(self) -> None:
        """Repeat the continuation near the best point, as often as the mesh's size affords."""
        problem, metric, state = self.problem, self.metric, self._state
        for seed in range(state.restarts, problem.effort.restarts):
            x = restarted(problem, metric, self.K, self.best, seed)
            point = round_off(problem, x, self.budget, metric)
            state.restarts = seed + 1
            point = point and exchanged(problem, point, self.budget, metric, 3)
            self.monitor.propose(point, saved=True)

    def examine(self, point: Evaluation) -> list[object]:
        """A wide gap is the mesh's doing if most of the support is its own staircase edge."""
        grid, bound = self.problem.grid, self.monitor.progress.lower_bound
        if bound is None and self.analysis.convex and grid.buys_nothing(self.budget):
            remark = "But the mesh is too coarse for this K, which buys no cell. Refine it."
            return [remark] if self.K > 0 else []
        if bound is None or point.objective - bound <= 0.1 * max(abs(point.objective), abs(bound)):
            return []
        support = self.problem.constraint.support(point.x)
        edge = support & grid.touching(grid.around((~support).astype(np.int32)) > 0)
        if 2 * grid.count(edge) < grid.count(support):
            return []
        cells = self.K / grid.capacity * grid.cell_count
        return [
            f"The gap to the bound is wide because the mesh is too coarse for this K: it buys "
            f"about {cells:.0f} cells, and most of the support borders on flat ones. Refine it."
        ]

    def _relax(self, steps: int | None = None) -> None:
        """Until the bound settles, or for some ``steps``."""
        relaxation, unconstrained = self._iterate(), self.analysis.unconstrained
        theta = relaxation.solve_convex(self.monitor, unconstrained, steps)
        self._relaxed, self.densities = relaxation.x, relaxation.theta
        self._partial = partial(relaxation.partial_energies, relaxation.x, theta)
        if self._provable:
            self.monitor.progress.lower_bound = relaxation.bound(unconstrained, theta)

    def _prove_again(self) -> None:
        """Repeat the relaxation for its bound alone, apart from the run's history."""
        unconstrained, aside = self.analysis.unconstrained, Monitor(self.problem.comm, self.K)
        aside.observers = [lambda _: self.monitor.poll()]
        relaxation = Relaxation(self.problem, self.metric, self.K, unconstrained.point, None)
        theta = relaxation.solve_convex(aside, unconstrained)
        self.monitor.progress.lower_bound = relaxation.bound(unconstrained, theta)

    def _sharpen(self) -> None:
        x = self._iterate().sharpen(self.monitor)
        self._state.theta = self._relaxation = None
        self.round(x, project=False)

    def _iterate(self) -> Relaxation:
        if self._relaxation is None:
            point, theta = self.monitor.progress.latest, self._state.theta
            if point is None or theta is None:
                point = self.analysis.unconstrained.point
            self._relaxation = Relaxation(self.problem, self.metric, self.K, point, theta)
        return self._relaxation
