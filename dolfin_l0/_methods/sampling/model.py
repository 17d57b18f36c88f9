"""The search's quadratic model of f, adapted to the draws."""

import math
from dataclasses import replace

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import dot, largest
from ..default.state_equation.knowledge import Knowledge
from ..default.state_equation.quadratic import Quadratic
from ..default.state_equation.tuning import STIFF
from . import tuning


def felt_part(about: Quadratic, height: float) -> Quadratic:
    """Without the modes that no draw with jumps of this height would feel."""
    if not (H := about.H).eigenvalues.any():
        return about
    felt = H.eigenvalues * height**2 * largest(H.comm, H.mass)
    count = H.comm.bcast(int((np.cumsum(felt[::-1] ** 2) > tuning.NEGLIGIBLE**2 / 100).sum()))
    return replace(about, H=H.shortened(max(count, 1)))


def recentred(about: Quadratic, knowledge: Knowledge, draws: list[Floats]) -> Quadratic:
    """The model with the slope that f has at these draws, on average and in the stiff modes.

    Draws are rougher than the best u, and for a nonlinear f that shifts the stiff modes' residuals
    by many standard deviations. The shift goes as far as it lessens the spread of f less the model.
    """
    H, rows = about.H, []
    if not H.eigenvalues.any():
        return about
    for x in draws:
        (value, slope), (own, own_slope) = knowledge.both(x), about.both(x)
        if value < math.inf:
            rows.append((x, value - own, H.coordinates((slope - own_slope) / H.mass)[:STIFF]))
    if len(rows) < 2:
        return about
    points, errors, gaps = zip(*rows, strict=True)
    change = H.U[:, :STIFF] @ (np.median(gaps, axis=0) / H.eigenvalues[:STIFF])
    (variance, common), _ = np.cov([dot(H.comm, change, x - about.x) for x in points], errors)
    share = H.comm.bcast(np.clip(common / variance, 0, 1) if variance > 0 else 0.0)
    return replace(about, slope=about.slope + share * change)
