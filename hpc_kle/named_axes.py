"""How the named axes of xarray and pandas lie on a grid's cells. `arrays` is the way in."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_kle.errors import InputError, warn

if TYPE_CHECKING:
    from hpc_kle.domain import Domain

UPWARDS = ("z", "elevation", "height", "altitude")
LAYERS = ("layer", "layers", "lay", "nlay", "model_level_number")  # these count from the top
_ON_THE_MAP = {
    **dict.fromkeys(("x", "easting", "lon", "longitude", "projection_x_coordinate"), 0),
    **dict.fromkeys(("y", "northing", "lat", "latitude", "projection_y_coordinate"), 1),
}
AXES = {**_ON_THE_MAP, "i": 0, "j": 1, **dict.fromkeys((*UPWARDS, *LAYERS, "depth"), 2)}
_IN_ROWS = {**AXES, "column": 0, "col": 0, "row": 1, **{f"axis_{axis}": axis for axis in range(3, 32)}}
_CELLS = ("cell", "cells", "node", "nodes", "ncpl")
_NEAR = 0.75  # of a cell: coordinates may be those of the corners, but not those of the next centres
_SINGLE = 2e-7  # the round-off of coordinates in single precision
_BY_POSITION = "A NumPy array is read by position instead."


def axis_names(values: Any) -> list[str]:
    """The axes' names in lower case. The defaults of xarray, and other labels of pandas, count as none."""
    if isinstance(getattr(values, "dims", None), tuple):
        names = [_key(each) for each in values.dims]
        return [] if all(each.startswith("dim_") for each in names) else names
    names = [_key(index.name) for index in values.axes] if hasattr(values, "iloc") else []
    return [] if {*names}.isdisjoint([*_IN_ROWS, *_CELLS, "mode"]) else names


def by_names(name: str, values: Any, array: np.ndarray, grid: "Domain") -> np.ndarray:
    """`array`, which has the numbers of `values`, in the grid's order. An axis that it lacks has length 1."""
    names = axis_names(values)
    places = _places(grid, names)
    own = [places.get(axis) for axis in range(len(grid.shape))]
    # An axis that the grid does without, such as that of its only layer, is no stack of fields.
    dropped = [at for at in places.values() if at not in own and array.shape[at] == 1]
    stack = [at for at in range(array.ndim) if at not in own + dropped]
    shape = tuple(1 if at is None else array.shape[at] for at in own)
    in_rows = grid.true_cells().structured
    if not in_rows and shape[-1] == math.prod(shape) == grid.mask.size:
        shape = grid.shape
    if any(n not in (1, cells) for n, cells in zip(shape, grid.shape, strict=True)) or (
        stack and any(at is None for at in own) and shape != grid.shape
    ):
        usual = "x, y and z or layer" if in_rows else "cell, and layer where a model has layers"
        raise InputError(
            f"{name} has the dimensions {dict(zip(names, array.shape, strict=True))}, which do not fit cells "
            f"of shape {grid.shape}. Give them those sizes, and call them {usual}. {_BY_POSITION}"
        )
    found = _coordinates(values, names)
    used = {axis: at for axis, at in enumerate(own) if at is not None and array.shape[at] > 1}
    in_order = list(used.values()) == sorted(used.values())
    flips = [at for axis, at in used.items() if _runs_back(name, values, found, grid, axis, at, in_order)]

    def arranged(each: np.ndarray) -> np.ndarray:
        return np.flip(each, tuple(flips)).transpose(*stack, *dropped, *(at for at in own if at is not None))

    plane = [n if at in own else 1 for at, n in enumerate(array.shape)]
    for key, along in found.items():
        if key in _ON_THE_MAP and np.less_equal(along.shape, plane).all():
            _check_place(name, key, arranged(np.broadcast_to(along, plane)).reshape(shape), grid)
    return arranged(array).reshape(*(array.shape[at] for at in stack), *shape)


def _key(name: Any) -> str:
    return str(name).strip().lower()


def _places(grid: "Domain", names: list[str]) -> dict[int, int]:
    """The place among `names` of each axis of the grid that has one."""
    if grid.true_cells().structured:
        places = {_IN_ROWS[each]: at for at, each in enumerate(names) if each in _IN_ROWS}
        return places or ({0: len(names) - 1} if len(grid.shape) == 1 else {})
    last = len(grid.shape) - 1
    places = {0 if last else 1: at for at, each in enumerate(names) if each in LAYERS and grid.geometry}
    cells = [at for at, each in enumerate(names) if each in _CELLS]
    if not last or places:  # only one axis of the cells is left, so its name does not matter
        cells = cells or [at for at in range(len(names)) if at not in places.values()]
    return places | ({last: cells[-1]} if cells else {})


