"""Shifting or scaling coordinates, values, readings, parameters and bounds changes no result."""

from dataclasses import dataclass

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import dg0, like, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh

pytestmark = pytest.mark.parallel
MAP = np.array([512_345.0, 6_123_456.0, 0.0])


@dataclass(frozen=True)
class Unit:
    """A plain number x stands as offset + size x."""

    offset: float = 0.0
    size: float = 1.0

    @classmethod
    def drawn(cls, random):
        size = 10 ** random.uniform(-6, 6)
        return cls(size * random.choice([-1, 1]) * 10 ** random.uniform(3, 6.5), size)

    def __call__(self, x):
        return self.offset + self.size * np.asarray(x)

    def back(self, x):
        return (x - self.offset) / self.size


def gathered(u, places):
    """The values in the order of the places that the dofs had at first."""
    values, keys = (np.concatenate(WORLD.allgather(a)) for a in (owned(u), places @ [1, 1000]))
    return values[np.argsort(keys)]


def survey(seed, length, value, reading, clock, place):
    """A body, a drift and a pipe at an unknown place, in these units. Gives all in plain ones."""
    random = np.random.default_rng(seed)
    u = dg0(domain := unit_mesh(2, 10, cell_type=mesh.CellType.quadrilateral))
    X, P = u.function_space.tabulate_dof_coordinates()[: len(owned(u)), :2], random.random((200, 2))
    domain.geometry.x[:, :2] = length(domain.geometry.x[:, :2])
    A, times = np.exp(-np.square(P[:, None] - X).sum(axis=2) / 0.02) / 6, random.random(200)
    truth, pipe = (
        np.hypot(*(X - random.uniform(0.4, 0.6, 2)).T) < 0.25,
        fem.Constant(domain, place(0.53)),
    )

    def readings(body, at):
        return WORLD.allreduce(A @ body) + np.exp(-np.square((times - at) / 0.1))

    misfit = l0.LeastSquares(
        lambda u: reading(readings(value.back(owned(u)), place.back(float(pipe.value)))),
        lambda _: A * (reading.size / value.size),
        values=reading(readings(truth, 0.5) + 0.3 * times + 0.01 * random.normal(size=200)),
        noise=0.01 * reading.size,
        nuisance=np.column_stack([np.ones(200), clock(times)]),
    )
    u.x.array[:] = value(0)
    known = {"bounds": tuple(value([-1, 2]))} if seed % 2 else {"levels": value([0, 1])}
    result = l0.minimize(misfit, u, price="auto", parameters=[pipe], **known)
    assert result.converged, result.message
    assert WORLD.allreduce(np.abs(value.back(owned(u)) - truth).sum()) < 3
    body = result.regions()[1]
    printed = np.array(str(result.regions()).split("(")[-1].strip(")").split(","), float)
    assert length.back(printed) == pytest.approx(length.back(body.centre), abs=1e-4)
    numbers = result.objective, result.K / length.size, place.back(float(pipe.value))
    return np.concatenate([numbers, length.back(body.centre), value.back(gathered(u, X))])


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 8))]
)
def test_an_inversion(seed):
    random = np.random.default_rng([seed, 1])
    units = [Unit.drawn(random) for _ in range(5)]
    assert survey(seed, *units) == pytest.approx(survey(seed, *[Unit()] * 5), rel=1e-4, abs=1e-4)


def limited(state, far):
    """A state that would follow a sine, and may not fall below -½. Gives f and its least value."""
    u, y = dg0(line := unit_mesh(1, 12)), p1(line)
    v, offset, size = (
        ufl.TestFunction(y.function_space),
        *(fem.Constant(line, c) for c in (state.offset, state.size)),
    )
    plain = (y - offset) / size
    F = (0.01 * inner(grad(plain), grad(v)) + (plain - u) * v) * dx
    J = ((plain - ufl.sin(6 * ufl.SpatialCoordinate(line)[0])) ** 2 + 1e-4 * u**2) * dx
    limit = l0.Constraint(y, float(state(-0.5)), far and float(state(far)))
    result = l0.minimize(l0.PDEConstrained(J, F, state=y), u, 1, constraints=[limit])
    assert result.converged, result.message
    return result.objective, state.back(min(WORLD.allgather(y.x.array.min(initial=np.inf))))


@pytest.mark.medium
@pytest.mark.parametrize("seed", range(3))
def test_a_limit_holds_in_any_unit_and_beside_a_distant_one(seed):
    plain = limited(Unit(), None)
    assert plain[1] == pytest.approx(-0.5, abs=1e-4)
    for unit, far in ((Unit(), 1e6), (Unit.drawn(np.random.default_rng(seed)), None)):
        assert limited(unit, far) == pytest.approx(plain, rel=1e-3)


@pytest.mark.medium
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_in_the_forms(seed):
    def fitted(length, value):
        u = p1(domain := unit_mesh(2, 12))
        data = like(u, lambda x: value((x[0] + x[1] / 3 > 0.6) + 0.05 * np.sin(99 * x[0] * x[1])))
        domain.geometry.x[:, :2] = length(domain.geometry.x[:, :2])
        result = l0.minimize((u - data) ** 2 * dx, u, 0.12 * length.size**2)
        assert result.converged, result.message
        return np.append(result.objective / (length.size * value.size) ** 2, len(result.regions()))

    random = np.random.default_rng(seed)
    assert fitted(Unit.drawn(random), Unit.drawn(random)) == pytest.approx(
        fitted(Unit(), Unit()), rel=0.02
    )


@pytest.mark.medium
@pytest.mark.parametrize("origin", [0 * MAP, MAP], ids=["near", "on a map"])
def test_an_stl_file_faces_out_of_a_hollow_body(folder, origin):
    u = dg0(box := unit_mesh(3, 8, cell_type=mesh.CellType.hexahedron))
    shell = like(u, lambda x: np.isin(np.abs(8 * x - 4).max(axis=0).round(1), [1.5, 2.5]))
    box.geometry.x[:] += origin
    l0.minimize((u - shell) ** 2 * dx, u, np.inf, levels=[0, 1]).outlines(folder / "a.stl")
    if origin.any():  # VTK would read the text in single precision
        lines = (folder / "a.stl").read_text().splitlines()
        corners = np.loadtxt([line for line in lines if "vertex" in line], usecols=(1, 2, 3))
    else:
        corners = (surface := pyvista.read(folder / "a.stl")).points[surface.regular_faces]
    volume = np.linalg.det(np.reshape(corners - origin, (-1, 3, 3))).sum() / 6
    assert volume == pytest.approx((6**3 - 2**3) / 8**3)
