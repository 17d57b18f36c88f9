"""Array types, and the decorator for compiled kernels."""

from collections.abc import Callable
from typing import Any

import numba
from numpy.typing import NDArray

# The aliases tell the reader what an array holds. Widths vary with the PETSc build.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba on first use, and keep the machine code on disk if that is possible."""
    try:
        return numba.njit(function, cache=True, error_model="numpy")
    except RuntimeError:  # no writable cache folder, as in some containers
        return numba.njit(function, error_model="numpy")


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper of kernels. Inlining spares the reference counting of its array arguments."""
    return numba.njit(function, inline="always", error_model="numpy")
