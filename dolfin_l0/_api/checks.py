"""Checks of plain arguments: numbers, and choices of one among several."""

import math
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI

import numpy as np

from .._backend.collective import together


class WrongChoice(TypeError, ValueError):
    """A missing K, or a list in place of it, is of a wrong type and also a bad choice."""


def one_of(**choices: Any) -> tuple[str, Any]:
    """The name and the value of the only argument that is not None."""
    given = [(name, value) for name, value in choices.items() if value is not None]
    if len(given) != 1:
        *some, last = choices
        names = " and ".join(name for name, _ in given) or "none"
        error = ValueError if given else WrongChoice
        raise error(f"Give exactly one of {', '.join(some)} and {last}; got {names}.")
    return given[0]


def real_number(value: Any, name: str, least: float) -> float:
    """A finite number, as a float."""
    value = real(value, name)
    if not (math.isfinite(value) and float(value) >= least):
        raise ValueError(f"{name} must be finite{' and not negative' * (least == 0)}; got {value}.")
    return float(value)


def real(value: Any, name: str) -> Any:
    """A number, which may be infinite."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number; got {value!r}.")
    return value


def whole_number(value: Any, name: str, comm: MPI.Comm) -> int:
    """One that is not negative, and the same on all ranks."""
    with together(comm):
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise TypeError(f"{name} must be a whole number; got {value!r}.")
        if int(value) < 0:
            raise ValueError(f"{name} must be 0 or more; got {value}.")
    if len(set(everyone := comm.allgather(int(value)))) > 1:
        raise ValueError(f"{name} differs between the ranks: {everyone}. Give all the same.")
    return int(value)


def check_seconds(value: Any, name: str) -> None:
    """Raise unless ``value`` is a duration."""
    if not (isinstance(value, Real) and float(value) >= 0):
        raise ValueError(f"{name} must be a number of seconds, 0 or more; got {value!r}.")


def agreed(value: float, name: str, comm: MPI.Comm) -> float:
    """The least of the ranks' values, which may differ by rounding only."""
    everyone = comm.allgather(value)
    if max(everyone) - min(everyone) > 1e-12 * max(map(abs, everyone)):
        raise ValueError(
            f"{name} differs between the ranks, from {min(everyone)} to {max(everyone)}. If it "
            "comes from fem.assemble_scalar, add it up with comm.allreduce."
        )
    return min(everyone)
