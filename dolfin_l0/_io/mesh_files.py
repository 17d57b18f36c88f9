"""Runs the readers of mesh files in a process of their own.

h5py cannot load beside the HDF5 of the DOLFINx wheel, Gmsh has one state for a whole process, and a
damaged file can crash any of the libraries.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from .formats.contents import Contents, UnusableError

# An empty module stands in for the package, whose own start would load DOLFINx.
_SCRIPT = """
import sys, types
job, folder, *sys.path[:] = sys.argv[1:]
sys.modules["dolfin_l0"] = package = types.ModuleType("dolfin_l0")
package.__path__ = [folder]
from dolfin_l0._io.formats import serve
serve(job)
"""


def read_files(paths: list[Path], tag_field: str | None) -> list[Contents]:
    """A mesh's file, and those with further tags. A fault raises a `refusal`."""
    # Without the launcher's variables, a parallel library does not try to join this MPI job.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMI"))}
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job.pickle")
        job.write_bytes(pickle.dumps(([path.absolute() for path in paths], tag_field)))
        places = [p.absolute() for p in (job, Path(__file__).parents[1], *map(Path, sys.path))]
        run = subprocess.run(
            [sys.executable, "-c", _SCRIPT, *places],
            env=environment,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        answers = []
        with job.open("rb") as file:
            pickle.load(file)
            for path in paths:
                last = run.stderr.strip().rpartition("\n")[2]
                crash = ValueError(f"its reader ended with code {run.returncode}. {last}".strip())
                answers.append(_checked(pickle.load(file) if file.peek(1) else crash, path))
    return answers


def refusal(path: Path, reason: object) -> ValueError:
    """The error for a file that cannot be used."""
    return ValueError(f"The mesh '{path}' cannot be used: {str(reason).rstrip('.')}.")


def _checked(answer: Contents | Exception, path: Path) -> Contents:
    if isinstance(answer, Contents):
        return answer
    if isinstance(answer, ImportError):
        raise ImportError(f"'{path}' cannot be read. {answer}")
    if isinstance(answer, UnusableError):
        raise refusal(path, answer)
    raise refusal(path, f"it is truncated, damaged or in another format ({answer}). Save it again")
