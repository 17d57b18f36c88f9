"""The P1 space as arrays: cells, their volumes, and vectors of values."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats, Ints, Mask
from .._backend.collective import anywhere, largest, totals
from .._backend.compat import input_cell_numbers
from .patch import Patch

# A set fits K if it does up to the rounding of the volumes, so that K = 50 h² buys 50 h².
_ROUNDING = 5e-13
_WHOLE = 1e-10


class Grid(Patch):
    """The patch of a rank's owned cells, with vertices numbered as the dofs of ``V``.

    A *vector* is the flat array of the ``n * m`` owned values of a function with m components.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        mesh, vertices = V.mesh, V.dofmap.index_map
        self.V = V
        self.tdim: int = mesh.topology.dim
        self.m: int = V.dofmap.index_map_bs
        cells = mesh.topology.index_map(self.tdim)
        count = cells.size_local
        super().__init__(
            mesh.comm,
            vertices.size_local,
            np.asarray(vertices.ghosts, dtype=np.int64),
            np.array(V.dofmap.list[:count], np.int32).reshape(count, self.tdim + 1),
        )
        self.cell_count: int = cells.size_global
        # Ties are broken by the cell's number in the input, which no partition changes.
        self.cell_ids: Ints = input_cell_numbers(mesh)[:count]

        self._DG0 = fem.functionspace(mesh, ("DG", 0))
        self._cell_dofs: Ints = self._DG0.dofmap.list[:count].ravel()
        volumes = fem.assemble_vector(fem.form(ufl.TestFunction(self._DG0) * ufl.dx))
        self.volumes: Floats = volumes.array[self._cell_dofs]
        if anywhere(self.comm, ~(self.volumes > 0) | np.isinf(self.volumes)):
            raise ValueError(
                "u: the mesh has cells whose volume is zero or not finite. Remove or repair them."
            )
        # Integer volumes add up to the same sum in any order, and so on any number of ranks.
        self._unit = 2.0 ** (np.frexp(largest(self.comm, self.volumes) * self.cell_count)[1] - 62)
        self.units: Ints = np.maximum(np.rint(self.volumes / self._unit), 1).astype(np.int64)
        self.total_units = self.count(np.ones(count, dtype=bool))
        self.volume: float = self.total_units * self._unit

    def budget(self, K: float) -> int:
        """K in the integer ``units``."""
        if self.volume * (1 - _WHOLE) <= K:
            return self.total_units
        return int(K * (1 + _ROUNDING) / self._unit)

    def buys_nothing(self, budget: int) -> bool:
        """Whether no cell fits the budget."""
        return not anywhere(self.comm, self.units <= budget)

    def admits(self, K: float) -> bool:
        """Whether 0 ≤ K ≤ |Ω|, up to rounding."""
        return bool(0 <= K <= self.volume * (1 + _WHOLE))

    def count(self, cells: Mask) -> int:
        """The volume of a set of cells in integer ``units``."""
        return int(totals(self.comm, np.array([np.dot(self.units, cells)]))[0])

    def measure(self, cells: Mask, K: float | None = None) -> float:
        """The volume of a set of cells. Rounding does not lift a set that fits K above it."""
        count = self.count(cells)
        volume = float(count * self._unit)
        return min(volume, K) if K is not None and count <= self.budget(K) else volume

    def values(self, x: Floats) -> Floats:
        """The local array of a vector."""
        return self.local(x.reshape(self.n, self.m))

    def around(self, cell_values: Floats) -> Floats:
        """For each owned vertex, the sum of ``cell_values`` over the cells that touch it."""
        sums = np.zeros(self.n_local + 1, dtype=cell_values.dtype)
        for corner in self.cells.T:
            np.add.at(sums, corner, cell_values)
        return self.collect(sums)

    def touching(self, vertices: Mask) -> Mask:
        """The cells that touch one of the marked owned vertices of any rank."""
        marked = self.local(vertices.astype(np.int32)).astype(bool)
        return np.logical_or.reduce([marked[corner] for corner in self.cells.T])

    @cached_property
    def mass(self) -> Floats:
        """The lumped mass of each owned vertex."""
        return self.around(self.volumes / (self.tdim + 1))

    def read(self, u: fem.Function) -> Floats:
        """A copy of the vector of ``u``."""
        return u.x.array[: self.n * self.m].copy()

    def write(self, x: Floats, u: fem.Function) -> fem.Function:
        """Store a vector in ``u``, ghosts included, and return ``u``."""
        u.x.array[: self.n * self.m] = x
        u.x.scatter_forward()
        return u

    def indicator(self, cells: Mask, name: str) -> fem.Function:
        """The DG0 function that is 1 on a set of cells."""
        function = fem.Function(self._DG0, name=name)
        function.x.array[self._cell_dofs] = cells
        function.x.scatter_forward()
        return function
