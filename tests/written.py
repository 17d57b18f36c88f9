"""Mesh files for the tests, written by other libraries."""

import pickle
import subprocess
import sys

import pytest
import ufl
from dolfinx import fem, mesh

from benchmarks.problems.functions import integral
from benchmarks.problems.meshes import WORLD

meshio = pytest.importorskip("meshio")


def on_rank_0(write):
    if WORLD.rank == 0:
        write()
    WORLD.barrier()


def text_file(path, text):
    on_rank_0(lambda: path.write_text(text))
    return path


def gmsh_has_med():
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = gmsh.option.getString("General.BuildOptions")
    gmsh.finalize()
    return "Med" in options.split()


def gmsh_file(path, *, version=4.1, binary=False, groups="all", order=1, dim=2, parts=0, **options):
    """A unit square or cube whose side x = 0 is "left", tag 7, and in "walls", tag 8."""
    try:
        import gmsh
    except (ImportError, OSError) as reason:
        pytest.skip(str(reason))

    def write():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        settings = {
            "MshFileVersion": version,
            "Binary": binary,
            "ElementOrder": order,
            "MeshSizeMax": 0.4,
        }
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in (settings | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        occ, model = gmsh.model.occ, gmsh.model
        occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
        occ.addPoint(3, 3, 0)  # a node that no cell uses
        occ.synchronize()
        if groups == "stray":  # on the side x = 0, with nodes of its own
            line = occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(0, 1, 0))
            occ.synchronize()
            model.addPhysicalGroup(1, [line], 7, "left")
            model.addPhysicalGroup(2, [1], 1)
        elif groups == "unnamed":
            for group in ((2, [1], 1), (1, [4], 7), (1, [2, -4], 8)):
                model.addPhysicalGroup(*group)
        elif groups != "none":
            left = model.getEntitiesInBoundingBox(-0.1, -0.1, -0.1, 0.1, 1.1, 1.1, dim - 1)
            model.addPhysicalGroup(dim - 1, [tag for _, tag in left], 7, "left")
        if groups == "all":
            model.addPhysicalGroup(
                dim - 1, [tag for _, tag in model.getEntities(dim - 1)], 8, "walls"
            )
            model.addPhysicalGroup(dim, [1], 1, "body")
            model.addPhysicalGroup(dim, [1], 2, "body again")
            model.addPhysicalGroup(0, [1], 3, "corner")
        model.mesh.generate(dim)
        if parts:
            model.mesh.partition(parts)
        gmsh.write(str(path))
        gmsh.finalize()

    on_rank_0(write)
    return path


def meshio_file(path, points, cells, **options):
    def write():  # in another process, since h5py may not load beside DOLFINx
        path.with_suffix(".pickle").write_bytes(pickle.dumps(meshio.Mesh(points, cells, **options)))
        code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb')).write(sys.argv[2])"
        subprocess.run(
            [sys.executable, "-c", code, path.with_suffix(".pickle"), path], check=True, env={}
        )

    on_rank_0(
        write
        if path.suffix == ".xdmf"
        else lambda: meshio.write_points_cells(path, points, cells, **options)
    )
    return path


def size(file, boundary="volume", cells="everywhere"):
    domain, one = file.mesh, fem.Constant(file.mesh, 1.0)
    if boundary == "volume":
        return integral(one * ufl.dx(cells, subdomain_data=file.cell_tags))
    tags = mesh.meshtags(domain, domain.topology.dim - 1, file.facets(boundary), 1)
    return integral(one * ufl.ds(1, subdomain_data=tags))
