"""What the record runs. A study solves one case with one seed, through the public names alone.

It gives the result and some figures, of which less is always better. Those that are true or false
are counted. A seed draws the problem where there is something to draw, and else seeds the search.
"""

import importlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
import ufl

import dolfin_l0 as l0

from benchmarks.problems import (
    controls,
    designs,
    energies,
    fits,
    flawed_surveys,
    gravity,
    misstated,
    objects,
    ruled,
    shapes,
    surveys,
    tiny,
)
from benchmarks.problems.functions import integral
from benchmarks.problems.meshes import WORLD, gmsh_square, unit_mesh
from benchmarks.problems.model_problem import model_problem
from benchmarks.problems.random_problems import random_problem

Run = tuple[l0.Result | None, dict[str, float]]


@dataclass(frozen=True)
class Study:
    """A function of a case and a seed, and those that the record has."""

    run: Callable[[str, int], Run]
    cases: tuple[str, ...]
    seeds: range


STUDIES: dict[str, Study] = {}


def study(cases: Iterable[str], seeds: range) -> Callable:
    """Register a function under its name."""

    def register(run: Callable[[str, int], Run]) -> Callable[[str, int], Run]:
        STUDIES[run.__name__] = Study(run, tuple(cases), seeds)
        return run

    return register


def pairs(first: Iterable[object], second: Iterable[object]) -> list[str]:
    """Each with each."""
    return [f"{a}, {b}" for a in first for b in second]


@study(pairs(["default", "DCA"], [32, 64, 128, 256]), range(1))
def paper(case: str, seed: int) -> Run:
    """The model problem, by 1 / h."""
    method, n = case.split(", ")
    J, u, bcs = model_problem(gmsh_square(WORLD, int(n)))
    result = l0.minimize(J, u, 0.1, bcs=bcs, method=l0.DCA() if method == "DCA" else None)
    return result, {"f": result.objective}


@study(["varied"], range(16))
def other_energies(case: str, seed: int) -> Run:
    """Anisotropy, contrasts, nonlinear terms, other conditions and other meshes."""
    _, J, u, bcs, K, _ = list(energies.cases())[seed]
    result = l0.minimize(J, u, K, bcs=bcs)
    return result, {"f": result.objective}


@study(["target", "price"], range(3))
def goals(case: str, seed: int) -> Run:
    """The model problem without a K."""
    J, u, bcs = model_problem(gmsh_square(WORLD, 64))
    if case == "target":
        result = l0.minimize(J, u, target=-0.008 * (1 + seed), bcs=bcs)
        return result, {"K": result.K}
    result = l0.minimize(J, u, price=(price := 0.03 * (1 + seed)), bcs=bcs)
    return result, {"f": result.objective + price * result.K}


@study(["random energies"], range(6))
def adapted(case: str, seed: int) -> Run:
    """Up to 20,000 unknowns."""
    build, K = energies.random_energy(seed)
    result = l0.adapt(build, unit_mesh(2, 10 + 2 * seed), K, unknowns=20_000)
    return result, {"f": result.objective}


@study(["sparse energy", "sparse fit", "facet terms"], range(4))
def other_forms(case: str, seed: int) -> Run:
    """Forms under a budget on the values, and with a penalty on kinks."""
    J, u, bcs = model_problem(domain := gmsh_square(WORLD, 24 + 8 * seed))
    K, sparse = 0.1 * (1 + seed), "value"
    if case == "sparse fit":
        J, u, _ = fits.data_fit("blobs", seed, 24 + 8 * seed, WORLD)
        bcs = []
    elif case == "facet terms":
        kink = ufl.jump(ufl.grad(u), ufl.FacetNormal(domain))
        J, sparse = J + 0.002 * kink**2 * ufl.dS, "gradient"
    result = l0.minimize(J, u, K, bcs=bcs, sparse=sparse)
    return result, {"f": result.objective}


@study(pairs(["gradient", "value", "bounds", "levels", "cost"], ["P1", "DG0"]), range(40))
def enumerated(case: str, seed: int) -> Run:
    """About a dozen cells, against the best of all supports."""
    kind, space = case.split(", ")
    if kind in ("gradient", "value"):
        J, u, bcs, K, best = tiny.tiny_problem(seed, kind, space)
        options = {"bcs": bcs, "sparse": kind}
    else:
        J, u, K, options, best = tiny.restricted_problem(seed, kind, space)
    try:
        result = l0.minimize(J, u, K, **options)
    except l0.InfeasibleError:
        return None, {"above the minimum": bool(np.isfinite(best))}
    return result, {"above the minimum": bool(result.objective > best + 1e-7 * abs(best) + 1e-14)}


