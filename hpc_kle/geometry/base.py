"""What every kind of geometry can do, and how a model is placed on the map."""

import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.errors import InputError
from hpc_kle.geometry.search import Found, signed_areas, unit_coordinates, unit_square

Arrays = Mapping[str, np.ndarray]

_CELLS_AT_ONCE = 2**14
_POINTS_AT_ONCE = 2**13
_VALUES_AT_ONCE = 2**21  # This limits the points further, since each needs a value for every layer.


@dataclass(frozen=True)
class Placement:
    """Where a model lies: its point (x, y) is at  origin + factor * (x * x_axis + y * y_axis)  on the map.

    The axes are unit vectors, and may be a mirror image of the map's. `factor` is the length of the model's
    unit in the map's unit, and `unit` is the name of the model's. Elevations keep the model's unit.
    """

    origin: Sequence[float] = (0.0, 0.0)
    x_axis: Sequence[float] = (1.0, 0.0)
    y_axis: Sequence[float] = (0.0, 1.0)
    factor: float = 1.0
    unit: str = ""

    def __post_init__(self) -> None:
        for name in ("origin", "x_axis", "y_axis"):
            object.__setattr__(self, name, tuple(float(value) + 0.0 for value in getattr(self, name)))
        object.__setattr__(self, "factor", float(self.factor))
        if not (np.isfinite([*self.origin, *self.matrix.flat]).all() and np.linalg.det(self.matrix)):
            raise InputError(f"The model cannot be put on the map by {self}. Check its origin and axes.")

    @classmethod
    def turned(cls, origin: Sequence[float], degrees: float, factor: float = 1.0, unit: str = "") -> Self:
        """The placement of a model that is turned counter-clockwise about its origin."""
        cos = math.cos(math.radians(degrees))
        sin = math.sin(math.radians(degrees))
        return cls(origin, (cos, sin), (-sin, cos), factor, unit)

    @property
    def matrix(self) -> np.ndarray:
        """The steps on the map, as rows, for one unit of the model's x and of its y."""
        return self.factor * np.array([self.x_axis, self.y_axis])

    def to_map(self, points: np.ndarray) -> np.ndarray:
        """The model's points (..., d) on the map."""
        plan = slice(min(2, points.shape[-1]))
        result = np.array(points, float)
        result[..., plan] = points[..., plan] @ self.matrix[plan, plan] + self.origin[plan]
        return result

    def to_model(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `to_map`."""
        plan = slice(min(2, points.shape[-1]))
        result = np.array(points, float)
        result[..., plan] = (points[..., plan] - self.origin[plan]) @ np.linalg.inv(self.matrix[plan, plan])
        return result


class Geometry(ABC):
    """The cells of a domain of this `shape`. A cell's number is its flat index into that shape.

    Arrays have a row for each cell. Those of inactive cells may hold anything, as the model's files do.
    Lengths are in the model's unit and along the axes of `frame`, unless a method says "on the map".
    """

    kind: ClassVar[str]
    shape: tuple[int, ...]
    ndim: int
    placement = Placement()
    n_layers = 0  # It is 0 if the cells are not in layers.
    structured = False  # whether the axes of `shape` are x, y and z, and the cells are hexahedra along them
    north_first = False  # whether a structured model counts its rows from the highest y, as MODFLOW does
    has_corners = True  # whether `corners` gives lines in 1-D, polygons in 2-D and solids in 3-D

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def frame(self) -> Placement:
        """The placement of the axes along which the kernel's distances are measured."""
        return self.placement

    @abstractmethod
    def centres(self) -> np.ndarray:
        """The centres (n, ndim)."""

    @abstractmethod
    def volumes(self) -> np.ndarray:
        """The lengths, areas or volumes (n,)."""

    @abstractmethod
    def corners(self, cells: np.ndarray) -> np.ndarray:
        """The corners of some cells, as rings (k, rings, corners, ndim).

        A solid has a lower and an upper ring, and any other cell has one. Short rings repeat their last
        corner. So the upper ring of a tetrahedron or a pyramid is all one point.
        """

    @abstractmethod
    def _find(self, points: np.ndarray, mask: np.ndarray, layer: np.ndarray | None, slack: float) -> Found:
        """`find` for finite points in `frame`. Their round-off is at most `slack`."""

    def find(self, points: np.ndarray, mask: np.ndarray, layer: np.ndarray | None = None) -> Found:
        """The cell of each point (P, ndim) on the map, or of each point (P, 2) in its `layer`, from 1.

        Where cells touch or overlap, one that is active in `mask` is preferred.
        """
        found = Found(np.full(len(points), -1), np.full(len(points), np.nan))
        finite = np.flatnonzero((np.abs(points) < 1e100).all(axis=1))
        flat = mask.ravel()
        step = min(_POINTS_AT_ONCE, 1 + _VALUES_AT_ONCE // max(1, self.n_layers))
        for rows in np.split(finite, range(step, len(finite), step)):
            local = self.frame.to_model(points[rows])
            layers = None if layer is None else layer[rows]
            found.cells[rows], found.beyond[rows] = self._find(local, flat, layers, self._slack)
        return found

    @cached_property
    def _slack(self) -> float:
        """The round-off in a point of the model whose coordinates were given on the map."""
        sample = np.abs(self.corners(np.linspace(0, self.size - 1, 50).astype(int))[..., :2])
        typical = np.median(np.nan_to_num(sample).max(axis=(1, 2, 3)))
        return float(
            16 * np.finfo(float).eps * (np.abs(self.frame.origin).max() / self.frame.factor + 2 * typical)
        )

    def places(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Points on the map, in `cells` of a structured model, in units where cell i spans i to i + 1."""
        local = self.frame.to_model(points)
        corners = self.corners(cells)
        within = np.full((len(points), 3), 0.5)
        if points.shape[1] == 3:
            within[:] = unit_coordinates(corners.reshape(-1, 8, 3), local)
        else:
            within[:, :2] = unit_square(corners.mean(axis=1)[..., :2], local)
        # A cell's centre must come out as exactly a half, whatever the round-off in the map's coordinates.
        within = np.nan_to_num(within, nan=0.5).clip(0, 1)
        within[np.abs(within - 0.5) < 1e-7] = 0.5
        return np.column_stack(np.unravel_index(cells, self.shape)) + within

    def points(self) -> np.ndarray:
        """The centres on the map."""
        return self.frame.to_map(self.centres())

    def areas(self) -> np.ndarray:
        """The areas in plan, halfway up each cell."""
        return self.measured(lambda corners: np.abs(signed_areas(corners.mean(axis=1)[..., :2])))

    def layers(self) -> np.ndarray:
        """Each cell's layer, from 1 at the top."""
        return self.n_layers - np.arange(self.size) % self.n_layers

    def levelled(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centres and volumes if all layers were level, and of the mean thickness of the active cells."""
        if not self.n_layers or self.ndim < 3:
            return self.centres(), self.volumes()
        active = mask.ravel()
        centres = self.centres()
        areas = self.areas()
        usable = active & (areas > 0)
        thickness = np.mean(self.volumes()[usable] / areas[usable])
        heights = -thickness * self.layers()
        centres[:, 2] = heights + np.mean((centres[:, 2] - heights)[active])
        return centres, areas * thickness

    def measured(
        self, measure: Callable[[np.ndarray], np.ndarray], cells: np.ndarray | None = None
    ) -> np.ndarray:
        """Apply `measure` to the corners of these cells, or of all. It is given a few cells at a time."""
        cells = np.arange(self.size) if cells is None else cells
        blocks = np.split(cells, range(_CELLS_AT_ONCE, len(cells), _CELLS_AT_ONCE))
        with np.errstate(all="ignore"):
            return np.concatenate([measure(self.corners(block)) for block in blocks])

    def spans(self, cells: np.ndarray) -> np.ndarray:
        """The lowest and the highest coordinates of some cells on the map, as (k, 2, ndim)."""
        return self.measured(lambda corners: ends(self.frame.to_map(corners)), cells)

    def bounds(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest coordinates of the active cells on the map."""
        spans = self.spans(np.flatnonzero(mask))
        return np.fmin.reduce(spans[:, 0]), np.fmax.reduce(spans[:, 1])

    def directions(self) -> np.ndarray:
        """The orthonormal 3 x 3 matrix whose columns are the directions of `frame`'s axes on the map."""
        x, y = self.frame.x_axis
        side = np.sign(np.linalg.det(self.frame.matrix))
        return np.array([[x, -side * y, 0], [y, side * x, 0], [0, 0, 1]]) + 0.0

    def model_order(self) -> np.ndarray:
        """The numbers of the cells, in the order of the model's own arrays."""
        numbers = np.arange(self.size)
        if not self.structured:
            return numbers
        return numbers.reshape(self.shape).T[::-1, :: -1 if self.north_first else 1].ravel()

    def from_model(self, values: ArrayLike) -> np.ndarray:
        """One of the model's own arrays, on `shape`."""
        flat = np.ravel(values)
        result = np.empty(self.size, flat.dtype)
        result[self.model_order()] = flat
        return result.reshape(self.shape)

    def _arrays(self) -> Arrays:
        """The arrays from which `restored` makes the geometry again."""
        raise NotImplementedError

    @classmethod
    def restored(cls, arrays: Arrays, header: Mapping[str, Any], placement: Placement) -> "Geometry":
        """The geometry that gave these arrays and this header."""
        raise NotImplementedError

    @cached_property
    def _packed(self) -> Arrays:
        return self._arrays()

    @cached_property
    def digest(self) -> str:
        """A hash of all that is stored."""
        content = hashlib.sha256(self._header().encode())
        for name, array in sorted(self._packed.items()):
            content.update(f"{name}{array.shape}{array.dtype.str}".encode() + array.tobytes())
        return content.hexdigest()

    def _header(self) -> str:
        header = {name: getattr(self, name) for name in HEADER}
        return json.dumps(
            {"kind": self.kind, **header, "placement": asdict(self.placement), "frame": asdict(self.frame)}
        )

    def stored(self) -> dict[str, Any]:
        """The attributes and arrays that a file holds of the geometry, by name."""
        arrays = {f"geometry_{name}": array for name, array in self._packed.items()}
        return {"geometry": self._header(), "geometry_digest": self.digest, **arrays}

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the search indexes, and other large things that are made on demand."""
        made = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in made - {"digest"}}


HEADER = ("shape", "ndim", "n_layers", "structured", "north_first")


def ends(corners: np.ndarray) -> np.ndarray:
    """The lowest and the highest coordinates (k, 2, d) among the corners (k, ..., d) of each cell."""
    each = np.moveaxis(
        corners.reshape(len(corners), math.prod(corners.shape[1:-1]), corners.shape[-1]), 1, 0
    ).copy()
    return np.stack([each.min(axis=0), each.max(axis=0)], axis=1)


def packed_faces(top: np.ndarray, bottom: np.ndarray) -> dict[str, np.ndarray]:
    """The tops and bottoms of layers, whose first axis is the layer, in as few numbers as can hold them.

    Most layers start where the one above ends, and then only the first top is kept.
    """
    faces = {
        "top": top[:1] if np.array_equal(top[1:], bottom[:-1], equal_nan=True) else top,
        "bottom": bottom,
    }
    for name, values in faces.items():
        first = values[(slice(None), *[slice(1)] * (values.ndim - 1))]
        faces[name] = np.ascontiguousarray(first if (values == first).all() else values)
    return faces


def unpacked_faces(arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The tops and bottoms that `packed_faces` was given. Level layers may come back as one number each."""
    top, bottom = np.broadcast_arrays(arrays["top"], arrays["bottom"])
    return (np.concatenate([top[:1], bottom[:-1]]) if len(arrays["top"]) == 1 else top), bottom
