"""Features combine, in every entry point."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfin_l0 as l0

from benchmarks.problems.functions import integral, p1
from benchmarks.problems.meshes import unit_mesh
from benchmarks.problems.ruled import whole
from benchmarks.problems.subsets import ENTRIES, Subset, verify

COUNTS = dict(zip(ENTRIES, (24, 8, 6, 6), strict=True))


@pytest.mark.medium
@pytest.mark.parametrize(
    ("entry", "seed"), [(entry, 4 + k) for entry, count in COUNTS.items() for k in range(count)]
)
def test_any_subset_of_the_features(entry, seed):
    assert not verify(seed, entry) > 1.01


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize(("entry", "seed"), [("minimize", 12), ("minimize", 35), ("adapt", 109)])
def test_some_on_two_ranks(entry, seed):
    assert not verify(seed, entry) > 1.01


def constrained(limit):
    """A parameter under a constraint that holds it back, with levels."""
    case = Subset(0, "minimize")
    vars(case).update(has={"levels", "parameters", "constraints"}, line=True, m=1, squares=False)
    vars(case).update(limit=limit, goal="K", options={"levels": [0, 1]})
    return case


@pytest.mark.parallel
@pytest.mark.parametrize("limit", [1, 2])
def test_a_parameter_is_fitted_under_a_constraint(limit):
    ((result, K),) = (case := constrained(limit)).solved()
    assert case.check(result, K) == pytest.approx(1, abs=1e-3)
    z = np.append(whole(result.u), result.parameters[0])
    slope = case.A[:, -1] @ (case.A @ z - case.b)
    assert result.constraints[0].multiplier == pytest.approx(-slope / case.C[0, -1], rel=1e-3)
    assert slope < -1


@pytest.mark.medium
def test_a_stopped_search_for_a_target_keeps_its_parameter(folder):
    objective, u, _, options = (case := constrained(2)).build(case.first_mesh())
    options |= {"levels": [0, 1], "target": 0.3 * case.b @ case.b}
    first = l0.minimize(objective, u, **options)
    options["parameters"][0].value, options["checkpoint"] = 0.0, folder / "run.l0"
    with pytest.warns(l0.ConvergenceWarning):
        l0.minimize(objective, u, callback=lambda r: r.iteration >= first.iterations - 3, **options)
    case.check(result := l0.minimize(objective, u, **options), None)
    assert result.K == first.K and result.objective == pytest.approx(first.objective, rel=1e-3)


@pytest.mark.slow
def test_later_rounds_do_not_bend_a_parameter_to_the_background():
    """Fitted to a constant beside the last round's background, the diffusivity turned negative."""
    random, y = np.random.default_rng(0), p1(domain := unit_mesh(2, 24))
    u = p1(domain, lambda x: 1.0 * (np.hypot(x[0] - 0.4, x[1] - 0.6) < 0.2))
    c, v = fem.Constant(domain, 0.003), ufl.TestFunction(y.function_space)
    F = (c * ufl.inner(ufl.grad(y), ufl.grad(v)) + (y - u) * v) * ufl.dx
    points, volume = random.uniform(0.02, 0.98, (300, 2)), integral(u * ufl.dx)
    l0.evaluate(l0.PDEConstrained(blank := l0.PointData(y, points, 0.0), F, state=y), u)
    data = l0.PointData(y, points, blank.predicted + 0.005 * random.normal(size=300), 0.005)
    u.x.array[:], c.value = 0, 0.002
    result = l0.minimize(
        l0.PDEConstrained(data, F, state=y),
        u,
        price="auto",
        bounds=(-1, 2),
        parameters=[c],
        background=l0.Smooth(0.5, 0.02),
        constraints=[l0.Constraint(u * ufl.dx, upper=0.98 * volume)],
    )
    assert c.value == pytest.approx(0.003, rel=0.3) and len(result.regions()) <= 3
    assert integral(u * ufl.dx) == pytest.approx(0.98 * volume, rel=2e-4)
