"""What a run asks for: a budget, a target or a price.

Each one ranks points by their support's ``size`` and their f. It also steers a search that works
with a price on the support.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass


class Goal(ABC):
    """The three have this in common."""

    @property
    def limit(self) -> float:
        """The most support that a feasible point may have."""
        return math.inf

    def is_met(self, objective: float) -> bool:
        """Whether this f will do."""
        return True

    def price_or(self, price: float) -> float:
        """The goal's own price if it has one, and else the search's."""
        return price

    @abstractmethod
    def rank(self, size: float, objective: float) -> tuple[float, ...]:
        """A key that is smaller for the better of two points."""

    @abstractmethod
    def merit(self, size: float, objective: float, price: float) -> float:
        """In units of f, how well a point would do once it is adjusted to the goal at a price."""

    @abstractmethod
    def steer(self, size: float, objective: float, price: float) -> float:
        """The next price, after this one has led to that point. 0 asks for a far lower one."""


@dataclass(frozen=True)
class Budget(Goal):
    """The least f with a support within K."""

    K: float

    @property
    def limit(self) -> float:
        return self.K

    def rank(self, size: float, objective: float) -> tuple[float, ...]:
        return (objective,)

    def merit(self, size: float, objective: float, price: float) -> float:
        return objective

    def steer(self, size: float, objective: float, price: float) -> float:
        return price * min(size / self.K, 2) ** 3 if self.K else 8 * price


@dataclass(frozen=True)
class Target(Goal):
    """The least support with f ≤ target."""

    target: float

    def rank(self, size: float, objective: float) -> tuple[float, ...]:
        return (0, size, objective) if self.is_met(objective) else (1, objective, size)

    def merit(self, size: float, objective: float, price: float) -> float:
        excess = objective - self.target  # to make up for a miss is dearer than the price says
        return price * size + max(2 * excess, excess / 2)

    def steer(self, size: float, objective: float, price: float) -> float:
        if size == 0:
            return price * self.is_met(objective)
        return price * min(max(1 - (objective - self.target) / (price * size), 0), 2)

    def is_met(self, objective: float) -> bool:
        return objective <= self.target

    def remark(self, K: float) -> str:
        """A sentence on the budget that was found."""
        return f" K = {K:.4g} is the least support found with f ≤ {self.target:.6g}."


@dataclass
class Price(Goal):
    """The least f + price · support."""

    price: float

    def price_or(self, price: float) -> float:
        return self.price

    def rank(self, size: float, objective: float) -> tuple[float, ...]:
        return objective + self.price * size, size

    def merit(self, size: float, objective: float, price: float) -> float:
        return objective + self.price * size

    def steer(self, size: float, objective: float, price: float) -> float:
        return self.price

    def remark(self, K: float) -> str:
        """A sentence on the budget that was found."""
        return f" K = {K:.4g} is the best support found for the price {self.price:.6g}."


@dataclass
class Auto(Price):
    """A price of ``unit`` times the noise's ``variance`` in units of f, which the search learns.

    Each value of a result costs ``fee`` such variances.
    """

    price: float = 1.0
    unit: float = 0.0
    variance: float = 1.0
    fee: float = 0.0

    def learn(self, variance: float) -> None:
        """Take up a new estimate."""
        self.price, self.variance = self.unit * variance, variance

    def remark(self, K: float) -> str:
        return f"{super().remark(K)} {self.finding}"

    @property
    def finding(self) -> str:
        """A sentence on the noise."""
        if self.variance == 1:
            return "The price suits the stated noise."
        return (
            f"The noise seems misstated: the residuals have {math.sqrt(self.variance):.3g} times "
            "its size, and the price was adapted to them."
        )
