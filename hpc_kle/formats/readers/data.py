"""Measurements and points from tables."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_kle.arrays import numbers
from hpc_kle.data import Data, name_rows
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, warn
from hpc_kle.formats.npy import read_npy
from hpc_kle.formats.readers.columns import (
    data_columns,
    is_known,
    name_key,
    point_columns,
    without_centre,
)
from hpc_kle.formats.readers.limits import warn_of_flags, warn_of_zero_limits, without_signs
from hpc_kle.formats.readers.table import Table, is_value, read_columns

_USUAL_CODES = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_NINES = re.compile(r"9+(\.9+)?")
_OF_DATA = ("values", "error", "layer", "lower", "upper", "top", "bottom", "last_layer", "well")
_HUGE = 1e20  # GSLIB marks no value by about 1e21 of either sign, and other programs by 1e30 or more


def read_data(
    path: str | os.PathLike[str],
    *,
    x: str | int | None = None,
    y: str | int | None = None,
    z: str | int | None = None,
    layer: str | int | None = None,
    depth: str | int | None = None,
    value: str | int | None = None,
    error: str | float | None = None,
    missing: float | Sequence[float] | None = None,
    flag: str | int | None = None,
    lower: str | int | None = None,
    upper: str | int | None = None,
    top: str | int | None = None,
    bottom: str | int | None = None,
    last_layer: str | int | None = None,
    average: str | None = None,
    well: str | int | None = None,
) -> Data:
    """Read measurements from a CSV, GSLIB (Geo-EAS), USGS RDB or RMS well file.

    The encoding, separator, decimal mark and header are found from the file. A column is chosen by its name,
    in any case, or by its number, counted from 1.

    Parameters
    ----------
    path : str or path
    x, y, z : str or int, optional
        The columns of coordinates. By default those with the usual names, such as x, easting, y, northing,
        z and elevation. `y=False` or `z=False` ignores such a column.
    layer : str or int, optional
        In place of z, the column of the model's layers, which count from 1 at the top.
    depth : str or int, optional
        In place of z, a column of depths: z is minus the depth. By default, only RMS's Z_TVDSS is taken so.
    value : str or int, optional
        By default the column called value, or else the one numeric column that is left, ids apart. A cell
        such as `<0.01` or `>100` is a bound.
    error : str, int or float, optional
        The column of standard deviations, by default one called error, std or the like. A float is one
        standard deviation for all rows. With False, or with no such column, the data are exact.
    missing : float or sequence of float, optional
        Numbers that stand for no value. Usual codes, such as -999 and 1e21, are taken so too, with a
        warning. With `missing=[]`, every number is data.
    flag : str or int, optional
        A column in which < or >, or a qualifier such as U or ND, marks the value as a bound. With False,
        such a column gets no warning.
    lower, upper, top, bottom, last_layer, well : str or int, optional
        The columns for these arguments of `Data`. None of them is used unless it is named. Beside `top`
        and `bottom`, the same holds for z.
    average : {"arithmetic", "geometric"}, optional
        The mean that the screens measure.

    Returns
    -------
    Data
        Its `rows` are the file's line numbers.

    Raises
    ------
    InputError
        If a column or a number could be read in two ways, or a cell in a used column is not a number.

    Warns
    -----
    KLEWarning
        If rows are skipped, a depth is ignored, a value such as -1 may stand for none, an unnamed column of
        flags, bounds or screens may have been misread, or the coordinates are longitude and latitude.

    Examples
    --------
    >>> with open("wells.csv", "w") as file:
    ...     print("well,x,y,K,porosity", "A,210,330,12,0.21", "B,1200,140,3.5,0.17", sep="\\n", file=file)
    >>> hk.read_data("wells.csv", value="K").values.tolist()
    [12.0, 3.5]
    """
    given: dict[str, Any] = {"x": x, "y": y, "z": z, "layer": layer, "depth": depth}
    given |= {"value": value, "error": error, "flag": flag, "lower": lower, "upper": upper}
    given |= {"top": top, "bottom": bottom, "last_layer": last_layer, "well": well}
    deviation = 0.0
    if isinstance(error, float | np.floating) or error == 0:
        deviation = float(given["error"])
        given["error"] = False
    named = {name_key(name) for name in given.values() if isinstance(name, str)} - {""}
    table = read_columns(Path(path), lambda name: name_key(name) in named or is_known(name))
    chosen = data_columns(table, given)
    table, sides = without_signs(table, chosen)
    numeric = {role: column for role, column in chosen.items() if role not in ("flag", "well")}
    found = dict(zip(numeric, table.numbers(list(numeric.values())), strict=True))
    _blank_codes(table, chosen, found, missing)
    none = np.full(len(sides), np.nan)
    values = found.get("value", none)
    if "flag" in chosen:
        warn_of_zero_limits(table, chosen["flag"], (values == 0) & (sides < 0))
    if "upper" in found and ((sides < 0) & np.isnan(values)).any():
        # The column holds detection limits, which say nothing of the values that were detected.
        found["upper"][(sides >= 0) & ~np.isnan(values)] = np.nan
    # A limit such as >999 is the end of an instrument's range, and no code.
    suspects = found | {"value": np.where(sides > 0, none, values)}
    found["lower"] = np.fmax(found.get("lower", none), np.where(sides > 0, values, none))
    found["upper"] = np.fmin(found.get("upper", none), np.where(sides < 0, values, none))
    found["values"] = np.where(sides, none, values)
    if "depth" in found:
        found["z"] = 0.0 - found["depth"]  # a plain minus would turn 0 into -0.0
    if "well" in chosen:
        found["well"] = table.texts(chosen["well"])
    points = np.column_stack([found[axis] for axis in "xyz" if axis in found])
    heights = [found[role] for role in ("z", "layer", "top", "bottom") if role in found]
    unplaced = np.isnan(points[:, :2]).any(axis=1) | np.isnan(heights or [sides]).all(axis=0)
    empty = np.isnan([found[role] for role in ("values", "lower", "upper")]).all(axis=0)
    keep = ~unplaced | empty  # Data reports the rows with no value
    if not keep.all():
        warn(f"{path}: skipped {(~keep).sum()} with a coordinate missing: {name_rows(table.lines[~keep])}.")
    columns: dict[str, Any] = {"error": deviation}
    columns |= {role: found[role][keep] for role in _OF_DATA if role in found}
    try:
        data = Data(points[keep], **columns, rows=table.lines[keep], average=average)
    except InputError as problem:
        raise InputError(f"{path}: {problem}") from None
    if flag is not False:
        warn_of_flags(table, chosen.values(), data.rows[~np.isnan(data.values)])
    if "z" in found and z is depth is None:
        data.z_column = table.names[chosen.get("z", chosen.get("depth", 0))]
    for role in ("value", "lower", "upper"):
        if missing is None and role in chosen:
            _warn_of_likely_code(table, chosen[role], suspects[role][keep & ~empty], data.rows)
    return data


def _warn_of_likely_code(table: Table, column: int, values: np.ndarray, lines: np.ndarray) -> None:
    if (code := _likely_code(values)) is not None:
        rows = lines[values == code]
        warn(
            f"{table.path}: {code:g} in {table.label(column)} is read as a value, but may stand for none: "
            f"{len(rows)} of {len(lines)}, {name_rows(rows)}. Skip it with missing={code:g}, or confirm it "
            "with missing=[]."
        )


def _likely_code(values: np.ndarray) -> float | None:
    """A value that stands apart as a code for no value would, although it could be a measurement."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < 3:
        return None
    low = distinct[0]
    high = distinct[-1]
    if low < 0 <= distinct[1] and (_NINES.fullmatch(f"{-low:g}") or (counts[0] > 1 and low % 1 == 0)):
        return float(low)
    return float(high) if high > max(99, 10 * distinct[-2]) and _NINES.fullmatch(f"{high:.9g}") else None


