"""One forward run from the shell, beside the release's. Each has a fresh process."""

import os
import shlex
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import hpc_kle as hk
from scaling.sections import Rows
from scaling.speed.against_release import ROOT, _packages, _python
from scaling.speed.cases import _wells, arguments

MODEL = "HPC_KLE_MODEL"  # This variable names the MODFLOW model of case Y.
_MEMBERS = 3
_FEW_SECONDS = 10.0  # A run that takes longer than this is not repeated.


def _model_case() -> dict[str, Any]:
    """The arguments of `solve` for case Y: 100 modes through 30 wells."""
    mesh = hk.read_grid(os.environ.get(MODEL) or ROOT / "jobs/basin/model/mfsim.nam")
    low, high = mesh.bounds()
    kernel = hk.Exponential(0.15 * (high - low).max())
    return {"grid": mesh, "kernel": kernel, "modes": 100, "tol": 1e-4, "data": _wells(mesh, 30)}


@contextmanager
def _as_installed() -> Iterator[None]:
    """Let new processes keep their bytecode, since an installed package has that."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, PYTHONPYCACHEPREFIX=folder):
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        yield


def _least_seconds(package: Path, words: list[str], runs: int) -> float:
    """The least time of some runs. Only a slow run is timed with nothing before it."""
    first = _python(package, *words)[1]
    return min([first, *(_python(package, *words)[1] for _ in range(runs - 1) if first < _FEW_SECONDS)])


def _forward_run(package: Path, source: Path, runs: int) -> tuple[float, float, np.ndarray]:
    """The seconds of `pest` and of the command that it writes, and the values of the first member."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        flags = ("--count", _MEMBERS, "--seed", 1, "--mean", 0.5, "--field", "fields/k.ref", "--out", ".")
        preparing = _python(package, "-m", "hpc_kle", "pest", source, *flags)[1]  # this compiles all code too
        prior = Path("kl_prior.csv").read_text().splitlines()
        Path("kl.dat").write_text("\n".join(prior[:2]))
        words = ["-m", "hpc_kle", *shlex.split(Path("kl_forward.txt").read_text())[1:]]
        seconds = _least_seconds(package, words, runs)
        values = [np.loadtxt(path).ravel() for path in sorted(Path("fields").iterdir())]
    return preparing, seconds, np.concatenate(values)


def compare(name: str, case: dict[str, Any], packages: tuple[Path, Path], runs: int) -> dict[str, Any]:
    """One row of the table. The release reads a full file, and today's code a compact one if there is one."""
    kle = hk.solve(**case)
    with tempfile.TemporaryDirectory() as folder:
        full = Path(folder, "full.h5")
        compact = Path(folder, "compact.h5")
        kle.save(full)
        kle.save(compact, compact=True)
        _, old, old_values = _forward_run(packages[0], full, runs)
        preparing, new, values = _forward_run(packages[1], compact, runs)
    imports = _least_seconds(ROOT, ["-c", "import numpy, h5py"], runs)
    return {
        "case": name,
        "cells": kle.grid.n_active,
        "release": old,
        "now": new,
        "ratio": old / new,
        "importing NumPy and h5py": imports,
        f"`pest` for {_MEMBERS} members": preparing,
        "largest difference": float(np.abs(values - old_values).max()),
    }


def forward(quick: bool) -> Rows:
    """Seconds for one forward run with its tail: the least of 5 runs, or a single one if it takes over 10."""
    with _packages(quick) as packages:
        if quick:
            yield compare("quick", arguments("quick"), packages, 1)
            return
        with _as_installed():
            yield compare("Y", _model_case(), packages, 5)
            yield compare("X", arguments("V"), packages, 5)
