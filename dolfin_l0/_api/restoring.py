"""The user's functions keep their values if a call fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx import fem

from .._backend.matrices import release
from .._objectives.build import states_of


@contextmanager
def restoring(u: fem.Function, objective: Any, *, keep: bool) -> Iterator[None]:
    """Restore u and the states after an error, and also after success unless ``keep``.

    Those of earlier time steps are always restored, since they may be the initial ones.
    """
    earlier = [(f, f.x.array.copy()) for f in states_of(objective, "previous")]
    saved = [(f, f.x.array.copy()) for f in (u, *states_of(objective))]
    try:
        yield
        if keep:
            saved.clear()
        release(u.function_space.mesh.comm)
    finally:
        for function, values in saved + earlier:
            function.x.array[:] = values
