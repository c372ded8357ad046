"""Exports, resampling and pictures of true cells, on grids and on meshes."""

import meshio
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy.spatial import Voronoi

import hpc_kle as hk
from hpc_kle.geometry.base import Placement
from hpc_kle.geometry.corner_points import CornerPoints
from hpc_kle.geometry.elements import Elements
from hpc_kle.geometry.layers import Layers, Prisms
from hpc_kle.geometry.plans import Polygons, Rectangles
from hpc_kle.geometry.search import hexahedron_volumes, signed_areas
from tests.cli.test_field_commands import cli
from tests.geometry.support import (
    FEET,
    corner_points,
    layered,
    mesh_of,
    polygon_layers,
    quadtree,
    solids,
    surfaces,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::hpc_kle.KLEWarning")
MIRRORED = Placement((1000, 5000), (1, 0), (0, -1), 0.3048, "feet")
KERNEL = hk.Exponential(100)


def uneven():
    z = surfaces(*np.meshgrid([45.0, 95, 200], [190.0, 90]))
    return mesh_of(Layers(Rectangles([90, 10, 200], [20, 180]), z[:-1], z[1:], FEET))


def voronoi():
    """Two layers of cells with four to eight sides."""
    diagram = Voronoi(np.random.default_rng(0).random((30, 2)) * 300)
    inside = [ring for ring in diagram.regions if ring and -1 not in ring]
    inside = [ring for ring in inside if np.ptp(diagram.vertices[ring], axis=0).max() < 150]
    return Layers(Polygons(diagram.vertices, inside), [[9], [4]], [[4], [0]], MIRRORED)


def prisms():
    vertices, corners = quadtree()
    return mesh_of(Prisms(Polygons(vertices, corners[:8] * 2), np.repeat([9, 4], 8), np.repeat([4, 0], 8)))


def plan():
    vertices, corners = quadtree()
    return mesh_of(Elements(vertices, [("polygon", corners[:8]), ("triangle", corners[8:])], FEET))


MODELS = {
    "layers": lambda: layered(FEET, mask=(layered().geometry.volumes() > 0).reshape(6, 4, 3)),
    "uneven": uneven,
    "disv": lambda: mesh_of(polygon_layers(FEET)),
    "voronoi": lambda: mesh_of(voronoi()),
    "disu": prisms,
    "corner points": lambda: mesh_of(corner_points(placement=FEET, mirrored=True)),
    "polygons": plan,
    "solids": lambda: mesh_of(solids()),
    "centres": lambda: hk.Mesh(hk.Grid((5, 4), spacing=(10, 20)).points()),
}


@pytest.fixture(params=MODELS)
def grid(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return MODELS[request.param]()


def numbered(grid):
    """A field that holds each cell's place in the model's order, from 1."""
    return 1.0 + grid.true_cells().from_model(np.arange(grid.mask.size)).reshape(grid.shape)


def test_tables_and_vtu_have_each_value_at_its_cell_in_the_model_s_order(grid):
    field = np.where(grid.mask, numbered(grid), np.nan)
    order = grid.true_cells().model_order()
    active = grid.mask.ravel()[order]
    (table,) = map(pd.read_csv, hk.export("k.csv", grid, field, name="k"))
    np.testing.assert_array_equal(table.k[active], np.flatnonzero(active) + 1)
    np.testing.assert_array_equal(grid.locate(table[active].iloc[:, :-1]), order[active])
    np.testing.assert_array_equal(np.load(*hk.export("k.npy", grid, [field] * 2)), [field] * 2)

    mesh = meshio.read(*hk.export("k.vtu", grid, field, name='"k" <&>'))
    values = np.concatenate(mesh.cell_data['"k" <&>'])
    cells = [np.unique(np.hstack(cell)) for block in mesh.cells for cell in block.data]
    middles = np.array([mesh.points[cell].mean(axis=0) for cell in cells])[~np.isnan(values), : grid.ndim]
    np.testing.assert_array_equal(field.ravel()[grid.locate(middles)], values[~np.isnan(values)])
    assert np.array_equal(values, table.k, equal_nan=True)
    assert np.array_equal(np.concatenate(mesh.cell_data["vtkGhostType"]) > 0, np.isnan(values))


def test_the_faces_of_cells_in_vtu_point_outwards(tmp_path):
    for name, geometry in (
        ("hexahedra", corner_points(placement=MIRRORED)),
        ("prisms", voronoi()),
    ):
        mesh = meshio.read(*hk.export(tmp_path / f"{name}.vtu", mesh_of(geometry)))
        total = 0
        for block in mesh.cells:
            if block.type == "hexahedron":
                total += hexahedron_volumes(mesh.points[block.data]).sum()
                continue
            for faces in block.data:  # by the divergence theorem, along each axis in turn
                rings = [mesh.points[face] - mesh.points[faces[0][0]] for face in faces]
                for axis in range(3):
                    others = [(axis + 1) % 3, (axis + 2) % 3]
                    total += sum(r[:, axis].mean() * signed_areas(r[None][..., others])[0] for r in rings) / 3
        assert total == pytest.approx(geometry.volumes().sum() * 0.3048**2)


@pytest.mark.parametrize(
    ("grid", "shape", "files"),
    [("uneven", (3, 2, 3), 3), ("disv", (3, 10), 3), ("disu", (16,), 1), ("centres", (20,), 1)],
    indirect=["grid"],
)
def test_modflow_arrays_keep_the_model_s_order(grid, shape, files):
    expected = np.arange(1, grid.mask.size + 1).reshape(shape) * grid.to_modflow(grid.mask)
    np.testing.assert_array_equal(grid.to_modflow([numbered(grid)] * 2), [expected] * 2)
    paths = hk.export("k.ref", grid, numbered(grid))
    assert len(paths) == files
    np.testing.assert_array_equal(np.ravel([np.loadtxt(path) for path in paths]), expected.ravel())
    for suffix in ("asc", "tif", "nc", "vti"):
        with pytest.raises(hk.InputError, match=r"would need equal cells.*resample"):
            hk.export(f"k.{suffix}", grid, numbered(grid))


@pytest.mark.parametrize("grid", ["layers", "uneven", "corner points"], indirect=True)
def test_grdecl_holds_the_true_corners_and_the_values_in_their_order(grid):
    parser = pytest.importorskip("opm.io.parser")
    field = numbered(grid)
    paths = hk.export("grid.grdecl", grid) + hk.export("k.grdecl", grid, field, name="PERMX")
    deck = parser.Parser().parse_string("".join(path.read_text() for path in paths))
    arrays = {name: deck[name].get_raw_array() for name in ("COORD", "ZCORN", "PERMX")}
    on_y, origin, on_x = deck["MAPAXES"].get_raw_array().reshape(3, 2)
    axes = [(point - origin) / np.hypot(*(point - origin)) for point in (on_x, on_y)]
    assert [deck[name][0][0].get_str(0) for name in ("GRIDUNIT", "MAPUNITS")] == ["FEET", "METRES"]
    written = CornerPoints(grid.shape, arrays["COORD"], arrays["ZCORN"], Placement(origin, *axes, 0.3048))
    np.testing.assert_allclose(written.points(), grid.points().reshape(-1, 3), rtol=0, atol=1e-6)
    np.testing.assert_array_equal(written.from_model(arrays["PERMX"]), field * grid.mask)
    np.testing.assert_array_equal(written.from_model(deck["ACTNUM"].get_int_array()), grid.mask)
    with pytest.raises(hk.InputError, match="rows and columns"):
        hk.export("other.grdecl", prisms())


@pytest.mark.parametrize("placement", [FEET, MIRRORED, Placement((1000, 5000), factor=0.3048)])
def test_rasters_of_a_model_in_feet_lie_on_the_map(tmp_path, placement):
    grid = layered(placement)
    field = numbered(grid)
    points = grid.points()[..., 2, :2].reshape(-1, 2)
    for suffix in ("tif", "asc")[: 1 + (placement is not FEET)]:
        with rasterio.open(hk.export(tmp_path / f"k.{suffix}", grid, field)[0]) as file:
            assert [values[0] for values in file.sample(points)] == field[..., 2].ravel().tolist()
            assert file.res == pytest.approx((15.24, 15.24))
    kle = hk.solve(grid, KERNEL, 1)
    with xr.open_dataset(*hk.export(tmp_path / "k.nc", grid, kle.mode(0), name="k")) as file:
        for array in (file.k, kle.to_xarray().modes[0]):
            table = array[-1].to_dataframe().reset_index()
            np.testing.assert_array_equal(
                kle.mode(0).ravel()[grid.locate(table[["x", "y"]], 1)], table[array.name]
            )


def test_a_raster_of_uneven_cells_warns(tmp_path):
    with pytest.warns(hk.KLEWarning, match="holds equal cells"):
        hk.export(tmp_path / "k.tif", hk.Grid((3, 1)).with_geometry(Layers(Rectangles([1, 1, 50], [1]))))


@pytest.mark.parametrize(
    ("grid", "axes"),
    [("uneven", ("layer", "row", "column")), ("disv", ("layer", "cell")), ("polygons", ("cell",))],
    indirect=["grid"],
)
def test_xarray_has_the_model_s_axes(grid, axes):
    kle = hk.solve(grid, KERNEL, 2)
    modes = kle.to_xarray().modes
    assert modes.dims == ("mode", *axes)
    np.testing.assert_array_equal(modes[1], grid.to_modflow(kle.mode(1), np.nan))
    np.testing.assert_array_equal(
        modes.x.where(modes[1].notnull()), grid.to_modflow(grid.points()[..., 0], np.nan)
    )


def test_resampling_from_and_to_the_cells(grid):
    field = np.where(grid.mask, numbered(grid), np.nan)
    points = grid.points()[grid.mask]
    for how in ("cell", "linear"):
        np.testing.assert_allclose(hk.resample(grid, field, points, how), field[grid.mask], atol=1e-6)
        np.testing.assert_allclose(hk.resample(grid, [field], grid, how), [field], atol=1e-6)
        assert np.isnan(
            hk.resample(grid, field, [points[0], points[0] + 1e4, points[0] * np.nan], how)[1:]
        ).all()
    low, high = grid.bounds()
    box = hk.Grid((9,) * grid.ndim, high - low + 2, origin=low - 1)
    expected = np.append(field, np.nan)[grid.locate(box.points().reshape(-1, grid.ndim))]
    np.testing.assert_array_equal(hk.resample(grid, field, box).ravel(), expected)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_linear_interpolation_on_a_mesh_is_exact_for_a_plane(ndim):
    rng = np.random.default_rng(0)
    sides = np.array([100, 100, 1][:ndim])
    mesh = hk.Mesh(rng.random((300, ndim)) * sides)
    points = rng.uniform(0.3, 0.7, (50, ndim)) * sides
    slope = np.arange(1, ndim + 1)
    np.testing.assert_allclose(hk.resample(mesh, mesh.centres @ slope, points, "linear"), points @ slope)


def test_linear_interpolation_on_a_model_follows_its_layers():
    grid = layered()
    layers = np.broadcast_to([3.0, 2, 1], grid.shape)
    # The top layer reaches from 96.25 to 90.75 there, and the next one on to 80.25.
    found = hk.resample(grid, layers, [[25, 25, z] for z in (96, 93.5, 90.75, 88.125)], "linear")
    np.testing.assert_allclose(found, [1, 1, 1.5, 1.75])


def test_means_between_a_quadtree_and_a_grid():
    mesh = mesh_of(Layers(Polygons(*quadtree())))
    box = hk.Grid((3, 2), spacing=100)
    mesh = hk.Mesh(mesh.centres[0], mesh.volumes[0]).with_geometry(mesh.geometry)
    means = hk.resample(mesh, np.arange(10.0), box, "mean")
    np.testing.assert_allclose(means, [[0, 2], [1, 5.5], [8.5, 3]], atol=0.01)
    fine = hk.Grid((12, 8), spacing=25)
    np.testing.assert_allclose(
        hk.resample(fine, fine.points()[..., 0], mesh, "mean")[:8], mesh.centres[:8, 0]
    )
    np.testing.assert_allclose(
        hk.resample(mesh, np.arange(10.0), fine, "mean")[4:8:2, 4:8:2], [[4, 5], [6, 7]]
    )


def drawn_at(figure, ax, points):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    x, y = ax.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][y, x]


def marked(ax, gid):
    return next(artist for artist in ax.get_children() if artist.get_gid() == gid)


def test_a_plan_shows_each_value_at_its_true_place(grid):
    layer = 1 if grid.true_cells().n_layers else None
    if grid.ndim == 3 and not layer:
        grid = plan()
    field = numbered(grid)
    shown = grid.mask & (not layer or grid.geometry.layers().reshape(grid.shape) == 1)
    figure = hk.plots.fields(grid, field, layer=layer)
    ax = figure.axes[0]
    expected = (ax.images or ax.collections)[0].to_rgba(field[shown], bytes=True)
    np.testing.assert_allclose(drawn_at(figure, ax, grid.points()[shown][:, :2]), expected, atol=1)


def test_sections_cut_the_true_cells():
    grid = mesh_of(corner_points(fan=0.3))
    field = numbered(grid)
    figure = hk.plots.fields(grid, field, at=grid.points()[2, 1, 0])
    plan, section = figure.axes[:2]
    assert plan.get_title() == "field, layer 3"
    cut = marked(section, "cells")
    middles = np.array([np.unique(path.vertices, axis=0).mean(axis=0) for path in cut.get_paths()])
    frame = grid.geometry.frame
    points = frame.to_map(np.insert(middles, 1, frame.to_model(grid.points()[2, 1, 0])[1], axis=1))
    assert len(points) >= 12
    np.testing.assert_array_equal(field.ravel()[grid.locate(points)], cut.get_array())


@pytest.mark.parametrize("grid", ["layers", "disv"], indirect=True)
def test_every_picture_of_a_layer_marks_its_own_wells(grid):
    xy = FEET.to_map(np.array([[30.0, 40], [120, 160], [260, 150]]))
    zones = 1 + (FEET.to_model(grid.points())[..., 0] > 100)
    data = hk.Data(xy, [0.1, 0.2, 0.3], layer=[3, 1, 3])
    kle = hk.solve(grid, KERNEL, 2, data=data, zones=zones, scale=zones)
    pictures = (hk.plots.modes, hk.plots.variance, hk.plots.kriged, hk.plots.zones, hk.plots.scale)
    for figure in [
        hk.plots.mask(grid, data=data, zones=zones, layer=3),
        *(draw(kle, layer=3) for draw in pictures),
    ]:
        ax = figure.axes[0]
        np.testing.assert_allclose(marked(ax, "data").get_offsets(), xy[[0, 2]], rtol=1e-12)
        np.testing.assert_allclose(FEET.to_model(np.array(marked(ax, "zones").get_segments()))[..., 0], 100)
        assert ax.get_title().endswith("layer 3") and not len(marked(ax, "near").get_offsets())


def test_a_layer_of_a_box_and_mistakes():
    box = hk.Grid((4, 3, 2), spacing=1)
    values = np.arange(24.0).reshape(4, 3, 2)
    ax, _ = hk.plots.fields(box, values, layer=1, data=hk.Data([[1.2, 2.5]] * 2, [1, 2], layer=[1, 2])).axes
    np.testing.assert_array_equal(ax.images[0].get_array().T, values[..., 1])
    np.testing.assert_allclose(marked(ax, "data").get_offsets(), [[1.2, 2.5]])
    for grid, where, message in [
        (box, {"layer": 3}, "has 2 layers"),
        (box, {"layer": 1, "at": (1, 1, 1)}, "only one"),
        (mesh_of(solids()), {"layer": 1}, "no layers"),
        (mesh_of(solids()), {"at": (9, 9, 9)}, "in one of the cells"),
    ]:
        with pytest.raises(hk.InputError, match=message):
            hk.plots.mask(grid, **where)


def test_a_mesh_of_one_axis_is_a_line():
    (line,) = hk.plots.fields(hk.Mesh([3.0, 1, 10]), [30, 10, 100]).axes[0].lines
    assert line.get_xydata().tolist() == [[1, 10], [3, 30], [10, 100]]


@pytest.mark.parametrize("grid", ["disv"], indirect=True)
def test_the_commands(grid):
    well = grid.points()[2, 4]
    kle = hk.solve(grid, KERNEL, 25, data=hk.Data([well], [1.5]))
    kle.save("kle.h5")
    np.save("wells.npy", [well])
    cli("sample kle.h5 --count 2 --seed 1 --out fields.h5")
    cli("export fields.h5 --out k.ref")
    np.testing.assert_allclose(np.loadtxt("k_0001_layer3.ref"), kle.sample(2, 1)[1, 2], rtol=1e-9)
    cli("export fields.h5 --points wells.npy --out at.npy")
    np.testing.assert_allclose(np.load("at.npy"), 1.5)
    cli("export kle.h5 --what variance --out variance.vtu")
    cli("plot fields.h5 --layer 3 --out fields.png")
    assert "resample" in cli("export fields.h5 --out k.tif", 2)
    assert "has 3 layers" in cli("plot kle.h5 --layer 4 --out modes.png", 2)
