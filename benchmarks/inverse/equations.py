"""Sensors, many experiments and time steps.

    python -m benchmarks.inverse.equations experiments [--n 32 128]
    python -m benchmarks.inverse.equations steps [--n 128] [--steps 100 2000]

`experiments` times a value and a gradient at a new u, for sources in one unknown conductivity.
`steps` does so for the heat equation, each count of steps in a process of its own.
"""

import argparse
import resource
import subprocess
import sys
import time
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfin_l0 as l0
from dolfin_l0._api import spaces
from dolfin_l0._objectives.build import build_model
from dolfin_l0._objectives.model import Setting

from benchmarks.common import head, row

comm = MPI.COMM_WORLD
SENSORS = np.random.default_rng(0).random((50, 2))


def seconds_per_gradient(objective: Any, u: fem.Function, repeats: int) -> float:
    """The median, without the set-up."""
    grid = spaces.grid_of(u)
    (model := build_model(objective, Setting(u, grid))).at(
        x := spaces.vector_of(u, grid, "u")
    ).check()
    times = []
    for k in range(repeats):
        start, point = time.perf_counter(), x + 0.01 * (k + 1)
        model.at(point).both()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def experiments(n: int, count: int) -> float:
    """The time for this many sources."""
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x, parts = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain), []
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9), V)]
    for place in SENSORS[:count]:
        y, offset = fem.Function(V), x - fem.Constant(domain, place)
        F = (ufl.exp(u) * inner(grad(y), grad(v)) - ufl.exp(-50 * offset**2) * v) * dx
        parts.append(l0.PDEConstrained(l0.PointData(y, SENSORS, 0), F, state=y, bcs=bcs))
    return seconds_per_gradient(parts, u, 15)


def steps(n: int, count: int) -> None:
    """Print the time for each step, and the peak of the process's memory."""
    V = fem.functionspace(mesh.create_unit_square(comm, n, n), ("Lagrange", 1))
    u, y, old, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = (y - old) * v * dx + 1e-4 * inner(grad(y), grad(v)) * dx
    J = l0.PointData(y, SENSORS, 1)
    objective = l0.PDEConstrained(J, F, state=y, steps=count, previous=old, initial=u)
    seconds = seconds_per_gradient(objective, u, 3 if count < 500 else 1)
    row(count, 1000 * seconds / count, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["experiments", "steps"])
    parser.add_argument("--n", type=int, nargs="+")
    parser.add_argument("--steps", type=int, nargs="+", default=[100, 2000])
    args = parser.parse_args()
    if args.study == "experiments":
        head("mesh", "one experiment, ms", "sixteen", "ratio")
        for n in args.n or [32, 128]:
            one, many = (1000 * experiments(n, count) for count in (1, 16))
            row(f"{n}²", one, many, many / one)
    elif len(args.steps) == 1:
        steps((args.n or [128])[0], args.steps[0])
    else:
        head("steps", "ms for each step", "MB")
        again = [sys.executable, "-m", __spec__.name, *sys.argv[1:]]
        for count in args.steps:
            subprocess.run([*again, "--steps", str(count)], check=True)
