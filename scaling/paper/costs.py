"""The paper's figures on time and storage."""

import math
from functools import partial

import numpy as np
import psutil
import scipy.linalg
from threadpoolctl import threadpool_limits

import hpc_kle as hk
from scaling.baseline import dense_matrix, krylov, timed
from scaling.paper.accuracy import SKEW
from scaling.peak import measure
from scaling.sections import Rows

MODES = 20
MIB = 2**20
MOST_DENSE = 32768  # The largest matrix that is assembled has this many cells, and takes 8 GiB.
MOST_LAPACK = 4096  # The largest matrix that is given to eigh has this many cells.
SHORT = hk.SquaredExponential(0.05)
LONG = hk.SquaredExponential(0.2)
# Each series: its kernel, its dimension, the cells along an axis, and whether it also runs on all threads.
SERIES = {
    "1-D": (SHORT, 1, [1024, 4096, 8192, 16384, 32768, 2**17], True),
    "2-D": (LONG, 2, [32, 64, 96, 128, 512], True),
    "3-D": (LONG, 3, [20, 64], False),
    "non-separable": (SKEW, 2, [96], False),
}


def _median(work: partial) -> float:
    """Of five runs, or the first alone if it takes over two seconds."""
    first = timed(work)[0]
    return first if first > 2 else timed(work, 5)[0]


def times(quick: bool) -> Rows:
    """Seconds for m = 20. Assembling K, or the operator for plain eigsh, is not timed; `solve` is, whole."""
    cores = len(psutil.Process().cpu_affinity())
    for name, (kernel, ndim, sides, threaded) in SERIES.items():
        for side in [round(300 ** (1 / ndim))] if quick else sides:
            grid = hk.Grid([side] * ndim)
            size = grid.n_active
            matrix = dense_matrix(grid, kernel) if size <= MOST_DENSE else None
            for threads in sorted({1, cores}) if threaded else [1]:
                solve = partial(hk.solve, grid, kernel, MODES, threads=threads)
                with threadpool_limits(threads):
                    top = partial(scipy.linalg.eigh, matrix, subset_by_index=(size - MODES, size - 1))
                    full = _median(top) if size <= MOST_LAPACK else None
                    dense = None if matrix is None else _median(partial(krylov, matrix.dot, size, MODES))
                    operator = hk.CovarianceOperator(grid, kernel, threads=threads)
                    plain = _median(partial(krylov, operator.matvec, size, MODES))
                checked = _median(partial(solve, solver="arpack"))
                auto = _median(solve)
                yield {
                    "series": name,
                    "N": size,
                    "threads": threads,
                    "full dense": full,
                    "dense Krylov": dense,
                    "plain eigsh": plain,
                    "arpack": checked,
                    "auto": auto,
                    "speed-ups": dense and " / ".join(f"{dense / t:.3g}" for t in (plain, checked, auto)),
                }
            matrix = top = None  # free this matrix before the next one is assembled


def storage(quick: bool) -> Rows:
    """MiB for m = 20: the dense matrix, the formula 8 N (2^d + 2 ncv + m), and a solve's measured growth."""
    for shape in (
        [(32, 32)] if quick else [(2**17,), (128, 128), (512, 512), (1024, 1024), (32,) * 3, (64,) * 3]
    ):
        size = math.prod(shape)
        found = {s: measure(hk.Grid(shape), LONG, modes=MODES, solver=s) for s in ("arpack", "auto")}
        yield {
            "grid": " x ".join(map(str, shape)),
            "dense": 8 * size**2 / MIB,
            "formula": 8 * size * (2 ** len(shape) + 2 * (2 * MODES + 1) + MODES) / MIB,
            **{solver: (peak.peak - peak.before) / MIB for solver, peak in found.items()},
        }


def masked(quick: bool) -> Rows:
    """A masked product's time over its box's: medians of 101, taken in turn."""
    for shape in [(16, 16)] if quick else [(48, 48), (256, 256), (48, 48, 48)]:
        masks = ("box", "l-shape", "circular-cutout")
        operators = [hk.CovarianceOperator(hk.Grid(shape, mask=mask), LONG) for mask in masks]
        calls = [partial(operator.matvec, np.ones(operator.shape[0])) for operator in operators]
        box, *others = np.median([[timed(call)[0] for call in calls] for _ in range(101)], axis=0)
        yield {
            "box": " x ".join(map(str, shape)),
            **dict(zip(masks[1:], np.divide(others, box), strict=True)),
        }
