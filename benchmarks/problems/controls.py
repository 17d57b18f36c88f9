"""Controls in time, and their optima by enumeration in NumPy."""

import itertools
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0


def in_time(steps: int, end: float, shape: tuple[int, ...] = ()) -> fem.Function:
    """A control with a value for each step."""
    time = mesh.create_interval(MPI.COMM_WORLD, steps, [0, end])
    return fem.Function(fem.functionspace(time, ("DG", 0, shape)))


def table(u: fem.Function) -> np.ndarray:
    """The control on all ranks, with a row for each step."""
    V = u.function_space
    own = np.column_stack([V.tabulate_dof_coordinates()[:, 0], u.x.array.reshape(-1, V.dofmap.bs)])
    rows = np.vstack(V.mesh.comm.allgather(own[: V.dofmap.index_map.size_local]))
    return rows[np.argsort(rows[:, 0]), 1:]


def _rates(y: Any, w: Any) -> list[Any]:
    return [y[0] * (1 - y[1] - 0.4 * w), y[1] * (y[0] - 1 - 0.2 * w)]


def fishing(steps: int) -> tuple[l0.PDEConstrained, fem.Function]:
    """Lotka-Volterra fishing from the mintOC library, with the implicit midpoint rule."""
    point, dt = mesh.create_unit_interval(MPI.COMM_SELF, 1), 12 / steps
    Y, w = fem.functionspace(point, ("DG", 0, (2,))), fem.Constant(point, 0.0)
    y, old = fem.Function(Y), fem.Function(Y)
    old.x.array[:], middle = [0.5, 0.7], (y + old) / 2
    F = inner(y - old - dt * ufl.as_vector(_rates(middle, w)), ufl.TestFunction(Y)) * dx
    J = dt * ((middle[0] - 1) ** 2 + (middle[1] - 1) ** 2) * dx
    objective = l0.PDEConstrained(
        J, F, state=y, previous=old, steps=steps, control=w, snapshots=steps
    )
    return objective, in_time(steps, 12)


def best_fishing(steps: int, switches: int, below: float) -> float:
    """Over all sequences of 0 and 1. One is dropped once it has cost ``below``."""
    dt, y = 12 / steps, np.array([[0.5, 0.5], [0.7, 0.7]])
    w, used, cost = np.array([0.0, 1.0]), np.zeros(2, dtype=np.int8), np.zeros(2)
    for step in range(steps):
        if step:
            may = used < switches
            y, w = np.hstack([y, y[:, may]]), np.append(w, 1 - w[may])
            used, cost = np.append(used, used[may] + 1), np.append(cost, cost[may])
        middle = y
        for _ in range(int(14 / -np.log10(dt))):
            middle = y + dt / 2 * np.array(_rates(middle, w))
        cost = cost + dt * np.square(middle - 1).sum(axis=0)
        kept = cost < below
        y, w, used, cost = (2 * middle - y)[:, kept], w[kept], used[kept], cost[kept]
    return float(cost.min())


@dataclass
class Rod:
    """A rod with three heaters, which is to follow a profile that wanders. ``seed`` draws that."""

    steps: int
    seed: int = 0
    cells = 12

    def __post_init__(self) -> None:
        self.dt, self.heaters = 1 / self.steps, np.array([[1, 3], [5, 7], [9, 11]]) / self.cells
        self.speed, self.phase = np.random.default_rng(self.seed).uniform([3, 0], [9, 6])
        rod = mesh.create_unit_interval(MPI.COMM_WORLD, self.cells)
        V, x = fem.functionspace(rod, ("Lagrange", 1)), ufl.SpatialCoordinate(rod)[0]
        y, old, wanted, v = *(fem.Function(V) for _ in range(3)), ufl.TestFunction(V)
        q = fem.Constant(rod, np.zeros(3))
        heat = sum(
            ufl.conditional(ufl.And(a < x, x < b), 20, 0) * q[k]
            for k, (a, b) in enumerate(self.heaters)
        )
        F = ((y - old) / self.dt + 4 * y - heat) * v * dx + 0.05 * inner(grad(y), grad(v)) * dx
        J = self.dt / 2 * ((y - wanted) ** 2 + 0.02 * inner(q, q)) * dx

        def update(step: int) -> None:
            wanted.interpolate(lambda p: self.profile(p[0], step))

        self.objective = l0.PDEConstrained(
            J, F, state=y, previous=old, steps=self.steps, control=q, update=update
        )
        self.u, self.y = in_time(self.steps, 1, (3,)), y
        self.levels = list(itertools.product([0.0, 1.0], repeat=3))

    def profile(self, x: np.ndarray, step: int) -> np.ndarray:
        """The wanted temperature."""
        return 1 + np.sin(5 * x + self.speed * step * self.dt + self.phase)

    def outcomes(self, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f and the highest temperature, for an array of shape (sequences, steps, 3)."""
        n, x = self.cells, np.linspace(0, 1, self.cells + 1)
        ends, links = np.diag(np.r_[1, [2] * (n - 1), 1]), np.eye(n + 1, k=1) + np.eye(n + 1, k=-1)
        M, A = (2 * ends + links) / (6 * n), (ends - links) * n
        loads = np.array(
            [
                np.convolve((a < x[1:] - 1e-9) & (x[1:] < b + 1e-9), [10 / n] * 2)
                for a, b in self.heaters
            ]
        )
        inverse = np.linalg.inv(M / self.dt + 4 * M + 0.05 * A)
        y, f, top = (
            np.zeros((len(controls), n + 1)),
            0.02 * np.square(controls).sum(axis=(1, 2)),
            0.0,
        )
        for step in range(self.steps):
            y = (y @ M / self.dt + controls[:, step] @ loads) @ inverse
            error, top = y - self.profile(x, step + 1), np.maximum(top, y.max(axis=1))
            f = f + np.einsum("ij,ij->i", error @ M, error)
        return self.dt / 2 * f, np.asarray(top)

    def allowed(self, K: Any, dwell: int = 1) -> np.ndarray:
        """All sequences within a shared budget or a list, whose pieces have so many steps."""
        single = np.array(list(itertools.product([0, 1], repeat=self.steps)), dtype=np.int8)
        each = [single[keeps(single[:, :, None], k, dwell)] for k in np.broadcast_to(K, 3)]
        picks = np.indices([len(rows) for rows in each]).reshape(3, -1)
        controls = np.stack([rows[k] for rows, k in zip(each, picks, strict=True)], axis=2)
        return controls[keeps(controls, K, dwell)]


def keeps(controls: np.ndarray, K: Any, dwell: int = 1) -> np.ndarray:
    """Which of the sequences are within the budget and the dwell time."""
    switches = np.diff(controls, axis=1) != 0
    switches = switches if np.ndim(K) else switches.any(axis=2, keepdims=True)
    marks = np.pad(switches, [(0, 0), (1, 1), (0, 0)], constant_values=True)
    close = [(marks[:, gap:] & marks[:, :-gap]).any(axis=(1, 2)) for gap in range(1, dwell)]
    return (switches.sum(axis=1) <= K).all(axis=1) & ~np.any(close, axis=0)
