"""Files that VTK reads: its own, STL, PLY and Exodus."""

import importlib
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._backend.optional import require
from .contents import SHAPES, Block, Contents
from .meshio_files import read_in_place_of

_TYPES = {
    "point": (1, 2),
    "interval": (3, 4, 21, 35, 68, 75),
    "triangle": (5, 6, 22, 34, 69, 76),
    "quadrilateral": (8, 9, 23, 28, 30, 70, 77),
    "tetrahedron": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_CHAINS, _POLYGON, _PIXEL, _VOXEL = (2, 4, 6), 7, 8, 11
_READERS = {
    ".vtk": "IOLegacy.vtkDataSetReader",
    ".stl": "IOGeometry.vtkSTLReader",
    ".ply": "IOPLY.vtkPLYReader",
}


def read_vtk(path: Path) -> Contents:
    """All pieces of a data set; of a series in time, the first."""
    try:
        require("vtkmodules.vtkCommonCore", "mesh")
    except ImportError as error:
        return read_in_place_of("VTK", error, path)
    suffix = path.suffix.lower()
    if suffix == ".pvd":
        sets = list(ET.parse(path).iter("DataSet"))
        first = [s for s in sets if s.get("timestep") == sets[0].get("timestep")]
        contents, *others = (read_vtk(path.parent / s.attrib["file"]) for s in first)
        for other in others:
            contents.add_piece(other)
        return contents
    reader = _new(_READERS.get(suffix, "IOXML.vtkXMLGenericDataObjectReader"))
    reader.SetFileName(str(path))
    if suffix == ".vtk":
        reader.ReadFromInputStringOn()
        reader.SetInputArray(_without_repeated_headings(path.read_bytes()))
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    if suffix == ".ply":
        reader.SetDuplicatePointsForFaceTexture(False)
    _run(reader.Update)
    contents = _contents(reader.GetOutputDataObject(0))
    if sum(len(block.nodes) for block in contents.blocks) < _declared_faces(path):
        raise ValueError("it has fewer faces than its header says")
    if suffix not in _READERS:
        contents.in_pieces = path.read_bytes().split(b"<AppendedData")[0].count(b"<Piece") > 1
    if re.fullmatch(r".*_p\d+_\d{6}\.vtu", path.name) and any(
        block.fields.get("vtkGhostType", np.zeros(0)).any() for block in contents.blocks
    ):
        contents.notes.append("is one rank's piece of a mesh. Read the .pvd or .pvtu beside it")
    return contents


def _without_repeated_headings(text: bytes) -> Any:
    """As an array for VTK, which stops at a second CELL_DATA. Some codes give each field one."""
    parts = re.split(rb"(?mi)^((?:CELL|POINT)_DATA +\d+)[ \t\r]*\n", text)
    headings = parts[1::2]
    parts[1::2] = [
        (new + b"\n") * (new != old) for old, new in zip([b"", *headings], headings, strict=False)
    ]
    support = importlib.import_module("vtkmodules.util.numpy_support")
    kind = _new("CommonCore.vtkCharArray").GetDataType()
    return support.numpy_to_vtk(np.frombuffer(b"".join(parts), np.int8), deep=True, array_type=kind)


def _declared_faces(path: Path) -> int:
    """Those of a PLY file, or of a binary STL that is too short. VTK would read a part of them."""
    with path.open("rb") as file:
        head, suffix = file.read(4096), path.suffix.lower()
    if suffix == ".stl" and b"facet" not in head.lower():
        count = int.from_bytes(head[80:84], "little")
        return count * (path.stat().st_size < 84 + 50 * count)
    found = re.search(rb"element face (\d+)", head)
    return int(found[1]) if found and suffix == ".ply" else 0


def read_exodus(path: Path) -> Contents:
    """Blocks of elements, side sets and node sets become groups, with their numbers and names."""
    require("vtkmodules.vtkCommonCore", "mesh")
    reader = _new("IOExodus.vtkExodusIIReader")
    reader.SetFileName(str(path))
    reader.SetSqueezePoints(False)  # all sets then share their points
    reader.ApplyDisplacementsOff()
    reader.GenerateObjectIdCellArrayOff()
    _run(reader.UpdateInformation)
    kinds = {0: reader.ELEM_BLOCK, 4: reader.SIDE_SET, 7: reader.NODE_SET}  # by place in the output
    sets = [
        (at, kind, k) for at, kind in kinds.items() for k in range(reader.GetNumberOfObjects(kind))
    ]
    for _, kind, k in sets:
        reader.SetObjectStatus(kind, k, 1)
    _run(reader.Update)
    contents = Contents(np.empty(0))
    for at, kind, k in sets:
        data = reader.GetOutput().GetBlock(at).GetBlock(k)
        if data is None or data.GetNumberOfCells() == 0:
            continue
        tag, name = reader.GetObjectId(kind, k), reader.GetObjectName(kind, k)
        contents = contents if contents.blocks else Contents(_array(data.GetPoints().GetData()))
        for block in _blocks(data):
            if kind == reader.SIDE_SET and block.dim == 2 == contents.blocks[0].dim:
                if block.nodes.shape[1] == contents.blocks[0].nodes.shape[1]:
                    contents.notes.append(
                        f"has the side set {tag} on a shell's face, which was left out"
                    )
                    continue
                block = Block("interval", 1, block.nodes)  # VTK takes three nodes for a triangle
            contents.blocks.append(replace(block.tagged(tag), fields={}))
            if not name.startswith("Unnamed"):
                contents.names[block.dim, tag] = name
    return contents


def _new(name: str) -> Any:
    module, kind = name.split(".")
    return getattr(importlib.import_module(f"vtkmodules.vtk{module}"), kind)()


def _run(step: Any) -> None:
    """VTK raises nothing, but writes its errors to a window."""
    window = _new("CommonCore.vtkStringOutputWindow")
    window.SetInstance(window)
    step()
    for message in window.GetOutput().split("\n\n"):
        if re.search(r"ERROR|Error|[Pp]remature|[Ii]ncomplete|unexpected", message):
            raise ValueError(re.sub(r"^\w+ \(\w+\): ", "", message.strip().splitlines()[-1]))


def _array(array: Any) -> np.ndarray:
    return importlib.import_module("vtkmodules.util.numpy_support").vtk_to_numpy(array)


def _contents(data: Any) -> Contents:
    if data is None:
        raise ValueError("VTK finds no data set in it")
    if data.GetNumberOfCells() == 0:
        return Contents(np.empty(0))
    if not data.IsA("vtkUnstructuredGrid"):
        append = _new("FiltersCore.vtkAppendFilter")
        append.AddInputData(data)
        append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
        _run(append.Update)
        data = append.GetOutput()
    return Contents(_array(data.GetPoints().GetData()), list(_blocks(data)))


def _blocks(grid: Any) -> Iterator[Block]:
    cells, fields = grid.GetCells(), {}
    offsets, nodes = _array(cells.GetOffsetsArray()), _array(cells.GetConnectivityArray())
    types, sizes = _array(grid.GetCellTypesArray()).astype(np.int64), np.diff(offsets)
    for array in map(grid.GetCellData().GetArray, range(grid.GetCellData().GetNumberOfArrays())):
        if (
            array is not None
            and array.GetNumberOfComponents() == 1
            and not array.IsA("vtkBitArray")
        ):
            fields[array.GetName()] = _array(array)
    for key in np.unique(256 * sizes + types).tolist():
        size, kind = divmod(key, 256)
        rows = np.flatnonzero((types == kind) & (sizes == size))
        if size == 0:
            continue
        table, cell = nodes[offsets[rows, None] + np.arange(size)], grid.GetCell(rows[0])
        shape = _SHAPES.get(kind, cell.GetClassName().removeprefix("vtk").lower())
        if kind == _POLYGON:
            shape = {3: "triangle", 4: "quadrilateral"}.get(size, shape)
        elif kind in (_PIXEL, _VOXEL):
            table = table[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]]
        elif kind in _CHAINS:
            links = np.lib.stride_tricks.sliding_window_view(table, SHAPES[shape][1], axis=1)
            table, rows = links.reshape(-1, links.shape[2]), np.repeat(rows, links.shape[1])
        own = {name: values[rows] for name, values in fields.items()}
        yield Block(shape, cell.GetCellDimension(), table.astype(np.int64), fields=own)