@study(fits.KINDS, range(4))
def data_fits(case: str, seed: int) -> Run:
    """Noisy pictures on 64² squares."""
    result = l0.minimize(*fits.data_fit(case, seed, 64, WORLD))
    return result, {"f": result.objective}


@study(["K", "target", "auto"], range(100))
def random_problems(case: str, seed: int) -> Run:
    """Inverse problems of ten kinds, given the truth's support, its f, or nothing."""
    problem = random_problem(seed)[1]
    goal = {"K": problem.K, "target": problem.true_objective, "auto": "auto"}[case]
    options = {"price" if case == "auto" else case: goal, "bounds": problem.bounds}
    result = l0.minimize(problem.objective, problem.u, **options)
    ratio = result.objective / problem.true_objective
    return result, {"f / true f": ratio, "error": problem.error(problem.u)}


@study(misstated.MESHES, range(200, 234))
def misstated_noise(case: str, seed: int) -> Run:
    """An automatic price, where the stated noise is a quarter to four times the true one."""
    survey = misstated.Survey(3 * seed + misstated.MESHES.index(case))
    result = survey.solved()
    regions = len(result.regions()) / survey.regions
    return result, {"regions / true": regions, "error": survey.error(result.u)}


@study([*misstated.MESHES, "random problems"], range(200, 234))
def noise_alone(case: str, seed: int) -> Run:
    """The same surveys without their bodies, and random problems without theirs."""
    if case in misstated.MESHES:
        result = misstated.Survey(3 * seed + misstated.MESHES.index(case), blank=True).solved()
    else:
        problem = random_problem(seed, blank=True)[1]
        result = l0.minimize(problem.objective, problem.u, price="auto", bounds=problem.bounds)
    return result, {"with an object": len(result.regions()) > 1}


@study(pairs(surveys.SURVEYS, flawed_surveys.RUNS), range(20))
def flaws(case: str, seed: int) -> Run:
    """Outliers, an offset and a trend, each with its option."""
    operator, run = case.split(", ", 1)
    return flawed_surveys.solved(surveys.SURVEYS[operator](), run, seed)


@study(
    pairs(["rays 128", "grains 96", "bodies 20", "conductors 12"], ["bounds", "levels"]),
    range(1, 6),
)
def many_objects(case: str, seed: int) -> Run:
    """With a price on their outlines."""
    name, n, known = case.replace(",", "").split()
    result, ratio, overlap = objects.SCENES[name](int(n), seed).solve(known == "levels")
    return result, {"cost / true": ratio, "mismatch": 1 - overlap}


@study(["levels", "bounds"], range(10))
def gravity_sections(case: str, seed: int) -> Run:
    """At a price of 1.5 for each cell's edge."""
    survey = gravity.section(seed)
    (f, outline), (result, error) = survey.true_figures(), survey.solve(case == "levels", price=0.3)
    ratio = (result.objective + 0.3 * result.K) / (f + 0.3 * outline)
    return result, {"cost / true": ratio, "error": error}


# Their sizes, noise and bounds
DEMOS = {
    "permeability": (40, 0.003, (-3, 3)),
    "electrodes": (32, 0.001, (-1.2, 1.2)),
    "initial_value": (32, 0.01, None),
    "wave_speed": (24, 0.02, (-1, 1)),
    "boundary_flux": (64, 0.01, None),
    "stokes": (20, 0.003, (0, 5)),
}


@study(DEMOS, range(4))
def demos(case: str, seed: int) -> Run:
    """Their problems, with data from their own meshes and the truth's K."""
    demo, (n, share, bounds) = importlib.import_module(case), DEMOS[case]
    objective, u, readings = demo.problem(n)
    u.interpolate(demo.truth)
    l0.evaluate(objective, u)
    objective, u, _ = demo.problem(n, *demo.cli.with_noise(readings.predicted, share, seed))
    u.interpolate(demo.truth)
    truth, true_f = u.copy(), l0.evaluate(objective, u)[0]
    K, u.x.array[:] = l0.Sparsity(u.function_space).support_measure(u), 0
    result = l0.minimize(objective, u, K, bounds=bounds)
    error = demo.cli.relative_error(u, truth)
    return result, {"f / true f": result.objective / true_f, "error": error}


