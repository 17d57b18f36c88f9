"""Pictures, drawn on rank 0: fields with PyVista, curves with Matplotlib."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from .._backend.arrays import Floats, Ints, Mask
from .._backend.collective import together
from .._backend.compat import vertex_count
from .._backend.optional import require
from .._steps.monitor import Record
from .outlines import Outlines
from .paraview import interpolated, is_cellwise
from .paths import staged, writable

Target = str | PathLike[str] | None
Tracer = Callable[[], Outlines | None] | None
_SHADE = 0.62
_MATERIALS = 16  # that colours can tell apart
# VTK's name for each cell, and its order of DOLFINx's vertices
_VTK_CELLS = {
    "interval": ("LINE", [0, 1]),
    "triangle": ("TRIANGLE", [0, 1, 2]),
    "quadrilateral": ("QUAD", [0, 1, 3, 2]),
    "tetrahedron": ("TETRA", [0, 1, 2, 3]),
    "hexahedron": ("HEXAHEDRON", [0, 1, 3, 2, 4, 5, 7, 6]),
}


class Field(NamedTuple):
    """A whole function, and which of its cells vary. In DG0, each cell has points of its own."""

    points: Floats
    values: Floats
    cells: Ints
    varies: Mask


def _has_display() -> bool:
    return sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys())


def checked(comm: MPI.Comm, path: Target, suffixes: Sequence[str]) -> Path | None:
    """Raise unless the picture can be written or shown."""
    if path is not None:
        return writable(comm, path, "path", suffixes)
    if not comm.bcast(_has_display()):
        raise ValueError(
            "path is None, but there is no display to draw on. Pass a name like u.png."
        )
    return None


def plot_field(
    fields: Mapping[str, fem.Function], name: str, outlines: Tracer, path: Target, title: str | None
) -> None:
    """Draw a field; a vector field `as_numbers`, or in DG0 on a line by its components."""
    if name not in fields or name == "support":
        choices = ", ".join(key for key in fields if key != "support")
        raise ValueError(f"field must be one of {choices}; got {name!r}.")
    comm, mesh = fields["u"].function_space.mesh.comm, fields[name].function_space.mesh
    path = checked(comm, path, (".png", ".jpg", ".jpeg"))
    whole, lines = gathered(fields[name], fields["support"]), outlines() if outlines else None
    with together(comm):
        if whole is not None and comm.rank == 0:  # each rank has the whole state of an ODE
            straight = mesh.topology.dim == 1 and not np.ptp(whole.points[:, 1:], axis=0).any()
            if straight and is_cellwise(fields[name]):
                return _draw_steps(whole, name, title, path)
            numbers, labels = as_numbers(whole.values, materials=name in ("u", "sharp"))
            whole = whole._replace(values=numbers)
            if straight:
                _draw_line(whole, name, title, path)
            else:
                with plain_vtk():
                    _draw_mesh(whole, fields[name].function_space, name, labels, lines, title, path)


def as_numbers(rows: Floats, *, materials: bool) -> tuple[Floats, dict[int, str]]:
    """One number to draw for each row, and a label for each if they stand for ``materials``.

    That takes a few frequent rows that make up most of the field. Other vectors give their lengths.
    """
    if rows.shape[1] == 1:
        return rows[:, 0], {}
    kinds, counts = np.unique(rows, axis=0, return_counts=True)
    common = counts >= 0.01 * len(rows) * (len(kinds) > _MATERIALS)
    if not (materials and common.sum() <= _MATERIALS and 2 * counts[common].sum() > len(rows)):
        return np.linalg.norm(rows, axis=1), {}
    labels = (", ".join(f"{number:.3g}" for number in kind) for kind in kinds[common])
    return 1.0 * KDTree(kinds[common]).query(rows)[1], {k: f"({t})" for k, t in enumerate(labels)}


@contextmanager
def plain_vtk() -> Iterator[None]:
    """Without a display, VTK warns about the X server. It also takes $ and | in text for markup."""
    require("pyvista", "plot")
    require("vtkmodules.vtkRenderingFreeType", "plot")
    base = require("vtkmodules.vtkCommonCore", "plot").vtkObject
    previous = base.GetGlobalWarningDisplay()
    base.SetGlobalWarningDisplay(previous and _has_display())
    text = require("vtkmodules.vtkRenderingCore", "plot").vtkTextRenderer.GetInstance()
    backend = text.GetDefaultBackend()
    text.SetDefaultBackend(text.FreeType)
    try:
        yield
    finally:
        text.SetDefaultBackend(backend)
        base.SetGlobalWarningDisplay(previous)


def gathered(function: fem.Function, support: fem.Function | None = None) -> Field | None:
    """On rank 0."""
    if (pieces := function.function_space.mesh.comm.gather(_piece(function, support))) is None:
        return None
    starts = np.cumsum([0] + [len(piece[0]) for piece in pieces])
    pieces = [p._replace(cells=p.cells + s) for p, s in zip(pieces, starts, strict=False)]
    return Field(*map(np.concatenate, zip(*pieces, strict=True)))


def _piece(function: fem.Function, support: fem.Function | None) -> Field:
    mesh = function.function_space.mesh
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    varies = np.ones(count, dtype=bool)
    if is_cellwise(function):  # each cell gets vertices of its own
        function = interpolated(function, "DG", 1)
    elif support is not None and support.function_space.mesh is mesh:
        varies = support.x.array[support.function_space.dofmap.list[:count].ravel()] > 0
    V = function.function_space
    values = function.x.array.reshape(-1, V.dofmap.index_map_bs)
    cells = V.dofmap.list[:count].reshape(count, vertex_count(mesh))
    return Field(V.tabulate_dof_coordinates(), values, cells.astype(np.int64), varies)


def _draw_steps(field: Field, name: str, title: str | None, path: Path | None) -> None:
    ends = field.points[field.cells, 0]
    order, count = np.argsort(ends.min(axis=1)), field.values.shape[1]
    places, values = np.sort(ends[order]).ravel(), field.values[field.cells[order].ravel()]
    with figure(path, count, stacked=True) as panels:
        for k, axes in enumerate(panels):
            axes.fill_between(places, values[:, k], color="tab:orange", alpha=0.25, lw=0)
            axes.plot(places, values[:, k], color="tab:orange", lw=2)
            axes.set(ylabel=f"{name}[{k}]" if count > 1 else name)
        panels[0].set_title(title or "", parse_math=False)
        panels[-1].set(xlabel="x")


def _draw_line(field: Field, name: str, title: str | None, path: Path | None) -> None:
    points, values, cells, varies = field
    with figure(path) as (axes,):
        collections = require("matplotlib.collections", "plot")
        segments = np.stack([points[cells, 0], values[cells]], axis=-1)
        for chosen, colour, label in ((~varies, "0.25", "flat"), (varies, "tab:orange", "support")):
            lines = collections.LineCollection(segments[chosen], colors=colour, lw=2, label=label)
            axes.add_collection(lines)
        axes.autoscale()
        axes.set(xlabel="x", ylabel=name)
        axes.set_title(title or "", parse_math=False)
        axes.legend()


def _draw_mesh(
    field: Field,
    V: fem.FunctionSpace,
    name: str,
    labels: dict[int, str],
    lines: Outlines | None,
    title: str | None,
    path: Path | None,
) -> None:
    points, values, cells, varies = field
    pyvista = require("pyvista", "plot")
    low, high, points = values.min(), values.max(), scaled(points)
    planar = not points[:, 2].any()
    from_above = planar and V.ufl_element().degree == 0
    drawn = scaled_outlines(lines, field.points)
    if planar and not from_above:  # draw the graph of the field
        heights = 0.45 * (values - low) / (high - low or 1.0)
        if drawn is not None:
            flat = vtk_grid(V.mesh, points.copy(), cells)
            flat.point_data["height"] = heights
            drawn.points[:, 2] = drawn.sample(flat, tolerance=1e-7)["height"] + 0.004  # in sight
        points[:, 2] = heights
    grid = vtk_grid(V.mesh, points, cells)
    grid.point_data[name], grid.cell_data["varies"] = values, varies.astype(np.int8)
    plotter = pyvista.Plotter(off_screen=path is not None, window_size=(1200, 800))
    if V.mesh.topology.dim == 3:
        grid = grid.slice_orthogonal(**cut_open(plotter, grid, values)).combine()
    colours = require("matplotlib", "plot").colormaps["coolwarm"]
    shaded = colours(np.linspace(0, 1, 256))[:, :3] * _SHADE
    darker = require("matplotlib.colors", "plot").ListedColormap(shaded)
    bar = dict(title=name, color="black", fmt="%.3g", vertical=True)
    bar |= {"n_labels": 0} if labels else {}
    marked = grid.cell_data["varies"] > 0
    for chosen, cmap in ((marked, colours), (~marked, darker)):
        if chosen.any():
            plotter.add_mesh(
                grid.extract_cells(np.flatnonzero(chosen)),
                scalars=name,
                cmap=cmap,
                annotations=labels or None,
                clim=(low, high if high > low else low + 1),
                ambient=0.55,
                diffuse=0.5,
                line_width=4,
                scalar_bar_args=bar | {"position_x": 0.88, "position_y": 0.25},
                show_scalar_bar=cmap is colours or not marked.any(),
            )
    if drawn is not None and V.mesh.topology.dim == 3:
        plotter.add_mesh(drawn, color="gold", opacity=0.55, ambient=0.3)
    elif drawn is not None:
        plotter.add_mesh(drawn, color="black", line_width=2.5, point_size=8)
    show(plotter, title, path, plan=field.points if from_above else None)


def scaled(points: Floats) -> Floats:
    """Into the unit cube."""
    return (points - points.min(axis=0)) / np.ptp(points, axis=0).max()


def scaled_outlines(outlines: Outlines | None, points: Floats) -> Any:
    """PyVista's mesh of them, to go with these points once they are scaled. None if it is empty."""
    if outlines is None or not len(outlines.cells):
        return None
    own = (outlines.points - points.min(axis=0)) / np.ptp(points, axis=0).max()
    return outlines._replace(points=own).as_pyvista()


