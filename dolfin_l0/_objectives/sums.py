"""A sum of objectives of different kinds."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from .._backend.arrays import Floats
from .._backend.matrices import Action, Matrix, Root, summed
from .._constraint.box import Box
from .model import Model, Reading


class Sum(Model):
    """Adds up models whose Hessians are actions."""

    def __init__(self, parts: list[Model]) -> None:
        self.parts = parts
        self.quadratic = all(part.quadratic for part in parts)
        self.from_forms = all(part.from_forms for part in parts)
        self.has_cost = any(part.has_cost for part in parts)
        self.stepwise = any(part.stepwise for part in parts)
        self.designed = any(part.designed for part in parts)

    @property
    def pde_solves(self) -> int:
        return sum(part.pde_solves for part in self.parts)

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return sum(part.evaluations for part in self.parts)

    def keep_to(self, box: Box | None) -> None:
        for part in self.parts:
            part.keep_to(box)

    def solvers(self) -> list[str]:
        return [name for part in self.parts for name in part.solvers()]

    def announce_to(self, listener: Callable[[int], None] | None) -> None:
        for part in self.parts:
            part.announce_to(listener)

    def check(self, x: Floats) -> None:
        for part in self.parts:
            part.check(x)

    def value(self, x: Floats) -> float:
        return sum(part.value(x) for part in self.parts)

    def gradient(self, x: Floats) -> Floats:
        return np.sum([part.gradient(x) for part in self.parts], axis=0)

    def hessian(self, x: Floats) -> Action:
        return _added([part.hessian(x) for part in self.parts])

    def exact_hessian(self, x: Floats) -> Action | None:
        hessians = [part.exact_hessian(x) for part in self.parts]
        return None if None in hessians else _added(hessians)

    def sparse_part(self, x: Floats) -> Matrix | None:
        return summed([part.sparse_part(x) for part in self.parts])

    def readings(self, x: Floats) -> list[Reading]:
        return [reading for part in self.parts for reading in part.readings(x)]

    def has_linear_readings(self) -> bool:
        return all(part.has_linear_readings() for part in self.parts)

    def scatter(self, x: Floats) -> Floats:
        return np.sum([part.scatter(x) for part in self.parts], axis=0)

    def parameter_slopes(self, x: Floats) -> Floats:
        return np.sum([part.parameter_slopes(x) for part in self.parts], axis=0)

    def parameter_rows(self, x: Floats) -> Floats:
        return np.sum([part.parameter_rows(x) for part in self.parts], axis=0)

    def afresh(self, x: Floats) -> Model:
        return Sum([part.afresh(x) for part in self.parts])

    @contextmanager
    def excursion(self) -> Iterator[None]:
        with ExitStack() as stack:
            for part in self.parts:
                stack.enter_context(part.excursion())
            yield

    def is_convex(self) -> bool:
        return all(part.is_convex() for part in self.parts)

    def misassembled(self) -> bool:
        return any(part.misassembled() for part in self.parts)

    def publish(self, x: Floats) -> list[Any]:
        return [states for part in self.parts for states in part.publish(x)]


def _added(hessians: list[Any]) -> Action:
    def products(rows: Floats) -> Floats:
        return np.sum([hessian.times_rows(rows) for hessian in hessians], axis=0)

    def product(v: Floats) -> Floats:
        return np.sum([hessian @ v for hessian in hessians], axis=0)

    def root() -> Root:
        return Root.added([hessian.root() for hessian in hessians])

    rooted = all(hessian.root for hessian in hessians)
    return Action(product, products, root if rooted else None)
