"""The tomography demo, on simulated tanks."""

import numpy as np
import pytest
from scipy.io import savemat

import impedance_tomography as demo

pytestmark = [pytest.mark.parallel, pytest.mark.slow]


@pytest.fixture(scope="module")
def tank():
    return demo.Tank(12)


def test_the_empty_tank_against_point_electrodes(tank):
    """Away from the two that carry current, the potential is a difference of logarithms."""
    places = np.exp(2j * np.pi * np.arange(32) / 32)
    far = np.r_[3:10, 15:30]
    exact = np.log(abs(places[far] - places[12]) / abs(places[far] - 1)) / (np.pi * demo.WATER)
    found = (tank.at_rest[:, 0] - tank.at_rest[:, 12])[far]
    assert found - found.mean() == pytest.approx(exact - exact.mean(), abs=0.02)


def test_objects_are_found_where_they_are(tank, tmp_path):
    truth, (rows, columns) = np.zeros((256, 256), dtype=int), np.indices((256, 256))
    truth[np.hypot(rows - 80, columns - 170) < 35] = 1
    truth[np.hypot(rows - 175, columns - 100) < 32] = 2
    made = demo.simulate(tank, truth, seed=1).at_level(2)
    savemat(tmp_path / "data.mat", {"Inj": made.currents, "Uel": made.filled.reshape(-1, 1)})
    empty = {"Injref": made.currents, "Mpat": made.channels, "Uelref": made.empty.reshape(-1, 1)}
    savemat(tmp_path / "ref.mat", empty)
    assert demo.reconstruct(tank, demo.read(tmp_path / "data.mat", tmp_path / "ref.mat")).converged
    labels = tank.labels()
    for a, b in ((labels == k, truth == k) for k in (1, 2)):
        assert (a & b).sum() > 0.65 * (a | b).sum()
    for names in (("ref.mat", "ref.mat"), ("none.mat", "ref.mat")):
        with pytest.raises(ValueError, match="with Inj, Uel"):
            demo.read(*(tmp_path / name for name in names))


def test_an_object_beside_missing_electrodes_stays_off_the_wall(tank):
    truth = abs(demo.PIXELS / demo.RADIUS - 0.62j * np.exp(1.1j)) < 0.25
    assert demo.reconstruct(tank, demo.simulate(tank, 1 * truth, seed=1).at_level(7)).converged
    radii = np.linalg.norm(tank.u.function_space.tabulate_dof_coordinates(), axis=1)
    assert not tank.u.x.array[radii > 0.99 * demo.RADIUS].any()
    found = tank.labels() == 1
    assert (found & truth).sum() > 0.6 * (found | truth).sum()
