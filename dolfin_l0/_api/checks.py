"""Checks of the arguments, and their translation into a problem."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.domain import extract_domains

from .._backend.arrays import Floats
from .._backend.collective import all_finite, together
from .._backend.compat import contains
from .._backend.matrices import release
from .._constraint.differences import Constraint
from .._constraint.grid import Grid
from .._objectives.aliases import shares_values
from .._objectives.build import states_of
from .._steps.goal import Auto, Budget, Price, Target
from .._steps.problem import Problem
from .bounds import box_of, level_rows, with_mixtures
from .conditions import Conditions, scale_limits


def grid_of_space(
    V: fem.FunctionSpace, name: str, cost: Any = None, sparse: str = "gradient", levels: Any = None
) -> Grid:
    """The grid of a real, double-precision P1, Q1 or DG0 space."""
    if (cell := V.mesh.topology.cell_type.name) in ("point", "prism", "pyramid"):
        raise ValueError(
            f"{name} lives on a mesh of {cell} cells, but needs intervals, triangles, "
            "quadrilaterals, tetrahedra or hexahedra."
        )
    element = V.ufl_element()
    if (
        element.is_mixed
        or element.element_family != basix.ElementFamily.P
        or (element.degree, element.discontinuous) not in ((1, False), (0, True))
        or len(element.reference_value_shape) > 1
        or V.component()
    ):
        raise ValueError(
            f'{name} must be in a P1, Q1 or DG0 space, fem.functionspace(mesh, ("Lagrange", 1)) or '
            f'("DG", 0) or their vector form, and not in a subspace of another; its element is '
            f"{element}."
        )
    _check_precision(PETSc.ScalarType, "This PETSc build")
    _check_precision(V.mesh.geometry.x.dtype, f"The mesh of {name}")
    cost, tallest = _checked_cost(cost, V.mesh), 1.0
    if isinstance(cost, str) and cost == "jump":
        if sparse == "value" or levels is None:
            raise ValueError(
                'cost="jump" counts the heights of jumps between known values. It needs levels, '
                'and sparse="gradient".'
            )
        tallest = float(np.ptp(level_rows(levels, V), axis=0).sum()) or 1.0
    return Grid(V, cost, sparse == "value", tallest)


def _checked_cost(cost: Any, domain: mesh.Mesh) -> Any:
    if cost is None or (isinstance(cost, str) and cost in ("interface", "jump")):
        return cost
    advice = 'cost must be None, "interface", "jump", or a scalar UFL expression or DG0 function'
    if isinstance(cost, bool) or not isinstance(cost, Real | ufl.core.expr.Expr):
        raise (ValueError if isinstance(cost, str) else TypeError)(f"{advice}; got {cost!r}.")
    if isinstance(cost, Real | ufl.classes.Zero):
        return fem.Constant(domain, float(cost))
    if (
        cost.ufl_shape
        or extract_arguments(cost)
        or set(extract_domains(cost)) - {domain.ufl_domain()}
    ):
        raise ValueError(f"{advice}, on the mesh of u and without test functions; got {cost}.")
    return cost


def grid_of(
    u: fem.Function, cost: Any = None, sparse: str = "gradient", levels: Any = None
) -> Grid:
    """The grid of the unknown."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a dolfinx.fem.Function; got {type(u).__name__}.")
    _check_precision(u.x.array.dtype, "u")
    if isinstance(cost, ufl.core.expr.Expr) and any(
        shares_values(c, u) for c in extract_coefficients(cost)
    ):
        raise ValueError("cost depends on u, but it is fixed before the solve. Use a copy of u.")
    return grid_of_space(u.function_space, "u", cost, sparse, levels)


def _check_precision(dtype: Any, name: str) -> None:
    if np.dtype(dtype) != np.float64:
        raise TypeError(
            f"{name} uses {np.dtype(dtype).name}, but dolfin_l0 needs real double precision "
            "(float64). Write a complex unknown as a vector of two real components."
        )


