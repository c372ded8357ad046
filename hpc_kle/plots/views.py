"""How cells become a picture: which axes it has, and what a slice through a cell looks like."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, items, number
from hpc_kle.geometry.coordinates import cell_coordinates
from hpc_kle.grid import Grid
from hpc_kle.plots.sheet import INK, draw_edges

Cell = tuple[int, ...]
Plane = tuple[int, int]  # the axes that run across and up a map

NEAR = 0.05  # of an axis: data within this of a slice are marked as near it


class Slice(NamedTuple):
    """Which data lie in a slice and which lie near it, and the words for where it is, such as "z = 0.25"."""

    within: np.ndarray
    near: np.ndarray
    words: list[str]


class View(ABC):
    """The cells of `grid`, or of one `layer`, in the coordinates of a picture.

    `axes` are those along which there is something to see. `low` and `extent` give the box that is drawn.
    """

    axes: list[int]
    low: np.ndarray
    extent: np.ndarray
    rotation = 0.0  # of the picture's axes on the map
    primed = False  # whether they differ from the map's

    def __init__(self, grid: Domain, layer: int | None) -> None:
        self.grid = grid
        self.layer = layer

    def name(self, axis: int) -> str:
        """A prime tells the axes of a rotated grid from those of the map."""
        if self.primed and axis < 2:
            return "xy"[axis] + "′"
        return "xyz"[axis] if axis < 3 else f"axis {axis}"

    def label(self, axis: int, stretch: float = 1) -> str:
        """An axis's name, with its stretch. The first one drawn also says how the grid is rotated."""
        turned = self.rotation and axis < 2 and axis == self.axes[0]
        notes = [f"grid turned {self.rotation:.4g}°"] * bool(turned) + [f"×{stretch:g}"] * (stretch > 1)
        return self.name(axis) + (f" ({', '.join(notes)})" if notes else "")

    def cell_at(self, point: Sequence[float] | None, among: np.ndarray | None = None) -> Cell:
        """The cell that holds `point`. By default the most central of `among`, or of the active cells."""
        grid = self.grid
        if point is None:
            cells = among if among is not None and len(among) else np.flatnonzero(grid.mask)
            return self.index(cells[np.argmin((self._from_middle(cells) ** 2).sum(axis=1))])
        if self.layer:
            raise InputError("at places three slices, and layer asks for one layer instead. Give only one.")
        position = np.array([[number("at", value) for value in items(point)]])
        if position.size == grid.ndim and (cell := grid.locate(position)[0]) >= 0:
            return self.index(cell)
        raise InputError(f"at is {point}, but must be a point {self._where_points_are()}.")

    def index(self, cell: int | np.integer) -> Cell:
        """A cell's index into the grid's shape."""
        return tuple(map(int, np.unravel_index(cell, self.grid.shape)))

    @abstractmethod
    def _from_middle(self, cells: np.ndarray) -> np.ndarray:
        """How far these cells are from their mean, as shares of each axis."""

    @abstractmethod
    def _where_points_are(self) -> str:
        """The end of a sentence that tells the user which points lie in cells."""

    @abstractmethod
    def positions(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Where the picture has these points of the map, which lie in `cells` and may lack their z."""

    @abstractmethod
    def line(self) -> tuple[np.ndarray, np.ndarray]:
        """For a view of one axis: the cells in their order along it, and their centres."""

    @abstractmethod
    def draw(self, ax: Axes, plane: Plane, cell: Cell, field: np.ndarray, colours: ScalarMappable) -> None:
        """Draw the slice through `cell`, with an outline that tells inactive cells from white values."""

    @abstractmethod
    def borders(self, plane: Plane, cell: Cell, labels: np.ndarray) -> np.ndarray:
        """The segments (count, 2, 2) in that slice between active cells whose labels differ."""

    @abstractmethod
    def slice(self, plane: Plane, cell: Cell, cells: np.ndarray, positions: np.ndarray) -> Slice:
        """How that slice lies to the data in `cells`."""


class BoxView(View):
    """Equal cells as an image. A rotated `box` is drawn along its own axes, from 0."""

    def __init__(self, grid: Domain, layer: int | None, box: Grid) -> None:
        super().__init__(grid, layer)
        self._box = box
        self.rotation = box.rotation
        self.primed = bool(box.rotation)
        self.axes = [axis for axis, n in enumerate(box.shape[:2] if layer else box.shape) if n > 1] or [0]
        self.low = np.array((0.0, 0.0, *box.origin[2:]) if box.rotation else box.origin)
        self.extent = np.array(box.extent)
        self._spacing = np.array(box.spacing)

    def _indices(self, cells: np.ndarray) -> np.ndarray:
        return np.column_stack(np.unravel_index(cells, self._box.shape))

    def _from_middle(self, cells: np.ndarray) -> np.ndarray:
        return (self._indices(cells) - self._indices(cells).mean(axis=0)) / self._box.shape

    def _where_points_are(self) -> str:
        low, high = self._box.bounds()
        if self.rotation:
            example = ", ".join(f"{value:.8g}" for value in (low + high) / 2)
            return f"of the rotated box in map coordinates, such as ({example})"
        return f"between {low.tolist()} and {high.tolist()}"

    def positions(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        indices = self._indices(cells)
        given = points.shape[1]
        filled = np.hstack([points, (self.low + self._spacing * (indices + 0.5))[:, given:]])
        return self.low + self._spacing * cell_coordinates(self._box, filled, "").clip(indices, indices + 1)

    def _through(self, cell: Cell) -> Cell:
        return (*cell[:2], self._box.shape[2] - self.layer) if self.layer and len(cell) == 3 else cell

    def _cut(self, axes: Sequence[int], cell: Cell, values: np.ndarray) -> np.ndarray:
        return values[tuple(slice(None) if axis in axes else n for axis, n in enumerate(self._through(cell)))]

    def line(self) -> tuple[np.ndarray, np.ndarray]:
        (axis,) = self.axes
        numbers = np.arange(self._box.mask.size).reshape(self._box.shape)
        cells = self._cut(self.axes, (0,) * self._box.ndim, numbers)
        return cells, self.low[axis] + self._spacing[axis] * (np.arange(len(cells)) + 0.5)

    def draw(self, ax: Axes, plane: Plane, cell: Cell, field: np.ndarray, colours: ScalarMappable) -> None:
        draw_image(ax, self._cut(plane, cell, field), self.low[[*plane]], self.extent[[*plane]], colours)

    def borders(self, plane: Plane, cell: Cell, labels: np.ndarray) -> np.ndarray:
        return self.low[[*plane]] + self._spacing[[*plane]] * edges_between(self._cut(plane, cell, labels))

    def slice(self, plane: Plane, cell: Cell, cells: np.ndarray, positions: np.ndarray) -> Slice:
        apart = np.abs(self._indices(cells) - self._through(cell))
        apart[:, plane] = 0
        within = apart.sum(axis=1) == 0
        if self.layer:
            return Slice(within, np.zeros_like(within), [f"layer {self.layer}"])
        near = (apart <= np.maximum(1, NEAR * np.array(self._box.shape))).all(axis=1)
        centre = self.low + self._spacing * np.add(cell, 0.5)
        words = [coordinate(self.name(k), centre[k], self._spacing[k]) for k in self.axes if k not in plane]
        return Slice(within, near & ~within, words)


def coordinate(name: str, value: float, step: float) -> str:
    """Words such as "z = 0.25", with enough decimals to tell cells of this size apart."""
    return f"{name} = {value:.{max(0, math.ceil(-math.log10(step / 2)))}f}"


def colouring(colours: ScalarMappable) -> dict[str, Any]:
    """The arguments that give an artist these colours."""
    return {"cmap": colours.cmap, "norm": colours.norm}


def draw_image(
    ax: Axes, values: np.ndarray, low: np.ndarray, sides: np.ndarray, colours: ScalarMappable
) -> None:
    """Draw a 2-D array of equal cells, and outline those that are not NaN."""
    box = (low[0], low[0] + sides[0], low[1], low[1] + sides[1])
    ax.imshow(values.T, origin="lower", extent=box, interpolation="nearest", **colouring(colours))
    draw_edges(ax, low + sides / values.shape * (edges_between(np.pad(~np.isnan(values), 1)) - 1), INK, 0.45)


def edges_between(labels: np.ndarray) -> np.ndarray:
    """The edges (count, 2 ends, 2 indices) between cells whose labels differ, and are not NaN."""
    edges = []
    for axis, across, along in ((0, (1, 0), (0, 1)), (1, (0, 1), (1, 0))):
        starts = np.argwhere(np.abs(np.diff(labels, axis=axis)) > 0) + across
        edges.append(np.stack([starts, starts + along], axis=1))
    return np.concatenate(edges)
