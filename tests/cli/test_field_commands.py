"""solve, sample, export and plot."""

import contextlib
import shlex
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

import hpc_kle as hk
from hpc_kle.cli import main
from tests.formats.support import ESRI, TABLE

SOLVE = "solve --mask mask.asc --kernel Matérn --nu 1.5 --length 40,15 --angle 30 --modes 6"


def cli(line, code=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def read(path, name="samples"):
    with h5py.File(path) as file:
        return file[name][()]


@pytest.fixture(autouse=True)
def kle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mask.asc").write_text(ESRI)
    assert "5 x 4 cells of 12.5 x 12.5, 11 active" in cli(f"{SOLVE} --out kle.h5")
    return hk.load("kle.h5")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    case = {"shape": [6, 5], "modes": 3, "samples": 2, "seed": 4, "log": "e"}
    sweep = {"length": [0.2, [0.4, 0.1]], "kernel": ["exponential", "gaussian"]}
    hk.run({"case": case, "sweep": sweep}, out=folder / "store")
    with contextlib.chdir(folder):
        cli("pack store pack.h5")
    return folder


def test_solve_gives_what_python_gives(kle):
    expected = hk.solve(hk.read_grid("mask.asc"), hk.Matern(length=(40, 15), nu=1.5, angle=30), 6)
    assert kle.grid == expected.grid
    np.testing.assert_allclose(kle.eigenvectors, expected.eigenvectors, atol=1e-9)


def test_solve_takes_layers_and_every_option():
    Path("top.txt").write_text(TABLE.replace("0", "-1"))
    Path("base.txt").write_text("0 0 0 0 0\n" * 4)
    cli(
        "solve --mask top.txt --mask base.txt --shape 5x4x2 --extent 5,8,1 --origin -1,0,2 --active positive "
        "--invert --kernel powered-exponential --power 1.5 --length 3,2,1 --angle 10,20,30 --variance 2 "
        "--nugget 0.5 --energy 0.6 --modes 20.0 --tol 1e-8 --solver dense --threads 2 -o new/deep.h5"
    )
    kle = hk.load("new/deep.h5")
    assert (kle.grid.spacing, kle.grid.origin) == ((1, 2, 0.5), (-1, 0, 2))
    assert kle.grid.mask.sum(axis=(0, 1)).tolist() == [20, 9]
    kernel = hk.PoweredExponential(length=(3, 2, 1), power=1.5, angle=(10, 20, 30), variance=2, nugget=0.5)
    np.testing.assert_allclose(kle.eigenvalues, hk.solve(kle.grid, kernel, energy=0.6).eigenvalues)


def test_solve_takes_a_function_of_the_user(kle):
    Path("mine.py").write_text("import numpy\ndef bell(h): return numpy.exp(-(h * h).sum(-1) / 800)")
    cli("solve --mask mask.asc --kernel mine:bell --modes 3 -o mine.h5")
    expected = hk.solve(kle.grid, hk.SquaredExponential(length=20), 3)
    np.testing.assert_allclose(hk.load("mine.h5").eigenvalues, expected.eigenvalues)


@pytest.mark.parametrize("out", ["kle.h5", "mask.asc/kle.h5", "."])
def test_solve_checks_its_output_first(monkeypatch, out):
    monkeypatch.setattr("hpc_kle.solving.solve_model", lambda *_, **__: pytest.fail("solved in vain"))
    assert "Error" in cli(f"{SOLVE} --out {out}", 2)


def test_a_kernel_along_the_north_east_stays_so_in_the_exported_file():
    Path("box.txt").write_text("1 1 1 1 1 1 1\n" * 5 + "0 1 1 1 1 1 1\n")
    cli("solve --mask box.txt --spacing 1 --kernel rbf --length 9,0.7 --angle 45 --modes 41 -o ne.h5")
    cli("sample ne.h5 -n 1 --seed 0 -o one.h5")
    cli("export one.h5 -o one.ref")
    rows = np.loadtxt("one_0000.ref")  # a step north-east is one line up and one column on
    assert np.argwhere(rows == 0).tolist() == [[5, 0]]
    assert 3 * np.std(rows[:-2, 1:] - rows[1:-1, :-1]) < np.std(rows[1:-1, 1:] - rows[:-2, :-1])


def test_sample_streams_the_fields_that_python_draws(kle):
    cli("sample kle.h5 -n 1100 --seed 3 --start 5 --mean -11.5 --log 10 --modes 4 -o k.h5")
    short = kle.truncate(4)
    np.testing.assert_array_equal(read("k.h5"), short.sample(1105, 3, mean=-11.5, log=10)[5:])
    np.testing.assert_array_equal(read("k.h5", "coefficients"), short.coefficients(1100, 3, 5))
    assert "k_0007.asc to k_0008.asc" in cli("export k.h5 --start 7 -n 2 -o k.asc")
    assert np.loadtxt("k_0007.asc", skiprows=6)[0, 0] == pytest.approx(read("k.h5")[2, 0, 3], rel=1e-9, abs=0)


def test_sample_prints_a_seed_that_repeats_the_draw(kle):
    seed = int(cli("sample kle.h5 -n 2 -o k.h5").split("seed ")[1].split()[0])
    np.testing.assert_array_equal(read("k.h5"), kle.sample(2, seed))


def test_sample_stays_in_bounded_memory_and_shows_progress(monkeypatch):
    monkeypatch.setattr("hpc_kle.cli.progress.LINE_GAP", 0)
    np.save("mask.npy", np.eye(64))
    cli("solve --mask mask.npy --kernel rbf --length 0.3 --modes 2 -o wide.h5")
    tracemalloc.start()
    output = cli("sample wide.h5 -n 2500 -o many.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("many.h5").stat().st_size / 3
    assert "/2500 fields" in output


@pytest.mark.parametrize("name", ["xi.npy", "xi.csv", "column.txt"])
def test_sample_takes_coefficients_and_a_mean_from_files(kle, name):
    xi = np.random.default_rng(0).normal(size=(3, 6))
    np.save("xi.npy", xi)
    np.savetxt("xi.csv", xi, delimiter=",", header="a,b,c,d,e,f", comments="")
    np.savetxt("column.txt", xi[0])
    mean = np.arange(20.0).reshape(5, 4)
    hk.export("mean.asc", kle.grid, mean)
    cli(f"sample kle.h5 --coefficients {name} --mean mean.asc -o k.h5")
    np.testing.assert_allclose(read("k.h5"), kle.field(xi[:1] if name == "column.txt" else xi, mean))


def test_a_mean_in_layers_must_lie_on_the_grid():
    cli("solve --shape 3,2,2 --spacing 5 --kernel rbf --length 9 --modes 2 -o deep.h5")
    mean = np.arange(12.0).reshape(3, 2, 2)
    hk.export("mean.asc", hk.load("deep.h5").grid, mean)
    hk.export("moved.asc", hk.Grid((3, 2, 2), spacing=5, origin=5), mean)
    Path("zero.txt").write_text("0 0")
    line = "sample deep.h5 --coefficients zero.txt --mean {0}_layer1.asc --mean {0}_layer2.asc -o {0}.h5"
    cli(line.format("mean"))
    np.testing.assert_array_equal(read("mean.h5"), [mean])
    assert "Resample" in cli(line.format("moved"), 2)


def test_export_of_an_expansion(kle):
    for what, expected in [
        ("", [kle.mode(k) for k in range(6)]),
        ("--what variance", kle.variance()),
        ("--what mask --fill 0", kle.grid.mask),
    ]:
        cli(f"export kle.h5 {what} -o out.npy --overwrite")
        np.testing.assert_array_equal(np.load("out.npy"), expected)


@pytest.mark.parametrize("source", ["store", "store/store.h5", "pack.h5"])
def test_cases_are_chosen_by_key_or_id(store, source):
    (case,) = hk.open_store(store / "store").select(kernel="exponential", length=[0.4, 0.1])
    cli(f"export {store / source} --case kernel=Exponential --case length=0.4,0.1 -o modes.npy")
    np.testing.assert_array_equal(np.load("modes.npy")[2], case.mode(2))
    cli(f"export {store / source} --case {case.id[:8]} --what samples -o samples.npy")
    cli(f"sample {store / source} --case {case.id} -n 2 --seed 4 --log e -o k.h5")
    np.testing.assert_array_equal(np.load("samples.npy"), read("k.h5"))
    assert case.id in cli(f"export {store / source} --case kernel=exponential -o two.npy", 2)
    assert "No finished case" in cli(f"export {store / source} --case length=7 -o none.npy", 2)


def test_plot_draws_what_python_draws(kle, store):
    cli("sample kle.h5 -n 9 --seed 1 --log e -o k.h5")
    cases = hk.open_store(store / "store")
    for arguments, figure in [
        ("mask.asc", hk.plots.mask(kle.grid)),
        ("kle.h5 -n 2", hk.plots.modes(kle, 2)),
        ("kle.h5 --what variance", hk.plots.variance(kle)),
        ("k.h5 --start 7", hk.plots.fields(kle.grid, read("k.h5")[7:], log=True, start=7)),
        (f"{store / 'store'} --case length=0.2", hk.plots.spectra(cases.select(length=0.2))),
    ]:
        cli(f"plot {arguments} -o got.png --overwrite")
        figure.savefig("expected.png")
        with Image.open("got.png") as got, Image.open("expected.png") as expected:
            assert np.array_equal(got, expected), arguments


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve --shape 8 8 --kernel rbf --length 1 --modes 2 -o a.h5", "commas"),
        ("solve --shape 8,a --kernel rbf --length 1 --modes 2 -o a.h5", "'8,a'"),
        ("solve --shape 8 --kernel rbf --length 1 --nu 2 --modes 2 -o a.h5", "takes no 'nu'"),
        ("solve --shape 8 --kernel rbf --length 1 -o a.h5", "how many modes"),
        ("solve --mask mask.asc --kernel rbf --length 9 --modes 2 -o mask.asc --overwrite", "not .asc"),
        ("sample kle.h5 -n 1 -o mask.asc/a.h5", "mask.asc is a file, not a folder"),
        ("plot kle.h5 -o ''", "--out is ''"),
        ("sample kle.h5 -o a.h5", "--count"),
        ("sample kle.h5 -n 1 -o a.png", "export"),
        ("sample kle.h5 -n 1 -o kle.h5", "already exists"),
        ("sample kle.h5 -n 1 -o kle.h5 --overwrite", "is an input of this command"),
        ("sample kle.h5 -n 1000000000000000 -o a.h5", "free"),
        ("sample kle.h5 -n 1 --mean 1,5 -o a.h5", "--mean 1,5"),
        ("sample kle.h5 -n 1 --mean 1000 --log e -o a.h5", "too large"),
        ("sample kle.h5 --coefficients xi.txt -o a.h5", "6 coefficients"),
        ("sample mask.asc -n 1 -o a.h5", "not an HDF5 file. Expected an expansion"),
        ("export gone.h5 -o a.npy", "does not exist"),
        ("export kle.h5 --what samples -o a.npy", "hpc-kle sample"),
        ("export kle.h5 --start 6 -o a.npy", "0 to 5"),
        ("export kle.h5 --case abc -o a.npy", "not a store"),
        ("export kle.h5 --what mask -o mask.asc", "already exists"),
        ("plot kle.h5 -o a.doc", ".png"),
        ("plot kle.h5 --shape 4,4 -o a.png", "own grid"),
        ("plot results -o a.png", "does not exist"),
        ("plot mask.asc --what modes -o a.png", "Solve it first"),
    ],
)
def test_mistakes_get_a_message_and_change_nothing(line, message):
    Path("xi.txt").write_text("1 2.5\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in cli(line, 2)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_file_of_the_wrong_kind_is_named_and_not_called_damaged():
    cli("sample kle.h5 -n 1 -o seed_0.5")
    output = cli("sample seed_0.5 -n 1 -o again.h5", 2)
    assert "holds samples" in output and "Expected an expansion" in output
    assert "damaged" not in cli("export mask.asc -o a.npy", 2)


def test_a_tilde_is_the_home_folder_and_never_becomes_a_folder(kle, monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").absolute()))
    kle.save("~/a.h5")
    hk.export("~/a.asc", hk.load("~/a.h5").grid)
    assert hk.read_grid("~/a.asc") == kle.grid
    cli("sample ~/a.h5 -n 1 --out=~/b.h5")
    hk.run({"case": {"mask": "~/a.asc", "kernel": kle.kernel, "modes": 2}}, "~/store", quiet=True)
    assert hk.open_store("~/store")[0].grid == kle.grid
    assert sorted(path.name for path in Path("home").iterdir()) == ["a.asc", "a.h5", "b.h5", "store"]
    assert not Path("~").exists()


def test_a_length_or_a_mean_in_the_wrong_units_shows():
    line = "solve --mask mask.asc --kernel rbf --modes 2 -o a.h5 --overwrite --length"
    assert "Warning: The length 0.1 is far below the cell size, 12.5" in cli(f"{line} 0.1")
    assert "Warning" not in cli(f"{line} 0.1,40")
    assert "median 0.001." in cli("sample kle.h5 -n 1 --mean -3 --log 10 -o k.h5")
