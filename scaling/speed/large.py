"""Large meshes, many data and first whole fields, beside the release's. Each has a fresh process."""

import json
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hpc_kle as hk
from scaling.baseline import timed
from scaling.peak import high_water
from scaling.sections import Rows
from scaling.speed.against_release import ROOT, _packages, _python, _row, true_residual
from scaling.speed.cases import KERNEL, arguments


def _solve(name: str, file: str) -> dict[str, Any]:
    """Solve a case, and save it in its compact form if a `file` is named."""
    seconds, kle = timed(partial(hk.solve, **arguments(name)))
    found = {"seconds": seconds, "route": kle.info.route, "peak": high_water() / 2**30}
    if file:
        kle.save(file, compact=True)
    return found | {"residual": true_residual(kle)}


def _first_field(source: str, file: str) -> dict[str, Any]:
    """Draw one whole field from a saved expansion, and keep every hundredth value in `file`."""
    kle = hk.load(source)
    seconds, fields = timed(partial(kle.sample, 1, seed=1, tail=True))
    np.save(file, fields[0][kle.grid.mask][::100])
    return {"seconds": seconds, "peak": high_water() / 2**30}


def _run(package: Path, *words: Any) -> dict[str, Any]:
    return json.loads(_python(package, "-m", __spec__.name, *words)[0])


def first_fields(name: str, source: Path, packages: tuple[Path, Path]) -> dict[str, Any]:
    """The row for the first whole field from one file. Its note is the largest difference of the values."""
    files = [source.with_name(f"{which}.npy") for which in ("old", "new")]
    old, new = (_run(package, "field", source, file) for package, file in zip(packages, files, strict=True))
    difference = np.abs(np.load(files[0]) - np.load(files[1])).max()
    return _row(name, old, new) | {"note": f"differs by {difference:.1e}"}


def mesh_rows(name: str, folder: Path, packages: tuple[Path, Path]) -> Iterator[dict[str, Any]]:
    """The rows for a mesh's solve, and for its first whole field."""
    files = [folder / f"{which}.h5" for which in ("old", "new")]
    old, new = (_run(package, "solve", name, file) for package, file in zip(packages, files, strict=True))
    sizes = " and ".join(f"{file.stat().st_size / 1e6:.0f}" for file in files)
    yield _row(name, old, new) | {"note": f"files of {sizes} MB"}
    yield first_fields("Z", files[0], packages)


def large(quick: bool) -> Rows:
    """Seconds and GiB for the cases V, Z, W and T, and for many data: single runs."""
    with _packages(quick) as packages, tempfile.TemporaryDirectory() as folder:
        yield from mesh_rows("quick" if quick else "V", Path(folder), packages)
        if quick:
            return
        for name in ("V as a grid", "1,000 data", "5,000 data"):
            yield _row(name, *(_run(package, "solve", name, "") for package in packages)) | {"note": ""}
        yield _row("W", {}, _run(ROOT, "solve", "W", "")) | {"note": ""}
        yield _row("T, rotated", {}, _run(ROOT, "solve", "T, rotated", file := Path(folder, "t.h5"))) | {
            "note": ""
        }
        yield first_fields("T, rotated: first field", file, packages)


if __name__ == "__main__":
    # These two load the compiled code.
    hk.solve(hk.Grid(400), KERNEL, 5, solver="block").sample(1, tail=True)
    hk.solve(hk.Mesh(np.random.default_rng(0).random((2600, 2))), KERNEL, 2, tol=1e-4).sample(1, tail=True)
    print(json.dumps({"solve": _solve, "field": _first_field}[sys.argv[1]](*sys.argv[2:])))