def vtk_grid(mesh: Mesh, points: Floats, cells: Ints) -> Any:
    """PyVista's, of cells like the mesh's."""
    pyvista, (kind, order) = require("pyvista", "plot"), _VTK_CELLS[mesh.topology.cell_type.name]
    return pyvista.UnstructuredGrid({pyvista.CellType[kind]: cells[:, order]}, points)


def cut_open(plotter: Any, grid: Any, values: Floats) -> dict[str, float]:
    """Draw a volume's box, and return where three cuts of it should meet: at the extreme value."""
    plotter.add_mesh(grid.outline(), color="black")
    extreme, points = np.abs(values - np.median(values)), np.asarray(grid.points)
    place = 0.999 * points[extreme == extreme.max()].mean(axis=0) + 1e-3 * np.array(grid.center)
    return dict(zip("xyz", place, strict=True))


def show(plotter: Any, title: str | None, path: Path | None, *, plan: Floats | None) -> None:
    """Write the picture, or open a window. A ``plan`` of these points has axes, and no depth."""
    plotter.set_background("white")
    if title:
        # VTK's own fonts have Latin letters only.
        font = require("matplotlib.font_manager", "plot").findfont("DejaVu Sans")
        plotter.add_text(title, color="black", font_size=13, font_file=font)
    plotter.view_vector((-0.55, -1.0, 0.85), viewup=(0, 0, 1))
    if plan is not None:
        _add_axes(plotter, plan)
        plotter.view_xy()
    if path is None:
        plotter.show()
    else:
        with staged(MPI.COMM_SELF, path) as own:
            plotter.show(screenshot=own)
    plotter.close()


