"""A released store's cases are kept if their cells are the same, and only then."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.batch.job.loading import load_job
from hpc_kle.batch.store.layout import Layout
from hpc_kle.batch.store.places import Places
from tests.batch.support import case_files, cli

THIRD = Path(__file__).with_name("version-3")
pytestmark = pytest.mark.filterwarnings("ignore::hpc_kle.KLEWarning")

CASE = {"kernel": "exponential", "length": 400, "modes": 4, "tol": 1e-10}


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(THIRD / "source", tmp_path / "source"))
    return shutil.copytree(THIRD / "store", tmp_path / "store")


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def in_store(source, store):
    job = load_job(source)
    places = Places(Layout(store))
    job.choose_ids(places.choose)
    places.save()
    return job


@pytest.mark.parametrize(
    ("name", "old", "new", "kept"),
    [
        ("vertices.disv", "XORIGIN 512000", "XORIGIN 512000.0000000001", True),
        ("vertices.disv", "XORIGIN 512000", "XORIGIN 512001", False),
        ("vertices.disv", "ANGROT 25", "ANGROT 25.1", False),
        ("even.dis", "meters", "feet", False),
        ("nodes.disu", "YORIGIN 5401000", "YORIGIN 0", False),
    ],
)
@pytest.mark.parametrize("noted", [False, True], ids=["first run", "later run"])
def test_only_a_true_change_makes_a_new_case(store, name, old, new, kept, noted):
    source = {"case": CASE | {"mask": name}}
    if noted:
        assert in_store(source, store).cases.keys() <= case_files(store).keys()
    edit(name, old, new)
    (case,) = in_store(source, store).cases.values()
    assert case.box_id in case_files(store) and case.id == (case.box_id if kept else case.full_id)


def test_every_case_keeps_its_id_and_its_share(store):
    job = in_store("job.toml", store)
    fresh = load_job("job.toml")
    assert list(job.cases) == [case.id for case in hk.open_store(store)]
    assert job.share(1, 3) == {fresh.cases[id_].box_id for id_ in fresh.share(1, 3)}


def test_a_file_without_true_cells_serves_the_first_job_that_asks(store):
    source = {"case": CASE | {"mask": "even.dis"}}
    (old,) = in_store(source, store).cases
    Layout(store).places.unlink()
    with h5py.File(Layout(store).case(old), "r+") as file:  # the first release stored the box alone
        file.attrs["versions"] = '{"hpc-kle": "0.1.0"}'
        del file.attrs["geometry"], file.attrs["geometry_digest"]
    assert list(in_store(source, store).cases) == [old]
    edit("even.dis", "meters", "feet")
    assert list(in_store(source, store).cases) != [old]


def test_a_sweep_of_rotation_keeps_the_stored_one_and_mends_its_cells(store):
    before = case_files(store)
    for path in (store / "geometry").iterdir():
        path.unlink()
    source = {"case": CASE | {"mask": "vertices.disv"}, "sweep": {"rotation": [70, 25]}}
    edit("vertices.disv", "ANGROT 25", "")
    assert "is missing" in cli("status", store).stderr
    assert hk.run(source, store, quiet=True).solved == 1
    new, old = (case for case in hk.open_store(store) if case.current)
    assert before.items() <= case_files(store).items() and old.id in before
    for case, rotation in ((new, 70), (old, 25)):
        points = hk.read_grid("vertices.disv", rotation=rotation).points()
        np.testing.assert_array_equal(case.grid.points(), points)