def budget_or_goal(K: Any, target: Any, price: Any, grid: Grid) -> Budget | Target | Price:
    """The one of the three that is given, the same on all ranks."""
    with together(grid.comm):
        name, value = one_of(K=K, target=target, price=price)
        if name == "price" and _is_auto(value):
            name = "auto"
        elif name != "K":
            value = real_number(value, name, least=0 if name == "price" else -math.inf)
    if len(set(grid.comm.allgather(name))) > 1:
        raise ValueError("The ranks differ in which of K, target and price they give.")
    if name == "auto":
        return Auto()
    if name == "K":
        return Budget(
            sum(separate_budgets(K, grid)) or checked_budget(0 if _is_list(K) else K, grid)
        )
    value = _agreed(value, name, grid)
    if name == "target":
        return Target(value)
    return Price(value) if value else Budget(grid.capacity)


def _is_auto(price: Any) -> bool:
    """Whether the price is left to the search."""
    if isinstance(price, str) and price != "auto":
        raise _Missing(f'price must be a real number or "auto"; got {price!r}.')
    return isinstance(price, str)


def _is_list(K: Any) -> bool:
    return isinstance(K, list | tuple) or (isinstance(K, np.ndarray) and K.ndim == 1)


def separate_budgets(K: Any, grid: Grid) -> tuple[float, ...]:
    """One for each component, if K is a list."""
    counts = grid.comm.allgather(len(K) if _is_list(K) else None)
    if set(counts) == {None}:
        return ()
    if set(counts) != {grid.m}:
        raise _Missing(
            f"K must be a real number, or a list with one for each of the {grid.m} components of "
            f"u; got {K!r}. For a series of budgets, use sweep."
        )
    return tuple(checked_budget(own, grid) for own in K)


def price_of(price: Any, grid: Grid) -> Price:
    """One that may be zero, and is the same on all ranks."""
    with together(grid.comm):
        if price is None:
            raise TypeError('price must be a real number or "auto"; got None.')
    goal = budget_or_goal(None, None, price, grid)
    return goal if isinstance(goal, Price) else Price(0.0)


def _agreed(value: float, name: str, grid: Grid) -> float:
    """The least of the ranks' values, which may differ by rounding only."""
    everyone = grid.comm.allgather(value)
    if max(everyone) - min(everyone) > 1e-12 * max(map(abs, everyone)):
        raise ValueError(
            f"{name} differs between the ranks, from {min(everyone)} to {max(everyone)}. If it "
            "comes from fem.assemble_scalar, add it up with comm.allreduce."
        )
    return min(everyone)


def one_of(**choices: Any) -> tuple[str, Any]:
    """The name and the value of the only argument that is not None."""
    given = [(name, value) for name, value in choices.items() if value is not None]
    if len(given) != 1:
        *some, last = choices
        names = " and ".join(name for name, _ in given) or "none"
        error = ValueError if given else _Missing
        raise error(f"Give exactly one of {', '.join(some)} and {last}; got {names}.")
    return given[0]


class _Missing(TypeError, ValueError):
    """A missing K, or a list in place of it, is of a wrong type and also a bad choice."""


def real_number(value: Any, name: str, least: float) -> float:
    """A finite number, as a float."""
    value = _real(value, name)
    if not (math.isfinite(value) and float(value) >= least):
        raise ValueError(f"{name} must be finite{' and not negative' * (least == 0)}; got {value}.")
    return float(value)


def _real(value: Any, name: str) -> Any:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number; got {value!r}.")
    return value


def checked_budget(K: Any, grid: Grid) -> float:
    """K as a float, the same on all ranks."""
    with together(grid.comm):
        K = grid.capacity if _real(K, "K") == math.inf else _real(K, "K")
        if not grid.admits(float(K)) and grid.on_facets:
            raise ValueError(
                f"K = {K} must lie between 0 and {grid.capacity:.12g}, which all interior facets "
                "take together: for a DG0 function it bounds the length or area of the jumps."
            )
        if not grid.admits(float(K)) and grid.weighted:
            raise ValueError(
                f"K = {K} must lie between 0 and the cost of all cells, {grid.capacity:.12g}."
            )
        if not grid.admits(float(K)):
            raise ValueError(
                f"K = {K} must lie between 0 and the size of the domain, {grid.volume:.12g}. It is "
                "a length, area or volume in the mesh's units."
            )
    return _agreed(float(K), "K", grid)


def check_seconds(value: Any, name: str) -> None:
    """Raise unless ``value`` is a duration."""
    if not (isinstance(value, Real) and float(value) >= 0):
        raise ValueError(f"{name} must be a number of seconds, 0 or more; got {value!r}.")


