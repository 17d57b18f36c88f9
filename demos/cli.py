"""The command line and the reporting that the demos share."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import chdtri

import dolfin_l0 as l0

comm = MPI.COMM_WORLD


def say(*parts: object) -> None:
    """Print on rank 0."""
    if comm.rank == 0:
        print(*parts, flush=True)


def parser(
    doc: str | None, n: int | None = None, K: float | None = None
) -> argparse.ArgumentParser:
    """A parser with --out, and with --n and --K if they are given defaults."""
    result = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if n is not None:
        result.add_argument(
            "--n", type=_positive, default=n, help="cells along a side, 1/h (default %(default)s)"
        )
    if K is not None:
        result.add_argument("--K", type=float, default=K, help="the budget (default %(default)s)")
    result.add_argument(
        "--out", type=Path, default=Path("out"), help="output folder (default %(default)s)"
    )
    if comm.rank > 0:
        warnings.simplefilter("ignore")  # rank 0 shows the same warnings
    return result


def inverse_arguments(doc: str | None, n: int) -> argparse.Namespace:
    """Those of a demo that makes its own data."""
    result = parser(doc, n)
    result.add_argument(
        "--finer", type=_positive, default=2, help="of the data's mesh (default %(default)s times)"
    )
    result.add_argument("--seed", type=int, default=0, help="of the noise (default %(default)s)")
    return result.parse_args()


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1; got {text}")
    return int(text)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End on bad input with its message, once, in place of a traceback from each rank."""
    try:
        yield
    except (ValueError, ImportError, l0.SolverError) as error:
        sys.exit(f"error: {error}" if comm.rank == 0 else 1)


def report(result: l0.Result, stem: Path, suffix: str = ".xdmf") -> None:
    """Print the summary, and write a ParaView file and a picture."""
    say(result.summary())
    result.write(stem.with_suffix(suffix))
    result.plot(stem.with_suffix(".png"))
    say(f"wrote {stem.with_suffix(suffix)} and {stem.with_suffix('.png')}")


def with_noise(exact: np.ndarray, share: float, seed: int) -> tuple[np.ndarray, float]:
    """Readings with noise of this share of the largest, alike on all ranks; and its size."""
    sigma = share * np.nanmax(np.abs(exact))
    return exact + sigma * np.random.default_rng(seed).standard_normal(exact.shape), sigma


def relative_error(u: fem.Function, truth: fem.Function) -> float:
    """In L²."""
    error, size = (
        comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(e, e) * ufl.dx)))
        for e in (u - truth, truth)
    )
    return float(np.sqrt(error / size))


def noise_level(values: np.ndarray) -> float:
    """What ½ Σ (error / noise)² stays below in 19 of 20 cases, for the true u."""
    return float(chdtri(np.isfinite(values).sum(), 0.05) / 2)


def compare(result: l0.Result, objective: Any, truth: Callable) -> None:
    """Print how near the result is to the truth, which is then left in u."""
    found, u = result.u.copy(), result.u
    u.interpolate(truth)
    say(f"f is {result.objective / l0.evaluate(objective, u)[0]:.4f} times the truth's")
    say(f"the relative L² error is {relative_error(found, u):.1%}")
