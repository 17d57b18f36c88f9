"""w, M, M_I and the largest-K set, against direct formulas and a serial sort."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfin_l0 as l0
from dolfin_l0._api.spaces import constraint_on, grid_of
from dolfin_l0._backend.matrices import assemble
from dolfin_l0._constraint.box import Box
from dolfin_l0._constraint.subspace import Subspace

from benchmarks.problems.functions import cell_values, like, owned_cells, p1
from benchmarks.problems.meshes import WORLD, layouts, unit_mesh

pytestmark = pytest.mark.three_ranks


@pytest.fixture(scope="module", params=[(1, 23), (2, 6), (3, 3)], ids=["1d", "2d", "3d"])
def meshes(request):
    return layouts(*request.param)


def wavy(x):
    return np.sin(7 * x[0] + 3 * x[1]) + x[2] ** 2


def times(matrix, u):
    product = matrix.createVecLeft()
    matrix.mult(u.x.petsc_vec, product)
    return product


def test_quadratic_forms_are_weighted_sums_of_w(meshes):
    for domain in meshes:
        u = p1(domain, wavy)
        sparsity, values = l0.Sparsity(u.function_space), cell_values(u)[:, :, 0]
        w = sum((a - b) ** 2 for a, b in itertools.combinations(values.T, 2))
        nu = sparsity.volumes
        assert np.allclose(sparsity.w(u), w, rtol=1e-13)
        assert np.isclose(WORLD.allreduce(nu.sum()), 1)
        I = sparsity.largest(w, 0.3)
        for matrix, cells in ((sparsity.M(), True), (sparsity.M_I(I), I)):
            assert np.isclose(
                times(matrix, u).dot(u.x.petsc_vec), WORLD.allreduce((nu * w * cells).sum())
            )
        assert np.isclose(sparsity.phi(u, 0.3), WORLD.allreduce((nu * w)[~I].sum()))
        sizes = sum(abs(a - b) for a, b in itertools.combinations(values.T, 2))
        outside = ~sparsity.largest(sizes, 0.3)
        assert np.isclose(sparsity.psi(u, 0.3), WORLD.allreduce((nu * sizes)[outside].sum()))

        grid = grid_of(u)
        constraint = constraint_on(grid, "gradient")
        unassembled = constraint.D1_transposed(
            constraint.D2_transposed(nu * I), constraint.D1(grid.read(u))
        )
        assert np.allclose(unassembled, times(sparsity.M_I(I), u).array, atol=1e-15)


@pytest.mark.parametrize("sparse", ["gradient", "value"])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_restricted_matrix_equals_the_product_of_its_factors(meshes, sparse, shape):
    random = np.random.default_rng(WORLD.rank)
    for domain in meshes:
        u = p1(domain, shape=shape)
        v, w = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
        matrix = assemble(fem.form(ufl.inner(v + v.dx(0), w) * ufl.dx))
        grid = grid_of(u)
        held = np.where(random.random((grid.n, grid.m)) < 0.03, 0.0, np.nan)
        box = Box.everything(grid.n, grid.m).holding(held)
        for share in (0.6, 0.95):
            support = random.random(len(grid.cells)) < share
            space = Subspace(constraint_on(grid, sparse), box, support)
            z = random.normal(size=space.local_size)
            expected = space.P.transposed_times(matrix @ (space.P @ z))
            assert np.allclose(space.restrict(matrix) @ z, expected, rtol=1e-12, atol=1e-14)
            matrix.add_to_diagonal(random.random(grid.n * grid.m))  # its kept rows are outdated


def test_selection_equals_a_serial_sort(meshes):
    for domain in meshes:
        sparsity = l0.Sparsity(p1(domain).function_space)
        ids = np.array(domain.topology.original_cell_index[: owned_cells(domain)], dtype=int)
        count, random = WORLD.allreduce(len(ids)), np.random.default_rng(1)
        samples = [
            random.random(count),
            random.integers(0, 3, count).astype(float),
            np.zeros(count),
            10.0 ** random.uniform(-320, 300, count),
            1 + np.finfo(float).eps * random.integers(0, 5, count),
        ]
        for values, cells in itertools.product(
            samples, (0, 1, count // 3, count // 2 + 0.5, count)
        ):
            expected = np.zeros(count, dtype=bool)
            expected[np.argsort(-values, kind="stable")[: int(cells)]] = True
            assert np.array_equal(sparsity.largest(values[ids], cells / count), expected[ids])


def test_selection_by_unequal_volumes():
    domain = unit_mesh(2, 7)
    domain.geometry.x[:] = abs(domain.geometry.x) ** 3
    sparsity = l0.Sparsity(p1(domain).function_space)
    values = np.random.default_rng(WORLD.rank).random(owned_cells(domain))
    everyone, nu = (np.concatenate(WORLD.allgather(a)) for a in (values, sparsity.volumes))
    order = np.argsort(-everyone)
    for K in (0.03, 0.41, 0.97):
        chosen = np.concatenate(WORLD.allgather(sparsity.largest(values, K)))
        assert np.array_equal(chosen[order], np.cumsum(nu[order]) <= K)


def test_subgradient_inequality(meshes):
    for domain in meshes:
        u = p1(domain, wavy)
        sparsity = l0.Sparsity(u.function_space)

        def norm(v, sparsity=sparsity):
            w = sparsity.w(v)
            return WORLD.allreduce((sparsity.volumes * w)[sparsity.largest(w, 0.25)].sum())

        s = 2 * times(sparsity.M_I(sparsity.largest(sparsity.w(u), 0.25)), u)
        for k, size in enumerate((1e-3, 0.1, 10)):
            v = like(
                u, lambda x, k=k, size=size: wavy(x) + size * np.cos((9 + k) * x[0] - 5 * x[1])
            )
            assert norm(v) >= norm(u) + s.dot(v.x.petsc_vec) - s.dot(u.x.petsc_vec) - 1e-13


def test_vector_values_share_one_support_and_values_have_their_own():
    u = p1(unit_mesh(2, 4), lambda x: np.array([x[0] > 0.6, x[1] > 0.6], dtype=float), (2,))
    assert np.isclose(l0.Sparsity(u.function_space).support_measure(u), 7 / 16)
    assert np.isclose(l0.Sparsity(u.function_space, "value").support_measure(u), 12 / 16)


def test_bad_cell_values_on_one_rank_raise_on_all():
    domain = unit_mesh(1, 9)
    values = np.full(owned_cells(domain), -1.0 if WORLD.rank == 0 else 1.0)
    assert WORLD.allreduce(bool((values < 0).any()), MPI.LOR)
    with pytest.raises(ValueError, match="non-negative"):
        l0.Sparsity(p1(domain).function_space).largest(values, 0.5)
