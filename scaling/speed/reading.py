"""How long it takes to read a model. It runs with any release of the package, so that two can be compared.

python -m scaling.speed.reading
cd ../older-checkout && PYTHONPATH=. python ../this-checkout/scaling/speed/reading.py
"""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hpc_kle as hk
from scaling.sections import Rows, command


def _text(values: np.ndarray, form: str = "%.2f") -> str:
    rows = values.reshape(-1, values.shape[-1])
    return "".join(" ".join([form] * len(row)) % tuple(row) + "\n" for row in rows)


def _modflow(folder: Path, surfaces: np.ndarray, active: np.ndarray) -> Iterator[tuple[str, Path]]:
    nlay, nrow, ncol = active.shape
    for k, surface in enumerate(surfaces):
        (folder / f"z{k}.txt").write_text(_text(surface))
    for k, layer in enumerate(active):
        (folder / f"a{k}.txt").write_text(_text(layer, "%d"))

    def files(letter: str, first: int, stop: int, rest: str = "") -> str:
        return "".join(f"OPEN/CLOSE {letter}{k}.txt{rest}\n" for k in range(first, stop))

    (folder / "six.dis").write_text(
        f"BEGIN options\nLENGTH_UNITS meters\nEND options\nBEGIN dimensions\nNLAY {nlay}\nNROW {nrow}\n"
        f"NCOL {ncol}\nEND dimensions\nBEGIN griddata\ndelr\nCONSTANT 50\ndelc\nCONSTANT 50\ntop\n"
        f"{files('z', 0, 1)}botm LAYERED\n{files('z', 1, nlay + 1)}idomain LAYERED\n{files('a', 0, nlay)}"
        "END griddata\n"
    )
    yield "MODFLOW 6", folder / "six.dis"
    (folder / "m.dis").write_text(
        f"{nlay} {nrow} {ncol} 1 4 1\n{'0 ' * nlay}\nCONSTANT 50\nCONSTANT 50\n"
        f"{files('z', 0, nlay + 1, ' 1 (FREE) 0')}1 1 1 SS\n"
    )
    (folder / "m.bas").write_text(f"FREE\n{files('a', 0, nlay, ' 1 (FREE) 0')}-999\n")
    (folder / "m.nam").write_text("#xll:5e5; yll:4e6; crs:26915\nDIS 11 m.dis\nBAS6 13 m.bas\n")
    yield "MODFLOW-2005, in feet", folder / "m.nam"


def _eclipse(folder: Path, surfaces: np.ndarray, active: np.ndarray) -> Iterator[tuple[str, Path]]:
    nz, ny, nx = active.shape
    start = f"RUNSPEC\nDIMENS\n{nx} {ny} {nz} /\nGRID\n"
    actnum = f"ACTNUM\n{_text(active, '%d')}/\n"
    (folder / "BLOCKS.DATA").write_text(
        f"{start}DX\n{active.size}*50 /\nDY\n{active.size}*50 /\nDZ\n{_text(-np.diff(surfaces, axis=0))}/\n"
        f"TOPS\n{_text(2000 - surfaces[0])}/\n{actnum}"
    )
    yield "Eclipse, blocks", folder / "BLOCKS.DATA"
    coord = np.array([[x, y, 0, x + 9, y, 3000] for y, x in np.ndindex(ny + 1, nx + 1)]) * ([50, 50, 1] * 2)
    zcorn = (2000 - surfaces).repeat(2, 0)[1:-1].repeat(2, 1).repeat(2, 2)
    corners = f"COORD\n{_text(coord)}/\nZCORN\n{_text(zcorn)}/\n{actnum}"
    (folder / "CORNERS.DATA").write_text(start + corners)
    yield "Eclipse, corner points", folder / "CORNERS.DATA"
    (folder / "grid.inc").write_text(corners)
    (folder / "INCLUDED.DATA").write_text(f"{start}INCLUDE\n'grid.inc' /\n")
    yield "Eclipse, corner points in an included file", folder / "INCLUDED.DATA"


def reading(quick: bool) -> Rows:
    """Reading models with uneven, dipping layers: the best of three times."""
    shape = (3, 4, 5) if quick else (10, 100, 100)
    rng = np.random.default_rng(0)
    surfaces = 300 + np.arange(shape[2]) - rng.uniform(1, 9, (shape[0] + 1, *shape[1:])).cumsum(0)
    active = rng.random(shape) < 0.9
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for writer in (_modflow, _eclipse):
            for name, path in writer(Path(folder), surfaces, active):
                times = []
                for _ in range(1 if quick else 3):
                    start = time.perf_counter()
                    hk.read_grid(path)
                    times.append(time.perf_counter() - start)
                yield {"model": name, "cells": active.size, "version": hk.__version__, "seconds": min(times)}


if __name__ == "__main__":
    command({"reading": reading}, __doc__)()
