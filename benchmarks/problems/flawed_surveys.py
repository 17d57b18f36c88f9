"""What outliers, an offset and a smooth trend cost, once the options for them are given.

    python -m benchmarks.inverse.flaws [rays source conductivity] [--seeds 0 20] [--loss huber]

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
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.surveys import SURVEYS, Survey

comm = MPI.COMM_WORLD
FLAWS = ("outliers", "offset", "trend")
# The flaws that the data have, and those that the options allow for.
RUNS = {"clean": ((), ())} | {flaw: ((flaw,), (flaw,)) for flaw in FLAWS}
RUNS |= {"all": (FLAWS, FLAWS), "clean, all options": ((), FLAWS), "all, ignored": (FLAWS, ())}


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
