"""Unknowns in Q1 and in DG0."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import dg0, dirichlet, integral, like, p1
from benchmarks.problems.meshes import WORLD, layouts, unit_mesh
from benchmarks.problems.model_problem import model_problem
from benchmarks.problems.planted import planted
from benchmarks.problems.tiny import restricted_problem, tiny_problem
from helpers import assert_feasible, assert_gradient, dirichlet_energy

pytestmark = pytest.mark.parallel
QUADS, HEXES = ({"cell_type": mesh.CellType[name]} for name in ("quadrilateral", "hexahedron"))


def box(x):
    return 1.0 * (abs(x[:2] - 0.5) < 0.26).all(axis=0)


def jumps(u):
    """The size of the facets at which a scalar u jumps, by DOLFINx."""
    return integral(ufl.conditional(ufl.eq(u("+"), u("-")), 0, 1) * ufl.dS)


@pytest.mark.parametrize(
    "kind",
    [
        "gradient",
        *(pytest.param(k, marks=pytest.mark.slow) for k in ("value", "bounds", "levels", "cost")),
    ],
)
@pytest.mark.parametrize("space", ["Q1", "DG0"])
@pytest.mark.medium
def test_against_enumeration(space, kind):
    exact = 0
    for seed in range(1, 6):
        if kind in ("gradient", "value"):
            J, u, bcs, K, best = tiny_problem(seed, kind, space)
            options = {"bcs": bcs, "sparse": kind}
        else:
            J, u, K, options, best = restricted_problem(seed, kind, space)
        if np.isinf(best):
            with pytest.raises(l0.InfeasibleError):
                l0.minimize(J, u, K, **options)
            exact += 1
            continue
        result, rounding = l0.minimize(J, u, K, **options), 1e-9 * abs(best) + 1e-14
        assert result.objective >= best - rounding and result.support_measure <= K
        assert result.lower_bound is None or result.lower_bound <= best + rounding
        exact += result.objective <= best + 100 * rounding
    assert exact >= 3


@pytest.mark.slow
def test_materials_on_a_limited_area():
    for seed in range(5):
        J, u, K, options, best = restricted_problem(seed, "levels", "DG0", "value")
        if np.isfinite(best):
            assert l0.minimize(J, u, K, **options).objective == pytest.approx(best, rel=0.05)


@pytest.mark.parametrize(
    ("dim", "cells"), [(2, QUADS), pytest.param(3, HEXES, marks=pytest.mark.slow)]
)
def test_a_layer_has_the_closed_form_of_a_rod(dim, cells):
    """From 0 to 1 across a layer of volume K, f = 1 / (2K)."""
    for domain in layouts(dim, 8, **cells):
        u = p1(domain)
        bcs = [dirichlet(u, lambda x: x[0] > 0.5, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))]
        result = l0.minimize(dirichlet_energy(u), u, 0.25, bcs=bcs)
        assert result.objective == pytest.approx(2, rel=0.05) and result.objective > 2 - 1e-9
        assert 1.9 < result.lower_bound <= 2
        assert_feasible(result, 0.25, bcs)


@pytest.mark.slow
def test_the_model_problem_on_quadrilaterals(folder):
    J, u, bcs = model_problem(unit_mesh(2, 32, **QUADS))
    published = l0.minimize(J, u, 0.1, bcs=bcs, method=l0.DCA())
    result = l0.minimize(J, u, 0.1, bcs=bcs)
    assert -0.0106 < result.lower_bound < result.objective <= published.objective < -0.007
    assert l0.check_stationarity(J, u, 0.1, bcs)
    assert_feasible(result, 0.1, bcs)


def test_a_fit_on_quadrilaterals_moves_straight_outlines():
    u = p1(unit_mesh(2, 24, **QUADS))
    truth = like(u, box)
    data = like(u, lambda x: box(x) + 0.25 * np.sin(4321 * x[0] + 9876 * x[1] ** 2))
    J, K = (u - data) ** 2 * dx, l0.Sparsity(u.function_space).support_measure(truth)
    assert pytest.approx(52 / 24**2) == K
    assert l0.minimize(J, u, K).objective <= integral((truth - data) ** 2 * dx)
    length = l0.Sparsity(u.function_space, cost="interface").support_measure(truth)
    assert length == pytest.approx(52 / 24 * np.pi / 4)


@pytest.mark.parametrize(
    ("dim", "cells"),
    [(1, {}), (2, {}), (2, QUADS), (3, {}), pytest.param(3, HEXES, marks=pytest.mark.slow)],
)
def test_the_budget_of_dg0_is_the_size_of_its_jumps(dim, cells):
    for domain in layouts(dim, 4, **cells):
        u = dg0(domain)
        truth = like(u, lambda x: 2.0 * (x[0] > 0.5) + (x[0] > 0.75))
        assert l0.Sparsity(u.function_space).support_measure(truth) == pytest.approx(2)
        J = (u - truth) ** 2 * dx
        assert l0.minimize(J, u, 2.0).objective < 1e-20
        result = l0.minimize(J, u, 1.0)
        assert result.objective == pytest.approx(1 / 8) and result.support_measure == pytest.approx(
            1
        )
        assert integral(result.support * abs(ufl.SpatialCoordinate(domain)[0] - 0.5) * dx) < 0.07
        assert integral(result.support * dx) >= 1 / 6 - 1e-12
        assert l0.check_stationarity(J, u, 1.0)
    cost = 1 + ufl.SpatialCoordinate(domain)[0]
    assert l0.Sparsity(u.function_space, cost=cost).support_measure(truth) == pytest.approx(3.25)


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "cells"), [(0, {}), (0, QUADS), (1, QUADS)])
def test_a_source_is_found(degree, cells):
    case = planted(unit_mesh(2, 24, **cells), degree=degree)
    result = l0.minimize(case.objective, case.u, case.K)
    assert result.objective <= 1.03 * case.true_objective and case.error(case.u) < 0.4
    if degree == 0:
        assert (
            jumps(case.u) == pytest.approx(result.support_measure)
            and jumps(case.u) <= 1.000001 * case.K
        )
    else:
        assert_feasible(result, case.K)
    result = l0.minimize(case.objective, case.u, target=case.true_objective)
    assert result.support_measure <= 1.1 * case.K


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "cells"), [(2, QUADS), (3, HEXES)])
def test_sensors_in_distorted_cells(dim, cells):
    domain = unit_mesh(dim, 3, **cells)
    x = domain.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * x[:, 1]
    u, y = dg0(domain), p1(domain, lambda x: 1 + x[0] - 2 * x[1])
    points = np.vstack([np.random.default_rng(0).random((20, dim)), np.ones(dim)])
    l0.evaluate(sensors := l0.PointData(y, points, 0), y)
    assert sensors.predicted == pytest.approx(1 + points[:, 0] - 2 * points[:, 1])
    with pytest.raises(ValueError, match="outside the mesh"):
        l0.PointData(y, [np.full(dim, 1.001)], 0)
    v = ufl.TestFunction(y.function_space)
    F = (ufl.exp(u) * inner(grad(y), grad(v)) - v) * dx(degree=2)
    assert_gradient(l0.PDEConstrained(sensors, F, state=y, bcs=[dirichlet(y)]), u)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "dim", "cells"), [(p1, 2, QUADS), (p1, 3, HEXES), (dg0, 2, {}), (dg0, 1, {})]
)
def test_files_pictures_and_checkpoints(make, dim, cells, folder):
    u = make(unit_mesh(dim, 6, **cells), shape=(2,))
    data = like(u, lambda x: np.array([x[0] + x[1] ** 2, 1.0 * (x[0] > 0.5)]))
    J, K = (u - data) ** 2 * dx, 2.0 if make is dg0 else 0.4
    with pytest.warns(l0.ConvergenceWarning):
        part = l0.minimize(J, u, K, checkpoint=folder / "run.l0", callback=lambda _: True)
    result = l0.minimize(J, u, K, checkpoint=folder / "run.l0", output=folder / "u.xdmf")
    assert result.history[: part.iterations] == part.history and result.objective <= part.objective
    result.write(folder / "u.pvd")
    WORLD.barrier()
    for name in ("u.xdmf", "u.pvd"):
        assert integral(1 * dx(l0.read_mesh(folder / name).mesh)) == pytest.approx(1)
    pytest.importorskip("pyvista")
    result.plot(folder / "u.png")
    assert (folder / "u.png").stat().st_size > 5000


def test_what_dg0_cannot_do_is_refused():
    u = dg0(domain := unit_mesh(2, 3))
    energy, fit = inner(grad(u), grad(u)), (u - fem.Constant(domain, 1.0)) ** 2 * dx
    for J, options, message in (
        ((energy - u) * dx, {}, "gradient energy is lost"),
        (energy * dx(domain) + fit, {}, "gradient energy is lost"),
        (fit, {"method": l0.DCA()}, "continuous functions"),
        (fit, {"K": 100}, "length or area of the jumps"),
    ):
        with pytest.raises(ValueError, match=message):
            l0.minimize(J, u, **{"K": 1} | options)
