"""The multipliers that best balance ∇f at a given point."""

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import anywhere, totals
from .._constraint.subspace import Subspace
from .._objectives.evaluation import Evaluation
from .._objectives.lagrangian import Duals
from .._objectives.limits import Multiplier
from .polishing import lagrangian, slope_of
from .problem import Problem

MOST = 1000  # active conditions, each of which may take a gradient


def balanced(problem: Problem, space: Subspace, point: Evaluation) -> Floats | None:
    """The Lagrangian's gradient without the L¹ cost, for the multipliers that leave least of it.

    They have the right signs, and are zero for limits with room. None if too many have none.
    """
    from scipy.optimize import lsq_linear  # slow to import, and seldom needed

    x, zeros = (
        point.x,
        tuple(Multiplier(np.zeros_like(values), 0.0) for values in problem.rules.values(point)),
    )
    slope, active = lagrangian(problem, Duals(zeros)).of(point).gradient, _active(problem, point)
    if len(active) > MOST:
        return None
    if not active or space.size == 0:
        return slope
    rows = []
    for k, rank, entry, *_ in active:
        unit = np.zeros_like(zeros[k].multipliers)
        if rank in (-1, problem.comm.rank):
            unit.flat[entry] = 1
        rows.append(slope_of(problem, Duals(zeros), k, unit, point, slope))
    A, g = space.P.times_rows(np.array(rows), transpose=True), space.P.transposed_times(slope)
    l1 = 0 * x if problem.rules.l1 is None else problem.rules.l1
    kinks, g = (
        space.P.transposed_times(l1 * (x == 0)),
        g + space.P.transposed_times(l1 * np.sign(x)),
    )
    sizes = np.sqrt(totals(problem.comm, np.square(A).sum(axis=1))) + 1e-300
    A, ends = A / sizes[:, None], np.array([entry[3:] for entry in active]).T
    inside = (
        (space.room(x, np.ones_like(g)) > 0) & (space.room(x, -np.ones_like(g)) > 0) & (kinks == 0)
    )
    counted, shift, duals = inside, np.zeros_like(g), np.zeros(len(A))
    for _ in range(20):  # values at a bound or a kink count only while they are pushed off it
        both = np.vstack([A, g - shift]) * counted
        root = np.vstack(problem.comm.allgather(_triangle(both.T)))
        top = np.abs(root[:, -1]).max() or 1.0
        fit = lsq_linear(root[:, :-1], -root[:, -1] / top, ends, method="bvls", tol=1e-14)
        duals = problem.comm.bcast(top * fit.x)
        left = g + duals @ A
        shift = np.clip(left, -kinks, kinks)
        counted, before = inside | ((left != shift) & (space.room(x, left) > 0)), counted
        if not anywhere(problem.comm, counted != before):
            break
    return slope + (duals / sizes) @ np.array(rows)


def _triangle(columns: Floats) -> Floats:
    """A square matrix whose columns have the same inner products."""
    return np.linalg.qr(np.vstack([columns, np.zeros((columns.shape[1],) * 2)]), mode="r")


def _active(problem: Problem, point: Evaluation) -> list[tuple[int, int, int, float, float]]:
    """Each value at a bound: its limit, rank and place, and the range of its multiplier."""
    found: list[tuple[int, int, int, float, float]] = []
    for k, limit in enumerate(problem.rules.limits):
        values, near = point.quantity(limit), limit.slack(point.x) + 1e-8 * limit.scale
        low, high = (values <= limit.lower + near).ravel(), (values >= limit.upper - near).ravel()
        rank = problem.comm.rank if limit.pointwise and limit.comm.size > 1 else -1
        own = [
            (k, rank, int(j), -np.inf if low[j] else 0.0, np.inf if high[j] else 0.0)
            for j in np.flatnonzero(low | high)[: MOST + 1]
        ]
        found += (
            own if rank < 0 else [entry for part in problem.comm.allgather(own) for entry in part]
        )
    return found
