"""Files for ParaView: named fields on one mesh, at one time or as a series."""

import errno
import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Protocol

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from .._backend.collective import anywhere, largest, together
from .._backend.compat import cell_nodes, geometry_degree, geometry_variant
from . import indexes
from .paths import staged, writable

Fields = Mapping[str, fem.Function]


class Series(Protocol):
    """An open file that takes the same fields at each time."""

    def write(self, fields: Fields, time: float = 0.0) -> None:
        """Add a time step."""

    def close(self) -> None:
        """Complete the file."""


def check_output(comm: MPI.Comm, path: str | PathLike[str], name: str) -> Path:
    """Raise unless a ParaView file can be written to ``path``."""
    path = writable(comm, path, name, _FORMATS)
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError(f"{name} = '{path}' needs ADIOS2, which this DOLFINx lacks. Use .xdmf.")
    if path.suffix == ".xdmf":
        if ":" in path.name:
            raise ValueError(f"{name} = '{path}': XDMF does not allow ':' in a file name.")
        writable(comm, path.with_suffix(".h5"), name)
    return path


def write_steps(comm: MPI.Comm, path: str | PathLike[str], steps: Iterable[Fields]) -> None:
    """Replace a file by these time steps. Fields on further meshes go into files beside it.

    Of a mesh that each rank of ``comm`` has for itself, as that of an ODE, the first one's counts.
    """
    with staged(comm, check_output(comm, path, "path")) as own, ExitStack() as stack:
        files: dict[Mesh, Series] = {}
        for time, fields in enumerate(steps):
            for k, mesh in enumerate(dict.fromkeys(f.function_space.mesh for f in fields.values())):
                part = {name: f for name, f in fields.items() if f.function_space.mesh is mesh}
                with together(comm):
                    if mesh not in files and anywhere(mesh.comm, comm.rank == 0):
                        name = own.with_stem(f"{own.stem}_{next(iter(part))}") if k else own
                        files[mesh] = stack.enter_context(open_series(name, mesh))
                    if mesh in files:
                        files[mesh].write(part, time)


@contextmanager
def open_series(path: str | PathLike[str], mesh: Mesh, earlier: int = 0) -> Iterator[Series]:
    """Open a file in the format that its suffix names, and keep its steps up to time ``earlier``.

    The further steps' data get files of their own. For VTX, which has no index, that is all.
    """
    path = part = check_output(mesh.comm, path, "path")
    if earlier and mesh.comm.bcast(path.exists()):
        part = path.with_stem(f"{path.stem}_from_{earlier + 1}_")
    series = _FORMATS[path.suffix](part, mesh)
    try:
        yield series
    finally:
        series.close()
        if part != path and path.suffix != ".bp":
            _on_first_rank(mesh, lambda: indexes.extend(path, part, earlier))


def _check_room(path: Path, mesh: Mesh, fields: Fields) -> None:
    """Raise unless the disk takes a step. HDF5 and ADIOS2 abort if they cannot write."""
    if not hasattr(os, "posix_fallocate"):
        return
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    corners = int(largest(mesh.comm, cell_nodes(mesh).shape[1]))
    places = max(
        cells * (corners if path.suffix == ".bp" else 1), mesh.geometry.index_map().size_global
    )
    widths = sum(max(math.prod(f.ufl_shape), 3 ** len(f.ufl_shape)) for f in fields.values())
    size = 8 * (places * (3 + widths) + cells * corners) + 2**17

    def reserve() -> None:
        data = path.with_suffix(".h5")
        try:
            with tempfile.TemporaryFile(dir=path.parent) as file:
                os.posix_fallocate(file.fileno(), data.stat().st_size if data.exists() else 0, size)
        except OSError as error:  # some file systems cannot tell
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise

    _on_first_rank(mesh, reserve)


def _on_first_rank(mesh: Mesh, action: Callable[[], None]) -> None:
    with together(mesh.comm):
        if mesh.comm.rank == 0:
            action()


def is_cellwise(function: fem.Function) -> bool:
    """Whether it has one value on each cell."""
    return bool(function.function_space.ufl_element().degree == 0)


def _on_nodes(fields: Fields, mesh: Mesh) -> list[fem.Function]:
    """The fields as XDMF and VTK want them: by cell, or on the nodes of the geometry."""
    degree, variant = geometry_degree(mesh), geometry_variant(mesh)
    return [
        f if degree == 1 or is_cellwise(f) else interpolated(f, "Lagrange", degree, variant)
        for f in fields.values()
    ]


