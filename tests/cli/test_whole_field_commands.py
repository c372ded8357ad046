"""solve with data, a scale and zones, and sample with tails."""

import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.formats.hdf5.samples import read_marks
from tests.batch import support
from tests.oracle import check_pairs, dense_kriging, prior_matrix

SOLVE = "solve --shape 6,5 --kernel matern --nu 2.5 --length 0.3 --modes 3"
WELLS = "--data wells.csv --data-x east1 --data-y 3 --data-value K --data-missing -1"
POINTS = [[0.1, 0.7], [0.55, 0.3]]
VALUES = [12, 3.5]
ZONES = np.arange(30).reshape(6, 5) // 11 + 1


def cli(line, code=0):
    result = support.cli(*shlex.split(line))
    assert result.exit_code == code, result.output
    return result.output


def samples(path):
    with h5py.File(path) as file:
        return file["samples"][()]


@pytest.fixture(autouse=True)
def kle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("wells.csv").write_text("id,east1,up,K,phi\nA,0.1,0.7,12,0.2\nB,0.55,0.3,3.5,0.1\nC,0.3,0.1,-1,0.3")
    np.save("zones.npy", ZONES)
    assert cli(f"{SOLVE} {WELLS} -o kle.h5").count("Skipped 1") == 1
    return hk.load("kle.h5")


def test_sample_names_a_median_only_where_the_mean_sets_it():
    assert "median 100 far from the data" in cli("sample kle.h5 -n 1 --mean 2 --log 10 -o simple.h5")
    cli(f"{SOLVE} {WELLS} --kriging ordinary -o ordinary.h5")
    said = cli("sample ordinary.h5 -n 1 --mean 2 --log 10 -o fields.h5")
    assert "the data set the mean" in said and "median" not in said


@pytest.mark.parametrize(
    ("flag", "error"), [("0.5", 0.5), ("phi", [0.2, 0.1]), ("5", [0.2, 0.1]), ("none", 0)]
)
def test_solve_agrees_with_dense_kriging(flag, error):
    scale = 0.5 + np.arange(30).reshape(6, 5) / 16
    hk.export("scale.ref", hk.Grid((6, 5)), scale)
    cli(
        f"{SOLVE} {WELLS} --data-error {flag} --kriging ordinary --scale scale.ref --zones zones.npy "
        "--zone-kernel '2 kernel=spherical length=0.5,inf' --zone-kernel 3:variance=4,nugget=0.1 -o all.h5"
    )
    kle = hk.load("all.h5")
    kernels = {
        1: hk.Matern(0.3, nu=2.5),
        2: hk.Spherical((0.5, np.inf)),
        3: hk.Matern(0.3, nu=2.5, variance=4, nugget=0.1),
    }
    prior = prior_matrix(kle.grid, kernels, scale, ZONES)
    _, matrix, _ = dense_kriging(prior, kle.grid, hk.Data(POINTS, VALUES, error), ordinary=True)
    check_pairs(matrix, kle.eigenvalues, kle.eigenvectors.T)


def test_solve_takes_a_number_as_scale_and_an_infinite_length():
    cli("solve --shape 6,5 --kernel exponential --length 0.2,inf --scale 3 --modes 3 -o a.h5")
    expected = hk.solve(hk.Grid((6, 5)), hk.Exponential((0.2, np.inf), variance=9), 3)
    np.testing.assert_allclose(hk.load("a.h5").eigenvalues, expected.eigenvalues)


def test_whole_fields_stream_in_batches_of_any_size_and_carry_their_data(kle, monkeypatch):
    monkeypatch.setattr("hpc_kle.cli.sample._USUAL_VALUES", 1)
    monkeypatch.setattr("hpc_kle.cli.sample._MOST_VALUES", 90)
    assert "--tail" not in cli("sample kle.h5 -n 7 --seed 2 --start 4 --log e --tail -o k.h5")
    np.testing.assert_array_equal(samples("k.h5"), kle.sample(7, 2, start=4, log="e", tail=True))
    with h5py.File("k.h5") as file:
        assert (file.attrs["tail"], file.attrs["kriging"], file.attrs["format_version"]) == (
            True,
            "simple",
            1,
        )
        data = read_marks(file, kle.grid)["data"]
        assert (data.points.tolist(), data.rows.tolist()) == (POINTS, [2, 3])


@pytest.mark.parametrize("log", [None, "e", 10])
@pytest.mark.filterwarnings("ignore:The data average")
def test_a_seed_chooses_the_tails_of_given_coefficients(kle, log):
    np.save("xi.npy", kle.coefficients(4, 8, 2))
    flags = f"--log {log}" if log else ""
    cli(f"sample kle.h5 --coefficients xi.npy --tail --seed 8 --start 2 --mean 1 {flags} -o k.h5")
    np.testing.assert_allclose(samples("k.h5"), kle.sample(4, 8, start=2, mean=1, log=log, tail=True))


def test_missing_variance_and_a_misfit_are_told_once():
    np.save("scale.npy", ZONES - 1)
    cli(f"{SOLVE} {WELLS} --scale scale.npy -o short.h5")
    output = cli("sample short.h5 -n 3000 -o a.h5")
    assert (output.count("Add --tail"), output.count("cannot all be honoured")) == (1, 1)
    cli(f"{SOLVE} --modes 20 -o long.h5")
    assert "--tail" not in cli("sample long.h5 -n 1 -o b.h5")
    assert "--tail" in cli("sample long.h5 -n 1 --modes 2 -o c.h5")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{SOLVE} --data wells.csv", "--data-value K"),
        (f"{SOLVE} --data-value K", "Give --data"),
        (f"{SOLVE} --kriging ordinary", "no data"),
        (f"{SOLVE} --scale 1,5", "1,5, given for scale, does not exist"),
        (f"{SOLVE} --zone-kernel '2 nu=1'", "no zones"),
        (f"{SOLVE} --zones zones.npy --zone-kernel matern", "not of the form"),
        (f"{SOLVE} --zones zones.npy --zone-kernel '2 lenght=1'", "Did you mean 'length'?"),
        (f"{SOLVE} --zones zones.npy --zone-kernel '2 nu=1' --zone-kernel '2 nu=2'", "twice"),
        ("sample kle.h5 --coefficients xi.npy --seed 1", "Add --tail"),
    ],
)
def test_mistakes_get_a_message(line, message):
    np.save("xi.npy", np.zeros(3))
    assert message in cli(f"{line} -o a.h5", 2)
    assert not Path("a.h5").exists()
