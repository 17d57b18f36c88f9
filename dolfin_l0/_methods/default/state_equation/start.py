"""The start: minimizers of f + μ TV(u) for falling μ, which place the regions roughly.

Each μ takes one gradient of f, and reweighted least squares on the quadratic model. If f is not
quadratic, these are Gauss-Newton steps, which the penalty and a line search keep short.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot, largest, totals
from ...._steps.monitor import Monitor, Point
from ...._steps.problem import Problem
from ...._steps.subproblem import Subproblem
from .knowledge import Evaluated, Knowledge
from .trials import Trials

# Outlines are drawn for these multiples of the budget, and shrunk later: cut open, they are lost.
WIDTHS = (1.25, 2.2, 1.6)
_FACTOR = 0.35
_MOST_WEIGHTS = 20
_MOST_CORRECTIONS = 4  # of the model, for one weight
_SMOOTHING = 0.02  # of a typical jump


@dataclass
class Path:
    """What a resumed run needs: the last minimizer, its weight, and the number of weights.

    ``reach`` is f at the minimizer that has segmented best.
    """

    x: Floats | None = field(default=None, metadata={"on": "vertices"})
    weight: float = 0.0
    steps: int = 0
    reach: float | None = None


def segmentations(path: Path, trials: Trials, K: float, monitor: Monitor) -> list[Floats]:
    """The best few piecewise constant functions along the path, which ends once they get worse."""
    knowledge, problem = trials.knowledge, trials.knowledge.problem
    found: list[tuple[float, int, Floats, Floats]] = []
    last, idle, clearly = math.inf, 0, 0.0
    for point in follow(path, knowledge, K):
        monitor.record(Point(point.x, point.objective))
        before, last = last, point.objective
        if 0 < last < 0.33 * before and path.steps < 8:  # f is still far from its level
            continue
        for x in trials.segmentation(point.x, WIDTHS[0]):
            x = with_best_values(trials, point, x)
            value = problem.model.value(x)
            clearly = 0.02 * min(abs(value), monitor.progress.history[0].objective - last)
            idle = 0 if not found or value < min(found)[0] - clearly else idle + 1
            found.append((value, len(found), x, point.x))
            path.reach = last if value == min(found)[0] else path.reach
        if idle >= problem.effort.path_patience and before - last < max(
            clearly, 0.3 * (min(found)[0] - last)
        ):
            break
    best = sorted(found)[:2]
    wider = (
        trials.segmentation(entry[3], w) for entry, w in zip(2 * best, WIDTHS[1:], strict=False)
    )
    return [entry[2] for entry in best] + [x for some in wider for x in some]


def height(problem: Problem, x: Floats) -> float:
    """About √w on a cell in which x made its largest jump at once."""
    grid, values = problem.grid, x.reshape(problem.fixed.shape)
    if not problem.constraint.on_values:
        values = values - totals(problem.comm, grid.mass @ values) / grid.volume
    # The edges that a jump crosses: those of a simplex's corner, or about 3/4 of a bisected box's.
    crossed = 3 * grid.corners**2 / 16 if grid.boxes else max(grid.corners - 1, 1)
    return math.sqrt(crossed * largest(problem.comm, np.square(values).sum(axis=1)))


def with_best_values(trials: Trials, point: Evaluated, x: Floats) -> Floats:
    """A segmentation with its values fitted on the model about a point, unless there are levels."""
    if trials.knowledge.problem.box.levels is not None:
        return x
    model = trials.knowledge.local_problem(point).model
    return trials.with_best_values(Evaluated(x, model.value(x), model.gradient(x), point.hessian))


def _constant_fit(knowledge: Knowledge) -> Floats:
    """The best function without a support, or the first guess if there is none."""
    problem = knowledge.problem
    space = problem.flat_off(np.zeros(len(problem.grid.cells), dtype=bool))
    if not space.consistent or problem.constraint.on_values:
        return problem.guess
    x = space.project(problem.guess)
    if not np.isfinite(problem.model.value(x)):
        return problem.guess
    return Subproblem(problem, space).solve(x, 1e-2, steps=6)


def follow(path: Path, knowledge: Knowledge, K: float | None) -> Iterator[Evaluated]:
    """Yield the minimizer for each weight, for as long as the caller finds them useful."""
    point = knowledge.evaluate(_constant_fit(knowledge) if path.x is None else path.x)
    knowledge.sketch(point.x)
    while path.steps < _MOST_WEIGHTS:
        local = knowledge.local_problem(point)
        x, weight = point.x, path.weight * _FACTOR
        if weight == 0:
            x, weight = _first_weight(local, x)
            if weight == 0:
                path.x = point.x
                yield point
                return
        x = _reweighted(local, start := x, weight, K)
        for _ in range(_MOST_CORRECTIONS):
            if not knowledge.corrected(point, x, local.model.value(x)):
                break
            local = knowledge.local_problem(point)
            x = _reweighted(local, start, weight, K)
        point = _damped(knowledge, point, x, weight, local.model.value(x), careful=K is None)
        path.x, path.weight, path.steps = point.x, weight, path.steps + 1
        yield point


def _reweighted(problem: Problem, x: Floats, weight: float, K: float | None) -> Floats:
    """Steps from x towards the minimizer of f + weight * TV."""
    subproblem, grid = Subproblem(problem, problem.space), problem.grid
    for _ in range(3):
        w, jump = _w(problem, x), variation(problem, x)
        if jump > 0:
            jump = height(problem, x) if K is None else jump / max(K, 1e-6 * grid.capacity)
        if jump == 0:
            x = _first_weight(problem, x)[0]
            continue
        stiffness = weight * grid.costs / np.sqrt(w + (_SMOOTHING * jump) ** 2)
        subproblem.penalize(problem.constraint.D2_transposed(stiffness))
        x = subproblem.solve(x, 0.05, steps=2)
    return x


def _w(problem: Problem, x: Floats) -> Floats:
    return problem.constraint.w(problem.constraint.D1(x))


def variation(problem: Problem, x: Floats) -> float:
    """TV(x), with the cells' costs."""
    return dot(problem.comm, problem.grid.costs, np.sqrt(_w(problem, x)))


