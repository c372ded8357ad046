import os
import subprocess
import sys
from pathlib import Path

import pytest

import hpc_kle
from hpc_kle.runtime.jit import COMPILED_MODULES, warm_cache

MODULE = """
from hpc_kle.runtime.jit import compiled

@compiled("f8(f8)")
def double(x):
    return 2 * x

print(double(4), sum(double.stats.cache_hits.values()))
"""


def test_code_is_cached_with_a_read_only_install_and_no_home(tmp_path):
    # Permissions do not stop root, but a file where a folder should be stops everyone.
    (tmp_path / "installed.py").write_text(MODULE)
    (tmp_path / "__pycache__").touch()
    (tmp_path / "temp").mkdir()
    env = {
        key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    env |= {"HOME": os.devnull, "TMPDIR": str(tmp_path / "temp")}

    def run():
        command = [sys.executable, tmp_path / "installed.py"]
        return subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout

    assert [run(), run()] == ["8.0 0\n", "8.0 1\n"]
    next((tmp_path / "temp").iterdir()).chmod(0o777)  # others could have put code there
    assert run() == "8.0 0\n"


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbi", 0.5), ("nbc", 0.5)])
def test_a_truncated_file_in_the_cache_is_replaced(tmp_path, suffix, kept):
    (tmp_path / "installed.py").write_text(MODULE)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run():
        return subprocess.check_output([sys.executable, tmp_path / "installed.py"], env=env, text=True)

    run()
    (path,) = tmp_path.glob(f"cache/*/*.{suffix}")
    os.truncate(path, int(kept * path.stat().st_size))
    assert [run(), run()] == ["8.0 0\n", "8.0 1\n"]


def test_warming_the_cache_reaches_every_compiled_function():
    root = Path(hpc_kle.__file__).parent
    files = [path.relative_to(root) for path in root.rglob("*.py") if "@compiled(" in path.read_text()]
    assert {".".join(path.with_suffix("").parts) for path in files} == set(COMPILED_MODULES)
    warm_cache()
    assert all(f"hpc_kle.{name}" in sys.modules for name in COMPILED_MODULES)
