"""Exports, read back by hand and by each format's own reader. A cell's value spells its position."""

import base64
from xml.etree import ElementTree

import flopy
import numpy as np
import pytest

import hpc_kle as hk
from tests.formats.support import MASK, TABLE

FLAT = hk.Grid((5, 4), spacing=10, origin=(500, 7000), mask=MASK)
DEEP = hk.Grid((5, 4, 2), spacing=(10, 20, 2), origin=(500, 7000, -4), mask=np.dstack([MASK | True, MASK]))


def code(x, y, z=0.0):
    return x + 1000 * y + z / 8


def coded(grid):
    return np.where(grid.mask, code(*np.meshgrid(*grid.centres(), indexing="ij")), np.nan)


def test_npy_is_one_file_on_our_own_axes(tmp_path):
    for n, values in enumerate([coded(DEEP), np.stack([coded(DEEP), -coded(DEEP)])]):
        (path,) = hk.export(tmp_path / f"{n}.npy", DEEP, values)
        np.testing.assert_array_equal(np.load(path), values)


def test_esri_by_hand(tmp_path):
    lines = hk.export(tmp_path / "k.asc", FLAT, coded(FLAT))[0].read_text().splitlines()
    assert lines[:6] == [
        "ncols 5",
        "nrows 4",
        "xllcorner 500.0",
        "yllcorner 7000.0",
        "cellsize 10.0",
        "NODATA_value -9999",
    ]
    assert lines[6] == "7035505 7035515 -9999 -9999 -9999"


@pytest.mark.parametrize(("grid", "z"), [(FLAT, 0), (DEEP, -1)])
def test_esri_by_rasterio(tmp_path, grid, z):
    rasterio = pytest.importorskip("rasterio")
    with rasterio.open(hk.export(tmp_path / "k.asc", grid, coded(grid))[0], DATATYPE="Float64") as file:
        values = file.read(1, masked=True)
        assert values.count() == MASK.sum()
        for row, column in np.argwhere(~values.mask):
            assert values[row, column] == code(*file.xy(row, column), z)


def test_modflow_by_flopy(tmp_path):
    paths = hk.export(tmp_path / "k.ref", DEEP, [coded(DEEP)], start=7)
    assert [path.name for path in paths] == ["k_0007_layer1.ref", "k_0007_layer2.ref"]
    model = flopy.discretization.StructuredGrid(
        np.full(4, 20.0),
        np.full(5, 10.0),
        np.zeros((4, 5)),
        np.full((2, 4, 5), [[[-2.0]], [[-4.0]]]),
        xoff=500,
        yoff=7000,
    )
    ibound = [
        flopy.utils.Util2d.load_txt((4, 5), p, np.int32, "(FREE)")
        for p in hk.export(tmp_path / "i.ref", DEEP)
    ]
    values = [flopy.utils.Util2d.load_txt((4, 5), path, np.float64, "(FREE)") for path in paths]
    np.testing.assert_array_equal(values, code(*model.xyzcellcenters) * ibound)
    assert (tmp_path / "i_layer1.ref").read_text() == TABLE


def test_arrays_that_flopy_writes_are_read(tmp_path):
    rows = np.random.default_rng(0).integers(-1, 2, (6, 23))
    flopy.utils.Util2d.write_txt(rows.shape, tmp_path / "ibound.ref", rows, fortran_format="(10I2)")
    assert np.array_equal(
        hk.read_grid(tmp_path / "ibound.ref", shape=(23, 6), active="positive").mask, np.rot90(rows > 0, -1)
    )


def test_grdecl_by_hand(tmp_path):
    text = hk.export(tmp_path / "k.grdecl", DEEP, coded(DEEP), name="permx")[0].read_text()
    keyword, *values, slash = text.split()
    assert (keyword, slash, len(values)) == ("PERMX", "/", 40)
    assert [float(values[i]) for i in (0, 1, 6, 20)] == [
        0,
        code(515, 7010, -1),
        code(515, 7030, -1),
        code(505, 7010, -3),
    ]
    text = hk.export(tmp_path / "wide.grdecl", DEEP, np.full(DEEP.shape, -np.pi * 1e-100), name="TOPS")[
        0
    ].read_text()
    assert max(map(len, text.splitlines())) <= 132


