"""Where to refine: the cells whose size adds most to f."""

import numpy as np
from dolfinx.mesh import compute_incident_entities

from .._backend.arrays import Floats, Ints
from .._backend.collective import dot, largest, total
from .._backend.compat import owned_cells
from .._backend.refinement import Refinement
from .._backend.tuning import Refining
from .._constraint.differences import SupportConstraint
from .._constraint.grid import Grid
from .._constraint.selection import largest_set
from .problem import Problem


def cell_errors(problem: Problem, x: Floats, metric: Floats | None) -> Floats:
    """For each owned cell of the mesh, about what its size adds to f, up to a factor.

    That is the squared distance of its gradient from the mean ones at its vertices (Zienkiewicz and
    Zhu), which is largest on the staircase at the support's edge. It counts as an energy if there
    is a ``metric``, and otherwise as the error of the values.
    """
    grid, geometry = problem.grid, problem.grid.V.mesh.geometry
    if grid.cellwise:
        grid = grid if grid.on_facets else Grid(grid.V)
        jumps = (facets := SupportConstraint(grid, "gradient")).w(facets.D1(x))
        return (grid.around(jumps) * grid.mass)[grid.dofs.ravel()]
    nodes, values = owned_cells(grid.V.mesh), grid.values(x)[grid.cells]
    edges = (geometry.x[nodes[:, 1:]] - geometry.x[nodes[:, :1]])[..., : geometry.dim]
    across = edges.transpose(0, 2, 1)
    slopes = across @ np.linalg.solve(edges @ across, values[:, 1:] - values[:, :1])
    errors = np.zeros(len(nodes))
    for slope in slopes.reshape(len(nodes), geometry.dim * grid.m).T:
        means = grid.local(grid.around(grid.volumes * slope) / (grid.corners * grid.mass))
        errors += np.square(means[grid.cells] - slope[:, None]).sum(axis=1)
    weights = grid.volumes if metric is None else np.abs(metric.mean(axis=1))
    return errors * problem.squared_widths * weights


class Refiner:
    """Takes meshes to ``most`` unknowns, in steps that about double their number."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.growth: float | None = None  # the unknowns that a marked cell added last time

    def is_last(self, unknowns: int) -> bool:
        """Whether a further mesh would have too few more to be worth its solve."""
        return unknowns > 0.88 * self._most

    def refined(self, grid: Grid, errors: Floats | None) -> Refinement | None:
        """The next mesh, unless none fits. If no cell has an error, the largest are refined."""
        comm, size, volumes = grid.comm, grid.unknowns, grid.mesh_volumes
        if errors is None or not largest(comm, errors) > 0:
            errors = volumes
        errors = errors * (volumes > Refining.FINEST**grid.tdim * grid.volume)
        if not (peak := largest(comm, errors)) > 0 or self.is_last(size):
            return None
        errors = errors / peak
        each = self.growth or 2.0 * grid.m * (2**grid.tdim if grid.cellwise else 1)
        steps = max(int(np.log2(self._most / size) + 0.8), 1)
        added = size * (0.98 * self._most / size) ** (1 / steps) - size
        typical = dot(comm, errors, errors) / total(comm, errors)
        useful = max(total(comm, errors > Refining.RANGE * typical), 0.25 * size / each)
        count = max(int(min(added / each, useful, total(comm, errors > 0))), 1)
        while count > 0:
            refinement = Refinement(grid.V.mesh, _edges(grid, errors, count))
            reached = grid.m * (refinement.cells if grid.cellwise else refinement.vertices)
            self.growth = (reached - size) / count
            if reached <= self._most:
                return refinement
            count = int(min(0.97 * count, added / self.growth))
        return None


def _edges(grid: Grid, errors: Floats, count: int) -> Ints:
    """This rank's edges of that many cells with the largest errors."""
    topology, ones = grid.V.mesh.topology, np.ones(len(errors), dtype=np.int64)
    cells = np.flatnonzero(largest_set(grid.comm, errors, ones, grid.mesh_cell_ids, count))
    topology.create_entities(1)
    topology.create_connectivity(grid.tdim, 1)
    return compute_incident_entities(topology, cells.astype(np.int32), grid.tdim, 1)
