"""What there is to say about a set of draws. Each finding prints as a sentence."""

from dataclasses import dataclass

from ..._backend.tuning import Sampling


class Finding:
    """If it is ``fatal``, the probabilities cannot be believed."""

    @property
    def fatal(self) -> bool:
        """By default it is."""
        return True


@dataclass(frozen=True)
class Disagreement(Finding):
    """The chains differ at so many dofs, which lie in a box, and most at ``place``."""

    dofs: int
    place: tuple[float, ...]
    corners: tuple[tuple[float, ...], ...]

    def __str__(self) -> str:
        place, low, high = (
            f"({', '.join(f'{x:.4g}' for x in point)})" for point in (self.place, *self.corners)
        )
        return (
            f"The chains disagree at {self.dofs} dofs between {low} and {high}, and most near "
            f"{place}. The data may allow several pictures there, whose odds are not known. Ask "
            "for more draws, or narrow them down with levels or bounds."
        )


@dataclass(frozen=True)
class LowPrice(Finding):
    """Outlines have melted on this share of the mesh, and would hold at the price ``enough``."""

    price: float
    share: float
    enough: float

    def __str__(self) -> str:
        return (
            f"The price of {self.price:.4g} is too low to give regions: the draws are specks on "
            f"{self.share:.0%} of the dofs. Raise it to {self.enough:.2g} or more."
        )


@dataclass(frozen=True)
class Correction(Finding):
    """The model errs by ``spread``. Weights to this ``power`` leave a ``worth`` in draws.

    Attributes:
        damped: Whether the model has held the draws back.
        uneven: Whether all rungs have given draws, and yet few of them have any weight.
    """

    spread: float
    power: float
    worth: float
    damped: bool
    uneven: bool

    @property
    def fatal(self) -> bool:
        """If hardly anything of the errors could be undone, or not all of a damping."""
        return self.uneven or self.power < (1 if self.damped else Sampling.FAINT)

    def __str__(self) -> str:
        extent = "in full" if self.power == 1 else f"for {self.power:.0%} of that"
        held = " The draws were held near the best u, and show too little doubt." * self.damped
        return (
            f"The chains ran on a quadratic model of f, which errs by ±{self.spread:.2g}. The "
            f"draws are corrected {extent}, and are then worth {self.worth:.0f}."
        ) + self.fatal * f" f is too nonlinear for that model, or its gradient is wrong.{held}"


@dataclass(frozen=True)
class Failures(Finding):
    """f was not finite at so many of the points that were tried."""

    failed: int
    tried: int

    @property
    def fatal(self) -> bool:
        """If that is the rule."""
        return 2 * self.failed > self.tried

    def __str__(self) -> str:
        return (
            f"The objective was NaN or infinite at {self.failed} of {self.tried} points, which "
            "count as impossible."
        )


@dataclass(frozen=True)
class Joined(Finding):
    """So many chains are less independent than the others."""

    count: int

    @property
    def fatal(self) -> bool:
        """Never, since the states that they left have next to no probability."""
        return False

    def __str__(self) -> str:
        return (
            f"{self.count} of the {Sampling.CHAINS} chains had found only far worse outlines, and "
            "went on from the best one's."
        )
