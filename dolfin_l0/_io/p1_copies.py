"""Values at the vertices, for functions of spaces that files and pictures cannot take."""

import numpy as np
import ufl
from dolfinx import fem

from .._backend.compat import interpolation_points
from .._objectives import forms


def p1_copy(y: fem.Function, name: str) -> fem.Function:
    """A function of any space but a mixed one, in P1."""
    V = y.function_space
    copy = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1, y.ufl_shape)), name=name)
    P1 = copy.function_space
    if V.ufl_element().is_quadrature:  # no values at the vertices, so take weighted means
        v, dx = ufl.TestFunction(P1), ufl.dx(V.mesh)
        total = sum(v[index] for index in np.ndindex(v.ufl_shape))
        sums, weights = (forms.vector(fem.form(e * dx)) for e in (ufl.inner(y, v), total))
        copy.x.array[: len(sums)] = sums / weights
    elif y.ufl_shape and y.ufl_shape != (V.dofmap.index_map_bs,):  # mapped, or a symmetric tensor
        copy.interpolate(fem.Expression(y, interpolation_points(P1), V.mesh.comm))
    else:
        copy.interpolate(y)
    copy.x.scatter_forward()
    return copy
