"""Arrays. Their types tell the reader what they hold; widths vary with the PETSc build."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]
Labels = NDArray[Any]


def unmasked(given: Any, fill: float = np.nan) -> NDArray[Any]:
    """A user's numbers as a plain array. NumPy's own conversions let out what a mask hides."""
    array = np.ma.asarray(given)
    return np.where(array.mask, fill, array.data) if np.ma.is_masked(array) else np.asarray(array)


def packed(labels: Labels) -> bytes:
    """About a tenth of a byte for each."""
    return zlib.compress(labels.tobytes(), 1)


def unpacked(data: bytes) -> Labels:
    """The reverse."""
    return np.frombuffer(zlib.decompress(data), np.uint8)
