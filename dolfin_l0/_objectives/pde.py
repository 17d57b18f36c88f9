"""How users state an objective with a state equation."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants

from .._backend.compat import contains
from . import forms
from .aliases import is_value_of, without_aliases
from .readings import Measured

_MOST_STEPS = 10**7


@dataclass(frozen=True, eq=False)
class PDEConstrained:
    """The objective f(u) = J(y, u), where the state y solves F(y, u; v) = 0 for all v.

    If F is nonlinear, or u enters it as a coefficient, f need not be convex and the result is a
    local one. The values that u and the state hold are then the first guess.

    Args:
        J: The cost: a UFL functional of the state and, optionally, of u; a `PointData` or
            `Readings`; or a list of these, which is their sum. With ``steps`` it is summed over
            the steps, unless it is a dict that gives the costs of some steps by their numbers.
        F: The residual, a UFL form with one test function from the state's space. For several
            states, a list with one for each, or a form on a ``ufl.MixedFunctionSpace``.
        state: The state, in any space, or a list of coupled ones. It receives the optimal state.
        bcs: Dirichlet conditions on the state.
        petsc_options: Options for the state's and adjoint's KSP. The default is a sparse LU
            factorization, or GMRES with multigrid for large problems in 3-D.
        balance: If F leaves a constant in the state open, the state gets mean zero and the load
            has to balance. With True, a uniform source makes up what it lacks.
        entity_maps: If u or a state lives on a submesh: the second result of ``create_submesh``.
        steps: The number of time steps, numbered from 1. F is then the residual of one step.
        previous: The state of the step before, or a list that goes further back.
        initial: The state at rest before the first step, as an expression that may hold u. The
            default is the values of ``previous``.
        update: Called with each step's number before it is taken, to set times, loads and data.
            Steps are repeated and come in any order, so it must depend on that number alone.
            What it does to the functions and constants in the forms is undone afterwards.
        snapshots: The most time steps to keep in memory. The others are computed again.
        control: A constant in F or J, for a u that varies in time. u is then a DG0 function on an
            interval mesh with a cell for each step, and in step k the constant has its k-th value.
    """

    J: Any
    F: Any
    _: KW_ONLY
    state: Any
    bcs: Iterable[fem.DirichletBC] = ()
    petsc_options: Mapping[str, Any] | None = None
    balance: bool = False
    entity_maps: Any = None
    steps: int | None = None
    previous: Any = None
    initial: Any = None
    update: Callable[[int], Any] | None = None
    snapshots: int = 100
    control: fem.Constant | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.petsc_options, Mapping | None):
            raise TypeError(f"petsc_options must be a dict; got {self.petsc_options!r}.")
        self._check_time()
        for terms in self.J.values() if isinstance(self.J, Mapping) else [self.J]:
            for term in listed(terms):
                if not isinstance(term, Measured):
                    forms.check_form(term, "J", 0)
        states = _checked_functions(self.state, "state")
        for state, form in zip(states, residuals(self), strict=True):
            space = form.arguments()[0].ufl_function_space()
            owners = [y for y in states if y.function_space is space]
            if space.ufl_element() != state.ufl_element() or (owners and state not in set(owners)):
                raise ValueError(
                    "F must be tested with ufl.TestFunction(state.function_space), and a list be "
                    "in the order of the states."
                )
            if not any(
                forms.depends(without_aliases(f, state, "state"), state) for f in residuals(self)
            ):
                raise ValueError(
                    "F does not depend on state. Write it with the state's fem.Function."
                )
        bcs = tuple(self.bcs) if isinstance(self.bcs, Iterable) else (self.bcs,)
        for bc in bcs:
            holders = isinstance(bc, fem.DirichletBC) and [
                state for state in states if contains(state.function_space, bc)
            ]
            if not holders:
                raise ValueError("bcs must hold fem.dirichletbc objects on the space of state.")
            if len(holders) > 1:
                raise ValueError(
                    "bcs has a condition on a space that several states share. Give each state a "
                    "space of its own, with V.clone()."
                )
            if self.control is not None and is_value_of(self.control, bc):
                raise ValueError(
                    "bcs has a condition whose value is control, which has no derivative. Impose "
                    "it weakly in F, as by a Robin term or Nitsche's method."
                )
        object.__setattr__(self, "bcs", bcs)

    def _check_time(self) -> None:
        if self.steps is None:
            for name in ("previous", "initial", "update", "control"):
                if getattr(self, name) is not None:
                    raise ValueError(f"{name} needs steps, the number of time steps.")
            if isinstance(self.J, Mapping):
                raise ValueError("J is a dict by time step, which needs steps.")
            return
        for name, value in (("steps", self.steps), ("snapshots", self.snapshots)):
            if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be a positive integer; got {value!r}.")
        if self.steps > _MOST_STEPS:
            raise ValueError(
                f"steps = {self.steps} exceeds the limit of {_MOST_STEPS:,}. Take longer steps."
            )
        states = _checked_functions(self.state, "state")
        previous = _checked_functions(self.previous, "previous")
        pairs = zip(previous, states * len(previous), strict=False)
        if len(previous) % len(states) or not all(_alike(*pair) for pair in pairs):
            raise ValueError("previous must hold functions in the spaces of state, in its order.")
        if len({*states, *previous}) < len(states) + len(previous):
            raise ValueError("previous must hold other functions than state, each of them once.")
        if self.initial is not None:
            shapes = [getattr(e, "ufl_shape", ()) for e in listed(self.initial)]
            if shapes != [state.ufl_shape for state in states]:
                raise ValueError("initial must hold an expression of each state's shape.")
        if not (self.update is None or callable(self.update)):
            raise TypeError(f"update must be a function of the step; got {self.update!r}.")
        if not isinstance(self.control, fem.Constant | None):
            raise TypeError(f"control must be a fem.Constant; got {type(self.control).__name__}.")
        held = (extract_constants(e) for e in listed(self.initial) if hasattr(e, "ufl_shape"))
        if any(constant is self.control for constants in held for constant in constants):
            raise ValueError("initial holds control, which has values in the steps only.")
        for step in self.J if isinstance(self.J, Mapping) else ():
            if not (isinstance(step, Integral) and 1 <= int(step) <= self.steps):
                raise ValueError(
                    f"J has the key {step!r}, but the steps are numbered from 1 to {self.steps}."
                )


def listed(things: Any) -> list[Any]:
    """One thing, or lists of them within lists, as a flat list."""
    if isinstance(things, list | tuple):
        return [thing for part in things for thing in listed(part)]
    return [things]


def residuals(objective: PDEConstrained) -> list[ufl.Form]:
    """A form for each state, with a plain test function."""
    blocks = listed(objective.F)
    if len(blocks) == 1 and isinstance(F := blocks[0], ufl.Form):
        arguments = F.arguments()
        if len(arguments) > 1 and all(a.number() == 0 and a.part() is not None for a in arguments):
            blocks = [ufl.extract_blocks(F, i=k) for k in sorted(a.part() for a in arguments)]
    for k, block in enumerate(blocks):
        forms.check_form(block, "F", 1)
        if (test := block.arguments()[0]).part() is not None:
            blocks[k] = ufl.replace(block, {test: ufl.TestFunction(test.ufl_function_space())})
    if len(blocks) != len(states := listed(objective.state)):
        raise ValueError(f"F has {len(blocks)} test functions, but state has {len(states)} parts.")
    return blocks


def _alike(a: fem.Function, b: fem.Function) -> bool:
    return a.ufl_element() == b.ufl_element() and a.function_space.mesh is b.function_space.mesh


def _checked_functions(functions: Any, name: str) -> list[fem.Function]:
    for function in listed(functions) or [None]:
        if not isinstance(function, fem.Function):
            raise TypeError(
                f"{name} must be a dolfinx.fem.Function; got {type(function).__name__}."
            )
        if function.function_space.component():
            raise ValueError(
                f"{name} is a part of another function. Pass the whole one, or give the state a "
                "space of its own."
            )
    return listed(functions)
