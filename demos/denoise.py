"""Fit a piecewise constant signal, picture or volume to a file, or to a made-up example.

    python demos/denoise.py photo.jpg --K 0.05
    python demos/denoise.py readings.csv --jumps 12

FILE is a picture, a TIFF stack, a .npy array, or a .csv, .tsv, .txt or .dat signal. Transparent
pixels, empty cells and NaN are missing samples, and are filled in.
"""

import sys
from pathlib import Path

import numpy as np

import dolfin_l0 as l0

import cli
from picture_files import Samples, example_picture, read_picture, save_side_by_side
from signal_files import read_signal

parser = cli.parser(__doc__, K=0.05)
add = parser.add_argument
add("file", nargs="?", type=Path, metavar="FILE")
add("--jumps", type=int, help="for a signal: the number of jumps, in place of --K")
add("--columns", type=int, nargs="+", help="for a signal: the columns to read, from 1")
add("--decimal", choices=[".", ","], help="for a signal: the decimal mark, if it is ambiguous")
add("--channel-axis", type=int, help="for .npy: the axis of the channels")
args = parser.parse_args()
if cli.comm.rank > 0:  # arrays are fitted by one process
    sys.exit()


def load(path: Path | None) -> Samples:
    """Read by suffix."""
    if path is None:
        noise = np.random.default_rng(0).standard_normal((192, 192))
        return Samples(example_picture(192) + 0.15 * noise)
    if not path.is_file():
        raise ValueError(f"There is no file '{path}'.")
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".dat"):
        return Samples(read_signal(path, args.columns, args.decimal), -1)
    if path.suffix.lower() != ".npy":
        return read_picture(path)
    try:
        array = np.load(path, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"'{path}' is not a plain .npy array: {error}") from None
    if args.channel_axis is None and array.ndim >= 3 and array.shape[-1] == 3:
        print("the last axis is taken as RGB; --channel-axis chooses otherwise")
        return Samples(array, -1)
    return Samples(array, args.channel_axis)


def draw(path: Path, data: np.ndarray, fit: np.ndarray) -> None:
    """Data and fit, with the channels last. Of a volume, the middle slice."""
    if data.ndim == 2:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 4), layout="constrained")
        axes = figure.subplots()
        axes.plot(data, color="0.7", lw=0.7)
        axes.plot(fit, drawstyle="steps-mid")
        axes.set(xlabel="sample")
        figure.savefig(path, dpi=110)
        return
    pair = {"data": data, "fit": fit}
    for name, array in pair.items():
        array = array[len(array) // 2] if array.ndim == 4 else array
        pair[name] = array if array.shape[-1] == 3 else array.mean(axis=-1)
    save_side_by_side(path, pair)


with cli.plain_errors():
    samples = load(args.file)
    values, axis = samples.values, samples.channel_axis
    data = values[..., None] if axis is None else np.moveaxis(values, axis, -1)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"The array must hold real numbers; its dtype is {data.dtype}.")
    weights = ~np.isnan(data).any(axis=-1) * (1.0 if samples.weights is None else samples.weights)
    K = args.K
    if args.jumps is not None:
        if data.ndim != 2 or args.jumps < 0:
            raise ValueError("--jumps must not be negative, and is for signals. Use --K.")
        K = min(args.jumps / max(len(data) - 1, 1), 1.0)
    stem = f"{args.file.stem if args.file else 'example'}_denoised"
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        (args.out / f"{stem}.npy").touch()
    except OSError as error:
        raise ValueError(f"--out = '{args.out}' cannot be written: {error.strerror}.") from None

    fit, labels = l0.denoise(data, K, -1, weights, return_labels=True)
    f = 0.5 * np.nansum(weights[..., None] * (fit - data) ** 2)
    shape, missing = " x ".join(map(str, weights.shape)), np.sum(weights == 0)
    print(f"{shape} samples, {data.shape[-1]} channel(s), {missing} missing")
    print(f"{labels.max() + 1} regions, f = {f:.9g}")
    np.save(args.out / f"{stem}.npy", fit[..., 0] if axis is None else np.moveaxis(fit, -1, axis))
    np.save(args.out / f"{stem}_labels.npy", labels)
    if data.ndim == 2:
        np.savetxt(args.out / f"{stem}.csv", fit, delimiter=",")
    draw(args.out / f"{stem}.png", data.astype(float), fit)
    print(f"wrote {args.out / stem}.*")
