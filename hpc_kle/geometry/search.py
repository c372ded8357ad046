"""Finding the cells that hold many points at once."""

import itertools
from typing import NamedTuple

import numpy as np

Pairs = tuple[np.ndarray, np.ndarray]  # the number of a point, and that of a cell which may hold it

RING = np.array([[0, 1, 1, 0], [0, 0, 1, 1]])  # the corners of a square, counter-clockwise
ON_FACE = 1e-9  # A point that is within this share of a cell's size from a face is on that face.
_ROUND_OFF = 16 * np.finfo(float).eps
_MOST_BINS = 2**20  # An axis has at most this many bins, so that the number of a bin fits 64 bits.
_NEWTON_STEPS = 20
# A hexahedron's corners are a lower ring and then an upper one, each counter-clockwise. This matrix takes
# them to the coefficients of 1, u, v, w, uv, uw, vw and uvw in the map from the unit cube to the hexahedron.
_CUBE = np.array([(u, v, w) for w in (0, 1) for u, v in RING.T])
_TRILINEAR = np.linalg.inv([[1, u, v, w, u * v, u * w, v * w, u * v * w] for u, v, w in _CUBE])


class Found(NamedTuple):
    """Each point's cell, or -1.

    For a point with no cell, `beyond` is its height above the active cells at its place, or minus its depth
    below them, or 0 if it lies between them. It is NaN if there are no active cells at that place.
    """

    cells: np.ndarray
    beyond: np.ndarray


class BoxIndex:
    """Finds the boxes that hold a point. Boxes of about one size share a regular grid of bins.

    This is the hierarchical grid of Ericson, Real-Time Collision Detection (2005), section 7.2. A bin is as
    large as the largest of its boxes, and lists those whose low corner it holds.
    """

    def __init__(self, boxes: np.ndarray) -> None:
        """`boxes` (n, 2, d) has the low and the high corner of each. Any that is not finite is left out."""
        low = boxes[:, 0]
        high = boxes[:, 1]
        margin = ON_FACE * (high - low) + _ROUND_OFF * np.abs(low) + 1e-100
        self._low = (low - margin).T.copy()
        self._high = (high + margin).T.copy()
        usable = np.flatnonzero(np.isfinite(margin).all(axis=1))
        low = self._low.T[usable]
        sizes = (self._high - self._low).T[usable]
        self._levels = []
        levels = np.rint(np.log2(sizes / np.median(sizes, axis=0)).max(axis=1)) if len(usable) else usable
        for level in np.unique(levels):
            members = levels == level
            start = low[members].min(axis=0)
            span = np.ptp(low[members], axis=0)
            width = np.maximum(1.001 * sizes[members].max(axis=0), span / _MOST_BINS)
            # Bins count from 1, which leaves an empty one on each side.
            counts = (span / width).astype(int) + 3
            keys = np.ravel_multi_index(tuple(((low[members] - start) / width).astype(int).T + 1), counts)
            order = np.argsort(keys, kind="stable")
            self._levels.append((start, width, counts, keys[order], usable[members][order]))

    def containing(self, points: np.ndarray, slack: float) -> Pairs:
        """Every pair of a finite point and a box that holds it, or misses it by less than `slack`."""
        pairs = [(np.empty(0, int), np.empty(0, int))]
        for start, width, counts, keys, members in self._levels:
            bins = np.clip(np.floor((points + slack - start) / width) + 1, 1, counts - 1).astype(int)
            # A box that holds a point starts in the point's bin, or one bin lower along some axes.
            for lower in itertools.product((0, 1), repeat=points.shape[1] - 1):
                key = np.ravel_multi_index(tuple((bins - (*lower, 0)).T), counts)
                first, end = np.searchsorted(keys, [key - 1, key + 1])
                owners = np.repeat(np.arange(len(points)), end - first)
                boxes = members[np.arange(len(owners)) + (end - np.cumsum(end - first))[owners]]
                for x, low, high in zip(points.T, self._low, self._high, strict=True):
                    inside = (low[boxes] <= (x + slack)[owners]) & ((x - slack)[owners] <= high[boxes])
                    owners = owners[inside]
                    boxes = boxes[inside]
                pairs.append((owners, boxes))
        owners, boxes = map(np.concatenate, zip(*pairs, strict=True))
        return owners, boxes


def choose(count: int, owners: np.ndarray, cells: np.ndarray, mask: np.ndarray) -> Found:
    """One cell for each of `count` points. Of several, an active one wins, and then the lowest number."""
    order = np.lexsort((cells, ~mask[cells], owners))
    points, first = np.unique(owners[order], return_index=True)
    chosen = np.full(count, -1)
    chosen[points] = cells[order[first]]
    return Found(chosen, np.full(count, np.nan))


