"""The data as a kernel sees them: one Gaussian value for each place, at the distances that `solve` uses."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from hpc_kle.data import Data, Observations, name_rows, refuse_bounds_and_screens
from hpc_kle.domain import Domain, check_domain
from hpc_kle.errors import InputError, warn
from hpc_kle.fitting.replicates import Rows
from hpc_kle.grid import Grid
from hpc_kle.kernels.base import Kernel, as_kernel, check_on, has_azimuth, leaves, map_leaves
from hpc_kle.kernels.interpolating import quickened
from hpc_kle.kernels.scaled import Scaled
from hpc_kle.marginal import Marginal, log_base
from hpc_kle.model import PARTS
from hpc_kle.placing import combined, observe
from hpc_kle.transform_text import as_transform
from hpc_kle.trend import Terms, Trend

_GROUP = 4  # Thinning keeps data in groups of so many neighbours.
_CHUNK = 2**15  # pairs that are evaluated at a time, so that the work stays in the cache
_MANY = 400  # places, above which a slow kernel is worth interpolating
_VAGUE = 100.0  # An error's variance that is so many times the field's leaves a datum next to no weight.
_GROUND = re.compile("elev|alt|height", re.IGNORECASE)  # names that may mean the land surface


@dataclass(frozen=True, eq=False)
class Sites:
    """n places with data. Their pairs are in the order of SciPy's `pdist`.

    `centres` (n, d) count along the grid's own axes, or along the map's if there is no `grid`. `variances`
    are those of the values' errors. `basis` (n, p) holds the trend's `terms` at the places. Where several of
    the `rows` share a place, its value is their mean, weighted by their errors alone.
    """

    centres: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    basis: np.ndarray
    zones: np.ndarray
    scale: np.ndarray
    terms: Terms
    grid: Domain | None
    rows: Rows

    @classmethod
    def checked(
        cls,
        data: Any,
        grid: Any,
        log: Any,
        transform: Any,
        trend: Any,
        zones: Any,
        scale: Any,
        *,
        nugget: bool,
    ) -> Self:
        """The sites for these arguments of `fit`, or an InputError. `nugget` says if the kernel has any."""
        if not isinstance(data, Data):
            raise InputError(f"data is a {type(data).__name__}. Use Data(points, values) or read_data(path).")
        refuse_bounds_and_screens(data, "A fit or a variogram", "Give it the other rows alone.")
        trend = [] if trend is None else trend
        if grid is None:
            if data.layer is not None or zones is not None or scale is not None:
                raise InputError("Layers, zones and a scale lie on a model's cells. Give the grid too.")
            checked = Trend.checked(trend, len(data))
            # Replicates share their mean, so rows with different drifts are places of their own.
            apart = nugget or data.error.all()
            found, centres = _at_points(data, [each.values for each in checked.arrays if apart])
            terms = Terms.at_points(checked, data.points)
            basis = np.array([found.means(row) for row in terms.at()]).reshape(-1, len(centres))
        else:
            found = observe(data, check_domain(grid), warn_of_shared=False)
            centres = _centres(grid, found.cells)
            zones = None if zones is None else PARTS["zones"].checked(zones, grid)
            scale = None if scale is None else PARTS["scale"].checked(scale, grid)
            terms = Terms.on_cells(Trend.checked(trend, grid), grid, found.cells, zones)
            basis = terms.at(found.cells)
        marginal = Marginal(log=log_base(log), transform=as_transform(transform, found.data))
        gaussian = marginal.of_data(found.data)
        values = found.means(gaussian)
        zones, scale = (
            np.ones(len(values)) if each is None else each[found.cells] for each in (zones, scale)
        )
        if not scale.all():
            named = name_rows(found.data.rows[scale[found.targets] == 0])
            raise InputError(
                f"scale is 0 at the data in {named}, so they say nothing of the kernel. Omit them."
            )
        rows = _rows(found, gaussian, nugget=nugget)
        return cls(centres, values, found.variances, basis.T.astype(float), zones, scale, terms, grid, rows)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def ndim(self) -> int:
        """The number of coordinates."""
        return self.centres.shape[1]

    def checked_kernel(self, kernel: Any) -> Kernel:
        """The argument `kernel`, if it can serve these sites."""
        if isinstance(kernel, dict):
            raise InputError("There is a kernel for each zone. Give one at a time, with that zone's data.")
        kernel = as_kernel(kernel)
        if self.grid is None:
            kernel.check(self.ndim)
        else:
            check_on(self.grid, kernel)
        return kernel

    @cached_property
    def directions(self) -> np.ndarray:
        """The directions on the map of the axes of `centres`, as columns."""
        if self.grid is None or self.ndim not in (2, 3):
            return np.eye(self.ndim)
        return self.grid.directions()[: self.ndim, : self.ndim]

    @cached_property
    def pairs(self) -> tuple[np.ndarray, ...]:
        """The first and the second place of each pair."""
        return np.triu_indices(len(self), 1)

    @cached_property
    def lags(self) -> np.ndarray:
        """The displacements (d, pairs)."""
        return np.array([axis[self.pairs[0]] - axis[self.pairs[1]] for axis in self.centres.T])

    @cached_property
    def residuals(self) -> np.ndarray:
        """The values less the trend's ordinary least-squares fit, over the scale."""
        orthonormal = np.linalg.qr(self.basis).Q
        return (self.values - orthonormal @ (orthonormal.T @ self.values)) / self.scale

    def in_axes(self, kernel: Kernel) -> Kernel:
        """The kernel for displacements along the axes of `centres`."""
        return kernel.in_axes(self.directions) if has_azimuth(kernel) else kernel

    def covariances(self, kernel: Kernel) -> tuple[np.ndarray, float]:
        """The kernel at each pair, and at 0 with its nugget. Zones and scale are left to the caller."""
        kernel = self.in_axes(kernel)
        values = np.empty(self.lags.shape[1])
        if len(self) > _MANY and all(isinstance(leaf, Scaled) for leaf in leaves(kernel)):
            kernel = map_leaves(lambda leaf: quickened(leaf, self.centres), kernel)
        for first in range(0, len(values), _CHUNK):
            values[first : first + _CHUNK] = kernel.evaluate(list(self.lags[:, first : first + _CHUNK]))
        return values, float(kernel.evaluate(list(np.zeros((self.ndim, 1))))[0] + kernel.nugget)

    def thinned(self, count: int) -> Self:
        """`count` of the sites, in small groups all over. Close pairs tell the nugget from the rest.

        The choice depends on the places alone, and not on the values. It keeps places that fix the trend.
        """
        if len(self) <= count:
            return self
        order = np.random.default_rng(0).permutation(len(self))
        groups = scipy.spatial.KDTree(self.centres).query(self.centres[order], _GROUP)[1].ravel()
        if needed := self.basis.shape[1]:
            groups = np.append(scipy.linalg.qr(self.basis.T, mode="r", pivoting=True)[1][:needed], groups)
        kept = groups[np.sort(np.unique(groups, return_index=True)[1])[: max(count, 2 * needed)]]
        return self._at(np.sort(kept))

    def informative(self) -> Self:
        """The sites without those whose error dwarfs the field's spread, and would swamp any plain mean.

        The field's variance is halved until it and the errors are clearly too small for the residuals.
        """
        noise = self.variances / self.scale**2
        least = np.sort(noise)[: self.terms.count + _GROUP][-1]  # enough sites stay to show a spread
        if noise.max() <= _VAGUE * least:
            return self
        variance = noise.max()
        while variance > max(least, 1e-12 * noise[noise > 0].min()):
            weights = 1 / np.sqrt(variance * self.scale**2 + self.variances)
            trend = self.basis @ np.linalg.lstsq(self.basis * weights[:, None], self.values * weights)[0]
            if np.mean((weights * (self.values - trend)) ** 2) > 2:
                break
            variance /= 2
        return self._at(np.flatnonzero(noise <= _VAGUE * variance))

    def _at(self, kept: np.ndarray) -> Self:
        names = ("centres", "values", "variances", "basis", "zones", "scale")
        return replace(self, rows=self.rows.at(kept), **{name: getattr(self, name)[kept] for name in names})

    def mean(self, coefficients: np.ndarray) -> np.ndarray | float:
        """The trend with these coefficients: a number if it is constant, else on the grid or at the data."""
        if self.terms.count == self.terms.constants <= 1:
            return float(coefficients.sum())
        values = self.terms.add_to(np.zeros((1, self.terms.size)), coefficients[None])[0]
        return values if self.grid is None else self.grid.unpack(values)


