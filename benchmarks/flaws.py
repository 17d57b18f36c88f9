"""What outliers, an offset and a smooth trend cost, once the options for them are given.

    python benchmarks/flaws.py [rays source conductivity] [--seeds 0 20] [--loss huber]

A seed draws two bodies, the noise and the flaws: 5 % of the readings are off by 10 to 50 times the
noise, all of them by 10 times, and u has a plane wave of half the bodies' contrast that is one to
two domains long. Every run has price="auto", and bounds of twice the contrast. Errors are in L²,
over the norm of the bodies. One is that of the sharp part against the bodies, up to a constant. The
other is that of the whole u, trend included. The seeds from 0 to 19 are for reporting: tune on
others.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse import csr_matrix
from ufl import dx, grad, inner

import dolfin_l0 as l0

from common import head, row
from model_problem import zero_on_boundary

comm = MPI.COMM_WORLD
FLAWS = ("outliers", "offset", "trend")
# The flaws that the data have, and those that the options allow for.
RUNS = {"clean": ((), ())} | {flaw: ((flaw,), (flaw,)) for flaw in FLAWS}
RUNS |= {"all": (FLAWS, FLAWS), "clean, all options": ((), FLAWS), "all, ignored": (FLAWS, ())}


@dataclass
class Survey:
    """``stated(values, **errors)`` gives a misfit and the objective that holds it."""

    u: fem.Function
    stated: Callable[..., tuple[Any, Any]]
    noise: float


def rays(n: int = 24) -> Survey:
    """Travel times between two boreholes, and from the surface to both."""
    domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    u, stations = fem.Function(fem.functionspace(domain, ("DG", 0))), (np.arange(12) + 0.51) / 12
    starts = [1j * a for a in stations for _ in stations] + [1j + a for a in stations[1::4]] * 12
    ends = [1 + 1j * b for _ in stations for b in stations]
    ends += [side + 1j * b for side in (0, 1) for b in stations[:6] for _ in range(3)]
    starts, ends, shares = np.array(starts), np.array(ends), (np.arange(500) + 0.5) / 500
    points = n * (starts[:, None] + np.outer(ends - starts, shares))
    cells = (n * points.real.astype(int) + points.imag.astype(int)).ravel()
    ray = np.repeat(np.arange(len(starts)), len(shares))
    lengths = csr_matrix((abs(ends - starts)[ray] / len(shares), (ray, cells)), (len(ends), n * n))
    owned = u.function_space.dofmap.index_map.size_local
    A = lengths[
        :, (n * u.function_space.tabulate_dof_coordinates()[:owned]).astype(int) @ [n, 1, 0]
    ]

    def stated(values: Any, **errors: Any) -> tuple[Any, Any]:
        def times(u: fem.Function) -> np.ndarray:
            return comm.allreduce(A @ u.x.array[:owned])

        return (l0.LeastSquares(times, lambda _: A, values=values, **errors),) * 2

    return Survey(u, stated, 0.03)


def source(n: int = 28) -> Survey:
    """A screened potential at 250 scattered sensors."""
    V = fem.functionspace(mesh.create_unit_square(comm, n, n), ("Lagrange", 1))
    u, y, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = (0.005 * inner(grad(y), grad(v)) + (y - u) * v) * dx
    points = np.random.default_rng(0).random((250, 2))

    def stated(values: Any, **errors: Any) -> tuple[Any, Any]:
        misfit = l0.PointData(y, points, values, **errors)
        return misfit, l0.PDEConstrained(misfit, F, state=y, bcs=[zero_on_boundary(V)])

    return Survey(u, stated, 0.01)


def conductivity(n: int = 24) -> Survey:
    """The logarithm of a conductivity, from the heads of three pumping patterns at 100 wells."""
    domain = mesh.create_unit_square(comm, n, n)
    V, Y = (fem.functionspace(domain, ("Lagrange", 1, shape)) for shape in ((), (3,)))
    u, y, v, x = (
        fem.Function(V),
        fem.Function(Y),
        ufl.TestFunction(Y),
        ufl.SpatialCoordinate(domain),
    )
    pumping = ufl.as_vector([15, 40 * ufl.cos(np.pi * x[0]) * 2, 40 * ufl.cos(np.pi * x[1]) * 2])
    F = (ufl.exp(u) * inner(grad(y), grad(v)) - inner(pumping, v)) * dx(degree=2)
    points = 0.03 + 0.94 * np.random.default_rng(0).random((100, 2))

    def stated(values: Any, **errors: Any) -> tuple[Any, Any]:
        misfit = l0.PointData(y, points, values, **errors)
        return misfit, l0.PDEConstrained(misfit, F, state=y, bcs=[zero_on_boundary(Y)])

    return Survey(u, stated, 0.005)


SURVEYS = {"rays": rays, "source": source, "conductivity": conductivity}


def run(survey: Survey, seed: int, has: Any, allowed: Any, loss: str) -> list[float]:
    """Both errors, the time, what was named rightly and falsely, and two flags for the table."""
    random, u = np.random.default_rng(seed), survey.u
    V = u.function_space
    z, turn = V.tabulate_dof_coordinates() @ [1, 1j, 0], np.exp(2j * np.pi * random.random(3))
    disk, box = z - 0.5 - 0.5j - 0.24 * turn[0], (z - 0.5 - 0.5j + 0.24 * turn[0]) * turn[1]
    bodies = 1.0 * (abs(disk) < random.uniform(0.12, 0.18))
    bodies -= (abs(box.real) < 0.17) & (abs(box.imag) < random.uniform(0.08, 0.12))
    phases = 2 * np.pi * ((z * turn[2]).real / random.uniform(1, 2) + random.random())
    u.x.array[:] = truth = bodies + 0.5 * np.sin(phases) * ("trend" in has)
    exact, objective = survey.stated(0.0)
    l0.evaluate(objective, u)
    errors = random.standard_normal(count := exact.predicted.size)
    wild = random.choice(count, count // 20, replace=False)
    sizes = random.choice([-1, 1], len(wild)) * 10 * 5 ** (np.arange(len(wild)) % 3 / 2)
    errors[wild] += sizes * ("outliers" in has)
    values = exact.predicted + survey.noise * (errors + 10 * ("offset" in has)).reshape(
        exact.predicted.shape
    )

    options = {"loss": loss} if "outliers" in allowed else {}
    misfit, objective = survey.stated(
        values, noise=survey.noise, nuisance="offset" in allowed, **options
    )
    u.x.array[:], began = 0, time.perf_counter()
    background = l0.Smooth(0.5, 0.5) if "trend" in allowed else None
    result = l0.minimize(objective, u, price="auto", bounds=(-2, 2), background=background)
    seconds = time.perf_counter() - began
    owned = np.s_[: V.dofmap.index_map.size_local]
    parts = result.sharp.x.array - bodies, u.x.array - truth, bodies
    sharp, whole, bodies = (np.concatenate(comm.allgather(part[owned])) for part in parts)
    size = np.sqrt(np.mean(bodies**2))
    named = np.isin(wild[abs(sizes) == 10], misfit.outliers).mean() if "outliers" in has else np.nan
    false = len(np.setdiff1d(misfit.outliers, wild if "outliers" in has else []))
    flags = bool(result.residuals[0].remarks), not result.converged
    return [sharp.std() / size, np.sqrt(np.mean(whole**2)) / size, seconds, named, false, *flags]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("surveys", nargs="*", default=list(SURVEYS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[20], help="arguments of range")
    parser.add_argument("--loss", default="student")
    parser.add_argument("--runs", nargs="+", default=list(RUNS), choices=list(RUNS))
    args = parser.parse_args()
    warnings.simplefilter("ignore", l0.ConvergenceWarning)
    errors = "bodies' median error", "whole u's", "s", "bodies' worst", "whole u's"
    head("survey", "data", *errors, "10 σ named", "falsely", "with a remark", "stopped short")
    for name in args.surveys:
        survey = SURVEYS[name]()
        for title in args.runs:
            runs = np.array([run(survey, k, *RUNS[title], args.loss) for k in range(*args.seeds)])
            spread = *np.median(runs[:, :3], axis=0), *runs[:, :2].max(axis=0)
            row(name, title, *spread, runs[:, 3].mean(), *runs[:, 4:].sum(axis=0))
