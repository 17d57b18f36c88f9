"""Arrays as meshes: one vertex for each sample."""

import itertools

import numpy as np

from ..._backend.arrays import Ints


def lattice_cells(shape: tuple[int, ...]) -> Ints:
    """Kuhn's triangulation: each box is cut into simplices around its main diagonal."""
    numbers = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    strides = np.array(numbers.strides) // numbers.itemsize
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    origins = numbers[(slice(-1),) * len(shape)].reshape(-1, 1, 1)
    return (origins + np.array(paths, dtype=np.int32)).reshape(-1, len(shape) + 1)
