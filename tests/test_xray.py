"""The X-ray demo, on simulated discs and against closed forms."""

import sys

import numpy as np
import pytest
from scipy.io import savemat

import xray_tomography as demo
from benchmarks.problems.functions import like, owned
from benchmarks.problems.meshes import WORLD

CENTRE, HOLE = 0.8 - 0.6j, -9 + 14j


def ray_paths(centre, radius, degrees):
    """Through a circle, from the positions of the source and the sensors."""
    a = np.radians(degrees)[:, None]
    source = 410.66 * (np.sin(a) - 1j * np.cos(a))
    sensors = 143.08 * (1j * np.cos(a) - np.sin(a)) + 0.2 * (np.arange(560) - 279.25) * np.exp(
        1j * a
    )
    misses = ((centre - source) / (sensors - source)).imag * abs(sensors - source)
    return 2 * np.sqrt(np.maximum(radius**2 - misses**2, 0))


def stored(path, scan, **changes):
    fields = {"sinogram": scan.readings, "parameters": {"angles": np.degrees(scan.angles)}}
    savemat(path, {"CtDataLimited": fields | changes})
    return path


@pytest.fixture(scope="module")
def truth():
    return (abs(demo.PIXELS - CENTRE) < demo.RADIUS) & (abs(demo.PIXELS - HOLE) > 8)


@pytest.fixture(scope="module")
def scan(truth):
    return demo.simulate(truth, 345, 30, seed=3)


@pytest.mark.parallel
def test_the_projector_and_the_rim_against_chords(scan):
    disc, degrees = demo.Disc(scan, 1.0, 0.3, WORLD), np.degrees(scan.angles)
    assert abs(disc.centre - CENTRE) < 0.15
    hole = like(disc.u, lambda x: np.clip(8.5 - abs(x[0] + 1j * x[1] - HOLE), 0, 1))
    exact = disc.merged(ray_paths(HOLE, 8, degrees))
    assert abs(WORLD.allreduce(disc.projector() @ owned(hole)) - exact).max() < 0.03 * 16
    through = disc.merged(ray_paths(CENTRE, demo.RADIUS, degrees)) - exact
    assert np.std(disc.merged(disc.gain * scan.paths) - through) < 1


def test_angles_come_from_the_file_in_any_order(scan, tmp_path):
    backwards = demo.Scan(scan.angles[::-1] % (2 * np.pi), scan.readings[::-1])
    read = demo.read(stored(tmp_path / "a.mat", backwards)).within(5, 20)
    assert np.array_equal(read.readings, scan.readings[10:51])
    assert np.exp(1j * read.angles) == pytest.approx(np.exp(1j * scan.angles[10:51]))


@pytest.fixture
def run(monkeypatch, folder):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["demo", "--out", str(folder), *map(str, arguments)])
        demo.main()

    return run


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sinogram": np.ones((61, 500))}, "560 readings"),
        ({"sinogram": np.full((61, 560), np.nan)}, "finite angles"),
        ({"sinogram": np.zeros((61, 560))}, "no acrylic disc"),
        ({"parameters": {"angles": np.radians(np.arange(61) / 2)}}, "5° or more"),
        ({"parameters": {}}, "parameters.angles"),
    ],
)
def test_a_bad_file_gets_a_clear_error(run, scan, tmp_path, changes, words):
    with pytest.raises(SystemExit, match=words):
        run("--data", stored(tmp_path / "a.mat", scan, **changes))
    with pytest.raises(SystemExit, match=r"must be a \.mat file"):
        run("--data", __file__)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_hole_is_found_from_thirty_degrees(run, scan, truth, folder, tmp_path):
    run("--data", stored(tmp_path / "a.mat", scan), "--size", 1.5)
    WORLD.barrier()
    labels = np.load(folder / "labels.npy")
    assert labels.shape == (512, 512) and set(labels.ravel()) == {0, 1}
    assert (labels != truth)[abs(demo.PIXELS - HOLE) < 12].sum() < 0.08 * np.pi * (
        8 / demo.PIXEL
    ) ** 2
    assert np.corrcoef(labels.ravel(), truth.ravel())[0, 1] > 0.985
    assert (folder / "disc.png").stat().st_size > 0


@pytest.mark.slow
def test_without_a_file_it_simulates_a_disc(run, capsys):
    run("--size", 1.2, "--arc", 60)
    assert float(capsys.readouterr().out.split("the score is ")[1].split()[0]) > 0.97
