"""An objective and its gradient at a given u."""

import math
from collections.abc import Iterator
from itertools import zip_longest
from os import PathLike
from typing import Any

from dolfinx import fem

from .._backend.solvers import SolverError
from .._io.paraview import check_output, write_steps
from .._io.state_names import named_states
from .._objectives.build import build_model, states_of
from .._objectives.evaluation import Evaluation
from .._objectives.model import Setting
from .._objectives.states.evolution import Marched
from . import spaces
from .residuals import published
from .restoring import restoring


def evaluate(
    objective: Any, u: fem.Function, *, output: str | PathLike[str] | None = None
) -> tuple[float, fem.Function]:
    """f(u) and its partial derivatives ∂f/∂uᵢ, the latter in a new function like u. Collective.

    Afterwards the states hold their solutions for this u, and each misfit its ``predicted``
    values and its ``residuals``. So this also makes synthetic data; J may be an empty list for
    that.

    Args:
        objective: Anything that `minimize` takes.
        u: The function in the objective, holding the values to try. It is left as it is.
        output: A ParaView file for the states. Those of an objective in time are written for
            every step, with its number as the time.
    """
    grid = spaces.grid_of(u, sparse="value")
    x = spaces.vector_of(u, grid, "u")
    if output is not None:
        output = check_output(grid.comm, output, "output")
        if len({y.function_space.mesh for y in states_of(objective)}) != 1:
            raise ValueError("output takes the states, so the objective needs some, on one mesh.")
    with restoring(u, objective, keep=True):
        point = build_model(objective, Setting(u, grid)).at(x)
        point.check()
        if not math.isfinite(value := point.objective):
            raise SolverError("objective is NaN or infinite at u.")
        gradient = grid.write(point.gradient, fem.Function(grid.V, name="gradient"))
        states = point.publish()
        published(point)
        if output is not None:
            write_steps(grid.comm, output, map(named_states, _steps(point, states)))
        del point
    return value, gradient


def _steps(point: Evaluation, states: list[Any]) -> Iterator[list[Any]]:
    """Steady states, and those whose steps have ended, stay as they are while others go on."""
    in_time = [part for part in point.parts or [point] if isinstance(part, Marched)]
    if not in_time:
        yield states
    for steps in zip_longest(*(part.model.history(part) for part in in_time)):
        for k, step in enumerate(steps, len(states) - len(in_time)):
            states[k] = states[k] if step is None else step[1]
        yield states
