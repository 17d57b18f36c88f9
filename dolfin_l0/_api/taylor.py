"""Taylor tests of an objective's derivatives."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from .._backend.arrays import Floats
from .._backend.collective import dot, largest
from .._constraint.box import Box
from .._objectives.build import build_model
from .._objectives.extras.fitted import Fitted
from .._objectives.extras.smooth import Smooth
from .._objectives.least_squares import Squares
from . import spaces
from .extras import ExtraUnknowns
from .restoring import restoring

_EVEN = 9  # steps that show the rounding


@dataclass(frozen=True)
class TaylorTest:
    """The report of `taylor_test`; true if ``passed`` is.

    An order is infinite if the remainder is nothing but rounding, as the Hessian's is for a
    quadratic f.

    Attributes:
        steps: The step lengths t.
        gradient_remainders: |f(u + t d) - f(u) - t ∇f·d|.
        hessian_remainders: The same less ½ t² dᵀHd; None without a Hessian.
        gradient_order: The observed order of the first; 2 if the gradient is right.
        hessian_order: That of the second; 3 if the Hessian is right.
        jacobian_order: For a `LeastSquares`, that of |r(u + t d) - r(u) - t J d|; 2 if the Jacobian
            is right. This is all that its Gauss-Newton Hessian promises.
    """

    steps: tuple[float, ...]
    gradient_remainders: tuple[float, ...]
    hessian_remainders: tuple[float, ...] | None
    gradient_order: float
    hessian_order: float | None
    jacobian_order: float | None = None

    @property
    def passed(self) -> bool:
        """Whether the orders are at least 1.8 and 2.7."""
        hessian = self.hessian_order is None or self.hessian_order >= 2.7
        jacobian = self.jacobian_order is None or self.jacobian_order >= 1.8
        return self.gradient_order >= 1.8 and hessian and jacobian

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        hessian = "not given" if self.hessian_order is None else f"order {self.hessian_order:.2f}"
        if self.jacobian_order is not None:
            hessian = f"Gauss-Newton, from a Jacobian of order {self.jacobian_order:.2f}"
        verdict = "passed" if self.passed else "FAILED"
        return f"Taylor test {verdict}: gradient order {self.gradient_order:.2f}, Hessian {hessian}"


def taylor_test(
    objective: Any,
    u: fem.Function,
    direction: fem.Function | None = None,
    *,
    parameters: Iterable[Any] = (),
    background: Smooth | None = None,
) -> TaylorTest:
    """Compare an objective's derivatives at u with its values nearby. Collective.

    Args:
        objective: Anything that `minimize` takes.
        u: The point, which is left as it is.
        direction: The direction d. The default is random, of the size of u, or 1 if u is zero.
        parameters: As in `minimize`. They are fitted near u, and follow each step as they do in a
            search. So does a ``background``, with u as the sharp part.
    """
    grid = spaces.grid_of(u, sparse="value")
    comm, x = grid.comm, spaces.vector_of(u, grid, "u")
    if direction is None:
        size = largest(comm, np.abs(x)) or 1.0
        d = size * np.random.default_rng(comm.rank).uniform(0.2, 1, len(x))
    else:
        d = spaces.vector_of(direction, grid, "direction")
    steps = 0.1 * 0.5 ** np.arange(14)
    extras = ExtraUnknowns.of(parameters, background, objective, grid)
    with restoring(u, objective, keep=False), extras.parameters.restoring(keep=False):
        box = Box.everything(grid.n, grid.m)
        model = build_model(objective, extras.setting(u, grid, np.nan * box.lower, box))
        model = Fitted(model) if extras else model
        (here := model.at(x)).check()
        if extras:  # at their optimum, the slopes by the extras would not show
            model.at(x + 0.1 * d).fitted(1e-6)
            here = model.at(x)
        start, slope = here.objective, dot(comm, here.gradient, d)
        if not math.isfinite(start + slope):
            raise ValueError("objective or its derivative is NaN or infinite at u.")
        hessian = here.exact_hessian()
        bend = None if hessian is None else dot(comm, hessian @ d, d)
        squares = here if isinstance(here, Squares) else None
        residual, change = (squares.residual, squares.change(d)) if squares else np.zeros((2, 0))
        values, residuals = [], []
        for t in (*steps, *steps[-1] * np.arange(3, 3 + _EVEN)):
            values.append([(point := model.at(x + t * d)).objective])
            residuals.append(point.residual if isinstance(point, Squares) else residual)
    count = len(steps)
    first = np.ravel(values[:count]) - start - steps * slope
    sizes = abs(start) + np.abs(values[:count]).ravel()
    rounding = np.maximum(1e-12 * sizes, _rounding(np.array(values)))
    defects = np.linalg.norm(residuals[:count] - residual - np.outer(steps, change), axis=1)
    floor = np.maximum(1e-12 * np.sqrt(sizes), _rounding(np.array(residuals)))
    second = None if bend is None else np.abs(first - 0.5 * steps**2 * bend)
    return TaylorTest(
        tuple(steps.tolist()),
        tuple(np.abs(first).tolist()),
        None if second is None else tuple(second.tolist()),
        _order(np.abs(first), rounding),
        None if second is None else _order(second, rounding),
        comm.bcast(_order(defects, floor)) if squares else None,
    )


def _rounding(rows: Floats) -> Floats:
    """That of each row but the last few, as a model in single precision has it.

    Those are short and even steps, of whose fourth differences a smooth function leaves nothing.
    More than single precision explains is a fault, and no rounding.
    """
    sizes = np.linalg.norm(rows, axis=1)
    differences: Floats = np.diff(rows[-_EVEN:], 4, axis=0)
    scatter = float(np.linalg.norm(differences, axis=1).max()) / 8
    growth: Floats = sizes[:-_EVEN] / (sizes[-_EVEN // 2] or 1.0)
    return np.nan_to_num(np.minimum(scatter * growth.clip(1), 1e-6 * sizes[:-_EVEN]))


def _order(remainders: Floats, rounding: Floats) -> float:
    """The median order over the last three halvings that stand clear of the rounding."""
    finite = np.isfinite(remainders)
    clear = remainders[finite & (remainders > 30 * rounding)][-4:]
    if len(clear) < 2:
        return math.inf if finite.any() else math.nan
    orders: Floats = np.log2(clear[:-1] / clear[1:])
    return float(np.median(orders))
