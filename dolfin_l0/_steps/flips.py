"""Changes of level that keep the budgets and the linear limits, or lead to them.

A random set of vertices is offered another level. It falls into groups that share no cell, so their
effects on the support add up. One gradient, halfway to the offer, gives their effects on f: the
midpoint rule is exact for a quadratic. A knapsack problem then says which groups change.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from statistics import NormalDist

import numpy as np

from .._backend.arrays import Floats, Ints, Mask
from .._backend.collective import anywhere, total
from .._constraint.regions import Regions
from .._objectives.lagrangian import Prices, Trial
from .._objectives.retrying import NoDerivativeError
from .goal import Goal
from .knapsack import choose
from .problem import Problem
from .settling import lagrangian, updated

_MOST = 4000  # vertices in an offer, since all ranks get a row for each group


class Flips:
    """Between these ``levels``. If the problem has none, they are cut off at its bounds."""

    def __init__(self, problem: Problem, goal: Goal, levels: Floats, seed: int) -> None:
        self._problem, self._levels = problem, levels
        self._K, self._price = goal.limit, goal.price_or(0.0)
        self._random = np.random.default_rng([problem.seed, seed])

    def violation(self, x: Floats) -> float:
        """By how much x misses the budgets and the linear limits, in about cells."""
        grid, rules = self._problem.grid, self._problem.rules
        miss = np.maximum(-rules.room(x, self._K) / grid.total_units, 0).sum() * grid.cell_count
        for limit in rules.linear:
            assert limit.row is not None
            cell = total(grid.comm, np.abs(limit.row)) / grid.starts[-1] * np.ptp(self._levels)
            miss += max(limit.excess(limit.at(x)) - limit.slack(x), 0) / (cell or 1.0)
        return float(miss)

    def repaired(self, x: Floats, near: Floats) -> Floats:
        """A point without any violation, if one is found, by the distance from ``near`` alone."""
        mass = np.repeat(self._problem.grid.mass, self._problem.grid.m)
        miss, idle = self.violation(x), 0
        while miss and idle < 30:
            new = self._changed(x, lambda middle: mass * (middle - near), 0.6)
            less, idle = self.violation(new), idle + 1
            if less <= miss:
                x, miss, idle = new, less, idle * (less == miss)
        return x

    def improve(
        self, x: Floats, prices: Prices, steps: int, report: Callable[[Trial], None]
    ) -> tuple[Floats, Prices]:
        """Lower the Lagrangian in at most so many steps, and ``report`` each point that does.

        The linear limits have no part in it. The others' multipliers follow along.
        """
        problem, rules, share, idle = self._problem, self._problem.rules, 0.25, 0
        f = lagrangian(problem, prices.without(rules.limits))
        here, miss = f.trial(x), self.violation(x)
        report(here)
        left = steps
        for step in range(steps * 4):
            patience = max(steps // 5, 10) * (4 if miss or rules.missed(here) else 1)
            left -= not (miss or rules.missed(here))
            if idle >= patience or left < 0:
                break
            new = here.x
            with suppress(NoDerivativeError):
                # A penalty would answer to the whole offer, and not to the part that is taken.
                tilted = lagrangian(problem, updated(problem, f.prices, here).tilted())
                new = self._changed(here.x, tilted.gradient, 0.6 if miss else share)
            if new is not here.x:
                trial, less = f.trial(new), self.violation(new)
                gain = f.merit(here) - f.merit(trial)
                gain += self._price and self._price * (rules.measure(here.x) - rules.measure(new))
                # While there is a breach f may rise, but hardly by as much as a broken member does.
                loss = 0.1 * 1.5**idle * abs(f.merit(here)) * (less < miss)
                taken = less <= miss and (
                    gain > -loss or (miss > 0 and idle > 8 and math.isfinite(gain))
                )
                share = min(share * 1.2, 0.5) if taken else max(share * 0.8, 0.02)
                if taken:
                    idle = -1 if less < miss or not miss else idle
                    here, miss = trial, less
                    report(here)
            else:
                share = min(share * 1.2, 0.5)
            idle += 1
            if rules.on_states and step % 3 == 2:
                prices = updated(problem, prices, here, 1.5)
                f = lagrangian(problem, prices.without(rules.limits))
        return here.x, prices

    def _changed(self, x: Floats, gradient: Callable[[Floats], Floats], share: float) -> Floats:
        """x with the best part of an offer, or x itself."""
        problem, grid, rules = self._problem, self._problem.grid, self._problem.rules
        offer = self._offer(x, share)
        step = (offer - x).reshape(grid.n, grid.m)
        if not anywhere(grid.comm, moves := step.any(axis=1)):
            return x
        nodes = [0.5] if problem.model.quadratic else 0.5 + np.array([-1, 1]) / math.sqrt(12)
        costs = np.mean([gradient(x + node * (offer - x)) for node in nodes], axis=0) * step.ravel()
        costs += 0 if rules.l1 is None else rules.l1 * (np.abs(offer) - np.abs(x))
        effects = [costs, *(limit.row * step.ravel() for limit in rules.linear)]
        columns = [moves, *(e.reshape(step.shape).sum(axis=1) for e in effects)]
        moving = grid.local(moves.astype(np.int32))[grid.cells] > 0
        movers = grid.cells[np.arange(len(moving)), moving.argmax(axis=1)]
        for old, new in zip(rules.shares(x), rules.shares(offer), strict=True):
            growth = np.bincount(movers, grid.taken(new) - grid.taken(old), grid.n_local + 1)
            columns.append(grid.collect(growth.astype(np.float64)))
        groups = Regions(grid, moving.sum(axis=1) > 1)
        table = groups.reduce(np.column_stack(columns).astype(np.float64))
        leads = groups.is_root & (table[:, 0] > 0)
        chosen = np.zeros(grid.n)
        chosen[leads] = self._chosen(x, table[leads, 1:])
        taken = np.repeat((groups.reduce(chosen) > 0) & moves, grid.m)
        return np.where(taken, offer, x) if anywhere(grid.comm, taken) else x

    def _chosen(self, x: Floats, table: Floats) -> Mask:
        """Of this rank's groups, by their effects on f, on the limits and on the supports."""
        grid, rules = self._problem.grid, self._problem.rules
        room = rules.room(x, self._K)
        ends = [
            (c.lower - (v := c.at(x).item()) - (s := 0.9 * c.slack(x)), c.upper - v + s)
            for c in rules.linear
        ]
        lower = np.array([*(low.item() for low, _ in ends), *[-np.inf] * len(room)])
        upper = np.array([*(high.item() for _, high in ends), *room], dtype=np.float64)
        parts, answers = grid.comm.gather(table), None
        if parts is not None:
            costs, *rows = np.nan_to_num(np.vstack(parts)).T
            costs = costs + self._price * grid.unit * np.sum(rows[len(ends) :], axis=0)
            # A large breach is mended by the cheaper part of each offer.
            most, least = (0.4 * side(rows, 0).sum(axis=1) for side in (np.maximum, np.minimum))
            most, least = (
                np.maximum(most, np.max(rows, axis=1)),
                np.minimum(least, np.min(rows, axis=1)),
            )
            asked = np.minimum(lower, np.maximum(most, 0)), np.maximum(upper, np.minimum(least, 0))
            chosen = choose(costs, np.array(rows), *asked)
            answers = np.split(chosen, np.cumsum([len(part) for part in parts])[:-1])
        return np.asarray(grid.comm.scatter(answers))

    def _offer(self, x: Floats, share: float) -> Floats:
        """Where a random wave is high, a neighbour's higher level; where it is low, a lower one."""
        problem, grid, random = self._problem, self._problem.grid, self._random
        labels, count = self._labels(x), len(self._levels)
        ends, local = problem.constraint.ends, grid.local(labels)
        higher, lower = local.copy(), local.copy()
        for a, b in (ends.T, ends.T[::-1]):
            np.maximum.at(higher, a, local[b])
            np.minimum.at(lower, a, local[b])
        higher, lower = grid.collect(higher, np.maximum), grid.collect(lower, np.minimum)
        anywhere_ = problem.constraint.on_values or not anywhere(grid.comm, higher != lower)
        if anywhere_ or random.random() < (0.3 if problem.effort.tiny else 0.05):
            leap = int(random.integers(1, max(count, 2)))
            higher, lower = np.minimum(labels + leap, count - 1), np.maximum(labels - leap, 0)
        elif random.random() < 0.5 and grid.tallest:
            higher, lower = np.minimum(higher, labels + 1), np.maximum(lower, labels - 1)
        share = min(share, _MOST / (total(grid.comm, higher != lower) or 1))
        share = min(max(share, 8 / (total(grid.comm, higher != lower) or 1)), 0.9)
        cells = float(grid.starts[-1]) ** (1 / grid.tdim)
        length = min(24, 2 * cells) ** random.random() * 1.5
        waves = random.normal(size=(3, 6)) * 2 * np.pi * cells / length / math.sqrt(grid.tdim)
        wave = np.cos(problem.positions @ waves + random.uniform(0, 7, 6)).sum(axis=1) / math.sqrt(
            3
        )
        edge = NormalDist().inv_cdf(1 - share / 2)
        new = np.where(wave > edge, higher, np.where(wave < -edge, lower, labels))
        values = np.clip(self._levels[new], problem.box.lower, problem.box.upper)
        barred = (values != self._levels[new]).any(axis=1) & (problem.box.levels is not None)
        return np.where(np.repeat(barred | (new == labels), grid.m), x, values.ravel())

    def _labels(self, x: Floats) -> Ints:
        from scipy.spatial import KDTree

        return KDTree(self._levels).query(x.reshape(-1, self._levels.shape[1]))[1]
