"""Any subset of the features through any entry point, on problems that dense algebra can check.

A state y solves -a Δy + y = s(u) + θ x₀, for a linear function s. f compares y and u with data, and
so is a quadratic of z = (u, θ), with linear constraints. z = 0 meets them all.
"""

import itertools
import math
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy.optimize import minimize
from scipy.sparse import csr_matrix

import dolfin_l0 as l0

from benchmarks.problems.functions import dg0, p1
from benchmarks.problems.ruled import whole

WORLD = MPI.COMM_WORLD
ENTRIES = ("minimize", "sweep", "adapt", "sample")
FEATURES = ("constraints", "bounds", "levels", "parameters", "background", "l1", "mixtures")
FEATURES += ("list of K", "min_length")
REFUSED = ({"mixtures", "constraints"}, {"mixtures", "min_length"})
NOT_DRAWN = {"constraints", "l1", "list of K", "min_length"}  # `sample` has no such arguments
MIN_LENGTH = 0.25


def dense(form):
    """The matrix of a bilinear form, whole on every rank."""
    (matrix := petsc.assemble_matrix(fem.form(form))).assemble()
    pointers, columns, values = matrix.getValuesCSR()
    own = csr_matrix((values, columns, pointers), (len(pointers) - 1, matrix.getSize()[1]))
    matrix.destroy()
    return np.vstack(WORLD.allgather(own.toarray()))


