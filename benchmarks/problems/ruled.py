"""Tiny random problems with constraints, and all that enumeration knows of them."""

import itertools
import math
import warnings
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import minimize

import dolfin_l0 as l0

from benchmarks.problems.functions import dirichlet, p1

WORLD = MPI.COMM_WORLD


@dataclass
class Ruled:
    """f = ½ |A x - b|² + weights · |x| for the dofs x of all ranks, with lower ≤ C x ≤ upper."""

    objective: Any
    u: fem.Function
    options: dict
    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray
    C: np.ndarray
    ends: np.ndarray
    slack: np.ndarray
    cells: np.ndarray
    costs: np.ndarray
    places: np.ndarray

    def f(self, X):
        return np.square(X @ self.A.T - self.b).sum(axis=-1) / 2 + np.abs(X) @ self.weights

    def sizes(self, X):
        """One column for each budget."""
        values = X.reshape(len(X), len(self.places), -1)[:, self.cells]
        steps = np.abs(values[:, :, :, None] - values[:, :, None])
        steps = steps if np.ndim(self.options["K"]) else steps.sum(axis=-1, keepdims=True)
        heights = steps.max(axis=(2, 3))
        return np.einsum("ick,c->ik", heights if self.options["cost"] else heights > 0, self.costs)

    def allowed(self, X, slack):
        values = X @ self.C.T
        fine = ((values >= self.ends[0] - slack) & (values <= self.ends[1] + slack)).all(axis=1)
        fine &= (self.sizes(X) <= np.multiply(self.options["K"], 1 + 1e-9)).all(axis=1)
        if "min_length" in self.options:  # two cells
            line = X.reshape(len(X), len(self.places), -1)[:, np.argsort(self.places[:, 0])]
            cuts = np.pad(
                np.diff(line, axis=1) != 0, [(0, 0), (1, 1), (0, 0)], constant_values=True
            )
            cuts = cuts if np.ndim(self.options["K"]) else cuts.any(axis=2, keepdims=True)
            fine &= ~(cuts[:, 1:] & cuts[:, :-1]).any(axis=(1, 2))
        return fine

    def least(self):
        """With levels, the minimum with the tolerances and without. Else that without a budget."""
        if (levels := self.options.get("levels")) is not None:
            X = np.array([*itertools.product(levels, repeat=len(self.places))], dtype=float)
            X = X.reshape(len(X), -1)
            return [self.f(X[self.allowed(X, s)]).min(initial=np.inf) for s in (self.slack, 1e-12)]
        n, sides = len(self.weights), np.vstack([self.C, -self.C])
        room = np.append(self.slack - self.ends[0], self.slack + self.ends[1])
        sides, room = sides[np.isfinite(room)], room[np.isfinite(room)]

        def both(z):
            misfit = self.A @ (z[:n] - z[n:]) - self.b
            slope, weights = misfit @ self.A, np.tile(self.weights, 2)
            value, slope = misfit @ misfit / 2 + weights @ z, np.append(slope, -slope) + weights
            return value / (self.b @ self.b), slope / (self.b @ self.b)

        split = np.hstack([sides, -sides])
        held = {"type": "ineq", "fun": lambda z: split @ z + room, "jac": lambda _: split}
        top = self.options.get("bounds", (None, None))[1]
        options = {"ftol": 1e-14, "maxiter": 2000}
        fit = minimize(
            both, np.zeros(2 * n), jac=True, bounds=[(0, top)] * 2 * n, method="SLSQP",
            constraints=[held] * bool(len(room)), options=options,
        )  # fmt: skip
        return [
            fit.fun * (self.b @ self.b) if (split @ fit.x + room > -1e-7).all() else np.inf,
            np.inf,
        ]


def whole(function):
    size = function.function_space.dofmap.index_map.size_local * math.prod(function.ufl_shape)
    return np.concatenate(WORLD.allgather(function.x.array[:size]))


