"""Seeded pictures of a tank with one to four objects, of which some are thin or near the wall."""

import numpy as np
from scipy.ndimage import binary_dilation

_AXIS = (np.arange(256) + 0.5) / 128 - 1
_PLANE = _AXIS - 1j * _AXIS[:, None]


def random_tank(seed: int) -> np.ndarray:
    """Labels of 256² pixels: 0 for water, 1 for plastic and 2 for metal."""
    random, labels = np.random.default_rng(seed), np.zeros((256, 256), dtype=int)
    for _ in range(random.choice([1, 2, 2, 3, 3, 4])):
        for _ in range(100):
            shape = _shape(random)
            clear = not (binary_dilation(shape, iterations=8) & (labels > 0)).any()
            if clear and np.abs(_PLANE[shape]).max() < 0.9:
                labels[shape] = random.integers(1, 3)
                break
    return labels


def _shape(random: np.random.Generator) -> np.ndarray:
    """A disk, a square, a triangle, a bar, an L or a cross."""
    centre = 0.72 * np.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
    z = (_PLANE - centre) * np.exp(2j * np.pi * random.random()) / random.uniform(0.14, 0.32)
    x, y = z.real, z.imag
    return [
        abs(z) < 1,
        abs(z) < 1,
        np.maximum(abs(x), abs(y)) < 0.85,
        (y > -0.65) & (y < 1.3 - np.sqrt(3) * abs(x)),
        (abs(x) < 1.6) & (abs(y) < 0.3),
        (np.maximum(abs(x), abs(y)) < 1.1) & (np.minimum(x, y) < -0.4),
        np.minimum(np.hypot(x / 1.3, y / 0.35), np.hypot(x / 0.35, y / 1.3)) < 1,
    ][random.integers(7)]
