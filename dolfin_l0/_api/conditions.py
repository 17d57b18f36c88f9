"""The arguments ``constraints``, ``l1``, ``min_length`` and a list of K, checked and set up."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients

from .._backend.arrays import Floats
from .._backend.collective import all_finite, anywhere, largest, together, total
from .._constraint.box import Box
from .._constraint.grid import Grid
from .._objectives import forms
from .._objectives.aliases import shares_values, without_aliases
from .._objectives.compiler import Compiler
from .._objectives.evaluation import ASIDE
from .._objectives.limits import Constraint, Limit
from .._objectives.model import Setting
from .._objectives.quadrature import with_fixed_quadrature
from .._objectives.states.symbols import owned_size
from .._steps.polishing import reach
from .._steps.problem import Problem
from .._steps.rounding import InfeasibleError
from .._steps.rules import Rules


@dataclass
class Conditions:
    """The arguments as the user has given them, but for the ``budgets``, which are checked."""

    constraints: Any = ()
    l1: Any = None
    min_length: Any = None
    budgets: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        given = [] if self.constraints is None else self.constraints
        listed = isinstance(given, Iterable) and not hasattr(given, "ufl_shape")
        self.constraints = list(given) if listed else [given]

    def limits(
        self, setting: Setting, states: list[fem.Function], box: Box, compiler: Compiler
    ) -> tuple[Limit, ...]:
        """One for each of the constraints."""
        if len(set(setting.grid.comm.allgather(len(self.constraints)))) > 1:
            raise ValueError("constraints differ between the ranks. Give all the same list.")
        return tuple(
            _limit(given, f"constraints[{k}]", setting, states, box, compiler)
            for k, given in enumerate(self.constraints)
        )

    def weights(self, u: fem.Function, grid: Grid, compiler: Compiler) -> Floats:
        """For each dof, the integral of ``l1`` times its basis function."""
        return (
            np.zeros(grid.n * grid.m) if self.l1 is None else _weights(self.l1, u, grid, compiler)
        )

    def length(self, grid: Grid) -> float:
        """``min_length``, or 0."""
        with together(grid.comm):
            length = 0.0 if self.min_length is None else self.min_length
            if isinstance(length, bool) or not isinstance(length, Real):
                raise TypeError(f"min_length must be a real number; got {length!r}.")
            if not 0 <= float(length) < math.inf:
                raise ValueError(f"min_length must be finite and not negative; got {length}.")
        return largest(grid.comm, float(length))


def scale_limits(problem: Problem) -> None:
    """Give each limit a size, and a tolerance to go with it.

    The size is how far the quantity moves: in a step against the gradient, or on its way to a
    bound. So neither an offset nor a second, distant bound shows in it. At a poor start that can be
    huge, so a bound that is smaller takes its place, unless it only stands for zero.
    """
    model, comm, x, limits = problem.model, problem.comm, problem.guess, problem.rules.limits
    if not limits:
        return
    before, length = problem.rules.values(problem.start), reach(problem, problem.start)
    after = before
    if problem.rules.on_states:
        way = -problem.box.projected(x, problem.start.gradient) / np.repeat(
            problem.grid.mass, problem.grid.m
        )
        moved = problem.box.clip(x + way * length / (largest(comm, np.abs(way)) or 1.0))
        if math.isfinite((point := model.at(moved, ASIDE)).objective):
            after = problem.rules.values(point)
    for limit, old, new in zip(limits, before, after, strict=True):
        change = largest(comm, np.abs(new - old))
        change = change if limit.row is None else length * total(comm, np.abs(limit.row))
        ends = np.nan_to_num([limit.lower, limit.upper], posinf=0.0, neginf=0.0)
        least, most = sorted(largest(comm, np.abs(end)) for end in ends)
        span = max(change, abs(limit.excess(old)), 1e-8 * largest(comm, np.abs(old)))
        size = least if least > 1e-6 * min(span, most) else most
        limit.scale = min(filter(None, (span, size)), default=1.0)
        limit.tolerance = limit.tolerance or (1e-4 * limit.scale if limit.row is None else 0.0)


def check_line(rules: Rules) -> None:
    """Raise unless the mesh is a line with room for ``min_length``."""
    if rules.line is None:
        raise ValueError(
            "min_length is the least length of a flat piece on a line, and so needs u on a mesh of "
            "one interval, such as mesh.create_interval makes."
        )
    if rules.line.latest(rules.min_length)[-1] < 0:
        raise ValueError(
            f"min_length = {rules.min_length} exceeds the whole mesh's length, "
            f"{rules.line.right[-1] - rules.line.left[0]:.12g}."
        )


def _weights(l1: Any, u: fem.Function, grid: Grid, compiler: Compiler) -> Floats:
    with together(grid.comm):
        if isinstance(l1, bool) or not isinstance(l1, Real | ufl.core.expr.Expr):
            raise TypeError(f"l1 must be a number or a scalar UFL expression; got {l1!r}.")
    if isinstance(l1, Real):
        weights = largest(grid.comm, float(l1)) * np.repeat(grid.mass, grid.m)
    elif (
        l1.ufl_shape
        or extract_arguments(l1)
        or any(shares_values(c, u) for c in extract_coefficients(l1))
    ):
        raise ValueError(f"l1 must be scalar, and hold neither u nor a test function; got {l1}.")
    else:
        v = ufl.TestFunction(grid.V)
        form = l1 * (sum(v[k] for k in range(grid.m)) if v.ufl_shape else v) * ufl.dx(grid.V.mesh)
        weights = forms.vector(compiler.compiled(compiler.accepted(form, "l1")))
    if not all_finite(grid.comm, weights) or anywhere(grid.comm, weights < 0):
        raise ValueError(f"l1 must be finite and not negative; got {l1}.")
    return weights


def _limit(
    given: Any,
    name: str,
    setting: Setting,
    states: list[fem.Function],
    box: Box,
    compiler: Compiler,
) -> Limit:
    if not isinstance(given, Constraint):
        raise TypeError(f"{name} must be an l0.Constraint; got {type(given).__name__}.")
    u, grid, quantity, size = setting.u, setting.grid, given.quantity, 1
    comm, constants = grid.comm, quantity.constants() if isinstance(quantity, ufl.Form) else ()
    has_parameter = any(c is own for c in constants for own in setting.parameters.constants)
    if isinstance(quantity, fem.Function):
        if (
            not (same := [y for y in states if shares_values(quantity, y)])
            or same[0].ufl_element() != quantity.ufl_element()
        ):
            raise ValueError(
                f"{name} bounds a function that is no state of the objective, or only a part of "
                "one. For u itself, use bounds."
            )
        quantity, size, comm = same[0], owned_size(same[0]), same[0].function_space.mesh.comm
    elif not (
        has_parameter
        or any(shares_values(c, f) for c in quantity.coefficients() for f in (u, *states))
    ):
        raise ValueError(
            f"{name} holds neither u nor a state. For a control in time, write it with u, on the "
            "mesh of the time steps."
        )
    lower, upper = (_end(given, side, quantity, size, name, grid) for side in (-1, 1))
    limit = Limit(name, quantity, comm, lower, upper, float(given.tolerance or 0.0))
    if anywhere(comm, (lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise InfeasibleError(f"{limit} cannot be met: lower lies above upper.")
    if not (
        limit.pointwise
        or has_parameter
        or setting.background
        or any(shares_values(c, y) for c in quantity.coefficients() for y in states)
    ):
        _take_row(limit, u, grid, compiler)
    if limit.row is not None:
        _fit_to_box(limit, box, grid)
    return limit


def _end(given: Constraint, side: int, quantity: Any, size: int, name: str, grid: Grid) -> Floats:
    end, word = (given.lower, "lower") if side < 0 else (given.upper, "upper")
    if isinstance(end, fem.Function):
        with together(grid.comm):
            V, W = end.function_space, quantity.function_space
            if (
                V.mesh is not W.mesh
                or V.ufl_element() != W.ufl_element()
                or np.isnan(end.x.array).any()
            ):
                raise ValueError(f"{name}: {word} must be in the state's space, and hold no NaN.")
        return end.x.array[:size].copy()
    everyone = grid.comm.allgather(side * math.inf if end is None else float(end))
    if not math.isclose(min(everyone), max(everyone), rel_tol=1e-12):
        raise ValueError(
            f"{name}: {word} differs between the ranks, from {min(everyone)} to {max(everyone)}. "
            "If it comes from fem.assemble_scalar, add it up with comm.allreduce."
        )
    return np.full(size, everyone[0])


def _take_row(limit: Limit, u: fem.Function, grid: Grid, compiler: Compiler) -> None:
    """If the quantity is affine in u, note its coefficients."""
    form = without_aliases(compiler.accepted(limit.quantity, limit.name), u, "u")
    slope = forms.derivative(form := with_fixed_quadrature(form), u)
    if not slope.empty() and (forms.depends(slope, u) or forms.has_kinks(form, u)):
        return
    held = grid.read(u)
    grid.write(np.zeros_like(held), u)
    limit.offset = forms.scalar(compiler.checked(form, limit.name))
    limit.row = 0 * held if slope.empty() else forms.vector(compiler.checked(slope, limit.name))
    grid.write(held, u)
    if not (all_finite(grid.comm, limit.row + limit.offset) and anywhere(grid.comm, limit.row)):
        raise ValueError(f"{limit.name} does not change with u, or is not finite.")


def _fit_to_box(limit: Limit, box: Box, grid: Grid) -> None:
    """Widen an equality to what levels can meet, and raise if the box rules the limit out."""
    assert limit.row is not None
    row, comm = limit.row, grid.comm
    if box.levels is not None and limit.lower == limit.upper:
        gaps = [np.diff(np.unique(column)).max(initial=0) for column in box.levels.T]
        half = 0.5000001 * largest(comm, np.abs(row).reshape(grid.n, grid.m) @ gaps)
        limit.widened, limit.lower, limit.upper = half, limit.lower - half, limit.upper + half
    ends = np.where(row != 0, [box.lower.ravel(), box.upper.ravel()], 0.0) * row
    least, most = (total(comm, end) + limit.offset for end in (ends.min(axis=0), ends.max(axis=0)))
    sizes = np.abs(np.nan_to_num(ends, posinf=0.0, neginf=0.0)).max(axis=0)
    slack = limit.tolerance + 1e-13 * (total(comm, sizes) + abs(limit.offset))
    if limit.lower > most + slack or limit.upper < least - slack:
        raise InfeasibleError(
            f"{limit} cannot be met: within the bounds, levels and bcs, its quantity lies between "
            f"{least:.6g} and {most:.6g}."
        )
