"""ParaView files, read back with VTK's and ADIOS2's own readers, and pictures."""

import basix
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfin_l0 as l0

from benchmarks.problems.functions import dg0, dirichlet, like, p1
from benchmarks.problems.meshes import WORLD, curved_triangles, unit_mesh
from benchmarks.problems.model_problem import model_problem

pytestmark = pytest.mark.parallel


def solved(dim=2, **options):
    J, u, bcs = model_problem(unit_mesh(dim, (30, 10, 5)[dim - 1]))
    return l0.minimize(J, u, 0.7, bcs=bcs, method=l0.DCA(beta=0.8), **options)


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
@pytest.mark.parametrize("variant", ["equispaced", "gll_warped"])
def test_cubic_cells_of_any_variant_are_written(folder, suffix, variant):
    u = p1(curved_triangles(3, basix.LagrangeVariant[variant]))
    data = like(u, lambda x: 1 + x[0])
    l0.minimize((u - data) ** 2 * ufl.dx, u, 0.0, output=folder / f"u{suffix}")
    WORLD.barrier()
    text = (folder / f"u{suffix}").read_text()
    assert ('Dimensions="100 1"' if suffix == ".xdmf" else ".pvtu") in text


def by_position(points, values):
    return dict(
        zip(
            map(tuple, np.pad(points, [(0, 0), (0, 3 - points.shape[1])]).round(6) + 0.0),
            values,
            strict=True,
        )
    )


def assert_same(function, points, values):
    expected = {}
    coordinates = function.function_space.tabulate_dof_coordinates()
    for part in WORLD.allgather(by_position(coordinates, function.x.array)):
        expected |= part
    found = by_position(np.asarray(points, dtype=float), np.ravel(values))
    assert found.keys() == expected.keys()
    assert np.allclose(
        [found[key] for key in expected], list(expected.values()), rtol=1e-12, atol=1e-14
    )


def read(path, time=0.0):
    pyvista = pytest.importorskip("pyvista")
    if path.suffix == ".pvd":
        reader = pyvista.get_reader(path)
        reader.set_active_time_value(time)
        return reader.read()[0]
    reader = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    reader.UpdateTimeStep(time)
    return pyvista.wrap(reader.GetOutputDataObject(0))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_fields_read_back(folder, suffix, dim):
    path = folder / "new folder" / f"result{suffix}"
    result = solved(dim)
    kept = result.u.copy()
    result.u.x.array[:] = 0  # as a later solve would
    result.write(path)
    WORLD.barrier()
    grid = read(path)
    assert_same(kept, grid.points, grid.point_data["u"])
    assert_same(result.multiplier, grid.points, grid.point_data["multiplier"])
    centres = [grid.get_cell(k).points.mean(axis=0) for k in range(grid.n_cells)]
    assert_same(result.support, centres, grid.cell_data["support"])


@pytest.mark.skipif(not dolfinx.has_adios2, reason="DOLFINx without ADIOS2")
def test_vtx_has_one_kind_of_field(folder):
    result = solved(output=folder / "result.bp")
    WORLD.barrier()
    assert (folder / "result.bp").is_dir()
    with pytest.importorskip("adios2").FileReader(str(folder / "result.bp")) as file:
        schema = file.read_attribute_string("vtk.xml")
        points, u, support = (
            np.concatenate([file.read(name, block_id=rank) for rank in range(WORLD.size)])
            for name in ("geometry", "u", "support")
        )
    assert "CellData" not in str(schema)
    assert_same(result.u, points, u)
    assert_same(result.support, points.reshape(-1, 3, 3).mean(axis=1), support[::3])


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_iterates_form_a_time_series(folder, suffix):
    J, u, bcs = model_problem(unit_mesh(2, 6))
    seen = []
    with pytest.warns(l0.ConvergenceWarning):
        method, path = l0.DCA(max_iterations=4), folder / f"steps{suffix}"
        l0.minimize(
            J,
            u,
            0.3,
            bcs=bcs,
            method=method,
            iterates=path,
            callback=lambda _: seen.append(u.copy()),
        )
    WORLD.barrier()
    for step in (1, 4):
        grid = read(path, step)
        assert_same(seen[step - 1], grid.points, grid.point_data["u"])


