"""Gravity surveys over buried bodies, on one rank: few data, and sensitivities far apart."""

import itertools
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfin_l0 as l0


@dataclass
class Survey:
    """The unknown, its true values, and the matrix and the data in units of the noise."""

    u: fem.Function
    truth: np.ndarray
    G: np.ndarray
    data: np.ndarray

    @classmethod
    def measured(cls, u: fem.Function, truth: np.ndarray, G: np.ndarray, seed: int) -> "Survey":
        """With noise of 1 % of the largest anomaly."""
        G = 100 * G / np.abs(G @ truth).max()
        return cls(u, truth, G, np.random.default_rng([seed, 1]).normal(G @ truth))

    @property
    def target(self) -> float:
        """The mean of the truth's f, and two standard deviations."""
        return len(self.data) / 2 + np.sqrt(2 * len(self.data))

    def solve(self, levels: bool, **options: Any) -> tuple[l0.Result, float]:
        """The result and its relative error, with the materials as levels or as bounds."""
        top, self.u.x.array[:] = np.abs(self.truth).max(), 0
        options |= {"levels": [-top, 0, top]} if levels else {"bounds": (-top, top)}
        objective = l0.LeastSquares(lambda u: self.G @ u.x.array - self.data, lambda u: self.G)
        return l0.minimize(objective, self.u, **options), self.error(self.u.x.array)

    def error(self, values: np.ndarray) -> float:
        """Relative to the truth, with every cell counting the same."""
        return np.linalg.norm(values - self.truth) / np.linalg.norm(self.truth)

    def true_figures(self) -> tuple[float, float]:
        """The truth's f, and the size of its outlines."""
        self.u.x.array[:] = self.truth
        outline = l0.Sparsity(self.u.function_space).support_measure(self.u)
        return np.sum((self.G @ self.truth - self.data) ** 2) / 2, outline


def section(seed: int) -> Survey:
    """A box and an ellipse of opposite signs, in 40 × 16 cells of 5 m."""
    corners, random = [[-100, -80], [100, 0]], np.random.default_rng([seed, 0])
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, [40, 16], mesh.CellType.quadrilateral)
    u = fem.Function(fem.functionspace(domain, ("DG", 0)))
    points, truth = u.function_space.tabulate_dof_coordinates()[:, :2], np.zeros(640)
    for side, sign, power in zip(
        (-1, 1), random.permutation([-1, 1]), random.permutation([2, np.inf]), strict=True
    ):
        middle, halves = (
            [side * random.uniform(25, 60), -random.uniform(20, 38)],
            random.uniform(8, 17, 2),
        )
        truth[np.linalg.norm((points - middle) / halves, power, axis=1) < 1] = 0.3 * sign
    offsets = np.linspace(-95, 95, 60)[:, None] + 3j - points @ [1, 1j]
    return Survey.measured(u, truth, offsets.imag / abs(offsets) ** 2, seed)


def volume(seed: int = 0) -> tuple[Survey, list[np.ndarray], np.ndarray]:
    """A light block and a dense ball. Also the planes between the cells, and each cell's place."""
    padding = np.cumsum(5 * 1.3 ** np.arange(1, 6))
    across = np.r_[-100 - padding[::-1], np.linspace(-100, 100, 41), 100 + padding]
    planes = [across, across, np.r_[-75 - padding[::-1], np.linspace(-75, 0, 16)]]
    counts = [len(p) - 1 for p in planes]
    domain = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], counts], counts, mesh.CellType.hexahedron)
    u = fem.Function(fem.functionspace(domain, ("DG", 0)))
    places = u.function_space.tabulate_dof_coordinates().astype(int).T
    for axis, column in zip(planes, domain.geometry.x.T, strict=True):
        column[:] = axis[np.rint(column).astype(int)]
    middles = u.function_space.tabulate_dof_coordinates()
    truth = 0.2 * (np.linalg.norm(middles - [35, 0, -40], axis=1) < 15)
    truth -= 0.2 * (np.abs(middles - [-35, 0, -40]) < [15, 15, 10]).all(axis=1)
    rows = []
    for station in itertools.product(*2 * [np.linspace(-80, 80, 17) + 0.1], [5.0]):
        x, y, z = np.meshgrid(*(p - s for p, s in zip(planes, station, strict=True)), indexing="ij")
        r = np.sqrt(x**2 + y**2 + z**2)  # a prism's pull is a sum of this over its corners
        corners = x * np.log(y + r) + y * np.log(x + r) - z * np.arctan(x * y / (z * r))
        rows.append(np.diff(np.diff(np.diff(corners, axis=0), axis=1), axis=2)[tuple(places)])
    return Survey.measured(u, truth, np.array(rows), seed), planes, places
