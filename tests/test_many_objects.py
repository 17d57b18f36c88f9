"""Many objects at once, and bodies that the data hardly see."""

import numpy as np
import pytest

import dolfin_l0 as l0
from dolfin_l0._backend.tuning import Inverse
from dolfin_l0._methods.default.state_equation import search

from benchmarks.problems import gravity, objects
from benchmarks.problems.meshes import unit_mesh
from benchmarks.problems.planted import planted
from benchmarks.problems.random_problems import random_problem


@pytest.mark.parallel
@pytest.mark.parametrize("levels", [True, False])
def test_thirty_objects_from_a_few_rays(levels):
    result, ratio, overlap = objects.rays(96, seed=101).solve(levels)
    assert result.converged and ratio < 1.01 and overlap > 0.93


@pytest.mark.slow
@pytest.mark.parallel
def test_forty_sources_whose_hessian_has_a_high_rank():
    result, ratio, overlap = objects.grains(64, seed=100).solve(levels=True)
    assert ratio < 1.03 and overlap > 0.95 and result.pde_solves < 3500


@pytest.mark.parametrize("levels", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.medium
def test_buried_bodies_are_found_at_their_depth(levels):
    sizes, errors = [], []
    for survey in map(gravity.section, range(100, 103 if levels else 107)):
        f, outline = survey.true_figures()
        result, error = survey.solve(levels, target=max(survey.target, f))
        assert result.objective <= max(survey.target, f)
        sizes.append(result.K / outline)
        errors.append(error)
    assert np.median(sizes) <= 1.05 and np.median(errors) < 0.7


@pytest.mark.slow
@pytest.mark.parametrize("seed", [103, 106, 120])
def test_known_materials_leave_the_basin_of_the_total_variation(seed):
    """Chains from its minimizer alone end 13 to 27 % above the truth's cost."""
    survey = gravity.section(seed)
    (f, outline), result = survey.true_figures(), survey.solve(True, price=0.3)[0]
    assert result.objective + 0.3 * result.K < 1.1 * (f + 0.3 * outline)


@pytest.mark.slow
def test_the_last_solve_makes_no_spikes_of_a_thin_body():
    """The least f on some supports of this size has an error of 500."""
    case = random_problem(1169)[1]
    result = l0.minimize(case.objective, case.u, case.K)
    assert result.objective < 1.05 * case.true_objective and case.error(case.u) < 10


@pytest.mark.slow
def test_a_source_with_sloping_sides_keeps_them():
    """Its continuation fits the noise, and so ends at a price far below the fees for values."""
    case = planted(
        unit_mesh(2, 32),
        lambda x: np.clip(2 - 6 * np.hypot(x[0] - 0.45, x[1] - 0.55), 0, 1),
        noise=3e-4,
        alpha=0.0,
    )
    result = l0.minimize(case.objective, case.u, case.K)
    assert result.objective < 1.1 * case.true_objective and case.error(case.u) < 0.25


@pytest.mark.slow
def test_precise_data_are_followed_down_to_their_noise():
    """At the budget, the total variation's f is 13 times the truth's, and thin parts are lost."""
    case = random_problem(1008)[1]
    result = l0.minimize(case.objective, case.u, case.K)
    assert result.objective < 1.1 * case.true_objective
    assert min(r.objective for r in result.history if not r.feasible) < 3 * case.true_objective


@pytest.mark.parallel
def test_outlines_too_long_for_any_model_are_left_to_the_continuation(monkeypatch):
    monkeypatch.setattr(Inverse, "MODES", 64)
    monkeypatch.setattr(Inverse, "SPAN", 4)
    monkeypatch.setattr(search, "temper", lambda *_: pytest.fail("chains have run"))
    result, ratio, overlap = objects.grains(48, seed=100).solve(levels=True)
    assert result.converged and ratio < 1.2 and overlap > 0.95 and result.pde_solves < 800
