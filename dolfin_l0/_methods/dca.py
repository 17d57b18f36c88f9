"""Algorithm 1 of Dittrich, Herberg, Herzog and Müller, as printed."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

import numpy as np

from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere, dot, largest
from .._backend.solvers import SolverError
from .._objectives.evaluation import Evaluation
from .._steps.monitor import Monitor, Outcome, Record, Stopped
from .._steps.problem import Choice, Problem
from .._steps.subproblem import EXACT, Subproblem

_TOLERANCE = 1e-15  # on ψ and on the change in f
_STAGNATION = 1e-3  # on the relative change in ψ
_FLAT = 1e-10  # a cell with w up to this counts as flat
_STEP_RTOL = 1e-2  # enough, since each solve is for the correction to u


@dataclass(frozen=True)
class DCA:
    """The DC algorithm for f(u) + rho φ(u), with the paper's absolute thresholds.

    Its result is flat only up to w ≤ 1e-10, and depends on the units.

    Args:
        rho: The penalty parameter.
        beta: Step k uses the budget max(beta^(k+1) |Ω|, K). None uses K from the start.
        stop: ``"tolerance"`` ends when ψ and the change in f are below 1e-15, ``"stagnation"``
            when ψ changes by less than 0.1 %. ``"auto"`` takes the first, or the second once
            ``rho`` is what keeps ψ from falling.
        max_iterations: The most DC steps.
    """

    rho: float = 1e18
    beta: float | None = 0.95
    stop: Literal["auto", "tolerance", "stagnation"] = "auto"
    max_iterations: int = 10_000

    def __post_init__(self) -> None:
        if not (isinstance(self.rho, Real) and 0 < self.rho < math.inf):
            raise ValueError(f"rho must be a positive, finite number; got {self.rho!r}.")
        if self.beta is not None and not (isinstance(self.beta, Real) and 0 < self.beta < 1):
            raise ValueError(f"beta must lie between 0 and 1, or be None; got {self.beta!r}.")
        if self.stop not in ("auto", "tolerance", "stagnation"):
            raise ValueError(
                f"stop must be 'auto', 'tolerance' or 'stagnation'; got {self.stop!r}."
            )
        if not (isinstance(self.max_iterations, Integral) and self.max_iterations > 0):
            raise ValueError(
                f"max_iterations must be a positive integer; got {self.max_iterations!r}."
            )


def run_dca(
    problem: Problem, K: float, options: DCA, initial: Floats | None, monitor: Monitor
) -> Outcome:
    """Run Algorithm 1 from ``initial``, a checkpoint, or the unconstrained minimizer."""
    progress, grid, constraint = monitor.progress, problem.grid, problem.constraint
    _check_rho(problem, options.rho)
    problem.report.choice = Choice("DCA", "you asked for it")
    with monitor.stage("start"):
        u = progress.latest or problem.start
        if progress.latest is None and initial is None:
            u = Subproblem(problem, problem.space, changing=False).solve(u, EXACT)
    try:
        with monitor.stage("dc"):
            converged, message = _iterate(problem, K, options, u, monitor)
        cut_short = False
    except (Stopped, SolverError) as reason:
        if progress.latest is None:
            raise
        converged, message, cut_short = False, str(reason), True

    assert progress.latest is not None
    w = constraint.w(constraint.D1(progress.latest.x))
    support = w > _FLAT
    if grid.count(support) > grid.budget(K):
        advice = " Raise rho, or use the default method." if converged else ""
        converged = False
        message += f" The support, {grid.measure(support):.6g}, exceeds K = {K:.6g}.{advice}"
    elif (
        converged
        and 0 < largest(grid.comm, w) <= _FLAT
        and anywhere(grid.comm, constraint.largest(w, grid.budget(K)))
    ):
        converged = False
        message += (
            f" But u varies by less than DCA's absolute threshold, w ≤ {_FLAT:g}, on every cell, "
            "so that says nothing. Rescale the problem, or use the default method."
        )
    return Outcome(progress.latest, support, converged, message, None, cut_short)


def _iterate(
    problem: Problem, K: float, options: DCA, u: Evaluation, monitor: Monitor
) -> tuple[bool, str]:
    """Algorithm 1: solve ∇f(u⁺) + 2ρ M u⁺ = 2ρ M_I u, where I is the largest-K set of w(u)."""
    constraint, grid = problem.constraint, problem.grid
    nu, rho, history = grid.volumes, options.rho, monitor.progress.history
    subproblem = Subproblem(problem, problem.space, changing=False, repeated=True)
    subproblem.penalize(2 * rho * constraint.D2_transposed(nu))

    def K_at(k: int) -> float:
        return K if options.beta is None else max(options.beta ** (k + 1) * grid.volume, K)

    D1u = constraint.D1(u.x)
    I = constraint.largest(constraint.w(D1u), grid.budget(K_at(len(history))))
    for k in range(len(history), options.max_iterations):
        # 2ρ (M - M_I) u, from the cells outside I so that nothing cancels
        slope = 2 * rho * constraint.D1_transposed(constraint.D2_transposed(nu * ~I), D1u)
        u = subproblem.solve(u, _STEP_RTOL, slope=slope)
        D1u = constraint.D1(u.x)
        w, psi = constraint.w_and_psi(D1u, grid.budget(K))
        I, phi = _next_set(problem, w, K_at(k + 1), I if K_at(k) == K else None)
        if not math.isfinite(u.objective):
            raise SolverError("The objective is NaN or infinite at the next iterate.")
        monitor.record(u, saved=True, K=K_at(k + 1), phi=phi, psi=psi)
        if K_at(k) == K and (rule := _rule_met(problem, options, u, history)):
            return subproblem.converged, rule
    return False, f"Reached the limit of {options.max_iterations} iterations."


def _next_set(problem: Problem, w: Floats, K: float, previous: Mask | None) -> tuple[Mask, float]:
    """The set I and φ. Greedy choice may lose a cell's worth, so the old set stays if better."""
    constraint = problem.constraint
    I = constraint.largest(w, problem.grid.budget(K))
    phi = constraint.outside(w, I)
    if previous is not None and (old := constraint.outside(w, previous)) < phi:
        return previous, old
    return I, phi


