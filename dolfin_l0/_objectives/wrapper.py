"""A model that stands for another one."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from .._backend.arrays import Floats
from .._backend.matrices import Action, Matrix
from .._constraint.box import Box
from .._constraint.differences import SupportConstraint
from .model import Curvature, Model, Reading

_TRAITS: tuple[str, ...] = ("quadratic", "assembled", "sees_values", "kinked", "from_forms")
_TRAITS += ("has_cost", "noise", "stepwise", "designed")


class Wrapper(Model):
    """Passes everything on to ``inner``."""

    def __init__(self, inner: Model) -> None:
        self.inner = inner
        vars(self).update({name: getattr(inner, name) for name in _TRAITS})

    @property
    def pde_solves(self) -> int:
        return self.inner.pde_solves

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self.inner.evaluations

    def value(self, x: Floats) -> float:
        return self.inner.value(x)

    def gradient(self, x: Floats) -> Floats:
        return self.inner.gradient(x)

    def hessian(self, x: Floats) -> Matrix | Action:
        return self.inner.hessian(x)

    def exact_hessian(self, x: Floats) -> Matrix | Action | None:
        return self.inner.exact_hessian(x)

    def sparse_part(self, x: Floats) -> Matrix | None:
        return self.inner.sparse_part(x)

    def curvature(self, x: Floats, constraint: SupportConstraint) -> Curvature | None:
        return self.inner.curvature(x, constraint)

    def readings(self, x: Floats) -> list[Reading]:
        return self.inner.readings(x)

    def scatter(self, x: Floats) -> Floats:
        return self.inner.scatter(x)

    def excursion(self) -> AbstractContextManager[None]:
        return self.inner.excursion()

    def check(self, x: Floats) -> None:
        self.inner.check(x)

    def keep_to(self, box: Box | None) -> None:
        self.inner.keep_to(box)

    def announce_to(self, listener: Callable[[int], None] | None) -> None:
        self.inner.announce_to(listener)

    def solvers(self) -> list[str]:
        return self.inner.solvers()

    def is_convex(self) -> bool:
        return self.inner.is_convex()

    def misassembled(self) -> bool:
        return self.inner.misassembled()

    def publish(self, x: Floats) -> list[Any]:
        return self.inner.publish(x)
