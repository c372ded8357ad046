import os
import re
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run side by side

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# `make quick` runs these files. Together they should take about a minute on two cores.
QUICK = {
    "test_grid.py",
    "test_mesh.py",
    "test_solving.py",
    "test_expansion.py",
    "test_parts.py",
    "kernels/test_kernels.py",
    "kernels/test_products.py",
    "fields/test_conditioning.py",
    "fields/test_tail.py",
    "fields/test_mesh_tail.py",
    "formats/hdf5/test_hdf5.py",
    "formats/readers/test_read.py",
    "formats/exports/test_write.py",
    "cli/test_field_commands.py",
    "cli/test_sweep_commands.py",
    "batch/job/test_case.py",
    "batch/job/test_job.py",
}


def pytest_itemcollected(item):
    if any(item.path == Path(__file__).parent / name for name in QUICK):
        item.add_marker(pytest.mark.quick)


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    """A folder with the examples, in which the two studies are small."""
    for folder in ("jobs", "slurm"):
        shutil.copytree(Path(__file__).parents[1] / folder, tmp_path / folder)
    flow = tmp_path / "jobs/valley/flow.py"
    flow.write_text(flow.read_text().replace("REALISATIONS = 25", "REALISATIONS = 2"))
    study = tmp_path / "jobs/basin/study.py"
    study.write_text(re.sub(r"MEMBERS = .*\nSTEPS = .*", "MEMBERS = 4\nSTEPS = 1", study.read_text()))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


@pytest.fixture
def modflow(workplace):
    """Skips a test where MODFLOW 6 is missing, or fails it if that is required."""
    if not shutil.which("mf6"):
        give_up = pytest.fail if os.environ.get("HPC_KLE_REQUIRE_MODFLOW") == "1" else pytest.skip
        give_up("MODFLOW 6 is not on the PATH as mf6. `make modflow` fetches it.")


@pytest.fixture
def eager(monkeypatch):
    """Take the coarse basis wherever it can serve, so that a case may be small enough for a dense check."""
    from hpc_kle.eigen.reductions import coarse
    from hpc_kle.runtime import rates

    monkeypatch.setattr(coarse, "_LEAST_SECONDS", 0.0)
    monkeypatch.setattr(coarse, "_GAIN", 0.0)
    monkeypatch.setattr(coarse, "_POLISHES", False)
    for name in ("TILE_READ", "TILE_FLOP", "TILE_POINT", "TILE_SET_UP"):
        monkeypatch.setattr(rates, name, getattr(rates, name) / 100)
