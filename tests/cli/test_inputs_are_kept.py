"""No command writes over a file that it has read, and the members of an ensemble keep their numbers."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.cli import main
from hpc_kle.formats.readers.coefficients import read_members

GRID = hk.Grid((4, 3), crs="EPSG:25832")
VALLEY = Path(__file__).parents[2] / "jobs/valley/model"
DRAW = "sample kle.h5 -n 1 --seed 1"
SOLVE = "solve --shape 4,3 --kernel exponential --length 0.5 --modes 2"


def run(line, code=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def kle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expansion = hk.solve(GRID, hk.Exponential(0.5), 2)
    expansion.save("kle.h5")
    hk.solve(hk.Grid((4, 3, 2)), hk.Exponential(0.5), 2).save("layers.h5")
    for name in ("k.ref", "k.asc", "k.tif", "k.nc", "k.npy", "k_0001.ref", "k_layer1.ref", "pest/k.ref"):
        hk.export(name, GRID, np.full(GRID.shape, 10.0))
    for name in ("pest/k_layer2.ref", "pest/kl.dat", "pest/k0.ref", "scale"):
        shutil.copy("k.ref", name)
    hk.plots.mask(GRID).savefig("mask.png", dpi=10)
    Path("link.ref").symlink_to("k.ref")
    Path("hard.ref").hardlink_to("k.ref")
    Path("linked").symlink_to("pest")
    shutil.copy("kle.h5", "pest/kle.dat")
    Path("xi.txt").write_text("0.5 1\n")
    Path("xi_0001.txt").write_text("0.5 1\n2 3\n")
    Path("wells.csv").write_text("x,y,value\n0.2,0.3,1\n0.7,0.8,2\n")
    Path("points_0.csv").write_text("x,y\n0.2,0.3\n")
    Path("m.DATA").write_text("DIMENS\n4 3 1 /\nGRID\nINCLUDE\n'permx.inc' /\n")
    Path("permx.inc").write_text("PERMX\n12*10 /\n")
    return expansion


@pytest.mark.parametrize(
    "line",
    [
        *(f"{DRAW} --mean k.{suffix} -o k.{suffix}" for suffix in ("ref", "asc", "tif", "nc", "npy")),
        f"{DRAW} --mean link.ref -o k.ref",
        f"{DRAW} --mean k.ref -o link.ref",
        f"{DRAW} --mean k.ref -o hard.ref",
        f"{DRAW} --mean k.ref -o new/../k.ref",
        f"{DRAW} --mean k.asc -o k.txt --format esri",  # which would replace k.prj
        f"{DRAW} --mean m.DATA:PERMX -o permx.inc",
        "sample kle.h5 -n 2 --mean k_0001.ref -o k.ref",
        "sample layers.h5 -n 1 --mean k.ref --mean k_layer1.ref -o k.ref",
        "sample kle.h5 --coefficients xi.txt -o xi.txt",
        "sample kle.h5 --coefficients xi_0001.txt -o xi.txt",
        "export kle.h5 --format npy -o kle.h5",
        "export kle.h5 --what mean --mean k.ref -o k.ref",
        "export kle.h5 --points points_0.csv -o points_%d.csv",
        "plot mask.png -o mask.png",
        "fit --data wells.csv --mask mask.png --kernel exponential --length 0.5 --plot mask.png",
        f"{SOLVE} --scale scale -o scale",
        "pest kle.h5 --mean pest/k.ref --field k.ref -o pest",
        "pest kle.h5 --mean pest/k.ref --field k.ref -o linked",
        "pest kle.h5 --mean k.ref --field ../k.ref -o new",
        "pest kle.h5 --mean pest/k0.ref --field k%d.ref -o pest",
        "pest kle.h5 --mean pest/kl.dat -o pest",
        "pest pest/kle.dat --field kle.dat -o pest",
        "pest layers.h5 --mean k.ref --mean pest/k_layer2.ref --field k.ref -o pest",
    ],
)
def test_a_command_refuses_to_replace_its_input(line, kle):
    before = contents()
    assert "is an input of this command" in run(f"{line} --overwrite", 2)
    assert contents() == before


def test_the_array_of_a_modflow_model_is_an_input(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(VALLEY, tmp_path / "model"))
    grid = hk.read_grid("valley.nam")
    hk.export("k.ref", grid, np.full(grid.shape, 10.0))
    hk.solve(grid, hk.Exponential(2000.0), 1, tol=1e-2).save("kle.h5")
    assert "k.ref is an input" in run(f"{DRAW} --mean valley.nam:K -o k.ref --overwrite", 2)
    assert "k.ref is an input" in run("pest kle.h5 --no-tail --mean valley.nam:K --field k.ref -o .", 2)
    run(f"{DRAW} --mean valley.nam:TOP -o k.ref --overwrite")  # this does not read K


def test_the_files_of_a_store_are_inputs(kle):
    hk.run(
        {"case": {"shape": [4, 3], "kernel": "exponential", "length": 0.5, "modes": 2}}, "store", quiet=True
    )
    (case,) = Path("store/cases").rglob("*.h5")
    run("pack store packed.h5")
    before = contents()
    for line in (f"sample store -n 1 -o {case}", f"pack store {case}", "pack packed.h5 packed.h5"):
        assert "is an input of this command" in run(f"{line} --overwrite", 2)
    assert contents() == before


def test_a_forward_run_from_a_copy_gives_the_same_field_each_time(kle, monkeypatch):
    run("pest kle.h5 --no-tail --mean k.ref --field k.ref -o pest --overwrite")
    monkeypatch.chdir("pest")
    Path("kl.dat").write_text("kl0000 1\nkl0001 -2\n")
    for _ in range(2):
        run(Path("kl_forward.txt").read_text().removeprefix("hpc-kle"))
        np.testing.assert_allclose(np.loadtxt("k.ref"), GRID.to_modflow(kle.field([1, -2], 10))[0])


def test_python_may_replace_a_file_that_it_has_read(kle):
    run(f"{DRAW} --mean k.ref -o other.ref")
    hk.export("k.ref", GRID, hk.read_field("k.ref", GRID) + 1, overwrite=True)
    assert (np.loadtxt("k.ref") == 11).all()


ROWS = "0,1,0\n2,0,1\n5,-1,-1\n"
XI = [[1, 0], [0, 1], [-1, -1]]


def members(text, tmp_path):
    (path := tmp_path / "design.csv").write_text(text)
    return read_members(path, 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", ["kl0000,kl0001", "a,b"])
@pytest.mark.parametrize(
    "header", ["REAL", "member", "Real Name", "Unnamed: 0", "", "realization_id", "iens"]
)
def test_members_keep_their_numbers(header, names, tmp_path):
    found = members(f"{header},{names}\n{ROWS}", tmp_path)
    assert found.names == ["0", "2", "5"]
    assert found.xi.tolist() == XI


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",kl0000,kl0001,REAL\n0,1,0,0.0\n1,0,1,2.0\n2,-1,-1,5.0\n", ["0", "2", "5"]),
        ("REAL kl0000 kl0001\n" + ROWS.replace(",", " "), ["0", "2", "5"]),
        ("real,kl0000,kl0001\n0.5,1,0\n1e-4,0,1\n2.5,-1,-1\n", None),
        ("run,kl0000,kl0001\n0,1,0\n1,0,1\n2,-1,-1\n", None),
    ],
)
def test_the_column_of_names_is_told_from_others(text, names, tmp_path):
    found = members(text, tmp_path)
    assert found.names == names
    assert found.xi.tolist() == XI


@pytest.mark.parametrize(
    "text", [f"run,kl0000,kl0001\n{ROWS}", "a,1,0\nc,0,1\nf,-1,-1\n", '"","V1","V2"\n1,1,0\n2,0,1\n3,-1,-1\n']
)
def test_labels_that_are_not_used_get_a_warning(text, tmp_path):
    with pytest.warns(hk.KLEWarning, match="numbered by their rows, and not by column 1"):
        assert members(text, tmp_path).xi.tolist() == XI


@pytest.mark.parametrize(
    "text",
    [
        f"REAL,kl0000,kl0001\n{ROWS}Total,0,0\n",
        f"REAL,kl0000,kl0001\nMean:,0,0\n{ROWS}",
        f"REAL,a,b\n{ROWS}Sum,0,0\n",
        "kl0000,kl0001,member\n1,0,0\n0,1,2\n-1,-1,5\n0,0,Total\n",
    ],
)
def test_a_row_of_totals_is_no_member(text, tmp_path):
    with pytest.warns(hk.KLEWarning, match="left out line . as a summary"):
        found = members(text, tmp_path)
    assert found.names == ["0", "2", "5"]
    assert found.xi.tolist() == XI


def test_a_row_without_a_name_is_refused(tmp_path):
    with pytest.raises(hk.InputError, match="line 5 names no member"):
        members(f"REAL,kl0000,kl0001\n{ROWS},0,0\n", tmp_path)


def test_files_have_the_members_numbers(kle):
    Path("design.csv").write_text(f"REAL,kl0000,kl0001\n{ROWS}")
    run("sample kle.h5 --coefficients design.csv -o member_%d.ref")
    for number, xi in zip((0, 2, 5), XI, strict=True):
        np.testing.assert_allclose(np.loadtxt(f"member_{number}.ref"), GRID.to_modflow(kle.field(xi))[0])
