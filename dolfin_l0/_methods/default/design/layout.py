"""The continuation from a grey design to a sharp one, with the budget as one of its conditions."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import total
from ...._backend.tuning import Designs
from ...._constraint.box import Box
from ...._constraint.subspace import Subspace
from ...._objectives.evaluation import Evaluation, NoDerivativeError
from ...._objectives.lagrangian import Duals
from ...._objectives.limits import Multiplier
from ...._steps.monitor import saved_as
from ...._steps.polishing import lagrangian, slopes_at, updated
from ...._steps.problem import Problem
from .asymptotes import Asymptotes
from .shapes import Shapes

Row = tuple[float, Floats]
"""A condition's excess, and its derivative by u."""


@saved_as("drawing")
@dataclass
class LayoutState:
    """What a resumed run needs.

    Attributes:
        x: The field, as values of u; ``widths`` are its poles' distances likewise.
        halfway: The design when it began to sharpen, and ``greyness`` how grey it was.
        pressure: The share by which f then fell for a share more of K.
    """

    x: Floats | None = field(default=None, metadata={"on": "vertices"})
    widths: Floats | None = field(default=None, metadata={"on": "vertices"})
    halfway: Floats | None = field(default=None, metadata={"on": "vertices"})
    step: int = 0
    greyness: float = 0.0
    pressure: float = 0.0


