"""Converting between points on the map and places in a box of equal cells."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.geometry.base import Geometry, Placement
from hpc_kle.geometry.layers import Layers
from hpc_kle.geometry.plans import Rectangles
from hpc_kle.geometry.search import Found


class Box(Protocol):
    """What these functions need to know of a grid."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    rotation: float

    @property
    def ndim(self) -> int: ...


class EqualCells(Geometry):
    """The geometry of a grid that has no other: the cells of its box."""

    kind = "box"
    structured = True
    north_first = True

    def __init__(self, grid: Box) -> None:
        self._grid = grid
        self.ndim = grid.ndim
        self.shape = (*grid.shape, 1, 1)[: max(3, grid.ndim)]
        self.n_layers = self.shape[2] if grid.ndim in (2, 3) else 0
        self.placement = Placement.turned((*grid.origin, 0.0)[:2], grid.rotation)

    def _places(self) -> np.ndarray:
        return np.indices(self._grid.shape, float).reshape(self.ndim, -1).T + 0.5

    def centres(self) -> np.ndarray:
        return self._places() * self._grid.spacing + (0, 0, *self._grid.origin[2:])[: self.ndim]

    def points(self) -> np.ndarray:
        return map_coordinates(self._grid, self._places())

    def volumes(self) -> np.ndarray:
        return np.full(self.size, math.prod(self._grid.spacing))

    def bounds(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest coordinates of the whole box on the map, whatever the mask."""
        places = np.array(list(np.ndindex((2,) * self.ndim)), float) * self._grid.shape
        corners = map_coordinates(self._grid, places)
        return corners.min(axis=0), corners.max(axis=0)

    @cached_property
    def _layers(self) -> Layers:
        nx, ny, nz = self.shape
        dx, dy, dz = (*self._grid.spacing, 1.0, 1.0)[:3]
        z = (*self._grid.origin, 0.0, 0.0)[2] + dz * np.arange(nz, -1, -1).reshape(-1, 1, 1)
        faces = (z[:-1], z[1:]) if self.ndim == 3 else (None, None)
        return Layers(Rectangles(np.full(nx, dx), np.full(ny, dy)), *faces)

    def corners(self, cells: np.ndarray) -> np.ndarray:
        corners = self._layers.corners(cells)
        return corners[:, :, :2, :1] if self.ndim == 1 else corners

    def find(self, points: np.ndarray, mask: np.ndarray, layer: np.ndarray | None = None) -> Found:
        return self._find(points, mask, layer, 0.0)  # `cell_coordinates` deals with the map and its round-off

    def _find(self, points: np.ndarray, mask: np.ndarray, layer: np.ndarray | None, slack: float) -> Found:
        grid = self._grid
        beyond = np.full(len(points), np.nan)
        if layer is not None and self.ndim == 3:
            points = np.column_stack(
                [points, grid.origin[2] + grid.spacing[2] * (self.n_layers + 0.5 - layer)]
            )
        places = cell_coordinates(grid, points, "The points")
        cells, inside = containing_cells(grid, places)
        if self.ndim == 3:
            above = ~inside & ((places[:, :2] >= 0) & (places[:, :2] <= grid.shape[:2])).all(axis=1)
            beyond[above] = grid.spacing[2] * (places[above, 2] - np.clip(places[above, 2], 0, self.n_layers))
        return Found(np.where(inside, cells, -1), beyond)


def cell_coordinates(grid: Box, points: np.ndarray, name: str) -> np.ndarray:
    """Points (n, d) in cells from the box's corner, so that cell i reaches from i to i + 1.

    Axes of one cell at the end, as in a model of one layer, need no coordinate.
    """
    given = points.shape[1]
    if given > grid.ndim or (given < 2 and grid.rotation) or math.prod(grid.shape[given:]) > 1:
        raise InputError(
            f"{name} are {given}-D, but the grid is {grid.ndim}-D. Give one coordinate for each axis."
        )
    origin = np.array(grid.origin[:given])
    spacing = np.array(grid.spacing[:given])
    places = np.full((len(points), grid.ndim), 0.5)
    places[:, :given] = _turned(points - origin, -grid.rotation) / spacing
    # A point that misses a face only by the round-off in its coordinates is put on that face.
    slack = 8 * np.finfo(float).eps * (np.abs(origin) / spacing + grid.shape[:given])
    if grid.rotation:  # A rotation mixes the round-off of both coordinates.
        slack[:2] = (slack * spacing)[:2].sum() / spacing[:2]
    faces = np.rint(places[:, :given])
    with np.errstate(invalid="ignore"):
        np.copyto(places[:, :given], faces, where=np.abs(places[:, :given] - faces) <= slack)
    return places


def map_coordinates(grid: Box, places: np.ndarray) -> np.ndarray:
    """The inverse of `cell_coordinates`: points (n, ndim) on the map."""
    return grid.origin + _turned(places * grid.spacing, grid.rotation)


def axis_directions(grid: Box) -> np.ndarray:
    """The 3 x 3 matrix whose columns are the directions of the grid's axes on the map."""
    return _turned(np.eye(3), grid.rotation).T


def _turned(offsets: np.ndarray, degrees: float) -> np.ndarray:
    """Rows of offsets, turned in place in the plane of the first two axes."""
    if degrees:
        cos = math.cos(math.radians(degrees))
        sin = math.sin(math.radians(degrees))
        with np.errstate(invalid="ignore"):
            offsets[:, :2] = offsets[:, :2] @ np.array([[cos, sin], [-sin, cos]])
    return offsets


def containing_cells(grid: Box, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `cell_coordinates`, the flat number of each one's cell, and whether it is in the box at all.

    A face between two cells belongs to the upper one, and the box's own faces are inside.
    """
    inside = np.asarray(((places >= 0) & (places <= grid.shape)).all(axis=1))
    index = np.minimum(np.where(inside[:, None], places, 0).astype(np.intp), np.subtract(grid.shape, 1))
    return np.ravel_multi_index(tuple(index.T), grid.shape), inside
