"""Random combinations of features, whose results are checked with NumPy alone."""

import warnings

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems import oracles
from benchmarks.problems.functions import dg0, nodal, owned, p1
from benchmarks.problems.meshes import WORLD, arrays, from_arrays

SPACES = ("P1 line", "P1", "P1 in 3-D", "Q1", "DG0 line", "DG0", "vector")
KINDS = ("fit", "energy", "least squares", "objective", "sensors", "steady", "in time")


class Case:
    """Its vectors have a row for each input point or cell."""

    def __init__(self, seed):
        random = self.random = np.random.default_rng(seed)
        self.space = random.choice(SPACES)
        dim = 1 if "line" in self.space else 3 if "3-D" in self.space else 2
        boxes = {"cell_type": mesh.CellType.quadrilateral} if self.space == "Q1" else {}
        points, self.cells = arrays(
            dim, int(random.integers(*[(8, 30), (3, 7), (2, 4)][dim - 1])), **boxes
        )
        self.length = 10 ** random.uniform(-1, 1)
        self.points = self.length * abs(points) ** random.uniform(0.8, 1.3, dim)
        self.cellwise, self.m = "DG0" in self.space, 1 + (self.space == "vector")
        self.domain = from_arrays(self.points, self.cells)
        self.u = (dg0 if self.cellwise else p1)(self.domain, shape=(2,) * (self.m - 1))
        matrices = oracles.q1_matrices if boxes else oracles.p1_matrices
        self.A = matrices(self.points, self.cells)[0]
        self.M, *_, self.volumes = matrices(self.points, self.cells, 0.0, 1.0)
        self.places = self.points[self.cells].mean(axis=1) if self.cellwise else self.points
        inside = np.linalg.norm(self.places / self.length - random.random(dim), axis=1) < 0.45
        self.truth = inside[:, None] * np.ones(self.m)
        kinds = (
            KINDS[:4] if self.m > 1 else [k for k in KINDS if k != "energy" or not self.cellwise]
        )
        self.kind = random.choice(kinds)
        self.objective, self.f = self._objective()

    def function(self, values):
        return nodal(self.u, values if self.m > 1 else values[:, 0])

    def gathered(self, u):
        numbers = owned(self.function(np.arange(len(self.places))[:, None] * np.ones(self.m)))
        values = np.zeros((len(self.places), self.m))
        values[numbers[:: self.m].astype(int)] = owned(u).reshape(-1, self.m)
        return WORLD.allreduce(values)

    def _objective(self):
        u, random, kind = self.u, self.random, self.kind
        noisy = self.truth + 0.1 * random.standard_normal(self.truth.shape)
        g, M = self.function(noisy), np.diag(self.volumes) if self.cellwise else self.M
        if kind in ("fit", "energy"):
            J, a = inner(u - g, u - g) / 2 * dx, (kind == "energy") * 0.05 * self.length**2
            if a:
                J += fem.Constant(self.domain, a) * inner(grad(u), grad(u)) / 2 * dx
            A = a * self.A if a else 0 * M
            return J, lambda x: np.sum((x - noisy) * (M @ (x - noisy)) + x * (A @ x)) / 2
        if kind == "sensors":
            read = random.permutation(len(noisy))[: 2 * len(noisy) // 3]
            data = l0.PointData(u, self.places[read], noisy[read, 0], 0.1)
            return data, lambda x: np.sum((x - noisy)[read] ** 2) / 0.02
        return self._by_matrix(noisy) if kind in KINDS[2:4] else self._with_state(noisy)

    def _by_matrix(self, noisy):
        distances = np.linalg.norm(self.places[::2, None] - self.places, axis=2) / self.length
        R = np.kron(3 * np.exp(-30 * distances**2), np.eye(self.m))
        data, numbers = R @ noisy.ravel(), np.arange(noisy.size).reshape(noisy.shape)
        own = R[:, owned(self.function(1.0 * numbers)).astype(int)]

        def residual(u):
            return WORLD.allreduce(own @ (owned(u) + 0.1 * owned(u) ** 3)) - data

        def jacobian(u):
            return own * (1 + 0.3 * owned(u) ** 2)

        class Own:
            def value(self, u):
                return np.sum(residual(u) ** 2) / 2

            def gradient(self, u):
                return residual(u) @ jacobian(u)

        objective = Own() if self.kind == "objective" else l0.LeastSquares(residual, jacobian)
        return objective, lambda x: np.sum((R @ (x + 0.1 * x**3).ravel() - data) ** 2) / 2

    def _with_state(self, noisy):
        y, old, B, a = p1(self.domain), p1(self.domain), self.M, 0.01 * self.length**2
        if self.cellwise:
            B = np.zeros((len(self.points), len(self.cells)))
            B[self.cells.T, np.arange(len(self.cells))] = self.volumes / self.cells.shape[1]
        steps, v = 1 + (self.kind == "in time"), ufl.TestFunction(y.function_space)

        def final(x):
            state = np.zeros(len(self.points))
            for _ in range(steps):
                state = np.linalg.solve(a * self.A + self.M, self.M @ state + B @ x[:, 0])
            return state

        F = (
            fem.Constant(self.domain, a) * inner(grad(y), grad(v)) * dx
            + (y - old - self.u) * v * dx
        )
        J = (y - nodal(y, wanted := final(noisy))) ** 2 / 2 * dx
        time = {"steps": steps, "previous": old} if steps > 1 else {}
        objective = l0.PDEConstrained({2: J} if time else J, F, state=y, **time)
        return objective, lambda x: (final(x) - wanted) @ self.M @ (final(x) - wanted) / 2

    def measure(self, sparse, cost):
        """The argument ``cost``, and the size of a vector's support."""
        groups, sizes = self.cells, self.volumes
        if self.cellwise:
            groups = np.arange(len(sizes))[:, None]
            if sparse == "gradient":
                groups, sizes = oracles.interior_facets(self.points, self.cells)
        given = None
        if cost == "interface" and not self.cellwise and self.points.shape[1] < 3:
            order = [0, 1, 3, 2] if self.space == "Q1" else slice(None)
            corners = self.points[self.cells[:, order]]
            around = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).sum(axis=1)
            given, sizes = cost, sizes / around * (2 if "line" in self.space else np.pi)
        elif cost and self.cellwise:
            given, sizes = 2.5, 2.5 * sizes
        elif cost:
            weights = self.random.choice([0.0, 0.5, 1, 3], len(sizes), p=[0.1, 0.3, 0.3, 0.3])
            given, sizes = nodal(dg0(self.domain), weights), weights * sizes

        def size(x):
            reference = x[groups[:, :1]] if sparse == "gradient" else 0
            return sizes @ (x[groups] != reference).any(axis=(1, 2))

        return given, size, sizes.sum()


