"""Checkpoints, signals and time limits."""

import dataclasses
import json
import os
import signal
import tarfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
import ufl

import dolfin_l0 as l0

import stored_runs
from benchmarks import ROOT
from benchmarks.problems.functions import dirichlet
from benchmarks.problems.meshes import WORLD, unit_mesh
from benchmarks.problems.model_problem import model_problem
from benchmarks.problems.planted import planted
from helpers import assert_feasible, finish, launch

short = pytest.mark.filterwarnings("ignore::dolfin_l0.ConvergenceWarning")
STORED = Path(__file__).parent / "data"


def stop_at(iteration):
    return lambda record: record.iteration == iteration


@short
@pytest.mark.parallel
@pytest.mark.parametrize(("method", "iteration"), [(None, 3), (None, 45), (l0.DCA(), 20)])
def test_resume_continues_where_it_stopped(folder, method, iteration):
    J, u, bcs = model_problem(unit_mesh(1, 4000))
    whole = l0.minimize(J, u, 0.2, bcs=bcs, method=method)
    options = {"bcs": bcs, "method": method, "checkpoint": folder / "run.l0"}
    first = l0.minimize(J, u, 0.2, callback=stop_at(iteration), **options)
    seen = []
    second = l0.minimize(J, u, 0.2, callback=seen.append, **options)
    assert not first.converged and second.converged
    assert seen[0].iteration == iteration + 1
    assert second.history[:iteration] == first.history
    assert second.objective == pytest.approx(whole.objective, rel=5e-3)
    assert method or second.lower_bound == pytest.approx(whole.lower_bound, rel=5e-3)


