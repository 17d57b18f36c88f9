"""The cost Σ weights |u|, and finding it in the user's forms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.classes import Abs, FixedIndex, Indexed

from .._backend.arrays import Floats
from .._backend.collective import anywhere, dot
from .._backend.compiling import compiled_form
from .._constraint.box import Box
from .._constraint.grid import Grid
from . import forms
from .model import Model
from .pde import PDEConstrained, listed
from .quadrature import with_fixed_quadrature
from .wrapper import Wrapper

_REFUSAL = (
    "objective has a term in abs({}), whose kink at 0 keeps the method from converging. Take it "
    "out and pass its factor as l1=, which adds that times the integral of |u| and gives "
    "exact zeros."
)


class Absolute(Wrapper):
    """``inner`` plus Σ weights |x|, whose slope is 0 at the kink."""

    def __init__(self, inner: Model, grid: Grid, weights: Floats) -> None:
        super().__init__(inner)
        self._grid, self.weights = grid, weights
        self.quadratic, self.kinked, self.has_cost = False, True, True

    @property
    def lapses(self) -> int:  # type: ignore[override]
        return self.inner.lapses

    def value(self, x: Floats) -> float:
        return self.inner.value(x) + dot(self._grid.comm, self.weights, np.abs(x))

    def gradient(self, x: Floats) -> Floats:
        return self.inner.gradient(x) + self.weights * np.sign(x)

    def afresh(self, x: Floats) -> Model:
        return Absolute(self.inner.afresh(x), self._grid, self.weights)


def without_absolutes(objective: Any, u: fem.Function, grid: Grid, box: Box) -> tuple[Any, Floats]:
    """The objective less its terms c |u|, and their weights, where the dofs' values give them.

    They do not for a continuous u that may change its sign, nor in time steps. That is refused.
    """
    weights = np.zeros(grid.n * grid.m)
    signed = anywhere(grid.comm, (box.lower < 0) & (box.upper > 0))
    states = [
        y for p in listed(objective) if isinstance(p, PDEConstrained) for y in listed(p.state)
    ]

    def rest(part: Any, stepping: PDEConstrained | None = None) -> Any:
        if isinstance(part, PDEConstrained):
            groups = part.J.values() if isinstance(part.J, Mapping) else [part.J]
            terms = listed(list(groups))
            new = [rest(term, part if part.steps else None) for term in terms]
            same = all(a is b for a, b in zip(terms, new, strict=True))
            return part if same else replace(part, J=listed(new))
        unknown = u if stepping is None or stepping.control is None else stepping.control
        found = isinstance(part, ufl.Form) and _split(part, unknown, u, states)
        if not found or (stepping and not signed):
            return part
        if stepping or (signed and not grid.cellwise):
            raise ValueError(_REFUSAL.format("u" if unknown is u else "control"))
        if anywhere(grid.comm, (own := forms.vector(compiled_form(found[1]))) < 0):
            return part
        weights[:] += own
        return found[0]

    parts = listed([rest(part) for part in listed(objective)])
    return (parts if anywhere(grid.comm, weights) else objective), weights


def _split(
    form: ufl.Form, unknown: Any, u: fem.Function, states: list[fem.Function]
) -> tuple[Any, ufl.Form] | None:
    """The form without |unknown|, and the linear form that is its factor, if it has only that."""
    nodes: dict[Any, tuple[int, ...]] = {}
    for node in extract_type(form, Abs) if not form.arguments() else ():
        inner, index = node.ufl_operands[0], list[Any]()
        if isinstance(inner, Indexed):
            inner, index = inner.ufl_operands
        if (
            inner is unknown
            and not node.ufl_shape
            and all(isinstance(i, FixedIndex) for i in index)
        ):
            nodes[node] = tuple(map(int, index))
    if not nodes:
        return None
    space = u.function_space
    if unknown is not u:
        space = fem.functionspace(states[0].function_space.mesh, ("Lagrange", 1, u.ufl_shape))
    size = ufl.Coefficient(space)
    form = ufl.replace(with_fixed_quadrature(form), {node: size[i] for node, i in nodes.items()})
    factor = ufl.algorithms.expand_derivatives(ufl.derivative(form, size, ufl.TestFunction(space)))
    if factor.empty() or forms.depends(factor, size, u, *states) or unknown in factor.constants():
        return None
    zeroed = ufl.replace(form, {size: ufl.zero(*u.ufl_shape)}).integrals()
    kept = [i for i in zeroed if not isinstance(i.integrand(), ufl.classes.Zero)]
    return [ufl.Form(kept)] * bool(kept), factor
