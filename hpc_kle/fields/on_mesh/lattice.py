"""A regular lattice over scattered cells, on which a field is drawn first, by circulant embedding.

Sequential drawing relies on near points to screen off far ones. That fails for a kernel with a kink away from
0, such as the spherical one, and for very smooth or wavy kernels. The lattice then carries the far field.
"""

import math
from typing import Self

import numpy as np
import scipy

from hpc_kle.kernels.base import Kernel
from hpc_kle.operator.toeplitz.lags import CHUNK

_BORDER = 1.37  # The lattice reaches this many spacings beyond the cells.

# The next four are in correlation lengths. Their odd digits keep the round numbers of a mesh from making a
# tie, which round-off would then decide.
_SHORTEST = 1.017  # This is the first `reach` to which a lattice is padded.
_LONGEST = 32.071  # The `reach`, and the search for the kernel's end, stop at this distance.
_STEP = 0.0937312  # The search for the kernel's end takes steps of this size.
_WIDEST = 1.013  # A lattice with a wider spacing tells nothing of the field between its nodes.

_FEWEST = 1000  # If fewer nodes than this cover the cells, a dense factor of as many cells does better.


class Lattice:
    """Nodes in the coordinates of `metric`, with about `size` of them in a period.

    Half of each axis's period is at least `reach` long. But no axis is padded by more than `support`, which
    is the distance at which the kernel has died out.
    """

    def __init__(
        self, metric: np.ndarray, places: np.ndarray, size: int, reach: float, support: float
    ) -> None:
        self._inverse = np.linalg.pinv(metric, rcond=1e-15)
        extent = np.ptp(places, axis=0)
        spread = extent > 1e-9 * extent.max()
        periods = np.minimum(extent + support, 2 * np.maximum(extent, reach))
        self.spacing = float(np.prod(periods[spread]) / size) ** (1 / spread.sum())
        self._steps = np.full(len(extent), self.spacing)
        borders = _BORDER * spread
        if spread[-1] and spread.sum() > 1 and (gap := _layer_gap(places[:, -1])) > 1.013 * self.spacing:
            self._steps[-1] = gap
            borders[-1] = 0.0
            spread[-1] = False  # the layers become planes of nodes
            planes = periods[-1] / gap + 1
            self.spacing = float(np.prod(periods[spread]) * planes / size) ** (1 / spread.sum())
            self._steps[:-1] = self.spacing
        self._corner = places.min(axis=0) - borders * self._steps
        self._shape = (extent / self._steps + 2 * borders + 1.001).astype(int).tolist()
        self._period = []
        self._lags = []
        for n, step in zip(self._shape, self._steps, strict=True):
            far = int(support / step) + 1
            padded = max(n, int(reach / step + 0.001))
            period = _smooth(min(n + far, 2 * padded)) if n > 1 else 1
            self._period.append(period)
            # A kernel that has died out may overlap itself in the period. Any other is cut off halfway.
            self._lags.append(
                range(-far, far + 1) if n + far <= period else range(-(period // 2), (period + 1) // 2)
            )
        self.draws = math.prod(self._period)

    @classmethod
    def fitted(
        cls, kernel: Kernel, metric: np.ndarray, places: np.ndarray, size: int, error: float, jitter: float
    ) -> Self | None:
        """The least padded lattice whose covariance errs by at most this share of the variance, if any."""
        try:
            with np.errstate(all="ignore"):
                support = _support(kernel, np.linalg.pinv(metric, rcond=1e-15), error)
                reach = _SHORTEST
                while reach < _LONGEST:
                    lattice = cls(metric, places, size, reach, support)
                    if lattice.spacing > _WIDEST or math.prod(lattice._shape) < _FEWEST:
                        break
                    if lattice.draws <= 4 * size and lattice._embed(kernel, jitter) <= error:
                        return lattice
                    sides = [n * h for n, h in zip(lattice._shape, lattice._steps, strict=True) if n > 1]
                    reach = 1.5 * max(reach, min(sides))
        except MemoryError:  # the machine must not decide how a field is drawn
            raise
        except Exception:  # a user's kernel need not be defined beyond the box
            return None
        return None

    def _embed(self, kernel: Kernel, jitter: float) -> float:
        """Take the root of the kernel's spectrum. Returns the share of the variance that was negative."""
        wrapped = np.zeros(self.draws)
        sides = [len(lags) for lags in self._lags]
        for first in range(0, math.prod(sides), CHUNK):
            flat = np.arange(first, min(first + CHUNK, math.prod(sides)))
            lags = np.array(np.unravel_index(flat, sides)) + [[lags.start] for lags in self._lags]
            where = np.ravel_multi_index(tuple(lags), self._period, mode="wrap")
            np.add.at(wrapped, where, kernel.evaluate(list((self._inverse * self._steps) @ lags)))
        spectrum = scipy.fft.rfftn(wrapped.reshape(self._period), workers=1).real
        self._root = np.sqrt(np.maximum(spectrum, 0) + jitter * wrapped[0])
        return float(np.maximum(-spectrum, 0).mean() / wrapped[0])

    @property
    def places(self) -> np.ndarray:
        """The nodes that cover the cells, in the coordinates of the metric."""
        return self._corner + self._steps * np.indices(self._shape).reshape(len(self._shape), -1).T

    @property
    def centres(self) -> np.ndarray:
        """The same nodes in the kernel's coordinates."""
        return self.places @ self._inverse.T

    def draw(self, noise: np.ndarray) -> np.ndarray:
        """The field at the nodes, from `draws` standard normal numbers."""
        return self._filtered(noise.reshape(self._period), self._root)

    def covariance(self, vector: np.ndarray) -> np.ndarray:
        """The product of the nodes' covariance, as it is drawn, with a vector."""
        return self._filtered(vector.reshape(self._shape), self._root**2)

    def _filtered(self, values: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The nodes' part of a circular convolution. Lines that are 0, or hold no node, are left out."""
        others = range(values.ndim - 1)
        spectrum = scipy.fft.rfft(values, self._period[-1], workers=1)
        for axis in others:
            spectrum = scipy.fft.fft(spectrum, self._period[axis], axis, overwrite_x=True, workers=1)
        spectrum *= gains
        for axis in reversed(others):
            spectrum = scipy.fft.ifft(spectrum, axis=axis, overwrite_x=True, workers=1)
            spectrum = spectrum[(slice(None),) * axis + (slice(self._shape[axis]),)]
        return scipy.fft.irfft(spectrum, self._period[-1], workers=1)[..., : self._shape[-1]].ravel()


def _support(kernel: Kernel, inverse: np.ndarray, negligible: float) -> float:
    """The distance in correlation lengths beyond which the kernel has died out, along axes and diagonals."""
    steps = np.indices([3] * inverse.shape[1]).reshape(inverse.shape[1], -1) - 1.0
    rays = inverse @ (steps / np.maximum(np.linalg.norm(steps, axis=0), 1))
    rays = rays[:, rays.any(axis=0)]
    distances = np.arange(0, _LONGEST, _STEP)
    sizes = np.abs(kernel.evaluate([np.outer(x, distances) for x in rays])).max(axis=0)
    last = np.flatnonzero(sizes > negligible * sizes[0])[-1]
    return float(distances[last + 1]) if distances[last] < 0.9 * _LONGEST else 1e9


def _layer_gap(heights: np.ndarray) -> float:
    """The distance between layers if the heights are evenly spaced, with some perhaps missing. Else 0."""
    heights = heights - heights.min()
    gap = float(heights[heights > 1e-7 * heights.max()].min())
    return gap if np.abs(heights / gap - np.rint(heights / gap)).max() < 1e-6 else 0.0


def _smooth(least: int) -> int:
    """The first length from `least` on that suits the FFT. SciPy's own choice may change with its version."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))
