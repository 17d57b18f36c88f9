"""Designs, against optimality criteria with a threshold."""

import numpy as np
import pytest
from scipy.ndimage import label
from ufl import dx

import dolfin_l0 as l0

from benchmarks.problems.designs import beam, heat_sink, yoke
from benchmarks.problems.functions import integral, owned


def outline(picture):
    return sum(np.abs(np.diff(picture, axis=k)).sum() for k in (0, 1)) / picture.shape[1]


def test_a_heat_sink_beats_the_rival_at_its_outline():
    (f, K), design = heat_sink(20).rival(0.4), heat_sink(20)
    result = l0.minimize(
        design.objective, design.u, K, levels=[0, 1], constraints=[design.volume(0.4)]
    )
    picture = design.picture()
    assert result.objective < f and picture.sum() <= 160 and outline(picture) <= K + 1e-12
    assert set(picture.ravel()) == {0, 1} and result.constraints[0].multiplier > 0


@pytest.mark.parallel
def test_a_design_within_bounds_has_its_exact_volume():
    design = heat_sink(12)
    volume = l0.Constraint(design.u * dx, 0.31, 0.31)
    result = l0.minimize(design.objective, design.u, 3, bounds=(0, 1), constraints=[volume])
    assert design.picture().mean() == pytest.approx(0.31, rel=1e-12)
    design.u.x.array[:] = 0.31
    assert result.objective < 0.4 * l0.evaluate(design.objective, design.u)[0]


@pytest.mark.slow
def test_sparse_values_are_a_volume():
    (f, _), design = heat_sink(16).rival(0.4), heat_sink(16)
    result = l0.minimize(design.objective, design.u, 0.4, sparse="value", levels=[0, 1])
    assert result.objective < f and design.picture().mean() <= 0.4


@pytest.mark.slow
@pytest.mark.parallel
def test_the_least_volume_for_a_temperature():
    design = heat_sink(16)
    heat, u = design.objective, design.u
    f = l0.minimize(heat, u, 4, levels=[0, 1], constraints=[design.volume(0.4)]).objective
    volume = l0.PDEConstrained(u * dx, heat.F, state=heat.state, bcs=heat.bcs)
    result = l0.minimize(volume, u, 4, levels=[0, 1], constraints=[l0.Constraint(heat.J, upper=f)])
    assert integral(heat.J) <= 1.0001 * f and result.objective < 0.46


def test_an_objective_of_your_own_is_known_for_a_design():
    design = heat_sink(12)

    class Own(l0.Objective):
        def value(self, u):
            return l0.evaluate(design.objective, u)[0]

        def gradient(self, u):
            return owned(l0.evaluate(design.objective, u)[1])

    stages = []

    def look(record):
        stages.append(record.stage)
        return len(stages) > 3

    with pytest.warns(l0.ConvergenceWarning):
        result = l0.minimize(
            Own(), design.u, 3, levels=[0, 1], constraints=[design.volume(0.4)], callback=look
        )
    assert stages[-1] == "layout" and result.constraints[0].value <= 0.4


@pytest.mark.slow
def test_a_tight_budget_leaves_a_beam_in_one_piece():
    design = beam(16)
    limits = {"levels": [0, 1], "constraints": [design.volume(0.4)]}
    tight, ample = l0.sweep(design.objective, design.u, [6, 11], **limits)
    design.u.x.array[:] = tight.u.x.array
    pieces = label(design.picture(), np.ones((3, 3)))[0]
    assert pieces[-1, 7:9].max() in pieces[0][pieces[0] > 0]
    assert ample.objective < tight.objective < 4 * ample.objective


def test_a_design_resumes_within_its_layout(folder):
    def run(**options):
        design = heat_sink(10)
        limits = {"levels": [0, 1], "constraints": [design.volume(0.4)]}
        return l0.minimize(design.objective, design.u, 3, **limits, **options)

    with pytest.warns(l0.ConvergenceWarning):
        first = run(checkpoint=folder / "a", callback=lambda record: record.iteration == 90)
    second, whole = run(checkpoint=folder / "a"), run()
    assert second.history[:90] == first.history
    assert sum(record.stage == "layout" for record in second.history) == 120
    assert second.objective < 1.1 * whole.objective


@pytest.mark.slow
def test_a_short_outline_does_not_cut_off_the_end_of_an_arm():
    """The search has to beat a yoke of three rectangles, given a tenth more outline."""
    magnet, found = yoke(20), []
    x, z, _ = magnet.u.function_space.tabulate_dof_coordinates().T
    legs = (x < 0.6) | ((x > 1.2) & (z > 0.1))
    magnet.u.x.array[:] = (x > 0.35) & (x < 1.35) & (z < 0.35) & (legs | (z > 0.25))
    plain = l0.evaluate(magnet.objective, magnet.u)[0]
    K = l0.Sparsity(magnet.u.function_space).support_measure(magnet.u)
    known = {"levels": [0, 1], "bounds": magnet.bounds, "constraints": [magnet.volume(0.22)]}
    for seed in range(3):
        magnet.u.x.array[:] = 0
        found.append(l0.minimize(magnet.objective, magnet.u, 1.1 * K, seed=seed, **known).objective)
    assert np.median(found) < plain < 0
