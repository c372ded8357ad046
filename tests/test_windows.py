"""The library, and the commands that run no sweep, work without what only Unix has."""

import os
import shutil
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.cli import COMMANDS
from hpc_kle.formats.readers.choose import split_source

TESTS = Path(__file__).parent
MODEL = "Álava/model/mfsim.nam"  # in UTF-8, this name has a byte that cp1252 cannot decode
JOB = """# λ₁ ± Álava
[case]
shape = [8, 8]
kernel = "exponential"
modes = 3
user = { site = "Łódź" }
[sweep]
length = [0.2, 0.4]
"""
LINES = [
    "init",
    "plan job.toml",
    "plan Łódź.toml",
    "fit --data Álava/wells.csv --kernel exponential --length 2000 --log 10 --plot variogram.png",
    f"solve --mask {MODEL} --kernel exponential --length 2000 --modes 4 --data Álava/wells.csv --out Łódź.h5",
    "sample Łódź.h5 --count 2 --seed 1 --mean -3.5 --log 10 --tail --out fields.h5",
    *(f"export fields.h5 --out k.{suffix}" for suffix in ("ref", "vti", "vtu", "csv", "npy", "tif", "nc")),
    "export fields.h5 --out k.grdecl --name PERMX",
    "export fields.h5 --out k.ref --overwrite",
    "pest Łódź.h5 --count 2 --seed 1 --mean -3.5 --log 10 --out pest",
    "sample Łódź.h5 --coefficients Álava/member.txt --seed 1 --mean -3.5 --log 10 --out member.ref",
    "plot Łódź.h5 --out modes.png",
    "status store --update-index",
    "pack store packed.h5",
    "status packed.h5 --json",
    "status packed.h5 --csv",
]
SCRIPT = f"""
import os
from pathlib import Path

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle import *
from hpc_kle.cli import COMMANDS, main
from hpc_kle.runtime import jit

def command(line):
    return main(line.split(), standalone_mode=False) or 0

for line in ["--help", *(name + " --help" for name in COMMANDS), *{LINES!r}]:
    assert command(line) == 0, line
assert command("run job.toml") == command("submit job.toml") == 2
with pytest.raises(hk.InputError, match="on Windows. Use WSL"):
    hk.run("job.toml")

grid, wells = hk.read_grid({MODEL!r}), hk.read_data("Álava/wells.csv")
assert np.nanmin(hk.read_field(str(Path({MODEL!r}).absolute()) + ":IDOMAIN", grid)[grid.mask]) == 1
assert hk.resample(grid, np.load("k.npy"), wells.points).shape == (2, 24)
assert hk.read_grid("k_0000.tif").n_active == grid.n_active
assert len([case.load() for name in ("store", "packed.h5") for case in hk.open_store(name)]) == 4
mesh = hk.Mesh(np.random.default_rng(1).random((60, 2)))
np.save("mesh.npy", hk.solve(mesh, hk.Exponential(0.3), 4).sample(1, seed=1, tail=True))

# Reading leaves no file open, so that each can be replaced.
kle = hk.load("Łódź.h5")
kle.save("Łódź.h5", overwrite=True)
hk.export("one.npy", grid, kle.mode(0))
hk.export("one.npy", grid, hk.read_field("one.npy", grid), overwrite=True)
with open("one.npy", "rb"), pytest.raises(PermissionError, match="Close it.*one.npy"):
    hk.export("one.npy", grid, kle.mode(1), overwrite=True)

assert Path(jit._private_folder()).is_relative_to(os.environ["LOCALAPPDATA"])
"""


def on_windows(script):
    Path("script.py").write_text(script, encoding="utf-8")
    folder = str(Path("Álava").absolute())
    environment = os.environ | {"PYTHONPATH": str(TESTS.parent), "TMPDIR": folder, "LOCALAPPDATA": folder}
    command = [sys.executable, "-P", TESTS / "as_on_windows.py", "script.py"]
    return subprocess.run(command, env=environment, capture_output=True, timeout=600)


def test_the_library_and_the_commands_work_and_sweeps_are_refused(workplace):
    assert {line.split()[0] for line in LINES} == set(COMMANDS) - {"run", "submit"}
    shutil.copytree("jobs/valley", "Álava")
    package = Path("Álava/model/valley.dis")
    package.write_text("# Álava, λ\n" + package.read_text(), encoding="utf-8")
    Path("Álava/member.txt").write_text("kl0000 1\nkl0001 0\nkl0002 -1\nkl0003 0\nkltail 1\n")
    Path("Łódź.toml").write_text(JOB, encoding="utf-8")
    hk.run("Łódź.toml", out="store", quiet=True)

    done = on_windows(SCRIPT)
    assert done.returncode == 0, done.stderr.decode("cp1252")
    assert done.stderr.count(b"Error: Sweeps cannot be run or submitted on Windows. Use WSL") == 2
    assert not Path("results").exists() and not list(Path().rglob(".partial-*"))
    assert done.stdout.count("Łódź".encode()) == 2  # the rows of the CSV table
    here = hk.load("Łódź.h5").sample(2, seed=1, mean=-3.5, log=10, tail=True)
    np.testing.assert_allclose(np.load("k.npy"), here, rtol=1e-12)


def test_the_stand_in_for_windows_refuses_what_windows_does(workplace):
    done = on_windows("""
import os, pytest
for code in ("import fcntl", "import os; os.getuid", "from signal import SIGUSR1", "open('/proc/self/stat')",
             "print('λ')", "open('a', 'w').write('λ')", "import os; f = open('a'); os.remove('a')"):
    with pytest.raises((ImportError, AttributeError, OSError, UnicodeError)):
        exec(code, {"__name__": "hpc_kle.new"})
""")
    assert done.returncode == 0, done.stderr.decode("cp1252")


@pytest.mark.parametrize("file", [r"C:\models\model.DATA", "C:model.DATA", r"\\server\share\model.DATA"])
@pytest.mark.parametrize("part", ["", "FIPNUM"])
def test_a_drive_is_not_taken_for_a_file_with_a_part(file, part, monkeypatch):
    monkeypatch.setattr(os.path, "lexists", lambda path: path == PureWindowsPath(file))
    assert split_source(PureWindowsPath(f"{file}:{part}".rstrip(":"))) == (PureWindowsPath(file), part)
