"""Seeded data fits on the unit square, which are the same on any number of ranks."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.problems.functions import like, p1
from benchmarks.problems.meshes import unit_mesh

KINDS = ("shapes on a ramp", "the same in colour", "waves", "blobs")


def picture(kind: str, seed: int, n: int) -> np.ndarray:
    """Noisy values at (n + 1)² points, with a last axis for the channels."""
    random, (i, j) = np.random.default_rng(seed), np.indices((n + 1, n + 1)) / (n + 1)
    noise = 0.1 * random.normal(size=(n + 1, n + 1, 3 if "colour" in kind else 1))
    if kind == "waves":
        waves = random.normal(0, 5, (6, 3))
        return noise + 0.2 * sum(np.sin(a * i + b * j + c) for a, b, c in waves)[..., None]
    if kind == "blobs":
        disks = random.uniform([0, 0, 0.05, -1], [1, 1, 0.2, 1], (12, 4))
        return noise + sum(h * (np.hypot(i - a, j - b) < r) for a, b, r, h in disks)[..., None]
    shapes = 0.7 * ((i - 0.4) ** 2 + (j - 0.4) ** 2 < 0.07) + 0.4 * (j > 0.8)
    ramp = np.linspace(0, 0.6, n + 1)[:, None, None]
    return noise + ramp + shapes[..., None] * [1, 0.5, -1][: noise.shape[-1]]


def data_fit(kind: str, seed: int, n: int, comm: MPI.Comm) -> tuple[ufl.Form, fem.Function, float]:
    """The objective, the unknown, and a budget that is too small for all that the data show."""
    data = picture(kind, seed, n)
    u = p1(unit_mesh(2, n, comm), shape=data.shape[2:] if data.shape[2] > 1 else ())
    d = like(u, lambda x: data[tuple(np.rint(x[:2] * n).astype(int))].T)
    return 0.5 * ufl.inner(u - d, u - d) * ufl.dx, u, 6.4 / n
