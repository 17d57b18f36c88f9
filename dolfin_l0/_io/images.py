"""Pictures, volumes and arrays as people have them."""

from contextlib import suppress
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
) -> Samples:
    """Read a table, an array or a picture, by suffix."""
    if not path.is_file():
        raise ValueError(f"There is no file '{path}'.")
    if path.suffix.lower() in _TABLES:
        return Samples(read_signal(path, columns, decimal, transpose=transpose), -1)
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
        still = image.format == "PNG" and not getattr(image, "is_animated", False)
        if still and _needs_pypng(raw := path.read_bytes()):
            places = Image.fromarray(
                np.arange(np.prod(image.size), dtype=np.int32).reshape(-1, image.width)
            )
            places.info["exif"] = image.getexif().tobytes()
            return _png_pixels(raw)[np.asarray(ImageOps.exif_transpose(places))], True, True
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


def _needs_pypng(raw: bytes) -> bool:
    """Pillow halves 16 bits in several channels, and misses a colour key at all depths but 8."""
    depth, colours = raw[24:26]
    return depth != 8 and colours != 3 and (colours != 0 or b"tRNS" in raw.partition(b"IDAT")[0])


def _png_pixels(raw: bytes) -> np.ndarray:
    """A row for each pixel, scaled to [0, 1]."""
    width, height, rows, info = require("png", "images").Reader(bytes=raw).read()
    pixels, top = np.array(list(rows)).reshape(height * width, -1), 2 ** info["bitdepth"] - 1
    if info.get("transparent") is None:
        return pixels / top
    return np.column_stack([pixels / top, (pixels != info["transparent"]).any(axis=1)])


def _read_tiff(path: Path) -> tuple[np.ndarray, bool, bool]:
    tifffile = require("tifffile", "images")
    with tifffile.TiffFile(path) as file:
        page, series = file.pages[0], file.series[0]
        upright = getattr(page.tags.get("Orientation"), "value", 1) == 1
        array, axes = None, series.axes
        inverted = page.photometric == 0 and page.bitspersample == 16  # Pillow inverts fewer only
        if (page.photometric in (1, 2) or inverted) and upright:
            with suppress(ImportError, ValueError, KeyError):  # a codec may be missing
                array = series.asarray()
        if array is None:
            if (page.samplesperpixel > 1 and page.bitspersample > 8) or len(axes.strip("S")) > 3:
                raise _Refused(
                    "has deep colour or many axes, and is rotated, compressed or damaged. Install "
                    "imagecodecs, or save it plainly."
                )
            return _read_frames(path)
        if len(file.series) > 1 and len({s.shape for s in file.series}) == 1:  # saved page by page
            array, axes = np.stack([s.asarray() for s in file.series]), "Z" + axes
    if inverted and array.dtype.kind == "u":
        array = ~array
    if "S" in axes:
        return np.moveaxis(array, axes.index("S"), -1), True, any(page.extrasamples)
    if "C" in axes:
        raise _Refused(f"has the axes {axes}. Save it as .npy and give --channel-axis.")
    return array, False, False
