"""What `sample` returns, and how its runs stop, fail and resume."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._backend.tuning import Sampling

from benchmarks.problems.functions import dg0, dirichlet, integral, like, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh, with_empty_rank

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::dolfin_l0.ConvergenceWarning"),
]


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(Sampling, "STEPS", 4)
    monkeypatch.setattr(Sampling, "ROUNDS", 20)
    monkeypatch.setattr(Sampling, "LONGEST", 1)


def disk(x):
    return 1.0 * (np.hypot(x[0] - 0.45, x[1] - 0.5) < 0.3)


def fit(u, values=disk):
    error = u - like(u, values)
    return 250 * inner(error, error) * dx


def readings(u, fails=lambda calls: False):
    """Of exp(u), by a model that counts its calls."""
    data, calls = np.exp(owned(like(u, disk))), []
    first, size = u.function_space.dofmap.index_map.local_range[0], WORLD.allreduce(len(data))
    rows = 1.5 * np.eye(size)[:, first : first + len(data)]

    def residual(u):
        calls.append(1)
        return WORLD.allreduce(rows @ (np.exp(owned(u)) - data)) * (
            np.nan if fails(len(calls)) else 1
        )

    def jacobian(u):
        calls.append(1)
        return rows * np.exp(owned(u))

    return l0.LeastSquares(residual, jacobian), calls


KNOWN = {"price": 150, "levels": [0, 1], "draws": 40}


def test_the_statistics_are_those_of_the_draws():
    u = p1(with_empty_rank(2, 8))
    posterior = l0.sample(fit(u), u, **KNOWN, bcs=[dirichlet(u)])
    draws, consensus = np.array([draw.x.array.copy() for draw in posterior.draws]), u.x.array.copy()
    assert len(draws) == 40
    assert WORLD.allreduce(draws.std(axis=0).sum()) > 0
    assert posterior.mean.x.array == pytest.approx(draws.mean(axis=0))
    assert posterior.std.x.array == pytest.approx(draws.std(axis=0))
    assert np.array_equal(consensus, draws.mean(axis=0) > 0.5)
    assert posterior.doubt.x.array == pytest.approx((draws != consensus).mean(axis=0))
    assert posterior.probability(lambda v: v < 0.5).x.array == pytest.approx(1 - draws.mean(axis=0))
    assert np.array_equal(posterior.draws[-3:][1].x.array, draws[-2])
    volumes = np.sort([integral(draw * dx) for draw in posterior.draws])
    assert posterior.interval(u * dx, 0.5) == pytest.approx(volumes[[10, 29]])
    assert posterior.interval(lambda draw: integral(draw * dx), 1) == pytest.approx(
        volumes[[0, -1]]
    )
    assert np.array_equal(u.x.array, consensus)
    assert "40 draws" in posterior.summary()

    same, other = (l0.sample(fit(u), u, **KNOWN, bcs=[dirichlet(u)], seed=k).mean for k in (0, 1))
    assert np.array_equal(same.x.array, posterior.mean.x.array)
    assert integral(abs(other - same) * dx) > 0


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "space", "shape"), [(1, dg0, ()), (2, p1, (2,)), (3, dg0, ())])
def test_files_and_pictures(folder, dim, space, shape):
    pyvista = pytest.importorskip("pyvista")
    u = space(unit_mesh(dim, (0, 30, 6, 3)[dim]), shape=shape)
    J = fit(u, lambda x: np.ones((*shape, 1)) * (x[0] > 0.5))
    levels, price = np.multiply.outer([0, 1], np.ones(shape)), (0, 4, 60, 20)[dim]
    posterior = l0.sample(J, u, price=price, levels=levels, draws=20, output=folder / "p.xdmf")
    posterior.plot(folder / "doubt.png", title="$")
    high = posterior.probability(lambda v: v.reshape(len(v), -1)[:, 0] > 0.5)
    assert integral(high * dx) == pytest.approx(
        integral((posterior.mean[0] if shape else posterior.mean) * dx)
    )
    text = (folder / "p.xdmf").read_text()
    for name in ("u", "mean", "std", "doubt", "probability_1", "probability_outline"):
        assert f'Name="{name}"' in text
    pixels = pyvista.read(folder / "doubt.png").active_scalars
    assert len(np.unique(pixels, axis=0)) > 3


@pytest.mark.parametrize("levels", [[0, 1], None])
def test_a_run_in_slices_keeps_its_draws(folder, levels):
    u = p1(with_empty_rank(2, 7))
    options = KNOWN | {"levels": levels, "checkpoint": folder / "run", "price": 120}
    objective = readings(u)[0]
    for stage in ("total variation", "warm-up", "warm-up", "draws"):
        stopped = l0.sample(objective, u, **options, callback=lambda r, s=stage: r.stage == s)
        assert not stopped.converged
        assert "callback" in stopped.message
        assert len(stopped.draws) == (4 if stage == "draws" else 1)
    whole = l0.sample(objective, u, **options)
    again = l0.sample(objective, u, **options)
    assert len(whole.draws) == 40
    assert again.history == whole.history
    assert np.array_equal(again.mean.x.array, whole.mean.x.array)
    assert len(l0.sample(objective, u, **options | {"draws": 80}).draws) == 80
    with pytest.raises(ValueError, match="another method"):
        l0.minimize(objective, u, price=120, levels=levels, checkpoint=folder / "run")


def test_a_checkpoint_moves_to_another_number_of_ranks(folder):
    options, means = KNOWN | {"checkpoint": folder / "run"}, []
    for comm in (WORLD, WORLD.Split(WORLD.rank > 0)):
        if comm is WORLD or WORLD.rank == 0:
            u = p1(unit_mesh(2, 7, comm))
            mean = l0.sample(fit(u), u, **options).mean
            means.append(integral(mean * like(u, lambda x: np.sin(9 * x[0] + 5 * x[1])) * dx))
    assert means[-1] == pytest.approx(means[0])


def test_the_limits_hold():
    u = p1(unit_mesh(2, 7))
    objective, calls = readings(u)
    needed = l0.sample(objective, u, **KNOWN).evaluations
    assert needed == len(calls)
    for most in (needed // 4, needed - 20):
        u.x.array[:], calls[:] = 0, []
        posterior = l0.sample(objective, u, **KNOWN, max_evaluations=most)
        assert len(calls) <= most
        assert not posterior.converged
        assert np.isin(u.x.array, [0, 1]).all()
    assert "time limit" in l0.sample(objective, u, **KNOWN, time_limit=0).message


@pytest.mark.slow
def test_a_model_that_fails_loses_nothing():
    u = p1(unit_mesh(2, 7))
    needed = l0.sample(readings(u)[0], u, **KNOWN).evaluations
    for first in range(needed // 3, needed - 10, needed // 8):
        u.x.array[:] = 0
        posterior = l0.sample(readings(u, lambda n, first=first: n > first)[0], u, **KNOWN)
        assert "NaN" in posterior.message or "finite" in posterior.message
        assert not posterior.converged
        assert integral(abs(u - like(u, disk)) * dx) < 0.15


@pytest.mark.parametrize(("steps", "unknown"), [(1, False), (3, False), (3, True)])
def test_an_interval_of_a_state(steps, unknown):
    """Diffusion keeps the heat, so ∫ y is its first value plus what the source has added."""
    u = p1(domain := unit_mesh(1, 12))
    y, old, v = u.copy(), like(u, lambda x: x[0]), ufl.TestFunction(u.function_space)
    rate, points = fem.Constant(domain, 0.5), np.linspace(0, 1, 9)
    F = (0.01 * inner(grad(y), grad(v)) + (y - old - rate * u) * v) * dx
    misfit = l0.PointData(y, points, points + steps * (points > 0.4) / 2, noise=0.3)
    objective = l0.PDEConstrained(
        {steps: misfit} if steps > 1 else misfit,
        F,
        state=y,
        **({"steps": steps, "previous": old} if steps > 1 else {}),
    )
    fitted = [(rate, 0.2, 1)] * unknown
    posterior = l0.sample(objective, u, price=30, levels=[0, 1], draws=20, parameters=fitted)
    held = y.x.array.copy()
    low, high = posterior.interval(lambda u: 0.5 + steps * rate.value * integral(u * dx))
    assert posterior.interval(y * dx) == pytest.approx((low, high)) and low < high
    assert np.array_equal(y.x.array, held)


def test_the_data_are_not_blamed_for_what_the_consensus_misses():
    """Any two of the cells explain the readings, so each is more likely empty than not."""
    u = dg0(unit_mesh(1, 12))
    rows, random = np.ones((30, len(owned(u)))), np.random.default_rng(0)
    for noise, words in ((0.5, "fits the data worse than the draws"), (1.5, "are not explained")):
        misfit = l0.LeastSquares(
            lambda u: WORLD.allreduce(rows @ owned(u)),
            lambda u: rows,
            values=random.normal(2, noise, 30),
            noise=0.5,
        )
        posterior = l0.sample(misfit, u, price=0.01, levels=[0, 1], draws=200)
        assert posterior.residuals[0].chi2 > 3 and words in posterior.message
        assert ("not explained" in posterior.message) == (noise > 0.5)


def test_states_belong_to_the_consensus():
    u = p1(unit_mesh(2, 6))
    y, v = u.copy(), ufl.TestFunction(u.function_space)
    F = (0.01 * inner(grad(y), grad(v)) + (y - u) * v) * dx
    posterior = l0.sample(l0.PDEConstrained(fit(y), F, state=y), u, price=100, draws=20)
    assert integral(y * dx) == pytest.approx(integral(u * dx))
    for quantity, words in (
        (u.copy() * dx, "of u"),
        (v * u * dx, "test"),
        (lambda _: [1, 2], "number"),
    ):
        with pytest.raises(ValueError, match=words):
            posterior.interval(quantity)
    with pytest.raises(ValueError, match="level"):
        posterior.interval(u * dx, 90)
    with pytest.raises(ValueError, match="boolean"):
        posterior.probability(lambda v: v)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"price": -1}, "price"),
        ({"price": None}, "price"),
        ({"draws": 0}, "draws"),
        ({"levels": np.arange(300)}, "300"),
        ({"prior": l0.Prior()}, "either"),
        ({"levels": None, "prior": l0.Prior(count=0)}, "count"),
        ({"levels": None, "prior": l0.Prior(std=0)}, "std"),
        ({"levels": None, "prior": l0.Prior(mean=[1, 2])}, "mean"),
        ({"output": "a.txt"}, "output"),
    ],
)
def test_bad_input(options, words):
    u = p1(unit_mesh(2, 2), lambda x: x[0])
    before = u.x.array.copy()
    with pytest.raises((ValueError, TypeError), match=words):
        l0.sample((u - fem.Constant(u.function_space.mesh, 1.0)) ** 2 * dx, u, **KNOWN | options)
    assert np.array_equal(u.x.array, before)