def _rule_met(problem: Problem, options: DCA, u: Evaluation, history: list[Record]) -> str | None:
    if len(history) < 2:
        return None
    old, new = history[-2:]
    assert old.psi is not None and new.psi is not None and new.phi is not None
    small = new.psi < _TOLERANCE and abs(new.objective - old.objective) < _TOLERANCE
    if small and options.stop != "stagnation":
        return f"ψ and the change in f are below {_TOLERANCE:g}."
    if options.stop == "tolerance" or abs(new.psi - old.psi) > _STAGNATION * old.psi:
        return None
    if options.stop == "auto":
        # A critical point has 2ρφ = -∇f·u. Far above that, ψ has only paused on its way down.
        work = dot(problem.comm, np.abs(u.gradient), np.abs(u.x))
        if options.rho * new.phi > work:
            return None
    return f"ψ has stagnated at {new.psi:.3g}."


def _check_rho(problem: Problem, rho: float) -> None:
    """M ignores constants. Without Dirichlet data only f holds them, if rounding leaves it."""
    grid, free = problem.grid, problem.without_bcs
    if problem.constraint.on_values or not anywhere(grid.comm, free):
        return
    ones = free.ravel().astype(float)
    response = (problem.start.hessian() @ ones).reshape(free.shape)
    trace = problem.parts.reduce(grid.mass[:, None]) * grid.corners * (grid.corners - 1)
    ratio = np.abs(problem.parts.reduce(response)) / (2 * trace)
    limit = -largest(grid.comm, -ratio[free & (ratio > 0)]) / 1e-13
    if rho > limit or limit == math.inf:
        advice = f"Choose rho ≤ {limit:.0e}, or use" if limit < math.inf else "Use"
        raise ValueError(
            f"method: DCA cannot work with rho = {rho:g} here. Without Dirichlet data on every "
            "part of the mesh, the matrix ∇²f + 2 rho M is singular in floating point. "
            f"{advice} the default method (method=None), which needs no rho."
        )
