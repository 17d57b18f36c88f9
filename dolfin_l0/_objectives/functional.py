"""An objective given as a UFL functional of u."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats
from .._backend.collective import all_finite, dot, largest
from .._backend.hashing import noise
from .._backend.matrices import Matrix, assemble
from .._constraint.differences import SupportConstraint
from . import forms
from .aliases import without_aliases
from .compiler import Compiler
from .curvature import Curvature, cell_curvature
from .evaluation import PLAIN, Evaluation, Variant
from .model import Model, Setting
from .quadrature import is_misassembled, with_fixed_quadrature, with_lean_quadrature


class Functional(Model):
    """Assembles f and its derivatives at each point.

    Args:
        symbols: The user's own J, and its first and second derivative.
        compiled: The same, compiled.
    """

    assembled = from_forms = True

    def __init__(self, setting: Setting, symbols: list[ufl.Form], compiled: list[fem.Form]) -> None:
        super().__init__(setting)
        self.symbols, self.compiled = symbols, compiled
        self.sees_values = forms.sees_values(symbols[1], setting.u)
        self.kinked = forms.has_kinks(symbols[1], setting.u)

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        return _Assembled(self, x, variant)

    def misassembled(self) -> bool:
        return is_misassembled(self.symbols[0], Compiler(self.setting.u, [], []).compiled)


class _Assembled(Evaluation):
    model: Functional

    @cached_property
    def objective(self) -> float:
        self.model.setting.enter(self.x)
        return forms.scalar(self.model.compiled[0])

    @cached_property
    def gradient(self) -> Floats:
        self.model.setting.enter(self.x)
        return forms.vector(self.model.compiled[1])

    def hessian(self) -> Matrix:
        model = self.model
        model.ledger.add()  # a Newton step is about to begin, and the run may have to stop
        model.setting.enter(self.x)
        matrix = assemble(model.compiled[2])
        if not all_finite(model.comm, matrix.diagonal()):
            model.setting.enter(self._nudged())
            matrix = assemble(model.compiled[2])
        return matrix

    def exact_hessian(self) -> Matrix:
        return self.hessian()

    def curvature(self, constraint: SupportConstraint) -> Curvature | None:
        self.model.setting.enter(self._nudged())
        curvature = cell_curvature(self.model.symbols[2], constraint)
        finite = curvature is not None and all_finite(self.model.comm, curvature.metric)
        return curvature if finite else None

    def afresh(self) -> Model:
        return Functional(self.model.setting, self.model.symbols, self.model.compiled)

    def _nudged(self) -> Floats:
        """A point next to x with no flat cell, on which the Hessian of |∇u|³ would be 0/0."""
        x, grid, box = self.x, self.model.setting.grid, self.model.setting.box
        size = 1e-12 * (largest(grid.comm, np.abs(x)) or 1.0)
        shift = size * noise(grid.starts[grid.comm.rank] * grid.m + np.arange(len(x)), 0)
        if box is None:
            return x + shift
        return box.clip(np.where(box.clip(x + shift) == x, x - shift, x + shift))


class QuadraticFunctional(Functional):
    """Assembles once, and evaluates the Taylor expansion about that point from then on.

    Attributes:
        origin: That point, with its value and its gradient.
    """

    quadratic = True

    def __init__(self, setting: Setting, symbols: list[ufl.Form], compiled: list[fem.Form]) -> None:
        super().__init__(setting, symbols, compiled)
        self.A = assemble(compiled[2])
        self.origin: tuple[Floats, float, Floats] | None = None

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        return _Expanded(self, x, variant)

    def expand_about(self, x: Floats) -> tuple[Floats, float, Floats]:
        """Set ``origin``."""
        point = _Assembled(self, x, PLAIN)
        self.origin = x, point.objective, point.gradient
        return self.origin


class _Expanded(_Assembled):
    model: QuadraticFunctional

    @cached_property
    def objective(self) -> float:
        origin, level, slope = self.model.origin or self.model.expand_about(self.x)
        change = 0.5 * dot(self.model.comm, self.gradient + slope, self.x - origin)
        if abs(level + change) < 1e-4 * abs(change):  # too many digits cancel
            _, level, self.gradient = self.model.expand_about(self.x)
            return level
        return level + change

    @cached_property
    def gradient(self) -> Floats:
        origin, _, slope = self.model.origin or self.model.expand_about(self.x)
        return slope + self.model.A @ (self.x - origin)

    def hessian(self) -> Matrix:
        return self.model.A


def functional(J: ufl.Form, setting: Setting) -> Functional:
    """Check a functional, and recognize a quadratic one."""
    u, grid = setting.u, setting.grid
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
    return (Functional if general else QuadraticFunctional)(setting, symbols, compiled)
