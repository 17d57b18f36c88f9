"""Tiny problems with flawed readings, and dense joint fits that share no code with the library."""

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import minimize
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import aslinearoperator
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.meshes import WORLD, arrays

RHO = {
    "gaussian": lambda r: r**2 / 2,
    "huber": lambda r: np.where(abs(r) < 1.345, r**2 / 2, 1.345 * abs(r) - 1.345**2 / 2),
    "student": lambda r: 2.5 * np.log1p(r**2 / 4),
}
KINDS = ["dense", "sparse", "operator", "points", "readings"]


class Tiny:
    """Readings A u of a P1 function on n² squares, stated in each of the ways."""

    def __init__(self, n=2, count=40):
        self.places, self.triangles = arrays(2, n)
        self.cells = l0.ArrayMesh(self.places, self.triangles)
        self.u = self.cells.function(0.0, on="points")
        self.points = np.random.default_rng(0).uniform(0.02, 0.98, (count, 2))
        self.y, v = self.u.copy(), ufl.TestFunction(self.u.function_space)
        self.c = fem.Constant(self.cells.mesh, 0.02)
        self.F = (self.c * inner(grad(self.y), grad(v)) + (self.y - self.u) * v) * dx

        size = len(self.places)
        self.M, self.S, self.O = (
            np.zeros((size, size)),
            np.zeros((size, size)),
            np.zeros((count, size)),
        )
        for own in self.triangles:
            inverse = np.linalg.inv(np.column_stack([np.ones(3), self.places[own]]))
            area = 0.5 / abs(np.linalg.det(inverse))
            self.M[np.ix_(own, own)] += area * (1 + np.eye(3)) / 12
            self.S[np.ix_(own, own)] += area * inverse[1:].T @ inverse[1:]
            shares = np.column_stack([np.ones(count), self.points]) @ inverse
            inside = (shares >= 0).all(axis=1)
            self.O[np.ix_(inside, own)] = shares[inside]

    def A(self, c=0.02):
        return self.O @ np.linalg.solve(c * self.S + self.M, self.M)

    def stated(self, kind, values, **errors):
        """The misfit, and the objective that holds it."""
        if kind == "points":
            misfit = l0.PointData(self.y, self.points, values, **errors)
        elif kind == "readings":  # the integrals against each basis function determine the state
            hats = [self.cells.function(row, on="points") for row in np.eye(len(self.M))]
            change = self.O @ np.linalg.inv(self.M)
            integrals = [self.y * hat * dx for hat in hats]
            misfit = l0.Readings(integrals, values, transform=change.__matmul__, **errors)
        else:
            form = {"dense": np.asarray, "sparse": csr_matrix, "operator": aslinearoperator}[kind]
            misfit = l0.LeastSquares(
                lambda u: self.A(float(self.c.value)) @ self.cells.values(u),
                lambda u: form(self.cells.columns(self.A(float(self.c.value)), u)),
                values=values,
                **errors,
            )
            return misfit, misfit
        return misfit, l0.PDEConstrained(misfit, self.F, state=self.y)


def jointly(f, start, bounds=None):
    """The minimizer of a function of few numbers by SciPy, polished by Newton's method."""
    z = minimize(f, start, method="L-BFGS-B", jac="3-point", bounds=bounds, tol=1e-14).x
    if bounds is None:
        z = minimize(f, z, method="BFGS", jac="3-point", tol=1e-9).x
    return WORLD.bcast(z)
