"""The baselines: the paper's method and dense Krylov, as a SciPy user would write them."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, eigsh

import hpc_kle as hk

Product = Callable[[np.ndarray], np.ndarray]


def blob(shape: tuple[int, ...]) -> hk.Grid:
    """A wobbly rounded box with a hole: no symmetry, about 70% active, and touching every side."""
    x = np.ix_(*[(2 * np.arange(n) + 1) / n - 1 for n in shape])
    wobble = 0.12 * np.sin(4 * x[0] + 1) * np.cos(3 * x[1] + 0.5) + 0.06 * np.sin(5 * x[-1] + 2 * x[0])
    inside = sum(np.abs(v) ** len(shape) for v in x) + wobble < 1.04
    hole = sum((v - centre) ** 2 for v, centre in zip(x, (0.3, -0.2, 0.1), strict=False)) < 0.13
    mask = inside & ~hole
    if not all(mask.take(end, axis).any() for axis in range(len(shape)) for end in (0, -1)):
        raise ValueError(f"The mask does not touch every side of {shape}.")
    return hk.Grid(shape, mask=mask)


def padded_spectrum(grid: hk.Grid, kernel: hk.Kernel) -> tuple[list[int], np.ndarray]:
    """The padded box's shape, and the real Λ on it."""
    padded = [scipy.fft.next_fast_len(2 * n - 1, real=True) for n in grid.shape]
    lags = [np.fft.fftfreq(m, 1 / m) * h for m, h in zip(padded, grid.spacing, strict=True)]
    return padded, scipy.fft.rfftn(kernel(np.stack(np.meshgrid(*lags, indexing="ij"), -1))).real.copy()


def scipy_product(grid: hk.Grid, kernel: hk.Kernel) -> Product:
    """K v by rfftn and irfftn on the whole padded box."""
    padded, spectrum = padded_spectrum(grid, kernel)
    box = np.zeros(grid.shape)
    corner = tuple(slice(n) for n in grid.shape)
    cells = ... if grid.mask.all() else grid.mask

    def product(vector: np.ndarray) -> np.ndarray:
        box[cells] = vector.reshape(grid.shape if cells is ... else -1)
        return scipy.fft.irfftn(scipy.fft.rfftn(box, padded) * spectrum, padded)[corner][cells].ravel()

    return product


def dense_matrix(grid: hk.Grid, kernel: hk.Kernel) -> np.ndarray:
    """K from pairwise displacements, a few rows at a time."""
    points = np.argwhere(grid.mask) * grid.spacing
    matrix = np.empty((len(points), len(points)))
    for first in range(0, len(points), 32):
        matrix[first : first + 32] = kernel(points[first : first + 32, None] - points)
    return matrix


def krylov(product: Product, size: int, modes: int, tol: float = 1e-10) -> tuple[np.ndarray, int]:
    """Plain eigsh from a fixed start: the eigenvalues, largest first, and the number of products."""
    calls = 0

    def counted(vector: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return product(vector)

    operator = LinearOperator((size, size), counted, dtype=float)
    start = np.random.default_rng(0).random(size)
    return eigsh(operator, modes, which="LA", tol=tol, v0=start - 0.5)[0][::-1], calls


def paper_method(grid: hk.Grid, kernel: hk.Kernel, modes: int) -> np.ndarray:
    """The baseline's eigenvalues, set-up included."""
    return krylov(scipy_product(grid, kernel), grid.n_active, modes)[0]


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of `repeats` calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        result = None  # free the last one before the clock starts
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result
