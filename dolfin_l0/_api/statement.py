"""What the user asks to have solved, and its translation into a problem."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from .._backend.arrays import Floats
from .._backend.collective import anywhere, dot
from .._constraint.box import Box
from .._constraint.differences import SupportConstraint
from .._constraint.grid import Grid
from .._constraint.surcharges import Refined, surcharged
from .._objectives import forms
from .._objectives.absolute import Absolute, Taken, without_absolutes
from .._objectives.build import build_model, compiler_of, states_of
from .._objectives.extras.fitted import Fitted
from .._objectives.model import Model, Setting
from .._objectives.retrying import Retrying
from .._steps.goal import Auto, Goal
from .._steps.problem import Problem
from .._steps.rules import Rules
from . import spaces
from .bounds import box_of, listed_levels, with_mixtures
from .conditions import Conditions, check_line, scale_limits
from .controls import Controls
from .extras import ExtraUnknowns
from .restoring import restoring


@dataclass
class Unknown:
    """u, and the arguments that say which values it may take and how its support is counted.

    Making one is collective, and checks u and the cost.
    """

    u: fem.Function
    bcs: Any = ()
    sparse: str = "gradient"
    bounds: Any = None
    levels: Any = None
    cost: Any = None
    mixtures: Any = False
    grid: Grid = field(init=False)

    def __post_init__(self) -> None:
        self.levels = listed_levels(self.levels)
        self.grid = spaces.grid_of(self.u, self.cost, self.sparse, self.levels)

    def start_at(self, initial: fem.Function | None) -> Floats | None:
        """The values of the argument ``initial``."""
        return None if initial is None else spaces.vector_of(initial, self.grid, "initial")


@dataclass(frozen=True)
class Statement:
    """A whole problem but for its goal.

    With ``exact_zeros``, an abs(u) in the forms becomes an L¹ cost. ``refined`` tells of
    the meshes before this one.
    """

    objective: Any
    unknown: Unknown
    conditions: Conditions = field(default_factory=Conditions)
    extras: ExtraUnknowns = field(default_factory=ExtraUnknowns)
    exact_zeros: bool = True
    refined: Refined | None = None

    @contextmanager
    def restoring(self, *, keep: bool) -> Iterator[None]:
        """Restore u, the states and the parameters after an error, and unless ``keep`` anyway."""
        with (
            restoring(self.unknown.u, self.objective, keep=keep),
            self.extras.parameters.restoring(keep=keep),
        ):
            yield

    def set_up(
        self,
        start: Floats | None = None,
        controls: Controls | None = None,
        goal: Goal | None = None,
    ) -> Problem:
        """Check what is left to check, and assemble. This overwrites u."""
        unknown, grid, controls = self.unknown, self.unknown.grid, controls or Controls()
        if isinstance(goal, Auto):
            refined = None if unknown.sparse == "value" else self.refined
            grid = surcharged(grid, refined, fees=unknown.levels is None)
        support = spaces.constraint_on(grid, unknown.sparse)
        fixed = spaces.dirichlet_values(unknown.bcs, grid)
        box, ends = self._boxes(fixed)
        box = with_mixtures(box, unknown.mixtures, support)
        held = np.nan_to_num(grid.read(unknown.u), nan=0.0, posinf=0.0, neginf=0.0)
        setting = self.extras.setting(unknown.u, unknown.grid, fixed, ends)
        smooth, rules = self._rules(setting, support, box.holding(fixed))
        model = _model(smooth, setting, rules)
        if start is None:
            start = np.zeros_like(held) if model.quadratic else held
        options, seed = controls.petsc_options, controls.seed
        problem = Problem(model, support, fixed, box, start, options, seed, rules, controls.method)
        scale_limits(problem)
        return problem

    def _boxes(self, fixed: Floats) -> tuple[Box, Box]:
        """What the sharp part may be, and what u as a whole may be."""
        bounds, levels, grid = self.unknown.bounds, self.unknown.levels, self.unknown.grid
        if self.extras.background and levels is not None:
            return box_of(None, levels, fixed, grid), box_of(bounds, None, fixed, grid)
        box = box_of(bounds, levels, fixed, grid)
        return box, box

    def _rules(self, setting: Setting, support: SupportConstraint, box: Box) -> tuple[Any, Rules]:
        """The objective without its L¹ terms, and the rules, which hold those."""
        u, grid, conditions = self.unknown.u, self.unknown.grid, self.conditions
        compiler = compiler_of(self.objective, u)
        weights = conditions.weights(u, grid, compiler)
        limits = conditions.limits(setting, states_of(self.objective), box, compiler)
        taken = Taken(self.objective, 0 * weights)
        if box.levels is None and self.exact_zeros and not self.extras:
            taken = without_absolutes(self.objective, u, grid, box, compiler)
        weights = weights + taken.weights

        def excess(x: Floats) -> float:
            grid.write(x, u)
            return dot(grid.comm, taken.weights, np.abs(x)) - sum(map(forms.scalar, taken.forms))

        l1 = weights if anywhere(grid.comm, weights) else None
        length, own = conditions.length(grid), excess if taken.forms else None
        rules = Rules(support, limits, l1, conditions.budgets, length, own, box.unmixed)
        if box.mixtures and rules.limits:
            raise ValueError(
                "mixtures cannot be combined with constraints. Leave out mixtures=True."
            )
        if box.mixtures and rules.min_length:
            raise ValueError(
                "mixtures cannot be combined with min_length, since a mixed dof is a piece of its "
                "own. Leave out one of them."
            )
        if rules.min_length:
            check_line(rules)
        return taken.rest, rules


def _model(smooth: Any, setting: Setting, rules: Rules) -> Model:
    """The layers of f, from the inside out."""
    model = build_model(smooth, setting, rules.limits, whole=rules.l1 is None)
    model = model if model.assembled else Retrying(model)
    model = Fitted(model) if setting.has_extras else model
    return model if rules.l1 is None else Absolute(model, rules.l1)
