"""The default method, against closed forms, enumeration and changes of units."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import dirichlet, integral, like, p1
from benchmarks.problems.meshes import WORLD, arrays, from_arrays, layouts, sphere, unit_mesh
from benchmarks.problems.model_problem import model_problem
from benchmarks.problems.tiny import tiny_problem
from helpers import assert_feasible, dirichlet_energy


def solve(J, u, K, bcs=(), **options):
    result = l0.minimize(J, u, K, bcs=bcs, **options)
    assert_feasible(result, K, bcs)
    assert result.objective == pytest.approx(integral(J), rel=1e-8, abs=1e-16)
    assert l0.check_stationarity(J, u, K, bcs)
    return result


def ends(x):
    return np.isclose(abs(x[0] - 0.5), 0.5)


@pytest.mark.parallel
def test_model_problem_on_right_triangles():
    J, u, bcs = model_problem(unit_mesh(2, 128))
    result = solve(J, u, 0.1, bcs)
    assert result.objective <= -0.01005
    assert result.lower_bound == pytest.approx(-0.010508, rel=0.01)
    assert f"gap {result.gap:.2%}" in result.summary()


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("n", "grading"), [(64, 1), (110, 2)])
def test_a_band_one_cell_wide_is_closed(n, grading):
    """The result is better than every square plateau that fits."""
    domain, K = unit_mesh(2, n), 0.05
    domain.geometry.x[:] = abs(domain.geometry.x) ** grading
    u, rival = p1(domain), 0.0
    distance = abs(u.function_space.tabulate_dof_coordinates()[:, :2] - 0.5).max(axis=1)
    for half in np.linspace(0.2, 0.49, 12):
        u.x.array[:] = distance < half
        if integral(ufl.conditional(inner(grad(u), grad(u)) > 1e-9, 1, 0) * dx) <= K:
            rival = min(rival, -(integral(u * dx) ** 2) / integral(dirichlet_energy(u)) / 4)
    result = solve(dirichlet_energy(u) - u * dx, u, K, [dirichlet(u)])
    assert result.objective < rival < 0


@pytest.mark.parallel
@pytest.mark.parametrize("grading", [1, 2])
def test_interval_has_its_closed_form_on_any_grading(grading):
    domain = unit_mesh(1, 3000)
    domain.geometry.x[:] = abs(domain.geometry.x) ** grading
    u, exact = p1(domain), -(1 - 0.7**3) / 24
    result = solve(dirichlet_energy(u) - u * dx, u, 0.3, [dirichlet(u)])
    assert result.objective == pytest.approx(exact, rel=2e-3)
    assert 1.01 * exact < result.lower_bound <= result.objective


@pytest.mark.slow
def test_disk_has_its_closed_form():
    domain = mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [96, 96])
    x = domain.geometry.x
    x[:, :2] *= np.sqrt(1 - x[:, 1::-1] ** 2 / 2)
    u, K = p1(domain), 0.8
    result = solve(dirichlet_energy(u) - u * dx, u, K, [dirichlet(u)])
    assert result.objective == pytest.approx(-np.pi * (1 - (1 - K / np.pi) ** 2) / 16, rel=0.03)


@pytest.mark.parallel
def test_tied_gradients_form_one_band():
    u = p1(unit_mesh(2, 90))
    result = solve(dirichlet_energy(u), u, 0.2, [dirichlet(u, lambda x: x[0].round(9), ends)])
    assert result.objective == pytest.approx(1 / 0.4, rel=0.1)
    assert result.lower_bound == pytest.approx(1 / 0.4, rel=0.01)


@pytest.mark.parallel
@pytest.mark.slow
def test_tiny_problems_against_enumeration():
    hits = feasible = 0
    for seed in range(55 if WORLD.size == 1 else 6):
        J, u, bcs, K, best = tiny_problem(seed)
        if np.isinf(best):
            with pytest.raises(l0.InfeasibleError):
                l0.minimize(J, u, K, bcs=bcs)
            continue
        result, rounding = solve(J, u, K, bcs), 1e-9 * abs(best) + 1e-15
        assert result.lower_bound - rounding <= best <= result.objective + rounding
        hits, feasible = hits + (result.objective <= best + rounding), feasible + 1
    assert hits >= 0.6 * feasible


@pytest.mark.slow
def test_units_do_not_matter():
    def rescaled(weight=1.0, load=1.0, length=1.0):
        domain = unit_mesh(2, 48)
        domain.geometry.x[:] *= length
        a, b, c = (fem.Constant(domain, value) for value in (weight, load, length))
        u, x = p1(domain), ufl.SpatialCoordinate(domain) / c
        J = a * (0.5 * inner(grad(u), grad(u)) - b * ufl.sin(5 * x[0]) * x[1] * u) * dx
        result = l0.minimize(J, u, 0.15 * length**2, bcs=[dirichlet(u)])
        return np.array([result.objective, result.lower_bound]) / (weight * load**2 * length**4)

    reference = rescaled()
    for change in ("weight", "load", "length"):
        for factor in (1e-6, 1e6):
            assert rescaled(**{change: factor}) == pytest.approx(reference, rel=0.01)


def terms(u):
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    slope, load = inner(grad(u), grad(u)), ufl.cos(ufl.pi * x[0]) * (1 + x[1]) * u * dx
    a = ufl.as_matrix([[2 + x[0], 1], [1, 3]])
    return {
        "anisotropic, Robin": (
            inner(a * grad(u), grad(u)) * dx + (u**2 - x[0] * u) * ufl.ds - load,
            False,
            True,
        ),
        "pure Neumann": (slope * dx - load, False, True),
        "4-Laplacian": (slope**2 * dx - load, True, False),
        "3-Laplacian": (slope**1.5 * dx - load, True, False),
        "kink": (slope * dx + ufl.max_value(u, 0) ** 2 * 50 * dx - load, True, False),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "anisotropic, Robin",
        "3-Laplacian",
        "kink",
        *(
            pytest.param(name, marks=pytest.mark.parallel)
            for name in ("pure Neumann", "4-Laplacian")
        ),
    ],
)
def test_other_energies(name):
    u = p1(unit_mesh(2, 72 if name in ("anisotropic, Robin", "pure Neumann") else 9))
    J, held, bounded = terms(u)[name]
    result = solve(J, u, 0.3, [dirichlet(u)] if held else [])
    assert result.objective < 0
    assert result.gap < 0.06 if bounded else result.lower_bound is None
    if name == "pure Neumann":
        assert abs(integral(u * dx)) < 1e-12


def test_submesh_with_an_objective_on_its_boundary_only():
    whole = unit_mesh(2, 8)
    half = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 0.51))[0]
    u = p1(half)
    J = (u - ufl.SpatialCoordinate(half)[1]) ** 2 * ufl.ds
    assert solve(J, u, 0.13).objective < 0.2 * solve(J, u, 0).objective


@pytest.mark.slow
def test_surface_and_volume():
    u = p1(sphere(WORLD, 4))
    z = ufl.SpatialCoordinate(u.function_space.mesh)[2]
    # The flux is sqrt(1 - z²) / 2, so the best support is the belt |z| < K / 4π = 0.3.
    result = solve(dirichlet_energy(u) - z * u * dx, u, 1.2 * np.pi)
    assert result.objective == pytest.approx(-np.pi / 2 * (0.3 - 0.3**3 / 3), rel=0.06)
    J, u, bcs = model_problem(unit_mesh(3, 16))
    assert solve(J, u, 0.4, bcs).gap < 0.12


@pytest.mark.slow
@pytest.mark.parallel
def test_vector_unknown_with_a_condition_on_one_component():
    u = p1(unit_mesh(2, 64), shape=(2,))
    V = u.function_space
    facets = mesh.locate_entities_boundary(V.mesh, 1, ends)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, facets), V.sub(0))
    x = ufl.SpatialCoordinate(V.mesh)
    J = dirichlet_energy(u) + (inner(u, u) - u[0] - x[1] * u[1]) * dx
    assert solve(J, u, 0.3, [bc]).gap < 0.05


def test_no_strong_bound_is_claimed_for_a_negative_reaction():
    J, u, bcs = model_problem(unit_mesh(2, 12))
    assert solve(J - 2 * u**2 * dx, u, 0.4, bcs).lower_bound is None


@pytest.mark.three_ranks
def test_regions_span_ranks():
    values = []
    for domain in layouts(1, 1500):
        J, u, bcs = model_problem(domain)
        values.append(solve(J, u, 0.2, bcs).objective)
    assert values == pytest.approx([values[0]] * 3, rel=1e-3)


@pytest.mark.parallel
def test_extreme_budgets():
    J, u, bcs = model_problem(unit_mesh(2, 8))
    for K in (0, 1e-300, 1 / 128):
        assert solve(J, u, K, bcs).objective == 0
    J = dirichlet_energy(u) + 0.5 * (u - like(u, lambda x: x[0])) ** 2 * dx
    result = solve(J, u, 0)
    assert np.allclose(u.x.array, 0.5)
    assert result.gap == 0


@pytest.mark.parallel
def test_infeasible_data_are_named():
    u = p1(unit_mesh(2, 10), lambda x: 7 + 0 * x[0])
    with pytest.raises(
        l0.InfeasibleError, match=r"force a support of at least 0\.11, more than K = 0\.05"
    ):
        l0.minimize(dirichlet_energy(u), u, 0.05, bcs=[dirichlet(u, lambda x: x[0].round(9))])
    with pytest.raises(l0.InfeasibleError, match=r"No function was found.*K = 0\.09"):
        l0.minimize(dirichlet_energy(u), u, 0.09, bcs=[dirichlet(u, lambda x: x[0].round(9), ends)])
    assert np.allclose(u.x.array, 7)
    assert solve(
        dirichlet_energy(u), u, 0.1, [dirichlet(u, lambda x: x[0].round(9), ends)]
    ).objective == pytest.approx(5)


def test_rounding_in_the_data_is_pointed_out():
    u = p1(unit_mesh(2, 6))
    bc = dirichlet(u, lambda x: 1 + 1e-15 * (x[0] > 0.4))
    assert "differ by rounding" in solve(dirichlet_energy(u), u, 0.4, [bc]).message


@pytest.mark.slow
def test_a_feasible_start_is_never_made_worse():
    J, u, bcs = model_problem(unit_mesh(2, 64))
    first = solve(J, u, 0.1, bcs)
    second = solve(J, u, 0.1, bcs, initial=u)
    assert second.objective <= first.objective + 1e-14
    assert "continuation" not in {record.stage for record in second.history}
    assert second.lower_bound == pytest.approx(first.lower_bound)


@pytest.mark.parallel
def test_sweep_falls_with_the_budget():
    J, u, bcs = model_problem(unit_mesh(1, 2000))
    curve = l0.sweep(J, u, [0.5, 0, 1, 0.1], bcs=bcs)
    assert [result.K for result in curve] == [0.5, 0, 1, 0.1]
    assert curve[1].objective > curve[3].objective > curve[0].objective > curve[2].objective
    assert not u.x.array.any()
    for result in curve:
        assert_feasible(result, result.K, bcs)
    assert curve[0].objective == pytest.approx(l0.minimize(J, u, 0.5, bcs=bcs).objective, rel=1e-3)


@pytest.mark.parallel
def test_stationarity_tells_the_cases_apart():
    u = p1(unit_mesh(1, 40))
    J, bcs = dirichlet_energy(u) - u * dx, [dirichlet(u)]
    l0.minimize(J, u, 0.5, bcs=bcs)
    report = l0.check_stationarity(J, u, 0.5, bcs)
    assert report.stationary and report.conclusive and report.exactly_feasible
    assert report.criticality < 1e-9
    assert not l0.check_stationarity(J, u, 0.4, bcs).feasible
    assert "slack could set free" in l0.check_stationarity(J, u, 0.6, bcs).message
    u.x.array[u.x.array > 0.0937] += 1e-4
    assert l0.check_stationarity(J, u, 0.5, bcs).region_residual > 1e-4
    u.x.array[:] = 1
    assert "Dirichlet" in l0.check_stationarity(J, u, 0.5, bcs).message

    J, u, bcs = model_problem(unit_mesh(2, 8))
    report = l0.check_stationarity(J, u, 0.02, bcs)  # two cells free no vertex
    assert report.stationary and not report.conclusive


@pytest.mark.parallel
@pytest.mark.slow
def test_random_problems_end_feasible_or_in_a_clear_error():
    for seed in range(24 if WORLD.size == 1 else 6):
        random = np.random.default_rng(seed)
        dim = seed % 3 + 1
        points, cells = arrays(dim, int(random.integers(2, (30, 7, 4)[dim - 1])))
        points = abs(points) ** random.uniform(0.7, 2)
        cells = cells[random.random(len(cells)) < 0.9 + 0.1 * (seed % 2)]  # holes, or several parts
        used, cells = np.unique(cells, return_inverse=True)
        u = p1(from_arrays(points[used], cells.reshape(-1, dim + 1)))
        domain, k = u.function_space.mesh, random.normal(size=(3, 3)) * 4
        a, c = (
            fem.Constant(domain, random.choice(values)) for values in ([1e-5, 1.0, 1.0], [0.0, 1.0])
        )
        load = like(u, lambda x, k=k: np.sin(k[0] @ x))
        J = (0.5 * a * inner(grad(u), grad(u)) + 0.5 * c * u**2 - load * u) * dx
        steps = random.integers(0, 3)
        bc = dirichlet(
            u,
            lambda x, k=k, s=steps: np.round(s * np.cos(k[1] @ x)),
            lambda x, k=k: np.sin(k[2] @ x) > 0.6,
        )
        K = random.choice([0, 1, *random.random(6)]) * integral(fem.Constant(domain, 1.0) * dx)
        sparse = "value" if seed % 4 == 3 else "gradient"
        try:
            result = l0.minimize(J, u, K, bcs=[bc], sparse=sparse)
        except ValueError as error:
            assert isinstance(error, l0.InfeasibleError) or "unbounded below" in str(error)
        else:
            assert_feasible(result, K, [bc], sparse)
            assert l0.check_stationarity(J, u, K, [bc], sparse=sparse)
