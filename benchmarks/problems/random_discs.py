"""Seeded discs with 6 to 20 holes, as labels in the pixels of demos/xray_tomography.py.

Every third seed is crowded: its holes are the cells of a warped Voronoi diagram, between walls of
1.5 to 3 mm. The others scatter ellipses, polygons, blobs, slits, arcs and crosses.
"""

import numpy as np
from scipy import ndimage

from xray_tomography import PIXEL, PIXELS, RADIUS


def random_disc(seed: int) -> np.ndarray:
    """True for acrylic."""
    random = np.random.default_rng(seed)
    z = PIXELS - complex(*random.uniform(-1.2, 1.2, 2))
    count, gap = random.integers(6, 21), random.uniform(1, 2.5)
    holes = (_scattered if seed % 3 else _crowded)(random, z, count, gap)
    return (abs(z) < RADIUS) & ~holes


def _crowded(random: np.random.Generator, z: np.ndarray, count: int, gap: float) -> np.ndarray:
    sites: list[complex] = []
    while len(sites) < count:
        site = 29 * np.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
        sites += [site] * all(abs(site - other) > 34 / np.sqrt(count) for other in sites)
    warped = z.copy()
    for wave in random.normal(0, 0.2, (4, 2)) @ [1, 1j]:
        warped += random.uniform(0, 1.5) * np.exp(1j * ((z * wave).real + random.uniform(0, 7)))
    cells = abs(warped[..., None] - sites).argmin(axis=2)
    walls = (ndimage.morphological_gradient(cells, 3) > 0) | (abs(z) > RADIUS - 2.4)
    return _rounded(PIXEL * ndimage.distance_transform_edt(~walls) > gap / 2 + 0.2, 5)


def _scattered(random: np.random.Generator, z: np.ndarray, count: int, gap: float) -> np.ndarray:
    holes, room = np.zeros(z.shape, bool), abs(z) < RADIUS - 2.4
    for attempt in range(count * 5):  # the holes shrink as the room runs out
        size = 26 / np.sqrt(count) * random.uniform(0.7, 1.2) * 0.99**attempt
        hole = _rounded(_shape(random, max(size, 3)), 2)
        for i, j in random.integers(0, len(z) - len(hole), (30, 2)):
            if room[patch := np.s_[i : i + len(hole), j : j + len(hole)]][hole].all():
                holes[patch] |= hole
                room &= PIXEL * ndimage.distance_transform_edt(~holes) > gap
                count -= 1
                break
        if count == 0:
            break
    return holes


def _shape(random: np.random.Generator, size: float) -> np.ndarray:
    axis = np.arange(-1.5, 1.5, PIXEL / size)
    z = (axis + 1j * axis[:, None]) * np.exp(2j * np.pi * random.random())
    x, y, turn, thin = z.real, z.imag, np.angle(z), random.uniform(0.6, 1.5) / size
    count = random.integers(3, 7)
    sides = np.exp(2j * np.pi * (np.arange(count) + random.uniform(-0.2, 0.2, count)) / count)
    lobes = [
        random.uniform(0, 0.45 / k**0.5) * np.cos(k * turn + random.uniform(0, 7))
        for k in (2, 3, 4, 5)
    ]
    shapes = [
        np.hypot(x, y * random.uniform(1, 2.5)) < 1,
        ((z[..., None] * sides).real < random.uniform(0.5, 0.9, count)).all(axis=2),
        abs(z) < 0.9 + sum(lobes),
        abs(y - random.uniform(0, 0.3) * np.sin(3 * x)) < thin,
        (abs(abs(z) - 0.8) < thin) & (abs(turn) < random.uniform(1.2, 2.5)),
        (np.minimum(abs(x - random.uniform(-0.6, 0.6)), abs(y)) < thin)
        & (np.maximum(abs(x), abs(y)) < 1),
    ]
    return shapes[random.integers(len(shapes))] & (abs(z) < 1.4)


def _rounded(mask: np.ndarray, pixels: float) -> np.ndarray:
    return ndimage.gaussian_filter(1.0 * mask, pixels) > 0.5
