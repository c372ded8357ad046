"""Data in a model's true cells: their warnings, ids, files and stores."""

import pickle
import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.batch.job import load_job
from hpc_kle.geometry.layers import Layers
from hpc_kle.geometry.plans import Rectangles
from tests.cli.test_field_commands import cli
from tests.geometry.support import FEET, corner_points, layered, mesh_of

GRID = layered()
KERNEL = hk.Exponential((100, 100, 10))
BOX = GRID.with_geometry(None)
# Here the surfaces are at 96.25, 90.75, 80.25 and 59.5, while the box's are at 76, 64, 52 and 40.
X = 25
Y = 25
MOVED = hk.Data([[X, Y, 70]], [2.5])
UNMOVED = hk.Data([[125, Y, 73]], [2.5])


def said(data, grid=GRID):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hk.solve(grid, KERNEL, 1, data=data)
    return [str(warning.message) for warning in caught]


def job(grid=GRID, **keys):
    return {"case": {"grid": grid, "kernel": "exponential", "length": 50, "modes": 2} | keys}


def test_wells_hold_in_their_own_cells_by_elevation_and_by_layer():
    grid = layered(FEET)
    rng = np.random.default_rng(0)
    cells = rng.choice(np.flatnonzero(grid.geometry.volumes()), 20, replace=False)
    points = grid.points().reshape(-1, 3)[cells]
    values = rng.normal(size=20)
    np.testing.assert_array_equal(grid.locate(points), cells)
    for data in (hk.Data(points, values), hk.Data(points[:, :2], values, layer=3 - cells % 3)):
        field = hk.solve(grid, KERNEL, 4, data=data).sample(1, seed=1, tail=True)[0]
        np.testing.assert_allclose(field.ravel()[cells], values, atol=1e-9)
    assert repr(grid) == "Grid(6 x 4 x 3 cells of 50 x 50 x 12 feet, 72 active)"


