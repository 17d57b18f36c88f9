"""Local search on ½ Σ weight |u - data|² + gamma · (volume of the cells that vary).

A region has a ``mass``, the sum of its vertices' weights, and a ``mean``. An infinite weight pins
a vertex and its region to the vertex's value. ``slack`` is the volume that may still be spent: no
move overdraws it, and a search that starts over budget ends as soon as it fits. ``surplus``
is the volume whose saving is still worth gamma. Without that cap, an object whose outline is a
little too long for the budget would vanish, where it only has to shrink.
"""

from typing import Any

from mpi4py import MPI

import numpy as np

from ..._backend.arrays import Floats, Ints, Mask
from ..._backend.collective import total
from ..._backend.kernels import Kernels

UNLIMITED = 2**62
DRAWS = 4096  # of the noise, as in choices.h
KERNELS = Kernels(__file__)


def stars(cells: Ints, n: int) -> tuple[Ints, Ints]:
    """The cells around each of the first n vertices, in compressed rows."""
    first, star = np.zeros(n + 2, dtype=np.int64), np.empty(np.sum(cells < n), dtype=np.int32)
    KERNELS.stars(cells, *cells.shape, n, first, star)
    return first[:-1], star


def constant_cells(cells: Ints, values: Floats) -> Mask:
    """The cells whose vertices have equal rows of ``values``."""
    flat = np.empty(len(cells), dtype=bool)
    KERNELS.constant_cells(cells, *cells.shape, values, values.shape[1], flat)
    return flat


def price(comm: MPI.Comm, values: Floats, weights: Floats, share: float) -> float:
    """The gamma that flattens about this share of some cells, from the data at their corners."""
    costs = weights.min(axis=1) * values.var(axis=1).sum(axis=1)
    costs = costs[(costs > 0) & np.isfinite(costs)]
    level = np.log(np.quantile(costs, share)) if len(costs) else 0.0
    count = total(comm, len(costs))
    return float(np.exp(total(comm, level * len(costs)) / count)) if count else 1e-30


def surplus(support: int, budget: int) -> int:
    """The support that is worth saving: to a little below the budget."""
    return max(support - int(0.97 * budget), 0)


def settings(kernels: Kernels, gamma: float, slack: int, surplus: int, **others: Any) -> Any:
    """The ``Pass`` of choices.h. Merges take a ``credit``; sweeps their number, heat and seed."""
    unused = {"credit": 0.0, "sweeps": 0, "seed": 0, "heat": np.empty(0)}
    return kernels.Pass(gamma=gamma, slack=slack, surplus=surplus, **unused | others)
