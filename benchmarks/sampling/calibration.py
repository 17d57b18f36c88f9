"""Whether the probabilities of `l0.sample` can be believed, on problems whose truths are shapes.

    python -m benchmarks.sampling.calibration [--seeds 0 100] [--picture FILE]

The problems are those of random_problems.py, with f as the likelihood. Every other ten of them
know the true values as `levels`. A value is *wrong* if it is off by half the least true jump from
the background, and the *doubt* of a dof is the probability that the consensus is wrong there. The
seeds below 1000 are for reporting: tune on others.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from matplotlib.figure import Figure

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.functions import integral
from benchmarks.problems.random_problems import random_problem

comm = MPI.COMM_WORLD
STAR = 9.0  # the price of a region of one vertex, whose cells all cost the same
EDGES = np.array([0, 0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 1])


@dataclass
class Figures:
    """Those of one problem. Errors, seconds and solves are pairs for `sample` and `minimize`."""

    name: str
    levels: bool
    posterior: l0.Posterior
    doubt: np.ndarray
    wrong: np.ndarray
    covered: bool
    errors: list[float]
    seconds: list[float]
    solves: list[int]

    @property
    def caught(self) -> float:
        """The share of the wrong dofs that were in doubt."""
        return (self.doubt[self.wrong] > 0.05).mean() if self.wrong.any() else 1.0


def measure(seed: int) -> Figures:
    """Minimize and sample with the same arguments."""
    name, case = random_problem(seed, likelihood=True)
    u, V, levels = case.u, case.u.function_space, seed // 10 % 2 == 0
    owned, topology = V.dofmap.index_map.size_local, V.mesh.topology
    values = np.unique(np.concatenate(comm.allgather(case.truth.x.array)))
    star = (topology.dim + 1) * topology.index_map(topology.dim).size_global
    options = {
        "cost": 1 / ufl.CellVolume(V.mesh),
        "price": STAR * V.dofmap.index_map.size_global / star,
    }
    options |= {"levels": values} if levels else {"bounds": case.bounds}
    l0.Sparsity(V, cost=options["cost"])  # compiles
    l0.evaluate(case.objective, u)
    errors, seconds, solves = [], [], []
    for method in (l0.minimize, l0.sample):
        u.x.array[:], start = 0, time.process_time()
        result = method(case.objective, u, **options)
        seconds.insert(0, time.process_time() - start)
        errors.insert(0, case.error(u))
        solves.insert(0, result.pde_solves + result.evaluations)
    off, consensus = np.abs(values[values != 0]).min() / 2, u.x.array[:owned].copy()
    doubt = result.probability(lambda v: np.abs(v - consensus) > off).x.array[:owned]
    wrong = np.abs(consensus - case.truth.x.array[:owned]) > off
    (low, high), true = result.interval(u * ufl.dx), integral(case.truth * ufl.dx)
    covered = low - 1e-9 * abs(true) <= true <= high + 1e-9 * abs(true)
    doubt, wrong = (np.concatenate(comm.allgather(a)) for a in (doubt, wrong))
    return Figures(name, levels, result, doubt, wrong, covered, errors, seconds, solves)


def summarize(groups: dict[str, list[Figures]]) -> None:
    """Print medians and worst values."""
    titles = "caught", "worst", "doubted", "worst", "covered", "converged", "error", "of minimize"
    head("problems", *titles, "time ratio", "worst", "solves ratio", "worst")
    for name, runs in groups.items():
        caught, doubted = [r.caught for r in runs], [(r.doubt > 0.05).mean() for r in runs]
        counts = sum(r.covered for r in runs), sum(r.posterior.converged for r in runs)
        cells = [np.median(caught), min(caught), np.median(doubted), max(doubted), *counts]
        cells += list(np.median([r.errors for r in runs], axis=0))
        for pairs in ([r.seconds for r in runs], [r.solves for r in runs]):
            cells += [np.median(ratios := np.divide(*np.transpose(pairs))), ratios.max()]
        row(f"{len(runs)} {name}", *cells)


def reliability(groups: dict[str, list[Figures]], picture: Path | None) -> None:
    """Print and draw how often the consensus is wrong, by the stated doubt."""
    figure = Figure((4.6, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="stated doubt", ylabel="share of the dofs that are wrong")
    axes.plot([0, 0.6], [0, 0.6], "k--", lw=1)
    head("problems", "mean doubt", "wrong", "dofs")
    for name, runs in groups.items():
        doubt, wrong = np.hstack([(r.doubt, r.wrong) for r in runs])
        bins = np.digitize(doubt, EDGES[1:-1], right=True)
        points = [(doubt[bins == k].mean(), wrong[bins == k].mean()) for k in np.unique(bins)]
        for point, count in zip(points, np.unique(bins, return_counts=True)[1], strict=True):
            row(name, *point, count)
        axes.plot(*zip(*points, strict=True), "o-", label=name)
    axes.legend()
    if picture and comm.rank == 0:
        figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[100], help="arguments of range")
    parser.add_argument("--picture", type=Path, help="where to draw the reliability diagram")
    args, runs = parser.parse_args(), []
    warnings.simplefilter("ignore", l0.ConvergenceWarning)
    head(
        "seed", "problem", "converged", "caught", "covered", "error", "of minimize", "s", "the same"
    )
    for seed in range(*args.seeds):
        runs.append(run := measure(seed))
        row(
            seed,
            run.name,
            run.posterior.converged,
            run.caught,
            run.covered,
            *run.errors,
            *run.seconds,
        )
    groups = {
        "with levels": [r for r in runs if r.levels],
        "free": [r for r in runs if not r.levels],
    }
    groups = {name: group for name, group in groups.items() if group}
    summarize(groups | {"in all": runs})
    reliability(groups, args.picture)