def test_layers_of_a_plain_box():
    assert BOX.locate([[X, Y]] * 3, layer=[1, 3, 2]).tolist() == [2, 0, 1]
    assert hk.Grid((2, 2)).locate([[0.9, 0.1], [2, 2]], layer=1).tolist() == [2, -1]
    with pytest.warns(hk.KLEWarning, match="Skipped 1"):
        assert hk.Data([[0, 0], [1, 1]], [np.nan, 1], layer=[np.nan, 2]).layer.tolist() == [2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hk.Data([[X, Y]], [1], layer=0), "from 1 at the top"),
        (lambda: hk.Data([[X, Y]], [1], layer=1.5), "holds 1.5"),
        (lambda: hk.Data([[X, Y]], [1], layer=[1, 2]), "one for each"),
        (lambda: hk.Data([[X, Y, 3]], [1], layer=1), "x and y alone"),
        (lambda: GRID.locate([X, Y], layer=4), "layer 4, but the grid has 3"),
        (lambda: GRID.locate([X, Y]), "z too, or layer= in its place"),
        (lambda: said(hk.Data([[X, Y]], [1])), "only if you name it.*--data-layer"),
        (lambda: hk.resample(GRID, np.ones(GRID.shape), [[X, Y]]), r"one coordinate for each axis\.$"),
        (lambda: hk.Grid(3).locate([[0, 0]], layer=1), "has none"),
        (
            lambda: said(hk.Data([[X, Y, -70]], [1])),
            "below the model's base, by 129.5.*opposite sign of z, 1 of",
        ),
        (lambda: said(hk.Data([[X, Y, 700]], [1])), "above the model's top.*Check the sign of z"),
        (lambda: said(hk.Data([[-X, Y, 70]], [1])), "outside the model's cells.*same units and origin"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(hk.InputError, match=message):
        make()


def test_wells_that_are_left_out_are_told_apart():
    points = [
        [X, Y, 70],
        [X, Y, 93],
        [X, Y, 85],
        [X, Y, 97],
        [X, Y, 99.25],
        [X, Y, 50],
        [-1, Y, 70],
        [75, Y, 70],
    ]
    assert said(hk.Data(points, np.zeros(8))) == [
        "Left out 1 of 8 data outside the model's cells: row 6.",
        "Left out 2 of 8 data above the model's top, by 0.75 to 3: rows 3, 4.",
        "Left out 1 of 8 data below the model's base, by 9.5: row 5.",
    ]
    bed = Layers(Rectangles([1], [1]), [[[9]], [[4]]], [[[6]], [[0]]])
    grid = hk.Grid((1, 1, 2)).with_geometry(bed)
    assert "confining bed: row 1" in said(hk.Data([[0.5, 0.5, 7], [0.5, 0.5, 5]], [0, 0]), grid)[0]


def test_a_log_gets_one_short_warning():
    log = hk.Data([[X, Y, z] for z in np.arange(60, 96, 0.5)], np.zeros(72))
    assert said(log) == [
        "Combined 72 data that share cells into 3, as means weighted by their errors, "
        "with up to 41 in a cell."
    ]


def test_released_ids_change_only_where_wells_move():
    def identity(grid, **keys):
        (case,) = load_job(job(grid, **keys)).cases.values()
        assert (case.id == case.box_id) == (grid is BOX)  # A new id counts the true cells too.
        return case.box_id

    assert identity(GRID) == identity(BOX) and identity(GRID, data=UNMOVED) == identity(BOX, data=UNMOVED)
    by_layer = [hk.Data([[X, Y]], [2.5], layer=k) for k in (1, 3)]
    ids = [identity(GRID, data=data) for data in (MOVED, *by_layer)] + [identity(BOX, data=MOVED)]
    assert len(set(ids)) == 4


@pytest.mark.parametrize(
    ("grid", "data", "version", "cell"),
    [
        (GRID, None, 1, None),
        (GRID, UNMOVED, 2, (2, 0, 2)),
        (GRID, MOVED, 3, (0, 0, 0)),
        (BOX, MOVED, 2, (0, 0, 2)),
        (BOX, hk.Data([[X, Y]], [2.5], layer=2), 3, (0, 0, 1)),
    ],
)
def test_files_keep_the_cells_and_the_placement(tmp_path, grid, data, version, cell):
    kle = hk.solve(grid, KERNEL, 3, data=data)
    kle.save(tmp_path / "kle.h5")
    with h5py.File(tmp_path / "kle.h5") as file:
        assert file.attrs["format_version"] == version
    for copy in (hk.load(tmp_path / "kle.h5"), pickle.loads(pickle.dumps(kle))):
        np.testing.assert_array_equal(copy.grid.points(), grid.points())
        np.testing.assert_array_equal(copy.sample(1, 0, tail=True), kle.sample(1, 0, tail=True))
        assert data is None or copy.sample(1, 0)[0][cell] == pytest.approx(2.5)


def first_centre(kle, params):
    return {"z": kle.grid.points()[0, 0, 0, 2]}


def test_a_store_keeps_the_true_cells_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = hk.Grid((10, 8, 3), spacing=(30, 25, 8)).with_geometry(corner_points((10, 8, 3), FEET))
    points = grid.points()
    keys = job(grid, data=hk.Data([points[7, 2, 0]], [2.5]), analysis=first_centre)
    del keys["case"]["length"]
    hk.run(keys | {"sweep": {"length": [40, 60]}}, out="store")
    cli("pack store packed.h5")
    (shared,) = (tmp_path / "store/geometry").iterdir()
    cases = list(tmp_path.glob("store/cases/*/*.h5"))
    with h5py.File(cases[0]) as case, h5py.File("packed.h5") as packed:
        assert not [name for name in case if "geometry" in name] and len(packed["geometry"]) == 1
    expected = hk.open_store("store")[cases[0].stem].load().sample(1, 0, tail=True)
    for case in [*hk.open_store("store"), *hk.open_store("packed.h5")]:
        np.testing.assert_array_equal(case.grid.points(), points)
        assert case.results["z"] == points[0, 0, 0, 2]

    (tmp_path / "away/geometry").mkdir(parents=True)
    alone = hk.load(shutil.copy(cases[0], "away"))
    np.testing.assert_array_equal(alone.sample(1, 0, tail=True), expected)
    assert expected[0, 7, 2, 0] == pytest.approx(2.5) and alone.grid.to_modflow(expected).shape == (
        1,
        3,
        8,
        10,
    )
    with pytest.raises(hk.InputError, match="Copy that folder"):
        alone.grid.locate(points[0, 0, 0])
    shutil.copy(shared, "away/geometry")
    assert hk.load(f"away/{cases[0].name}").grid.locate(points[0, 0, 1]) == 1

    shared.write_bytes(b"lost")
    with pytest.warns(hk.KLEWarning, match="true cells are left out"):
        np.testing.assert_array_equal(hk.load(cases[0]).sample(1, 0, tail=True), expected)


def test_a_sweep_on_a_mesh_keeps_it_once_where_cases_have_no_modes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mesh = mesh_of(corner_points((10, 10, 3), FEET))
    data = hk.Data([mesh.points()[7, 2, 0]], [0.5])
    hk.run(job(mesh, data=data) | {"sweep": {"eigenvectors": [True, False]}}, out="store")
    cli("pack store packed.h5")
    full, bare = hk.open_store("store")
    with h5py.File(next(tmp_path.glob(f"store/cases/*/{bare.id}.h5"))) as file:
        assert "centres" not in file and len(list(tmp_path.glob("store/geometry/*"))) == 2
    for case in (full, bare, *hk.open_store("packed.h5")):
        assert case.grid == mesh and case.params["mask"].startswith("mesh-")
        np.testing.assert_array_equal(case.grid.points(), mesh.points())
    shutil.rmtree("store/geometry")
    assert full.load().sample(1, 0)[0, 7, 2, 0] == pytest.approx(0.5)
    with pytest.raises(hk.InputError, match="which holds the mesh"):
        _ = bare.grid


def test_a_job_on_a_mesh_warns_of_a_length_in_other_units():
    mesh = hk.Mesh(GRID.points())
    with warnings.catch_warnings(action="error"):
        load_job(job(mesh))
    for length, words in ((1e7, "far above"), (1e-4, "far below")):
        with pytest.warns(hk.KLEWarning, match=words):
            load_job(job(mesh, length=length))


@pytest.mark.parametrize(("key", "kind"), [("", hk.Grid), ('distances = "true"', hk.Mesh)])
def test_a_frozen_job_and_the_commands_keep_the_true_cells(tmp_path, monkeypatch, key, kind):
    monkeypatch.chdir(tmp_path)
    grid = layered(mask=GRID.geometry.volumes().reshape(GRID.shape) > 0)
    hk.export("model.grdecl", grid)
    Path("wells.csv").write_text(f"x,y,layer,value\n{X},{Y},3,0.5\n")
    keys = 'mask = "model.grdecl"\nkernel = "exponential"\nlength = 50\nmodes = 2\n'
    keys += 'data = { file = "wells.csv", layer = "layer" }'
    Path("job.toml").write_text(f"[case]\n{keys}\n{key}\n")
    flags = (
        "--mask model.grdecl --kernel exponential --length 50 --modes 2 --data wells.csv --data-layer layer"
    )
    cli(f"solve {flags} {'--distances true' if key else ''} --out kle.h5")
    cli(f"plot model.grdecl --layer 2 {'--distances true' if key else ''} --out mask.png")
    assert hk.load("kle.h5").sample(1, 0)[0, 0, 0, 0] == pytest.approx(0.5)

    original = load_job("job.toml")
    frozen = original.freeze(tmp_path / "frozen")
    Path("model.grdecl").unlink()
    Path("wells.csv").unlink()
    ((case_id, case),) = load_job(frozen).cases.items()
    assert case_id in original.cases
    for cells in (case.grid, hk.load("kle.h5").grid):
        assert isinstance(cells, kind)
        np.testing.assert_allclose(cells.points(), grid.points())