class Subset:
    """One seed's choices. `build` states the problem on a mesh, and sets up its matrices."""

    def __init__(self, seed, entry):
        random = np.random.default_rng(seed)
        self.seed, self.entry = seed, entry
        self.has = {name for name in FEATURES if random.random() < 0.4}
        self.has -= NOT_DRAWN if entry == "sample" else set()
        self.has |= {"levels"} if "mixtures" in self.has else set()
        self.line = "min_length" in self.has or random.random() < 0.4
        self.m, self.squares = 1 + ("list of K" in self.has), random.random() < 0.35
        self.limit, self.cut, self.share = random.integers(4), *random.uniform(0.3, 0.7, 2)
        self.goal = random.choice(["K", "K", "target", "price"])
        self.goal = "K" if self.m > 1 or entry == "sweep" else self.goal
        self.options = {"mixtures": "mixtures" in self.has, "seed": seed}
        given = {
            "bounds": (-0.25, 1.0),
            "levels": [0, 1] if self.m == 1 else [*itertools.product((0, 1), repeat=2)],
            "background": l0.Smooth(0.5, 0.1),
            "l1": 5.0,
            "min_length": MIN_LENGTH,
        }
        self.options |= {name: value for name, value in given.items() if name in self.has}

    def __str__(self):
        return f"{self.entry} {self.seed}: {self.goal}, {sorted(self.has)}"

    def first_mesh(self):
        if self.line:
            return mesh.create_unit_interval(WORLD, 12 // self.m)
        return mesh.create_unit_square(WORLD, 4 - self.m, 3 - self.m)

    def build(self, domain):
        u = self.u = (dg0 if self.line else p1)(domain, shape=(2,) * (self.m - 1))
        y, d, g, theta = p1(domain), u.copy(), p1(domain), fem.Constant(domain, 0.0)
        V, Y, dx = u.function_space, y.function_space, ufl.dx(domain)
        x, v, w = ufl.SpatialCoordinate(domain), ufl.TestFunction(Y), ufl.TrialFunction(Y)
        d.interpolate(lambda p: [1.1 * (p[0] < self.cut), 0.9 * (p[0] > 0.8 * self.cut)][: self.m])
        g.interpolate(lambda p: 0.9 - 0.2 * np.sin(5 * p[0] + self.seed))

        def s(u):
            return u if self.m == 1 else u[0] + 0.5 * u[1]

        def operator(y):
            return (0.02 * ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * dx

        own = ufl.TrialFunction(V), ufl.TestFunction(V)
        B, M, Mu = dense(s(own[0]) * v * dx), dense(w * v * dx), dense(ufl.inner(*own) * dx)
        S = np.linalg.solve(dense(operator(w)), np.c_[B, dense(w * x[0] * v * dx).sum(axis=1)])
        roots = [10 * np.linalg.cholesky(matrix).T for matrix in (M, Mu)]
        self.A = np.vstack([roots[0] @ S, np.c_[roots[1], np.zeros(len(Mu))]])
        self.b = np.concatenate([roots[0] @ whole(g), roots[1] @ whole(d)])
        self.weights = self.options.get("l1", 0) * Mu.sum(axis=1)
        if self.squares:
            part = self.A[:, slice(*np.multiply(V.dofmap.index_map.local_range, self.m))]
            objective = l0.LeastSquares(
                lambda u: self.A @ np.append(whole(u), theta.value) - self.b, lambda _: part
            )
        else:
            J = 50 * ((y - g) ** 2 + ufl.inner(u - d, u - d)) * dx
            objective = l0.PDEConstrained(J, operator(y) - (s(u) + theta * x[0]) * v * dx, state=y)
        quantity, self.C = [
            (s(u) * dx, np.append(B.sum(axis=0), 0)[None]),
            ((s(u) + theta) * dx, np.append(B.sum(axis=0), 1)[None]),
            (y * dx, M.sum(axis=0)[None] @ S),
            (y, S),
        ][self.limit % (2 if self.squares else 4)]
        self.top = (
            self.share * (1.3 if quantity is y else 0.8) if "constraints" in self.has else 1e9
        )
        more = {"constraints": [l0.Constraint(quantity, upper=self.top)], "parameters": [theta]}
        self._find_cells(V)
        return objective, u, [], {name: value for name, value in more.items() if name in self.has}

    def _find_cells(self, V):
        """The sets of dofs on which u is flat or not, with their sizes."""
        layout = V.dofmap.index_map
        places = np.vstack(WORLD.allgather(V.tabulate_dof_coordinates()[: layout.size_local]))
        if self.line:
            order = np.argsort(places[:, 0])
            self.cells, self.sizes = np.c_[order[:-1], order[1:]], np.ones(len(order) - 1)
            self.widths = dense(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
            self.widths = self.widths.diagonal()[:: self.m][order]
        else:
            local = V.dofmap.list[: V.mesh.topology.index_map(2).size_local]
            numbers = layout.local_to_global(local.ravel()).reshape(local.shape)
            self.cells = np.vstack(WORLD.allgather(numbers))
            self.sizes = np.abs(np.linalg.det(np.diff(places[self.cells, :2], axis=1))) / 2

    def f(self, Z, sharp):
        return np.square(Z @ self.A.T - self.b).sum(axis=-1) / 2 + np.abs(sharp) @ self.weights

    def supports(self, X):
        """For each row, a column for each component."""
        values = X.reshape(len(X), -1, self.m)[:, self.cells]
        return np.einsum("ick,c->ik", (values != values[:, :, :1]).any(axis=2), self.sizes)

    def dwells(self, x):
        """Whether no piece is too short."""
        if "min_length" not in self.has:
            return True
        jumps = np.diff(x.reshape(-1, self.m)[self.cells], axis=1)[:, 0] != 0
        pieces = (np.split(self.widths, np.flatnonzero(own) + 1) for own in jumps.T)
        return all(piece.sum() > MIN_LENGTH - 1e-9 for own in pieces for piece in own)

    def with_best_parameter(self, X):
        """Rows z, with NaN where no θ meets the constraint."""
        a, room, c = self.A[:, -1], self.top - X @ self.C[:, :-1].T, self.C[:, -1]
        theta = (self.b - X @ self.A[:, :-1].T) @ a / (a @ a) * ("parameters" in self.has)
        if "parameters" in self.has and c.all():
            theta = np.minimum(theta, (room / c).min(axis=1))
        return np.c_[X, np.where((np.outer(theta, c) <= room + 1e-12).all(axis=1), theta, np.nan)]

    def enumerated(self, K):
        """The least f with the levels 0 and 1."""
        X = np.array([*itertools.product((0.0, 1.0), repeat=len(self.weights))])
        X = X[(self.supports(X) <= np.multiply(K, 1 + 1e-9)).all(axis=1)]
        X = X[[*map(self.dwells, X)]]
        return np.nanmin(self.f(self.with_best_parameter(X), X))

    def polished(self, z):
        """The least f that SciPy finds, if each value of z and θ may change."""
        components = np.arange(len(z) - 1) % self.m
        values, groups = np.unique(np.c_[z[:-1], components], axis=0, return_inverse=True)
        P = np.eye(len(values) + 1)[np.append(groups, len(values))]
        low, high = self.options.get("bounds", (-9, 9))
        ends = [(0, high) if value >= 0 else (low, 0) for value in values[:, 0]]
        ends.append((-99, 99) if "parameters" in self.has else (0, 0))
        held = {"type": "ineq", "fun": lambda c: min(self.top, 1e3) - self.C @ P @ c}
        start = np.append(values[:, 0], z[-1])
        fit = minimize(lambda c: self.f(P @ c, P[:-1] @ c), start, bounds=ends, constraints=held)
        return fit.fun if fit.success else math.inf

    def solved(self):
        """The results, each with its K if that was given."""
        domain, options = self.first_mesh(), dict(self.options)
        K = (1 + int(3 * self.share) if self.line else self.share) * np.ones(self.m)
        K = K[0] if self.m == 1 else [K[0], K[1] - (1 if self.line else 0.2)]
        objective, u, _, more = self.build(domain)
        goal = {"K": K, "target": 0.4 * self.b @ self.b, "price": 1.0 if self.line else 10.0}
        goal = {self.goal: goal[self.goal]}
        if self.entry == "sweep":
            Ks = [K, np.minimum(np.multiply(K, 2), self.sizes.sum()).tolist()]
            return zip(l0.sweep(objective, u, Ks, **options, **more), Ks, strict=True)
        if self.entry == "sample":
            return [(l0.sample(objective, u, price=3.0, draws=16, **options, **more), None)]
        if self.entry == "adapt":
            return [(l0.adapt(self.build, domain, unknowns=24, **goal, **options), goal.get("K"))]
        return [(l0.minimize(objective, u, **goal, **options, **more), goal.get("K"))]

    def check(self, result, K):
        """Raise for any violation. Returns f over the enumeration's, where there is one."""
        has, u, sharp = self.has, whole(result.u), whole(result.sharp)
        z = np.append(u, result.parameters[0] if "parameters" in has else 0)
        pure = np.round(sharp) if "mixtures" in has else sharp
        assert "bounds" not in has or -0.25 <= u.min() <= u.max() <= 1
        assert "levels" not in has or np.isin(pure, (0, 1)).all()
        assert "background" in has or np.array_equal(u, sharp)
        if "mixtures" in has:
            values = pure.reshape(-1, self.m)[self.cells]
            beside = np.zeros((len(pure) // self.m, self.m), bool)
            np.logical_or.at(beside, self.cells, (values != values[:, :1]).any(axis=1)[:, None])
            assert (sharp == pure)[~beside.ravel()].all()
        if self.entry == "sample":
            if "parameters" in has and "background" not in has:
                assert np.isclose(z[-1], self.with_best_parameter(u[None])[0, -1], atol=0.01)
            return math.nan
        assert result.converged or (self.goal == "target" and "No budget" in result.message), result
        supports, f = self.supports(pure[None])[0], self.f(z, sharp)
        assert np.isclose(supports.sum(), result.support_measure) and self.dwells(pure)
        assert K is None or (supports <= np.multiply(K, 1 + 1e-9)).all()
        assert (self.C @ z <= self.top * (1 + 1.001e-4)).all()
        assert result.objective <= self.b @ self.b / 2 * (1 + 1e-9)
        if "background" in has:  # its prior is the rest
            assert f < result.objective
            return math.nan
        assert np.isclose(f, result.objective, rtol=1e-8)
        assert not self.f(self.with_best_parameter(u[None]), u[None])[0] < f * (1 - 1e-3)
        assert "levels" in has or f <= self.polished(z) * (1 + 1e-3)
        if "levels" not in has or "mixtures" in has or self.entry == "adapt":
            return math.nan
        least = self.enumerated(supports if K is None else K)
        assert f >= least * (1 - 1e-3)
        return f / least


def verify(seed, entry):
    """Raise for any violation. Returns f over the minimum at worst, or NaN if that is unknown."""
    case = Subset(seed, entry)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", l0.ConvergenceWarning)
            results = [*case.solved()]
    except ValueError as error:
        assert any(pair <= case.has for pair in REFUSED) and "combined" in str(error), f"{case}"
        return math.nan
    assert not any(pair <= case.has for pair in REFUSED)
    return max(case.check(*pair) for pair in results)
