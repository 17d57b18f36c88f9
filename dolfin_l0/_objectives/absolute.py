"""The cost Σ weights |u|, and finding it in the user's forms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.classes import Abs, Condition, FixedIndex, Indexed
from ufl.corealg.traversal import cutoff_unique_post_traversal

from .._backend.arrays import Floats
from .._backend.collective import anywhere, dot
from .._constraint.box import Box
from .._constraint.grid import Grid
from . import forms
from .compiler import Compiler
from .evaluation import PLAIN, Evaluation, Variant
from .model import Model
from .pde import PDEConstrained, listed
from .quadrature import with_fixed_quadrature

_REFUSAL = (
    "J has a term in abs(control), whose kink at 0 keeps the method from converging. Take it out "
    "and pass l1=c, which adds c times the integral of |u| over time and gives exact zeros."
)


class Absolute(Model):
    """``inner`` plus Σ weights |x|, whose slope is 0 at the kink."""

    def __init__(self, inner: Model, weights: Floats) -> None:
        super().__init__(inner.setting, inner)
        self.weights, self.quadratic, self.kinked, self.has_cost = weights, False, True, True

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        return _Kinked(self, x, variant, self.parts[0].at(x, variant))


class _Kinked(Evaluation):
    model: Absolute

    @cached_property
    def objective(self) -> float:
        return self.parts[0].objective + dot(self.model.comm, self.model.weights, np.abs(self.x))

    @cached_property
    def gradient(self) -> Floats:
        return self.parts[0].gradient + self.model.weights * np.sign(self.x)


@dataclass(frozen=True)
class Taken:
    """An objective's terms c |u| as ``weights`` for the dofs, and the ``rest`` of it.

    Attributes:
        forms: The terms themselves, if a continuous u may change its sign within a cell. They are
            less there than the weights make them.
    """

    rest: Any
    weights: Floats
    forms: tuple[fem.Form, ...] = ()


def without_absolutes(
    objective: Any, u: fem.Function, grid: Grid, box: Box, compiler: Compiler
) -> Taken:
    """Take the terms out. In time steps, only one that is the same in each can be."""
    weights, own_forms = np.zeros(grid.n * grid.m), []
    crosses = anywhere(grid.comm, (box.lower < 0) & (box.upper > 0)) and not grid.cellwise
    equations = [part for part in listed(objective) if isinstance(part, PDEConstrained)]
    states = [y for part in equations for y in listed([part.state, part.previous or []])]

    def rest(part: Any, steps: int = 1) -> Any:
        if isinstance(part, PDEConstrained):
            terms = listed(list(part.J.values()) if isinstance(part.J, Mapping) else [part.J])
            if part.control is not None and any(_absolutes(J, part.control) for J in terms):
                raise ValueError(_REFUSAL)
            if isinstance(part.J, Mapping) or part.update is not None:
                return part
            new = [rest(term, part.steps or 1) for term in terms]
            same = all(a is b for a, b in zip(terms, new, strict=True))
            return part if same else replace(part, J=listed(new))
        if not (found := _split(part, u, states)):
            return part
        factor = compiler.accepted(found[1], "J")
        if anywhere(grid.comm, (own := forms.vector(compiler.checked(factor, "J"))) < 0):
            return part
        weights[:] += steps * own
        if crosses:
            sizes = ufl.as_vector([abs(c) for c in u]) if u.ufl_shape else abs(u)
            own_forms.append(
                compiler.compiled(steps * ufl.replace(factor, {factor.arguments()[0]: sizes}))
            )
        return found[0]

    parts = listed([rest(part) for part in listed(objective)])
    return Taken(parts if anywhere(grid.comm, weights) else objective, weights, tuple(own_forms))


def _absolutes(form: Any, unknown: Any) -> dict[Any, tuple[int, ...]]:
    """Where a functional has the size of the unknown or of one component, with its index.

    A condition is no part of the sum.
    """
    if not isinstance(form, ufl.Form) or form.arguments():
        return {}
    nodes, outside = (
        {},
        [issubclass(kind, Condition) for kind in ufl.core.expr.Expr._ufl_all_classes_],
    )
    integrands = (integral.integrand() for integral in form.integrals())
    every = (node for top in integrands for node in cutoff_unique_post_traversal(top, outside))
    for node in (node for node in every if isinstance(node, Abs)):
        inner, index = node.ufl_operands[0], list[Any]()
        if isinstance(inner, Indexed):
            inner, index = inner.ufl_operands
        if (
            inner is unknown
            and not node.ufl_shape
            and all(isinstance(i, FixedIndex) for i in index)
        ):
            nodes[node] = tuple(map(int, index))
    return nodes


def _split(form: Any, u: fem.Function, states: list[fem.Function]) -> tuple[Any, ufl.Form] | None:
    """The form without |u|, and the linear form that is its factor, if it has only that."""
    if not (nodes := _absolutes(form, u)):
        return None
    size = ufl.Coefficient(space := u.function_space)
    form, sizes = with_fixed_quadrature(form), {node: size[i] for node, i in nodes.items()}
    form = ufl.replace(form, sizes | {node: node for node in extract_type(form, Condition)})
    factor = ufl.algorithms.expand_derivatives(ufl.derivative(form, size, ufl.TestFunction(space)))
    if factor.empty() or forms.depends(factor, size, u, *states):
        return None
    zeroed = ufl.replace(form, {size: ufl.zero(*u.ufl_shape)}).integrals()
    kept = [i for i in zeroed if not isinstance(i.integrand(), ufl.classes.Zero)]
    return [ufl.Form(kept)] * bool(kept), factor
