"""A forward run as one command, the files for PEST++, and fields with a transform from the command line."""

import shlex
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import hpc_kle as hk
from hpc_kle.cli import main, sources
from hpc_kle.expansion import modes_of
from hpc_kle.formats.hdf5.modes import FileModes
from hpc_kle.formats.readers.coefficients import read_members

GRID = hk.Grid((9, 7), spacing=10.0, mask="l-shape")
WELLS = hk.Data([[5, 5], [25, 45], [75, 15]], [0.1, 0.25, 0.18])
XI = np.array([0.5, -1.25, 2.0])


@pytest.fixture
def kle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expansion = hk.solve(GRID, hk.Exponential(30.0), 3, data=WELLS)
    expansion.save("kle.h5")
    return expansion


def run(line, code=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def assert_holds(path, field):
    np.testing.assert_allclose(np.loadtxt(path), GRID.to_modflow(field)[0], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "single point\n rch 7 1 0\n KL0002 2.0D+00 1.0 0.0\n kl0000 10.5 1.0 -10.0\n kl0001 1.25 -1 0\n",
        "# a comment\nkl0002\t2\nwell_kl0000 9\nkl0001   -1.25\nKl0000 000000.5e+000\n",
        "name,value\r\nkl0001,-1.25\r\nkl0000,0.5\r\nkl0002,2\r\n",
        "kl0001 = -1.25\nkl0000 = 0.5\nkl0002 = 2\n",
        "KL:kl0001 -1.25\nKL:kl0000 0.5\nKL:kl0002 2\nFAULTS:f1 0.1\n",
        '"kl0002";"rch";"kl0000";"kl0001"\n2;;0,5;-1,25\n',
        "kl0002 kl0001 kl0000\n2 -1.25 0.5\n",
        "real_name,kl0002,rch,KL0000,kl0001\n17,2,1e-4,0.5,-1.25\n",
        "a,b,c\n0.5,-1.25,2\n",
        "0.5\n-1.25\n2\n",
    ],
)
def test_coefficients_are_matched_by_name_if_they_have_names(text, tmp_path):
    (path := tmp_path / "xi.txt").write_text(text)
    assert read_members(path, 3).xi.tolist() == [XI.tolist()]


@pytest.mark.parametrize(
    "text",
    [
        "real_name,kltail,kl0001,kl0000\n3,7.0,2,1\nBASE,4.0000000001,4,3\n",
        ",kltail,kl0001,kl0000\n3,7,2,1\nBASE,4,4,3\n",
        "kltail kl0001 kl0000\n3 7 2 1\nBASE 4 4 3\n",
        "parnme,3,BASE\nkl0001,2,4\nrch,0,0\nkl0000,1,3\nkltail,7,4\n",
    ],
)
def test_an_ensemble_has_names_and_tails(text, tmp_path):
    (path := tmp_path / "xi.csv").write_text(text)
    xi, names, tails = read_members(path, 2)
    assert (xi.tolist(), names, tails) == ([[1, 2], [3, 4]], ["3", "BASE"], [7, 4])


@pytest.mark.parametrize(
    "text, message",
    [
        ("kl0000,kl0001,rch\n1,2,3\n", "lacks kl0002"),
        ("kl0000 1\nkl0001 2\nkl0002 3\nKL0001 4\n", "kl0001 more than once"),
        ("kl0000 1\nkl0001 ****\nkl0002 3\n", "line 2: kl0001"),
        ("kl0000,kl0001,kl0002\n1,,3\n", "line 2: kl0001"),
        ("kl0000,kl0001,kl0002\n1,2,3\n1,2", "line 3 has 2 fields"),
        ("kl0000,kl0001,kl0002\n1,2,3,4\n", "line 2 has 4 fields"),
        ("kl0000,kl0001,kl0002\n", "no values follow"),
        ("kl0000 1 2\nkl0001 1 2\nkl0002 1 2\n", "has 2 values"),
        ("kl0000 1\nkl0001 2\nkl0002 3\nkltail 1.01\n", "keep it fixed"),
        ("single point\np0000 1 1 0\np0001 1 1 0\np0002 1 1 0\n", "--prefix"),
        ("real_name,kl0000,kl0001,kl0002\n1,1,2,3\n01,1,2,3\n", "2 members called 1"),
        ("real_name,kl0000,kl0001,kl0002\n1,1,2,3\n../a,1,2,3\n", "part of a file's name"),
    ],
)
def test_a_doubtful_file_is_refused(kle, text, message):
    Path("xi.txt").write_text(text)
    assert message in run("sample kle.h5 --coefficients xi.txt --out k.ref", 2)
    assert sorted(path.name for path in Path().iterdir()) == ["kle.h5", "xi.txt"]


