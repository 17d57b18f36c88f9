"""Seeded posteriors on tiny meshes, and their probabilities by means that share no code."""

import itertools
from dataclasses import dataclass

import numpy as np

import dolfin_l0 as l0

from benchmarks.problems import oracles
from benchmarks.problems.functions import dg0, nodal, p1
from benchmarks.problems.meshes import WORLD, from_arrays
from benchmarks.problems.tiny import conditions, tiny_mesh


@dataclass
class Tiny:
    """f = ½ |A bend(u) - data|², and the support of u by its ``cells`` with their ``costs``."""

    u: object
    A: np.ndarray
    data: np.ndarray
    curvature: float
    cells: np.ndarray
    costs: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    options: dict

    def bend(self, values):
        return values + self.curvature * values**2

    def misfits(self, values):
        residuals = self.bend(values).reshape(len(values), -1) @ self.A.T - self.data
        return (residuals**2).sum(axis=1) / 2

    def energies(self, values):
        """For an array of functions, each with a row for every dof."""
        corners, cost = values[:, self.cells], self.options.get("cost")
        ground = 0 if self.options.get("sparse") == "value" else corners[:, :, :1]
        taken = (corners != ground).any(axis=(2, 3))
        if isinstance(cost, str) and cost == "jump":
            taken = np.ptp(corners, axis=2)[:, :, 0]
        inside = ((self.lower <= values) & (values <= self.upper)).all(axis=(1, 2))
        energies = self.misfits(values) + self.options["price"] * taken @ self.costs
        return np.where(inside, energies, np.inf)

    def numbers(self):
        """Those of this rank's dofs in the arrays."""
        V, values = self.u.function_space, np.arange(self.lower.size, dtype=float)
        own = nodal(self.u, values.reshape(-1, *self.u.ufl_shape)).x.array
        return own[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs].astype(int)

    def objective(self):
        own = self.A[:, (numbers := self.numbers())]
        return l0.LeastSquares(
            lambda u: WORLD.allreduce(own @ self.bend(u.x.array[: len(numbers)])) - self.data,
            lambda u: own * (1 + 2 * self.curvature * u.x.array[: len(numbers)]),
        )

    def whole(self, function):
        """A scalar function's values in the order of the arrays."""
        values, m = np.zeros(len(self.lower)), self.lower.shape[1]
        numbers = self.numbers()[::m] // m
        values[numbers] = function.x.array[: len(numbers)]
        return WORLD.allreduce(values)

    def enumerated(self):
        """Every assignment of the levels, and its probability."""
        levels = np.reshape(self.options["levels"], (-1, self.lower.shape[1]))
        values = levels[list(itertools.product(range(len(levels)), repeat=len(self.lower)))]
        weights = np.exp((energies := self.energies(values)).min() - energies)
        return values, weights / weights.sum()

    def mixed(self, count=400_000):
        """Functions with mixtures as the prior has them, and their weights in the posterior."""
        random, (n, m) = np.random.default_rng(0), self.lower.shape
        levels = np.reshape(self.options["levels"], (-1, m))
        every = np.array(list(itertools.product(range(len(levels)), repeat=n)))
        energies = self.energies(levels[every])
        chances = np.exp((energies.min() - energies) / 1.5)  # wider than the pure posterior
        kinds = every[picks := random.choice(len(every), count, p=chances / chances.sum())]
        links = np.zeros((n, n))
        links[self.cells[:, :, None], self.cells[:, None]] = 1
        own = np.eye(len(levels))[kinds]
        choices = (links @ own > 0) * (1 - own) * random.random(own.shape)
        pure, ways = levels[kinds], levels[choices.argmax(axis=2)] - levels[kinds]
        # The longest step on which the level stays the nearest, by bisection
        most = np.zeros((count, n, 1))
        for step in 0.5 ** np.arange(2, 10):
            distances = np.square((pure + (most + step) * ways)[:, :, None] - levels).sum(axis=3)
            most += step * (distances.argmin(axis=2) == kinds)[..., None]
        mixes = choices.any(axis=2) & (random.random((count, n)) < 0.5)
        values = pure + mixes[..., None] * random.random(most.shape) * most * ways
        logs = self.misfits(pure) - self.misfits(values) - energies[picks] - np.log(chances[picks])
        inside = ((self.lower <= values) & (values <= self.upper)).all(axis=(1, 2))
        weights = np.exp(logs - logs.max()) * inside
        return values, weights / weights.sum()

    def metropolis(self, prior, walkers=1500, steps=2500):
        """The ends of many plain chains, each with its labels and its materials' values."""
        random, (n, m), everyone = np.random.default_rng(0), self.lower.shape, np.arange(walkers)
        held = (self.lower == self.upper).all(axis=1)
        zero = np.zeros((int(self.options.get("sparse") == "value"), m))
        known = np.unique(np.vstack([self.lower[held], zero]), axis=0)
        low, high = self.lower.min(axis=0), self.upper.max(axis=0)
        middle = np.clip(prior.mean, self.lower[~held].max(axis=0), self.upper[~held].min(axis=0))
        tables = np.tile(np.vstack([np.tile(middle, (prior.count, 1)), known]), (walkers, 1, 1))
        labels = np.zeros((walkers, n), int)
        labels[:, held] = prior.count + (self.lower[held, None] == known).all(axis=2) @ np.arange(
            len(known)
        )

        def energy(labels, tables):
            own = tables[:, : prior.count]
            inside = ((low <= own) & (own <= high)).all(axis=(1, 2))
            own = (((own - prior.mean) / prior.std) ** 2).sum(axis=(1, 2)) / 2
            return np.where(inside, own + self.energies(tables[everyone[:, None], labels]), np.inf)

        now, ends = energy(labels, tables), []
        for step in range(steps):
            new, table = labels.copy(), tables.copy()
            if step % 3:
                places = random.choice(np.flatnonzero(~held), walkers)
                new[everyone, places] = random.integers(tables.shape[1], size=walkers)
            else:
                shifts = random.normal(size=(walkers, m)) * 10 ** random.uniform(-1, 0.3)
                table[everyone, random.integers(prior.count, size=walkers)] += shifts
            taken = (then := energy(new, table)) - now < random.exponential(size=walkers)
            labels[taken], tables[taken], now[taken] = new[taken], table[taken], then[taken]
            if 2 * step > steps and step % 50 == 0:
                ends.append(tables[everyone[:, None], labels])
        return np.concatenate(ends)


