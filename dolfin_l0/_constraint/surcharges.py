"""The costs under an automatic price. Noise gains as much from a small cell as from a large one.

So the price is that of a uniform mesh, and smaller cells pay what that one's do. Large ones pay
more, or they would be bought to mend their own staircase; but not so much that they hide a body.
"""

import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._backend.arrays import Floats
from .._backend.collective import largest, total
from .costs import cell_volumes
from .grid import Grid

_DEAREST = 2.0  # times the uniform mesh's cost of a cell


@dataclass(frozen=True)
class Refined:
    """What is known of a mesh that `adapt` has made.

    Its small cells follow an outline, and not the data. If each paid in full, every refinement
    would double the outline's cost, and drive it out into the large cells. So they pay by their
    part of it. The uniform mesh stops getting finer once it has a dof for each reading.

    Attributes:
        cells: The number of the first mesh's cells, and ``least`` the least volume among them.
        readings: Their number, if it is known.
    """

    cells: float
    least: float
    readings: float = math.inf

    @classmethod
    def of(cls, first: Mesh) -> "Refined":
        """Before any reading is known."""
        volumes = cell_volumes(fem.functionspace(first, ("DG", 0)))
        return cls(total(first.comm, len(volumes)), -largest(first.comm, -volumes))


def surcharged(grid: Grid, refined: Refined | None, *, fees: bool) -> Grid:
    """The grid with those costs. Without ``fees`` for regions, each vertex's cells pay for one."""
    comm, tdim, cells = grid.comm, grid.tdim, total(grid.comm, len(grid.mesh_volumes))
    count = cells  # in the uniform mesh
    if refined is not None:
        count = min(max(refined.readings * cells / grid.starts[-1], refined.cells), cells)
    around = np.maximum(grid.around(np.ones(len(grid.cells))), 1)
    star = grid.cell_count * grid.corners / grid.starts[-1]  # the mean of those

    def nearby(values: Floats) -> Floats:
        """A mean for each cell, which leaves neighbours their ratio, as of a side to a diagonal."""
        return grid.local(values)[grid.cells].mean(axis=1)

    volumes = nearby(grid.mass if grid.cellwise else grid.around(grid.volumes) / around)
    widths = (volumes * count / grid.volume) ** (1 / tdim)  # relative to the uniform mesh's
    sizes = widths ** (tdim - grid.by_outline)
    usual, due = grid.capacity / total(comm, sizes), np.ones_like(widths)
    most: Floats = _DEAREST * due
    if refined is not None:
        most = most.clip(widths ** (tdim - 1))
        finest = min(refined.least * count / grid.volume, 1) ** (1 / tdim)
        due = np.minimum(widths / finest, 1) ** (tdim - 1)
    # A cost of the user's may make up for the sizes already, or vary on purpose.
    evening = usual / nearby(grid.around(grid.costs) / around)
    factors = np.maximum(due * np.minimum(1 / sizes, evening), 1)
    factors *= np.minimum(most * np.maximum(1 / sizes, evening), 1)
    if not fees:  # on the boundary, a vertex has fewer
        factors *= grid.local(star / around)[grid.cells].max(axis=1, initial=1)
    other = grid.with_costs(np.where(np.abs(factors - 1) > 1e-9, factors, 1))
    other.priced_star, other.shortfall = usual * star, round(max(largest(comm, 1 - due), 0), 9)
    return other
