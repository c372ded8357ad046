"""MODFLOW models, which FloPy reads."""

import numpy as np
import pytest

import hpc_kle as hk
from tests.formats.support import MASK, ROWS, TABLE, refused, save, without_libraries

flopy = pytest.importorskip("flopy")
pytestmark = pytest.mark.filterwarnings("error::hpc_kle.KLEWarning", "ignore::UserWarning:flopy")
LAYERS = np.array([[row.split() for row in ROWS], np.ones((4, 5))], dtype=float).astype(int)
K = np.arange(1.0, 41).reshape(2, 4, 5)
SIZES = {"nlay": 2, "nrow": 4, "ncol": 5, "delr": 100.1, "delc": 50, "top": 10, "botm": [6, 2]}
SOLID = np.dstack([np.ones_like(MASK), MASK])
GRID = hk.Grid((5, 4, 2), spacing=(100.1, 50, 4), origin=(5000, 7000, 2), rotation=30, mask=SOLID)
DIS = f"""BEGIN dimensions\nNLAY 1\nNROW 4\nNCOL 5\nEND dimensions\nBEGIN griddata
delr\nCONSTANT 100\ndelc\nINTERNAL FACTOR 10\n2*5.0 5 5\ntop\nCONSTANT 10\nbotm\nCONSTANT 0
idomain\nINTERNAL FACTOR 1\n{TABLE.replace("0", "-1")}END griddata\n"""


def mf6(folder, external=False):
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    flopy.mf6.ModflowGwfdis(model, **SIZES, idomain=2 * LAYERS - 1, xorigin=5000, yorigin=7000, angrot=30)
    flopy.mf6.ModflowGwfnpf(model, k=K)
    flopy.mf6.ModflowGwfic(model)
    if external:
        simulation.set_all_data_external(external_data_folder="arrays")
    simulation.write_simulation(silent=True)
    return model


def mf2005(folder, free=True):
    model = flopy.modflow.Modflow("m", model_ws=folder, exe_name=None)
    flopy.modflow.ModflowDis(model, **SIZES)
    flopy.modflow.ModflowBas(model, ibound=-LAYERS, ifrefm=free, strt=3.0)
    flopy.modflow.ModflowLpf(model, hk=K)
    model.modelgrid.set_coord_info(xoff=5000, yoff=7000, angrot=30)
    model.write_input()
    return model


@pytest.mark.parametrize("external", [False, True])
def test_modflow_6(tmp_path, external):
    model = mf6(tmp_path, external)
    for source in (tmp_path / "mfsim.nam", tmp_path / "m.nam", tmp_path / "m.dis", model):
        assert hk.read_grid(source) == GRID
    assert hk.read_grid(model.modelgrid, active="positive") == GRID
    centres = np.column_stack([np.ravel(np.broadcast_to(c, K.shape)) for c in model.modelgrid.xyzcellcenters])
    for source in ("m.nam:k", "m.npf:K"):
        values = hk.resample(GRID, hk.read_field(tmp_path / source, GRID), centres)
        np.testing.assert_array_equal(values, np.where(LAYERS, K, np.nan).ravel())
    for source, message in ("m.nam:PORO", "no array PORO.* K"), ("m.nam", "Name the array"):
        with pytest.raises(hk.InputError, match=message):
            hk.read_field(tmp_path / source, GRID)


@pytest.mark.parametrize("free", [True, False])
def test_modflow_2005(tmp_path, free):
    model = mf2005(tmp_path, free)
    for source in (tmp_path / "m.nam", tmp_path / "m.dis", tmp_path / "m.bas", model):
        assert hk.read_grid(source) == GRID
    for source in ("m.nam:hk", "m.lpf:HK"):
        np.testing.assert_array_equal(hk.read_field(tmp_path / source, GRID), K.T[:, ::-1, ::-1])
    assert (hk.read_field(tmp_path / "m.bas:STRT", GRID) == 3).all()
    (tmp_path / "m.nam").unlink()
    assert hk.read_grid(tmp_path / "m.bas", origin=GRID.origin, rotation=30) == GRID


def test_a_name_file_may_give_the_upper_left_corner(tmp_path):
    mf2005(tmp_path)
    save(tmp_path, "#xul:4900; yul:7173.205080757; rotation:30\nDIS 11 m.dis\nBAS6 13 M.BAS\n", "m.nam")
    assert hk.read_grid(tmp_path / "m.nam").origin == pytest.approx(GRID.origin, abs=1e-3)


