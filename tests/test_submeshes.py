"""Controls on a boundary or a subdomain."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from ufl import dot, dx, grad, inner

import dolfin_l0 as l0

from benchmarks.problems.functions import dirichlet, integral, like, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from helpers import assert_gradient

pytestmark = pytest.mark.parallel


def on_part(domain, dim, where):
    """A control on some entities, the measure of those, and their map."""
    entities = mesh.locate_entities(domain, dim, where)
    part, cells, *_ = mesh.create_submesh(domain, dim, entities)
    kind = "dx" if dim == domain.topology.dim else "ds"
    tags = mesh.meshtags(domain, dim, entities, 1)
    return p1(part), ufl.Measure(kind, domain, 1, subdomain_data=tags), cells


def plate(kind, dim=2, n=4):
    """Held at x = 0 and controlled at x = 1. With u = 2, the state is 2x."""
    y = p1(domain := unit_mesh(dim, n))
    u, ds, cells = on_part(domain, dim - 1, lambda x: x[0] > 1 - 1e-9)
    v, normal = ufl.TestFunction(y.function_space), ufl.FacetNormal(domain)
    terms = {
        "Neumann": -u * v,
        "Robin": (u * y - 6) * v,
        "Dirichlet": (y - u) * (10 * n * v - dot(grad(v), normal)) - dot(grad(y), normal) * v,
    }
    F, J = inner(grad(y), grad(v)) * dx + terms[kind] * ds, (y - 1) ** 2 * dx + u * y * ds
    bcs = [dirichlet(y, where=lambda x: x[0] < 1e-9)]
    return l0.PDEConstrained([J, u**2 * dx], F, state=y, bcs=bcs, entity_maps=[cells]), u


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("kind", "dim"), [("Neumann", 2), ("Robin", 2), ("Dirichlet", 2), ("Neumann", 3)]
)
def test_boundary_control(kind, dim):
    objective, u = plate(kind, dim)
    u.x.array[:] = 2
    assert l0.evaluate(objective, u)[0] == pytest.approx(1 / 3 + 4 + 4)
    u.interpolate(lambda x: 1 + x[1])
    assert_gradient(objective, u)


def test_k_counts_jumps_along_the_boundary():
    given, u = plate("Neumann", n=12)
    u.interpolate(lambda x: 1.0 * (x[1] > 0.3) - 3 * (x[1] > 0.7))
    truth, y = u.x.array.copy(), given.state
    l0.evaluate(given, u)
    J = (y - y.copy()) ** 2 * dx
    objective = l0.PDEConstrained(J, given.F, state=y, bcs=given.bcs, entity_maps=given.entity_maps)
    u.x.array[:] = 0
    result = l0.minimize(objective, u, 2, cost="interface")
    assert result.support_measure == pytest.approx(2)
    assert u.x.array == pytest.approx(truth, abs=1e-6)


def test_control_on_a_subdomain():
    y = p1(domain := unit_mesh(2, 4))
    u, inside, cells = on_part(domain, 2, lambda x: x[0] < 0.51)
    whole, v = like(y, lambda x: 1 + x[1]), ufl.TestFunction(y.function_space)
    u.interpolate(lambda x: 1 + x[1])
    F, J = (inner(grad(y), grad(v)) + y * v) * dx, y**2 * dx
    objective = l0.PDEConstrained(J, F - u * v * inside, state=y, entity_maps=[cells])
    plain = l0.PDEConstrained(J, F - whole * v * inside, state=y)
    assert l0.evaluate(objective, u)[0] == pytest.approx(l0.evaluate(plain, whole)[0])
    assert_gradient(objective, u)
    assert integral(y * dx) == pytest.approx(0.75, rel=1e-3)

    for term, maps, message in ((inside, None, "entity_maps"), (dx(domain), [cells], "beyond")):
        with pytest.raises(ValueError, match=message):
            l0.evaluate(l0.PDEConstrained(J, F - u * v * term, state=y, entity_maps=maps), u)


def test_the_whole_boundary_of_a_square(folder):
    y = p1(domain := unit_mesh(2, 6))
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 2)
    rim, cells, *_ = mesh.create_submesh(domain, 1, facets)
    u, v = p1(rim), ufl.TestFunction(y.function_space)
    F = inner(grad(y), grad(v)) * dx + (y - u) * v * ufl.ds(domain)
    J = [(y - ufl.SpatialCoordinate(domain)[0]) ** 2 * dx, 1e-4 * u**2 * dx]
    objective = l0.PDEConstrained(J, F, state=y, entity_maps=cells)
    result = l0.minimize(objective, u, 2 / 6 + 1e-9, output=folder / "rim.xdmf")
    result.plot(folder / "rim.png")
    assert result.support_measure == pytest.approx(2 / 6) and result.objective < 0.01
    WORLD.barrier()
    assert "state" in (folder / "rim_state.xdmf").read_text()
    assert np.isfinite(result.multiplier.x.array).all()
