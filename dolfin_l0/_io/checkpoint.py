"""Saving a run's progress, and taking it up again on any number of ranks."""

import dataclasses
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

import numpy as np

from .._backend.arrays import Floats, Ints
from .._backend.collective import anywhere, dot, largest, total
from .._backend.hashing import checksum, noise
from .._backend.matrices import Matrix
from .._constraint.keys import keys_of
from .._objectives.evaluation import Evaluation, Variant
from .._objectives.extras.response import Extras
from .._steps.goal import Auto, Goal
from .._steps.monitor import STATES, Monitor, Progress, Record
from .._steps.polishing import TIGHT
from .._steps.problem import Problem
from .byte_tables import as_table, from_table
from .paths import survived, writable
from .probes import Probe, scatter
from .storage import Stored, store

VERSION = 4


class Checkpoint:
    """The file at ``path``, for one problem, goal and method. A list has a method's settings."""

    def __init__(
        self,
        path: str | PathLike[str],
        interval: float,
        problem: Problem,
        goal: Goal,
        method: list[Any] | str | None,
    ) -> None:
        self._problem, self._interval = problem, interval
        self._goal: dict[str, Any] = {"target": None, "price": None} | vars(goal)
        if isinstance(goal, Auto):
            self._goal = {"target": None, "price": None}
        self._K = self._goal.pop("K", 0.0)
        comm = self._comm = problem.comm
        self._path = writable(comm, path, "checkpoint")
        self._vertex_keys, self._cell_keys = keys_of(problem.grid)
        dirichlet = np.column_stack([self._vertex_keys, problem.prescribed])
        self._identity: dict[str, Any] = {
            "mesh": checksum(comm, self._cell_keys[:, None]),
            "number of components": problem.grid.m,
            "set of Dirichlet dofs": checksum(comm, dirichlet),
            "kind of sparsity": "value" if problem.constraint.on_values else "gradient",
            "method": method or "default",
        }
        # Files of format 1 have none of these, and so belong to problems that have none.
        box, keys = problem.box, self._vertex_keys[:, None]
        ends = (np.hstack([box.lower, box.upper]) + 0.0).astype(np.float32).view(np.int32)
        # Costs come from integrals, which differ in their last digits with the partition.
        grid = problem.grid.stated
        self._cost = dot(comm, grid.costs, 2 + noise(self._cell_keys, 0)) if grid.weighted else 0.0
        self._identity |= {
            "set of bounds": checksum(comm, np.hstack([keys, ends])) if box.bounded else None,
            "set of levels": None if box.levels is None else box.levels.tolist(),
            "choice of mixtures": box.mixtures or None,
            "cost of jumps": bool(grid.tallest) or None,
            "list of K": list(problem.rules.budgets) or None,
            "min_length": problem.rules.min_length or None,
            "number of constraints": len(problem.rules.limits) or None,
            "way to choose the price": isinstance(goal, Auto) or None,
            "seed": None if isinstance(method, list) and method[0] == "DCA" else problem.seed,
        }
        own, background = problem.model.setting.parameters, problem.model.setting.background
        self._identity |= {
            "set of parameters": np.nan_to_num([own.lower, own.upper]).tolist() if own else None,
            "background": background and background.sizes,
        }
        self._rules = _sums_of_rules(problem, self._vertex_keys)
        self._bounds = _sums_of_bounds(problem, self._vertex_keys)
        self._fingerprint = _fingerprint(problem, self._vertex_keys)
        self._probe: Probe | None = None
        self._saved = time.monotonic()

    def attach(self, monitor: Monitor) -> None:
        """Resume if the file exists, and save from now on."""
        if self._comm.bcast(self._path.exists()):
            with resuming(self._path):
                monitor.resume(self._load())
        if not self._fingerprint or self._problem.rules.on_states:
            self._probe = self._probe or Probe.of(self._problem, self._vertex_keys)
        monitor.saver, self._mishaps = self.save, monitor.mishaps
        monitor.observers.insert(0, self._save_if_due)

    def save(self, progress: Progress) -> None:
        """Replace the file, if that can be done."""
        arrays: dict[str, dict[str, Any]] = {"vertices": {}, "cells": {}}
        points = {"latest": progress.latest, "best": progress.best}
        states: dict[str, dict[str, Any]] = {}
        wide: dict[str, Any] = {}
        for name, kind in STATES.items():
            for field in dataclasses.fields(kind) if kind in progress.states else ():
                value = getattr(progress.states[kind], field.name)
                if field.metadata.get("on") == "table" and (isinstance(value, np.ndarray) or value):
                    wide[f"{name}.{field.name}"] = value
                elif isinstance(value, Evaluation):
                    points[f"{name}.{field.name}"] = value
                elif isinstance(value, np.ndarray):
                    arrays[field.metadata["on"]][f"{name}.{field.name}"] = value
                else:
                    states.setdefault(name, {})[field.name] = value
        shape, fitted = self._problem.fixed.shape, {}
        for name, point in ((name, own.fitted()) for name, own in points.items() if own):
            arrays["vertices"][name] = point.x
            if point.extras:  # f may have fallen with them since it was recorded
                wide[f"extras.{name}"] = point.extras.dual.reshape(shape)
                f = point.objective if name == "latest" else None
                fitted[name] = [f, *point.extras.parameters.tolist()]
        if self._probe is not None:
            wide["probe"] = self._probe.x.reshape(shape)
        vectors = [x.reshape(shape) for x in arrays["vertices"].values()]
        tables = [(self._vertex_keys, np.hstack(vectors))]
        if arrays["cells"]:
            tables.append((self._cell_keys, np.column_stack(list(arrays["cells"].values()))))
        layout: list[tuple[str, str, int]] = []
        if wide:
            layout, table = as_table(wide)
            tables.append((self._vertex_keys, table))
        header = {
            "version": VERSION,
            "problem": self._identity,
            "K": self._K,
            **self._goal,
            "cost": self._cost,
            "bounds": [value for value, _ in self._bounds],
            "rules": [value for value, _ in self._rules],
            "fingerprint": [value for value, _ in self._fingerprint],
            **{place: list(named) for place, named in arrays.items()},
            "wide": layout,
            "extras": fitted,
            "probe": self._probe and [self._probe.parameters, self._probe.numbers],
            "finished": progress.finished,
            "repeats": progress.repeats,
            "stalled": progress.stalled,
            "lower_bound": progress.lower_bound,
            "states": states,
            "history": [dataclasses.asdict(record) for record in progress.history],
        }
        with survived(self._mishaps, "The checkpoint"):
            store(self._comm, self._path, header, tables)
        self._saved = time.monotonic()

    def _save_if_due(self, progress: Progress) -> None:
        if anywhere(self._comm, time.monotonic() - self._saved >= self._interval):
            self.save(progress)

    def _load(self) -> Progress:
        problem, file = self._problem, Stored(self._comm, self._path)
        header = _from_format_1(file.header) if file.header["version"] == 1 else file.header
        header = _from_format_2(header) if header["version"] == 2 else header
        self._check_header(header := identified(header, self._identity))
        columns = np.hsplit(file.values(0, self._vertex_keys), len(header["vertices"]))
        values = [problem.uncentred(x.flatten()) for x in columns]
        if header["cells"]:
            values += list(file.values(1, self._cell_keys).T.copy())
        arrays: dict[str, Any] = dict(
            zip(header["vertices"] + header["cells"], values, strict=True)
        )
        for name in header["vertices"] if problem.box.bounded else ():
            arrays[name] = problem.box.clip(arrays[name])
        if header.get("wide"):
            arrays |= from_table(
                header["wide"], file.values(len(header["tables"]) - 1, self._vertex_keys)
            )
        if header["probe"]:
            self._probe = Probe(arrays.pop("probe").ravel(), *header["probe"])
            self._probe.check(problem)
        history = [Record(**record) for record in header["history"]]
        states, extras = header["states"], header.get("extras", {})
        names = [
            f"{name}.{field.name}"
            for name, kind in STATES.items()
            for field in dataclasses.fields(kind)
            if field.metadata.get("on") == "points"
        ]
        for name in filter(arrays.__contains__, [*names, "best", "latest"]):
            arrays[name] = self._point(
                arrays[name], arrays.pop(f"extras.{name}", None), extras.get(name)
            )
        latest, point = arrays.pop("latest"), arrays.pop("best", None)
        self._check_values(latest, extras.get("latest", [history[-1].objective])[0], history)
        self._check_fingerprint(header["fingerprint"])
        for key, array in arrays.items():
            name, field = key.split(".")
            states.setdefault(name, {})[field] = array
        # The state of a stage that is gone has nothing to resume.
        typed = {
            STATES[name]: STATES[name](**own) for name, own in states.items() if name in STATES
        }
        progress = Progress(history, latest, point, None, header["finished"], typed)
        progress.repeats, progress.stalled = header.get("repeats", {}), header.get("stalled", False)
        if "bounds" in header or self._resolves_bounds(latest.x):
            progress.lower_bound = header["lower_bound"]  # or the run proves it again
        return progress

    def _point(self, x: Floats, dual: Floats | None, numbers: list[float] | None) -> Evaluation:
        """With the extras that it had. It is evaluated now, before a stop can come between."""
        model, background = self._problem.model, self._problem.model.setting.background
        if dual is None or numbers is None:  # older files have those of two points only
            point = model.at(x, Variant(accuracy=TIGHT))
        else:
            field = background.times(dual.reshape(1, -1))[0] if background else dual.ravel()
            point = model.at(x, Variant(Extras(field, dual.ravel(), np.array(numbers[1:]))))
        _ = point.objective
        return point

    def _resolves_bounds(self, x: Floats) -> bool:
        """Whether single precision, in which older files compare bounds, tells them apart."""
        box, comm = self._problem.box, self._comm
        ends = np.abs(np.nan_to_num([box.lower, box.upper], posinf=0.0, neginf=0.0))
        return not box.bounded or largest(comm, ends) <= 10 * (largest(comm, x) + largest(comm, -x))

    def _check_header(self, header: dict[str, Any]) -> None:
        if abs(header["cost"] - self._cost) > 1e-10 * self._cost:
            raise ValueError("it belongs to another problem, with another cost")
        for then, (now, size) in zip(header.get("bounds", ()), self._bounds, strict=False):
            if abs(then - now) > 1e-14 * size:
                raise ValueError("it belongs to another problem, with another set of bounds")
        # An older file has no constraints, and f covers any abs(u) in the forms.
        stored = header.get("rules", [value for value, _ in self._rules])
        if len(stored) != len(self._rules) or any(
            abs(then - now) > 1e-10 * size
            for then, (now, size) in zip(stored, self._rules, strict=True)
        ):
            raise ValueError("it belongs to another problem, with other constraints or another l1")
        for name, value in self._goal.items():
            then = header.get(name)
            if (then is None) != (value is None) or abs((then or 0) - (value or 0)) > 1e-10 * abs(
                value or 0
            ):
                raise ValueError(f"it belongs to another problem, with {name} = {then}")
        if abs(header["K"] - self._K) > 1e-10 * self._K:
            raise ValueError(f"it belongs to another problem, with K = {header['K']}")

    def _check_values(self, point: Evaluation, then: float, history: list[Record]) -> None:
        """The stored iterate must meet today's Dirichlet data and give the stored objective."""
        problem, x = self._problem, point.x
        misfit = np.abs(x - problem.guess)[problem.prescribed.ravel()]
        if largest(self._comm, misfit) > 1e-12 * largest(self._comm, np.abs(x)):
            raise ValueError("it belongs to another problem, with other Dirichlet values")
        now = point.objective
        values = [record.objective for record in history]
        slack = 1e-7 * abs(then) + 1e-14 * max(map(abs, values))
        if not problem.model.assembled:  # its solvers may differ with the ranks
            slack += 1e-4 * min(abs(then), max(values) - min(values))
        if problem.rules.excess:  # older files have the f of the user's own abs(u)
            slack += abs(problem.rules.excess(x))
        excess = abs(now - then) - slack
        if not math.isfinite(now):
            raise ValueError("the objective is NaN or infinite at its iterate")
        if excess > 0 and (problem.model.assembled or excess > 10 * scatter(problem, x)):
            raise ValueError(
                f"it belongs to another problem: its iterate had f = {then:.9g}, and now {now:.9g}"
            )

    def _check_fingerprint(self, stored: list[float] | None) -> None:
        """f at one point says little of f elsewhere, and a stored bound speaks of all points."""
        if stored is not None and (
            len(stored) != len(self._fingerprint)
            or any(
                abs(a - b) > 1e-9 * size
                for a, (b, size) in zip(stored, self._fingerprint, strict=True)
            )
        ):
            raise ValueError("it belongs to another problem: the objective's data have changed")


