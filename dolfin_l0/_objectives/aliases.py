"""Functions that hold another's values, as ``u.sub(0)`` and ``u.split()`` do.

They change whenever that function does, but UFL takes them for data and drops their derivatives.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from .._backend.collective import anywhere


def shares_values(other: Any, function: fem.Function) -> bool:
    """Whether ``other`` is a function that is stored in the array of ``function``. Collective."""
    array = getattr(getattr(other, "x", None), "array", None)
    shared = array is not None and np.may_share_memory(array, function.x.array)
    return anywhere(function.function_space.mesh.comm, shared)


def without_aliases(form: Any, function: fem.Function, name: str) -> Any:
    """The form or expression, with the parts of ``function`` written as UFL's components of it."""
    held = form.coefficients() if isinstance(form, ufl.Form) else extract_coefficients(form)
    parts = {
        other: _part(other, function, name)
        for other in held
        if other is not function and shares_values(other, function)
    }
    return ufl.replace(form, parts) if parts else form


def _part(alias: fem.Function, function: fem.Function, name: str) -> Any:
    part, space = function, function.function_space
    if space.contains(alias.function_space):
        for index in alias.function_space.component():
            if space.ufl_element().is_symmetric:
                break  # its parts are not its components
            part, space = ufl.split(part)[index], space.sub(index)
        else:
            return part
    raise ValueError(
        f"The form has a function '{alias.name}' that shares its values with {name}, and cannot be "
        f"differentiated. Write it with {name} itself, or with ufl.split({name})."
    )


def is_value_of(constant: fem.Constant, bc: fem.DirichletBC) -> bool:
    """Whether a boundary condition takes its value from this constant."""
    return hasattr(bc.g, "value") and np.may_share_memory(bc.g.value, constant.value)
