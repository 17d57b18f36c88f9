"""The start for gradient energies: from a convex relaxation to a support, by continuation.

Each cell gets a density θ in (0, 1], with Σ cost θ = K, and its gradient energy is divided by θ^q.
For q = 1 the problem is convex in (u, θ) together, and its flux gives the lower bound. As q rises
to 2, densities between 0 and 1 stop paying. Cells whose density has collapsed are frozen flat, so
those steps solve for about the share K / |Ω| of the unknowns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import anywhere, dot, largest, total
from ...._backend.hashing import noise
from ...._backend.tuning import Energies
from ...._objectives.evaluation import Evaluation
from ...._steps.monitor import Monitor, saved_as
from ...._steps.problem import Problem
from ...._steps.rounding import density, forced_cells
from ...._steps.subproblem import Subproblem
from ..analysis import Unconstrained
from .bound import flux_bound


@saved_as("relaxation")
@dataclass
class RelaxationState:
    """What a resumed run needs: the last iterate's θ, the dual values, and the steps done."""

    theta: Floats | None = field(default=None, metadata={"on": "cells"})
    duals: list[float] = field(default_factory=list)
    continuation_steps: int = 0
    restarts: int = 0


def cell_energies(problem: Problem, metric: Floats) -> Floats:
    """``metric`` itself, or a copy with a floor where the Hessian has no energy to stiffen."""
    nu = problem.grid.volumes
    unit = nu / problem.squared_widths
    level = metric.mean(axis=1) / unit
    mean = dot(problem.comm, nu, np.abs(level)) / problem.grid.volume
    weak = level <= (0.0 if problem.model.quadratic else 1e-3 * mean)
    if not anywhere(problem.comm, weak):
        return metric
    return np.where(weak[:, None], 1e-3 * mean * unit[:, None], metric)


