"""Compiling at first use, and the command that checks an installation."""

import numpy as np
import pytest

from dolfin_l0._backend import compiling
from dolfin_l0._backend.kernels import Kernels

from benchmarks.problems.meshes import WORLD
from helpers import finish, launch

SOURCE = """#include <stdint.h>
double total(const double *values, int64_t count, int32_t *calls) {
    return ++*calls, count ? values[0] + total(values + 1, count - 1, calls) : 0;
}
"""


def kernels(tmp_path, source=SOURCE):
    """With a text of its own, so that no earlier test has compiled it."""
    (tmp_path / "a.c").write_text(f"{source}/* {tmp_path} */")
    return Kernels(tmp_path / "a.py")


def test_arrays_are_converted_or_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    own, calls = kernels(tmp_path), np.zeros(1, dtype=np.int32)
    assert (own.total(np.arange(10)[::2], 5, calls), calls[0]) == (20, 6)
    with pytest.raises(TypeError, match="calls must be"):
        own.total(np.ones(1), 1, np.zeros(1, dtype=np.int64))
    assert len(list(tmp_path.glob("dolfin-l0/*"))) == 1


def test_each_compiler_has_kernels_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for number in (1, 2):
        monkeypatch.setenv("CC", f"cc -DNUMBER={number}")
        compiling.library.cache_clear()
        assert kernels(tmp_path, "double number() {\n return NUMBER; }").number() == number


def test_a_kernel_that_cannot_load_hides_no_other(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    kernels(tmp_path).load(WORLD)
    (good,) = tmp_path.glob("dolfin-l0/*.so")
    for k in range(8):  # whole files, of which some are listed first
        name = f"{good.stem.split('-')[0]}-{compiling._digest(bytes([k]))}.so"
        good.with_name(name).write_bytes(bytes([k]))
    monkeypatch.setattr(compiling, "_compile", None)
    compiling.library.cache_clear()
    assert kernels(tmp_path).total([2.5], 1, np.zeros(1, dtype=np.int32)) == 2.5


@pytest.mark.parallel
def test_a_cache_that_cannot_be_written_stops_nobody(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file" if WORLD.rank == 0 else tmp_path))
    (own := kernels(tmp_path)).load(WORLD)
    assert own.total([1.5], 1, np.zeros(1, dtype=np.int32)) == 1.5


@pytest.mark.parallel
def test_a_failure_on_one_rank_is_raised_on_all(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(RuntimeError, match="could not compile"):
        kernels(tmp_path, "not C" if WORLD.rank == WORLD.size - 1 else SOURCE).load(WORLD)


@pytest.mark.slow
def test_the_notice_comes_once_and_a_damaged_cache_is_mended(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    code = "import dolfin_l0 as l0; print(l0.denoise([0, 2, 7, 9], 1 / 3))"
    first, second = (finish(launch(1, "-c", code)) for _ in range(2))
    assert (first.count("compiling"), second.strip()) == (1, "[1. 1. 8. 8.]")
    (cached,) = tmp_path.glob("dolfin-l0/*.so")
    cached.write_bytes(cached.read_bytes()[:4096])
    assert finish(launch(1, "-c", code)) == first


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_check_command(ranks):
    said = finish(launch(ranks, "-m", "dolfin_l0", "check"))
    assert said.count("ok:") == 4
    assert all(word in said for word in ("DOLFINx", "hypre", f"{ranks} rank"))
