"""The values of f itself, by which the model's draws are corrected."""

import hashlib
import math

import numpy as np
from scipy.special import logsumexp, softmax

from ..._backend.arrays import Floats, Ints
from ..._backend.tuning import Sampling
from ..._steps.problem import Problem
from .findings import Correction, Failures


class ExactValues:
    """Evaluates f once for each function: on a small mesh, many draws are the same.

    Attributes:
        factor: On f, if the noise is not as stated.
    """

    factor = 1.0

    def __init__(self, problem: Problem) -> None:
        self._problem, self._known = problem, dict[tuple[bytes, ...], float]()

    def value(self, x: Floats) -> float:
        """f, which is infinite where the objective fails."""
        key = tuple(self._problem.comm.allgather(hashlib.blake2b(x, digest_size=16).digest()))
        if key not in self._known:
            value = float(self._problem.at(x).objective)
            self._known[key] = value if math.isfinite(value) else math.inf
        return self.factor * self._known[key]

    def failures(self) -> Failures | None:
        """A finding, if there were any."""
        failed = sum(value == math.inf for value in self._known.values())
        return Failures(failed, len(self._known)) if failed else None


def corrected(table: Floats, *, damped: bool) -> tuple[Ints, Correction | None]:
    """The numbers of the draws that stand for f, one for each time and chain.

    ``table`` has the `Ladder.errors` by time, chain and rung. A draw recurs about as often as its
    weight exp(-error) says. If that would leave too few, the errors are taken to a power below 1,
    which gives a density between the model's and f's.
    """
    times, chains, rungs = table.shape[:3]
    columns = table.swapaxes(0, 1).reshape(chains, times * rungs, -1)
    errors, pooled = columns[:, :, 0], np.array([_pooled(own[:, 1:rungs]) for own in columns])
    powers = 2 ** -np.arange(0, 30, 0.25)
    enough = min(_worth(_weights(pooled, errors, 0)) / 4, Sampling.WORTH)
    power = next((p for p in powers if _worth(_weights(pooled, errors, p)) >= enough), 0.0)
    weights, places = _weights(pooled, errors, power), (np.arange(times) + 0.5) / times
    time, rung = np.divmod([np.searchsorted(own.cumsum(), places) for own in weights], rungs)
    spreads = [own.std() for row in errors[:, ::rungs] if len(own := row[np.isfinite(row)])]
    uneven = rungs > 1 and _worth(weights) < times * chains / 16
    finding = Correction(
        float(np.mean(spreads or 0)), float(power), _worth(weights), damped, uneven
    )
    numbers = (time.T * chains + np.arange(chains)) * rungs + rung.T
    return numbers.ravel(), finding if finding.spread > 1e-6 else None


def _pooled(rises: Floats) -> Floats:
    """The logarithms of the weights that turn as many draws of each rung into draws of the first.

    The rungs' unknown normalizations are the fixed point of the multistate Bennett equations.
    """
    energies, free = np.pad(rises, [(0, 0), (1, 0)]), np.zeros(rises.shape[1] + 1)
    for _ in range(100):
        logs = -logsumexp(free - energies, axis=1)
        earlier, free = free, -logsumexp(logs[:, None] - energies, axis=0)
        if np.ptp(free - earlier) < 1e-3:
            break
    return logs


def _weights(logs: Floats, errors: Floats, power: float) -> Floats:
    """With the sum 1 in each row. A draw at which f fails has none, unless all of them do."""
    works = np.isfinite(errors)
    logs = logs - power * np.where(works, errors, 0)
    return softmax(np.where(works | ~works.any(axis=1, keepdims=True), logs, -np.inf), axis=1)


def _worth(weights: Floats) -> float:
    """In draws of equal weight."""
    return float(weights.sum() ** 2 / np.square(weights).sum())
