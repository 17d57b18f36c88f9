"""Objectives that users write themselves."""

import math
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from dolfinx import fem

from .._backend.arrays import Floats, unmasked
from .._backend.collective import largest, together
from .._backend.matrices import Action
from .evaluation import PLAIN, Evaluation, Variant
from .model import Model, Setting


@runtime_checkable
class Objective(Protocol):
    """An objective of one's own: any object with these methods, which all ranks call together.

    The function that they receive has current ghost values and must not be changed. Two more
    members are optional:

    - ``hessian(u, direction)``, the Hessian at u applied to a `fem.Function`, in the form of
      `gradient`. A positive semidefinite stand-in will do. Without it, differences of gradients
      are used.
    - ``quadratic = True`` promises that the Hessian is constant, which saves work.
    """

    def value(self, u: fem.Function) -> float:
        """f(u), summed over the ranks. Return infinity where f cannot be evaluated."""

    def gradient(self, u: fem.Function) -> Floats:
        """The partial derivatives ∂f/∂uᵢ, ordered like ``u.x.array``; not an L² gradient.

        The array has an entry for each owned dof. Any ghost entries after them are ignored.
        """


class Custom(Model):
    """Calls an `Objective`, and checks what comes back."""

    def __init__(self, objective: Objective, setting: Setting) -> None:
        super().__init__(setting)
        self.own: Any = objective
        self.direction = fem.Function(setting.grid.V)
        self.quadratic = bool(getattr(objective, "quadratic", False))

    def at(self, x: Floats, variant: Variant = PLAIN) -> Evaluation:
        return _Called(self, x, variant)

    def call(self, name: str, x: Floats, *more: fem.Function) -> Any:
        """One of its methods."""
        self.ledger.add(calls=1)
        u = self.setting.enter(x)
        with together(self.comm):
            answer = getattr(self.own, name)(u, *more)
            if name == "value":
                return float(answer)
            answer = unmasked(answer).astype(np.float64).ravel()
            if len(answer) not in (len(x), len(u.x.array)):
                raise ValueError(
                    f"objective.{name} must return an array with an entry for each of the "
                    f"{len(x)} owned dofs of u; it has {len(answer)}."
                )
            return answer[: len(x)]


class _Called(Evaluation):
    model: Custom

    def check(self) -> None:
        values = self.model.comm.allgather(self.model.call("value", self.x))
        if np.isfinite(values).all() and np.ptp(values) > 1e-10 * np.abs(values).max():
            raise ValueError(
                f"objective.value differs between the ranks, from {min(values)} to {max(values)}. "
                "Add up the ranks' parts with comm.allreduce."
            )

    @cached_property
    def objective(self) -> float:
        value = self.model.call("value", self.x)
        # One and the same number everywhere, or the ranks could take different branches.
        return largest(self.model.comm, value if math.isfinite(value) else math.inf)

    @cached_property
    def gradient(self) -> Floats:
        return self.model.call("gradient", self.x)

    def hessian(self) -> Action:
        if (exact := self.exact_hessian()) is not None:
            return exact
        model, comm, box, base = self.model, self.model.comm, self.model.setting.box, self
        reach = (1.0 if model.quadratic else 1e-6) * (largest(comm, np.abs(self.x)) or 1.0)
        if box is not None:  # step back from the bounds, so that every direction has room
            lower, upper = box.lower.ravel(), box.upper.ravel()
            reach = min(reach, -largest(comm, (lower - upper)[lower < upper]) / 2)
            base = _Called(model, box.clip(np.clip(self.x, lower + reach, upper - reach)), PLAIN)
        x, gradient = base.x, base.gradient

        def difference(direction: Floats) -> Floats:
            step = reach / (largest(comm, np.abs(direction)) or 1.0)
            point = x + step * direction
            point = point if box is None else box.clip(point)
            return (model.call("gradient", point) - gradient) / step

        return Action(difference)

    def exact_hessian(self) -> Action | None:
        model, grid, x = self.model, self.model.setting.grid, self.x
        if not callable(getattr(model.own, "hessian", None)):
            return None
        return Action(lambda v: model.call("hessian", x, grid.write(v, model.direction)))
