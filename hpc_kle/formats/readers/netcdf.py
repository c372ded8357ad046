"""NetCDF, through xarray. A variable's dimensions are matched to our axes by name, never by their order."""

import cmath
import math
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_kle.errors import InputError, warn
from hpc_kle.formats.extras import library
from hpc_kle.formats.raster import Point, Raster
from hpc_kle.formats.text import require_room_for
from hpc_kle.named_axes import AXES, LAYERS, UPWARDS

_EVEN = 1e-6  # of a cell, beside the round-off of the coordinates' own type
# What NetCDF puts in cells that were never written, by type. Bytes have no such value.
_DEFAULT_FILL = {
    **{"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295},
    **{"i8": -9223372036854775806, "u8": 18446744073709551614},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}
_METRES = {"m|met(er|re)s?": 1.0, "km|kilomet(er|re)s?": 1000.0, "cm": 0.01, "ft|f(ee|oo)t": 0.3048}


def read_netcdf(path: Path, part: str) -> Raster:
    """The variable `part`, or the only one that has axes. Attributes mean what the CF conventions say."""
    xarray = library("xarray", f"Reading {path}")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            xarray.open_dataset(path.absolute(), decode_times=False, mask_and_scale=False) as stored,
        ):
            bounds = {str(variable.attrs.get("bounds")) for variable in stored.variables.values()}
            names = [str(name) for name, each in stored.data_vars.items() if each.ndim and name not in bounds]
            if (name := part or (names[0] if len(names) == 1 else "")) not in names:
                raise InputError(
                    f"{path} holds {', '.join(names) or 'no array'}. Choose one, as in {path}:NAME."
                )
            require_room_for(path, 32 * stored[name].size)
            file = xarray.decode_cf(stored, decode_times=False, decode_timedelta=False)
            variable = file[name].load()
            variable = variable.copy(data=_valid_values(stored[name], variable.to_numpy()))
            mapping = file.variables.get(variable.attrs.get("grid_mapping"))
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"Cannot read {path}: {cause} Check that it is a whole NetCDF file.") from None
    crs = None if mapping is None else mapping.attrs.get("crs_wkt", mapping.attrs.get("spatial_ref"))
    ours = file.attrs if str(file.attrs.get("source")).startswith("hpc-kle") else {}
    return replace(_placed(path, _on_our_axes(path, variable), crs, ours), crs=crs)


def _valid_values(stored: Any, decoded: np.ndarray) -> np.ndarray:
    """The decoded values, with NaN also where the file marks no data in a way that xarray passes over."""
    raw = stored.to_numpy()
    attributes = stored.attrs
    values = decoded.astype(float)
    if "_FillValue" not in attributes and (fill := _DEFAULT_FILL.get(raw.dtype.str[1:])):
        values[raw == raw.dtype.type(fill)] = np.nan
    limits = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
        if limit is None:
            continue
        limit = np.asarray(limit)
        if raw.dtype.kind == "f":
            invalid = beyond(raw, limit.astype(raw.dtype))
        elif limit.dtype.kind == "f":  # the limits of packed integers should be packed too, but often are not
            invalid = beyond(values, limit)
        elif str(attributes.get("_Unsigned")).lower() == "true":
            invalid = beyond(raw.astype(f"u{raw.itemsize}"), limit.astype(f"u{raw.itemsize}"))
        else:
            invalid = beyond(raw, limit)
        values[invalid] = np.nan
    return values


def _names(coordinate: Any) -> list[str]:
    """What a coordinate is called, in lower case. The name that says most about its axis comes first."""
    names = (coordinate.attrs.get("axis", ""), coordinate.attrs.get("standard_name", ""), coordinate.name)
    return [str(name).strip().lower() for name in names]


def _axis(coordinate: Any) -> int | None:
    vertical = 2 if "positive" in coordinate.attrs else None
    return next((AXES[name] for name in _names(coordinate) if name in AXES), vertical)


def _on_our_axes(path: Path, variable: Any) -> Any:
    """The variable with the dimensions x, y and z, in that order."""
    variable = variable.squeeze(
        [d for d in variable.dims if variable.sizes[d] == 1 and _axis(variable[d]) is None]
    )
    axes = {_axis(variable[dimension]): dimension for dimension in variable.dims}
    if axes.keys() != set(range(variable.ndim)):
        raise InputError(
            f"{path}: {variable.name} has the dimensions {dict(variable.sizes)}, but they must be "
            "x, y and z. Select one field or rename them with xarray, and save that."
        )
    return variable.transpose(*(axes[axis] for axis in range(variable.ndim)))


