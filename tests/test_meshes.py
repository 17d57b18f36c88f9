"""Users' mesh files, which the tests generate."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh

import dolfin_l0 as l0

from helpers import (
    WORLD,
    arrays,
    assert_feasible,
    dirichlet,
    dirichlet_energy,
    integral,
    p1,
    unit_mesh,
)

meshio = pytest.importorskip("meshio")
pytestmark = pytest.mark.parallel


def on_rank_0(write):
    if WORLD.rank == 0:
        write()
    WORLD.barrier()


def gmsh_file(path, *, version=4.1, binary=False, groups="all", order=1, dim=2, **options):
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
        if groups != "none":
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


def size(file, boundary="volume"):
    domain, one = file.mesh, fem.Constant(file.mesh, 1.0)
    if boundary == "volume":
        return integral(one * ufl.dx)
    tags = mesh.meshtags(domain, domain.topology.dim - 1, file.facets(boundary), 1)
    return integral(one * ufl.ds(1, subdomain_data=tags))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("dim", [2, 3])
def test_gmsh_formats(folder, dim, version, binary):
    file = l0.read_mesh(gmsh_file(folder / "a.msh", version=version, binary=binary, dim=dim))
    assert file.mesh.geometry.dim == dim
    assert file.names == {"left": 7, "walls": 8}
    sizes = [size(file, which) for which in ("volume", "left", 7, "walls", None)]
    assert sizes == pytest.approx([1, 1, 1, 2 * dim, 2 * dim])
    with pytest.raises(ValueError, match=r"no boundary 'right'.*7 \(left\)"):
        file.facets("right")


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_no_physical_groups(folder, version):
    file = l0.read_mesh(gmsh_file(folder / "a.msh", version=version, groups="none"))
    assert [size(file), size(file, None)] == pytest.approx([1, 4])
    with pytest.raises(ValueError, match="no tagged facets"):
        file.facets(1)


def test_groups_on_the_boundary_only(folder):
    file = l0.read_mesh(gmsh_file(folder / "all.msh", groups="left", SaveAll=1))
    assert [size(file), size(file, "left")] == pytest.approx([1, 1])
    with pytest.raises(ValueError, match="Physical Surface"):
        l0.read_mesh(gmsh_file(folder / "lines.msh", groups="left"))


def test_second_order_geometry(folder):
    with pytest.warns(UserWarning, match="higher order"):
        file = l0.read_mesh(gmsh_file(folder / "a.msh", order=2))
    assert [size(file), size(file, "left")] == pytest.approx([1, 1])


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
def test_flat_mesh_with_unused_nodes_lines_and_two_parts(folder, suffix):
    points, cells = arrays(2, 4)
    left = np.flatnonzero(abs(points[:, 0]) < 1e-9)
    left = left[np.argsort(points[left, 1])]
    lines = np.column_stack([left[:-1], left[1:]])
    points = np.pad(np.vstack([[[9, 9]], points, np.add(points, [2, 0])]), [(0, 0), (0, 1)])
    blocks = [("line", lines + 1), ("triangle", np.vstack([cells + 1, cells + 26]))]
    tags = {"markers": [np.full(4, 5), np.zeros(64, dtype=int)]}
    file = l0.read_mesh(meshio_file(folder / f"a{suffix}", points, blocks, cell_data=tags))
    assert file.mesh.geometry.dim == 2
    assert [size(file), size(file, 5)] == pytest.approx([2, 1])

    u = p1(file.mesh)
    J, V = dirichlet_energy(u) - u * ufl.dx, u.function_space
    bcs = [dirichlet(u)]
    assert_feasible(l0.minimize(J, u, 1.6, bcs=bcs), 1.6, bcs)
    with pytest.raises(ValueError, match="part of the mesh without Dirichlet"):
        l0.minimize(
            J,
            u,
            1,
            bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, file.facets(5)), V)],
        )


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_files_that_dolfinx_wrote(folder, dim):
    domain = unit_mesh(dim, 3)
    facets = mesh.locate_entities_boundary(domain, dim - 1, lambda x: x[0] < 1e-9)
    domain.topology.create_connectivity(dim - 1, dim)
    with io.XDMFFile(WORLD, folder / "a.xdmf", "w") as target:
        target.write_mesh(domain)
        target.write_meshtags(mesh.meshtags(domain, dim - 1, facets, 4), domain.geometry)
    WORLD.barrier()
    file = l0.read_mesh(folder / "a.xdmf")
    assert [size(file), size(file, 4)] == pytest.approx([1, 1])
    owned = file.mesh.topology.index_map(dim - 1).size_local
    assert WORLD.allreduce(np.sum(file.facets() < owned)) == (2, 12, 108)[dim - 1]


def test_invalid_cells_are_refused(folder):
    with pytest.raises(ValueError, match="quad"):
        l0.read_mesh(gmsh_file(folder / "quads.msh", RecombineAll=1))
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0.0]])
    for name, cells, message in (
        ("mixed", [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])], "quad, triangle"),
        ("flat", [("triangle", [[0, 1, 2], [0, 1, 4]])], "1 of its cells have zero volume"),
        ("points", [("vertex", [[0]])], "no cells"),
    ):
        with pytest.raises(ValueError, match=message):
            l0.read_mesh(meshio_file(folder / f"{name}.vtu", points, cells))
    for name, message in (("absent.msh", "no such file"), ("mixed.stl", "suffix")):
        with pytest.raises(ValueError, match=message):
            l0.read_mesh(folder / name)


@pytest.mark.parametrize("name", ["text.msh", "binary.msh", "a.vtu", "a.xdmf", "a.h5"])
def test_truncated_files_are_refused(folder, name):
    path = source = folder / name
    if path.suffix == ".msh":
        gmsh_file(path, binary="binary" in name)
    elif path.suffix == ".h5":
        with io.XDMFFile(WORLD, path := path.with_suffix(".xdmf"), "w") as target:
            target.write_mesh(unit_mesh(2, 4))
        WORLD.barrier()
    else:
        points, cells = arrays(2, 4)
        meshio_file(path, np.pad(points, [(0, 0), (0, 1)]), [("triangle", cells)])
    whole = WORLD.bcast(source.read_bytes())
    for share in (0.95, 0.3):
        on_rank_0(lambda share=share: source.write_bytes(whole[: int(share * len(whole))]))
        with pytest.raises(ValueError, match="truncated"):
            l0.read_mesh(path)


@pytest.mark.parametrize(("dim", "boundary", "interior"), [(1, 2, 3), (2, 4, 6 + 4 * 2**0.5)])
def test_facet_integrals_are_right_on_a_distributed_mesh(folder, dim, boundary, interior):
    points, cells = arrays(dim, 4)
    blocks, path = [(("line", "triangle")[dim - 1], cells)], folder / "mesh.vtu"
    on_rank_0(
        lambda: meshio.write_points_cells(path, np.pad(points, [(0, 0), (0, 3 - dim)]), blocks)
    )
    domain = l0.read_mesh(path).mesh
    assert integral(1 * ufl.ds(domain)) == pytest.approx(boundary)
    assert integral(1 * ufl.dS(domain)) == pytest.approx(interior)
