"""A kernel's values at the displacements between a grid's cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.kernels.base import Kernel, leaves
from hpc_kle.kernels.custom import precision
from hpc_kle.kernels.families import needs_bessel
from hpc_kle.kernels.metric import metric
from hpc_kle.kernels.registry import is_built_in
from hpc_kle.kernels.scaled import Scaled
from hpc_kle.operator.matrix import EPS, Matrix
from hpc_kle.runtime import rates

CHUNK = 2**18  # entries that are computed at a time, which bounds the temporary arrays
_CACHED = 2**15  # With this many entries at a time, the temporary arrays stay in the processor's cache.


@dataclass(frozen=True, eq=False)
class LagTable(Matrix):
    """The matrix c(x_i - x_j) over the active cells of a box, or one mirror sector of it.

    Along an axis of n cells `table` holds the displacements 0..n-1 if the kernel is even along it, and
    -(n-1)..n-1 if not. Along an axis of `parity` +1 or -1 the vectors are even or odd about the box's
    middle, and `mask` covers only the cells from the middle up.
    """

    table: np.ndarray
    shape: tuple[int, ...]
    mask: np.ndarray
    parity: tuple[int, ...]
    precision: float = 0.0

    def __post_init__(self) -> None:
        vars(self).update(
            size=int(np.count_nonzero(self.mask)), memory=product_bytes(self.table.size, self.mask)
        )

    @cached_property
    def signed(self) -> tuple[bool, ...]:
        """For each axis, whether the table holds negative displacements too."""
        return tuple(stored > n for stored, n in zip(self.table.shape, self.shape, strict=True))

    @property
    def centre(self) -> tuple[int, ...]:
        """The table's index of displacement 0."""
        return tuple(stored - n for stored, n in zip(self.table.shape, self.shape, strict=True))

    @property
    def variance(self) -> float:
        """c(0)."""
        return float(self.table[self.centre])

    @cached_property
    def reach(self) -> tuple[int, ...]:
        """For each axis, the displacement beyond which the rest of the kernel sums to less than round-off."""
        size = np.abs(self.table)
        reach = []
        for axis, centre in enumerate(self.centre):
            profile = size.sum(axis=tuple(a for a in range(size.ndim) if a != axis))[centre:]
            tails = np.cumsum(profile[::-1]) * 2**size.ndim
            reach.append(max(0, int(np.count_nonzero(tails > EPS * self.variance)) - 1))
        return tuple(reach)

    @property
    def seconds(self) -> float:  # type: ignore[override]
        axes = zip(self.shape, self.reach, self.parity, strict=True)
        return rates.FFT_POINT * math.prod((n + r + 1) // 2 if parity else n + r for n, r, parity in axes)

    @property
    def trace(self) -> float:  # type: ignore[override]
        """The trace. For a mirror sector it is an upper bound, namely the trace of the unsplit matrix."""
        return self.size * self.variance * 2.0 ** sum(map(abs, self.parity))


def product_bytes(entries: int, mask: np.ndarray) -> float:
    """The memory of a table and its FFT product, fitted to the peaks that `scaling.speed memory` prints."""
    # The first is the peak while Λ is built, and the second the peak while it is used.
    return max(64 * entries, 16 * entries + (4 * 2**mask.ndim + 20) * mask.size)


def is_aligned(kernel: Kernel) -> bool:
    """Whether the kernel is known, without evaluating it, to be even along every axis."""
    return all(isinstance(leaf, Scaled) and not leaf.rotated for leaf in leaves(kernel))


def even_axes(kernel: Kernel, ndim: int) -> np.ndarray:
    """For each axis, whether a built-in kernel is even along it, as along a principal axis of each part."""
    even = np.ones(ndim, bool)
    for leaf in leaves(kernel):
        mixed = metric(leaf, np.ones(ndim)) != 0
        even &= ~mixed[mixed.sum(axis=1) > 1].any(axis=0)
    return even


def _chunk(kernel: Kernel) -> int:
    """How many entries to evaluate at a time. A slow kernel gains from many, since it skips repeated ones."""
    return _CACHED if is_built_in(kernel) and not needs_bessel(kernel) else CHUNK


def lag_lines(
    kernel: Kernel, variance: float, lags: list[np.ndarray], along: int, numbers: np.ndarray
) -> np.ndarray:
    """Some lines `along` one axis of the table at these `lags`, divided by `variance`, with 1 at the centre.

    The lines are numbered in C order over the other axes.
    """
    others = lags[:along] + lags[along + 1 :]
    places = np.unravel_index(numbers, [len(axis) for axis in others])
    starts = np.array([axis[place] for axis, place in zip(others, places, strict=True)])
    lines = np.empty((len(numbers), len(lags[along])))
    step = _chunk(kernel) // lines.shape[1] + 1
    for some in (slice(first, first + step) for first in range(0, len(lines), step)):
        components = list(starts[:, some, None])
        components.insert(along, lags[along][None])
        np.divide(kernel.evaluate(components), variance, out=lines[some])
    lines[np.ix_(~starts.any(axis=0), lags[along] == 0)] = 1.0
    return lines


def _evaluate(kernel: Kernel, lags: list[np.ndarray]) -> np.ndarray:
    table = np.empty([len(axis) for axis in lags])
    step = _chunk(kernel) * len(table) // table.size + 1
    for first in range(0, len(table), step):
        table[first : first + step] = kernel.evaluate(np.ix_(lags[0][first : first + step], *lags[1:]))
    return table


def _signed_table(kernel: Kernel, lags: list[np.ndarray]) -> np.ndarray:
    both = [np.concatenate([-axis[:0:-1], axis]) for axis in lags]
    if all(isinstance(leaf, Scaled) for leaf in leaves(kernel)):  # known to be even, so half will do
        half = _evaluate(kernel, [lags[0], *both[1:]])
        signed = [0]
        for axis in range(1, half.ndim):  # halving the even axes before the table is doubled saves memory
            if _is_even(half, axis, 0.0):
                half = half.take(range(len(lags[axis]) - 1, len(both[axis])), axis)
            else:
                signed.append(axis)
        return np.concatenate([np.flip(half[1:], tuple(signed)), half])
    table = _evaluate(kernel, both)
    odd = table - np.flip(table)
    worst = np.unravel_index(odd.argmax(), odd.shape)
    if odd[worst] > max(1e-12, 4 * precision(kernel, len(lags))) * np.abs(table).max():
        lag = [float(axis[i]) for axis, i in zip(both, worst, strict=True)]
        raise InputError(
            f"{kernel} is not even: c(h) = {table[worst]:.12g} but c(-h) = {np.flip(table)[worst]:.12g} at "
            f"h = {lag}. A covariance has c(-h) = c(h): use the displacement's norm or its square."
        )
    table -= odd / 2
    return table


def _is_even(table: np.ndarray, axis: int, noise: float) -> bool:
    """Whether the table is its own mirror image along an axis. It goes in chunks, to save memory."""
    count = min(len(table), table.size // CHUNK + 1)
    chunks = zip(np.array_split(table, count), np.array_split(np.flip(table, axis), count), strict=True)
    return all(np.abs(chunk - image).max() <= noise for chunk, image in chunks)


def lag_table(kernel: Kernel, spacing: Sequence[float] | np.ndarray, reach: Sequence[int]) -> np.ndarray:
    """The kernel out to `reach` cells: from 0 along the axes where it is even, and else from -reach."""
    lags = [h * np.arange(r + 1) for h, r in zip(spacing, reach, strict=True)]
    if is_aligned(kernel):
        return _evaluate(kernel, lags)
    table = _signed_table(kernel, lags)
    noise = 4 * EPS * max(table.max(), -table.min())
    for axis, r in enumerate(reach):
        if table.shape[axis] > r + 1 and _is_even(table, axis, noise):
            table = table.take(range(r, 2 * r + 1), axis)
    return table
