"""The picture of a consensus: its regions and their outlines, in a band of doubt."""

from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from .._backend.arrays import Floats, Ints
from .._backend.collective import together
from .._backend.optional import require
from . import plotting
from .paraview import is_cellwise
from .plotting import Field, Target, Tracer

_YELLOW = np.array([1.0, 0.78, 0.0])
_MOST = 24  # kinds of region that get an outline


def plot(
    u: fem.Function,
    doubt: fem.Function,
    near: Floats,
    outlines: Tracer,
    path: Target,
    title: str | None,
) -> None:
    """Values of u that are ``near`` each other in every component have no outline between them.

    That is unless there are ``outlines`` to draw in their place.
    """
    mesh = u.function_space.mesh
    path = plotting.checked(mesh.comm, path, (".png", ".jpg", ".jpeg"))
    field, doubts = plotting.gathered(u), plotting.gathered(doubt)
    lines = outlines() if outlines else None
    with together(mesh.comm):
        if field is None or doubts is None:
            return
        shares = np.zeros(len(field.points))
        shares[field.cells] = doubts.values[doubts.cells, 0]
        if mesh.topology.dim == 1 and not np.ptp(field.points[:, 1:], axis=0).any():
            return _draw_line(field, shares, title, path)
        with plotting.plain_vtk():
            kinds = _kinds(field.values / near) if lines is None else np.full(len(shares), -1)
            drawn = plotting.scaled_outlines(lines, field.points)
            _draw_mesh(field, shares, kinds, drawn, u, title, path)


def _kinds(values: Floats) -> Ints:
    """A number for each row: that of the nearest among some frequent ones, which lie apart."""
    rows, counts = np.unique(np.round(4 * values) / 4, axis=0, return_counts=True)
    kinds, least = np.zeros(len(values), int), np.full(len(values), np.inf)
    for kind in range(_MOST):
        if not len(rows):
            break
        distances = np.abs(values - (centre := rows[np.argmax(counts)])).max(axis=1)
        kinds[distances < least], least = kind, np.minimum(distances, least)
        apart = np.abs(rows - centre).max(axis=1) > 1.5
        rows, counts = rows[apart], counts[apart]
    return kinds


def _strength(doubt: Floats) -> Floats:
    """Of the yellow. It begins at a doubt of 2 %, and leaves a trace of the region beneath."""
    return 0.85 * np.sqrt(np.clip((doubt - 0.02) / 0.48, 0, 1))


def _draw_line(field: Field, doubt: Floats, title: str | None, path: Path | None) -> None:
    ends = field.points[field.cells, 0]
    points = np.take_along_axis(field.cells, np.argsort(ends), axis=1)[np.argsort(ends.min(1))]
    x, values = field.points[points.ravel(), 0], field.values[points.ravel()]
    with plotting.figure(path, values.shape[1] + 1, stacked=True) as (*panels, last):
        for k, axes in enumerate(panels):
            axes.plot(x, values[:, k], color="black", lw=1.5)
            axes.set(ylabel=f"u[{k}]" if len(panels) > 1 else "u")
            band = doubt[points.ravel()] > 0.05
            axes.fill_between(x, 0, 1, band, color=_YELLOW, transform=axes.get_xaxis_transform())
        last.fill_between(x, doubt[points.ravel()], color=_YELLOW)
        last.set(xlabel="x", ylabel="doubt", ylim=(0, max(0.5, doubt.max())))
        panels[0].set_title(title or "", parse_math=False)


def _draw_mesh(
    field: Field,
    doubt: Floats,
    kinds: Ints,
    drawn: Any,
    u: fem.Function,
    title: str | None,
    path: Path | None,
) -> None:
    mesh, pyvista = u.function_space.mesh, require("pyvista", "plot")
    values, labels = plotting.as_numbers(field.values, materials=True)
    grid = plotting.vtk_grid(mesh, plotting.scaled(field.points), field.cells)
    grid.point_data.update({"u": values, "doubt": doubt})
    for kind in range(kinds.max() + 1):
        grid.point_data[f"is {kind}"] = 1.0 * (kinds == kind)
    plotter = pyvista.Plotter(off_screen=path is not None, window_size=(1200, 800))
    if mesh.topology.dim == 3:
        place = plotting.cut_open(plotter, grid, values)
        grid, drawn = (
            m if m is None else m.slice_orthogonal(**place).combine() for m in (grid, drawn)
        )

    # Pale colours for the regions leave the yellow to the doubt.
    colormap = require("matplotlib.colors", "plot").ListedColormap
    pale = 0.4 + 0.6 * require("matplotlib", "plot").colormaps["RdBu_r"](np.linspace(0.1, 0.9, 256))
    low, span = values.min(), np.ptp(values) or 1.0
    ground = pale[np.clip(255 * (grid["u"] - low) / span, 0, 255).astype(int), :3]
    colours = ground + _strength(grid["doubt"])[:, None] * (_YELLOW - ground)
    plotter.add_mesh(grid.copy(), scalars=colours, rgb=True, lighting=False, line_width=4)
    shades = 1 + _strength(np.linspace(0, 0.5, 256))[:, None] * (_YELLOW - 1)
    scales = {"u": (pale, low, low + span, 0.52), "doubt": (shades, 0, 0.5, 0.08)}
    for name, (table, *ends, height) in scales.items():  # unseen copies, for their scales
        bar = dict(title=name, color="black", fmt="%.3g", vertical=True, height=0.38, n_labels=3)
        bar |= {"position_x": 0.9, "position_y": height}
        marks = labels if name == "u" else {}
        bar |= {"n_labels": 0} if marks else {}
        plotter.add_mesh(
            grid.copy(),
            scalars=name,
            cmap=colormap(table),
            clim=ends,
            scalar_bar_args=bar,
            annotations=marks or None,
        ).SetVisibility(False)
    own = [_outline(grid, f"is {kind}", is_cellwise(u)) for kind in range(kinds.max() + 1)]
    for lines in [*own, drawn]:
        if lines is not None and lines.n_points:
            plotter.add_mesh(lines, color="black", line_width=2.5)
    plotting.show(plotter, title, path, plan=None if np.ptp(field.points[:, 2]) else field.points)


def _outline(grid: Any, name: str, cellwise: bool) -> Any:
    """The lines around the part where this array is 1."""
    if not cellwise:
        return grid.contour([0.5], scalars=name)
    part = grid.threshold(0.5, scalars=name)
    others = {"non_manifold_edges": False, "feature_edges": False, "manifold_edges": False}
    return part.clean(tolerance=1e-9).extract_feature_edges(**others) if part.n_points else part
