"""Grids that lie on a map, read back by each format's own reader. A cell's value spells where it lies."""

import sys

import numpy as np
import pytest

import hpc_kle as hk
from tests.cli.test_field_commands import cli
from tests.formats.support import MASK

pytestmark = pytest.mark.filterwarnings("error::hpc_kle.KLEWarning")
CRS = "EPSG:25832"


def placed(rotation=30.0, layers=True, crs=CRS):
    mask = np.dstack([MASK | True, MASK]) if layers else MASK
    box = {"spacing": (10, 20, 2)[: mask.ndim], "origin": (500, 7000, -4)[: mask.ndim]}
    return hk.Grid(mask.shape, mask=mask, rotation=rotation, crs=crs, **box)


def code(x, y, z=0.0):
    return x + 1000 * y + z / 8


def centres(grid):
    x, y, *z = np.meshgrid(*grid.centres(), indexing="ij")
    corner = complex(*grid.origin[:2])
    turned = corner + (x + 1j * y - corner) * np.exp(1j * np.radians(grid.rotation))
    return turned.real, turned.imag, *z


def coded(grid):
    return np.where(grid.mask, code(*centres(grid)), np.nan)


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12)


each_grid = pytest.mark.parametrize(
    "grid", [placed(turn, layers) for turn in (0, 30, -110) for layers in (False, True)], ids=repr
)


@each_grid
@pytest.mark.parametrize("fill", [None, -9999])
def test_geotiff_by_rasterio(tmp_path, grid, fill):
    rasterio = pytest.importorskip("rasterio")
    (path,) = hk.export(tmp_path / "k.tif", grid, [coded(grid)], name="K <&>", fill=fill, start=3)
    assert [file.name for file in tmp_path.iterdir()] == ["k_0003.tif"]
    with rasterio.open(path) as file:
        values = file.read(masked=True)
        assert (file.crs.to_epsg(), values.count()) == (25832, grid.n_active)
        assert file.descriptions[0].startswith("K <&>")
        for band, row, column in np.argwhere(~values.mask):
            same(values[band, row, column], code(*file.xy(row, column), (-1, -3)[band] * (grid.ndim == 3)))


@each_grid
def test_netcdf_by_xarray(tmp_path, grid):
    xarray = pytest.importorskip("xarray")
    (path,) = hk.export(tmp_path / "k.nc", grid, [-coded(grid), coded(grid)], name="k", start=7)
    file = xarray.load_dataset(path)
    k = file["k"].sel(sample=8)
    assert list(file) == ["k"] and k.count() == grid.n_active
    assert k.dims[-2:] == (("j", "i") if grid.rotation else ("y", "x"))
    assert abs(k - code(file.x, file.y, file.get("z", 0))).max() < 1e-6
    assert "25832" in file[k.attrs["grid_mapping"]].attrs["crs_wkt"]


