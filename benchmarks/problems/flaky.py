"""Small inverse problems whose model fails at its n-th call, once or for good."""

import re
import warnings
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import ufl
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._objectives.states import equation
from dolfin_l0._objectives.states.linearization import Linearization

from benchmarks.problems.functions import integral, owned, p1, varying
from benchmarks.problems.meshes import WORLD, unit_mesh

KINDS = ("least squares", "objective", "state equation")
ENTRIES = ("K", "target", "price", "levels", "sweep", "adapt", "constraint", "dwell")
CAUSES = "objective has failed|NaN or infinite|state equation"
K, PRICE, TARGET = 0.3, 8.0, 4.0
SENSORS = np.linspace(0.05, 0.95, 7)
DATA = 4.0 * (abs(SENSORS - 0.45) < 0.2) + 0.3 * np.random.default_rng(0).standard_normal(7)


class Flaky:
    """Counts the model's calls, and notes whether a feasible point came before any failed."""

    def __init__(self, kind, first=np.inf, last=np.inf):
        self.kind, self.first, self.last = kind, first, last
        self.calls, self.records, self.had_a_point = 0, [], False

    def spoilt(self, answer):
        self.calls += 1
        if self.calls == self.first:
            self.had_a_point = any(record.feasible for record in self.records)
        return answer * np.nan if self.first <= self.calls <= self.last else answer

    def build(self, domain):
        u = p1(domain)
        if self.kind == "state equation":
            y, v = p1(domain), ufl.TestFunction(u.function_space)
            F = (0.003 * inner(grad(y), grad(v)) + (y + 0.05 * y**3 - 6 * u) * v) * dx
            return l0.PDEConstrained(l0.PointData(y, SENSORS, DATA), F, state=y), u, []
        x = u.function_space.tabulate_dof_coordinates()[: len(owned(u)), 0]
        A = np.exp(-100 * (x - SENSORS[:, None]) ** 2)
        A *= 4 / WORLD.allreduce(A.sum(axis=1))[:, None]

        def misfit(u):
            return WORLD.allreduce(A @ owned(u)) - DATA

        spoilt = self.spoilt
        if self.kind == "least squares":
            return l0.LeastSquares(lambda u: spoilt(misfit(u)), lambda u: spoilt(A)), u, []

        class Own:
            def value(self, u):
                return spoilt(misfit(u) @ misfit(u) / 2)

            def gradient(self, u):
                return spoilt(misfit(u) @ A)

        return Own(), u, []

    @contextmanager
    def solves(self):
        """The calls of a state equation are its Newton solves and its adjoint solves."""
        solve, newton = Linearization.solve, equation.newton

        def adjoint(matrix, rows, adjoint=False):
            answer = solve(matrix, rows, adjoint=adjoint)
            return self.spoilt(answer) if adjoint else answer

        def state(matrix, defect_at, values):
            factor = self.spoilt(1.0)
            return newton(matrix, lambda y: factor * defect_at(y), values)

        with patch.object(Linearization, "solve", adjoint), patch.object(equation, "newton", state):
            yield

    def run(self, entry, domain):
        """The results."""
        options = {"callback": self.records.append, "bounds": (0, 2)}
        with self.solves(), warnings.catch_warnings():
            warnings.simplefilter("ignore", l0.ConvergenceWarning)
            if entry == "adapt":
                return [l0.adapt(self.build, domain, K, unknowns=14, **options)]
            objective, u, _ = self.build(domain)
            if entry == "sweep":
                return list(l0.sweep(objective, u, [K / 2, K], **options))
            goal = {
                "K": {"K": K},
                "target": {"target": TARGET},
                "price": {"price": PRICE},
                "levels": {"K": K, "levels": [0, 1]},
                "constraint": {"K": K, "constraints": [l0.Constraint(u * dx, upper=0.25)]},
                "dwell": {"K": K, "levels": [0, 1], "min_length": 0.2},
            }[entry]
            return [l0.minimize(objective, u, **goal, **options)]


def sound_run(kind, entry):
    """The mesh, the results without a failure, and their number of calls."""
    model, domain = Flaky(kind), unit_mesh(1, 8)
    return domain, model.run(entry, domain), model.calls


def check_failure(kind, entry, domain, sound, n, for_good):
    """Assert all that is promised. Returns whether there was a result."""
    model = Flaky(kind, n, np.inf if for_good else n)
    try:
        results = model.run(entry, domain)
    except (ValueError, l0.SolverError):
        assert not model.had_a_point
        return False
    for result in results:
        objective, u, _ = Flaky(kind).build(result.u.function_space.mesh)
        u.x.array[:] = result.u.x.array
        assert np.isclose(l0.evaluate(objective, u)[0], result.objective, rtol=1e-7)
        assert integral(varying(u) * dx) <= result.K + 1e-12
        assert ((owned(u) >= 0) & (owned(u) <= 2)).all()
        assert "petsc_options" not in result.message, result.message
        assert result.converged or re.search(CAUSES, result.message), result.message
    last = results[-1]
    if not for_good:
        assert last.converged, last.message
    if last.converged:
        assert np.isclose(last.objective, sound[-1].objective, rtol=1e-3)
    if entry != "adapt":  # whose records are of several meshes

        def rank(f, size):
            if entry == "target":
                return (0, size) if f <= TARGET else (1, f)
            return 0, f + PRICE * size * (entry == "price")

        records = [rank(r.objective, r.K) for r in model.records if r.feasible]
        own = rank(last.objective, last.support_measure)
        assert all((own[0], own[1] - 1e-9) <= other for other in records)
    return True
