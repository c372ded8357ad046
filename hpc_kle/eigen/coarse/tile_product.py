"""Products with C = Φ' K Φ, a kernel's matrix in the polynomials of a `Tiling`.

C is block Toeplitz over the tiles. So a product is a Fourier transform over the tiles, a small matrix product
at each frequency, and a transform back. A covariance is even and each polynomial is even or odd, so those
matrices are real once the odd polynomials' coefficients are multiplied by i. The tiles are so few that the
transforms are fastest as matrix products too.

Where the kernel is even along each axis, the same holds axis by axis. Each axis then has a real and an
imaginary part of its own, and only frequencies from 0 up: the matrices are fewer, and each serves more parts.
"""

import copy
import math
from collections.abc import Iterator
from typing import Self

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from hpc_kle import runtime
from hpc_kle.eigen.coarse.tiles import Tiling
from hpc_kle.operator.toeplitz.matrix import Toeplitz
from hpc_kle.runtime import rates
from hpc_kle.runtime.team import Team

_CACHED = 2**14  # numbers that are transformed at a time, so that they stay in cache
_DEGREE = 10  # of the polynomial that continues the kernel's table


def continued(lines: np.ndarray, more: int, side: int) -> np.ndarray:
    """`more` further rows after `lines`, on a polynomial through the last ones.

    They are between cells beyond the box, and so never enter a product. But a jump would spoil the
    polynomials' fit to the displacements beside it.
    """
    known = min(2 * side, len(lines))
    places = (2 * np.arange(known + more) + 1) / known - 1
    powers = np.polynomial.legendre.legvander(places, min(_DEGREE, known // 3))
    return powers[known:] @ np.linalg.pinv(powers[:known]) @ lines[-known:]


def _windows(table: np.ndarray, cells: int, side: int, span: int, offsets: range) -> np.ndarray:
    """The first axis as (offset, displacement, rest): for each offset between tiles, its displacements.

    Those are between functions that each `span` so many cells, about a tile of this `side`.
    """
    lines = table.reshape(len(table), -1)
    needed = (offsets.stop - 1) * side + span - 1
    signed = len(lines) > cells
    more = needed + 1 - cells
    if more > 0:
        before = continued(lines[::-1], more, side)[::-1] if signed else lines[:0]
        lines = np.concatenate([before, lines, continued(lines, more, side)])
    lags = np.arange(offsets.start * side - span + 1, needed + 1)
    lines = lines[lags + len(lines) // 2 if signed else np.abs(lags)]
    return sliding_window_view(lines, 2 * span - 1, axis=0)[::side].swapaxes(1, 2)


def _overlaps(basis: np.ndarray) -> np.ndarray:
    """The sums of φ_i(x) φ_j(y) over the cells with each x - y, as (i, j, x - y)."""
    length = 2 * len(basis) - 1
    spectra, reversed_ = (scipy.fft.rfft(lines.T, length) for lines in (basis, basis[::-1]))
    return scipy.fft.irfft(spectra[:, None] * reversed_, length)


def _fourier(places: range, period: int, real: bool) -> np.ndarray:
    """A Fourier transform as a real matrix, to (frequency, part), where the parts are real and imaginary.

    From `real` input it gives half of the frequencies. Otherwise its input is (part, place).
    """
    angles = 2 * np.pi / period * (np.outer(range(period // 2 + 1 if real else period), places) % period)
    cos = np.cos(angles)
    sin = np.sin(angles)
    rows = [cos, -sin] if real else [np.hstack([cos, sin]), np.hstack([-sin, cos])]
    return np.stack(rows, axis=1).reshape(2 * len(angles), -1)


def _forward(x: np.ndarray, matrix: np.ndarray, real: bool) -> np.ndarray:
    """Transform the next axis of (frequencies, parts, rest). A new pair of parts comes first among them."""
    x = x.reshape(len(x), x.shape[1] if real else 1, matrix.shape[1], -1)
    out = np.empty((len(x), len(matrix), x.shape[1], x.shape[3]), x.dtype)
    np.matmul(matrix, x, out=out.swapaxes(1, 2))
    return out.reshape(-1, 2 * x.shape[1], x.shape[3])


def _back(x: np.ndarray, matrix: np.ndarray, real: bool) -> np.ndarray:
    """The transpose of `_forward`."""
    parts = x.shape[1] // 2
    x = matrix.T @ x.reshape(-1, len(matrix), parts, x.shape[2]).swapaxes(1, 2)
    return x.reshape(len(x), parts if real else 2, -1)


class TileProduct:
    """Multiplies coefficients by C.

    A function's coefficients are its sums with the tiling's polynomials, or else with the given `duals`.
    Those have a matrix for each axis, whose rows may reach equally far into the tiles on both sides.
    """

    def __init__(
        self,
        matrix: Toeplitz,
        tiling: Tiling,
        used: np.ndarray,
        team: Team,
        duals: list[np.ndarray] | None = None,
    ) -> None:
        self._tiling = tiling
        self._used = used
        self._team = team
        self._cells = matrix.shape
        duals = duals or tiling.bases
        self._spans = [len(each) for each in duals]
        periods = tiling.periods(tuple(np.add(matrix.reach, self._spans) - tiling.sides))
        even = not any(matrix.signed)
        degrees = np.argwhere(tiling.kept)
        self._steps = []
        self._offsets = []
        spectra = []
        for axis, (count, period) in enumerate(zip(tiling.counts, periods, strict=True)):
            real = even or not axis
            offsets = range(0 if even else count - period, period - count + 1)
            self._steps.append((_fourier(range(count), period, real), real))
            self._offsets.append(offsets)
            # The transform back is the transpose, so its weights go into the matrices. Where only half of the
            # frequencies or offsets are held, each stands for two.
            spectrum = _fourier(offsets, period, real) / period
            spectrum[2 : period + period % 2] *= 2 if real else 1
            spectrum[:, 1:] *= 2 if even else 1
            spectra.append((spectrum, real))
        # For each pair of parts, the polynomials that are odd.
        self._odd = np.ascontiguousarray((degrees.T[::-1] if even else degrees.sum(axis=1)[None]) % 2 == 1)
        self._overlaps = list(map(_overlaps, duals))
        # The columns, one axis at a time: the distinct starts of their degrees, as (shorter start, degree).
        self._columns = []
        starts = np.zeros(len(degrees), int)
        for degree in degrees.T:
            distinct, starts = np.unique(np.column_stack([starts, degree]), axis=0, return_inverse=True)
            self._columns.append(distinct.T)
        self._blocks = np.empty((math.prod(len(m) // 2 for m, _ in spectra), len(degrees), len(degrees)))
        for row, entries in enumerate(self._rows(matrix.table[..., None], 0, tiling.kept)):
            x = entries.reshape(1, 1, -1)
            for step in spectra:
                x = _forward(x, *step)
            # An entry between an even and an odd polynomial is imaginary, and any other is real.
            unlike = self._odd != self._odd[:, row, None]
            parts = np.ravel_multi_index(tuple(unlike), (2,) * len(unlike))
            self._blocks[:, row] = x[:, parts, range(len(degrees))] * (-1.0) ** unlike[self._odd[:, row]].sum(
                axis=0
            )

    def _rows(self, table: np.ndarray, axis: int, kept: np.ndarray) -> Iterator[np.ndarray]:
        """Each row of C's blocks, as (offsets..., column). The axes are contracted one at a time.

        `table` has the axes that are still to come, then the offsets of those that are done, then columns.
        """
        if kept.ndim == 0:
            yield table
            return
        windows = _windows(
            table, self._cells[axis], self._tiling.sides[axis], self._spans[axis], self._offsets[axis]
        )
        starts, degrees = self._columns[axis]
        for degree, rest in enumerate(kept):
            if rest.any():
                sums = (self._overlaps[axis][degree] @ windows).reshape(
                    len(windows), len(kept), -1, table.shape[-1]
                )
                chosen = np.ascontiguousarray(sums[:, degrees, :, starts].T)
                yield from self._rows(chosen.reshape(*table.shape[1:-1], len(windows), -1), axis + 1, rest)

    def in_single_precision(self) -> Self:
        """A copy for coefficients in single precision."""
        single = copy.copy(self)
        single._blocks = self._blocks.astype(np.float32)
        single._steps = [(matrix.astype(np.float32), real) for matrix, real in self._steps]
        return single

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """C c, for an array (used tiles, vectors, polynomials)."""
        x = np.zeros((math.prod(self._tiling.counts), *coefficients.shape[1:]), coefficients.dtype)
        x[self._used] = coefficients
        slabs = _forward(x.reshape(1, 1, -1), *self._steps[0])
        blocks = self._blocks.reshape(len(slabs), -1, *self._blocks.shape[1:])
        step = _CACHED // (2 ** len(self._odd) * blocks.shape[1] * coefficients[0].size) + 1

        def multiply(_: int, some: slice) -> None:
            for start in range(some.start, some.stop, step):
                group = slice(start, min(start + step, some.stop))
                slabs[group] = self._convolved(slabs[group], blocks[group].reshape(-1, *blocks.shape[2:]))

        parts = self._team.parts(4 * rates.FLOP * blocks.size * coefficients.shape[1])
        self._team.share(multiply, len(slabs), parts)
        return _back(slabs, *self._steps[0]).reshape(x.shape)[self._used]

    def _convolved(self, x: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """The product along the other axes, for a few frequencies of the first."""
        for step in self._steps[1:]:
            x = _forward(x, *step)
        self._turn(x, 1.0)
        x = (x.reshape(len(blocks), -1, blocks.shape[1]) @ blocks).reshape(x.shape)
        self._turn(x, -1.0)
        for step in self._steps[:0:-1]:
            x = _back(x, *step)
        return x

    def _turn(self, x: np.ndarray, sign: float) -> None:
        turn_odd = runtime.blocks.turn_odd if x.dtype == float else runtime.blocks.turn_odd_single
        for pair, odd in enumerate(self._odd):
            turn_odd(x.reshape(len(x) << pair, -1, len(odd)), odd, sign)