def _blank_codes(table: Table, chosen: dict[str, int], found: dict[str, np.ndarray], missing: Any) -> None:
    """Put NaN for the numbers that stand for no value."""
    codes = numbers(f"{table.path}: missing", [] if missing is None else missing).ravel()
    if missing is not None and not codes.size:
        return
    for role, values in found.items():
        values[np.isin(values, codes)] = np.nan
        # -99 is a usual code too, but as a coordinate it is more likely meant.
        usual = np.isin(values, _USUAL_CODES) | (abs(values) >= _HUGE) | ((values == -99) & (role == "value"))
        if usual.any():
            rows = name_rows(table.lines[usual])
            listed = ", ".join(f"{code:g}" for code in np.unique(values[usual])[:5])
            warn(
                f"{table.path}: took {listed} in {table.label(chosen[role])} for no value: {rows}. Confirm "
                f"it with missing=[{listed}], or keep every number with missing=[]."
            )
            values[usual] = np.nan


def read_points(path: Path, grid: Domain) -> np.ndarray:
    """The points (P, d) in a .npy file or a table, in the file's order, with the coordinates of `grid`.

    The rows stand for the cells of a mesh, in order. So no row is ever dropped or moved.
    """
    needed = grid.fewest_coordinates()
    if path.suffix.lower() == ".npy":
        points = np.array(read_npy(path), dtype=float)
        points = points[:, None] if points.ndim == 1 else points
        unit = "counted from 0"
        if points.ndim != 2 or not needed <= points.shape[1] <= grid.ndim:
            raise InputError(
                f"{path} holds an array of shape {points.shape}, but the grid is {grid.ndim}-D. Save one of "
                f"shape (P, {grid.ndim}), with a row for each point."
            )
        rows = np.arange(len(points))
        columns = {}
    else:
        table = read_columns(
            path, lambda name: is_known(without_centre(name)), every_row=True, narrow=needed == 1
        )
        columns = point_columns(table, needed, grid.ndim)
        _check_left_out(table, list(columns.values()))
        points = np.column_stack(table.numbers(list(columns.values())))
        rows = table.lines
        unit = "as lines of the file"
    if (bad := ~np.isfinite(points).all(axis=1)).any():
        raise InputError(
            f"{path}: a coordinate is missing in {name_rows(rows[bad])} ({unit}). Fill it in: leaving the "
            "row out would shift the values of all later points."
        )
    if "depth" in columns:
        points[:, 2] = 0.0 - points[:, 2]
    return _in_layers(path, points, rows, grid) if "layer" in columns else points


