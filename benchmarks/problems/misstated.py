"""Seeded surveys whose noise is misstated, on uniform, graded and adapted meshes.

A seed draws the dimension, the space, the operator, one to three bodies, what is known of their
values, and a factor between ¼ and 4 on the stated noise. The data come from the bodies themselves,
which follow no mesh's cells. Graded meshes have cells whose widths differ up to fifty-fold.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh

import dolfin_l0 as l0

from benchmarks.problems.functions import dg0, integral, like, owned, p1
from benchmarks.problems.meshes import unit_mesh
from benchmarks.problems.objects import scattered

comm = MPI.COMM_WORLD
MESHES = ("uniform", "graded", "adapted")
OPERATORS = ("samples", "points", "blur", "rays", "source")


class Survey:
    """If it is ``blank``, the data are the same noise without the bodies.

    Attributes:
        name: What was drawn.
        regions: The true number, with the ground.
    """

    def __init__(self, seed: int, blank: bool = False) -> None:
        random = np.random.default_rng([seed, 34])
        self.kind, self.operator = MESHES[seed % 3], OPERATORS[seed % 5]
        dim = self._dim = int(random.choice([1, 2, 2, 2, 2, 3]))
        if self.operator == "samples" and self.kind == "adapted":  # they belong to one mesh
            self.operator = "points"
        self._space, count = random.choice([p1, dg0]), random.integers(1, 4 if dim == 2 else 3)
        radii = {1: (0.06, 0.1), 2: (0.12, 0.16), 3: (0.19, 0.2)}[dim]
        self._inside = scattered(1 if dim == 3 else count, dim, *radii, seed)
        self.regions = 1 if blank else {1: 2 * count + 1, 2: count + 1, 3: 2}[dim]
        self._known: dict[str, Any] = random.choice([{"levels": [0, 1]}, {"bounds": (-1, 2)}, {}])
        if self.kind == "adapted" or random.random() < 0.5:
            self._known["cost"] = "interface"
        side = int({1: 150, 2: 26, 3: 9}[dim] * random.uniform(0.7, 1.4))
        self._unknowns = (side + 1) ** dim * (2 if self._space is dg0 else 1) * 2
        self._domain = unit_mesh(dim, max(side // 3, 4) if self.kind == "adapted" else side)
        if self.kind == "graded":
            x, steepness = self._domain.geometry.x, random.uniform(2, 4) / (2 if dim == 3 else 1)
            x[:, :dim] = np.expm1(steepness * x[:, :dim]) / np.expm1(steepness)

        count = int({1: 150, 2: 600, 3: 900}[dim] * random.uniform(0.4, 1.6))
        self._places = random.random((count * (3 if self.operator == "points" else 1), dim))
        if self.operator == "samples":
            u = self._space(self._domain)
            own = u.function_space.tabulate_dof_coordinates()[: len(owned(u)), :dim]
            self._places = np.unique(np.vstack(comm.allgather(own)).round(14), axis=0)
        self._directions = random.normal(size=(count, dim))
        self._directions /= np.linalg.norm(self._directions, axis=1, keepdims=True)
        clean = self._clean()
        direct = self.operator in ("samples", "points")
        noise = random.uniform(0.1, 0.35) if direct else random.uniform(0.02, 0.06) * np.ptp(clean)
        factor = 4 ** random.uniform(-1, 1)
        self._data = clean * (not blank) + noise * random.normal(size=len(clean)), factor * noise
        self.name = (
            f"{self.operator}, {dim}-D, {self.kind}, {self._space.__name__.upper()}, "
            f"{' and '.join(self._known) or 'free'}, noise × {factor:.2f}"
        )

    def solved(self) -> l0.Result:
        """With an automatic price."""

        def build(domain: mesh.Mesh) -> tuple[Any, fem.Function, list]:
            return self._objective(u := self._space(domain), *self._data)[1], u, []

        if self.kind == "adapted":
            options = self._known | {"unknowns": self._unknowns}
            return l0.adapt(build, self._domain, price="auto", **options)
        return l0.minimize(*build(self._domain)[:2], price="auto", **self._known)

    def error(self, u: fem.Function) -> float:
        """In L², relative to the bodies as the mesh of u has them."""
        truth = like(u, self._inside)
        return np.sqrt(integral((u - truth) ** 2 * ufl.dx) / integral(truth**2 * ufl.dx))

    def _clean(self) -> np.ndarray:
        if self.operator in ("samples", "points"):
            return 1.0 * self._inside(self._places.T)
        fine = p1(unit_mesh(self._dim, {1: 2000, 2: 110, 3: 24}[self._dim]), self._inside)
        misfit, objective = self._objective(fine, 0.0, 1.0)
        l0.evaluate(objective, fine)
        return misfit.predicted

    def _objective(self, u: fem.Function, values: Any, noise: float) -> tuple[Any, Any]:
        """The misfit, and the objective that it is a part of."""
        V, places = u.function_space, self._places
        if self.operator in ("samples", "points"):
            return (misfit := l0.PointData(u, places, values, noise=noise)), misfit
        if self.operator == "source":
            v = ufl.TestFunction((y := p1(V.mesh)).function_space)
            F = (2e-3 * ufl.inner(ufl.grad(y), ufl.grad(v)) + (y - u) * v) * ufl.dx
            misfit = l0.PointData(y, places, values, noise=noise)
            return misfit, l0.PDEConstrained(misfit, F, state=y)
        x = V.tabulate_dof_coordinates()[: len(owned(u)), : self._dim]
        squares = (places**2).sum(axis=1)[:, None] - 2 * places @ x.T + (x**2).sum(axis=1)
        if self.operator == "rays" and self._dim > 1:
            squares -= (self._directions @ x.T - (self._directions * places).sum(1)[:, None]) ** 2
        mass = fem.assemble_vector(fem.form(ufl.TestFunction(V) * ufl.dx))
        mass.scatter_reverse(la.InsertMode.add)
        width = 0.02 * self._dim * (1.5 if self.operator == "blur" else 1)
        A = np.exp(-squares / (2 * width**2)) * mass.array[: len(x)]
        functions = lambda u: comm.allreduce(A @ owned(u)), lambda _: A
        return (misfit := l0.LeastSquares(*functions, values=values, noise=noise)), misfit
