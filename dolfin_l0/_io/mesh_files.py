"""Reading Gmsh, XDMF and VTU files on one process, into plain arrays."""

import contextlib
import copy
import io
import os
import pickle
import re
import subprocess
import sys
import tempfile
import xml.etree.ElementTree as ET
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._backend.arrays import Floats, Ints
from .._backend.optional import require

_SIMPLICES = {"vertex": 0, "line": 1, "triangle": 2, "tetra": 3}
_LAGRANGE = {"VTK_LAGRANGE_CURVE": 1, "VTK_LAGRANGE_TRIANGLE": 2, "VTK_LAGRANGE_TETRAHEDRON": 3}
_TAG_FIELDS = ("gmsh:physical", "CellEntityIds", "name_to_read", "medit:ref")


@dataclass
class Block:
    """Cells of one type. ``dim`` is theirs; ``kind`` is the file's name for them."""

    kind: str
    dim: int
    simplex: bool
    nodes: Ints
    tags: Ints | None


@dataclass
class Contents:
    """The points, the cell blocks, and the names of tags as ``name: (tag, dim)``.

    ``has_surfaces`` says that the file lists geometric surfaces, whether or not it has their cells.
    """

    points: Floats
    blocks: list[Block]
    names: dict[str, tuple[int, int]] = field(default_factory=dict)
    has_surfaces: bool = False


def read_file(path: Path) -> Contents:
    """Read by suffix. Any fault of the file becomes a ValueError that names it."""
    readers = {".msh": _read_gmsh, ".xdmf": _read_xdmf, ".xmf": _read_xdmf, ".vtu": _read_vtu}
    if path.suffix.lower() not in readers:
        raise ValueError(f"its suffix must be one of {', '.join(readers)}")
    if not path.is_file():
        raise ValueError("there is no such file")
    meshio = require("meshio", "mesh")
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # meshio prints its warnings
            return readers[path.suffix.lower()](meshio, path)
    except ImportError:
        raise
    except Exception as error:
        raise ValueError(
            f"it is truncated, damaged or in another format ({type(error).__name__}: {error})"
        ) from None


def _contents(mesh: Any) -> Contents:
    integers = [
        name
        for name, arrays in mesh.cell_data.items()
        if all(a.dtype.kind in "iu" and a.size == len(a) for a in arrays)
        and not name.startswith(("vtk", "gmsh:geometrical"))
    ]
    known = [name for name in _TAG_FIELDS if name in mesh.cell_data]
    source = known[0] if known else integers[0] if len(integers) == 1 else None
    blocks = []
    for k, cells in enumerate(mesh.cells):
        simplex = cells.type.rstrip("0123456789") in _SIMPLICES or cells.type in _LAGRANGE
        tags = None if source is None else np.ravel(mesh.cell_data[source][k]).astype(np.int32)
        blocks.append(Block(cells.type, cells.dim, simplex, np.asarray(cells.data, np.int64), tags))
    names = {n: (int(v[0]), int(v[1])) for n, v in mesh.field_data.items() if np.shape(v) == (2,)}
    return Contents(np.asarray(mesh.points, dtype=np.float64), blocks, names)


def _read_vtu(meshio: Any, path: Path) -> Contents:
    return _contents(meshio.vtu.read(path))


def _read_gmsh(meshio: Any, path: Path) -> Contents:
    text = path.read_bytes().removeprefix(b"\xef\xbb\xbf").strip()
    if not text.startswith((b"$MeshFormat", b"$Comments")):
        raise ValueError("it does not begin with $MeshFormat")
    if b"$EndElements" not in text or not text.rsplit(b"\n", 1)[-1].startswith(b"$End"):
        raise ValueError("its last section has no end")
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder, "mesh.msh")
        clean.write_bytes(text + b"\n")
        try:
            mesh = meshio.gmsh.read(clean)
        except ValueError:
            # meshio fails on format 4.1 if only some elements are in a physical group.
            return _read_with_gmsh(clean)
    contents = _contents(mesh)
    entities = re.search(rb"\$Entities\s+\d+ \d+ (\d+)", text)
    contents.has_surfaces = entities is not None and int(entities[1]) > 0
    # Format 4.1 lists an entity once, whatever the number of its groups; meshio tags the first.
    for name, (tag, dim) in contents.names.items():
        for block, rows in zip(list(contents.blocks), mesh.cell_sets.get(name, []), strict=False):
            if block.dim == dim and rows is not None and len(rows):
                tags = np.full(len(rows), tag, dtype=np.int32)
                contents.blocks.append(replace(block, nodes=block.nodes[rows], tags=tags))
    return contents


