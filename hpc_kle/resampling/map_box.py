"""The box on the map that stands for a model's true cells, where a format needs equal ones.

A grid's own box will not always do. Its lengths are in the model's unit, which need not be the map's, and the
box of a mirrored model is not on the map at all.
"""

import math
from typing import NamedTuple

import numpy as np

from hpc_kle.domain import Domain
from hpc_kle.geometry.coordinates import map_coordinates
from hpc_kle.geometry.search import RING
from hpc_kle.grid import Grid

_SAMPLE = 10_000  # The box is fitted to the corners of at most this many cells.
_NO_BETTER = 0.02  # A fitted box replaces the grid's own only if it fits better by this share of a cell.
_EXACT = 1e-6  # A box is exact if its misfit is below this share of a cell.


class MapBox(NamedTuple):
    """A grid with no true cells, whose x and y are in the map's unit.

    If `mirrored`, its second axis runs against the model's. `misfit` is the furthest that a true cell lies
    from its place in the box, in cells, along each axis.
    """

    grid: Grid
    mirrored: bool
    misfit: np.ndarray

    @property
    def exact(self) -> bool:
        """Whether each true cell is the cell of the box that has the same index."""
        return not self.mirrored and bool(self.misfit.max() < _EXACT)

    def arranged(self, field: np.ndarray) -> np.ndarray:
        """A field on the model's cells as one on the box."""
        return field[:, ::-1] if self.mirrored else field


def map_box(grid: Domain) -> MapBox | None:
    """The box that fits the active cells best in plan, by least squares. Its z is that of the grid's own.

    A mesh has no such box.
    """
    if not isinstance(grid, Grid):
        return None
    geometry = grid.geometry
    ndim = grid.ndim
    if geometry is None or ndim < 2:
        return MapBox(grid, False, np.zeros(ndim))
    active = np.flatnonzero(grid.mask)
    frame = geometry.frame
    sample = active[np.linspace(0, len(active) - 1, min(len(active), _SAMPLE)).astype(int)]
    steps = np.array([(i, j, k) for k in (0, 1) for i, j in RING.T])[: 4 * (geometry.ndim - 1), :ndim]
    indices = np.argwhere(grid.mask)
    places = np.vstack([*(indices[np.searchsorted(active, sample)] + steps[:, None]), indices + 0.5])
    corners = geometry.corners(sample).reshape(len(sample), len(steps), -1).swapaxes(0, 1)
    points = np.vstack([*corners, geometry.centres()[active]])[:, :ndim]
    known = np.isfinite(points).all(axis=1)
    places = places[known]
    points = points[known]

    def with_misfit(box: Grid, mirrored: bool) -> MapBox:
        own = places.copy()
        own[:, 1] = grid.shape[1] - own[:, 1] if mirrored else own[:, 1]
        errors = (map_coordinates(box, own) - frame.to_map(points)) @ box.directions()[:ndim, :ndim]
        return MapBox(box, mirrored, np.abs(errors).max(axis=0) / box.spacing)

    own = with_misfit(grid.with_geometry(None), False)
    mirrored = bool(np.linalg.det(frame.matrix) < 0)
    (dx, x), (dy, y) = (np.polyfit(places[:, axis], points[:, axis], 1) for axis in (0, 1))
    corner = frame.to_map(np.array([x, y + mirrored * dy * grid.shape[1]]))
    spacing = [float(f"{abs(step) * frame.factor:.10g}") for step in (dx, dy)]
    box = Grid(
        grid.shape,
        spacing=(*spacing, *grid.spacing[2:]),
        origin=(*corner.round(8 - math.floor(math.log10(min(spacing)))), *grid.origin[2:]),
        mask=grid.mask[:, ::-1] if mirrored else grid.mask,
        rotation=round(math.degrees(math.atan2(frame.x_axis[1], frame.x_axis[0])), 10),
        crs=grid.crs,
    )
    fitted = with_misfit(box, mirrored)
    return fitted if mirrored or fitted.misfit[:2].max() < own.misfit[:2].max() - _NO_BETTER else own
