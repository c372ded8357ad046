"""The data's variogram by direction, with a kernel's on top."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpc_kle.data import Data
from hpc_kle.domain import Domain
from hpc_kle.fitting import variogram as numbers
from hpc_kle.kernels.base import Kernel
from hpc_kle.marginal import LogBase
from hpc_kle.plots.sheet import ACCENT, INK, Sheet, caption

_WIDTH = 2.3  # inches across a chart
_HEIGHT = 2.2  # inches up a chart
_LEFT = 0.8  # inches to the left of the first chart
_GAP = 0.35  # inches between two charts
_ABOVE = 0.35  # inches above a row of charts
_BELOW = 0.9  # inches below a row of charts


def variogram(
    data: Data,
    kernel: Kernel | None = None,
    grid: Domain | None = None,
    log: LogBase = None,
    transform: Any = None,
    trend: Any = "constant",
    *,
    zones: Any = None,
    scale: Any = None,
) -> Figure:
    """Draw the data's variogram in several directions, and a kernel's on top of it.

    `hpc_kle.variogram` takes the same arguments, and gives the numbers.

    Parameters
    ----------
    data : Data
        More than 2,000 places are thinned, and data with huge errors are left out. The figure says so.
    kernel : Kernel, optional
        The first direction is that of its longest length in plan. Without a kernel, it is north.
    grid, log, transform, trend, zones, scale : optional
        As for `fit`. The variogram is that of the Gaussian values less their least-squares trend.

    Returns
    -------
    matplotlib.figure.Figure
        A chart for each of four directions in plan, and in 3-D for the vertical. A dot is half the mean
        squared difference of some pairs, less their errors' variance, and its area shows how many they are.
        The line is the kernel along the direction. A cross is the kernel's mean over the dot's own pairs.
        A diamond at distance 0 is the same as a dot, for the replicates at one point or in one cell.

    Raises
    ------
    InputError
        If the data lie at one place or have over three coordinates, or an argument does not suit them.
    """
    found = numbers.variogram(data, kernel, grid, log, transform, trend, zones=zones, scale=scale)
    sheet = Sheet()
    charts = list[Axes]()
    if found.used < found.total:
        sheet.heading(f"{found.used:,} of the {found.total:,} data")
    label = "semivariance" + (" of logarithms" if log else "" if transform is None else " of normal scores")
    for column, (title, bins) in enumerate(found.directions.items()):
        left = _LEFT + column * (_WIDTH + _GAP)
        top = sheet.top + _ABOVE
        ax = sheet.chart(left, top, _WIDTH, _HEIGHT, x="distance", y="" if column else label)
        caption(ax, f"{title}, {bins.pairs.sum():,} pairs")
        _draw_bins(ax, bins)
        if found.replicates is not None:
            ax.scatter(
                0, found.replicates, 30, ACCENT, marker="D", label="replicates", zorder=3, clip_on=False
            )
        if bins.curve is not None:
            ax.plot(*bins.curve, color=INK, linewidth=1.2, label="kernel along this direction")
        ax.set_xlim(0, 1.03 * bins.reach)
        ax.tick_params(labelleft=not column)
        charts.append(ax)
    low = min(0, *(ax.dataLim.y0 for ax in charts))
    high = max(0, *(ax.dataLim.y1 for ax in charts))
    for ax in charts:
        ax.set_ylim(1.1 * low, 1.1 * high or 1.0)
    columns = 4 if charts[1:] else 1
    charts[0].legend(loc="upper left", bbox_to_anchor=(0, -0.18), ncols=columns, fontsize=8, frameon=False)
    sheet.top += _ABOVE + _HEIGHT + _BELOW + 0.3 * (columns == 1)
    return sheet.finish()


def _draw_bins(ax: Axes, bins: numbers.Bins) -> None:
    """Draw a dot for each bin, and a cross for the kernel if there is one."""
    areas = 6 + 44 * bins.pairs / bins.pairs.max(initial=1)
    ax.scatter(bins.distance, bins.semivariance, areas, ACCENT, linewidths=0, label="data", zorder=3)
    if bins.expected is not None:
        label = "kernel at the same pairs"
        ax.plot(bins.distance, bins.expected, "+", color=INK, markersize=5, markeredgewidth=0.7, label=label)
