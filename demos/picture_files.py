"""Pictures and volumes as people have them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Samples:
    """The arguments of `l0.denoise` that a file determines."""

    values: np.ndarray
    channel_axis: int | None = None
    weights: np.ndarray | None = None


def read_picture(path: Path) -> Samples:
    """Integers are scaled to [0, 1], and opacity becomes the weight."""
    try:
        array, coloured = (
            _read_tiff if path.suffix.lower() in (".tif", ".tiff") else _read_frames
        )(path)
    except (OSError, SyntaxError, EOFError) as error:
        raise ValueError(f"'{path}' cannot be read as a picture: {error}") from None
    if array.dtype.kind == "u":
        array = array / np.iinfo(array.dtype).max
    if not coloured:
        return Samples(array)
    opacity = array[..., -1] if array.shape[-1] in (2, 4) else None
    colours = array if opacity is None else array[..., :-1]
    return (
        Samples(colours[..., 0], None, opacity)
        if colours.shape[-1] == 1
        else Samples(colours, -1, opacity)
    )


def _read_frames(path: Path) -> tuple[np.ndarray, bool]:
    """The upright frames, stacked if there are several, and whether the last axis is channels."""
    from PIL import Image, ImageOps, ImageSequence

    with Image.open(path) as image:
        if image.format == "PNG" and path.read_bytes()[24:26] in (
            b"\x10\x02",
            b"\x10\x04",
            b"\x10\x06",
        ):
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
    import png

    try:
        width, height, rows, _ = png.Reader(bytes=path.read_bytes()).read()
        return np.array(list(rows), dtype=np.uint16).reshape(height, width, -1)
    except png.Error as error:
        raise OSError(error) from None


def _read_tiff(path: Path) -> tuple[np.ndarray, bool]:
    import tifffile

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


def example_picture(n: int) -> np.ndarray:
    """A disk, a bar and a triangle on a dark ground."""
    y, x = np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j]
    picture = np.full((n, n), 0.15)
    picture[(x - 0.35) ** 2 + (y - 0.35) ** 2 < 0.05] = 0.85
    picture[(abs(x - 0.5) < 0.38) & (abs(y - 0.8) < 0.07)] = 0.6
    picture[(x < 0.9) & (y < 0.6) & (x + 0.5 * y > 0.95)] = 0.45
    return picture


def save_side_by_side(path: Path, pictures: dict[str, np.ndarray]) -> None:
    """Draw grey or RGB pictures next to each other, on one scale."""
    from matplotlib.figure import Figure

    low, high = (
        min(0, *map(np.nanmin, pictures.values())),
        max(1, *map(np.nanmax, pictures.values())),
    )
    if all(
        np.nanquantile(p, 0.05) > -0.3 and np.nanquantile(p, 0.95) < 1.3 for p in pictures.values()
    ):
        low, high = 0, 1
    figure = Figure(figsize=(4 * len(pictures), 4.2), layout="constrained")
    for axes, (title, picture) in zip(
        figure.subplots(1, len(pictures)), pictures.items(), strict=True
    ):
        axes.imshow(np.clip((picture - low) / (high - low), 0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=110)
