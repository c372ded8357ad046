"""What readers take and return, and the conversion between the grid's axes and a map's rows and columns."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.arrays import on_cells
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, items, number
from hpc_kle.geometry.base import Geometry

Shape = tuple[int, ...]
Point = tuple[float, ...]

NODATA = -9999.0  # marks a cell with no data in an ESRI ASCII grid, unless its header names another value


@dataclass(frozen=True)
class Raster:
    """Values on our axes (x east, y north, z up), NaN for no data, and what the file says of its cells."""

    values: np.ndarray
    spacing: Point = ()
    origin: Point = ()
    rotation: float = 0.0
    crs: str | None = None
    rule: str | None = None  # which values are active cells, if the format says
    geometry: Geometry | None = None  # the true cells of a model
    is_mesh: bool = False  # whether no box of equal cells can stand for them
    everywhere: bool = False  # whether the values are on all cells of the user's grid already


@dataclass(frozen=True)
class Wanted:
    """The user's arguments for reading a file. With a `grid`, values on that grid are wanted, and no mask."""

    shape: Shape | None
    box: dict[str, Any]  # spacing, extent and origin
    order: str | None = None
    crs: str | None = None
    rotation: float = 0.0
    distances: str | None = None  # given if the user wants a Mesh, whatever the file holds
    grid: Domain | None = None
    purpose: str = "mask"  # what the values are for

    @property
    def sized(self) -> bool:
        """Whether the user gave a size for the cells."""
        return self.box["spacing"] is not None or self.box["extent"] is not None

    @property
    def located(self) -> bool:
        """Whether the user gave an origin."""
        return self.box["origin"] is not None

    @property
    def corner(self) -> Point:
        """The user's origin as the place on the map of a mesh, whose elevations are its own."""
        origin = [number("origin", value) for value in items(self.box["origin"] if self.located else 0.0)]
        if len(origin) not in (1, 2):
            raise InputError(
                f"origin has {len(origin)} numbers, but a mesh keeps its elevations. Give x and y."
            )
        return origin[0], origin[-1]

    def misfit(self, count: int) -> str:
        """The end of a message on a file of `count` values that does not fit the grid, with the remedy."""
        assert self.grid and self.shape
        cells = self.grid.true_cells()
        size = math.prod(self.shape)
        whole = size == self.grid.mask.size
        shape = self.grid.shape if whole else self.shape
        need = (
            f"{self.purpose} must lie on the grid, of {format_shape(shape)}{'' if whole else ' in a layer'}."
        )
        if whole and cells.n_layers > 1 and count * cells.n_layers == size:
            return (
                f"{need} The file fits one layer. Give a list with one for each layer, the top one first. "
                f"It may name the same file {cells.n_layers} times."
            )
        if whole and count == self.grid.n_active != size:
            return f"{need} The file fits the active cells alone. Give the inactive ones a value too."
        layers = ", or one for each layer" if whole and cells.n_layers > 1 else ""
        return f"{need} Give a file of that shape{layers}."


def from_map(values: np.ndarray) -> np.ndarray:
    """([layer from the top,] row from the north, column) as (x, y[, z])."""
    return np.flip(values.T, tuple(range(1, values.ndim)))


def to_map(values: np.ndarray) -> np.ndarray:
    """(x, y[, z]) as ([layer from the top,] row from the north, column)."""
    return np.flip(values, tuple(range(1, values.ndim))).T


def as_fields(grid: Domain, values: ArrayLike) -> tuple[np.ndarray, bool]:
    """One field or a stack of them, as (n, *grid.shape), and whether it was a stack."""
    fields = on_cells("values", values, grid)
    fits = grid.shape in (fields.shape, fields.shape[1:])
    if fields.dtype.kind not in "biuf" or not fits or not fields.size:
        raise InputError(
            f"The values are {fields.dtype} of shape {fields.shape}, but must be real numbers of shape "
            f"{grid.shape}, or a stack of those. grid.unpack puts a vector over active cells on the grid."
        )
    return fields.reshape(-1, *grid.shape), fields.shape != grid.shape


def format_shape(shape: Shape) -> str:
    """A shape such as '20 x 40'."""
    return " x ".join(map(str, shape))
