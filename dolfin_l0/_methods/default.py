"""The default method: a start that suits the objective, local improvement, an exact finish."""

from functools import cached_property, partial

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import anywhere, dot
from .._backend.solvers import SolverError
from .analysis import Analysis
from .cuts import staircases
from .exchange import exchanged, spend
from .finish import InfeasibleError, density, forced_cells, round_off, rounding_hint, settle
from .monitor import Monitor, Outcome, Point, Stopped
from .projection import Projection, descend
from .relaxation import Relaxation, reheated
from .reweighting import reweight
from .subproblem import EXACT, Subproblem


def run_default(analysis: Analysis, K: float, initial: Floats | None, monitor: Monitor) -> Outcome:
    """Solve for one K. A feasible point that the monitor holds already is a candidate."""
    return _Run(analysis, K, monitor).solve(initial)


class _Run:
    """One K. Stages note in the progress that they are done, so that a resumed run skips them."""

    def __init__(self, analysis: Analysis, K: float, monitor: Monitor) -> None:
        self._analysis, self._problem, self._K, self._monitor = (
            analysis,
            analysis.problem,
            K,
            monitor,
        )
        self._budget = analysis.problem.grid.budget(K)
        self._progress = monitor.progress
        self._notes = monitor.progress.notes

    def solve(self, initial: Floats | None) -> Outcome:
        problem, grid = self._problem, self._problem.grid
        forced = forced_cells(problem)
        if grid.count(forced) > self._budget:
            raise InfeasibleError(
                f"The Dirichlet data force a support of at least {grid.measure(forced):.6g}, more "
                f"than K = {self._K:.6g}. Raise K, refine the mesh at the boundary, or change bcs."
                + rounding_hint(problem)
            )
        try:
            self._search(initial)
        except (Stopped, SolverError) as reason:
            return self._salvage(reason)
        with self._monitor.stage("finish"):
            return self._finish()

    def _search(self, initial: Floats | None) -> None:
        analysis, monitor = self._analysis, self._monitor
        with monitor.stage("start"):
            kinds = analysis.kinds
            if self._is_trivial():
                return
        if "relaxation" in kinds and (initial is None or analysis.separable):
            self._relax(sharpen=initial is None)
        if initial is not None:
            if self._begin("initial"):
                with monitor.stage("initial"):
                    self._round(initial, project="relaxation" not in kinds)
        else:
            if "fit" in kinds and self._begin("fit"):
                with monitor.stage("fit"):
                    self._round(analysis.unconstrained.point.x, project=True)
            if "reweighting" in kinds and self._begin("reweighting"):
                with monitor.stage("reweighting"):
                    reweight(self._problem, self._K, partial(self._round, project=True), monitor)
        self._begin("improvement")
        with monitor.stage("improvement"):
            self._improve()

    def _improve(self) -> None:
        analysis, progress, cells = self._analysis, self._progress, self._problem.grid.cell_count
        if progress.best is None:
            self._find_feasible()
        if progress.best is None:
            raise self._none_found()
        kinds = analysis.kinds
        projection = None if kinds == {"relaxation"} else self._projection
        if projection is not None and "fit" in kinds:
            descend(projection, 1.0, 12 if cells < 200_000 else 3, self._monitor)
        elif projection is not None:
            descend(projection, projection.reach(progress.best.x), 40, self._monitor)
        if analysis.metric is not None:
            self._reheat(analysis.metric)
        if kinds != {"fit"} or cells < 3000:
            self._exchange()

    def _find_feasible(self) -> None:
        problem, latest = self._problem, self._progress.latest
        x = problem.guess if latest is None else latest
        self._round(x, project=True)
        for candidate in staircases(problem, x):
            support = problem.constraint.support(candidate)
            if problem.grid.count(support) <= self._budget:
                point = settle(problem, problem.flat_off(support), candidate)
                if point is not None:
                    self._monitor.record(point, feasible=True)

    def _exchange(self) -> None:
        problem, metric, best = self._problem, self._analysis.metric, self._progress.best
        assert best is not None
        best, rounds, negligible = spend(problem, best, self._budget), 24, -1.0
        if problem.grid.cell_count > 50_000 and metric is None:
            rounds = 4
        elif problem.grid.cell_count > 50_000:
            energy = dot(problem.comm, problem.grid.volumes, density(problem, best.x, metric))
            negligible = 3e-4 * energy
        best = exchanged(
            problem, best, self._budget, metric, rounds, self._monitor.poll, negligible
        )
        self._monitor.record(best, feasible=True)

    def _is_trivial(self) -> bool:
        """Deal with a budget that buys no cell, or all that the unconstrained minimizer needs."""
        problem, analysis, grid = self._problem, self._analysis, self._problem.grid
        if not anywhere(grid.comm, grid.units <= self._budget):
            point = round_off(problem, problem.guess, self._budget)
            self._notes["exhaustive"] = True
        elif self._budget == grid.total_units or "reweighting" not in analysis.kinds:
            point = analysis.unconstrained.point
            if grid.count(problem.constraint.support(point.x)) > self._budget:
                return False
            self._notes["inactive"] = self._budget == grid.total_units
        else:
            return False
        if point is not None:
            self._monitor.record(point, feasible=True)
        return True

    def _begin(self, name: str) -> bool:
        """Whether a stage still has to run. Beginning one ends the one before."""
        begun = self._notes.setdefault("begun", [])
        if name not in begun:
            begun.append(name)
        return begun[-1] == name

    def _relax(self, sharpen: bool) -> None:
        analysis, monitor, progress = self._analysis, self._monitor, self._progress
        assert analysis.metric is not None
        with monitor.stage("relaxation"):
            x = analysis.unconstrained.point.x
            if progress.cells is not None and progress.latest is not None:
                x = progress.latest
            relaxation = Relaxation(self._problem, analysis.metric, self._K, x, progress.cells)
            if self._begin("relaxation"):
                prover = analysis.unconstrained if analysis.separable else None
                self._notes["bound"] = relaxation.solve_convex(monitor, prover)
        if sharpen and self._begin("continuation"):
            with monitor.stage("continuation"):
                relaxation.sharpen(monitor)
                self._round(relaxation.x, project=False)

    def _reheat(self, metric: Floats) -> None:
        """Restart the continuation near the best point, as often as the mesh's size affords."""
        problem, progress = self._problem, self._progress
        attempts = min(60_000 // problem.grid.cell_count, 24)
        if problem.grid.cell_count < 200 or not problem.model.quadratic:
            attempts = min(attempts, 8)
        elif problem.grid.tdim == 1:  # there are no bands that would have to close
            attempts = 0
        for seed in range(self._notes.get("reheated", 0), attempts):
            assert progress.best is not None
            x = reheated(problem, metric, self._K, progress.best.x, seed)
            point = round_off(problem, x, self._budget, metric)
            self._notes["reheated"] = seed + 1
            if point is not None:
                self._monitor.record(
                    exchanged(problem, point, self._budget, metric, 3), feasible=True
                )

    def _round(self, x: Floats, project: bool) -> None:
        """Record the feasible points near x: by its largest cells, and by a piecewise fit."""
        problem, monitor = self._problem, self._monitor
        x = problem.space.project(x)
        point = round_off(problem, x, self._budget, self._analysis.metric)
        if point is not None:
            monitor.record(point, feasible=True)
        if (project or point is None) and self._projection is not None:
            point = self._projection.nearest(x, monitor, "fit" in self._analysis.kinds)
            if point is not None:
                monitor.record(point, feasible=True)

    @cached_property
    def _projection(self) -> Projection | None:
        problem, grid = self._problem, self._problem.grid
        if problem.constraint.grounded:
            return None
        weights = grid.mass
        if "fit" in self._analysis.kinds:  # the lumped Hessian
            hessian = problem.model.hessian(self._analysis.unconstrained.point.x)
            weights = (hessian @ np.ones(grid.n * grid.m)).reshape(grid.n, grid.m).mean(axis=1)
        return Projection(problem, self._budget, weights)

    def _finish(self) -> Outcome:
        problem, constraint, best = self._problem, self._problem.constraint, self._progress.best
        if best is None:
            raise self._none_found()
        try:
            best = spend(problem, best, self._budget)
            inactive = self._notes.get("inactive")
            space = problem.space if inactive else problem.flat_off(constraint.support(best.x))
            subproblem = Subproblem(problem, space, changing=not inactive)
            x = subproblem.solve(space.project(best.x), EXACT)
            self._monitor.record(Point(x, problem.model.value(x)), feasible=True)
        except Stopped:  # too late to matter
            pass
        except SolverError as reason:
            return self._salvage(reason)
        message = "f is minimal on the support found." + rounding_hint(problem)
        if not subproblem.converged:
            message = "The last solve did not converge: u is feasible, but not stationary."
        return self._outcome(x, subproblem.converged, message)

    def _salvage(self, reason: Exception) -> Outcome:
        """Return the best feasible point of a run that ends early."""
        problem, progress = self._problem, self._progress
        with self._monitor.stage("finish"):
            if progress.latest is not None and not progress.history[-1].feasible:
                try:
                    point = round_off(problem, progress.latest, self._budget, self._analysis.metric)
                except SolverError:
                    point = None
                if point is not None:
                    self._monitor.offer(point)
        if progress.best is not None:
            return self._outcome(
                progress.best.x, False, f"{reason} u is the best feasible point so far."
            )
        if progress.latest is None or not isinstance(reason, Stopped):
            raise reason
        return self._outcome(
            progress.latest, False, f"{reason} No feasible point was found so far."
        )

    def _outcome(self, x: Floats, converged: bool, message: str) -> Outcome:
        problem, analysis = self._problem, self._analysis
        x = problem.centred(x)
        bounds = [self._notes.get("bound")]
        if analysis.convex and converged and self._notes.get("exhaustive"):
            bounds.append(problem.model.value(x))
        elif analysis.convex and converged and not problem.constraint.grounded:
            bounds.append(analysis.unconstrained.bound())
        bound = max((b for b in bounds if b is not None), default=None)
        return Outcome(x, problem.constraint.support(x), converged, message, bound)

    def _none_found(self) -> InfeasibleError:
        grid = self._problem.grid
        return InfeasibleError(
            f"No function was found that meets the Dirichlet data with a support within K = "
            f"{self._K:.6g}. Different boundary values must be separated by a closed layer of "
            f"cells, of mean size {grid.volume / grid.cell_count:.3g}. Raise K or refine the mesh."
        )
