"""Drawing points block by block, each block given some earlier points (Vecchia, 1988).

A vector starts as white noise. A block's matrix maps the values of its neighbours and its own noise to its
own values, which replace that noise. So a draw is one sweep through the blocks.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from hpc_kle.errors import InputError
from hpc_kle.fields.on_mesh.ordering import scrambled
from hpc_kle.kernels.base import Kernel
from hpc_kle.kernels.metric import metric
from hpc_kle.kernels.registry import is_built_in
from hpc_kle.kernels.scaled import Scaled
from hpc_kle.runtime.jit import compiled, helper
from hpc_kle.runtime.resources import require_memory

_PAIRS = 2**14  # This many displacements are evaluated at a time, so that they stay in the cache.
_STAGE = 2**21  # About this many matrix entries are packed into one array.
_PANEL = 80  # Weights are solved for so many at a time, which leaves most of the work to matrix products.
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


@compiled("i8(f8[:, ::1], f8[:, ::1], i8, f8[::1])")
def _fill_distances(points: np.ndarray, axes: np.ndarray, first: int, distances: np.ndarray) -> int:
    """As `_fill_lags` in three dimensions, but it gives the lengths of `axes` times the displacements."""
    count = points.shape[1]
    xx, xy, xz, yx, yy, yz, zx, zy, zz = axes.ravel()
    used = 0
    for row in range(first, count):
        if used + count - row > len(distances):
            return row
        xs = points[0, row:]
        ys = points[1, row:]
        zs = points[2, row:]
        x0, y0, z0 = points[:, row]
        target = distances[used:]
        for k in range(len(xs)):
            x = xs[k] - x0
            y = ys[k] - y0
            z = zs[k] - z0
            u = xx * x + xy * y + xz * z
            v = yx * x + yy * y + yz * z
            w = zx * x + zy * y + zz * z
            target[k] = np.sqrt(u * u + v * v + w * w)
        used += count - row
    return count


@compiled("void(f8[::1], f8, i8, i8, f8[:, ::1])")
def _fill_rows(values: np.ndarray, scale: float, first: int, last: int, matrix: np.ndarray) -> None:
    """Put `scale` times the values at the displacements of `_fill_lags` into the upper triangle."""
    # Adding far less than round-off to every entry keeps the factorisation out of slow, denormal numbers.
    used = 0
    floor = 1e-30 * (matrix[0, 0] if first else scale * values[0])
    for row in range(first, last):
        source = values[used:]
        target = matrix[row, row:]
        for k in range(len(target)):
            target[k] = scale * source[k] + floor
        used += len(target)


@helper
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] = source[k]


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


@compiled("void(i8[:, ::1], i4[::1], f8[::1], f8[:, ::1])")
def _sweep_columns(shapes: np.ndarray, members: np.ndarray, entries: np.ndarray, columns: np.ndarray) -> None:
    """`_sweep` for several columns at once."""
    count = columns.shape[1]
    for block in range(len(shapes)):
        own = shapes[block, 0]
        width = shapes[block, 1]
        given = np.empty((width, count))
        for k in range(width):
            _copy(columns[members[k]], given[k])
        found = entries[: own * width].reshape(own, width) @ given
        for row in range(own):
            _copy(found[row], columns[members[width - own + row]])
        members = members[width:]
        entries = entries[own * width :]


@compiled("void(i8[:, ::1], i4[::1], f8[::1], f8[:, ::1])")
def _sweep_back(shapes: np.ndarray, members: np.ndarray, entries: np.ndarray, columns: np.ndarray) -> None:
    """The transpose of `_sweep_columns`. It skips a block whose own rows are 0, as most are in a probe."""
    count = columns.shape[1]
    for block in range(len(shapes) - 1, -1, -1):
        own = shapes[block, 0]
        width = shapes[block, 1]
        rows = np.empty((own, count))
        for row in range(own):
            source = columns[members[row - own]]
            _copy(source, rows[row])
            source[:] = 0
        if rows.any():
            matrix = entries[-own * width :].reshape(own, width)
            found = matrix.T @ rows if count > 1 else (rows.ravel() @ matrix).reshape(width, 1)
            for k in range(width):
                target = columns[members[k - width]]
                for column in range(count):
                    target[column] += found[k, column]
        members = members[:-width]
        entries = entries[: -own * width]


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
        _fill_rows(np.array(kernel.evaluate(list(lags[:, :used])), float), 1.0, first, last, matrix)
        first = last
    return matrix.T


def quick_triangle(kernel: Kernel, ndim: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function of the points that gives `lower_triangle` to round-off, but leaves the rest undefined.

    It is several times as fast for a built-in kernel that depends on a Euclidean distance alone.
    """
    if not (isinstance(kernel, Scaled) and is_built_in(kernel) and kernel.isotropic_norm):
        return partial(lower_triangle, kernel)
    axes = np.zeros((3, 3))
    axes[:ndim, :ndim] = metric(kernel, np.ones(ndim))

    def triangle(points: np.ndarray) -> np.ndarray:
        count = len(points)
        first = 0
        coordinates = np.zeros((3, count))
        coordinates[:ndim] = points.T
        matrix = np.empty((count, count))
        distances = np.empty(_PAIRS + count)
        with np.errstate(over="ignore", under="ignore"):
            while first < count:
                last = _fill_distances(coordinates, axes, first, distances)
                used = (last - first) * (2 * count - first - last + 1) // 2
                _fill_rows(kernel.correlation(distances[:used]), kernel.variance, first, last, matrix)
                first = last
        return matrix.T

    return triangle