def test_one_field_gets_exactly_its_name(kle):
    Path("xi.dat").write_text("kl0000 9\nporo0000 0.5\nporo0001 -1.25\nporo0002 2\n")
    forward = "sample kle.h5 --coefficients xi.dat --prefix PORO --transform 'beta(2, 5)'"
    field = kle.field(XI, transform=stats.beta(2, 5))
    for out in ("k.ref", "k.npy", "k.asc", "k.vti", "k.grdecl --name PORO", "layer --format modflow"):
        assert "Warning" not in run(f"{forward} --out {out}")
        assert Path(out.split()[0]).exists()
    assert_holds("k.ref", field)
    assert_holds("layer", field)
    np.testing.assert_allclose(np.load("k.npy"), field, rtol=1e-13)
    assert "has only 2 modes" not in run(f"{forward} --modes 2 --out two.ref")
    assert "already exists" in run(f"{forward} --out k.ref", 2)
    assert "would be lost" in run(f"{forward} --out xi.dat --overwrite", 2)
    for layers, names in [(1, ["one.ref"]), (2, ["one_layer1.ref", "one_layer2.ref"])]:
        hk.solve(hk.Grid((3, 3, layers)), hk.Exponential(0.3), 2).save(f"{layers}.h5")
        run(f"sample {layers}.h5 -n 1 --start 4 --out {layers}/one.ref")
        assert sorted(path.name for path in Path(str(layers)).iterdir()) == names


def test_an_ensemble_that_shares_one_tail_gets_a_warning(kle):
    Path("drawn.csv").write_text("real_name,kltail,kl0000,kl0001,kl0002\n0,4,0.5,-1.25,2\n1,4,0,0,0\n")
    assert "have the same tail" in run("sample kle.h5 --coefficients drawn.csv --out k.ref")
    assert_holds("k_0000.ref", kle.field(XI, tail=kle.tail(1, 0, 4)[0]))
    assert "same tail" not in run("sample kle.h5 --coefficients drawn.csv --no-tail --out cut.ref")


def test_a_binary_ensemble_is_refused_with_the_way_to_convert_it(kle):
    Path("case.3.par.jcb").write_bytes(bytes(24))
    assert "from_binary" in run("sample kle.h5 --coefficients case.3.par.jcb --out k.ref", code=2)


def test_members_get_their_own_tails_and_files(kle):
    Path("post.csv").write_text("real_name,kltail,kl0000,kl0001,kl0002\n12,7,0.5,-1.25,2\nbase,3,0,0,0\n")
    whole = [kle.field(xi, tail=kle.tail(1, (4, 1), number)[0]) for xi, number in ((XI, 7), (0 * XI, 3))]
    for out in ("k.ref", "run_%d/k_%03d.npy", "all.h5", "all.nc"):
        assert "Warning" not in run(f"sample kle.h5 --coefficients post.csv --seed 4,1 --out {out}")
    assert_holds("k_0012.ref", whole[0])
    assert_holds("k_base.ref", whole[1])
    np.testing.assert_allclose(
        [np.load("run_12/k_012.npy"), np.load("run_base/k_base.npy")], whole, atol=1e-12
    )
    with h5py.File("all.h5") as file, h5py.File("all.nc") as netcdf:
        np.testing.assert_allclose(file["samples"], whole, atol=1e-12)
        assert file["members"].asstr()[:].tolist() == netcdf["sample"].asstr()[:].tolist() == ["12", "base"]
        assert (file["tails"][:].tolist(), file.attrs["seed"].tolist()) == ([7, 3], [4, 1])
    run("sample kle.h5 --coefficients post.csv --out unseeded_%d.ref")
    assert_holds("unseeded_12.ref", kle.field(XI, tail=kle.tail(1, 0, 7)[0]))
    run("sample kle.h5 --coefficients post.csv --no-tail --out smooth_%d.ref")
    assert_holds("smooth_12.ref", kle.field(XI))


