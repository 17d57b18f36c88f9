"""Once there is a result, no failure of output takes it away, or the older files."""

import resource
from contextlib import contextmanager

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, inner

import dolfin_l0 as l0
from dolfin_l0._io import state_names

from benchmarks.problems.functions import dg0, like, owned, p1
from benchmarks.problems.meshes import WORLD, unit_mesh

pytestmark = pytest.mark.parallel


@contextmanager
def full_disk():
    """No file of this process can grow beyond 1,000 bytes."""
    old = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, old[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, old)


def ball(domain):
    u = dg0(domain)
    truth = like(u, lambda x: np.linalg.norm(x[:3] - 0.5, axis=0) < 0.35)
    return (u - truth) ** 2 * dx, u, truth


def files(folder):
    WORLD.barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    WORLD.barrier()
    return found


@pytest.mark.medium
@pytest.mark.parametrize("name", ["u.pvd", "u.xdmf", "u.bp", "a.stl", "a.vtp", "a.vtk", "u.png"])
def test_a_failed_write_raises_and_leaves_the_old_files(folder, name):
    if name == "u.bp" and not dolfinx.has_adios2:
        pytest.skip("this DOLFINx has no ADIOS2")
    J, u, _ = ball(unit_mesh(3, 4))
    result = l0.minimize(J, u, np.inf, levels=[0, 1])
    write = result.outlines if name[0] == "a" else result.plot if "png" in name else result.write
    write(folder / name)
    before = files(folder)
    with pytest.raises(OSError, match="could not be written"), full_disk():
        write(folder / name)
    assert files(folder) == before


@pytest.mark.parametrize(
    "options",
    [
        {"checkpoint": "run.l0"},
        {"output": "u.pvd"},
        {"output": "u.xdmf"},
        {"iterates": "u.pvd"},
        {"iterates": "u.xdmf"},
    ],
    ids=str,
)
def test_a_run_outlives_its_files(folder, options):
    J, u, truth = ball(unit_mesh(3, 4))
    l0.minimize(J, u, np.inf, levels=[0, 1])  # nothing is left to compile
    u.x.array[:], paths = 0, {name: folder / file for name, file in options.items()}
    with pytest.warns(RuntimeWarning, match="could not be saved"), full_disk():
        result = l0.minimize(J, u, np.inf, levels=[0, 1], checkpoint_interval=0, **paths)
    assert result.converged and "could not be saved" in result.message
    assert np.array_equal(owned(u), owned(truth))


def test_an_ode_that_each_rank_has_for_itself_is_written_once(folder):
    y, old = dg0(point := unit_mesh(1, 1, MPI.COMM_SELF)), dg0(point)
    control = fem.Constant(point, 0.0)
    F = (y - 0.5 * old - control) * ufl.TestFunction(y.function_space) * dx
    ode = l0.PDEConstrained((y - 1) ** 2 * dx, F, state=y, previous=old, steps=4, control=control)
    result = l0.minimize(ode, u := dg0(mesh.create_interval(WORLD, 4, [0, 4])), 0, levels=[0, 1])
    for _ in range(10):  # ranks that shared a file would race
        result.write(folder / "u.xdmf")
        l0.evaluate(ode, u, output=folder / "steps.xdmf")
    names = {path.stem for path in files(folder)}
    assert names == {"u", "u_state", "steps"}


@pytest.mark.medium
def test_a_state_of_any_element_is_drawn_or_left_out(monkeypatch):
    points = [[0, 0, 0], [1, 0, 1], [0, 1, 0], [1, 1, 1]]
    u = p1(surface := l0.ArrayMesh(points, [[0, 1, 2], [1, 3, 2]]).mesh)
    y, flow = fem.Function(fem.functionspace(surface, ("RT", 1))), ufl.as_vector([1, 2, 1])
    F = inner(y - u * flow, ufl.TestFunction(y.function_space)) * dx
    objective = l0.PDEConstrained(inner(y - flow, y - flow) * dx, F, state=y)
    state = l0.minimize(objective, u, 0.0)._fields["state"]
    assert np.allclose(state.x.array.reshape(-1, 3), [1, 2, 1])

    def fail(*_):
        raise RuntimeError("no such interpolation")

    monkeypatch.setattr(state_names, "p1_copy", fail)
    with pytest.warns(RuntimeWarning, match="states are left out"):
        assert l0.minimize(objective, u, 0.0).converged
    assert np.allclose(u.x.array, 1)
