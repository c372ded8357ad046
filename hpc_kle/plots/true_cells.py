"""Views of cells that are not a box: polygons in plan, and cuts through solids."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, integer
from hpc_kle.geometry.base import Placement, ends
from hpc_kle.geometry.plans import Polygons
from hpc_kle.geometry.search import signed_areas
from hpc_kle.plots.sheet import INK, draw_edges
from hpc_kle.plots.views import (
    NEAR,
    BoxView,
    Cell,
    Plane,
    Slice,
    View,
    colouring,
    coordinate,
    draw_image,
    edges_between,
)
from hpc_kle.resampling.map_box import map_box

_MOST_VECTORS = 20_000  # polygons; more are stored as an image in a PDF or SVG, and get no outline
_PIXELS = 300  # along each side of a slice through bare centres


def view_of(grid: Domain, layer: Any = None) -> View:
    """The view that shows the true cells of a grid or a mesh, or of one of its layers."""
    if layer is not None and (layer := integer("layer", layer)) > (count := grid.true_cells().n_layers):
        remedy = "Layers count from 1 at the top." if count else "Place slices with at."
        raise InputError(f"layer is {layer}, but the grid has {count or 'no'} layers. {remedy}")
    if (box := map_box(grid)) and (box.exact or sum(n > 1 for n in grid.shape) < 2):
        return BoxView(grid, layer, box.grid)
    bare = grid.true_cells().corners(np.zeros(1, int)).shape[2] == 1
    return (CentresView if bare else CellsView)(grid, layer)


class CellsView(View):
    """The true cells. A plan alone is drawn on the map, and three slices along the model's own axes.

    The slice across z of a layered model is a whole layer, whatever its shape.
    """

    def __init__(self, grid: Domain, layer: int | None) -> None:
        super().__init__(grid, layer)
        self._cells = grid.true_cells()
        self._active = np.flatnonzero(grid.mask)
        self._placement = frame = self._cells.frame
        self._solid = grid.ndim == 3 and not layer and self._cells.corners(self._active[:1]).shape[1] == 2
        if self._solid and (frame.x_axis, frame.y_axis) != ((1, 0), (0, 1)):
            self._placement = Placement()
            self.primed = True
            self.rotation = math.degrees(math.atan2(frame.x_axis[1], frame.x_axis[0]))
        self._spans = self._cells.measured(
            lambda corners: ends(self._placement.to_map(corners)), self._active
        )
        self.low = np.fmin.reduce(self._spans[:, 0])
        self.extent = np.fmax.reduce(self._spans[:, 1]) - self.low
        self.axes = self._axes() or [0]
        self._cuts: dict[tuple, tuple[np.ndarray, np.ndarray]] = {}
        self._beside: dict[int, np.ndarray] = {}

    def _axes(self) -> list[int]:
        if self._solid:
            return [k for k in range(3) if not self._cells.structured or self._cells.shape[k] > 1]
        extent = self.extent[: 2 if self.layer else self.grid.ndim]
        return sorted(int(k) for k in np.argsort(-extent)[:2] if extent[k] > 0)

    @cached_property
    def _centres(self) -> np.ndarray:
        return self._placement.to_map(self._cells.centres())

    def _from_middle(self, cells: np.ndarray) -> np.ndarray:
        centres = self._centres[cells]
        offsets = (centres - (centres.min(axis=0) + centres.max(axis=0)) / 2)[:, self.axes]
        return offsets / np.maximum(self.extent[self.axes], np.finfo(float).tiny)

    def _where_points_are(self) -> str:
        centre = self.grid.points()[self.cell_at(None)]
        return f"in one of the cells, in map coordinates, such as ({', '.join(f'{x:.8g}' for x in centre)})"

    def positions(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        drawn = self._placement.to_map(self._cells.frame.to_model(points))
        return np.hstack([drawn, self._centres[cells, points.shape[1] :]])

    def line(self) -> tuple[np.ndarray, np.ndarray]:
        x = self._centres[:, self.axes[0]]
        cells = np.flatnonzero(self._cells.layers() == self.layer) if self.layer else np.arange(len(x))
        cells = cells[np.argsort(x[cells], kind="stable")]
        return cells, x[cells]

    def _level(self, plane: Plane, cell: Cell) -> tuple[int | None, float]:
        """The axis across a slice and its coordinate, or None and the layer's number. 0 is for all cells."""
        if not self._solid:
            return None, self.layer or 0
        axis = 3 - sum(plane)
        number = np.ravel_multi_index(cell, self.grid.shape)
        if axis == 2 and self._cells.n_layers:
            return None, int(self._cells.layers()[number])
        return axis, float(self._centres[number, axis])

    def _cut(self, plane: Plane, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
        """The active cells in a slice, and their polygons (k, corners, 2)."""
        axis, level = self._level(plane, cell)
        if (plane, level) not in self._cuts:
            if axis is None:
                cells = self._active[self._cells.layers()[self._active] == level] if level else self._active
                polygons = self._placement.to_map(self._cells.corners(cells).mean(axis=1))[..., plane]
            else:
                cells = self._active[(self._spans[:, 0, axis] <= level) & (level < self._spans[:, 1, axis])]
                polygons = _sections(self._placement.to_map(self._cells.corners(cells)), axis, level)
            known = np.isfinite(polygons).all(axis=(1, 2))
            self._cuts[plane, level] = cells[known], polygons[known]
        return self._cuts[plane, level]

    def draw(self, ax: Axes, plane: Plane, cell: Cell, field: np.ndarray, colours: ScalarMappable) -> None:
        cells, polygons = self._cut(plane, cell)
        lines = polygons.shape[1] == 2
        many = len(cells) > _MOST_VECTORS
        style = colouring(colours) | {"array": field.ravel()[cells], "rasterized": many, "gid": "cells"}
        style |= {"edgecolors": "face", "linewidths": 2} if lines else {"linewidths": 0, "antialiased": False}
        ax.add_collection(PolyCollection(list(polygons), **style), autolim=False)
        left, bottom = self.low[[*plane]]
        right, top = (self.low + self.extent)[[*plane]]
        ax.set(xlim=(left, right), ylim=(bottom, top))
        if not (lines or many):
            draw_edges(ax, _edges(polygons)[self._neighbours(polygons) == -1], INK, 0.45)

    def _neighbours(self, polygons: np.ndarray) -> np.ndarray:
        """The polygon beyond each edge of each polygon. It is -1 for none, and itself for an empty edge."""
        if id(polygons) not in self._beside:
            self._beside[id(polygons)] = _neighbours(polygons)
        return self._beside[id(polygons)]

    def borders(self, plane: Plane, cell: Cell, labels: np.ndarray) -> np.ndarray:
        cells, polygons = self._cut(plane, cell)
        own = labels.ravel()[cells]
        beside = self._neighbours(polygons)
        return _edges(polygons)[(beside >= 0) & (own[beside] != own[:, None])]

    def slice(self, plane: Plane, cell: Cell, cells: np.ndarray, positions: np.ndarray) -> Slice:
        axis, level = self._level(plane, cell)
        within = np.isin(cells, self._cut(plane, cell)[0])
        if axis is None:
            return Slice(within, np.zeros_like(within), [f"layer {level}"] if level else [])
        near = np.abs(positions[:, axis] - level) <= NEAR * self.extent[axis]
        return Slice(within, near & ~within, [coordinate(self.name(axis), level, self.extent[axis] / 100)])


class CentresView(CellsView):
    """Cells with no known corners. Each pixel gets the value of the cell that a datum there would be in."""

    def __init__(self, grid: Domain, layer: int | None) -> None:
        super().__init__(grid, layer)
        self.axes = np.flatnonzero(self.extent).tolist() or [0]
        self._solid = len(self.axes) == 3
        margin = self.extent / (2 * grid.n_active ** (1 / len(self.axes))) + (grid.n_active == 1)
        self.low = self.low - margin
        self.extent = self.extent + 2 * margin

    def _cut(self, plane: Plane, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
        """The cells in a slice, and the cell of each pixel, or -1."""
        _, level = self._level(plane, cell)
        if (plane, level) not in self._cuts:
            points = np.tile(self._centres[np.ravel_multi_index(cell, self.grid.shape)], (_PIXELS**2, 1))
            shares = (np.indices((_PIXELS, _PIXELS)).reshape(2, -1).T + 0.5) / _PIXELS
            points[:, plane] = self.low[[*plane]] + shares * self.extent[[*plane]]
            pixels = self._cells.find(points, self.grid.mask).cells.reshape(_PIXELS, _PIXELS)
            self._cuts[plane, level] = np.unique(pixels) if self._solid else self._active, pixels
        return self._cuts[plane, level]

    def _image(self, plane: Plane, cell: Cell, field: np.ndarray) -> np.ndarray:
        return np.append(field, np.nan)[self._cut(plane, cell)[1]]

    def draw(self, ax: Axes, plane: Plane, cell: Cell, field: np.ndarray, colours: ScalarMappable) -> None:
        draw_image(ax, self._image(plane, cell, field), self.low[[*plane]], self.extent[[*plane]], colours)

    def borders(self, plane: Plane, cell: Cell, labels: np.ndarray) -> np.ndarray:
        edges = edges_between(self._image(plane, cell, labels))
        return self.low[[*plane]] + self.extent[[*plane]] * edges / _PIXELS


def _sections(corners: np.ndarray, axis: int, level: float) -> np.ndarray:
    """The polygons in which a plane cuts solids (k, 2, corners, 3). Each is taken to be convex."""
    count = len(corners)
    ring = corners.shape[2]
    starts = np.concatenate([corners.reshape(count, 2 * ring, 3), corners[:, 0]], axis=1)
    stops = np.concatenate([np.roll(corners, -1, axis=2).reshape(count, 2 * ring, 3), corners[:, 1]], axis=1)

    before = starts[..., axis] - level
    after = stops[..., axis] - level
    crossed = (before <= 0) != (after <= 0)
    shares = np.divide(before, before - after, np.zeros_like(before), where=crossed)
    points = np.delete(starts + shares[..., None] * (stops - starts), axis, axis=2)

    offsets = points - points.mean(axis=1, keepdims=True, where=crossed[..., None])
    order = np.argsort(np.where(crossed, np.arctan2(offsets[..., 1], offsets[..., 0]), np.inf), axis=1)
    last = crossed.sum(axis=1, keepdims=True) - 1  # short polygons repeat their last corner
    order = np.take_along_axis(order, np.minimum(np.arange(last.max(initial=0) + 1), last), axis=1)
    return np.take_along_axis(points, order[..., None], axis=1)


def _edges(polygons: np.ndarray) -> np.ndarray:
    """The two ends of each edge, as (k, corners, 2, 2)."""
    return np.stack([polygons, np.roll(polygons, -1, axis=1)], axis=2)


def _neighbours(polygons: np.ndarray) -> np.ndarray:
    """For each edge, the polygon that holds a point just outside its middle."""
    count, ring = polygons.shape[:2]
    beside = np.repeat(np.arange(count), ring)
    if count:
        edges = _edges(polygons)
        outwards = (
            np.diff(edges, axis=2)[:, :, 0, ::-1] * (1, -1) * np.sign(signed_areas(polygons))[:, None, None]
        )
        real = np.flatnonzero(outwards.any(axis=2))
        probes = (edges.mean(axis=2) + 1e-5 * outwards).reshape(-1, 2)[real]
        plan = Polygons(polygons.reshape(-1, 2), np.arange(count * ring).reshape(count, ring))
        owners, found = plan.containing(probes, 0.0)
        beside[real] = -1
        beside[real[owners]] = found
    return beside.reshape(count, ring)
