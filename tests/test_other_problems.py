"""A checkpoint is refused by another problem, even if both agree at the stored iterate."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfin_l0 as l0

from benchmarks.problems.functions import dg0, like, owned, p1
from benchmarks.problems.meshes import WORLD, tags, unit_mesh

pytestmark = pytest.mark.parallel


def refused(call, reason):
    with pytest.raises(ValueError, match=f"cannot be resumed.*{reason}"):
        call()


def test_a_corrected_model_and_another_seed(folder):
    u = dg0(unit_mesh(1, 8))
    places = u.function_space.tabulate_dof_coordinates()[: len(owned(u)), 0]
    A = np.exp(-np.square(np.linspace(0, 1, 20)[:, None] - places) / 0.02)
    values, gain = WORLD.allreduce(A @ (places > 0.5)), fem.Constant(u.function_space.mesh, 0.0)

    def run(sign, **options):
        functions = lambda u: sign * WORLD.allreduce(A @ owned(u)) + gain.value, lambda _: sign * A
        misfit = l0.LeastSquares(*functions, values=values)
        return l0.minimize(misfit, u, price=0.1, levels=[0, 1], checkpoint=path, **options)

    for name, parameters in (("plain", []), ("fitted", [(gain, -0.1, 0.1)])):
        path = folder / name
        first = run(-1, parameters=parameters)
        assert first.K == 0  # where the sign has no effect
        refused(lambda: run(1, parameters=parameters), "another objective")  # noqa: B023
        refused(lambda: run(-1, parameters=parameters, seed=1), "another seed")  # noqa: B023
        assert run(-1, parameters=parameters).objective == pytest.approx(first.objective)


@pytest.mark.medium
def test_another_quantity_within_the_same_bounds(folder):
    u, y = p1(line := unit_mesh(1, 8)), p1(line)
    F = (y - u) * ufl.TestFunction(y.function_space) * dx
    objective = l0.PDEConstrained((y - like(y, lambda x: x[0])) ** 2 * dx, F, state=y)

    def run(quantity):
        limit = l0.Constraint(quantity, upper=0.4)
        return l0.minimize(objective, u, 0, constraints=[limit], checkpoint=folder / "run")

    first = run(y**2 * dx)
    refused(lambda: run(y * dx), "other constraints")
    assert run(y**2 * dx).objective == pytest.approx(first.objective)


@pytest.mark.medium
def test_other_tags_on_the_first_mesh(folder):
    square = unit_mesh(2, 4)

    def build(domain, halves):
        part, u = ufl.Measure("dx", domain, subdomain_data=halves), dg0(domain)
        return u**2 * part(1) + (u - 1) ** 2 * part(2), u, []

    def run(axis):
        halves = tags(square, 2, lambda x: 1 + (x[axis] > 0.5))
        return l0.adapt(build, square, 1.5, unknowns=100, tags=halves, checkpoint=folder / "run")

    first = run(0)
    refused(lambda: run(1), "tags")
    assert run(0).meshes == first.meshes
