"""The console command ``dolfin-l0``."""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

from .._backend.arrays import Floats
from .._io.images import Samples, read_samples
from .._io.paths import writable
from .._io.plotting import plot_fit
from .._io.tables.rows import SEPARATORS
from .._methods.arrays.noise import channel_noise
from .denoise import denoise, estimated_noise
from .installation import check

_DENOISE = """Fit a piecewise constant signal, picture or volume to FILE: a picture, a TIFF stack, a
.npy array, or a .csv, .tsv, .txt or .dat signal. Transparent pixels, empty cells and NaN are
missing values, and are filled in. Without FILE, a made-up picture is fitted."""


def main() -> None:
    """Run the command line, and end on bad input with its message."""
    parser = argparse.ArgumentParser(prog="dolfin-l0")
    commands = parser.add_subparsers(required=True, dest="command")
    add = commands.add_parser("denoise", help="fit a file", description=_DENOISE).add_argument
    add("file", nargs="?", type=Path, metavar="FILE")
    add("--noise", type=_numbers, help="its standard deviation, or A,B,... by channel (estimated)")
    add("--K", type=float, help="in its place: the share of cells that vary")
    add("--price", type=float, help="in its place: what the whole share would add to f")
    add("--scale", action="store_true", help="with those: count each channel in units of its noise")
    add("--out", type=Path, default=Path("out"), help="output folder (default %(default)s)")
    add("--jumps", type=int, help="for a signal: the number of jumps; overrides --K")
    add("--min-length", type=int, help="for a signal: the fewest samples between two jumps")
    add("--columns", type=int, nargs="+", help="for a signal: the columns to read, from 1")
    add("--decimal", choices=[".", ","], help="for a signal: the decimal mark, if it is ambiguous")
    add("--separator", choices=SEPARATORS, help="for a signal: that of the columns, likewise")
    add("--transpose", action="store_true", help="for a signal: each row of the table is a channel")
    add("--channel-axis", type=int, help="for .npy: the axis of the channels")
    commands.add_parser("check", help="test the installation", description=check.__doc__)
    args = parser.parse_args()
    if args.command == "check":
        sys.exit(check())
    try:
        if MPI.COMM_WORLD.rank == 0:  # arrays are fitted by one process
            _denoise(args)
    except (ValueError, ImportError, RuntimeError) as error:
        sys.exit(f"error: {error}")


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split(",")]


def _denoise(args: argparse.Namespace) -> None:
    file, K = args.file, args.K
    options = args.columns, args.decimal, args.channel_axis, args.transpose, args.separator
    samples = read_samples(file, *options) if file else _demo()
    values, axis = samples.values, samples.channel_axis
    data = values[..., None] if axis is None else np.moveaxis(values, axis, -1)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"The array must hold real numbers; its dtype is {data.dtype}.")
    weights = ~np.isnan(data) * (1.0 if samples.weights is None else samples.weights[..., None])
    if args.jumps is not None:
        if data.ndim != 2 or args.jumps < 0:
            raise ValueError("--jumps must not be negative, and is for signals. Use --K.")
        K = min(args.jumps / max(len(data) - 1, 1), 1.0)
    goal = {"K": K, "price": args.price, "noise": args.noise}
    if guessed := all(value is None for value in goal.values()):
        goal["noise"] = estimated_noise(data, weights)
    elif goal["noise"] is None and data.shape[-1] > 1:
        weights = _in_own_units(data, weights, args.scale)
    stem = args.out / f"{file.stem if file else 'example'}_denoised"
    writable(MPI.COMM_SELF, f"{stem}.npy", "--out")

    goal["min_length"] = args.min_length
    fit, labels = denoise(data, channel_axis=-1, weights=weights, return_labels=True, **goal)
    f = 0.5 * np.nansum(weights * (fit - data) ** 2)
    shape, missing = " x ".join(map(str, data.shape[:-1])), np.sum((weights == 0).any(axis=-1))
    print(f"{shape} samples, {data.shape[-1]} channel(s), {missing} missing")
    if guessed:
        kept = ", so the data are kept. Give --K or --jumps to simplify them"
        print(
            f"the noise is estimated at {_listed(goal['noise'])}{kept * (not goal['noise'].any())}"
        )
    print(f"{labels.max() + 1} regions, f = {f:.9g}")
    np.save(f"{stem}.npy", fit[..., 0] if axis is None else np.moveaxis(fit, -1, axis))
    np.save(f"{stem}_labels.npy", labels)
    if data.ndim == 2:
        np.savetxt(f"{stem}.csv", fit, delimiter=",")
    plot_fit(data, fit, Path(f"{stem}.png"))
    print(f"wrote {stem}.*")


def _in_own_units(data: Floats, weights: Floats, scale: bool) -> Floats:
    """The weights, over each channel's variance if that is asked for. If not, it is pointed out."""
    sigmas = estimated_noise(data, weights) if scale else channel_noise(data, weights)
    if scale and sigmas.all():
        print(f"each channel counts in units of its noise, {_listed(sigmas)}")
        return weights / sigmas**2
    if np.ptp(sigmas) > 0:
        print(f"the channels' noise differs, {_listed(sigmas)}. If their units do, give --scale")
    return weights


def _listed(sigmas: Floats) -> str:
    return ", ".join(f"{sigma:.3g}" for sigma in (sigmas if np.ptp(sigmas) else sigmas[:1]))


def _demo() -> Samples:
    """A disk, a bar and a triangle on a dark ground, with noise."""
    y, x = np.mgrid[0:1:192j, 0:1:192j]
    picture = np.full(x.shape, 0.15)
    picture[(x - 0.35) ** 2 + (y - 0.35) ** 2 < 0.05] = 0.85
    picture[(abs(x - 0.5) < 0.38) & (abs(y - 0.8) < 0.07)] = 0.6
    picture[(x < 0.9) & (y < 0.6) & (x + 0.5 * y > 0.95)] = 0.45
    return Samples(picture + 0.15 * np.random.default_rng(0).standard_normal(x.shape))
