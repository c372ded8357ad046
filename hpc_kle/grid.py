"""The equispaced, optionally masked grid on which a field lives."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, did_you_mean, integer, items, number
from hpc_kle.geometry.coordinates import EqualCells
from hpc_kle.geometry.kinds import restored_geometry

MAX_CELLS = 2**31 - 1  # the operator numbers cells with 32 bits
_EVEN = 1e-6  # widths this close are equal but for single precision
PerAxis = float | Sequence[float] | np.ndarray


def check_shape(shape: Any) -> tuple[int, ...]:
    """`shape` as a tuple of cell counts. Absurd sizes are refused before anything is allocated."""
    counts = tuple(integer("each entry of shape", n) for n in items(shape))
    if not 1 <= len(counts) <= 32:
        raise InputError(f"shape has {len(counts)} axes. Give one cell count per axis, such as (128, 128).")
    if math.prod(counts) > MAX_CELLS:
        raise InputError(
            f"shape {counts} has {math.prod(counts):,} cells, and the limit is {MAX_CELLS:,}. "
            "Use a coarser grid."
        )
    return counts


def _offsets(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Open mesh of the cell centres, measured from the middle of a box of side 1."""
    return list(np.ix_(*[(2 * np.arange(n) + 1 - n) / (2 * n) for n in shape]))


def _box(shape: tuple[int, ...]) -> np.ndarray:
    return np.ones(shape, dtype=bool)


def _l_shape(shape: tuple[int, ...]) -> np.ndarray:
    if len(shape) < 2:
        raise InputError(f"The l-shape mask needs two axes or more, but shape is {shape}. Use 'box'.")
    x, y = _offsets(shape)[:2]
    return np.broadcast_to((x <= 0) | (y <= 0), shape).copy()


def _circular_cutout(shape: tuple[int, ...]) -> np.ndarray:
    return np.asarray(sum(x * x for x in _offsets(shape)) > 0.25**2)


BUILTIN_MASKS: dict[str, Callable[[tuple[int, ...]], np.ndarray]] = {
    "box": _box,
    "l-shape": _l_shape,
    "circular-cutout": _circular_cutout,
}


def builtin_name(mask: Any) -> str | None:
    """The key of BUILTIN_MASKS that `mask` spells, if it does."""
    name = "-".join(mask.lower().replace("_", " ").split()) if isinstance(mask, str) else None
    return name if name in BUILTIN_MASKS else None