@contextmanager
def resuming(path: PathLike[str]) -> Iterator[None]:
    """Turn what is wrong with a file into an error that names it."""
    try:
        yield
    except (ValueError, KeyError, TypeError) as reason:
        raise ValueError(
            f"checkpoint = '{path}' cannot be resumed: {reason}. It was left as it is. Name "
            "another file, or delete it to start afresh."
        ) from None


def identified(header: dict[str, Any], identity: dict[str, Any]) -> dict[str, Any]:
    """A header of format 3 or later in today's. Raises unless its problem has this identity."""
    header = _from_format_3(header, identity) if header["version"] == 3 else header
    if header["version"] != VERSION:
        raise ValueError(
            f"its format is version {header['version']}; this release reads up to {VERSION}"
        )
    for name, value in identity.items():
        if header["problem"].get(name) != value:
            raise ValueError(f"it belongs to another problem, with another {name}")
    return header


def _sums_of_bounds(problem: Problem, vertex_keys: Ints) -> list[tuple[float, float]]:
    """With random weights, and their sizes. Interpolated bounds differ in their last digits."""
    keys, box = np.add.outer(vertex_keys, np.arange(problem.grid.m)).ravel(), problem.box
    ends = np.nan_to_num([box.lower.ravel(), box.upper.ravel()], posinf=0.0, neginf=0.0)
    ends = np.where((np.abs(ends) < 1e100) & ~np.isfinite(problem.fixed.ravel()), ends, 0.0)
    return [
        (dot(problem.comm, end, noise(keys, 3)), 10 * math.sqrt(dot(problem.comm, end, end)))
        for end in ends
    ]


