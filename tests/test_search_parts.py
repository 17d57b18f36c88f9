"""The parts of the search for state equations, each against dense algebra or enumeration."""

import itertools

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._api.statement import Statement, Unknown
from dolfin_l0._backend.tuning import Inverse
from dolfin_l0._methods.default.state_equation import penalty, walk, waves
from dolfin_l0._methods.default.state_equation.chain import Chain, SweepSettings, ValueCosts
from dolfin_l0._methods.default.state_equation.descent import Iterate, descend
from dolfin_l0._methods.default.state_equation.hessian_cache import HessianCache
from dolfin_l0._methods.default.state_equation.regions import Pieces, Values
from dolfin_l0._methods.default.state_equation.secants import with_secants
from dolfin_l0._methods.default.state_equation.tempering import Annealing, Plan, temper
from dolfin_l0._steps.goal import Budget, Price, Target

from benchmarks.problems.functions import dg0, like, p1
from benchmarks.problems.meshes import WORLD, unit_mesh, with_empty_rank

pytestmark = pytest.mark.parallel


def problem_of(objective, u, **options):
    for kernels in (penalty.KERNELS, walk.KERNELS):
        kernels.load(WORLD)
    return Statement(objective, Unknown(u, **options)).set_up()


def owned(u, values):
    dofs = u.function_space.dofmap
    return like(u, values).x.array[: dofs.index_map.size_local * dofs.index_map_bs].copy()


def whole(part):
    return np.concatenate(WORLD.allgather(part), axis=-1)


def disk(x):
    return 1.0 * (np.hypot(x[0] - 0.45, x[1] - 0.5) < 0.3)


def blurred(u, count, width, kind=np.asarray, inner_map=lambda x: x, slope=np.ones_like):
    """Noisy readings of a disk, and their matrix's columns on this rank."""
    V, random = u.function_space, np.random.default_rng(0)
    n, m = V.dofmap.index_map.size_local, V.dofmap.index_map_bs
    offsets = V.tabulate_dof_coordinates()[:n, :2] - random.random((count, 1, 2))
    A = np.exp(-(offsets**2).sum(axis=2) / width**2)
    A = np.repeat(A * (A > 1e-9), m, axis=1) * np.tile(random.normal(size=(count, m)), n)
    truth = owned(u, lambda x: np.tile(disk(x), (m, 1)))
    data = WORLD.allreduce(A @ inner_map(truth)) + 0.05 * random.normal(size=count)
    return A, l0.LeastSquares(
        lambda u: WORLD.allreduce(A @ inner_map(u.x.array[: n * m])) - data,
        lambda u: kind(A * slope(u.x.array[: n * m])),
    )


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("count", "kind"), [(40, np.asarray), (40, aslinearoperator), (1100, sparse.csr_array)]
)
def test_the_model_is_exact_if_it_can_be(count, kind):
    u = p1(with_empty_rank(2, 9))
    problem = problem_of(blurred(u, count, 0.15, kind)[1], u)
    about, x = (
        HessianCache(problem).expand(problem.start),
        owned(u, lambda x: np.sin(9 * x[0] * x[1])),
    )
    assert about.H.exact and sparse.issparse(about.H.U) == (count > Inverse.MODES)
    assert about.at(x).objective == pytest.approx(problem.at(x).objective, rel=1e-7)
    assert about.at(x).gradient == pytest.approx(problem.at(x).gradient, abs=1e-5)
    rows = np.array([x, x**2])
    assert about.H.times_rows(rows) == pytest.approx(problem.at(x).hessian().times_rows(rows))


def test_a_sketch_lies_below_the_hessian_and_knows_what_it_lacks():
    u = p1(unit_mesh(2, 24))
    A, objective = blurred(u, 600, 0.07, aslinearoperator)
    hessians = HessianCache(problem := problem_of(objective, u))
    about, true = hessians.expand(problem.start), whole(A).T @ whole(A)
    lacking = true - whole(about.H.U.T).T @ whole(about.H.U.T)
    assert np.linalg.eigvalsh(lacking)[0] > -1e-9 * true.max() and not about.H.exact
    mass = whole(about.H.mass)
    assert np.sum(whole(about.H.tail) / mass) == pytest.approx(
        lacking.diagonal() @ (1 / mass), rel=0.3
    )
    band = owned(u, lambda x: abs(x[0] - 0.5) < 0.05) > 0
    U = whole(hessians.focused(about, band).H.U.T)
    assert np.abs(true - U.T @ U)[whole(band)].max() < 1e-2 * np.abs(lacking[whole(band)]).max()


