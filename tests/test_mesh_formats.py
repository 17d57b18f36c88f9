"""Each format that `read_mesh` knows, as other programs write it."""

import numpy as np
import pytest
import ufl
from dolfinx import io, mesh

import dolfin_l0 as l0

from benchmarks.problems.functions import p1
from benchmarks.problems.meshes import WORLD, arrays, unit_mesh
from written import gmsh_file, gmsh_has_med, meshio, meshio_file, on_rank_0, size, text_file

pytestmark = [pytest.mark.parallel, pytest.mark.slow]  # each file is read by a new process


def words(array):
    return " ".join(map(str, np.ravel(array)))


def square():
    """32 triangles, and the four lines on x = 0."""
    points, cells = arrays(2, 4)
    left = np.flatnonzero(abs(points[:, 0]) < 1e-9)
    left = left[np.argsort(points[left, 1])]
    return np.pad(points, [(0, 0), (0, 1)]), cells, np.column_stack([left[:-1], left[1:]])


def cell_count(file):
    return file.mesh.topology.index_map(file.mesh.topology.dim).size_global


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("parts.msh", {"parts": 3}),
        ("parametric.msh", {"SaveParametric": 1}),
        ("parametric.msh", {"SaveParametric": 1, "version": 2.2}),
        ("old.msh", {"version": 4.0}),
        ("a.med", {}),
        ("a.inp", {"SaveGroupsOfElements": 1}),
    ],
)
def test_what_gmsh_writes(folder, name, options):
    if name == "a.med" and not gmsh_has_med():
        pytest.skip("this Gmsh was built without MED")
    file = l0.read_mesh(gmsh_file(folder / name, **options))
    assert [size(file), size(file, "left"), size(file, "walls")] == pytest.approx([1, 1, 4])


@pytest.mark.parametrize("suffix", [".vtk", ".mesh", ".stl", ".ply"])
def test_what_meshio_writes(folder, suffix):
    points, cells, left = square()
    if suffix in (".stl", ".ply"):
        file = l0.read_mesh(meshio_file(folder / f"a{suffix}", points, [("triangle", cells)]))
    else:
        blocks, tags = [("line", left), ("triangle", cells)], [np.full(4, 5), np.full(32, 1)]
        path = meshio_file(folder / f"a{suffix}", points, blocks, cell_data={"tags": tags})
        assert size(file := l0.read_mesh(path), 5) == pytest.approx(1)
    assert [cell_count(file), size(file), size(file, None)] == pytest.approx([32, 1, 4])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_msh_of_other_programs(folder, encoding):
    """With a tag 0, element numbers that repeat, a shared name and odd line ends."""
    text = """$MeshFormat\n2.2 0 8\r$EndMeshFormat\r
$PhysicalNames\n3\n1 0 "Süd"\n1 1 "wall"\n1 2 "wall"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 0\n2 3 0 0\n3 3 1 0\n4 0 1 0\n$EndNodes
$Elements\n5\n1 1 2 0 1 1 2\n2 1 2 1 1 2 3\n3 1 2 2 1 4 1
1 2 2 9 1 1 2 3\n2 2 2 9 1 1 3 4\n$EndElements"""
    on_rank_0(lambda: (folder / "a.msh").write_bytes(text.encode(encoding)))
    file = l0.read_mesh(folder / "a.msh")
    assert [size(file), size(file, "Süd"), size(file, "wall")] == pytest.approx([3, 3, 2])


def test_tags_that_are_stored_as_real_numbers(folder):
    points, cells, left = square()
    blocks, tags = [("line", left), ("triangle", cells)], [np.full(4, 5.0), np.ones(32)]
    path = meshio_file(folder / "a.vtu", points, blocks, cell_data={"gmsh:physical": tags})
    assert size(l0.read_mesh(path), 5) == pytest.approx(1)


@pytest.mark.parametrize(("suffix", "binary"), [(".stl", True), (".ply", False)])
def test_truncated_surfaces_are_refused(folder, suffix, binary):
    points, cells, _ = square()
    path, blocks = folder / f"a{suffix}", [("triangle", cells.astype(np.int32))]
    on_rank_0(lambda: meshio.Mesh(points, blocks).write(path, binary=binary))
    on_rank_0(lambda: path.write_bytes(path.read_bytes()[:-50]))
    with pytest.raises(ValueError, match="truncated"):
        l0.read_mesh(path)


