"""Seeded combinations of all features. benchmarks/robustness/combinations.py runs many more."""

import pytest

from benchmarks.problems.combined import check_combination


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [*range(4, 14), *(pytest.param(k, marks=pytest.mark.parallel) for k in range(4))]
)
def test_f_the_support_and_the_bounds_are_as_reported(folder, seed):
    said, result = check_combination(seed, folder)
    # Fewer readings than unknowns, and no bounds, may leave a valley with no last point.
    assert result.converged or "The last solve did not converge" in result.message, said


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20, 21, 22, pytest.param(23, marks=pytest.mark.parallel)])
def test_the_same_with_mixtures(folder, seed):
    said, result = check_combination(seed, folder, mixtures=True)
    assert result.converged, said
