"""price="auto": noise alone gives nothing, whatever the units, and a misstated noise is told."""

import numpy as np
import pytest
import ufl

import dolfin_l0 as l0

from benchmarks.problems.functions import dg0, like, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from benchmarks.problems.misstated import Survey
from benchmarks.problems.model_problem import model_problem


def blurred(height, stated, length=1.0, space=p1, seed=0):
    """Means around 400 places, with noise of 0.05 times the unit of u. Also gives the truth."""
    u, random = space(unit_mesh(2, 20)), np.random.default_rng(seed)
    truth = like(u, lambda x: height * (np.hypot(x[0] - 0.45, x[1] - 0.5) < 0.26))
    places = u.function_space.tabulate_dof_coordinates()[: len(owned(u)), :2]
    A = np.exp(-np.square(places - random.random((400, 1, 2))).sum(axis=2) / 0.006)
    A /= WORLD.allreduce(A.sum(axis=1))[:, None]
    values = WORLD.allreduce(A @ owned(truth)) + 0.05 * (height or 1) * random.standard_normal(400)
    u.function_space.mesh.geometry.x[:] *= length
    functions = lambda u: WORLD.allreduce(A @ owned(u)), lambda _: A
    return l0.LeastSquares(*functions, values=values, noise=stated), u, truth


def error(u, truth):
    return np.sqrt(
        WORLD.allreduce(np.sum((owned(u) - owned(truth)) ** 2))
        / WORLD.allreduce(np.sum(owned(truth) ** 2))
    )


@pytest.mark.parametrize(
    ("height", "factor", "length"),
    [
        pytest.param(1, 1, 1, marks=pytest.mark.parallel),
        pytest.param(1e-6, 1, 1e3, marks=pytest.mark.slow),
        pytest.param(1, 0.1, 1, marks=[pytest.mark.slow, pytest.mark.parallel]),
        pytest.param(1e4, 30, 1e-3, marks=pytest.mark.slow),
    ],
)
def test_the_price_follows_the_units_and_the_true_noise(height, factor, length):
    misfit, u, truth = blurred(height, 0.05 * height * factor, length)
    result = l0.minimize(misfit, u, price="auto")
    star = 3 * length**2 / 21**2
    assert result.price * star * factor**2 == pytest.approx(5, rel=0.25)
    assert ("seems misstated" in result.message) == (factor != 1)
    assert error(u, truth) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"levels": [0, 0.3]}, {"sparse": "value"}, {"cost": "interface"}]
)
def test_noise_alone_gives_no_object(options):
    found = []
    for seed, space in enumerate([p1, dg0] * 2):
        misfit, u, _ = blurred(0, 0.05, space=space, seed=seed)
        found.append(l0.minimize(misfit, u, price="auto", **options).K)
    assert np.count_nonzero(found) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("in_time", [False, pytest.param(True, marks=pytest.mark.parallel)])
def test_a_misfit_in_the_forms_has_its_noise_estimated(in_time):
    u = p1(unit_mesh(2, 24))
    truth, y, old = like(u, lambda x: 1.0 * (x[0] + x[1] / 2 > 0.7)), u.copy(), u.copy()
    z = u.function_space.tabulate_dof_coordinates() @ [24, 24 * 25, 0]
    data = like(u, truth)
    data.x.array[:] += 0.2 * np.random.default_rng(0).standard_normal(625)[z.round().astype(int)]
    objective = 1e-7 * (u - data) ** 2 * ufl.dx
    if in_time:
        F = (y - old - u) * ufl.TestFunction(u.function_space) * ufl.dx
        objective = l0.PDEConstrained(
            ufl.replace(objective, {u: y}), F, state=y, previous=old, steps=1
        )
    result = l0.minimize(objective, u, price="auto")
    assert result.price * 3 == pytest.approx(5 * 2e-7 * 0.2**2, rel=0.4)
    assert error(u, truth) < 0.12


@pytest.mark.slow
def test_draws_keep_their_doubt_if_the_noise_is_misstated():
    doubts = []
    for factor in (1, 0.1):
        misfit, u, _ = blurred(0.3, 0.05 * factor, seed=1)
        values = misfit.values + 0.048 * np.random.default_rng(5).standard_normal(400)
        misfit = l0.LeastSquares(
            misfit.residual, misfit.jacobian, values=values, noise=0.05 * factor
        )
        posterior = l0.sample(misfit, u, price="auto", levels=[0, 0.3])
        assert ("seems misstated" in posterior.message) == (factor != 1)
        assert posterior.history[-1].objective * factor**2 == pytest.approx(200, rel=0.25)
        doubts.append(WORLD.allreduce(owned(posterior.doubt).sum()))
    assert doubts[0] > 3 and doubts[1] == pytest.approx(doubts[0], rel=0.3)


@pytest.mark.parallel
def test_it_is_refused_where_there_is_no_noise():
    J, u, bcs = model_problem(unit_mesh(2, 6))
    with pytest.raises(ValueError, match="not for an energy"):
        l0.minimize(J, u, price="auto", bcs=bcs)
    for call in (l0.minimize, l0.sample):
        with pytest.raises(ValueError, match='or "auto"'):
            call(J, u, price="best")
    assert not u.x.array.any()


def samples(values, edges=None, **errors):
    """One for each cell of a line. Gives the result's values, and the result."""
    count = len(values)
    edges = np.arange(count + 1.0) if edges is None else edges
    line = l0.ArrayMesh(edges, np.column_stack([np.arange(count), np.arange(count) + 1]))
    u = line.function(0.0, on="cells")
    misfit = l0.LeastSquares(
        line.values, lambda u: line.columns(np.eye(count), u), values=values, **errors
    )
    return line.values, l0.minimize(misfit, u, price="auto")


