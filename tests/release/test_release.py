"""Programs, files and seeds from each release keep their meaning."""

import json
import pickle
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpc_kle as hk
from tests.batch.support import ROOT, python
from tests.release import record, record_2, record_3

RECORDED, SECOND, THIRD = (Path(__file__).with_name(f"version-{number}") for number in (1, 2, 3))
each_release = pytest.mark.parametrize("release", [RECORDED, SECOND, THIRD], ids=lambda folder: folder.name)


@each_release
def test_every_call_still_binds_as_it_did(release):
    today = record_3.signatures()
    for name, old in json.loads((release / "signatures.json").read_text()).items():
        new = today[name]
        if old is None:
            assert new is None, name
            continue
        by_place = [p for p in old if p[1] != "KEYWORD_ONLY"]
        assert new[: len(by_place)] == by_place, name
        assert [p for p in old if p not in new] == [], name
        assert all(default is not None for *_, default in (p for p in new if p not in old)), name


@each_release
def test_every_flag_is_still_taken(release):
    today = record.flags()
    recorded = json.loads((release / "flags.json").read_text())
    for name, old in recorded.items():
        assert today[name]["kind"] == old["kind"], name
        assert set(today[name]["choices"]) >= set(old["choices"]), name
    commands = {name.split()[0] for name in recorded}
    for name, new in today.items():
        assert not new["required"] or name.split()[0] not in commands or recorded[name]["required"], name


@pytest.mark.parametrize("route", record.ROUTES)
def test_a_seed_gives_the_same_fields(route):
    with np.load(RECORDED / "fields.npz") as recorded:
        np.testing.assert_allclose(record.fields(route)[1], recorded[route], rtol=0, atol=1e-7)


def test_a_saved_expansion_opens_whole(tmp_path):
    record.command(f"{record.SOLVE} --modes 6 --out", tmp_path / "new.h5")
    old = hk.load(RECORDED / "expansion.h5")
    new = hk.load(tmp_path / "new.h5")
    assert (old.grid, old.kernel, old.trace, old.info.tol) == (new.grid, new.kernel, new.trace, new.info.tol)
    np.testing.assert_allclose(old.eigenvalues, new.eigenvalues, rtol=1e-12)
    np.testing.assert_allclose(old.eigenvectors, new.eigenvectors, atol=1e-9)
    custom = hk.load(RECORDED / "custom.h5")
    assert custom.kernel is None and custom.trace == pytest.approx(33)
    np.testing.assert_allclose(custom.project(custom.sample(2, 1)), custom.coefficients(2, 1), atol=1e-12)


def test_a_file_of_samples_is_read_and_can_be_drawn_again(tmp_path):
    record.command(f"sample {record.SAMPLE} --out", tmp_path / "new.h5", RECORDED / "expansion.h5")
    record.command("export --out", tmp_path / "old.npy", RECORDED / "samples.h5")
    with h5py.File(RECORDED / "samples.h5") as old, h5py.File(tmp_path / "new.h5") as new:
        np.testing.assert_array_equal(np.load(tmp_path / "old.npy"), old["samples"])
        for name in old:
            np.testing.assert_allclose(new[name], old[name], rtol=1e-13)
        for name in old.attrs.keys() - {"versions"}:
            np.testing.assert_array_equal(new.attrs[name], old.attrs[name])


@pytest.mark.parametrize(
    "words",
    [
        *(f"-m scaling.{name}" for name in ("speed", "paper", "study", "study submit", "model")),
        *(f"scaling/{name}.py" for name in ("kills", "sweeps")),
    ],
)
def test_the_documented_benchmark_commands_start(words):
    code, output = python(ROOT, *words.split(), "--help")
    assert code == 0 and "Usage:" in output


@pytest.mark.parametrize("name", record_2.GENERATORS)
def test_a_seed_gives_the_same_whole_fields_from_each_generator(name):
    with np.load(SECOND / "fields.npz") as recorded:
        found = record_2.whole_fields(record_2.solved(name))
        np.testing.assert_allclose(found, recorded[name], rtol=0, atol=1e-6 if name == "lanczos" else 1e-7)


@pytest.mark.parametrize("name", ["every part", "cholesky"])
def test_a_file_of_the_second_release_gives_its_whole_fields(name):
    old = hk.load(SECOND / f"{name.replace(' ', '-')}.h5")
    new = record_2.solved(name)
    assert (old.grid, old.grid.crs, old.kernel) == (new.grid, new.grid.crs, new.kernel)
    np.testing.assert_allclose(old.variance(tail=True), new.variance(tail=True), atol=1e-12)
    with np.load(SECOND / "fields.npz") as recorded:
        np.testing.assert_allclose(record_2.whole_fields(old), recorded[name], rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["every part", "cholesky"])
