"""The paper's model problem.

Minimize ½ ∫ |∇u|² - ∫ g u on the unit square, with u = 0 on the boundary and
g = 10 x sin(5x) sin(7y).
"""

import ufl
from dolfinx import fem, mesh

from benchmarks.problems.functions import dirichlet


def energy(u: fem.Function, load: float | None = None) -> ufl.Form:
    """The objective, on any mesh, or with a constant ``load``. On a line, g has no factor in y."""
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    g = 10 * x[0] * ufl.sin(5 * x[0]) * (ufl.sin(7 * x[1]) if len(x) > 1 else 1)
    if load is not None:
        g = fem.Constant(u.function_space.mesh, load)
    return 0.5 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx - g * u * ufl.dx


def model_problem(domain: mesh.Mesh) -> tuple[ufl.Form, fem.Function, list[fem.DirichletBC]]:
    """The objective, the unknown and the boundary conditions."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    u = fem.Function(V, name="u")
    return energy(u), u, [dirichlet(u)]
