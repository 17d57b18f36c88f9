"""What results and posteriors both tell of u: its two parts, its regions and their outlines."""

from os import PathLike
from typing import Any

from dolfinx import fem

from .._backend.arrays import Floats
from .._backend.collective import together
from .._constraint.differences import SupportConstraint
from .._constraint.division import Division
from .._constraint.grid import Grid
from .._io.outlines import Outlines, checked_path, outlines_of, save
from .._objectives.evaluation import Evaluation
from .regions import Region, RegionTable


class Parts:
    """Works on the fields that `parts_of` has named, and on the owned dofs' nearest levels."""

    _fields: dict[str, fem.Function]
    _levels: Floats | None
    _mixtures: bool

    @property
    def sharp(self) -> fem.Function:
        """The part of u that the budget and the levels are for: all but the `background`."""
        return self._fields.get("sharp", self._fields["u"])

    @property
    def background(self) -> fem.Function | None:
        """The smooth part of u, if one was asked for."""
        return self._fields.get("background")

    def regions(self) -> tuple[Region, ...]:
        """The connected parts in which the sharp part has one value, the largest first.

        They print as a table. The call is collective, and gives all ranks the same.
        """
        return RegionTable.of(self._division())

    def outlines(self, path: str | PathLike[str] | None = None) -> Any:
        """The points, lines or surfaces between the `regions`, as a ``pyvista.PolyData``.

        Each cell has the numbers of the regions ``inside`` and ``outside`` of it, of which the
        latter is the larger. The call is collective, and gives all ranks the whole.

        Args:
            path: A file to write them to: ``.vtp`` or ``.vtk`` for ParaView, or in 3-D ``.stl``.
                The faces of that look from the higher value to the lower.
        """
        mesh = self.sharp.function_space.mesh
        file = None if path is None else checked_path(mesh, path)
        found = outlines_of(division := self._division(), mixtures=self._mixtures)
        with together(mesh.comm):
            data = found.as_pyvista()
        if file is not None:
            save(mesh.comm, found, division.values, file)
        return data

    def _outlines(self) -> Outlines:
        return outlines_of(self._division(), mixtures=self._mixtures)

    def _division(self) -> Division:
        grid = Grid(self.sharp.function_space)
        return Division(SupportConstraint(grid, "gradient"), grid.read(self.sharp), self._levels)


def parts_of(point: Evaluation) -> dict[str, Floats]:
    """The vector of u at a point, and those of both parts if there is a background."""
    whole, x = point.shown(), point.x
    parts = {"sharp": x, "background": whole - x} if point.model.setting.background else {}
    return {"u": whole, **parts}


def parameters_of(point: Evaluation) -> tuple[Floats, ...]:
    """The value of each constant."""
    return point.model.setting.parameters.split(point.extras.parameters) if point.extras else ()
