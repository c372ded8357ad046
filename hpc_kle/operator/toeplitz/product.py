"""The plan of an FFT product: padded lengths, Λ, and the buffers that are allocated once.

A Toeplitz matrix is a corner of a circulant one, whose eigenvalues Λ are the FFT of the padded kernel. For
expansions on masked grids, see Wildt and Nowak, "Fast Karhunen-Loève Expansions via FFT-Accelerated Toeplitz
Operators". For mirrored axes, see Martucci, IEEE Trans. Signal Process. 42 (1994), 1038-1051.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np
from rocket_fft import good_size

from hpc_kle.operator.toeplitz import fft
from hpc_kle.operator.toeplitz.lags import LagTable
from hpc_kle.runtime.team import Team

# A tile of lines or a group of slabs has about this many floats, to fit the second-level cache.
_TILE = 2**14
_LARGE_PRODUCT = 0.02  # Threads always share each vector of a product that takes this many seconds or more.


class _Axis(NamedTuple):
    kind: int
    cells: int
    padded: int  # the transform's length
    period: int  # the circulant's period
    first: int  # the transform's lowest frequency


def _plan_axis(matrix: LagTable, axis: int) -> _Axis:
    n = matrix.shape[axis]
    cells = matrix.mask.shape[axis]
    parity = matrix.parity[axis]
    least = n + matrix.reach[axis]  # 2n - 1, unless the kernel dies out sooner
    half = good_size(-(-least // 2), True)  # an even period is faster, and cosine transforms need one
    if not parity:
        return _Axis(fft.FOURIER, cells, 2 * half, 2 * half, 0)
    if n % 2 == 0:
        return _Axis(fft.COSINE_2 if parity > 0 else fft.SINE_2, cells, half, 2 * half, int(parity < 0))
    return _Axis(fft.COSINE_1 if parity > 0 else fft.SINE_1, cells, half + parity, 2 * half, int(parity < 0))


def _weights(matrix: LagTable, plans: list[_Axis], order: list[int]) -> np.ndarray:
    """Λ divided by the circulant's size, at the frequencies that the transforms produce."""
    near = tuple(slice(max(c - r, 0), c + r + 1) for c, r in zip(matrix.centre, matrix.reach, strict=True))
    order = [order[-1], *order[:-1]]
    values = np.ascontiguousarray(matrix.table[near].transpose(order), dtype=complex)
    picks = []
    for place, axis in enumerate(order):
        plan = plans[axis]
        frequencies = np.arange(plans[axis].padded)
        if plan.kind == fft.FOURIER and place == 0:
            frequencies = frequencies[: plan.period // 2 + 1]
        elif plan.kind == fft.FOURIER and not matrix.signed[axis]:  # Λ is even where the kernel is
            frequencies = np.minimum(frequencies, plan.period - frequencies)
        picks.append(frequencies)
        before = values.shape[:place]
        after = values.shape[place + 1 :]
        out = np.empty((math.prod(before), frequencies.max() + 1, math.prod(after)), complex)
        table = values.reshape(len(out), -1, out.shape[2])
        fft.axis_spectrum(table, matrix.signed[axis], plan.period, plan.first, out)
        values = out.reshape(*before, -1, *after)
    weights = values.real / math.prod(plan.period for plan in plans)
    for place, frequencies in enumerate(picks):
        if len(frequencies) > weights.shape[place]:
            weights = weights.take(frequencies, place)
    return weights.ravel()


class FFTProduct:
    """Multiplies blocks of row vectors by a Toeplitz matrix. It serves one caller at a time."""

    def __init__(self, matrix: LagTable, team: Team) -> None:
        self.size = matrix.size
        self.trace = matrix.trace
        self._team = team
        plans = [_plan_axis(matrix, axis) for axis in range(len(matrix.shape))]
        # The real FFT must come first if there is any. Among the candidates the contiguous axis is best,
        # unless another is so much longer that it makes the slabs far smaller.
        candidates = [a for a, plan in enumerate(plans) if plan.kind == fft.FOURIER] or range(len(plans))
        last = max(candidates, key=lambda a: plans[a].cells * (2 if a == len(plans) - 1 else 1))
        order = [a for a in range(len(plans)) if a != last] + [last]
        self._weights = _weights(matrix, plans, order)
        self._seconds = matrix.seconds

        slots = np.full(matrix.mask.shape, -1, np.int32)
        slots[matrix.mask] = np.arange(matrix.size, dtype=np.int32)
        self._slots = np.ascontiguousarray(slots.transpose(order)).reshape(-1, plans[last].cells)
        inner = [plans[a] for a in order[:-1]]
        length = plans[last].padded
        lines = len(self._slots)
        width, frequencies = (2, length // 2 + 1) if plans[last].kind == fft.FOURIER else (1, length)
        slab = width * math.prod(plan.padded for plan in inner)
        # The FFT library works on several lines at once, so there should be at least eight.
        self._group = min(
            frequencies, 8 * max(1, _TILE // slab // 8) if len(inner) == 1 else _TILE // slab + 1
        )
        rows = []
        start = 0
        for a, plan in enumerate(inner):
            step = width * math.prod(later.padded for later in inner[a + 1 :])
            rows.append((plan.kind, plan.cells, plan.padded, step, start))
            start += self._group * math.prod(earlier.cells for earlier in inner[:a]) * plan.padded * step
        self._axes = np.array([*rows, (plans[last].kind, plans[last].cells, length, 1, start)])
        tile = (min(lines, 8 * max(1, _TILE // length // 8)), length)
        # Each thread has three buffers: the spectrum, the tile, and one for the inner axes. The spectrum's
        # rows have an odd length, because with a power of two a column's entries would evict each other
        # from the cache.
        self._buffers = [[np.zeros(size) for size in (frequencies * width * (lines | 1), tile, start)]]

    def __call__(self, vectors: np.ndarray, out: np.ndarray) -> None:
        team = self._team
        plan = (self._slots, self._weights, self._axes)
        if team.parts(self._seconds * len(vectors)) == 1:
            fft.multiply(vectors, out, *plan, *self._buffers[0], self._group, fft.ALL_STAGES, 0, 1)
            return
        within = team.parts(self._seconds / 3) if len(self._axes) > 1 else 1
        across = min(len(vectors), team.parts(self._seconds * len(vectors)))
        while len(self._buffers) < max(across, within):
            self._buffers.append([np.zeros(buffer.shape) for buffer in self._buffers[0]])

        def own_rows(part: int, rows: slice) -> None:
            fft.multiply(
                vectors[rows], out[rows], *plan, *self._buffers[part], self._group, fft.ALL_STAGES, 0, 1
            )

        def one_stage(row: int, stage: int, part: int, _: slice) -> None:
            buffers = (self._buffers[0][0], *self._buffers[part][1:])
            fft.multiply(
                vectors[row, None], out[row, None], *plan, *buffers, self._group, stage, part, within
            )

        # Each thread takes rows of its own if there are enough, so that none waits between the stages. Large
        # products are always shared, so that only one spectrum is ever touched.
        if within == 1 or (across >= within and self._seconds < _LARGE_PRODUCT):
            team.share(own_rows, len(vectors), across)
        else:
            for row, stage in itertools.product(range(len(vectors)), (fft.SCATTER, fft.CONVOLVE, fft.GATHER)):
                team.share(partial(one_stage, row, stage), within, within)
