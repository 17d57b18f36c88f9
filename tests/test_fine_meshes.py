"""Large and graded meshes, on which the default method takes fewer and longer steps."""

import numpy as np
import pytest
from dolfinx import mesh

import dolfin_l0 as l0

from benchmarks.problems.meshes import unit_mesh
from benchmarks.problems.model_problem import model_problem
from helpers import assert_feasible

pytestmark = [pytest.mark.slow, pytest.mark.parallel]


@pytest.fixture(scope="module")
def graded():
    """The model problem, on a mesh that was refined at its support and then along its edge."""
    J, u, bcs = model_problem(domain := unit_mesh(2, 64))
    for step in range(4):
        cells = u.function_space.dofmap.list
        marked = l0.minimize(J, u, 0.1, bcs=bcs).support.x.array > 0
        if step >= 2:
            marked &= np.isin(cells, cells[~marked]).any(axis=1)
        domain.topology.create_connectivity(2, 1)
        chosen = np.flatnonzero(marked).astype(np.int32)
        edges = mesh.compute_incident_entities(domain.topology, chosen, 2, 1)
        J, u, bcs = model_problem(domain := mesh.refine(domain, edges)[0])
    return J, u, bcs, l0.minimize(J, u, 0.1, bcs=bcs)


def test_a_graded_mesh_beats_the_papers_with_a_tenth_of_the_vertices(graded):
    J, u, bcs, result = graded
    assert u.function_space.dofmap.index_map.size_global < 30_400
    assert result.objective < -0.0105  # the paper has -0.010399 at 1/h = 512
    assert result.gap < 0.01 and result.support_measure > 0.0999
    assert_feasible(result, 0.1, bcs)
    assert l0.check_stationarity(J, u, 0.1, bcs)


def test_a_run_on_a_graded_mesh_repeats_exactly(graded):
    J, u, bcs, result = graded
    assert l0.minimize(J, u, 0.1, bcs=bcs).objective == result.objective


@pytest.mark.parametrize("stage", ["relaxation", "continuation"])
def test_steps_with_momentum_resume(graded, folder, stage):
    J, u, bcs, whole = graded
    steps = [record.iteration for record in whole.history if record.stage == stage]
    options = {"bcs": bcs, "checkpoint": folder / "run.l0"}
    with pytest.warns(l0.ConvergenceWarning):
        l0.minimize(J, u, 0.1, callback=lambda record: record.iteration == steps[4], **options)
    resumed = l0.minimize(J, u, 0.1, **options)
    assert resumed.converged and resumed.objective == pytest.approx(whole.objective, rel=2e-3)
    assert abs(sum(record.stage == stage for record in resumed.history) - len(steps)) <= 4


def test_thin_bands_on_a_large_mesh_do_not_collapse():
    J, u, bcs = model_problem(unit_mesh(2, 360))
    result = l0.minimize(J, u, 0.02, bcs=bcs)
    assert result.gap < 0.2 and result.support_measure > 0.0199
    assert_feasible(result, 0.02, bcs)
