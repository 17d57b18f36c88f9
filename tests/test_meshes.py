"""What `read_mesh` keeps, changes and refuses."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh

import dolfin_l0 as l0

from benchmarks.problems.functions import dirichlet, integral, p1
from benchmarks.problems.meshes import WORLD, arrays, unit_mesh
from helpers import assert_feasible, dirichlet_energy
from written import gmsh_file, meshio, meshio_file, on_rank_0, size

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.medium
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


@pytest.mark.slow
def test_groups_on_the_boundary_only(folder):
    file = l0.read_mesh(gmsh_file(folder / "all.msh", groups="left", SaveAll=1))
    assert [size(file), size(file, "left")] == pytest.approx([1, 1])
    for dim, version, kind in ((2, 4.1, "Surface"), (3, 4.1, "Volume")):
        path = gmsh_file(folder / "side.msh", groups="left", dim=dim, version=version)
        with pytest.raises(ValueError, match=f"Physical {kind}"):
            l0.read_mesh(path)
    assert size(l0.read_mesh(path, dim=2)) == pytest.approx(1)
    with pytest.warns(UserWarning, match="may be the boundary"):  # format 2 does not say
        l0.read_mesh(gmsh_file(folder / "old.msh", groups="left", version=2.2))


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_curve_stays_in_each_of_its_unnamed_groups(folder, version):
    file = l0.read_mesh(gmsh_file(folder / "a.msh", version=version, groups="unnamed"))
    assert [size(file, 7), size(file, 8)] == pytest.approx([1, 2])


@pytest.mark.parametrize(("dim", "boxes"), [(2, False), (2, True), (3, False), (3, True)])
@pytest.mark.medium
def test_tags_serve_the_measures_on_a_refined_mesh(folder, dim, boxes):
    path = gmsh_file(folder / "a.msh", dim=dim, SubdivisionAlgorithm=(dim - 1) * boxes)
    coarse, file = l0.read_mesh(path), l0.read_mesh(path, refine=1)
    counts = [f.mesh.topology.index_map(dim).size_global for f in (coarse, file)]
    assert counts[1] == 2**dim * counts[0]
    assert (file.mesh.basix_cell().name in ("quadrilateral", "hexahedron")) == boxes
    assert file.cell_names == {"body": 1, "body again": 2}
    dx = ufl.Measure("dx", file.mesh, subdomain_data=file.cell_tags)
    ds = ufl.Measure("ds", file.mesh, subdomain_data=file.facet_tags)
    y = ufl.SpatialCoordinate(file.mesh)[1]
    sizes = [integral(y * measure) for measure in (dx(1), dx(2), ds(7), ds(8))]
    assert sizes == pytest.approx([0.5, 0.5, 0.5, dim])


def test_a_tag_without_facets_is_named(folder):
    path = gmsh_file(folder / "a.msh", groups="stray")
    with pytest.warns(UserWarning, match=r"tag 7 \(left\) that match no facet"):
        file = l0.read_mesh(path)
    with pytest.raises(ValueError, match="'left' matches no facet"):
        file.facets("left")
    assert size(l0.read_mesh(path, merge=True), "left") == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_coincident_nodes_are_pointed_out_or_merged(folder):
    points, cells = arrays(2, 4)
    points = np.pad(np.vstack([points, np.add(points, [1, 0])]), [(0, 0), (0, 1)])
    path = meshio_file(folder / "a.vtu", points, [("triangle", np.vstack([cells, cells + 25]))])
    with pytest.warns(UserWarning, match="10 nodes that coincide.*merge=True"):
        assert size(l0.read_mesh(path), None) == pytest.approx(8)
    assert size(l0.read_mesh(path, merge=False), None) == pytest.approx(8)
    assert size(l0.read_mesh(path, merge=True), None) == pytest.approx(6)


@pytest.mark.slow
def test_the_field_of_tags_can_be_chosen(folder):
    points, cells = arrays(2, 4)
    fields = {"zone": [1 + (points[cells, 0].mean(axis=1) > 0.25)], "rank": [np.arange(32) % 2]}
    points = np.pad(points, [(0, 0), (0, 1)])
    path = meshio_file(folder / "a.vtu", points, [("triangle", cells)], cell_data=fields)
    with pytest.warns(UserWarning, match="several fields.*tag_field="):
        l0.read_mesh(path)
    file = l0.read_mesh(path, tag_field="zone")
    assert size(file, cells=2) == pytest.approx(0.75)
    with pytest.raises(ValueError, match="without 'other'"):
        l0.read_mesh(path, tag_field="other")


@pytest.mark.slow
def test_the_summary_says_when_the_mesh_is_too_coarse():
    for n, coarse in ((6, True), (48, False)):
        u = p1(unit_mesh(2, n))
        result = l0.minimize(dirichlet_energy(u) - u * ufl.dx, u, 0.3, bcs=[dirichlet(u)])
        assert ("too coarse" in result.summary()) == coarse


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


@pytest.mark.slow
def test_invalid_cells_are_refused(folder):
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0.0]])
    for name, cells, message in (
        ("mixed", [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])], "quadrilateral, triangle"),
        ("flat", [("triangle", [[0, 1, 2], [0, 1, 4]])], "1 of its cells have zero volume"),
        ("points", [("vertex", [[0]])], "no cells"),
    ):
        with pytest.raises(ValueError, match=message):
            l0.read_mesh(meshio_file(folder / f"{name}.vtu", points, cells))
    for name, message in (("absent.msh", "no such file"), ("mixed.step", "suffix")):
        with pytest.raises(ValueError, match=message):
            l0.read_mesh(folder / name)


@pytest.mark.parametrize("name", ["text.msh", "binary.msh", "a.vtu", "a.xdmf", "a.h5"])
@pytest.mark.medium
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
