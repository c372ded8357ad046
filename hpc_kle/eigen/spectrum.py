"""Cheap guesses at a covariance matrix's spectrum, from the Fourier transform of its kernel.

They steer routes and estimates. No result depends on them.
"""

import math
from collections.abc import Callable

import numpy as np

from hpc_kle.eigen.accuracy import EPS, ROUND_OFF
from hpc_kle.operator.problem import Problem


def _bohman(x: np.ndarray) -> np.ndarray:
    """A window that blurs the large eigenvalues little."""
    return (1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi


def _gaussian(x: np.ndarray) -> np.ndarray:
    """A window that reaches round-off at the box's edge, so that nothing leaks into the small eigenvalues."""
    return np.exp(-36 * x * x)


def guess_spectrum(problem: Problem, window: Callable[[np.ndarray], np.ndarray] = _bohman) -> np.ndarray:
    """About the eigenvalues on the problem's whole box, largest first."""
    table = problem.table
    for axis, n in enumerate(problem.shape):
        lines, weights = np.moveaxis(table, axis, -1), window(np.arange(n) / n)
        # Wrapping the negative displacements round samples the transform at n frequencies.
        wrapped = lines[..., -n:] * weights
        wrapped[..., 1:] += (
            lines[..., : n - 1] * weights[:0:-1] if problem.signed[axis] else wrapped[..., :0:-1]
        )
        table = np.moveaxis(wrapped, -1, axis)
    return np.sort(np.abs(np.fft.fftn(table)), axis=None)[::-1]


def guess_rank(axis: Problem) -> int:
    """About how many eigenvalues of a 1-D problem are above round-off."""
    values = guess_spectrum(axis, _gaussian)
    return math.ceil(np.count_nonzero(values > 16 * EPS * values[0]) * axis.size / len(values))


def guess_modes(coarse: Problem, cells: int, nugget: float, energy: float) -> int:
    """About how many modes capture `energy` on a box of `cells` cells, from that box with fewer cells."""
    counts, trace = [], cells * (coarse.variance + nugget)
    for window in (_bohman, _gaussian):  # each errs upwards, so the lower one is the better
        values = guess_spectrum(coarse, window)
        values = np.where(values > ROUND_OFF * values[0], values, 0) * cells / coarse.size
        # The coarse spectrum's floor is the finer scales' variance, which all the cells share.
        flat = nugget + values[-1] * coarse.size / cells
        captured = np.cumsum(values - values[-1] + flat)
        target = min(energy * trace, (captured[-1] + flat * (cells - coarse.size)) * (1 - ROUND_OFF))
        beyond = (target - captured[-1]) / flat if target > captured[-1] else 0
        counts.append(int(np.searchsorted(captured, target) + 1 + beyond))
    return min(*counts, cells)