def test_the_state_is_written_too(folder):
    u = p1(domain := unit_mesh(2, 4))
    y = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    v = ufl.TestFunction(y.function_space)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx
    objective = l0.PDEConstrained((y - 1) ** 2 * ufl.dx, F, state=y, bcs=[dirichlet(y)])
    l0.minimize(objective, u, 0, output=folder / "control.xdmf")
    WORLD.barrier()
    grid = read(folder / "control.xdmf")
    assert_same(p1(domain, y), grid.points, grid.point_data["state"])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_pictures_show_something(folder, dim):
    image = pytest.importorskip("PIL.Image")
    result = solved(dim)
    result.plot(folder / "u.png", title=r"from $5 (10%) to $6, |u| \over")
    result.plot_convergence(folder / "convergence.png")
    for name in ("u.png", "convergence.png"):
        assert np.asarray(image.open(folder / name).convert("L")).std() > 10
    with pytest.raises(ValueError, match="field must be"):
        result.plot(folder / "u.png", field="state")


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_a_resumed_run_adds_to_its_iterates(folder, suffix):
    J, u, bcs = model_problem(unit_mesh(2, 6))
    seen, path = [], folder / f"run 1.5{suffix}"
    options = {"bcs": bcs, "checkpoint": folder / "a.l0", "iterates": path}
    options["callback"] = lambda record: seen.append(u.copy()) or record.iteration in (1, 3, 5)
    for more in ({}, {}, {"time_limit": 0}, {}):
        with pytest.warns(l0.ConvergenceWarning):
            l0.minimize(J, u, 0.3, **options, **more)
    WORLD.barrier()
    assert len(seen) >= 5 and [p.name for p in folder.glob(f"*{suffix}")] == [path.name]
    for step, iterate in enumerate(seen, 1):
        grid = read(path, step)
        assert_same(iterate, grid.points, grid.point_data["u"])


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_names_with_dots_spaces_and_colons_keep_their_own_data(folder, suffix, monkeypatch):
    monkeypatch.chdir(folder)
    u = p1(domain := unit_mesh(2, 2))
    names = ["K0.25", "K0.5", "K0", "a b.1 & ü", "d:30 v1.2/K0.5"] + ["12:30"] * (suffix == ".pvd")
    J = (u - (value := fem.Constant(domain, 0.0))) ** 2 * ufl.dx
    for value.value, name in enumerate(names):
        l0.minimize(J, u, 1.0, output=f"{name}{suffix}", checkpoint=f"{name}.l0")
    WORLD.barrier()
    for k, name in enumerate(names):
        if suffix == ".pvd" or ":" not in name:  # VTK's reader of XDMF splits a folder's name too
            assert np.asarray(read(folder / f"{name}{suffix}").point_data["u"]) == pytest.approx(k)


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
@pytest.mark.parametrize(
    ("tensor", "entries"),
    [
        ([[1, 2], [3, 4]], [1, 2, 0, 3, 4, 0, 0, 0, 0]),
        ([[1, 2], [3, 4], [5, 6]], [1, 2, 0, 3, 4, 0, 5, 6, 0]),
    ],
)
def test_tensors_keep_their_rows(folder, suffix, tensor, entries):
    u, y = p1(domain := unit_mesh(2, 2), lambda x: 1 + 0 * x[0]), p1(domain, shape=np.shape(tensor))
    F = ufl.inner(y - u * ufl.as_matrix(tensor), ufl.TestFunction(y.function_space)) * ufl.dx
    l0.evaluate(l0.PDEConstrained([], F, state=y), u, output=folder / f"a{suffix}")
    WORLD.barrier()
    assert np.allclose(read(folder / f"a{suffix}").point_data["state"], entries)


@pytest.mark.medium
def test_pictures_tell_materials_and_titles_apart(folder):
    u, pictures = dg0(unit_mesh(2, 4), shape=(2,)), []
    for side, title in ((1, None), (-1, None), (-1, "σ"), (-1, "ж")):
        wanted = like(u, lambda x, s=side: np.array([s * (x[0] - 0.5) > 0, s * (x[0] - 0.5) < 0]))
        result = l0.minimize((u - wanted) ** 2 * ufl.dx, u, 1.0, levels=[[1, 0], [0, 1]])
        result.plot(folder / "u.png", title=title)
        pictures.append((folder / "u.png").read_bytes())
    assert len(set(pictures)) == 4
