"""A tamer f, for the continuation. Its objects are faint or missing, which misleads the extras.

Student's loss would take the readings of a missing object for outliers, so Huber's stands in, until
most readings are explained. A gain or a parameter would make up for the shrunk values, and so let
them shrink further. So the parameters are held, and the gains multiply the readings of the start.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from ...._backend.arrays import Floats
from ...._objectives.errors.losses import STUDENT
from ...._objectives.errors.stated import Guiding
from ...._objectives.extras.fitted import fitted_in
from ...._objectives.model import Model


class Guide:
    """False if f needs none. Models keep their values for the arrays that they have seen."""

    def __init__(self, model: Model, start: Floats) -> None:
        fits = (reading.fit for reading in model.readings(start))
        self._fits = [fit for fit in fits if fit.loss is STUDENT or len(fit.gains)]
        self._guides = [Guiding(fit.readings, convex=True) for fit in self._fits]
        self._parameters = fitted.parameters if (fitted := fitted_in(model)) else None

    def __bool__(self) -> bool:
        return bool(self._fits or self._parameters)

    @property
    def is_convex(self) -> bool:
        """Whether Huber's loss stands in for any."""
        return any(
            f.loss is STUDENT and g.convex for f, g in zip(self._fits, self._guides, strict=True)
        )

    def let_go(self) -> None:
        """From now on it does not. At lower prices, it would pay to fit the outliers."""
        self._guides = [guide._replace(convex=False) for guide in self._guides]

    @contextmanager
    def leading(self) -> Iterator[None]:
        """Within this block, f is the tamer one."""
        self._switch(on=True)
        try:
            yield
        finally:
            self._switch(on=False)

    def _switch(self, *, on: bool) -> None:
        for fit, guide in zip(self._fits, self._guides, strict=True):
            vars(fit.misfit)["_guide"] = guide if on else None
        if self._parameters:
            self._parameters.held = on