def effort_and_seed(max_evaluations: Any, seed: Any, comm: MPI.Comm) -> tuple[int | None, int]:
    """Both as plain integers, the same on all ranks."""
    limit = (
        None if max_evaluations is None else whole_number(max_evaluations, "max_evaluations", comm)
    )
    return limit, whole_number(seed, "seed", comm) % 2**48


def whole_number(value: Any, name: str, comm: MPI.Comm) -> int:
    """One that is not negative, and the same on all ranks."""
    with together(comm):
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise TypeError(f"{name} must be a whole number; got {value!r}.")
        if int(value) < 0:
            raise ValueError(f"{name} must be 0 or more; got {value}.")
    if len(set(everyone := comm.allgather(int(value)))) > 1:
        raise ValueError(f"{name} differs between the ranks: {everyone}. Give all the same.")
    return int(value)


def constraint_on(grid: Grid, sparse: str) -> Constraint:
    """The constraint that ``sparse`` names."""
    if sparse not in ("gradient", "value"):
        raise ValueError(f"sparse must be 'gradient' or 'value'; got {sparse!r}.")
    return Constraint(grid, sparse)


def vector_of(function: fem.Function, grid: Grid, name: str) -> Floats:
    """The finite values of a function in the space of u."""
    if not isinstance(function, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function; got {type(function).__name__}.")
    with together(grid.comm):
        grid.check_space(function, name)
    x = grid.read(function)
    if not all_finite(grid.comm, x):
        raise ValueError(f"{name} holds NaN or infinite values.")
    return x


def _dirichlet_values(bcs: Any, grid: Grid) -> Floats:
    values = np.zeros((grid.n + grid.V.dofmap.index_map.num_ghosts) * grid.m)
    prescribed = np.zeros(len(values), dtype=bool)
    with together(grid.comm):
        bcs = list(bcs) if isinstance(bcs, Iterable) else [] if bcs is None else [bcs]
        for bc in bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(f"bcs must hold fem.dirichletbc objects; got {type(bc).__name__}.")
            if not contains(grid.V, bc):
                raise ValueError(
                    "bcs has a condition on another space than that of u. Conditions on a state "
                    "go to PDEConstrained."
                )
            bc.set(values)
            prescribed[bc.dof_indices()[0]] = True
        if not np.isfinite(values).all():
            raise ValueError("bcs prescribes NaN or infinite values.")
    return np.where(prescribed, values, np.nan).reshape(-1, grid.m)[: grid.n]


@contextmanager
def restoring(u: fem.Function, objective: Any, *, keep: bool) -> Iterator[None]:
    """Restore u and the states after an error, and also after success unless ``keep``.

    Those of earlier time steps are always restored, since they may be the initial ones.
    """
    earlier = [(f, f.x.array.copy()) for f in states_of(objective, "previous")]
    saved = [(f, f.x.array.copy()) for f in (u, *states_of(objective))]
    try:
        yield
        if keep:
            saved.clear()
        release(u.function_space.mesh.comm)
    finally:
        for function, values in saved + earlier:
            function.x.array[:] = values


def problem_of(
    objective: Any,
    u: fem.Function,
    grid: Grid,
    bcs: Any,
    sparse: str,
    petsc_options: Mapping[str, Any] | None = None,
    start: Floats | None = None,
    bounds: Any = None,
    levels: Any = None,
    seed: int = 0,
    conditions: Conditions | None = None,
) -> Problem:
    """Check the arguments that define a problem, and set it up. This overwrites u."""
    if not isinstance(petsc_options, Mapping | None):
        raise TypeError(f"petsc_options must be a dict; got {type(petsc_options).__name__}.")
    constraint = constraint_on(grid, sparse)
    fixed = _dirichlet_values(bcs, grid)
    conditions = conditions or Conditions()
    if conditions.extras and conditions.extras.background and levels is not None:
        box, ends = box_of(None, levels, fixed, grid), box_of(bounds, None, fixed, grid)
    else:
        box = ends = box_of(bounds, levels, fixed, grid)
    box = with_mixtures(box, conditions.mixtures, constraint)
    held = np.nan_to_num(grid.read(u), nan=0.0, posinf=0.0, neginf=0.0)
    model, rules = conditions.set_up(objective, u, constraint, fixed, box, ends)
    if start is None:
        start = np.zeros_like(held) if model.quadratic else held
    problem = Problem(model, constraint, fixed, box, start, petsc_options, seed, rules)
    scale_limits(problem)
    return problem
