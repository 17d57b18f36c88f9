"""Values of finite element functions at points, as a sparse matrix."""

import math
from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.sparse import csr_matrix

from .._backend.arrays import Floats, Ints
from .._backend.collective import totals
from .._backend.compat import evaluated
from .._backend.hashing import scrambled
from .locating import Places

Reader = Callable[[Ints], Floats]
"""Gives a row of values for each of some points, which are this rank's to read."""


def interpolated_at(expression: Any, mesh: Mesh, places: Places) -> Floats:
    """A row for each point with the values of a geometric quantity. Collective."""
    values = np.zeros((len(places.cells), math.prod(expression.ufl_shape)))
    own = np.flatnonzero(places.cells >= 0)
    values[own] = _through_nodes(expression, 1, mesh, places)(own)
    return totals(mesh.comm, values)


def evaluation_matrix(expression: Any, function: fem.Function, places: Places) -> csr_matrix:
    """For a function or a derivative of it: a row for each component at each point. Collective.

    There is a column for each owned dof. The basis functions are switched on one by one, in many
    cells at a time, so that DOLFINx itself deals with every kind of element.
    """
    V, cells, width = function.function_space, places.cells, math.prod(expression.ufl_shape)
    probe, dofmap, mesh = fem.Function(V), V.dofmap, V.mesh
    parts = _parts(probe)

    def read(chosen: Ints) -> Floats:
        found = (part.eval(places.points[chosen], cells[chosen]) for part in parts)
        return np.hstack([values.reshape(len(chosen), -1) for values in found])

    # On a surface, DOLFINx's own evaluation loses a component of mapped vectors.
    mapped = any(part.ufl_element().map_type != basix.MapType.identity for part in parts)
    reader: Reader = read
    if expression is not function or (mapped and mesh.topology.dim < mesh.geometry.dim):
        degree = V.ufl_element().embedded_superdegree
        reader = _through_nodes(ufl.replace(expression, {function: probe}), degree, mesh, places)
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
            values.append(reader(chosen).ravel())
            probe.x.array[column] = 0
            rows.append(np.add.outer(width * chosen, np.arange(width)).ravel())
            columns.append(np.repeat(column, width))
    row, local, value = map(np.concatenate, (rows, columns, values))
    layout, bs, kept = dofmap.index_map, dofmap.index_map_bs, value != 0
    number = bs * layout.local_to_global((local[kept] // bs).astype(np.int32)) + local[kept] % bs
    row, number, value = (
        np.concatenate(V.mesh.comm.allgather(part)) for part in (row[kept], number, value[kept])
    )
    number -= bs * layout.local_range[0]
    own, shape = (
        (number >= 0) & (number < bs * layout.size_local),
        (width * len(cells), bs * layout.size_local),
    )
    return csr_matrix((value[own], (row[own], number[own])), shape=shape)


def _through_nodes(expression: Any, degree: int, mesh: Mesh, places: Places) -> Reader:
    """Interpolates between nodes in each cell. That is exact where the cells are affine."""
    degree = max(degree, 1) + 6 * (not mesh.ufl_domain().is_piecewise_linear_simplex_domain())
    element = basix.create_element(
        basix.ElementFamily.P, mesh.basix_cell(), degree, basix.LagrangeVariant.gll_warped
    )
    compiled = fem.Expression(expression, element.points, mesh.comm)
    weights = element.tabulate(0, places.local)[0, :, :, 0]
    mesh.topology.create_entity_permutations()

    def read(chosen: Ints) -> Floats:
        at_nodes = evaluated(compiled, mesh, places.cells[chosen])
        return np.einsum("kn,kni->ki", weights[chosen], at_nodes)

    return read


def _parts(function: fem.Function) -> list[fem.Function]:
    if not function.ufl_element().is_mixed:
        return [function]
    return [part for sub in function.split() for part in _parts(sub)]