def pivoted_factor(lower: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """F with F F' = the matrix, down to pivots of `least` times its diagonal, and the rows of those pivots.

    Equal pivots are common. A fixed bias keeps round-off from choosing among them.
    """
    scales = (1 + scrambled(np.arange(len(lower))) / 8) / np.sqrt(lower.diagonal())
    scaled = np.asfortranarray(lower * scales * scales[:, None])
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=least, lower=True, overwrite_a=True)
    return np.tril(factor[:, :rank])[np.argsort(order)] / scales[:, None], order[:rank] - 1


def conditional(kernel: Kernel, triangle: Callable[[], np.ndarray], own: int, jitter: float) -> np.ndarray:
    """The matrix that draws the last `own` points, from the others' values and their own noise.

    `triangle` makes the lower triangle of the kernel's matrix, which is factored in place. `jitter`, a share
    of the variance, is added to the diagonal, so that a singular matrix has a factor.
    """
    while jitter <= _MOST_JITTER:
        lower = triangle()
        given = len(lower) - own
        np.fill_diagonal(lower, lower[0, 0] * (1 + jitter))
        factor, failed = scipy.linalg.lapack.dpotrf(lower, lower=True, clean=False, overwrite_a=True)
        if not failed:
            matrix = np.zeros((own, len(lower)), order="F")
            for first in reversed(range(0, given, _PANEL)):
                last = min(first + _PANEL, given)
                later = factor[last:given, first:last].T @ matrix[:, last:given].T
                left = factor[given:, first:last] - later.T
                diagonal = factor[first:last, first:last]
                matrix[:, first:last] = scipy.linalg.blas.dtrsm(1.0, diagonal, left, side=1, lower=True)
            np.copyto(matrix[:, given:], factor[given:, given:], where=np.tri(own, dtype=bool))
            return np.ascontiguousarray(matrix)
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
        if columns.shape[1] == 1:
            self.draw(columns.reshape(-1))
            return
        for stage in self._stages:
            _sweep_columns(*stage, columns)

    def multiply_transposed(self, columns: np.ndarray) -> None:
        """Apply the map's transpose to each column, in place."""
        for stage in reversed(self._stages):
            _sweep_back(*stage, columns)
