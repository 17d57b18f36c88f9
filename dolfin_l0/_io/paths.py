"""Output paths, tried out before any work depends on them, and replaced whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from xml.etree.ElementTree import ParseError

from mpi4py import MPI

from .._backend.collective import together

# DOLFINx raises a RuntimeError, or leaves an index that cannot be parsed.
WRITE_ERRORS = (OSError, RuntimeError, ParseError, MPI.Exception)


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


@contextmanager
def staged(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """A path of this name in a new folder. If the block ends well, its files replace the old ones.

    Otherwise those stay whole, and all ranks raise an OSError.
    """
    folder = path.with_name(path.name + ".partial")

    def clear() -> None:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
            folder.unlink(missing_ok=True)

    try:
        with together(comm):
            clear()  # a kill may have left it
            if comm.rank == 0:
                folder.mkdir()
        with together(comm):
            yield folder / path.name
        with together(comm):
            written = list(folder.iterdir()) if comm.rank == 0 else []
            for new in sorted(written, key=lambda own: own.name == path.name):  # the index last
                if new.is_dir():
                    shutil.rmtree(path.parent / new.name, ignore_errors=True)
                os.replace(new, path.parent / new.name)
    except WRITE_ERRORS as error:
        raise OSError(f"'{path}' could not be written, and was left as it was: {error}") from None
    finally:
        with suppress(OSError):
            clear()


@contextmanager
def survived(mishaps: dict[str, str], name: str) -> Iterator[None]:
    """Note a failed write, which all ranks raise, and go on. A success clears the note."""
    try:
        yield
        mishaps.pop(name, None)
    except WRITE_ERRORS as error:
        mishaps[name] = f"{name} could not be saved: {str(error).rstrip('.')}."


class UnwritableError(ValueError, OSError):
    """A path that cannot be written: bad input, and a fault of the file system too."""
