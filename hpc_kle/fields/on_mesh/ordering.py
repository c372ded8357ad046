"""The order in which scattered cells are drawn, and the earlier cells on which each block is conditioned.

Cells go from coarse to fine, as in a maximin order, and close ones are grouped into blocks that share their
neighbours (Guinness, 2018). A seed's fields depend on all of this, so none of it may change. A mesh is full
of equal distances. Each cell is therefore moved by a small fixed amount before distances are compared, so
that neither round-off nor the inner workings of a library decide between them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

_DEPTH = 20  # The box is halved this many times. All the cells that are then left go into the last level.
_MOVE = 0.05  # To break ties, cells are moved within a range of this share of their level's spacing.
_MARGIN = 1.0471975  # The box's side is this many times the cells' largest extent.
_OFFSETS = np.array([0.0141421, 0.0173205, 0.0223606])  # These shifts keep cells off the boxes' faces.
_SAME = 1.37e-11  # Coordinates that differ by less than this share of their range count as equal.
_BATCH = 2**18  # This many neighbours are looked up at a time.
_LEAF = 32  # A leaf of a search tree has up to this many points. That affects only the speed.


def scrambled(numbers: np.ndarray, salt: int = 0) -> np.ndarray:
    """A number in [0, 1) for each integer, which looks random, by the mixing function of SplitMix64."""
    bits = (numbers.astype(np.uint64) + np.uint64((salt << 40) + 1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


def distinct(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates that differ by more than round-off, in rising order, and the place of each there."""
    ordered = np.sort(coordinates)
    values = ordered[np.diff(ordered, prepend=-np.inf) > _SAME * np.ptp(ordered)]
    return values, np.searchsorted(values, coordinates, side="right") - 1


def _moves(cells: np.ndarray, ndim: int) -> np.ndarray:
    return _MOVE * (np.column_stack([scrambled(cells, axis) for axis in range(ndim)]) - 0.5)


class Level(NamedTuple):
    """Cells that lie about `spacing` from each other and from those of the levels before."""

    cells: np.ndarray
    spacing: float


def levels(places: np.ndarray) -> list[Level]:
    """Sort the cells into levels, from coarse to fine, by halving the box again and again.

    At each level, every part of the box that has no chosen cell yet chooses the cell nearest its middle.
    """
    count, ndim = places.shape
    side = _MARGIN * float(np.ptp(places, axis=0).max()) or 1.0
    unit = (places - places.min(axis=0)) / side + _OFFSETS[:ndim]
    found = []
    left = np.arange(count)
    chosen = np.empty(0, int)
    for depth in range(_DEPTH + 1):
        strides = 1 << (depth * np.arange(ndim))
        scaled = unit[left] * 2**depth
        boxes = scaled.astype(np.int64) @ strides
        free = np.flatnonzero(~np.isin(boxes, (unit[chosen] * 2**depth).astype(np.int64) @ strides))
        distances = ((scaled[free] % 1 - 0.5 + _moves(left[free], ndim)) ** 2).sum(axis=1)
        free = free[np.lexsort((distances, boxes[free]))]
        best = free[np.diff(boxes[free], prepend=-1) > 0] if depth < _DEPTH else np.arange(len(left))
        if len(best):
            found.append(Level(left[best], side / 2**depth))
            chosen = np.append(chosen, left[best])
            left = np.delete(left, best)
        if not len(left):
            break
    return found


def moved(places: np.ndarray, level: Level) -> np.ndarray:
    """The places of a level's cells, moved to break ties."""
    return places[level.cells] + level.spacing * _moves(level.cells, places.shape[1])


def clustered(places: np.ndarray, level: Level) -> Level:
    """A level in the order of a k-d tree, in which each half, quarter and so on lies close together."""
    points = moved(places, level)
    count = len(level.cells)
    order = np.arange(count)
    ranks = np.argsort(np.argsort(points, axis=0, kind="stable"), axis=0)  # integers sort faster
    for depth in range((count // 4).bit_length()):
        bounds = (np.arange(2**depth + 1) * count) >> depth
        parts = np.repeat(np.arange(2**depth), np.diff(bounds))
        now = points.take(order, axis=0)
        widths = np.maximum.reduceat(now, bounds[:-1]) - np.minimum.reduceat(now, bounds[:-1])
        order = order[np.argsort(parts * count + ranks[order, widths.argmax(axis=1)[parts]])]
    return Level(level.cells[order], level.spacing)


class NeighbourSearch(NamedTuple):
    """A search for each cell's nearest `neighbours` among some points, numbered from `first` on."""

    tree: "scipy.spatial.KDTree"
    first: int
    neighbours: int

    @classmethod
    def of(cls, points: np.ndarray, first: int, count: int) -> "NeighbourSearch":
        """Prepare the search among these points."""
        return cls(scipy.spatial.KDTree(points, _LEAF, balanced_tree=False), first, min(count, len(points)))

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The numbers of each point's neighbours."""
        return self.first + self.tree.query(points, self.neighbours)[1].reshape(len(points), -1)


def _members(neighbours: np.ndarray, start: int) -> np.ndarray:
    """The neighbours that come before a block, each once, and then the block's own points."""
    numbers = np.sort(neighbours, axis=None)
    numbers = numbers[np.append(True, numbers[1:] != numbers[:-1])]
    return np.concatenate([numbers[numbers < start], start + np.arange(len(neighbours))])


def blocks(
    points: np.ndarray, first: int, sources: list[NeighbourSearch], size: int
) -> Iterator[tuple[np.ndarray, int]]:
    """Split a clustered level, whose points are numbered from `first` on, into blocks of up to `size`.

    Yields the numbers of each block's earlier neighbours followed by its own, and how many are its own.
    """
    each = sum(source.neighbours for source in sources)
    depth = ((len(points) - 1) // size).bit_length()
    bounds = (np.arange(2**depth + 1) * len(points)) >> depth
    step = _BATCH // (each * size) + 1

    def split(neighbours: np.ndarray, start: int, members: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        if len(members) > 2 * each and (half := len(neighbours) // 2):
            halves = [(neighbours[:half], start), (neighbours[half:], start + half)]
            smaller = [_members(*part) for part in halves]
            # Cells that lie too far apart to share their neighbours are cheaper in two blocks.
            if 5 * sum(len(some) ** 2 for some in smaller) < 4 * len(members) ** 2:
                for part, some in zip(halves, smaller, strict=True):
                    yield from split(*part, some)
                return
        yield members, len(neighbours)

    for batch in (bounds[at : at + step + 1] for at in range(0, 2**depth, step)):
        found = np.hstack([source.nearest(points[batch[0] : batch[-1]]) for source in sources])
        found = found.astype(np.int32)  # they are sorted, which is faster for short numbers
        for start, neighbours in zip(batch[:-1], np.split(found, batch[1:-1] - batch[0]), strict=True):
            yield from split(neighbours, first + start, _members(neighbours, first + start))
