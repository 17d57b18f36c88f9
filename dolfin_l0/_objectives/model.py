"""What the methods know about an objective."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Floats
from .._backend.collective import totals
from .._backend.matrices import Action, Matrix
from .._constraint.box import Box
from .._constraint.differences import SupportConstraint
from .errors.fit import Fit


class StartError(ValueError):
    """The objective cannot be evaluated at the starting point."""


@dataclass(frozen=True)
class Curvature:
    """The Hessian cell by cell, split into a gradient energy and a rest.

    Attributes:
        metric: Weights ω such that Σₑ ω[i, e] (D1 u)ₑ² / ν[i] is twice the energy density of
            cell i. For ½∫a|∇u|² that is a|∇u|².
        stiffness: For each cell, its gradient energy relative to the rest: about (l/h)² for a
            diffusion length l, and below 1 for a data fit.
        convex: Whether every cell's Hessian is positive semidefinite.
        separable: Whether both parts are, each on its own.
    """

    metric: Floats
    stiffness: Floats
    convex: bool
    separable: bool


class Reading(NamedTuple):
    """A misfit's fit, and the shape of its readings, whose first axis may count time steps.

    A background and parameters have left this ``share`` of its degrees of freedom.
    """

    fit: Fit
    shape: tuple[int, ...]
    in_time: bool = False
    share: float = 1.0


def scatter(slope: Floats, hessian: Matrix) -> Floats:
    """`Model.scatter` for a misfit of some dofs, if each has an error of its own.

    A slope's square over its curvature is then the variance for a change of that dof alone. A
    region feels the sum of a row.
    """
    diagonal, comm = hessian.diagonal(), hessian.mat.comm.tompi4py()
    seen, sums = diagonal > 0, hessian @ np.ones_like(diagonal)
    own = [np.sum(slope[seen] ** 2 / diagonal[seen]), seen.sum(), sums.sum(), diagonal.sum()]
    squares, count, rows, trace = totals(comm, np.array(own, dtype=np.float64))
    return np.array([squares * max(rows / trace, 1) if count else 0.0, count])


class Model(ABC):
    """An objective f as a function of the vector of owned values. Every call is collective.

    Attributes:
        quadratic: Whether the Hessian is constant.
        assembled: Whether `hessian` gives a sparse matrix, not just an action.
        sees_values: False if it is proven that ∇f ignores a constant added to u.
        kinked: Whether u enters a case distinction in a form.
        from_forms: Whether UFL derives the gradient, and not the user.
        stepwise: Whether u is a control in time, so that each evaluation takes all steps.
        designed: Whether f is a compliance or an energy of the states, and so no misfit.
        has_cost: False if f is zero, since there is nothing but state equations.
        noise: The relative error that a value of f may have.
        most_iterations: Of CG with a Hessian action, for a loose and for a tight tolerance.
        evaluations: The number of calls to the user's functions so far.
        lapses: How many answers were not finite, and then were when asked for again.
        box: The bounds that every evaluation has to keep to, if there are any.
        listener: Gets the number of the solves or calls that are about to be made. If it raises an
            exception, the model stays usable.
    """

    quadratic = False
    assembled = False
    sees_values = True
    kinked = False
    from_forms = stepwise = designed = False
    has_cost = True
    noise = 1e-6
    most_iterations = (500, 2000)
    evaluations = lapses = 0
    box: Box | None = None
    listener: Callable[[int], None] | None = None

    @abstractmethod
    def value(self, x: Floats) -> float:
        """f(x), which is not finite where f cannot be evaluated."""

    @abstractmethod
    def gradient(self, x: Floats) -> Floats:
        """The partial derivatives ∇f(x)."""

    @abstractmethod
    def hessian(self, x: Floats) -> Matrix | Action:
        """The Hessian at x, or a positive semidefinite stand-in. Valid until x changes."""

    def afresh(self, x: Floats) -> "Model":
        """The user's objective again, with nothing kept from this one, to check the result x."""
        raise NotImplementedError

    def excursion(self) -> AbstractContextManager[None]:
        """A block whose evaluations have no effect on later ones."""
        return nullcontext()

    def exact_hessian(self, x: Floats) -> Matrix | Action | None:
        """The Hessian itself, if it is known."""
        return self.hessian(x)

    def sparse_part(self, x: Floats) -> Matrix | None:
        """The part of a Hessian action that has a sparse matrix, for preconditioning."""
        return None

    def curvature(self, x: Floats, constraint: SupportConstraint) -> Curvature | None:
        """The Hessian cell by cell, if it is a sum over cells."""
        return None

    def readings(self, x: Floats) -> list[Reading]:
        """One for each of the misfits in f."""
        return []

    def has_linear_readings(self) -> bool:
        """Whether all that f compares with data is linear in u, as far as it has been seen."""
        return self.quadratic

    def scatter(self, x: Floats) -> Floats:
        """For the misfits in the forms: the residuals' squares in units of f, and their number."""
        return np.zeros(2)

    def fit_extras(self, x: Floats, tolerance: float) -> None:
        """Fit any further unknowns to x, up to this share of f. Those of new points follow it."""
        return None

    def shown(self, x: Floats) -> Floats:
        """The user's u, which may have a background added to x. Their parameters are set too."""
        return x

    def parameter_slopes(self, x: Floats) -> Floats:
        """The derivatives by the k values of the user's parameters, the same on all ranks."""
        raise NotImplementedError

    def parameter_rows(self, x: Floats) -> Floats:
        """Their k rows of the Hessian: the columns of the owned dofs, and then their own k."""
        raise NotImplementedError

    def check(self, x: Floats) -> None:
        """Raise if the objective cannot be used, judging at the starting point x."""
        return None

    def keep_to(self, box: Box | None) -> None:
        """Set ``box``."""
        self.box = box

    def announce_to(self, listener: Callable[[int], None] | None) -> None:
        """Set ``listener``."""
        self.listener = listener

    def is_convex(self) -> bool:
        """Whether f is a convex quadratic of states that are linear in u, as any limits are."""
        return False

    def misassembled(self) -> bool:
        """Whether FFCx gets one of the user's forms wrong, at the last point."""
        return False

    def publish(self, x: Floats) -> list[Any]:
        """Bring the user's states up to date, and return each equation's states."""
        return []

    def solvers(self) -> list[str]:
        """The names of the states' KSPs."""
        return []

    @property
    def work(self) -> int:
        """The solves and the calls to the user so far."""
        return self.pde_solves + self.evaluations

    @property
    def pde_solves(self) -> int:
        """The number of linear state and adjoint solves so far."""
        return 0
