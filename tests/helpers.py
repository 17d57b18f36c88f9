"""What the tests assert of results, and how they start other processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import dolfin_l0 as l0

from benchmarks import ROOT
from benchmarks.problems.functions import integral, like, owned, varying


def dirichlet_energy(u):
    return 0.5 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx


def peak(u):
    return u.function_space.mesh.comm.allreduce(np.abs(u.x.array).max(initial=0), MPI.MAX)


def assert_feasible(result, K, bcs=(), sparse="gradient"):
    """Bit for bit: flat off the support, within budget, on the data, with current ghosts."""
    u, comm = result.u, result.u.function_space.mesh.comm
    marker, expected = varying(u, sparse), u.x.array.copy()
    for bc in bcs:
        bc.set(expected)
    before = u.x.array.copy()
    u.x.scatter_forward()
    same = [(marker.x.array, result.support.x.array), (expected, before), (u.x.array, before)]
    assert all(comm.allreduce(np.array_equal(*pair), MPI.LAND) for pair in same)
    assert result.support_measure <= K
    assert np.isclose(integral(marker * ufl.dx), result.support_measure, rtol=1e-10, atol=0)


def assert_gradient(objective, u, rel=1e-6):
    """The Taylor test passes, and the gradient is that of central differences of the values."""
    assert (report := l0.taylor_test(objective, u)), report
    gradient, before = l0.evaluate(objective, u)[1], u.x.array.copy()
    direction = like(u, lambda x: np.ones((*u.ufl_shape, 1)) * np.sin(1 + 5 * x[0] - 3 * x[1]))
    values = []
    for step in (1e-4, -1e-4):
        u.x.array[:] = before + step * direction.x.array
        values.append(l0.evaluate(objective, u)[0])
    u.x.array[:] = before
    slope = u.function_space.mesh.comm.allreduce(owned(gradient) @ owned(direction))
    assert slope != 0 and np.isclose(slope, (values[0] - values[1]) / 2e-4, rtol=rel, atol=0)


def launch(ranks, *arguments, **options):
    """Start Python in new processes. Call from a serial test only."""
    launcher = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    command = [launcher, "-n", str(ranks)] if ranks > 1 else []
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    return subprocess.Popen(
        [*command, sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": paths},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def finish(process, code=0, timeout=1200):
    """The output of a launched process, which must end with ``code``."""
    try:
        output = process.communicate(timeout=timeout)[0]
    except subprocess.TimeoutExpired as expired:
        process.kill()
        raise AssertionError((expired.output or b"").decode(errors="replace")) from expired
    assert process.returncode == code, output
    return output
