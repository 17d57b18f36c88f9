"""A call leaves the user's script as it found it."""

import gc
import locale
import logging
import resource
import signal
import sys
import threading

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfin_l0 as l0

from benchmarks.common import highest_handle
from benchmarks.problems.functions import dirichlet, p1
from benchmarks.problems.meshes import WORLD, unit_mesh
from benchmarks.problems.model_problem import model_problem
from helpers import dirichlet_energy, finish, launch


@pytest.mark.parallel
def test_quiet_and_without_traces(capfd, caplog):
    J, u, bcs = model_problem(unit_mesh(1, 3000))
    l0.minimize(J, u, 0.3, bcs=bcs)  # compiling would be announced
    capfd.readouterr()
    PETSc.Options()["ksp_type"] = "gmres"

    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return PETSc.Options().getAll(), handlers, repr(J), u.name, np.geterr()

    before = state()
    with caplog.at_level(logging.INFO, "dolfin_l0"):
        result = l0.minimize(J, u, 0.3, bcs=bcs, petsc_options={"ksp_type": "cg"})
    assert state() == before
    del PETSc.Options()["ksp_type"]
    assert capfd.readouterr() == ("", "")
    lines = [record for record in caplog.records if record.name == "dolfin_l0"]
    assert len(lines) == (result.iterations if WORLD.rank == 0 else 0)
    assert "gmres" not in result.solver


@pytest.mark.three_ranks
def test_subcommunicators_solve_different_problems():
    comm = WORLD.Split(WORLD.rank % 2)
    u, K = p1(unit_mesh(1, 4000, comm)), 0.2 + 0.3 * (WORLD.rank % 2)
    result = l0.minimize(dirichlet_energy(u) - u * ufl.dx, u, K, bcs=[dirichlet(u)])
    assert result.objective == pytest.approx(-(1 - (1 - K) ** 3) / 24, rel=2e-3)


def test_a_changed_constant_is_picked_up():
    u = p1(unit_mesh(1, 20))
    load = fem.Constant(u.function_space.mesh, 1.0)
    J = dirichlet_energy(u) - load * u * ufl.dx
    first = l0.minimize(J, u, 0.5, bcs=[dirichlet(u)]).objective
    load.value = 3
    assert l0.minimize(J, u, 0.5, bcs=[dirichlet(u)]).objective == pytest.approx(9 * first)


@pytest.mark.three_ranks
@pytest.mark.parametrize("method", [l0.DCA(), None], ids=["dca", "default"])
def test_an_exception_in_one_callback_ends_all_ranks(method):
    J, u, bcs = model_problem(unit_mesh(2, 6))

    def fail(record):
        if record.iteration == 2 and WORLD.rank == WORLD.size - 1:
            raise ZeroDivisionError("mine")

    with pytest.raises(ZeroDivisionError, match="mine"):
        l0.minimize(J, u, 0.3, bcs=bcs, method=method, callback=fail)
    assert not u.x.array.any()


@pytest.mark.medium
def test_files_leave_the_locale_alone(tmp_path):
    u = p1(unit_mesh(3, 3))
    truth = p1(u.function_space.mesh, lambda x: 1.0 * (x[0] < 0.5))
    result = l0.minimize((u - truth) ** 2 * ufl.dx, u, np.inf, levels=[0, 1])
    before = locale.setlocale(locale.LC_ALL)
    assert before != "C"
    actions = dict.fromkeys(["a.vtk", "a.vtp", "a.stl"], result.outlines)
    actions |= {"u.xdmf": result.write, "u.pvd": result.write, "u.png": result.plot}
    for name, action in actions.items():
        action(tmp_path / name)
        assert locale.setlocale(locale.LC_ALL) == before, name


def test_works_outside_the_main_thread():
    J, u, bcs = model_problem(unit_mesh(1, 10))
    results = []
    thread = threading.Thread(target=lambda: results.append(l0.minimize(J, u, 1, bcs=bcs)))
    thread.start()
    thread.join()
    assert results[0].converged


def test_optional_packages_load_only_when_used():
    optional = {"pyvista", "matplotlib", "meshio", "gmsh", "tqdm"}
    code = f"import sys, dolfin_l0; print({optional} & set(sys.modules))"
    assert finish(launch(1, "-c", code)).strip() == "set()"


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::dolfin_l0.ConvergenceWarning")
@pytest.mark.slow
def test_many_solves_leak_nothing():
    J, u, bcs = model_problem(unit_mesh(2, 16))

    y, v = fem.Function(u.function_space), ufl.TestFunction(u.function_space)
    control = l0.PDEConstrained((y - 1) ** 2 * ufl.dx, (y - u) * v * ufl.dx, state=y)

    def solve(count):
        for _ in range(count // 2):
            l0.minimize(control, u, 1.0)
        for k in range(count):
            method = l0.DCA() if k % 2 else None
            l0.minimize(J, u, 0.3, bcs=bcs, method=method, callback=lambda record: True)
        gc.collect()
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    memory = solve(10)
    assert solve(40) - memory < 2000  # kB
    handle = highest_handle()  # only now, since the probes take memory themselves
    solve(40)
    assert highest_handle() <= handle + 5


GARBAGE = """
import gc
from mpi4py import MPI
from dolfin_l0._backend.collective import together

class Mesh:
    def __init__(self):
        self.comm, self.cycle = MPI.COMM_WORLD.Dup(), self
        self.comm.allreduce(0)

    def __del__(self):
        self.comm.Free()

for allocations in range(1, 200):
    gc.disable()
    comm, old = MPI.COMM_WORLD.Dup(), Mesh()
    del old
    gc.set_threshold(gc.get_count()[0] + allocations)
    gc.enable()
    with together(comm):
        pass
    comm.allreduce(0), comm.bcast(0), comm.allgather(0)
    gc.collect(1)
    comm.Free()
"""


@pytest.mark.skipif(
    sys.version_info >= (3, 12), reason="it collects garbage between bytecodes only"
)
def test_a_mesh_that_is_collected_during_a_message_does_not_hang():
    finish(launch(1, "-c", GARBAGE), timeout=60)