def _rows(found: Observations, gaussian: np.ndarray, *, nugget: bool) -> Rows:
    """The rows that the likelihood counts, with a warning if any share a place."""
    rows = Rows(found.targets, gaussian, found.data.error**2).without_copies()
    if not (shared := np.bincount(found.targets)[found.targets] > 1).any():
        return rows
    said = f"{shared.sum()} data that share points or cells ({name_rows(found.data.rows[shared])})"
    if nugget or np.bincount(rows.places, rows.variances == 0).max() < 2:
        warn(f"Took {said} as replicates. Their scatter beyond their errors counts towards any nugget.")
        return rows
    warn(
        f"Combined {said} into means, since exact data at one place cannot differ under a kernel with no "
        "nugget. Give it one. The log-likelihood of these means does not compare with that of all the rows."
    )
    return Rows(np.arange(len(found.cells)), found.means(gaussian), found.variances)


def _at_points(data: Data, drifts: list[np.ndarray]) -> tuple[Observations, np.ndarray]:
    """The observations and their places. Data that share a point and these drifts are one observation."""
    if (bad := ~np.isfinite(data.points).all(axis=1)).any():
        raise InputError(f"A coordinate is missing in {name_rows(data.rows[bad])}. Correct or remove it.")
    # A grid would show whether the data are meant to be 3-D. Here only the table can.
    if _GROUND.search(data.z_column) and _one_height_each(data.points):
        warn(
            f"The data are 3-D, since the column {data.z_column!r} was read as z, but no well has two "
            "heights. If it is the ground's elevation, give z=False (--data-z none). If not, give the grid."
        )
    keys, places = np.unique(np.column_stack([data.points, *drifts]), axis=0, return_inverse=True)
    points = keys[:, : data.points.shape[1]]
    return combined(data, Grid(len(points)), places.ravel(), by_box=False), points - points.min(axis=0)


def _one_height_each(points: np.ndarray) -> bool:
    return len(np.unique(points[:, :2], axis=0)) == len(np.unique(points, axis=0))


def _centres(grid: Domain, cells: np.ndarray) -> np.ndarray:
    """The places of these active cells, between which the kernel's distances count."""
    centres = grid.active_points(cells)
    # A grid's already count from its corner. A shift would change a fit's last digits, and so a case's id.
    return centres if grid.plain_cells().structured else centres - centres.min(axis=0)
