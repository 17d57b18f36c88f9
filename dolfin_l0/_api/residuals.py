"""Handing a fit's residuals to the user."""

import numpy as np

from .._backend.arrays import Floats
from .._objectives.errors.diagnosis import Diagnosis, diagnosed
from .._objectives.evaluation import Evaluation


def published(point: Evaluation) -> tuple[Diagnosis, ...]:
    """Set the attributes of each misfit, and judge its residuals."""
    found = diagnosed(readings := point.readings())
    for (fit, shape, *_), own in zip(readings, found, strict=True):
        weights = np.where(fit.data.present, fit.loss.weight(fit.residuals), 0.0)
        vars(fit.misfit).update(
            predicted=fit.readings.reshape(shape).copy(),
            residuals=own.residuals.copy(),
            weights=weights.reshape(shape),
            outliers=own.outliers.copy(),
            nuisance_values=fit.nuisance.copy(),
            gain_values=fit.gains.copy(),
        )
    return found


def remarks(point: Evaluation, diagnoses: tuple[Diagnosis, ...]) -> list[str]:
    """Sentences on what cannot be right in the residuals or the parameters, one of each kind.

    Of several misfits, the worst one speaks.
    """
    said: dict[str, str] = {}
    for diagnosis in sorted(diagnoses, key=lambda diagnosis: -diagnosis.chi2):
        said |= diagnosis.remarks | said
    if point.extras is None or point.response is None:
        return list(said.values())
    parameters, values = point.model.setting.parameters, point.extras.parameters
    held = (parameters.lower < parameters.upper) & (
        (values <= parameters.lower) | (values >= parameters.upper)
    )
    for chosen, words in (
        (held, "lies at a bound"),
        (parameters.doubts == 0, "is not determined by f"),
    ):
        for k in (k for k, part in enumerate(parameters.split(chosen)) if part.any()):
            said.setdefault(words, f"parameters[{k}] {words}.")
    return list(said.values())


def summary_lines(diagnoses: tuple[Diagnosis, ...], parameters: tuple[Floats, ...]) -> str:
    """For the first few misfits, and for the parameters."""
    lines = [f"residuals    {diagnosis}\n" for diagnosis in diagnoses[:4]]
    lines += [f"             and {len(diagnoses) - 4} more misfits\n"] * (len(diagnoses) > 4)
    values = ", ".join(
        np.array2string(own, formatter={"all": "{:.10g}".format}, threshold=8) for own in parameters
    )
    return "".join(lines) + f"parameters   {values}\n" * bool(parameters)