def in_stacks(z: np.ndarray, owners: np.ndarray, cells: np.ndarray, faces: Pairs, mask: np.ndarray) -> Found:
    """The cells that hold points at the elevations `z`.

    Each row of `cells` is a stack, from the top down, that stands at the point `owners[row]`. `faces` has
    the tops and the bottoms of those cells. A face between two active cells belongs to the upper one.
    """
    top, bottom = faces
    height = z[owners, None]
    slack = ON_FACE * (top - bottom) + _ROUND_OFF * np.abs(height)
    holds = (top > bottom) & (height <= top + slack) & (height >= bottom - slack)
    active = (top > bottom) & mask[cells]
    rows = np.flatnonzero(holds.any(axis=1))
    best = np.argmax(holds.astype(np.int8) + (holds & active), axis=1)
    found = choose(len(z), owners[rows], cells[rows, best[rows]], mask)

    missed = found.cells[owners] < 0
    highest, lowest = np.full((2, len(z)), np.nan)
    np.fmax.at(highest, owners[missed], np.fmax.reduce(np.where(active[missed], top[missed], np.nan), 1))
    np.fmin.at(lowest, owners[missed], np.fmin.reduce(np.where(active[missed], bottom[missed], np.nan), 1))
    return Found(found.cells, z - np.clip(z, lowest, highest))


def in_polygons(rings: np.ndarray, points: np.ndarray, slack: float) -> np.ndarray:
    """Whether each polygon (k, corners, 2) holds its point, or has it on an edge.

    A point is inside if a ray from it crosses an odd number of edges.
    """
    x, y = np.moveaxis(rings - points[:, None], 2, 0)
    next_x = np.roll(x, -1, axis=1)
    next_y = np.roll(y, -1, axis=1)
    cross = x * next_y - y * next_x
    length = np.hypot(next_x - x, next_y - y)
    crossed = ((y > 0) != (next_y > 0)) & ((cross > 0) == (next_y > y))
    reach = slack + ON_FACE * length
    on_edge = (np.abs(cross) <= reach * length) & (x * next_x + y * next_y <= reach * (length + reach))
    return (crossed.sum(axis=1) % 2 == 1) | on_edge.any(axis=1)


def signed_areas(rings: np.ndarray) -> np.ndarray:
    """The areas of polygons (k, corners, 2), which are positive where they run counter-clockwise."""
    x, y = np.moveaxis(rings - rings[:, :1], 2, 0)
    return (x[:, :-1] * y[:, 1:] - y[:, :-1] * x[:, 1:]).sum(axis=1) / 2


def unit_coordinates(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where each point (k, 3) lies in its hexahedron (k, 8, 3): inside, all three numbers are from 0 to 1.

    Newton's method inverts the trilinear map. The result is NaN where it fails, as in a flat cell.
    """
    terms = _terms(corners - points[:, None])
    result = np.full((len(points), 3), np.nan)
    waiting = np.arange(len(points))
    at = np.full((3, len(points)), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            u, v, w = at
            a, b, c = _tangents(terms, *at)
            miss = terms[0] + u * a + v * (terms[2] + w * terms[6]) + w * terms[3]
            rows = np.array([_cross(b, c), _cross(c, a), _cross(a, b)])  # Cramer's rule
            step = (rows * miss).sum(axis=1) / (rows[0] * a).sum(axis=0)
            at = at - step
            size = np.abs(step).max(axis=0)
            done = size < 1e-7  # The error is then about the square of the step.
            going = size >= 1e-7
            result[waiting[done]] = at.T[done]
            if not going.any():
                break
            if not going.all():
                terms = terms[:, :, going]
                at = at[:, going]
                waiting = waiting[going]
    return result


def unit_square(rings: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`unit_coordinates` for points (k, 2) in quadrilaterals (k, 4, 2)."""
    slabs = np.zeros((len(rings), 2, 4, 3))
    slabs[..., :2] = rings[:, None]
    slabs[..., 2] = [[-1], [1]]
    return unit_coordinates(slabs.reshape(-1, 8, 3), np.pad(points, ((0, 0), (0, 1))))[:, :2]


def in_unit_cube(places: np.ndarray, margin: float = 100 * ON_FACE) -> np.ndarray:
    """Whether each row of `unit_coordinates` is inside."""
    return np.asarray((np.abs(places - 0.5) <= 0.5 + margin).all(axis=1))


def hexahedron_volumes(corners: np.ndarray) -> np.ndarray:
    """The volumes of hexahedra (k, 8, 3), whose corners may coincide. They are negative if mirrored.

    Gauss's rule with two points along each axis is exact for the determinant of a trilinear map.
    """
    terms = _terms(corners - corners[:, :1])
    total = np.zeros(len(corners))
    for place in 0.5 + (_CUBE - 0.5) / np.sqrt(3):
        a, b, c = _tangents(terms, *place)
        total += (a * _cross(b, c)).sum(axis=0) / 8
    return total


def _terms(corners: np.ndarray) -> np.ndarray:
    """The coefficients (8, 3, k) of the trilinear maps."""
    return np.tensordot(_TRILINEAR, corners.transpose(1, 2, 0), 1)


def _tangents(terms: np.ndarray, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, ...]:
    """The derivatives of trilinear maps along u, v and w."""
    twist = terms[4] + w * terms[7]
    along_w = terms[3] + u * terms[5] + v * (terms[6] + u * terms[7])
    return terms[1] + w * terms[5] + v * twist, terms[2] + w * terms[6] + u * twist, along_w


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])
