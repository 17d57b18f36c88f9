"""Names for the vertices and cells that no partition changes."""

import numpy as np

from .._backend.arrays import Ints
from .._backend.compat import cell_nodes, vertex_count
from .._backend.hashing import row_keys, scrambled
from .grid import Grid


def keys_of(grid: Grid) -> tuple[Ints, Ints]:
    """Keys for the owned vertices and cells, from positions, since numbers follow the partition.

    A vertex's key includes its cells', which tells apart the two sides of a crack.
    """
    mesh = grid.V.mesh
    nodes = cell_nodes(mesh)[: mesh.topology.index_map(grid.tdim).size_local, : vertex_count(mesh)]
    corners = row_keys((mesh.geometry.x + 0.0).view(np.int64))[nodes]  # + 0.0 turns -0.0 into 0.0
    cells = scrambled(corners.sum(axis=1))
    if grid.cellwise:
        return (dofs := grid.by_dof(cells)), scrambled(grid.local(dofs)[grid.cells].sum(axis=1))
    vertices = np.zeros(grid.n_local + 1, dtype=np.int64)
    np.add.at(vertices, grid.cells.ravel(), scrambled(corners + cells[:, None]).ravel())
    return scrambled(grid.collect(vertices)), cells