def test_a_binary_grid_file(tmp_path):
    arrays = {"NCELLS": 40, "NLAY": 2, "NROW": 4, "NCOL": 5, "NJA": 1, "XORIGIN": 5e3, "YORIGIN": 7e3}
    arrays |= {"ANGROT": 30.0, "DELR": [100.1] * 5, "DELC": [50.0] * 4, "TOP": [10.0] * 20}
    arrays |= {"BOTM": [6.0] * 20 + [2.0] * 20, "IA": [1] * 41, "JA": [1], "IDOMAIN": 2 * LAYERS.ravel() - 1}
    head = [f"{line:49}\n" for line in ("GRID DIS", "VERSION 1", f"NTXT {len(arrays)}", "LENTXT 100")]
    body = b""
    for name, values in ((name, np.array(values)) for name, values in arrays.items()):
        kind, code = ("INTEGER", "<i4") if values.dtype.kind == "i" else ("DOUBLE", "<f8")
        head.append(f"{name} {kind} NDIM {values.ndim} {values.size if values.ndim else ''}".ljust(99) + "\n")
        body += values.astype(code).tobytes()
    assert hk.read_grid(save(tmp_path, "".join(head).encode() + body, "m.dis.grb")) == GRID
    refused(save(tmp_path, "junk", "m.grb"), "FloPy cannot read")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_lone_dis_package_of_one_layer_is_flat(tmp_path, encoding):
    path = save(tmp_path, DIS.encode(encoding), "m.dis")
    assert hk.read_grid(path) == hk.Grid((5, 4), spacing=(100, 50), mask=MASK)
    assert hk.read_grid(path, shape=(5, 4, 1)).spacing == (100, 50, 10)


@pytest.mark.parametrize(
    "text",
    [
        f"FREE\nINTERNAL 1 (FREE) -1\n{TABLE}-999.0\nCONSTANT 10.0\n",
        f"FREE\nOPEN/CLOSE ib.ref 1 (FREE) -1\n-999 HNOFLO\nINTERNAL 1 (FREE) -1\n{'9 8 7 6 5 ' * 4}\n",
        "\n         1         1(5I2)                        3\n"
        + "".join(f" {r}\n" for r in ROWS)
        + "999.\n         0       10.\n",
    ],
)
def test_a_lone_bas_package_gives_its_ibound_and_never_its_heads(tmp_path, monkeypatch, text):
    save(tmp_path, TABLE, "ib.ref")
    path = save(tmp_path, text, "m.bas")
    with pytest.warns(hk.KLEWarning, match="no DIS package"):
        assert np.array_equal(hk.read_grid(path).mask, MASK)
    without_libraries(monkeypatch)
    refused(path, "pip install flopy")
    assert np.array_equal(hk.read_grid(save(tmp_path, f"INTERNAL 1 (FREE) -1\n{TABLE}", "m.bas")).mask, MASK)


def test_confining_beds_have_no_cells(tmp_path):
    arrays = "".join(f"CONSTANT {value}\n" for value in (10, 20, 100, 70, 65, 55))
    save(tmp_path, "FREE\nCONSTANT 1\nCONSTANT 1\n-999\n", "m.bas")
    grid = hk.read_grid(save(tmp_path, f"2 4 5 1 1 0\n1 0\n{arrays}1 1 1 SS\n", "m.dis"))
    assert (grid.spacing, grid.origin) == ((10, 20, 20), (0, 0, 55))
    assert grid.locate([[5, 5, z] for z in (71, 67, 64)]).tolist() == [1, -1, 0]


def test_uneven_rows_give_a_mesh_unless_the_user_gives_a_size(tmp_path):
    path = save(tmp_path, DIS.replace("5.0 5 5", "5.0 5 9"), "m.dis")
    mesh = hk.read_grid(path)
    assert np.array_equal(mesh.mask, MASK) and mesh.volumes[1].tolist() == [9000, 5000, 5000, 5000]
    assert mesh.centres[1, :].tolist() == [[150, y] for y in (45, 115, 165, 215)]
    assert hk.read_grid(path, spacing=7) == hk.Grid((5, 4), spacing=7, mask=MASK)


