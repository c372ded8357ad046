"""A grid of equal cells that is laid over a mesh, and gives the mesh its tiles.

The kernel's matrix in the tiles' polynomials is summed over this grid's cells. The mesh's weights are spread
over them too. Their spectrum then shows what the polynomials will miss because the mesh's cells are large or
uneven.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from hpc_kle.grid import Grid
from hpc_kle.kernels.base import Kernel
from hpc_kle.operator.multipole.tree import count_planes, isotropic_map
from hpc_kle.operator.toeplitz.matrix import Toeplitz, normalised

_FINER = (4.0, 3.5, 2.2)  # The grid has this many cells across a typical one of the mesh, in 1-D to 3-D.
_MOST_CELLS = 2**22
_FEWEST_CELLS = 32  # An axis without layers has at least this many cells.
_LEAST_IN_LAYER = 100  # With fewer cells to a layer, the layers are treated like any other coordinate.


class Background:
    """The grid over these `centres` (n, d), whose cells have the `volumes`.

    It has an axis for each of the mesh's `axes` along which the centres differ. `places` are the centres,
    counted in its cells from its corner. If it is `layered`, the cells of its last axis are the mesh's level
    layers.
    """

    def __init__(self, centres: np.ndarray, volumes: np.ndarray, kernel: Kernel) -> None:
        self._kernel = kernel
        extent = np.ptp(centres, axis=0)
        self.axes = np.flatnonzero(extent > 0)
        units = (centres - centres.min(axis=0))[:, self.axes] / extent[self.axes]
        layers = count_planes(units[:, -1], 1e-9) if len(self.axes) > 1 else math.inf
        self.layered = layers * _LEAST_IN_LAYER <= len(centres)
        planes = int(layers) if self.layered else 1
        free = len(self.axes) - self.layered

        # Large cells count most for the typical size, since they have the largest errors.
        bins = max(1, min(16, int((len(centres) / planes) ** (1 / free)) // 8))
        filled = np.count_nonzero(np.histogramdd(units[:, :free], bins)[0]) / bins**free
        typical = volumes.sum() ** 2 / (volumes @ volumes) / filled
        cells = min(_FINER[free - 1] ** free * typical, _MOST_CELLS) / planes
        lengths = (extent * np.linalg.norm(isotropic_map(kernel, extent), axis=0))[self.axes[:free]]
        counts = np.zeros(free, int)
        for left, axis in zip(range(free, 0, -1), np.argsort(lengths), strict=True):
            density = (cells / lengths[counts == 0].prod()) ** (1 / left)
            counts[axis] = max(_FEWEST_CELLS, round(density * lengths[axis]))
            cells /= counts[axis]
        self.shape = (*counts.tolist(), planes)[: len(self.axes)]
        self.places = 0.5 + units * (np.array(self.shape) - 1)
        if self.layered:
            self.places[:, -1] = np.rint(self.places[:, -1] - 0.5) + 0.5
        self._spacing = np.ones(len(extent))
        self._spacing[self.axes] = extent[self.axes] / (np.array(self.shape) - 1)

        # The variogram at the width of a typical cell says how well a sum over such cells can be foreseen.
        width = (math.prod(self.shape) / typical) ** (1 / free)
        steps = [np.array([0, width / 2, width]) * (axis < free) for axis in range(len(self.axes))]
        top, half, whole = np.einsum("i" * len(steps) + "->i", self.covariances(steps)) / math.sqrt(free)
        # The first of these is the variogram itself if the kernel has a cusp, and far less if it is smooth.
        self.roughness = max(4 * (top - half) - (top - whole), (top - whole) / 4)

    def table(self, shape: Sequence[int]) -> Toeplitz:
        """The correlations in a box of so many of these cells."""
        whole = np.ones(len(self._spacing), int)
        whole[self.axes] = shape
        return normalised(Grid(whole, spacing=self._spacing), self._kernel)[0]

    def covariances(self, offsets: list[np.ndarray]) -> np.ndarray:
        """The kernel without its nugget, for all combinations of these offsets in cells along each axis."""
        lags = [np.zeros(1)] * len(self._spacing)
        for axis, along in zip(self.axes, offsets, strict=True):
            lags[axis] = along * self._spacing[axis]
        return self._kernel.evaluate(np.ix_(*lags)).reshape([len(along) for along in offsets])

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """The weights of the mesh's cells, shared among the nearest cells of the grid by cubic B-splines."""
        padded = tuple(n + 4 for n in self.shape)
        below = np.floor(self.places - 0.5).astype(np.intp)
        shares = [
            [(0, 1.0)] if self.layered and axis == len(padded) - 1 else _spline(fractions)
            for axis, fractions in enumerate((self.places - 0.5 - below).T)
        ]
        flat = np.ravel_multi_index(tuple(below.T + 2), padded)
        total = np.zeros(padded)
        for choice in itertools.product(*shares):
            steps, factors = zip(*choice, strict=True)
            sums = np.bincount(flat, math.prod(factors, start=weights), total.size)
            total += np.roll(sums.reshape(padded), steps, range(len(padded)))
        return total[(slice(2, -2),) * len(padded)]


def _spline(t: np.ndarray) -> list[tuple[int, np.ndarray | float]]:
    """The steps to the four nearest cells and their shares, for points that lie t beyond a cell's centre."""
    s = 1 - t
    return [
        (-1, s * s * s / 6),
        (0, 2 / 3 - t * t * (1 - t / 2)),
        (1, 2 / 3 - s * s * (1 - s / 2)),
        (2, t * t * t / 6),
    ]
