"""The continuation: minimize f + price · penalty, as the penalty turns into the support's measure.

First the penalty is the total variation, and the price falls until the goal is near. Then the
penalty sharpens, and the goal goes on steering the price.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ...._backend.arrays import Floats
from ...._backend.collective import dot, largest
from ...._backend.tuning import Inverse
from ...._steps.goal import Auto, Goal, Price
from ...._steps.monitor import saved_as
from .hessian_cache import HessianCache
from .penalized import Penalized, is_direct
from .penalty import Penalty, gaps, height_of
from .pricing import variance_at, variance_beside_stage
from .quadratic import Quadratic


@saved_as("path")
@dataclass
class Path:
    """Where the continuation stands, which is what a resumed run needs.

    Attributes:
        x: The last minimizer, and ``convex`` the last one of the total variation.
        first: f at the start.
        price: That of the next stage; 0 before the first.
        height: Of a typical jump.
        size: The support that x would have if it were sharp.
        stages: Those done so far; ``sharpened`` counts the ones after the total variation.
        worth: The last price for jumps of the height that it has led to. As the total variation
            gets cheaper, that rises while objects grow from nothing, and falls afterwards.
        variance: That of the noise in units of f, for an automatic price; 0 until it is known.
        cycles: With mixtures, how often the wells have been deepened anew.
    """

    x: Floats | None = field(default=None, metadata={"on": "vertices"})
    convex: Floats | None = field(default=None, metadata={"on": "vertices"})
    first: float = 0.0
    price: float = 0.0
    height: float = 0.0
    size: float = 0.0
    stages: int = 0
    sharpened: int = 0
    worth: float = 0.0
    variance: float = 0.0
    cycles: int = 0

    @property
    def ended(self) -> bool:
        """Whether the last stage is done."""
        return self.convex is not None and self.sharpened >= len(Inverse.SHARPNESS)


def advance(path: Path, hessians: HessianCache, goal: Goal, about: Quadratic) -> Quadratic:
    """Take one stage from the point of ``about``, and give the model about its minimizer."""
    problem, free = hessians.problem, hessians.problem.box.levels is None
    sharpness = 0.0 if path.convex is None else Inverse.SHARPNESS[path.sharpened]
    penalty = Penalty(problem, path.height, sharpness * free, sharpness)
    discount = 1.0 if sharpness else _discount(goal, free)
    aim = goal.steer(path.size, about.objective, path.price) / discount
    final = sharpness or aim >= path.price
    direct = is_direct(hessians, about, final=bool(final))
    steps, before = Inverse.STEPS // (1 if final or not direct else 3), about.objective
    uneven, rising = about.unevenness(), False
    about = (stage := Penalized(hessians, penalty, path.price, steps)).run(about, direct=direct)
    slope = path.price / path.height
    if free and not sharpness:
        path.height = max(reached := height_of(problem, about.x), path.height / 2)
        rising, path.worth = slope * reached > path.worth, slope * reached
    measure = Penalty(problem, path.height, max(sharpness, Inverse.SHARPNESS[0]))
    path.x, path.size = about.x, measure(about.x).value
    # The residuals even out while a stage fits the signal, and no longer once it fits noise.
    signal = about.is_noise() or about.unevenness() <= uneven
    falling = False
    if isinstance(goal, Auto) and not sharpness:
        found = variance_beside_stage(stage, about, path.variance)
        # While the estimate falls, the stages explain signal, whatever price it would ask for.
        falling = found != 1 and found < Inverse.FALLING * path.variance
        learn(path, goal, min(found, path.variance))
    wanted = _wanted_price(path, goal, before, about.objective, signal) / discount
    if rising := falling or (rising and isinstance(goal, Price)):  # objects are only appearing
        wanted = min(wanted, slope * path.height / 2)
    path.stages, path.sharpened = path.stages + 1, path.sharpened + bool(sharpness)
    arrived = wanted > path.price / 2 and not rising
    if not sharpness and (arrived or path.stages >= Inverse.STAGES):
        path.convex = about.x
        wanted, path.price = goal.price_or(wanted), max(path.price, goal.price_or(0) / discount)
    path.price = min(max(wanted, Inverse.PRICE_STEP * path.price), 2 * path.price)
    return about


def begin(path: Path, hessians: HessianCache, goal: Goal, about: Quadratic) -> None:
    """Set the price to what a step of steepest descent gains for a unit of its outline."""
    problem, comm, levels = hessians.problem, hessians.problem.comm, hessians.problem.box.levels
    direction = -problem.box.projected(about.x, about.slope) / about.H.mass
    slope, bend = dot(comm, direction, about.slope), dot(comm, direction, about.H @ direction)
    length = -slope / bend if bend > 0 else 1 / (largest(comm, np.abs(direction)) or 1.0)
    x = problem.box.clip(about.x + length * direction)
    reached = height_of(problem, x) or largest(comm, np.abs(x)) or 1.0
    size = Penalty(problem, reached)(x).value or problem.grid.capacity
    gain = -dot(comm, x - about.x, about.slope) / 2 or abs(about.objective) or 1.0
    path.x, path.first, path.height = about.x, about.objective, reached
    if levels is not None and len(levels) > 1:
        path.height = max(reached, float(np.median(gaps(levels))))
    if isinstance(goal, Auto):
        learn(path, goal, variance_at(problem, about.point))
    path.price = gain / size * path.height / reached
    if levels is not None:  # the height is known, and so is the price that suits it
        path.price = max(path.price, goal.price_or(0.0) / _discount(goal, free=False))


def learn(path: Path, goal: Goal, variance: float) -> None:
    """Give an automatic price this variance of the noise. Exact data leave only rounding."""
    assert isinstance(goal, Auto)
    path.variance = max(variance, 1e-14 * abs(path.first)) or 1.0
    goal.learn(path.variance)


def _discount(goal: Goal, free: bool) -> float:
    """The goal's price over the total variation's, which shrinks free values and leaves more f."""
    return Inverse.HOPEFUL if isinstance(goal, Auto) or (free and isinstance(goal, Price)) else 1.0


def _wanted_price(path: Path, goal: Goal, before: float, after: float, signal: bool) -> float:
    """The goal's, unless the size of a minimizer says nothing yet, or f has stopped falling."""
    wanted, fall = goal.steer(path.size, after, path.price), path.first - after
    if isinstance(goal, Price):
        return wanted
    if path.price * path.size > Inverse.SLIGHT * fall:  # the penalty still shrinks the values
        return 0.0 if path.convex is None else wanted
    # While f still halves, the minimizer is blurred, and so larger than its outlines will be.
    blurred = (
        before - after > abs(after) and path.size < max(Inverse.WIDTHS) * goal.limit < math.inf
    )
    if blurred and signal and path.convex is None:
        return 0.0
    stalled = before - after < Inverse.SLIGHT * min(abs(after), fall)
    return max(wanted, path.price) if stalled and goal.limit < math.inf else wanted
