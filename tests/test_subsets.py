"""Features combine, in every entry point."""

import numpy as np
import pytest

import dolfin_l0 as l0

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
