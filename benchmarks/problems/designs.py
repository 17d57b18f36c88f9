"""Problems of design, and what optimality criteria with a threshold make of them."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter
from ufl import div, dx, grad, inner, sym, tr

import dolfin_l0 as l0


@dataclass
class Design:
    """u is 1 on the material, in a box of ``shape`` square or cubic cells."""

    objective: Any
    u: fem.Function
    shape: tuple[int, ...]
    bounds: tuple[fem.Function, fem.Function] | None = None

    def volume(self, share: float) -> Any:
        """The constraint that material fills at most this share of the box."""
        return l0.Constraint(
            self.u * dx, upper=share * np.prod(self.shape) / self.shape[1] ** len(self.shape)
        )

    def picture(self) -> np.ndarray:
        """u as an array, on all ranks."""
        V, whole = self.u.function_space, np.zeros(self.shape)
        places = self._places()[: V.dofmap.index_map.size_local]
        whole[tuple(places.T)] = self.u.x.array[: len(places)]
        return V.mesh.comm.allreduce(whole)

    def rival(self, share: float, blur: float = 1.0) -> tuple[float, float]:
        """f and the outline after 50 filtered steps and a threshold. For one rank."""
        places, density = tuple(self._places().T), np.full(self.shape, share)
        slope = np.zeros(self.shape)
        for _ in range(50):
            self.u.x.array[:] = gaussian_filter(density, blur).clip(0, 1)[places]
            slope[places] = l0.evaluate(self.objective, self.u)[1].x.array
            wanted = density * np.sqrt(np.maximum(-gaussian_filter(slope, blur), 0))
            ends, low, high = (
                (np.maximum(density - 0.2, 1e-3), np.minimum(density + 0.2, 1)),
                -20,
                20,
            )
            for _ in range(60):
                density = np.clip(wanted * np.exp(middle := (low + high) / 2), *ends)
                low, high = (low, middle) if density.mean() > share else (middle, high)
        order = np.argsort(-gaussian_filter(density, blur)[places])
        self.u.x.array[order] = np.arange(len(order)) < int(share * len(order) + 1e-9)
        outline = l0.Sparsity(self.u.function_space).support_measure(self.u)
        return l0.evaluate(self.objective, self.u)[0], outline

    def _places(self) -> np.ndarray:
        centres = self.u.function_space.tabulate_dof_coordinates()[:, : len(self.shape)]
        return (centres * self.shape[1]).astype(int)


def _box(*shape: int) -> tuple[mesh.Mesh, fem.Function]:
    corners = [np.zeros(len(shape)), np.array(shape) / shape[1]]
    if len(shape) == 2:
        box = mesh.create_rectangle(MPI.COMM_WORLD, corners, shape, mesh.CellType.quadrilateral)
    else:
        box = mesh.create_box(MPI.COMM_WORLD, corners, shape, mesh.CellType.hexahedron)
    return box, fem.Function(fem.functionspace(box, ("DG", 0)))


def heat_sink(n: int, dim: int = 2) -> Design:
    """The mean temperature of an evenly heated box, which is cooled at a patch of one side."""
    box, u = _box(*[n] * dim)
    V = fem.functionspace(box, ("Lagrange", 1))
    T, v = fem.Function(V), ufl.TestFunction(V)
    patch = fem.locate_dofs_geometrical(
        V, lambda x: (x[0] < 1e-9) & (abs(x[1:dim] - 0.5) < 0.0626).all(axis=0)
    )
    F = (0.01 + 0.99 * u**3) * inner(grad(T), grad(v)) * dx - v * dx
    bcs = [fem.dirichletbc(0.0, patch, V)]
    return Design(l0.PDEConstrained(T * dx, F, state=T, bcs=bcs), u, (n,) * dim)


def beam(n: int) -> Design:
    """The compliance of a cantilever, with a load at the middle of its free end."""
    box, u = _box(2 * n, n)
    V, x = fem.functionspace(box, ("Lagrange", 1, (2,))), ufl.SpatialCoordinate(box)
    w, v = fem.Function(V), ufl.TestFunction(V)
    wall = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda p: p[0] < 1e-9), V)
    load = ufl.conditional(ufl.And(x[0] > 1.999, abs(x[1] - 0.5) < 0.0625), -8, 0)
    energy = inner(sym(grad(w)), sym(grad(v))) / 1.3 + 0.3 / 0.91 * tr(grad(w)) * div(v)
    F = (1e-6 + u**3) * energy * dx - load * v[1] * ufl.ds
    return Design(l0.PDEConstrained(load * w[1] * ufl.ds, F, state=w, bcs=[wall]), u, (2 * n, n))


def double_pipe(n: int) -> Design:
    """The power lost by Stokes flow from two inlets to two outlets (Borrvall and Petersson)."""
    box, u = _box(3 * n // 2, n)
    W, Q = fem.functionspace(box, ("Lagrange", 2, (2,))), fem.functionspace(box, ("Lagrange", 1))
    w, p, given = fem.Function(W), fem.Function(Q), fem.Function(W)
    v, q, fine = ufl.TestFunction(W), ufl.TestFunction(Q), dx(degree=4)

    def jets(x: np.ndarray) -> np.ndarray:
        speed = np.maximum(1 - (12 * (abs(x[1] - 0.5) - 0.25)) ** 2, 0)
        return np.array([speed * (abs(x[0] - 0.75) > 0.7499), 0 * speed])

    given.interpolate(jets)
    box.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(W, 1, mesh.exterior_facet_indices(box.topology))
    drag = 2.5e4 - (2.5e4 - 2.5e-4) * 1.01 * u / (u + 0.01)
    F = [(drag * inner(w, v) + inner(grad(w), grad(v)) - p * div(v)) * fine, div(w) * q * fine]
    J = (drag * inner(w, w) + inner(grad(w), grad(w))) / 2 * fine
    objective = l0.PDEConstrained(J, F, state=[w, p], bcs=[fem.dirichletbc(given, rim)])
    return Design(objective, u, (3 * n // 2, n))


def yoke(n: int) -> Design:
    """Minus the flux that iron leads from a coil to a gap. An arm pays only once it arrives."""
    box, u = _box(9 * n // 5, n)
    V = fem.functionspace(box, ("Lagrange", 1))
    A, v, x = fem.Function(V), ufl.TestFunction(V), u.function_space.tabulate_dof_coordinates().T

    def block(left: float, right: float, top: float) -> np.ndarray:
        return 1.0 * ((x[0] > left) & (x[0] < right) & (x[1] < top))

    current, gap, core, allowed = (u.copy() for _ in range(4))
    current.x.array[:] = block(0.6, 0.75, 0.25) - block(0.2, 0.35, 0.25)
    gap.x.array[:], core.x.array[:] = 50 * block(1.25, 1.45, 0.1), block(0.35, 0.6, 0.25)
    allowed.x.array[:] = 1 - abs(current.x.array) - block(1, 1.8, 0.1)
    walls = fem.locate_dofs_geometrical(V, lambda p: (abs(p[0] - 0.9) > 0.899) | (p[1] > 0.999))
    F = (inner(grad(A), grad(v)) / (1 + 499 * u**3) - current * v) * dx
    bcs = [fem.dirichletbc(0.0, walls, V)]
    flux = l0.PDEConstrained(gap * A.dx(0) * dx, F, state=A, bcs=bcs)
    return Design(flux, u, (9 * n // 5, n), (core, allowed))
