"""Local refinement of a simplex mesh, with values carried over and the ranks balanced again."""

from itertools import combinations_with_replacement

import numpy as np
import ufl
from dolfinx import mesh as dmesh

from .arrays import Floats, Ints
from .compat import ghosting_partitioner, owned_cells
from .links import Link, offsets


class Refinement:
    """``coarse`` with some edges halved, and further ones as needed to keep it conforming.

    DOLFINx knows each cell's parent only while both are on one rank. So the mesh is refined in
    place first, and distributed anew by `finish`.

    Attributes:
        vertices: The number of the fine mesh's vertices, on all ranks; ``cells`` that of its cells.
    """

    def __init__(self, coarse: dmesh.Mesh, edges: Ints) -> None:
        option = dmesh.RefinementOption.parent_cell
        self._coarse, self._comm = coarse, coarse.comm
        self._fine, parents, _ = dmesh.refine(coarse, edges.astype(np.int32), None, option)
        topology = self._fine.topology
        self.vertices: int = topology.index_map(0).size_global
        self.cells: int = topology.index_map(topology.dim).size_global
        # The parents are listed in the order in which the cells were made.
        count = topology.index_map(topology.dim).size_local
        made = np.asarray(topology.original_cell_index)[:count]
        self._parents = np.asarray(parents)[made - offsets(self._comm, count)[self._comm.rank]]

    def finish(self) -> dmesh.Mesh:
        """The fine mesh, evenly distributed and with ghost cells."""
        fine, comm = self._fine, self._comm
        self._cell_link = self._node_link = None
        if comm.size == 1:
            return fine
        nodes, cells = fine.geometry.index_map(), owned_cells(fine)
        numbers = nodes.local_to_global(cells.ravel()).reshape(cells.shape)
        x = fine.geometry.x[: nodes.size_local, : fine.geometry.dim].copy()
        element = ufl.Mesh(fine.ufl_domain().ufl_coordinate_element())
        mesh = dmesh.create_mesh(
            comm, cells=numbers, x=x, e=element, partitioner=ghosting_partitioner()
        )
        origins = np.asarray(mesh.topology.original_cell_index)[: len(owned_cells(mesh))]
        self._cell_link = Link(comm, offsets(comm, len(cells)), origins)
        inputs = np.asarray(mesh.geometry.input_global_indices)
        self._node_link = Link(comm, offsets(comm, nodes.size_local), inputs)
        return mesh

    def cell_values(self, values: Floats) -> Floats:
        """For the finished mesh's owned cells, their parents' values."""
        values = values[self._parents]
        return values if self._cell_link is None else self._cell_link.fetch(values)

    def node_values(self, values: Floats, *, sharp: bool) -> Floats:
        """For all nodes of the finished mesh, a row of values from those of the coarse one's.

        A new node gets the mean of its edge's ends, so that a flat cell stays flat bit for bit. If
        ``sharp``, it gets one end's value, so that a jump stays one cell wide.
        """
        cells, geometry = owned_cells(self._fine), self._fine.geometry
        count, x = geometry.index_map().size_local, self._coarse.geometry.x
        holder = np.zeros(len(geometry.x), dtype=np.int64)
        holder[cells] = np.arange(len(cells))[:, None]
        corners = owned_cells(self._coarse)[self._parents[holder[:count]]]
        ends, nearest = np.zeros((2, count), dtype=np.int64), np.full(count, np.inf)
        for a, b in combinations_with_replacement(corners.T, 2):
            distance = np.square(x[a] + x[b] - 2 * geometry.x[:count]).sum(axis=1)
            ends, nearest = (
                np.where(distance < nearest, [a, b], ends),
                np.minimum(distance, nearest),
            )
        first, second = values[ends]
        if sharp:  # by direction, since the larger or the smaller value's region would grow
            ahead = (x[ends[0]] - x[ends[1]]) @ np.array([1, 0.618, 0.382]) > 0
            result = np.where(ahead[:, None], first, second)
        else:
            result = (first + second) / 2
        return result if self._node_link is None else self._node_link.fetch(result)
