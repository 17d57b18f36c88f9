"""Files for ParaView: named fields on one mesh, at one time or as a series."""

import copy
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Protocol

from mpi4py import MPI

import basix.ufl
import dolfinx
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from .._backend.collective import together
from .._backend.compat import geometry_degree, geometry_variant
from .paths import writable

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


@contextmanager
def open_series(path: str | PathLike[str], mesh: Mesh) -> Iterator[Series]:
    """Open a file in the format that its suffix names."""
    path = check_output(mesh.comm, path, "path")
    series = _FORMATS[path.suffix](path, mesh)
    try:
        yield series
    finally:
        series.close()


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
    """With three components. In VTK, DOLFINx 0.9 declares that many but may write fewer."""
    if function.ufl_shape not in ((1,), (2,)):
        return function
    V, (count,) = function.function_space, function.ufl_shape
    element = basix.ufl.blocked_element(V.ufl_element().sub_elements[0], (3,))
    result = fem.Function(fem.functionspace(V.mesh, element), name=function.name)
    rows, own = result.function_space.dofmap.list, V.dofmap.list
    result.x.array.reshape(-1, 3)[rows, :count] = function.x.array.reshape(-1, count)[own]
    return result


class _Xdmf:
    def __init__(self, path: Path, mesh: Mesh) -> None:
        self._path, self._mesh = path, mesh
        self._file = io.XDMFFile(mesh.comm, path, "w")
        self._file.write_mesh(mesh)

    def write(self, fields: Fields, time: float = 0.0) -> None:
        for function in _on_nodes(fields, self._mesh):
            self._file.write_function(function, time)

    def close(self) -> None:
        self._file.close()
        with together(self._mesh.comm):
            if self._mesh.comm.rank == 0:
                self._join_grids()

    def _join_grids(self) -> None:
        """DOLFINx gives each function its own grid, which ParaView shows as separate blocks."""
        tree = ET.parse(self._path)
        (domain,) = tree.getroot()
        mesh, *functions = domain
        steps: dict[str, ET.Element] = {}
        for grid in (grid for function in functions for grid in function):
            (time,) = grid.findall("Time")
            if time.attrib["Value"] not in steps:
                steps[time.attrib["Value"]] = copy.deepcopy(mesh)
                steps[time.attrib["Value"]].append(time)
            steps[time.attrib["Value"]].extend(grid.findall("Attribute"))
        if not steps:
            return
        domain.clear()
        if len(steps) > 1:
            domain = ET.SubElement(
                domain, "Grid", Name="iterates", GridType="Collection", CollectionType="Temporal"
            )
        domain.extend(steps.values())
        for item in domain.iter("DataItem"):
            item.set("Precision", "8")  # or readers take single precision
        tree.write(self._path, xml_declaration=True, encoding="utf-8")


class _Vtk:
    def __init__(self, path: Path, mesh: Mesh) -> None:
        self._mesh = mesh
        self._file = io.VTKFile(mesh.comm, path, "w")

    def write(self, fields: Fields, time: float = 0.0) -> None:
        self._file.write_function([_padded(f) for f in _on_nodes(fields, self._mesh)], time)

    def close(self) -> None:
        self._file.close()


class _Vtx:
    """ParaView cannot read a VTX file that mixes DG0 and P1, so all fields go out as DG1."""

    def __init__(self, path: Path, mesh: Mesh) -> None:
        self._path, self._mesh = path, mesh
        self._writer: io.VTXWriter | None = None
        self._functions: list[fem.Function] = []

    def write(self, fields: Fields, time: float = 0.0) -> None:
        if self._writer is None:
            self._functions = [interpolated(f, "DG", 1) for f in fields.values()]
            self._writer = io.VTXWriter(self._mesh.comm, self._path, self._functions, engine="BP4")
        for target, source in zip(self._functions, fields.values(), strict=True):
            target.interpolate(source)
        self._writer.write(time)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


_FORMATS: dict[str, type[_Xdmf | _Vtk | _Vtx]] = {".xdmf": _Xdmf, ".pvd": _Vtk, ".bp": _Vtx}