class Layout:
    """One series of steps with moving asymptotes.

    Attributes:
        duals: It updates them as it goes.
        converged: Whether the steps `within` a space have come to rest.
    """

    def __init__(self, problem: Problem, shapes: Shapes, K: float, duals: Duals) -> None:
        self._problem, self._shapes, self._K, self.duals = problem, shapes, K, duals
        # The method is for inequalities, so each limit of one value has a side that counts.
        limits = problem.rules.limits
        self._sides = {k: 1.0 if limits[k].upper < math.inf else -1.0 for k in problem.rules.single}
        self._limited, self.converged = problem.grid.budget(K) < problem.grid.total_units, False
        self._good: Floats | None = None

    def sharpening(self, state: LayoutState, thickness: float) -> Iterator[Evaluation]:
        """Take the steps that are left, and give each design once ``state`` covers it."""
        shapes = self._shapes
        assert state.x is not None
        z = self._begin(self._problem.box, state.x)
        if state.widths is not None:
            self._mma.widths = shapes.scaled(state.widths)
        while state.step < Designs.STEPS:
            progress, state.step = state.step / (Designs.STEPS - 1), state.step + 1
            sharpness = _between(Designs.SHARPNESS, progress)
            shapes.blur_by(_between(Designs.RADII, progress) * thickness)
            x, slope, between = shapes.design(z, sharpness)
            rows = list(self._budget(x, between, progress, state))
            z, trial = self._step(
                z,
                x,
                rows,
                partial(shapes.pulled_back, slope),
                2 / sharpness,
                state.step,
            )
            state.x, state.widths = (shapes.low + shapes.span * a for a in (z, self._mma.widths))
            if trial is not None and self._limited and progress < 0.5:
                pressure = (
                    self._mma.multipliers[len(self._sides)] * self._K / (abs(trial.objective) or 1)
                )
                state.pressure, state.halfway = 0.8 * state.pressure + 0.2 * float(pressure), x
            if trial is not None:
                yield trial

    def within(self, space: Subspace, x: Floats, tolerance: float = 1e-7) -> Iterator[Evaluation]:
        """Steps in a space of u itself, until several change f by less than this share."""
        shapes, mass, box, values = (
            self._shapes,
            self._problem.grid.mass,
            space.box,
            deque[float](maxlen=5),
        )
        z, self.converged = self._begin(box, x), space.size == 0
        low, high = (shapes.scaled(end.ravel()) for end in (box.lower, box.upper))

        def pulled_back(row: Floats) -> Floats:
            return shapes.span * mass * (space.P @ space.means(row / mass))

        for step in range(0 if self.converged else 4 * Designs.STEPS):
            x = space.project(shapes.low + shapes.span * z)
            x = np.where(z <= low, box.lower.ravel(), np.where(z >= high, box.upper.ravel(), x))
            z, trial = self._step(z, x, [], pulled_back, 1.0, step + 1)
            if trial is not None:
                values.append(trial.objective)
                yield trial
                quiet = len(values) == values.maxlen and np.ptp(values) <= tolerance * abs(
                    values[0]
                )
                rules = self._problem.rules
                held = (
                    c.excess(v) <= c.tolerance + 1e-4 * c.scale * (c.row is not None)
                    for c, v in zip(rules.limits, rules.values(trial), strict=True)
                )
                if quiet and all(held):
                    self.converged = True
                    return

    def _begin(self, box: Box, x: Floats) -> Floats:
        ends = [self._shapes.scaled(end.ravel()) for end in (box.lower, box.upper)]
        self._mma = Asymptotes(self._problem.comm, self._problem.grid.mass, *ends)
        return np.clip(self._shapes.scaled(x), *ends)

    def _step(
        self,
        z: Floats,
        x: Floats,
        rows: list[Row],
        pulled_back: Callable[[Floats], Floats],
        widest: float,
        count: int,
    ) -> tuple[Floats, Evaluation | None]:
        """The next field, and the trial of this one's design x unless f has failed there."""
        problem, mma = self._problem, self._mma
        try:
            trial, gradient, own = self._evaluated(x)
        except NoDerivativeError:
            if self._good is None:
                raise
            mma.widths = mma.widths / 2
            return (z + self._good) / 2, None
        rows, self._good = [*own, *rows], z
        slopes = [pulled_back(row) for row in (gradient, *(row for _, row in rows))]
        z = mma.step(
            z, np.array(slopes), np.array([excess for excess, _ in rows]), min(widest, 0.5)
        )
        weights = list(self.duals.weights)
        for k, new in enumerate(updated(problem, self.duals, trial, 1.2).weights):
            weights[k] = new if count % 4 == 0 and k not in self._sides else weights[k]
        for (k, side), multiplier in zip(list(self._sides.items()), mma.multipliers, strict=False):
            value = trial.quantity(limit := problem.rules.limits[k])
            weights[k] = Multiplier(np.array([[side * multiplier]]), weights[k].rho)
            if multiplier == 0 and limit.excess(value) > 0:
                self._sides[k] = 1.0 if value > limit.upper else -1.0
        self.duals = Duals(tuple(weights))
        return z, trial

    def _evaluated(self, x: Floats) -> tuple[Evaluation, Floats, list[Row]]:
        """The gradient has the penalties of limits with many values, and the others have rows."""
        problem, rules, rows = self._problem, self._problem.rules, []
        f = lagrangian(problem, self.duals.without(rules.single))
        if not math.isfinite((trial := lagrangian(problem, self.duals).at(x).plain).objective):
            raise NoDerivativeError("The objective is NaN or infinite between the levels.")
        gradient, *slopes = slopes_at(problem, f, trial)
        for (k, side), slope in zip(self._sides.items(), slopes, strict=True):
            end = rules.limits[k].upper if side > 0 else rules.limits[k].lower
            rows.append((side * (trial.quantity(rules.limits[k]) - end).item(), side * slope))
        return trial, gradient + (0 if rules.l1 is None else rules.l1 * np.sign(x)), rows

    def _budget(
        self, x: Floats, between: Floats, progress: float, state: LayoutState
    ) -> Iterator[Row]:
        """The total variation stands for the support, as it may once little is grey."""
        grid, shapes = self._problem.grid, self._shapes
        if self._limited:
            size, slope = shapes.variation(x)
            ratio = self._problem.constraint.measure(shapes.rounded(x)) / size if size else 1.0
            ratio = 1 + (min(max(ratio, 0.5), 2) - 1) * min(max(4 * progress - 2, 0), 1)
            yield ratio * size - self._K, ratio * slope
        greyness = total(grid.comm, 4 * grid.mass * between * (1 - between))
        if progress < 0.5:
            state.greyness = greyness
        else:
            slope = 4 * grid.mass * (1 - 2 * between) * (len(shapes.levels) - 1) / shapes.span
            yield greyness - state.greyness * Designs.GREY ** (2 * progress - 1), slope


def _between(ends: tuple[float, float], progress: float) -> float:
    return float(ends[0] ** (1 - progress) * ends[1] ** progress)
