"""All that a feasible point has to meet, beside the bounds and levels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._backend.arrays import Floats, Ints, Mask
from .._constraint.differences import SupportConstraint
from .._constraint.line import Line
from .._objectives.evaluation import Evaluation
from .._objectives.limits import Limit


@dataclass(frozen=True)
class Rules:
    """False if there is nothing but one budget.

    Attributes:
        limits: The user's constraints.
        l1: The weights of an L¹ cost. It is a part of f, but zeros take care like a constraint.
        budgets: One for each component, if they have supports of their own.
        min_length: Of a flat piece on a line.
        excess: Gives by how much that cost exceeds the user's own form of it, if there is one.
        unmixed: Gives the function whose support counts.
    """

    constraint: SupportConstraint
    limits: tuple[Limit, ...] = ()
    l1: Floats | None = None
    budgets: tuple[float, ...] = ()
    min_length: float = 0.0
    excess: Callable[[Floats], float] | None = None
    unmixed: Callable[[Floats], Floats] = np.asarray

    def __bool__(self) -> bool:
        return bool(self.limits or self.l1 is not None or self.budgets or self.min_length)

    @cached_property
    def line(self) -> Line | None:
        """The mesh as one, if it is."""
        return Line.of(self.constraint.grid)

    @cached_property
    def linear(self) -> list[Limit]:
        """The limits that are linear in u."""
        return [limit for limit in self.limits if limit.row is not None]

    @cached_property
    def straight(self) -> list[int]:
        """Their numbers."""
        return [k for k, limit in enumerate(self.limits) if limit.row is not None]

    @cached_property
    def single(self) -> list[int]:
        """The numbers of the limits on one value, and not on one for each dof or time step."""
        return [
            k for k, limit in enumerate(self.limits) if limit.steps == 1 and not limit.pointwise
        ]

    @property
    def on_states(self) -> bool:
        """Whether any limit is not linear in u."""
        return len(self.linear) < len(self.limits)

    def shares(self, x: Floats) -> list[Mask | Floats]:
        """For each budget, what x takes of each cell's cost."""
        m, x = self.constraint.grid.m, self.unmixed(x)
        parts = [x * (np.arange(len(x)) % m == k) for k in range(m)] if self.budgets else [x]
        return [self.constraint.shares(part) for part in parts]

    def support(self, x: Floats) -> Mask:
        """That of x, with a column for each component if they have their own."""
        if not self.budgets:
            return self.constraint.support(self.unmixed(x))
        return np.column_stack(self.shares(x)) > 0

    def beside(self, x: Floats) -> Mask:
        """The owned vertices of the cells in its support, in the columns of `support`."""
        support, around = self.support(x).astype(np.int32), self.constraint.grid.around
        return (np.column_stack([*map(around, support.T)]) if self.budgets else around(support)) > 0

    def measure(self, x: Floats) -> float:
        """What x takes of all budgets together."""
        return sum(map(self.constraint.grid.measure, self.shares(x)))

    def stated(self, x: Floats, K: float | None = None) -> float:
        """The same at the user's own costs. Rounding does not lift it above K."""
        grid, pairs = self.constraint.grid, zip(self.shares(x), self.budgets or [K], strict=True)
        return sum(grid.stated.measure(shares, own) for shares, own in pairs)

    def reported(self, x: Floats, support: Mask, K: float | None = None) -> float:
        """That of a result, whose ``support`` need not be exact if it is that of `DCA`."""
        grid = self.constraint.grid.stated
        return self.stated(x, K) if self.budgets or grid.tallest else grid.measure(support, K)

    def room(self, x: Floats, K: float) -> Ints:
        """What it leaves of each, in the grid's units."""
        grid, pairs = self.constraint.grid, zip(self.shares(x), self.budgets or [K], strict=True)
        return np.array([grid.budget(own) - grid.count(shares) for shares, own in pairs])

    def fits(self, x: Floats, K: float) -> bool:
        """Whether x is within the budgets, and has no piece that is too short."""
        return bool((self.room(x, K) >= 0).all()) and not self.has_short_piece(x)

    def has_short_piece(self, x: Floats) -> bool:
        """Whether x breaks ``min_length``."""
        if not self.min_length or self.line is None:
            return False
        changes = np.diff(self.line.gathered(x), axis=0, append=np.nan) != 0
        latest = self.line.latest(self.min_length)
        for column in changes.T if self.budgets else [changes.any(axis=1)]:
            ends = np.flatnonzero(column)
            if (np.append(0, ends[:-1] + 1) > latest[ends]).any():
                return True
        return False

    def signs(self, x: Floats, slope: Floats) -> Floats:
        """The slopes of |u| that leave each vertex the least to gain, given f's without them."""
        l1 = self.l1
        assert l1 is not None
        return np.where(x == 0, -np.clip(slope, -l1, l1) / np.where(l1 > 0, l1, 1), np.sign(x))

    def values(self, point: Evaluation) -> list[Floats]:
        """Those of each limit."""
        return [point.quantity(limit) for limit in self.limits]

    def missed(self, point: Evaluation) -> list[str]:
        """Words on each limit that does not hold there."""
        return [
            f"{limit} is {limit.worst(values):.6g}"
            for limit, values in zip(self.limits, self.values(point), strict=True)
            if not limit.excess(values) <= limit.slack(point.x)
        ]
