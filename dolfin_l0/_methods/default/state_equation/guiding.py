"""A tamer f, for the continuation. Its objects are faint or missing, which misleads the extras.

Student's loss would take the readings of a missing object for outliers, so Huber's stands in, until
most readings are explained. A gain or a parameter would make up for the shrunk values, and so let
them shrink further. So the parameters are held, and the gains multiply the readings of the start.
"""

from dataclasses import replace

from ...._objectives.errors.fit import Guiding
from ...._objectives.errors.losses import STUDENT
from ...._objectives.evaluation import PLAIN, Evaluation, Variant


def tamed(start: Evaluation) -> Variant:
    """That variant of f; `PLAIN` if f needs none."""
    guides = {
        fit.misfit: Guiding(fit.readings, convex=fit.loss is STUDENT)
        for fit, *_ in start.readings()
        if fit.loss is STUDENT or len(fit.gains)
    }
    needed = guides or start.model.setting.parameters
    return Variant(held="parameters", guides=guides) if needed else PLAIN


def is_convex(variant: Variant) -> bool:
    """Whether Huber's loss stands in for any."""
    return any(guide.convex for guide in variant.guides.values())


def let_go(variant: Variant) -> Variant:
    """The same with Student's own. At lower prices, it would pay to fit the outliers."""
    guides = {misfit: guide._replace(convex=False) for misfit, guide in variant.guides.items()}
    return replace(variant, guides=guides)
