"""A sampler's labels and models as one table of a checkpoint, with a row for each vertex."""

from typing import Any

import numpy as np

from .._backend.arrays import Floats, packed, unpacked


def as_table(parts: dict[str, Any]) -> tuple[list[tuple[str, str, int]], Floats]:
    """Each part is an array of rows, or a list of packed labels. Also gives the table's layout."""
    layout, blocks = [], []
    for name, part in parts.items():
        if isinstance(part, list):
            layout.append((name, "labels", len(part)))
            labels = np.pad([unpacked(data) for data in part], [(0, -len(part) % 8), (0, 0)])
            part = labels.T.copy().view("<i8").astype(np.int64).view(np.float64)
        else:
            layout.append((name, "rows", part.shape[1]))
        blocks.append(part)
    return layout, np.hstack(blocks)


def from_table(layout: list[tuple[str, str, int]], table: Floats) -> dict[str, Any]:
    """The reverse."""
    parts: dict[str, Any] = {}
    for name, kind, count in layout:
        block, table = np.hsplit(table, [count if kind == "rows" else -(-count // 8)])
        parts[name] = block.copy()
        if kind == "labels":
            labels = parts[name].view(np.int64).astype("<i8").view(np.uint8)
            parts[name] = [packed(column) for column in labels.T[:count]]
    return parts
