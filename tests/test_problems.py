"""The demos' inverse problems: their readings, their gradients, and all that `minimize` offers."""

import importlib

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import spsolve

import dolfin_l0 as l0

from benchmarks.problems.functions import like
from benchmarks.problems.meshes import WORLD
from helpers import assert_feasible, assert_gradient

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


def readings_of(name, n, values):
    objective, u, readings = importlib.import_module(name).problem(n)
    u.interpolate(values if callable(values) else lambda x: np.full(x.shape[1], values))
    l0.evaluate(objective, u)
    return readings.predicted


def cosines(points, count=60):
    """The Neumann Laplacian's orthonormal modes on the unit square, and their eigenvalues."""
    k = np.pi * np.arange(count)
    a, b = (np.cos(np.outer(x, k)) * np.sqrt(2 - (k == 0)) for x in points.T)
    return (a[:, :, None] * b[:, None]).reshape(len(points), -1), np.add.outer(k**2, k**2).ravel()


def midpoints(n):
    return (np.indices((n, n)).reshape(2, -1).T + 0.5) / n


def test_heads_in_a_uniform_aquifer():
    x = np.random.default_rng(1).random((300, 2))[:, 0]
    exact = 1 - x + np.exp(-0.7) * x * (1 - x) / 2
    assert readings_of("permeability", 16, 0.7) == pytest.approx(exact, abs=1e-3)


def test_temperatures_under_a_flux_of_one_mode():
    exact = np.cos(np.pi * np.linspace(0.01, 0.99, 40)) * np.sinh(0.95 * np.pi) / np.cosh(np.pi)
    found = readings_of("boundary_flux", 32, lambda x: np.pi * np.cos(np.pi * x[0]))
    assert found == pytest.approx(exact, abs=0.01)


def test_the_decay_of_one_mode():
    exact = np.cos(2 * np.pi * midpoints(30)[:, 0]) / (1 + 2e-4 * 4 * np.pi**2) ** 20
    found = readings_of("initial_value", 40, lambda x: np.cos(2 * np.pi * x[0]))
    assert found.ravel() == pytest.approx(exact, abs=0.01)


def test_voltages_against_a_fourier_series():
    place = (np.arange(16 * 40) + 0.5) / 160  # along the boundary, from the origin
    corners = np.array([0, 1, 1 + 1j, 1j, 0])
    modes, rates = cosines(np.interp(place, np.arange(5), corners).view(float).reshape(-1, 2))
    means = modes.reshape(16, 40, -1).mean(axis=1)[:, 1:]
    green = np.exp(-0.5) / 4 * (means / rates[1:]) @ means.T
    voltages = green - np.roll(green, -7, axis=0)
    undriven = ~np.isin((np.arange(16) - np.arange(16)[:, None]) % 16, [0, 1, 7, 8])
    exact = (voltages - np.roll(voltages, 1, axis=1))[undriven]
    assert readings_of("electrodes", 32, 0.5)[undriven] == pytest.approx(
        exact, abs=0.02 * exact.max()
    )


def test_traces_against_a_sum_of_modes():
    modes, rates = cosines(points := midpoints(60), 20)
    source = np.exp(-((points - [0.1, 0.2]) ** 2).sum(axis=1) / 0.02) @ modes / 60**2
    stiffness, states = np.exp(0.3) * rates * 0.05**2 / 4, [0 * rates] * 2
    for t in (0.05 * np.arange(1, 37) - 0.45) / 0.18:
        load = 0.05**2 * (1 - 2 * t**2) * np.exp(-(t**2)) * source
        states.append((load + 2 * (1 - stiffness) * states[-1]) / (1 + stiffness) - states[-2])
    receivers = 0.5 + 0.5j + 0.45 * np.exp(2j * np.pi * np.arange(24) / 24)
    exact = np.array(states[2:]) @ cosines(receivers.view(float).reshape(-1, 2), 20)[0].T
    assert readings_of("wave_speed", 24, 0.3) == pytest.approx(exact, abs=0.002 * exact.max())


def test_the_cavitys_flow_against_a_stream_function():
    """Finite differences for Δ²ψ = 100 u Δψ, with ψ = 0 on the walls and the lid's slope."""
    n, x = 64, np.linspace(0, 1, 65)
    second, one = sparse.diags([1.0, -2, 1], [-1, 0, 1], (n - 1, n - 1)), sparse.identity(n - 1)
    laplacian, walls = (
        sparse.kronsum(second, second),
        sparse.diags(2.0 * np.r_[1, [0] * (n - 3), 1]),
    )
    A = laplacian @ laplacian + sparse.kron(one, walls) + sparse.kron(walls, one)
    lid = -2 / n * np.outer(np.sin(np.pi * x[1:-1]), np.arange(n - 1) == n - 2)
    psi = spsolve((A - 50 / n**2 * laplacian).tocsc(), lid.ravel()).reshape(n - 1, n - 1)
    spline, points = (
        RectBivariateSpline(x, x, np.pad(psi, 1)),
        np.random.default_rng(1).random((200, 2)),
    )
    exact = np.column_stack([spline.ev(*points.T, dy=1), -spline.ev(*points.T, dx=1)])
    assert readings_of("stokes", 20, 0.5) == pytest.approx(exact, abs=0.015)


@pytest.mark.parametrize("name", SIZES)
def test_gradient(name):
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
