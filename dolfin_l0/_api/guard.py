"""The frame around every public call that works on the user's function."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx import fem

from .._backend.matrices import release
from .._objectives.build import functions_changed_by


@contextmanager
def borrowing(u: fem.Function, objective: Any, *, keep: bool) -> Iterator[None]:
    """Restore u and any state after an error, and also after success unless ``keep``."""
    saved = [(f, f.x.array.copy()) for f in (u, *functions_changed_by(objective))]
    try:
        yield
        if keep:
            saved.clear()
        release(u.function_space.mesh.comm)
    finally:
        for function, values in saved:
            function.x.array[:] = values
