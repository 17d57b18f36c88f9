"""Objectives with a state equation, reduced to the control by the adjoint method."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats
from .._backend.collective import all_finite, anywhere
from .._backend.compat import contains
from .._backend.matrices import Action, Matrix, assemble
from .._backend.solvers import SolverError
from .._constraint.grid import Grid
from . import forms
from .aliases import shares_values, without_aliases
from .model import Model
from .quadrature import with_fixed_quadrature, with_lean_quadrature
from .state import StateEquation


@dataclass(frozen=True, eq=False)
class PDEConstrained:
    """The objective f(u) = J(y, u), where the state y solves F(y, u; v) = 0 for all v.

    If F is nonlinear, or u enters it as a coefficient, f need not be convex and the result is a
    local one. The values that u and the state hold are then the first guess.

    Args:
        J: The cost, a UFL functional of the state and, optionally, of u.
        F: The residual, a UFL form with one test function from the state's space.
        state: The state, in any space on the mesh of u. It receives the optimal state.
        bcs: Dirichlet conditions on the state.
        petsc_options: Options for the state's and adjoint's KSP. The default is a sparse LU
            factorization, or GMRES with multigrid for large problems in 3-D.
    """

    J: ufl.Form
    F: ufl.Form
    _: KW_ONLY
    state: fem.Function
    bcs: Iterable[fem.DirichletBC] = ()
    petsc_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        forms.check_form(self.J, "J", 0)
        forms.check_form(self.F, "F", 1)
        if not isinstance(self.state, fem.Function):
            raise TypeError(
                f"state must be a dolfinx.fem.Function; got {type(self.state).__name__}."
            )
        Y = self.state.function_space
        if Y.component():
            raise ValueError(
                "state is a part of another function. Pass the whole one, or give the state a "
                "space of its own."
            )
        if not forms.depends(without_aliases(self.F, self.state, "state"), self.state):
            raise ValueError("F does not depend on state. Write it with the state's fem.Function.")
        if self.F.arguments()[0].ufl_element() != Y.ufl_element():
            raise ValueError("F must be tested with ufl.TestFunction(state.function_space).")
        bcs = tuple(self.bcs) if isinstance(self.bcs, Iterable) else (self.bcs,)
        if not all(isinstance(bc, fem.DirichletBC) and contains(Y, bc) for bc in bcs):
            raise ValueError("bcs must hold fem.dirichletbc objects on the space of state.")
        object.__setattr__(self, "bcs", bcs)
        if not isinstance(self.petsc_options, Mapping | None):
            raise TypeError(f"petsc_options must be a dict; got {self.petsc_options!r}.")


class _Blocks:
    """The second derivatives of a functional in (y, u). Constant ones are assembled once."""

    def __init__(self, L: ufl.Form, y: fem.Function, u: fem.Function) -> None:
        L_y, L_u = forms.derivative(L, y), forms.derivative(L, u)
        pairs = ((L_y, y), (L_y, u), (L_u, u))
        self._blocks = [_Operator(forms.derivative(*pair), y, u) for pair in pairs]
        self.constant = all(block.constant for block in self._blocks)

    def assembled(self) -> list[Matrix | None]:
        """L_yy, L_yu and L_uu, or None for those that vanish."""
        return [block.assembled() for block in self._blocks]


class _Operator:
    """A bilinear form's matrix, assembled again only if it depends on one of ``variables``."""

    def __init__(self, form: ufl.Form, *variables: fem.Function) -> None:
        self.constant = not forms.depends(form, *variables)
        self._form = None if form.empty() else fem.form(with_lean_quadrature(form))
        self._matrix: Matrix | None = None

    def assembled(self) -> Matrix | None:
        if self._form is not None and (self._matrix is None or not self.constant):
            self._matrix = assemble(self._form)
        return self._matrix


