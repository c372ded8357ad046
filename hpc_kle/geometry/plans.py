"""A model's cells as seen from above: rows and columns, or polygons."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.errors import InputError
from hpc_kle.geometry.base import Arrays, ends
from hpc_kle.geometry.search import RING, BoxIndex, Pairs, in_polygons, signed_areas


class Rectangles:
    """Columns of the widths `delr` and rows of the widths `delc`, with the lower left corner at (0, 0).

    The model lists its rows from the highest y if `north_first`. Here a cell's number is i * rows + j, where
    i counts along x and j along y.
    """

    def __init__(self, delr: ArrayLike, delc: ArrayLike, north_first: bool = True) -> None:
        self._delr = np.array(delr, float).ravel()
        self._delc = np.array(delc, float).ravel()
        if not all(w.size and np.isfinite(w).all() and w.min() >= 0 for w in (self._delr, self._delc)):
            raise InputError("The model has cell sizes that are not positive numbers. Check its widths.")
        self.north_first = north_first
        self.shape = (len(self._delr), len(self._delc))
        widths = self._delr, self._delc[::-1] if north_first else self._delc
        # Summing in extended precision keeps the far faces where a user would compute them.
        self.faces = [np.append(0.0, np.cumsum(w, dtype=np.longdouble)).astype(float) for w in widths]

    def centres(self) -> np.ndarray:
        """The centres (n, 2)."""
        x, y = np.meshgrid(*((faces[1:] + faces[:-1]) / 2 for faces in self.faces), indexing="ij")
        return np.column_stack([x.ravel(), y.ravel()])

    def areas(self) -> np.ndarray:
        """The areas (n,)."""
        return np.outer(*map(np.diff, self.faces)).ravel()

    def rings(self, cells: np.ndarray) -> np.ndarray:
        """The corners (k, 4, 2) of some cells, counter-clockwise from the lower left."""
        i, j = np.divmod(cells[:, None], self.shape[1])
        x, y = self.faces
        return np.stack([x[i + RING[0]], y[j + RING[1]]], axis=-1)

    def containing(self, points: np.ndarray, slack: float) -> Pairs:
        """The points that lie in a cell, with their cells. A face belongs to the cell of higher x or y."""
        inside = np.ones(len(points), bool)
        index = []
        for faces, x in zip(self.faces, points.T, strict=True):
            inside &= (x >= -slack) & (x <= faces[-1] + slack)
            index.append(np.searchsorted(faces[1:-1], x + slack, side="right"))
        return np.flatnonzero(inside), (index[0] * self.shape[1] + index[1])[inside]

    def arrays(self) -> Arrays:
        """The arguments that make this plan again."""
        return {"delr": self._delr, "delc": self._delc}


class Polygons:
    """Cells whose `corners` are numbers of `vertices` (V, 2), in either direction.

    `corners` has a list for each cell, or is an array whose short rows end in -1. `centres` (n, 2) are the
    model's own, and by default the centroids.
    """

    north_first = False

    def __init__(
        self, vertices: ArrayLike, corners: Sequence[Any] | np.ndarray, centres: ArrayLike | None = None
    ) -> None:
        self.vertices = np.array(vertices, float)[:, :2]
        self.corners = padded(corners, len(np.asarray(vertices)))
        self.shape = (len(self.corners),)
        self._centres = None if centres is None else np.array(centres, float).reshape(*self.shape, 2)

    def centres(self) -> np.ndarray:
        """The centres (n, 2)."""
        return centroids(self.vertices[self.corners]) if self._centres is None else self._centres

    def areas(self) -> np.ndarray:
        """The areas (n,)."""
        return np.abs(signed_areas(self.vertices[self.corners]))

    def rings(self, cells: np.ndarray) -> np.ndarray:
        """The corners (k, corners, 2) of some cells."""
        return self.vertices[self.corners[cells]]

    def containing(self, points: np.ndarray, slack: float) -> Pairs:
        """Every pair of a point and a cell that holds it. Polygons may overlap."""
        owners, cells = self._index.containing(points, slack)
        inside = in_polygons(self.rings(cells), points[owners], slack)
        return owners[inside], cells[inside]

    @cached_property
    def _index(self) -> BoxIndex:
        return BoxIndex(ends(self.vertices[self.corners]))

    def arrays(self) -> Arrays:
        """The arguments that make this plan again."""
        given = {} if self._centres is None else {"centres": self._centres}
        return {"vertices": self.vertices, "corners": self.corners, **given}

    def __reduce__(self) -> tuple[Any, ...]:
        return Polygons, (self.vertices, self.corners, self._centres)  # without the index


def padded(corners: Sequence[Any] | np.ndarray, count: int) -> np.ndarray:
    """Lists of the numbers of `count` vertices as one array, in which short rows repeat their last number."""
    if isinstance(corners, np.ndarray) and corners.ndim == 2:
        numbers = corners[corners != -1]
        lengths = (corners != -1).sum(axis=1)
    else:
        numbers = np.fromiter(itertools.chain.from_iterable(corners), int)
        lengths = np.fromiter(map(len, corners), int)
    if not len(lengths) or not lengths.all() or numbers.min() < 0 or numbers.max() >= count:
        raise InputError(
            f"A cell has no corners, or one that is not among the {count:,} vertices. Check the model."
        )
    places = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
    return numbers[(np.cumsum(lengths) - lengths)[:, None] + places].astype(np.int32)


def centroids(rings: np.ndarray) -> np.ndarray:
    """The centres of mass of polygons (k, corners, 2). One with no area gets the mean of its corners."""
    offsets = rings - rings[:, :1]
    x, y = np.moveaxis(offsets, 2, 0)
    middles = (offsets[:, :-1] + offsets[:, 1:]) / 3
    areas = (x[:, :-1] * y[:, 1:] - y[:, :-1] * x[:, 1:])[..., None]  # twice those of a fan of triangles
    total = areas.sum(axis=1)
    return rings[:, 0] + np.divide(
        (areas * middles).sum(axis=1), total, offsets.mean(axis=1), where=total != 0
    )


def restored_plan(arrays: Arrays, north_first: bool) -> Rectangles | Polygons:
    """The plan whose `arrays` are among these."""
    if "delr" in arrays:
        return Rectangles(arrays["delr"], arrays["delc"], north_first)
    return Polygons(arrays["vertices"], arrays["corners"], arrays.get("centres"))
