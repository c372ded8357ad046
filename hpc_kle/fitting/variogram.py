"""The data's variogram by direction, and a kernel's at the same pairs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hpc_kle.data import Data
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError
from hpc_kle.fitting.estimate import MOST_DATA
from hpc_kle.fitting.replicates import Pooled
from hpc_kle.fitting.sites import Sites
from hpc_kle.kernels.base import Kernel, leaves
from hpc_kle.kernels.metric import metric
from hpc_kle.marginal import LogBase

_FEWEST_BINS = 4
_MOST_BINS = 15
_PAIRS_IN_A_BIN = 30
_BAND = 1 / 40  # of the data's extent: how far a pair may be from level, or from upright


class _Direction(NamedTuple):
    """A unit vector, the pairs that count as along it, and the longest distance that counts."""

    title: str
    vector: np.ndarray
    pairs: np.ndarray
    reach: float


@dataclass(frozen=True, eq=False)
class Bins:
    """The variogram in one direction. Bins of equal width cover the distances up to `reach`.

    Attributes
    ----------
    pairs : ndarray (bins,) of int
        How many pairs of places each bin holds. Empty bins are left out.
    distance, semivariance : ndarray (bins,)
        Those pairs' mean distance, and half their mean squared difference less their errors' variance.
    expected : ndarray (bins,) or None
        The mean of the kernel's variogram over the same pairs, if there is a kernel.
    curve : ndarray (2, 200) or None
        Distances, and the kernel's variogram at them exactly along the direction.
    """

    reach: float
    pairs: np.ndarray
    distance: np.ndarray
    semivariance: np.ndarray
    expected: np.ndarray | None = None
    curve: np.ndarray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Variogram:
    """What `variogram` found. Print it for a table.

    Attributes
    ----------
    directions : dict of Bins
        By names such as "azimuth 45°", "vertical" and "along the data".
    replicates : float or None
        The semivariance at distance 0, if any data share a point or a cell.
    used, total : int
        How many data count, and how many would without thinning and without regard to huge errors.
    """

    directions: dict[str, Bins]
    replicates: float | None
    used: int
    total: int

    def to_csv(self) -> str:
        """The text of a CSV file, with a row for each bin and one for any replicates."""
        lines = ["direction,distance,semivariance,pairs,expected"]
        if self.replicates is not None:
            lines.append(f"replicates,0,{self.replicates:.8g},,")
        for name, bins in self.directions.items():
            for i, pairs in enumerate(bins.pairs):
                expected = "" if bins.expected is None else f"{bins.expected[i]:.8g}"
                lines.append(f"{name},{bins.distance[i]:.8g},{bins.semivariance[i]:.8g},{pairs},{expected}")
        return "\n".join(lines) + "\n"

    def __repr__(self) -> str:
        rows = (
            "{:14} {:>14} {:>14} {:>7} {:>14}".format(*row.split(",")) for row in self.to_csv().splitlines()
        )
        return "\n".join([f"Variogram of {self.used:,} of the {self.total:,} data", *rows])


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
) -> Variogram:
    """Compute the data's variogram in four directions in plan, and in 3-D along the vertical.

    Parameters
    ----------
    data : Data
        More than 2,000 places are thinned, and data with huge errors are left out. The result says so.
    kernel : Kernel, optional
        The first direction is that of its longest length in plan. Without a kernel, it is north.
    grid, log, transform, trend, zones, scale : optional
        As for `fit`. The variogram is that of the Gaussian values less their least-squares trend.

    Returns
    -------
    Variogram
        The numbers that `plots.variogram` draws. Printing it gives a table.

    Raises
    ------
    InputError
        If the data lie at one place or have over three coordinates, some are bounds, screens or facies
        codes, or an argument does not suit them.

    Examples
    --------
    >>> bins = hk.variogram(hk.Data([0, 1, 2, 3, 4], [0, 2, 0, 2, 0])).directions["along the data"]
    >>> bins.distance.tolist(), bins.semivariance.round(6).tolist(), bins.pairs.tolist()
    ([1.0, 2.0], [2.0, 0.0], [4, 3])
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

    directions = {}
    for direction in _directions(sites, kernel):
        pairs = direction.pairs & same_zone & (distances <= direction.reach)
        bins = _binned(distances[pairs], [each[pairs] for each in halves], direction.reach)
        if kernel is not None:
            along = np.linspace(1e-9, 1, 200) * direction.reach
            curve = variance - sites.in_axes(kernel)(np.outer(along, direction.vector))
            bins = replace(bins, curve=np.array([along, curve]))
        directions[direction.title] = bins
    return Variogram(directions, at_zero, len(sites.rows), len(every.rows))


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


def _binned(distances: np.ndarray, halves: list[np.ndarray], reach: float) -> Bins:
    """The means of the data's half squared differences, and of the kernel's if there are any."""
    count = int(np.clip(len(distances) // _PAIRS_IN_A_BIN, _FEWEST_BINS, _MOST_BINS))
    bins = np.unique(np.ceil(distances / reach * count), return_inverse=True)[1]
    counts = np.bincount(bins)
    return Bins(reach, counts, *(np.bincount(bins, each) / counts for each in (distances, *halves)))
