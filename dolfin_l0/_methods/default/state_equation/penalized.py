"""One stage of a continuation: the minimum of f + price · penalty."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.tuning import Inverse
from ...._constraint.mixtures import Band
from ...._objectives.evaluation import Evaluation
from ...._objectives.model import Model
from .descent import Iterate, descend
from .hessian_cache import HessianCache
from .penalty import Terms
from .quadratic import Quadratic


def is_direct(hessians: HessianCache, about: Quadratic, *, final: bool = True) -> bool:
    """Whether steps have to be on f itself, since no model can stand for it."""
    return not about.H.exact and (
        not hessians.ill_posed or (final and about.H.free and hessians.nonlinear)
    )


@dataclass(frozen=True)
class Penalized:
    """So many ``steps`` within the bounds, or within a ``band`` of mixtures.

    f is the variant of the point at which they begin.
    """

    hessians: HessianCache
    penalty: Callable[[Floats], Terms]
    price: float
    steps: int
    band: Band | None = None

    def run(self, about: Quadratic, *, direct: bool | None = None) -> Quadratic:
        """From the point of a model. If it is ``direct``, that is only a preconditioner."""
        if is_direct(self.hessians, about) if direct is None else direct:
            end = self.minimized(about.point, about, self.hessians.problem.model)
            return self.hessians.expand(end, misled=True, share=0.5) or about
        return self._on_models(about)

    def _on_models(self, about: Quadratic) -> Quadratic:
        """Gauss-Newton steps, each shortened until f bears it out."""
        hessians, problem, price = self.hessians, self.hessians.problem, self.price
        for _ in range(Inverse.NEWTON):
            H = about.H  # what it lacks curves no more than its weakest mode
            tail = H.tail + (0 if H.exact else H.eigenvalues[-1:].sum()) * H.mass
            damped = about if H.exact else replace(about, H=replace(H, tail=tail))
            x = self.minimized(damped.at(about.x), damped, damped).x
            before = about.objective + price * self.penalty(about.x).value
            for length in 0.4 ** np.arange(6):
                trial = problem.model.at(
                    problem.box.clip(about.x + length * (x - about.x)), about.point.sequel
                )
                value, charge = trial.objective, price * self.penalty(trial.x).value
                error, gain = value - about.at(trial.x).objective, before - value - charge
                if error <= (slack := Inverse.TRUST**2 * charge) or gain > Inverse.TRUST * error:
                    break
            else:
                break
            misled = bool(length < 1 or abs(error) > slack + Inverse.TRUST * abs(gain))
            about = hessians.expand(trial, misled=misled, share=0.5) or about
            if length == 1 and abs(error) <= slack:
                break
        return about

    def minimized(self, start: Evaluation, about: Quadratic, f: Model) -> Evaluation:
        """The steps' end, from a point of f. The model there is their preconditioner."""
        problem, H, price, band = self.hessians.problem, about.H, self.price, self.band
        stiff, others = H.modes[:, : Inverse.PROBES], H.modes[:, Inverse.PROBES :]
        rest = H.rest + np.einsum("ik,ik->i", others, others)

        def penalized(point: Evaluation) -> Iterate:
            (value, gradient), terms = point.both(), self.penalty(point.x)
            value, gradient = value + price * terms.value, gradient + price * terms.gradient
            diagonal = rest + price * terms.diagonal + np.finfo(float).tiny
            return Iterate(point.x, value, gradient, diagonal, point)

        def function(z: Floats) -> Iterate:
            if band is None:
                return penalized(f.at(z, start.sequel))
            _, value, gradient, diagonal, point = penalized(f.at(band.vector(z), start.sequel))
            diagonal = band.along(diagonal, 2) + np.finfo(float).tiny
            return Iterate(z, value, band.along(gradient), diagonal, point)

        limits = self.steps, Inverse.NEGLIGIBLE * price * self.penalty(about.x).value
        first = function(band.shares(about.x)) if band else penalized(start)
        modes, box = (band.along(stiff), band.box) if band else (stiff, problem.box)
        end: Evaluation = descend(problem.comm, function, modes, box, first, *limits).point
        return end
