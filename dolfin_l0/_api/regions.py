"""The regions of a result, as rows of a table."""

from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Floats
from .._constraint.division import Division


@dataclass(frozen=True, eq=False)
class Region:
    """A connected part of the domain.

    Attributes:
        value: That of u, as a number or an array of its components. It is the mean unless ``flat``.
        volume: Its length, area or volume. Mixtures count with their shares.
        centre: The coordinates of its centre of mass.
        flat: False for an area in which u varies freely.
    """

    value: float | Floats
    volume: float
    centre: Floats
    flat: bool


class RegionTable(tuple[Region, ...]):
    """Regions, which print with a line for each."""

    __slots__ = ()

    @classmethod
    def of(cls, division: Division) -> "RegionTable":
        """The largest comes first."""
        values = division.values if division.grid.V.value_shape else division.values[:, 0].tolist()
        columns = values, division.volumes.tolist(), division.centres, division.flat.tolist()
        return cls(map(Region, *columns))

    def __repr__(self) -> str:
        rows = [["region", "value", "volume", "centre"]]
        spread = float(np.ptp(np.array([r.value for r in self]))) or np.inf
        for k, r in enumerate(self):
            value = "mean " * (not r.flat) + _text(r.value, spread)
            rows.append(
                [str(k), value, _text(r.volume), _text(r.centre, r.volume ** (1 / len(r.centre)))]
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def _text(numbers: float | Floats, size: float = np.inf) -> str:
    """With five digits, and more where an offset would hide differences of this ``size``."""
    own = np.where(np.abs(numbers) < 1e-10 * size, 0, numbers) if size < np.inf else numbers
    digits = 5 + int(np.log10(max(np.abs(numbers).max() / size, 1)))
    text = ", ".join(f"{number:.{min(digits, 17)}g}" for number in np.ravel(own))
    return f"({text})" if np.ndim(numbers) else text