def test_exodus(folder):
    netcdf_file = pytest.importorskip("scipy.io").netcdf_file
    path = folder / "a.exo"

    def write():
        with netcdf_file(path, "w") as file:
            file.api_version = file.version = np.float32(5.1)
            file.floating_point_word_size, file.file_size, file.title = 8, 1, "two squares"
            sizes = {"time_step": None, "len_string": 33, "num_dim": 2, "num_nodes": 6}
            sizes |= {"num_elem": 2, "num_el_blk": 1, "num_el_in_blk1": 2, "num_nod_per_el1": 4}
            for name, length in (sizes | {"num_side_sets": 1, "num_side_ss1": 2}).items():
                file.createDimension(name, length)
            file.createVariable("time_whole", "d", ["time_step"])
            for name, kind, axes, values in (
                ("coordx", "d", ["num_nodes"], [0, 1, 2, 0, 1, 2]),
                ("coordy", "d", ["num_nodes"], [0, 0, 0, 1, 1, 1]),
                ("eb_status", "i", ["num_el_blk"], [1]),
                ("eb_prop1", "i", ["num_el_blk"], [3]),
                (
                    "connect1",
                    "i",
                    ["num_el_in_blk1", "num_nod_per_el1"],
                    [[1, 2, 5, 4], [2, 3, 6, 5]],
                ),
                ("ss_status", "i", ["num_side_sets"], [1]),
                ("ss_prop1", "i", ["num_side_sets"], [9]),
                ("elem_ss1", "i", ["num_side_ss1"], [1, 2]),
                ("side_ss1", "i", ["num_side_ss1"], [1, 1]),
            ):
                file.createVariable(name, kind, axes)[:] = values
            file.variables["connect1"].elem_type = "QUAD4"
            file.variables["eb_prop1"].name = file.variables["ss_prop1"].name = "ID"

    on_rank_0(write)
    file = l0.read_mesh(path)
    assert [size(file), size(file, 9), size(file, cells=3)] == pytest.approx([2, 2, 2])


def test_abaqus_instances_sets_and_surfaces(folder):
    text = """*Part, name=Tile\n*Node\n1, 0, 0\n2, 2, 0\n3, 2, 1\n4, 0, 1
        *Element, type=CPS4R, elset=All\n7, 1, 2, 3, 4\n*End Part\n*Assembly, name=A
        *Instance, name=One, part=Tile\n*End Instance
        *Instance, name=Two, part=Tile\n2, 0, 0\n*End Instance
        *Nset, nset=Foot, instance=Two, generate\n1, 2, 1\n*Nset, nset=FOOT, instance=One\n1, 2
        *Nset, nset=Rim, elset=One.All\n*Orientation, name=O, system=RECTANGULAR\n1, 0, 0, 0, 1, 0
        *Surface, name=Left\nOne.All, S4\n*Surface, name=Right\nTwo.All, S2
        *Surface, name=Ends, combine=union\nLeft, Right\n*End Assembly"""
    file = l0.read_mesh(text_file(folder / "a.inp", text), merge=True)
    sizes = [size(file, which) for which in ("volume", None, "Foot", "Rim", "Left", "Ends")]
    assert sizes == pytest.approx([4, 10, 4, 5, 1, 2])


def test_legacy_fenics_with_a_file_of_facets(folder):
    points = enumerate([(0, 0), (2, 0), (2, 1), (0, 1)])
    vertices = "".join(f'<vertex index="{k}" x="{x}" y="{y}"/>' for k, (x, y) in points)
    path = text_file(
        folder / "a.xml",
        f'<dolfin><mesh celltype="triangle" dim="2"><vertices size="4">{vertices}</vertices>'
        '<cells size="2"><triangle index="0" v0="0" v1="1" v2="2"/>'
        '<triangle index="1" v0="0" v1="2" v2="3"/></cells></mesh></dolfin>',
    )
    tags = text_file(  # the facet opposite to the third vertex, and that opposite to the second
        folder / "a_facet_region.xml",
        '<dolfin><mesh_function><mesh_value_collection type="uint" dim="1" size="2">'
        '<value cell_index="0" local_entity="2" value="5"/>'
        '<value cell_index="1" local_entity="1" value="6"/>'
        "</mesh_value_collection></mesh_function></dolfin>",
    )
    file = l0.read_mesh(path, tags=tags)
    assert [size(file), size(file, 5), size(file, 6)] == pytest.approx([2, 2, 1])


def test_a_separate_file_of_facets(folder):
    points, cells, left = square()
    path = meshio_file(folder / "a.xdmf", points, [("triangle", cells)])
    tags = {"name_to_read": [np.full(4, 5)]}
    facets = meshio_file(folder / "b.xdmf", points[::-1], [("line", 24 - left)], cell_data=tags)
    assert size(l0.read_mesh(path, tags=facets), 5) == pytest.approx(1)
    other = meshio_file(folder / "c.vtu", points + 0.1, [("line", left)], cell_data=tags)
    with pytest.raises(ValueError, match=r"c\.vtu.*belongs to another"):
        l0.read_mesh(path, tags=other)