def tiny_posterior(seed, space="P1", *, free=False, m=1, curvature=0.0, extras=()):
    """``extras`` may name "cost", "jump", "bounds", "bcs" and "value"."""
    random = np.random.default_rng(seed)
    points, cells = tiny_mesh(random, seed, space)
    simplices = cells.shape[1] == points.shape[1] + 1
    costs = (oracles.p1_matrices if simplices else oracles.q1_matrices)(points, cells)[2]
    domain, shape = from_arrays(points, cells), (m,) * (m > 1)
    u, n = (dg0 if space == "DG0" else p1)(domain, shape=shape), len(points)
    weights, options = np.ones(len(cells)), {"sparse": "value"} if "value" in extras else {}
    if "cost" in extras:
        weights = np.exp(0.5 * random.normal(size=len(cells)))
        options["cost"] = nodal(dg0(domain), weights)
    if space == "DG0":
        n, alone = len(cells), (np.arange(len(cells))[:, None], costs)
        cells, costs = alone if "value" in extras else oracles.interior_facets(points, cells)
        weights = weights[cells].mean(axis=1)
    costs = costs * weights
    options["price"] = 2.5 * n / (costs.sum() * cells.shape[1])
    levels = np.array([[0.0, 0.0], [1.0, 0.0], [-0.6, 1.0]])[: 3 if n <= 11 else 2, :m]
    truth = levels[random.integers(len(levels), size=n)]
    lower, upper = np.full((n, m), -np.inf), np.full((n, m), np.inf)
    if "bounds" in extras:
        lower[:], upper[:] = -0.8, 1.2
        lower[random.integers(n)], upper[random.integers(n)] = -0.2, 0.5
        options["bounds"] = tuple(nodal(u, a.reshape(-1, *shape)) for a in (lower, upper))
    if "bcs" in extras:
        fixed = np.where(np.arange(n) == random.integers(n), 0.0, np.nan)
        options["bcs"] = conditions(u, fixed)
        lower[fixed == 0], upper[fixed == 0] = 0, 0
    options |= {"cost": "jump"} if "jump" in extras else {}
    options |= {} if free else {"levels": levels.reshape(-1, *shape)}
    A = random.normal(size=(5, n * m)) * np.array([1 if free else 2.5, 1, 0.7, 0.5, 0.3])[:, None]
    case = Tiny(u, A, None, curvature, cells, costs, lower, upper, options)
    case.data = A @ case.bend(truth).ravel() + random.normal(size=5)
    return case


def error_of(case, **options):
    """The sampler's largest error in a probability, and its result."""
    posterior = l0.sample(case.objective(), case.u, **case.options, **options)
    if options.get("mixtures"):
        values, weights = case.mixed()
    elif "levels" in case.options:
        values, weights = case.enumerated()
    else:
        values = case.metropolis(posterior.prior)
        weights = np.full(len(values), 1 / len(values))
    errors = []
    for k, cut in itertools.product(range(values.shape[2]), (-0.3, 0.1, 0.6)):
        found = posterior.probability(lambda v, k=k, cut=cut: v.reshape(len(v), -1)[:, k] > cut)
        errors.append(np.abs(case.whole(found) - weights @ (values[:, :, k] > cut)).max())
    return max(errors), posterior
