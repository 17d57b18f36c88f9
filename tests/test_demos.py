"""Every demo finds what it should, on a coarse mesh."""

import re
import runpy
import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pytest

from benchmarks import ROOT
from benchmarks.problems.meshes import WORLD, arrays
from helpers import finish, launch

# What precedes a number in a demo's output
F, ERROR, PRICE, CONSTRAINT = "objective +", "L² error is ", "for the price ", "constraint +"


def near(*values, rel=0.01):
    return pytest.approx(list(values), rel=rel)


def between(low, high):
    return [pytest.approx((low + high) / 2, abs=(high - low) / 2)]


@dataclass
class Run:
    """A demo's arguments, a file that it must leave, and the numbers that it must print."""

    arguments: str
    product: str
    numbers: dict
    marks: str = ""


# A value of f is the package's own, with room for another version's or partition's search. An error
# is in per cent. It cannot show a fault in the forms, which also make the data. A price that
# follows from the data does, and test_problems.py checks the other demos' readings. DCA gets a
# large K, since with a small one rounding moves its f by 5 %.
DEMOS = {
    "poisson": Run(
        "--n 24 --method dca --K 0.6 --iterates",
        "poisson.png",
        {F: near(-0.0288, rel=0.03)},
        "parallel",
    ),
    "compare_methods": Run(
        "--n 24 --K 0.6", "compare_dca.xdmf", {F: near(-0.02961, -0.0288, rel=0.03)}
    ),
    "sweep_budget": Run("--n 8 --K 0.5 1", "sweep.png", {r"\d +(?=-)": near(-0.02133, -0.027728)}),
    "cube": Run("--n 5 --K 0.6", "cube.png", {F: near(-0.2934, rel=0.03)}),
    "adaptive": Run("--n 5 --K 0.5 --unknowns 150", "adaptive.xdmf", {F: near(-0.0254, rel=0.03)}),
    "membrane": Run("--n 8 --K 0.6", "membrane.xdmf", {F: near(0.8987, rel=0.003)}),
    "heating": Run("--n 8 --K 0.3", "heating_state.png", {F: near(0.00653, rel=0.03)}, "parallel"),
    "actuators": Run("--n 10 --K 0.3", "actuators.xdmf", {F: near(0.0496, rel=0.03)}),
    "inverse_source": Run(
        "--n 16", "inverse_source.xdmf", {ERROR: between(0, 20), PRICE: near(7.562e-8)}
    ),
    "inclusion": Run(
        "--n 14", "inclusion.xdmf", {ERROR: between(0, 20), PRICE: near(2.006e-7)}, "slow"
    ),
    "cantilever": Run(
        "--n 8 --K 10",
        "cantilever.png",
        {F: near(76.0, rel=0.08), CONSTRAINT: between(0.78, 0.8)},
        "slow",
    ),
    "heat_sink": Run(
        "--n 12 --K 3",
        "heat_sink_state.png",
        {F: near(2.448, rel=0.05), CONSTRAINT: between(0.38, 0.4)},
    ),
    "switching": Run(
        "--n 4 --steps 8 --K 2",
        "switching_steps.xdmf",
        {F: near(0.0617, rel=0.03), CONSTRAINT: between(1.3, 1.5002)},
        "slow",
    ),
    "surface": Run(
        "--refinements 4",
        "surface.png",
        {"of the data: ": between(0.68, 0.82), "of the result: ": between(0, 0.35)},
        "parallel",
    ),
    "deblur": Run(
        "--n 16",
        "deblur.png",
        {"of the data: ": near(26.0), "of the result: ": between(40, 70)},
        "parallel slow",
    ),
    "permeability": Run("--n 14 --finer 1", "permeability.xdmf", {ERROR: between(0, 15)}, "slow"),
    "electrodes": Run("--n 12 --finer 1", "electrodes.png", {ERROR: between(0, 50)}, "slow"),
    "initial_value": Run("--n 10 --finer 1", "initial_value.xdmf", {ERROR: between(0, 5)}, "slow"),
    "wave_speed": Run("--n 8 --finer 1", "wave_speed.xdmf", {ERROR: between(0, 15)}, "slow"),
    "boundary_flux": Run("--n 16 --finer 1", "boundary_flux_state.xdmf", {ERROR: between(0, 10)}),
    "stokes": Run("--n 8 --finer 1", "stokes.xdmf", {ERROR: between(0, 10)}, "slow"),
}
SHARED = {"cli", "paper_mesh"}
WITH_OWN_TESTS = {"denoise", "survey", "reproduce_paper", "impedance_tomography", "xray_tomography"}