@pytest.mark.slow
@short
@pytest.mark.parametrize("stage", ["total variation", "regions"])
def test_resume_with_a_state_equation(folder, stage):
    problem = planted(unit_mesh(2, 16))
    arguments, path = (problem.objective, problem.u, 0.9 * problem.K), folder / "run.l0"
    whole = l0.minimize(*arguments)
    numbers = [record.iteration for record in whole.history if record.stage == stage]
    first = l0.minimize(*arguments, checkpoint=path, callback=stop_at(numbers[len(numbers) // 2]))
    resumed = l0.minimize(*arguments, checkpoint=path)
    assert resumed.converged and resumed.history[: first.iterations] == first.history
    assert resumed.objective < 1.05 * whole.objective
    path = [r.objective for r in resumed.history if not r.feasible]
    assert len(path) == sum(not r.feasible for r in whole.history)  # it has not begun again
    assert max(path[1:]) < path[0]


@pytest.mark.three_ranks
def test_format_1_still_opens(folder):
    """The file is from a serial run that was stopped after 3 iterations. Never regenerate it."""
    J, u, bcs = model_problem(unit_mesh(1, 64))
    if WORLD.rank == 0:
        (folder / "run.l0").write_bytes((STORED / "format_1.l0").read_bytes())
    WORLD.barrier()
    seen = []
    with pytest.warns(l0.ConvergenceWarning):
        result = l0.minimize(
            J,
            u,
            0.25,
            bcs=bcs,
            checkpoint=folder / "run.l0",
            callback=lambda r: seen.append(r) or True,
        )
    assert seen[0].iteration == 4
    assert_feasible(result, 0.25, bcs)


@pytest.mark.medium
@pytest.mark.parallel
def test_an_adaptive_run_of_format_3_goes_on(folder):
    if WORLD.rank == 0:
        with tarfile.open(STORED / "adapt_3.tar") as archive:
            for member in archive:
                (folder / member.name).write_bytes(archive.extractfile(member).read())
    WORLD.barrier()
    seen = []
    result = stored_runs.adaptive(checkpoint=folder / "run.l0", callback=seen.append)
    assert result.converged and len(result.meshes) > 2 and seen[0].iteration > 5
    assert [region.volume for region in result.regions()] == pytest.approx([0.6, 0.4], abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["design", "switches", "sample", "constraint", "target", "value"])
def test_other_runs_of_format_3_go_on(tmp_path, name):
    whole = stored_runs.other(name)
    with tarfile.open(STORED / "others_3.tar.gz") as archive:
        files = {m.name: archive.extractfile(m).read() for m in archive if m.name.startswith(name)}
    assert len(files) > 1
    for file, content in files.items():
        (tmp_path / file).write_bytes(content)
        before, seen = history_in(content), []
        result = stored_runs.other(name, checkpoint=tmp_path / file, callback=seen.append)
        assert [dataclasses.asdict(record) for record in result.history[: len(before)]] == before
        assert result.converged and all(record.iteration > len(before) for record in seen)
        if name == "sample":
            assert np.abs(result.mean.x.array - whole.mean.x.array).mean() < 0.02
        else:
            assert result.objective <= whole.objective + 0.05 * abs(whole.objective)


def history_in(content):
    return json.JSONDecoder().raw_decode(content[29:].decode("latin-1"))[0]["history"]


def stored_checkpoints():
    for archive in sorted(STORED.glob("*.zip")):
        for path in zipfile.Path(archive).iterdir():
            quick = path.stem in ("energy.relaxation", "fit.fit", "state+value.reweighting")
            marks = [pytest.mark.parallel if quick else pytest.mark.slow]
            yield pytest.param(path, id=f"{archive.stem}-{path.stem}", marks=marks)


@pytest.mark.parametrize("stored", list(stored_checkpoints()))
def test_released_checkpoints_resume_in_every_stage(folder, stored):
    name = stored.name.split(".")[0]
    before, arguments = history_in(stored.read_bytes()), stored_runs.arguments(name)
    whole = history_in((stored.parent / f"{name}.done.l0").read_bytes())[-1]["objective"]
    if WORLD.rank == 0:
        (folder / "run.l0").write_bytes(stored.read_bytes())
    WORLD.barrier()
    result = l0.minimize(**arguments, checkpoint=folder / "run.l0")
    assert [dataclasses.asdict(record) for record in result.history[: len(before)]] == before
    assert result.converged and result.support_measure <= 0.3
    assert result.objective <= whole + 0.05 * abs(whole)
    for record in before:
        if record["feasible"]:
            assert result.objective <= record["objective"] + 1e-9 * abs(whole)
    passed = {record["stage"] for record in before} - {before[-1]["stage"], "improvement", "finish"}
    assert not passed & {record.stage for record in result.history[len(before) :]}
    if name == "energy":
        assert result.gap < 0.3  # the unconstrained minimum alone leaves twice that


@short
@pytest.mark.parallel
def test_foreign_and_damaged_checkpoints_are_refused(folder):
    J, u, bcs = model_problem(unit_mesh(2, 8))
    path = folder / "run.l0"
    arguments = {"objective": J, "u": u, "K": 0.3, "bcs": bcs, "checkpoint": path}
    l0.minimize(**arguments, callback=stop_at(2))
    good = path.read_bytes()
    other = dict(zip(("objective", "u", "bcs"), model_problem(unit_mesh(2, 9)), strict=True))
    for change, content, message in (
        ({"K": 0.4}, good, "K = 0.3"),
        (other, good, "another mesh"),
        ({"objective": J - u * ufl.dx}, good, "had f ="),
        ({"bcs": [dirichlet(u, lambda x: 1 + 0 * x[0])]}, good, "Dirichlet values"),
        ({"method": l0.DCA()}, good, "another method"),
        ({}, good[:-9], "cut short"),
        ({}, good[:-1] + b"\x01", "damaged"),
        ({}, good.replace(b'"version": 4', b'"version": 9'), "version 9"),
        ({}, b"my notes", "not a dolfin-l0 checkpoint"),
    ):
        WORLD.barrier()
        if WORLD.rank == 0:
            path.write_bytes(content)
        WORLD.barrier()
        with pytest.raises(ValueError, match=message):
            l0.minimize(**arguments | change)
        assert path.read_bytes() == content


@pytest.mark.three_ranks
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_on_one_rank_stops_all_with_a_feasible_point(number):
    J, u, bcs = model_problem(unit_mesh(2, 16))
    delivered, seen = [], []
    original = signal.signal(number, handler := lambda *_: delivered.append(number))

    def interrupt(record):
        if record.iteration == 5 and WORLD.rank == WORLD.size - 1:
            signal.raise_signal(number)

    with pytest.warns(l0.ConvergenceWarning, match=number.name):
        result = l0.minimize(J, u, 0.3, bcs=bcs, callback=interrupt)
    assert result.iterations == 5 and result.objective < 0 and not delivered
    if number == signal.SIGTERM:
        with pytest.raises(SystemExit, match="143"):
            l0.sweep(J, u, [0.3], bcs=bcs, callback=seen.append)
        assert delivered == [number] and not seen
    assert signal.signal(number, original) is handler
    assert_feasible(result, 0.3, bcs)
    assert l0.minimize(J, u, 1.0, bcs=bcs).converged


TERMINATED = """
import signal
import dolfin_l0 as l0
from benchmarks.problems.meshes import WORLD, unit_mesh
from benchmarks.problems.model_problem import model_problem
J, u, bcs = model_problem(unit_mesh(2, 8))
def terminate(record):  # so late that the run ends as it would have
    if record.stage == "finish" and WORLD.rank == WORLD.size - 1:
        signal.raise_signal(signal.SIGTERM)
l0.minimize(J, u, 0.3, bcs=bcs, callback=terminate)
print("first returned")
l0.minimize(J, u, 0.3, bcs=bcs, callback=lambda _: print("second started", flush=True))
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_after_sigterm_the_next_call_ends_the_script(ranks):
    with launch(ranks, "-c", TERMINATED, cwd=ROOT) as process:
        output = process.communicate(timeout=600)[0]
    assert output.count("first returned") == ranks and "second started" not in output
    assert process.returncode == -signal.SIGTERM or (ranks > 1 and process.returncode != 0)


@pytest.mark.parallel
def test_time_limit():
    J, u, bcs = model_problem(unit_mesh(2, 16))
    with pytest.warns(l0.ConvergenceWarning, match="time limit"):
        result = l0.minimize(J, u, 0.3, bcs=bcs, time_limit=0)
    assert result.iterations == 1
    assert_feasible(result, 0.3, bcs)


WORKER = """
import os, sys
import dolfin_l0 as l0
from benchmarks.problems.meshes import WORLD, unit_mesh
from benchmarks.problems.model_problem import model_problem
J, u, bcs = model_problem(unit_mesh(2, 80))
seen = []
def announce(record):
    seen.append(record.iteration)
    if WORLD.rank == 0 and record.iteration >= int(sys.argv[2]):
        print(os.getpid(), flush=True)
saving = {"checkpoint": sys.argv[1], "checkpoint_interval": 0}
result = l0.minimize(J, u, 0.1, bcs=bcs, callback=announce, **saving)
if WORLD.rank == 0:
    print(result.objective, seen[0])
"""


@pytest.mark.slow
def test_killed_runs_resume(tmp_path):
    J, u, bcs = model_problem(unit_mesh(2, 80))
    whole, random, path = (
        l0.minimize(J, u, 0.1, bcs=bcs),
        np.random.default_rng(0),
        tmp_path / "run.l0",
    )
    moments = np.sort(random.choice(np.arange(1, whole.iterations - 12), 5, replace=False))
    for moment in moments:
        with launch(1, "-c", WORKER, path, moment, cwd=ROOT) as process:
            pid = int(process.stdout.readline())
            time.sleep(random.uniform(0, 0.03))
            os.kill(pid, signal.SIGKILL)
    objective, first = finish(launch(2, "-c", WORKER, path, 10**6, cwd=ROOT)).split()[-2:]
    assert int(first) > moments[-1]
    assert float(objective) == pytest.approx(whole.objective, rel=5e-3)
