"""Files that Gmsh reads: its own, and those of MED."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._backend.optional import require
from ..text import decoded
from .contents import SHAPES, Block, Contents, UnusableError, positions
from .meshio_files import read_in_place_of, read_msh2

_BY_VERTICES = {key: shape for shape, key in SHAPES.items()}


def read_msh(path: Path) -> Contents:
    """Any version. Gmsh would run a file with another beginning as a script."""
    text = path.read_bytes()
    if not re.search(rb"\$MeshFormat\s+\S+\s+1", text):  # not binary
        text = decoded(text, "mesh").encode()
    text = text.strip()
    if text.startswith(b"("):
        raise UnusableError("it is a mesh of ANSYS Fluent, not of Gmsh. Export it as .inp or .vtu")
    if not text.startswith((b"$MeshFormat", b"$Comments", b"$NOD")):
        raise ValueError("it does not begin with $MeshFormat")
    last = text.rsplit(b"\n", 1)[-1].strip()
    if not (last.lower().startswith(b"$end") and re.search(rb"\$End(Elements|ELM)|\$ENDELM", text)):
        raise ValueError("its elements or its last section have no end")
    copy = Path("mesh.msh")  # Gmsh would also run a file of options that lay beside the user's
    copy.write_bytes(text + b"\n")
    contents = _read_copy(copy, by_element=not re.search(rb"\$MeshFormat\s+[34]", text))
    # Both libraries drop a name that two groups share.
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", text, re.S)
    for dim, tag, name in re.findall(rb'(\d) +-?(\d+) +"(.+)"', section[1] if section else b""):
        contents.names[int(dim), int(tag)] = decoded(name, "mesh").strip()
    return contents


def _read_copy(path: Path, by_element: bool) -> Contents:
    if by_element:
        with suppress(Exception):  # meshio knows a part of the format only
            return read_msh2(path)
    try:
        gmsh = require("gmsh", "mesh")
    except (ImportError, OSError) as error:
        return read_in_place_of("Gmsh", error, path)
    return _read(gmsh, path, by_element)


def read_med(path: Path) -> Contents:
    """The groups of Salome become physical groups."""
    if not (text := path.read_bytes()).startswith(b"\x89HDF"):
        raise ValueError("it is not an HDF5 file")
    (copy := Path("mesh.med")).write_bytes(text)
    return _read(require("gmsh", "mesh"), copy, by_element=False)


def _read(gmsh: Any, path: Path, by_element: bool) -> Contents:
    """Before format 4, each element has its own group.

    Gmsh keeps groups by entity, and would mix up those of a file that gives all elements the same
    one. So it is told to take the groups for the entities.
    """
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if path.suffix == ".med" and "Med" not in gmsh.option.getString("General.BuildOptions").split():
        raise ImportError(
            "This Gmsh was built without MED. The one from `pip install gmsh` has it."
        )
    gmsh.option.setNumber("Mesh.SwitchElementTags", by_element)
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    gmsh.merge(str(path))
    model = gmsh.model
    numbers, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    numbers, first = np.unique(numbers, return_index=True)
    contents, partitions = Contents(coordinates.reshape(-1, 3)[first]), set()
    for dim, entity in model.getEntities():
        if model.getParent(dim, entity)[0] > dim:  # a seam between partitions
            continue
        groups = [entity] if by_element else model.getPhysicalGroupsForEntity(dim, entity)
        tags = {abs(int(tag)) for tag in groups} - {0}  # a sign is an orientation
        contents.geometry_dim = max(contents.geometry_dim, dim)
        for tag in tags if path.suffix == ".med" else ():
            if name := model.getPhysicalName(dim, tag).strip():
                contents.names[dim, tag] = name
        for kind, elements, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            name, *_, vertices = model.mesh.getElementProperties(kind)
            shape = _BY_VERTICES.get((dim, vertices), name.split()[0].lower())
            block = Block(shape, dim, positions(numbers, nodes).reshape(len(elements), -1))
            contents.blocks += [block.tagged(tag) for tag in sorted(tags)] or [block]
            partitions.add(tuple(model.getPartitions(dim, entity)))
    held = {part for parts in partitions if len(parts) == 1 for part in parts}
    if 0 < len(held) < (count := model.getNumberOfPartitions()):
        contents.notes.append(
            f"holds only {len(held)} of {count} partitions. Save them as one file"
        )
    return contents
