"""Values on a grid, from every format that holds masks."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import hpc_kle as hk
from hpc_kle.formats.readers.read import read_field

GRID = hk.Grid((3, 2), spacing=10)
MAP = np.array([[1, 2, 3], [4, 0, 7]], np.uint8)  # north first
VALUES = MAP[::-1].T


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*names, grid=GRID):
    return read_field(list(map(Path, names)), grid, "zones")


@pytest.mark.parametrize("name", ["a.asc", "a.ref", "a.grdecl", "a.inc"])
@pytest.mark.filterwarnings("ignore:No name was given")
def test_what_export_writes_comes_back(name):
    deep = hk.Grid((3, 2, 4), spacing=10)
    values = np.arange(24.0).reshape(3, 2, 4) / 4
    np.testing.assert_array_equal(read(*hk.export(name, GRID, VALUES)), VALUES)
    np.testing.assert_array_equal(read(*hk.export(f"deep{name}", deep, values), grid=deep), values)


def test_an_eclipse_file_has_one_array_beside_its_geometry():
    text = "DIMENS\n3 2 1 /\nDX\n6*10 /\nACTNUM\n6*1 /\nFIPNUM -- regions\n4 0 7\n1 2 3 /\n"
    Path("a.grdecl").write_text(text)
    np.testing.assert_array_equal(read("a.grdecl"), VALUES)
    Path("a.grdecl").write_text(f"{text}PORO\n6*0.2 /\n")
    with pytest.raises(hk.InputError, match="FIPNUM and PORO"):
        read("a.grdecl")


@pytest.mark.parametrize("mode", ["L", "P", "RGB", "I;16"])
def test_an_image_is_read_at_the_cells_centres(mode):
    image = Image.fromarray(np.kron(MAP, np.ones((5, 3), np.uint8))).convert(mode)
    if mode == "P":
        image.putpalette(np.random.default_rng(0).bytes(768))
    image.save("a.png")
    np.testing.assert_array_equal(read("a.png"), VALUES)


def test_transparent_pixels_and_colours_are_no_numbers():
    Image.fromarray(np.dstack([MAP, MAP, MAP, 255 * MAP.clip(0, 1)])).save("a.png")
    np.testing.assert_array_equal(read("a.png"), np.where(VALUES, VALUES, np.nan))
    Image.fromarray(np.dstack([MAP, MAP, 2 * MAP])).save("a.png")
    with pytest.raises(hk.InputError, match="colours"):
        read("a.png")


def test_polygons_carry_a_property():
    def write(key):
        features = [
            {
                "type": "Feature",
                "properties": {"fid": 9, key: value, "name": "sand"},
                "geometry": {"type": "Polygon", "coordinates": [[[0, 0], [x, 0], [x, y], [0, y]]]},
            }
            for value, x, y in ((1, 20, 20), (5, 10, 10))
        ]
        features.append({"type": "Feature", "geometry": {"type": "Point", "coordinates": [1, 1]}})
        Path("a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))

    write("Zone")
    np.testing.assert_array_equal(read("a.geojson"), [[5, 1], [1, 1], [np.nan, np.nan]])
    write("facies")
    with pytest.raises(hk.InputError, match="fid and facies"):
        read("a.geojson")