class Relaxation:
    """The iterate (x, θ) for one budget K, with the cell energies of ``metric``."""

    def __init__(
        self, problem: Problem, metric: Floats, K: float, point: Evaluation, theta: Floats | None
    ) -> None:
        self._problem, self._metric = problem, metric
        grid = problem.grid
        least = grid.capacity / grid.cell_count if grid.weighted else 0  # free cells set no scale
        self._K = max(K, -largest(grid.comm, -grid.costs), least)
        self._floor = 0.1 * min(self._K / grid.capacity, 0.1)
        self._active = np.ones(len(grid.cells), dtype=bool)
        self._forced = forced_cells(problem)
        self.point = point
        if theta is None:
            worth = grid.per_cost(density(problem, point.x, metric))
            theta = self._fit(np.sqrt(worth) * self._tie_break(), self._floor)
        self.theta = theta

    @property
    def x(self) -> Floats:
        """The iterate's vector."""
        return self.point.x

    def solve_convex(
        self, monitor: Monitor, unconstrained: Unconstrained, steps: int | None = None
    ) -> Floats:
        """Iterate with q = 1 until the bound settles. Returns the θ that x was solved for.

        Momentum spoils the bound while it acts, so plain steps come last.
        """
        problem, grid = self._problem, self._problem.grid
        subproblem = Subproblem(problem, problem.space, like=unconstrained.subproblem)
        accuracy = problem.effort.relaxation_tolerance
        duals = monitor.progress.state(RelaxationState).duals
        pushed, theta = problem.effort.pushed_steps, self.theta
        while True:
            before, theta, j = theta, self.theta, len(duals) - 2  # the first changes are too large
            push = (
                (theta / before) ** min(j / (j + 3), Energies.MOMENTUM) if 0 < j <= pushed else 1.0
            )
            energy = self._step(subproblem, 1.0, self._floor, push)
            flux = energy / theta**2
            top = problem.constraint.largest(grid.per_cost(flux), grid.budget(self._K))
            penalty = 0.5 * dot(grid.comm, grid.volumes, energy * (2 / theta - 1))
            scale = 0.5 * dot(grid.comm, grid.volumes, flux * top)
            duals.append(self.point.objective + penalty - scale)
            # If the error falls like 1/k, it is k times the last step's progress.
            k = len(duals)
            steady = k >= 6 + pushed and abs(duals[-1] - duals[-4]) * k / 3 <= accuracy * scale
            last = steady or k >= (steps or Energies.MOST_CONVEX_STEPS)
            self._record(monitor, saved=not last)  # a resumed run needs a step for its θ
            if last:
                return theta

    def bound(self, unconstrained: Unconstrained, theta: Floats) -> float | None:
        """The lower bound from x and the θ that it was solved for."""
        return flux_bound(self._problem, unconstrained, self._metric, self._K, self.point, theta)

    def partial_energies(self, x: Floats, theta: Floats) -> Floats:
        """Each cell's energy at the θ that x was solved for, times the share that stays flat."""
        energy = self._problem.grid.volumes * density(self._problem, x, self._metric)
        return energy / theta * (1 - theta) * (theta > 3 * self._floor)

    def lean_towards(self, densities: Floats) -> None:
        """Mix in those of a good support. Alone, they would hold its outline where it is."""
        self.theta = np.clip(0.6 * self.theta + 0.4 * densities, self._floor, 1)

    def sharpen(self, monitor: Monitor) -> Floats:
        """Raise q from 1 to 2, slowly at first, and return x.

        The state counts steps of the full schedule, also where longer ones are taken.
        """
        problem, state = self._problem, monitor.progress.state(RelaxationState)
        full = dot(problem.comm, problem.grid.costs, self.theta * (self.theta > 0.5)) / self._K
        steps, done = problem.effort.continuation_steps, state.continuation_steps
        left = -(-max(steps - done, 0) * problem.effort.steps_to_sharpen(full) // steps)
        places = np.linspace(steps - 1, done, left)[::-1]
        for k, _ in enumerate(self.follow(1 + (places / (steps - 1)) ** 1.7)):
            state.continuation_steps = int(places[k]) + 1
            self._record(monitor)
        return self.x

    def follow(self, exponents: Floats) -> Iterator[None]:
        """Take one step for each q, yielding after each."""
        subproblem, theta = None, self.theta
        for k, q in enumerate(exponents):
            if subproblem is None or k % 5 == 0:
                subproblem = self._freeze(first=subproblem is None) or subproblem
            subproblem = subproblem or Subproblem(self._problem, self._problem.space)
            before, theta = theta, self.theta
            push = (theta / before) ** Energies.MOMENTUM if self._problem.effort.momentum else 1.0
            self._step(subproblem, q, 1e-2 * self._floor, push)
            yield

    def _step(self, subproblem: Subproblem, q: float, floor: float, push: Floats | float) -> Floats:
        """Solve for x, update θ with the further factor ``push``, and return the energy density."""
        problem, active = self._problem, self._active
        theta = self.theta[active]
        softness = theta**q
        stiffness, update = np.zeros(len(active)), np.zeros(len(active))
        stiffness[active] = 1 / np.maximum(softness, 1e-6 * self._floor) - 1
        weights = problem.constraint.D2_transposed(stiffness, self._metric)
        subproblem.penalize(weights, similar=True, settling=q == 1)
        self.point = subproblem.solve(self.point, Energies.RTOL, steps=3)
        energy = density(problem, self.x, self._metric)
        # At the optimum this rate is the same on all cells with 0 < θ < 1.
        rate = (
            problem.grid.per_cost(energy)[active] * (stiffness[active] + 1) ** 2 * softness / theta
        )
        top = largest(problem.comm, rate)
        update[active] = theta * (rate / (top or 1.0)) ** (Energies.OVERSHOOT / 2)
        self.theta = self._fit(update * push, floor)
        return energy

    def _freeze(self, first: bool) -> Subproblem | None:
        problem, grid = self._problem, self._problem.grid
        reserve = problem.constraint.largest(self.theta, grid.budget(1.2 * self._K))
        active = self._active & ((self.theta > 3 * self._floor) | reserve)
        left, before = (total(grid.comm, cells) for cells in (active, self._active))
        if not (first or problem.effort.freezes_again(left, before)):
            return None
        space = problem.flat_off(active)
        if not space.consistent:
            return None
        point = problem.at(space.project(self.x))
        if not np.isfinite(point.objective):
            return None
        self._active, self.point = active, point
        return Subproblem(problem, space)

    def _fit(self, shape: Floats, floor: float) -> Floats:
        """Scale and clip so that Σ cost θ = K. Newton's method approaches the scale from below."""
        comm = self._problem.comm
        open_ = self._active & ~self._forced
        costs = self._problem.grid.costs
        nu, shape = costs[open_], shape[open_]
        target = self._K - total(comm, costs[self._forced])
        scale, missing = 0.0, target
        for _ in range(40):
            rate = dot(comm, nu, shape * (scale * shape < 1))
            if rate <= 1e-250 * missing or missing < 1e-3 * self._K:
                break
            scale += missing / rate
            missing = target - dot(comm, nu, np.minimum(scale * shape, 1))
        theta = np.where(self._forced, 1.0, floor)
        theta[open_] = np.clip(scale * shape, floor, 1)
        return theta

    def _tie_break(self) -> Floats:
        """Favour the middle level of x.

        Where the flux is the same everywhere, any density that is constant along the level sets
        is optimal. The bias then grows into a single band; elsewhere it is soon forgotten.
        """
        grid = self._problem.grid
        level = grid.values(self.x).sum(axis=1)[grid.cells].mean(axis=1)
        low, high = -largest(grid.comm, -level), largest(grid.comm, level)
        return 1 + 0.5 * np.exp(-((4 * (level - (low + high) / 2) / (high - low or 1.0)) ** 2))

    def _record(self, monitor: Monitor, saved: bool = True) -> None:
        monitor.progress.state(RelaxationState).theta = self.theta
        monitor.record(self.point, saved=saved)


def blurred_support(problem: Problem, x: Floats) -> Floats:
    """For each cell, about the share of its neighbourhood on which x varies."""
    grid = problem.grid
    share = grid.around(grid.volumes * problem.constraint.support(x)) / grid.around(grid.volumes)
    return grid.local(share)[grid.cells].mean(axis=1)


def restarted(problem: Problem, metric: Floats, K: float, best: Evaluation, seed: int) -> Floats:
    """Blur and shake the support of a point, and sharpen it again.

    On a coarse mesh, bands thinner than a cell must either fill one or vanish, and which of them
    do is a combinatorial choice that a single continuation makes badly.
    """
    draws = noise(problem.grid.cell_ids, seed + (problem.seed << 8))
    shake = np.exp((1.0, 1.6, 2.4)[seed % 3] * draws)
    theta = np.clip(blurred_support(problem, best.x) * shake, 1e-2, 1)
    relaxation = Relaxation(problem, metric, K, best, theta)
    for _ in relaxation.follow(1 + np.linspace(0.05, 1, 20) ** 0.6):
        pass
    return relaxation.x
