"""The cells in which sensors lie."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from .._backend.arrays import Floats, Ints
from .._backend.collective import largest, totals
from .._backend.compat import geometry_degree, geometry_variant, owned_cells, vertex_count

_ON = 1e-7  # of a cell's size
_UPWARDS = np.array([1 / 5381, 1 / 73.3, 1.0])  # mostly z, then y, then x


@dataclass(frozen=True)
class Places:
    """Where some points are read.

    Attributes:
        cells: Each one's cell on the one rank that is to read it, and -1 on the others.
        local: Its place in the reference cell, and ``points`` that in space.
        offsets: How far it has been moved onto the mesh. The same on all ranks.
    """

    cells: Ints
    local: Floats
    points: Floats
    offsets: Floats


def locate(mesh: Mesh, given: Floats) -> Places:
    """Find the nearest cells, or raise if a point is further away than rounding can explain.

    That is 10⁻⁴ of the mesh's extent or 10⁻⁵ of its coordinates, but at most a tenth of the cell.
    Of the cells that touch a point, that with the lowest centre is taken, so that a discontinuous
    function has the same value on any partition.
    """
    comm, points = mesh.comm, np.pad(given, [(0, 0), (0, 3 - given.shape[1])])
    nodes = mesh.geometry.x[owned_cells(mesh)]
    sizes = np.ptp(nodes, axis=1).max(axis=1, initial=0)
    box = np.array([[largest(comm, sign * x) for x in mesh.geometry.x.T] for sign in (1, -1)])
    rounding = max(1e-4 * box.sum(axis=0).max(), 1e-5 * np.abs(box).max())
    which = cells = np.empty(0, dtype=np.int32)
    if len(nodes):
        padding = min(rounding, 0.1 * sizes.max()) + 0.3 * sizes.max() * (geometry_degree(mesh) > 1)
        owned = np.arange(len(nodes), dtype=np.int32)
        tree = geometry.bb_tree(mesh, mesh.topology.dim, entities=owned, padding=padding)
        candidates = geometry.compute_collisions_points(tree, points)
        which = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
        cells = candidates.array

    def least(values: Floats) -> Floats:
        result = np.full(len(points), np.inf)
        np.minimum.at(result, which, values)
        return totals(comm, result, MPI.MIN)

    shape, around = _Shape(mesh), nodes[cells] - points[which, None]
    local, gaps = shape.nearest(around, boundary=False)
    beside = least(np.linalg.norm(gaps, axis=1) / sizes[cells])[which] > _ON
    local[beside], gaps[beside] = shape.nearest(around[beside], boundary=True)
    lengths = np.linalg.norm(gaps, axis=1)
    lengths[lengths <= _ON * sizes[cells]] = 0
    lengths[lengths > np.minimum(rounding, 0.1 * sizes[cells])] = np.inf
    offsets = least(lengths)
    if len(outside := np.flatnonzero(offsets == np.inf)):
        first, more = outside[0], f", and so do {len(outside) - 1} more" * (len(outside) > 1)
        raise ValueError(
            f"points[{first}] = {given[first].tolist()} lies outside the mesh{more}. It is "
            f"{shape.distance(nodes - points[first]):.3g} away, and only rounding is forgiven. "
            "Check the units and the order of the coordinates. A sensor on a curved boundary has "
            "to be moved onto the cells."
        )
    chosen = lengths <= offsets[which] + _ON * sizes[cells]
    for key in (around[:, : vertex_count(mesh)].mean(axis=1) @ _UPWARDS, comm.rank):
        keys = np.where(chosen, key, np.inf)
        chosen &= keys == least(keys)[which]
    places = Places(
        np.full(len(points), -1, np.int32), np.zeros((len(points), shape.dim)), points, offsets
    )
    places.cells[which[chosen]], places.local[which[chosen]] = cells[chosen], local[chosen]
    places.points[which[chosen]] += gaps[chosen]
    return places


class _Shape:
    """The map from the reference cell. DOLFINx's own inverse has absolute tolerances."""

    def __init__(self, mesh: Mesh) -> None:
        cell, degree, self._comm = mesh.basix_cell(), geometry_degree(mesh), mesh.comm
        self._element = basix.create_element(
            basix.ElementFamily.P, cell, degree, geometry_variant(mesh)
        )
        self._corners, self.dim = basix.geometry(cell), mesh.topology.dim
        self._entities = [own for entities in basix.topology(cell) for own in entities]
        self._simplex = len(self._corners) == self.dim + 1
        self._steps = 1 if self._simplex and degree == 1 else 20

    def nearest(self, nodes: Floats, *, boundary: bool) -> tuple[Floats, Floats]:
        """For each cell its point nearest to the origin, in the reference cell and in space.

        Without a look at the ``boundary``, that is right only for the cells that hold the origin.
        """
        entities = self._entities[0 if boundary else -1 :]
        local, points = map(np.array, zip(*(self._on(nodes, e) for e in entities), strict=True))
        best = np.square(points).sum(axis=2).argmin(axis=0), np.arange(len(nodes))
        return local[best], points[best]

    def distance(self, nodes: Floats) -> float:
        """From the origin to the cells of all ranks, judging by those with the nearest nodes."""
        near = np.argsort(np.square(nodes).sum(axis=2).min(axis=1))[:200]
        points = self.nearest(nodes[near], boundary=True)[1]
        return -largest(self._comm, -np.linalg.norm(points, axis=1))

    def _on(self, nodes: Floats, entity: list[int]) -> tuple[Floats, Floats]:
        """Gauss-Newton steps within the plane of a vertex, edge, face or the cell itself."""
        corners = self._corners[entity]
        spanning = [1, 2, 4][: len(entity).bit_length() - 1]
        axes = corners[slice(1, None) if self._simplex else spanning] - corners[0]
        local, moving = np.tile(corners.mean(axis=0), (len(nodes), 1)), np.arange(len(nodes))
        for _ in range(self._steps * (len(axes) > 0)):
            mapped = self._mapped(nodes[moving], local[moving])
            tangents = np.einsum("ad,dki->kai", axes, mapped[1:])
            gram = tangents @ tangents.transpose(0, 2, 1)
            gram += (1e-15 * gram + 1e-300) * np.eye(len(axes))
            step = np.linalg.solve(gram, tangents @ mapped[0][..., None])[..., 0] @ axes
            moved = np.clip(local[moving] - step, -0.5, 1.5)
            going, local[moving] = np.abs(moved - local[moving]).max(axis=1) > 1e-12, moved
            moving = moving[going]
        local = local.clip(0, 1)
        if self._simplex:
            local /= np.maximum(local.sum(axis=1, keepdims=True), 1)
        return local, self._mapped(nodes, local)[0]

    def _mapped(self, nodes: Floats, local: Floats) -> Floats:
        """The points, and then their derivatives by each local coordinate."""
        if len(nodes) == 0:
            return np.empty((1 + self.dim, 0, 3))
        return np.einsum("dkn,kni->dki", self._element.tabulate(1, local)[..., 0], nodes)
