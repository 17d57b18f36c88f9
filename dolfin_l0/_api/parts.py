"""The sharp part and the background of u, as results and posteriors have them."""

from dolfinx import fem

from .._backend.arrays import Floats
from .._objectives.extras.fitted import fitted_in
from .._objectives.model import Model


class Parts:
    """Gives the two parts from the fields that `parts_of` has named."""

    _fields: dict[str, fem.Function]

    @property
    def sharp(self) -> fem.Function:
        """The part of u that the budget and the levels are for: all but the `background`."""
        return self._fields.get("sharp", self._fields["u"])

    @property
    def background(self) -> fem.Function | None:
        """The smooth part of u, if one was asked for."""
        return self._fields.get("background")


def parts_of(model: Model, x: Floats) -> dict[str, Floats]:
    """The vector of u for the sharp part x, and those of both parts if there is a background."""
    whole, fitted = model.shown(x), fitted_in(model)
    parts = {"sharp": x, "background": whole - x} if fitted and fitted.field else {}
    return {"u": whole, **parts}
