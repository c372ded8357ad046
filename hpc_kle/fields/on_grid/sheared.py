"""Stationary fields of a kernel that depends on distance alone, drawn in sheared coordinates.

The distance between two cells is |T h|, where h counts cells and T is lower triangular. The coordinates T h
follow a dipping layer, so in them a period need only be as long as the box plus the kernel's reach.
There are two kinds of field: `Periodic` for a short reach, and `Waves` for a smooth kernel.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from hpc_kle.fields.on_grid import synthesis
from hpc_kle.fields.on_grid.embedding import fast_period, spectrum_shares
from hpc_kle.fields.on_grid.mixtures import Mixture
from hpc_kle.operator.toeplitz.lags import CHUNK

# These are rough costs of a draw's operations, in units of one point of a periodic field. A seed's fields
# depend on them, so they are fixed here and are not among the `rates`.
_SCHUR_STEP = 0.05  # A dense axis adds this to each point's cost, for each of its cells.
_WAVE = 1.5  # This is the cost of one wave's random amplitude.
_PHASE = 0.3  # This is the cost of multiplying one number by a phase.
_FLOP = 0.004  # This is the cost of one operation in a matrix product.

_LONGEST = 2**30  # The padding of a period is capped at this many cells.


class Frame(NamedTuple):
    """The box with its axes in some `order`: the `cells` along each, and the matrix T, called `shear`."""

    order: tuple[int, ...]
    cells: tuple[int, ...]
    shear: np.ndarray

    @classmethod
    def of(cls, metric: np.ndarray, shape: Sequence[int], order: tuple[int, ...]) -> "Frame":
        """The frame in which the distance is |metric h|."""
        shear = np.flip(np.linalg.qr(metric[:, order[::-1]], mode="r"))
        shear = shear * np.where(shear.diagonal() < 0, -1, 1)[:, None]
        shear[np.abs(shear) < 1e-14 * np.linalg.norm(shear, axis=0)] = 0  # Such small entries are round-off.
        np.fill_diagonal(shear, np.maximum(shear.diagonal(), 1e-14 * np.abs(shear).max()))
        return cls(order, tuple(shape[axis] for axis in order), shear)

    @property
    def extents(self) -> np.ndarray:
        """The box's length along each sheared coordinate."""
        return np.abs(self.shear) @ (np.array(self.cells) - 1)

    def periods(self, reach: float, dense: bool) -> list[int]:
        """Periods, in cells, that keep a kernel's copies out of the box. A dense first axis has none.

        A copy that is shifted along an earlier axis is out of the box already. So a later axis must allow
        only for the part of the kernel that lies within the box along the earlier axes.
        """
        within = (self.extents + reach) / self.shear.diagonal() - (np.array(self.cells) - 1)
        anywhere = reach * np.linalg.norm(np.linalg.inv(self.shear), axis=1)
        lags = np.minimum(np.minimum(within, anywhere), _LONGEST) * (1 + 1e-9)
        return [fast_period(n + int(lag)) for n, lag in zip(self.cells, lags, strict=True)][dense:]


def periodic_cost(frame: Frame, reach: float, dense: bool) -> tuple[float, float]:
    """The cost of one draw of `Periodic`, and how many numbers it holds."""
    points = math.prod(frame.periods(reach, dense)) * (frame.cells[0] if dense else 1)
    return points * (1 + dense * _SCHUR_STEP * frame.cells[0]), points


