"""What a residual costs, in units of its noise."""

from abc import ABC, abstractmethod

import numpy as np

from ..._backend.arrays import Floats


class Loss(ABC):
    """A function ρ with the slope ``factor`` · weight(r) · r, where the weight falls from 1."""

    factor = 1.0

    @abstractmethod
    def value(self, r: Floats) -> Floats:
        """ρ itself."""

    @abstractmethod
    def weight(self, r: Floats) -> Floats:
        """How far a reading is trusted."""

    @abstractmethod
    def bend(self, r: Floats) -> Floats:
        """The second derivative."""

    def stiffness(self, r: Floats) -> Floats:
        """The second derivative of the parabola about 0 that touches ρ at r, and lies above it."""
        return self.factor * self.weight(r)

    def scatter(self, r: Floats) -> float:
        """In units of f, twice what a free value gains by fitting such residuals."""
        stiffness = self.stiffness(r)
        return float(np.sum((stiffness * r) ** 2) / stiffness.sum())


class Gaussian(Loss):
    """r² / 2."""

    def value(self, r: Floats) -> Floats:
        return r * r / 2

    def weight(self, r: Floats) -> Floats:
        return np.ones_like(r)

    def bend(self, r: Floats) -> Floats:
        return np.ones_like(r)


class Huber(Loss):
    """The same up to a corner, and straight beyond. It keeps 95 % of the efficiency."""

    CORNER = 1.345

    def value(self, r: Floats) -> Floats:
        inner = np.minimum(np.abs(r), self.CORNER)
        return inner * (np.abs(r) - inner / 2)

    def weight(self, r: Floats) -> Floats:
        return self.CORNER / np.maximum(np.abs(r), self.CORNER)

    def bend(self, r: Floats) -> Floats:
        return 1.0 * (np.abs(r) <= self.CORNER)


class Leader(Huber):
    """Huber's, to lead the way for Student's. It grows by the logarithm where a fill value lies.

    Such a value would leave f no digits for the other readings.
    """

    FAR = 1e6

    def value(self, r: Floats) -> Floats:
        beyond = np.log(np.maximum(np.abs(r) / self.FAR, 1))
        return super().value(np.clip(r, -self.FAR, self.FAR)) + self.CORNER * self.FAR * beyond

    def weight(self, r: Floats) -> Floats:
        return super().weight(r) / np.maximum(np.abs(r) / self.FAR, 1)


class Student(Loss):
    """The negative logarithm of Student's density with four degrees of freedom."""

    factor = 5 / 4

    def value(self, r: Floats) -> Floats:
        return 5 / 2 * np.log1p(r * r / 4)

    def weight(self, r: Floats) -> Floats:
        return 1 / (1 + r * r / 4)

    def bend(self, r: Floats) -> Floats:
        weight = self.weight(r)
        return self.factor * weight * (2 * weight - 1)


GAUSSIAN, HUBER, LEADER, STUDENT = Gaussian(), Huber(), Leader(), Student()
LOSSES: dict[str, Loss] = {"gaussian": GAUSSIAN, "huber": HUBER, "student": STUDENT}
