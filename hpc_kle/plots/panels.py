"""Fields side by side: lines in 1-D, maps in 2-D, and three slices each in 3-D and beyond."""

import itertools
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from hpc_kle.errors import InputError
from hpc_kle.plots.marks import Marks
from hpc_kle.plots.sheet import Sheet, caption
from hpc_kle.plots.views import Cell, Plane

LEFT = 0.85  # inches for the labels to the left of a panel
ABOVE = 0.32  # inches for the labels above a panel
BELOW = 0.48  # inches for the labels below a panel
_LINE_HEIGHT = 2.2  # inches, of the chart of 1-D fields
_MOST_PANELS = 64
_COLUMNS = 4  # fields in a row
_THINNEST = 15  # a side over this many times shorter than the longest is stretched, and its label says so


@dataclass(frozen=True)
class ColourScale:
    """One colour scale for all the panels. With no label it gets no colour bar. `ticks` names some values."""

    norm: Normalize
    colours: str | Colormap
    label: str | None = ""
    ticks: dict[int, str] | None = None


def check_panels(count: int) -> int:
    """`count`, if so many fields fit one picture."""
    if count > _MOST_PANELS:
        raise InputError(f"{count} fields do not fit one picture. Choose at most {_MOST_PANELS}.")
    return count


def draw_fields(
    sheet: Sheet,
    marks: Marks,
    fields: np.ndarray,
    *,
    titles: list[str],
    scale: ColourScale,
    cells: list[Cell],
) -> tuple[float, float, float]:
    """Add rows of panels, slicing field i through cells[i]. Returns their right edge, top and height."""
    top = sheet.top + ABOVE
    if len(marks.view.axes) == 1:
        right = _draw_lines(sheet, marks, fields, titles=titles, scale=scale)
        height = _LINE_HEIGHT
    else:
        right, height = _draw_maps(sheet, marks, fields, titles=titles, scale=scale, cells=cells)
    sheet.top = top + height + BELOW
    return right, top, height


def _draw_lines(
    sheet: Sheet, marks: Marks, fields: np.ndarray, *, titles: list[str], scale: ColourScale
) -> float:
    view = marks.view
    (axis,) = view.axes
    cells, x = view.line()
    ax = sheet.chart(LEFT, sheet.top + ABOVE, 5.5, _LINE_HEIGHT, x=view.label(axis), y=scale.label or "")
    for field, title in zip(fields, titles, strict=True):
        ax.plot(x, field.ravel()[cells], linewidth=1.2, marker="." if len(x) <= 64 else "", label=title)
    marks.draw_on_line(ax)
    if scale.ticks:
        ax.set_yticks(list(scale.ticks), list(scale.ticks.values()))
    ax.set_xlim(view.low[axis], view.low[axis] + view.extent[axis])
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
    marks: Marks,
    fields: np.ndarray,
    *,
    titles: list[str],
    scale: ColourScale,
    cells: list[Cell],
) -> tuple[float, float]:
    """Draw a map of each field in each plane of two axes. Returns their right edge and height."""
    view = marks.view
    axes = marks.view.axes[:3]
    colours = ScalarMappable(scale.norm, scale.colours)
    planes = list(itertools.combinations(axes, 2))
    several = len(fields) > 1
    longest = max(view.extent[axis] for axis in axes)
    stretch = {axis: _stretch(longest / view.extent[axis]) for axis in axes}
    side = 2.0 if several else 4.2 if len(planes) == 1 else 2.8  # inches, of the longest side
    size = {axis: side * stretch[axis] * view.extent[axis] / longest for axis in axes}
    labels = {axis: view.label(axis, stretch[axis]) for axis in axes}

    rows = _arrange(len(fields), planes)
    sliced = len(view.axes) > 2 or view.layer is not None  # the titles then also say where the slice is
    widest = max(1.6 if sliced else 1.1, *(size[across] for across, _ in planes))
    pitch = widest + (0.25 if several else LEFT + 0.1)  # maps of one plane share the labels on their left
    start = top = sheet.top + ABOVE
    for row in rows:
        height = max(size[up] for _, (_, up) in row)
        labelled = len(planes) > 1 or row is rows[-1]
        for column, (i, (across, up)) in enumerate(row):
            ax = sheet.axes(LEFT + column * pitch, top, size[across], size[up])
            view.draw(ax, (across, up), cells[i], fields[i], colours)
            where = marks.draw_on_map(ax, (across, up), cells[i], colours)
            _tick(ax.xaxis, *ax.get_xlim(), size[across], horizontal=True)
            _tick(ax.yaxis, *ax.get_ylim(), size[up], horizontal=False)
            ax.set_aspect(stretch[up] / stretch[across])
            ax.set(xlabel=labels[across] if labelled else "", ylabel="" if column and several else labels[up])
            ax.tick_params(labelbottom=labelled, labelleft=not (column and several))
            caption(ax, ", ".join([titles[i], *where] if (across, up) == planes[0] else where))
        bottom = top + height
        top = bottom + ABOVE + (BELOW - 0.1 if labelled else 0.05)

    height = max(bottom - start, 1.3)
    right = LEFT + max((len(row) - 1) * pitch + size[row[-1][1][0]] for row in rows)
    if scale.label is not None:
        _draw_colour_bar(sheet.axes(right + 0.16, start, 0.1, min(height, 4.2)), scale)
        right += 0.26
    return right, height


def _arrange(count: int, planes: list[Plane]) -> list[list[tuple[int, Plane]]]:
    """Rows of (field, plane). The slices of a lone field make one row. Otherwise each field is a column."""
    if count == 1:
        return [[(0, plane) for plane in planes]]
    groups = [range(count)[first : first + _COLUMNS] for first in range(0, count, _COLUMNS)]
    return [[(i, plane) for i in group] for group in groups for plane in planes]


def _draw_colour_bar(ax: Axes, scale: ColourScale) -> None:
    ax.figure.colorbar(ScalarMappable(scale.norm, scale.colours), cax=ax, label=scale.label)
    if scale.ticks:
        ax.set_yticks(list(scale.ticks), list(scale.ticks.values()))
    ax.spines["outline"].set(color="#999999", linewidth=0.6)
    ax.yaxis.set_offset_position("left")
    ax.tick_params(which="minor", labelsize=8)


def _stretch(aspect: float) -> float:
    """The round factor that stretches a very short side to about a quarter of the longest."""
    return 1 if aspect <= _THINNEST else float(f"{aspect / 4:.0e}")


def _tick(axis: Axis, low: float, high: float, inches: float, *, horizontal: bool) -> None:
    """As many round coordinates as fit the side of a map. `horizontal` labels need room for their width."""
    each = 0.3 + 0.075 * len(f"{max(abs(low), abs(high)):.0f}") if horizontal else 0.3
    ticks = MaxNLocator(max(1, min(int(inches / each), 4)), steps=[1, 2, 5, 10]).tick_values(low, high)
    slack = 1e-9 * (high - low)
    inside = [tick for tick in ticks if low - slack <= tick <= high + slack]
    if len(inside) > 1 and (inside[1] - inside[0]) / (high - low) * inches < each - 0.2:
        inside = inside[::2]  # the locator gives at least two, even where they do not fit
    axis.set_ticks(inside, [f"{tick + 0.0:.10g}".replace("-", "−") for tick in inside])
