"""Constraints beside the budget: how users state them, and their augmented Lagrangian."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats, Mask
from .._backend.collective import anywhere, dot, largest, total
from . import forms


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ quantity ≤ upper. In a problem with time steps, one on the states holds in each.

    Args:
        quantity: A UFL functional of u or of the states. Or a state itself, which is then bounded
            at every dof.
        lower: A number or None. For a state, it may also be a function in its space.
        upper: Likewise. Equal to ``lower``, it makes an equality.
        tolerance: By how much a bound may be missed, in the quantity's units. By default, a linear
            functional of u has none, and any other quantity 10⁻⁴ of how far it moves with u, or of
            the bound if that is less.
    """

    quantity: Any
    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    tolerance: float | None = None

    def __post_init__(self) -> None:
        pointwise = isinstance(self.quantity, fem.Function)
        if not (pointwise or isinstance(self.quantity, ufl.Form)):
            raise TypeError(
                "quantity must be a UFL functional such as `u * ufl.dx`, or a state's "
                f"fem.Function; got {type(self.quantity).__name__}."
            )
        if not pointwise:
            forms.check_form(self.quantity, "quantity", 0)
        if self.lower is None and self.upper is None:
            raise ValueError("Constraint needs lower, upper or both.")
        for name in ("lower", "upper", "tolerance"):
            end = getattr(self, name)
            if end is None or (pointwise and isinstance(end, fem.Function) and name != "tolerance"):
                continue
            if isinstance(end, bool) or not isinstance(end, Real):
                raise TypeError(f"{name} must be None or a real number; got {end!r}.")
            if math.isnan(end) or (name == "tolerance" and not 0 < float(end) < math.inf):
                raise ValueError(
                    f"{name} must be a {'positive ' * (name[0] == 't')}number; got {end}."
                )


@dataclass(frozen=True)
class ConstraintResult:
    """How a `Constraint` stands in a result.

    Attributes:
        value: The quantity. Among dofs or time steps, the value nearest to a bound.
        multiplier: How fast the least f falls as the bound rises: positive at ``upper``, negative
            at ``lower``, and 0 if neither holds u back. With ``levels`` it is an estimate.
        tolerance: By how much the value may miss a bound.
    """

    value: float
    multiplier: float
    tolerance: float


@dataclass(frozen=True)
class Multiplier:
    """Up to a constant, a limit adds ½ ρ dist(value + multipliers / ρ, bounds)² to f.

    The multipliers are positive at an upper bound. They have a row for each time step.
    """

    multipliers: Floats
    rho: float


@dataclass(eq=False)
class Limit:
    """A `Constraint` in one problem.

    Attributes:
        lower: One number or, for a state, one for each of its owned dofs; ``upper`` likewise.
        scale: A typical size of the quantity's changes.
        row: If it is linear in u, its derivative. It is then ``row @ x + offset``.
        steps: The number of time steps in which it holds.
        widened: By how much the bounds lie beyond the user's, so that levels can meet them.
    """

    name: str
    quantity: Any
    comm: MPI.Comm
    lower: Floats
    upper: Floats
    tolerance: float = 0.0
    scale: float = 1.0
    row: Floats | None = None
    offset: float = 0.0
    steps: int = 1
    widened: float = 0.0

    @property
    def pointwise(self) -> bool:
        """Whether it bounds a state at every dof."""
        return isinstance(self.quantity, fem.Function)

    def sum(self, values: Floats) -> float:
        """Over the steps, and over all ranks' dofs."""
        return total(self.comm, values) if self.pointwise else float(np.sum(values))

    def excess(self, values: Floats) -> float:
        """By how much the values miss the bounds at worst; negative if there is room."""
        return largest(self.comm, np.maximum(self.lower - values, values - self.upper))

    def at(self, x: Floats) -> Floats:
        """Its value, if it is linear."""
        assert self.row is not None
        return np.array([[dot(self.comm, self.row, x) + self.offset]])

    def slack(self, x: Floats) -> float:
        """By how much x may miss the bounds: the tolerance, or the rounding of a sum."""
        sizes = 0.0 if self.row is None else dot(self.comm, np.abs(self.row), np.abs(x))
        return self.tolerance + 1e-13 * (sizes + abs(self.offset))

    def pull(self, values: Floats, weight: Multiplier, step: Any = ...) -> Floats:
        """The Lagrangian's derivative by the values, which are also the next multipliers."""
        old = weight.multipliers[step]
        if weight.rho == 0:
            return old
        above, below = (old + weight.rho * (values - end) for end in (self.upper, self.lower))
        return np.maximum(above, 0) + np.minimum(below, 0)

    def is_active(self, values: Floats, weight: Multiplier, step: Any = ...) -> Mask:
        """Where the Lagrangian bends with the values."""
        return (self.pull(values, weight, step) != 0) | (self.lower == self.upper)

    def charge(self, values: Floats, weight: Multiplier) -> float:
        """Its part of the Lagrangian."""
        pull = self.pull(values, weight)
        beyond = values - np.where(pull > 0, self.upper, np.where(pull < 0, self.lower, values))
        change = np.square(pull - weight.multipliers) / (2 * weight.rho) if weight.rho else 0
        return self.sum(pull * beyond - change)

    def worst(self, values: Floats) -> float:
        """The value that is nearest to a bound, or furthest beyond one."""
        if anywhere(self.comm, np.isnan(values)):
            return math.nan
        margins = np.maximum(self.lower - values, values - self.upper)
        return largest(self.comm, values[margins == self.excess(values)])

    def __str__(self) -> str:
        low, high = largest(self.comm, self.lower), -largest(self.comm, -self.upper)
        low, high = low + self.widened, high - self.widened
        ends = [f"lower = {low:.6g}"] * (low > -math.inf) + [f"upper = {high:.6g}"] * (
            high < math.inf
        )
        return f"{self.name} ({', '.join(ends)})"
