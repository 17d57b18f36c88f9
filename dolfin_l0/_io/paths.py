"""Output paths, tried out before any work depends on them."""

import os
import tempfile
from collections.abc import Collection
from pathlib import Path

from mpi4py import MPI

from .._backend.collective import together


def writable(
    comm: MPI.Comm, path: str | os.PathLike[str], name: str, suffixes: Collection[str] | None = None
) -> Path:
    """Create the folder of ``path``, and raise on all ranks unless the file can be written."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path; got {path!r}.")
    path = Path(comm.bcast(os.fspath(path)))
    if suffixes is not None and path.suffix not in suffixes:
        raise ValueError(f"{name} = '{path}' must end in one of {', '.join(suffixes)}.")
    with together(comm):
        if comm.rank == 0:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=path.parent).close()
                if path.exists() and not (path.suffix == ".bp" and path.is_dir()):
                    path.open("ab").close()
            except OSError as error:
                raise UnwritableError(
                    f"{name} = '{path}' cannot be written ({error.strerror}). Choose another path."
                ) from None
    return path


class UnwritableError(ValueError, OSError):
    """A path that cannot be written: bad input, and a fault of the file system too."""
