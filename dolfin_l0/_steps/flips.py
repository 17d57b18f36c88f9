"""Changes of level that keep the budgets and the limits, or lead to them.

A random set of vertices is offered another level. It falls into groups that share no cell, so their
effects on the support add up. Gradients at Gauss points on the way to the offer give their effects
on f and the limits. A knapsack problem then says which groups change.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere, total
from .._backend.tuning import Constraints
from .._constraint.regions import Regions
from .._objectives.evaluation import Evaluation, NoDerivativeError
from .._objectives.lagrangian import Duals, Lagrangian
from .._objectives.limits import Limit
from .goal import Goal
from .knapsack import choose
from .monitor import saved_as
from .offers import offered
from .polishing import lagrangian, slopes_at, updated
from .problem import Problem

Rows = list[tuple[Limit, Floats]]
"""Limits of one value each, with that value."""


@saved_as("flips")
@dataclass
class Walk:
    """For a resumed run: the point, and the offers in all, from feasible points, and in vain."""

    x: Floats | None = field(default=None, metadata={"on": "vertices"})
    step: int = 0
    feasible: int = 0
    idle: int = 0


class Flips:
    """Between these ``levels``. If the problem has none, they are cut off at its bounds."""

    def __init__(self, problem: Problem, goal: Goal, levels: Floats, seed: int) -> None:
        self._problem, self._levels = problem, levels
        self._K, self._price = goal.limit, goal.price_or(0.0)
        self._random = np.random.default_rng([problem.seed, seed])

    def repaired(self, x: Floats, near: Floats) -> Floats:
        """A point that keeps the budgets and the linear limits, if one is found, without any f."""
        grid, limits, idle = self._problem.grid, self._problem.rules.linear, 0

        def rows(x: Floats) -> Rows:
            return [(limit, limit.at(x)) for limit in limits]

        def slopes(point: Floats) -> Floats:
            return np.array(
                [np.repeat(grid.mass, grid.m) * (point - near), *(c.row for c in limits)]
            )

        miss = self._breach(x, rows(x))
        while miss and idle < 30:
            new, idle = self._changed(x, rows(x), slopes, 0.6), idle + 1
            if (less := self._breach(new, rows(new))) <= miss:
                x, miss, idle = new, less, idle * (less == miss)
        return x

    def improve(
        self, walk: Walk, duals: Duals, steps: int, report: Callable[[Evaluation], None]
    ) -> Duals:
        """Make so many offers once all is met, and ``report`` each point that the walk takes.

        Limits with many values count by their part of the Lagrangian, whose multipliers follow.
        Any extras are fitted under all limits.
        """
        problem, rules, share = self._problem, self._problem.rules, 0.25
        assert walk.x is not None
        self._random = np.random.default_rng([int(self._random.integers(2**62)), walk.step])
        f = lagrangian(problem, duals.without(rules.single))
        here = lagrangian(problem, duals).at(walk.x).plain
        miss = self._breach(here.x, self._rows(here))
        if walk.step == 0:
            report(here)
        while walk.step < 4 * steps and walk.feasible < steps:
            unmet = miss or rules.missed(here)
            if walk.idle >= max(steps // 5, 10) * (4 if unmet else 1):
                break
            # A penalty would answer to the whole offer, and not to the part that is taken.
            tilted, new = lagrangian(problem, updated(problem, f.duals, here).tilted()), here.x
            with suppress(NoDerivativeError):
                slopes = partial(self._slopes, tilted)
                new = self._changed(here.x, self._rows(here), slopes, 0.6 if miss else share)
            trial, taken = (
                here if new is here.x else lagrangian(problem, duals).at(new).plain,
                new is here.x,
            )
            walk.step, walk.idle = walk.step + 1, walk.idle + 1
            walk.feasible += not unmet
            if not taken and math.isfinite(trial.objective):
                gain, less = f.merit(here) - f.merit(trial), self._breach(new, self._rows(trial))
                gain += self._price and self._price * (rules.measure(here.x) - rules.measure(new))
                # To mend a breach f may rise, but hardly by as much as it does if a member breaks.
                # While steps are plenty, it pays to wait for an offer that costs next to nothing.
                waited = walk.idle - Constraints.PATIENCE * (walk.step < 2 * steps)
                loss = 0.07 * 1.5**waited * abs(f.merit(here)) * (less < miss)
                if taken := less <= miss and (gain > -loss or (miss > 0 and waited > 9)):
                    walk.x, walk.idle, miss = new, walk.idle * (0 < miss == less), less
                    report(here := trial)
            share = min(share * 1.2, 0.5) if taken else max(share * 0.8, 0.02)
            if len(rules.single) < len(rules.limits) and walk.step % 3 == 0:
                duals = updated(problem, duals, here, 1.5)
                f = lagrangian(problem, duals.without(rules.single))
        return duals

    def _slopes(self, f: Lagrangian, x: Floats) -> Floats:
        return slopes_at(self._problem, f, self._problem.at(x))

    def _rows(self, point: Evaluation) -> Rows:
        limits = (self._problem.rules.limits[k] for k in self._problem.rules.single)
        return [(limit, point.quantity(limit)) for limit in limits]

    def _breach(self, x: Floats, rows: Rows) -> float:
        """By how much x misses the budgets and these limits, in about cells."""
        grid, rules = self._problem.grid, self._problem.rules
        miss = np.maximum(-rules.room(x, self._K) / grid.total_units, 0).sum() * grid.cell_count
        for limit, value in rows:
            whole = limit.scale
            if limit.row is not None:
                whole = total(grid.comm, np.abs(limit.row)) * np.ptp(self._levels)
            miss += max(limit.excess(value) - limit.slack(x), 0) * grid.starts[-1] / (whole or 1.0)
        return float(miss)

    def _changed(
        self, x: Floats, rows: Rows, slopes: Callable[[Floats], Floats], share: float
    ) -> Floats:
        """x with the best part of an offer, or x itself. ``slopes`` gives f's and the rows'."""
        problem, grid, rules = self._problem, self._problem.grid, self._problem.rules
        offer = offered(problem, self._levels, x, share, self._random)
        step = (offer - x).reshape(grid.n, grid.m)
        if not anywhere(grid.comm, moves := step.any(axis=1)):
            return x
        nodes = [0.5] if problem.model.quadratic else 0.5 + np.array([-1, 1]) / math.sqrt(12)
        effects = np.mean([slopes(x + node * (offer - x)) for node in nodes], axis=0) * step.ravel()
        effects[0] += 0 if rules.l1 is None else rules.l1 * (np.abs(offer) - np.abs(x))
        columns = [moves, *(effect.reshape(step.shape).sum(axis=1) for effect in effects)]
        moving = grid.local(moves.astype(np.int32))[grid.cells] > 0
        movers = grid.cells[np.arange(len(moving)), moving.argmax(axis=1)]
        for old, new in zip(rules.shares(x), rules.shares(offer), strict=True):
            growth = np.bincount(movers, grid.taken(new) - grid.taken(old), grid.n_local + 1)
            columns.append(grid.collect(growth.astype(np.float64)))
        groups = Regions(grid, moving.sum(axis=1) > 1)
        table = groups.reduce(np.column_stack(columns).astype(np.float64))
        leads, chosen = groups.is_root & (table[:, 0] > 0), np.zeros(grid.n)
        chosen[leads] = self._chosen(x, rows, table[leads, 1:])
        taken = np.repeat((groups.reduce(chosen) > 0) & moves, grid.m)
        return np.where(taken, offer, x) if anywhere(grid.comm, taken) else x

    def _chosen(self, x: Floats, rows: Rows, table: Floats) -> Mask:
        """Of this rank's groups, by their effects on f, on the limits and on the supports."""
        grid, ends = self._problem.grid, []
        for limit, value in rows:
            slack = 0.9 * limit.slack(x)
            ends.append(
                ((limit.lower - value).item() - slack, (limit.upper - value).item() + slack)
            )
        ends += [(-np.inf, float(room)) for room in self._problem.rules.room(x, self._K)]
        parts, answers = grid.comm.gather(table), None
        if parts is not None:
            effects, (lower, upper) = np.nan_to_num(np.vstack(parts)).T, np.transpose(ends)
            costs = effects[0] + self._price * grid.unit * effects[1 + len(rows) :].sum(axis=0)
            # A large breach is mended by the cheaper part of each offer.
            ups, downs = np.maximum(effects[1:], 0), np.maximum(-effects[1:], 0)
            up, down = (np.maximum(0.4 * a.sum(axis=1), a.max(axis=1)) for a in (ups, downs))
            chosen = choose(costs, effects[1:], np.minimum(lower, up), np.maximum(upper, -down))
            answers = np.split(chosen, np.cumsum([len(part) for part in parts])[:-1])
        return np.asarray(grid.comm.scatter(answers))
