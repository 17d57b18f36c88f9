"""How u enters the steps of an evolution: whole in each, or with one of its cells in each."""

import numpy as np
from dolfinx import fem

from ..._backend.arrays import Floats
from ..._backend.collective import totals
from ..._constraint.grid import Grid
from ..._constraint.line import Line
from .symbols import owned_size


class Whole:
    """The forms hold u itself.

    Attributes:
        function: The unknown by which the forms are differentiated.
        arrays: What holds its values.
    """

    def __init__(self, u: fem.Function, grid: Grid) -> None:
        self.function, self._grid = u, grid
        self.arrays = [u.x.array]

    def write(self, x: Floats) -> None:
        """Take up the vector that u holds."""

    def enter(self, step: int) -> None:
        """Set what this step reads of it."""

    def spread(self, du: Floats) -> Floats:
        """Changes of u in rows, as `change` takes them. Zeros of that shape suit `bank`."""
        return du

    def change(self, spread: Floats, step: int) -> Floats:
        """The changes of ``function`` in a step."""
        return spread

    def bank(self, sums: Floats, step: int, rows: Floats) -> None:
        """Add a step's derivatives by ``function`` to the ``sums``."""
        sums += rows

    def collected(self, sums: Floats) -> Floats:
        """The derivatives by u."""
        return sums


class Stepwise(Whole):
    """In step k, the constant ``control`` has the value of u's k-th cell.

    UFL has no derivative by a constant. So a function on the state's mesh stands in for it, whose
    dofs all have that value. It is continuous, so that facet integrals need no side for it.
    """

    def __init__(
        self, u: fem.Function, grid: Grid, control: fem.Constant, state: fem.Function, steps: int
    ) -> None:
        super().__init__(u, grid)
        mesh, line = state.function_space.mesh, Line.of(grid)
        if line is None or not grid.cellwise or line.size != steps:
            raise ValueError(
                f"control needs u in DG0 on an interval mesh with one cell for each of the {steps} "
                f"steps, such as mesh.create_interval(comm, {steps}, [0, T])."
            )
        if control.ufl_shape != u.ufl_shape:
            raise ValueError(
                f"control has the shape {control.ufl_shape}, and u {u.ufl_shape}. Make them equal."
            )
        if mesh.comm.size not in (1, grid.comm.size):
            raise ValueError("u: create its mesh on the communicator of the state's mesh.")
        self.function = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, u.ufl_shape)))
        self.arrays = [u.x.array, self.function.x.array, control.value]
        self._control, self._line, self._comm = control, line, mesh.comm

    def write(self, x: Floats) -> None:
        self._values = self._line.gathered(x)

    def enter(self, step: int) -> None:
        value = self._values[step - 1]
        self._control.value[...] = value.reshape(self._control.ufl_shape)
        self.function.x.array.reshape(-1, len(value))[:] = value

    def spread(self, du: Floats) -> Floats:
        return self._line.gathered(du)

    def change(self, spread: Floats, step: int) -> Floats:
        return np.tile(spread[:, step - 1], owned_size(self.function) // self._grid.m)

    def bank(self, sums: Floats, step: int, rows: Floats) -> None:
        sums[:, step - 1] = rows.reshape(len(rows), -1, self._grid.m).sum(axis=1)

    def collected(self, sums: Floats) -> Floats:
        return self._line.owned(totals(self._comm, sums))