def numbers(before, said):
    return [float(text) for text in re.findall(before + r"(-?\d[\d.]*(?:e[-+]\d+)?)(?<!\.)", said)]


@pytest.fixture
def demo(monkeypatch, folder, capsys):
    """Runs one, and gives every rank what it has printed."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, "--out", str(folder), *map(str, arguments)])
        try:
            with warnings.catch_warnings():
                runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
        except SystemExit as end:
            if "needs the package gmsh" in str(end):
                pytest.skip(str(end))
            if end.code:
                raise
        return WORLD.bcast(capsys.readouterr().out)

    return run


def test_no_demo_is_left_out():
    names = {path.stem for path in (ROOT / "demos").glob("*.py")} - SHARED
    assert names == DEMOS.keys() | WITH_OWN_TESTS
    index = (ROOT / "docs" / "demos.md").read_text()
    assert [name for name in names if f"images/demos/{name}.png" not in index] == []


def test_demos_stand_alone():
    ours = {"benchmarks", "helpers", *DEMOS, *WITH_OWN_TESTS}
    for path in (ROOT / "demos").glob("*.py"):
        text = path.read_text()
        assert not ours & set(re.findall(r"^\s*(?:from|import) (\w+)", text, re.MULTILINE))
        assert not re.search(r"(dolfin_l0|l0)\._", text)
        # In a new process, the wheel of DOLFINx does not load before MPI.
        assert re.findall(r"^(?:from|import) (mpi4py|dolfinx)", text, re.M)[:1] != ["dolfinx"]


def marked(name):
    return pytest.param(name, marks=[getattr(pytest.mark, m) for m in DEMOS[name].marks.split()])


@pytest.mark.parametrize("name", list(map(marked, DEMOS)))
@pytest.mark.medium
def test_demo(demo, folder, name):
    said = demo(name, *DEMOS[name].arguments.split())
    assert {before: numbers(before, said) for before in DEMOS[name].numbers} == DEMOS[name].numbers
    assert (folder / DEMOS[name].product).stat().st_size > 0


@pytest.mark.slow
def test_the_wave_demo_explains_data_from_a_finer_mesh(demo):
    assert numbers(ERROR, demo("wave_speed", "--n", 12)) == between(0, 35)


@pytest.mark.slow
def test_the_papers_values_are_reproduced(demo, folder):
    """The paper has f = -0.009686 after 233 iterations, at 1/h = 64."""
    row = re.search(r"^\| 64 \|(.*)\|", demo("reproduce_paper", "--studies", "mesh"), re.MULTILINE)
    f, *_, iterations, _, default = map(float, row[1].split("|"))
    assert f == pytest.approx(-0.009686, rel=0.02) and default < f
    assert iterations == pytest.approx(233, rel=0.2)
    said = demo("reproduce_paper", "--n", 6, "--studies", "budget", "penalty", "schedule")
    psi = np.array(numbers(r"\| 1e\d+ \| \S+ \| – \| ", said))
    assert np.ptp(np.log10(psi) + np.array([4, 5, 6, 7, 9, 12, 15, 18])) < 0.1  # it falls as 1 / ρ
    assert (folder / "paper" / "penalty_psi.png").stat().st_size > 0


@pytest.mark.slow
def test_the_simulated_tank_has_its_two_objects(demo, folder):
    demo("impedance_tomography", "--rings", 10, "--level", 3)
    labels = np.load(folder / "labels.npy")
    for label, centre, pixels in ((1, (90, 83), 4035), (2, (166, 173), 3172)):
        found = np.argwhere(labels == label)
        assert found.mean(axis=0) == pytest.approx(centre, abs=8)
        assert len(found) == pytest.approx(pixels, rel=0.3)


def test_denoise_recovers_its_example(demo, folder):
    demo("denoise")
    fit = np.load(folder / "example_denoised.npy")
    patches = np.s_[55:80, 55:80], np.s_[148:160, 40:150], np.s_[80:105, 150:165], np.s_[:20, :100]
    for patch, value in zip(patches, (0.85, 0.6, 0.45, 0.15), strict=True):
        assert abs(fit[patch] - value).mean() < 0.02  # the noise is 0.15
    assert (folder / "example_denoised.png").stat().st_size > 0


def test_poisson_on_a_mesh_file(demo, folder):
    points, cells = arrays(2, 6)
    side = np.flatnonzero(abs(points[:, 0]) < 1e-9)
    side = side[np.argsort(points[side, 1])]
    blocks = [("line", np.column_stack([side[:-1], side[1:]])), ("triangle", cells)]
    tags = {"tags": [np.full(6, 3), np.zeros(72, dtype=int)]}
    pytest.importorskip("meshio").write_points_cells(
        folder / "a.vtu", np.pad(points, [(0, 0), (0, 1)]), blocks, cell_data=tags
    )
    said = demo("poisson", "--mesh", folder / "a.vtu", "--dirichlet", 3, "--load", 1, "--K", 1)
    assert numbers(F, said) == [pytest.approx(-1 / 6, rel=0.01)]
    with pytest.raises(SystemExit, match="no boundary 'top'"):
        demo("poisson", "--mesh", folder / "a.vtu", "--dirichlet", "top")


@pytest.mark.slow
def test_the_survey_gains_from_stating_its_flaws(demo, folder):
    output = demo("survey", "--n", 24)
    assert (folder / "survey.png").stat().st_size > 0
    ignored, stated = map(float, re.findall(r"relative error is (\S+)%", output))
    assert stated < 30 and ignored > 60 and "are not explained" in output
    assert int(re.search(r"(\d+) of the 29 wrong picks", output)[1]) >= 28


def test_denoise_reads_signals_and_arrays(demo, folder):
    (folder / "a.csv").write_text(
        "Zeit;Wert\r\n0;1,0\r\n1;1,5\r\n2;\r\n3;7\r\n4;8\r\n", "utf-8-sig"
    )
    demo("denoise", folder / "a.csv", "--jumps", 1)
    assert np.loadtxt(folder / "a_denoised.csv")[[0, 1, 3, 4]].tolist() == [1.25, 1.25, 7.5, 7.5]
    demo("denoise", folder / "a.csv", "--jumps", 4, "--min-length", 2)
    assert np.loadtxt(folder / "a_denoised.csv")[[0, 1, 3, 4]].tolist() == [1.25, 1.25, 7.5, 7.5]
    np.save(folder / "b.npy", np.arange(24).reshape(2, 3, 4))
    demo("denoise", folder / "b.npy", "--K", 0)
    assert np.allclose(np.load(folder / "b_denoised.npy"), 11.5)


@pytest.mark.slow
def test_the_command_needs_no_option(tmp_path):
    steps = np.repeat([0.0, 3, 1], 100)
    np.savetxt(tmp_path / "a.csv", steps + 0.2 * np.random.default_rng(0).standard_normal(300))
    output = finish(launch(1, "-m", "dolfin_l0", "denoise", "a.csv", cwd=tmp_path))
    assert "3 regions" in output and "noise is estimated at 0." in output
    assert np.loadtxt(tmp_path / "out" / "a_denoised.csv") == pytest.approx(steps, abs=0.06)
