"""Models and files whose cells are read as a Mesh."""

import json
import subprocess

import numpy as np
import pytest

import hpc_kle as hk
from tests.formats.support import ESRI, MASK, refused, save, without_libraries

flopy = pytest.importorskip("flopy")
meshio = pytest.importorskip("meshio")
pytestmark = pytest.mark.filterwarnings("error::hpc_kle.KLEWarning", "ignore::UserWarning:flopy")
# A large cell with a hanging vertex in the west, two small squares, and a triangle in the east.
VERTICES = [(0, 0), (0, 200), (200, 200), (200, 100), (200, 0), (300, 200), (300, 100), (300, 0), (450, 100)]
RINGS = [(0, 1, 2, 3, 4), (3, 2, 5, 6), (4, 3, 6, 7), (6, 5, 8)]
CENTRES = np.array([(100, 100), (250, 150), (250, 50), (350, 130)])
AREAS = np.array([40000, 10000, 10000, 7500])
SURFACES = np.array([[50.0, 52, 54, 56], [45, 40, 48, 41], [0, 10, 20, 30]])
IDOMAIN = np.array([[1, 1, 1, 1], [1, 1, 0, 1]])
K = np.arange(1.0, 9).reshape(2, 4)
PLACE = {"xorigin": 5e5, "yorigin": 6e6, "angrot": 25}
OUTLINES = {
    "vertices": [[number, *vertex] for number, vertex in enumerate(VERTICES)],
    "cell2d": [[cell, *CENTRES[cell % 4], len(ring), *ring] for cell, ring in enumerate(RINGS * 2)],
}


def simulation_of(folder, kind="disv"):
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-10, inner_dvclose=1e-12, rcloserecord=1e-10)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    if kind == "disv":
        sizes = {"nlay": 2, "ncpl": 4, "top": SURFACES[0], "botm": SURFACES[1:], "idomain": IDOMAIN}
        plan = OUTLINES | {"cell2d": OUTLINES["cell2d"][:4]}
        flopy.mf6.ModflowGwfdisv(model, **sizes, **plan, **PLACE)
    else:  # each cell is connected only to the one above or below
        sizes = {"top": SURFACES[:2].ravel(), "bot": SURFACES[1:].ravel(), "area": np.tile(AREAS, 2) * 1.0}
        pairs = [cell for node in range(8) for cell in (node, (node + 4) % 8)]
        links = {"nja": 16, "iac": [2] * 8, "ja": pairs, "ihc": [0] * 16, "cl12": 1.0, "hwva": 1.0}
        cells = {"nodes": 8, "nvert": 9, "idomain": IDOMAIN.ravel(), "vertical_offset_tolerance": None}
        flopy.mf6.ModflowGwfdisu(model, **cells, **sizes, **links, **OUTLINES, **PLACE)
    flopy.mf6.ModflowGwfnpf(model, k=K if kind == "disv" else K.ravel())
    flopy.mf6.ModflowGwfic(model)
    simulation.write_simulation(silent=True)
    return simulation


def wells(model):
    """A point in each cell, away from its centre, by FloPy's own placement."""
    x, y = model.modelgrid.get_coords(*np.tile(np.add(CENTRES, (-20, 15)), (2, 1)).T)
    return np.column_stack([x, y, SURFACES[1:].ravel() + 0.5])


@pytest.mark.parametrize(("kind", "shape"), [("disv", (2, 4)), ("disu", (8,))])
def test_unstructured_models(tmp_path, kind, shape):
    model = simulation_of(tmp_path, kind).get_model()
    thickness = -np.diff(SURFACES, axis=0)
    active = IDOMAIN > 0
    for source in (tmp_path / "mfsim.nam", tmp_path / f"m.{kind}", model):
        mesh = hk.read_grid(source)
        true = hk.read_mesh(source, "true")
        assert mesh.shape == shape and np.array_equal(mesh.mask.ravel(), active.ravel())
        assert mesh.locate(wells(model)).tolist() == true.locate(wells(model)).tolist() == list(range(8))
        level = mesh.centres.reshape(2, 4, 3)
        assert level[0] - level[1] == pytest.approx(np.tile([0, 0, thickness[active].mean()], (4, 1)))
        assert level[0, :, :2].tolist() == CENTRES.tolist() and np.ptp(level[0, :, 2]) == 0
        assert true.volumes.ravel() == pytest.approx((AREAS * thickness).ravel())
        assert true.centres[..., 2].ravel() == pytest.approx((SURFACES[1:] + thickness / 2).ravel())
    for source in ("m.nam:K", "m.npf:k"):
        assert np.array_equal(hk.read_field(tmp_path / source, mesh), K.reshape(shape))
    refused(model, "Leave out spacing", spacing=5)


