"""The terms of a cost: functionals and readings, at the values that their functions hold."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..._backend.accuracy import has_negative_curvature
from ..._backend.arrays import Floats
from ..._backend.collective import anywhere, largest
from ..._backend.matrices import Matrix, from_blocks
from .. import forms
from ..errors.diagnosis import scatter_at_dofs
from ..readings import Measured
from .measured import ReadingsTerm
from .solved import Solution, Solved
from .symbols import Rows, Symbols, add_to, owned_size

Curvature = Callable[[Rows], Rows]
"""A term's Hessian, or its Gauss-Newton part, applied to rows of changes of the unknowns."""


class FormTerm:
    """A UFL functional.

    Attributes:
        functions: The unknowns in it.
        quadratic: Whether its Hessian is constant.
        linear: Whether that is zero.
        exact: Whether `curvature` is that Hessian itself.
        misfit: Whether it may compare states with data, unlike a compliance or an energy.
        missing: Whether it has readings, and all are NaN.
    """

    exact, missing = True, False

    def __init__(self, symbols: Symbols, own: ufl.Form | None, form: ufl.Form) -> None:
        self._value, self._comm = own and symbols.compiled(own), symbols.comm
        first = {f: forms.derivative(form, f) for f in symbols.unknowns}
        first = {f: derivative for f, derivative in first.items() if not derivative.empty()}
        self.functions = list(first)
        self._first = {f: symbols.compiled(d) for f, d in first.items() if own is not None}
        second = (
            (f, g, symbols.block(first[f], g)) for f, g in combinations_with_replacement(first, 2)
        )
        self._second = [(f, g, block) for f, g, block in second if block is not None]
        self.quadratic = all(block.constant for *_, block in self._second)
        self.quadratic &= not forms.has_kinks(form, *symbols.unknowns)
        self.linear = self.quadratic and not self._second
        self.misfit = _is_misfit(first, symbols)

    def value(self, at: Solved, solution: Solution, step: int = 0) -> float:
        """Its value at a point, whose ``solution`` is being found."""
        return forms.scalar(self._value)

    def gradient(self, at: Solved, step: int = 0) -> Rows:
        """Its partial derivatives."""
        return {function: forms.vector(form) for function, form in self._first.items()}

    def curvature(self, at: Solved, step: int = 0) -> Curvature:
        """Its Hessian."""
        matrices = [(f, g, block.matrix()) for f, g, block in self._second]

        def product(changes: Rows) -> Rows:
            result: Rows = {}
            for f, g, matrix in matrices:
                if g in changes:
                    add_to(result, {f: matrix.times_rows(changes[g])})
                if f is not g and f in changes:
                    add_to(result, {g: matrix.times_rows(changes[f], transpose=True)})
            return result

        return product

    def is_convex(self) -> bool:
        """Whether it is a convex quadratic."""
        if not self.quadratic or not self._second:
            return self.quadratic
        blocks = {(f, g): block.matrix() for f, g, block in self._second}
        blocks |= {(g, f): A.transposed() for (f, g), A in blocks.items() if f is not g}
        bent = [f for f in self.functions if (f, f) in blocks]
        if any(f not in set(bent) for f, _ in blocks):
            return False
        rows = [[blocks.get((f, g)) for g in bent] for f in bent]
        matrix = from_blocks(self._comm, rows, [owned_size(f) for f in bent])
        sizes = np.abs(matrix.diagonal())
        # A dof that is not observed must have no other entries, and then takes no part.
        if anywhere(self._comm, (matrix @ (1 + np.sin(np.arange(len(sizes))) ** 2))[sizes == 0]):
            return False
        unseen = (largest(self._comm, sizes) or 1.0) * (sizes == 0)
        return not has_negative_curvature(matrix, 1e-9 * sizes + unseen)

    def scatter(self, functions: list[fem.Function]) -> Floats:
        """`Evaluation.scatter`, for its residuals in these."""
        blocks = ((f, self.diagonal_block(f)) for f in functions if f in self._first)
        parts = (
            scatter_at_dofs(forms.vector(self._first[f]), A) for f, A in blocks if A is not None
        )
        return sum(parts, np.zeros(2))

    def diagonal_block(self, function: fem.Function) -> Matrix | None:
        """Its second derivative by one function."""
        return next((b.matrix() for f, g, b in self._second if f is g is function), None)


def _is_misfit(slopes: dict[fem.Function, ufl.Form], symbols: Symbols) -> bool:
    """Not if it is linear in the states, or an energy: of one state, with u and without data."""
    states, u = [f for f in slopes if f in symbols.states], symbols.u
    if not any(forms.depends(slopes[y], *states) for y in states):
        return False
    y, *others = states
    if others or not forms.depends(slopes[y], u):
        return True
    return not expand_derivatives(ufl.replace(slopes[y], {y: ufl.zero(*y.ufl_shape)})).empty()


Term = FormTerm | ReadingsTerm


def term_of(symbols: Symbols, cost: Any, steps: int | None = None) -> Term:
    """The term for a functional or for measurements."""
    if isinstance(cost, Measured):
        return ReadingsTerm(symbols, cost, steps)
    return FormTerm(symbols, *symbols.prepared(cost, "J"))
