"""Fields side by side: lines in 1-D, maps in 2-D, and three slices each in 3-D and beyond."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from hpc_kle.errors import InputError, items, number
from hpc_kle.grid import Grid
from hpc_kle.plots.sheet import INK, Sheet, caption

Cell = tuple[int, ...]

LEFT, ABOVE, BELOW = 0.85, 0.32, 0.48  # inches for labels around a panel
_COLUMNS = 4
_THINNEST = 15  # a slice with a more extreme aspect would be a hairline, so it is stretched and says so
_MOST_EDGES = 50_000  # beyond that an outline would blacken the map


@dataclass(frozen=True)
class Scale:
    """One colour scale for all the panels. With no label it gets no colour bar."""

    norm: Normalize
    colours: str
    label: str | None = ""


def cell_at(grid: Grid, point: Sequence[float] | None) -> Cell:
    """The cell that holds `point`, or by default the active cell nearest the middle of the active ones."""
    if point is None:
        cells = np.argwhere(grid.mask)
        return tuple(cells[np.argmin((((cells - cells.mean(axis=0)) / grid.shape) ** 2).sum(axis=1))])
    position = np.array([number("at", value) for value in items(point)])
    low, high = np.array(grid.origin), np.add(grid.origin, grid.extent)
    if len(position) != grid.ndim or (position < low).any() or (position > high).any():
        raise InputError(f"at is {point}, but must be a point between {low.tolist()} and {high.tolist()}.")
    return tuple(np.minimum((position - low) // grid.spacing, np.subtract(grid.shape, 1)).astype(int))


def draw_fields(
    sheet: Sheet, grid: Grid, fields: np.ndarray, titles: list[str], scale: Scale, cells: list[Cell]
) -> tuple[float, float, float]:
    """Add rows of panels, slicing field i through cells[i]. Returns their right edge, top and height."""
    axes = [axis for axis, n in enumerate(grid.shape) if n > 1][:3] or [0]
    top = sheet.top + ABOVE
    if len(axes) == 1:
        right, height = _draw_lines(sheet, grid, axes[0], fields, titles, scale), 2.2
    else:
        right, height = _draw_maps(sheet, grid, axes, fields, titles, scale, cells)
    sheet.top = top + height + BELOW
    return right, top, height


def _name(axis: int) -> str:
    return "xyz"[axis] if axis < 3 else f"axis {axis}"


def _draw_lines(
    sheet: Sheet, grid: Grid, axis: int, fields: np.ndarray, titles: list[str], scale: Scale
) -> float:
    ax = sheet.chart(LEFT, sheet.top + ABOVE, 5.5, 2.2, _name(axis), scale.label or "")
    x = grid.centres()[axis]
    for field, title in zip(fields, titles, strict=True):
        ax.plot(x, field.ravel(), linewidth=1.2, marker="." if len(x) <= 64 else "", label=title)
    ax.set_xlim(grid.origin[axis], grid.origin[axis] + grid.extent[axis])
    if isinstance(scale.norm, LogNorm):
        ax.set_yscale("log")
    if len(titles) == 1:
        caption(ax, titles[0])
    elif len(titles) <= 6:
        ax.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=6, fontsize=8, frameon=False, columnspacing=1
        )
    return LEFT + 5.6


def _draw_maps(
    sheet: Sheet,
    grid: Grid,
    axes: list[int],
    fields: np.ndarray,
    titles: list[str],
    scale: Scale,
    cells: list[Cell],
) -> tuple[float, float]:
    planes = list(itertools.combinations(axes, 2))
    longest = max(grid.extent[axis] for axis in axes)
    stretch = {axis: _stretch(longest / grid.extent[axis]) for axis in axes}
    side = (4.2 if len(fields) == 1 else 2.0) if len(planes) == 1 else (2.8 if len(fields) == 1 else 2.0)
    size = {axis: side * stretch[axis] * grid.extent[axis] / longest for axis in axes}
    labels = {axis: _name(axis) + (f" (×{stretch[axis]:g})" if stretch[axis] > 1 else "") for axis in axes}

    # In 2-D the fields fill rows. Otherwise each is a column of slices, or a row if it is alone.
    slots = [(i, plane) for plane in planes for i in range(len(fields))]
    slots.sort(key=lambda slot: slot[0] // _COLUMNS)
    groups = itertools.groupby(slots, lambda slot: (slot[0] // _COLUMNS, len(fields) > 1 and slot[1]))
    rows = [list(row) for _, row in groups]
    alike = len(fields) > 1
    pitch = max(1.1 if len(planes) == 1 else 1.6, *(size[across] for across, _ in planes)) + (
        0.25 if alike else LEFT + 0.1
    )
    start = top = sheet.top + ABOVE
    for row in rows:
        height = max(size[up] for _, (_, up) in row)
        labelled = len(planes) > 1 or row is rows[-1]
        for column, (i, (across, up)) in enumerate(row):
            ax = sheet.axes(LEFT + column * pitch, top, size[across], size[up])
            index = tuple(slice(None) if axis in (across, up) else n for axis, n in enumerate(cells[i]))
            _draw_map(ax, grid, (across, up), fields[i][index], scale)
            _tick(ax.xaxis, *ax.get_xlim(), size[across], level=True)
            _tick(ax.yaxis, *ax.get_ylim(), size[up], level=False)
            ax.set_aspect(stretch[up] / stretch[across])
            ax.set(xlabel=labels[across] if labelled else "", ylabel="" if column and alike else labels[up])
            ax.tick_params(labelbottom=labelled, labelleft=not (column and alike))
            fixed = [k for k, n in enumerate(grid.shape) if n > 1 and k not in (across, up)]
            where = [f"{_name(k)} = {grid.centres()[k][cells[i][k]]:.{_digits(grid, k)}f}" for k in fixed]
            caption(ax, ", ".join([titles[i], *where] if (across, up) == planes[0] else where))
        bottom = top + height
        top = bottom + ABOVE + (BELOW - 0.1 if labelled else 0.05)

    height = max(bottom - start, 1.3)
    right = LEFT + (len(rows[0]) - 1) * pitch + size[rows[0][-1][1][0]]
    if scale.label is not None:
        ax = sheet.axes(right + 0.16, start, 0.1, min(height, 4.2))
        bar = sheet.figure.colorbar(ScalarMappable(scale.norm, scale.colours), cax=ax, label=scale.label)
        bar.ax.spines["outline"].set(color="#999999", linewidth=0.6)
        bar.ax.yaxis.set_offset_position("left")
        bar.ax.tick_params(which="minor", labelsize=8)
        right += 0.26
    return right, height


def _digits(grid: Grid, axis: int) -> int:
    """The decimals that tell neighbouring cells apart."""
    return max(0, math.ceil(-math.log10(grid.spacing[axis] / 2)))


def _stretch(aspect: float) -> float:
    return 1 if aspect <= _THINNEST else float(f"{aspect / 4:.0e}")


def _draw_map(ax: Axes, grid: Grid, plane: tuple[int, int], values: np.ndarray, scale: Scale) -> None:
    corner, step, sides = (np.take(numbers, plane) for numbers in (grid.origin, grid.spacing, grid.extent))
    box = (corner[0], corner[0] + sides[0], corner[1], corner[1] + sides[1])
    ax.imshow(values.T, scale.colours, scale.norm, origin="lower", extent=box, interpolation="nearest")
    # The outline tells inactive cells from values near zero, which are white too.
    edges = corner + step * _outline(~np.isnan(values))
    if len(edges) <= _MOST_EDGES:
        ax.add_collection(
            LineCollection(list(edges), colors=INK, linewidths=0.45, capstyle="projecting"), False
        )


def _tick(axis: Axis, low: float, high: float, inches: float, *, level: bool) -> None:
    """As many round coordinates as fit the side of a map. `level` labels stand side by side."""
    each = 0.3 + 0.075 * len(f"{max(abs(low), abs(high)):.0f}") if level else 0.3
    ticks = MaxNLocator(max(1, min(int(inches / each), 4)), steps=[1, 2, 5, 10]).tick_values(low, high)
    slack = 1e-9 * (high - low)
    inside = [tick for tick in ticks if low - slack <= tick <= high + slack]
    axis.set_ticks(inside, [f"{tick + 0.0:.10g}".replace("-", "−") for tick in inside])


def _outline(inside: np.ndarray) -> np.ndarray:
    """The edges (count, 2 ends, 2 indices) between inside and outside cells."""
    edges = []
    for axis, along in ((0, (0, 1)), (1, (1, 0))):
        starts = np.argwhere(np.diff(inside, axis=axis, prepend=False, append=False))
        edges.append(np.stack([starts, starts + along], axis=1))
    return np.concatenate(edges)
