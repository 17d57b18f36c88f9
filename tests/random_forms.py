"""Seeded quadratic objectives with all that forms may hold, and their matrices by other means.

The matrices come from values of J and of F's residual alone, in serial, so they owe nothing to
UFL's derivatives or to the package.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner

import dolfin_l0 as l0

from benchmarks.problems import oracles
from benchmarks.problems.meshes import tags, unit_mesh

_OPTIONS = {
    "ksp_type": ["cg", "gmres", "preonly", "richardson", "bcgs", "minres", "chebyshev"],
    "pc_type": ["jacobi", "none", "sor", "redundant", "bjacobi"],
    "ksp_rtol": [0.5, 1e-3, 1e-14],
    "ksp_atol": [1e-12, 1e-3],
    "ksp_max_it": [1, 3, 50],
    "ksp_norm_type": ["none", "unpreconditioned"],
    "ksp_convergence_test": ["skip"],
}


def random_options(random):
    shares = zip(_OPTIONS.items(), [0.8, 0.8, 0.3, 0.3, 0.3, 0.2, 0.1], strict=True)
    return {k: v[random.integers(len(v))] for (k, v), share in shares if random.random() < share}


@dataclass
class Drawn:
    J: ufl.Form
    F: ufl.Form | None
    u: fem.Function
    y: fem.Function | None
    bcs: list
    K: float
    length: float
    height: float

    def objective(self, options=None) -> Any:
        if self.F is None:
            return self.J
        return l0.PDEConstrained(self.J, self.F, state=self.y, petsc_options=options)


def drawn(seed, comm):
    """The same problem on any communicator. Every third has a state equation."""
    random = np.random.default_rng(seed)
    dim, shape = (2, 1, 2, 3, 2)[seed % 5], (2,) * int(random.random() < 0.4)
    length, height, energy = 10.0 ** random.uniform(-9, 9, 3)
    domain = unit_mesh(dim, (9, 2, 1)[dim - 1], comm)
    cells, facets = (
        tags(domain, d, lambda p: 1 + (p[0] > 0.45) + (p[0] > 0.7)) for d in (dim, dim - 1)
    )
    V = fem.functionspace(domain, ("Lagrange", 1, shape))
    side = fem.locate_dofs_geometrical(V, lambda p: (p[0] < 1e-9) & (p[1] < 0.7))
    domain.geometry.x[:] = length * (domain.geometry.x + 0.3 * domain.geometry.x**2)
    u, L, H = fem.Function(V), fem.Constant(domain, length), fem.Constant(domain, height)
    x = ufl.SpatialCoordinate(domain) / L

    def number(low, high):
        return fem.Constant(domain, random.uniform(low, high))

    def wave():
        return ufl.sin(number(2, 9) * x[0] + number(0, 6) * x[dim - 1] + number(0, 6))

    def measure(name, everywhere=False):
        metadata = [{}, {}, {"quadrature_degree": int(random.integers(1, 5))}]
        metadata += [{"quadrature_rule": "vertex", "quadrature_degree": 1}] * (name == "dx")
        metadata = metadata[random.integers(len(metadata))]
        tag = ["everywhere", 1, (1, 3), (2, 3)][0 if everywhere else random.integers(4)]
        data = cells if name == "dx" else facets
        return ufl.Measure(name, domain, tag, metadata, data)

    def parts(function):
        if not function.ufl_shape:
            return [function]
        return function.split() if random.random() < 0.5 else ufl.split(function)

    w, per_cell, per_facet = u / H, 1 / L**dim, 1 / L ** (dim - 1)
    J = (1.5 + wave()) * inner(grad(w), grad(w)) * L**2 * per_cell * measure("dx", True)
    J += number(0.1, 3) * inner(w, w) * per_cell * measure("dx", True)
    for part in parts(u):
        J += 5 * wave() * part / H * per_cell * measure("dx")
    if random.random() < 0.4:
        J += (inner(w, w) + wave() * parts(u)[0] / H) * per_facet * measure("ds")
    if random.random() < 0.25:
        bend = ufl.jump(grad(w)) * L
        J += number(0, 0.3) * inner(bend, bend) * per_facet * measure("dS")
    if random.random() < 0.3:
        rule = basix.ufl.quadrature_element(domain.basix_cell(), degree=int(random.integers(1, 3)))
        q = fem.Function(fem.functionspace(domain, rule))
        q.x.array[:] = random.uniform(1, 3)
        J += (
            (q * parts(u)[-1] / H + 9 * inner(w, w))
            * per_cell
            * ufl.dx(domain, subdomain_data=cells)
        )
    if random.random() < 0.15:  # may well have no minimum
        J -= number(0, 12) * inner(w, w) * per_cell * measure("dx")

    F = y = None
    if seed % 3 == 2:
        elements = [basix.ufl.element("P", domain.basix_cell(), k) for k in (1, 1 + (dim < 3))]
        Y = fem.functionspace(domain, basix.ufl.mixed_element(elements))
        y, v, unit = fem.Function(Y), ufl.TestFunction(Y), fem.Constant(domain, 1 / height)
        a, b = (part / unit for part in parts(y))
        own = ufl.dx(domain, subdomain_data=tags(domain, dim, lambda p: p[0] < 0.6 * length))
        F = sum(L**2 * inner(grad(c), grad(v[k])) + c * v[k] for k, c in enumerate((a, b))) * own
        F += (number(0, 1) * L * a.dx(0) * v[0] - a * v[1]) * own
        F -= parts(u)[0] / H * v[0] * own(1)
        J = 0.01 * J + (b - wave()) ** 2 * per_cell * measure("dx")
    bcs = [fem.dirichletbc(fem.Function(V), side)] * int(random.random() < 0.6)
    K = random.uniform(0.2, 1.15) * (1.3 * length) ** dim
    J = fem.Constant(domain, energy) * J
    return Drawn(J, F, u, y, bcs, min(K, (1.3 * length) ** dim), length, height)


class Reference:
    """f = ½ zᵀAz - b·z + c in the values z = u / height of a serial copy of the problem."""

    def __init__(self, seed):
        self._case = case = drawn(seed, MPI.COMM_SELF)
        measures = {}  # FFCx can mix up the rules of a form that has several
        for integral in case.J.integrals():
            measures.setdefault(str(integral.metadata()), []).append(integral)
        self._J = [fem.form(ufl.Form(integrals)) for integrals in measures.values()]
        self._F = case.F and fem.form(case.F)
        if case.F is not None:
            self._size = 1 / case.height
            columns = [self._residual(self._size * e) for e in np.eye(len(case.y.x.array))]
            self._inverse = np.linalg.inv(np.transpose(columns))
        unit = np.eye(len(case.u.x.array))
        self._c, (up, down) = self.f(0 * unit[0]), ([self.f(s * e) for e in unit] for s in (1, -1))
        self._b = (np.array(down) - up) / 2
        pairs = np.array([[self.f(d + e) for d in unit] for e in unit])
        self._A = pairs - np.add.outer(up, up) + self._c
        self.convex = np.linalg.eigvalsh(self._A)[0] > 0
        self.scale = abs(self._c) + np.abs(self._b).sum()

    def _residual(self, values):
        self._case.y.x.array[:] = values
        return fem.assemble_vector(self._F).array.copy()

    def f(self, z):
        case = self._case
        case.u.x.array[:] = case.height * z
        if case.F is not None:
            case.y.x.array[:] = -self._size * self._inverse @ self._residual(0)
        return sum(map(fem.assemble_scalar, self._J))

    def at(self, u):
        """f at a distributed function."""
        V, here = u.function_space, self._case.u.function_space.tabulate_dof_coordinates()
        n = V.dofmap.index_map.size_local
        owned = V.tabulate_dof_coordinates()[:n], u.x.array.reshape(-1, V.dofmap.bs)[:n]
        points, values = (np.vstack(V.mesh.comm.allgather(part)) for part in owned)
        order = np.square(here[:, None] - points).sum(axis=2).argmin(axis=1)
        return self.f(values[order].ravel() / self._case.height)

    def minimum(self):
        """The least stationary value over all supports: the minimum, if f is convex."""
        case, V = self._case, self._case.u.function_space
        cells, m, fixed = V.dofmap.list, V.dofmap.bs, np.full(len(self._b), np.nan)
        for bc in case.bcs:
            bc.set(fixed)
        points = V.tabulate_dof_coordinates()[:, : cells.shape[1] - 1] / case.length
        volumes, K = oracles.p1_matrices(points, cells)[2], case.K / case.length ** points.shape[1]
        wide = np.vstack([m * cells + k for k in range(m)])
        return self._c + min(
            oracles.minimum_on(self._A, self._b, wide, np.tile(~support, m), fixed)
            for support in oracles.full_supports(volumes, K * (1 + 1e-12))
        )
