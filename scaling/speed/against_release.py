"""Solves and fields beside those of an earlier commit. Each measurement has a fresh process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hpc_kle as hk
from scaling.baseline import scipy_product, timed
from scaling.peak import high_water
from scaling.sections import Rows
from scaling.speed.cases import KERNEL, arguments

ROOT = Path(__file__).parents[2]
RELEASE = "bffac57"  # This is version 0.3.0.
_SUMMED_CELLS = 200


def _checked_modes(kle: hk.Expansion) -> list[int]:
    """The first and the last mode, and those for which the solve reports the largest residuals."""
    return sorted({0, kle.n_modes - 1, *np.argsort(kle.info.residuals)[-4:].tolist()})


def _residual_on_a_mesh(kle: hk.Expansion) -> float:
    """The same as `true_residual`, estimated from direct sums at cells that are drawn by their volumes."""
    assert kle.kernel is not None and kle.data is not None
    mesh = kle.grid
    centres = mesh.points()[mesh.mask]
    weights = np.ones(len(centres)) if mesh.weights is None else mesh.weights
    drawn = np.random.default_rng(0).choice(len(centres), _SUMMED_CELLS, p=weights / weights.sum())
    wells = kle.data.points
    picked = _checked_modes(kle)
    modes = np.transpose([kle.mode(k)[mesh.mask] for k in picked])
    weighted = weights[:, None] * modes
    sums = np.array([kle.kernel(point - centres) @ weighted for point in (*centres[drawn], *wells)])
    kriging = np.linalg.solve(kle.kernel(wells[:, None] - wells), sums[len(drawn) :])
    images = sums[: len(drawn)] - kle.kernel(centres[drawn, None] - wells) @ kriging
    errors = images - modes[drawn] * kle.eigenvalues[picked]
    return float(np.sqrt(len(centres) * np.mean(errors**2, axis=0)).max() / kle.eigenvalues[0])


def true_residual(kle: hk.Expansion) -> float:
    """The largest ‖K u - λ u‖ / λ₁ among a few pairs, from SciPy's FFTs and dense simple kriging."""
    assert kle.kernel is not None
    grid = kle.grid
    if isinstance(grid, hk.Mesh):
        return _residual_on_a_mesh(kle)
    product = scipy_product(kle.grid, kle.kernel)
    data = kle.data
    if data:
        places = np.floor(data.points / grid.spacing).astype(int)
        cells = np.searchsorted(np.flatnonzero(grid.mask), np.ravel_multi_index(tuple(places.T), grid.shape))
        system = kle.kernel((places[:, None] - places) * grid.spacing) + np.diag(data.error**2)
    residuals = []
    for k in _checked_modes(kle):
        u = kle.mode(k)[grid.mask]
        image = product(u)
        if data:
            image -= product(np.bincount(cells, np.linalg.solve(system, image[cells]), len(u)))
        residuals.append(np.linalg.norm(image - kle.eigenvalues[k] * u))
    return float(max(residuals) / kle.eigenvalues[0])


def _measure(name: str, repeats: str, file: str) -> dict[str, Any]:
    """Solve a case in this process. With a `file`, also time a whole field, and save the expansion there."""
    hk.solve(hk.Grid(400), KERNEL, 5, solver="block").sample(1, tail=True)  # this loads the compiled code
    seconds, kle = timed(partial(hk.solve, **arguments(name)), int(repeats))
    found = {"seconds": seconds, "route": kle.info.route, "peak": high_water() / 2**30}
    if file:
        draw = partial(kle.sample, 1, seed=1, tail=True)
        found |= {
            "first field": timed(draw)[0],
            "peak with it": high_water() / 2**30,
            "field": timed(draw, 5)[0],
        }
    if file.endswith(".h5"):
        kle.save(file)
        kle.save(file.replace(".h5", "-compact.h5"), compact=True)
    return found | {"residual": true_residual(kle) if int(repeats) == 1 else None}


@contextmanager
def _packages(quick: bool) -> Iterator[tuple[Path, Path]]:
    """The folders of the released package and of this one. A quick run uses this one twice."""
    with tempfile.TemporaryDirectory() as folder:
        if not quick:
            archive = subprocess.check_output(["git", "archive", RELEASE, "hpc_kle"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield ROOT if quick else Path(folder), ROOT


def _python(package: Path, *words: Any) -> tuple[str, float]:
    """The output and the seconds of Python with one thread and this folder's package."""
    settings = {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", *map(str, words)]
    start = time.perf_counter()
    return subprocess.check_output(command, env=os.environ | settings, text=True), time.perf_counter() - start


def measure(package: Path, name: str, repeats: int = 1, file: Path | str = "") -> dict[str, Any]:
    """`_measure`, in a fresh process."""
    return json.loads(_python(package, "-m", __spec__.name, name, repeats, file)[0])


def _sample(package: Path, file: Path) -> dict[str, Any]:
    """The seconds and the peak of `hpc-kle sample` for one whole field."""
    program = "import atexit, runpy, scaling.peak as p; atexit.register(lambda: print(p.high_water()))"
    program += "; runpy.run_module('hpc_kle', run_name='__main__')"
    words = (
        "sample",
        file,
        "--count",
        1,
        "--seed",
        1,
        "--tail",
        "--out",
        file.with_name("s.h5"),
        "--overwrite",
    )
    output, seconds = min((_python(package, "-c", program, *words) for _ in range(2)), key=lambda run: run[1])
    return {"seconds": seconds, "peak": int(output.split()[-1]) / 2**30}


def _row(case: str, old: dict[str, Any], new: dict[str, Any], key: str = "seconds") -> dict[str, Any]:
    times = {"release": old.get(key), "now": new[key], "ratio": old[key] / new[key] if old else None}
    peaks = {"release's peak": old.get("peak"), "peak": new.get("peak")}
    checks = {
        "release's residual": old.get("residual"),
        "residual": new.get("residual"),
        "route": new.get("route"),
    }
    return {"case": case} | times | peaks | checks


def compact(quick: bool) -> Rows:
    """Seconds and GiB with compact modes, beside the release's: single runs, and medians of 5 for a field."""
    with _packages(quick) as packages, tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{which}.h5") for which in ("old", "new")]
        name = "quick" if quick else "P"
        old, new = (measure(package, name, 1, file) for package, file in zip(packages, files, strict=True))
        yield _row("P", old, new)
        yield _row("R: one whole field from P", {"field": old["field"]}, {"field": new["field"]}, "field")
        old = _sample(packages[0], files[0])
        yield _row("S: `sample` from P's compact file", old, _sample(ROOT, Path(folder, "new-compact.h5")))
        yield _row("S: from its full file", old, _sample(ROOT, files[1]))
        for name in () if quick else "OQU":
            yield _row(name, *(measure(package, name) for package in packages))


def ten_million(quick: bool) -> Rows:
    """Seconds and GiB for case T: 1,000 modes of ten million cells through 200 data, and whole fields."""
    yield measure(ROOT, "quick" if quick else "T", 1, "no file")


def release(quick: bool) -> Rows:
    """Seconds for the cases A to N beside the release's: medians of 3 up to G, and single runs after it."""
    with _packages(quick) as packages:
        for name in ["quick"] if quick else "ABCDEFGIJKLMN":
            yield _row(name, *(measure(package, name, 3 if name <= "G" else 1) for package in packages))


if __name__ == "__main__":
    print(json.dumps(_measure(*sys.argv[1:])))
