"""Arrays as meshes: one vertex for each sample."""

import itertools
import math

from mpi4py import MPI

import numpy as np

from ..._backend.arrays import Floats, Ints
from ..._constraint.patch import Patch
from ..._constraint.regions import components
from ..._steps.effort import Effort
from ..._steps.potts.moves import constant_cells
from ..._steps.potts.partition import Partition
from ..._steps.potts.search import priced, search
from .line import best_cuts, priced_cuts


def lattice_cells(shape: tuple[int, ...]) -> Ints:
    """Kuhn's triangulation: each box is cut into simplices around its main diagonal."""
    numbers = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    strides = np.array(numbers.strides) // numbers.itemsize
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    origins = numbers[(slice(-1),) * len(shape)].reshape(-1, 1, 1)
    return (origins + np.array(paths, dtype=np.int32)).reshape(-1, len(shape) + 1)


def fit_lattice(
    data: Floats, weights: Floats, shape: tuple[int, ...], K: float, price: float | None = None
) -> Ints:
    """Labels for the samples of the best fit found that varies on at most the share K of the cells.

    Args:
        data: Finite values of shape (samples, channels), with the missing ones filled in.
        weights: One for each sample, not negative.
        shape: The array's axes that are longer than 1.
        K: The share.
        price: If given, K is ignored, and each cell that varies adds this to the misfit.
    """
    if not shape:
        return np.zeros(1, dtype=np.int32)
    cells = lattice_cells(shape)
    budget = int(K * len(cells) * (1 + 1e-12))
    if budget == 0 and price is None:
        return np.zeros(len(data), dtype=np.int32)
    flat = constant_cells(cells, data)
    exact = components(cells, flat, len(data))[0]
    if flat.all() or (len(cells) - flat.sum() <= budget if price is None else price == 0):
        return exact
    # Units of the data and of the weights are of no concern from here on.
    size, heaviest = np.abs(data).max(), weights.max()
    data, weights = data / size, weights / heaviest
    data = data - data.mean(axis=0)
    gamma = None if price is None else price / size / size / heaviest
    if gamma is not None and gamma >= weights @ np.square(data).sum(axis=1):
        return np.zeros(len(data), dtype=np.int32)
    if len(shape) == 1:
        return _fit_line(data, weights, exact, budget, gamma)
    patch = Patch(MPI.COMM_SELF, len(data), np.empty(0, dtype=np.int64), cells)
    units = np.ones(len(cells), dtype=np.int64)
    weights = np.maximum(weights, 1e-9)
    if gamma is None:
        partition = Partition(patch, units, data, weights, data, budget)
        fit = search(partition, Effort(len(cells), len(shape)).fit_attempts)
        assert fit is not None  # nothing is pinned
        values = fit.values
    else:
        values = priced(Partition(patch, units, data, weights, data, 0), gamma)
    return components(cells, constant_cells(cells, values), len(data))[0]


def cell_count(shape: tuple[int, ...]) -> int:
    """The number of cells that `lattice_cells` gives."""
    return math.factorial(len(shape)) * math.prod(n - 1 for n in shape)


def _fit_line(data: Floats, weights: Floats, runs: Ints, jumps: int, gamma: float | None) -> Ints:
    """An optimal fit never cuts within a run of equal samples, so each run becomes one."""
    starts = np.flatnonzero(np.diff(runs, prepend=-1))
    blocks = data[starts], np.maximum(np.add.reduceat(weights, starts), 1e-300)
    cuts = best_cuts(*blocks, jumps + 1) if gamma is None else priced_cuts(*blocks, gamma)
    return np.searchsorted(starts[cuts[1:]], np.arange(len(data)), side="right").astype(np.int32)
