"""The data as a kernel sees them: one Gaussian value for each place, at the distances that `solve` uses."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from hpc_kle.data import Data, Observations, combined, name_rows, observe
from hpc_kle.domain import Domain, check_domain
from hpc_kle.errors import InputError, warn
from hpc_kle.grid import Grid
from hpc_kle.kernels.base import Kernel, as_kernel, check_on, has_azimuth, leaves, map_leaves
from hpc_kle.kernels.interpolating import quickened
from hpc_kle.kernels.scaled import Scaled
from hpc_kle.marginal import Marginal, log_base
from hpc_kle.model import PARTS
from hpc_kle.transform_text import as_transform
from hpc_kle.trend import Terms, Trend

_GROUP = 4  # Thinning keeps data in groups of so many neighbours.
_CHUNK = 2**15  # pairs that are evaluated at a time, so that the work stays in the cache
_MANY = 400  # places, above which a slow kernel is worth interpolating
_GROUND = re.compile("elev|alt|height", re.IGNORECASE)  # names that may mean the land surface


@dataclass(frozen=True, eq=False)
class Sites:
    """n places with data. Their pairs are in the order of SciPy's `pdist`.

    `centres` (n, d) count along the grid's own axes, or along the map's if there is no `grid`. `variances`
    are those of the values' errors. `basis` (n, p) holds the trend's `terms` at the places.
    """

    centres: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    basis: np.ndarray
    zones: np.ndarray
    scale: np.ndarray
    terms: Terms
    grid: Domain | None

    @classmethod
    def checked(
        cls, data: Any, grid: Any, log: Any, transform: Any, trend: Any, zones: Any, scale: Any
    ) -> Self:
        """The sites for these arguments of `fit`, or an InputError."""
        if not isinstance(data, Data):
            raise InputError(f"data is a {type(data).__name__}. Use Data(points, values) or read_data(path).")
        trend = [] if trend is None else trend
        if grid is None:
            if data.layer is not None or zones is not None or scale is not None:
                raise InputError("Layers, zones and a scale lie on a model's cells. Give the grid too.")
            found, centres = _at_points(data)
            terms = Terms.at_points(Trend.checked(trend, len(data)), data.points)
            basis = np.array([found.means(row) for row in terms.at()]).reshape(-1, len(centres))
        else:
            found = observe(data, check_domain(grid))
            centres = _centres(grid, found.cells)
            zones = None if zones is None else PARTS["zones"].checked(zones, grid)
            scale = None if scale is None else PARTS["scale"].checked(scale, grid)
            terms = Terms.on_cells(Trend.checked(trend, grid), grid, found.cells, zones)
            basis = terms.at(found.cells)
        marginal = Marginal(log=log_base(log), transform=as_transform(transform, found.data))
        values = found.means(marginal.of_data(found.data))
        zones, scale = (
            np.ones(len(values)) if each is None else each[found.cells] for each in (zones, scale)
        )
        if not scale.all():
            rows = name_rows(found.data.rows[scale[found.targets] == 0])
            raise InputError(
                f"scale is 0 at the data in {rows}, so they say nothing of the kernel. Omit them."
            )
        return cls(centres, values, found.variances, basis.T.astype(float), zones, scale, terms, grid)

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
        kept = np.sort(groups[np.sort(np.unique(groups, return_index=True)[1])[: max(count, 2 * needed)]])
        names = ("centres", "values", "variances", "basis", "zones", "scale")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def mean(self, coefficients: np.ndarray) -> np.ndarray | float:
        """The trend with these coefficients: a number if it is constant, else on the grid or at the data."""
        if self.terms.count == self.terms.constants <= 1:
            return float(coefficients.sum())
        values = self.terms.add_to(np.zeros((1, self.terms.size)), coefficients[None])[0]
        return values if self.grid is None else self.grid.unpack(values)


def _at_points(data: Data) -> tuple[Observations, np.ndarray]:
    """The observations and their places. Data at one point are combined, as those in one cell would be."""
    if (bad := ~np.isfinite(data.points).all(axis=1)).any():
        raise InputError(f"A coordinate is missing in {name_rows(data.rows[bad])}. Correct or remove it.")
    # A grid would show whether the data are meant to be 3-D. Here only the table can.
    if _GROUND.search(data.z_column) and _one_height_each(data.points):
        warn(
            f"The data are 3-D, since the column {data.z_column!r} was read as z, but no well has two "
            "heights. If it is the ground's elevation, give z=False (--data-z none). If not, give the grid."
        )
    points, places, counts = np.unique(data.points, axis=0, return_inverse=True, return_counts=True)
    if (shared := counts[places.ravel()] > 1).any():
        warn(
            f"Combined {shared.sum()} data that share points, as means weighted by their errors: "
            f"{name_rows(data.rows[shared])}."
        )
    return combined(data, Grid(len(points)), places.ravel(), by_box=False), points - points.min(axis=0)


def _one_height_each(points: np.ndarray) -> bool:
    return len(np.unique(points[:, :2], axis=0)) == len(np.unique(points, axis=0))


def _centres(grid: Domain, cells: np.ndarray) -> np.ndarray:
    """The places of these active cells, between which the kernel's distances count."""
    centres = grid.active_points(cells)
    return centres - centres.min(axis=0)
