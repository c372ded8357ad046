"""Rasters, which rasterio reads."""

import numpy as np
import pytest
from PIL import Image

import hpc_kle as hk
from hpc_kle.formats.readers.rasters import warn_of_other_crs
from tests.formats.support import MASK, ROWS, refused, save, without_libraries

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("error::hpc_kle.KLEWarning")
PIXELS = np.array([row.split() for row in ROWS]) == "1"
GRID = hk.Grid((5, 4), spacing=10, origin=(100, 200), mask=MASK)


def write(path, *bands, transform=(10, 0, 100, 0, -10, 240), **options):
    size = {"width": 5, "height": 4, "count": len(bands), "dtype": bands[0].dtype}
    with rasterio.open(path, "w", transform=rasterio.Affine(*transform), **size, **options) as file:
        file.write(np.array(bands))
    return path


@pytest.mark.parametrize(
    ("name", "dtype", "nodata"), [("m.tif", "f8", -9999), ("m.tif", "u1", 255), ("m.img", "f4", 1e20)]
)
def test_nodata_and_place(tmp_path, monkeypatch, name, dtype, nodata):
    path = write(tmp_path / name, np.where(PIXELS, 3, nodata).astype(dtype), nodata=nodata, crs="EPSG:25832")
    grid = hk.read_grid(path)
    assert grid == GRID and "25832" in grid.crs
    np.testing.assert_array_equal(hk.read_field(path, grid), np.where(MASK, 3, np.nan))
    without_libraries(monkeypatch)
    refused(path, "pip install rasterio")


def test_a_world_file_or_floating_point_makes_a_tiff_a_raster(tmp_path):
    Image.fromarray(np.where(PIXELS, 1, 255).astype("u1")).save(tmp_path / "m.tif", tiffinfo={42113: "255"})
    save(tmp_path, "10\n0\n0\n-10\n105\n235\n", "m.tfw")
    assert hk.read_grid(tmp_path / "m.tif") == GRID
    Image.fromarray((PIXELS * np.arange(1, 6)).astype("f4")).save(tmp_path / "f.tif")
    assert hk.read_grid(tmp_path / "f.tif") == hk.Grid((5, 4), mask=MASK)


def test_a_picture_uses_its_world_file_when_told(tmp_path):
    Image.fromarray(PIXELS.astype("u1")).save(tmp_path / "m.png")
    save(tmp_path, "10\n0\n0\n-10\n105\n235\n", "m.pgw")
    with pytest.warns(hk.KLEWarning, match="without its world file"):
        assert hk.read_grid(tmp_path / "m.png") == hk.Grid((5, 4), mask=MASK)
    assert hk.read_grid(tmp_path / "m.png:1") == GRID


def test_transforms(tmp_path):
    path = tmp_path / "m.tif"
    values = PIXELS.astype("u1")
    assert hk.read_grid(write(path, values[::-1], transform=(10, 0, 100, 0, 10, 200))) == GRID
    turned = hk.read_grid(write(path, values, transform=(0, 10, 60, 10, 0, 200)))
    assert turned == hk.Grid((5, 4), spacing=10, origin=(100, 200), rotation=90, mask=MASK)
    with pytest.raises(hk.InputError, match="rotated by 90"):
        hk.read_field(path, GRID)
    refused(write(path, values, transform=(10, 3, 100, 0, -10, 240)), "not rectangles")
    with pytest.warns(hk.KLEWarning, match="longitude and latitude"):
        hk.read_grid(write(path, values, transform=(10, 0, 0, 0, -10, 40), crs="EPSG:4326"))


def test_bands_are_chosen_or_are_layers(tmp_path):
    path = write(tmp_path / "m.tif", PIXELS.astype("u1"), np.ones((4, 5), "u1"))
    refused(path, "2 bands...m.tif:1...(5, 4, 2)")
    refused(f"{path}:3", "no band '3'")
    assert hk.read_grid(f"{path}:1") == GRID
    assert np.array_equal(hk.read_grid(path, shape=(5, 4, 2), spacing=10).mask[:, :, 1], MASK)
    refused(save(tmp_path, path.read_bytes()[:60], "cut.tif"), "Cannot read the raster")


@pytest.mark.parametrize("mark", [np.finfo("f4").min, 9.969209968386869e36])
def test_a_huge_mark_is_no_data_even_if_it_is_not_declared(tmp_path, mark):
    assert hk.read_grid(write(tmp_path / "m.tif", np.where(PIXELS, 3, mark).astype("f4"))) == GRID


@pytest.mark.parametrize("dialect", ["WKT1_GDAL", "WKT2_2019", "WKT1_ESRI"])
def test_coordinate_systems_are_compared_however_they_are_written(tmp_path, dialect):
    own, other = (rasterio.CRS.from_epsg(code).to_wkt(version=dialect) for code in (25832, 25833))
    warn_of_other_crs(tmp_path, own, "EPSG:25832")
    with pytest.warns(hk.KLEWarning, match="in EPSG:25833, but the grid in EPSG:25832"):
        warn_of_other_crs(tmp_path, other, "epsg:25832")