def _first_weight(problem: Problem, x: Floats) -> tuple[Floats, float]:
    """A smooth step down from x, and a weight at which it is well worth its variation."""
    f, subproblem = problem.model, Subproblem(problem, problem.space)
    gradient = problem.box.projected(x, f.gradient(x))
    step = problem.box.projected(x, -subproblem.steepest_descent(gradient))
    slope, bend = (dot(problem.comm, step, v) for v in (gradient, f.hessian(x) @ step))
    if not (slope > 0 and bend > 0):
        return x, 0.0
    moved = problem.box.clip(x - slope / bend * step)
    size = variation(problem, moved - x)
    return moved, max(0.5 * (f.value(x) - f.value(moved)) / size, 0) if size else 0.0


def _damped(
    knowledge: Knowledge, old: Evaluated, x: Floats, weight: float, predicted: float, careful: bool
) -> Evaluated:
    """Shorten the step until f + μ TV falls, and renew the Hessian if it has misled.

    If ``careful``, a step that overshoots is halved even though f falls. A Hessian from its far end
    fits none of the later iterates, which then keep faint false regions. A budget squeezes those
    out, but a target or a price may not.
    """
    problem = knowledge.problem
    limit = old.objective + weight * variation(problem, old.x)
    for length in 0.4 ** np.arange(6):
        trial = problem.box.clip(old.x + length * (x - old.x))
        value = problem.model.value(trial)
        # The steps are for a smoothed TV, so a full one that lowers f is taken as it is.
        if (length == 1 and value <= old.objective) or value + weight * variation(
            problem, trial
        ) <= limit:
            break
    else:
        return old
    if careful and length == 1 and 0 <= old.objective - value < (old.objective - predicted) / 4:
        half = 0.5 * (old.x + trial)
        if problem.model.value(half) < value:
            trial, length = half, 0.5
    point = knowledge.evaluate(trial)
    misled = length < 1 or abs(value - predicted) > 0.3 * abs(old.objective - predicted)
    if misled:
        knowledge.sketch(point.x)
    return point
