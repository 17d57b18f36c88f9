"""One stage of a continuation: the minimum of f + price · penalty."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...._backend.arrays import Floats
from ...._constraint.mixtures import Band
from . import tuning
from .descent import descend
from .hessian_cache import HessianCache
from .penalty import Terms
from .quadratic import Quadratic


def is_direct(hessians: HessianCache, about: Quadratic, *, final: bool = True) -> bool:
    """Whether steps have to be on f itself, since no model can stand for it."""
    return not about.H.exact and (
        not hessians.ill_posed or (final and about.H.free and hessians.nonlinear)
    )


@dataclass(frozen=True)
class Stage:
    """So many ``steps`` within the bounds, or within a ``band`` of mixtures."""

    hessians: HessianCache
    penalty: Callable[[Floats], Terms]
    price: float
    steps: int
    band: Band | None = None

    def run(self, about: Quadratic, *, direct: bool | None = None) -> Quadratic:
        """From the point of a model. If it is ``direct``, that is only a preconditioner."""
        if is_direct(self.hessians, about) if direct is None else direct:
            x = self.minimized(self.hessians.both, about)
            return self.hessians.expand(x, misled=True, share=0.5) or about
        return self._on_models(about)

    def _on_models(self, about: Quadratic) -> Quadratic:
        """Gauss-Newton steps, each shortened until f bears it out."""
        hessians, problem, price = self.hessians, self.hessians.problem, self.price
        for _ in range(tuning.NEWTON):
            H = about.H  # what it lacks curves no more than its weakest mode
            tail = H.tail + (0 if H.exact else H.eigenvalues[-1:].sum()) * H.mass
            damped = about if H.exact else replace(about, H=replace(H, tail=tail))
            x = self.minimized(damped.both, damped)
            before = about.objective + price * self.penalty(about.x).value
            for length in 0.4 ** np.arange(6):
                trial = problem.box.clip(about.x + length * (x - about.x))
                value, charge = problem.model.value(trial), price * self.penalty(trial).value
                error, gain = value - about.value(trial), before - value - charge
                if error <= (slack := tuning.TRUST**2 * charge) or gain > tuning.TRUST * error:
                    break
            else:
                break
            misled = bool(length < 1 or abs(error) > slack + tuning.TRUST * abs(gain))
            about = hessians.expand(trial, misled=misled, share=0.5) or about
            if length == 1 and abs(error) <= slack:
                break
        return about

    def minimized(self, f: Callable[[Floats], tuple[float, Floats]], about: Quadratic) -> Floats:
        """The steps' end, for a function with its gradient. They begin at the model's point."""
        problem, H, price, band = self.hessians.problem, about.H, self.price, self.band
        stiff, others = H.modes[:, : tuning.PROBES], H.modes[:, tuning.PROBES :]
        rest = H.rest + np.einsum("ik,ik->i", others, others)

        def function(x: Floats) -> tuple[float, Floats, Floats]:
            (value, gradient), terms = f(x), self.penalty(x)
            value, gradient = value + price * terms.value, gradient + price * terms.gradient
            return value, gradient, rest + price * terms.diagonal + np.finfo(float).tiny

        limits = self.steps, tuning.NEGLIGIBLE * price * self.penalty(about.x).value
        if band is None:
            return descend(problem.comm, function, stiff, problem.box, about.x, *limits)

        def of_shares(shares: Floats) -> tuple[float, Floats, Floats]:
            value, gradient, diagonal = function(band.vector(shares))
            return value, band.along(gradient), band.along(diagonal, 2) + np.finfo(float).tiny

        start, stiff = band.shares(about.x), band.along(stiff)
        return band.vector(descend(problem.comm, of_shares, stiff, band.box, start, *limits))
