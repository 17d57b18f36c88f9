"""Distributed matrices of low rank: finding one from products, and inverting it with a diagonal."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy.linalg import eigh

from .arrays import Floats
from .collective import totals


def nystrom(
    comm: MPI.Comm, probes: Floats, products: Floats, floor: float = 0.0
) -> tuple[Floats, Floats]:
    """Rows R such that RᵀR has these products, and the eigenvalues on the probes' span."""
    values, vectors = eigenpairs(comm, probes @ products.T)
    # Negative ones show the products' errors.
    kept = values > max(floor or 1e-13 * values[0], -10 * values[-1])
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ products, values


def eigenpairs(comm: MPI.Comm, part: Floats) -> tuple[Floats, Floats]:
    """Of the ranks' sum, largest first. One rank computes them, since all need the same."""
    matrix = np.nan_to_num(totals(comm, part + part.T), posinf=0.0, neginf=0.0) / 2
    if len(matrix) == 0:
        return np.empty(0), matrix
    values, vectors = comm.bcast(eigh(matrix, driver="evd") if comm.rank == 0 else None)
    return values[::-1], vectors[:, ::-1]


def inverse_with(comm: MPI.Comm, compliance: Floats, modes: Floats) -> Callable[[Floats], Floats]:
    """That of diag(1 / compliance) + modes modesᵀ, by Woodbury's formula."""
    if modes.shape[1] == 0:
        return lambda v: compliance * v
    root = np.sqrt(compliance)
    scaled = modes * root[:, None]
    gram = totals(comm, scaled.T @ scaled)
    core = np.linalg.inv(gram + np.diag(1 + 1e-12 * gram.diagonal()))
    return lambda v: root * (root * v - scaled @ (core @ totals(comm, (root * v) @ scaled)))
