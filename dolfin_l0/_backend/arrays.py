"""Arrays. Their types tell the reader what they hold; widths vary with the PETSc build."""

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
