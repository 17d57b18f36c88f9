"""Adaptive meshes."""

import signal
from itertools import pairwise

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0
from dolfin_l0._backend.compat import owned_cells
from dolfin_l0._backend.refinement import Refinement
from dolfin_l0._steps.marking import Refiner

from benchmarks.problems.functions import dirichlet, integral, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from benchmarks.problems.model_problem import model_problem
from helpers import assert_feasible, dirichlet_energy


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


def tagged(domain):
    """The left half's cells, and two overlapping sets of facets of which one is inside."""
    tdim = domain.topology.dim
    domain.topology.create_connectivity(tdim - 1, tdim)
    left = mesh.locate_entities(domain, tdim, lambda x: x[0] < 0.51)
    sets = [
        mesh.locate_entities(domain, tdim - 1, lambda x, a=a: np.isclose(x[0], a))
        for a in (0, 0, 0.5)
    ]
    facets, values = (
        np.concatenate(sets),
        np.repeat([3, 4, 7], list(map(len, sets))).astype(np.int32),
    )
    order = np.argsort(facets, kind="stable")
    return mesh.meshtags(domain, tdim, left, 5), mesh.meshtags(
        domain, tdim - 1, facets[order], values[order]
    )


def checking_tags(seen):
    def build(domain, *tags):
        for own, expected in zip(tags, tagged(domain), strict=True):
            assert own.dim == expected.dim
            assert np.array_equal([own.indices, own.values], [expected.indices, expected.values])
        seen.append(domain.topology.index_map(0).size_global)
        u, dx = p1(domain), ufl.dx(domain, subdomain_data=tags[0])
        dofs = fem.locate_dofs_topological(
            u.function_space, tags[1].dim, tags[1].indices[tags[1].values == 4]
        )
        return dirichlet_energy(u) - u * dx(5), u, [fem.dirichletbc(0.0, dofs, u.function_space)]

    return build


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "dim", [pytest.param(1, marks=pytest.mark.slow), 2, pytest.param(3, marks=pytest.mark.slow)]
)
def test_tags_are_refined_along(dim):
    domain, seen = unit_mesh(dim, 4), []
    l0.adapt(checking_tags(seen), domain, 0.3, unknowns=4 * 5**dim, tags=tagged(domain))
    assert len(seen) >= 2
    with pytest.raises(ValueError, match="tags must belong to domain"):
        l0.adapt(checking_tags(seen), unit_mesh(dim, 4), 0.3, tags=tagged(domain))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "K"), [({"price": 0.245 / 4}, 0.3), ({"target": (0.7**3 - 1) / 24}, 0.3)]
)
def test_a_string_finds_its_budget(goal, K):
    """f is ((1 - K)³ - 1) / 24, whose slope at 0.3 is that price."""
    result = l0.adapt(loaded, unit_mesh(1, 8), unknowns=100, **goal)
    assert pytest.approx(K, abs=0.03) == result.K and result.price == goal.get("price")
    with pytest.raises(ValueError, match="exactly one of"):
        l0.adapt(loaded, unit_mesh(1, 8), K, **goal)


@pytest.mark.slow
@pytest.mark.parallel
def test_measurements_with_an_automatic_price():
    random = np.random.default_rng(0)
    points = random.random((1500, 2))
    values = (np.hypot(*(points - 0.5).T) < 0.3) + 2 + 0.3 * random.standard_normal(1500)

    def build(domain):
        u, c = p1(domain), fem.Constant(domain, 1.0)
        sensors = l0.PointData(u + c, points, values, 0.3)
        return sensors, u, [dirichlet(u)], {"parameters": [c]}

    result = l0.adapt(build, unit_mesh(2, 12), price="auto", cost="interface", unknowns=600)
    assert len(result.meshes) > 1 and result.parameters[0] == pytest.approx(2, abs=0.04)
    assert pytest.approx(0.6 * np.pi, rel=0.3) == result.K
    assert integral(result.u * ufl.dx) == pytest.approx(0.09 * np.pi, rel=0.08)


@pytest.mark.slow
@pytest.mark.three_ranks
@pytest.mark.parametrize("writers", ["all ranks", "one rank"])
def test_a_run_resumes_on_its_last_mesh(folder, writers):
    seen, options = [], {"unknowns": 400, "checkpoint": folder / "run"}
    comm = WORLD if writers == "all ranks" else WORLD.Split(WORLD.rank)
    first = None
    if comm is WORLD or WORLD.rank == 0:
        domain = unit_mesh(2, 4, comm)
        with pytest.warns(l0.ConvergenceWarning, match="callback"):
            first = l0.adapt(
                checking_tags(seen),
                domain,
                0.3,
                tags=tagged(domain),
                callback=lambda _: len(seen) == 3,
                **options,
            )
        first = first.history, first.meshes
    (history, meshes), later, domain = WORLD.bcast(first), [], unit_mesh(2, 4)
    result = l0.adapt(checking_tags(later), domain, 0.3, tags=tagged(domain), **options)
    assert later[0] == meshes[2][0] and result.meshes[:2] == meshes[:2]
    assert result.history[: len(history)] == history
    assert [r.iteration for r in result.history] == list(range(1, result.iterations + 1))
    assert_falls(result)
    assert result.objective == pytest.approx((0.2**3 - 0.5**3) / 6, rel=0.03)
    assert len(list(folder.glob("run*"))) == 2
    again = l0.adapt(checking_tags(later), domain, 0.3, tags=tagged(domain), **options)
    assert again.objective == pytest.approx(result.objective, rel=1e-3)
    with pytest.raises(ValueError, match="another goal"):
        l0.adapt(checking_tags(later), domain, 0.4, tags=tagged(domain), **options)
    with pytest.raises(ValueError, match="cannot be resumed"):
        J, u, bcs = loaded(domain)
        l0.minimize(J, u, 0.3, bcs=bcs, checkpoint=folder / "run")


def test_a_stop_between_two_meshes_keeps_the_last_result(monkeypatch):
    def build(domain):
        u = p1(domain)
        return l0.PointData(u, np.linspace(0, 1, 9)[:, None], np.arange(9) > 3), u, []

    def refined(*arguments, refine=Refiner.refined):
        signal.raise_signal(signal.SIGINT)
        return refine(*arguments)

    monkeypatch.setattr(Refiner, "refined", refined)
    with pytest.warns(l0.ConvergenceWarning, match="yet to be refined"):
        result = l0.adapt(build, unit_mesh(1, 8), 0.2, unknowns=40)
    assert len(result.meshes) == 1 and result.objective < 1e-12