def test_grdecl_by_resdata(tmp_path):
    grids = pytest.importorskip("resdata.grid")
    from cwrap import open as c_open
    from resdata.resfile import ResdataKW

    model = grids.Grid.load_from_grdecl(str(hk.export(tmp_path / "grid.grdecl", DEEP)[0]))
    with c_open(str(hk.export(tmp_path / "k.grdecl", DEEP, coded(DEEP), name="PERMX")[0])) as file:
        values = ResdataKW.read_grdecl(file, "PERMX")
    assert model.get_num_active() == DEEP.n_active
    for cell in range(40):
        x, y, depth = model.get_xyz(global_index=cell)
        assert values[cell] == np.float32(code(x, y, -depth) * model.active(global_index=cell))


def test_vtk_by_hand_and_names_stay_text(tmp_path):
    name = "K <m/s> & \"ü'"
    image = ElementTree.parse(hk.export(tmp_path / "k.vti", FLAT, coded(FLAT), name=name)[0]).find(
        "ImageData"
    )
    assert image.attrib == {
        "WholeExtent": "0 5 0 4 0 0",
        "Origin": "500.0 7000.0 0.0",
        "Spacing": "10.0 10.0 1.0",
    }
    array = image.find(".//DataArray")
    values = np.frombuffer(base64.b64decode(array.text)[8:], "<f8")
    assert array.get("Name") == name and values[1:3].tolist() == [code(515, 7005), code(525, 7005)]


@pytest.mark.parametrize("grid", [FLAT, DEEP])
def test_vtk_by_vtk(tmp_path, grid):
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLImageDataReader()
    reader.SetFileName(str(hk.export(tmp_path / "k.vti", grid, coded(grid))[0]))
    reader.Update()
    image = reader.GetOutput()
    box = [0.0] * 6
    visible = [cell for cell in range(image.GetNumberOfCells()) if image.IsCellVisible(cell)]
    assert len(visible) == grid.n_active
    for cell in visible:
        image.GetCellBounds(cell, box)
        assert image.GetCellData().GetScalars().GetValue(cell) == code(*np.reshape(box, (3, 2)).mean(axis=1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["npy", "asc", "ref", "grdecl"])
@pytest.mark.parametrize("grid", [hk.Grid(4, spacing=2, mask=[1, 1, 0, 1]), FLAT, DEEP])
def test_masks_come_back_as_they_went(tmp_path, grid, suffix):
    paths = hk.export(tmp_path / f"mask.{suffix}", grid)
    box = {"shape": grid.shape, "spacing": grid.spacing, "origin": grid.origin}
    assert (
        hk.read_grid(
            paths if paths[1:] else paths[0], **({"shape": grid.shape} if suffix == "grdecl" else box)
        )
        == grid
    )


def test_no_file_is_written_if_one_would_be_overwritten(tmp_path):
    (tmp_path / "k_0001.asc").write_text("mine")
    with pytest.raises(hk.InputError, match=r"k_0001\.asc already exists"):
        hk.export(tmp_path / "k.asc", FLAT, np.ones((3, 5, 4)))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    hk.export(tmp_path / "k.asc", FLAT, np.ones((3, 5, 4)), overwrite=True)
    assert hk.read_grid(tmp_path / "k_0001.asc") == FLAT


def test_fill_and_format(tmp_path):
    (path,) = hk.export(tmp_path / "k.hk", FLAT, np.ones((5, 4)), format="modflow", fill=7)
    assert path.read_text() == TABLE.replace("0", "7")


@pytest.mark.parametrize(
    ("name", "values", "options", "message"),
    [
        ("k.vtk", coded(FLAT), {}, r"\.vti"),
        ("k", coded(FLAT), {"format": "modflo"}, "Did you mean 'modflow'"),
        ("k.asc", coded(FLAT).T, {}, r"\(4, 5\).*\(5, 4\)"),
        ("k.asc", np.full((5, 4), -9999), {}, "NODATA"),
        ("k.ref", np.full((5, 4), np.inf), {}, "infinite"),
        ("k.grdecl", coded(FLAT), {"name": "PERMX\n/"}, "keyword"),
    ],
)
def test_bad_exports_are_refused(tmp_path, name, values, options, message):
    with pytest.raises(hk.InputError, match=message):
        hk.export(tmp_path / name, FLAT, values, **options)
    assert not list(tmp_path.iterdir())