def test_a_checkpoint_of_legacy_fenics(folder):
    def item(kind, values):
        options = f'Format="XML" NumberType="{kind}" Dimensions="{words(np.shape(values))}"'
        return f"<DataItem {options}>{words(values)}</DataItem>"

    points, cells, _ = square()
    text = f"""<Xdmf Version="3.0"><Domain><Grid Name="u">
        <Topology TopologyType="Triangle" NumberOfElements="32">{item("UInt", cells)}</Topology>
        <Geometry GeometryType="XYZ">{item("Float", points)}</Geometry>
        <Attribute Name="u" ItemType="FiniteElementFunction" ElementFamily="CG" Center="Other">
        {item("UInt", cells.ravel())}{item("Float", points[:, 0])}</Attribute>
        </Grid></Domain></Xdmf>"""
    assert cell_count(l0.read_mesh(text_file(folder / "a.xdmf", text))) == 32


def test_legacy_vtk_with_a_heading_for_each_field(folder):
    text = "# vtk DataFile Version 3.0\nsquare\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 double\n"
    text += "0 0 0\n1 0 0\n1 1 0\n0 1 0\nCELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5\n5\n"
    text += "CELL_DATA 2\nSCALARS sigma double 1\nLOOKUP_TABLE default\n0.5\n1.5\n"
    text += "CELL_DATA 2\nSCALARS zone int 1\nLOOKUP_TABLE default\n1\n2\n"
    assert size(l0.read_mesh(text_file(folder / "a.vtk", text)), cells=2) == pytest.approx(0.5)


def test_pieces_are_joined(folder):
    def array(kind, options, values):
        return f'<DataArray type="{kind}" {options} format="ascii">{words(values)}</DataArray>'

    points, cells, _ = square()
    topology = array("Int64", 'Name="connectivity"', cells) + array(
        "UInt8", 'Name="types"', [5] * 32
    )
    topology += array("Int64", 'Name="offsets"', range(3, 97, 3))
    pieces = "".join(
        '<Piece NumberOfPoints="25" NumberOfCells="32"><Points>'
        + array("Float64", 'NumberOfComponents="3"', np.add(points, [shift, 0, 0]))
        + f"</Points><Cells>{topology}</Cells></Piece>"
        for shift in (0, 1)
    )
    text = (
        f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{pieces}</UnstructuredGrid></VTKFile>'
    )
    file = l0.read_mesh(text_file(folder / "a.vtu", text))
    assert [cell_count(file), size(file, None)] == pytest.approx([64, 6])


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_our_own_results(folder, suffix):
    u = p1(unit_mesh(2, 4))
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    l0.minimize((u - x[0]) ** 2 * ufl.dx, u, 1.0).write(folder / f"a{suffix}")
    WORLD.barrier()
    file = l0.read_mesh(folder / f"a{suffix}")
    assert [cell_count(file), size(file, None)] == pytest.approx([32, 4])


STRIP = "*Node\n1,0,0\n2,1,0\n3,2,0\n4,4,0\n5,0,1\n6,1,1\n7,2,1\n8,4,1\n"
STRIP += "*Element, type={}, elset=All\n1,1,2,6,5\n2,2,3,7,6\n3,3,4,8,7\n"


def test_abaqus_names_are_local_to_their_part(folder):
    def part(name, nodes):
        return f"*Part, name={name}\n{STRIP.format('CPS4')}*Nset, nset=Own\n{nodes}\n"

    text = part("P", "1,2") + "*Nset, nset=Set-1, generate\n1,8\n*Surface, name=Top\nAll, S3\n"
    text += "*End Part\n" + part("Q", "3,4") + "*End Part\n*Assembly, name=A\n"
    text += '*Instance, name="P 1", part=P\n*End Instance\n*Instance, name=Q-1, part=Q\n0,2,0\n'
    text += '*End Instance\n*Nset, nset=Set-1, instance="P 1"\n1,5\n*Surface, name=Foot\n'
    text += 'A.Q-1.3, S1\n*Surface, name=Both, combine=union\n"P 1".Top, Foot\n*End Assembly\n'
    file = l0.read_mesh(text_file(folder / "a.inp", text))
    names = ("Set-1", "P 1.Set-1", "P 1.Own", "Q-1.Own", "Both")
    assert [size(file, name) for name in names] == pytest.approx([1, 10, 1, 2, 6])
    with pytest.raises(ValueError, match=r"Q-1\.Own"):
        file.facets("Own")