def set_whole(function, x):
    layout, m = function.function_space.dofmap.index_map, math.prod(function.ufl_shape)
    function.x.array[: layout.size_local * m] = x[slice(*np.multiply(layout.local_range, m))]
    function.x.scatter_forward()


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def draw(seed):
    random = np.random.default_rng(seed)
    line, cellwise, m = random.random() < 0.35, random.random() < 0.6, 1 + (random.random() < 0.25)
    if line:
        domain = mesh.create_unit_interval(WORLD, 12 // m - (not cellwise))
    else:
        counts = np.array([4, 3] if m == 1 else [3, 2]) - (not cellwise)
        domain = mesh.create_unit_square(WORLD, *counts, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("DG" if cellwise else "Lagrange", 1 - cellwise, (2,) * (m - 1)))
    u, x, dx = fem.Function(V), ufl.SpatialCoordinate(domain), ufl.dx(domain, degree=4)
    own = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    places, scalar = np.vstack(WORLD.allgather(own)), u if m == 1 else u[0] - 0.5 * u[1]
    n, kind = len(places) * m, random.choice(["squares", "state", "form"])

    def columns(read):
        return np.column_stack([(set_whole(u, unit), read())[1] for unit in np.eye(n)])

    truth, unit = random.choice([-1.0, 0, 1], n), 10.0 ** random.uniform(-3, 3)
    mass = np.repeat(columns(lambda: [integral((u if m == 1 else u[0]) * dx)])[0, ::m], m)
    quantities = [scalar * dx, x[0] * scalar * dx]
    if kind == "state":
        y = p1(domain)
        v = ufl.TestFunction(y.function_space)
        F = (0.03 * ufl.inner(ufl.grad(y), ufl.grad(v)) + (y - scalar) * v) * dx
        bcs = [dirichlet(y, where=lambda p: p[0] < 1e-9)]
        bare = l0.PDEConstrained(y * dx, F, state=y, bcs=bcs)
        quantities += [y * dx, y]
        points = random.random((n + 3, domain.geometry.dim))
        sensors = l0.PointData(y, points, np.zeros(n + 3))
        probe = l0.PDEConstrained(sensors, F, state=y, bcs=bcs)
        A = unit * columns(lambda: (l0.evaluate(probe, u), sensors.predicted)[1])
        b = A @ truth + 0.1 * unit * random.normal(size=len(A))
        objective = l0.PDEConstrained(
            l0.PointData(y, points, b / unit, 1 / unit), F, state=y, bcs=bcs
        )
    elif kind == "form":
        data = fem.Function(V)
        set_whole(data, truth + 0.3 * random.normal(size=n))
        objective = unit**2 / 2 * ufl.inner(u - data, u - data) * dx
        M = columns(lambda: whole(l0.evaluate(unit**2 / 2 * ufl.inner(u, u) * dx, u)[1]))
        A = np.linalg.cholesky(M).T
        b = A @ whole(data)
    else:
        A = unit * random.normal(size=(n + 3, n))
        b, first = A @ truth + unit * random.normal(size=n + 3), V.dofmap.index_map.local_range
        part = A[:, first[0] * m : first[1] * m]
        objective = l0.LeastSquares(lambda u: A @ whole(u) - b, lambda _: part)

    if cellwise:
        distances = np.abs(places[:, None] - places).sum(axis=2)
        steps = [1 / len(places)] if line else 1 / counts
        cells = np.argwhere(np.triu(np.isclose(distances[..., None], steps).any(axis=2)))
        across = np.abs(places[cells[:, 0], 0] - places[cells[:, 1], 0]) > 1e-9
        costs = np.ones(len(cells)) if line else np.where(across, steps[1], steps[0])
    else:
        local = V.dofmap.list[: domain.topology.index_map(domain.topology.dim).size_local]
        numbers = V.dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape)
        cells = np.vstack(WORLD.allgather(numbers))
        costs = np.full(len(cells), 1 / len(cells))
    options = {"cost": None, "K": costs.sum() * random.uniform(0.15, 0.8)}
    if (choice := random.random()) < 0.6:
        levels = [[0.0, 1.0], [-1.0, 0.0, 1.0], [-1.0, 1.0]][random.integers(3)]
        options["levels"] = levels if m == 1 else [*itertools.product(levels, [0.0, 1.0])]
        if cellwise and random.random() < 0.3:
            options["cost"] = "jump"
    elif choice < 0.8:
        options["bounds"] = (-0.8, 0.8)
    if m > 1 and random.random() < 0.6:
        options["K"] = list(costs.sum() * random.uniform(0.05, 0.7, 2))
    elif "levels" not in options and random.random() < 0.3:
        options["K"] = math.inf
    if line and cellwise and random.random() < 0.5:
        options["min_length"] = 2 / len(places)
    if random.random() < 0.3:
        options["l1"] = 0.2 * (b @ b) * random.random()

    rows, ends, slack, options["constraints"] = [np.empty((0, n))], [np.empty((2, 0))], [], []
    for k in random.permutation(len(quantities))[: random.choice([0, 1, 1, 1, 2])]:
        quantity = quantities[k]

        def read(quantity=quantity):
            if kind == "state":
                l0.evaluate(bare, u)
            return whole(quantity) if isinstance(quantity, fem.Function) else [integral(quantity)]

        rows.append(C := columns(read))
        bound = np.abs(C).sum(axis=1).max() * random.uniform(0.05, 0.5)
        sides = [(None, bound), (bound, None), (bound, bound), (-bound, bound)]
        sides = sides[random.choice([0, 3] if len(C) > 1 else [0, 1, 2, 3] if k < 2 else [0, 1])]
        options["constraints"].append(l0.Constraint(quantity, *sides))
        given = [
            [-np.inf if sides[0] is None else sides[0]],
            [np.inf if sides[1] is None else sides[1]],
        ]
        ends.append(np.repeat(given, len(C), axis=1))
        cell = 2 * np.abs(C).max() * (sides[0] == sides[1] and "levels" in options)
        slack += [1e-4 * bound if k > 1 else cell + 1e-12] * len(C)
    u.x.array[:] = 0
    weights = options.get("l1", 0) * mass
    rest = np.vstack(rows), np.hstack(ends), np.array(slack), cells, costs, places
    return Ruled(objective, u, options, A, b, weights, *rest)


def verify(seed):
    """Raise for any violation. Returns f over the minimum where that is known, and else NaN."""
    case = draw(seed)
    (loosest, strictest), scale = case.least(), case.b @ case.b
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", l0.ConvergenceWarning)
            result = l0.minimize(case.objective, case.u, seed=seed, **case.options)
    except l0.InfeasibleError:
        unlimited = case.options["K"] == math.inf and "min_length" not in case.options
        assert strictest == np.inf and not (unlimited and loosest < np.inf), "it is feasible"
        return math.nan
    x = whole(result.u)[None]
    assert result.converged, result.message
    assert case.allowed(x, case.slack).all(), "a violation"
    assert np.isclose(case.sizes(x).sum(), result.support_measure, rtol=1e-9)
    assert abs(case.f(x)[0] - result.objective) <= 1e-9 * scale
    assert result.objective >= loosest - 1e-7 * scale, "f is below the minimum"
    least = min(strictest, result.objective)
    assert result.lower_bound is None or result.lower_bound <= least + 1e-9 * scale
    assert l0.check_stationarity(case.objective, case.u, **case.options).feasible
    if case.options["K"] == math.inf and "min_length" not in case.options:
        assert result.objective <= loosest + 1e-3 * scale, "the relaxation is not solved"
    return result.objective / strictest if strictest < np.inf else math.nan
