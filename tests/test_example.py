"""The worked study of the basin and the job of the valley, on the real MODFLOW 6."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import flopy
import numpy as np
import pytest

import hpc_kle as hk

pytestmark = pytest.mark.usefixtures("workplace", "modflow")
BASIN = Path("jobs/basin")
MODEL = Path("jobs/valley/model")


def table(name):
    """A table of the basin, and the layer and cell of each row as FloPy finds them."""
    rows = np.loadtxt(BASIN / name, delimiter=",", skiprows=1)
    simulation = flopy.mf6.MFSimulation.load(sim_ws=BASIN / "model", load_only=["disv"], verbosity_level=0)
    grid = simulation.get_model().modelgrid
    centres = np.column_stack([grid.xcellcenters, grid.ycellcenters])
    cells = np.linalg.norm(rows[:, None, :2] - centres, axis=2).argmin(axis=1)
    return rows[:, 3], (rows[:, 2].astype(int) - 1, cells)


def test_the_study_fits_the_heads_and_keeps_the_wells_and_the_spread():
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", BASIN / "study.py", "out"]
    subprocess.run([*command, "--members", "51", "--steps", "3"], check=True, timeout=600)
    summary = json.loads(Path("out/summary.json").read_text())
    found = dict(np.load("out/ensembles.npz"))
    prior = summary["prior"]
    posterior = summary["posterior"]
    assert posterior["misfit"] < prior["misfit"] / 3
    # The fitted kernel's exact band holds 83%. That of 51 members is narrower, and the smoother shrinks it.
    assert 0.76 < prior["coverage"] < 0.84 and 0.5 < posterior["coverage"] < 0.9
    assert posterior["width"] < prior["width"]
    assert Path("out/basin.png").stat().st_size > 50_000

    conductivities, wells = table("wells.csv")
    heads, piezometers = table("heads.csv")
    truth = np.loadtxt(BASIN / "truth.txt").reshape(3, -1)
    for stage, scores in summary.items():
        fields = found[stage]
        np.testing.assert_allclose(10 ** fields[:, *wells] / conductivities, 1, rtol=1e-6)
        inside = (np.percentile(fields, 5, axis=0) <= truth) & (truth <= np.percentile(fields, 95, axis=0))
        inside[wells] = False
        assert scores["coverage"] == pytest.approx(inside.sum() / (truth.size - len(conductivities)))
        assert scores["misfit"] == pytest.approx(np.sqrt(np.mean((found[f"{stage}_heads"] - heads) ** 2)))

    # The last member ran on the second rank, and its heads are those of its field.
    run_modflow = runpy.run_path(str(BASIN / "forward.py"))["run_modflow"]
    last = run_modflow(10 ** found["posterior"][-1])[piezometers]
    np.testing.assert_allclose(found["posterior_heads"][-1], last, atol=1e-3)
    assert 0.04 < np.std(run_modflow(10**truth)[piezometers] - heads) < 0.06  # the stated error is 0.05 m

    # Each member has a tail of its own, which the smoother leaves alone.
    kle = hk.load("out/kle.h5")
    own = kle.tail(51, seed=1)
    for fields in found["prior"], found["posterior"]:
        xi = kle.project(10**fields, found["mean"], log=10)
        rest = fields - np.log10(kle.field(xi, found["mean"], log=10))
        np.testing.assert_allclose(rest, own, atol=1e-4)


def test_the_basin_is_what_its_script_invents():
    def contents():
        return {path: path.read_text() for path in [*BASIN.glob("model/*"), BASIN / "wells.csv"]}

    kept = contents()
    heads = table("heads.csv")[0]
    for path in [*kept, BASIN / "heads.csv"]:
        path.unlink()
    subprocess.run([sys.executable, BASIN / "invent.py"], check=True, timeout=200)
    assert contents() == kept
    np.testing.assert_allclose(
        np.loadtxt(BASIN / "heads.csv", delimiter=",", skiprows=1)[:, 3], heads, atol=2e-3
    )


def test_a_marker_at_map_coordinates_lands_in_the_cell_that_modflow_has_there():
    """Recharge on one nearly tight cell raises the head there, and nowhere else."""
    theirs = (
        flopy.mf6.MFSimulation.load(sim_ws=MODEL, load_only=["dis"], verbosity_level=0).get_model().modelgrid
    )
    row = 61
    column = 22
    grid = hk.read_grid(MODEL / "mfsim.nam")
    marker = hk.Data([[theirs.xcellcenters[row, column], theirs.ycellcenters[row, column]]], [1e-10])
    kle = hk.solve(grid, hk.Exponential(1.0, variance=0.01), 1, data=marker)
    with pytest.warns(hk.KLEWarning, match="standard deviations from the mean"):
        (conductivity,) = kle.sample(1, 1, mean=-3.5, log=10)
    heads = runpy.run_path("jobs/valley/flow.py")["run_modflow"](MODEL, grid, conductivity)
    assert np.argwhere(grid.to_modflow(heads) > 500).tolist() == [[0, row, column]]
    # That would also pass if writing and reading back were mirrored alike. But the pump is the model's own.
    _, pump_row, pump_column, _ = (MODEL / "valley.wel").read_text().splitlines()[4].split()
    around = grid.to_modflow(heads)[0, int(pump_row) - 2 :, int(pump_column) - 2 :][:3, :3]
    assert around.argmin() == 4


def test_the_job_runs_modflow_on_fields_through_the_wells():
    assert hk.run("jobs/valley/job.toml", out="store", quiet=True).exit_code == 0
    store = hk.open_store("store")
    wells = hk.read_data("jobs/valley/wells.csv")
    assert len(store) == 8 and len(wells) == 24
    for case in store:
        at_wells = hk.resample(case.grid, case.results["conductivity"], wells.points)
        np.testing.assert_allclose(at_wells, wells.values, rtol=1e-12)
    heads = np.concatenate([case.results["heads"] for case in store])
    assert (np.isnan(heads) == ~store[0].grid.mask).all()
    # The lake fixes the heads at the outlet, and elsewhere the fields spread them.
    assert np.nanmin(heads.std(axis=0)) == 0 and 0.3 < np.nanmedian(heads.std(axis=0)) < 10
    assert store.table()[0]["highest_head"] == pytest.approx(np.nanmax(store[0].results["heads"]))