def _in_layers(path: Path, table: np.ndarray, rows: np.ndarray, grid: Domain) -> np.ndarray:
    """For rows of x, y and a layer, the points at the height of their cells' centres."""
    try:
        cells = grid.locate(table[:, :2], layer=table[:, 2])
    except InputError as problem:
        raise InputError(f"{path}: {problem}") from None
    if (cells < 0).any():
        raise InputError(
            f"{path}: the grid has no cell in that layer at {name_rows(rows[cells < 0])}, so the height is "
            "unknown. Correct the layer, or give a column z."
        )
    centres = grid.points().reshape(-1, 3)[cells]
    points = np.column_stack([table[:, :2], centres[:, 2]])
    # In a thin cell that dips, the centre's height lies inside the cell only near the centre.
    return np.where((grid.locate(points) == cells)[:, None], points, centres)


def _check_left_out(table: Table, columns: list[int]) -> None:
    """Refuse a table in which a line that is not read as a row could be a point."""
    for line, cells in table.left_out:
        if not any(cells) and len(columns) < len(table.names):
            continue  # a point with no coordinates would still have its other cells
        if all(is_value(cells[at]) for at in columns if at < len(cells)):
            raise InputError(
                f"{table.path}, line {line} may or may not be a point, and that decides the number of every "
                "later one. Delete the line, or write it as a whole row like the others."
            )
