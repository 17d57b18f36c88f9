"""From what the user passes as an objective to a model."""

from typing import Any

import ufl
from dolfinx import fem

from .._constraint.grid import Grid
from .custom import Custom, Objective
from .functional import functional
from .least_squares import LeastSquares, SumOfSquares
from .model import Model
from .pde import PDEConstrained, Reduced


def build_model(objective: Any, u: fem.Function, grid: Grid) -> Model:
    """Check an objective and wrap it."""
    if isinstance(objective, ufl.Form):
        return functional(objective, u, grid)
    if isinstance(objective, PDEConstrained):
        return Reduced(objective, u, grid)
    if isinstance(objective, LeastSquares):
        return SumOfSquares(objective, u, grid)
    if isinstance(objective, Objective):
        return Custom(objective, u, grid)
    raise TypeError(
        "objective must be a UFL functional such as `expression * ufl.dx` (not compiled with "
        "fem.form), a PDEConstrained, a LeastSquares, or an object with the methods value and "
        f"gradient; got {type(objective).__name__}."
    )
