"""States as functions that files and pictures can take."""

import numpy as np
import ufl
from dolfinx import fem

from ..._backend.compat import interpolation_points
from ..._backend.compiling import compiled_form
from .. import forms


def drawable(y: fem.Function, name: str) -> dict[str, fem.Function]:
    """P1 copies of a function, or of each part of a mixed one."""
    V = y.function_space
    if V.ufl_element().is_mixed:
        return numbered([y.sub(k).collapse() for k in range(V.num_sub_spaces)], name)
    copy = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1, y.ufl_shape)), name=name)
    P1 = copy.function_space
    if V.ufl_element().is_quadrature:  # no values at the vertices, so take weighted means
        v, dx = ufl.TestFunction(P1), ufl.dx(V.mesh)
        total = sum(v[index] for index in np.ndindex(v.ufl_shape))
        sums, weights = (forms.vector(compiled_form(e * dx)) for e in (ufl.inner(y, v), total))
        copy.x.array[: len(sums)] = sums / weights
    elif len(y.ufl_shape) > 1:  # it may be stored as a symmetric tensor
        copy.interpolate(fem.Expression(y, interpolation_points(P1), V.mesh.comm))
    else:
        copy.interpolate(y)
    copy.x.scatter_forward()
    return {name: copy}


def numbered(states: list, name: str = "state") -> dict[str, fem.Function]:
    """The same for functions, or lists of them. Where there are several, each gets its number."""
    fields: dict[str, fem.Function] = {}
    for k, part in enumerate(states):
        own = f"{name}_{k}" if len(states) > 1 else name
        fields |= numbered(part, own) if isinstance(part, list) else drawable(part, own)
    return fields
