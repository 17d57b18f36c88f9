"""The minimum of f on a support, under constraints and with an L¹ cost.

The constraints get the method of multipliers. |u| is linear within an orthant, so it becomes a
bound at zero, which changes its side where f gains by that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere, dot, largest, total, totals
from .._backend.tuning import Constraints
from .._constraint.box import Box
from .._constraint.subspace import Subspace
from .._objectives.evaluation import Evaluation
from .._objectives.lagrangian import Duals, Lagrangian
from .._objectives.limits import Limit, Multiplier
from .problem import Problem
from .quasi_newton import solve_exactly

# The shares of f that a fit of the extras may leave: in a search, and in a solve on a support
FINE, TIGHT = 1e-6, 1e-12


@dataclass(frozen=True)
class Polished:
    """The last point of a solve, which may miss the limits, and its multipliers.

    It is ``inexact`` if it has ended since the user's gradient disagrees with the values of f.
    """

    point: Evaluation
    duals: Duals
    converged: bool
    inexact: bool = False


def lagrangian(problem: Problem, duals: Duals, accuracy: float = FINE) -> Lagrangian:
    """The problem's, at these duals."""
    return Lagrangian(problem.model, problem.rules.limits, duals, accuracy)


def slope_of(
    problem: Problem, duals: Duals, k: int, entry: Floats, point: Evaluation, slope: Floats
) -> Floats:
    """The gradient of limit k's values times ``entry``, if f's own without |u| is ``slope``."""
    limit = problem.rules.limits[k]
    if limit.row is not None:
        return limit.row * entry.item()
    # With a multiplier of the natural size, the difference keeps its digits.
    factor = (dot(problem.comm, np.abs(slope), np.abs(point.x)) or 1.0) / limit.scale
    weights = list(duals.nothing().weights)
    weights[k] = Multiplier(factor * entry, 0.0)
    return (lagrangian(problem, Duals(tuple(weights))).of(point).gradient - slope) / factor


def slopes_at(problem: Problem, f: Lagrangian, point: Evaluation) -> Floats:
    """The gradient of a Lagrangian without the limits on one value, and then each of theirs."""
    rules = problem.rules
    plain = gradient = f.of(point).gradient
    if len(rules.linear) < len(rules.single) < len(rules.limits):
        plain = lagrangian(problem, f.duals.nothing()).of(point).gradient
    rows = (slope_of(problem, f.duals, k, np.ones((1, 1)), point, plain) for k in rules.single)
    return np.array([gradient, *rows])


def first_duals(problem: Problem, point: Evaluation) -> Duals:
    """No multipliers, and penalties that are stiff beside f near a point."""
    comm, weights = problem.comm, []
    if not problem.rules.limits:
        return Duals(())
    size = max(abs(point.objective), reach(problem, point) * total(comm, np.abs(point.gradient)))
    for limit, values in zip(problem.rules.limits, problem.rules.values(point), strict=True):
        rho = size / limit.scale**2 / math.sqrt(limit.sum(np.ones_like(values)))
        if limit.row is not None:
            along = limit.row / np.repeat(problem.grid.mass, problem.grid.m)
            rate = dot(comm, limit.row, along)
            slope = abs(dot(comm, point.gradient, along)) / rate / limit.scale
            rho = max(rho, slope, dot(comm, point.hessian() @ along, along) / rate**2)
        weights.append(
            Multiplier(np.zeros_like(values), Constraints.STIFF * (rho or limit.scale**-2))
        )
    return Duals(tuple(weights))


def reach(problem: Problem, point: Evaluation) -> float:
    """About the size of u's changes: the box's width, or a step against the gradient."""
    comm, box = problem.comm, problem.box
    if math.isfinite(width := largest(comm, box.upper - box.lower)):
        return width or 1.0
    way = box.projected(point.x, point.gradient) / np.repeat(problem.grid.mass, problem.grid.m)
    bend = dot(comm, way, point.hessian() @ way)
    step = dot(comm, way, point.gradient) / bend * largest(comm, np.abs(way)) if bend > 0 else 0.0
    return step or largest(comm, np.abs(point.x)) or 1.0


def updated(problem: Problem, duals: Duals, point: Evaluation, growth: float = 1.0) -> Duals:
    """The next multipliers. The penalties of limits that are missed grow by a factor."""
    weights = []
    for limit, weight in zip(problem.rules.limits, duals.weights, strict=True):
        missed = limit.excess(values := point.quantity(limit)) > limit.slack(point.x)
        rho = weight.rho * (growth if missed else 1)
        weights.append(Multiplier(limit.pull(values, weight), rho))
    return replace(duals, weights=tuple(weights))


