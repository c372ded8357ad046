"""A covariance matrix, held as its kernel's values at the grid's displacements."""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.grid import Grid, bounding_box
from hpc_kle.kernels.base import Kernel
from hpc_kle.kernels.custom import precision
from hpc_kle.kernels.interpolated import interpolation_error
from hpc_kle.operator import toeplitz
from hpc_kle.operator.matrix import EPS, Matrix, Operator
from hpc_kle.operator.toeplitz.lags import CHUNK, LagTable, is_aligned, lag_table, product_bytes
from hpc_kle.runtime import rates
from hpc_kle.runtime.team import Team


class Toeplitz(LagTable):
    """A table of lags as a matrix, with its entries and its products."""

    def with_nugget(self, unit: float, nugget: float) -> "Toeplitz":
        """unit · matrix + nugget · I"""
        matrix = replace(self, table=unit * self.table)
        matrix.table[self.centre] += nugget
        return matrix

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        table, places = self._unfolded
        return table.take(places[rows, None] + (len(table) // 2 - places[columns]))

    @cached_property
    def _unfolded(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat table of all displacements, and numbers for the cells whose differences index it."""
        table = np.pad(
            self.table, [(n - 1 - c, 0) for n, c in zip(self.shape, self.centre, strict=True)], "reflect"
        )
        return table.ravel(), np.ravel_multi_index(np.nonzero(self.mask), table.shape)

    def operator(self, team: Team) -> Operator:
        return toeplitz.product.FFTProduct(self, team)

    def coarsened(self, most: int) -> "Toeplitz":
        """The same kernel on the same box, with no mask and at most `most` cells, for guesses."""
        steps = _steps(self.shape, most)
        table = self.table[
            tuple(slice(c % step, None, step) for c, step in zip(self.centre, steps, strict=True))
        ]
        shape = tuple(-(-n // step) for n, step in zip(self.shape, steps, strict=True))
        return Toeplitz(table, shape, np.ones(shape, bool), (0,) * len(shape))

    def exchangeable(self, a: int, b: int) -> bool:
        """Whether two axes can change places without changing the matrix."""
        return (
            (self.shape[a], self.parity[a], self.signed[a]) == (self.shape[b], self.parity[b], self.signed[b])
            and np.array_equal(self.mask, self.mask.swapaxes(a, b))
            and bool(np.abs(self.table - self.table.swapaxes(a, b)).max() <= 4 * EPS * self.variance)
        )

    def image_gap(self, axis: int) -> int:
        """In a sector, cell i and the mirror image of cell j are i + j + this many cells apart."""
        return 1 if self.shape[axis] % 2 == 0 else 1 - self.parity[axis]

    def dense(self, team: Team) -> np.ndarray:
        """All the entries: Toeplitz along each axis, plus or minus Hankel along the mirrored ones."""
        cells = np.nonzero(self.mask)
        matrix = np.zeros((self.size, self.size))
        step = CHUNK // self.size + 1
        for rows in (slice(first, first + step) for first in range(0, self.size, step)):
            terms = []
            for axis, x in enumerate(cells):
                lags = x[rows, None] - x
                terms.append([(1, lags + self.centre[axis] if self.signed[axis] else np.abs(lags))])
                if self.parity[axis]:
                    terms[-1].append((self.parity[axis], x[rows, None] + x + self.image_gap(axis)))
            for choice in itertools.product(*terms):
                signs, index = zip(*choice, strict=True)
                matrix[rows] += math.prod(signs) * self.table[index]
        for axis, x in enumerate(cells):
            if self.image_gap(axis) == 0:  # a cell on the mirror is its own image
                matrix[x == 0] *= math.sqrt(0.5)
                matrix[:, x == 0] *= math.sqrt(0.5)
        return matrix


class Untabulated(Matrix):
    """The size and cost of a kernel's matrix, without its values. That is enough to plan a plain solve."""

    def __init__(self, grid: Grid, kernel: Kernel) -> None:
        self.size = grid.n_active
        self._spacing = grid.spacing
        self._kernel = kernel
        self.mask = grid.mask if self.size == grid.mask.size else grid.mask[bounding_box(grid.mask)]
        self.shape = self.mask.shape
        padded = math.prod(2 * n - 1 for n in self.mask.shape)
        self.memory = product_bytes(self.mask.size if is_aligned(kernel) else padded, self.mask)
        self.seconds = rates.FFT_POINT * padded
        self.trace = self.size

    def coarsened(self, most: int) -> Toeplitz:
        """As `Toeplitz.coarsened`, with c(0) = 1."""
        steps = _steps(self.shape, most)
        grid = Grid(-(-np.array(self.shape) // steps), spacing=steps * self._spacing)
        return normalised(grid, self._kernel)[0]


def _steps(shape: tuple[int, ...], most: int) -> np.ndarray:
    """The strides that leave at most `most` cells. The longest axes are halved first."""
    steps = np.ones(len(shape), int)
    cells = np.array(shape)
    while cells.prod() > most:
        steps[2 * cells > cells.max()] *= 2
        cells = -(-np.array(shape) // steps)
    return steps


def normalised(grid: Grid, kernel: Kernel) -> tuple[Toeplitz, float]:
    """The kernel's matrix divided by c(0), and c(0). Neither counts the nugget."""
    matrix = tabulate(grid, kernel)
    unit = matrix.variance
    matrix.table[...] /= unit or 1.0
    matrix.table[matrix.centre] = 1.0  # a nugget alone has the eigenvectors of the identity
    return matrix, unit


def tabulate(grid: Grid, kernel: Kernel) -> Toeplitz:
    """The covariance matrix without the nugget, on the mask's bounding box, less its axes of one cell."""
    kernel.check(grid.ndim)
    mask = grid.mask[bounding_box(grid.mask)]
    rounding = precision(kernel, grid.ndim)
    table = lag_table(kernel, grid.spacing, [n - 1 for n in mask.shape])
    kept = [axis for axis, n in enumerate(mask.shape) if n > 1] or [0]
    shape = tuple(mask.shape[axis] for axis in kept)
    table = table.reshape([table.shape[axis] for axis in kept])
    matrix = Toeplitz(table, shape, mask.reshape(shape), (0,) * len(shape), rounding)
    largest = np.abs(table).max()
    if not math.isfinite((float(largest) + kernel.nugget) * matrix.size):
        raise InputError(f"The variance of {kernel} overflows when summed over the cells. Use other units.")
    allowed = matrix.variance * (1 + 1e-8 + 4 * rounding) + 4 * interpolation_error(kernel)
    if largest > allowed or matrix.variance + kernel.nugget <= 0:
        raise InputError(
            f"{kernel} is not a covariance: c(0) is {matrix.variance:.6g}, |c(h)| reaches {largest:.6g}, "
            "and so its matrix is indefinite or zero. A positive definite kernel is largest at 0. "
            "If this is a variogram, subtract it from its sill."
        )
    return matrix
