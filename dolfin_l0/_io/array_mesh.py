"""A mesh from another code's arrays, with values going in and out in that code's order."""

import warnings
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.sparse import identity, issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._backend.arrays import Floats, Ints, unmasked
from .._backend.collective import together
from .._backend.compat import cell_nodes
from .._backend.links import Link, offsets
from .cell_tables import Tables
from .formats.contents import SHAPES, Block, Contents
from .mesh_checks import BOX_ORDER, Cleaned, clean
from .meshes import distributed

_KINDS = {("P", 0, True): "cells", ("P", 1, False): "points"}


class ArrayMesh:
    """A distributed mesh that knows your numbers for its cells and points. Collective throughout.

    Args:
        points: A row of coordinates for each. Only rank 0's arrays count; others may pass None.
        cells: A row of point numbers for each, from 0. The corners of a quadrilateral or hexahedron
            may go round as in VTK, or along the axes as in a tensor product.
        comm: The ranks that share the mesh.
        cell_type: Such as ``"quadrilateral"``. By default, four corners in 3-D are a tetrahedron.

    Attributes:
        mesh: The DOLFINx mesh.

    Raises:
        ValueError: On all ranks, if the arrays make no valid mesh.
    """

    def __init__(
        self,
        points: ArrayLike | None,
        cells: ArrayLike | None,
        comm: MPI.Comm = MPI.COMM_WORLD,
        *,
        cell_type: str | None = None,
    ) -> None:
        tables, shared, used = None, None, np.empty(0, dtype=np.int64)
        with together(comm):
            if comm.rank == 0:
                points, cells = unmasked(points), unmasked(cells)
                cleaned, used = (
                    _cleaned(points, cells, cell_type),
                    np.unique(cells).astype(np.int64),
                )
                tables = cleaned.tables
                none = Tables(tables.shape, tables.points[:0], tables.cells[:0], {})
                shared = none, cleaned.notes, {"points": len(points), "cells": len(cells)}
        none, notes, self._counts = comm.bcast(shared)
        for note in notes:
            warnings.warn(f"The mesh {note}.", stacklevel=2)
        self.mesh = distributed(comm, tables or none, {}).mesh
        inputs = np.asarray(self.mesh.geometry.input_global_indices)
        numbers = Link(comm, offsets(comm, len(used)), inputs).fetch(used)
        cell_numbers = np.array(self.mesh.topology.original_cell_index, dtype=np.int64)
        self._numbers = {"points": numbers[cell_nodes(self.mesh)], "cells": cell_numbers[:, None]}
        self._spaces: dict[tuple[str, tuple[int, ...]], fem.FunctionSpace] = {}

    def function(
        self, values: ArrayLike, on: Literal["cells", "points"] | None = None
    ) -> fem.Function:
        """A new function: in DG0 for values on the cells, in P1 or Q1 for values on the points.

        Args:
            values: A number or a row for each, the same on every rank; or one number for all.
                Masked ones become NaN.
            on: Which of the two, if the number of values does not tell.
        """
        with together(self.mesh.comm):
            array = unmasked(values)
            if array.dtype.kind not in "biuf" or array.ndim > 2:
                raise TypeError("values must be real numbers: one, or one or a row for each place.")
            kinds = [k for k, n in self._counts.items() if array.shape[:1] in ((), (n,))]
            if len(kinds := [kind for kind in kinds if on in (None, kind)]) != 1:
                raise ValueError(
                    f"values has the shape {array.shape}, with on = {on!r}. Give one for each of "
                    f"the {self._counts['cells']} cells or {self._counts['points']} points, and "
                    'on="cells" or "points" if their number does not tell.'
                )
        if (key := (kinds[0], array.shape[1:])) not in self._spaces:
            family = ("DG", 0) if kinds[0] == "cells" else ("Lagrange", 1)
            self._spaces[key] = fem.functionspace(self.mesh, (*family, key[1]))
        function = fem.Function(self._spaces[key])
        function.x.array[:] = array[self._order(function)[1]].ravel() if array.ndim else array
        return function

    def values(self, function: fem.Function) -> Floats:
        """A function's whole array in your order, on every rank. Points in no cell get NaN."""
        kind, order = self._order(function)
        shape, owned = function.ufl_shape, function.function_space.dofmap.index_map.size_local
        own = order[:owned], function.x.array.reshape(len(order), *shape)[:owned]
        result = np.full((self._counts[kind], *shape), np.nan)
        for numbers, values in self.mesh.comm.allgather(own):
            result[numbers] = values
        return result

    def columns(self, matrix: Any, u: fem.Function) -> Any:
        """This rank's part of a Jacobian, as `LeastSquares` takes it. This is not collective.

        Args:
            matrix: An array, a sparse matrix or a ``LinearOperator``, with a column for each entry
                of ``values(u)``.
            u: The unknown.
        """
        (kind, order), dofmap = self._order(u), u.function_space.dofmap
        m, operator = dofmap.index_map_bs, isinstance(matrix, LinearOperator)
        if not operator:
            matrix = matrix.tocsr() if issparse(matrix) else unmasked(matrix, 0)
        if matrix.ndim != 2 or matrix.shape[1] != m * self._counts[kind]:
            raise ValueError(
                f"matrix must have {m * self._counts[kind]} columns, for the values on all {kind}; "
                f"its shape is {matrix.shape}."
            )
        own = np.add.outer(m * order[: dofmap.index_map.size_local], np.arange(m)).ravel()
        if operator:
            return matrix @ aslinearoperator(identity(matrix.shape[1], format="csc")[:, own])
        return matrix[:, own]

    def _order(self, function: fem.Function) -> tuple[str, Ints]:
        """Where a function lives, and your number for each of this rank's places."""
        V, kind = function.function_space if isinstance(function, fem.Function) else None, None
        if (
            V is not None
            and V.mesh is self.mesh
            and not (V.component() or V.ufl_element().is_mixed)
        ):
            element = V.ufl_element()
            kind = _KINDS.get((element.family_name, element.degree, element.discontinuous))
        if V is None or kind is None:
            raise ValueError(
                "The function must be a P1, Q1 or DG0 fem.Function on this ArrayMesh's mesh. "
                "Interpolate it there first."
            )
        order = np.zeros(len(function.x.array) // V.dofmap.index_map_bs, dtype=np.int64)
        order[V.dofmap.list] = self._numbers[kind].reshape(V.dofmap.list.shape)
        return kind, order


def _cleaned(points: Floats, cells: Ints, shape: str | None) -> Cleaned:
    points = points[:, None] if points.ndim == 1 else points
    if points.dtype.kind not in "iuf" or points.shape[1:] not in ((1,), (2,), (3,)):
        raise ValueError(
            f"points must be rows of 1 to 3 coordinates; got the shape {points.shape}."
        )
    if cells.dtype.kind not in "iu" or cells.ndim != 2 or not cells.size:
        raise ValueError(
            f"cells must be rows of point numbers; got {cells.dtype} of the shape {cells.shape}."
        )
    if not 0 <= cells.min() <= cells.max() < len(points):
        raise ValueError(
            f"cells has the numbers {cells.min()} to {cells.max()}, but those of points go from 0 "
            f"to {len(points) - 1}."
        )
    points, corners = np.pad(1.0 * points, [(0, 0), (0, 3 - points.shape[1])]), cells.shape[1]
    solid = np.ptp(points[np.unique(cells)], axis=0).all()
    fitting = [name for name, (dim, count) in SHAPES.items() if dim and count == corners]
    shape = shape or next(iter(fitting[::-1] if solid else fitting), None)
    if shape not in fitting:
        raise ValueError(
            f"cells has {corners} corners in a row, which suits {' or '.join(fitting) or 'none'} "
            f"of the types of cell; cell_type is {shape!r}."
        )
    if corners > (dim := SHAPES[shape][0]) + 1:  # in the wrong order, the area's two halves cancel
        a, b, c, d = points[cells[:, :4].T]
        areas = np.linalg.norm([np.cross(c - a, d - b), np.cross(d - a, c - b)], axis=2)
        along_axes = areas[1] > areas[0]
        cells = np.where(along_axes[:, None], cells[:, BOX_ORDER[:corners]], cells)
    try:
        cleaned = clean(Contents(points, [Block(shape, dim, cells.astype(np.int64))]), dim, None)
        if len(cleaned.tables.cells) < len(cells):
            raise ValueError("some of its cells are listed twice")
    except ValueError as reason:
        raise ValueError(f"points and cells make no valid mesh: {reason}.") from None
    return cleaned
