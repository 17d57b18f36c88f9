"""The arguments ``bounds``, ``levels`` and ``mixtures``, checked and turned into a box."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from operator import length_hint
from typing import Any

import numpy as np
from dolfinx import fem

from .._backend.arrays import Floats, unmasked
from .._backend.collective import anywhere, largest, together, total
from .._constraint.box import Box
from .._constraint.differences import SupportConstraint
from .._constraint.grid import Grid

_MOST_LEVELS = 4096


def box_of(bounds: Any, levels: Any, fixed: Floats, grid: Grid) -> Box:
    """The values that the arguments allow. ``fixed`` has the Dirichlet data, which must fit."""
    comm, box = grid.comm, Box.everything(grid.n, grid.m)
    if bounds is not None:
        bounds = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(f"bounds must be a pair (lower, upper), or None; got {bounds!r}.")
        lower, upper = _end(bounds[0], -np.inf, grid), _end(bounds[1], np.inf, grid)
        crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if anywhere(comm, crossed):
            raise ValueError(
                f"bounds cross at {total(comm, crossed):.0f} dofs: lower is up to "
                f"{largest(comm, lower[crossed]):.6g} there, and upper down to "
                f"{-largest(comm, -upper[crossed]):.6g}. Give them as (lower, upper)."
            )
        box = Box(lower, upper, anywhere(comm, np.isfinite(lower) | np.isfinite(upper)))
        outside = (fixed < lower) | (fixed > upper)
        if anywhere(comm, outside):
            raise ValueError(
                f"bounds contradict bcs at {total(comm, outside):.0f} dofs, where bcs prescribes "
                f"values such as {largest(comm, fixed[outside]):.17g}. Widen bounds, or change bcs."
            )
    return box if levels is None else _with_levels(box, levels, fixed, grid)


def with_mixtures(box: Box, mixtures: Any, constraint: SupportConstraint) -> Box:
    """The box that allows them, if they are asked for."""
    comm = constraint.grid.comm
    with together(comm):
        if not isinstance(mixtures, bool | np.bool_):
            raise TypeError(f"mixtures must be True or False; got {mixtures!r}.")
    if len(set(comm.allgather(bool(mixtures)))) > 1:
        raise ValueError("mixtures differs between the ranks. Give all the same.")
    if mixtures and box.levels is None:
        raise ValueError(
            "mixtures=True lets dofs lie between known materials, and so needs levels. Without "
            "levels, the values are free anyway."
        )
    if mixtures and constraint.on_values:
        raise ValueError(
            'mixtures=True would make u nonzero outside its support, with sparse="value". Use '
            'sparse="gradient", or leave out mixtures.'
        )
    return replace(box, mixtures=bool(mixtures))


def _end(value: Any, default: float, grid: Grid) -> Floats:
    values: Floats
    name = f"bounds[{int(default > 0)}]"
    with together(grid.comm):
        if isinstance(value, fem.Function):
            grid.check_space(value, name)
            values = grid.read(value).reshape(grid.n, grid.m)
        else:
            parts = value if isinstance(value, tuple | list) else [value]
            values = _numbers([default if part is None else part for part in parts], name).ravel()
            if len(values) not in (1, grid.m):
                raise ValueError(
                    f"{name} must be None, a number, one for each of the {grid.m} components of "
                    f"u, or a fem.Function; got {len(values)} numbers."
                )
        if np.isnan(values).any():
            raise ValueError(f"{name} holds NaN. Use None or infinity where there is no bound.")
    return np.broadcast_to(values, (grid.n, grid.m)).copy()


def _numbers(values: Any, name: str) -> Floats:
    try:
        array = np.array([unmasked(v.value if isinstance(v, fem.Constant) else v) for v in values])
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers; got {values!r}.")
    return array.astype(np.float64) + 0.0  # no negative zero


def listed_levels(levels: Any) -> Any:
    """A list, if they come from an iterator or a range. Raises if they are far too many."""
    if isinstance(levels, Iterator | range):
        levels = list(islice(levels, _MOST_LEVELS + 1))
    if length_hint(levels) > _MOST_LEVELS:
        raise ValueError(
            f"levels has more than {_MOST_LEVELS} values, which is the limit. For values that are "
            "all but free, give bounds."
        )
    return levels


def level_rows(levels: Any, V: fem.FunctionSpace) -> Floats:
    """The levels as sorted rows, the same on all ranks."""
    comm, m = V.mesh.comm, V.dofmap.index_map_bs
    with together(comm):
        rows = _numbers(levels, "levels")
        rows = rows[:, None] if rows.ndim == 1 and m == 1 else rows
        if rows.shape[1:] != (m,) or len(rows) == 0 or not np.isfinite(rows).all():
            kind = "numbers" if m == 1 else f"vectors of {m} numbers, like u"
            raise ValueError(f"levels must be a list of finite {kind}; got {levels!r}.")
    rows = np.unique(rows, axis=0)
    if anywhere(comm, not np.array_equal(rows, comm.bcast(rows))):
        raise ValueError("levels differ between the ranks. Give all ranks the same list.")
    return rows


def _with_levels(box: Box, levels: Any, fixed: Floats, grid: Grid) -> Box:
    comm, rows = grid.comm, level_rows(levels, grid.V)
    lower, upper = np.maximum(box.lower, rows.min(axis=0)), np.minimum(box.upper, rows.max(axis=0))
    box = Box(lower, upper, True, rows)
    for name, within in (("bounds", box), ("bcs", box.holding(fixed))):
        missing = np.isnan(within.nearest_levels(np.zeros(lower.size)))
        if anywhere(comm, missing):
            raise ValueError(
                f"levels contradict {name}: at {total(comm, missing):.0f} dofs none of "
                f"{rows.squeeze().tolist()} is allowed. Add a level, or change {name}."
            )
    return box
