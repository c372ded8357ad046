"""The data's variogram by direction, with a kernel's on top."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpc_kle.data import Data
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError
from hpc_kle.fitting.estimate import MOST_DATA
from hpc_kle.fitting.replicates import Pooled
from hpc_kle.fitting.sites import Sites
from hpc_kle.kernels.base import Kernel, leaves
from hpc_kle.kernels.metric import metric
from hpc_kle.marginal import LogBase
from hpc_kle.plots.sheet import ACCENT, INK, Sheet, caption

_WIDTH = 2.3  # inches across a chart
_HEIGHT = 2.2  # inches up a chart
_LEFT = 0.8  # inches to the left of the first chart
_GAP = 0.35  # inches between two charts
_ABOVE = 0.35  # inches above a row of charts
_BELOW = 0.9  # inches below a row of charts

_FEWEST_BINS = 4
_MOST_BINS = 15
_PAIRS_IN_A_BIN = 30
_BAND = 1 / 40  # of the data's extent: how far a pair may be from level, or from upright


class _Direction(NamedTuple):
    """One chart: a unit vector, the pairs that count as along it, and the longest distance that is shown."""

    title: str
    vector: np.ndarray
    pairs: np.ndarray
    reach: float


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
    every = Sites.checked(data, grid, log, transform, trend, zones, scale, nugget=True)
    kernel = None if kernel is None else every.checked_kernel(kernel)
    sites = every.informative().thinned(MOST_DATA)
    if sites.ndim > 3 or not sites.lags.any():
        raise InputError("A variogram needs data at several places, with one to three coordinates.")
    first, second = sites.pairs
    residuals, noise, at_zero = _with_replicates(sites)
    distances = np.linalg.norm(sites.lags, axis=0)
    halves = [((residuals[first] - residuals[second]) ** 2 - noise[first] - noise[second]) / 2]
    if kernel is not None:
        covariances, variance = sites.covariances(kernel)
        halves.append(variance - covariances)
    same_zone = sites.zones[first] == sites.zones[second]

    sheet = Sheet()
    charts = list[Axes]()
    if len(sites) < len(every):
        sheet.heading(f"{len(sites.rows):,} of the {len(every.rows):,} data")
    label = "semivariance" + (" of logarithms" if log else "" if transform is None else " of normal scores")
    for column, direction in enumerate(_directions(sites, kernel)):
        left = _LEFT + column * (_WIDTH + _GAP)
        top = sheet.top + _ABOVE
        ax = sheet.chart(left, top, _WIDTH, _HEIGHT, x="distance", y="" if column else label)
        pairs = direction.pairs & same_zone & (distances <= direction.reach)
        caption(ax, f"{direction.title}, {pairs.sum():,} pairs")
        _draw_bins(ax, distances[pairs], [each[pairs] for each in halves], direction.reach)
        if at_zero is not None:
            ax.scatter(0, at_zero, 30, ACCENT, marker="D", label="replicates", zorder=3, clip_on=False)
        if kernel is not None:
            along = np.linspace(1e-9, 1, 200) * direction.reach
            curve = variance - sites.in_axes(kernel)(np.outer(along, direction.vector))
            ax.plot(along, curve, color=INK, linewidth=1.2, label="kernel along this direction")
        ax.set_xlim(0, 1.03 * direction.reach)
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


def _with_replicates(sites: Sites) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Each place's residual, what to take off its squared differences, and the semivariance at distance 0.

    A pair of places then gives the mean over all pairs of their rows, less those rows' errors.
    """
    rows = sites.rows
    squares = sites.scale**2
    if len(rows) == len(sites):
        return sites.residuals, sites.variances / squares, None
    pooled = Pooled(rows, rows.variances + (np.mean(sites.residuals**2) or 1) * squares[rows.places])
    scatter = pooled.average(pooled.scatter**2) / squares
    errors = pooled.average(rows.variances) / squares
    others = 1 - pooled.shares
    excess = scatter - pooled.average(others * rows.variances) / squares
    counts = np.bincount(rows.places)
    at_zero = counts @ excess / (counts @ pooled.average(others))
    return replace(sites, values=pooled.means).residuals, errors - scatter, float(at_zero)


def _directions(sites: Sites, kernel: Kernel | None) -> Iterator[_Direction]:
    """The directions along which the data extend. Each reaches half way across them."""
    lags = sites.lags
    sides = np.ptp(sites.centres, axis=0)
    across = float(np.linalg.norm(sides[:2]))
    height = float(sides[2:].sum())
    level = (np.abs(lags[2:]) <= _BAND * height).all(axis=0) & lags[:2].any(axis=0)
    if across and np.linalg.matrix_rank(plan := sites.centres[:, :2] - sites.centres[0, :2]) == 1:
        vector = np.append(plan[np.abs(plan).sum(axis=1).argmax()], np.zeros_like(sides[2:]))
        yield _Direction("along the data", vector / np.linalg.norm(vector), level, across / 2)
    elif across:
        east, north = sites.directions[:2, :2] @ lags[:2]
        azimuths = np.degrees(np.arctan2(east, north))
        for azimuth in (_main_azimuth(sites, kernel) + np.arange(0, 180, 45)) % 180:
            on_map = np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth)), 0])[: sites.ndim]
            pairs = level & ((azimuths - azimuth + 22.5) % 180 < 45)
            yield _Direction(f"azimuth {azimuth:.0f}°", sites.directions.T @ on_map, pairs, across / 2)
    if height:
        upright = (np.hypot(lags[0], lags[1]) <= _BAND * across) & (lags[2] != 0)
        yield _Direction(
            "vertical", np.eye(3)[2], upright, max(height / 2, np.abs(lags[2, upright]).min(initial=height))
        )


def _main_azimuth(sites: Sites, kernel: Kernel | None) -> float:
    """The direction in plan in which the first anisotropic part of the kernel falls most slowly, or north."""
    for leaf in [] if kernel is None else leaves(sites.in_axes(kernel)):
        in_plan = metric(leaf, np.ptp(sites.centres, axis=0))[:, :2]
        rates, axes = np.linalg.eigh(in_plan.T @ in_plan)
        if rates[0] < 0.99 * rates[1]:
            return round(np.degrees(np.arctan2(*sites.directions[:2, :2] @ axes[:, 0]))) % 180
    return 0.0


def _draw_bins(ax: Axes, distances: np.ndarray, halves: list[np.ndarray], reach: float) -> None:
    """Draw the means of the data's half squared differences, and of the kernel's if there are any."""
    count = int(np.clip(len(distances) // _PAIRS_IN_A_BIN, _FEWEST_BINS, _MOST_BINS))
    bins = np.unique(np.ceil(distances / reach * count), return_inverse=True)[1]
    counts = np.bincount(bins)
    x, observed, *expected = (np.bincount(bins, each) / counts for each in (distances, *halves))
    ax.scatter(
        x, observed, 6 + 44 * counts / counts.max(initial=1), ACCENT, linewidths=0, label="data", zorder=3
    )
    for means in expected:
        ax.plot(x, means, "+", color=INK, markersize=5, markeredgewidth=0.7, label="kernel at the same pairs")
