"""Pictures, volumes and arrays as people have them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._backend.optional import require
from .tables import read_signal


@dataclass(frozen=True)
class Samples:
    """The arguments of `l0.denoise` that a file determines."""

    values: np.ndarray
    channel_axis: int | None = None
    weights: np.ndarray | None = None


def read_samples(
    path: Path, columns: list[int] | None, decimal: str | None, channel_axis: int | None
) -> Samples:
    """Read a table, an array or a picture, by suffix."""
    if not path.is_file():
        raise ValueError(f"There is no file '{path}'.")
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".dat"):
        return Samples(read_signal(path, columns, decimal), -1)
    if path.suffix.lower() != ".npy":
        return read_picture(path)
    try:
        array = np.load(path, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"'{path}' is not a plain .npy array: {error}") from None
    if channel_axis is None and array.ndim >= 3 and array.shape[-1] == 3:
        print("the last axis is taken as RGB; --channel-axis chooses otherwise")
        return Samples(array, -1)
    return Samples(array, channel_axis)


def read_picture(path: Path) -> Samples:
    """Integers are scaled to [0, 1], and opacity becomes the weight."""
    read = _read_tiff if path.suffix.lower() in (".tif", ".tiff") else _read_frames
    try:
        array, coloured = read(path)
    except (OSError, SyntaxError, EOFError) as error:
        raise ValueError(f"'{path}' cannot be read as a picture: {error}") from None
    if array.dtype.kind == "u":
        array = array / np.iinfo(array.dtype).max
    if not coloured:
        return Samples(array)
    opacity = array[..., -1] if array.shape[-1] in (2, 4) else None
    colours = array if opacity is None else array[..., :-1]
    if colours.shape[-1] == 1:
        return Samples(colours[..., 0], None, opacity)
    return Samples(colours, -1, opacity)


def _read_frames(path: Path) -> tuple[np.ndarray, bool]:
    """The upright frames, stacked if there are several, and whether the last axis is channels."""
    require("PIL", "images")
    from PIL import Image, ImageOps, ImageSequence

    with Image.open(path) as image:
        deep = (b"\x10\x02", b"\x10\x04", b"\x10\x06")  # 16 bits, and a type with channels
        if image.format == "PNG" and path.read_bytes()[24:26] in deep:
            return _read_deep_png(path), True
        frames = []
        # The further frames of a camera's JPEG are previews.
        for frame in [image] if image.format == "MPO" else ImageSequence.Iterator(image):
            frame = ImageOps.exif_transpose(frame)
            if frame.mode == "1":
                frame = frame.convert("L")
            elif not frame.mode.startswith(("I", "F")):
                base = "L" if frame.mode in ("L", "LA") else "RGB"
                frame = frame.convert(base + "A" * frame.has_transparency_data)
            frames.append(np.asarray(frame))
    if len({frame.shape for frame in frames}) > 1:
        raise ValueError(
            f"The frames of '{path}' differ in size or channels, so they form no volume."
        )
    return frames[0] if len(frames) == 1 else np.stack(frames), frames[0].ndim == 3


def _read_deep_png(path: Path) -> np.ndarray:
    """Pillow would silently drop half the bits of a 16-bit PNG with several channels."""
    png = require("png", "images")
    try:
        width, height, rows, _ = png.Reader(bytes=path.read_bytes()).read()
        return np.array(list(rows), dtype=np.uint16).reshape(height, width, -1)
    except png.Error as error:
        raise OSError(error) from None


def _read_tiff(path: Path) -> tuple[np.ndarray, bool]:
    tifffile = require("tifffile", "images")
    with tifffile.TiffFile(path) as file:
        page, series = file.pages[0], file.series[0]
        upright = getattr(page.tags.get("Orientation"), "value", 1) == 1
        plain = page.photometric in (1, 2) and page.compression in tifffile.TIFF.DECOMPRESSORS
        if not (plain and upright):
            if page.samplesperpixel > 1 and page.bitspersample > 8:
                raise ValueError(
                    f"'{path}' has deep colour that is rotated or compressed. Install "
                    "imagecodecs, or save it plainly."
                )
            return _read_frames(path)
        array, axes = series.asarray(), series.axes
        if len(file.series) > 1 and len({s.shape for s in file.series}) == 1:  # saved page by page
            array, axes = np.stack([s.asarray() for s in file.series]), "Z" + axes
    if "S" in axes:
        return np.moveaxis(array, axes.index("S"), -1), True
    if "C" in axes:
        raise ValueError(f"'{path}' has the axes {axes}. Save it as .npy and give --channel-axis.")
    return array, False
