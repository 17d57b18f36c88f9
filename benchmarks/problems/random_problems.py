"""Seeded inverse problems with a known truth, which are the same on any number of ranks.

A seed draws the mesh, one to four shapes and their contrasts, the operator, what is observed, the
noise, a small penalty on u, and the units of length, of u and of f.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl import ds, dx, exp, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import integral, zero_on_boundary
from benchmarks.problems.meshes import gmsh_square
from benchmarks.problems.planted import Planted, noisy, state_of

comm = MPI.COMM_WORLD
SOURCES = ("source", "convection", "semilinear", "partial view")
COEFFICIENTS = ("conductivity", "absorption", "stiffness", "boundary data")
KERNELS = ("rays", "blur")
KINDS = SOURCES + COEFFICIENTS + KERNELS


class _Data(NamedTuple):
    """The domain's size, the relative noise, and the two options of `random_problem`."""

    length: float
    noise: float
    likelihood: bool
    blank: bool


def random_problem(seed: int, likelihood: bool = False, blank: bool = False) -> tuple[str, Planted]:
    """A description, and the problem. As a ``likelihood``, f weighs errors by their variance.

    If it is ``blank``, the data have the same noise, but belong to u = 0.
    """
    random = np.random.default_rng(seed)
    kind, dim = KINDS[seed % len(KINDS)], 3 if random.random() < 0.2 else 2
    name, domain = _mesh(random, dim, small=kind in ("stiffness", "boundary data"))
    V = fem.functionspace(domain, ("Lagrange", 1))
    truth, count = fem.Function(V), int(random.integers(1, 5 if dim == 2 else 3))
    while np.ptp(comm.allreduce([truth.x.array.min(), truth.x.array.max()])) == 0:
        shapes = [_shape(random, dim) for _ in range(count)]
        for inside in shapes:
            height = random.choice([-1, 1]) * random.uniform(0.4, 1.6)
            truth.x.array[inside(V.tabulate_dof_coordinates()[:, :dim])] = height
    length, noise = 10 ** random.uniform(-3, 3), 10 ** random.uniform(-2.5, -1.5)
    domain.geometry.x[:] *= length
    if kind not in COEFFICIENTS:
        truth.x.array[:] *= 10 ** random.uniform(-4, 4)
    build = _kernel if kind in KERNELS else _equation
    problem = build(kind, truth, random, _Data(length, noise, likelihood, blank))
    return f"{kind}, {name}, {count} shapes, noise {noise:.1%}", problem


def _mesh(random: np.random.Generator, dim: int, small: bool) -> tuple[str, mesh.Mesh]:
    if dim == 3:
        n = int(random.integers(9, 12) if small else random.integers(11, 17))
        return f"cube {n}", mesh.create_unit_cube(comm, n, n, n)
    n, style = int(random.integers(24, 40 if small else 60)), random.integers(4)
    if style == 0:
        return f"right {n}", mesh.create_unit_square(comm, n, n)
    if style == 1:
        n = 3 * n // 4
        crossed = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.crossed)
        return f"crossed {n}", crossed
    domain = gmsh_square(comm, n)
    if style == 2:
        domain.geometry.x[:] += 0.5 * domain.geometry.x * (domain.geometry.x - 1)
    return f"{'graded' if style == 2 else 'Gmsh'} {n}", domain


