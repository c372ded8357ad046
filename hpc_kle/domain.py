"""What all kinds of cells have in common, and the checks of arrays that lie on them."""

import copy
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.arrays import as_array, numbers, on_cells
from hpc_kle.errors import InputError, listed, number
from hpc_kle.geometry.base import Geometry
from hpc_kle.geometry.search import Found

if TYPE_CHECKING:
    from hpc_kle.grid import Grid


def layer_numbers(layer: Any, count: int) -> np.ndarray:
    """The argument `layer` as a whole number from 1 for each of `count` points."""
    values = np.atleast_1d(numbers("layer", layer).squeeze())
    if values.shape not in ((1,), (count,)):
        raise InputError(
            f"layer has shape {values.shape}. Give one number, or one for each of {count} points."
        )
    if (bad := ~((values >= 1) & (values < 2**31) & (values == np.rint(values)))).any():
        raise InputError(
            f"layer holds {listed([f'{value:g}' for value in np.unique(values[bad])])}. Give each point a "
            "whole number, counting from 1 at the top as model files do."
        )
    return np.broadcast_to(values, count).astype(int)


def _checked_mask(mask: ArrayLike, grid: "Domain") -> np.ndarray:
    shape = grid.shape
    values = on_cells("mask", mask.filled(False) if isinstance(mask, np.ma.MaskedArray) else mask, grid)
    if values.shape != shape:
        hint = " Axis 0 is x: transpose the mask." if values.shape == shape[::-1] else " Make them agree."
        raise InputError(f"The mask has shape {values.shape}, but the grid has shape {shape}.{hint}")
    if values.dtype != bool and not (values.dtype.kind in "iuf" and ((values == 0) | (values == 1)).all()):
        raise InputError(
            f"The mask holds {values.dtype} values other than 0 and 1. "
            "Pass booleans that say which cells are active, such as `array > 0`."
        )
    if not values.any():
        raise InputError("The mask has no active cell. True marks an active cell: is the mask inverted?")
    result = np.array(values, dtype=bool, order="C")
    result.flags.writeable = False
    return result