@pytest.mark.parametrize("kind", ["disv", "disu"])
def test_the_grid_file_of_a_run(modflow, tmp_path, kind):
    model = simulation_of(tmp_path, kind).get_model()
    subprocess.run(["mf6"], cwd=tmp_path, check=True, capture_output=True)
    mesh = hk.read_grid(tmp_path / f"m.{kind}.grb")
    assert mesh == hk.read_grid(model) and mesh.locate(wells(model)).tolist() == list(range(8))


def test_modflow_6_runs_on_conditioned_whole_fields(modflow, tmp_path):
    """MODFLOW's own flows show which conductivity it has in each cell of a lopsided quadtree."""
    squares = [(x, y, 100) for x in range(0, 500, 100) for y in range(0, 300, 100) if (x, y) != (100, 200)]
    squares += [(100 + x, 200 + y, 25) for x in range(0, 100, 25) for y in range(0, 100, 25)]
    rings = [[(x, y), (x, y + h), (x + h, y + h), (x + h, y)] for x, y, h in squares]
    numbers = {corner: at for at, corner in enumerate(sorted({corner for ring in rings for corner in ring}))}
    centres = np.mean(rings, axis=1)
    sides = np.array(squares)[:, 2]
    top = 40 + centres[:, 0] / 50
    botm = np.array([top - 4 - centres[:, 1] / 100, 0 * top])
    thickness = np.array([top, botm[0]]) - botm
    ncpl = len(squares)
    simulation = flopy.mf6.MFSimulation(sim_ws=tmp_path, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    cell2d = [[at, *centres[at], 4, *map(numbers.get, ring)] for at, ring in enumerate(rings)]
    vertices = [[at, *corner] for corner, at in numbers.items()]
    sizes = {"nlay": 3, "ncpl": ncpl, "top": top, "botm": [*botm, -1 + 0 * top]}
    flopy.mf6.ModflowGwfdisv(model, **sizes, vertices=vertices, cell2d=cell2d, **PLACE)
    files = [{"filename": f"k_layer{layer}.ref"} for layer in (1, 2, 3)]
    flopy.mf6.ModflowGwfnpf(model, k=files, save_flows=True)
    flopy.mf6.ModflowGwfic(model)
    heads = [[(layer, cell), 100.0 - layer] for layer in range(3) for cell in range(ncpl)]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=heads)
    flopy.mf6.ModflowGwfoc(model, budget_filerecord="m.cbc", saverecord=[("BUDGET", "ALL")])
    simulation.write_simulation(silent=True)

    # The marker: three wells in an L at the top, one of them in a small cell, and one well below.
    places = np.array([(110, 290, 38), (420, 30, 47), (420, 130, 47), (20, 20, 5)])
    points = np.column_stack([*model.modelgrid.get_coords(*places[:, :2].T), places[:, 2]])
    cells = np.array([model.modelgrid.intersect(*point) for point in points])
    marker = [0.2, 3.0, 5.0, 0.5]
    mesh = hk.read_grid(tmp_path / "mfsim.nam")
    kle = hk.solve(mesh, hk.Exponential((150, 150, 20)), 6, data=hk.Data(points, np.log(marker)))
    for field in np.exp(kle.sample(2, seed=1, tail=True)):
        assert [path.name for path in hk.export(tmp_path / "k.ref", mesh, field, overwrite=True)] == [
            file["filename"] for file in files
        ]
        subprocess.run(["mf6"], cwd=tmp_path, check=True, capture_output=True)
        grb = flopy.mf6.utils.MfGrdFile(tmp_path / "m.disv.grb")
        with flopy.utils.CellBudgetFile(tmp_path / "m.cbc") as budget:
            flows = budget.get_data(text="FLOW-JA-FACE")[0].ravel()
        down = -flows[grb.ja == np.repeat(np.arange(3 * ncpl), np.diff(grb.ia)) + ncpl].reshape(2, ncpl)
        # Across a fall in head of 1, area / flow is the sum of thickness / (2 K) of the two cells.
        resistances = sides**2 / down
        lower = resistances[1] - 1 / (2 * field[2])
        seen = thickness / (2 * np.array([resistances[0] - lower, lower]))
        assert seen == pytest.approx(field[:2], rel=1e-6)
        assert seen[tuple(cells.T)] == pytest.approx(marker, rel=1e-6)


