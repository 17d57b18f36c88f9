"""l0.denoise beside Pottslab, at the budget of Pottslab's result, on scikit-image's pictures.

python -m benchmarks.fits.pictures            # quality and time at 512², about five minutes
python -m benchmarks.fits.pictures --cut-pursuit PYTHON   # beside that; see cut_pursuit.py
python -m benchmarks.fits.pictures --auto     # noise="auto" beside the best K
python -m benchmarks.fits.pictures --growth   # time and memory against size
"""

import argparse
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pottslab
from skimage import data as pictures
from skimage.transform import resize

import dolfin_l0 as l0
from dolfin_l0._methods.arrays.lattice import lattice_cells

from benchmarks import ROOT
from benchmarks.common import head, row

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--growth", action="store_true")
parser.add_argument("--cut-pursuit", metavar="PYTHON")
parser.add_argument("--auto", action="store_true")
parser.add_argument(
    "--pictures", nargs="+", default=["camera", "coins", "moon", "astronaut", "chelsea", "coffee"]
)
parser.add_argument("--size", type=int, default=512)
args = parser.parse_args()
random = np.random.default_rng(0)


def picture(name: str, size: int) -> np.ndarray:
    """A square picture with values in [0, 1] and a channel axis."""
    return np.atleast_3d(resize(getattr(pictures, name)(), (size, size)))


def share(image: np.ndarray) -> float:
    """The share of the triangles on which a picture varies."""
    corners = image.reshape(-1, image.shape[-1])[lattice_cells(image.shape[:-1])]
    return float((corners != corners[:, :1]).any(axis=(1, 2)).mean())


def timed(function: object, *arguments: object, **options: object) -> tuple[np.ndarray, float]:
    """A call's result and duration."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def quality() -> None:
    """The comparison. Pottslab's gamma is 0.02 or 0.05 for each channel."""
    head("picture", "noise", "K", "f against Pottslab", "PSNR", "Pottslab's", "s", "Pottslab's")
    changes = []
    for name in args.pictures:
        for noise, gamma in ((0.05, 0.02), (0.1, 0.05)):
            clean = picture(name, args.size)
            noisy = clean + noise * random.standard_normal(clean.shape)
            theirs, their_time = timed(pottslab.min_l2_potts_2d, noisy, gamma * clean.shape[2])
            theirs = np.atleast_3d(theirs)
            fit, our_time = timed(l0.denoise, noisy, share(theirs), -1)
            assert share(fit) <= share(theirs)
            changes.append(np.sum((fit - noisy) ** 2) / np.sum((theirs - noisy) ** 2) - 1)
            psnr = (f"{-10 * np.log10(np.mean((u - clean) ** 2)):.1f}" for u in (fit, theirs))
            row(
                name,
                noise,
                f"{share(theirs):.3f}",
                f"{changes[-1]:+.1%}",
                *psnr,
                f"{our_time:.1f}",
                f"{their_time:.1f}",
            )
    print(f"\nmean {np.mean(changes):+.1%}")


def pursued(noisy: np.ndarray, price: float) -> tuple[np.ndarray, float]:
    """Cut pursuit's fit and CPU time."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "picture.npy"), noisy)
        command = [args.cut_pursuit, ROOT / "benchmarks/rivals/cut_pursuit.py", path, str(price)]
        seconds = float(subprocess.check_output(command))
        return np.load(path), seconds


def pursuit() -> None:
    """Its price of an edge is half of Pottslab's gamma. Our times are the medians of three."""
    head("picture", "noise", "K", "f against it", "its CPU s", "ours", "on two cores", "speed-up")
    for name in args.pictures:
        for noise, gamma in ((0.05, 0.02), (0.1, 0.05)):
            clean = picture(name, args.size)
            noisy = clean + noise * random.standard_normal(clean.shape)
            theirs, their_time = pursued(noisy, gamma * clean.shape[2] / 2)
            K, times, fits = share(theirs), [], []
            for threads in (1, 2) * 3:
                start = time.process_time()
                fit, seconds = timed(l0.denoise, noisy, K, -1, threads=threads)
                times.append(seconds if threads > 1 else time.process_time() - start)
                fits.append(fit)
            assert share(fit) <= K and all(np.array_equal(fit, other) for other in fits)
            change = np.sum((fit - noisy) ** 2) / np.sum((theirs - noisy) ** 2) - 1
            one, two = np.median(np.reshape(times, (3, 2)), axis=0)
            figures = (f"{t:.2f}" for t in (their_time, one, two, one / two))
            row(name, noise, f"{K:.3f}", f"{change:+.1%}", *figures)


def automatic() -> None:
    """The best K is searched in steps of 1.3 from the one found, against the clean picture."""
    head("picture", "noise", "K", "PSNR", "the best K", "its PSNR")
    losses = []
    for name in args.pictures:
        for noise in (0.05, 0.1):
            clean = picture(name, args.size)
            noisy = clean + noise * random.standard_normal(clean.shape)
            fit = l0.denoise(noisy, channel_axis=-1, noise="auto")
            errors = {0: np.mean((fit - clean) ** 2)}
            while steps := {(best := min(errors, key=errors.get)) - 1, best + 1} - errors.keys():
                for k in steps:
                    errors[k] = np.mean((l0.denoise(noisy, share(fit) * 1.3**k, -1) - clean) ** 2)
            own, top = (-10 * np.log10(errors[k]) for k in (0, best))
            losses.append(top - own)
            row(name, noise, share(fit), own, share(fit) * 1.3**best, top)
    print(f"\nmean loss {np.mean(losses):.2f} dB, worst {max(losses):.2f} dB")


def growth() -> None:
    """Sizes rise, so that the process's peak memory is each one's."""
    head("input", "s", "µs a sample", "peak MB")

    def measure(name: str, clean: np.ndarray, K: float) -> None:
        seconds = timed(l0.denoise, clean + 0.1 * random.standard_normal(clean.shape), K)[1]
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000
        row(name, f"{seconds:.1f}", f"{1e6 * seconds / clean.size:.1f}", memory)

    measure("100,000 samples, 50 jumps", random.random(51).repeat(1961)[:100_000], 50 / 99_999)
    for size in (512, 1024, 2048):
        measure(f"{size}²", picture("camera", size)[..., 0], 0.05)
    measure("128³", np.linalg.norm(np.indices((128,) * 3) - 60.0, axis=0) // 30 / 4, 0.04)


for shape in ((50, 1), (300, 300, 1), (300, 300, 3), (30, 30, 30, 1)):  # to compile
    l0.denoise(random.random(shape), 1e-3, -1)
random = np.random.default_rng(0)
(growth if args.growth else automatic if args.auto else pursuit if args.cut_pursuit else quality)()
