"""Eclipse's corner-point cells, whose corners slide along straight pillars."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.errors import InputError
from hpc_kle.geometry.base import Arrays, Geometry, Placement, ends, packed_faces, unpacked_faces
from hpc_kle.geometry.search import (
    RING,
    BoxIndex,
    Found,
    choose,
    hexahedron_volumes,
    in_polygons,
    in_stacks,
    in_unit_cube,
    unit_coordinates,
    unit_square,
)

_I, _J = RING
_NEAR = 0.25  # A point this share of a column's width outside its pillars may still be in one of its cells.
_NEAREST = 3  # This many of such a column's cells are tried, the nearest first.


class CornerPoints(Geometry):
    """The cells of the keywords COORD and ZCORN, which hold depths. The shape is (nx, ny, nz), with z up.

    A cell is the trilinear image of a cube, as in Ponting, Corner point geometry in reservoir simulation
    (1989). Its centre is the mean of its corners.
    """

    kind = "corner points"
    ndim = 3
    structured = True

    def __init__(
        self, shape: Sequence[int], coord: ArrayLike, zcorn: ArrayLike, placement: Placement | None = None
    ) -> None:
        self.shape = nx, ny, nz = tuple(map(int, shape))
        self.n_layers = nz
        self.placement = placement or Placement()
        if (np.size(coord), np.size(zcorn)) != (6 * (nx + 1) * (ny + 1), 8 * nx * ny * nz):
            raise InputError(f"COORD or ZCORN does not fit {nx} x {ny} x {nz} cells. Check the deck's sizes.")
        self.coord = np.asarray(coord, float).reshape(ny + 1, nx + 1, 2, 3)
        self.zcorn = np.asarray(zcorn, float).reshape(nz, 2, ny, 2, nx, 2)

    @cached_property
    def _axes(self) -> np.ndarray:
        """Two perpendicular unit rows in the deck's x and y. One follows I, and the other is on J's side."""
        middles = self.coord[..., :2].mean(axis=2)
        i, j = (np.nanmedian(np.diff(middles, axis=axis), axis=(0, 1)) for axis in (1, 0))
        x, y = i / np.hypot(*i) if i.any() else (1.0, 0.0)
        side = -1 if x * j[1] < y * j[0] else 1
        return np.array([[x, y], [-side * y, side * x]])

    @cached_property
    def frame(self) -> Placement:
        x_axis, y_axis = self._axes @ [self.placement.x_axis, self.placement.y_axis]
        return replace(self.placement, x_axis=x_axis, y_axis=y_axis)

    @cached_property
    def _pillars(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each column's pillars are at z = 0, and their slopes. Both are (columns, 4, 2)."""
        upper, lower = np.moveaxis(self.coord[..., :2] @ self._axes.T, 2, 0)
        heights = -self.coord[..., 2]
        rise = heights[..., :1] - heights[..., 1:]
        slopes = np.divide(upper - lower, rise, np.zeros_like(upper), where=rise != 0)
        i, j = np.indices(self.shape[:2]).reshape(2, -1, 1)
        return (upper - slopes * heights[..., :1])[j + _J, i + _I], slopes[j + _J, i + _I]

    @cached_property
    def _heights(self) -> np.ndarray:
        """The elevations of the corners, as (columns, nz from the base, lower and upper ring, 4)."""
        rings = self.zcorn[::-1, ::-1].transpose(4, 2, 0, 1, 3, 5)[..., _J, _I]
        return np.negative(rings, order="C").reshape(-1, self.n_layers, 2, 4)

    def corners(self, cells: np.ndarray) -> np.ndarray:
        z = self._heights.reshape(-1, 2, 4, 1)[cells]
        places, slopes = (array[cells // self.n_layers, None] for array in self._pillars)
        return np.concatenate([places + slopes * z, z], axis=-1)

    def centres(self) -> np.ndarray:
        places, slopes = self._pillars
        z = self._heights.mean(axis=2)
        plan = places.mean(axis=1)[:, None] + z @ slopes / 4
        return np.column_stack([plan.reshape(-1, 2), z.mean(axis=2).ravel()])

    def volumes(self) -> np.ndarray:
        volumes = np.abs(self.measured(lambda corners: hexahedron_volumes(corners.reshape(-1, 8, 3))))
        return np.where(np.diff(self._heights, axis=2).sum(axis=(2, 3)).ravel() > 0, volumes, 0.0)

    def levelled(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Level the layers, and also stand the pillars upright. A column's cells all get their mean plan."""
        centres, volumes = super().levelled(mask)
        active = mask.reshape(-1, self.n_layers)
        counted = active | ~active.any(axis=1, keepdims=True)
        for values in (centres[:, 0], centres[:, 1], volumes):
            values[:] = np.repeat(values.reshape(active.shape).mean(axis=1, where=counted), self.n_layers)
        return centres, volumes

    @cached_property
    def _index(self) -> tuple[BoxIndex, np.ndarray]:
        """An index of the columns, and the usual slope of the pillars.

        The index is of the plan that one sees along that slope, in which slanted columns still look small.
        """
        usual = np.nanmedian(self._pillars[1], axis=(0, 1))
        return BoxIndex(self._outlines(usual)), usual

    def _find(self, points: np.ndarray, mask: np.ndarray, layer: np.ndarray | None, slack: float) -> Found:
        if points.shape[1] == 2:
            return self._find_in_layers(
                points, mask, np.ones(len(points), int) if layer is None else layer, slack
            )
        index, usual = self._index
        places, slopes = self._pillars
        z = points[:, 2]
        owners, columns = index.containing(points[:, :2] - usual * z[:, None], slack)

        # Where does each point lie between a column's four pillars, at the point's own elevation?
        across = unit_square(places[columns] + slopes[columns] * z[owners, None, None], points[owners, :2])
        near = in_unit_cube(across, _NEAR)
        owners = owners[near]
        columns = columns[near]
        across = across[near]

        inside = in_unit_cube(across)
        cells, faces = self._stacks(columns[inside], across[inside])
        found = in_stacks(z, owners[inside], cells, faces, mask)
        if np.abs(slopes[columns] - slopes[columns, :1]).max(initial=0) > 1e-12:
            self._correct(found.cells, points, mask, owners, columns, across)
        return found

    def _stacks(
        self, columns: np.ndarray, across: np.ndarray
    ) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """The cells of these columns from the top down, and their tops and bottoms at the places `across`."""
        u, v = np.clip(across, 0, 1).T
        weights = np.column_stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v])
        heights = self._heights.reshape(len(self._heights), -1, 4)[columns] @ weights[..., None]
        cells = (columns[:, None] + 1) * self.n_layers - np.arange(1, self.n_layers + 1)
        return cells, (heights[:, ::-2, 0], heights[:, -2::-2, 0])

    def _correct(
        self,
        found: np.ndarray,
        points: np.ndarray,
        mask: np.ndarray,
        owners: np.ndarray,
        columns: np.ndarray,
        across: np.ndarray,
    ) -> None:
        """Move points that lie just outside the cells `found` to the cells that truly hold them.

        Between pillars that are not parallel, a cell's faces differ a little from those of its column.
        """
        doubtful = ((found < 0) | ~self._holds(found, points))[owners]
        owners = owners[doubtful]
        cells, (top, bottom) = self._stacks(columns[doubtful], across[doubtful])
        z = points[owners, 2:]
        distances = np.where(top > bottom, np.maximum(z - top, bottom - z), np.inf)
        nearest = np.take_along_axis(cells, np.argsort(distances, axis=1)[:, :_NEAREST], axis=1)
        owners = np.repeat(owners, nearest.shape[1])
        cells = nearest.ravel()
        holds = self._holds(cells, points[owners])
        better = choose(len(points), owners[holds], cells[holds], mask).cells
        np.copyto(found, better, where=better >= 0)

    def _holds(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return in_unit_cube(unit_coordinates(self.corners(cells).reshape(-1, 8, 3), points))

    def _find_in_layers(self, points: np.ndarray, mask: np.ndarray, layer: np.ndarray, slack: float) -> Found:
        """The cells whose outlines, halfway up, hold the points."""
        owners, columns = self._plan_index.containing(points, slack)
        cells = (columns + 1) * self.n_layers - layer[owners]
        inside = in_polygons(self.corners(cells).mean(axis=1)[..., :2], points[owners], slack)
        return choose(len(points), owners[inside], cells[inside], mask)

    @cached_property
    def _plan_index(self) -> BoxIndex:
        return BoxIndex(self._outlines(np.zeros(2)))

    def _outlines(self, slope: np.ndarray) -> np.ndarray:
        """The box around each column, in the plan that one sees along `slope`."""
        places, slopes = self._pillars
        z = self._heights.reshape(len(self._heights), -1)
        rings = [
            places + (slopes - slope) * end.reduce(z, axis=1)[:, None, None] for end in (np.fmin, np.fmax)
        ]
        return ends(np.stack(rings, axis=1))

    def _arrays(self) -> Arrays:
        return {"coord": self.coord, **packed_faces(self.zcorn[:, 0], self.zcorn[:, 1])}

    @classmethod
    def restored(cls, arrays: Arrays, header: Mapping[str, Any], placement: Placement) -> Geometry:
        nx, ny, nz = header["shape"]
        zcorn = np.broadcast_to(np.stack(unpacked_faces(arrays), axis=1), (nz, 2, ny, 2, nx, 2))
        return cls((nx, ny, nz), arrays["coord"], zcorn, placement)
