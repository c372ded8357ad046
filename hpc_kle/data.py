"""Measurements of the field, and the cells that they fall in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.arrays import numbers
from hpc_kle.domain import Domain, layer_numbers
from hpc_kle.errors import InputError, listed, warn
from hpc_kle.geometry.search import Found

_FEW_ROWS = 10  # a warning of more rows that share cells does not list them


def name_rows(rows: np.ndarray) -> str:
    """'row 3', or 'rows 3, 7, ...'."""
    return f"row{'s' * (len(rows) > 1)} {listed(rows)}"


class Data:
    """Measurements of a field at points. Each stands for the value of the cell that holds its point.

    Parameters
    ----------
    points : array (n, d), or pandas columns
        Coordinates on the map. z is an elevation, so a depth is minus z. In 1-D, (n,) will do.
    values : array (n,)
        In the field's own units, also where the field is log-normal. Rows with NaN are skipped.
    error : float or array (n,)
        The standard deviation of each measurement's error; 0 is exact. For a log-normal field it is that
        of the value's logarithm, in the field's base.
    rows : array (n,) of int, optional
        The numbers by which messages name the rows. By default they count from 0.
    layer : int or array (n,), optional
        Each datum's layer, from 1 at the top as in model files. The points then have only x and y.

    Attributes
    ----------
    points, values, error, rows, layer : ndarray
        As above, for the rows that have a value. `layer` may be None.

    Raises
    ------
    InputError
        If the shapes disagree, no row has a value, a value is infinite, or an error is negative or missing.

    Warns
    -----
    KLEWarning
        If rows are skipped.

    Examples
    --------
    >>> wells = hk.Data([[10, 20], [40, 31]], [0.21, 0.17], error=0.01, layer=[1, 3])
    >>> kle = hk.solve(hk.Grid((10, 8, 3), spacing=5), hk.Exponential(20, variance=0.002), 10, data=wells)
    >>> len(kle.data)
    2
    """

    layer: np.ndarray | None = None  # data without layers have no such attribute of their own
    z_column = ""  # the column of a table that was read as z, for messages

    def __init__(
        self,
        points: Any,
        values: ArrayLike,
        error: ArrayLike = 0.0,
        *,
        rows: ArrayLike | None = None,
        layer: ArrayLike | None = None,
    ) -> None:
        values, error = (
            np.atleast_1d(numbers(*pair).squeeze()) for pair in (("values", values), ("error", error))
        )
        points = numbers("points", points)
        count = len(values)
        if points.ndim < 2:
            points = points.reshape((1, -1) if count == 1 else (-1, 1))
        rows = np.arange(count) if rows is None else np.array(rows, int)
        if values.ndim > 1 or points.ndim > 2 or len(points) != count or rows.shape != (count,):
            raise InputError(
                f"points has shape {points.shape} and values {values.shape}, but must be (n, d) and (n,): "
                "a row of coordinates for each value. np.column_stack([x, y]) makes such rows."
            )
        if error.shape not in ((1,), (count,)):
            raise InputError(
                f"error has shape {error.shape}. Give one number, or one for each of {count} rows."
            )
        error = np.broadcast_to(error, count)
        known = ~np.isnan(values)
        if not known.any():
            raise InputError("The data hold no value. Give at least one, or solve without data.")
        if (bad := np.isinf(values)).any():
            raise InputError(f"The data's value is infinite in {name_rows(rows[bad])}. Correct or remove it.")
        if (bad := known & ~(np.isfinite(error) & (error >= 0))).any():
            raise InputError(
                f"The data's error is negative, infinite or missing in {name_rows(rows[bad])}. "
                "Give a standard deviation, or 0 for an exact value."
            )
        if not known.all():
            warn(
                f"Skipped {(~known).sum()} of {count} rows of data with no value: {name_rows(rows[~known])}."
            )
        self.points, self.values, self.error, self.rows = (a[known] for a in (points, values, error, rows))
        if layer is not None:
            if points.shape[1] != 2:
                raise InputError(f"points has shape {points.shape}. Beside a layer, give x and y alone.")
            layer = numbers("layer", layer).ravel()
            self.layer = layer_numbers(layer[known] if len(layer) == count else layer, len(self))
        for array in vars(self).values():
            array.flags.writeable = False

    def columns(self) -> dict[str, np.ndarray]:
        """The arrays, by the names of the arguments that make these data again."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        errors = f"errors up to {self.error.max():g}" if self.error.any() else "exact"
        span = f"{self.values.min():g} to {self.values.max():g}"
        layers = "" if self.layer is None else " in layers"
        return f"Data({len(self)} values from {span} at {self.points.shape[1]}-D points{layers}, {errors})"


