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
from ..._steps.potts.search import attempt, first_price, priced, search
from .line import best_cuts, priced_cuts
from .strips import Strips


def lattice_cells(shape: tuple[int, ...]) -> Ints:
    """Kuhn's triangulation: each box is cut into simplices around its main diagonal."""
    numbers = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    strides = np.array(numbers.strides) // numbers.itemsize
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    origins = numbers[(slice(-1),) * len(shape)].reshape(-1, 1, 1)
    return (origins + np.array(paths, dtype=np.int32)).reshape(-1, len(shape) + 1)


def fit_lattice(
    data: Floats,
    weights: Floats,
    shape: tuple[int, ...],
    K: float,
    price: float | None,
    threads: int,
    length: int = 1,
) -> Ints:
    """Labels for the samples of the best fit found that varies on at most the share K of the cells.

    Args:
        data: Finite values of shape (samples, channels), with the missing ones filled in.
        weights: From 0 to 1, in one column. On a line there may be one for each channel.
        shape: The array's axes that are longer than 1.
        K: The share.
        price: If given, K is ignored, and each cell that varies adds this to the misfit.
        threads: How many to use.
        length: On a line, the fewest samples of a segment.
    """
    budget, size = int(K * cell_count(shape) * (1 + 1e-12)), max(data.max(), -data.min())
    if not shape or size == 0 or (budget == 0 and price is None):
        return np.zeros(len(data), dtype=np.int32)
    # Units of the data are of no concern from here on.
    scaled = data / size
    scaled -= np.einsum("ij->j", scaled) / len(data)
    gamma = None if price is None else price / size / size
    if gamma and gamma >= np.einsum("i,ij,ij->", weights.max(axis=1), scaled, scaled):
        return np.zeros(len(data), dtype=np.int32)
    if len(shape) == 1:
        runs = np.cumsum(np.append(False, (data[1:] != data[:-1]).any(axis=1)), dtype=np.int32)
        exact = (runs[-1] <= budget or gamma == 0) and np.bincount(runs).min() >= length
        return runs if exact else _fit_line(scaled, weights, runs, budget, gamma, length)
    weights = np.maximum(weights[:, 0], 1e-9)
    if (attempts := Effort(cell_count(shape), len(shape)).fit_attempts) > 1:
        return _fit_small(data, scaled, weights, lattice_cells(shape), budget, gamma, attempts)
    arrays = scaled.reshape(*shape, -1), weights.reshape(shape), data.reshape(*shape, -1)
    strips = Strips(*arrays, budget, threads)
    if strips.support <= budget or gamma == 0:
        return _numbered(strips.values.ravel())
    if gamma is not None:
        return _numbered(priced(strips, gamma).ravel())
    fit = attempt(strips, first_price(strips), np.inf)
    assert fit is not None  # nothing is pinned
    return _numbered(fit.values.ravel())


def _fit_small(
    data: Floats,
    scaled: Floats,
    weights: Floats,
    cells: Ints,
    budget: int,
    gamma: float | None,
    attempts: int,
) -> Ints:
    """As a mesh, on which regions can be split again for further attempts."""
    flat = constant_cells(cells, data)
    if np.sum(~flat) > budget and gamma != 0:
        patch = Patch(MPI.COMM_SELF, len(data), np.empty(0, dtype=np.int64), cells)
        units = np.ones(len(cells), dtype=np.int64)
        partition = Partition(patch, units, scaled, weights, scaled, budget)
        fit = search(partition, attempts) if gamma is None else None
        flat = constant_cells(cells, fit.values if fit else priced(partition, gamma or 0.0))
    return components(cells, flat, len(data))[0]


def _numbered(keys: Ints) -> Ints:
    """From 0, in the order in which they first occur."""
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    distinct, first = np.unique(keys[starts], return_index=True)
    numbers = np.zeros(distinct[-1] + 1, dtype=np.int32)
    numbers[distinct[np.argsort(first)]] = np.arange(len(distinct))
    return numbers[keys]


def varying_cells(labels: Ints) -> int:
    """How many of the cells of an array have several labels."""
    count, first = 0, labels[(slice(-1),) * labels.ndim]
    for order in itertools.permutations(range(labels.ndim)):
        corner, varies = [slice(-1)] * labels.ndim, np.zeros(first.shape, dtype=bool)
        for axis in order:
            corner[axis] = slice(1, None)
            varies |= labels[tuple(corner)] != first
        count += int(varies.sum())
    return count


def cell_count(shape: tuple[int, ...]) -> int:
    """The number of cells that `lattice_cells` gives."""
    return math.factorial(len(shape)) * math.prod(n - 1 for n in shape)


def _fit_line(
    data: Floats, weights: Floats, runs: Ints, jumps: int, gamma: float | None, length: int
) -> Ints:
    """An optimal fit never cuts within a run of equal samples, so each run becomes one.

    That takes weights in the same proportion between the channels, and no least length.
    """
    new = (np.diff(runs, prepend=-1) > 0) | (length > 1)
    if weights.shape[1] > 1:
        new[1:] |= (weights[1:] != weights[:-1]).any(axis=1)
    starts = np.flatnonzero(new)
    masses = np.add.reduceat(weights, starts)
    masses[~masses.any(axis=1)] = 1e-300
    blocks = data[starts], np.broadcast_to(masses, (len(starts), data.shape[1])).copy()
    cuts = (
        best_cuts(*blocks, jumps + 1, length)
        if gamma is None
        else priced_cuts(*blocks, gamma, length)
    )
    return np.searchsorted(starts[cuts[1:]], np.arange(len(data)), side="right").astype(np.int32)