def _add_axes(plotter: Any, points: Floats) -> None:
    """Round coordinates along two sides of the points, which are drawn `scaled`."""
    low, high = points.min(axis=0), points.max(axis=0)
    size, locator = (high - low).max(), require("matplotlib.ticker", "plot").MaxNLocator
    for axis, side in ((0, "center"), (1, "right")):
        ticks = locator(5, steps=[1, 2, 5]).tick_values(low[axis], high[axis])
        ticks = ticks[(ticks >= low[axis] - 1e-9 * size) & (ticks <= high[axis] + 1e-9 * size)]
        ends = np.zeros((len(ticks), 3, 3))
        ends[:, :, axis] = (ticks[:, None] - low[axis]) / size
        ends[:, :, 1 - axis] = [0, -0.012, -0.04 if axis == 0 else -0.02]
        if len(ticks):
            plotter.add_lines(ends[:, :2].reshape(-1, 3), color="black", width=1)
            style = dict(
                text_color="black", font_size=16, bold=False, shape=None, show_points=False
            )
            style |= dict(justification_horizontal=side, justification_vertical="center")
            texts = [f"{tick:.8g}" for tick in ticks]
            plotter.add_point_labels(ends[:, 2], texts, always_visible=True, **style)


@contextmanager
def figure(path: Path | None, count: int = 1, *, stacked: bool = False) -> Iterator[Any]:
    """Axes on a figure that is saved or shown afterwards. Saving leaves pyplot's state alone."""
    module = require("matplotlib.figure" if path else "matplotlib.pyplot", "plot")
    create = module.Figure if path else module.figure
    sheet = create(figsize=(6, max(4, count)) if stacked else (6 * count, 4), layout="constrained")
    yield sheet.subplots(*(count, 1) if stacked else (1, count), squeeze=False).ravel()
    if path is None:
        module.show()
    else:
        with staged(MPI.COMM_SELF, path) as own:
            sheet.savefig(own, dpi=130)


