"""The readers of mesh files. They run in a process of their own, and so import no DOLFINx."""

import pickle
from pathlib import Path

from .abaqus import read_abaqus
from .contents import Contents, UnusableError, choose_tags
from .dolfin_xml import read_dolfin_xml
from .gmsh_files import read_med, read_msh
from .medit import read_medit
from .vtk_files import read_exodus, read_vtk
from .xdmf import read_xdmf

_READERS = {
    ".msh": read_msh,
    ".med": read_med,
    ".inp": read_abaqus,
    **dict.fromkeys([".xdmf", ".xmf"], read_xdmf),
    **dict.fromkeys([".mesh", ".meshb"], read_medit),
    **dict.fromkeys([".vtu", ".vtk", ".vtp", ".pvtu", ".pvd", ".stl", ".ply"], read_vtk),
    **dict.fromkeys([".e", ".exo", ".ex2", ".g"], read_exodus),
}


def _read(path: Path, mesh: Contents | None) -> Contents:
    suffix = path.suffix.lower()
    legacy = path.name.lower().endswith((".xml", ".xml.gz"))
    if not (legacy or suffix in _READERS):
        raise UnusableError(f"its suffix must be one of {', '.join(_READERS)}, .xml or .xml.gz")
    if not path.is_file():
        raise UnusableError("there is no such file")
    with path.open("rb") as file:
        if file.read(40).startswith(b"version https://git-lfs"):
            raise UnusableError("it is a pointer of Git LFS. Fetch the mesh with `git lfs pull`")
    return read_dolfin_xml(path, mesh) if legacy else _READERS[suffix](path)


def serve(job: str) -> None:
    """Read the files of a pickled job. Append what each holds, or its error, to the job's file."""
    paths, tag_field = pickle.loads(Path(job).read_bytes())
    mesh = None
    for path in paths:
        answer: Contents | Exception
        try:
            answer = _read(path, mesh)
            choose_tags(answer, tag_field)
            mesh = mesh or answer
        except ImportError as error:
            answer = ImportError(str(error))
        except (UnusableError, PermissionError) as error:
            answer = UnusableError(str(error))
        except Exception as error:  # the libraries have no common class for a bad file
            answer = ValueError(str(error) if type(error) is ValueError else repr(error))
        with Path(job).open("ab") as file:
            pickle.dump(answer, file)
