"""The search's quadratic model of f, adapted to the draws."""

import math
from dataclasses import replace

import numpy as np

from ..._backend.arrays import Floats
from ..._backend.collective import dot, largest
from ..._backend.tuning import Inverse, Sampling
from ..default.state_equation.hessian_cache import HessianCache
from ..default.state_equation.quadratic import Quadratic


def felt_part(about: Quadratic, height: float) -> Quadratic:
    """Without the modes that no draw with jumps of this height would feel."""
    if not (H := about.H).eigenvalues.any():
        return about
    felt = H.eigenvalues * height**2 * largest(H.comm, H.mass)
    count = H.comm.bcast(int((np.cumsum(felt[::-1] ** 2) > Sampling.NEGLIGIBLE**2 / 100).sum()))
    return replace(about, H=H.shortened(max(count, 1)))


def recentred(
    about: Quadratic, hessians: HessianCache, factor: float, draws: list[Floats], errors: Floats
) -> Quadratic:
    """The model with the slope that ``factor`` f has at the last few draws, in the stiff modes.

    Draws are rougher than the best u, and for a nonlinear f that shifts the stiff modes' residuals
    by many standard deviations. The shift goes as far as it lessens the spread of the ``errors``,
    which are f less the model at all of the draws.
    """
    if not (H := about.H).eigenvalues.any():
        return about
    gaps = [
        H.coordinates((factor * both[1] - about.at(x).gradient) / H.mass)[: Inverse.STIFF]
        for x in draws[-Sampling.CHAINS :]
        if (both := hessians.problem.at(x).both())[0] < math.inf
    ]
    if not gaps:
        return about
    change = H.U[:, : Inverse.STIFF] @ (np.median(gaps, axis=0) / H.eigenvalues[: Inverse.STIFF])
    effects = [dot(H.comm, change, x - about.x) for x in draws]
    (variance, common), _ = np.cov(effects, errors)
    share = H.comm.bcast(np.clip(common / variance, 0, 1) if variance > 0 else 0.0)
    return replace(about, slope=about.slope + share * change)


def shortfall(about: Quadratic, draws: list[Floats], errors: Floats) -> float:
    """The multiple of its own diagonal by which the model lies below f at these draws."""
    H = about.H
    bends = [dot(H.comm, H.diagonal, (x - about.x) ** 2) / 2 for x in draws]
    return float(np.clip(np.median(errors) / (np.median(bends) or math.inf), 0, 10))


def damped(about: Quadratic, share: float) -> Quadratic:
    """The model with that share of its diagonal added, which keeps the draws near its centre."""
    if not share:
        return about
    return replace(about, H=replace(about.H, tail=about.H.tail + share * about.H.diagonal))