def test_a_sketch_that_takes_no_solves_is_renewed_once_it_has_misled(monkeypatch):
    monkeypatch.setattr(Inverse, "MODES", 128)
    u = p1(unit_mesh(2, 16))
    objective = blurred(u, 300, 0.1, np.asarray, np.exp, np.exp)[1]
    hessians = HessianCache(problem := problem_of(objective, u))
    first = hessians.expand(problem.start).H
    assert not first.exact and hessians.expand(problem.at(problem.guess + 0.01)).H is first
    values = hessians.expand(problem.at(problem.guess + 0.04), misled=True).H.eigenvalues
    assert values[:32] == pytest.approx(np.exp(0.08) * first.eigenvalues[:32], rel=0.03)


def test_the_residuals_show_the_noise():
    u = p1(unit_mesh(2, 16))
    hessians = HessianCache(problem := problem_of(blurred(u, 150, 0.1)[1], u))
    about = hessians.expand(problem.at(owned(u, disk)))
    assert about.variance() == pytest.approx(0.05**2, rel=0.4) and about.is_noise()
    assert not hessians.expand(problem.start).is_noise()


def test_secants_predict_a_jump_better_than_tangents():
    u = p1(unit_mesh(2, 16))
    problem = problem_of(blurred(u, 80, 0.3, inner_map=np.exp, slope=np.exp)[1], u)
    tangents = HessianCache(problem).expand(problem.at(inside := owned(u, disk)))
    secants = with_secants(tangents, problem, Pieces(problem))
    grown = owned(u, lambda x: np.maximum(disk(x), disk(x - 0.05)))
    errors = [
        abs(m.at(grown).objective / problem.at(grown).objective - 1) for m in (secants, tangents)
    ]
    assert errors[0] < 0.3 * errors[1]
    assert secants.at(1.1 * inside).objective == pytest.approx(
        tangents.at(1.1 * inside).objective, rel=1e-6
    )


@pytest.mark.parametrize("space", [p1, dg0])
def test_the_penalty_measures_a_jump_and_has_its_gradient(space):
    u = space(unit_mesh(2, 8))
    problem = problem_of((u - 1) ** 2 * dx, u, levels=[0, 2, 5])
    x = 2 * owned(u, disk)
    size = problem.grid.measure(problem.constraint.support(x))
    for bend in (0, 30):
        assert penalty.Penalty(problem, 2, bend)(x).value == pytest.approx(size, rel=0.01)
    assert penalty.Penalty(problem, 2, 0)(x / 2).value < 0.5 * size
    assert penalty.Penalty(problem, 2, 30)(x / 2).value > 0.7 * size
    smooth, step = (owned(u, lambda x, k=k: 2 + 2 * np.sin(k * x[0] + 7 * x[1])) for k in (5, 11))
    whole_penalty = penalty.Penalty(problem, 2, 8, 8)
    ends = [whole_penalty(smooth + t * step).value for t in (-1e-7, 1e-7)]
    slope = WORLD.allreduce(whole_penalty(smooth).gradient @ step)
    assert (ends[1] - ends[0]) / 2e-7 == pytest.approx(slope, rel=1e-5)


def test_descent_copes_with_sensitivities_far_apart():
    u = p1(unit_mesh(2, 7))
    A, objective = blurred(u, 30, 0.3)
    A = A * owned(u, lambda x: 100 ** x[0])
    wanted = owned(u, lambda x: 1.3 * np.sin(9 * x[0] * x[1]))
    data = WORLD.allreduce(A @ np.clip(wanted + 0.1, 0, 1))

    def function(x):
        residual = WORLD.allreduce(A @ x) - data
        value = residual @ residual + WORLD.allreduce(np.sum((x - wanted) ** 2))
        return Iterate(x, value / 2, A.T @ residual + x - wanted, np.ones_like(x))

    stacked, start = (np.vstack([whole(A), np.eye(64)]), np.append(data, whole(wanted))), 0 * wanted
    for bounds, steps, tolerance in (((-9, 9), 3, 1e-6), ((0, 1), 5000, 1e-3)):
        least, box = (
            optimize.lsq_linear(*stacked, bounds, "bvls").cost,
            problem_of(objective, u, bounds=bounds).box,
        )
        x, plain = (
            descend(WORLD, function, U, box, function(start), steps, 0.0).x
            for U in (A.T, A.T[:, :0])
        )
        assert np.array_equal(x, box.clip(x)) and function(x).value == pytest.approx(
            least, rel=tolerance
        )
        assert steps > 3 or function(plain).value > 10 * least


