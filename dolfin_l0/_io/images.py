"""Pictures, volumes and arrays as people have them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._backend.optional import require
from .tables import read_signal


class _Refused(Exception):
    """Why a picture that can be read is of no use, to follow its name."""


@dataclass(frozen=True)
class Samples:
    """The arguments of `l0.denoise` that a file determines."""

    values: np.ndarray
    channel_axis: int | None = None
    weights: np.ndarray | None = None


_ORIENTATION = 274  # the number of that tag
_TABLES = (".csv", ".tsv", ".txt", ".dat")
_FORMATS = (
    f"The command reads pictures, TIFF stacks, .npy arrays, and tables as {', '.join(_TABLES)}. "
    "Save a workbook's sheet as CSV."
)


def read_samples(
    path: Path,
    columns: list[int] | None,
    decimal: str | None,
    channel_axis: int | None,
    transpose: bool = False,
    separator: str | None = None,
) -> Samples:
    """Read a table, an array or a picture, by suffix."""
    if not path.is_file():
        raise ValueError(f"There is no file '{path}'.")
    if path.suffix.lower() in _TABLES:
        return Samples(read_signal(path, columns, decimal, print, transpose, separator), -1)
    samples = _read_array(path, channel_axis)
    shape = list(samples.values.shape)
    if samples.channel_axis is not None:
        if not -len(shape) <= samples.channel_axis < len(shape):
            raise ValueError(
                f"'{path}' has the shape {tuple(shape)}, so --channel-axis is too large."
            )
        del shape[samples.channel_axis]
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise ValueError(
            f"'{path}' has the shape {samples.values.shape}, but a fit takes 1 to 3 axes of "
            "samples. Save one time or volume of it, or save it as .npy and give --channel-axis."
        )
    return samples


def _read_array(path: Path, channel_axis: int | None) -> Samples:
    if path.suffix.lower() != ".npy":
        return read_picture(path)
    try:
        array = np.load(path, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"'{path}' is not a plain .npy array ({error}). Save it with numpy.save."
        ) from None
    if channel_axis is None and array.ndim >= 3 and array.shape[-1] == 3:
        print("the last axis is taken as RGB; --channel-axis chooses otherwise")
        return Samples(array, -1)
    return Samples(array, channel_axis)


def read_picture(path: Path) -> Samples:
    """Integers are scaled to [0, 1], and opacity becomes the weight."""
    read = _read_tiff if path.suffix.lower() in (".tif", ".tiff") else _read_frames
    try:
        array, coloured, alpha = read(path)
    except ImportError:
        raise
    except _Refused as reason:
        raise ValueError(f"'{path}' {reason}") from None
    except Exception as error:  # the libraries have no common class for a bad file
        raise ValueError(f"'{path}' cannot be read as a picture: {error}. {_FORMATS}") from None
    if array.dtype.kind == "u":
        array = array / np.iinfo(array.dtype).max
    if not coloured:
        return Samples(array)
    opacity = array[..., -1] if alpha and array.shape[-1] in (2, 4) else None
    colours = array if opacity is None else array[..., :-1]
    if colours.shape[-1] == 1:
        return Samples(colours[..., 0], None, opacity)
    return Samples(colours, -1, opacity)


def _read_frames(path: Path) -> tuple[np.ndarray, bool, bool]:
    """The upright frames, whether their last axis is channels, and whether one may be opacity."""
    require("PIL", "images")
    from PIL import Image, ImageOps, ImageSequence

    with Image.open(path) as image:
        if image.format == "PNG" and not getattr(image, "is_animated", False):
            # Pillow would halve 16 bits of colour, and miss a colour key at all depths but 8.
            pixels = require("imagecodecs", "images").png_decode(path.read_bytes())
            return _upright(pixels, image.getexif().get(_ORIENTATION, 1)), pixels.ndim == 3, True
        frames = []
        # The further frames of a camera's JPEG are previews.
        for frame in [image] if image.format == "MPO" else ImageSequence.Iterator(image):
            frame = ImageOps.exif_transpose(frame)
            if frame.mode == "1":
                frame = frame.convert("L")
            elif not frame.mode.startswith(("I", "F")):
                base = "L" if frame.mode in ("L", "LA") else "RGB"
                frame = frame.convert(base + "A" * frame.has_transparency_data)
            deep = image.format == "PPM" and frame.mode == "I"  # Pillow widens its 16 bits
            frames.append(np.asarray(frame, dtype=np.uint16 if deep else None))
    if len({frame.shape for frame in frames}) > 1:
        raise _Refused("has frames of different sizes or channels. Save one of them alone.")
    return frames[0] if len(frames) == 1 else np.stack(frames), frames[0].ndim == 3, True


def _upright(pixels: np.ndarray, orientation: int, rows: int = 0) -> np.ndarray:
    """By the tag of TIFF and EXIF. The columns follow the axis of the ``rows``."""
    flipped = {2: [1], 3: [0, 1], 4: [0], 6: [0], 7: [0, 1], 8: [1]}.get(orientation, [])
    pixels = np.flip(pixels, tuple(rows + axis for axis in flipped))
    return pixels.swapaxes(rows, rows + 1) if 5 <= orientation <= 8 else pixels


def _read_tiff(path: Path) -> tuple[np.ndarray, bool, bool]:
    """The same. Palettes, inks and the like need Pillow's conversion of colours."""
    with require("tifffile", "images").TiffFile(path) as file:
        page, series = file.pages[0], file.series
        if page.photometric > 2 or page.bitspersample < 8:
            return _read_frames(path)
        array, axes = series[0].asarray(), series[0].axes
        if len(series) > 1 and len({s.shape for s in series}) == 1:  # saved page by page
            array, axes = np.stack([s.asarray() for s in series]), "Z" + axes
        array = _upright(array, page.tags.valueof(_ORIENTATION, 1), axes.index("Y"))
    if page.photometric == 0 and array.dtype.kind == "u":  # 0 is white
        array = ~array
    if "S" in axes:
        return np.moveaxis(array, axes.index("S"), -1), True, any(page.extrasamples)
    if "C" in axes:
        raise _Refused(f"has the axes {axes}. Save it as .npy and give --channel-axis.")
    return array, False, False