class Reduced(Model):
    """f(u) = J(y(u), u). With the adjoint p and L = J + F(y, u; p), ∇f = ∂L/∂u."""

    def __init__(self, objective: PDEConstrained, u: fem.Function, grid: Grid) -> None:
        y = self._y = objective.state
        self._objective, self._u, self._grid = objective, u, grid
        if y.function_space.mesh is not grid.V.mesh or shares_values(y, u):
            raise ValueError("state must be another function than u, on the same mesh.")
        bcs = list(objective.bcs)
        if any(shares_values(bc.g, u) for bc in bcs):
            raise ValueError(
                "bcs of PDEConstrained has a condition whose value is u, which has no derivative. "
                "Impose it weakly in F, as with a term (y - u) / eps * v * ds for a small eps."
            )
        own_J = forms.assemblable(objective.J, grid.V.mesh, "J")
        own_F = forms.assemblable(objective.F, grid.V.mesh, "F")
        J, F = (
            with_fixed_quadrature(without_aliases(without_aliases(form, y, "state"), u, "u"))
            for form in (own_J, own_F)
        )
        F_u = forms.derivative(F, u)
        if F_u.empty():
            raise ValueError(
                "F does not involve the control u. Write the state equation with the fem.Function "
                "that is passed as u."
            )
        if not forms.depends(J, y, u):
            raise ValueError("J depends on neither the state nor u.")
        self._state = StateEquation(own_F, F, y, u, bcs, objective.petsc_options or {})
        self._F, self.own_forms = F, (own_J, own_F)
        self._cost = forms.compiled(own_J, grid.V.mesh)
        first = (forms.derivative(J, y), forms.derivative(J, u))
        self._first = [None if d.empty() else fem.form(d) for d in first]
        self._second = _Blocks(J, y, u)
        self._F_u = _Operator(F_u, y, u)
        self.quadratic = (
            self._state.constant
            and self._F_u.constant
            and self._second.constant
            and not (forms.has_kinks(J, y, u) or forms.has_kinks(F, u))
        )
        self._x: Floats | None = None
        self._solved = False
        self._gradient: Floats | None = None

    @property
    def pde_solves(self) -> int:
        return self._state.solves

    def afresh(self, x: Floats) -> Model:
        self._visit(x)
        fresh = Reduced(self._objective, self._u, self._grid)
        fresh._state.take_over(self._state)
        return fresh

    @contextmanager
    def excursion(self) -> Iterator[None]:
        kept, values = dict(vars(self)), self._state.values
        yield
        vars(self).update(kept)
        self._state.return_to(values)

    def check(self, x: Floats) -> None:
        comm = self._grid.comm
        self._grid.write(x, self._u)
        self._state.check_regular()
        if not self._visit(x):
            raise ValueError(
                "F: the state equation could not be solved at the starting point. Check its data "
                "for NaN, or store a better first guess in u and the state."
            )
        B = self._F_u.assembled()
        assert B is not None
        probe = np.random.default_rng(comm.rank).standard_normal(len(x))
        if self._F_u.constant and not anywhere(comm, B @ probe != 0):
            raise ValueError("F does not involve the control u: its factor is zero everywhere.")

    def value(self, x: Floats) -> float:
        return forms.scalar(self._cost) if self._visit(x) else math.inf

    def gradient(self, x: Floats) -> Floats:
        if not self._visit(x):
            raise SolverError("The state equation could not be solved.")
        if self._gradient is None:
            J_y, J_u = (None if form is None else forms.vector(form) for form in self._first)
            J_y = np.zeros_like(self._state.values) if J_y is None else J_y
            if not all_finite(self._grid.comm, J_y):
                return np.full_like(x, np.nan)
            self._adjoint = self._state.solve_rows(-J_y[None], adjoint=True)[0]
            B = self._F_u.assembled()
            assert B is not None
            self._B = B
            self._gradient = B.transposed_times(self._adjoint) + (0 if J_u is None else J_u)
        return self._gradient

    def hessian(self, x: Floats) -> Action:
        """Gauss-Newton: the second derivatives of F are left out, so a convex J keeps it PSD."""
        self.gradient(x)
        return self._action(self._second.assembled())

    def exact_hessian(self, x: Floats) -> Action:
        self.gradient(x)
        F, y = self._F, self._y
        p = fem.Function(y.function_space)
        p.x.array[: len(self._adjoint)] = self._adjoint
        p.x.scatter_forward()
        # One form cannot hold both, since J and F may have different tags.
        weighted = _Blocks(ufl.replace(F, {F.arguments()[0]: p}), y, self._u)
        return self._action(self._second.assembled(), weighted.assembled())

    def sparse_part(self, x: Floats) -> Matrix | None:
        self._visit(x)
        return self._second.assembled()[2]

    def fields(self, x: Floats) -> dict[str, fem.Function]:
        self._visit(x)
        return _drawable(self._y, "state")

    def _visit(self, x: Floats) -> bool:
        """Set u and y for x, solving only if x is not the last point."""
        self._grid.write(x, self._u)
        if x is self._x:
            self._state.store(self._state.values)
        else:
            self._x, self._gradient, self._solved = x, None, self._state.solve()
        return self._solved

    def _action(self, *terms: list[Matrix | None]) -> Action:
        """The reduced Hessian of a sum of terms, each given by its `_Blocks`."""
        state, B = self._state, self._B

        def products(du: Floats) -> Floats:
            dy = state.solve_rows(-B.times_rows(du))
            source, result = np.zeros_like(dy), np.zeros_like(du)
            for L_yy, L_yu, L_uu in terms:
                source += 0 if L_yy is None else L_yy.times_rows(dy)
                result += 0 if L_uu is None else L_uu.times_rows(du)
                if L_yu is not None:
                    source += L_yu.times_rows(du)
                    result += L_yu.times_rows(dy, transpose=True)
            return result + B.times_rows(state.solve_rows(-source, adjoint=True), transpose=True)

        return Action(lambda du: products(du[None])[0], products)


def _drawable(y: fem.Function, name: str) -> dict[str, fem.Function]:
    """P1 copies of a function, or of each part of a mixed one, for files and pictures."""
    V = y.function_space
    if V.ufl_element().is_mixed:
        parts = (_drawable(y.sub(k).collapse(), f"{name}_{k}") for k in range(V.num_sub_spaces))
        return {key: part for named in parts for key, part in named.items()}
    copy = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1, y.ufl_shape)), name=name)
    copy.interpolate(y)
    copy.x.scatter_forward()
    return {name: copy}