def test_values_are_fitted_within_bounds_and_merge_where_that_pays():
    B = np.random.default_rng(0).normal(size=(9, 4))
    data, ends = B @ [0, 0.01, 3, -1], np.ones((4, 1))
    start = Values(0 * ends, -2 * ends, 2 * ends, -(B.T @ data)[:, None], B.T @ B)
    assert start.fitted().ravel() == pytest.approx(optimize.lsq_linear(B, data, (-2, 2), "bvls").x)
    best = Values(np.array([[0], [0.01], [3], [-1]]), -9 * ends, 9 * ends, 0 * ends, B.T @ B)
    joined = B @ [[1, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    loss, shared = np.linalg.lstsq(joined, data, rcond=None)[1][0] / 2, 1 - np.eye(4)
    assert best.merged(shared, 0.99 * loss, np.inf, 0, True) is None
    assert best.merged(shared, 1.01 * loss, 0, 0, True) is None  # nothing has to be saved
    merged = best.merged(shared, 1.01 * loss, np.inf, 0, True).ravel()
    assert merged[0] == merged[1] and list(merged[2:]) == [3, -1]


def landscape_of(problem, x):
    about = HessianCache(problem).expand(problem.at(x))
    return walk.SoftenedModel(walk.VertexGraph(problem, about.H.sparse), about, 0 * x)


def test_softening_is_the_moreau_envelope():
    u = p1(unit_mesh(2, 5))
    A, objective = blurred(u, 20, 0.3)
    softened = landscape_of(problem := problem_of(objective, u), problem.guess)
    x, mass = owned(u, lambda x: x[0] > 0.5), whole(softened.about.H.mass)
    slope, H = whole(problem.at(x).gradient), whole(A).T @ whole(A)
    envelope = problem.at(x).objective - slope @ np.linalg.solve(H + 7 * np.diag(mass), slope) / 2
    chain = Chain(softened, x, ValueCosts(0, 0, np.zeros(1), False))
    assert chain.objective(7.0) == pytest.approx(envelope)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["dense", "sparse", "form", "vector"])
def test_a_chain_keeps_its_books(kind):
    """After hot moves, fits and merges, it knows its own f and support."""
    u = p1(with_empty_rank(2, 8), shape=(2,) if kind == "vector" else ())
    count, matrix = (1100, sparse.csr_array) if kind == "sparse" else (30, np.asarray)
    objective = blurred(u, count, 0.15, matrix)[1]
    if kind == "form":
        objective = (1e-2 * inner(grad(u), grad(u)) + 50 * (u - like(u, disk)) ** 2) * dx
    problem, m = problem_of(objective, u, bounds=(-1, 2)), u.function_space.dofmap.index_map_bs
    x = owned(u, lambda x: np.tile(np.floor(3 * x[0]) / 2, (m, 1)))
    chain = Chain(landscape_of(problem, x), x, ValueCosts(0, 0, np.zeros(m), True, loose=True))
    price = 20 * problem.grid.unit
    settings = SweepSettings(1e3, 0.2, 0, price, price, None)
    for turn in range(3 * WORLD.size):
        chain.merge(settings)
        chain.loosen(settings)
        if turn % WORLD.size == WORLD.rank:
            chain.walk(settings, 5, turn)
        chain.exchange()
        chain.fit(settings)
        assert chain.support == problem.grid.count(problem.constraint.support(chain.x))
        assert chain.objective() == pytest.approx(problem.at(chain.x).objective, rel=1e-7)
    assert chain.objective() < problem.at(x).objective
    assert np.array_equal(chain.x, problem.box.clip(chain.x))


@pytest.mark.parametrize("goal", [Budget(0.5), Price(2.0), Target(0.5)])
def test_tempering_finds_what_enumeration_does(goal):
    u = p1(unit_mesh(2, 2))
    problem = problem_of(blurred(u, 12, 0.5)[1], u, levels=[0, 1])
    first, grid = problem.grid.starts[WORLD.rank], problem.grid

    def rank(x):
        size = grid.measure(problem.constraint.support(x))
        return goal.rank(size, problem.at(x).objective) if size <= goal.limit else (np.inf,)

    every = (np.array(x[first : first + grid.n]) for x in itertools.product([0.0, 1.0], repeat=9))
    softened, prior = landscape_of(problem, problem.guess), ValueCosts(0, 0, np.zeros(1), False)
    plan = Plan(getattr(goal, "price", 1.0), 1.0, 1.0, 1.0)
    annealings = [Annealing(Chain(softened, problem.guess, prior), goal, plan) for _ in range(3)]
    temper(annealings, 24, 12, np.random.default_rng(0), lambda: None)
    assert min(rank(annealing.best) for annealing in annealings) == pytest.approx(
        min(map(rank, every))
    )


def test_loose_values_let_a_chain_reach_what_no_single_move_can():
    """Two readings fix a block's mass and its centre. It starts too short, and too strong."""
    u = p1(unit_mesh(1, 20))
    A = 100 * np.array([owned(u, lambda x, k=k: x[0] ** k) for k in (0, 1)])
    truth, x = (owned(u, lambda x, n=n: (x[0] < n / 20 - 0.01) * 10 / n) for n in (10, 5))
    data = WORLD.allreduce(A @ truth)
    objective = l0.LeastSquares(
        lambda u: WORLD.allreduce(A @ u.x.array[: len(x)]) - data, lambda u: A
    )
    problem, ends = problem_of(objective, u, bounds=(0, 3)), []
    settings = SweepSettings(np.inf, 0.0, 0, 1e6 * problem.grid.unit, 1e6 * problem.grid.unit, None)
    for loose in (False, True):
        chain = Chain(landscape_of(problem, x), x, ValueCosts(0, 0, np.zeros(1), False, loose))
        chain._label((x > 0).astype(np.int32) - 1, 1)  # the ground stays at zero
        for turn in range(20 * WORLD.size):
            chain.loosen(settings)
            if turn % WORLD.size == WORLD.rank:
                chain.walk(settings, 1, turn)
            chain.exchange()
            chain.fit(settings)
        ends.append(whole(chain.x))
    assert np.count_nonzero(ends[0]) == 5 and ends[1] == pytest.approx(whole(truth))


def test_held_values_stay_while_the_model_is_soft_and_are_fitted_later():
    u = p1(unit_mesh(2, 16))
    problem = problem_of(blurred(u, 40, 0.1)[1], u)
    softened, seen = landscape_of(problem, x := 1.2 * owned(u, disk)), []
    chain = Chain(softened, x, ValueCosts(0, 0, np.zeros(1), False))
    annealing = Annealing(chain, Price(1.0), Plan(1.0, 1e-3, 10.0, 1.0, palette=np.empty((0, 1))))
    temper([annealing], 24, 12, np.random.default_rng(0), lambda: seen.append(set(whole(chain.x))))
    assert seen[:12] == [{0, 1.2}] * 12 and not seen[-1] & {0, 1.2}
    assert problem.at(annealing.best).objective < 0.1 * problem.at(x).objective


def test_short_wells_have_their_gradient_and_leave_a_long_wave_alone():
    u = p1(unit_mesh(2, 24))
    problem = problem_of((u - 1) ** 2 * dx, u, levels=[0, 2])
    hats = waves.coarse_hats(problem, np.random.default_rng(0))
    plain, deep = (penalty.Penalty(problem, 2.0, depth=depth) for depth in (0, 3))
    short, x = waves.ShortWells(problem, deep, hats), problem.positions[:, 0]

    def gain(penalty, wave):
        """What the wells take off, as the wave grows from the middle between the levels."""
        ends = (1 + size * wave for size in (0.0, 0.5))
        return -np.diff([penalty(end).value - plain(end).value for end in ends])[0]

    long, brief = np.cos(np.pi * x), np.cos(24 * np.pi * x)
    assert abs(gain(short, long)) < 0.1 * gain(deep, long)
    assert gain(short, brief) > 0.9 * gain(deep, brief)
    at, step = 0.7 + 0.3 * np.sin(9 * x), 1e-6 * np.cos(5 * x)
    change = short(at + step).value - short(at - step).value
    assert change == pytest.approx(2 * WORLD.allreduce(short(at).gradient @ step), rel=1e-5)
