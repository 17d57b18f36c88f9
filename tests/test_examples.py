"""Every demo, and the code in the README and the manual, runs."""

import re
import runpy
import sys
import warnings

import numpy as np
import pytest

from helpers import ROOT, WORLD, arrays, finish, launch

# The arguments, and a file that the demo must leave.
DEMOS = {
    "poisson": ("--n 12 --method dca --K 0.4 --iterates", "poisson.png"),
    "compare_methods": ("--n 8 --K 0.5", "compare_dca.xdmf"),
    "sweep_budget": ("--n 8 --K 0.5 1", "sweep.png"),
    "cube": ("--n 3 --K 0.9", "cube.png"),
    "adaptive": ("--n 5 --K 0.5 --unknowns 150", "adaptive.xdmf"),
    "membrane": ("--n 6 --K 0.6", "membrane.xdmf"),
    "inverse_source": ("--n 10", "inverse_source.xdmf"),
    "heating": ("--n 6 --K 0.3", "heating_state.png"),
    "inclusion": ("--n 6", "inclusion.xdmf"),
    "actuators": ("--n 8 --K 0.3", "actuators.xdmf"),
    "cantilever": ("--n 6 --K 10", "cantilever.png"),
    "heat_sink": ("--n 10 --K 3", "heat_sink_state.png"),
    "switching": ("--n 3 --steps 8 --K 2", "switching_steps.xdmf"),
    "surface": ("--refinements 2", "surface.png"),
    "deblur": ("--n 12", "deblur.png"),
    "denoise": ("", "example_denoised.png"),
    "permeability": ("--n 6", "permeability.xdmf"),
    "electrodes": ("--n 8 --finer 1", "electrodes.png"),
    "initial_value": ("--n 6 --finer 1", "initial_value.xdmf"),
    "wave_speed": ("--n 4 --finer 1", "wave_speed.xdmf"),
    "boundary_flux": ("--n 12", "boundary_flux_state.xdmf"),
    "stokes": ("--n 5 --finer 1", "stokes.xdmf"),
    "impedance_tomography": ("--rings 10 --level 3", "labels.npy"),
    "survey": ("--n 12", "survey.png"),
    "reproduce_paper": ("--n 6", "paper/penalty_psi.png"),
}
SHARED = {"cli"}
ELSEWHERE = {"xray_tomography"}  # in a file of its own
ON_TWO_RANKS = {"poisson", "heating", "deblur", "surface"}
SLOW = {
    "cantilever",
    "switching",
    "impedance_tomography",
    "electrodes",
    "initial_value",
    "wave_speed",
    "stokes",
    "survey",
    "deblur",
    "inclusion",
    "permeability",
    "reproduce_paper",
}


@pytest.fixture
def demo(monkeypatch, folder):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, "--out", str(folder), *map(str, arguments)])
        try:
            with warnings.catch_warnings():
                runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
        except SystemExit as end:
            if "needs the package gmsh" in str(end):
                pytest.skip(str(end))
            return end.code or 0
        return 0

    return run


def test_no_demo_is_left_out():
    assert {
        path.stem for path in (ROOT / "demos").glob("*.py")
    } == DEMOS.keys() | SHARED | ELSEWHERE


def test_demos_stand_alone():
    ours = {
        path.stem for folder in ("demos", "benchmarks") for path in (ROOT / folder).glob("*.py")
    }
    for name in DEMOS.keys() | ELSEWHERE:
        text = (ROOT / "demos" / f"{name}.py").read_text()
        assert ours & set(re.findall(r"^\s*(?:from|import) (\w+)", text, re.MULTILINE)) <= SHARED
        assert not re.search(r"(dolfin_l0|l0)\._", text)


def marks(name):
    return [pytest.mark.parallel] * (name in ON_TWO_RANKS) + [pytest.mark.slow] * (name in SLOW)


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in DEMOS])
def test_demo(demo, folder, name):
    arguments, product = DEMOS[name]
    assert demo(name, *arguments.split()) == 0
    WORLD.barrier()
    assert (folder / product).stat().st_size > 0


def test_poisson_on_a_mesh_file(demo, folder, capsys):
    points, cells = arrays(2, 6)
    side = np.flatnonzero(abs(points[:, 0]) < 1e-9)
    side = side[np.argsort(points[side, 1])]
    blocks = [("line", np.column_stack([side[:-1], side[1:]])), ("triangle", cells)]
    tags = {"tags": [np.full(6, 3), np.zeros(72, dtype=int)]}
    pytest.importorskip("meshio").write_points_cells(
        folder / "a.vtu", np.pad(points, [(0, 0), (0, 1)]), blocks, cell_data=tags
    )
    assert demo("poisson", "--mesh", folder / "a.vtu", "--dirichlet", 3, "--load", 1, "--K", 1) == 0
    objective = float(re.search(r"objective +(\S+)", capsys.readouterr().out)[1])
    assert objective == pytest.approx(-1 / 6, rel=0.01)
    assert "no boundary 'top'" in demo("poisson", "--mesh", folder / "a.vtu", "--dirichlet", "top")


@pytest.mark.slow
def test_the_survey_gains_from_stating_its_flaws(demo, capsys):
    assert demo("survey", "--n", 24) == 0
    output = capsys.readouterr().out
    ignored, stated = map(float, re.findall(r"relative error is (\S+)%", output))
    assert stated < 30 and ignored > 60 and "are not explained" in output
    assert int(re.search(r"(\d+) of the 29 wrong picks", output)[1]) >= 28


def test_denoise_reads_signals_and_arrays(demo, folder):
    (folder / "a.csv").write_text(
        "Zeit;Wert\r\n0;1,0\r\n1;1,5\r\n2;\r\n3;7\r\n4;8\r\n", "utf-8-sig"
    )
    assert demo("denoise", folder / "a.csv", "--jumps", 1) == 0
    assert np.loadtxt(folder / "a_denoised.csv")[[0, 1, 3, 4]].tolist() == [1.25, 1.25, 7.5, 7.5]
    assert demo("denoise", folder / "a.csv", "--jumps", 4, "--min-length", 2) == 0
    assert np.loadtxt(folder / "a_denoised.csv")[[0, 1, 3, 4]].tolist() == [1.25, 1.25, 7.5, 7.5]
    np.save(folder / "b.npy", np.arange(24).reshape(2, 3, 4))
    assert demo("denoise", folder / "b.npy", "--K", 0) == 0
    assert np.allclose(np.load(folder / "b_denoised.npy"), 11.5)


@pytest.mark.slow
def test_the_command_needs_no_option(tmp_path):
    steps = np.repeat([0.0, 3, 1], 100)
    np.savetxt(tmp_path / "a.csv", steps + 0.2 * np.random.default_rng(0).standard_normal(300))
    output = finish(launch(1, "-m", "dolfin_l0", "denoise", "a.csv", cwd=tmp_path))
    assert "3 regions" in output and "noise is estimated at 0." in output
    assert np.loadtxt(tmp_path / "out" / "a_denoised.csv") == pytest.approx(steps, abs=0.06)


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def test_readme_on_two_ranks(tmp_path):
    (tmp_path / "example.py").write_text(code_of(ROOT / "README.md"))
    assert "converged" in finish(launch(2, "example.py", cwd=tmp_path))
    assert list(tmp_path.glob("out/*.xdmf"))


@pytest.mark.parametrize(
    "page",
    [p for p in sorted((ROOT / "docs").glob("*.md")) if code_of(p)],
    ids=lambda page: page.stem,
)
def test_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), str(page), "exec"), {"__name__": "__main__"})
