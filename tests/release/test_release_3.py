"""The files, stores, calibrations, seeds and pickles of the third release keep their meaning."""

import json
import pickle
import shutil

import h5py
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.batch.job.loading import load_job
from tests.batch.support import case_files, python
from tests.release import generators_3, models_3, pickles_3, record_2, record_3
from tests.release.pickles_3 import file_name, plain_values
from tests.release.record import command
from tests.release.test_release import THIRD, queued_script

pytestmark = pytest.mark.filterwarnings("ignore::hpc_kle.KLEWarning")
FILES = json.loads((THIRD / "files.json").read_text())
PICKLES = json.loads((THIRD / "pickles.json").read_text())


def check_values(thing, recorded):
    """An object gives the values that the release's own object gave."""
    found = plain_values(thing)
    assert found.keys() == recorded.keys()
    for name, old in recorded.items():
        if np.asarray(old).dtype.kind == "f":
            # A smooth kernel's tail takes roots of tiny numbers, in which processors differ by 1e-7.
            most = 1e-5 if name.endswith("whole fields") else 1e-8
            np.testing.assert_allclose(found[name], old, rtol=1e-11, atol=most, err_msg=name)
        else:
            assert found[name] == old, name


def unpickled(name):
    return pickle.loads((THIRD / "pickles" / f"{file_name(name)}.pickle").read_bytes())


def layout(path):
    """The format version of a file, the names of its attributes, and the shape and type of each array."""
    with h5py.File(path) as file:
        arrays = {name: (array.shape, array.dtype) for name, array in file.items()}
        return file.attrs["format_version"], set(file.attrs), arrays


@pytest.mark.parametrize("name", generators_3.CASES)
def test_a_seed_gives_the_same_whole_fields_from_each_generator(name):
    found = record_2.whole_fields(generators_3.expansion(name, THIRD))
    with np.load(THIRD / "fields.npz") as recorded:
        np.testing.assert_allclose(found, recorded[name], rtol=0, atol=generators_3.TOLERANCES[name])


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_its_values(name):
    check_values(hk.load(THIRD / "files" / f"{name}.h5"), FILES[name])