def test_netcdf_by_gdal(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    grid = placed(0, layers=False)
    with rasterio.open(hk.export(tmp_path / "k.nc", grid, coded(grid))[0]) as file:
        values = file.read(1, masked=True)
        assert (file.crs.to_epsg(), values.count()) == (25832, grid.n_active)
        for row, column in np.argwhere(~values.mask):
            same(values[row, column], code(*file.xy(row, column)))


@pytest.mark.parametrize("grid", [placed(), placed(0), hk.Grid(4, mask=[1, 1, 0, 1]), hk.Grid((2, 3, 1, 2))])
def test_the_command_and_to_xarray_agree(tmp_path, monkeypatch, grid):
    xarray = pytest.importorskip("xarray")
    monkeypatch.chdir(tmp_path)
    kle = hk.solve(grid, hk.Exponential(30), 3)
    kle.save("kle.h5")
    cli("export kle.h5 --start 1 --out modes.nc")
    dataset = kle.to_xarray()
    xarray.testing.assert_equal(xarray.load_dataset("modes.nc")["modes"], dataset["modes"][1:])
    same(dataset["modes"].sel(mode=2).values.T, kle.mode(2))
    same(dataset["eigenvalues"], kle.eigenvalues)
    dataset.to_netcdf("again.nc")
    cli("sample kle.h5 -n 2 --start 4 --seed 1 --out fields.h5")
    cli("export fields.h5 --out fields.nc")
    same(xarray.load_dataset("fields.nc")["samples"].sel(sample=5).values.T, kle.sample(1, 1, start=5)[0])


@each_grid
def test_vtk_by_vtk(tmp_path, grid):
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLImageDataReader()
    reader.SetFileName(str(hk.export(tmp_path / "k.vti", grid, coded(grid))[0]))
    reader.Update()
    image = reader.GetOutput()
    for cell in np.flatnonzero(grid.mask.T):
        points = image.GetCell(cell).GetPoints()
        centre = np.mean([points.GetPoint(n) for n in range(points.GetNumberOfPoints())], axis=0)
        same(image.GetCellData().GetScalars().GetValue(cell), code(*centre))


def test_grdecl_by_resdata(tmp_path):
    grid = placed()
    model = pytest.importorskip("resdata.grid").Grid.load_from_grdecl(
        str(hk.export(tmp_path / "grid.grdecl", grid)[0])
    )
    for i, j, k in np.ndindex(grid.shape):
        x, y, depth = model.get_xyz(ijk=(i, j, 1 - k))
        assert (x, y, -depth) == pytest.approx([axis[i, j, k] for axis in centres(grid)], abs=0.01)


def test_esri_gets_a_prj(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    for path in hk.export(tmp_path / "k.asc", placed(0)):
        with rasterio.open(path) as file:
            assert file.crs.to_epsg() == 25832
    (tmp_path / "mine.prj").write_text("mine")
    with pytest.raises(hk.InputError, match=r"mine\.prj already exists"):
        hk.export(tmp_path / "mine.asc", placed(0, layers=False))


def test_missing_libraries_are_named(tmp_path, monkeypatch):
    for suffix, package in {"tif": "rasterio", "nc": "h5netcdf"}.items():
        monkeypatch.setitem(sys.modules, package, None)
        with pytest.raises(hk.InputError, match=f"pip install {package}"):
            hk.export(tmp_path / f"k.{suffix}", placed())
    with pytest.warns(hk.KLEWarning, match=r"No \.prj"):
        assert hk.export(tmp_path / "k.asc", placed(0, layers=False)) == list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "grid", "options", "message"),
    [
        ("k.asc", placed(), {}, "turned 30°.*GeoTIFF"),
        ("k.tif", placed(crs="my own"), {}, "no known coordinate system"),
        ("k.nc", placed(crs="EPSG:1"), {}, "no known coordinate system"),
        ("k.tif", placed(), {"fill": 1}, "NODATA"),
        ("k.nc", placed(), {"fill": 1}, "NODATA"),
        ("k.nc", placed(), {"name": "x"}, "coordinates"),
        ("k.nc", placed(), {"name": "K m/s"}, "slash"),
    ],
)
def test_bad_exports_are_refused(tmp_path, name, grid, options, message):
    with pytest.raises(hk.InputError, match=message):
        hk.export(tmp_path / name, grid, **options)
    assert not list(tmp_path.iterdir())


@each_grid
@pytest.mark.parametrize("how", ["cell", "linear", "mean"])
def test_resampling_on_the_same_grid_changes_nothing(grid, how):
    same(hk.resample(grid, coded(grid), grid, how), coded(grid))


def test_resampling_between_rotations():
    grid = hk.Grid((40, 30), spacing=(2, 3), origin=(5e5, 6e6), rotation=30)
    for turn in (30, 0, -70):
        to = hk.Grid((3, 2), spacing=(4, 6), origin=(5e5 + 10, 6e6 + 50), rotation=turn)
        same(hk.resample(grid, coded(grid), to, "linear"), coded(to))
    with pytest.raises(hk.InputError, match="one rotation"):
        hk.resample(grid, coded(grid), to, "mean")
    corner = [axis[4:6, 6:8].mean() for axis in centres(grid)]
    coarse = hk.Grid((3, 2), spacing=(4, 6), origin=corner, rotation=30)
    same(hk.resample(grid, coded(grid), coarse, "mean"), coded(coarse))
    with pytest.warns(hk.KLEWarning, match="the grid 499955 to 500069.28 by 6000000 to 6000117.9"):
        hk.resample(grid, coded(grid), [[0, 0]])


def test_points_are_on_the_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = placed(-110)
    kle = hk.solve(grid, hk.Exponential(30), 2)
    kle.save("kle.h5")
    np.save("mesh.npy", np.column_stack([axis[grid.mask] for axis in centres(grid)]))
    cli("export kle.h5 --points mesh.npy --out at.npy")
    same(np.load("at.npy"), kle.eigenvectors.T)
