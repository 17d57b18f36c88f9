"""A Gaussian field of Whittle and Matérn, through the differential equation that it solves.

With the matrix A of 1 - ∇·(L² ∇) and the lumped mass M, its covariance is (A⁻¹ M)³ A⁻¹ up to a
factor: F. Lindgren, H. Rue and J. Lindström, "An explicit link between Gaussian fields and Gaussian
Markov random fields". The smoothness is ν = 4 - dimension / 2; a rougher field would stand in for
objects. A layer beyond the boundary, a part of L thick, adds a term to A and to M. Without those,
 the field could not have a slope there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._backend import solvers
from ..._backend.arrays import Floats, Mask
from ..._backend.collective import total, totals
from ..._backend.hashing import noise
from ..._backend.low_rank import nystrom
from ..._backend.matrices import Matrix, assemble
from ..._backend.tuning import Eliminating
from ..._constraint.grid import Grid
from ..._constraint.keys import keys_of
from .. import forms

_DIRECT = {1: 10**6, 2: 10**5, 3: 3000}  # unknowns, for which each rank factors A itself


@dataclass(frozen=True)
class Smooth:
    """A smooth random field of mean zero, as the ``background`` of a sharp u.

    Args:
        length: The distance at which its correlation has fallen to about a half, in the
            mesh's units. A list has one for each axis, as for layered ground.
        std: Its standard deviation, in the units of u. A list has one for each component.
    """

    length: Any
    std: Any

    def __post_init__(self) -> None:
        for name in ("length", "std"):
            value = np.asarray(given := getattr(self, name))
            if value.dtype.kind not in "iuf" or value.ndim > 1 or not value.size:
                raise TypeError(
                    f"Smooth: {name} must be a number or a list of them; got {given!r}."
                )
            if not (np.isfinite(value) & (value > 0)).all():
                raise ValueError(f"Smooth: {name} must be positive and finite; got {given!r}.")


class Matern:
    """The covariance C of a `Smooth` on the dofs of u. Every method is collective.

    The field is zero where u is ``prescribed``. Its mean variance over the domain is std² on any
    mesh, since that factor is measured.
    """

    def __init__(self, smooth: Smooth, grid: Grid, prescribed: Mask) -> None:
        V, mesh, self._comm = grid.V, grid.V.mesh, grid.comm
        W = fem.functionspace(mesh, ("Lagrange", 1, V.value_shape)) if grid.cellwise else V
        trial, test, dx = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.dx(mesh)
        lengths = np.broadcast_to(smooth.length, mesh.geometry.dim) / np.sqrt(8 - grid.tdim)
        L, normal = fem.Constant(mesh, np.diag(lengths)), ufl.FacetNormal(mesh)
        across, ds = ufl.sqrt(ufl.inner(L * normal, L * normal)), ufl.ds(mesh, degree=2)
        slopes = ufl.inner(ufl.dot(ufl.grad(trial), L), ufl.dot(ufl.grad(test), L))
        a = (
            slopes * dx
            + ufl.inner(trial, test) * dx
            + Eliminating.BEYOND[0] * across * ufl.inner(trial, test) * ds
        )
        A = assemble(fem.form(forms.assemblable(a, mesh, "background")))
        each = sum(test[k] for k in range(grid.m)) if test.ufl_shape else test
        self._mass = forms.vector(fem.form(each * dx + Eliminating.BEYOND[1] * across * each * ds))

        mass, free = np.repeat(grid.mass, grid.m), ~prescribed.ravel()
        self._means: Matrix | None = None
        if grid.cellwise:  # each cell takes the mean of a continuous field
            self._means = assemble(fem.form(ufl.inner(trial, ufl.TestFunction(V)) * dx))
            self._scale = free / mass
        else:
            self._mass, self._scale = self._mass * free, 1.0 * free
            A.hold(~free)
        small = A.mat.getSize()[0] <= _DIRECT[grid.tdim]
        direct = solvers.small_factorization(self._comm.size, "lu")
        self._solver = solvers.Solver(direct if small else solvers.multigrid(grid.tdim), A)
        self.sizes = [np.ravel(own).astype(float).tolist() for own in (smooth.length, smooth.std)]
        self._keys = np.add.outer(keys_of(grid)[0], np.arange(grid.m)).ravel()
        variance = self._trace(np.sqrt(mass)) / (grid.volume * grid.m)
        self.std = np.tile(np.broadcast_to(smooth.std, grid.m), grid.n)
        self._scale *= self.std / np.sqrt(variance or 1.0)

    def times(self, rows: Floats) -> Floats:
        """C times each row."""
        if not len(rows):
            return rows
        rows = rows * self._scale
        rows = rows if self._means is None else self._means.times_rows(rows, transpose=True)
        return self._from_loads(self._smoothed(rows) * self._mass)

    def draws(self, count: int, random: np.random.Generator) -> Floats:
        """A field in each row. Each rank needs a generator of its own."""
        white = random.standard_normal((count, len(self._mass)))
        return self._from_loads(white * np.sqrt(self._mass))

    def noise(self, count: int) -> Floats:
        """Rows of random signs, which are the same on any number of ranks."""
        return np.sign([noise(self._keys, seed) for seed in range(count)])

    def _smoothed(self, rows: Floats) -> Floats:
        return self._solver.solve_rows(self._solver.solve_rows(rows, 1e-12) * self._mass, 1e-12)

    def _from_loads(self, rows: Floats) -> Floats:
        rows = self._smoothed(rows)
        return self._scale * (rows if self._means is None else self._means.times_rows(rows))

    def _trace(self, weights: Floats) -> float:
        """That of C between these weights, by Nyström's approximation and Hutchinson's probes."""
        probes = self.noise(2 * Eliminating.PROBES)
        products = self.times(probes * weights) * weights
        rows = nystrom(self._comm, probes[: Eliminating.PROBES], products[: Eliminating.PROBES])[0]
        probes, products = probes[Eliminating.PROBES :], products[Eliminating.PROBES :]
        left = total(self._comm, probes * products) - np.sum(
            totals(self._comm, probes @ rows.T) ** 2
        )
        return total(self._comm, rows**2) + max(float(left), 0.0) / Eliminating.PROBES