@dataclass(frozen=True, eq=False)
class Observations:
    """Data on a grid: one observation for each active cell that holds any.

    `data` has the rows that lie in active cells. Row i adds `weights[i]` times its value to observation
    `targets[i]`. An observation is at the active cell `cells[j]`, with an error of variance `variances[j]`.

    `by_box` says that a grid's box alone would put every row in the same cell. Ids and files then need not
    name the cells, and are the same as for a grid that has no true cells.
    """

    data: Data
    targets: np.ndarray
    weights: np.ndarray
    cells: np.ndarray
    variances: np.ndarray
    by_box: bool = True

    @property
    def exact_cells(self) -> np.ndarray:
        """The active cells whose value is known exactly."""
        return self.cells[self.variances == 0]

    def means(self, values: np.ndarray) -> np.ndarray:
        """The value of each observation, from a value for each row of the data."""
        return np.bincount(self.targets, self.weights * values)


def observe(data: Data, grid: Domain, *, warn_of_shared: bool = True) -> Observations:
    """Put data on a grid, with a warning for the rows that are left out or combined."""
    if not isinstance(data, Data):
        raise InputError(f"data is a {type(data).__name__}. Use Data(points, values) or read_data(path).")
    if data.z_column and grid.ndim == 2:
        raise InputError(
            f"The data are 3-D, since the column {data.z_column!r} was read as z, but the grid is 2-D. Give "
            "z=False (--data-z none) to ignore it."
        )
    if data.layer is None and grid.needs_height(data.points):
        raise InputError(
            "The data's points are 2-D, but the grid is 3-D. Give z too, or layer= in its place. A table's "
            "column of layers or depths is used only if you name it, with layer= or depth= (--data-layer or "
            "--data-depth)."
        )
    found = grid.find(data.points, "The data's points", data.layer)
    used = (found.cells >= 0) & grid.mask.ravel()[found.cells]
    if not used.any():
        raise InputError(_none_left(data, grid, found))
    hint = _sign_hint(data, grid, found)
    for left_out, where in _reasons(grid, found):
        warn(f"Left out {left_out.sum()} of {len(data)} data {where}: {name_rows(data.rows[left_out])}.")
    if hint:
        warn(hint)
    data = Data(**{name: column[used] for name, column in data.columns().items()})
    cells = found.cells[used]
    by_box = grid.plain_cells().structured and data.layer is None
    by_box = by_box and np.array_equal(grid.plain_cells().find(data.points, grid.mask).cells, cells)
    observations = combined(data, grid, cells, by_box=by_box)
    if warn_of_shared:
        _warn_of_shared_cells(data, observations.targets)
    return observations


def combined(data: Data, grid: Domain, cells: np.ndarray, *, by_box: bool) -> Observations:
    """The observations for data whose rows lie in these active `cells`, which are flat indices."""
    flat, targets = np.unique(cells, return_inverse=True)
    # Each row counts by its precision, relative to the best row in its cell. Exact rows outweigh all others.
    least = np.full(len(flat), np.inf)
    np.minimum.at(least, targets, data.error)
    precision = np.divide(least[targets], data.error, out=np.ones(len(data)), where=data.error > 0) ** 2
    totals = np.bincount(targets, precision)
    places = np.searchsorted(np.flatnonzero(grid.mask), flat)
    return Observations(data, targets, precision / totals[targets], places, least**2 / totals, by_box)


