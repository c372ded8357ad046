"""A grid that is read from a model places points as FloPy and OPM do."""

import json

import numpy as np
import pytest

import hpc_kle as hk
from scaling.speed.reading import reading
from tests.formats.support import save, without_libraries

flopy = pytest.importorskip("flopy")
pytest.importorskip("opm.io.parser")
pytestmark = pytest.mark.filterwarnings("error::hpc_kle.KLEWarning", "ignore::UserWarning:flopy")
BLOCKS = "RUNSPEC\nDIMENS\n3 1 2 /\nGRID\nDX\n6*100 /\nDY\n6*100 /\nDZ\n3*4 3*6 /\n"
BAS = "FREE\nCONSTANT 1\n-999\nCONSTANT 1\n"


def cells_of(grid, points):
    """Each point's (x, y, z) index, or None."""
    return [None if cell < 0 else np.unravel_index(cell, grid.shape) for cell in grid.locate(points)]


def dis6(options="", nlay=1, top="CONSTANT 50", botm="CONSTANT 0", idomain="CONSTANT 1"):
    return (
        f"BEGIN options\n{options}\nEND options\nBEGIN dimensions\nNLAY {nlay}\nNROW 2\nNCOL 3\n"
        f"END dimensions\nBEGIN griddata\ndelr\nCONSTANT 100\ndelc\nCONSTANT 100\ntop\n{top}\nbotm\n{botm}\n"
        f"idomain\n{idomain}\nEND griddata\n"
    )


def mf2005(folder, header, lenuni=1):
    """2 rows and 3 columns of 100."""
    arrays = "".join(f"CONSTANT {value}\n" for value in (100, 100, 50, 0))
    save(folder, f"1 2 3 1 4 {lenuni}\n0\n{arrays}1 1 1 SS\n", "m.dis")
    save(folder, BAS, "m.bas")
    return save(folder, f"#{header}\nDIS 11 m.dis\nBAS6 13 m.bas\n", "m.nam")


@pytest.mark.parametrize("uneven", [False, True])
def test_points_are_in_the_cells_that_flopy_finds(tmp_path, uneven):
    rng = np.random.default_rng(0)
    top = 90 + 7.0 * np.arange(5) + rng.uniform(0, 9, (4, 5))
    thickness = rng.uniform(1, 30, (3, 4, 5))
    thickness[1, :2, :3] = 0  # a pinch-out
    sizes = {"delr": [10, 20, 40, 80, 160], "delc": [70, 30, 5, 9]} if uneven else {"delr": 60, "delc": 25}
    simulation = flopy.mf6.MFSimulation(sim_ws=tmp_path, verbosity_level=0)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    place = {"xorigin": 5e5, "yorigin": 6e6, "angrot": 40}
    flopy.mf6.ModflowGwfdis(
        model, nlay=3, nrow=4, ncol=5, top=top, botm=top - thickness.cumsum(0), **sizes, **place
    ).write()
    theirs = model.modelgrid
    points = np.column_stack(
        [*theirs.get_coords(*rng.uniform(0, (300, 100), (300, 2)).T), rng.uniform(40, 130, 300)]
    )
    found = [theirs.intersect(*point, forgive=True) for point in points]
    expected = [
        None if np.isnan(np.array(cell, float)).any() else (cell[2], 3 - cell[1], 2 - cell[0])
        for cell in found
    ]
    assert 10 < expected.count(None) < 200
    for source in (tmp_path / "m.dis", model):
        assert cells_of(hk.read_grid(source, spacing=30 if uneven else None), points) == expected


