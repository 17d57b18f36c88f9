"""Chains of moves on a line: a switch shifts, a piece appears, vanishes or takes another value.

A long line is cut into stretches that change as one. They are single cells near the switches.
"""

import math
from typing import Any

import numpy as np

from ...._backend.arrays import Floats, Ints
from ...._backend.kernels import Kernels
from ...._backend.tuning import Switches
from ...._steps.goal import Goal
from ...._steps.problem import Problem
from .model import MOST, LineHessian, even_edges, flat, stretches

KERNELS = Kernels(__file__)

Cuts = list[tuple[Floats, float]]
"""Further conditions under levels: a row, and the most that its product with x may be."""


class LineMoves:
    """The moves from ``start``, a vector of the whole line, at which f has this ``slope``."""

    def __init__(
        self, problem: Problem, goal: Goal, H: LineHessian, start: Floats, slope: Floats, cuts: Cuts
    ) -> None:
        grid, rules, box, line = problem.grid, problem.rules, problem.box, problem.rules.line
        assert line is not None
        self._comm, ends = problem.comm, [flat(line, end.ravel()) for end in (box.lower, box.upper)]
        edges = _edges(
            even_edges(line, MOST),
            start.reshape(grid.m, -1),
            (ends[0] == ends[1]).reshape(grid.m, -1),
        )
        rows = self._rows = stretches(line, edges)
        firsts = rows.indptr[:-1]
        self._start, self._slope = start[firsts], _summed(rows @ slope)
        dense = H.on(rows)
        lower, upper = np.maximum.reduceat(ends[0], firsts), np.minimum.reduceat(ends[1], firsts)
        levels, (A, low, high) = np.empty(0), np.zeros((3, 0, len(start)))
        if box.levels is not None:
            levels, (A, low, high) = box.levels, _limits(problem, start, cuts)
        self._task = KERNELS.Task(
            n=len(edges) - 1, m=grid.m, lower=lower, upper=upper, S=_summed(_summed(dense).T),
            l1=_summed(rows @ (0 * start if rules.l1 is None else flat(line, rules.l1))),
            levels=levels, level_count=len(levels), rows=len(A), A=_summed((rows @ A.T).T),
            low=low, high=high, **_support(problem, goal, edges),
        )  # fmt: skip
        # The heat lies between what all of f can gain, and what one stretch costs.
        bend = max(float(np.median(dense.diagonal())), 1e-300)
        reach = np.minimum(upper - lower, np.abs(rows @ slope).mean() / bend + np.abs(start).max())
        height = float(np.ptp(levels) if len(levels) else reach.max())
        self._hot = height * np.abs(self._slope[1:] - self._slope[:-1]).sum() + height**2 * bend
        self._cold = bend * height**2 * 1e-3

    def ends(self, chains: int, gain: float, random: np.random.Generator) -> list[Floats]:
        """The best feasible points of so many chains, the best first. f may fall by ``gain``."""
        moves = int(np.clip(Switches.MOVES * len(self._start), 20_000, 300_000))
        top = min(self._hot, gain or math.inf) or 1.0
        plans = [
            (top * 10 ** random.uniform(-3, -0.5), random.integers(2**62)) for _ in range(chains)
        ]
        found = []
        for hot, seed in plans[self._comm.rank :: self._comm.size]:
            x, slope, best = self._start.copy(), self._slope.copy(), np.empty_like(self._start)
            cold = float(np.clip(self._cold, 1e-7 * hot, 1e-2 * hot))
            if (
                energy := KERNELS.anneal(self._task, x, slope, hot, cold, 0.85, moves, seed, best)
            ) < math.inf:
                found.append((energy, seed, best))
        everyone = sorted(
            (end for own in self._comm.allgather(found) for end in own), key=lambda end: end[:2]
        )
        return [self._rows.T @ end[2] for end in everyone]


def _edges(even: Ints, start: Floats, held: Floats) -> Ints:
    """With those of the start's pieces and of Dirichlet data, and some beside them."""
    size = start.shape[1]
    marks = 1 + np.flatnonzero((np.diff(start) != 0).any(axis=0) | np.diff(held).any(axis=0))
    steps = 2 ** np.arange(int(np.log2(size / (len(even) - 1))) + 1)
    steps = steps[: max(MOST // (2 * len(start) * len(marks) + 1), 0)]
    near = np.add.outer(marks, np.concatenate([[0], steps, -steps]))
    return np.union1d(even, np.clip(near, 0, size)).astype(np.int64)


def _support(problem: Problem, goal: Goal, edges: Ints) -> dict[str, Any]:
    """Where the stretches lie, what they and the links between them cost, and what may be spent."""
    grid, rules, line = problem.grid, problem.rules, problem.rules.line
    assert line is not None
    costs, (place, link) = grid.units * grid.unit, np.zeros((2, line.size))
    if grid.corners == 1:
        place = line.gathered(np.repeat(grid.around(costs), grid.m))[:, 0]
    else:
        link[:-1] = line.between(costs)
    budgets = np.array([grid.budget(K) * grid.unit for K in rules.budgets or [goal.limit]])
    cell, lasts = grid.capacity / grid.cell_count or 1.0, edges[1:] - 1
    return {
        "left": line.left[edges[:-1]],
        "right": line.right[lasts],
        "place": np.add.reduceat(place + link, edges[:-1]) - link[lasts],
        "link": link[lasts],
        "cell": cell,
        "groups": len(budgets),
        "budgets": budgets * (1 + 1e-13) + 1e-11 * cell,
        "length": rules.min_length and rules.min_length - line.slack(rules.min_length),
        "price": goal.price_or(0.0),
        "tallest": grid.tallest,
        "on_values": problem.constraint.on_values,
    }


def _limits(problem: Problem, start: Floats, cuts: Cuts) -> tuple[Floats, Floats, Floats]:
    """The linear ones and the cuts as rows, with the room that the start leaves, in about cells."""
    line, levels, parts = problem.rules.line, problem.box.levels, []
    assert line is not None and levels is not None
    for limit in problem.rules.linear:
        assert limit.row is not None
        row = flat(line, limit.row)
        value, size = row @ start + limit.offset, np.abs(row).max() * (np.ptp(levels) or 1.0)
        slack = limit.tolerance + 3e-14 * np.abs(row).sum() * np.abs(levels).max()
        ends = limit.lower.item() - value - slack, limit.upper.item() - value + slack
        parts.append((row / size, ends[0] / size, ends[1] / size))
    for row, most in cuts:
        size = np.abs(row).max() * np.ptp(levels) or 1.0
        parts.append((row / size, -np.inf, (most - row @ start) / size))
    rows, low, high = ([part[k] for part in parts] for k in range(3))
    return np.reshape(rows, (len(parts), len(start))), np.array(low), np.array(high)


def _summed(values: Floats) -> Floats:
    """Along the last axis, after a zero."""
    return np.concatenate([np.zeros((*values.shape[:-1], 1)), values.cumsum(axis=-1)], axis=-1)