def _warn_of_shared_cells(data: Data, targets: np.ndarray) -> None:
    counts = np.bincount(targets)
    if not (shared := counts[targets] > 1).any():
        return
    crowded = (counts > 1).sum()
    said = f"Combined {shared.sum()} data that share cells into {crowded}, as means weighted by their errors"
    points = data.points[shared]
    places = np.column_stack([targets, data.points[:, :2]])[shared]
    # A log has samples at many depths. In a deviated well their x and y differ too, and there are many.
    upright = points.shape[1] == 3 and len(np.unique(places, axis=0)) == crowded
    if shared.sum() > _FEW_ROWS or (upright and len(np.unique(points, axis=0)) == len(points)):
        warn(f"{said}, with up to {counts.max()} in a cell.")
    else:
        warn(f"{said}: {name_rows(data.rows[shared])}. A finer grid would keep them apart.")


def _reasons(grid: Domain, found: Found) -> list[tuple[np.ndarray, str]]:
    """The rows that are left out for each reason that applies, with the words for it."""
    outside = found.cells < 0
    beyond = np.where(found.cells < 0, found.beyond, np.nan)

    def by(rows: np.ndarray) -> str:
        low, high = (
            (f"{end(np.abs(beyond[rows])):.4g}" for end in (np.min, np.max)) if rows.any() else ("", "")
        )
        return f"by {low if low == high else f'{low} to {high}'}{grid.unit_note()}"

    boxed = grid.plain_box() is not None
    cells = (
        "the grid's box"
        if boxed
        else "the model's cells"
        if grid.geometry
        else "the mesh, far from all centres"
    )
    top, base = ("the box's top", "the box's base") if boxed else ("the model's top", "the model's base")
    reasons = [
        (outside & np.isnan(beyond), f"outside {cells}"),
        (beyond > 0, f"above {top}, {by(beyond > 0)}"),
        (beyond < 0, f"below {base}, {by(beyond < 0)}"),
        (beyond == 0, "between layers, as in a confining bed"),
        (~outside & ~grid.mask.ravel()[found.cells], "in inactive cells"),
    ]
    return [(rows, where) for rows, where in reasons if rows.any()]


def _sign_hint(data: Data, grid: Domain, found: Found) -> str:
    """A remark on the sign of z, if the other sign fits better or all data are above or below the cells."""
    if data.points.shape[1] != 3 or grid.ndim != 3 or 2 * (found.cells < 0).sum() <= len(data):
        return ""
    fits = (grid.find(data.points * (1, 1, -1), "").cells >= 0).sum()
    rule = "z is an elevation, which grows upwards, so a depth is minus z (depth= in read_data)."
    if fits > (found.cells >= 0).sum():
        return f"With the opposite sign of z, {fits} of the {len(data)} data would lie in cells. {rule}"
    vertical = (found.cells < 0).all() and (np.abs(found.beyond) > 0).any()
    return f"Check the sign of z, its unit and its datum. {rule}" if vertical else ""


def _none_left(data: Data, grid: Domain, found: Found) -> str:
    def span(low: Any, high: Any) -> str:
        return " by ".join(f"{a:.8g} to {b:.8g}" for a, b in zip(low, high, strict=True))

    theirs = span(np.fmin.reduce(data.points), np.fmax.reduce(data.points))
    reasons = "; ".join(f"{rows.sum()} {where}" for rows, where in _reasons(grid, found))
    advice = "Check that both have the same units and origin, and that the axes are not swapped."
    return (
        f"None of the {len(data)} data lies in an active cell: {reasons}. They span {theirs}, and the grid "
        f"{span(*grid.bounds())}. {_sign_hint(data, grid, found) or advice}"
    )
