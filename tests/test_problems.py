"""The demos' inverse problems, with everything that `minimize` offers."""

import importlib
import inspect

import numpy as np
import pytest

import dolfin_l0 as l0

from helpers import WORLD, assert_feasible, assert_gradient, like

pytestmark = pytest.mark.parallel
SIZES = {
    "permeability": 8,
    "electrodes": 8,
    "initial_value": 8,
    "wave_speed": 5,
    "boundary_flux": 16,
    "stokes": 6,
}


def planted(name):
    """The objective for exact data from its own mesh, with u holding the truth."""
    demo = importlib.import_module(name)
    objective, u, readings = demo.problem(SIZES[name])
    u.interpolate(demo.truth)
    l0.evaluate(objective, u)
    exact = readings.predicted
    objective, u, _ = demo.problem(SIZES[name], exact, 0.003 * np.abs(exact).max())
    u.interpolate(demo.truth)
    return objective, u, like(u, demo.truth)


@pytest.mark.parametrize("name", SIZES)
def test_gradient(name):
    assert len(inspect.getsourcelines(importlib.import_module(name).problem)[0]) <= 30
    objective, u, _ = planted(name)
    u.interpolate(lambda x: 0.3 + 0.2 * np.sin(3 * x[0] + x[1]))
    assert_gradient(objective, u)


@pytest.mark.slow
@pytest.mark.parametrize("name", SIZES)
def test_levels_bounds_a_checkpoint_and_output(name, folder):
    objective, u, truth = planted(name)
    K = l0.Sparsity(u.function_space).support_measure(truth) * (1 + 1e-9)
    levels = np.unique(np.concatenate(WORLD.allgather(truth.x.array)))
    u.x.array[:] = 0
    flat = l0.evaluate(objective, u)[0]
    options = {"bounds": (levels[0], levels[-1]), "checkpoint": folder / "run.l0"}
    with pytest.warns(l0.ConvergenceWarning, match="callback"):
        l0.minimize(objective, u, K, callback=lambda record: record.iteration >= 2, **options)
    u.x.array[:] = 0
    result = l0.minimize(objective, u, K, output=folder / "u.xdmf", **options)
    assert_feasible(result, K)
    assert ((levels[0] <= u.x.array) & (u.x.array <= levels[-1])).all()
    assert result.objective == pytest.approx(l0.evaluate(objective, u)[0], rel=1e-8)
    assert result.objective < 0.05 * flat
    WORLD.barrier()
    assert any('"state' in path.read_text() for path in folder.glob("*.xdmf"))

    u.x.array[:] = 0
    result = l0.minimize(objective, u, K, levels=levels)
    assert_feasible(result, K)
    assert np.isin(u.x.array, levels).all() and result.objective < 0.2 * flat