def test_modflow_usg_with_its_grid_specification(tmp_path):
    def arrays(values):
        return "".join(f"INTERNAL 1 (FREE) 0\n{' '.join(map(str, row))}\n" for row in values)

    links = arrays([[2] * 8, [1 + cell for node in range(8) for cell in (node, (node + 4) % 8)]])
    sizes = arrays([[4, 4], *SURFACES[:2], *SURFACES[1:], AREAS, AREAS])
    save(tmp_path, f"8 2 16 0 1 4 2 0\n0 0\n{sizes}{links}CONSTANT 1\nCONSTANT 1\n1 1 1 SS\n", "u.disu")
    save(tmp_path, f"FREE UNSTRUCTURED\n{arrays(IDOMAIN)}-999\n{arrays(K)}", "u.bas")
    flow = "".join(f"{arrays([layer])}CONSTANT 1\n" for layer in K)
    save(tmp_path, "0 -999 0 0\n" + "0 0\n" * 2 + "1 1\n" + "0 0\n" * 2 + flow, "u.lpf")
    vertices = "".join(f"{x} {y} {z}\n" for z in (1, 0) for x, y in VERTICES)
    cells = [
        [node + 1, *CENTRES[node % 4], 0, 1 + node // 4, 2 * len(ring), *np.add(ring, 1), *np.add(ring, 10)]
        for node, ring in enumerate(RINGS * 2)
    ]
    lines = "".join(f"{' '.join(map(str, cell))}\n" for cell in cells)
    save(tmp_path, f"UNSTRUCTURED GWF\n8 2 1 1\n18\n{vertices}{lines}", "grid.gsf")
    path = save(tmp_path, "DISU 11 u.disu\nBAS6 12 u.bas\nLPF 13 u.lpf\n", "u.nam")
    mesh = hk.read_mesh(path, "true")
    assert mesh.mask.tolist() == IDOMAIN.ravel().tolist()
    assert mesh.volumes == pytest.approx((AREAS * -np.diff(SURFACES, axis=0)).ravel())
    assert mesh.locate([[250, 150], [250, 150]], layer=[1, 2]).tolist() == [1, 5]
    for name in ("HK", "STRT"):
        assert hk.read_field(f"{path}:{name}", mesh).tolist() == K.ravel().tolist()


def test_values_on_a_layered_mesh(tmp_path):
    simulation_of(tmp_path)
    path = tmp_path / "m.disv"
    path.write_text(
        "".join(line for line in path.open().readlines() if "ORIGIN" not in line and "ANGROT" not in line)
    )
    mesh = hk.read_grid(path, origin=(1000, 0))
    np.save(tmp_path / "a.npy", K)
    np.save(tmp_path / "flat.npy", K.ravel())
    layers = [save(tmp_path, "1 2 3\n4\n", "top.ref"), save(tmp_path, "5\n6\n7\n8\n", "base.ref")]
    for source in (tmp_path / "a.npy", tmp_path / "flat.npy", save(tmp_path, "1 2 3 4 5\n6 7 8\n"), layers):
        assert np.array_equal(hk.read_field(source, mesh), K)
    raster = save(
        tmp_path, "ncols 3\nnrows 2\nxllcorner 1000\nyllcorner -5\ncellsize 110\n1 2 3\n4 5 6\n", "a.asc"
    )
    np.testing.assert_array_equal(hk.read_field(raster, mesh), [[4, 3, 6, np.nan]] * 2)
    ring = [[1200, 120], [1500, 120], [1500, 300], [1200, 300]]
    feature = {"geometry": {"type": "Polygon", "coordinates": [ring]}, "properties": {"zone": 9}}
    outline = save(tmp_path, json.dumps({"type": "Feature", **feature}), "zones.geojson")
    expected = [[np.nan, 9, np.nan, 9], [5, 6, 7, 8]]
    np.testing.assert_array_equal(hk.read_field([outline, layers[1]], mesh), expected)
    np.save(tmp_path / "turned.npy", K.T)
    for source, message in (
        (tmp_path / "turned.npy", "4 x 2 values.*2 x 4"),
        (layers[0], "4 x 1 values|4 values"),
    ):
        with pytest.raises(hk.InputError, match=message):
            hk.read_field(source, mesh)


def test_the_top_serves_every_layer(tmp_path):
    mesh = hk.read_grid(simulation_of(tmp_path).get_model())
    assert "turned 25°" in repr(mesh)
    for source in (tmp_path / "m.nam:top", [tmp_path / "m.nam:TOP"] * 2):
        assert hk.read_field(source, mesh).tolist() == [SURFACES[0].tolist()] * 2
    top = np.array([[11.0, 12, 13], [14, 15, 16]])
    for delr in (10, [10, 20, 30]):
        model = flopy.modflow.Modflow("old", model_ws=tmp_path)
        flopy.modflow.ModflowDis(model, 2, 2, 3, delr=delr, top=top, botm=[5, 0])
        flopy.modflow.ModflowBas(model)
        model.write_input()
        grid = hk.read_grid(tmp_path / "old.nam")
        assert np.array_equal(grid.to_modflow(hk.read_field(tmp_path / "old.nam:TOP", grid)), [top, top])


@pytest.mark.parametrize("suffix", ["txt", "npy"])
@pytest.mark.parametrize("kind", ["disv", "rows"])
@pytest.mark.parametrize(
    ("count", "message"), [(4, "fits one layer.*2 times"), (7, "active cells alone"), (5, "of that shape")]
)
def test_values_that_do_not_fit_the_cells(tmp_path, suffix, kind, count, message):
    grid = hk.Grid((2, 2, 2), mask=IDOMAIN.reshape(2, 2, 2))
    if kind == "disv":
        grid = hk.read_grid(simulation_of(tmp_path).get_model())
    (np.save if suffix == "npy" else np.savetxt)(path := tmp_path / f"zones.{suffix}", np.ones(count))
    with pytest.raises(hk.InputError, match=f"zones must lie on the grid, of 2 x .*{message}"):
        hk.read_field(path, grid, "zones")


def test_a_transposed_array_does_not_blame_the_shape(tmp_path):
    with pytest.raises(hk.InputError, match=r"the grid has 3 x 2 cells.*transposed"):
        hk.read_field(save(tmp_path, "1 1\n2 2\n2 2\n"), hk.Grid((3, 2)))


def test_a_mesh_and_its_values_come_back_from_vtk(tmp_path):
    sizes = "DIMENS\n2 2 2 /\nDXV\n10 30 /\nDYV\n5 7 /\nDZV\n2 6 /\nACTNUM\n1 0 6*1 /\n"
    mesh = hk.read_mesh(save(tmp_path, sizes, "a.grdecl"), "true")
    values = K.reshape(2, 2, 2)
    (path,) = hk.export(tmp_path / "k.vtu", mesh, values)
    assert hk.read_field(path, mesh)[mesh.mask].tolist() == values[mesh.mask].tolist()
    elements = hk.read_mesh(path)
    assert elements.mask.tolist() == [True, False] + [True] * 6
    assert elements.volumes == pytest.approx([100, 300, 140, 420, 300, 900, 420, 1260])


def test_values_come_back_from_polyhedra(tmp_path):
    vertices = [
        [0, -30, 50],
        *OUTLINES["vertices"][1:3],
        [3, 220, 100],
        *OUTLINES["vertices"][4:],
    ]  # a pentagon
    cells = flopy.discretization.VertexGrid(vertices, OUTLINES["cell2d"][:4], SURFACES[0], SURFACES[1:])
    mesh = hk.read_grid(cells)
    (path,) = hk.export(tmp_path / "k.vtu", mesh, K)
    assert hk.read_field(path, mesh).tolist() == K.tolist()
    refused(path, "general polyhedra")


def test_modelgrids_with_no_elevations_are_flat():
    kinds = flopy.discretization
    assert hk.read_grid(kinds.StructuredGrid(np.ones(2), np.ones(3))) == hk.Grid((3, 2), spacing=1)
    cells = kinds.VertexGrid(OUTLINES["vertices"], OUTLINES["cell2d"][:4])
    assert hk.read_grid(cells) == hk.Mesh(CENTRES, AREAS)
    refused(kinds.UnstructuredGrid(), "does not say where its cells are")


def test_a_deck_as_a_mesh(tmp_path):
    sizes = "DIMENS\n2 2 2 /\nDXV\n10 30 /\nDYV\n5 5 /\nDZ\n0 3*2 4*6 /\nTOPS\n100 110 100 110 /\n"
    path = save(tmp_path, sizes, "a.grdecl")
    assert hk.read_mesh(path).n_active == 8
    with pytest.warns(hk.KLEWarning, match="1 active cells with no volume"):
        mesh = hk.read_mesh(path, distances="true")
    assert not mesh.mask[0, 0, 1] and mesh.centres[1, 0].tolist() == [[25, 2.5, -115], [25, 2.5, -111]]
    np.save(tmp_path / "flat.npy", K.ravel())
    for source in (save(tmp_path, "1 2 3 4 5\n6 7 8\n"), tmp_path / "flat.npy"):
        assert hk.read_field(source, mesh)[:, :, ::-1].T.ravel().tolist() == K.ravel().tolist()
    assert hk.read_mesh(path, origin=(70, 80)).points()[0, 0, 0].tolist() == [75, 82.5, -103]
    refused(path, "Did you mean 'layers'", distances="layer")


@pytest.mark.parametrize("layers", [1, 2])
def test_equal_cells_give_the_grids_expansion(tmp_path, layers):
    path = save(tmp_path, ESRI, "a.asc")
    source, options = (path, {}) if layers == 1 else ([path, path], {"spacing": (12.5, 12.5, 3)})
    grid = hk.read_grid(source, **options, rotation=30)
    mesh = hk.read_mesh(source, **options, rotation=30)
    assert isinstance(mesh, hk.Mesh) and mesh.points() == pytest.approx(grid.points())
    assert mesh.n_active == layers * MASK.sum()
    ours, theirs = (hk.solve(cells, hk.Exponential(20), 4).eigenvalues for cells in (mesh, grid))
    assert ours == pytest.approx(theirs, rel=1e-6)


@pytest.mark.parametrize("suffix", [".vtu", ".msh", ".inp"])
def test_finite_elements(tmp_path, monkeypatch, suffix):
    points = [(0, 0, 0), (4, 0, 0), (4, 2, 0), (0, 2, 0), (7, 0, 0), (7, 2, 0)]
    blocks = [("line", [(0, 1)]), ("quad", [(0, 1, 2, 3)]), ("triangle", [(1, 4, 2), (4, 5, 2)])]
    data = {"zone": [[9.0], [1.0], [2.0, 0.0]], "k": [[9.0], [5.0], [6.0, 7.0]]} if suffix == ".vtu" else {}
    path = tmp_path / f"m{suffix}"
    meshio.Mesh(np.array(points, float), blocks, cell_data=data).write(path, {".msh": "gmsh22"}.get(suffix))
    mesh = hk.read_mesh(path)
    assert mesh == hk.read_grid(path) and mesh.volumes.tolist() == [8, 3, 3]
    assert mesh.locate([[3.9, 1.9], [4.1, 1.9], [6.9, 0.2], [8, 1]]).tolist() == [0, 1, 2, -1]
    if data:
        assert hk.read_field(path, mesh, "zones").tolist() == [1, 2, 0]
        assert hk.read_field(f"{path}:K", mesh).tolist() == [5, 6, 7]
        assert hk.read_mesh(f"{path}:zone").mask.tolist() == [True, True, False]
        refused(f"{path}:rock", "has the cell data zone, k")
        refused(save(tmp_path, path.read_bytes()[:200], "cut.vtu"), "meshio cannot read...cut.vtu")
    without_libraries(monkeypatch)
    refused(path, "pip install meshio")
