"""The job's analysis: MODFLOW 6 on whole, conditioned fields. The program mf6 must be on the PATH."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from flopy.utils import HeadFile

import hpc_kle as hk

REALISATIONS = 25  # for each seed


def run_modflow(
    model: Path, grid: hk.Grid, conductivity: np.ndarray, scratch: Path | None = None
) -> np.ndarray:
    """The steady heads on the grid, in metres, for conductivities in m/s."""
    with tempfile.TemporaryDirectory(dir=scratch) as place:
        folder = Path(shutil.copytree(model, Path(place, "model")))
        hk.export(folder / "k.ref", grid, conductivity)
        run = subprocess.run(["mf6"], cwd=folder, capture_output=True, text=True)
        if run.returncode:
            raise RuntimeError(f"MODFLOW failed:\n{run.stdout[-1000:]}")
        with HeadFile(folder / "valley.hds") as file:
            (layer,) = file.get_data()
    return np.where(grid.mask, layer[::-1].T, np.nan)  # MODFLOW's first row is the northern one


def heads(kle: hk.Expansion, params: dict) -> dict:
    """The heads of one seed's realisations, and its first field for the picture."""
    fields = kle.sample(REALISATIONS, params["seed"], mean=params["mean"], log=params["log"], tail=True)
    model = params["folder"] / "model"
    scratch = params["scratch"]
    found = np.array([run_modflow(model, kle.grid, field, scratch) for field in fields])
    return {"heads": found.astype("f4"), "conductivity": fields[0], "highest_head": np.nanmax(found)}
