"""Array types, and the decorator for compiled kernels."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

# The aliases tell the reader what an array holds. Widths vary with the PETSc build.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]


class _OptionalCache(FunctionCache):
    """A full disk or a damaged file would raise on one rank, while the others wait for it."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba on first use, and keep the machine code on disk if that is possible."""
    dispatcher = numba.njit(function, error_model="numpy")
    with suppress(RuntimeError, OSError):  # no writable cache folder, as in some containers
        dispatcher._cache = _OptionalCache(function)
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper of kernels. Inlining spares the reference counting of its array arguments."""
    return numba.njit(function, inline="always", error_model="numpy")
