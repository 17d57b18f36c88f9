"""The interior facets, as the pairs of cells between which a DG0 function can jump."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats, Ints
from .._backend.collective import anywhere
from .._backend.links import Link, offsets


class Facets:
    """Each interior facet belongs to the rank that owns the lower of its two dofs.

    The ranks meet at the facets' owners, so the mesh needs no ghost cells.

    Attributes:
        pairs: For each of this rank's facets, the global numbers of its two dofs.
        sides: For each owned cell, the number of its interior facets.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        mesh, tdim = V.mesh, V.mesh.topology.dim
        mesh.topology.create_entities(tdim - 1)
        mesh.topology.create_connectivity(tdim, tdim - 1)
        count, layout = mesh.topology.index_map(tdim).size_local, mesh.topology.index_map(tdim - 1)
        self._shape = count, len(basix.topology(mesh.basix_cell())[tdim - 1])
        local = mesh.topology.connectivity(tdim, tdim - 1).array[: count * self._shape[1]]
        self._size = layout.size_local
        starts = offsets(mesh.comm, self._size)
        self._link = Link(mesh.comm, starts, layout.local_to_global(np.array(local)))

        dofs = V.dofmap.index_map.local_range[0] + V.dofmap.list[:count].astype(np.int64)
        own = np.broadcast_to(dofs.reshape(count, 1), self._shape)
        cells = self._shared(np.ones_like(own))
        if anywhere(mesh.comm, cells > 2):
            raise ValueError("u: the mesh has facets with more than two cells, so DG0 cannot jump.")
        other = self._shared(own) - own
        self._mine = (cells == 2) & (own < other)
        self.pairs: Ints = np.column_stack([own[self._mine], other[self._mine]])
        self.sides: Ints = (cells == 2).sum(axis=1)

    def sums(self, values: Floats) -> Floats:
        """For each facet, the sum over its two cells of a value for each cell, or for each side."""
        values = values[:, None] if values.ndim == 1 else values
        return self._shared(np.broadcast_to(values, self._shape))[self._mine]

    def integrals(self, DG0: fem.FunctionSpace, density: Any) -> Floats:
        """Of a UFL expression over each facet, with the mean of its values on the two sides."""
        cells, columns = np.arange(self._shape[0], dtype=np.int32), []
        for side in range(self._shape[1]):
            entities = np.column_stack([cells, np.full_like(cells, side)]).ravel()
            ds = ufl.ds(1, domain=DG0.mesh, subdomain_data=[(1, entities)])
            form = fem.form(density * ufl.TestFunction(DG0) * ds)
            columns.append(fem.assemble_vector(form).array[DG0.dofmap.list[cells].ravel()])
        return self.sums(np.column_stack(columns)) / 2

    def _shared(self, values: Floats) -> Floats:
        sums = np.zeros(self._size, dtype=values.dtype)
        self._link.combine(values.ravel(), sums)
        return self._link.fetch(sums).reshape(self._shape)
