"""`mixtures=True`: what it allows, what it keeps to, and what it gains."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.sparse import random as random_matrix
from ufl import dx, inner

import dolfin_l0 as l0

from benchmarks.problems import shapes
from benchmarks.problems.functions import dg0, dirichlet, like, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh, with_empty_rank

parallel, slow = pytest.mark.parallel, pytest.mark.slow


def assert_mixed_along_outlines(u, levels):
    """Each dof lies between its nearest level and a neighbour's. Returns those levels' function."""
    V, nearest = u.function_space, u.copy()
    levels = np.reshape(levels, (-1, V.dofmap.index_map_bs))
    values = u.x.array.reshape(-1, levels.shape[1])
    kinds = np.square(values[:, None] - levels).sum(axis=2).argmin(axis=1)
    nearest.x.array[:] = levels[kinds].ravel()
    numbers = V.dofmap.index_map.local_to_global(np.arange(len(values), dtype=np.int32))
    groups = V.dofmap.list
    if groups.shape[1] == 1:
        topology = V.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        links = topology.connectivity(topology.dim - 1, topology.dim)
        groups = groups[
            links.array[np.column_stack([links.offsets[:-1], links.offsets[1:] - 1])], 0
        ]
    near = {(numbers[a], kinds[b]) for group in groups for a in group for b in group}
    near = set().union(*WORLD.allgather(near))
    for number, value, kind in zip(numbers, values, kinds, strict=True):
        ways = [level - levels[kind] for k, level in enumerate(levels) if (number, k) in near]
        shares = [(value - levels[kind]) @ way / (way @ way or 1) for way in ways]
        ends = [levels[kind] + max(t, 0) * way for t, way in zip(shares, ways, strict=True)]
        assert min(abs(value - end).max() for end in ends) < 1e-12
    return nearest


def blob(x, n=12):
    return np.clip(0.5 - n * (np.hypot(x[0] - 0.48, x[1] - 0.53) - 0.3), 0, 1)


def seen_at_random(u, truth, rows=1300, noise=0.02):
    """Readings of a few dofs each, so many that no few modes hold the Hessian."""
    dofmap = u.function_space.dofmap
    A = random_matrix(
        rows, dofmap.index_map.size_global * dofmap.index_map_bs, 0.03, "csc", None, 0
    )
    A = A[:, slice(*dofmap.index_map_bs * np.array(dofmap.index_map.local_range))].tocsr()
    values = WORLD.allreduce(A @ owned(like(u, truth)))
    values += noise * np.random.default_rng(1).standard_normal(rows)
    return l0.LeastSquares(
        lambda u: WORLD.allreduce(A @ owned(u)), lambda u: A, values=values, noise=noise
    )


@parallel
@pytest.mark.parametrize("share", [1.1, 0.85, 0.0])
@pytest.mark.parametrize("space", [p1, dg0])
def test_the_budget_holds_for_the_nearest_levels(space, share):
    u = space(unit_mesh(2, 12, cell_type=mesh.CellType.quadrilateral))
    sparsity = l0.Sparsity(u.function_space, cost="interface")
    K = share * sparsity.support_measure(like(u, lambda x: blob(x).round()))
    objective = seen_at_random(u, blob)
    result = l0.minimize(objective, u, K, levels=[0, 1], cost="interface", mixtures=True)
    nearest = assert_mixed_along_outlines(u, [0, 1])
    assert result.support_measure == pytest.approx(sparsity.support_measure(nearest), rel=1e-12)
    assert result.support_measure <= K
    assert result.objective == pytest.approx(l0.evaluate(objective, u)[0])
    if share > 1:
        assert abs(u.x.array - like(u, blob).x.array).max(initial=0) < 0.06
        assert result.objective < 0.6 * 1300 < 0.1 * l0.evaluate(objective, nearest)[0]


@parallel
@pytest.mark.parametrize("goal", [{"price": 300.0}, {"price": "auto"}, {"target": 800.0}])
def test_the_other_goals_with_an_empty_rank(goal):
    u = p1(with_empty_rank(2, 12))
    result = l0.minimize(seen_at_random(u, blob), u, levels=[0, 1], mixtures=True, **goal)
    assert_mixed_along_outlines(u, [0, 1])
    assert result.objective <= 800
    assert result.regions()[1].volume == pytest.approx(np.pi * 0.09, rel=0.02)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_units_do_not_matter(scale):
    u = p1(unit_mesh(2, 12))
    objective = seen_at_random(u, lambda x: scale * blob(x), noise=0.02 * scale)
    l0.minimize(objective, u, price="auto", levels=[0, scale], mixtures=True)
    assert abs(u.x.array / scale - like(u, blob).x.array).max() < 0.06


@parallel
def test_vector_levels_bounds_and_dirichlet_values():
    levels = np.array([[0.0, 0.0], [2.0, 0.0], [0.0, -1.0]])

    def truth(x):
        return (np.where(x[:1] < 0.45, levels[1, :, None], levels[2, :, None])) * blob(x)

    u = p1(unit_mesh(2, 12), shape=(2,))
    upper = like(u, lambda x: np.array([np.where(x[1] > 0.8, 0.1, 2), 0 * x[0]]))
    error, options = u - like(u, truth), {"bounds": (None, upper), "bcs": [dirichlet(u)]}
    plain, mixed = (
        l0.minimize(inner(error, error) * dx, u, price=1e-3, levels=levels, mixtures=on, **options)
        for on in (False, True)
    )
    assert_mixed_along_outlines(u, levels)
    assert (u.x.array <= upper.x.array).all()
    assert mixed.objective < plain.objective / 2
    assert len(mixed.regions()) == 3


def test_a_start_with_outlines_takes_the_place_of_the_continuation():
    u = p1(unit_mesh(2, 13))
    options = {"levels": [0, 1], "mixtures": True, "initial": like(u, lambda x: blob(x).round())}
    result = l0.minimize(seen_at_random(u, blob), u, 0.25, **options)
    assert result.objective < 800
    assert not {"total variation", "wells"} & {record.stage for record in result.history}


def test_a_level_between_the_two_sides_limits_their_mixtures():
    u = dg0(unit_mesh(1, 8))
    error = u - like(u, lambda x: np.select([x[0] < 0.375, x[0] < 0.5], [-1, -0.3], 1))
    result = l0.minimize(error**2 * dx, u, 1, levels=[-1, 0, 1], mixtures=True)
    assert np.sort(u.x.array) == pytest.approx([-1, -1, -1, -0.501, 1, 1, 1, 1])
    assert result.support_measure == 1


@slow
@pytest.mark.parametrize(("operator", "space"), [("source", "P1"), ("rays", "DG0")])
def test_outlines_are_twice_as_near_as_without(operator, space):
    scene = shapes.Scene(operator, 2, 16, 1, 0)
    (_, plain, _), (_, mixed, volume) = (scene.solved(space, on) for on in (False, True))
    assert mixed < min(plain / 2, 0.25) and volume < 0.02


@parallel
def test_a_stopped_run_is_feasible_and_goes_on(tmp_path):
    u, path = p1(unit_mesh(2, 13)), WORLD.bcast(tmp_path) / "run.l0"
    objective, options = seen_at_random(u, blob), {"levels": [0, 1], "checkpoint": path}
    for stage in ("wells", "rounding"):
        with pytest.warns(l0.ConvergenceWarning):
            stop = {"callback": lambda r, stage=stage: r.stage == stage}
            result = l0.minimize(objective, u, 0.25, mixtures=True, **stop, **options)
        assert_mixed_along_outlines(u, [0, 1])
        assert result.support_measure <= 0.25
    with pytest.raises(ValueError, match="choice of mixtures"):
        l0.minimize(objective, u, 0.25, **options)
    assert l0.minimize(objective, u, 0.25, mixtures=True, **options).objective < 800


@slow
@parallel
def test_draws_mix_along_their_own_outlines_and_cover_the_truth(tmp_path):
    u, folder = (
        dg0(with_empty_rank(2, 12, cell_type=mesh.CellType.quadrilateral)),
        WORLD.bcast(tmp_path),
    )
    objective = seen_at_random(u, blob, noise=0.3)
    options = {"levels": [0, 1], "mixtures": True, "checkpoint": folder / "run.l0", "draws": 400}
    with pytest.warns(l0.ConvergenceWarning):
        l0.sample(objective, u, price=30, callback=lambda r: r.stage == "draws", **options)
    posterior = l0.sample(objective, u, price=30, **options)
    for function in (u, *posterior.draws[::50]):
        assert_mixed_along_outlines(function, [0, 1])
    area = fem.assemble_scalar(fem.form(like(u, blob) * dx))
    low, high = posterior.interval(u * dx, 0.99)
    assert low < WORLD.allreduce(area) < high < low + 0.02
    assert posterior.regions()[1].volume == pytest.approx(np.pi * 0.09, rel=0.02)
    assert abs(posterior.mean.x.array - like(u, blob).x.array).max(initial=0) < 0.3
    posterior.write(folder / "posterior.xdmf")
    assert "probability_1" in (text := (folder / "posterior.xdmf").read_text())
    assert "probability_2" not in text
    posterior.plot(folder / "doubt.png")


@parallel
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"levels": None}, "needs levels"),
        ({"mixtures": "yes"}, "True or False"),
        ({"sparse": "value"}, "nonzero outside"),
        ({"min_length": 0.1}, "cannot be combined"),
    ],
)
def test_what_cannot_be_mixed(options, words):
    u = p1(unit_mesh(2, 3), lambda x: x[0])
    before = u.x.array.copy()
    with pytest.raises((ValueError, TypeError), match=words):
        l0.minimize(u**2 * dx, u, 0.5, **({"levels": [0, 1], "mixtures": True} | options))
    assert np.array_equal(u.x.array, before)


def test_too_many_levels_to_sample_with_mixtures():
    u = p1(unit_mesh(2, 3))
    with pytest.raises(ValueError, match="with mixtures sample takes 8"):
        l0.sample(u**2 * dx, u, price=1, levels=range(9), mixtures=True)
