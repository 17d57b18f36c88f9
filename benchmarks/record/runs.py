"""A record's file: a line of JSON with the commit, and one for each run."""

import json
import multiprocessing
import subprocess
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks import ROOT

KEPT = Path(__file__).with_name("record.jsonl")
Key = tuple[str, str, int]  # the study, the case and the seed
Figures = dict[str, Any]


@dataclass(frozen=True)
class Record:
    """The figures of each run, at one commit."""

    commit: str
    runs: dict[Key, Figures]

    @classmethod
    def read(cls, path: Path) -> "Record":
        """From a file, which may be that of a run that was cut short."""
        head, *lines = map(json.loads, path.read_text("utf-8").splitlines())
        return cls(head["commit"], {tuple(key): figures for *key, figures in lines})

    def cases(self, study: str) -> dict[str, list[Figures]]:
        """A study's runs, by case."""
        found: dict[str, list[Figures]] = {}
        for (name, case, _), figures in self.runs.items():
            if name == study:
                found.setdefault(case, []).append(figures)
        return found


def measured(key: Key) -> Figures:
    """One run's figures and work. The seconds are the call's, less any wait for a processor."""
    from .studies import STUDIES

    wall, busy = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result, figures = STUDIES[key[0]].run(*key[1:])
    share = min((time.process_time() - busy) / (time.perf_counter() - wall), 1)
    figures = {name: v if isinstance(v, bool | int) else float(v) for name, v in figures.items()}
    if result is not None:
        figures["solves"] = result.pde_solves + result.evaluations
        figures["s"] = round(share * sum(result.timings.values()), 3)
        figures["not converged"] = not result.converged
    return figures


def write(path: Path, keys: Iterable[Key], jobs: int) -> None:
    """Run these, each on one rank and ``jobs`` at a time, and store each as it ends."""
    command = ["git", "describe", "--always", "--dirty", "--exclude=*"]
    commit = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        path.open("w", encoding="utf-8") as file,
        ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool,
    ):
        print(json.dumps({"commit": commit}), file=file)
        for key, figures in zip(keys := list(keys), pool.map(measured, keys), strict=True):
            print(json.dumps([*key, figures], ensure_ascii=False), file=file, flush=True)