def check_combination(seed, folder, mixtures=False):
    """Draw one, solve it, and assert what must hold. Returns its description and the result."""
    case = Case(seed)
    random, u, m = case.random, case.u, case.m
    sparse = random.choice(["gradient", "value"], p=[1, 0] if mixtures else [0.7, 0.3])
    cost, size, capacity = case.measure(sparse, random.choice([None, "interface", "weights"]))
    options = {"sparse": sparse, "cost": cost, "mixtures": mixtures}
    if random.random() < 0.5:
        options["bounds"] = [(0, 1), (None, 0.8), (-0.5, None)][random.integers(3)]
    if random.random() < 0.35 or mixtures:
        options["levels"] = [[value] * m if m > 1 else value for value in (0.0, 0.5, 1.0)]
    flat = case.f(0 * case.truth)
    goals = {"K": capacity * random.uniform(0.1, 0.7), "price": 0.3 * flat / capacity}
    goals["target"] = (flat + case.f(0.5 * case.truth)) / 2 + 1e-9 * flat
    options[goal] = goals[goal := random.choice(list(goals))]
    stop = int(random.integers(1, 12)) * (random.random() < 0.5)
    said = f"{case.space}, {case.kind}, {options}, stopped at {stop}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", l0.ConvergenceWarning)
        if stop:
            options["checkpoint"] = folder / f"{seed}.l0"
            l0.minimize(case.objective, u, callback=lambda r: r.iteration == stop, **options)
            u.x.array[:] = 0
        result = l0.minimize(case.objective, u, **options)
    x, (lower, upper) = case.gathered(u), options.get("bounds", (None, None))
    assert np.isclose(result.objective, case.f(x), rtol=1e-7, atol=1e-12 * flat), said
    assert (lower is None or x.min() >= lower) and (upper is None or x.max() <= upper), said
    x = np.round(2 * x) / 2 if mixtures else x
    assert np.isclose(result.support_measure, size(x), rtol=1e-9, atol=1e-12 * capacity), said
    assert size(x) <= options.get("K", result.K) + 1e-9 * capacity, said
    assert "levels" not in options or (np.isin(x, [0, 0.5, 1]) & (x == x[:, :1])).all(), said
    if goal == "target":  # zero or half the truth meets it
        assert result.objective <= goals[goal], said
    else:  # zero is always allowed
        assert result.objective + options.get("price", 0) * size(x) <= flat * (1 + 1e-9), said
    assert result.lower_bound is None or result.lower_bound <= result.objective, said
    return said, result
