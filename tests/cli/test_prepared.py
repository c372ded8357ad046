"""A forward run from the file that `pest` prepares: its fields, its imports, and changes to its inputs."""

import base64
import os
import shlex
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.cli import main
from hpc_kle.formats.exports.write import FORMATS

GRID = hk.Grid((9, 7), spacing=10.0, mask="l-shape")
MESH = hk.Mesh(GRID.points() ** 1.01, np.linspace(1, 3, 63).reshape(9, 7), GRID.mask)
WELLS = hk.Data([[5, 5], [25, 45], [75, 15]], [0.1, 0.25, 0.18])
KERNEL = hk.Exponential(30.0)
XI = np.array([0.5, -1.25, 2.0, 0.3])
SLOW = "the slow way"
VALLEY = Path(__file__).parents[2] / "jobs/valley/model"
# A forward run needs none of these libraries, nor any of the modules that solve, krige, draw or read models.
LIBRARIES = {
    "numba",
    "llvmlite",
    "rocket_fft",
    "scipy",
    "flopy",
    "opm",
    "meshio",
    "rasterio",
    "pandas",
    "tqdm",
}
PLANNERS = ("hpc_kle.eigen.plan", "hpc_kle.eigen.routes", "hpc_kle.eigen.solvers", "hpc_kle.operator")
OTHERS = ("hpc_kle.expansion", "hpc_kle.fields", "hpc_kle.kernels", "hpc_kle.formats.readers.choose")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "pest").mkdir()
    monkeypatch.chdir(tmp_path / "pest")


@pytest.fixture
def kle():
    expansion = hk.solve(GRID, KERNEL, 4, data=WELLS)
    expansion.save("kle.h5")
    return expansion