class Periodic:
    """A circulant embedding of the sum of the kernel's periodic copies. That sum is always a covariance.

    The copies are `reach` away from the box, and each is summed out to the distance `end`. With a `jitter`,
    the first axis is dense. Each frequency then has a Toeplitz matrix, of which only one column is kept.
    """

    def __init__(
        self,
        frame: Frame,
        correlation: Callable[[np.ndarray], np.ndarray],
        reach: float,
        end: float,
        jitter: float | None,
    ) -> None:
        self._dense = jitter is not None
        self._periods = frame.periods(reach, self._dense)
        self._cells = list(frame.cells[self._dense :])
        table = self._table(frame, correlation, end)
        self._spectrum = scipy.fft.rfftn(table, axes=range(len(self._periods)))
        del table
        shares = spectrum_shares(self._periods)
        # A frequency that also stands for its negative gets complex noise of variance 2, and the real
        # transform doubles its amplitude. Dividing its share by 4 makes up for that.
        shares[..., 1:-1] /= 4
        if jitter is None:
            values = self._spectrum.real
            # The negative values show how large round-off is. Positive values of that size are dropped too,
            # since keeping them would add variance.
            self._spectrum = np.sqrt(np.where(values > max(0, -values.min()), values, 0) * shares)
        else:
            self._spectrum[..., 0] = self._spectrum[..., 0].real * (1 + jitter) + jitter
            self._spectrum *= shares[..., None]
        self.draws = 2 * self._spectrum.size

    def _table(self, frame: Frame, correlation: Callable[[np.ndarray], np.ndarray], end: float) -> np.ndarray:
        """The sum of the copies over one period. A dense axis comes last, with the displacements from 0."""
        shear = frame.shear
        table = np.zeros(self._periods + [frame.cells[0]] * self._dense)
        widths = [int(end / step) + 1 for step in shear.diagonal()]
        firsts = np.arange(frame.cells[0]) if self._dense else np.arange(-widths[0], widths[0] + 1)
        step = CHUNK // math.prod(2 * width + 1 for width in widths[1:]) + 1
        for first in range(0, len(firsts), step):
            lags = [firsts[first : first + step]]
            squares = (shear[0, 0] * lags[0]) ** 2
            for row, width in zip(shear[1:], widths[1:], strict=True):
                # Along each later axis, take the cells about the one at which the kernel is largest.
                own = row[len(lags)]
                lags = [lag[..., None] for lag in lags]
                offset = sum(weight * lag for weight, lag in zip(row, lags, strict=False))
                lags.append(np.rint(-offset / own).astype(int) + np.arange(-width, width + 1))
                squares = squares[..., None] + (offset + own * lags[-1]) ** 2
            places = np.ravel_multi_index(lags[self._dense :] + lags[: self._dense], table.shape, mode="wrap")
            inside = squares <= end**2
            np.add.at(table.ravel(), places[inside], correlation(np.sqrt(squares[inside])))
        return table

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        values = noise.view(complex).reshape(self._spectrum.shape)
        if not self._dense:
            return synthesis.inverse(values, self._cells, self._spectrum)
        synthesis.toeplitz_root(self._spectrum, values, transposed=False)
        return np.moveaxis(synthesis.inverse(values, self._cells), -1, 0)

    def transposed(self, field: np.ndarray) -> np.ndarray:
        """The transpose of the map from noise to field."""
        values = synthesis.transposed(np.moveaxis(field, 0, -1) if self._dense else field, self._periods)
        if self._dense:
            synthesis.toeplitz_root(self._spectrum, values, transposed=True)
        else:
            values *= self._spectrum
        return values.view(float).ravel()


