"""Objectives that users write themselves."""

import math
from typing import Any, Protocol, runtime_checkable

import numpy as np
from dolfinx import fem

from .._backend.arrays import Floats, unmasked
from .._backend.collective import largest, together
from .._backend.matrices import Action
from .._constraint.grid import Grid
from .model import Model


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

    def __init__(self, objective: Objective, u: fem.Function, grid: Grid) -> None:
        self._objective: Any = objective
        self._u, self._grid = u, grid
        self._direction = fem.Function(grid.V)
        self._last: tuple[Floats, Floats] | None = None
        self.quadratic = bool(getattr(objective, "quadratic", False))

    def afresh(self, x: Floats) -> Model:
        return Custom(self._objective, self._u, self._grid)

    def check(self, x: Floats) -> None:
        values = self._grid.comm.allgather(self._call("value", x))
        if np.isfinite(values).all() and np.ptp(values) > 1e-10 * np.abs(values).max():
            raise ValueError(
                f"objective.value differs between the ranks, from {min(values)} to {max(values)}. "
                "Add up the ranks' parts with comm.allreduce."
            )

    def value(self, x: Floats) -> float:
        value = self._call("value", x)
        # One and the same number everywhere, or the ranks could take different branches.
        return largest(self._grid.comm, value if math.isfinite(value) else math.inf)

    def gradient(self, x: Floats) -> Floats:
        if self._last is None or self._last[0] is not x:
            self._last = (x, self._call("gradient", x))
        return self._last[1]

    def hessian(self, x: Floats) -> Action:
        if (exact := self.exact_hessian(x)) is not None:
            return exact
        comm, box = self._grid.comm, self.box
        reach = (1.0 if self.quadratic else 1e-6) * (largest(comm, np.abs(x)) or 1.0)
        if box is not None:  # step back from the bounds, so that every direction has room
            lower, upper = box.lower.ravel(), box.upper.ravel()
            reach = min(reach, -largest(comm, (lower - upper)[lower < upper]) / 2)
            x = box.clip(np.clip(x, lower + reach, upper - reach))
        gradient = self.gradient(x)

        def difference(direction: Floats) -> Floats:
            step = reach / (largest(comm, np.abs(direction)) or 1.0)
            point = x + step * direction
            point = point if box is None else box.clip(point)
            return (self._call("gradient", point) - gradient) / step

        return Action(difference)

    def exact_hessian(self, x: Floats) -> Action | None:
        if not callable(getattr(self._objective, "hessian", None)):
            return None
        return Action(lambda v: self._call("hessian", x, self._grid.write(v, self._direction)))

    def _call(self, name: str, x: Floats, *more: fem.Function) -> Any:
        if self.listener:
            self.listener(1)
        self.evaluations += 1
        self._grid.write(x, self._u)
        with together(self._grid.comm):
            answer = getattr(self._objective, name)(self._u, *more)
            if name == "value":
                return float(answer)
            answer = unmasked(answer).astype(np.float64).ravel()
            if len(answer) not in (len(x), len(self._u.x.array)):
                raise ValueError(
                    f"objective.{name} must return an array with an entry for each of the "
                    f"{len(x)} owned dofs of u; it has {len(answer)}."
                )
            return answer[: len(x)]
