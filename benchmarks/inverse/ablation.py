"""What each part of the search for state equations is worth.

    python -m benchmarks.inverse.ablation [--variants 0 3 ...] [--columns 0 4 ...]

Each row leaves one part out. An entry is the mean over a few problems of f, or of the cost where
there is a price, over the truth's. For the thin bodies it is the mean error. Less is better.
"""

import argparse
import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any
from unittest.mock import patch

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import mesh

import dolfin_l0 as l0
from dolfin_l0._backend.tuning import Inverse
from dolfin_l0._methods.default import state_equation
from dolfin_l0._methods.default.state_equation import hessian_cache, penalized, search, tempering
from dolfin_l0._methods.default.state_equation.chain import ValueCosts

from benchmarks.common import head, row
from benchmarks.problems import gravity, objects
from benchmarks.problems.planted import Planted, planted
from benchmarks.problems.random_problems import random_problem


def drawn(*seeds: int) -> Iterable[Planted]:
    """Random problems that are for tuning."""
    return (random_problem(seed)[1] for seed in seeds)


def ratio(case: Planted) -> float:
    """f over the truth's, with the truth's K."""
    result = l0.minimize(case.objective, case.u, case.K, bounds=case.bounds)
    return result.objective / case.true_objective


def error(case: Planted) -> float:
    """The relative error of the same run."""
    ratio(case)
    return case.error(case.u)


def section(seed: int, levels: bool) -> float:
    """The cost over the truth's, for gravity."""
    survey = gravity.section(seed)
    (f, outline), result = survey.true_figures(), survey.solve(levels, price=0.3)[0]
    return (result.objective + 0.3 * result.K) / (f + 0.3 * outline)


def mesa() -> Planted:
    """A source with sloping sides, as a control often has."""
    return planted(
        mesh.create_unit_square(MPI.COMM_WORLD, 32, 32),
        lambda x: np.clip(2 - 6 * np.hypot(x[0] - 0.45, x[1] - 0.55), 0, 1),
        noise=3e-4,
        alpha=0.0,
    )


def tao(comm: MPI.Comm, function: Any, modes: Any, box: Any, at: Any, steps: int, _: float) -> Any:
    """As many steps of TAO's L-BFGS within bounds, which scales itself by a diagonal of its own."""

    def both(_: PETSc.TAO, point: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, gradient.array[:] = function(point.array_r.copy())[1:3]
        return value

    ends = (
        np.clip(a, PETSc.NINFINITY, PETSc.INFINITY).ravel() for a in (at.x, box.lower, box.upper)
    )
    point, *bounds = (PETSc.Vec().createWithArray(a, comm=comm) for a in ends)
    solver = PETSc.TAO().create(comm)
    solver.setType("bqnls")
    solver.setObjectiveGradient(both, point.duplicate())
    solver.setVariableBounds(bounds)
    solver.setTolerances(0, 0, 0)
    solver.setMaximumIterations(steps)
    solver.solve(point)
    return function(point.array.copy())


def unheld(*terms: Any) -> tempering.Plan:
    """A plan in which the values are free from the start, unless it has levels on offer."""
    plan = tempering.Plan(*terms)
    return plan if np.size(plan.palette) else replace(plan, palette=None)


PROBLEMS = {
    "linear": lambda: map(ratio, drawn(1001, 1021, 1029)),
    "nonlinear": lambda: map(ratio, drawn(1002, 1025, 1045, 1055)),
    "gravity": lambda: [section(100, False), section(101, False), section(120, True)],
    "rays": lambda: [objects.rays(128, 100).solve(levels=False)[1]],
    "slopes": lambda: [ratio(mesa())],
    "thin bodies: error": lambda: map(error, drawn(1009, 1169)),
    "nonlinear: worst": lambda: [max(map(ratio, drawn(1005, 1006, 1014, 1025, 1027, 1034)))],
    "conductors": lambda: [objects.conductors(12, 100).solve(levels=False)[1]],
    "grains": lambda: [objects.grains(96, 100).solve(levels=False)[1]],
}
WITHOUT = {
    "nothing": patch.object(Inverse, "TURNS", Inverse.TURNS),
    "our L-BFGS (TAO's instead)": patch.object(penalized, "descend", tao),
    "sharpening": patch.object(Inverse, "SHARPNESS", (1e-9,)),
    "softening": patch.object(Inverse, "STIFFNESS", 1e30),
    "moves in pairs": patch.object(Inverse, "PAIRS", 0.0),
    "secants": patch.object(search, "with_secants", lambda about, *_: about),
    "stiff modes that follow": patch.object(hessian_cache, "followed", lambda known, *_: known),
    "rounds": patch.object(search.Search, "patience", lambda *_: 0),
    "starts from the ground": patch.object(
        search.starts, "afresh", lambda _, x, *a, **k: (x, np.zeros((1, 1)))
    ),
    "values that follow": patch.object(search, "ValueCosts", lambda *terms: ValueCosts(*terms[:4])),
    "held values": patch.object(search, "Plan", unheld),
    "values of their own": patch.object(
        state_equation.StateEquation, "_free_the_values", lambda _: None
    ),
    "the charge for spikes": patch.object(search.Search, "_spread", lambda *_: 0.0),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", type=int, nargs="+", default=range(len(WITHOUT)))
    parser.add_argument("--columns", type=int, nargs="+", default=range(len(PROBLEMS) - 3))
    args = parser.parse_args()
    warnings.simplefilter("ignore", l0.ConvergenceWarning)
    head("without", *(columns := [list(PROBLEMS)[k] for k in args.columns]), "s")
    for name in (list(WITHOUT)[k] for k in args.variants):
        start = time.perf_counter()
        with WITHOUT[name]:
            means = [f"{np.mean(list(PROBLEMS[column]())):.3f}" for column in columns]
        row(name, *means, round(time.perf_counter() - start))
