"""Compact modes in jobs, stores and commands, on a case that is large enough to have them."""

import shutil
from collections import namedtuple

import h5py
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.batch.job import Survey, load_job
from hpc_kle.batch.job.costs import cost
from tests.batch.support import cli
from tests.oracle import lopsided, wells

GRID = hk.Grid((400, 380), mask=lopsided((400, 380)))
CASE = {"grid": GRID, "kernel": hk.Matern(0.2, 2.5), "modes": 60, "tol": 1e-6, "data": wells(GRID, 30)}


def whole_field(kle, params=None):
    return kle.sample(1, seed=1, tail=True)[0, ::9, ::9]


def test_a_store_holds_compact_modes_and_an_analysis_draws_from_them(tmp_path):
    job = {"case": CASE | {"analysis": whole_field}, "sweep": {"eigenvectors": [True, "Compact"]}}
    assert hk.run(job, tmp_path / "store", quiet=True).exit_code == 0
    assert cli("pack", tmp_path / "store", tmp_path / "packed.h5").exit_code == 0
    kle = hk.solve(**CASE)
    costs = [cost(case) for case in load_job(job).cases.values()]
    sizes = sorted(path.stat().st_size for path in tmp_path.glob("store/cases/*/*.h5"))
    assert sizes[0] / 2 < costs[1].disk < sizes[1] / 4 and costs[1].memory < costs[0].memory
    assert Survey(load_job(job).cases.values()).disk() == costs[0].disk + costs[1].disk
    for path in ("store", "packed.h5"):
        for case in hk.open_store(tmp_path / path):
            np.testing.assert_allclose(case.mode(7), kle.mode(7), atol=1e-10)
            for field in (case.results["result"], whole_field(case.load())):
                np.testing.assert_allclose(field, whole_field(kle), atol=1e-8)
    with h5py.File(tmp_path / "packed.h5") as file:
        assert file.attrs["format_version"] == 3


def test_where_only_the_compact_file_fits_the_message_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(2e7))
    with pytest.raises(hk.InputError, match='With eigenvectors = "compact" it needs about'):
        hk.run({"case": CASE}, tmp_path / "store", quiet=True)
    np.save(tmp_path / "mask.npy", GRID.mask)
    words = ["solve", "--mask", tmp_path / "mask.npy", "--kernel", "matern", "--nu", 2.5, "--length", 0.2]
    words += ["--modes", 60, "--tol", 1e-6, "--out", tmp_path / "kle.h5"]
    assert "Only the compact form could fit" in cli(*words).output
    assert cli(*words, "--compact").exit_code == 0
    with pytest.raises(hk.InputError, match="Only the compact form could fit"):
        hk.load(tmp_path / "kle.h5").save(tmp_path / "full.h5")
    assert (
        cli(
            "export", tmp_path / "kle.h5", "--what", "modes", "--count", 2, "--out", tmp_path / "m.npy"
        ).exit_code
        == 0
    )
    np.testing.assert_allclose(
        np.load(tmp_path / "m.npy")[1], hk.load(tmp_path / "kle.h5").mode(1), atol=1e-15
    )
