"""Array types. They tell the reader what an array holds; widths vary with the PETSc build."""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]
Labels = NDArray[Any]
