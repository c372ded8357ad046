"""Damage anywhere in a file is refused, and never reaches HDF5 or the compiled code."""

import h5py
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.formats.hdf5.container import DamagedFileError, reading
from hpc_kle.formats.hdf5.modes import stored_modes
from tests.batch.support import cli, python
from tests.eigen.test_compact import small_cases_stay_compact, solved  # noqa: F401
from tests.formats.hdf5.test_hdf5 import expansion


def flipped(path, content, place, bit=1):
    changed = bytearray(content)
    changed[place] ^= bit
    path.write_bytes(changed)
    return path


def test_a_flipped_bit_anywhere_is_refused(tmp_path):
    expansion(hk.Grid((90, 80)), 3, hk.Exponential(0.3)).save(tmp_path / "good.h5")
    content = (tmp_path / "good.h5").read_bytes()
    rng = np.random.default_rng(0)
    places = [*range(48), *rng.integers(8000, size=100), *rng.integers(len(content), size=200), -1]
    for place in places:
        with pytest.raises(DamagedFileError):
            hk.load(flipped(tmp_path / "bad.h5", content, place, 1 << rng.integers(8)))
    for damaged in (content[:-1], content[:-4096] + bytes(4096)):
        (tmp_path / "bad.h5").write_bytes(damaged)
        with pytest.raises(DamagedFileError):
            hk.load(tmp_path / "bad.h5")


def test_a_process_ends_in_good_order_after_a_refusal(tmp_path):
    expansion(hk.Grid(9), 2, hk.Exponential(0.3)).save(path := tmp_path / "kle.h5")
    content = path.read_bytes()
    flipped(path, content, content.index(b'"length": 0.3') + 12, 4)
    code, output = python(tmp_path, "-c", "import hpc_kle as hk; hk.load('kle.h5')")
    assert code == 1 and "kle.h5 is damaged" in output


def test_one_mode_is_read_without_the_others_and_a_chunk_of_zeros_is_refused(tmp_path):
    kle = expansion(hk.Grid((150, 150)), 5)
    kle.save(path := tmp_path / "kle.h5")
    with h5py.File(path) as file:
        chunk = file["eigenvectors"].id.get_chunk_info(3)
    with path.open("r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size))  # HDF5's own checksum of zeros is zero
    with reading(path, "expansion") as file:
        np.testing.assert_array_equal(stored_modes(file).rows(slice(1, 2))[0], kle.eigenvectors[:, 1])
    with pytest.raises(DamagedFileError):
        hk.load(path)


def test_samples_are_covered_too(tmp_path):
    hk.solve(hk.Grid((60, 60)), hk.SquaredExponential(0.3), 2).save(tmp_path / "kle.h5")
    cli("sample", tmp_path / "kle.h5", "--count", 3, "--seed", 1, "--out", path := tmp_path / "fields.h5")
    with h5py.File(path) as file:
        place = file["samples"].id.get_offset() + 40_000
    with pytest.raises(DamagedFileError), reading(flipped(path, path.read_bytes(), place), "samples") as file:
        file["samples"][()]


@pytest.mark.parametrize("name", ["mask", "compact/basis/zone_0/mask", "compact/basis/zone_0/kept"])
@pytest.mark.parametrize("bit", [1, 2])
def test_an_edited_file_opens_without_checksums_but_its_masks_must_fit(tmp_path, name, bit):
    solved("plain").save(path := tmp_path / "kle.h5", compact=True)
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = "mine"
        place = file[name].id.get_offset() + int(file[name][()].argmax())
    assert hk.load(path).n_modes == 14
    with pytest.raises(DamagedFileError, match=r"in another|neither true nor false"):
        hk.load(flipped(path, path.read_bytes(), place, bit))
