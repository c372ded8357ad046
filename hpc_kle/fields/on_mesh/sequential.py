"""Drawing points block by block, each block given some earlier points (Vecchia, 1988).

A vector starts as white noise. A block's matrix maps the values of its neighbours and its own noise to its
own values, which replace that noise. So a draw is one sweep through the blocks.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from hpc_kle.errors import InputError
from hpc_kle.fields.on_mesh.ordering import scrambled
from hpc_kle.kernels.base import Kernel
from hpc_kle.runtime.jit import compiled
from hpc_kle.runtime.resources import require_memory

_PAIRS = 2**14  # This many displacements are evaluated at a time, so that they stay in the cache.
_STAGE = 2**21  # About this many matrix entries are packed into one array.
_MOST_JITTER = 1e-3  # A matrix that needs more jitter than this share of the variance counts as indefinite.


@compiled("i8(f8[:, ::1], i8, f8[:, ::1])")
def _fill_lags(points: np.ndarray, first: int, lags: np.ndarray) -> int:
    """The displacements in the upper triangle, from row `first` on. Returns the first row left out."""
    count = points.shape[1]
    used = 0
    for row in range(first, count):
        if used + count - row > lags.shape[1]:
            return row
        for axis in range(len(points)):
            source = points[axis, row:]
            target = lags[axis, used:]
            origin = source[0]
            for k in range(len(source)):
                target[k] = source[k] - origin
        used += count - row
    return count


@compiled("void(f8[::1], i8, i8, f8[:, ::1])")
def _fill_rows(values: np.ndarray, first: int, last: int, matrix: np.ndarray) -> None:
    """Put the kernel's values at the displacements of `_fill_lags` into the upper triangle."""
    # Adding far less than round-off to every entry keeps the factorisation out of slow, denormal numbers.
    used = 0
    floor = 1e-30 * (matrix[0, 0] if first else values[0])
    for row in range(first, last):
        source = values[used:]
        target = matrix[row, row:]
        for k in range(len(target)):
            target[k] = source[k] + floor
        used += len(target)


@compiled("void(i8[:, ::1], i4[::1], f8[::1], f8[::1])", reorder_sums=True)
def _sweep(shapes: np.ndarray, members: np.ndarray, entries: np.ndarray, values: np.ndarray) -> None:
    """Apply each block's matrix in turn. A block's own points are the last of its members."""
    member = 0
    entry = 0
    for block in range(len(shapes)):
        own = shapes[block, 0]
        width = shapes[block, 1]
        given = np.empty(width)
        for k in range(width):
            given[k] = values[members[member + k]]
        member += width
        for row in range(own):
            weights = entries[entry : entry + width]
            total = 0.0
            for k in range(width):
                total += weights[k] * given[k]
            values[members[member - own + row]] = total
            entry += width


def lower_triangle(kernel: Kernel, points: np.ndarray) -> np.ndarray:
    """The lower triangle of the kernel's matrix without the nugget, in LAPACK's order."""
    count = len(points)
    first = 0
    coordinates = np.ascontiguousarray(points.T)
    matrix = np.zeros((count, count))
    lags = np.empty((len(coordinates), _PAIRS + count))
    while first < count:
        last = _fill_lags(coordinates, first, lags)
        used = (last - first) * (2 * count - first - last + 1) // 2
        _fill_rows(np.array(kernel.evaluate(list(lags[:, :used])), float), first, last, matrix)
        first = last
    return matrix.T


def pivoted_factor(lower: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """F with F F' = the matrix, down to pivots of `least` times its diagonal, and the rows of those pivots.

    Equal pivots are common. A fixed bias keeps round-off from choosing among them.
    """
    scales = (1 + scrambled(np.arange(len(lower))) / 8) / np.sqrt(lower.diagonal())
    scaled = np.asfortranarray(lower * scales * scales[:, None])
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=least, lower=True, overwrite_a=True)
    return np.tril(factor[:, :rank])[np.argsort(order)] / scales[:, None], order[:rank] - 1


def conditional(kernel: Kernel, points: np.ndarray, own: int, jitter: float) -> np.ndarray:
    """The matrix that draws the last `own` points, from the others' values and their own noise.

    `jitter`, a share of the variance, is added to the diagonal, so that a singular matrix has a factor.
    """
    lower = lower_triangle(kernel, points)
    given = len(points) - own
    variance = lower[0, 0]
    while jitter <= _MOST_JITTER:
        np.fill_diagonal(lower, variance * (1 + jitter))
        factor, failed = scipy.linalg.lapack.dpotrf(lower, lower=True, clean=False)
        if not failed:
            if given:
                factor[given:, :given] = scipy.linalg.blas.dtrsm(
                    1.0, factor[:given, :given], factor[given:, :given], side=1, lower=True
                )
            return np.ascontiguousarray(factor[given:])
        jitter *= 10
    raise InputError(
        f"{kernel} is not a covariance on this mesh: its matrix is indefinite, so no field has it. "
        "Use a kernel that is positive definite in this many dimensions."
    )


class _Stage(NamedTuple):
    """Consecutive blocks, packed for `_sweep`."""

    shapes: np.ndarray
    members: np.ndarray
    entries: np.ndarray


def most_entries(cells: int) -> int:
    """The most weights that a sweep may hold. They take 2.4 GiB, or more beyond a million cells."""
    return 320 * max(cells, 10**6)


class TooManyWeightsError(Exception):
    """A sweep would hold more than `most_entries`."""


class Sweep:
    """The linear map of a sequence of blocks. Each is given as its members and its matrix."""

    def __init__(self, blocks: Iterable[tuple[np.ndarray, np.ndarray]], cells: int) -> None:
        self._stages: list[_Stage] = []
        waiting = []
        size = 0
        for block in blocks:
            waiting.append(block)
            if (size := size + block[1].size) >= _STAGE:
                self._pack(waiting)
                waiting = []
                size = 0
                if self.entries > most_entries(cells):
                    raise TooManyWeightsError
                require_memory(64 * _STAGE + 600 * cells, "Drawing the tail", "Use a coarser mesh")
        if waiting:
            self._pack(waiting)

    def _pack(self, blocks: list[tuple[np.ndarray, np.ndarray]]) -> None:
        members, matrices = zip(*blocks, strict=True)
        shapes = np.array([matrix.shape for matrix in matrices], np.int64)
        entries = np.concatenate([matrix.ravel() for matrix in matrices])
        self._stages.append(_Stage(shapes, np.concatenate(members).astype(np.int32), entries))

    @property
    def entries(self) -> int:
        """How many weights a draw reads."""
        return sum(len(stage.entries) for stage in self._stages)

    def draw(self, values: np.ndarray) -> None:
        """Apply the map to a vector, in place."""
        for stage in self._stages:
            _sweep(*stage, values)

    def multiply(self, columns: np.ndarray) -> None:
        """Apply the map to each column, in place."""
        for members, matrix in self._blocks():
            columns[members[-len(matrix) :]] = matrix @ columns[members]

    def multiply_transposed(self, columns: np.ndarray) -> None:
        """Apply the map's transpose to each column, in place."""
        for members, matrix in reversed(self._blocks()):
            own = members[-len(matrix) :]
            if (rows := columns[own]).any():
                columns[own] = 0
                columns[members] += matrix.T @ rows

    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        found = []
        for shapes, members, entries in self._stages:
            member = entry = 0
            for own, width in shapes.tolist():
                matrix = entries[entry : entry + own * width].reshape(own, width)
                found.append((members[member : member + width], matrix))
                member = member + width
                entry = entry + own * width
        return found
