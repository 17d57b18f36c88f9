"""The default method: a start that suits the objective, local improvement, an exact finish."""

from functools import cached_property, partial

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import anywhere, dot
from .._backend.solvers import SolverError
from .._objectives.model import Curvature
from .bound import Unconstrained
from .cuts import staircases
from .exchange import exchanged, spend
from .finish import InfeasibleError, density, forced_cells, round_off, rounding_hint, settle
from .monitor import Monitor, Outcome, Point, Stopped
from .problem import Problem
from .projection import Projection, descend
from .relaxation import Relaxation, reheated
from .reweighting import reweight
from .subproblem import EXACT, Subproblem


class Default:
    """The part of the work that serves every K."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def unconstrained(self) -> Unconstrained:
        """The minimizer without a budget."""
        return Unconstrained(self.problem)

    @cached_property
    def curvature(self) -> Curvature | None:
        """The Hessian cell by cell, at the unconstrained minimizer if that matters."""
        problem = self.problem
        if not problem.model.assembled:
            return None
        fixed_hessian = problem.model.quadratic or problem.constraint.grounded
        return problem.curvature(problem.guess if fixed_hessian else self.unconstrained.point.x)

    @cached_property
    def kinds(self) -> set[str]:
        """Which starts suit f: one for gradient energies, one for data fits, one for the rest."""
        grid = self.problem.grid
        if self.problem.constraint.grounded or self.curvature is None:
            return {"reweighting"}
        stiffness = self.curvature.stiffness
        kinds = set()
        if grid.measure(stiffness > 1) > 0.05 * grid.volume:
            kinds.add("relaxation")
        if grid.measure(stiffness < 100) > 0.5 * grid.volume or not kinds:
            kinds.add("fit")
        self.problem.mass_like = kinds == {"fit"} and not anywhere(grid.comm, stiffness > 1)
        return kinds

    @cached_property
    def metric(self) -> Floats | None:
        """The cell energies, with a floor where the Hessian has none to stiffen."""
        if "relaxation" not in self.kinds:
            return None
        assert self.curvature is not None
        problem, metric = self.problem, self.curvature.metric
        nu = problem.grid.volumes
        unit = nu / problem.squared_widths
        level = metric.mean(axis=1) / unit
        mean = dot(problem.comm, nu, np.abs(level)) / problem.grid.volume
        weak = level <= (0.0 if problem.model.quadratic else 1e-3 * mean)
        if not anywhere(problem.comm, weak):
            return metric
        return np.where(weak[:, None], 1e-3 * mean * unit[:, None], metric)

    @property
    def convex(self) -> bool:
        """Whether f is proven to be convex."""
        return self.problem.model.quadratic and self.curvature is not None and self.curvature.convex

    def run(self, K: float, initial: Floats | None, monitor: Monitor) -> Outcome:
        """Solve for one K. A feasible point that the monitor holds already is a candidate."""
        return _Run(self, K, monitor).solve(initial)


class _Run:
    """One K. Stages note in the progress that they are done, so that a resumed run skips them."""

    def __init__(self, method: Default, K: float, monitor: Monitor) -> None:
        self._method, self._problem, self._K, self._monitor = method, method.problem, K, monitor
        self._budget = method.problem.grid.budget(K)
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
        method, monitor, grid = self._method, self._monitor, self._problem.grid
        with monitor.stage("start"):
            kinds = method.kinds
            if self._is_trivial():
                return
        if "relaxation" in kinds and (initial is None or self._separable):
            self._relax(sharpen=initial is None)
        if initial is not None:
            if self._begin("initial"):
                with monitor.stage("initial"):
                    self._round(initial, project="relaxation" not in kinds)
        else:
            if "fit" in kinds and self._begin("fit"):
                with monitor.stage("fit"):
                    self._round(method.unconstrained.point.x, project=True)
            if "reweighting" in kinds and self._begin("reweighting"):
                with monitor.stage("reweighting"):
                    reweight(self._problem, self._K, partial(self._round, project=True), monitor)
        self._begin("improvement")
        with monitor.stage("improvement"):
            if self._progress.best is None:
                self._find_feasible()
            if self._progress.best is None:
                raise self._none_found()
            if "fit" in kinds and self._projection is not None:
                descend(self._projection, 1.0, 12 if grid.cell_count < 200_000 else 3, monitor)
            elif "reweighting" in kinds and self._projection is not None:
                descend(
                    self._projection, self._projection.reach(self._progress.best.x), 40, monitor
                )
            if "fit" not in kinds or "relaxation" in kinds or grid.cell_count < 3000:
                if method.metric is not None:
                    self._reheat(method.metric)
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
        problem, metric, best = self._problem, self._method.metric, self._progress.best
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
        problem, method, grid = self._problem, self._method, self._problem.grid
        if not anywhere(grid.comm, grid.units <= self._budget):
            point = round_off(problem, problem.guess, self._budget)
            self._notes["exhaustive"] = True
        elif self._budget == grid.total_units or "reweighting" not in method.kinds:
            point = method.unconstrained.point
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

    @property
    def _separable(self) -> bool:
        method, curvature = self._method, self._method.curvature
        assert curvature is not None
        return method.convex and curvature.separable and method.metric is curvature.metric

    def _relax(self, sharpen: bool) -> None:
        method, monitor, progress = self._method, self._monitor, self._progress
        assert method.metric is not None
        with monitor.stage("relaxation"):
            x = method.unconstrained.point.x
            if progress.cells is not None and progress.latest is not None:
                x = progress.latest
            relaxation = Relaxation(self._problem, method.metric, self._K, x, progress.cells)
            if self._begin("relaxation"):
                prover = method.unconstrained if self._separable else None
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
        point = round_off(problem, x, self._budget, self._method.metric)
        if point is not None:
            monitor.record(point, feasible=True)
        if (project or point is None) and self._projection is not None:
            point = self._projection.nearest(x, monitor, "fit" in self._method.kinds)
            if point is not None:
                monitor.record(point, feasible=True)

    @cached_property
    def _projection(self) -> Projection | None:
        problem, grid = self._problem, self._problem.grid
        if problem.constraint.grounded:
            return None
        weights = grid.mass
        if "fit" in self._method.kinds:  # the lumped Hessian
            hessian = problem.model.hessian(self._method.unconstrained.point.x)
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
                    point = round_off(problem, progress.latest, self._budget, self._method.metric)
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
        problem, method = self._problem, self._method
        x = problem.centred(x)
        bounds = [self._notes.get("bound")]
        if method.convex and converged and self._notes.get("exhaustive"):
            bounds.append(problem.model.value(x))
        elif method.convex and converged and not problem.constraint.grounded:
            bounds.append(method.unconstrained.bound())
        bound = max((b for b in bounds if b is not None), default=None)
        return Outcome(x, problem.constraint.support(x), converged, message, bound)

    def _none_found(self) -> InfeasibleError:
        grid = self._problem.grid
        return InfeasibleError(
            f"No function was found that meets the Dirichlet data with a support within K = "
            f"{self._K:.6g}. Different boundary values must be separated by a closed layer of "
            f"cells, of mean size {grid.volume / grid.cell_count:.3g}. Raise K or refine the mesh."
        )
