"""A store's files under geometry/, when they are damaged or lost."""

import json

import numpy as np

import hpc_kle as hk
from tests.batch.support import case_files, cli
from tests.geometry.support import corner_points, mesh_of


def test_status_tells_pack_refuses_and_a_run_mends(tmp_path):
    mesh = mesh_of(corner_points((12, 10, 3)))
    case = {"grid": mesh, "kernel": "exponential", "length": 90, "modes": 2, "eigenvectors": False}
    hk.run({"case": case}, store := tmp_path / "s", quiet=True)
    before = case_files(store)
    first, second = sorted((store / "geometry").iterdir())
    assert cli("status", store).stderr == ""
    first.write_bytes(first.read_bytes()[:-3000])
    second.unlink()
    problems = [f"geometry/{first.name} is damaged.", f"geometry/{second.name} is missing."]
    assert json.loads(cli("status", store, "--json").stdout)["problems"] == problems
    assert all(problem in cli("status", store).stderr for problem in problems)
    refusal = cli("pack", store, packed := tmp_path / "packed.h5")
    assert refusal.exit_code == 2 and "Run its job again" in refusal.stderr and not packed.exists()
    assert hk.run({"case": case}, store, quiet=True).solved == 0 and case_files(store) == before
    assert cli("status", store).stderr == "" and cli("pack", store, packed).exit_code == 0
    for path in (store, packed):
        np.testing.assert_array_equal(hk.open_store(path)[0].grid.points(), mesh.points())
