"""What goes from one mesh of an adaptive run to the next."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._backend.arrays import Floats
from .._backend.compat import owned_cells
from .._backend.refinement import Refinement
from .._backend.tags import as_rows
from .._constraint.grid import Grid


@dataclass(frozen=True)
class Carried:
    """A new mesh, with rows of values for all of its ``nodes`` and for its owned ``cells``.

    Those of the nodes are u's, unless it is in DG0. The cells may have ``"u"``, the relaxation's
    ``"densities"``, and ``"tags 0"`` and so on.
    """

    mesh: Mesh
    nodes: Floats
    cells: dict[str, Floats]

    @property
    def densities(self) -> Floats | None:
        """If there was a relaxation."""
        return self.cells["densities"].ravel() if "densities" in self.cells else None

    def vector(self, grid: Grid) -> Floats:
        """u's."""
        local = np.zeros((grid.n_local, grid.m))
        own = self.cells["u"][:, None] if grid.cellwise else self.nodes[owned_cells(self.mesh)]
        local[grid.dofs] = own
        return local[: grid.n].ravel()


def carried(
    finer: Refinement,
    grid: Grid,
    tags: list[MeshTags],
    x: Floats | None = None,
    densities: Floats | None = None,
    *,
    sharp: bool = False,
) -> Carried:
    """Finish the refinement. If ``sharp``, jumps stay one cell wide. There may be no x yet."""
    coarse, mesh = grid.V.mesh, finer.finish()
    cells = {f"tags {k}": as_rows(coarse, own) for k, own in enumerate(tags)}
    cells |= {} if densities is None else {"densities": densities[:, None]}
    nodes = np.empty((len(mesh.geometry.x), 0))
    if x is not None and grid.cellwise:
        cells["u"] = grid.values(x)[grid.dofs[:, 0]]
    elif x is not None:
        values = np.zeros((len(coarse.geometry.x), grid.m))
        values[owned_cells(coarse)] = grid.values(x)[grid.dofs]
        nodes = finer.node_values(values, sharp=sharp)
    return Carried(mesh, nodes, {name: finer.cell_values(rows) for name, rows in cells.items()})
