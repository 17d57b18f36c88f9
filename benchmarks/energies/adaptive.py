"""Adaptive and graded meshes beside uniform ones.

python -m benchmarks.energies.adaptive square    # adapt, beside the uniform mesh of 512²
python -m benchmarks.energies.adaptive cube      # adapt with 250,000 unknowns; speed.py has 102³
python -m benchmarks.energies.adaptive graded    # minimize from scratch on ever more graded meshes
python -m benchmarks.energies.adaptive balanced  # the same, with equally many cells on each rank
python -m benchmarks.energies.adaptive varied    # other loads, budgets and first meshes
python -m benchmarks.energies.adaptive inverse   # a source, with a budget on its outlines' length
"""

import argparse
import time
from collections.abc import Callable
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfin_l0 as l0
from dolfin_l0._backend.compat import ghosting_partitioner

from benchmarks.common import head, row
from benchmarks.problems.energies import random_energy
from benchmarks.problems.functions import integral, zero_on_boundary
from benchmarks.problems.meshes import gmsh_square
from benchmarks.problems.model_problem import model_problem
from benchmarks.problems.planted import laplacian, state_of

comm = MPI.COMM_WORLD


def timed(function: Callable, *arguments: object, **options: object) -> tuple[l0.Result, float]:
    """A call's result and duration."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def solved(domain: mesh.Mesh, build: Callable = model_problem, K: float = 0.1) -> tuple:
    """The result on one mesh and its duration."""
    J, u, bcs = build(domain)
    return timed(l0.minimize, J, u, K, bcs=bcs)


def unknowns(result: l0.Result) -> int:
    """On all ranks."""
    return result.u.function_space.dofmap.index_map.size_global


def right(n: int) -> mesh.Mesh:
    """The unit square in right triangles."""
    return mesh.create_unit_square(comm, n, n)


def square() -> None:
    """Three pairs of runs, in turn."""
    head("mesh", "unknowns", "f", "gap", "s")
    for _ in range(3):
        runs = {"adapt": timed(l0.adapt, model_problem, right(32), 0.1), "512²": solved(right(512))}
        for name, (result, seconds) in runs.items():
            row(name, unknowns(result), result.objective, f"{result.gap:.2%}", seconds)


def cube() -> None:
    """Each mesh of one run."""
    first = mesh.create_unit_cube(comm, 16, 16, 16)
    result, seconds = timed(l0.adapt, model_problem, first, 0.1, unknowns=250_000)
    head("unknowns", "f")
    for entry in result.meshes:
        row(*entry)
    row(f"{seconds:.0f} s", f"gap {result.gap:.2%}")


def graded(**options: object) -> None:
    """From 64², the support is refined twice, and after that its edge. Medians of three turns."""
    head("vertices", "f", "µs for each", "on a uniform mesh of that size", "ratio")
    result = solved(domain := right(64))[0]
    for step in range(7):
        V = result.u.function_space
        cells, marked = V.dofmap.list, result.support.x.array > 0
        if step >= 2:
            marked &= np.isin(cells, cells[~marked]).any(axis=1)
        domain.topology.create_connectivity(2, 1)
        chosen = np.flatnonzero(marked).astype(np.int32)
        edges = mesh.compute_incident_entities(domain.topology, chosen, 2, 1)
        domain = mesh.refine(domain, edges, **options)[0]
        turns = []
        for _ in range(3):
            result, seconds = solved(domain)
            uniform, usual = solved(right(round(unknowns(result) ** 0.5)))
            turns.append([1e6 * seconds / unknowns(result), 1e6 * usual / unknowns(uniform)])
        own, usual = np.median(turns, axis=0)
        row(unknowns(result), result.objective, round(own), round(usual), f"{own / usual:.1f}")


def balanced() -> None:
    """The same, but each mesh is distributed anew. By default, cells stay on their rank."""
    graded(partitioner=ghosting_partitioner())


def varied() -> None:
    """With 20,000 unknowns, beside a uniform mesh with 80,000."""
    head("seed", "K", "f over the uniform mesh's", "gap", "f rose", "time over its")
    rows = []
    for seed in range(12):
        build, K = random_energy(seed)
        first = (right if seed % 2 else lambda n: gmsh_square(comm, n))(10 + 2 * seed)
        result, seconds = timed(l0.adapt, build, first, K, unknowns=20_000)
        uniform, usual = solved(right(282), build, K)
        rose = sum(b[1] > a[1] for a, b in pairwise(result.meshes))
        rows.append([result.objective / uniform.objective, result.gap, rose, seconds / usual])
        row(seed, K, *rows[-1])
    for name, share in (("least", 0), ("median", 0.5), ("most", 1)):
        row(name, "", *np.quantile(rows, share, axis=0))


def disk(domain: mesh.Mesh) -> ufl.core.expr.Expr:
    """The true source."""
    x = ufl.SpatialCoordinate(domain)
    return ufl.conditional((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2 < 0.04, 1, 0)


def inverse() -> None:
    """400 sensors with 0.3 % noise, whose readings come from a finer mesh."""
    y = fem.Function(V := fem.functionspace(right(200), ("Lagrange", 1)))
    v, dx = ufl.TestFunction(V), ufl.dx(metadata={"quadrature_degree": 6})
    state_of(laplacian(y, v) - disk(V.mesh) * v * dx, y, [zero_on_boundary(V)])
    points = (random := np.random.default_rng(0)).random((400, 2))
    l0.evaluate(sensors := l0.PointData(y, points, np.zeros(400)), y)
    clean = sensors.predicted
    noise = 0.003 * clean.max()
    values = clean + noise * random.standard_normal(400)

    def build(domain: mesh.Mesh) -> tuple:
        V = fem.functionspace(domain, ("Lagrange", 1))
        u, y, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        F, misfit = laplacian(y, v) - u * v * ufl.dx, l0.PointData(y, points, values, noise)
        return l0.PDEConstrained(misfit, F, state=y, bcs=[zero_on_boundary(V)]), u, []

    head("mesh", "unknowns", "f", "L² error", "s")
    options = {"cost": "interface", "bounds": (0, 1)}
    runs = {"adapt": timed(l0.adapt, build, right(32), 1.3, unknowns=3000, **options)}
    for n in (32, 54):
        runs[f"{n}²"] = timed(l0.minimize, *build(right(n))[:2], 1.3, **options)
    for name, (result, seconds) in runs.items():
        error = integral((result.u - disk(result.u.function_space.mesh)) ** 2 * dx) / (0.04 * np.pi)
        row(name, unknowns(result), result.objective, error**0.5, seconds)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (square, cube, graded, balanced, varied, inverse)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    study = studies[parser.parse_args().study]
    solved(right(120))  # to compile
    study()
