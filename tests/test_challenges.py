"""The command that scores the challenges' files, on made-up files in their layouts."""

import numpy as np
import pytest
from scipy.io import savemat

import impedance_tomography
import xray_tomography
from benchmarks.measured import challenge
from benchmarks.problems.challenges import disc_score, tank_score, targets


def save(path, **variables):
    path.parent.mkdir(parents=True, exist_ok=True)
    savemat(path, variables)


def test_the_scores_against_their_definitions():
    truth, labels = np.zeros((2, 256, 256), dtype=int)
    truth[:100], labels[20:130] = 1, 1
    assert disc_score(truth, labels) == pytest.approx(
        (80 * 126 - 30 * 20) / np.sqrt(110 * 100 * 156 * 146)
    )
    assert disc_score(truth, 0 * labels) == 0 and tank_score(truth, truth) == pytest.approx(1)
    # The pictures vary along one axis, and have no metal, which scores 1.
    distance = np.subtract.outer(np.arange(256), np.arange(256))
    window = np.exp(-0.5 * (distance / 80) ** 2) * (abs(distance) <= 160)
    window, a, b = window / window.sum(axis=1, keepdims=True), truth[:, 0], labels[:, 0]
    p, q, both = window @ a, window @ b, window @ (a * b)
    ssim = (2 * p * q + 1e-4) / (p**2 + q**2 + 1e-4) * (2 * (both - p * q) + 9e-4)
    ssim /= p * (1 - p) + q * (1 - q) + 9e-4
    assert tank_score(truth, labels) == pytest.approx((ssim.mean() + 1) / 2)


def test_tanks_in_folders_by_level(tmp_path):
    for level in (1, 7):
        save(tmp_path / f"Data/level{level}/ref.mat", Uelref=0)
        for k in (1, 2):
            save(tmp_path / f"Data/level{level}/data{k}.mat", Uel=0)
            save(tmp_path / f"Truths/level_{level}/{k}_true.mat", truth=10 * level + k)
    (tmp_path / "Data/level1/._data1.mat").write_text("as a Mac's archives have")
    found = [
        (t.level, t.name, t.true_labels().item(), t.reference.parent.name)
        for t in targets(tmp_path)
    ]
    assert found == [(n, str(k), 10 * n + k, f"level{n}") for n in (1, 7) for k in (1, 2)]
    (tmp_path / "Truths/level_7/2_true.mat").unlink()
    with pytest.raises(ValueError, match=r"data2\.mat' needs exactly one .* truth; got none"):
        targets(tmp_path)


def test_a_limited_arc_has_its_level_and_goes_before_the_full_scan(tmp_path):
    for k, (name, arc) in enumerate((("01a", 90), ("07c", 30))):
        angles = (340 + np.arange(0, arc + 0.1, 0.5)) % 360
        save(
            tmp_path / f"htc2022_{name}_limited.mat",
            CtDataLimited={"parameters": {"angles": angles}},
        )
        save(tmp_path / f"htc2022_{name}_full.mat", CtDataFull=0)
        save(tmp_path / f"htc2022_{name}_recon_fbp_seg.mat", reconFullFbpSeg=k)
        save(tmp_path / f"htc2022_{name}_recon_fbp_seg_limited.mat", reconLimitedFbpSeg=5)
    found = [(t.level, t.name, t.data.stem[-7:], t.true_labels().item()) for t in targets(tmp_path)]
    assert found == [(1, "01a", "limited", 0), (7, "07c", "limited", 1)]


def test_bad_folders_are_refused_before_any_run(tmp_path, capsys):
    for words in ("has no .mat file", "cannot be read"):
        with pytest.raises(SystemExit):
            challenge.main([str(tmp_path)])
        assert words in capsys.readouterr().err
        (tmp_path / "data1.mat").write_text("1, 2")


def total(folder, capsys, *options):
    challenge.main([str(folder), "--out", str(folder / "out"), *options])
    *_, count, whole, _, _ = capsys.readouterr().out.split("|")
    return int(count), float(whole)


@pytest.mark.slow
def test_the_training_tanks_layout(tmp_path, capsys):
    truth = 2 * (abs(impedance_tomography.PIXELS - 0.03 - 0.04j) < 0.03)
    made = impedance_tomography.simulate(impedance_tomography.Tank(12), truth, seed=2)
    save(tmp_path / "ref.mat", Injref=made.currents, Mpat=made.channels, Uelref=made.empty.ravel())
    save(tmp_path / "data1.mat", Inj=made.currents, Uel=made.filled.ravel())
    save(tmp_path / "true1.mat", truth=truth)
    count, score = total(tmp_path, capsys, "--levels", "2", "--rings", "10")
    assert count == 1 and score > 0.85


@pytest.mark.slow
def test_the_training_discs_layout(tmp_path, capsys):
    truth = xray_tomography.simple_disc()
    scan = xray_tomography.simulate(truth, 0, 100, seed=1)
    fields = {"sinogram": scan.readings, "parameters": {"angles": np.degrees(scan.angles)}}
    save(tmp_path / "htc2022_ta_full.mat", CtDataFull=fields)
    save(tmp_path / "htc2022_ta_full_recon_fbp_seg.mat", reconFullFbpSeg=truth)
    count, score = total(tmp_path, capsys, "--levels", "1", "--size", "1.5")
    assert count == 1 and score > 0.97
