"""What the user's ``update`` may do to the data of a problem in time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import anywhere


@contextmanager
def undone(arrays: list[Floats]) -> Iterator[None]:
    """What this block does to the arrays does not last."""
    saved = [array.copy() for array in arrays]
    try:
        yield
    finally:
        for array, values in zip(arrays, saved, strict=True):
            array[...] = values


def check_update(
    comm: MPI.Comm,
    update: Callable[[int], list[Floats]],
    steps: int,
    data: list[Floats],
    kept: list[Floats],
    states: list[Floats],
) -> None:
    """Raise unless what a step reads, which ``update`` returns, depends on its number alone.

    The steps come in order, and then backwards and shuffled while the ``states`` and the arrays
    that have to be ``kept`` hold other values. Those and the ``data`` are restored.
    """
    random, forwards = np.random.default_rng(0), np.arange(1, steps + 1)
    orders = forwards, forwards[::-1], random.permutation(forwards)
    weights = random.uniform(-1, 1, 9973)

    def marks(arrays: list[Floats]) -> Floats:
        flat = (np.nan_to_num(np.ravel(a), posinf=0.0, neginf=0.0) for a in arrays)
        return np.array([(a @ np.resize(weights, len(a)), np.linalg.norm(a)) for a in flat])

    first: dict[int, Floats] = {}
    for order in orders:
        with undone(data + kept + states):
            for array in kept + states if first else ():
                array += 0.01 * (np.abs(array).max(initial=0) or 1.0) * random.uniform(0.5, 1)
            before, touched, differs = marks(kept), False, 0
            for k in map(int, order):
                now = marks(update(k))
                then = first.setdefault(k, now)
                touched |= not np.array_equal(marks(kept), before)
                if (np.abs(now - then)[:, 0] > 1e-6 * np.maximum(now, then)[:, 1]).any():
                    differs = differs or k
        if anywhere(comm, touched):
            raise ValueError(
                "update changes u, control or previous. Leave them to PDEConstrained, which "
                "passes each step's state on to the next."
            )
        if step := comm.allreduce(differs, MPI.MAX):
            raise ValueError(
                f"update gives step {step} other data after another step, or for other states. "
                "Steps come in any order, so set every value at every step from its number alone, "
                "as in `c.value = a if step < 3 else b`. What depends on a state belongs into F."
            )
