"""What is drawn on top of a field: the data, and the outlines of the zones."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patheffects import withStroke

from hpc_kle.data import Data
from hpc_kle.domain import Domain, on_active_cells
from hpc_kle.errors import InputError, KLEWarning
from hpc_kle.expansion import Expansion
from hpc_kle.marginal import Marginal
from hpc_kle.placing import screened_lengths
from hpc_kle.plots.sheet import INK, draw_edges
from hpc_kle.plots.true_cells import view_of
from hpc_kle.plots.views import Cell, Plane, View
from hpc_kle.transform_text import as_transform

_MARKERS = {"o": "data", "v": "upper bounds", "^": "lower bounds"}


@dataclass(frozen=True, eq=False)
class Marks:
    """The data in active `cells`, with their `positions` in a view, and each cell's zone (NaN if inactive).

    `values`, and the ends of their error `bars`, are there only for a picture in the field's own units. A
    screen has a mark in each of its cells. `markers` has each mark's shape: a triangle for each limit.
    """

    view: View
    cells: np.ndarray
    positions: np.ndarray
    zones: np.ndarray | None = None
    values: np.ndarray | None = None
    bars: np.ndarray | None = None
    markers: np.ndarray | str = "o"

    @classmethod
    def checked(
        cls,
        view: View,
        data: Any = None,
        zones: Any = None,
        *,
        values: bool = False,
        log: Any = None,
        transform: Any = None,
    ) -> Self:
        """The marks for a user's arguments. With `log` or `transform`, errors are of the Gaussian field."""
        grid = view.grid
        labels = None if zones is None else grid.unpack(on_active_cells(grid, "zones", zones))
        if data is None:
            return cls(view, np.empty(0, int), np.empty((0, grid.ndim)), labels)
        if not isinstance(data, Data):
            raise InputError(f"data is a {type(data).__name__}. Pass kle.data, or hk.read_data(path).")
        rows, cells, points = _in_cells(data, grid)
        positions = view.positions(points, cells)
        if not values:
            return cls(view, cells, positions, labels)
        levels = _levels(data, positive=bool(log))[rows]
        marks, kinds = np.nonzero(np.isfinite(levels))
        measured = levels[marks, kinds]
        markers = np.array(list(_MARKERS))[kinds]
        spread = np.outer([-1, 1], data.error[rows[marks]])
        if (scores := as_transform(transform, data)) is not None:
            bars = np.array([measured, measured])
            noisy = (spread[1] > 0) & (not scores.discrete)
            bars[:, noisy] = scores.to_field(scores.to_gaussian(measured[noisy]) + spread[:, noisy])
        elif log:
            bars = measured * Marginal(log=10 if log in (10, "10") else "e").to_field(spread)
        else:
            bars = measured + spread
        return cls(view, cells[marks], positions[marks], labels, measured, bars, markers)

    def _by_marker(self, shown: np.ndarray) -> Iterator[tuple[str, np.ndarray, str]]:
        """For the dots that are `shown`, and for any triangles: a marker, its marks and a name."""
        for marker, name in _MARKERS.items():
            if (own := shown & (self.markers == marker)).any() or marker == "o":
                yield marker, own, name

    @classmethod
    def of(cls, kle: Expansion, layer: Any, **how: Any) -> Self:
        """The marks of an expansion."""
        return cls.checked(view_of(kle.grid, layer), kle.data, kle.zones, **how)

    def draw_on_line(self, ax: Axes) -> None:
        """Dashed lines between zones. The data are points with error bars, or else ticks on the axis."""
        cells, centres = self.view.line()
        foot = ax.get_xaxis_transform()
        if self.zones is not None:
            faces = ((centres[1:] + centres[:-1]) / 2)[np.abs(np.diff(self.zones.ravel()[cells])) > 0]
            ax.vlines(faces, 0, 1, INK, "dashed", transform=foot, linewidth=0.7, gid="zones")
        if not (shown := np.isin(self.cells, cells)).any():
            return
        x = self.positions[shown, self.view.axes[0]]
        if self.values is None or self.bars is None:
            ax.plot(x, np.full(len(x), 0.02), "^", color=INK, markersize=4, transform=foot, gid="data")
        else:
            ax.vlines(x, self.bars[0, shown], self.bars[1, shown], INK, linewidth=1, zorder=3, gid="errors")
            for marker, own, name in self._by_marker(shown):
                x = self.positions[own, self.view.axes[0]]
                ax.plot(x, self.values[own], marker, color=INK, mfc="white", markersize=4, zorder=4, gid=name)

    def draw_on_map(self, ax: Axes, plane: Plane, cell: Cell, colours: ScalarMappable) -> list[str]:
        """Mark the slice through `cell`, with dots for the data in it and crosses for those near.

        This returns the words for where the slice lies.
        """
        if self.zones is not None:
            edges = self.view.borders(plane, cell, self.zones)
            for colour, width in (("white", 1.5), (INK, 0.7)):  # dark on white shows against every colour
                draw_edges(ax, edges, colour, width, gid="zones")
        within, near, words = self.view.slice(plane, cell, self.cells, self.positions)
        if not len(self.cells):
            return words
        points = self.positions[:, plane]
        size = np.clip(1500 / max(1, (within | near).sum()), 2, 16)  # many data must not hide the field
        halo = [withStroke(linewidth=0.45 * size**0.5, foreground="white")]
        style: dict[str, Any] = {"s": size, "linewidths": 0.17 * size**0.5, "path_effects": halo}
        style |= {"clip_on": False, "zorder": 3}
        ax.set_autoscale_on(False)
        ax.scatter(*points[near].T, marker="x", color="black", gid="near", **style)
        for marker, own, name in self._by_marker(within):
            faces = "white" if self.values is None else colours.to_rgba(self.values[own])
            ax.scatter(*points[own].T, marker=marker, facecolors=faces, edgecolors="black", gid=name, **style)
        return words


def _levels(data: Data, *, positive: bool) -> np.ndarray:
    """Each row's value, upper limit and lower limit, as (n, 3). Those that get no mark are not finite."""
    levels = np.full((len(data), 3), np.nan)
    levels[:, 0] = data.values
    if data.lower is not None and data.upper is not None:
        limits = np.column_stack([data.upper, data.lower])
        shown = np.isnan(levels[:, :1]) & ((limits > 0) | (not positive))
        levels[:, 1:] = np.where(shown, limits, np.nan)
    return levels


def _in_cells(data: Data, grid: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each mark, the row of the data, the flat index of its active cell, and its point."""
    cells = grid.find(data.points, "The data's points", data.layer).cells
    rows = np.flatnonzero((cells >= 0) & grid.mask.ravel()[cells] & ~data.screens)
    with warnings.catch_warnings(action="ignore", category=KLEWarning):  # The solve has given them.
        screens = screened_lengths(data, grid)
    along = data.points[screens.rows]
    if data.top is not None:
        along[:, 2] = grid.points().reshape(-1, 3)[screens.cells, 2]
    return (
        np.append(rows, screens.rows),
        np.append(cells[rows], screens.cells),
        np.vstack([data.points[rows], along]),
    )