def test_points_count_in_the_box_that_the_user_has_placed(tmp_path):
    path = save(tmp_path, dis6(nlay=2, botm="INTERNAL\n6*48 6*0"), "m.dis")
    assert cells_of(hk.read_grid(path), [[50, 50, 40]]) == [(0, 0, 0)]
    assert cells_of(hk.read_grid(path, origin=(1000, 0, 0)), [[1050, 50, 40]]) == [(0, 0, 1)]
    assert cells_of(hk.read_grid(path, rotation=90), [[-150, 50, 49]]) == [(0, 1, 1)]
    save(tmp_path, dis6("XORIGIN 700", nlay=2, botm="INTERNAL\n6*48 6*0"), "m.dis")
    with pytest.warns(hk.KLEWarning, match="has its own origin"):
        assert cells_of(hk.read_grid(path, origin=0), [[750, 50, 40]]) == [(0, 0, 0)]


@pytest.mark.parametrize("junk", [-999, 0, 1e6])
def test_inactive_cells_do_not_move_the_box(tmp_path, junk):
    top, *botm = (f"{junk - 10 * k} 5*{100 - 10 * k}\n" for k in range(5))
    arrays = {"top": f"INTERNAL\n{top}", "botm": f"INTERNAL\n{''.join(botm)}"}
    text = dis6(nlay=4, **arrays, idomain="INTERNAL\n" + "0 5*1\n" * 4)
    assert hk.read_grid(save(tmp_path, text, "m.dis")).origin == (0, 0, 60)
    deck = f"{BLOCKS.replace('3*4 3*6', '6*5')}TOPS\n{junk} 2*100 /\nACTNUM\n0 1 1 0 1 1 /\n"
    assert hk.read_grid(save(tmp_path, deck)).origin == (0, 0, -110)


@pytest.mark.parametrize(
    ("header", "lenuni", "width"),
    [
        ("xll:5e5; yll:4e6; crs:26915", 1, 30.48),
        ("xll:5e5; yll:4e6; proj4_str:+init=EPSG:26915", 1, 30.48),
        ("xll:5e5; yll:4e6; crs:+proj=utm +zone=15 +units=m", 3, 1),
        ("xll:5e5; yll:4e6; crs:EPSG:2277", 1, 100),  # a map in US survey feet
        ("xll:5e5; yll:4e6; crs:EPSG:2277", 2, 100 * 3937 / 1200),
        ("xul:5e5; yul:4000060.96; units:meters; lenuni:1; length_multiplier:0.3048", 1, 30.48),
    ],
)
def test_a_model_is_scaled_to_its_map(tmp_path, header, lenuni, width):
    grid = hk.read_grid(mf2005(tmp_path, header, lenuni))
    assert grid.spacing == (100, 100) and grid.origin == pytest.approx((5e5, 4e6), abs=1e-6)
    assert grid.points()[2, 1] - (5e5, 4e6) == pytest.approx([2.5 * width, 1.5 * width])
    assert ["feet", "metres", "centimetres"][lenuni - 1] in repr(grid)


def test_a_reference_file_places_a_turned_model_in_feet(tmp_path):
    path = mf2005(tmp_path, "xll:0; yll:0", lenuni=0)
    save(tmp_path, "xul 5e5\nyul 4e6\nrotation 90\nlength_units feet\nepsg 26916\n", "usgs.model.reference")
    grid = hk.read_grid(path)
    assert grid.crs == "EPSG:26916" and grid.origin == pytest.approx((500060.96, 4e6), abs=1e-6)
    assert grid.points()[0, 1] == pytest.approx([500015.24, 4000015.24], abs=1e-6)
    mf2005(tmp_path, "", lenuni=2)
    with pytest.warns(hk.KLEWarning, match="is in metres.*usgs.model.reference has feet"):
        hk.read_grid(path)


def test_units_that_cannot_be_known_give_a_warning(tmp_path, monkeypatch):
    path = save(tmp_path, dis6("LENGTH_UNITS feet\nXORIGIN 5e5"), "m.dis")
    assert hk.read_grid(path, crs="EPSG:26915").points()[0, 0] == pytest.approx([500015.24, 15.24])
    assert hk.read_grid(path, crs="local").points()[0, 0] == pytest.approx([500050, 50])
    for crs in (None, "EPSG:4326", "somewhere"):
        with pytest.warns(hk.KLEWarning, match='is in feet.*crs="local"'):
            assert hk.read_grid(path, crs=crs).points()[0, 0] == pytest.approx([500050, 50])
    with pytest.warns(hk.KLEWarning, match="does not state its unit"):
        hk.read_grid(save(tmp_path, dis6("XORIGIN 5e5"), "u.dis"), crs="EPSG:26915")