def _read_with_gmsh(path: Path) -> Contents:
    gmsh = require("gmsh", "mesh")
    running = gmsh.isInitialized()
    if not running:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
    previous = gmsh.model.getCurrent()
    gmsh.model.add("dolfin_l0")
    try:
        gmsh.merge(str(path))
        model = gmsh.model
        numbers, coordinates, _ = model.mesh.getNodes()
        order = np.argsort(numbers)
        names = {model.getPhysicalName(d, t): (t, d) for d, t in model.getPhysicalGroups()}
        names.pop("", None)
        contents = Contents(coordinates.reshape(-1, 3)[order], [], names)
        for dim, entity in model.getEntities():
            for kind, elements, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
                name, *_, corners = model.mesh.getElementProperties(kind)
                rows = np.searchsorted(numbers[order], nodes).reshape(len(elements), -1)
                for tag in list(model.getPhysicalGroupsForEntity(dim, entity)) or [0]:
                    tags = np.full(len(rows), tag, dtype=np.int32)
                    contents.blocks.append(Block(name, dim, corners == dim + 1, rows, tags))
        return contents
    finally:
        gmsh.model.remove()
        gmsh.model.setCurrent(previous) if running else gmsh.finalize()


def _read_xdmf(meshio: Any, path: Path) -> Contents:
    """meshio reads one grid only, while DOLFINx writes another for each set of tags."""
    root = ET.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometry = next(root.iter("Geometry"))
    for item in root.iter("DataItem"):
        if item.get("Format") == "HDF" and item.text:
            name, _, dataset = item.text.strip().rpartition(":")
            item.text = f"{(path.parent / name).resolve()}:{dataset}"
        item.attrib.setdefault("Precision", "8")
    with tempfile.TemporaryDirectory() as folder:
        files: list[Path] = []
        for grid in grids:
            if grid.find("Geometry") not in (None, geometry):
                continue  # another mesh, or a later time
            single = ET.Element("Xdmf", Version="3.0")
            target = ET.SubElement(ET.SubElement(single, "Domain"), "Grid")
            kept = [
                child for child in grid if child.tag in ("Topology", "Attribute", "Information")
            ]
            target.extend(copy.deepcopy(child) for child in (geometry, *kept))
            for topology in target.iter("Topology"):  # meshio knows one spelling only
                kind = topology.attrib.pop("TopologyType", None) or topology.attrib["Type"]
                topology.set("Type", kind.capitalize() if kind.startswith("Poly") else kind)
            files.append(Path(folder, f"{len(files)}.xdmf"))
            ET.ElementTree(single).write(files[-1])
        mesh, *tagged = _read_apart(files)
    for part in tagged:
        if len(part.cell_data) == 1:  # DOLFINx leaves the tags' type unstated
            part.cell_data = {_TAG_FIELDS[0]: next(iter(part.cell_data.values()))}
    contents = _contents(mesh)
    contents.blocks += [block for part in tagged for block in _contents(part).blocks]
    return contents


def _read_apart(files: list[Path]) -> list[Any]:
    """Run meshio in another process: h5py cannot load beside the HDF5 of the DOLFINx wheel."""
    script = (
        "import meshio, pickle, sys\n"
        "with open(sys.argv[1], 'wb') as file:\n"
        "    pickle.dump([meshio.xdmf.read(name) for name in sys.argv[2:]], file)"
    )
    # Without the launcher's variables, a parallel h5py does not try to join this MPI job.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMI"))}
    result = files[0].with_suffix(".pickle")
    command = [sys.executable, "-c", script, *map(str, (result, *files))]
    run = subprocess.run(
        command, env=environment, cwd=result.parent, capture_output=True, text=True
    )
    if run.returncode:
        reason = run.stderr.strip().rpartition("\n")[2]
        raise (ImportError if reason.startswith("ModuleNotFound") else ValueError)(reason)
    return list(pickle.loads(result.read_bytes()))
