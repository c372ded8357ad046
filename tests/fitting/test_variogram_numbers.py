"""The variogram's numbers, against sums over pairs."""

import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.cli import main

GRID = hk.Grid((20, 20), spacing=(1.03, 0.71), origin=(400_000, 5_000_000), rotation=25)
MESH = hk.Mesh(GRID.points() + np.random.default_rng(1).uniform(-0.2, 0.2, (20, 20, 2)), np.ones((20, 20)))


@pytest.mark.parametrize("grid", [GRID, MESH], ids=["grid", "mesh"])
@pytest.mark.parametrize("family", [hk.Exponential, hk.SquaredExponential])
def test_each_bin_holds_the_means_over_its_pairs(grid, family):
    random = np.random.default_rng(0)
    cells = random.permutation(400)[:70]
    points = grid.points().reshape(-1, 2)[cells]
    values = random.normal(size=70)
    error = random.uniform(0.1, 0.3, 70)
    zones = np.indices((20, 20))[0] > 13
    kernel = family((9, 3), azimuth=61, nugget=0.2)
    found = hk.variogram(hk.Data(points, 10**values, error), kernel, grid, 10, trend="linear", zones=zones)
    terms = np.column_stack([np.ones(70), points - points[0]])
    values -= terms @ np.linalg.lstsq(terms, values)[0]
    assert (found.used, found.total, found.replicates, len(found.directions)) == (70, 70, None, 4)
    for azimuth in (61, 106, 151, 16):
        bins = found.directions[f"azimuth {azimuth}°"]
        along = np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
        rows = []
        for i, j in itertools.combinations(range(70), 2):
            size = np.linalg.norm(lag := points[i] - points[j])
            near = size <= bins.reach and abs(lag @ along) > size * np.cos(np.pi / 8)
            if near and zones.flat[cells[i]] == zones.flat[cells[j]]:
                half = ((values[i] - values[j]) ** 2 - error[i] ** 2 - error[j] ** 2) / 2
                rows.append((size, half, 1.2 - kernel(lag)))
        width = bins.reach / np.clip(len(rows) // 30, 4, 15)
        table = pd.DataFrame(rows).groupby(np.ceil(np.array(rows)[:, 0] / width))
        np.testing.assert_array_equal(bins.pairs, table.size())
        np.testing.assert_allclose(
            np.c_[bins.distance, bins.semivariance, bins.expected], table.mean(), atol=1e-8
        )


def test_the_table_has_replicates_and_needs_no_kernel():
    with pytest.warns(hk.KLEWarning, match="replicates"):
        found = hk.variogram(hk.Data([0, 0, 1, 2], [1, 3, 2, 6]))
    rows = ["replicates,0,2,,", "along the data,1,4.25,2,"]
    assert found.to_csv().splitlines()[1:] == rows
    assert repr(found).splitlines()[-1].split() == ["along", "the", "data", "1", "4.25", "2"]


def test_the_numbers_need_no_matplotlib():
    code = "import sys, hpc_kle as hk; hk.variogram(hk.Data([0, 1, 2], [1, 3, 2])); print(*sys.modules)"
    assert "matplotlib" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


@pytest.mark.filterwarnings("ignore::hpc_kle.KLEWarning")
def test_the_command_writes_the_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = np.random.default_rng(0).uniform(1, 9, (40, 3))
    np.savetxt("w.csv", table, delimiter=",", header="x,y,K", comments="")
    words = "fit --data w.csv --log e --kernel exponential --length 2 --free none --variogram"
    assert CliRunner().invoke(main, f"{words} v.csv").exit_code == 0
    written = pd.read_csv("v.csv").set_index("direction")
    found = hk.variogram(hk.read_data("w.csv"), hk.Exponential(2), log="e")
    for name, bins in found.directions.items():
        for column in ("distance", "semivariance", "pairs", "expected"):
            np.testing.assert_allclose(written.loc[name, column], getattr(bins, column), rtol=1e-7)
    assert "exists" in CliRunner().invoke(main, f"{words} v.csv").output
    assert "with .csv" in CliRunner().invoke(main, f"{words} v.png").output