def test_blocks_dip_and_have_gaps(tmp_path, monkeypatch):
    without_libraries(monkeypatch)
    points = [[50, 50, -1002], [150, 50, -1022], [250, 50, -1047], [50, 50, -1011]]
    grid = hk.read_grid(save(tmp_path, f"{BLOCKS}TOPS\n1000 1020 1040 /\n"))
    assert cells_of(grid, points) == [(0, 0, 1), (1, 0, 1), (2, 0, 0), None]
    grid = hk.read_grid(save(tmp_path, f"{BLOCKS}TOPS\n1000 1020 1040 1010 1024 1048 /\n"))
    assert cells_of(grid, points) == [(0, 0, 1), (1, 0, 1), None, (0, 0, 0)]


@pytest.mark.parametrize(
    "sizes",
    [
        "DXV\n100 50 /\nDYV\n30 60 /\nDZV\n4 16 /\nDEPTHZ\n1000 1010 1030 1005 1020 1030 1000 1040 1050 /\n",
        "DX\n100 50 100 50 100 50 100 50 /\nDY\n8*30 /\nDZ\n1 2 3 4 5 6 7 8 /\nTOPS\n10 20 30 40 /\n",
        "DX\n100 50 100 50 120 70 120 70 /\nDY\n8*30 /\nDZ\n8*5 /\nTOPS\n4*10 /\n",
    ],
)
def test_blocks_have_the_depths_and_volumes_that_opm_gives(tmp_path, sizes):
    from opm.io.ecl_state import EclipseState
    from opm.io.parser import Parser

    path = save(tmp_path, f"RUNSPEC\nDIMENS\n2 2 2 /\nGRID\n{sizes}PORO\n8*0.2 /\n", "A.DATA")
    theirs = EclipseState(Parser().parse(str(path))).grid()
    with pytest.warns(hk.KLEWarning, match="uneven grid"):
        grid = hk.read_grid(path)
    assert -grid.points()[:, :, ::-1, 2].T.ravel() == pytest.approx(theirs.getCellDepth())
    assert grid.geometry.volumes().reshape(2, 2, 2)[:, :, ::-1].T.ravel() == pytest.approx(
        theirs.getCellVolume()
    )


def test_the_sizes_of_inactive_blocks_do_not_bend_the_active_ones(tmp_path):
    sizes = "DIMENS\n3 2 1 /\nDX\n0 5*10 /\nDY\n0 5*5 /\nDZ\n0 5*2 /\nTOPS\n0 5*50 /\nACTNUM\n0 5*1 /\n"
    centres = hk.read_grid(save(tmp_path, sizes)).points()[:, 1, 0]
    assert centres.tolist() == [[x, 7.5, -51] for x in (5, 15, 25)]


def test_depthz_and_slanted_pillars_place_the_box(tmp_path):
    sizes = "DIMENS\n1 1 2 /\nDXV\n100 /\nDYV\n100 /\nDZV\n2*10 /\nDEPTHZ\n4*1000 /\n"
    assert hk.read_grid(save(tmp_path, sizes)).origin == (0, 0, -1020)
    pillars = "".join(f"{x} {y} 0 {x + 600} {y} 2000\n" for y in (0, 100) for x in (0, 100))
    grid = hk.read_grid(save(tmp_path, f"DIMENS\n1 1 1 /\nCOORD\n{pillars}/\nZCORN\n4*995 4*1005 /\n"))
    assert (grid.origin, grid.spacing) == ((300, 0, -1005), (100, 100, 10))


