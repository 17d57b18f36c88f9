"""How a function divides the domain into regions, and how large those are."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .._backend.arrays import Floats, Ints, Mask
from .._backend.collective import largest, totals
from .costs import cell_integrals
from .differences import SupportConstraint
from .grid import Grid
from .mixtures import partners, shares
from .patch import Patch
from .regions import Regions

_OVERSHOOT = 0.25  # of a jump, by which a vertex of its outline may lie beyond either side


def _first_moments(grid: Grid) -> Floats:
    """Each dof's part of ∫ x. A trapezoid's centroid is not the mean of its corners."""
    mesh = grid.V.mesh
    points = grid.V.tabulate_dof_coordinates()[: grid.n, : mesh.geometry.dim]
    moments = grid.mass[:, None] * points
    if mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        return moments
    DG0, axis = fem.functionspace(mesh, ("DG", 0)), fem.Constant(mesh, np.zeros(mesh.geometry.dim))
    lacking = -grid.mesh_volumes[:, None] * grid.local(points)[grid.dofs].mean(axis=1)
    for k, direction in enumerate(np.eye(mesh.geometry.dim)):
        axis.value[:] = direction
        lacking[:, k] += cell_integrals(DG0, ufl.dot(axis, ufl.SpatialCoordinate(mesh)))
    shares = np.zeros((grid.n_local + 1, mesh.geometry.dim))
    np.add.at(shares, grid.dofs, lacking[:, None] / grid.dofs.shape[1])
    return moments + grid.collect(shares)


class Division:
    """Neighbours with the same value, or the same nearest level, form a region. Collective.

    Without levels, some dofs are *loose*: they equal none of their neighbours. Where they fill an
    area, that is one region in which u varies. A loose vertex between two regions is a mixture.

    Args:
        constraint: That of the gradient, for its edges.
        x: The function.
        base: Its nearest levels, if it has any.

    Attributes:
        base: For each owned dof, x without any mixture.
        rows: The number of its region. They are numbered by falling volume.
        volumes: Of the regions. Each dof gives its lumped mass, which a mixture shares out.
        values: The mean of ``base`` over each, and ``flat`` whether that is all of its values.
        centres: Their centres of mass.
    """

    def __init__(self, constraint: SupportConstraint, x: Floats, base: Floats | None) -> None:
        grid = self.grid = constraint.grid
        self._constraint, self.x = constraint, x
        self._edges = Patch(grid.comm, grid.n, grid.ghosts, constraint.ends)
        self.base, varying = (
            self._without_loose(x) if base is None else (base, np.zeros(grid.n) > 0)
        )
        joined = self._equal(self.base) | self._at_ends(varying).all(axis=1)
        roots = Regions(self._edges, joined).reduce(grid.numbers[: grid.n], np.minimum)
        every = np.unique(np.concatenate(grid.comm.allgather(np.unique(roots))))
        self._measure(np.searchsorted(every, roots), len(every), varying)

    def _measure(self, rows: Ints, count: int, varying: Mask) -> None:
        grid, comm = self.grid, self.grid.comm
        moments = np.column_stack([grid.mass, _first_moments(grid)])
        values, bases, local = grid.values(self.x), grid.values(self.base), grid.local(rows)
        own, other = partners(self._constraint, self.x, self.base)
        ways = grid.local(grid.collect(np.bincount(own, minlength=grid.n_local + 1)))
        given = shares(values[own], bases[own], bases[other]) / ways[own]
        given = given[:, None] * grid.local(moments)[own]
        sums, means = np.zeros((count, moments.shape[1])), np.zeros((count, grid.m + 2))
        for places, amounts in ((rows, moments), (local[own], -given), (local[other], given)):
            np.add.at(sums, places, amounts)
        terms = np.column_stack([bases[: grid.n], varying, np.ones(grid.n)])
        np.add.at(means, rows, grid.mass[:, None] * terms)
        exact = np.full((count, grid.m), -np.inf)
        np.maximum.at(exact, rows, bases[: grid.n])
        sums, means, exact = totals(comm, sums), totals(comm, means), totals(comm, exact, MPI.MAX)
        flat, centres = means[:, -2] == 0, sums[:, 1:] / sums[:, :1]
        # Regions of one size go by their places, whatever the partition's rounding.
        keys = np.column_stack([-sums[:, 0] / grid.volume, centres / (np.ptp(centres) or 1.0)])
        order = comm.bcast(np.lexsort(keys.round(11).T[::-1]))
        self.rows, self.volumes = np.argsort(order)[rows], sums[order, 0]
        self.values = np.where(flat[:, None], exact, means[:, :-2] / means[:, -1:])[order]
        self.flat, self.centres = flat[order], centres[order]

    def _without_loose(self, x: Floats) -> tuple[Floats, Mask]:
        """x with each mixture at its nearest neighbour's value, and the dofs where x varies."""
        grid, ends = self.grid, self._constraint.ends
        real = ends[:, 0] != ends[:, 1]
        loose = self._edges_around(self._equal(x) & real) == 0
        marks = self._at_ends(loose)
        groups = Regions(self._edges, marks.all(axis=1))
        buried = loose & (self._edges_around(marks[:, 0] != marks[:, 1]) == 0)
        varying = groups.reduce(buried.astype(np.int32)) > 0
        if grid.cellwise:  # each of its jumps is paid for
            return x, varying
        own, other = np.vstack(
            [ends[marks[:, 0] > marks[:, 1]], ends[marks[:, 0] < marks[:, 1], ::-1]]
        ).T
        values, base = grid.values(x), x.reshape(grid.n, grid.m)

        def least(amounts: Floats, places: Ints = own) -> Floats:
            result = np.full((grid.n_local + 1, *amounts.shape[1:]), np.inf)
            np.minimum.at(result, places, amounts)
            return grid.collect(result, np.minimum)

        between = loose & ~varying
        low, high = (s * groups.reduce(least(s * values[other]), np.minimum) for s in (1, -1))
        slack = _OVERSHOOT * (high - low).max(axis=1, keepdims=True).clip(0)
        between &= ((low - slack <= base) & (base <= high + slack)).all(axis=1)
        distances = np.linalg.norm(values[other] - values[own], axis=1)
        nearest = distances == grid.local(least(distances))[own]
        sides = least(values[other[nearest]], own[nearest])
        return np.where(between[:, None], sides, base).ravel(), varying

    def _equal(self, x: Floats) -> Mask:
        """The edges whose ends differ by no more than the rounding of a solve."""
        comm, columns = self.grid.comm, x.reshape(-1, self.grid.m).T
        high, low = (np.array([s * largest(comm, s * own) for own in columns]) for s in (1, -1))
        rounding = 1e-10 * (high - low) + 1e-14 * np.maximum(high, -low)
        return (np.abs(self._constraint.D1(x)) <= rounding).all(axis=1)

    def _at_ends(self, marked: Mask) -> Mask:
        return self.grid.local(marked.astype(np.int32))[self._constraint.ends] > 0

    def _edges_around(self, edges: Mask) -> Ints:
        """For each owned dof, a number that is 0 unless one of these ends there."""
        ends = self._constraint.ends[edges].ravel()
        return self.grid.collect(np.bincount(ends, minlength=self.grid.n_local + 1))