def test_unstructured_grids_need_their_outlines(tmp_path):
    refused(save(tmp_path, "BEGIN dimensions\nNLAY 1\nNCPL 4\nNVERT 9\nEND dimensions\n"), "no VERTICES")
    save(tmp_path, "9 1 1 0 1 1 0 0\n", "u.disu")
    refused(save(tmp_path, "DISU 11 u.disu\n", "u.nam"), "unstructured....gsf...hk.Mesh")


@pytest.mark.parametrize(
    "text", ["2 4 5 1 1 0\n0\n", DIS[:-30], DIS.replace("INTERNAL FACTOR 1\n", "OPEN/CLOSE a\n#")]
)
def test_short_files_are_refused(tmp_path, text):
    refused(save(tmp_path, text, "m.dis"), "m.dis")


def test_a_simulation_counts_only_if_it_lists_the_model(tmp_path):
    mf6(tmp_path)
    (tmp_path / "copy").mkdir()
    save(tmp_path, DIS, "copy/m.dis")
    path = save(tmp_path, "BEGIN packages\nDIS6 M.dis ! Bob's grid\nEND packages\n", "copy/m.nam")
    assert hk.read_grid(path).shape == (5, 4)
    save(tmp_path, "BEGIN packages\nDIS6 'copy\\m.dis'\nEND packages\n", "copy/m.nam")
    save(tmp_path, "BEGIN models\ngwf6 copy/m.nam m\nEND models\n", "mfsim.nam")
    assert hk.read_grid(path).shape == (5, 4)
    save(tmp_path, "BEGIN packages\nDIS6 m.dis\nEND packages\n", "copy/m.nam")
    simulation = save(tmp_path, "BEGIN models\ngwf6 m.nam m\nEND models\n", "copy/MFSIM.NAM")
    assert hk.read_grid(simulation).shape == hk.read_grid(path).shape == (5, 4)


def test_numbers_as_modflow_6_reads_them(tmp_path):
    save(tmp_path, TABLE.replace("0 0 0", "3*0").encode("utf-16"), "k1d2.txt")
    text = DIS[: DIS.index("idomain")] + "idomain\nOPEN/CLOSE K1d2.TXT FACTOR 0\nEND griddata\n"
    text = text.replace("CONSTANT 100", "INTERNAL FACTOR 0.0\n1.0D+02,4*1d2")
    assert hk.read_grid(save(tmp_path, text, "m.dis")) == hk.Grid((5, 4), spacing=(100, 50), mask=MASK)


NUMBERED = [f"{row} {number}" for number, row in enumerate(ROWS, 1)]


@pytest.mark.parametrize(
    ("form", "lines"),
    [
        ("(FREE)", NUMBERED),
        ("(FREE)", [f"{row[:5]}\n{row[5:]} row" for row in NUMBERED]),
        ("(FREE)", [" ".join(ROWS)]),
        ("(20I2)", [f" {row}" for row in NUMBERED]),
        ("(5I2)", [f" {row}".replace("0", " ").rstrip() for row in ROWS]),
    ],
)
def test_rows_as_modflow_2005_reads_them(tmp_path, form, lines):
    save(tmp_path, "\n".join(lines), "ib.ref")
    save(tmp_path, f"FREE\nOPEN/CLOSE IB.REF 1 {form} 0\n-999\n", "m.bas")
    arrays = (
        "INTERNAL 1 (5F4.1) 0\n1000100010001000 1D3\nINTERNAL 1 (FREE) 0\n4*5D1\nCONSTANT 1\nCONSTANT 0\n"
    )
    path = save(tmp_path, f"1 4 5 1 1 0\n0\n{arrays}1 1 1 SS\n", "m.dis")
    assert hk.read_grid(path) == hk.Grid((5, 4), spacing=(100, 50), mask=MASK)
    save(tmp_path, "\n".join(NUMBERED[:3]), "ib.ref")
    refused(path, "ib.ref")


@pytest.mark.parametrize("shape", [None, (5, 4)])
def test_a_bas_package_that_shows_no_size_asks_for_the_dis(tmp_path, shape):
    text = "FREE\nCONSTANT 1\n-999\nCONSTANT 1\n" if shape is None else "FREE\nINTERNAL 1 (FREE) 0\n1 1\n"
    refused(save(tmp_path, text, "m.bas"), "m.bas...DIS", shape=shape)
