"""A model for whole jumps, where f is not quadratic."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import exprel

from ...._backend.collective import totals
from ...._backend.tuning import Inverse
from ...._steps.problem import Problem
from .quadratic import Quadratic
from .regions import Pieces


def with_secants(about: Quadratic, problem: Problem, pieces: Pieces) -> Quadratic:
    """The model with each vertex's sensitivity averaged along its way across the outline.

    A tangent is poor on so long a way: in exp(u), say, a vertex counts for much more outside an
    insulator than inside. But at the end of its way it is as sensitive as its neighbours on the
    other side are now. The regions' values keep their tangents.
    """
    H, grid, constraint = about.H, problem.grid, problem.constraint
    if constraint.on_values or not H.eigenvalues.any():
        return about
    squares = (H.diagonal - H.rest + H.tail).reshape(-1, grid.m).sum(axis=1)
    seen = grid.local(np.sqrt(np.maximum(squares, 0)) / grid.mass)
    cells = (seen[grid.cells] > 0).all(axis=1) & constraint.support(about.x)
    logs = np.log(np.where(seen > 0, seen, 1))[constraint.ends]
    across = constraint.D2_transposed(1.0 * cells) * constraint.D1(about.x).any(axis=1)
    ratios, counts = np.zeros((2, grid.n_local + 1))
    for own in (0, 1):
        np.add.at(ratios, constraint.ends[:, own], across * (logs[:, 1 - own] - logs[:, own]))
        np.add.at(counts, constraint.ends[:, own], across)
    ratios, counts = grid.collect(ratios), grid.collect(counts)
    # A vertex behind the outline gets there once its neighbours have gone.
    ratios, outline = ratios / np.maximum(counts, 1), 1.0 * (counts > 0)
    behind = [grid.around(grid.local(a)[grid.cells].sum(axis=1)) for a in (ratios, outline)]
    ratios = np.where(outline, ratios, behind[0] / np.maximum(behind[1], 1))
    factors = exprel(np.clip(ratios, -4, 4))[:, None]  # the logarithmic mean

    # A step s counts as factors · (s - its region's mean) + that mean.
    labels, count = pieces.labels(about.x, Inverse.REGIONS, 1)
    members = csr_matrix(
        (1.0 * (labels >= 0), (labels.clip(0), np.arange(grid.n))), (count, grid.n)
    )
    shares = grid.mass / totals(grid.comm, members @ grid.mass)[labels]
    columns = np.column_stack([about.slope, H.U]).reshape(grid.n, grid.m * (1 + H.U.shape[1]))
    lost = totals(grid.comm, members @ ((1 - factors) * columns))
    columns = (factors * columns + shares[:, None] * (members.T @ lost)).reshape(
        -1, 1 + H.U.shape[1]
    )
    tail = H.tail * np.repeat(factors, grid.m) ** 2
    return replace(
        about, slope=columns[:, 0].copy(), H=replace(H, tail=tail).with_rows(columns[:, 1:].T)
    )
