"""A sweep over the seeds of one expansion, with a trivial analysis, on two MPI ranks.

python -m scaling.stress.seeds [--against CHECKOUT] [--quick]

It uses only the command line, so `--against` can time another checkout of hpc-kle on the same job.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

import hpc_kle as hk
from scaling.stress.sweeps import ROTATED, write_job

_ANALYSIS = 'def first(kle, params):\n    return kle.eigenvalues[0] + params["seed"]\n'
_CASE = ROTATED | {"modes": 200, "eigenvectors": False, "analysis": "trivial:first"}


def timed_run(checkout: Path, folder: Path, cells: int, seeds: int) -> tuple[float, list[float]]:
    """The wall time of the sweep with a checkout's code, and the seconds of each distinct solve."""
    job = write_job(folder, _CASE | {"shape": [cells, cells]}, {"seed": list(range(seeds))})
    job.with_name("trivial.py").write_text(_ANALYSIS)
    store = job.with_name("store")
    run = [sys.executable, "-P", "-m", "hpc_kle", "run", job, "--out", store, "--threads=1", "--quiet"]
    variables = os.environ | {"PYTHONPATH": str(checkout.absolute())}
    began = time.perf_counter()
    subprocess.run(["mpiexec", "-n", "2", *run], env=variables, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began, list({row["seconds"] for row in hk.open_store(store).table()})


@click.command(help=__doc__)
@click.option("--against", type=click.Path(exists=True, path_type=Path), help="Another checkout to time.")
@click.option("--quick", is_flag=True, help="Tiny sizes: this checks the script, and measures nothing.")
def main(against: Path | None, quick: bool) -> None:
    cells, seeds = (20, 6) if quick else (256, 200)
    click.echo(
        "| Code | Seeds | Solves | Median solve | Wall time | Against the first |\n" + "|---" * 6 + "|"
    )
    walls = []
    for name, checkout in {"this checkout": Path(hk.__file__).parents[1], str(against): against}.items():
        if checkout is None:
            continue
        with tempfile.TemporaryDirectory() as folder:
            if not quick:
                timed_run(checkout, Path(folder), cells, 1)  # compiles
            wall, solves = timed_run(checkout, Path(folder), cells, seeds)
        walls.append(wall)
        row = name, seeds, len(solves), f"{statistics.median(solves):.2f} s", f"{wall:.1f} s"
        click.echo(f"| {' | '.join(map(str, row))} | {wall / walls[0]:.1f} times |")


if __name__ == "__main__":
    main()