@pytest.mark.parametrize(
    ("kind", "surfaces"),
    [
        ("CPS4", {"1,\n3,": 8, "2": 2, "3, S1": 2}),
        ("S4", {"3, S3": 2, "1, S6\n3, S5": 3, "3, E1": 2, "All, EDGE": 10}),
    ],
)
def test_the_sides_of_abaqus_and_calculix(folder, kind, surfaces):
    text = "".join(f"*Surface, name=N{k}\n{rows}\n" for k, rows in enumerate(surfaces))
    text += "*Surface, name=Face\n3, S2\n" * (kind == "S4")
    file = l0.read_mesh(text_file(folder / "a.inp", STRIP.format(kind) + text))
    sizes = [size(file, f"N{k}") for k in range(len(surfaces))]
    assert sizes == pytest.approx(list(surfaces.values()))
    assert kind != "S4" or size(file, cells=file.cell_names["Face"]) == pytest.approx(2)


def test_all_the_syntax_of_abaqus(folder):
    text = STRIP.format("CPS4").replace("4,4,0", "4, 0.4D1, 0").replace("8,4,1", "8,4 0.-1,.1+1")
    text = "*Part, name=P\n" + text.replace("*Element,", " * elem ,\n").replace(
        "3,3,4,", "3,3,4,\n"
    )
    text += "*Element, type=MASS, elset=M\n9,1\n*Nset, nset=Foot,\n"
    text += "gen\n1,4,1\n*Amplitude, name=A, input=none.txt\n*EndPart\n"
    with pytest.warns(UserWarning, match="MASS"):
        file = l0.read_mesh(
            text_file(folder / "a.inp", text + "*Instance, name=I, part=P\n*EndInst")
        )
    assert [cell_count(file), size(file), size(file, "Foot")] == pytest.approx([3, 4, 4])


def test_all_the_syntax_of_medit(folder):
    text = """MeshVersionFormatted\n3 # Vertices\nDimension 2 Identifier "a b"\nEdgesP2 1 1 2 4 5
        Edges 1 1 3 6 Edges 1 3 2 6 RequiredEdges\n1\n1\nTrianglesP2\n1\n1 2 3 4 5\n6 1\nVertices 6
        0 0 0  2 0 0  0 1e0 0  1 0 0  1 .5 0  0 .5 0"""
    with pytest.warns(UserWarning, match="higher order"):
        file = l0.read_mesh(text_file(folder / "a.mesh", text))
    assert [size(file), size(file, 5), size(file, 6)] == pytest.approx([1, 2, 1 + 5**0.5])
    with pytest.raises(ValueError, match="truncated"):
        l0.read_mesh(text_file(folder / "b.mesh", text[:-4]))


@pytest.mark.parametrize(("dtype", "options"), [("=f4", ""), (">f8", 'Precision="8" Endian="Big"')])
def test_xdmf_with_its_defaults_and_options(folder, dtype, options):
    on_rank_0(lambda: np.array([9, 0, 2, 2, 0, 0, 0, 1, 1], dtype).tofile(folder / "x.bin"))
    item = f'<DataItem Format="Binary" {options} Seek="{{}}" Dimensions="4">x.bin</DataItem>'
    x, y = (item.format(k * int(dtype[-1])) for k in (1, 5))
    text = f"""<Xdmf><Domain><DataItem Name="c" NumberType="UChar" Dimensions="4">1 2 4 3</DataItem>
        <Grid><Topology TopologyType="Quadrilateral" NumberOfElements="1" BaseOffset="1"
        Order="0 1 3 2"><DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="c"]</DataItem>
        </Topology><Geometry GeometryType="X_Y">{x}{y}</Geometry></Grid></Domain></Xdmf>"""
    file = l0.read_mesh(text_file(folder / "a.xdmf", text))
    assert [size(file), size(file, None)] == pytest.approx([2, 6])


def test_xdmf_tags_stay_on_their_own_mesh(folder):
    path = folder / "12:30 v1.2" / "a b.1.xdmf"
    on_rank_0(path.parent.mkdir)
    with io.XDMFFile(WORLD, path, "w") as file:
        for n in (4, 2):
            (domain := unit_mesh(2, n)).name = f"mesh{n}"
            file.write_mesh(domain)
            facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 2)
            (marks := mesh.meshtags(domain, 1, facets, n)).name = f"tags{n}"
            file.write_meshtags(
                marks, domain.geometry, f"/Xdmf/Domain/Grid[@Name='mesh{n}']/Geometry"
            )
    with pytest.warns(UserWarning, match="further mesh, 'mesh2'"):
        assert l0.read_mesh(path).tags == (4,)