def plot_fit(data: Floats, fit: Floats, path: Path) -> None:
    """Draw an array and its fit, both with the channels last. Of a volume, the middle slice."""
    if data.ndim == 2:
        with figure(path) as (axes,):
            axes.plot(data, color="0.7", lw=0.7)
            axes.plot(fit, drawstyle="steps-mid")
            axes.set(xlabel="sample")
        return
    pair = np.array([a[len(a) // 2] if a.ndim == 4 else a for a in (data, fit)], dtype=float)
    pair = pair if pair.shape[-1] == 3 else pair.mean(axis=-1)
    low, high = min(0, np.nanmin(pair)), max(1, np.nanmax(pair))
    if np.nanquantile(pair[0], 0.05) > -0.3 and np.nanquantile(pair[0], 0.95) < 1.3:
        low, high = 0, 1
    with figure(path, 2) as both:
        for axes, title, picture in zip(both, ("data", "fit"), pair, strict=True):
            axes.imshow(np.clip((picture - low) / (high - low), 0, 1), cmap="gray", vmin=0, vmax=1)
            axes.set_title(title)
            axes.set_axis_off()


def plot_history(
    comm: MPI.Comm, history: Sequence[Record], bound: float | None, path: Target
) -> None:
    """Draw the objective by stage, and ψ if the records have it."""
    path = checked(comm, path, (".png", ".pdf", ".svg"))
    with together(comm):
        if comm.rank != 0:
            return
        psi = [(r.iteration, r.psi) for r in history if r.psi]
        with figure(path, 2 if psi else 1) as axes:
            for stage in dict.fromkeys(r.stage for r in history):
                points = [(r.iteration, r.objective) for r in history if r.stage == stage]
                axes[0].plot(*zip(*points, strict=True), ".-", label=stage)
            if bound is not None:
                axes[0].axhline(bound, color="black", ls="--", lw=1, label="lower bound")
            values = [r.objective for r in history]
            if min(values) > 0 and max(values) > 30 * min(values):
                axes[0].set_yscale("log")
            axes[0].set(xlabel="iteration", ylabel="f")
            axes[0].legend()
            if psi:
                axes[1].semilogy(*zip(*psi, strict=True))
                axes[1].set(xlabel="iteration", ylabel="ψ")


def plot_tradeoff(comm: MPI.Comm, rows: Sequence[tuple[Any, ...]], knee: Any, path: Target) -> None:
    """Draw the objective and its bound against the budget, from rows of K, f and the bound."""
    path = checked(comm, path, (".png", ".pdf", ".svg"))
    with together(comm):
        if comm.rank != 0:
            return
        K, f, bounds = np.array(sorted(rows, key=lambda row: row[0]), dtype=float).T
        with figure(path) as (axes,):
            axes.plot(K, f, "o-", label="f")
            if not np.isnan(bounds).all():
                axes.plot(K, bounds, "k--", lw=1, label="lower bound")
            if knee:
                axes.plot(*knee, "o", ms=14, mfc="none", color="C3", label="knee")
            if f.min() > 0 and f.max() > 30 * f.min():
                axes.set_yscale("log")
            axes.set(xlabel="K", ylabel="f")
            axes.legend()
