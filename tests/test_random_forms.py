"""Whatever the form and the solver options, a result that claims something is right."""

import os

import numpy as np
import pytest

import dolfin_l0 as l0

from benchmarks.problems.meshes import WORLD
from random_forms import Reference, drawn, random_options

COUNT = int(os.environ.get("DOLFIN_L0_RANDOM_FORMS", 12))  # seed 26 has Chebyshev diverge


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::dolfin_l0.ConvergenceWarning")
@pytest.mark.parametrize(
    "seed",
    [pytest.param(s, marks=[pytest.mark.slow] * (s > 0)) for s in sorted({*range(COUNT), 26})],
)
def test_no_wrong_answer_without_a_word(seed, record_property):
    case, reference, random = drawn(seed, WORLD), Reference(seed), np.random.default_rng(seed)
    minimum, rounding, endings = reference.minimum(), 1e-8 * reference.scale, []
    for options in [None, *(random_options(random) for _ in range(5))]:
        of_state, of_steps = (
            (options, None) if case.F and random.random() < 0.7 else (None, options)
        )
        try:
            result = l0.minimize(
                case.objective(of_state), case.u, case.K, bcs=case.bcs, petsc_options=of_steps
            )
        except (ValueError, l0.SolverError):
            assert options or not reference.convex
            endings.append("refused")
            continue
        endings.append("converged" if result.converged else "short")
        if "sum of its terms" in result.message:
            continue
        assert result.converged or options or not reference.convex, result.message
        assert result.objective == pytest.approx(reference.at(case.u), abs=rounding), options
        if result.lower_bound is not None:
            assert result.lower_bound <= minimum + rounding, options
        if result.converged and reference.convex:
            assert result.objective >= minimum - rounding, options
            assert (
                l0.check_stationarity(case.objective(), case.u, case.K, case.bcs).vertex_residual
                < 1e-3
            )
    record_property("endings", " ".join(endings))
