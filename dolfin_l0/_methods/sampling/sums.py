"""Draws of the whole u and of the parameters, given those of the sharp part.

For each sharp part, the extras are normal about their best values, with the inverse Hessian as
their covariance. That is exact if the model is linear in them, and Laplace's approximation
otherwise.
"""

from dataclasses import dataclass

import numpy as np

from ..._backend.arrays import Floats, Ints
from ..._backend.collective import totals
from ..._backend.tuning import Sampling
from ..._objectives.evaluation import Evaluation
from ..._objectives.extras.ends import Ends
from .draws import Draws


@dataclass(frozen=True)
class Sums(Draws):
    """Draw k has the background ``factors[k] @ fields``, and the ``parameters[k]``."""

    fields: Floats
    factors: Floats
    parameters: Floats
    ends: Ends | None

    def __getitem__(self, k: int) -> Floats:
        values = super().__getitem__(k).ravel() + self.factors[k] @ self.fields
        return (values if self.ends is None else self.ends(values)[0]).reshape(self.held.shape)

    def chosen(self, numbers: Ints) -> "Sums":
        own = super().chosen(numbers)
        rows = self.factors[numbers], self.parameters[numbers]
        return Sums(own.labels, own.values, self.held, self.fields, *rows, self.ends)


def with_extras(draws: Draws, point: Evaluation, spread: float, seed: int) -> Sums:
    """The ``point`` lies among the draws. ``spread`` scales the extras' doubt."""
    extras, response, count, centre = point.extras, point.response, len(draws), point.x
    assert extras is not None
    comm, setting = point.model.comm, point.model.setting
    fields, factors = extras.field[None], np.ones((count, 1))
    parameters = np.tile(extras.parameters, (count, 1))
    if response is not None:
        modes, random = response.modes, np.random.default_rng([seed, 1])
        following = zip(*(response.following(rows.ravel() - centre) for rows in draws), strict=True)
        pairs = zip(following, response.scattered(count, random), strict=True)
        own, changes = (np.array(mean) + spread * doubt for mean, doubt in pairs)
        fields, factors = np.vstack([fields, modes.fields]), np.hstack([factors, own])
        parameters = np.clip(
            parameters + changes, setting.parameters.lower, setting.parameters.upper
        )
        if setting.background is not None:
            rest = setting.background.draws(
                Sampling.FIELDS, np.random.default_rng([seed, 2, comm.rank])
            )
            rest -= totals(comm, rest @ modes.duals.T) @ modes.fields
            weights = (
                spread * random.standard_normal((count, Sampling.FIELDS)) / np.sqrt(Sampling.FIELDS)
            )
            fields, factors = np.vstack([fields, rest]), np.hstack([factors, weights])
    return Sums(draws.labels, draws.values, draws.held, fields, factors, parameters, setting.ends)