@pytest.mark.parametrize("name", ["mesh with every part", "grid with a trend"])
def test_a_new_file_has_the_layout_and_the_fields_of_the_released_one(name, tmp_path):
    path = THIRD / "files" / f"{file_name(name)}.h5"
    old = hk.load(path)
    new = record_3.solved_for_file(name, THIRD / "source")
    new.save(tmp_path / "new.h5")
    assert layout(tmp_path / "new.h5") == layout(path)
    assert (old.grid, old.kernel) == (new.grid, new.kernel)
    np.testing.assert_allclose(record_2.whole_fields(new), record_2.whole_fields(old), rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", sorted(pickles_3.COMPACT.keys() - {"mirror"}))
def test_a_compact_file_is_streamed_and_saved_again(name, tmp_path):
    path = THIRD / "files" / f"compact-{file_name(name)}.h5"
    kle = hk.load(path)
    command("sample --count 2 --seed 7 --start 3 --mean 0.5 --tail --out", tmp_path / "fields.npy", path)
    np.testing.assert_allclose(np.load(tmp_path / "fields.npy"), kle.sample(**record_2.DRAW), atol=1e-10)
    kle.save(tmp_path / "again.h5", compact=True)
    with h5py.File(tmp_path / "again.h5") as file:
        assert "compact" in file and file.attrs["format_version"] == 3
    check_values(hk.load(tmp_path / "again.h5"), FILES[path.stem])


def test_transformed_samples_on_a_mesh_are_read_and_can_be_drawn_again(tmp_path):
    source = THIRD / "files" / "mesh-with-every-part.h5"
    command(f"sample {record_3.SAMPLE} --out", tmp_path / "new.h5", source)
    command("export --out", tmp_path / "old.npy", THIRD / "samples.h5")
    with h5py.File(THIRD / "samples.h5") as old, h5py.File(tmp_path / "new.h5") as new:
        np.testing.assert_array_equal(np.load(tmp_path / "old.npy"), old["samples"])
        for name in old:
            np.testing.assert_allclose(new[name], old[name], rtol=1e-9, err_msg=name)
        for name in old.attrs.keys() - {"versions"}:
            np.testing.assert_array_equal(new.attrs[name], old.attrs[name], err_msg=name)


@pytest.fixture(scope="module")
def new_store(tmp_path_factory):
    """The release's job, run today."""
    folder = tmp_path_factory.mktemp("new")
    shutil.copytree(THIRD / "source", folder / "source")
    code, output = python(folder, "-m", "hpc_kle", "run", "source/job.toml", "--out", "new")
    assert code == 0, output
    return hk.open_store(folder / "new")


@pytest.fixture
def copy(tmp_path):
    """A folder with the release's store and its job, which a test may write to."""
    for name in ("source", "store"):
        shutil.copytree(THIRD / name, tmp_path / name)
    return tmp_path


def test_cases_on_meshes_and_models_keep_their_ids(copy, new_store):
    """The release's id is `box_id`, under which a store keeps a finished case. A new id counts the place."""
    old = hk.open_store(THIRD / "store")
    cases = load_job(copy / "source" / "job.toml").cases.values()
    assert [case.box_id for case in cases] == [case.id for case in old]
    assert [case.id for case in cases] == [case.id for case in new_store]
    assert [case.params for case in new_store] == [case.params for case in old]


@pytest.mark.parametrize("path", ["store", "packed.h5"])
def test_a_store_opens_whole(path, new_store):
    for old, new in zip(hk.open_store(THIRD / path), new_store, strict=True):
        assert (old.grid, old.grid.crs) == (new.grid, new.grid.crs)
        np.testing.assert_allclose(old.grid.points(), new.grid.points(), rtol=1e-13)
        np.testing.assert_allclose(old.eigenvalues, new.eigenvalues, rtol=1e-8)
        assert old.results.keys() == new.results.keys()
        for name, result in old.results.items():
            np.testing.assert_allclose(result, new.results[name], rtol=0, atol=1e-7)
        if old.params.get("samples"):
            np.testing.assert_allclose(old.samples(), new.samples(), rtol=1e-7)
        if old.params.get("eigenvectors", True):
            fields = [record_2.whole_fields(case.load()) for case in (old, new)]
            np.testing.assert_allclose(*fields, rtol=0, atol=1e-7)


@pytest.mark.parametrize("frozen", [False, True], ids=["source", "frozen"])
def test_finished_cases_are_not_computed_again(frozen, copy):
    job = copy / "source" / "job.toml"
    if frozen:
        shutil.rmtree(job.parent)
        job = queued_script("mpi", copy / "store", THIRD).with_name("job") / "job.toml"
    before = case_files(copy / "store")
    code, output = python(copy, "-m", "hpc_kle", "run", job, "--out", "store")
    assert code == 0, output
    store = hk.open_store(copy / "store")
    assert case_files(copy / "store") == before and store.runs()[-1]["cases"] == []
    assert len(store) == len(before) == 20 and all(case.current for case in store)


def test_a_released_store_is_packed_with_its_true_cells(copy):
    command("pack", copy / "store", copy / "packed.h5")
    shutil.rmtree(copy / "store")
    for old, new in zip(hk.open_store(THIRD / "packed.h5"), hk.open_store(copy / "packed.h5"), strict=True):
        assert old.id == new.id
        np.testing.assert_array_equal(old.grid.points(), new.grid.points())


def test_a_calibration_that_is_under_way_gets_the_same_field(tmp_path):
    folder = shutil.copytree(THIRD / "pest", tmp_path / "pest")
    record_3.forward_run(folder, 2)
    recorded = sorted((THIRD / "forward").iterdir())
    assert [path.name for path in sorted(folder.glob("*.ref"))] == [path.name for path in recorded] != []
    for path in recorded:
        found, old = (np.array(each.read_text().split(), float) for each in (folder / path.name, path))
        np.testing.assert_allclose(found, old, rtol=1e-8)


def test_the_same_command_writes_the_same_files_for_pest(tmp_path, monkeypatch):
    (tmp_path / "pest").mkdir()
    shutil.copy(THIRD / "pest" / "kle.h5", tmp_path / "pest")
    monkeypatch.chdir(tmp_path)
    command(record_3.PEST)
    for path in (THIRD / "pest").glob("kl[._]*"):
        assert (tmp_path / "pest" / path.name).read_text() == path.read_text(), path.name


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_gives_its_values(name, monkeypatch):
    monkeypatch.chdir(THIRD)  # the pickled stores have relative paths
    check_values(unpickled(name), PICKLES[name])


@pytest.mark.parametrize("name", pickles_3.KERNELS)
def test_a_pickled_kernel_equals_a_new_one(name):
    assert unpickled(f"{name} kernel") == pickles_3.KERNELS[name]


@pytest.mark.parametrize("name", models_3.MODELS)
def test_pickled_cells_equal_those_that_are_read_today_and_serve_a_solve(name):
    old = unpickled(f"cells of {name}")
    new = models_3.read(THIRD / "source", name)
    assert old == new and hash(old) == hash(new)
    np.testing.assert_allclose(old.points(), new.points(), rtol=1e-13)
    data = pickles_3.data_in(new, 5, error=0.1)
    kle = hk.solve(old, hk.Exponential(400), 3, data=data, trend="constant")
    np.testing.assert_allclose(
        kle.eigenvalues, PICKLES[file_name(f"expansion on {name}")]["eigenvalues"], rtol=1e-6
    )


def test_pickled_functions_and_classes_are_the_public_ones():
    today = pickles_3.functions()
    for name, function in unpickled("functions").items():
        assert function is today[name], name