def polish(
    problem: Problem,
    space: Subspace,
    x: Floats,
    duals: Duals,
    report: Callable[[Evaluation], None],
) -> Polished:
    """Start from x and these multipliers. The penalties of the result are the given ones.

    It reports each round of the multipliers or, without any, each Newton step.
    """
    limits, now, inside = problem.rules.limits, Duals(duals.weights), space
    point, each = problem.at(space.project(x)), None if limits else lambda own: report(own.plain)
    signs, before, stalls = _signs(problem, space, point, now), np.full(len(limits), np.inf), 0
    for _ in range(40):
        if problem.rules.l1 is not None:
            now = replace(now, signs=np.where(signs < 0, -1.0, 1.0))
            inside = space.within(_orthant(space.box, signs < 0))
        f = lagrangian(problem, now, TIGHT)
        end, solve = solve_exactly(problem.with_model(f), inside, x, each)
        point, x, old = end.plain, end.x, now
        if limits:
            report(point)
        now, signs = updated(problem, now, point), _signs(problem, space, point, now)
        turned = anywhere(problem.comm, (signs * old.signs < 0) & (np.abs(signs) > 1 + 1e-9))
        shifts = np.array([*map(_shift, limits, old.weights, now.weights)])
        slow = (shifts > 1) & (shifts > before / 10)
        stalls = stalls + 1 if (slow & (shifts > 0.8 * before)).any() else 0
        if (done := not turned and (shifts <= 1).all()) or stalls > 5:
            break
        pairs, before = zip(now.weights, slow, strict=True), shifts
        now = replace(now, weights=tuple(replace(w, rho=w.rho * 10**s) for w, s in pairs))
    if (exact := onto_limits(problem, inside, x)) is not x:
        point = f.at(exact).plain
    weights = (replace(w, rho=own.rho) for w, own in zip(now.weights, duals.weights, strict=True))
    converged = bool(done) and solve.converged and not point.tired
    return Polished(point, Duals(tuple(weights), np.clip(signs, -1, 1)), converged, solve.inexact)


def onto_limits(problem: Problem, space: Subspace, x: Floats) -> Floats:
    """A point of the space near x at which the linear limits hold, if one is found.

    Values on a bound stay there if the others suffice.
    """
    limits, comm = problem.rules.linear, problem.comm
    if not limits or space.size == 0:
        return x
    rows = np.array([limit.row for limit in limits])
    mass = np.repeat(problem.grid.mass, problem.grid.m)
    ways = np.array([space.P @ space.means(row / mass) for row in rows])
    lower, upper = space.box.lower.ravel(), space.box.upper.ravel()
    active = np.zeros(len(limits), dtype=bool)
    for attempt in range(40):
        values = [limit.at(x) for limit in limits]
        gaps = np.array(
            [(np.clip(v, c.lower, c.upper) - v).item() for c, v in zip(limits, values, strict=True)]
        )
        missed = np.abs(gaps) > [c.slack(x) / 2 for c in limits]
        if not missed.any():
            break
        active = active | missed
        inward = -(gaps @ ways)
        free = (lower < x) & (x < upper) if attempt < 3 else space.box.projected(x, inward) != 0
        gram = totals(comm, rows[active] @ (ways[active] * free).T)
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        steps = (
            scale * np.linalg.lstsq(gram * np.outer(scale, scale), scale * gaps[active], 1e-12)[0]
        )
        x = space.box.clip(x + free * np.sum(steps[:, None] * ways[active], axis=0))
    return x


def _shift(limit: Limit, old: Multiplier, new: Multiplier) -> float:
    """How far the values are from where the multipliers want them, over what will do."""
    enough = limit.tolerance / 2 or 1e-9 * limit.scale
    return largest(limit.comm, np.abs(new.multipliers - old.multipliers)) / old.rho / enough


def _signs(problem: Problem, space: Subspace, point: Evaluation, duals: Duals) -> Floats:
    """Those of a point. Where it is zero, the slope of |u| that would balance the rest of f."""
    x = point.x
    if (l1 := problem.rules.l1) is None or space.size == 0:
        return np.zeros_like(x) if l1 is None else np.sign(x)
    slope = lagrangian(problem, Duals(duals.weights)).of(point).gradient
    slope, l1 = (space.P @ space.P.transposed_times(v) for v in (slope, l1))
    floor = 1e-30 * (total(problem.comm, np.abs(slope)) or 1.0)
    return np.where(x == 0, -space.box.projected(x, slope) / np.maximum(l1, floor), np.sign(x))


def _orthant(box: Box, negative: Mask) -> Box:
    negative = negative.reshape(box.lower.shape)
    zero = np.clip(0.0, box.lower, box.upper)
    return Box(np.where(negative, box.lower, zero), np.where(negative, zero, box.upper), True)
