"""An objective f as a function from vectors to evaluations, and what its layers share."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dolfinx import fem

from .._backend.arrays import Floats
from .._constraint.box import Box
from .._constraint.grid import Grid
from .evaluation import PLAIN, Evaluation, Variant
from .extras.ends import Ends
from .extras.parameters import Parameters
from .extras.smooth import Matern
from .limits import Limit


class StartError(ValueError):
    """The objective cannot be evaluated at the starting point."""


@dataclass
class Ledger:
    """The work of one run.

    Attributes:
        solves: Of linear states and adjoints, or products with a Jacobian that is an operator.
        calls: To the user's functions.
        lapses: How many answers were not finite, and then were when asked for again.
        solvers: The names of the states' KSPs.
        listener: Gets the number of the solves or calls that are about to be made. If it raises an
            exception, all models and evaluations stay usable.
    """

    solves: int = 0
    calls: int = 0
    lapses: int = 0
    solvers: list[str] = field(default_factory=list)
    listener: Callable[[int], None] | None = None

    @property
    def work(self) -> int:
        """The solves and the calls."""
        return self.solves + self.calls

    def add(self, solves: int = 0, calls: int = 0) -> None:
        """Before they are made."""
        if self.listener:
            self.listener(solves + calls)
        self.solves, self.calls = self.solves + solves, self.calls + calls


@dataclass(frozen=True)
class Setting:
    """The unknowns of one problem.

    Attributes:
        box: The bounds that every evaluation of the user's functions keeps to, if there are any.
        background: The covariance of a field that is added to x. The ``ends`` bound their sum.
    """

    u: fem.Function
    grid: Grid
    box: Box | None = None
    parameters: Parameters = field(default_factory=Parameters)
    background: Matern | None = None
    ends: Ends | None = None
    ledger: Ledger = field(default_factory=Ledger)

    @property
    def has_extras(self) -> bool:
        """Whether there is more to find than x."""
        return bool(self.parameters) or self.background is not None

    def enter(self, x: Floats, variant: Variant = PLAIN) -> fem.Function:
        """Put a point into the user's u and parameters."""
        if variant.extras is not None:
            self.parameters.put(variant.extras.parameters)
        return self.grid.write(x, self.u)


class Model:
    """The sum of its ``parts``, or a layer around one. An heir without parts evaluates f itself.

    Attributes:
        quadratic: Whether the Hessian is constant.
        assembled: Whether it is a sparse matrix, not just an action.
        sees_values: False if it is proven that ∇f ignores a constant added to u.
        kinked: Whether u enters a case distinction in a form.
        from_forms: Whether UFL derives the gradient, and not the user.
        stepwise: Whether u is a control in time, so that each evaluation takes all steps.
        designed: Whether f is a compliance or an energy of the states, and so no misfit.
        has_cost: False if f is zero, since there is nothing but state equations.
        limits: Those that it evaluates, since they are not linear in x.
        most_iterations: Of CG with a Hessian action, for a loose and for a tight tolerance.
    """

    quadratic = assembled = kinked = from_forms = stepwise = designed = False
    sees_values = has_cost = True
    limits: tuple[Limit, ...] = ()
    most_iterations = (500, 2000)

    def __init__(self, setting: Setting, *parts: "Model") -> None:
        self.setting, self.parts = setting, parts
        self.comm, self.ledger = setting.grid.comm, setting.ledger
        if parts:
            for name in ("quadratic", "assembled", "from_forms"):
                setattr(self, name, all(getattr(part, name) for part in parts))
            for name in ("sees_values", "kinked", "stepwise", "designed", "has_cost"):
                setattr(self, name, any(getattr(part, name) for part in parts))
            self.limits = tuple(limit for part in parts for limit in part.limits)

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        """f at the vector of owned values. The last point may give first guesses for its solves."""
        return Evaluation(self, x, variant, *(part.at(x, variant) for part in self.parts))

    def is_convex(self) -> bool:
        """Whether f is a convex quadratic of states that are linear in u, as any limits are."""
        return bool(self.parts) and all(part.is_convex() for part in self.parts)

    def has_linear_readings(self) -> bool:
        """Whether all that f compares with data is linear in u, as far as it has been seen."""
        return all(p.has_linear_readings() for p in self.parts) if self.parts else self.quadratic

    def misassembled(self) -> bool:
        """Whether FFCx gets one of the user's forms wrong, at the last point."""
        return any(part.misassembled() for part in self.parts)