def _shape(random: np.random.Generator, dim: int) -> Callable[[np.ndarray], np.ndarray]:
    """An ellipsoid, a box, a diamond or a ring, turned at random."""
    centre = random.uniform(0.22, 0.78, dim)
    radii = random.uniform(0.07, 0.22, dim) + 0.1 * (dim == 3)
    rotation, style = np.linalg.qr(random.normal(size=(dim, dim)))[0], random.integers(7)
    power = (2, 2, 2, np.inf, np.inf, 1, 2)[style]
    radii *= 1.4 if style >= 5 else 1

    def inside(points: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm((points - centre) @ rotation / radii, power, axis=1)
        return (distance < 1) & (distance > (0.5 if style == 6 else -1))

    return inside


def _equation(
    kind: str, truth: fem.Function, random: np.random.Generator, data_are: _Data
) -> Planted:
    length, noise, likelihood, blank = data_are
    V, domain = truth.function_space, truth.function_space.mesh
    dim, u = domain.topology.dim, truth.copy()

    def constant(value: float | np.ndarray) -> fem.Constant:
        return fem.Constant(domain, np.asarray(value, dtype=float))

    shape = {"stiffness": (dim,), "boundary data": (2 * dim + 2,)}.get(kind, ())
    Y = fem.functionspace(domain, ("Lagrange", 1, shape))
    y, v, L = fem.Function(Y), ufl.TestFunction(Y), constant(length)
    x, bcs, seen = ufl.SpatialCoordinate(domain) / L, [zero_on_boundary(Y)], dx(domain=domain)
    diffusion, weight = L**2 * inner(grad(y), grad(v)), 1
    if kind in SOURCES:
        height = comm.allreduce(np.abs(truth.x.array).max(), MPI.MAX)
        wind = constant(random.normal(0, 6, dim) * (kind == "convection"))
        F = (1 + constant(random.uniform(0, 2)) * x[0]) * diffusion
        F += (L * inner(wind, grad(y)) + constant(random.uniform(0, 30)) * y - u) * v
        F = (F + constant(3e5 / height**2) * y**3 * v if kind == "semilinear" else F) * dx
        if kind == "partial view":
            weight = ufl.conditional(ufl.gt(ufl.sin(13 * x[0]) * ufl.sin(11 * x[1]), 0.2), 1, 0)
    elif kind == "conductivity":
        F = (exp(u) * diffusion - (1 + x[1]) * v) * dx
    elif kind == "absorption":
        F = (diffusion + (constant(random.uniform(10, 100)) * exp(u) * y - 1) * v) * dx
    elif kind == "stiffness":
        strain = inner(ufl.sym(grad(y)), grad(v)) + ufl.div(y) * ufl.div(v)
        F = (exp(u) * L**2 * strain - inner(constant(random.normal(size=dim)), v)) * dx
        side = fem.locate_dofs_geometrical(Y, lambda p: p[1] < 1e-9 * length)
        bcs = [fem.dirichletbc(fem.Function(Y), side)]
    else:
        waves = constant(random.normal(0, 3, (shape[0], dim))) * x
        currents = ufl.as_vector([ufl.sin(waves[k] + k) for k in range(shape[0])])
        F = exp(u) * diffusion * dx + L * inner(0.5 * y - currents, v) * ds(degree=3)
        bcs, seen = [], ds(domain=domain)
    state_of(F, y, bcs)
    error = y - (data := noisy(y, noise, int(random.integers(2**30))))
    misfit = 0.5 * weight * inner(error, error) * seen
    alpha = 10 ** random.uniform(-2.5, -0.3) * integral(misfit) / integral(u**2 * dx)
    J = constant(10 ** random.uniform(-6, 6)) * (misfit + constant(alpha) * u**2 * dx)
    if likelihood:  # each vertex has an error of its own, and so counts the same
        share, top = fem.Function(V), comm.allreduce(np.abs(y.x.array).max(), MPI.MAX)
        mass = fem.assemble_vector(fem.form(ufl.TestFunction(V) * seen))
        mass.scatter_reverse(la.InsertMode.add)
        mass.scatter_forward()
        share.x.array[:] = 1 / np.where(mass.array > 0, mass.array * (noise * top) ** 2, np.inf)
        J = 0.5 * weight * share * inner(error, error) * seen
    true_objective = integral(J)
    if blank:
        data.x.array[:] -= y.x.array
        u.x.array[:], y.x.array[:] = 0, 0
        if kind in COEFFICIENTS:  # a source of zero has no state
            state_of(F, y, bcs)
        data.x.array[:] += y.x.array
    u.x.array[:], y.x.array[:] = 0, 0
    objective, K = l0.PDEConstrained(J, F, state=y, bcs=bcs), l0.Sparsity(V).support_measure(truth)
    return Planted(
        objective, u, truth, K, true_objective, (-3, 3) if kind in COEFFICIENTS else None
    )


def _kernel(
    kind: str, truth: fem.Function, random: np.random.Generator, data_are: _Data
) -> Planted:
    """Readings of thick rays through the domain, or of a blurred picture at random places."""
    length, noise, likelihood, blank = data_are
    V, dim = truth.function_space, truth.function_space.mesh.topology.dim
    owned, count = V.dofmap.index_map.size_local, int(random.integers(150, 700))
    offsets = V.tabulate_dof_coordinates()[:owned, :dim] / length - random.random((count, 1, dim))
    if kind == "rays":
        directions = random.normal(size=(count, dim, 1))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        offsets -= offsets @ directions * directions.transpose(0, 2, 1)
    width = random.uniform(0.02, 0.05) * (1 if kind == "rays" else 2) * (dim - 1)
    mass = fem.assemble_vector(fem.form(ufl.TestFunction(V) * dx))
    mass.scatter_reverse(la.InsertMode.add)
    A = np.exp(-0.5 * (offsets**2).sum(axis=2) / width**2) * mass.array[:owned]
    clean = comm.allreduce(A @ truth.x.array[:owned])
    data = clean * (not blank) + noise * np.abs(clean).max() * random.normal(size=count)
    if likelihood:
        A, data, clean = (a / (noise * np.abs(clean).max()) for a in (A, data, clean))
    objective = l0.LeastSquares(lambda u: comm.allreduce(A @ u.x.array[:owned]) - data, lambda u: A)
    K = l0.Sparsity(V).support_measure(truth)
    return Planted(objective, fem.Function(V), truth, K, 0.5 * np.sum((clean - data) ** 2))