@study(pairs(["rays", "source", "conductivity"], ["P1", "DG0", "P1 in 3-D"]), range(3))
def outlines(case: str, seed: int) -> Run:
    """Two ellipses on 32² squares, or an ellipsoid on 16³ cubes, without mixtures and with them."""
    operator, space = case.split(", ")
    scene = shapes.Scene(operator, *((3, 16, 1) if "3-D" in space else (2, 32, 2)), seed)
    plain = scene.solved(space.split()[0], mixtures=False)[1]
    result, distance, volume = scene.solved(space.split()[0], mixtures=True)
    return result, {"distance without": plain, "with mixtures": distance, "volume's error": volume}


@study(["levels", "bounds"], range(6))
def draws(case: str, seed: int) -> Run:
    """`sample` on random problems, with f as the likelihood."""
    problem = random_problem(seed, likelihood=True)[1]
    known = np.unique(problem.truth.x.array) if case == "levels" else problem.bounds
    posterior = l0.sample(problem.objective, u := problem.u, price="auto", **{case: known})
    (low, high), true = posterior.interval(u * ufl.dx), integral(problem.truth * ufl.dx)
    held = low - 1e-9 * abs(true) <= true <= high + 1e-9 * abs(true)
    return posterior, {"error": problem.error(u), "outside the interval": not held}


# The problem, its size, the share of material, and the rival's blur in cells
DESIGNS = {
    "heat sink 32², 0.4": (designs.heat_sink, 32, 0.4, 1),
    "heat sink 32², 0.25": (designs.heat_sink, 32, 0.25, 1),
    "heat sink 64², 0.4": (designs.heat_sink, 64, 0.4, 1),
    "heat sink 64², 0.25": (designs.heat_sink, 64, 0.25, 1),
    "double pipe 36 × 24, 1/3": (designs.double_pipe, 24, 1 / 3, 0),
    "beam 64 × 32, 0.4": (designs.beam, 32, 0.4, 1),
    "beam 96 × 48, 0.5": (designs.beam, 48, 0.5, 1),
}


@cache
def _rival(case: str) -> tuple[float, float]:
    make, n, share, blur = DESIGNS[case]
    return make(n).rival(share, blur)


@study(DESIGNS, range(3))
def layouts(case: str, seed: int) -> Run:
    """At the outline and the volume of the design by optimality criteria."""
    (make, n, share, _), (f, K) = DESIGNS[case], _rival(case)
    limits = {"levels": [0, 1], "constraints": [(design := make(n)).volume(share)]}
    result = l0.minimize(design.objective, design.u, K, seed=seed, **limits)
    return result, {"f / the rival's": result.objective / f}


# K, the dwell time in steps, and the highest temperature
RODS = {
    "rod, K = 3": (3, 1, None),
    "rod, K = [1, 3, 2]": ([1, 3, 2], 1, None),
    "rod, K = 3, dwelling 3 steps": (3, 3, None),
    "rod, K = [3, 3, 3], dwelling 2 steps": ([3, 3, 3], 2, None),
    "rod, K = 3, temperature below 2": (3, 1, 2.0),
}


@study(["fishing", *RODS], range(6))
def switches(case: str, seed: int) -> Run:
    """Against enumeration. Fishing has 48 steps, and one switch more than its seed."""
    if case == "fishing":
        result = l0.minimize(*controls.fishing(48), seed + 1, levels=[0, 1])
        best = controls.best_fishing(48, seed + 1, 1.0001 * result.objective)
    else:
        rod, (K, dwell, most) = controls.Rod(10, seed), RODS[case]
        limits = [l0.Constraint(rod.y, upper=most)] if most else []
        options = {"levels": rod.levels, "min_length": dwell / 10, "constraints": limits}
        result = l0.minimize(rod.objective, rod.u, K, **options)
        values, tops = rod.outcomes(rod.allowed(K, dwell))
        best = values[tops <= (most or np.inf)].min()
    return result, {"f / enumeration's": result.objective / best}


@study(["twelve unknowns"], range(200, 260))
def constraints(case: str, seed: int) -> Run:
    """Limits, levels, L¹ costs, lists of K and dwell times. A violation raises."""
    ratio = ruled.verify(seed)
    return None, {} if np.isnan(ratio) else {"f / the minimum": ratio}