def test_the_default_seed_is_that_of_pest_and_differs_between_properties(kle):
    tails = {}
    for prefix in ("kl", "poro"):
        run(f"pest kle.h5 -n 2 --prefix {prefix} --field {prefix}.npy --out .")
        run(Path(f"{prefix}_forward.txt").read_text().removeprefix("hpc-kle"))
        run(f"sample kle.h5 --coefficients {prefix}.dat --prefix {prefix} --out again.npy --overwrite")
        tails[prefix] = np.load(f"{prefix}.npy") - kle.field(np.zeros(3))
        np.testing.assert_array_equal(np.load("again.npy"), np.load(f"{prefix}.npy"))
    np.testing.assert_allclose(tails["kl"], kle.tail(1, 0, 2)[0], atol=1e-12)
    np.testing.assert_allclose(tails["poro"], kle.tail(1, tuple(b"poro"), 2)[0], atol=1e-12)


def test_tails_that_could_change_get_a_warning(kle):
    Path("xi.csv").write_text("real_name,kl0000,kl0001,kl0002\n0,1,2,3\n2,1,2,3\n")
    assert "finite differences" in run("sample kle.h5 --coefficients xi.csv --tail --out a.h5")
    assert "by their rows" in run("sample kle.h5 --coefficients xi.csv --tail --seed 1 --out b.h5")


def test_pyemu_takes_the_files_and_the_forward_command_gives_a_members_field(kle, monkeypatch):
    import pyemu

    np.save("prior mean.npy", mean := np.linspace(-1, -0.5, 63).reshape(9, 7))
    run("pest kle.h5 -n 5 --seed 8 --mean 'prior mean.npy' --log 10 --field 'my model/k.ref' --out pest")
    assert "already exists" in run("pest kle.h5 --out pest", 2)
    monkeypatch.chdir("pest")
    Path("head.ins").write_text("pif ~\nl1 !head!\n")
    Path("head.out").write_text("1.0\n")
    pst = pyemu.Pst.from_io_files("kl.dat.tpl", "kl.dat", "head.ins", "head.out")
    table = pd.read_csv("kl_parameters.csv").set_index("parnme", drop=False)
    initial = pyemu.pst_utils.try_read_input_file_with_tpl("kl.dat.tpl", "kl.dat")
    assert pst.par_names == list(table.index) and initial.parval1.to_dict() == table.parval1.to_dict()
    pst.parameter_data = table
    pst.parameter_groups = pd.read_csv("kl_groups.csv").set_index("pargpnme", drop=False)
    pst.model_command = Path("kl_forward.txt").read_text().splitlines()
    pst.write("case.pst", version=2)
    pst = pyemu.Pst("case.pst")
    assert pst.adj_par_names == ["kl0000", "kl0001", "kl0002"]
    assert pst.parameter_data.partrans.tolist() == ["none", "none", "none", "fixed"]
    pst.build_increments()
    assert pst.parameter_data.increment[pst.adj_par_names].tolist() == [0.01] * 3
    prior = pyemu.Cov.from_uncfile("kl.unc")
    assert (pyemu.Cov.from_parameter_data(pst).as_2d == np.eye(3)).all()
    assert prior.row_names == pst.adj_par_names and (prior.as_2d == np.eye(3)).all()

    ensemble = pyemu.ParameterEnsemble.from_csv(pst, "kl_prior.csv")
    expected = kle.sample(5, 8, mean=mean, log=10, tail=True)
    pst.parameter_data["parval1"] = ensemble._df.iloc[3]
    pst.write_input_files()
    run(pst.model_command[0].removeprefix("hpc-kle"))
    np.testing.assert_allclose(np.loadtxt("my model/k.ref"), GRID.to_modflow(expected[3])[0], rtol=1e-5)
    pyemu.pst_utils.write_parfile(pst.parameter_data, "case.par")
    ensemble.to_csv("case.0.par.csv")
    for name, out, fields in [("case.par", "one.npy", expected[3]), ("case.0.par.csv", "all.npy", expected)]:
        run(
            f"sample ../kle.h5 --coefficients {name} --seed 8 --mean '../prior mean.npy' --log 10 --out {out}"
        )
        np.testing.assert_allclose(np.load(out), fields, rtol=1e-5)


