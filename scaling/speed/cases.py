"""The large cases that are measured beside the last release, as arguments of `solve`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import hpc_kle as hk
from scaling.baseline import blob
from scaling.speed import accuracy, meshes, solves

KERNEL = hk.Exponential(0.1)
_LAYERED = (110, 110, 20)  # About 170,000 of these cells are active.
_LOG = 50  # A well in case U has this many cells.
_LOG_ERROR = 0.1  # The datum in each of them has this error.


def _wells(cells: hk.Grid | hk.Mesh, count: int) -> hk.Data:
    """Exact data at the centres of randomly chosen active cells."""
    rng = np.random.default_rng(0)
    points = cells.points()[cells.mask][rng.choice(cells.n_active, count, replace=False)]
    return hk.Data(points, rng.normal(size=count))


def _logs(grid: hk.Grid, count: int) -> hk.Data:
    """Vertical wells at random places, each through the middle layers."""
    rng = np.random.default_rng(0)
    layers = np.arange(_LOG) + (grid.shape[2] - _LOG) // 2
    places = rng.permutation(np.argwhere(grid.mask[:, :, layers].all(axis=-1)))[: count // _LOG]
    cells = np.array([(i, j, k) for i, j in places for k in layers])
    return hk.Data((cells + 0.5) * grid.spacing, rng.normal(size=len(cells)), _LOG_ERROR)


# Each case has a function that makes its cells, and its kernel, modes, tolerance and number of data.
CASES: dict[str, tuple[Callable[[], Any], hk.Kernel, int, float, int]] = {
    "O": (partial(blob, (1024, 1024)), KERNEL, 1000, 1e-6, 0),
    "P": (partial(blob, (1024, 1024)), KERNEL, 1000, 1e-4, 200),
    "Q": (partial(blob, (1024, 1024)), KERNEL, 200, 1e-4, 1000),
    "U": (partial(blob, (128, 128, 128)), hk.Matern(0.2, 1.5), 200, 1e-4, 1000),
    "T": (partial(blob, (3776, 3776)), KERNEL, 1000, 1e-4, 200),
    "T, rotated": (partial(blob, (3776, 3776)), hk.Exponential((0.15, 0.09), angle=20), 200, 1e-4, 200),
    "V": (lambda: meshes.uneven(blob(_LAYERED)), KERNEL, 500, 1e-4, 200),
    "V as a grid": (partial(blob, _LAYERED), KERNEL, 500, 1e-4, 200),
    "1,000 data": (partial(blob, _LAYERED), KERNEL, 200, 1e-4, 1000),
    "5,000 data": (partial(blob, _LAYERED), KERNEL, 200, 1e-4, 5000),
    "W": (lambda: hk.Mesh(*meshes.quadtree(1_000_000)), KERNEL, 1000, 1e-4, 200),
    "quick": (partial(blob, (30, 30)), KERNEL, 5, 1e-4, 3),
}


def arguments(name: str) -> dict[str, Any]:
    """The arguments of `solve` for a case of any of the speed benchmarks."""
    if name in solves.CASES:
        return dict(zip(("grid", "kernel", "modes"), solves.case(name, False), strict=True))
    if name not in CASES:
        shape, kernel, modes, tol = accuracy.CASES[name]
        return {"grid": blob(shape), "kernel": kernel, "modes": modes, "tol": tol}
    make, kernel, modes, tol, count = CASES[name]
    cells = make()
    data = (_logs if name == "U" else _wells)(cells, count) if count else None
    return {"grid": cells, "kernel": kernel, "modes": modes, "tol": tol, "data": data}
