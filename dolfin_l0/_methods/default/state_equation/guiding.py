"""A tamer f, for the continuation. Its objects are faint or missing, which misleads the extras.

Student's loss would take the readings of a missing object for outliers, so Huber's stands in. A
gain or a parameter would make up for the shrunk values, and so let them shrink further. So the
parameters are held, and the gains multiply the readings of the start.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from ...._backend.arrays import Floats
from ...._objectives.errors.losses import STUDENT
from ...._objectives.extras.fitted import fitted_in
from ...._objectives.model import Model


class Guide:
    """False if f needs none. Models keep their values for the arrays that they have seen."""

    def __init__(self, model: Model, start: Floats) -> None:
        fits = (reading.fit for reading in model.readings(start))
        self._fits = [fit for fit in fits if fit.loss is STUDENT or len(fit.gains)]
        self._parameters = fitted.parameters if (fitted := fitted_in(model)) else None

    def __bool__(self) -> bool:
        return bool(self._fits or self._parameters)

    @contextmanager
    def leading(self) -> Iterator[None]:
        """Within this block, f is the tamer one."""
        self._switch(on=True)
        try:
            yield
        finally:
            self._switch(on=False)

    def _switch(self, *, on: bool) -> None:
        for fit in self._fits:
            vars(fit.misfit)["_guide"] = fit.readings if on else None
        if self._parameters:
            self._parameters.held = on
