"""The files and the scores of the Kuopio (tanks) and Helsinki (discs) Tomography Challenges."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.ndimage import gaussian_filter

# A file's role shows in the variable that it holds.
ROLES = ("Uel", "Uelref", "truth", "CtDataLimited", "CtDataFull", "reconFullFbpSeg")


@dataclass(frozen=True)
class Target:
    """One tank or disc. Only a tank has a ``reference``. Whole data have no ``level``."""

    name: str
    level: int | None
    data: Path
    truth: Path
    reference: Path | None = None

    def true_labels(self) -> np.ndarray:
        """The challenge's picture."""
        return loadmat(self.truth)["truth" if self.reference else "reconFullFbpSeg"].astype(int)

    def score(self, labels: np.ndarray) -> float:
        """The challenge's, with 1 for a perfect result."""
        return (tank_score if self.reference else disc_score)(self.true_labels(), labels)


def tank_score(truth: np.ndarray, labels: np.ndarray) -> float:
    """The mean SSIM of the two materials' masks."""

    def mean(picture: np.ndarray) -> np.ndarray:
        both = gaussian_filter(
            [picture, np.ones((256, 256))], (0, 80, 80), mode="constant", truncate=2
        )
        return both[0] / both[1]

    scores = []
    for a, b in ((1.0 * (truth == k), 1.0 * (labels == k)) for k in (1, 2)):
        p, q = mean(a), mean(b)
        similar = (2 * p * q + 1e-4) * (2 * (mean(a * b) - p * q) + 9e-4)
        scores.append(np.mean(similar / ((p**2 + q**2 + 1e-4) * (p - p**2 + q - q**2 + 9e-4))))
    return float(np.mean(scores))


def disc_score(truth: np.ndarray, labels: np.ndarray) -> float:
    """Matthews' correlation, which is 0 for a picture of one colour."""
    a, b = truth.ravel() > 0, labels.ravel() > 0
    return float(np.corrcoef(a, b)[0, 1]) if a.std() * b.std() else 0.0


def targets(folder: Path) -> list[Target]:
    """All that lie in the folder or below it. Raises a ValueError if one lacks a file."""
    files: dict[str, list[Path]] = defaultdict(list)
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() == ".mat" and not path.name.startswith("."):
            try:
                names = {name for name, *_ in whosmat(path, appendmat=False)}
            except Exception as error:  # SciPy has no one class for a bad file
                raise ValueError(f"'{path}' cannot be read as a .mat file: {error!r}") from None
            for role in names.intersection(ROLES):
                files[role].append(path)
    if not (found := [*_tanks(files, folder.parent), *_discs(files)]):
        raise ValueError(f"'{folder}' has no .mat file with Uel, CtDataLimited or CtDataFull.")
    return found


def _tanks(files: dict[str, list[Path]], top: Path) -> list[Target]:
    """Data and truth share the number in their names, and the level in their paths if any."""

    def key(path: Path) -> tuple[int | None, str]:
        levels = re.findall(r"level\D?([1-7])", str(path.relative_to(top)), re.IGNORECASE)
        number = re.findall(r"\d+", path.stem)[-1:] or [path.stem]
        return int(levels[-1]) if levels else None, number[0].lstrip("0")

    found = []
    for data in files["Uel"]:
        level, name = key(data)
        truth = _only([path for path in files["truth"] if key(path) == key(data)], data, "truth")
        beside = [path for path in files["Uelref"] if path.parent == data.parent]
        reference = _only(beside or files["Uelref"], data, "Uelref")
        found.append(Target(name, level, data, truth, reference))
    return found


def _discs(files: dict[str, list[Path]]) -> list[Target]:
    """Data and truth share the beginning of their names. A limited arc goes before a full scan."""

    def name_of(path: Path) -> str:
        return re.split("_(?:full|limited|recon)", path.stem.lower())[0].removeprefix("htc2022_")

    found, limited = [], {name_of(path) for path in files["CtDataLimited"]}
    whole = [path for path in files["CtDataFull"] if name_of(path) not in limited]
    for data in [*files["CtDataLimited"], *whole]:
        name, level = name_of(data), None
        truths = [path for path in files["reconFullFbpSeg"] if name_of(path) == name]
        if data not in whole:
            scan = loadmat(data, simplify_cells=True)["CtDataLimited"]
            arc = np.ptp(np.unwrap(scan["parameters"]["angles"], period=360))
            level = round(10 - arc / 10)
        found.append(Target(name, level, data, _only(truths, data, "reconFullFbpSeg")))
    return found


def _only(paths: list[Path], data: Path, variable: str) -> Path:
    if len(paths) != 1:
        others = ", ".join(f"'{path}'" for path in paths) or "none"
        raise ValueError(f"'{data}' needs exactly one matching file with {variable}; got {others}.")
    return paths[0]
