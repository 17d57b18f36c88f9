"""Pseudo-random numbers that are a function of their key, and so of no partition."""

from mpi4py import MPI

import numpy as np

from .arrays import Floats, Ints


def scrambled(keys: Ints) -> Ints:
    """A bijection of 64-bit integers that spreads every input bit (SplitMix64)."""
    z = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return (z ^ (z >> np.uint64(31))).view(np.int64)


def noise(keys: Ints, seed: int) -> Floats:
    """For each key a number that is uniform in [-1, 1]."""
    return scrambled(scrambled(keys) + seed) / 2.0**63


def row_keys(rows: Ints) -> Ints:
    """One 64-bit key for each row of integers."""
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        keys = scrambled(keys + column)
    return keys


def checksum(comm: MPI.Comm, rows: Ints) -> int:
    """A number that depends on all ranks' rows, but not on their order or distribution."""
    return int(comm.allreduce(int(row_keys(rows).sum())) % 2**64)