def _lattice(frame: Frame, reach: float, band: float) -> tuple[np.ndarray, list[int]]:
    """The step and the count of the frequencies along each sheared axis. The last has only positive ones."""
    steps = 2 * np.pi / (frame.extents + reach)
    counts = [math.ceil(2 * band / step) for step in steps]
    return steps, [*counts[:-1], (counts[-1] + 1) // 2]


def _separate(frame: Frame) -> bool:
    """Whether the last sheared coordinate ignores the axis before it. Its sum can then be taken earlier."""
    return len(frame.cells) > 1 and not frame.shear[-1, -2]


def waves_cost(frame: Frame, reach: float, band: float) -> tuple[float, float]:
    """The cost of one draw of `Waves`, and how many numbers it holds."""
    counts = _lattice(frame, reach, band)[1]
    cells = frame.cells
    k0, k1, k2 = [1, 1, *counts][-3:]
    n0, n1, n2 = [1, 1, *cells][-3:]
    phases = n0 * k1 * k2
    flops = 8 * n0 * k0 * k1 * k2
    if _separate(frame):
        flops += n0 * k1 * n2 * (8 * k2 + 4 * n1)
    else:
        phases = phases + n0 * n1 * k2
        flops = flops + n0 * n1 * k2 * (8 * k1 + 4 * n2)
    held = 2 * (k0 * k1 * k2 + n0 * k1 * k2 + (n1 + n2) * k2 + n1 * k1 + n0 * k0)
    return _WAVE * k0 * k1 * k2 + _PHASE * (phases + n0 * n1 * n2) + _FLOP * flops, held


class Waves:
    """A sum of plane waves with random amplitudes, on a lattice of frequencies in the sheared coordinates.

    This is the spectral method (Shinozuka and Jan, J. Sound Vib. 25, 1972), with Gaussian amplitudes. The
    sum is taken one axis at a time, by matrix products. The shear becomes a phase between the products.
    """

    def __init__(self, frame: Frame, mixture: Mixture, reach: float, band: float) -> None:
        steps, counts = _lattice(frame, reach, band)
        frequencies = [step * (np.arange(n) - (n - 1) / 2) for step, n in zip(steps, counts, strict=True)]
        frequencies[-1] = steps[-1] * (np.arange(counts[-1]) + 0.5)
        # A squared exponential's spectrum is a product of normal densities, one for each axis.
        lengths = mixture.lengths[:, None]
        missing = 3 - len(counts)
        densities = [np.ones_like(lengths)] * missing + [
            step * lengths / math.sqrt(2 * np.pi) * np.exp(-((lengths * k) ** 2) / 2)
            for step, k in zip(steps, frequencies, strict=True)
        ]
        variances = np.einsum("t,ti,tj,tk->ijk", 2 * mixture.weights, *densities, optimize=True)
        self._amplitudes = np.sqrt(variances)
        self.draws = 2 * variances.size
        self._cells = frame.cells

        # Fewer than three axes are padded in front with axes of one cell and one frequency.
        shear = np.pad(frame.shear, (missing, 0))
        k = [np.zeros(1)] * missing + frequencies
        x = [np.arange(n) - (n - 1) / 2 for n in (1,) * missing + frame.cells]

        def waves(coordinate: int, axis: int) -> np.ndarray:
            return np.exp(1j * shear[coordinate, axis] * np.outer(x[axis], k[coordinate]))

        self._first, self._middle, self._last = (waves(axis, axis) for axis in range(3))
        self._first_phases = waves(1, 0)[:, :, None] * waves(2, 0)[:, None]
        self._middle_phases = waves(2, 1)
        self._separate = _separate(frame)

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        values = noise.view(complex).reshape(self._amplitudes.shape)
        values *= self._amplitudes
        values = np.tensordot(self._first, values, 1)
        values *= self._first_phases
        # With complex numbers seen as pairs of reals, Re(a b) is the inner product of a and conj(b).
        if self._separate:
            values = np.tensordot(values, self._last, (2, 1))
            pairs = np.stack([values.real, -values.imag], axis=2).reshape(len(values), -1, values.shape[2])
            return (self._middle.view(float) @ pairs).reshape(self._cells)
        last = self._last.conj().view(float).T
        planes = [(self._middle @ plane * self._middle_phases).view(float) @ last for plane in values]
        return np.reshape(planes, self._cells)

    def transposed(self, field: np.ndarray) -> np.ndarray:
        """The transpose of the map from noise to field."""
        planes = field.reshape(len(self._first), len(self._middle), -1)
        last = self._last.view(float)
        values = np.array([self._middle.T @ ((p @ last).view(complex) * self._middle_phases) for p in planes])
        values = np.tensordot(self._first.T, values * self._first_phases, 1).conj()
        return (values * self._amplitudes).view(float).ravel()
