"""The worked example gives the conductivities that it sets out to give."""

from pathlib import Path

import flopy
import numpy as np
import pytest
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.cli import main

ROOT = Path(__file__).parents[2]


def test_a_hundred_fields_for_modflow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/example.md").read_text(encoding="utf-8")
    hk.run(ROOT / "jobs/aquifer.toml", out="results/aquifer")
    for case in hk.open_store("results/aquifer"):
        assert "| {}, {} | {} |".format(*case.params["length"], case.n_modes) in page
    for line in page.splitlines():
        if line.startswith(("hpc-kle sample", "hpc-kle export")):
            assert CliRunner().invoke(main, line.split()[1:]).exit_code == 0

    def load(path, dtype=np.float64):
        return flopy.utils.Util2d.load_txt((40, 60), path, dtype, "(FREE)")

    active = load("aquifer/idomain.ref", np.int32) == 1
    assert active.sum() == 1202 and active[0, 22] and active[-1, 7] and not active[-1, 22]
    k = np.array([load(path)[active] for path in Path("aquifer").glob("k_*.ref")])
    assert len(k) == 100
    # The mean of ln K over the aquifer has a standard error of about 0.03 in 100 fields.
    assert np.log(k).mean() == pytest.approx(-11.0671264, abs=0.1)
    assert np.log(k).var() == pytest.approx(0.95 * 0.4946962, rel=0.15)