@pytest.mark.parametrize("north", [1, -1])
@pytest.mark.parametrize("axes", [[4940, 7080, 5000, 7000, 5080, 7060], [5060, 6920, 5000, 7000, 5080, 7060]])
def test_points_are_in_the_cells_whose_corners_opm_gives(tmp_path, north, axes):
    from opm.io.ecl import EclOutput, EGrid

    rng = np.random.default_rng(1)
    nx, ny, nz = (4, 3, 3)
    coord = [
        [x, y, 900, x + 40 + x / 9, y - 15, 1200]
        for y in north * 60 * np.arange(4)
        for x in 90 * np.arange(5)
    ]
    surfaces = 1000 + 12 * np.arange(5) + rng.uniform(3, 12, (4, 4, 5)).cumsum(0)
    surfaces[2, :, :2] = surfaces[1, :, :2]  # a pinch-out
    zcorn = surfaces.repeat(2, 0)[1:-1].repeat(2, 1)[:, 1:-1].repeat(2, 2)[:, :, 1:-1]
    zcorn[:, :, 4:] += 17  # a fault
    arrays = {"MAPAXES": axes, "COORD": coord, "ZCORN": zcorn}
    arrays = {key: np.ravel(values).astype("f4") for key, values in arrays.items()}
    file = EclOutput(str(tmp_path / "A.EGRID"))
    for key, values in {"GRIDHEAD": np.array([1, nx, ny, nz] + [0] * 96, "i4"), **arrays}.items():
        file.write(key, values)
    theirs = EGrid(str(tmp_path / "A.EGRID"))
    points = []
    expected = []
    for i, j, k in (cell for cell in np.ndindex(nx, ny, nz) if cell[::2] != (0, 1)):
        for u, v, w in rng.uniform(0.05, 0.95, (4, 3)):
            weights = np.einsum("i,j,k", [1 - w, w], [1 - v, v], [1 - u, u]).ravel()
            points.append(np.array(theirs.xyz_from_ijk(i, j, k, True)) @ weights * (1, 1, -1))
            expected.append((i, j, nz - 1 - k))
    text = "".join(f"{key}\n{' '.join(map(str, values))} /\n" for key, values in arrays.items())
    with pytest.warns(hk.KLEWarning, match="Points find their true cells"):
        grid = hk.read_grid(save(tmp_path, f"DIMENS\n4 3 3 /\n{text}"))
    assert cells_of(grid, points) == expected


def test_maps_give_values_to_the_true_cells_of_a_mirrored_deck_in_feet(tmp_path):
    axes = "FIELD\nMAPAXES\n5000 6900 5000 7000 5100 7000 /\n"  # J runs south
    grid = hk.read_grid(save(tmp_path, f"{axes}DIMENS\n3 2 2 /\nDX\n12*100 /\nDY\n12*100 /\nDZ\n12*5 /\n"))
    header = "ncols 3\nnrows 2\nxllcorner 5000\nyllcorner 6939.04\ncellsize 30.48\n"
    layers = [save(tmp_path, f"{header}{k} 2 3\n4 5 6\n", f"{k}.asc") for k in (7, 8)]
    assert hk.read_field(layers, grid)[:, :, ::-1].T.ravel().tolist() == [7, 2, 3, 4, 5, 6, 8, 2, 3, 4, 5, 6]
    ring = [[5000, 7000], [5061, 7000], [5061, 6970], [5000, 6970]]
    shape = {"geometry": {"type": "Polygon", "coordinates": [ring]}, "properties": {"zone": 9}}
    outline = save(tmp_path, json.dumps({"type": "Feature", **shape}), "zones.geojson")
    assert np.argwhere(hk.read_field([outline, layers[1]], grid) == 9).tolist() == [[0, 0, 1], [1, 0, 1]]


def test_the_benchmark_reads_each_kind_of_model():
    assert [row["cells"] for row in reading(quick=True)] == [60] * 5