def test_a_new_file_has_the_layout_and_the_version_of_the_released_one(name, tmp_path):
    record_2.solved(name).save(tmp_path / "new.h5")
    with h5py.File(SECOND / f"{name.replace(' ', '-')}.h5") as old, h5py.File(tmp_path / "new.h5") as new:
        assert new.attrs["format_version"] == old.attrs["format_version"]
        assert set(new.attrs) == set(old.attrs)
        assert {k: (v.shape, v.dtype) for k, v in new.items()} == {
            k: (v.shape, v.dtype) for k, v in old.items()
        }


@pytest.mark.filterwarnings("ignore:One unknown constant")
def test_a_pickled_expansion_gives_its_whole_fields():
    kle, fields = pickle.loads((SECOND / "expansion.pickle").read_bytes())
    np.testing.assert_allclose(kle.sample(**record_2.DRAW), fields, rtol=0, atol=1e-10)
    assert len(kle.data) == 4 and kle.truncate(2).eigenvectors.shape == (kle.grid.n_active, 2)


def test_conditioned_samples_of_the_second_release_can_be_drawn_again(tmp_path):
    record.command(f"sample {record_2.SAMPLE} --out", tmp_path / "new.h5", SECOND / "every-part.h5")
    with h5py.File(SECOND / "samples.h5") as old, h5py.File(tmp_path / "new.h5") as new:
        for name in old:
            np.testing.assert_allclose(new[name], old[name], rtol=1e-10)
        for name in old.attrs.keys() - {"versions"}:
            np.testing.assert_array_equal(new.attrs[name], old.attrs[name])


@pytest.mark.parametrize("path", ["store", "packed.h5"])
@pytest.mark.filterwarnings("ignore:The data average")
def test_a_store_with_data_zones_and_an_analysis_keeps_its_ids_and_opens_whole(path, tmp_path):
    shutil.copytree(SECOND, tmp_path, dirs_exist_ok=True)
    assert python(tmp_path, "-m", "hpc_kle", "run", "source/job.toml", "--out", "new")[0] == 0
    old = hk.open_store(tmp_path / path)
    new = hk.open_store(tmp_path / "new")
    assert [(case.id, case.params) for case in old] == [(case.id, case.params) for case in new]
    np.testing.assert_allclose(old[0].samples(), new[0].samples(), rtol=1e-7)
    for place in range(3):
        fields = [store[place].load().sample(**record_2.DRAW) for store in (old, new)]
        np.testing.assert_allclose(*fields, rtol=0, atol=1e-7)
    assert old[3].results["note"] == "first row" and old[3].grid.rotation == 30
    np.testing.assert_allclose(old[3].results["row"], new[3].results["row"], rtol=0, atol=1e-7)


def queued_script(name, store, release=RECORDED):
    """The batch script that a release wrote, in `store` with its job."""
    folder = store / "slurm" / "1"
    shutil.copytree(release / "job", folder / "job")
    if (origin := folder / "job" / "frozen-origin.json").exists():
        origin.write_text(origin.read_text().replace("/SOURCE", str(folder / "job")))
    text = (release / f"{name}.sh").read_text()
    (folder / "batch.sh").write_text(text.replace("/STORE", str(store)).replace("/PYTHON", sys.executable))
    return folder / "batch.sh"


def test_a_job_that_the_second_release_froze_has_the_same_cases(tmp_path):
    job = queued_script("mpi", tmp_path, SECOND).with_name("job") / "job.toml"
    assert python(tmp_path, "-m", "hpc_kle", "run", job, "--out", "new")[0] == 0
    ids = [[case.id for case in hk.open_store(path)] for path in (tmp_path / "new", SECOND / "packed.h5")]
    assert ids[0] == ids[1]


def test_what_a_queued_script_asks_after_its_round_is_still_answered(tmp_path):
    (module,) = {w for w in (RECORDED / "mpi.sh").read_text().split() if w.startswith("hpc_kle.")}
    assert python(tmp_path, "-P", "-m", module, tmp_path, 0) == (0, "over\n")


@pytest.mark.parametrize("release", [SECOND, THIRD], ids=lambda folder: folder.name)
def test_the_modules_that_a_later_script_calls_still_answer(release, tmp_path):
    warming, rounds = (w for w in (release / "mpi.sh").read_text().split() if w.startswith("hpc_kle."))
    assert python(tmp_path, "-P", "-m", warming, tmp_path / "warming.lock")[0] == 0
    assert python(tmp_path, "-P", "-m", rounds, tmp_path, 0, "--warned", "false") == (0, "over\n")
