"""Images and polygons: the masks that are rasterised."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib.path import Path as Outline
from PIL import Image

import hpc_kle as hk
from hpc_kle.geometry.base import Placement
from hpc_kle.geometry.layers import Layers
from hpc_kle.geometry.plans import Rectangles
from tests.formats.support import MASK, ROWS, refused, save, without_libraries

PIXELS = np.array([row.split() for row in ROWS]) == "1"
SQUARE = [[0, 0], [4, 0], [4, 4], [0, 4], [0, 0]]
HOLE = [[1, 2], [2, 2], [2, 3], [1, 3], [1, 2]]


def picture(inside, outside, dtype=np.uint8):
    return Image.fromarray(np.array([outside, inside], dtype)[PIXELS * 1])


@pytest.mark.parametrize(
    ("image", "name"),
    [
        (picture(255, 0).convert("1"), "m.png"),
        (picture(1, 0), "m.bmp"),
        (picture(40_000, 300, np.uint16), "m.png"),
        (picture(200, 10), "m.tif"),
        (picture((0, 0, 200), (0, 0, 0)), "m.PNG"),
        (picture((255, 255, 0), (60, 0, 0)).quantize(2), "m.gif"),
        (picture((0, 0, 0, 255), (255, 255, 255, 0)), "m.png"),
        (picture((255, 255, 255, 255), (0, 0, 0, 255)), "m.png"),
        (picture(255, 0), "m.jpg"),
    ],
)
def test_opaque_or_bright_is_active_and_the_top_is_north(tmp_path, image, name):
    image.save(tmp_path / name)
    assert np.array_equal(hk.read_grid(tmp_path / name).mask, MASK)
    assert np.array_equal(hk.read_grid(tmp_path / name, invert=True).mask, ~MASK)


def test_images_are_resampled_by_area(tmp_path):
    large = np.kron(PIXELS, np.ones((9, 9), bool))
    large[4::9, 4::9] ^= True  # a speck at each cell's centre must not decide it
    Image.fromarray(large).save(tmp_path / "m.png")
    assert np.array_equal(hk.read_grid(tmp_path / "m.png", shape=(5, 4)).mask, MASK)


def test_a_photo_is_turned_as_viewers_turn_it(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    picture(255, 0).transpose(Image.Transpose.ROTATE_90).save(tmp_path / "m.png", exif=exif)
    assert np.array_equal(hk.read_grid(tmp_path / "m.png").mask, MASK)


def test_unusable_images_are_refused(tmp_path):
    image = picture(255, 0)
    path = tmp_path / "m.tif"
    image.save(path, save_all=True, append_images=[image])
    refused(path, "2 images")
    refused(path, "5 x 4 x 2...two sizes", shape=(5, 4, 2))
    refused(save(tmp_path, "text", "m.png"), "Cannot read the image")
    refused(save(tmp_path, "P4 90000 90000\n", "m.pbm"), "8100000000 pixels")


@pytest.mark.parametrize("name", ["broccoli", "sponge", "pretzel", "piggy-bank"])
def test_the_silhouettes_are_shapes_on_an_inactive_ground(name):
    mask = hk.read_grid(Path(__file__).parents[3] / f"jobs/masks/{name}.png", shape=(64, 64)).mask
    assert 0.3 < mask.mean() < 0.7 and not mask[::63, ::63].any()


def polygon(*rings):
    return {"type": "Polygon", "coordinates": rings}


def test_polygons_keep_their_holes_and_their_place(tmp_path):
    path = save(tmp_path, json.dumps(polygon(*(np.add([SQUARE, HOLE], (500, 70)).tolist()))), "m.geojson")
    grid = hk.read_grid(path, shape=(4, 4))
    assert (grid.spacing, grid.origin, np.argwhere(~grid.mask).tolist()) == ((1, 1), (500, 70), [[1, 2]])
    assert hk.read_grid(path, spacing=1) == grid
    assert hk.read_grid(path, spacing=1.5).shape == (3, 3)
    wider = hk.read_grid(path, spacing=1, origin=(499, 70), extent=(6, 4))
    assert np.array_equal(wider.mask, np.pad(grid.mask, ((1, 1), (0, 0))))


def test_degrees_get_a_warning_and_the_error_blames_the_spacing(tmp_path):
    path = save(tmp_path, json.dumps(polygon(np.add(np.divide(SQUARE, 20), (10, 60)).tolist())), "m.geojson")
    with pytest.warns(hk.KLEWarning, match="longitude and latitude.*ogr2ogr"):
        refused(path, "measure 0.2 x 0.2...smaller spacing", spacing=500)
    with warnings.catch_warnings(action="error"):
        assert hk.read_grid(path, shape=(2, 2), crs="local").crs is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["m.shp", "m.gpkg"])
def test_shapefiles_and_geopackages_are_as_geojson(tmp_path, monkeypatch, name):
    raw = pytest.importorskip("pyogrio.raw")
    rings = np.add([SQUARE, HOLE], (500000.123456789, 6e6)).tolist()
    feature = {"type": "Feature", "properties": {"rock": 3, "k": 0.5}, "geometry": polygon(*rings)}
    plain = save(tmp_path, json.dumps(feature), "m.geojson")
    path = tmp_path / name
    about, _, shapes, columns = raw.read(plain)
    options = {"geometry_type": "Polygon", "crs": "EPSG:25832"}
    raw.write(path, shapes, columns, about["fields"], **options)
    grid = hk.read_grid(path, spacing=1)
    assert grid == hk.read_grid(plain, spacing=1) and (grid.n_active, grid.crs) == (15, "EPSG:25832")
    np.testing.assert_array_equal(hk.read_field(f"{path}:rock", grid), np.where(grid.mask, 3, np.nan))
    if name == "m.gpkg":
        raw.write(path, shapes, columns, about["fields"], layer="other", **options)
        refused(path, "layers m, other...m.gpkg:m", spacing=1)
        assert hk.read_grid(f"{path}:other", spacing=1) == grid
        assert np.nanmax(hk.read_field(f"{path}:other:k", grid)) == 0.5
    refused(save(tmp_path, "junk", f"bad{path.suffix}"), "Cannot read the outline", spacing=1)
    without_libraries(monkeypatch)
    refused(path, "pip install pyogrio", spacing=1)


def test_polygons_land_in_the_cells_of_a_rotated_grid(tmp_path):
    feature = {"type": "Feature", "properties": {"zone": 3}, "geometry": polygon(SQUARE)}
    grid = hk.Grid((2, 2), spacing=4, origin=(8, 0), rotation=90)
    values = hk.read_field(save(tmp_path, json.dumps(feature)), grid)
    np.testing.assert_array_equal(values, [[np.nan, 3], [np.nan, np.nan]])


def test_features_are_united(tmp_path):
    shifted = [[x + 2, y, 9.0] for x, y in SQUARE[:-1]]  # overlapping, unclosed and with heights
    geometries = [polygon(SQUARE, HOLE), {"type": "MultiPolygon", "coordinates": [[shifted]]}, None]
    geometries.append({"type": "Point", "coordinates": [99, 99]})
    features = [{"type": "Feature", "geometry": geometry} for geometry in geometries]
    path = save(tmp_path, json.dumps({"type": "FeatureCollection", "features": features}).encode("utf-16"))
    grid = hk.read_grid(path, spacing=1)
    assert grid.shape == (6, 4) and np.argwhere(~grid.mask).tolist() == [[1, 2]]


def test_a_jagged_polygon_agrees_with_matplotlib(tmp_path):
    turn = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    ring = np.random.default_rng(0).uniform(1, 5, (40, 1)) * np.c_[np.cos(turn), np.sin(turn)]
    grid = hk.read_grid(save(tmp_path, json.dumps(polygon(ring.tolist()))), shape=(37, 29))
    centres = np.stack(np.meshgrid(*grid.centres(), indexing="ij"), axis=-1).reshape(-1, 2)
    assert np.array_equal(grid.mask.ravel(), Outline(ring).contains_points(centres))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (polygon(SQUARE), {}, "Give shape"),
        (polygon(SQUARE), {"spacing": 1e-9}, "limit"),
        (polygon(*SQUARE), {"spacing": 1}, "not valid GeoJSON"),
        ({"type": "LineString", "coordinates": SQUARE}, {"spacing": 1}, "no Polygon"),
        ('{"type":\n,}', {"spacing": 1}, "line 2"),
    ],
)
def test_unusable_polygons_are_refused(tmp_path, content, options, message):
    refused(save(tmp_path, content if isinstance(content, str) else json.dumps(content)), message, **options)


def zone_file(folder, ring, **members):
    feature = {
        "type": "Feature",
        "properties": {"zone": 7},
        "geometry": {"type": "Polygon", "coordinates": ring},
    }
    return save(folder, json.dumps({"type": "FeatureCollection", "features": [feature], **members}), "z.json")


def test_polygons_that_lie_elsewhere_get_a_warning(tmp_path):
    path = zone_file(tmp_path, [SQUARE], crs={"properties": {"name": "urn:ogc:def:crs:EPSG::25833"}})
    with pytest.warns(hk.KLEWarning, match="in EPSG:25833, but the grid in EPSG:25832"):
        hk.read_field(path, hk.Grid((4, 4), spacing=1, crs="EPSG:25832"))
    with pytest.warns(hk.KLEWarning, match=r"cover no cell.*\[4.0, 4.0\].*\[900.0, 900.0\]"):
        hk.read_field(path, hk.Grid((4, 4), spacing=1, origin=900))


def test_polygons_cover_the_true_centres_of_a_models_cells(tmp_path):
    columns = Rectangles(np.geomspace(0.1, 3, 12), np.geomspace(2, 0.1, 9))
    cells = Layers(
        columns,
        np.array([2, 1])[:, None, None],
        np.array([1, 0])[:, None, None],
        Placement.turned((1, -1), 25),
    )
    grid = hk.Grid((12, 9, 2)).with_geometry(cells)
    points = grid.points()[..., :2].reshape(-1, 2)
    inside = Outline(SQUARE).contains_points(points) & ~Outline(HOLE).contains_points(points)
    assert 0 < inside.sum() < Outline(SQUARE).contains_points(points).sum() < len(points)
    values = hk.read_field(zone_file(tmp_path, [SQUARE, HOLE]), grid)
    np.testing.assert_array_equal(values.ravel(), np.where(inside, 7, np.nan))
