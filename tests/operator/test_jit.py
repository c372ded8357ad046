import os
import subprocess
import sys

MODULE = """
from hpc_kle.operator.jit import compiled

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
