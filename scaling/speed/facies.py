"""Fields through facies logs: the time of each, and whether the sampler has mixed."""

import time
import warnings
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import hpc_kle as hk
from hpc_kle.expansion import gaussian_mean
from scaling.baseline import timed
from scaling.sections import Rows

TRANSFORM = "discrete([1, 2], [0.5, 0.5])"  # The facies is 2 where the Gaussian field is positive.
_LENGTHS = (15.0, 15.0, 6.0)  # These are in cells.
_KERNELS = (hk.Exponential(_LENGTHS), hk.Spherical(tuple(3 * n for n in _LENGTHS)), hk.Matern(_LENGTHS, 1.5))
_MEMBERS = 12


def _logged_truth(grid: hk.Grid, kernel: hk.Kernel, wells: int) -> tuple[np.ndarray, np.ndarray, hk.Data]:
    """The cells of upright wells, the Gaussian values of a true field there, and the logs of its facies."""
    columns = np.random.default_rng(0).choice(grid.shape[0] * grid.shape[1], wells, replace=False)
    cells = (columns[:, None] * grid.shape[2] + np.arange(grid.shape[2])).ravel()
    truth = hk.solve(grid, kernel, 1, tol=1e-4).sample(1, seed=7, tail=True).ravel()[cells]
    return cells, truth, hk.Data(grid.points().reshape(-1, 3)[cells], 1 + (truth > 0))


def _mixing(members: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """The root mean square differences among the members and from the truth, and the codes missed."""
    spread = np.sqrt(2 * members.var(axis=0, ddof=1).mean())
    error = np.sqrt(np.mean((members - truth) ** 2))
    return {
        "spread": float(spread),
        "error": float(error),
        "codes missed": float(np.mean(members * truth < 0)),
    }


def _ours(grid: hk.Grid, kernel: hk.Kernel, wells: int) -> dict[str, Any]:
    cells, truth, logs = _logged_truth(grid, kernel, wells)
    solving, kle = timed(partial(hk.solve, grid, kernel, 10, tol=1e-4, data=logs))
    with warnings.catch_warnings():
        warnings.simplefilter("error", hk.KLEWarning)  # A sampler that does not mix fails the benchmark.
        first, _ = timed(partial(kle.sample, 1, seed=0, transform=TRANSFORM, tail=True))
    seconds, tails = timed(partial(kle.tail, _MEMBERS, seed=1, transform=TRANSFORM))
    members = (gaussian_mean(kle, transform=TRANSFORM) + tails.reshape(_MEMBERS, -1))[:, cells]
    times = {"solve": solving, "first field": first, "each field": seconds / _MEMBERS}
    return {"case": f"{wells} logs, {type(kernel).__name__}"} | times | _mixing(members, truth)


def _geone(grid: hk.Grid, wells: int, count: int) -> dict[str, Any]:
    """geone's pluri-Gaussian simulation with one Gaussian field, and its own default settings."""
    import geone

    cells, truth, logs = _logged_truth(grid, _KERNELS[0], wells)
    model = geone.covModel.CovModel3D(elem=[("exponential", {"w": 1.0, "r": [3 * n for n in _LENGTHS]})])
    start = time.perf_counter()
    _, fields, *_ = geone.pgs.pluriGaussianSim(
        model,
        None,
        lambda first, _: 1 + (first > 0),
        grid.shape,
        x=logs.points,
        v=logs.values,
        algo_T2="deterministic",
        params_T2={"mean": 0.0},
        nreal=count,
        retrieve_real_anyway=True,
        verbose=0,
    )
    seconds = (time.perf_counter() - start) / count
    members = np.transpose(fields, (0, 3, 2, 1)).reshape(count, -1)[:, cells]
    times = {"solve": None, "first field": None, "each field": seconds}
    return {"case": f"{wells} logs, Exponential, by geone"} | times | _mixing(members, truth)


def facies(quick: bool) -> Rows:
    """Seconds for whole fields through logs of 50 cells, and their spread and error at the logged cells."""
    yield _ours(hk.Grid((6, 6, 5), spacing=1.0), _KERNELS[0], 2)  # This loads the compiled code too.
    if quick:
        return
    for kernel in _KERNELS:
        yield _ours(hk.Grid((60, 60, 50), spacing=1.0), kernel, 40)
    small = hk.Grid((40, 40, 50), spacing=1.0)
    yield _ours(small, _KERNELS[0], 4)
    if find_spec("geone"):
        yield _geone(small, 4, 3)
