"""Compiled local search on the labels of a band's nodes, under a dense quadratic model of f.

A move gives one node the label of a neighbour, or a value of its own. Its effect on f is taken
with the model's true curvature, and with the values of the largest regions at their new optimum:
otherwise no region could shrink, since that has to go with a rise of its value.

The budget enters by a price gamma on the support, which rises while the support exceeds it and
falls otherwise. Savings far below the budget earn little, so that regions shrink and do not vanish.
"""

from typing import NamedTuple

from ...._backend.arrays import Floats, Ints
from ...._backend.kernels import Kernels

KERNELS = Kernels(__file__)


class Graph(NamedTuple):
    """The cells, their costs, the cells around each movable node, and the nodes' bounds.

    ``levels`` says that the labels' values are given, and ``free_vertices`` that a node may take a
    new one. If ``zero`` is not negative, only cells with that label are free of charge.
    """

    cells: Ints
    units: Ints
    first: Ints
    star: Ints
    lower: Floats
    upper: Floats
    levels: bool
    free_vertices: bool
    zero: int


class Labelling(NamedTuple):
    """The nodes' labels, and by label the value, its bounds and the number of vertices."""

    labels: Ints
    values: Floats
    low: Floats
    high: Floats
    sizes: Ints


class Quadratic(NamedTuple):
    """The Hessian H and gradient G, and the regions whose values follow the moves.

    With their indicator vectors as the rows of P, W = P H, A = W Pᵀ and r = P G. ``slots`` has
    each label's first row, or -1.
    """

    H: Floats
    G: Floats
    slots: Ints
    owners: Ints
    W: Floats
    A: Floats
    r: Floats


def walk(
    graph: Graph,
    state: Labelling,
    model: Quadratic,
    excess: int,
    gamma: float,
    priced: bool,
    temperature: float,
    roughness: float,
    steps: int,
    gumbel: Floats,
    seed: int,
) -> float:
    """Change ``state`` by ``steps`` sweeps of annealing or, at temperature 0, moves of tabu search.

    Tabu search always takes the best move of a node that has not just moved, even uphill, and ends
    on the best labelling that fitted the budget. ``excess`` is the support less the budget. If
    ``priced``, there is no budget, and gamma stays as it is.

    An outline can only shrink by way of rougher ones, against the pull of the data. So the
    temperature never falls below ``roughness`` times the price of a cell. ``gumbel`` has 1024
    draws of the noise that makes the choice of the best move a Gibbs sampler.

    Returns:
        The price, averaged over the last steps.
    """
    (count, m), movable = state.values.shape, len(graph.first) - 1
    band = KERNELS.Band(
        **graph._asdict(),
        **state._asdict(),
        **model._asdict(),
        corners=graph.cells.shape[1],
        movable=movable,
        nodes=len(model.G) // m,
        count=count,
        m=m,
        p=len(model.r),
    )
    schedule = KERNELS.Schedule(
        excess=excess,
        steps=steps,
        seed=seed,
        gamma=gamma,
        temperature=temperature,
        roughness=roughness,
        unit=graph.units.sum() / len(graph.units),
        usual=gamma,
        priced=priced,
        gumbel=gumbel,
    )
    KERNELS.walk(band, schedule)
    return float(schedule.usual)
