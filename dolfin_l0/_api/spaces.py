"""The user's spaces, functions and Dirichlet conditions, checked and read into a grid."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Restricted
from ufl.domain import extract_domains

from .._backend.arrays import Floats
from .._backend.collective import all_finite, together
from .._backend.compat import contains
from .._constraint.differences import SupportConstraint
from .._constraint.grid import Grid
from .._objectives.aliases import shares_values
from .bounds import level_rows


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


def constraint_on(grid: Grid, sparse: str) -> SupportConstraint:
    """The constraint that ``sparse`` names."""
    if sparse not in ("gradient", "value"):
        raise ValueError(f"sparse must be 'gradient' or 'value'; got {sparse!r}.")
    return SupportConstraint(grid, sparse)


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


def dirichlet_values(bcs: Any, grid: Grid) -> Floats:
    """One row for each owned dof, with NaN where it is free."""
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
    sides = extract_type(cost, Restricted)
    if len(set(map(type, sides))) > 1:
        raise ValueError(
            f"cost is the mean of its values on a facet's two sides, so write it for one side, "
            f"without avg or jump; got {cost}."
        )
    return ufl.replace(cost, {side: side.ufl_operands[0] for side in sides}) if sides else cost


def _check_precision(dtype: Any, name: str) -> None:
    if np.dtype(dtype) != np.float64:
        raise TypeError(
            f"{name} uses {np.dtype(dtype).name}, but dolfin_l0 needs real double precision "
            "(float64). Write a complex unknown as a vector of two real components."
        )