def run(line, code=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def command(xi=XI, tail=1):
    """The forward command, once a member's values are in its input file."""
    lines = [f"kl{k:04d} {value}" for k, value in enumerate(xi)] + [f"kltail {tail}"] * (tail is not None)
    Path("kl.dat").write_text("\n".join(lines))
    return Path("kl_forward.txt").read_text().strip().removeprefix("hpc-kle")


def assert_field(kle, xi=XI, tail=1, seed=0, **marginal):
    tails = None if tail is None else kle.tail(1, seed, tail)[0]
    np.testing.assert_allclose(
        np.load("k.npy"), kle.field(xi, tail=tails, **marginal), rtol=1e-12, atol=1e-14
    )


def assert_quick(line, allowed=()):
    """Run a command in a new process, and check which modules it loads."""
    script = f"import sys, hpc_kle.cli as c; c.main({shlex.split(line)}, standalone_mode=False)"
    done = subprocess.run(
        [sys.executable, "-c", f"{script}; print(*sys.modules)"], check=True, capture_output=True, text=True
    )
    loaded = set(done.stdout.splitlines()[-1].split())
    assert done.stderr == "" and "hpc_kle.formats.hdf5.prepared" in loaded
    assert loaded & LIBRARIES <= set(allowed)
    assert [name for name in loaded if name.startswith(PLANNERS + OTHERS)] == []
    return loaded


@pytest.mark.parametrize("cells", [GRID, MESH], ids=["grid", "mesh"])
@pytest.mark.parametrize("kernel", [KERNEL, hk.Matern(30.0, 2.5)], ids=["rough", "smooth"])
@pytest.mark.parametrize("data", [None, WELLS], ids=["free", "wells"])
def test_each_member_gets_the_field_that_python_gives(cells, kernel, data):
    (kle := hk.solve(cells, kernel, 4, data=data)).save("kle.h5")
    np.save("mean.npy", mean := np.linspace(-1, -0.5, 63).reshape(9, 7))
    run("pest kle.h5 -n 2 --seed 4,1 --mean mean.npy --log 10 --field k.npy --out .")
    for tail in range(4):  # 2 is the control file's tail, and 3 was not prepared
        assert run(command(tail=tail)).count(SLOW) == (tail == 3)
        assert_field(kle, tail=tail, seed=(4, 1), mean=mean, log=10)


@pytest.mark.parametrize("transform", ["normal-score", "beta(2, 5, scale=0.4)"])
@pytest.mark.parametrize("tail", [None, 1])
def test_a_transform_and_fewer_modes(kle, transform, tail):
    run(f"pest kle.h5 -n 1 --modes 2 --transform '{transform}' {'--no-tail' * (not tail)} --field k.npy -o .")
    line = command(XI[:2], tail)
    for spelling in (line, f"{line} --transform '{transform.replace('-', '_')}'"):
        assert SLOW not in run(spelling)
        assert_field(kle.truncate(2), XI[:2], tail, transform=transform)


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_is_written_as_by_the_slow_way(format):
    hk.solve(MESH if format == "csv" else GRID, KERNEL, 4, data=WELLS).save("kle.h5")
    name = f"k{FORMATS[format].suffixes[0]}"
    run(f"pest kle.h5 -n 3 --log e --name PERMX --field {name} --out .")
    ensemble = "sample kle.h5 --coefficients kl_prior.csv --log e --name PERMX"
    assert SLOW not in run(f"{ensemble} --out quick/{name}")
    Path("kl_prepared.h5").unlink()
    assert SLOW not in run(f"{ensemble} --out slow/{name}")  # a folder without the file gets no remark
    files = sorted(Path("quick").iterdir())
    assert [path.name for path in files] == sorted(path.name for path in Path("slow").iterdir())
    for quick in files:
        slow = Path("slow", quick.name)
        if format in ("esri", "modflow", "grdecl", "csv"):
            assert quick.read_bytes() == slow.read_bytes()
        else:  # binary numbers show the round-off
            np.testing.assert_allclose(binary_values(quick), binary_values(slow), rtol=1e-13)


def binary_values(path):
    if path.suffix == ".npy":
        return np.load(path)
    if path.suffix == ".nc":
        with h5py.File(path) as file:
            return file["PERMX"][()]
    if path.suffix == ".tif":
        return hk.read_field(path, GRID)

    text = ElementTree.parse(path).find(".//DataArray[@Name='PERMX']").text
    return np.frombuffer(base64.b64decode(text)[-8 * GRID.n_active :])


@pytest.mark.parametrize(
    "kind, arguments",
    [
        ("products", {"grid": hk.Grid((12, 11)), "kernel": hk.SeparableExponential((0.3, 0.2))}),
        ("zones", {"zones": np.arange(63).reshape(9, 7) // 21}),
        ("scaled", {"grid": MESH, "zones": np.arange(63).reshape(9, 7) // 21}),
    ],
)
def test_compact_modes_need_no_compiled_code(kind, arguments, monkeypatch):
    monkeypatch.setattr("hpc_kle.modes._LEAST_COMPACT", 0)
    kle = hk.solve(**{"grid": GRID, "kernel": KERNEL, "modes": 4} | arguments)
    kle.save("kle.h5", compact=True)
    with h5py.File("kle.h5") as file:
        assert file["compact/basis"].attrs["kind"] == kind
    run("pest kle.h5 -n 1 --field k.npy --out .")
    assert_quick(command())
    assert_field(kle)


def test_a_coarse_basis_gives_the_same_field(eager, monkeypatch):
    monkeypatch.setattr("hpc_kle.modes._LEAST_COMPACT", 0)
    grid = hk.Grid((48, 40), spacing=2.0, mask="l-shape")
    kle = hk.solve(grid, KERNEL, 4, data=WELLS, tol=1e-3)
    kle.save("kle.h5", compact=True)
    with h5py.File("kle.h5") as file:
        assert file["compact/basis"].attrs["kind"] == "coarse"
    run("pest kle.h5 -n 1 --field k.npy --out .")
    assert_quick(command())
    assert_field(kle)


def test_a_copy_on_another_machine_reads_no_model(monkeypatch):
    shutil.copytree(VALLEY, "model")
    grid = hk.read_grid("model/valley.nam")
    hk.export("model/k.ref", grid, mean := np.linspace(1, 2, grid.mask.size).round(3).reshape(grid.shape))
    (kle := hk.solve(grid, hk.Exponential(2000.0), 4, tol=1e-2)).save("kle.h5")
    run("pest kle.h5 -n 1 --mean model/valley.nam:K --log e --field k.npy --out .")
    shutil.copytree(".", "../agent", copy_function=shutil.copyfile)
    monkeypatch.chdir("../agent")
    shutil.rmtree("../pest")
    assert_quick(command())
    assert_field(kle, mean=mean, log="e")
    assert "is an input" in run(f"{command()} --out model/k.ref", 2)

    with Path("model/valley.npf").open("a") as file:
        file.write("# a remark\n")
    output = run(command())
    assert "its values have not" in output and SLOW not in output
    before = Path("model/k.ref").stat()  # the model includes this file, which keeps its size and its time
    Path("model/k.ref").write_text(Path("model/k.ref").read_text().replace("1.", "3."))
    os.utime("model/k.ref", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "another --mean" in run(command())
    assert_field(kle, mean=hk.read_field("model/valley.nam:K", grid), log="e")


def test_normal_scores_need_only_the_special_functions(kle):
    run("pest kle.h5 -n 1 --transform normal-score --field k.npy --out .")
    assert {"scipy.stats", "scipy.linalg", "scipy.sparse"}.isdisjoint(assert_quick(command(), ["scipy"]))


def test_a_case_of_a_store_or_of_its_packed_file():
    case = {"shape": [9, 7], "kernel": "exponential", "modes": 4, "dtype": "float32"}
    hk.run({"case": case, "sweep": {"length": [0.2, 0.4]}}, "store", quiet=True)
    other, chosen = hk.open_store("store")
    run("pest store --case length=0.4 -n 1 --field k.npy --out .")
    assert_quick(command())
    assert_field(chosen.load())
    run("pack store packed.h5")
    assert SLOW not in run(command().replace("store", "packed.h5"))
    assert "another expansion" in run(command().replace(chosen.id, other.id))
    assert_field(other.load())


@pytest.mark.parametrize(
    "flags, reason, arguments",
    [
        ("--seed 2", "another --seed", {"seed": 2}),
        ("--seed 0,", "another --seed", {"seed": (0,)}),
        ("--mean 0.5", "another --mean", {"mean": 0.5}),
        ("--log e", "another --log", {"log": "e"}),
        ("--transform 'uniform()'", "another --transform", {"transform": "uniform()"}),
        ("--modes 3", "another --modes", {}),
        ("--energy 0.01", "not by --energy", {}),
        ("--mean 0.0 --modes 4", None, {}),
    ],
)
def test_other_flags_are_noticed(kle, flags, reason, arguments):
    run("pest kle.h5 -n 1 --field k.npy --out .")
    output = run(f"{command()} {flags}")
    assert output.count(SLOW) == bool(reason) and (reason or "") in output
    modes = {"--modes 3": 3, "--energy 0.01": 1}.get(flags, 4)
    assert_field(kle.truncate(modes), XI[:modes], **arguments)


def test_another_expansion_is_noticed_and_the_same_one_solved_again_is_not(kle, monkeypatch):
    run("pest kle.h5 -n 1 --transform normal-score --field k.npy --out .")
    hk.solve(GRID, KERNEL, 4, data=WELLS).save("kle.h5", overwrite=True)
    assert SLOW not in run(command())
    # Other values at the same wells leave the eigenvalues and the modes as they are.
    for kernel, data in [(KERNEL, hk.Data(WELLS.points, [0.1, 0.25, 0.2])), (hk.Exponential(31.0), WELLS)]:
        (changed := hk.solve(GRID, kernel, 4, data=data)).save("kle.h5", overwrite=True)
        assert "another expansion" in run(command())
        assert_field(changed, transform="normal-score")
    kle.save("kle.h5", overwrite=True)
    monkeypatch.setattr("hpc_kle.cli.forward.__version__", "99.0")
    assert f"made by hpc-kle {hk.__version__}" in run(command())


def test_the_file_can_be_named_for_coefficients_that_lie_elsewhere(kle):
    run("pest kle.h5 -n 3 --seed 5 --field k.npy --out ../ready")
    np.save("xi.npy", XI)
    line = (
        "sample kle.h5 --coefficients xi.npy --tail --seed 5 --overwrite --prepared ../ready/kl_prepared.h5"
    )
    assert_quick(f"{line} --start 2 --out k.npy")
    assert_field(kle, tail=2, seed=5)
    assert "only the formats of `export`" in run(f"{line} --out k.h5")
    assert "is missing" in run(f"{line} --prepared lost.h5 --out k.npy", 2)
    assert "Give --coefficients" in run("sample kle.h5 -n 1 --prepared ../ready/kl_prepared.h5 -o a.npy", 2)
    assert "too large for floating point" in run("pest kle.h5 --mean 1e9 --log e --out large", 2)


def test_a_damaged_tail_is_refused(kle):
    run("pest kle.h5 -n 1 --field k.npy --out .")
    with h5py.File("kl_prepared.h5") as file:
        place = file["tails"].id.get_chunk_info(1).byte_offset
    with Path("kl_prepared.h5").open("r+b") as file:
        file.seek(place)
        file.write(b"damage")
    assert "kl_prepared.h5 is damaged" in run(command(), 2)
    assert not Path("k.npy").exists()


def test_pest_gives_the_warnings_once_and_a_run_gives_none():
    hk.solve(GRID, hk.Exponential(30.0, variance=4), 4, data=WELLS).save("kle.h5")
    output = run("pest kle.h5 -n 40 --transform 'uniform()' --field k.grdecl --out .")
    assert output.count("a transform expects 1") == output.count("keyword is PERMX") == 1
    assert "Warning" not in run(command())
    assert run(command(tail=99)).count("Warning") == output.count("Warning")


def test_the_size_is_told_and_few_tails_are_in_memory(monkeypatch):
    hk.solve(hk.Grid((100, 100)), hk.SeparableExponential(0.2), 4).save("kle.h5")
    assert "kl_prepared.h5" not in run("pest kle.h5 -n 1 --no-prepare --out bare")
    assert not Path("bare/kl_prepared.h5").exists()
    monkeypatch.setattr("hpc_kle.formats.hdf5.prepared._TAIL_VALUES", 40_000)
    tracemalloc.start()
    output = run("pest kle.h5 -n 100 --out .")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "101 tails takes about 7.8 MiB" in output
    assert f"They add {sum(path.stat().st_size for path in Path().glob('kl[._]*')) / 2**20:.1f} MiB" in output
    assert peak < Path("kl_prepared.h5").stat().st_size / 2
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=2**20))
    assert "--no-prepare" in run("pest kle.h5 --out full", 2)
    assert not Path("full").exists()


@pytest.mark.parametrize(
    ("data", "flags", "marginal"),
    [
        (
            hk.Data(WELLS.points, [1, 2, 1]),
            "--transform 'discrete([1,2],[0.5,0.5])'",
            {"transform": "discrete([1,2],[0.5,0.5])"},
        ),
        (
            hk.Data(WELLS.points, [0.1, np.nan, np.nan], upper=0.2),
            "--mean -1 --log 10",
            {"mean": -1, "log": 10},
        ),
    ],
    ids=["codes", "bounds"],
)
def test_a_member_keeps_its_own_values_at_codes_and_bounds(data, flags, marginal):
    (kle := hk.solve(GRID, KERNEL, 4, data=data)).save("kle.h5")
    run(f"pest kle.h5 -n 2 {flags} --field k.npy --out .")
    for tail in (1, 3):  # The second was not prepared.
        assert (SLOW in run(command(tail=tail))) == (tail == 3)
        wanted = kle.field(XI, tail=kle.tail(1, 0, tail, **marginal)[0], **marginal)
        np.testing.assert_allclose(np.load("k.npy"), wanted, rtol=1e-12)
