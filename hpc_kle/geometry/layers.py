"""Upright prisms with flat tops and bottoms, as MODFLOW's cells and Eclipse's block-centred ones are."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.errors import InputError
from hpc_kle.geometry.base import Arrays, Geometry, Placement, packed_faces, unpacked_faces
from hpc_kle.geometry.plans import Polygons, Rectangles, restored_plan
from hpc_kle.geometry.search import Found, choose, in_stacks


class Layers(Geometry):
    """Layers over one `plan`. The shape is (nx, ny, nz) on rectangles, and (nlay, ncpl) on polygons.

    `top` and `bottom` are the elevations of the cells in the model's order: (nlay, nrow, ncol) or
    (nlay, ncpl), from the top layer down. A gap between two cells is a confining bed. A cell whose top is not
    above its bottom is pinched out, and holds no point. Without elevations there is one layer, in 2-D.
    """

    kind = "layers"

    def __init__(
        self,
        plan: Rectangles | Polygons,
        top: ArrayLike | None = None,
        bottom: ArrayLike | None = None,
        placement: Placement | None = None,
    ) -> None:
        self.plan = plan
        self.placement = placement or Placement()
        self.structured = isinstance(plan, Rectangles)
        self.north_first = plan.north_first
        self.ndim = 2 if top is None or bottom is None else 3
        faces: tuple[Any, Any] = (1.0, 0.0) if self.ndim == 2 else (top, bottom)
        try:
            self._top, self._bottom, _ = np.broadcast_arrays(
                *(np.array(face, float) for face in faces), np.empty((1, *plan.shape[::-1]), bool)
            )
        except ValueError:
            raise InputError(
                f"The model's tops and bottoms, of shapes {np.shape(faces[0])} and {np.shape(faces[1])}, do "
                f"not fit its layers of shape {plan.shape[::-1]}. Check the model's files."
            ) from None
        self.n_layers = len(self._top)
        self.shape = (*plan.shape, self.n_layers) if self.structured else (self.n_layers, *plan.shape)

    @cached_property
    def faces(self) -> np.ndarray:
        """The bottom and the top of each cell, as (2, n)."""
        return np.array([self.from_model(face).ravel() for face in (self._bottom, self._top)])

    def _columns(self, cells: np.ndarray) -> np.ndarray:
        """The cells of the plan that these cells lie under."""
        return cells // self.n_layers if self.structured else cells % self.plan.shape[0]

    def _cells(self, columns: np.ndarray, layer: np.ndarray) -> np.ndarray:
        if self.structured:
            return (columns + 1) * self.n_layers - layer
        return (layer - 1) * self.plan.shape[0] + columns

    def layers(self) -> np.ndarray:
        return super().layers() if self.structured else 1 + np.arange(self.size) // self.plan.shape[0]

    def centres(self) -> np.ndarray:
        plan = self.plan.centres()[self._columns(np.arange(self.size))]
        return np.column_stack([plan, self.faces.mean(axis=0)])[:, : self.ndim]

    def areas(self) -> np.ndarray:
        return self.plan.areas()[self._columns(np.arange(self.size))]

    def volumes(self) -> np.ndarray:
        return self.areas() * np.maximum(self.faces[1] - self.faces[0], 0)

    def corners(self, cells: np.ndarray) -> np.ndarray:
        rings = self.plan.rings(self._columns(cells))[:, None]
        if self.ndim == 2:
            return rings
        corners = np.empty((len(cells), 2, rings.shape[2], 3))
        corners[..., :2] = rings
        corners[..., 2] = self.faces[:, cells].T[..., None]
        return corners

    def _find(self, points: np.ndarray, mask: np.ndarray, layer: np.ndarray | None, slack: float) -> Found:
        owners, columns = self.plan.containing(points[:, :2], slack)
        if points.shape[1] == 2:
            cells = self._cells(columns, np.ones_like(owners) if layer is None else layer[owners])
            return choose(len(points), owners, cells, mask)
        cells = self._cells(columns[:, None], np.arange(1, self.n_layers + 1))
        return in_stacks(points[:, 2], owners, cells, (self.faces[1][cells], self.faces[0][cells]), mask)

    def _arrays(self) -> Arrays:
        return {**self.plan.arrays(), **packed_faces(self._top, self._bottom)}

    @classmethod
    def restored(cls, arrays: Arrays, header: Mapping[str, Any], placement: Placement) -> Geometry:
        top, bottom = unpacked_faces(arrays) if header["ndim"] == 3 else (None, None)
        return cls(restored_plan(arrays, header["north_first"]), top, bottom, placement)


class Prisms(Layers):
    """Cells that each have a polygon of their own, as in MODFLOW's DISU. The shape is (nodes,).

    `layer` counts from 1 at the top. By default it is 1 plus the number of cells above a cell's centre.
    """

    kind = "prisms"

    def __init__(
        self,
        polygons: Polygons,
        top: ArrayLike,
        bottom: ArrayLike,
        placement: Placement | None = None,
        layer: ArrayLike | None = None,
    ) -> None:
        super().__init__(polygons, np.ravel(top), np.ravel(bottom), placement)
        self.shape = polygons.shape
        self._layer = self._ranks() if layer is None else np.array(layer, int).reshape(self.shape)
        self.n_layers = int(self._layer.max())

    def _ranks(self) -> np.ndarray:
        centres = self.centres()
        ranks = np.ones(self.size, int)
        for block in np.array_split(np.flatnonzero(np.isfinite(centres).all(axis=1)), 1 + self.size // 2**13):
            # A centre may lie on the edges of smaller cells. A small step takes it into just one of them.
            step = 1e-5 * np.ptp(self.plan.rings(block), axis=1) * (1, 0.618)
            owners, others = self.plan.containing(centres[block, :2] + step, 0.0)
            above = centres[others, 2] > centres[block[owners], 2]
            ranks[block] += np.bincount(owners[above], minlength=len(block))
        return ranks

    def layers(self) -> np.ndarray:
        return self._layer

    def _find(self, points: np.ndarray, mask: np.ndarray, layer: np.ndarray | None, slack: float) -> Found:
        owners, cells = self.plan.containing(points[:, :2], slack)
        if points.shape[1] == 2:
            wanted = self._layer[cells] == (1 if layer is None else layer[owners])
            return choose(len(points), owners[wanted], cells[wanted], mask)
        bottom, top = self.faces[:, cells, None]
        return in_stacks(points[:, 2], owners, cells[:, None], (top, bottom), mask)

    def _arrays(self) -> Arrays:
        return {**super()._arrays(), "layer": self._layer}

    @classmethod
    def restored(cls, arrays: Arrays, header: Mapping[str, Any], placement: Placement) -> Geometry:
        polygons = Polygons(arrays["vertices"], arrays["corners"], arrays.get("centres"))
        return cls(polygons, arrays["top"], arrays["bottom"], placement, arrays["layer"])
