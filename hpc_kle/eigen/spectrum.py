"""Cheap guesses at a covariance matrix's spectrum, from the Fourier transform of its kernel.

The eigenvalues of a large Toeplitz matrix are distributed as that transform is: see Grenander and Szegő,
"Toeplitz Forms and Their Applications" (1958). The guesses steer routes, and never enter a result.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from hpc_kle.eigen.accuracy import EPS, ROUND_OFF
from hpc_kle.operator.composite import stationary_parts
from hpc_kle.operator.matrix import Matrix
from hpc_kle.operator.multipole.matrix import MeshMatrix
from hpc_kle.operator.toeplitz.matrix import Toeplitz, Untabulated
from hpc_kle.runtime.team import Team

_COARSE = 2**17  # cells on which a spectrum is guessed
_KAISER_MARGIN = 5.0  # powers of e by which the window's leakage lies below the tolerance
_TINY = 700  # cells on which it is cheap to compute
_SMALL = 2**21  # entries in the eigenvectors, below which a poor guess costs little


def _bohman(x: np.ndarray) -> np.ndarray:
    """A window that blurs the large eigenvalues little."""
    return (1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi


def _gaussian(x: np.ndarray) -> np.ndarray:
    """A window that reaches round-off at the box's edge, so that nothing leaks into the small eigenvalues."""
    return np.exp(-36 * x * x)


def _wrapped(matrix: Toeplitz, window: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The windowed kernel, wrapped round the box, which samples its transform at as many frequencies."""
    table = matrix.table
    for axis, n in enumerate(matrix.shape):
        lines = np.moveaxis(table, axis, -1)
        weights = window(np.arange(n) / n)
        wrapped = lines[..., -n:] * weights
        negative = lines[..., : n - 1] * weights[:0:-1] if matrix.signed[axis] else wrapped[..., :0:-1]
        wrapped[..., 1:] += negative
        table = np.moveaxis(wrapped, -1, axis)
    return table


def guess_spectrum(matrix: Toeplitz, window: Callable[[np.ndarray], np.ndarray] = _bohman) -> np.ndarray:
    """About the eigenvalues on the matrix's box without its mask, largest first."""
    return np.sort(np.abs(np.fft.fftn(_wrapped(matrix, window))), axis=None)[::-1]


def spectral_density(matrix: Toeplitz, tol: float) -> np.ndarray:
    """The kernel's transform as `rfftn` orders it, right to well below `tol` times its peak.

    Kaiser's window blurs it the least for that.
    """
    beta = min(_KAISER_MARGIN - math.log(tol), 36.0)
    wrapped = _wrapped(matrix, lambda x: np.i0(beta * np.sqrt(1 - x * x)) / np.i0(beta))
    return np.abs(scipy.fft.rfftn(wrapped).real)


def guess_range(matrix: Toeplitz | MeshMatrix, first: int, last: int) -> np.ndarray:
    """About the eigenvalues with these two numbers."""
    cells = math.prod(matrix.shape)
    coarse = matrix.coarsened(max(_COARSE, 64 * last * cells // matrix.size))
    guess = guess_spectrum(coarse) * cells / coarse.size
    return guess.take([first * cells // matrix.size, last * cells // matrix.size], mode="clip")


def guess_rank(axis: Toeplitz) -> int:
    """About how many eigenvalues of a 1-D matrix are above round-off."""
    values = guess_spectrum(axis, _gaussian)
    return math.ceil(np.count_nonzero(values > 16 * EPS * values[0]) * axis.size / len(values))


def _modes_on_finer_grid(values: np.ndarray, cells: int, nugget: float, energy: float, skip: int) -> int:
    """About how many modes capture `energy` on `cells` cells, from the spectrum of that box with fewer.

    The first `skip` eigenvalues are taken to be gone.
    """
    coarse = len(values)
    values = np.where(values > ROUND_OFF * values[0], values, 0) * cells / coarse
    # The coarse spectrum's floor is the finer scales' variance, which all the cells share.
    flat = nugget + values[-1] * coarse / cells
    captured = np.cumsum((values - values[-1] + flat)[min(skip, coarse - 1) :])
    target = min(energy, 1 - ROUND_OFF) * (captured[-1] + flat * (cells - coarse))
    beyond = (target - captured[-1]) / flat if target > captured[-1] else 0
    return min(cells, int(np.searchsorted(captured, target) + 1 + beyond))


def guess_modes(matrix: Matrix, energy: float) -> int:
    """About how many modes capture `energy`. Each datum takes away about half of a leading mode."""
    parts = stationary_parts(matrix)
    gone = matrix.removed / matrix.size / 2
    modes = (_guess_modes(p.inner, p.nugget / p.unit if p.unit else 0.0, energy, gone) for p in parts)
    return sum(math.ceil(count * _evenness(part.scale)) for count, part in zip(modes, parts, strict=True))


def _evenness(scale: np.ndarray | None) -> float:
    """About the share of the cells that hold the variance."""
    return (
        1.0
        if scale is None
        else float(np.mean(squares := (scale / scale.max()) ** 2) ** 2 / np.mean(squares**2))
    )


def guess_structured(matrix: Matrix, share: float) -> int:
    """About how many eigenvalues exceed the nugget by this share of it."""
    total = 0.0
    for part in stationary_parts(matrix):
        cells = math.prod(part.inner.shape)
        values = guess_spectrum(part.inner.coarsened(_COARSE), _gaussian)
        least = max(share * part.nugget / (part.unit or 1e-300) * len(values) / cells, ROUND_OFF * values[0])
        above = np.count_nonzero(values > least)
        total += part.size if above == len(values) else int(above) * part.size / cells
    return math.ceil(total)


def _guess_modes(
    matrix: Toeplitz | Untabulated | MeshMatrix, nugget: float, energy: float, gone: float
) -> int:
    cells = math.prod(matrix.shape)
    skip = int(gone * cells)
    for most in (_COARSE, 16 * _COARSE):  # a coarse grid can tell only of modes that it resolves well
        coarse = matrix.coarsened(most)
        # Each window errs upwards, so the lower guess is the better one.
        spectra = (guess_spectrum(coarse, window) for window in (_bohman, _gaussian))
        modes = min(_modes_on_finer_grid(values, cells, nugget, energy, skip) for values in spectra)
        if modes < coarse.size / 8 or coarse.size == cells:
            break
    if modes * cells > _SMALL:
        # A window blurs a spectrum of few modes into many. A kernel that has few modes is smooth enough for
        # a tiny grid to resolve them, and there the eigenvalues can be computed.
        tiny = coarse.coarsened(_TINY)
        neighbours = tiny.table[tuple(np.add(tiny.centre, np.diag(np.greater(tiny.shape, 1))).T)]
        if neighbours.min() > 0.7 * tiny.variance:
            found = _modes_on_finer_grid(
                np.linalg.eigvalsh(tiny.dense(Team()))[::-1], cells, nugget, energy, skip
            )
            modes = min(modes, found * 3 // 2) if found < tiny.size / 4 else modes
    return math.ceil(modes * matrix.size / cells)
