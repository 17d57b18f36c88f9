"""Values of finite element functions at points, as a sparse matrix."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from scipy.sparse import csr_matrix

from .._backend.arrays import Floats, Ints
from .._backend.collective import largest, totals
from .._backend.compat import (
    cell_nodes,
    geometry_degree,
    input_cell_numbers,
    pull_back,
    vertex_count,
)
from .._backend.hashing import scrambled

_NEAR = 1e-7  # of a cell's size


def locate(mesh: Mesh, points: Floats) -> Ints:
    """For each point its cell, on the one rank that is to read it, and -1 on the others.

    Of the cells that touch a point, that with the lowest input number is taken, so that a
    discontinuous function has the same value on any partition.
    """
    comm, tdim = mesh.comm, mesh.topology.dim
    nodes = cell_nodes(mesh)[: mesh.topology.index_map(tdim).size_local]
    size = largest(comm, np.ptp(mesh.geometry.x[nodes], axis=1) if len(nodes) else 0.0)
    which = cells = np.empty(0, dtype=np.int32)
    if len(nodes):
        padding = size * (_NEAR if geometry_degree(mesh) == 1 else 0.3)
        owned = np.arange(len(nodes), dtype=np.int32)
        tree = geometry.bb_tree(mesh, tdim, entities=owned, padding=padding)
        candidates = geometry.compute_collisions_points(tree, points)
        which = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
        inside = _within(mesh, points[which], mesh.geometry.x[nodes[candidates.array]])
        which, cells = which[inside], candidates.array[inside]
    numbers, lowest = input_cell_numbers(mesh)[cells], np.full(len(points), 2**62)
    np.minimum.at(lowest, which, numbers)
    lowest = totals(comm, lowest, MPI.MIN)
    if len(outside := np.flatnonzero(lowest == 2**62)):
        place = points[outside[0], : mesh.geometry.dim].tolist()
        more = f", and so do {len(outside) - 1} more" * (len(outside) > 1)
        raise ValueError(
            f"points[{outside[0]}] = {place} lies outside the mesh{more}. Check the units. A "
            "sensor on a curved boundary has to be moved onto the cells."
        )
    result, chosen = np.full(len(points), -1, dtype=np.int32), numbers == lowest[which]
    result[which[chosen]] = cells[chosen]
    return result


def _within(mesh: Mesh, points: Floats, nodes: Floats) -> Floats:
    """Whether each point is in its cell. DOLFINx's own test has an absolute tolerance."""
    tdim, gdim = mesh.topology.dim, mesh.geometry.dim
    if vertex_count(mesh) > tdim + 1:
        return _within_boxes(mesh, points, nodes)
    edges, offset = nodes[:, 1 : tdim + 1] - nodes[:, :1], points - nodes[:, 0]
    local = np.einsum("kij,ki->kj", np.linalg.pinv(edges), offset)
    off_plane = np.abs(np.einsum("kj,kji->ki", local, edges) - offset).max(axis=1, initial=0)
    if geometry_degree(mesh) > 1:
        near = (local.min(axis=1, initial=0) > -0.5) & (local.sum(axis=1) < 1.5)
        for k in np.flatnonzero(near):
            local[k] = pull_back(mesh, points[k, :gdim], nodes[k, :, :gdim])
        off_plane *= gdim == tdim or 1e-6  # a curved surface leaves its vertices' plane
    flat = off_plane <= _NEAR * np.abs(edges).max(axis=(1, 2), initial=0)
    return flat & (local.min(axis=1, initial=0) >= -_NEAR) & (local.sum(axis=1) <= 1 + _NEAR)


def _within_boxes(mesh: Mesh, points: Floats, nodes: Floats) -> Floats:
    """The same for quadrilaterals and hexahedra."""
    tdim, gdim = mesh.topology.dim, mesh.geometry.dim
    found = [pull_back(mesh, p[:gdim], x[:, :gdim]) for p, x in zip(points, nodes, strict=True)]
    local = np.reshape(found, (len(points), 1, tdim))
    inside = (np.abs(local - 0.5) <= 0.5 + _NEAR).all(axis=(1, 2))
    corners = basix.geometry(mesh.basix_cell())
    weights = np.where(corners, local, 1 - local).prod(axis=2)
    offsets = np.einsum("kc,kci->ki", weights, nodes[:, : len(corners)] - points[:, None])
    reach = np.abs(nodes - nodes[:, :1]).max(axis=(1, 2), initial=0)
    reach *= _NEAR if geometry_degree(mesh) == 1 else 0.3
    return inside & (np.abs(offsets).max(axis=1, initial=0) <= reach)


def evaluation_matrix(V: fem.FunctionSpace, points: Floats, cells: Ints) -> csr_matrix:
    """A row for each component at each point, and a column for each owned dof. Collective.

    The basis functions are switched on one by one, in many cells at a time, so that DOLFINx itself
    deals with every kind of element.
    """
    probe, dofmap = fem.Function(V), V.dofmap
    parts = _parts(probe)
    width = int(np.prod(probe.ufl_shape))
    rows, columns, values = ([np.empty(0, dtype=kind)] for kind in (int, int, float))
    pending = np.flatnonzero(cells >= 0)
    while len(pending):
        blocks = dofmap.list[cells[pending]]
        claims, ranks = np.full(len(probe.x.array), 2**63 - 1), scrambled(cells[pending])
        np.minimum.at(claims, blocks, ranks[:, None])
        apart = (claims[blocks] == ranks[:, None]).all(axis=1)  # these cells share no dof
        chosen, pending = pending[apart], pending[~apart]
        dofs = np.add.outer(dofmap.bs * blocks[apart], np.arange(dofmap.bs))
        for column in dofs.reshape(len(chosen), -1).T:
            probe.x.array[column] = 1
            found = [p.eval(points[chosen], cells[chosen]).reshape(len(chosen), -1) for p in parts]
            probe.x.array[column] = 0
            rows.append(np.add.outer(width * chosen, np.arange(width)).ravel())
            columns.append(np.repeat(column, width))
            values.append(np.hstack(found).ravel())
    row, local, value = map(np.concatenate, (rows, columns, values))
    layout, bs, kept = dofmap.index_map, dofmap.index_map_bs, value != 0
    number = bs * layout.local_to_global((local[kept] // bs).astype(np.int32)) + local[kept] % bs
    row, number, value = (
        np.concatenate(V.mesh.comm.allgather(part)) for part in (row[kept], number, value[kept])
    )
    number -= bs * layout.local_range[0]
    own, shape = (
        (number >= 0) & (number < bs * layout.size_local),
        (width * len(points), bs * layout.size_local),
    )
    return csr_matrix((value[own], (row[own], number[own])), shape=shape)


def _parts(function: fem.Function) -> list[fem.Function]:
    if not function.ufl_element().is_mixed:
        return [function]
    return [part for sub in function.split() for part in _parts(sub)]
