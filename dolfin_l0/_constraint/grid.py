"""The space of u as arrays: cells, their volumes, and vectors of values."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from .._backend.arrays import Floats, Ints, Mask
from .._backend.collective import anywhere, largest, total, totals
from .._backend.compat import input_cell_numbers, vertex_count
from .._backend.hashing import scrambled
from .._backend.kernels import Kernels
from .costs import cell_integrals, cell_volumes, mean_widths
from .facets import Facets
from .patch import Patch

# A set fits K if it does up to the rounding of the volumes, so that K = 50 h² buys 50 h².
_ROUNDING = 5e-13
_WHOLE = 1e-10


class Grid(Patch):
    """The patch of a rank's owned cells, with vertices numbered as the dofs of ``V``.

    A *vector* is the flat array of the ``n * m`` owned values of a function with m components.

    For a DG0 function, the mesh's cells take the place of the vertices. The patch's cells are then
    the interior facets, which cost their size, or the mesh's cells if the budget is on the values.

    Args:
        V: The space.
        cost: None, ``"interface"``, ``"jump"``, or a UFL expression for a unit volume's cost.
        on_values: Whether the budget is for the support of u, and not that of its gradient.
        tallest: With ``"jump"``, the largest jump. A cell's cost is that for this height, and a
            lower jump takes a share of it.

    Attributes:
        cellwise: Whether V is a DG0 space; ``on_facets`` whether its jumps are what counts.
        corners: The number of each cell's vertices.
        cell_ids: A number for each cell that no partition changes, by which ties are broken.
        dofs: Those of each of the mesh's owned cells; ``mesh_cell_ids`` and ``mesh_volumes`` are
            theirs too.
        unknowns: The number of values on all ranks.
        volumes: The cells' volumes. A facet has its share of its two cells'.
        costs: What each owned cell takes of the budget; ``units`` is the same in integer
            multiples of ``unit``.
        capacity: The cost of all cells, as ``volume`` is their volume.
        by_outline: Whether a cell costs the size of an outline through it, and not its volume.
        priced_star: The `star` that an automatic price is for. The least may lack the share
            ``shortfall`` of it.
    """

    def __init__(
        self, V: fem.FunctionSpace, cost: Any = None, on_values: bool = False, tallest: float = 1.0
    ) -> None:
        self.tallest = tallest if isinstance(cost, str) and cost == "jump" else 0.0
        mesh, layout = V.mesh, V.dofmap.index_map
        self.V, self.comm = V, mesh.comm
        Kernels.load_basic(self.comm)
        self.tdim: int = mesh.topology.dim
        self.m: int = V.dofmap.index_map_bs
        self.unknowns: int = layout.size_global * self.m
        self.cellwise: bool = V.ufl_element().degree == 0
        self.on_facets = self.cellwise and not on_values
        count = mesh.topology.index_map(self.tdim).size_local
        dofs = np.array(V.dofmap.list[:count], np.int32)
        self.dofs = dofs.reshape(count, 1 if self.cellwise else vertex_count(mesh))
        self._DG0 = fem.functionspace(mesh, ("DG", 0))
        self._cell_dofs: Ints = self._DG0.dofmap.list[:count].ravel()
        self.cell_ids = self.mesh_cell_ids = input_cell_numbers(mesh)[:count]
        self.volumes = self.costs = self.mesh_volumes = cell_volumes(self._DG0)
        if anywhere(self.comm, ~(self.volumes > 0) | np.isinf(self.volumes)):
            raise ValueError(
                "u: the mesh has cells whose volume is zero or not finite. Remove or repair them."
            )
        ghosts, cells = np.asarray(layout.ghosts, dtype=np.int64), self.dofs
        if self.on_facets:
            ghosts, cells = self._take_facets(cost)
        elif isinstance(cost, str):
            self.costs = self.volumes / mean_widths(mesh)
        elif cost is not None:
            self.costs = cell_integrals(self._DG0, cost)
        self.costs = self.costs * self.tallest if self.tallest else self.costs
        count, self.corners = cells.shape
        super().__init__(mesh.comm, layout.size_local, ghosts, cells, self.corners > self.tdim + 1)
        self.cell_count = int(total(self.comm, count))
        if self.cell_count == 0:
            raise ValueError("u is in DG0, and its mesh has no interior facet. Refine the mesh.")
        if anywhere(self.comm, ~(self.costs >= 0) | np.isinf(self.costs)):
            raise ValueError("cost must be finite and not negative on every cell.")
        self._count_costs()
        self.weighted = cost is not None or self.on_facets
        self.by_outline = isinstance(cost, str) or self.on_facets
        self.volume = total(self.comm, self.mesh_volumes) if self.weighted else self.capacity
        self.priced_star, self.shortfall = self.star, 0.0
        self._stated: Grid | None = None

    def _count_costs(self) -> None:
        """Integer costs add up to the same sum in any order, and so on any number of ranks."""
        self.unit = 2.0 ** int(np.frexp(largest(self.comm, self.costs) * self.cell_count)[1] - 62)
        self.units: Ints = np.maximum(np.rint(self.costs / self.unit), 1).astype(np.int64)
        self.total_units = self.count(np.ones(len(self.costs), dtype=bool))
        # A free cell gets one unit, which every budget includes, so that nothing divides by zero.
        self._free = self.costs == 0
        self._free_units = self.count(self._free)
        self.costs = np.where(self._free, self.unit, self.costs)
        self.capacity: float = (self.total_units - self._free_units) * self.unit

    def _take_facets(self, cost: Any) -> tuple[Ints, Ints]:
        """Set the cells' attributes to the facets'. Returns the patch's ghosts and cells."""
        facets, (first, end) = Facets(self.V), self.V.dofmap.index_map.local_range
        self.costs = facets.integrals(self._DG0, 1 if isinstance(cost, str | None) else cost)
        self.volumes = facets.sums(self.volumes / np.maximum(facets.sides, 1))
        self.cell_ids = facets.sums(scrambled(self.cell_ids) >> 3) + 2**61
        foreign, cells = facets.pairs >= end, facets.pairs - first
        ghosts, places = np.unique(facets.pairs[foreign], return_inverse=True)
        cells[foreign] = end - first + places
        return ghosts, cells.astype(np.int32)

    def for_space(self, V: fem.FunctionSpace) -> "Grid":
        """The same cells and costs, for the space of the same kind with other components."""
        other = copy.copy(self)
        other.V, other.m = V, V.dofmap.index_map_bs
        other.unknowns = self.unknowns // self.m * other.m
        return other

    def with_costs(self, factors: Floats) -> "Grid":
        """The grid whose cells cost so many times as much. Its `stated` one is this."""
        other = copy.copy(self)
        other.costs, other._stated = self.costs * factors * ~self._free, self
        other.weighted |= anywhere(self.comm, factors != 1)
        other._count_costs()
        return other

    @property
    def stated(self) -> "Grid":
        """The one with the user's own costs, in which results are reported."""
        return self._stated or self

    @property
    def star(self) -> float:
        """The mean cost of the cells around a vertex, which a region of one vertex takes."""
        return float(self.total_units * self.unit * self.corners / self.starts[-1])

    def per_cost(self, densities: Floats) -> Floats:
        """Turn amounts for a unit of volume into amounts for a unit of the budget."""
        return densities * (self.volumes / self.costs) if self.weighted else densities

    def budget(self, K: float) -> int:
        """K in the integer ``units``."""
        if self.capacity * (1 - _WHOLE) <= K:
            return self.total_units
        return int(K * (1 + _ROUNDING) / self.unit) + self._free_units

    def buys_nothing(self, budget: int) -> bool:
        """Whether no cell fits the budget."""
        return not anywhere(self.comm, self.units <= budget)

    def admits(self, K: float) -> bool:
        """Whether 0 ≤ K ≤ |Ω|, up to rounding."""
        return bool(0 <= K <= self.capacity * (1 + _WHOLE))

    def taken(self, cells: Mask | Floats) -> Ints:
        """The ``units`` of each cell of a set, or of these shares of the cells."""
        return self.units * cells if cells.dtype == bool else (self.units * cells).astype(np.int64)

    def count(self, cells: Mask | Floats) -> int:
        """Their sum."""
        own = np.dot(self.units, cells) if cells.dtype == bool else self.taken(cells).sum()
        return int(totals(self.comm, np.array([own]))[0])

    def measure(self, cells: Mask | Floats, K: float | None = None) -> float:
        """The same as a cost. Rounding does not lift a set that fits K above it."""
        count = self.count(cells)
        volume = float((self.count(cells * ~self._free) if self._free_units else count) * self.unit)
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
        if self.cellwise:
            return self.by_dof(self.mesh_volumes)
        return self.around(self.volumes / self.corners)

    def by_dof(self, values: Floats) -> Floats:
        """For a DG0 space, values for the mesh's owned cells in the order of their dofs."""
        return values[np.argsort(self.dofs.ravel())]

    def check_space(self, function: fem.Function, name: str) -> None:
        """Raise, on this rank, unless the function's dofs are those of ``V``."""
        V = function.function_space
        if not (
            V.mesh is self.V.mesh
            and V.ufl_element() == self.V.ufl_element()
            and np.array_equal(V.dofmap.list, self.V.dofmap.list)
        ):
            raise ValueError(f"{name} must be in the space of u. Interpolate it there first.")

    def read(self, u: fem.Function) -> Floats:
        """A copy of the vector of ``u``."""
        return u.x.array[: self.n * self.m].copy()

    def write(self, x: Floats, u: fem.Function) -> fem.Function:
        """Store a vector in ``u``, ghosts included, and return ``u``."""
        u.x.array[: self.n * self.m] = x
        u.x.scatter_forward()
        return u

    def indicator(self, cells: Mask, name: str) -> fem.Function:
        """The DG0 function that is 1 on a set of cells, or beside a set of facets."""
        if self.on_facets:
            cells = self.around(cells.astype(np.int32))[self.dofs.ravel()] > 0
        function = fem.Function(self._DG0, name=name)
        function.x.array[self._cell_dofs] = cells
        function.x.scatter_forward()
        return function