def step(seed, height=5.0):
    return height * (np.arange(120) >= 60) + np.random.default_rng(seed).standard_normal(120)


@pytest.mark.parametrize(
    ("height", "stated"),
    [
        pytest.param(5, 4, marks=pytest.mark.parallel),
        *(
            pytest.param(*own, marks=pytest.mark.slow)
            for own in [(5, 0.25), (5, 0.6), (300, 4), (30, 1e3)]
        ),
    ],
)
def test_a_fit_does_not_talk_the_noise_down(height, stated):
    results = [samples(step(seed, height), noise=stated)[1] for seed in range(3)]
    jumps = sorted(result.K for result in results)
    assert jumps[:2] == [1, 1] and jumps[2] <= 3  # noise may pay for one region
    for seed, result in enumerate(results):  # two jumps cost about log n + 2 variances
        assert result.price * stated**2 == pytest.approx(3.4 * step(seed, 0).var(), rel=0.25)


@pytest.mark.medium
@pytest.mark.parallel
def test_readings_that_count_for_nothing_do_not_move_the_price():
    values, idle = step(0), np.arange(120) % 3 == 1
    missing = samples(np.where(idle, np.nan, values), noise=3.0)[1]
    drowned = samples(np.where(idle, -9999, values), noise=np.where(idle, 1e9, 3.0))[1]
    assert drowned.price == pytest.approx(missing.price, rel=0.01)
    assert drowned.residuals[0].chi2 == pytest.approx(missing.residuals[0].chi2, rel=0.01)
    for errors in ({}, {"nuisance": np.cos(np.arange(120))}):
        filled = [np.where(np.arange(120) % 20 == 7, fill, values) for fill in (np.nan, 1e30)]
        missing, filled = (samples(own, noise=1.0, loss="student", **errors)[1] for own in filled)
        assert (filled.price, filled.K) == (missing.price, 1)


@pytest.mark.slow
@pytest.mark.parametrize("space", [p1, dg0])
def test_noise_gives_no_object_in_the_small_cells_of_a_graded_mesh(space):
    u = space(domain := unit_mesh(2, 20))
    domain.geometry.x[:] = np.expm1(4 * domain.geometry.x)
    places = u.function_space.tabulate_dof_coordinates()[:, :2]
    for seed, known in enumerate([{}, {"levels": [0, 3]}, {"levels": [0, 3], "cost": "interface"}]):
        u.x.array[:], noise = 0, np.random.default_rng(seed).standard_normal(len(places))
        assert l0.minimize(l0.PointData(u, places, noise), u, price="auto", **known).K == 0
    body = 5.0 * (np.abs(places - 0.9).max(axis=1) < 0.7)  # in the finest part
    result = l0.minimize(l0.PointData(u, places, body + noise), u, price="auto")
    assert len(result.regions()) == 2
    assert result.K == result.history[-1].K
    assert pytest.approx(l0.Sparsity(u.function_space).support_measure(u)) == result.K
    body, u.x.array[:] = 5.0 * (np.abs(places - 31).max(axis=1) < 14), 0  # in the coarsest
    assert len(l0.minimize(l0.PointData(u, places, body + noise), u, price="auto").regions()) == 2


@pytest.mark.slow
@pytest.mark.parallel
def test_adapted_meshes_keep_one_disc_whole():
    random = np.random.default_rng(1)
    places = random.random((1200, 2))
    values = (np.hypot(*(places - 0.5).T) < 0.3) + 0.5 * random.standard_normal(1200)

    def build(domain):
        return l0.PointData(u := p1(domain), places, values, noise=0.5), u, []

    known = {"levels": [0, 1], "cost": "interface"}
    ground, disc = l0.adapt(build, unit_mesh(2, 6), price="auto", unknowns=1500, **known).regions()
    assert (ground.value, disc.volume) == (0, pytest.approx(0.09 * np.pi, rel=0.1))


@pytest.mark.medium
@pytest.mark.parallel
def test_a_thin_body_is_not_split_into_its_vertices():
    u = p1(unit_mesh(2, 16))
    places = np.indices([17, 17]).reshape(2, -1).T / 16
    wall = 8.0 * ((places[:, 0] == 0.5) & (abs(places[:, 1] - 0.5) < 0.3))
    values = wall + np.random.default_rng(0).standard_normal(len(wall))
    result = l0.minimize(l0.PointData(u, places, values), u, price="auto")
    assert result.converged
    assert [r.value for r in result.regions()] == pytest.approx(
        [values[wall == 0].mean(), values[wall > 0].mean()]
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [13, 247, 363, 433, 496])
def test_a_body_of_few_vertices_is_neither_lost_nor_shredded(seed):
    result = (survey := Survey(seed)).solved()
    assert len(result.regions()) <= 3 * survey.regions
    assert survey.error(result.u) < 0.7


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_precise_data_keep_their_slopes(noise):
    def mesa(x):
        return np.clip(2 - 6 * np.hypot(x[0] - 0.45, x[1] - 0.55), 0, 1)

    u, places = p1(unit_mesh(2, 20)), np.indices([21, 21]).reshape(2, -1) / 20
    values = mesa(places) + noise * np.random.default_rng(0).standard_normal(21**2)
    l0.minimize(l0.PointData(u, places.T, values, noise=1e-3), u, price="auto")
    assert np.abs(u.x.array - like(u, mesa).x.array).max() < 5e-3
