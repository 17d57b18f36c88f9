"""An objective given as a UFL functional of u."""

import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats
from .._backend.collective import all_finite, dot, largest
from .._backend.hashing import noise
from .._backend.matrices import Matrix, assemble
from .._constraint.differences import SupportConstraint
from .._constraint.grid import Grid
from . import forms
from .aliases import without_aliases
from .compiler import Compiler
from .curvature import cell_curvature
from .model import Curvature, Model
from .quadrature import is_misassembled, with_fixed_quadrature, with_lean_quadrature


class Functional(Model):
    """Assembles f and its derivatives at each point.

    Args:
        symbols: The user's own J, and its first and second derivative.
        compiled: The same, compiled.
        u: The unknown.
        grid: Its grid.
    """

    assembled = from_forms = True
    noise = 1e-10

    def __init__(
        self, symbols: list[ufl.Form], compiled: list[fem.Form], u: fem.Function, grid: Grid
    ) -> None:
        self._u, self._grid, self._symbols, self._forms = u, grid, symbols, compiled
        self.sees_values = forms.sees_values(symbols[1], u)
        self.kinked = forms.has_kinks(symbols[1], u)

    def misassembled(self) -> bool:
        return is_misassembled(self._symbols[0], Compiler(self._u, [], []).compiled)

    def afresh(self, x: Floats) -> Model:
        return Functional(self._symbols, self._forms, self._u, self._grid)

    def value(self, x: Floats) -> float:
        self._grid.write(x, self._u)
        return forms.scalar(self._forms[0])

    def gradient(self, x: Floats) -> Floats:
        self._grid.write(x, self._u)
        return forms.vector(self._forms[1])

    def hessian(self, x: Floats) -> Matrix:
        if self.listener:  # a Newton step is about to begin
            self.listener(0)
        self._grid.write(x, self._u)
        matrix = assemble(self._forms[2])
        if not all_finite(self._grid.comm, matrix.diagonal()):
            self._grid.write(self._nudged(x), self._u)
            matrix = assemble(self._forms[2])
        return matrix

    def curvature(self, x: Floats, constraint: SupportConstraint) -> Curvature | None:
        self._grid.write(self._nudged(x), self._u)
        curvature = cell_curvature(self._symbols[2], constraint)
        finite = curvature is not None and all_finite(self._grid.comm, curvature.metric)
        return curvature if finite else None

    def _nudged(self, x: Floats) -> Floats:
        """A point next to x with no flat cell, on which the Hessian of |∇u|³ would be 0/0."""
        grid = self._grid
        size = 1e-12 * (largest(grid.comm, np.abs(x)) or 1.0)
        shift = size * noise(grid.starts[grid.comm.rank] * grid.m + np.arange(len(x)), 0)
        if self.box is None:
            return x + shift
        return self.box.clip(np.where(self.box.clip(x + shift) == x, x - shift, x + shift))


class QuadraticFunctional(Functional):
    """Assembles once, and evaluates the Taylor expansion about that point from then on."""

    quadratic = True

    def __init__(
        self, symbols: list[ufl.Form], compiled: list[fem.Form], u: fem.Function, grid: Grid
    ) -> None:
        super().__init__(symbols, compiled, u, grid)
        self._A = assemble(self._forms[2])
        self._origin: Floats | None = None
        self._last: tuple[Floats, Floats] | None = None

    def value(self, x: Floats) -> float:
        gradient = self.gradient(x)
        change = 0.5 * dot(self._grid.comm, gradient + self._slope, x - self._origin)
        if abs(self._level + change) < 1e-4 * abs(change):  # too many digits cancel
            self._expand_about(x)
            return self._level
        return self._level + change

    def gradient(self, x: Floats) -> Floats:
        if self._origin is None:
            self._expand_about(x)
        # Vectors are never changed in place, so the same object has the same gradient.
        if self._last is None or self._last[0] is not x:
            self._last = (x, self._slope + self._A @ (x - self._origin))
        return self._last[1]

    def hessian(self, x: Floats) -> Matrix:
        return self._A

    def _expand_about(self, x: Floats) -> None:
        self._origin, self._last = x, None
        self._level, self._slope = super().value(x), super().gradient(x)


def functional(J: ufl.Form, u: fem.Function, grid: Grid) -> Functional:
    """Check a functional, and recognize a quadratic one."""
    forms.check_form(J, "objective", 0)
    own = (compiler := Compiler(u, [], [])).accepted(J, "objective")
    J = without_aliases(own, u, "u")
    if grid.cellwise and forms.derivative(forms.derivative(J, u), u).empty():
        raise ValueError(f"objective has no second derivative in u. {forms.NO_GRADIENT}")
    if not forms.depends(J, u):
        raise ValueError(
            "objective does not depend on u. Build it from the fem.Function that is passed as u."
        )
    J = with_fixed_quadrature(J)
    dJ = forms.derivative(J, u)
    d2J = with_lean_quadrature(forms.derivative(dJ, u))
    if d2J.empty():
        raise ValueError(
            "objective has no second derivative in u: it is linear or piecewise linear. It must "
            "be smooth and bounded below; add a term such as 0.5 * alpha * u**2 * dx."
        )
    general = forms.depends(d2J, u) or forms.has_kinks(J, u)
    symbols = [own, dJ, d2J]
    compiled = list(map(compiler.compiled, symbols))
    return (Functional if general else QuadraticFunctional)(symbols, compiled, u, grid)