def _coordinates(values: Any, names: list[str]) -> dict[str, np.ndarray]:
    """The numeric coordinates by name, each with as many axes as the values have."""
    given = (
        dict(zip(names, values.axes, strict=True))
        if hasattr(values, "iloc")
        else getattr(values, "coords", {})
    )
    found = {}
    for key, each in given.items():
        if each.ndim and each.dtype.kind in "iuf":
            places = [names.index(_key(axis)) for axis in getattr(each, "dims", [key])]
            along = np.expand_dims(np.asarray(each, float), tuple(range(len(places), len(names))))
            found[_key(key)] = np.moveaxis(along, range(len(places)), places)
    return found


def _runs_back(
    name: str, values: Any, found: dict[str, np.ndarray], grid: "Domain", axis: int, at: int, in_order: bool
) -> bool:
    """Whether the values' axis `at` runs against this axis of the grid.

    An axis without coordinates has the grid's direction only if all axes are `in_order` already.
    """
    cells = grid.true_cells()
    key = axis_names(values)[at]
    steps = np.diff(found[key], axis=at) if key in found else np.ones(1)
    descends = bool((steps < 0).all())
    if not (descends or (steps > 0).all()) and (cells.structured or key not in _ON_THE_MAP):
        raise InputError(f"{name} has its {key} out of order. Sort it by {key}. {_BY_POSITION}")
    if not cells.structured:
        return descends and key not in _ON_THE_MAP
    slopes = [
        np.nanmedian(np.diff(along, axis=at)) * grid.directions()[_ON_THE_MAP[each], axis]
        for each, along in found.items()
        if axis < 2 and each in _ON_THE_MAP and along.shape[at] > 1
    ]
    if slopes:
        return bool(sum(slopes) < 0)
    if key not in found and key not in (*LAYERS, "depth", "row", "column", "col") and not in_order:
        raise InputError(
            f"{name} has no coordinates along {key}, so its direction is unknown. Add the cells' centres. "
            f"{_BY_POSITION}"
        )
    stated = {_key(dim): each.attrs.get("positive") for dim, each in getattr(values, "coords", {}).items()}
    positive = _key(stated.get(key))
    if axis == 2 and positive in ("up", "down"):
        return descends != (positive == "down")
    if key == "depth" and key in found and (found[key] < 0).all():
        raise InputError(f'{name} has negative depths. Give depth the attribute positive = "up" or "down".')
    return descends != (key in (*LAYERS, "depth") or (key == "row" and cells.north_first))


def _check_place(name: str, key: str, given: np.ndarray, grid: "Domain") -> None:
    """Say so if the coordinate `key`, which is `given` for each cell, is not that of the cells' centres."""
    axis = _ON_THE_MAP[key]
    if axis >= grid.ndim:
        return
    centres = grid.points()[..., axis]
    given = np.broadcast_to(given, grid.shape)
    in_rows = grid.true_cells().structured
    count = grid.shape[axis] if in_rows else grid.mask.size ** (1 / grid.ndim)
    width = (np.nanmax(centres) - np.nanmin(centres)) / (count - 1) if count > 1 else math.inf
    far = grid.mask & (np.abs(given - centres) > _NEAR * width + _SINGLE * np.abs(given))
    # The box that stands for a model's uneven cells in an export may miss some of them.
    if far.sum() > (grid.n_active / 2 if grid.geometry and grid.plain_cells().structured else 0):
        problem = (
            f"{name} does not lie on the cells: its {key} is {given[far][0]:.8g} where a cell's centre has "
            f"{centres[far][0]:.8g}."
        )
        if not in_rows or abs(grid.directions()[1, 0]) > 1e-6:
            remedy = "Put its cells in the model's order, or interpolate it to grid.points()."
            raise InputError(f"{problem} {remedy} {_BY_POSITION}")
        steps = np.diff(given, axis=axis) * np.diff(centres, axis=axis)
        if (np.nanmedian(np.moveaxis(steps, axis, 0).reshape(count - 1, -1), axis=1) < 0).any():
            raise InputError(f"{name} has its {key} out of order. Sort it by {key}. {_BY_POSITION}")
        warn(f"{problem} Only the order of its coordinates is used. Check the grid's origin and spacing.")
