"""What the study and model commands share: option types, error display, and timed runs on this machine."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click

from hpc_kle.batch.store.layout import Layout
from hpc_kle.errors import InputError
from scaling.study.folder import Point, clock, unrelated_clock

PATH = click.Path(path_type=Path)
COUNT = click.IntRange(min=1)


class OneLineErrors(click.Command):
    """Shows bad input as one line."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InputError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)


def mpiexec(ranks: int) -> list[str]:
    """The launcher of this environment's MPI wheel, or else the one on the PATH."""
    found = shutil.which(
        "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    )
    if not found:
        raise InputError("There is no mpiexec. Load your site's MPI module, or install hpc-kle[mpich].")
    return [found, "-n", str(ranks)]


def timed_run(job: Path, point: Point, store: Path) -> float:
    """Run a job here, note its launcher's times, and keep only its record. Returns the wall time."""
    options = {"--out": store, "--threads": point.threads, "--expect-ranks": point.ranks}
    began, ended = _timed(mpiexec(point.ranks) if point.ranks > 1 else [], job, options)
    clock(store).write_text(f"{began}\n{ended}\n")
    shutil.rmtree(Layout(store).cases)
    Layout(store).index.unlink()
    return ended - began


def timed_unrelated(job: Path, point: Point, store: Path) -> float:
    """Split a job among serial runs side by side, one for each rank, and note their times in `store`.

    They share no store and no messages, so they lose only what the machine takes. Returns their mean time.
    """
    with tempfile.TemporaryDirectory(dir=store) as folder, ThreadPoolExecutor(point.ranks) as pool:

        def wall(share: int) -> float:
            out = Path(folder, str(share))
            split = f"{share}/{point.ranks}"
            began, ended = _timed([], job, {"--out": out, "--threads": point.threads, "--share": split})
            return ended - began

        walls = list(pool.map(wall, range(point.ranks)))
    unrelated_clock(store).write_text(json.dumps(walls))
    return sum(walls) / len(walls)


def _timed(launcher: list[str], job: Path, options: dict[str, Any]) -> tuple[float, float]:
    """The times at which `hpc-kle run` began and ended."""
    command = [*launcher, sys.executable, "-P", "-m", "hpc_kle", "run", str(job)]
    command += [f"{name}={value}" for name, value in options.items()]
    began = time.time()
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    ended = time.time()
    if result.returncode:
        raise InputError(f"{shlex.join(command)} failed:\n{result.stderr}{result.stdout}")
    return began, ended
