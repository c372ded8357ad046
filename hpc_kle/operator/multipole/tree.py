"""Scattered cells in a tree of boxes. Each level halves all boxes along the axis where they are longest."""

import math
from typing import NamedTuple

import numpy as np

from hpc_kle.kernels.base import Kernel
from hpc_kle.kernels.metric import metric
from hpc_kle.operator import multipole

_MOST_LEVELS = 62  # A cell's 64-bit key has one bit for each level, so the tree has at most this many.
_MOST_HALVINGS = 40  # No axis is halved more often than this.
_MOST_PLANES = 1024  # Coordinates that need more planes than this are not treated as layered.
_SLIGHT = 1e-6  # An entry of a metric that is smaller by this factor makes no difference to the boxes.


def isotropic_map(kernel: Kernel, extent: np.ndarray) -> np.ndarray:
    """An invertible R such that the kernel is about a function of ‖R h‖, on a domain of this extent.

    It is upper triangular, so level layers stay level. An infinite length becomes a very long one. A poor R
    costs time, and never accuracy.
    """
    sides = np.where(extent > 0, extent, extent.max() or 1.0)
    across = metric(kernel, extent) * sides
    least = _SLIGHT * (np.abs(across).max() or _SLIGHT)
    factor = np.linalg.qr(np.vstack([across, least * np.eye(len(sides))])).R
    diagonal = np.diag(factor)[:, None]
    return np.where(np.abs(factor) < _SLIGHT * np.abs(diagonal), 0.0, factor * np.sign(diagonal)) / sides


def count_planes(coordinates: np.ndarray, slack: float) -> float:
    """On how many evenly spaced planes the coordinates lie, to within `slack`. Infinite if there are many."""
    low = coordinates.min()
    extent = np.ptp(coordinates)
    if extent <= slack:
        return 1
    for some in (coordinates[:: len(coordinates) // 4096 + 1], coordinates):  # a sample rules out most meshes
        gaps = np.diff(np.unique(np.append(some, [low, low + extent])))
        steps = round(extent / gaps[gaps > slack].min(initial=extent))
        if steps >= _MOST_PLANES:
            return math.inf
    numbers = (coordinates - low) * (steps / extent)
    return steps + 1 if np.abs(numbers - np.rint(numbers)).max() <= slack * steps / extent else math.inf


class Boxes(NamedTuple):
    """Some boxes of one level. Each holds the sorted cells from its start to its stop."""

    level: int
    starts: np.ndarray
    stops: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """How many cells each holds."""
        return self.stops - self.starts


class Tree:
    """The cells, sorted so that each box holds a run of them. `isotropic` is the kernel's `isotropic_map`.

    A cell that lies within `slack` of the kernel's lengths from a plane counts as lying on it.
    """

    def __init__(self, centres: np.ndarray, weights: np.ndarray, isotropic: np.ndarray, slack: float) -> None:
        places = isotropic @ (centres - centres[0]).T
        places -= places.min(axis=1, keepdims=True)
        self._sides = places.max(axis=1)
        planes = [count_planes(along, slack) for along in places]
        for axis, count in enumerate(planes):
            if count == 1:
                places[axis] = 0.5
            elif count == math.inf:
                self._sides[axis] *= 1 + 1e-12
                places[axis] /= self._sides[axis]
            else:
                # The planes are padded to a power of two, so all boxes of a level have them in the same
                # places.
                step = self._sides[axis] / (count - 1)
                planes[axis] = 2 ** math.ceil(math.log2(count))
                self._sides[axis] = step * planes[axis]
                places[axis] = (np.rint(places[axis] / step) + 0.5) / planes[axis]
        self._planes = np.array(planes, float)
        self._to_lags = np.linalg.inv(isotropic)

        self.axes: list[int] = []  # Each level's boxes are halved along this axis.
        self.divisions = [np.ones(len(planes))]  # how many boxes each level has along each axis
        while len(self.axes) < _MOST_LEVELS:
            boxes = self.divisions[-1].copy()
            lengths = np.where(boxes < np.minimum(planes, 2.0**_MOST_HALVINGS), self._sides / boxes, 0.0)
            if not lengths.any():
                break
            self.axes.append(int(lengths.argmax()))
            boxes[self.axes[-1]] *= 2
            self.divisions.append(boxes)
        halvings = [self.axes[: level + 1].count(axis) for level, axis in enumerate(self.axes)]
        keys = np.zeros(len(centres), np.int64)
        multipole.strips.interleave(places, np.array(self.axes, np.int64), np.array(halvings, np.int64), keys)
        self.order = np.argsort(keys, kind="stable")
        self._keys = keys[self.order]
        self.places = places.take(self.order, axis=1)
        self.coordinates = np.ascontiguousarray(centres[self.order].T)
        self._weight_before = np.append(0.0, np.cumsum(weights[self.order]))

    def root(self) -> Boxes:
        """The box that holds all cells."""
        return Boxes(0, np.array([0]), np.array([len(self.order)]))

    def planes(self, level: int) -> tuple[float, ...]:
        """How many planes a box of this level holds along each axis."""
        return tuple((self._planes / self.divisions[level]).tolist())

    def to_lags(self, level: int) -> np.ndarray:
        """The matrix that takes a displacement in halves of a box's sides to the kernel's coordinates."""
        return self._to_lags * (self._sides / self.divisions[level] / 2)

    def weights(self, boxes: Boxes) -> np.ndarray:
        """The sum of the cells' weights in each box."""
        return self._weight_before[boxes.stops] - self._weight_before[boxes.starts]

    def halve(self, boxes: Boxes, chosen: np.ndarray) -> tuple[Boxes, np.ndarray]:
        """The halves of the chosen boxes that hold cells, and the numbers of each box's two, or -1."""
        shift = len(self.axes) - boxes.level - 1
        starts = boxes.starts[chosen]
        stops = boxes.stops[chosen]
        middles = np.searchsorted(self._keys, (self._keys[starts] >> shift | 1) << shift)
        starts = np.column_stack([starts, middles])
        stops = np.column_stack([middles, stops])
        filled = starts < stops
        numbers = np.full((len(chosen), 2), -1, np.int32)
        numbers[chosen] = np.where(filled, np.cumsum(filled).reshape(-1, 2) - 1, -1)
        return Boxes(boxes.level + 1, starts[filled], stops[filled]), numbers
