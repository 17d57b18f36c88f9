"""Which method runs, and why. No other place decides that."""

from typing import Literal, get_args

import numpy as np

from ..._backend.collective import anywhere, dot, largest
from ..._steps.goal import Auto, Goal
from ..._steps.problem import Choice, Problem
from .analysis import Analysis

Method = Literal["energy", "fit", "inverse", "design", "switches"]
METHODS = get_args(Method)


def by_statement(analysis: Analysis, goal: Goal) -> Choice | None:
    """The choice, unless it rests on the Hessian of a form and so on a solve."""
    problem, rules, box = analysis.problem, analysis.problem.rules, analysis.problem.box
    if problem.method is not None and obstacle(problem, goal, problem.method) is None:
        return Choice(problem.method, "you asked for it")
    if box.mixtures:
        return Choice("inverse", "u has mixtures")
    if rules.line is not None:
        reasons = {
            "u is a control in time": problem.model.stepwise,
            "u is on a line, and has a min_length": rules.min_length,
            "u is on a line, and has a list of K": rules.budgets,
            "u is on a line, and its jumps cost their height": problem.grid.tallest,
            "u is on a line, and has levels and constraints": rules and box.levels is not None,
        }
        if reason := next(filter(reasons.get, reasons), None):
            return Choice("switches", reason)
    if reason := _design(analysis):
        return Choice("design", reason)
    if box.levels is not None:
        return Choice("inverse", "u has levels")
    if not problem.model.assembled:
        return Choice("inverse", "f rests on a state, on readings or on your own functions")
    if isinstance(goal, Auto):
        return Choice("inverse", "the price is automatic")
    return None


def by_hessian(analysis: Analysis) -> Choice:
    """For a functional of u alone."""
    if analysis.problem.constraint.on_values:
        return Choice("fit", "f is a form, and the budget is on the values")
    if not analysis.local:
        return Choice("fit", "f is no sum over cells")
    if _fits_data(analysis):
        return Choice("fit", "f has a weak gradient energy, or none")
    return Choice("energy", "f has a gradient energy")


def check(analysis: Analysis, goal: Goal) -> None:
    """Raise unless the method that was asked for and an automatic price suit the problem."""
    problem = analysis.problem
    if problem.method is not None:
        if reason := obstacle(problem, goal, problem.method):
            raise ValueError(f'method="{problem.method}" {reason}. Leave it out, or name another.')
    elif isinstance(goal, Auto):
        choice = by_statement(analysis, goal)
        assert choice is not None
        other = choice.method == "switches" or _design(analysis)
        if other or (problem.model.assembled and not _fits_data(analysis)):
            raise ValueError(
                'price="auto" suits the noise of measurements, and is not for an energy, a design, '
                "or the switches of a control. Give K or a number as the price."
            )


def obstacle(problem: Problem, goal: Goal, method: str) -> str | None:
    """What keeps a method from this problem, if anything does."""
    box, rules = problem.box, problem.rules
    if method != "inverse" and (box.mixtures or isinstance(goal, Auto)):
        return 'takes neither mixtures nor price="auto"'
    if method == "switches":
        return "needs a mesh of one interval" if rules.line is None else None
    if rules.min_length:
        return "cannot keep to a min_length"
    if method == "design":
        return None if _has_finite_box(problem) else "needs a scalar u with bounds or levels"
    if method == "inverse":
        return None
    if not problem.model.assembled or box.levels is not None:
        return "needs a UFL functional of u, and takes no levels"
    if method == "fit":
        return None
    on_values = problem.constraint.on_values
    curvature = None if on_values else problem.start.curvature(problem.constraint)
    if curvature is None or not anywhere(problem.comm, curvature.stiffness > 1):
        return "needs a gradient energy that is no weak term, and a budget on the gradient"
    return None


def _has_finite_box(problem: Problem) -> bool:
    width = largest(problem.comm, problem.box.upper - problem.box.lower)
    return problem.grid.m == 1 and 0 < width < np.inf


def _design(analysis: Analysis) -> str | None:
    """The reason, if f is a compliance or an energy, or is monotone like those."""
    problem, model = analysis.problem, analysis.problem.model
    if not _has_finite_box(problem) or model.assembled or model.quadratic:
        return None
    if model.designed:
        return "f is a compliance or an energy of the states"
    if not problem.rules.limits or model.is_convex() or not analysis.monotone:
        return None
    return "u has constraints, and f falls towards one of its bounds"


def _fits_data(analysis: Analysis) -> bool:
    """Whether a functional's gradient energy, if it has one, is weak nearly everywhere."""
    grid, curvature = analysis.problem.grid, analysis.curvature
    return (
        curvature is None
        or dot(grid.comm, grid.volumes, curvature.stiffness > 1) <= 0.05 * grid.volume
    )
