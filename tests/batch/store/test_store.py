import csv
import io
import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

import hpc_kle as hk
from hpc_kle.batch.store.index import read_table, write_table
from hpc_kle.batch.store.records import Record
from hpc_kle.formats.hdf5.container import writing
from tests.batch.support import ROOT, cli, job

VERSION_1 = ROOT / "tests/batch/version-1"
SWEEP = {"length": [0.2, [0.3, 0.1]], "model": [{"kernel": "gaussian"}, {"kernel": "matern", "nu": np.inf}]}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return hk.run(job(SWEEP, mask="l-shape"), tmp_path_factory.mktemp("store")).store


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "moved")


@pytest.fixture(params=["folder", "index", "packed"])
def path(request, folder):
    if request.param != "packed":
        return folder / "store.h5" if request.param == "index" else folder
    assert cli("pack", folder, folder.parent / "packed.h5").exit_code == 0
    shutil.rmtree(folder)
    return folder.parent / "packed.h5"


def test_every_form_of_a_store_reads_alike(path):
    store = hk.open_store(path)
    (case,) = store.select(kernel="RBF", length=(0.3, 0.1))
    kle = hk.solve(hk.Grid((6, 5), mask="l-shape"), hk.SquaredExponential((0.3, 0.1)), 4)
    np.testing.assert_allclose(case.eigenvalues, kle.eigenvalues, rtol=1e-12)
    np.testing.assert_allclose(case.load().eigenvectors, kle.eigenvectors, atol=1e-10)
    np.testing.assert_array_equal(case.mode(2), case.load().mode(2))
    assert case.grid == kle.grid and case.energy == pytest.approx(kle.energy)
    assert case is store[case.id] is store[case.id[:8]] is store[2]
    assert len(store.runs()[0]["cases"]) == len(store) == 4
    with h5py.File(path if path.is_file() else path / "store.h5") as file:
        np.testing.assert_array_equal(file[f"cases/{case.id}/eigenvalues"], case.eigenvalues)
        np.testing.assert_array_equal(file[f"cases/{case.id}/eigenvectors"], case.load().eigenvectors)
        assert [json.loads(text) for text in file["table"]["params"]] == [case.params for case in store]


def test_reading_writes_nothing(folder):
    before = {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}
    assert [case.load().n_modes for case in hk.open_store(folder)] == [4] * 4
    assert before == {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


def test_tables_for_pandas_json_and_csv(folder):
    frame = pd.DataFrame(hk.open_store(folder).table())
    assert frame.groupby("length", sort=False).n_modes.sum().to_dict() == {0.2: 8, (0.3, 0.1): 8}
    status = json.loads(cli("status", folder, "--json").stdout, parse_constant=pytest.fail)
    assert (status["done"], status["failed"], status["pending"]) == (4, 0, 0)
    assert [case["captured_energy"] for case in status["cases"]] == list(frame.captured_energy)
    rows = list(csv.DictReader(io.StringIO(cli("status", folder, "--csv").stdout)))
    assert [float(row["seconds"]) for row in rows] == list(frame.seconds)
    assert all(f"{case_id}  done" in cli("status", folder).stdout for case_id in frame.id)


def test_a_file_name_stays_text_in_csv(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save('=1+2,"x".npy', np.ones((6, 5)))
    hk.run(job(mask='=1+2,"x".npy', angle=-30), "s")
    (row,) = csv.DictReader(io.StringIO(cli("status", "s", "--csv").stdout))
    assert (row["mask"], row["angle"]) == ('\'=1+2,"x".npy', "-30")


def test_single_precision_and_eigenvalues_alone(tmp_path):
    hk.run(job({"keep": [{}, {"dtype": "float32"}, {"eigenvectors": False}]}), tmp_path)
    full, single, bare = hk.open_store(tmp_path)
    np.testing.assert_array_equal(
        single.load().eigenvectors, full.load().eigenvectors.astype("f4"), strict=True
    )
    np.testing.assert_array_equal(bare.eigenvalues, full.eigenvalues)
    with pytest.raises(hk.InputError, match="eigenvalues alone"):
        bare.load()


def test_wrong_requests_are_named(folder, tmp_path):
    store = hk.open_store(folder)
    lone_index = shutil.copy(folder / "store.h5", tmp_path)
    for request, message in [
        (lambda: store.select(lenght=1), "Did you mean 'length'"),
        (lambda: store["xyz"], "No finished cases"),
        (lambda: store[""], "4 finished cases"),
        (lambda: store[0].mode(4), "from 0 to 3"),
        (lambda: store[0].samples(), "has no samples"),
        (lambda: hk.open_store(tmp_path / "absent"), "does not exist"),
        (lambda: hk.open_store(folder / "runs"), "is not a store"),
        (lambda: hk.open_store(lone_index), "only the index"),
        (lambda: hk.load(folder / "store.h5"), "hk.open_store"),
    ]:
        with pytest.raises(hk.InputError, match=message):
            request()


def test_pack_refuses_to_overwrite_and_to_copy_damage(folder, tmp_path):
    target = tmp_path / "packed.h5"
    target.write_text("mine")
    assert cli("pack", folder, target).exit_code == 2
    assert cli("pack", folder, folder / "store.h5", "--overwrite").exit_code == 2
    victim = next(folder.glob("cases/*/*.h5"))
    values = hk.load(victim).eigenvectors[0].tobytes()
    victim.write_bytes(victim.read_bytes().replace(values, bytes(len(values))))
    result = cli("pack", folder, target, "--overwrite")
    assert result.exit_code == 2 and f"{victim.name} is damaged" in result.stderr
    assert target.read_text() == "mine"


@pytest.mark.parametrize("pattern", ["store.h5", "cases/*/*.h5"])
def test_a_newer_format_is_refused_by_name(folder, pattern):
    with h5py.File(next(folder.glob(pattern)), "r+") as file:
        file.attrs["format_version"] = 5
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    for attempt in (lambda: hk.open_store(folder), lambda: hk.run(job(), folder)):
        with pytest.raises(hk.InputError, match=r"format version 5.*up to version 4"):
            attempt()
    assert before == {path: path.read_bytes() for path in folder.rglob("*.*")}


def test_a_version_1_store_opens_and_its_ids_still_hold(tmp_path):
    """Never write this store again: it stands for those that users have."""
    folder = shutil.copytree(VERSION_1, tmp_path / "old")
    assert hk.run(folder / "job.toml", folder / "store").solved == 0
    hk.run(folder / "job.toml", tmp_path / "new")
    for path in (VERSION_1 / "store", VERSION_1 / "packed.h5"):
        for old, new in zip(hk.open_store(path), hk.open_store(tmp_path / "new"), strict=True):
            assert (old.id, old.params, old.grid) == (new.id, new.params, new.grid)
            np.testing.assert_allclose(old.eigenvalues, new.eigenvalues, rtol=1e-9)
            np.testing.assert_allclose(old.load().eigenvectors, new.load().eigenvectors, atol=1e-6)
            if "samples" in old.params:
                np.testing.assert_allclose(old.samples(), new.samples(), rtol=1e-5)


def test_a_table_larger_than_hdf5s_metadata_cache_survives(tmp_path):
    records = [Record(f"{k:016x}", "pending", {"mask": f"{k:0500}"}) for k in range(10_000)]
    with writing(tmp_path / "index.h5", "store", overwrite=False) as file:
        write_table(file, records)
    with h5py.File(tmp_path / "index.h5") as file:
        assert [record.params for record in read_table(file)] == [record.params for record in records]