class Domain(ABC):
    """An array of cells, of which `mask` picks the active ones. It does not assume that cells are equal.

    A field is an array of this `shape`. A vector holds the active cells alone, as `field[mask]` does. The
    methods after `to_modflow` serve the package itself, and are no part of its public interface.

    A domain that was read from a model has that model's true cells as its `geometry`. They place points,
    and have no say in the distances between cells.
    """

    default_tol: float
    crs: str | None = None
    geometry: Geometry | None = None
    weights: np.ndarray | None = None  # each active cell's volume over their mean, unless all are equal

    def __init__(self, shape: tuple[int, ...], mask: ArrayLike, crs: str | None) -> None:
        self.shape = shape
        self.mask = np.broadcast_to(True, shape)  # the cells must be known before a mask is placed on them
        self.n_active = self.mask.size
        self.mask = _checked_mask(mask, self)
        self.n_active = int(np.count_nonzero(self.mask))
        if crs is not None:
            self.crs = str(crs)

    @property
    @abstractmethod
    def ndim(self) -> int:
        """The number of coordinates of a point."""

    @property
    @abstractmethod
    def cell_volume(self) -> float:
        """The mean length, area or volume of the active cells."""

    def unpack(self, values: ArrayLike) -> np.ndarray:
        """Put values of the active cells on the grid.

        Parameters
        ----------
        values : array (..., n_active)
            In the order of `array[mask]`.

        Returns
        -------
        ndarray (..., *shape)
            With NaN at the inactive cells.

        Raises
        ------
        InputError
            If the last axis has another length.
        """
        values = as_array("values", values, last="cell")
        if values.shape[-1:] != (self.n_active,):
            raise InputError(
                f"The values have shape {values.shape}, but the last axis must hold one for each of "
                f"the {self.n_active} active cells."
            )
        result = np.full(values.shape[:-1] + self.shape, np.nan, dtype=np.result_type(values, np.float32))
        flat = self.mask.ravel()
        for target, row in zip(result.reshape(-1, flat.size), values.reshape(-1, self.n_active), strict=True):
            target[flat] = row
        return result

    def points(self) -> np.ndarray:
        """The true centre of each cell on the map, as an array (*shape, ndim)."""
        return self.true_cells().points()[:, : self.ndim].reshape(*self.shape, self.ndim)

    def locate(self, points: ArrayLike, layer: ArrayLike | None = None) -> np.ndarray:
        """Find the cell that holds each point.

        Parameters
        ----------
        points : array (P, ndim), or pandas columns
            On the map, with z as an elevation in the model's unit. In 1-D, (P,) will do.
        layer : int or array (P,), optional
            Each point's layer, from 1 at the top. The points then have only x and y.

        Returns
        -------
        ndarray (P,) of int
            Each point's cell, active or not, as a flat index into `shape`. It is -1 where there is none.

        Raises
        ------
        InputError
            If the points have the wrong number of coordinates, or there is no such layer.
        """
        rows = numbers("points", points)
        if rows.ndim < 2:
            rows = rows.reshape((-1, 1) if self.ndim == 1 else (1, -1))
        if rows.ndim > 2:
            raise InputError(f"points has shape {rows.shape}. Reshape it to a row for each point.")
        if layer is None and self.needs_height(rows):
            raise InputError("The points are 2-D, but the grid is 3-D. Give z too, or layer= in its place.")
        return self.find(rows, "The points", None if layer is None else layer_numbers(layer, len(rows))).cells

    def to_modflow(self, values: ArrayLike, fill: float = 0) -> np.ndarray:
        """Put fields in MODFLOW's order, as FloPy takes them.

        Parameters
        ----------
        values : array (..., *shape)
            Fields, or `mask` for an IDOMAIN. Inactive cells are ignored, whatever they hold.
        fill : float
            The value at the inactive cells.

        Returns
        -------
        ndarray (..., nlay, nrow, ncol)
            A new array, with layers from the top and rows from the highest y. A 2-D grid is one layer, and
            a 1-D grid is one row. A DISV model gives (..., nlay, ncpl), and any other mesh (..., nodes).
            Integers and booleans give integers, if `fill` is whole.

        Raises
        ------
        InputError
            If the grid has over three axes, or the values do not fit it or are not finite at an active cell.
        """
        if self.ndim > 3:
            raise InputError(f"The grid has {self.ndim} axes, but MODFLOW has 3. Solve on at most three.")
        fields = on_cells("values", values, self)
        if fields.dtype.kind not in "biuf" or fields.shape[-len(self.shape) :] != self.shape:
            raise InputError(
                f"The values are {fields.dtype} of shape {fields.shape}, but must be real numbers whose "
                f"shape ends in {self.shape}. Axis 0 is x, and grid.unpack puts active cells on the grid."
            )
        if (self.mask & ~np.isfinite(fields)).any():
            raise InputError("A field is NaN, infinite or masked at an active cell. Give each one a value.")
        fill = fill if isinstance(fill, float) and math.isnan(fill) else number("fill", fill)
        kind = (values if isinstance(values, np.ndarray) else fields).dtype.kind  # masked integers stay whole
        dtype = int if kind != "f" and fill.is_integer() else float
        filled = np.where(self.mask, fields, np.array(fill, dtype)).astype(dtype, copy=False)
        arranged = filled.reshape(fields.shape[: -len(self.shape)] + self.model_shape())
        if self.true_cells().structured:
            arranged = arranged[..., ::-1, ::-1].swapaxes(-1, -3)
        return np.ascontiguousarray(arranged)

    @abstractmethod
    def plain_cells(self) -> Geometry:
        """The cells as the constructor's arguments describe them."""

    @abstractmethod
    def active_points(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The points (n, ndim) between which a kernel's distances count, for these of the active cells."""

    @abstractmethod
    def some_lags(self) -> np.ndarray:
        """Displacements of many sizes and directions between active cells."""

    def plain_box(self) -> "Grid | None":
        """The box of equal cells that this is, unless it is none or has a model's true cells as well."""
        return None

    def true_cells(self) -> Geometry:
        """The model's own cells if they are known, and otherwise the plain ones."""
        return self.geometry or self.plain_cells()

    def with_geometry(self, geometry: Geometry | None) -> Self:
        """A copy that has these true cells. Its shape may lack their axis of a single layer."""
        if geometry and (geometry.size != self.mask.size or geometry.ndim < self.ndim):
            raise InputError(f"Cells of shape {geometry.shape} do not fit a grid of shape {self.shape}.")
        result = copy.copy(self)
        vars(result).pop("geometry", None)
        if geometry:
            result.geometry = geometry
        return result

    def model_shape(self) -> tuple[int, ...]:
        """The shape with every axis of the model: (nx, ny, nz), (nlay, ncpl) or (nodes,)."""
        cells = self.true_cells()
        return cells.shape if self.geometry or cells.structured else (cells.size,)

    def find(self, points: np.ndarray, name: str, layer: np.ndarray | None = None) -> Found:
        """The cells of points (P, d), with what is known of those outside. An error calls them by `name`."""
        return self.finder(points.shape[1], name, layer).find(points, self.mask, layer)

    def finder(self, given: int, name: str, layer: np.ndarray | None = None) -> Geometry:
        """The geometry that finds points of `given` coordinates. Too few or too many are an InputError."""
        cells = self.true_cells()
        if layer is None:
            if not self.fewest_coordinates() <= given <= self.ndim:
                raise InputError(
                    f"{name} are {given}-D, but the grid is {self.ndim}-D. Give one coordinate for each axis."
                )
            return cells if given > 1 or cells.ndim == 1 else self.plain_cells()
        if not cells.n_layers:
            raise InputError(f"{name} have a layer, but {self!r} has none. Give coordinates alone.")
        if given != 2:
            raise InputError(f"{name} are {given}-D and have a layer. Beside a layer, give x and y alone.")
        if layer.max(initial=0) > cells.n_layers:
            raise InputError(
                f"{name} include layer {layer.max()}, but the grid has {cells.n_layers}. Layers count "
                "from 1 at the top."
            )
        return cells

    def needs_height(self, points: np.ndarray) -> bool:
        """Whether points (P, d) have only x and y, where z or a layer must say which cell they mean."""
        return points.shape[1] == 2 and self.ndim == 3 and self.true_cells().n_layers > 1

    def fewest_coordinates(self) -> int:
        """How many coordinates tell the cells apart. In a model of one layer, x and y do."""
        return 2 if self.ndim == 3 and self.true_cells().n_layers == 1 else self.ndim

    @cached_property
    def length_scales(self) -> tuple[float, float] | None:
        """About the smallest cell's width, and the longest side of them all; or None for one point."""
        cells = self.plain_cells()
        active = self.mask.ravel()
        sides = np.ptp(cells.centres()[active], axis=0)
        if not sides.any():
            return None
        shares = cells.volumes()[active] / cells.volumes()[active].sum()  # the volumes may be mere weights
        spread = sides[sides > 0]
        return float(spread.min() * shares.min() ** (1 / len(spread))), float(sides.max())

    def rough_size(self) -> float:
        """About the longest side of all the cells, against which the last digits of a length are judged."""
        return self.length_scales[1] if self.length_scales else 1.0

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest coordinates of the cells on the map."""
        low, high = self.true_cells().bounds(self.mask)
        return low[: self.ndim], high[: self.ndim]

    def directions(self) -> np.ndarray:
        """A 3 x 3 matrix. Its columns are the directions on the map of the axes in which distances count."""
        return self.true_cells().directions()

    def stored_geometry(self) -> dict[str, Any]:
        """The part of `stored` that holds the true cells."""
        return self.geometry.stored() if self.geometry else {}

    def unit_note(self) -> str:
        """What `repr` says of the unit of length, such as " feet". It is empty if that is unknown."""
        return f" {self.geometry.placement.unit}".rstrip() if self.geometry else ""

    @abstractmethod
    def zone_domains(self, numbered: np.ndarray) -> Iterator[Self]:
        """A domain for the cells of each number from 1 on. It keeps their order and their distances."""

    @abstractmethod
    def label(self) -> str:
        """A short name for these cells, which a store shows if they came from no file."""

    @abstractmethod
    def place(self) -> dict[str, Any]:
        """Plain values that tell the domain from another with the same mask."""

    @abstractmethod
    def identity(self) -> list[Any]:
        """Plain values that are equal for two domains if cases without data have the same solve on both."""

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """The arrays and attributes that a file holds of the domain, by name."""

    @abstractmethod
    def format_version(self) -> int:
        """The oldest format version whose readers understand what `stored` gives."""


def check_domain(grid: Any) -> Domain:
    """`grid`, if it is a Grid or a Mesh."""
    if not isinstance(grid, Domain):
        raise InputError(
            f"grid is a {type(grid).__name__}, but must be a Grid or a Mesh: use Grid(shape) or "
            "read_grid(path)."
        )
    return grid


def on_active_cells(grid: Domain, name: str, values: Any) -> np.ndarray:
    """A number, or an array that broadcasts to the grid, as a finite value for each active cell."""
    if isinstance(values, str | os.PathLike):
        raise InputError(
            f"{name} is {str(values)!r}, but must be numbers. For a file, use read_field(path, grid)."
        )
    values = numbers(name, on_cells(name, values, grid))
    active = np.broadcast_to(values.reshape(_placed(grid, name, values.shape)), grid.shape)[grid.mask]
    refuse_cells(grid, ~np.isfinite(active), active, name, "Give every active cell a finite value.")
    return active


def _placed(grid: Domain, name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """`shape` with an entry for each of the grid's axes, where there is only one way to give it those."""

    ways = set()
    for axes in combinations(range(len(grid.shape)), len(shape)):
        way = tuple(shape[axes.index(a)] if a in axes else 1 for a in range(len(grid.shape)))
        if all(n in (1, cells) for n, cells in zip(way, grid.shape, strict=True)):
            ways.add(way)
    if len(ways) == 1:
        return ways.pop()
    remedy = "Give a number, or an array that broadcasts to it."
    if ways:
        remedy = f"It could run along several axes: reshape it to {' or '.join(map(str, sorted(ways)))}."
    elif shape == grid.shape[::-1]:
        remedy = "Axis 0 is x: transpose it."
    raise InputError(f"{name} has shape {shape}, but must lie on the grid, of shape {grid.shape}. {remedy}")


def refuse_cells(grid: Domain, bad: np.ndarray, values: np.ndarray, name: str, remedy: str) -> None:
    """Raise an error that names the first active cell that is `bad`, if there is one."""
    if bad.any():
        cell = tuple(int(i) for i in np.unravel_index(np.flatnonzero(grid.mask)[bad.argmax()], grid.shape))
        others = f" and at {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
        value = "NaN" if np.isnan(values[bad][0]) else f"{values[bad][0]:g}"
        remedy += " A masked value counts as NaN." * (value == "NaN")
        raise InputError(
            f"{name} is {value} at the active cell {cell}, and is unusable there{others}. {remedy}"
        )