def test_the_forward_command_keeps_every_choice_and_imports_little(kle):
    run("pest kle.h5 --prefix Poro --modes 2 --no-tail --transform normal-score --field p.npy --out .")
    assert Path("poro.dat").read_text().split() == ["poro0000", "0.0", "poro0001", "0.0"]
    Path("poro.dat").write_text("poro0000 0.5\nporo0001 -1.25\n")
    words = shlex.split(Path("poro_forward.txt").read_text())[1:]
    script = (
        f"import sys; from hpc_kle.cli import main; main({words}, standalone_mode=False); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    np.testing.assert_allclose(
        np.load("p.npy"), kle.truncate(2).field(XI[:2], transform=hk.NormalScore(WELLS))
    )
    unwanted = {
        "scipy.stats",
        "tqdm",
        "hpc_kle.batch.job",
        "hpc_kle.batch.store",
        "hpc_kle.formats.readers.read",
    }
    assert unwanted.isdisjoint(loaded.split())


def test_a_full_file_is_streamed_unless_it_is_read_often(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hk.run(
        {"case": {"shape": [100, 100], "kernel": "separable-exponential", "length": 0.2, "modes": 150}},
        "store",
        quiet=True,
    )
    (kle := hk.open_store("store")[0].load()).save("kle.h5")
    expected = kle.sample(3, 1, tail=True)
    monkeypatch.setattr("hpc_kle.modes._BLOCK", 2**15)
    run("sample kle.h5 -n 1 --tail --out warm.npy")
    for source in ("kle.h5", "store"):
        tracemalloc.start()
        run(f"sample {source} -n 3 --seed 1 --tail --out k.npy --overwrite")
        run(f"export {source} --what variance --out variance.npy --overwrite")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < kle.eigenvectors.nbytes / 2
        np.testing.assert_array_equal(np.load("k.npy"), expected)
        np.testing.assert_allclose(np.load("variance.npy"), kle.variance(), rtol=1e-13)
    with sources.Source(Path("kle.h5"), ()) as data:
        streamed = data.expansion()
        assert isinstance(modes_of(streamed), FileModes) and data.for_passes(streamed, 2) is streamed
        loaded = data.for_passes(streamed, 50)
        monkeypatch.setattr(sources, "available_memory", lambda: 2 * kle.eigenvectors.nbytes)
        assert data.for_passes(streamed, 50) is streamed
    np.testing.assert_array_equal(loaded.sample(3, 1, tail=True), expected)


def test_damage_that_shows_only_while_streaming_is_named(kle):
    with h5py.File("kle.h5") as file:
        place = file["eigenvectors"].id.get_chunk_info(0).byte_offset
    with Path("kle.h5").open("r+b") as file:
        file.seek(place)
        file.write(b"damage")
    assert "kle.h5 is damaged" in run("sample kle.h5 -n 1 --out k.ref", 2)
    assert [path.name for path in Path().iterdir()] == ["kle.h5"]
    kle.save("kle.h5", overwrite=True)
    with pytest.raises(KeyError), sources.Source(Path("kle.h5"), ()) as data:
        raise KeyError(data.grid)  # an error of other code is not the file's fault


def test_estimates_and_pictures_take_a_transform(kle):
    run("export kle.h5 --what mean --transform 'beta(2, 5)' --out median.npy")
    np.testing.assert_allclose(np.load("median.npy"), kle.field(np.zeros(3), transform=stats.beta(2, 5)))
    assert "normal score" in run("plot kle.h5 --what kriged --transform normal-score --out kriged.png")
    assert "--transform is for" in run("export kle.h5 --transform normal-score --out modes.npy", 2)
    line = hk.solve(hk.Grid(20), hk.Exponential(0.2), 3, data=hk.Data([0.525], [0.5], 1.0))
    axes = hk.plots.kriged(line, transform=stats.uniform()).axes[0]
    (bar,) = next(each for each in axes.collections if each.get_gid() == "errors").get_segments()
    np.testing.assert_allclose(bar[:, 1], stats.norm.cdf([-1, 1]))


@pytest.mark.parametrize(
    "file, name, value, warned",
    [
        ("a.grdecl", "PORO", 1.2, True),
        ("a.grdecl", "PORO", 1.0, False),
        ("a.grdecl", "PERMY", -0.1, True),
        ("a.npy", "Porosity", -0.1, True),
        ("poro_1.ref", "values", 21.0, True),
        ("a.npy", "permeability", 500.0, False),
        ("perm.npy", "log_perm", -3.0, False),
    ],
)
def test_impossible_values_get_one_warning(tmp_path, recwarn, file, name, value, warned):
    fields = np.where(GRID.mask, 0.2, -5.0) * np.ones((2, 1, 1))
    fields[:, 0, 0] = value
    hk.export(tmp_path / file, GRID, fields, name=name, fill=-1)
    assert ["active cells are not" in str(each.message) for each in recwarn] == [True] * warned
