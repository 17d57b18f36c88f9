"""What a run asks for in place of a budget."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Goal:
    """Either the least support with f ≤ ``target``, or the least f + ``price`` · support."""

    target: float | None = None
    price: float | None = None

    def rank(self, size: float, objective: float) -> tuple[float, ...]:
        """A key that is smaller for the better of two points."""
        if self.price is not None:
            return objective + self.price * size, size
        return (0, size, objective) if self.is_met(objective) else (1, objective, size)

    def is_met(self, objective: float) -> bool:
        """Whether f reaches the target, if there is one."""
        return self.target is None or objective <= self.target

    def remark(self, K: float) -> str:
        """A sentence on the budget that was found."""
        if self.target is not None:
            return f" K = {K:.4g} is the least support found with f ≤ {self.target:.6g}."
        return f" K = {K:.4g} is the best support found for the price {self.price:.6g}."
