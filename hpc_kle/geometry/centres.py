"""Cells of which only the centres and the sizes are known."""

from functools import cached_property
from typing import Any

import numpy as np

from hpc_kle.geometry.base import Geometry
from hpc_kle.geometry.search import BoxIndex, Found, choose

# These numbers decide how far from the nearest centre a point may lie and still belong to its cell.
_NEIGHBOURS = 6  # A centre's spread is first measured with this many neighbours for each axis.
_MOST_NEIGHBOURS = 1024  # While the neighbours lie flat, their number is doubled, up to this.
# A point may be this many times as far from a centre as its neighbours spread in that direction.
_REACH = 1.5
_TIES = 4  # Where several centres are equally near, at most this many are looked at.
_FLAT = 0.05  # Neighbours lie flat if their least spread is below this share of their largest.


class Centres(Geometry):
    """A point belongs to the nearest centre, unless it is far from all.

    It is far if it lies well beyond the spread of that centre's neighbours in its direction, and is in no
    cube that has a cell's centre and volume. On a lattice, that is a few cells beyond the last.
    """

    kind = "centres"
    has_corners = False

    def __init__(self, centres: np.ndarray, volumes: np.ndarray, shape: tuple[int, ...]) -> None:
        self._centres = centres
        self._volumes = volumes
        self.shape = shape
        self.ndim = centres.shape[1]

    def centres(self) -> np.ndarray:
        return self._centres

    def volumes(self) -> np.ndarray:
        return self._volumes

    def corners(self, cells: np.ndarray) -> np.ndarray:
        return self._centres[cells, None, None]

    @cached_property
    def _tree(self) -> tuple[Any, np.ndarray, int]:
        """A tree of the finite centres, their numbers, and the number of directions in which they spread."""
        from scipy.spatial import KDTree

        usable = np.flatnonzero(np.isfinite(self._centres).all(axis=1))
        offsets = self._centres[usable] - self._centres[usable[0]]
        return (
            KDTree(self._centres[usable]),
            usable,
            int(np.linalg.matrix_rank(offsets, rtol=1e-8)),
        )

    @cached_property
    def _cubes(self) -> BoxIndex:
        """Cubes of the cells' volumes. There are none if the volumes seem to be mere weights."""
        tree, usable, _ = self._tree
        volumes = self._volumes[usable]
        real = np.ptp(volumes) > 0 and np.nansum(volumes) <= np.prod(2 * (tree.maxes - tree.mins))
        halves = np.abs(volumes[:, None]) ** (1 / self.ndim) / 2 if real else 0.0
        return BoxIndex(np.stack([tree.data - halves, tree.data + halves], axis=1)[: len(usable) * real])

    def _find(self, points: np.ndarray, mask: np.ndarray, layer: np.ndarray | None, slack: float) -> Found:
        tree, usable, _ = self._tree
        distances, nearest = tree.query(points, range(1, min(_TIES, tree.n) + 1))
        near = (distances[:, 0] <= slack) | self._within_spread(points, nearest[:, 0])
        if not near.all():
            near[self._cubes.containing(points, slack)[0]] = True
        owners, ties = np.nonzero(near[:, None] & (distances == distances[:, :1]))
        return choose(len(points), owners, usable[nearest[owners, ties]], mask)

    def _within_spread(self, points: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        tree, _, rank = self._tree
        within = np.zeros(len(points), bool)
        waiting = np.arange(len(points))
        count = _NEIGHBOURS * self.ndim
        while len(waiting) and rank and count <= _MOST_NEIGHBOURS:
            distinct, own = np.unique(nearest[waiting], return_inverse=True)
            centres = tree.data[distinct]
            neighbours = (
                tree.data[tree.query(centres, range(1, min(count + 1, tree.n) + 1))[1]] - centres[:, None]
            )
            offsets = points[waiting] - centres[own]
            spreads = np.abs(neighbours[own] @ offsets[..., None]).max(axis=(1, 2))
            within[waiting] = (offsets**2).sum(axis=1) <= _REACH * spreads
            # In thin layers the nearest centres all lie above each other, and more are needed.
            squares = np.linalg.eigvalsh(neighbours.swapaxes(1, 2) @ neighbours)
            flat = squares[:, -rank] <= _FLAT**2 * squares[:, -1]
            waiting = waiting[~within[waiting] & flat[own]]
            count = 2 * count
        return within