def _sums_of_rules(problem: Problem, vertex_keys: Ints) -> list[tuple[float, float]]:
    """The same for the constraints and the L¹ cost."""
    comm, rules = problem.comm, problem.rules
    weights = noise(np.add.outer(vertex_keys, np.arange(problem.grid.m)).ravel(), 4)
    rows = [row for row in (rules.l1, *(limit.row for limit in rules.limits)) if row is not None]
    sums = [(dot(comm, row, weights), total(comm, np.abs(row))) for row in rows]
    for limit in rules.limits:
        for end in (limit.lower - limit.offset, limit.upper - limit.offset):
            known = np.isfinite(end)
            sums += [
                (limit.sum(known), 0.0),
                (limit.sum(end[known]), limit.sum(np.abs(end[known]))),
            ]
    return sums


def _fingerprint(problem: Problem, vertex_keys: Ints) -> list[tuple[float, float]]:
    """For a quadratic form, sums with random weights of all that defines it, and their sizes."""
    model, comm, zero = problem.model, problem.comm, np.zeros_like(problem.guess)
    if not (model.quadratic and model.assembled):
        return []
    hessian = (origin := model.at(zero)).hessian()
    assert isinstance(hessian, Matrix)
    keys = np.add.outer(vertex_keys, np.arange(problem.grid.m)).ravel()
    diagonal = np.abs(hessian.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    # What a shift of the first guess changes is the rounding, and the sizes must cover that.
    slack = 1e-5 * np.abs(problem.guess) / scale
    rows = [
        (np.log(scale), 1.0),
        (scale * (hessian @ (scale * noise(keys, 1))), 0.0),
        (scale * origin.gradient, slack),
    ]
    return [
        (dot(comm, row, noise(keys, 2)), math.sqrt(total(comm, (np.abs(row) + floor) ** 2)))
        for row, floor in rows
    ]


def _from_format_1(header: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has the same tables, and keeps the state of all stages in one dict of notes.

    Nothing in it ties its bound to the objective, so the run proves that bound again.
    """
    notes = header["notes"]
    relaxation = {
        "duals": notes.get("duals", []),
        "continuation_steps": notes.get("sharpened", 0),
        "restarts": notes.get("reheated", 0),
    }
    return header | {
        "version": 2,
        "cost": 0.0,
        "vertices": [name.replace("anchor", "reweighting.start") for name in header["vectors"]],
        "cells": ["relaxation.theta"] * (len(header["tables"]) - 1),
        "finished": notes.get("begun", [])[:-1],
        "lower_bound": None,
        "fingerprint": None,
        "states": {"relaxation": relaxation},
    }


def _from_format_2(header: dict[str, Any]) -> dict[str, Any]:
    """Of format 2's search for state equations, the iterate and the best point still serve."""
    gone = ("total variation", "generations")
    return header | {
        "version": 3,
        "vertices": [name.replace("total variation.", "path.") for name in header["vertices"]],
        "states": {name: state for name, state in header["states"].items() if name not in gone},
    }


def _from_format_3(header: dict[str, Any], identity: dict[str, Any]) -> dict[str, Any]:
    """Format 3 has no seed, no tags and no probe, so those of this ``identity`` have to pass."""
    lacking = {name: identity.get(name) for name in ("seed", "place of the tags")}
    return header | {"version": 4, "problem": header["problem"] | lacking, "probe": None}
