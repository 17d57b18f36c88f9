"""The XML files that list the steps of a series, for XDMF and for VTK. One rank edits them."""

import copy
import os
import xml.etree.ElementTree as ET
from pathlib import Path


def join_grids(path: Path) -> None:
    """DOLFINx gives each function of an XDMF file its own grid, which ParaView shows as a block."""
    if steps := _steps(path):
        _store(path, steps)


def extend(path: Path, part: Path, earlier: int) -> None:
    """Move the steps of ``part`` behind those of ``path`` up to the time ``earlier``.

    If ``path`` cannot be read, both stay as they are.
    """
    try:
        kept = {time: step for time, step in _steps(path).items() if time <= earlier}
    except (ET.ParseError, KeyError, ValueError):
        return
    if steps := kept | (new := _steps(part)):
        _store(path, steps)
    part.unlink()
    if not new:
        part.with_suffix(".h5").unlink(missing_ok=True)


def check_whole(path: Path) -> None:
    """Raise if a VTK file or one that it lists is cut short, which DOLFINx does not notice."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 32, 0))
        if b"</VTKFile>" not in file.read():
            raise OSError(f"{path.name} is cut short, so the disk may be full")
    for entry in () if path.suffix == ".vtu" else ET.parse(path).iter():
        if name := entry.get("file") or entry.get("Source"):
            check_whole(path.parent / name)


def _steps(path: Path) -> dict[float, ET.Element]:
    root = ET.parse(path).getroot()
    if path.suffix == ".pvd":
        return {float(entry.attrib["timestep"]): entry for entry in root.iter("DataSet")}
    steps: dict[float, ET.Element] = {}
    for grid in root.iterfind(".//Grid[Time]"):
        (stamp,) = grid.findall("Time")
        time = float(stamp.attrib["Value"])
        if grid.find("Topology") is not None:  # it is joined already
            steps[time] = grid
            continue
        if time not in steps:
            steps[time] = copy.deepcopy(root[0][0])
            steps[time].append(stamp)
        steps[time].extend(grid.findall("Attribute"))
    return steps


def _store(path: Path, steps: dict[float, ET.Element]) -> None:
    if path.suffix == ".pvd":
        root = ET.Element("VTKFile", type="Collection", version="1.0")
        parent = ET.SubElement(root, "Collection")
    else:
        parent = ET.SubElement(root := ET.Element("Xdmf", Version="3.0"), "Domain")
        if len(steps) > 1:
            kind = {"GridType": "Collection", "CollectionType": "Temporal"}
            parent = ET.SubElement(parent, "Grid", {"Name": "iterates"} | kind)
    parent.extend(steps.values())
    for item in root.iter("DataItem"):
        item.set("Precision", "8")  # or readers take single precision
    partial = path.with_name(path.name + ".partial")
    ET.ElementTree(root).write(partial, xml_declaration=True, encoding="utf-8")
    os.replace(partial, path)
