"""Read mesh files, compare their counts with another reader's, and solve on them.

    python -m benchmarks.robustness.mesh_files FILE...

The counts are those of the distinct cells and of each group of cells or facets. They come from
Gmsh, PyVista or meshio, by their plainest call. The problem is -Δu + u / L² = x / L³, with u = 0 on
any boundary and a quarter of the domain as the budget.
"""

import json
import subprocess
import sys
import warnings
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfin_l0 as l0

from benchmarks.common import head, row
from benchmarks.problems.functions import integral

# This runs in another process, since h5py may not load beside DOLFINx.
REFERENCE = """
import collections, json, sys
path, dim = sys.argv[1], int(sys.argv[2])
suffix, groups = path.lower().rsplit(".", 1)[1], None
if suffix in ("msh", "med"):
    import gmsh
    gmsh.initialize()
    gmsh.open(path)
    def distinct(dim, entities):
        found = (gmsh.model.mesh.getElements(dim, entity) for entity in entities)
        blocks = (n.reshape(len(e), -1) for _, es, ns in found for e, n in zip(es, ns))
        return len({frozenset(nodes) for block in blocks for nodes in block.tolist()})
    cells, members = distinct(dim, [-1]), gmsh.model.getEntitiesForPhysicalGroup
    groups = [[d, tag, distinct(d, members(d, tag))] for d, tag in gmsh.model.getPhysicalGroups()]
    groups = [group for group in groups if group[0] >= dim - 1 and group[2]]
elif suffix in ("e", "exo"):
    import pyvista
    reader = pyvista.get_reader(path)
    reader.side_sets.enable_all_arrays()
    data, own = reader.read(), reader.reader
    kinds = (dim, own.ELEM_BLOCK, "Element Blocks"), (dim - 1, own.SIDE_SET, "Side Sets")
    groups = [
        [d, own.GetObjectId(kind, k), block.n_cells]
        for d, kind, name in kinds for k, block in enumerate(data[name])
        if block is not None and block.n_cells and block.get_cell(0).dimension == d
    ]
    cells = sum(count for d, _, count in groups if d == dim)
elif suffix in ("vtk", "vtu", "stl", "ply"):
    import pyvista
    cells = sum(cell.dimension == dim for cell in pyvista.read(path).cell)
else:
    import meshio
    cells = sum(len(block) for block in meshio.read(path).cells if block.dim == dim)
print(json.dumps([cells, groups]))
"""


def compared(path: Path, file: l0.MeshFile) -> str:
    """How the counts agree."""
    dim = file.mesh.topology.dim
    command = [sys.executable, "-c", REFERENCE, str(path), str(dim)]
    run = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if run.returncode:
        return "no other reader"
    cells, groups = json.loads(run.stdout.splitlines()[-1])
    both = (file.cell_tags, file.facet_tags)
    own = [[tags.dim, *entry] for tags in both for entry in Counter(tags.values.tolist()).items()]
    if cells != file.mesh.topology.index_map(dim).size_global:
        return "other cells"
    return (
        "same cells"
        if groups is None
        else "same groups"
        if sorted(own) == sorted(groups)
        else "other groups"
    )


def solved(file: l0.MeshFile) -> l0.Result:
    """The problem above."""
    domain, dx = file.mesh, ufl.dx(file.mesh)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, L = fem.Function(V), fem.Constant(domain, np.ptp(domain.geometry.x, axis=0).max())
    J = (ufl.grad(u) ** 2 + (u / L) ** 2 - 2 * ufl.SpatialCoordinate(domain)[0] / L**3 * u) * dx
    dofs = fem.locate_dofs_topological(V, domain.topology.dim - 1, file.facets())
    return l0.minimize(J, u, integral(1 * dx) / 4, bcs=[fem.dirichletbc(0.0, dofs, V)])


warnings.simplefilter("ignore")
outcomes: Counter[str] = Counter()
head("file", "counts", "solved", "gap", "called too coarse")
for path in map(Path, sys.argv[1:]):
    try:
        file = l0.read_mesh(path, MPI.COMM_SELF)
    except ValueError as error:
        outcomes["refused"] += 1
        row(path.name, str(error).partition("used: ")[2][:70], "", "", "")
        continue
    counts, result = compared(path, file), solved(file)
    outcomes[f"{counts}, {'solved' if result.converged else 'not solved'}"] += 1
    row(path.name, counts, str(result.converged), result.gap or 0, str("coarse" in result.message))
head("outcome", "files")
for outcome in outcomes.items():
    row(*outcome)