def interpolated(
    function: fem.Function,
    family: str,
    degree: int,
    variant: basix.LagrangeVariant = basix.LagrangeVariant.unset,
) -> fem.Function:
    """A copy in another space."""
    mesh, shape = function.function_space.mesh, function.ufl_shape or None
    element = basix.ufl.element(family, mesh.basix_cell(), degree, variant, shape=shape)
    space = fem.functionspace(mesh, element)
    result = fem.Function(space, name=function.name)
    result.interpolate(function)
    return result


def _padded(function: fem.Function) -> fem.Function:
    """As a vector or tensor of 3-D space or, if it is neither, as a list of its entries.

    DOLFINx appends zeros to all entries, so that those of a 2 × 2 tensor would end in wrong places.
    """
    V, shape = function.function_space, function.ufl_shape
    spatial = len(shape) <= 2 and max(shape, default=0) <= 3
    if (wanted := (3,) * len(shape) if spatial else (math.prod(shape),)) == shape:
        return function
    places = np.arange(math.prod(wanted)).reshape(wanted if spatial else shape)
    element = basix.ufl.blocked_element(V.ufl_element().sub_elements[0], wanted)
    result = fem.Function(fem.functionspace(V.mesh, element), name=function.name)
    rows, columns = result.function_space.dofmap.list, places[tuple(map(slice, shape))].ravel()
    values = function.x.array.reshape(-1, len(columns))[V.dofmap.list]
    result.x.array.reshape(-1, places.size)[rows[..., None], columns] = values
    return result


def _unscrambled(function: fem.Function) -> fem.Function:
    return _padded(function) if len(function.ufl_shape) > 1 else function


class _Xdmf:
    def __init__(self, path: Path, mesh: Mesh) -> None:
        self._path, self._mesh = path, mesh
        _check_room(path, mesh, {})
        self._file = io.XDMFFile(mesh.comm, path.absolute(), "w")  # or MPI misreads a colon
        self._file.write_mesh(mesh)

    def write(self, fields: Fields, time: float = 0.0) -> None:
        _check_room(self._path, self._mesh, fields)
        for function in _on_nodes(fields, self._mesh):
            self._file.write_function(_unscrambled(function), time)

    def close(self) -> None:
        with together(self._mesh.comm):
            self._file.close()
        _on_first_rank(self._mesh, lambda: indexes.join_grids(self._path))


class _Vtk:
    """DOLFINx names the data files after the stem, but cuts that at a dot. So it sees none."""

    def __init__(self, path: Path, mesh: Mesh) -> None:
        self._path, self._mesh = path, mesh
        self._alias = path.with_stem(path.stem.replace(".", "-dot-"))
        self._file = io.VTKFile(mesh.comm, self._alias, "w")

    def write(self, fields: Fields, time: float = 0.0) -> None:
        # DOLFINx 0.9 declares three components for each vector, but may write fewer.
        self._file.write_function([_padded(f) for f in _on_nodes(fields, self._mesh)], time)

    def close(self) -> None:
        with together(self._mesh.comm):  # only rank 0 writes the index, and can fail on it
            self._file.close()
        del self._file  # it writes once more when it is freed
        _on_first_rank(self._mesh, self._complete)

    def _complete(self) -> None:
        indexes.check_whole(self._alias)
        os.replace(self._alias, self._path)


class _Vtx:
    """ParaView cannot read a VTX file that mixes DG0 and P1, so all fields go out as DG1."""

    def __init__(self, path: Path, mesh: Mesh) -> None:
        self._path, self._mesh = path, mesh
        self._writer: io.VTXWriter | None = None
        self._functions: list[fem.Function] = []

    def write(self, fields: Fields, time: float = 0.0) -> None:
        _check_room(self._path, self._mesh, fields)
        sources = [_unscrambled(function) for function in fields.values()]
        if self._writer is None:
            self._functions = [interpolated(f, "DG", 1) for f in sources]
            self._writer = io.VTXWriter(self._mesh.comm, self._path, self._functions, engine="BP4")
        for target, source in zip(self._functions, sources, strict=True):
            target.interpolate(source)
        self._writer.write(time)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


_FORMATS: dict[str, type[_Xdmf | _Vtk | _Vtx]] = {".xdmf": _Xdmf, ".pvd": _Vtk, ".bp": _Vtx}