def _placed(path: Path, variable: Any, crs: str | None, ours: dict[str, Any]) -> Raster:
    """The values, running east, north and up, and their cells. `ours` has the attributes of our exports."""
    spacing: Point = ()
    origin: Point = ()
    rotation = 0.0
    first = 0
    if ours and variable.dims[:2] == ("i", "j"):
        variable, spacing, origin, rotation = _rotated_plan(path, variable, ours)
        first = 2
    factors = _unit_factors(path, variable, crs)
    for axis, name in list(enumerate(variable.dims))[first:]:
        if name not in variable.coords:
            raise InputError(
                f"{path}: {name} has no coordinates, so its direction is unknown. Add the cells' centres."
            )
        if variable[name].dtype.kind not in "iuf":
            if axis < 2:
                raise InputError(f"{path}: {name} holds no numbers. Give it the cells' centres.")
            variable = variable.isel({name: slice(None, None, -1)})  # named layers are listed from the top
            continue
        down = axis == 2 and _points_down(path, variable[name])
        variable = variable.sortby(name, ascending=not down)
        centres = variable[name].to_numpy()
        # Numbered layers have no size. Nor has a single cell, except in our own files. The user gives it.
        sized = (len(centres) > 1 or ours) and set(_names(variable[name])).isdisjoint(LAYERS)
        if sized and len(spacing) == axis:
            width = _width(path, name, centres) if len(centres) > 1 else float(ours["spacing"][axis])
            start = float(centres[0]) * (-1 if down else 1) - width / 2
            spacing = (*spacing, width * factors[axis])
            origin = (*origin, start * factors[axis])
    if first:  # the attributes have no round-off, and hold wherever the file has not been cut
        spacing, origin = (
            _exact(found, ours[key], min(spacing))
            for key, found in (("spacing", spacing), ("origin", origin))
        )
    return Raster(variable.to_numpy(), spacing, origin, rotation)


def _exact(found: Point, stated: Any, cell: float) -> Point:
    return tuple(float(b) if abs(a - b) <= _EVEN * cell else a for a, b in zip(found, stated, strict=False))


def _rotated_plan(path: Path, variable: Any, ours: dict[str, Any]) -> tuple[Any, Point, Point, float]:
    """Our own rotated export, in its first order, with the spacing, origin and rotation of its cells.

    The attributes are those of the whole grid, but the user may have cut, thinned or flipped it since.
    """
    if any(name not in variable.coords or variable[name].ndim != 2 for name in "xy"):
        raise InputError(f"{path} is rotated, but has lost its coordinates x and y. Save it with them.")
    rotation = float(ours["rotation"])
    turn = cmath.rect(1, math.radians(rotation))
    corner = complex(*ours["origin"][:2])
    places = ((variable["x"] + 1j * variable["y"]).transpose("i", "j").to_numpy() - corner) / turn
    along = {"i": places[:, 0].real, "j": places[0].imag}
    slack = _EVEN * min(ours["spacing"][:2]) + 8 * np.spacing(abs(corner))
    if not np.abs(places - (along["i"][:, None] + 1j * along["j"])).max() <= slack:
        raise InputError(f"{path}: x and y are not those of a grid that is rotated by {rotation:g} degrees.")
    # Cells are counted in the whole grid's, so that the round-off of the map's coordinates drops out.
    spacing = []
    start = []
    for (name, centres), cell in zip(along.items(), ours["spacing"], strict=False):
        counts = np.round(np.sort(centres) / cell, 5)
        spacing.append(float(cell) * (_width(path, name, counts) if len(counts) > 1 else 1))
        start.append(counts[0] * cell - spacing[-1] / 2)
    corner += complex(*start) * turn
    ordered = variable.isel({name: np.argsort(centres) for name, centres in along.items()})
    return ordered, tuple(spacing), (corner.real, corner.imag), rotation


def _points_down(path: Path, coordinate: Any) -> bool:
    """Whether the vertical coordinate grows downwards."""
    positive = str(coordinate.attrs.get("positive", "")).strip().lower()
    if positive in ("up", "down"):
        return positive == "down"
    names = _names(coordinate)[1:]
    deep = any("depth" in name for name in names)
    down = deep or not set(names).isdisjoint(LAYERS)
    unclear = (coordinate < 0).all() if deep else not down and set(names).isdisjoint(UPWARDS)
    if unclear and coordinate.size > 1:
        warn(
            f"{path}: {coordinate.name} is taken to grow {'down' if down else 'up'}wards. Give it the "
            'attribute positive = "up" or "down", to say which is right.'
        )
    return down


def _unit_factors(path: Path, variable: Any, crs: str | None) -> list[float]:
    """The factor on each coordinate. x and y are converted to the unit of a projected coordinate system."""
    units = [str(variable[name].attrs.get("units", "")).strip() for name in variable.dims]
    metres = [next((m for words, m in _METRES.items() if re.fullmatch(words, u, re.I)), 0) for u in units]
    factors = [1.0] * len(units)
    # The last unit of the horizontal system is that of its coordinates.
    horizontal = re.split(r"VERT_?CR?S", crs or "")[0]
    stated = re.findall(r'UNIT\[\s*"[^"]*",\s*([\d.]+)', horizontal) if "PROJ" in horizontal else []
    for axis, size in enumerate(metres[:2]):
        # The two kinds of foot differ by two millionths, and "ft" may mean either.
        if stated and size and not math.isclose(size, float(stated[-1]), rel_tol=1e-5):
            factors[axis] = size / float(stated[-1])
            metres[axis] = float(stated[-1])
    if (known := list(filter(None, metres))) and not math.isclose(min(known), max(known), rel_tol=1e-5):
        listed = ", ".join(
            f"{name} in {unit}" for name, unit in zip(variable.dims, units, strict=True) if unit
        )
        warn(f"{path} has {listed}, so the grid's axes differ in their unit. Give a length for each axis.")
    return factors


def _width(path: Path, name: str, centres: np.ndarray) -> float:
    widths = np.abs(np.diff(centres.astype(float)))
    round_off = 4 * float(np.spacing(np.abs(centres).max())) if centres.dtype.kind == "f" else 0.0
    if not np.ptp(widths) <= _EVEN * widths.mean() + round_off or not widths.all():
        raise InputError(
            f"{path}: the cells along {name} are uneven. Solve on an even grid, and use resample to put the "
            "fields on their centres."
        )
    return float(widths.mean())
