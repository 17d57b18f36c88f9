"""Two bodies in a survey whose data have outliers, an offset or a smooth trend.

A seed draws the bodies, the noise and the flaws: 5 % of the readings are off by 10 to 50 times the
noise, all of them by 10 times, and u has a plane wave of half the bodies' contrast that is one to
two domains long. Every run has price="auto", and bounds of twice the contrast.
"""

from mpi4py import MPI

import numpy as np

import dolfin_l0 as l0

from benchmarks.problems.surveys import Survey

comm = MPI.COMM_WORLD
FLAWS = ("outliers", "offset", "trend")
# The flaws that the data have, and those that the options allow for.
RUNS = {"clean": ((), ())} | {flaw: ((flaw,), (flaw,)) for flaw in FLAWS}
RUNS |= {"all": (FLAWS, FLAWS), "clean, all options": ((), FLAWS)}


def solved(survey: Survey, run: str, seed: int) -> tuple[l0.Result, dict[str, float]]:
    """One of the `RUNS`. The error is the sharp part's against the bodies, up to a constant."""
    (has, allowed), random, u = RUNS[run], np.random.default_rng(seed), survey.u
    V = u.function_space
    z, turn = V.tabulate_dof_coordinates() @ [1, 1j, 0], np.exp(2j * np.pi * random.random(3))
    disk, box = z - 0.5 - 0.5j - 0.24 * turn[0], (z - 0.5 - 0.5j + 0.24 * turn[0]) * turn[1]
    bodies = 1.0 * (abs(disk) < random.uniform(0.12, 0.18))
    bodies -= (abs(box.real) < 0.17) & (abs(box.imag) < random.uniform(0.08, 0.12))
    phases = 2 * np.pi * ((z * turn[2]).real / random.uniform(1, 2) + random.random())
    u.x.array[:] = bodies + 0.5 * np.sin(phases) * ("trend" in has)
    exact, objective = survey.stated(0.0)
    l0.evaluate(objective, u)
    errors = random.standard_normal(count := exact.predicted.size)
    wild = random.choice(count, count // 20, replace=False)
    sizes = random.choice([-1, 1], len(wild)) * 10 * 5 ** (np.arange(len(wild)) % 3 / 2)
    errors[wild] += sizes * ("outliers" in has)
    values = exact.predicted + survey.noise * (errors + 10 * ("offset" in has)).reshape(
        exact.predicted.shape
    )

    options = {"loss": "student"} if "outliers" in allowed else {}
    misfit, objective = survey.stated(
        values, noise=survey.noise, nuisance="offset" in allowed, **options
    )
    u.x.array[:] = 0
    background = l0.Smooth(0.5, 0.5) if "trend" in allowed else None
    result = l0.minimize(objective, u, price="auto", bounds=(-2, 2), background=background)
    owned = np.s_[: V.dofmap.index_map.size_local]
    parts = result.sharp.x.array - bodies, bodies
    errors, bodies = (np.concatenate(comm.allgather(part[owned])) for part in parts)
    figures = {"error": errors.std() / np.sqrt(np.mean(bodies**2))}
    if "outliers" in has:
        figures["10 σ outliers missed"] = (
            1 - np.isin(wild[abs(sizes) == 10], misfit.outliers).mean()
        )
        figures["falsely named"] = len(np.setdiff1d(misfit.outliers, wild))
    return result, figures
