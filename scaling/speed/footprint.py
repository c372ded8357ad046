"""Memory on large cases, and the time that the commands take to start."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import hpc_kle as hk
from hpc_kle.eigen.plan import plan_ahead
from hpc_kle.eigen.request import Request
from hpc_kle.model import Model
from hpc_kle.runtime.resources import PROCESS_BYTES
from scaling.baseline import blob, timed
from scaling.peak import measure
from scaling.sections import Rows

MIB = 2**20
LARGE = [
    ((1024, 1024), True, hk.Exponential(0.1), 200),
    ((128, 128, 128), True, hk.Matern(0.2, 1.5), 100),
    ((1024, 1024), False, hk.Exponential(0.1), 200),
    ((1024, 1024), True, hk.SquaredExponential(0.05), 200),
    ((128, 128, 128), False, hk.SquaredExponential(0.2), 100),
]


def memory(quick: bool) -> Rows:
    """Seconds and MiB in a fresh process. `growth` is the peak less the libraries, the operator included."""
    for shape, masked, kernel, modes in [((32, 32), *LARGE[0][1:3], 5)] if quick else LARGE:
        grid = blob(shape) if masked else hk.Grid(shape)
        found = measure(grid, kernel, modes=modes)
        vectors = 8 * grid.n_active * modes
        planned = (
            PROCESS_BYTES
            + plan_ahead(Model.checked(grid, kernel), Request.checked(grid.n_active, modes)).memory
        )
        yield {
            "case": f"{' x '.join(map(str, shape))} {'masked' if masked else 'box'}, {kernel}, m = {modes}",
            "cells": grid.n_active,
            "route": found.route,
            "seconds": found.seconds,
            "eigenvectors": vectors / MIB,
            "peak": found.peak / MIB,
            "growth / eigenvectors": (found.peak - found.before) / vectors,
            "plan / peak": planned / found.peak,
        }


def shell(quick: bool) -> Rows:
    """Seconds from the shell: medians of 7, but for the first run, which compiles."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job.toml")
        job.write_text(
            '[case]\nshape = [64, 64]\nmask = "l-shape"\nkernel = "matern"\nlength = 0.1\nmodes = 20\n'
        )
        env = os.environ if quick else os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        stores = (f"{folder}/store{number}" for number in range(99))

        def program(*words: str) -> None:
            subprocess.run(
                [sys.executable, "-m", "hpc_kle", *words], env=env, check=True, capture_output=True
            )

        def run() -> None:
            program("run", str(job), "--out", next(stores))

        yield {"command": "run, one case, compiling", "seconds": timed(run)[0], "limit": 20}
        status = partial(program, "status", f"{folder}/store0")
        usage = partial(program, "--help")
        for name, work, limit in (("run, one case", run, 2), ("status", status, 0.5), ("--help", usage, 0.5)):
            yield {"command": name, "seconds": timed(work, 1 if quick else 7)[0], "limit": limit}