def _per_axis(name: str, value: PerAxis, ndim: int, above: float) -> tuple[float, ...]:
    values = tuple(number(name, v, above=above) for v in items(value))
    if len(values) not in (1, ndim):
        raise InputError(
            f"{name} is {value!r}, but the grid is {ndim}-D. Give one number, or one for each axis."
        )
    return values * (ndim // len(values))


def _even(spacing: Any, shape: tuple[int, ...]) -> Any:
    """`spacing`, with one width in place of each list of a whole axis's equal widths."""
    entries = items(spacing)
    if len(shape) == 1 and len(entries) == shape[0] > 1:
        entries = [entries]
    elif len(entries) != len(shape):
        return spacing
    for axis, (entry, cells) in enumerate(zip(entries, shape, strict=True)):
        widths = [number("spacing", width, above=0.0) for width in items(entry)]
        if len(widths) not in (1, cells):
            raise InputError(
                f"spacing has {len(widths)} widths for axis {axis}, which has {cells} cells. Axis 0 is x: "
                "with MODFLOW's widths, the shape is (ncol, nrow) and the spacing (delr, delc)."
            )
        if max(widths) > min(widths) * (1 + _EVEN):
            raise InputError(
                f"The cells along axis {axis} are uneven, from {min(widths):g} to {max(widths):g} wide. "
                "For uneven cells, use a Mesh: read_grid gives one for a model."
            )
        entries[axis] = widths[0] if len(set(widths)) == 1 else math.fsum(widths) / cells
    return entries


def _named_mask(mask: ArrayLike | str | None, shape: tuple[int, ...]) -> ArrayLike:
    """The array for the name of a built-in mask. An array is returned as it is."""
    if mask is None or isinstance(mask, str):
        name = "box" if mask is None else builtin_name(mask)
        if name is None:
            raise InputError(
                f"There is no built-in mask {mask!r}. {did_you_mean(mask, BUILTIN_MASKS)} "
                "For a file, use read_grid."
            )
        mask = BUILTIN_MASKS[name](shape)
    return mask


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """The smallest box that holds every active cell."""
    axes = range(mask.ndim)
    used = [np.flatnonzero(mask.any(axis=tuple(b for b in axes if b != a))) for a in axes]
    return tuple(slice(int(cells[0]), int(cells[-1]) + 1) for cells in used)


class Grid(Domain):
    """A box of equal cells, of which `mask` picks the active ones. Axis 0 is x.

    Parameters
    ----------
    shape : int or sequence of int
        The number of cells along each axis.
    extent : float or sequence of float, optional
        The box's side lengths. With neither this nor `spacing`, the box is the unit cube.
    spacing : float or sequence of float, optional
        The cell's side lengths, in the same units as a kernel's lengths. An axis may have a list of equal
        widths, as FloPy's `delr` is.
    origin : float or sequence of float, optional
        The box's lower corner. The default is 0.
    mask : array of bool with this shape, or str, optional
        True at the active cells, or "box", "l-shape" or "circular-cutout".
    rotation : float
        Degrees counter-clockwise from the map's x to the grid's first axis, about `origin`. It places data
        and other points. A kernel's angle still counts from the grid's first axis.
    crs : str, optional
        The map's coordinate system, as WKT or as "EPSG:25832". Exports carry it; nothing is reprojected.

    Attributes
    ----------
    n_active : int
        The number of active cells.

    Raises
    ------
    InputError
        If the arguments disagree, or the mask has no active cell.

    Examples
    --------
    >>> grid = hk.Grid((4, 2), spacing=100.0, origin=(5000, 0), mask="l-shape")
    >>> grid.n_active
    6
    >>> grid.points()[1, 0].tolist()
    [5150.0, 50.0]
    """

    default_tol = 1e-10
    # A grid that is not rotated has no such attribute of its own, like the grids in the oldest pickles.
    rotation: float = 0.0

    def __init__(
        self,
        shape: int | Sequence[int] | np.ndarray,
        extent: PerAxis | None = None,
        *,
        spacing: PerAxis | None = None,
        origin: PerAxis | None = None,
        mask: ArrayLike | str | None = None,
        rotation: float = 0.0,
        crs: str | None = None,
    ) -> None:
        self.shape = check_shape(shape)
        sides = _per_axis("extent", 1.0 if extent is None else extent, self.ndim, 0.0)
        self.spacing = tuple(side / n for side, n in zip(sides, self.shape, strict=True))
        if spacing is not None:
            implied = self.spacing
            self.spacing = _per_axis("spacing", _even(spacing, self.shape), self.ndim, 0.0)
            if extent is not None and not np.allclose(implied, self.spacing, rtol=1e-12, atol=0):
                raise InputError(
                    f"extent {sides} over shape {self.shape} makes cells of {implied}, "
                    f"but spacing is {self.spacing}. Give only one of the two."
                )
        self.origin = _per_axis("origin", 0.0 if origin is None else origin, self.ndim, -math.inf)
        if turn := math.remainder(number("rotation", rotation), 360.0):
            if self.ndim < 2:
                raise InputError("A 1-D grid cannot be rotated. Give it a second axis of one cell.")
            self.rotation = turn if turn > -180 else 180.0
        super().__init__(self.shape, _named_mask(mask, self.shape), crs)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def extent(self) -> tuple[float, ...]:
        """The box's side lengths."""
        return tuple(h * n for h, n in zip(self.spacing, self.shape, strict=True))

    @property
    def cell_volume(self) -> float:
        """The length, area or volume of one cell."""
        return math.prod(self.spacing)

    def centres(self) -> tuple[np.ndarray, ...]:
        """The coordinates of the cell centres, before any rotation.

        Returns
        -------
        tuple of ndarray
            One array (shape[axis],) for each axis, in the grid's units.
        """
        axes = zip(self.origin, self.spacing, self.shape, strict=True)
        return tuple(corner + h * (np.arange(n) + 0.5) for corner, h, n in axes)

    def plain_cells(self) -> EqualCells:
        return EqualCells(self)

    def active_points(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        indices = np.unravel_index(np.flatnonzero(self.mask)[cells], self.shape)
        return np.column_stack(indices) * np.array(self.spacing)

    def some_lags(self) -> np.ndarray:
        spans = np.array([box.stop - box.start - 1 for box in bounding_box(self.mask)])
        directions = np.vstack([np.eye(self.ndim), np.ones(self.ndim)])
        steps = np.rint(np.multiply.outer(np.append(0, 0.5 ** np.arange(12)), directions * spans))
        return np.unique(steps.reshape(-1, self.ndim), axis=0) * self.spacing

    def plain_box(self) -> "Grid | None":
        return None if self.geometry else self

    def fewest_coordinates(self) -> int:
        return 1 + max([1 if self.rotation else 0, *self._long_axes()])

    @property
    def length_scales(self) -> tuple[float, float] | None:
        axes = self._long_axes()
        return (min(self.spacing[k] for k in axes), max(self.extent[k] for k in axes)) if axes else None

    def _long_axes(self) -> list[int]:
        return [axis for axis, cells in enumerate(self.shape) if cells > 1]

    def zone_domains(self, numbered: np.ndarray) -> Iterator["Grid"]:
        from scipy.ndimage import find_objects

        for zone, box in enumerate(find_objects(numbered), 1):
            yield Grid(numbered[box].shape, spacing=self.spacing, mask=numbered[box] == zone)

    def label(self) -> str:
        return f"array-{hashlib.sha256(self.mask.tobytes()).hexdigest()[:8]}"

    def place(self) -> dict[str, Any]:
        """The arguments of `Grid` that say where it lies, less those that have their defaults."""
        optional = {name: value for name in ("rotation", "crs") if (value := getattr(self, name))}
        return {"spacing": self.spacing, "origin": self.origin, **optional}

    def identity(self) -> list[Any]:
        # With 14 digits, an extent of 0.3 over 3 cells and a spacing of 0.1 agree.
        sizes = [f"{value:.13e}" for value in (*self.spacing, *self.origin, *filter(None, [self.rotation]))]
        return [self.shape, sizes, hashlib.sha256(np.packbits(self.mask).tobytes()).hexdigest()]

    def stored(self) -> dict[str, Any]:
        return {"mask": self.mask, **self.place(), **self.stored_geometry()}

    def format_version(self) -> int:
        return 2 if self.rotation else 1  # a reader of version 1 would misplace a rotated grid

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Grid)
            and (self.spacing, self.origin, self.rotation) == (other.spacing, other.origin, other.rotation)
            and np.array_equal(self.mask, other.mask)
        )

    def __hash__(self) -> int:
        return hash((self.shape, self.spacing, self.origin, self.n_active))

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self.shape))
        widths = " x ".join(f"{h:g}" for h in self.spacing)
        turned = f", turned {self.rotation:g}°" if self.rotation else ""
        return f"Grid({cells} cells of {widths}{self.unit_note()}{turned}, {self.n_active} active)"


def restored_grid(stored: Mapping[str, Any]) -> Grid:
    """The grid that gave these values from its method `stored`."""
    place = {
        name: stored[name] for name in ("mask", "spacing", "origin", "rotation", "crs") if name in stored
    }
    return Grid(place["mask"].shape, **place).with_geometry(restored_geometry(stored))
