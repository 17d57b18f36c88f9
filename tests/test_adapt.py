"""Adaptive meshes."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0
from dolfin_l0._backend.compat import owned_cells
from dolfin_l0._backend.refinement import Refinement

from helpers import WORLD, assert_feasible, dirichlet, dirichlet_energy, integral, p1, unit_mesh
from model_problem import model_problem


def loaded(domain):
    u = p1(domain)
    return dirichlet_energy(u) - u * ufl.dx, u, [dirichlet(u)]


def assert_falls(result):
    sizes, values = zip(*result.meshes, strict=True)
    assert all(a < b for a, b in pairwise(sizes))
    assert all(b <= a + 1e-9 * abs(a) for a, b in pairwise(values))
    assert values[-1] == result.objective


@pytest.mark.three_ranks
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_refinement_keeps_linear_functions_and_parents(dim):
    coarse = unit_mesh(dim, 3)
    coarse.topology.create_entities(1)
    edges = np.arange(coarse.topology.index_map(1).size_local)[::3]
    fine = (refinement := Refinement(coarse, edges)).finish()
    x = refinement.node_values(coarse.geometry.x, sharp=False)
    assert x == pytest.approx(fine.geometry.x, abs=1e-15)
    parents = refinement.cell_values(coarse.geometry.x[owned_cells(coarse)].mean(axis=1)[:, 0])
    size = fem.Function(fem.functionspace(fine, ("DG", 0)))
    size.x.array[: len(parents)] = parents
    assert integral(size**2 * ufl.dx) > 0.3 and integral(size * ufl.dx) == pytest.approx(0.5)
    assert np.abs(parents - x[owned_cells(fine), 0].mean(axis=1)).max(initial=0) < 0.15


@pytest.mark.three_ranks
def test_a_string_comes_to_its_closed_form():
    result = l0.adapt(loaded, unit_mesh(1, 8), 0.3, unknowns=200)
    assert_falls(result)
    assert result.gap < 0.01
    assert result.objective == pytest.approx((0.7**3 - 1) / 24, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "n", "uniform"), [(2, 12, 70), pytest.param(3, 6, 16, marks=pytest.mark.slow)]
)
def test_it_beats_a_larger_uniform_mesh(dim, n, uniform, folder):
    records, path = [], folder / "a.xdmf"
    options = {"unknowns": 3000, "callback": records.append, "output": path}
    result = l0.adapt(model_problem, unit_mesh(dim, n), 0.1, **options)
    assert 2500 < result.u.function_space.dofmap.index_map.size_global <= 3000
    assert [r.iteration for r in records] == list(range(1, result.iterations + 1))
    assert [b[1] < a[1] for a, b in pairwise(result.meshes)] == [True] * (len(result.meshes) - 1)
    assert_feasible(result, 0.1, [dirichlet(result.u)])
    J, u, bcs = model_problem(unit_mesh(dim, uniform))
    assert result.lower_bound < result.objective < l0.minimize(J, u, 0.1, bcs=bcs).objective
    assert path.exists()


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("space", [("Lagrange", 1), ("DG", 0)])
def test_a_fit_closes_in_on_a_disk(space):
    def build(domain):
        u, x = fem.Function(fem.functionspace(domain, space)), ufl.SpatialCoordinate(domain)
        disk = ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.09, 1, 0)
        return (u - disk) ** 2 * ufl.dx(metadata={"quadrature_degree": 6}), u, []

    result = l0.adapt(build, unit_mesh(2, 10), 2.4, unknowns=900, cost="interface")
    assert result.converged and result.support_measure <= 2.4
    assert result.objective < 0.4 * result.meshes[0][1]


@pytest.mark.slow
@pytest.mark.parallel
def test_a_state_equation_with_known_materials():
    def build(domain):
        u, y, x = p1(domain), p1(domain), ufl.SpatialCoordinate(domain)
        v, data = ufl.TestFunction(y.function_space), ufl.conditional(x[0] + x[1] / 3 < 0.6, 1, 0)
        J = (y - data) ** 2 * ufl.dx(metadata={"quadrature_degree": 6})
        return l0.PDEConstrained(J, (y - u) * v * ufl.dx, state=y), u, [], {"levels": [0, 1]}

    result = l0.adapt(build, unit_mesh(2, 8), 1.2, unknowns=400, cost="interface")
    assert set(result.u.x.array) <= {0, 1} and result.support_measure <= 1.2
    assert result.objective < 0.4 * result.meshes[0][1]


@pytest.mark.parallel
def test_a_first_mesh_that_is_too_coarse_is_refined():
    def build(domain):
        u = p1(domain)
        data = fem.Function(u.function_space)
        data.interpolate(lambda x: x[0])
        ends = fem.locate_dofs_geometrical(u.function_space, lambda x: abs(x[0] - 0.5) > 0.499)
        return dirichlet_energy(u), u, [fem.dirichletbc(data, ends)]

    result = l0.adapt(build, unit_mesh(1, 4), 0.125, unknowns=40)
    assert result.objective == pytest.approx(0.5 / 0.125)


@pytest.mark.parallel
@pytest.mark.parametrize(("stage", "meshes"), [("initial", 2), ("finish", 1)])
def test_a_stopped_run_says_so_and_keeps_its_best(stage, meshes):
    def stop(record):
        return record.stage == stage

    with pytest.warns(l0.ConvergenceWarning, match="callback"):
        result = l0.adapt(loaded, unit_mesh(1, 8), 0.3, callback=stop)
    assert len(result.meshes) == meshes
    assert_falls(result)


@pytest.mark.parallel
def test_bad_input():
    domain = unit_mesh(2, 4)
    boxes = mesh.create_unit_square(WORLD, 4, 4, mesh.CellType.quadrilateral)
    for arguments, options, error, message in (
        ((loaded, domain, 0.5), {"unknowns": 20}, ValueError, "less than the 25"),
        ((loaded, domain, 0.5), {"unknowns": 1e4}, TypeError, "whole number"),
        ((loaded, domain, 2), {}, ValueError, "K = 2"),
        ((loaded, boxes, 0.5), {}, ValueError, "quadrilaterals"),
        ((loaded, domain, 0.5), {"cost": p1(domain)}, ValueError, "belongs to one mesh"),
        ((lambda _: loaded(unit_mesh(2, 4)), domain, 0.5), {}, ValueError, "mesh that it is given"),
        ((lambda m: loaded(m)[0], domain, 0.5), {}, TypeError, "must return"),
    ):
        with pytest.raises(error, match=message):
            l0.adapt(*arguments, **options)
