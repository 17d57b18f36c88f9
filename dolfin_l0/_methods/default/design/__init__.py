"""The strategy for designs: compliances and energies, of which Gauss-Newton is no model.

It needs gradients alone. A continuation with moving asymptotes lays the design out, and changes of
level along its outlines then meet the budget and the limits exactly.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...._backend.arrays import Floats, Mask
from ...._backend.collective import dot, total
from ...._backend.tuning import Designs
from ...._objectives.evaluation import Evaluation
from ...._steps.flips import Walk
from ...._steps.goal import Goal
from ...._steps.monitor import Monitor, Task
from ...._steps.polishing import Polished, lagrangian, onto_limits
from ...._steps.quasi_newton import DENSE
from ...._steps.rounding import density
from ..analysis import Analysis
from ..ruled import Ruled
from .layout import Layout, LayoutState
from .shapes import Shapes


class Design(Ruled):
    """For a scalar u in a finite box."""

    def __init__(self, analysis: Analysis, goal: Goal, monitor: Monitor) -> None:
        super().__init__(analysis, goal, monitor)
        self._shapes, self._drawing = Shapes(self.problem), monitor.progress.state(LayoutState)

    def stages(self, initial: Floats | None) -> Iterator[Task]:
        if initial is not None and self.K / 4 <= self.rules.measure(initial) <= 2 * self.K:
            yield Task("initial", lambda: self._shape(lambda: initial))
            yield Task("initial", self.propose_guess, anew=True)
            return
        if not self.problem.grid.buys_nothing(self.budget):
            yield Task("layout", lambda: self._lay_out(initial))
            yield Task("outlines", lambda: self._shape(self._laid_out))
            yield Task("shrinking", self._shrink)
        if self._drawing.pressure > Designs.TIGHT or self.monitor.progress.best is None:
            yield Task("carving", lambda: self._shape(self._filled))
            yield Task("carving anew", lambda: self._shape(self._full))
        if self.free:
            yield Task("values", self._free_the_values)

    def solve_if_trivial(self) -> bool:
        """It never is: even without a budget, f has many minima."""
        self.begin()
        return False

    def polished(self, x: Floats, support: Mask | None) -> Polished:
        """Moving asymptotes come near. Newton's method ends it where it can learn the Hessian."""
        problem = self.problem
        space = problem.space if support is None else problem.flat_off(support)
        layout = Layout(problem, self._shapes, self.K, self.duals)
        trial = self.trial(x := space.project(x))
        for trial in layout.within(space, x):
            self.consider(trial)
        self.duals = layout.duals
        if space.size <= DENSE:
            return super().polished(trial.x, support)
        self.consider(trial := self.trial(onto_limits(problem, space, trial.x)))
        return Polished(trial, self.duals, layout.converged)

    def salvage(self, x: Floats) -> Evaluation | None:
        trial = self.trial(self.flips(self._shapes.levels).repaired(self._shapes.rounded(x), x))
        return trial if self.is_feasible(trial) else None

    def _laid_out(self) -> Floats:
        return self._grey() if self.state.x is None else self.state.x

    def _grey(self) -> Floats:
        """The middle of the box, as far as the linear limits allow."""
        problem, shapes = self.problem, self._shapes
        middle = problem.box.clip(np.full_like(problem.guess, shapes.low + shapes.span / 2))
        return onto_limits(problem, problem.space, middle)

    def _full(self) -> Floats:
        """The end of the box that f prefers."""
        problem = self.problem
        f = lagrangian(problem, self.duals.without(self.rules.straight))
        rises = total(problem.comm, f.at(self._grey()).gradient) > 0
        return self._shapes.rounded((problem.box.lower if rises else problem.box.upper).ravel())

    def _filled(self) -> Floats:
        """The half-way design, grown until enough of its holes have closed."""
        shapes, grid, full = self._shapes, self.problem.grid, self._full()
        if self._drawing.halfway is None:
            return full
        ends = self.problem.box.lower.ravel(), self.problem.box.upper.ravel()
        void = np.where(shapes.scaled(full) > 0.5, *ends)
        filling = 1 - np.abs(self._drawing.halfway - full) / shapes.span
        for radius in np.geomspace(0.003, 1, 30) * grid.volume ** (1 / grid.tdim):
            shapes.blur_by(radius)
            x = shapes.rounded(np.where(shapes.blurred(filling * grid.mass) > 0.15, full, void))
            if self.rules.measure(x) <= Designs.FILLED * self.K:
                return x
        return full

    def _lay_out(self, initial: Floats | None) -> None:
        shapes, drawing, grid, grey = self._shapes, self._drawing, self.problem.grid, self._grey()
        if drawing.x is None:
            drawing.x = self.state.x = grey if initial is None else initial
        share = dot(grid.comm, grid.mass, shapes.scaled(grey)) / grid.volume
        layout = Layout(self.problem, shapes, self.K, self.duals)
        for trial in layout.sharpening(drawing, shapes.thickness(share, self.K)):
            self.duals, self.state.x = layout.duals, trial.x
            self.consider(trial, saved=True)
        drawing.x = drawing.widths = None

    def _shape(self, start: Callable[[], Floats]) -> None:
        steps = int(Designs.FLIPS * min(max(Designs.FINE / self.problem.grid.unknowns, 0.25), 1))
        self.duals = self.flip(lambda: self._shapes.rounded(start()), steps, self._shapes.levels)[1]

    def _shrink(self) -> None:
        """Go on from the half-way design if it was better. Sharpening may have broken a member."""
        halfway, progress = self._drawing.halfway, self.monitor.progress
        if halfway is None or progress.best is None:
            return
        begun = Walk in progress.states
        if begun or self.trial(self._shapes.rounded(halfway)).objective < progress.best.objective:
            self._shape(lambda: halfway)

    def _free_the_values(self) -> None:
        """Regions of other values than the bounds may do better, if f does not punish them."""
        problem = self.problem
        layout, trial = Layout(problem, self._shapes, self.K, self.duals), None
        for trial in layout.within(problem.space, self._grey(), 1e-4):
            self.consider(trial)
        if trial is None:
            return
        scores = problem.grid.per_cost(density(problem, trial.x, None))
        support = problem.constraint.largest(scores, self.budget)
        if not (self.unlimited or problem.constraint.on_values):
            fit = self.projection.fit(trial.x, self.monitor)
            support = support if fit is None else problem.constraint.support(fit)
        if problem.flat_off(support).consistent:
            self.polished(trial.x, support)
