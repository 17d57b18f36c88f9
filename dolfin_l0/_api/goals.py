"""The arguments ``K``, ``target`` and ``price``, checked and turned into a goal."""

import math
from typing import Any

import numpy as np

from .._backend.collective import together
from .._constraint.grid import Grid
from .._steps.goal import Auto, Budget, Price, Target
from .checks import WrongChoice, agreed, one_of, real, real_number


def budget_or_goal(K: Any, target: Any, price: Any, grid: Grid) -> Budget | Target | Price:
    """The one of the three that is given, the same on all ranks."""
    with together(grid.comm):
        name, value = one_of(K=K, target=target, price=price)
        if name == "price" and _is_auto(value):
            name = "auto"
        elif name != "K":
            value = real_number(value, name, least=0 if name == "price" else -math.inf)
    if len(set(grid.comm.allgather(name))) > 1:
        raise ValueError("The ranks differ in which of K, target and price they give.")
    if name == "auto":
        return Auto()
    if name == "K":
        return Budget(
            sum(separate_budgets(K, grid)) or checked_budget(0 if _is_list(K) else K, grid)
        )
    value = agreed(value, name, grid.comm)
    if name == "target":
        return Target(value)
    return Price(value) if value else Budget(grid.capacity)


def price_of(price: Any, grid: Grid) -> Price:
    """One that may be zero, and is the same on all ranks."""
    with together(grid.comm):
        if price is None:
            raise TypeError('price must be a real number or "auto"; got None.')
    goal = budget_or_goal(None, None, price, grid)
    return goal if isinstance(goal, Price) else Price(0.0)


def checked_budget(K: Any, grid: Grid) -> float:
    """K as a float, the same on all ranks."""
    with together(grid.comm):
        K = grid.capacity if real(K, "K") == math.inf else real(K, "K")
        if not grid.admits(float(K)) and grid.on_facets:
            raise ValueError(
                f"K = {K} must lie between 0 and {grid.capacity:.12g}, which all interior facets "
                "take together: for a DG0 function it bounds the length or area of the jumps."
            )
        if not grid.admits(float(K)) and grid.weighted:
            raise ValueError(
                f"K = {K} must lie between 0 and the cost of all cells, {grid.capacity:.12g}."
            )
        if not grid.admits(float(K)):
            raise ValueError(
                f"K = {K} must lie between 0 and the size of the domain, {grid.volume:.12g}. It is "
                "a length, area or volume in the mesh's units."
            )
    return agreed(float(K), "K", grid.comm)


def separate_budgets(K: Any, grid: Grid) -> tuple[float, ...]:
    """One for each component, if K is a list."""
    counts = grid.comm.allgather(len(K) if _is_list(K) else None)
    if set(counts) == {None}:
        return ()
    if set(counts) != {grid.m}:
        raise WrongChoice(
            f"K must be a real number, or a list with one for each of the {grid.m} components of "
            f"u; got {K!r}. For a series of budgets, use sweep."
        )
    return tuple(checked_budget(own, grid) for own in K)


def _is_auto(price: Any) -> bool:
    """Whether the price is left to the search."""
    if isinstance(price, str) and price != "auto":
        raise WrongChoice(f'price must be a real number or "auto"; got {price!r}.')
    return isinstance(price, str)


def _is_list(K: Any) -> bool:
    return isinstance(K, list | tuple) or (isinstance(K, np.ndarray) and K.ndim == 1)
