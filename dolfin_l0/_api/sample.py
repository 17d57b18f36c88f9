"""How sure a result is."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import astuple, replace
from numbers import Integral
from os import PathLike
from typing import Any, Literal

import numpy as np
from dolfinx import fem

from .._backend.arrays import Floats, unmasked
from .._backend.collective import together
from .._backend.tuning import Sampling
from .._methods.sampling import Sampler
from .._methods.sampling.materials import MOST, Prior
from .._objectives.extras.smooth import Smooth
from .._steps.goal import Price
from .._steps.monitor import Record
from . import signals
from .bounds import level_rows
from .checks import whole_number
from .controls import Controls, Files
from .extras import ExtraUnknowns
from .goals import price_of
from .minimize import delivered
from .posterior import Posterior, build_posterior
from .run import Call, calling
from .statement import Statement, Unknown

_MOST_DRAWS = 10**6


def sample(
    objective: Any,
    u: fem.Function,
    *,
    price: float | Literal["auto"],
    bcs: Iterable[fem.DirichletBC] = (),
    initial: fem.Function | None = None,
    sparse: Literal["gradient", "value"] = "gradient",
    bounds: tuple[Any, Any] | None = None,
    levels: Iterable[Any] | None = None,
    mixtures: bool = False,
    cost: Any = None,
    parameters: Iterable[Any] = (),
    background: Smooth | None = None,
    prior: Prior | None = None,
    draws: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    callback: Callable[[Record], Any] | None = None,
    progress: bool = False,
    time_limit: float | None = None,
    max_evaluations: int | None = None,
    seed: int = 0,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    output: str | PathLike[str] | None = None,
) -> Posterior:
    """Draw from the density exp(-f(u) - price · support). Collective on u's mesh.

    That is the posterior if f is the data's negative log-likelihood, as a misfit with the right
    ``noise`` is. Arguments that are not described here are those of `minimize`.

    Args:
        u: It receives the consensus: each dof's most probable level, or its median.
        price: Of a unit of the support. A region of a single dof should cost about 9.
            ``"auto"`` chooses such a one, and divides f by the residuals' variance if the noise
            seems misstated.
        parameters: They are drawn too, and so is a ``background``, which the draws include.
        levels: Known materials. The prior gives every assignment of them the same weight.
        mixtures: Each dof along an outline is pure with probability ½, and otherwise leans to a
            neighbour's level by any share up to half. The consensus has the mean's mixtures.
        prior: What is assumed of the values if there are no ``levels``; see `Prior`.
        draws: The least number of draws. By default it is 400, and more on small meshes. A run
            whose chains disagree goes on to twice as many.
        callback: Called with a `Record` after each batch of draws, while u holds one of them.
        checkpoint: A file to save the run to. If it exists, the run resumes from it, and may add
            further ``draws``.
        output: Where to `Posterior.write` the result.

    Returns:
        The draws and their statistics. If they cannot be believed, or the run stops short, it has
        ``converged=False`` and a `ConvergenceWarning` is issued.

    Raises:
        ValueError: For bad input, on every rank and with u untouched; TypeError likewise.
        SolverError: If a solve or the objective fails before there is any point to return.
    """
    unknown = Unknown(u, bcs, sparse, bounds, levels, cost, mixtures)
    grid, comm = unknown.grid, unknown.grid.comm
    signals.pass_on(comm)
    goal, prior = price_of(price, grid), _checked(prior, unknown)
    extras = ExtraUnknowns.of(parameters, background, objective, grid)
    statement = Statement(objective, unknown, extras=extras, exact_zeros=False)
    if draws is not None and not 0 < (draws := whole_number(draws, "draws", comm)) <= _MOST_DRAWS:
        raise ValueError(f"draws must be 1 or more, up to {_MOST_DRAWS:,}, or None; got {draws}.")
    controls = Controls(petsc_options, callback, progress, time_limit, max_evaluations, seed)
    controls, start = controls.checked(comm), unknown.start_at(initial)
    files = Files.of(comm, checkpoint, checkpoint_interval, output)

    with statement.restoring(keep=True), calling(comm, controls, files) as call:
        posterior = _draw(call, statement, goal, prior, draws, start)
    return delivered(posterior, files)


def _draw(
    call: Call,
    statement: Statement,
    goal: Price,
    prior: Prior,
    draws: int | None,
    start: Floats | None,
) -> Posterior:
    """The run itself. Its PETSc objects are freed as it returns."""
    method = ["sample", *astuple(prior)]
    with call.set_up(statement, goal, start, call.files.checkpoint, method) as run:
        with call.counting(run):
            verdict = Sampler(run.problem, goal, prior, draws, run.monitor).run(run.start)
        if remark := run.monitor.close(run.earlier):
            verdict = replace(verdict, stop=verdict.stop + remark)
        u, objective = statement.unknown.u, statement.objective
        return build_posterior(verdict, u, objective, run.monitor, goal)


def _checked(prior: Any, unknown: Unknown) -> Prior:
    """With plain numbers and lists, the same on all ranks."""
    levels, grid = unknown.levels, unknown.grid
    if levels is not None and (count := len(level_rows(levels, grid.V))) > MOST:
        raise ValueError(f"levels has {count} values, and sample takes {MOST}. Use bounds instead.")
    with together(grid.comm):
        if levels is not None and np.any(unknown.mixtures) and count > Sampling.MIXED:
            raise ValueError(
                f"levels has {count} values, and with mixtures sample takes {Sampling.MIXED}. "
                "Leave some out, or the mixtures."
            )
        if not isinstance(prior, Prior | None):
            raise TypeError(f"prior must be None or an l0.Prior; got {prior!r}.")
        if prior is not None and levels is not None:
            raise ValueError("prior is for unknown values, so give either it or levels.")
        prior, most = prior or Prior(), max(128 // grid.m, 2)
        whole = isinstance(prior.count, Integral) and not isinstance(prior.count, bool)
        if prior.count is not None and not (whole and 1 <= prior.count <= most):
            raise ValueError(f"prior: count must be from 1 to {most}; got {prior.count!r}.")
        mean, std = _numbers(prior.mean, "mean", grid.m), _numbers(prior.std, "std", grid.m)
        if std is not None and min(std) <= 0:
            raise ValueError(f"prior: std must be positive; got {prior.std!r}.")
    prior = Prior(prior.count and int(prior.count), mean, std)
    if any(other != prior for other in grid.comm.allgather(prior)):
        raise ValueError("prior differs between the ranks. Give all the same.")
    return prior


def _numbers(value: Any, name: str, m: int) -> list[float] | None:
    if value is None:
        return None
    array = unmasked(value)
    if (
        array.dtype.kind not in "iuf"
        or array.shape not in ((), (m,))
        or not np.isfinite(array).all()
    ):
        raise ValueError(
            f"prior: {name} must be a finite number, or one for each of the {m} components of u; "
            f"got {value!r}."
        )
    return list(np.broadcast_to(array, m).astype(float).tolist())
