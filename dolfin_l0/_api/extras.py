"""The arguments ``parameters`` and ``background``, checked and set up."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from .._backend.arrays import Floats, unmasked
from .._backend.collective import together
from .._constraint.box import Box
from .._constraint.grid import Grid
from .._objectives.build import states_of
from .._objectives.errors.stated import check_same
from .._objectives.extras.ends import Ends
from .._objectives.extras.parameters import Parameters
from .._objectives.extras.smooth import Matern, Smooth
from .._objectives.model import Setting


@dataclass(frozen=True)
class ExtraUnknowns:
    """What is fitted beside the sharp part. False if nothing is."""

    parameters: Parameters = field(default_factory=Parameters)
    background: Smooth | None = None

    @classmethod
    def of(cls, parameters: Any, background: Any, objective: Any, grid: Grid) -> "ExtraUnknowns":
        """From the user's arguments, which have to be the same on all ranks."""
        with together(grid.comm):
            own = _parameters(parameters, states_of(objective, "control"))
            sizes = _sizes(background, grid)
        check_same(grid.comm, np.concatenate([own.get(), own.lower, own.upper]), "parameters")
        check_same(grid.comm, sizes, "background")
        return cls(own, background)

    def __bool__(self) -> bool:
        return bool(self.parameters or self.background)

    def setting(self, u: fem.Function, grid: Grid, fixed: Floats, box: Box) -> Setting:
        """Given the Dirichlet values, and the bounds of the whole u."""
        field = Matern(self.background, grid, ~np.isnan(fixed)) if self.background else None
        ends = Ends(box := box.holding(fixed), field.std) if field and box.bounded else None
        return Setting(u, grid, box if box.bounded else None, self.parameters, field, ends)


def _parameters(given: Any, controls: list[Any]) -> Parameters:
    listed = isinstance(given, Iterable) and not hasattr(given, "ufl_shape")
    constants, ends = list[fem.Constant](), [np.empty((2, 0))]
    for k, item in enumerate(given if listed else [] if given is None else [given]):
        constant, *bounds = item if isinstance(item, tuple | list) and item else (item, None, None)
        if not isinstance(constant, fem.Constant) or len(bounds) != 2:
            raise TypeError(
                f"parameters[{k}] must be a fem.Constant, or a tuple (constant, lower, upper); got "
                f"{item!r}."
            )
        if any(constant is other for other in (*constants, *controls)):
            raise ValueError(f"parameters[{k}] is listed twice, or is the control of an objective.")
        value = np.asarray(constant.value)
        try:
            pairs = zip(bounds, (-math.inf, math.inf), strict=True)
            own = [
                np.broadcast_to(none if end is None else unmasked(end), value.shape)
                for end, none in pairs
            ]
            lower, upper = np.array(own, dtype=np.float64)
        except (TypeError, ValueError):
            raise ValueError(
                f"parameters[{k}]: each bound must be None, a number or an array of the constant's "
                f"shape; got {bounds}."
            ) from None
        if not (np.isfinite(value) & (lower <= value) & (value <= upper)).all():
            raise ValueError(
                f"parameters[{k}] holds {value}, which is its first guess and has to be finite and "
                f"lie between {lower} and {upper}."
            )
        constants.append(constant)
        ends.append(np.array([lower.ravel(), upper.ravel()]))
    return Parameters(constants, *np.hstack(ends))


def _sizes(background: Any, grid: Grid) -> Floats:
    if background is None:
        return np.empty(0)
    if not isinstance(background, Smooth):
        raise TypeError(f"background must be None or l0.Smooth(length, std); got {background!r}.")
    for name, count, what in (
        ("length", grid.V.mesh.geometry.dim, "axes"),
        ("std", grid.m, "components of u"),
    ):
        if np.size(value := getattr(background, name)) not in (1, count):
            raise ValueError(
                f"background: {name} must be a number, or one for each of the {count} {what}; got "
                f"{value!r}."
            )
    return np.append(background.length, background.std).astype(np.float64)
