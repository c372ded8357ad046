"""What is drawn on top of a field: the data, and the outlines of the zones."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patheffects import withStroke

from hpc_kle.data import Data
from hpc_kle.domain import on_active_cells
from hpc_kle.errors import InputError
from hpc_kle.expansion import Expansion
from hpc_kle.marginal import Marginal
from hpc_kle.plots.sheet import INK, draw_edges
from hpc_kle.plots.true_cells import view_of
from hpc_kle.plots.views import Cell, Plane, View
from hpc_kle.transform_text import as_transform


@dataclass(frozen=True, eq=False)
class Marks:
    """The data in active `cells`, with their `positions` in a view, and each cell's zone (NaN if inactive).

    `values`, and the ends of their error `bars`, are there only for a picture in the field's own units.
    """

    view: View
    cells: np.ndarray
    positions: np.ndarray
    zones: np.ndarray | None = None
    values: np.ndarray | None = None
    bars: np.ndarray | None = None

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
        cells = grid.find(data.points, "The data's points", data.layer).cells
        used = (cells >= 0) & grid.mask.ravel()[cells]
        positions = view.positions(data.points[used], cells[used])
        if not values:
            return cls(view, cells[used], positions, labels)
        measured = data.values[used]
        spread = np.outer([-1, 1], data.error[used])
        if (scores := as_transform(transform, data)) is not None:
            bars = scores.to_field(scores.to_gaussian(measured) + spread)
        elif log:
            bars = measured * Marginal(log=10 if log in (10, "10") else "e").to_field(spread)
        else:
            bars = measured + spread
        return cls(view, cells[used], positions, labels, measured, bars)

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
            ax.plot(x, self.values[shown], "o", color=INK, mfc="white", markersize=4, zorder=4, gid="data")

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
        faces = "white" if self.values is None else colours.to_rgba(self.values[within])
        ax.set_autoscale_on(False)
        ax.scatter(*points[near].T, marker="x", color="black", gid="near", **style)
        ax.scatter(*points[within].T, facecolors=faces, edgecolors="black", gid="data", **style)
        return words
