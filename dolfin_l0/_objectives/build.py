"""From what the user passes as an objective to a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from . import forms
from .aliases import shares_values
from .compiler import Compiler
from .custom import Custom, Objective
from .functional import functional
from .least_squares import LeastSquares, SumOfSquares
from .limits import Limit
from .model import Model, Setting
from .pde import PDEConstrained, listed
from .readings import Measured
from .states.evolution import Evolution
from .states.steady import Steady


def states_of(objective: Any, name: str = "state") -> list[fem.Function]:
    """The functions that an objective solves for, or with ``name`` those of its other argument."""
    equations = (part for part in listed(objective) if isinstance(part, PDEConstrained))
    return [f for part in equations for f in listed(getattr(part, name)) if f is not None]


def compiler_of(objective: Any, u: fem.Function) -> Compiler:
    """That for further forms of u and of the objective's states."""
    states = states_of(objective) + states_of(objective, "previous")
    return Compiler(u, states, states_of(objective, "entity_maps"))


def _has_zero_term(part: Any) -> bool:
    if isinstance(part, PDEConstrained):
        groups = part.J.values() if isinstance(part.J, Mapping) else [part.J]
        return any(_has_zero_term(term) for terms in groups for term in listed(terms))
    integrals = part.integrals() if isinstance(part, ufl.Form) else ()
    return any(isinstance(integral.integrand(), ufl.classes.Zero) for integral in integrals)


def build_model(
    objective: Any, setting: Setting, limits: Sequence[Limit] = (), *, whole: bool = True
) -> Model:
    """Check an objective, or a list of them, and wrap it.

    The model also evaluates those ``limits`` that are not linear in u. If it is not the ``whole``
    of f, since an L¹ cost is to be added, it may be linear or empty. If there are extras, its
    Hessian is an action.
    """
    u, grid, parameters = setting.u, setting.grid, setting.parameters
    parts = listed(objective)
    if not parts and whole:
        raise ValueError("objective is an empty list.")
    for part in parts:
        if isinstance(part, ufl.Form):
            forms.check_form(part, "objective", 0)
        elif not isinstance(part, PDEConstrained | Measured | LeastSquares | Objective):
            raise TypeError(
                "objective must be a UFL functional such as `expression * ufl.dx` (not compiled "
                "with fem.form), a PDEConstrained, PointData, Readings or LeastSquares, an object "
                "with the methods value and gradient, or a list of these; got "
                f"{type(part).__name__}."
            )
    if grid.cellwise and any(map(_has_zero_term, parts)):
        raise ValueError(f"objective has a term that is zero. {forms.NO_GRADIENT}")
    costs: list[Any] = [part for part in parts if isinstance(part, ufl.Form | Measured)]
    others = [limit for limit in limits if limit.row is None]
    plain = parts and not others and all(isinstance(part, ufl.Form) for part in parts)
    if plain and not setting.has_extras and (len(parts) == 1 or forms.have_common_tags(costs)):
        J = sum(costs[1:], costs[0])
        if not ((limits or not whole) and forms.derivative(forms.derivative(J, u), u).empty()):
            return functional(J, setting)

    unknowns = states_of(parts) + states_of(parts, "previous")
    if any(shares_values(y, u) for y in unknowns):
        raise ValueError("state must be another function than u, on the same mesh.")
    if set(states_of(parts)) & set(states_of(parts, "previous")):
        raise ValueError(
            "previous is the state of another objective, and they cannot be chained. Make the "
            "first equation a step of the second, with a constant that update switches."
        )
    equations = [part for part in parts if isinstance(part, PDEConstrained)]
    steady = [part for part in equations if part.steps is None]
    in_time: list[Evolution] = []
    for part in (part for part in equations if part.steps is not None):
        own = [limit for limit in others if _holds(limit, listed([part.state, part.previous]))]
        others = [limit for limit in others if limit not in own]
        evolution = Evolution(setting, part, unknowns, own)
        any(evolution.share_matrix(other) for other in in_time)
        in_time.append(evolution)
    models: list[Model] = [*in_time]
    if steady or costs or others or not parts:
        maps = states_of(parts, "entity_maps")
        models.insert(0, Steady(setting, steady, costs, unknowns, maps, others))
    squares = [part for part in parts if isinstance(part, LeastSquares)]
    models += [SumOfSquares(part, setting) for part in squares]
    customs = [Custom(part, setting) for part in parts if isinstance(part, Objective)]
    if parameters and customs:
        raise ValueError(
            "parameters cannot be fitted for an Objective of your own, which has no derivative by "
            "them. State it as a LeastSquares."
        )
    for k, constant in enumerate(() if squares else parameters.constants):
        if constant not in parameters.used:
            raise ValueError(
                f"parameters[{k}] is in none of the objective's forms. Write them with that very "
                "fem.Constant; for a factor on the readings, use gain=."
            )
    models += customs
    return models[0] if len(models) == 1 else Model(setting, *models)


def _holds(limit: Limit, functions: list[fem.Function]) -> bool:
    held = [limit.quantity] if limit.pointwise else limit.quantity.coefficients()
    return any(shares_values(c, f) for c in held for f in functions)
