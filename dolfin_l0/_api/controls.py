"""The arguments that say how a run goes and where it is stored, but not what it solves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .._io.paraview import check_output
from .._methods.default.choice import METHODS
from .._steps.monitor import Record
from .checks import check_seconds, whole_number


@dataclass(frozen=True)
class Controls:
    """The arguments of these names."""

    petsc_options: Mapping[str, Any] | None = None
    callback: Callable[[Record], Any] | None = None
    progress: bool = False
    time_limit: float | None = None
    max_evaluations: int | None = None
    seed: int = 0
    method: str | None = None

    def checked(self, comm: MPI.Comm) -> "Controls":
        """With plain integers that are the same on all ranks. Collective."""
        options, callback, most = self.petsc_options, self.callback, self.max_evaluations
        if not isinstance(options, Mapping | None):
            raise TypeError(f"petsc_options must be a dict; got {type(options).__name__}.")
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be callable; got {callback!r}.")
        if self.time_limit is not None:
            check_seconds(self.time_limit, "time_limit")
        if len(set(comm.allgather(repr(self.method)))) > 1:
            raise ValueError("method differs between the ranks. Give all the same.")
        if not (self.method is None or (isinstance(self.method, str) and self.method in METHODS)):
            kind = ValueError if isinstance(self.method, str) else TypeError
            raise kind(
                f"method must be None, one of {', '.join(map(repr, METHODS))}, or for minimize an "
                f"instance such as l0.DCA(); got {self.method!r}."
            )
        most = None if most is None else whole_number(most, "max_evaluations", comm)
        seed = whole_number(self.seed, "seed", comm) % 2**48
        # Any rank's wish counts, since `progress=comm.rank == 0` is a natural thing to write.
        progress = any(comm.allgather(bool(self.progress)))
        return Controls(options, callback, progress, self.time_limit, most, seed, self.method)


@dataclass(frozen=True)
class Files:
    """Where the checkpoint goes and how often, and where the result and the iterates go.

    ``mishaps`` gathers a sentence on each that could not be written.
    """

    checkpoint: str | PathLike[str] | None = None
    interval: float = 0.0
    output: Path | None = None
    iterates: Path | None = None
    mishaps: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls, comm: MPI.Comm, checkpoint: Any, interval: Any, output: Any, iterates: Any = None
    ) -> "Files":
        """From the user's arguments. Raises now if the result could not be written. Collective."""
        check_seconds(interval, "checkpoint_interval")
        if output is not None:
            output = check_output(comm, output, "output")
        if iterates is not None:
            iterates = check_output(comm, iterates, "iterates")
            if iterates == output:
                raise ValueError(f"output and iterates are both '{output}'. Give them two names.")
        return cls(checkpoint, interval, output, iterates)
