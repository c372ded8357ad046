"""Measurements of the field, and what they observe of its cells. `placing` finds those cells."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpc_kle.arrays import numbers
from hpc_kle.domain import layer_numbers
from hpc_kle.errors import InputError, listed, warn

AVERAGES = ("arithmetic", "geometric")


def name_rows(rows: np.ndarray) -> str:
    """'row 3', or 'rows 3, 7, ...'."""
    return f"row{'s' * (len(rows) > 1)} {listed(rows)}"


class Data:
    """Measurements of a field. Each is of the cell that holds its point, or of the cells along a screen.

    Parameters
    ----------
    points : array (n, d), or pandas columns
        Coordinates on the map. z is an elevation, so a depth is minus z. In 1-D, (n,) will do.
    values : array (n,)
        In the field's own units, also where the field is log-normal. Under a discrete transform they are
        facies codes. A row with NaN is known only to lie within its bounds, and is skipped if it has none.
    error : float or array (n,)
        The standard deviation of each measurement's error; 0 is exact. For a log-normal field it is that
        of the value's logarithm, in the field's base.
    rows : array (n,) of int, optional
        The numbers by which messages name the rows. By default they count from 0.
    layer : int or array (n,), optional
        Each datum's layer, from 1 at the top as in model files. The points then have only x and y.
    lower, upper : float or array (n,), optional
        Bounds, in the field's own units, with NaN for none. Fields honour them whatever the `error` is.
    top, bottom : float or array (n,), optional
        The elevations between which a screen runs. The points then need only x and y. A row is a point if the
        two are equal, or if both are NaN and it has a z.
    last_layer : int or array (n,), optional
        The lowest layer of a screen that starts in `layer`. A row with NaN lies in `layer` alone.
    average : {"arithmetic", "geometric"}, or such a word for each row, optional
        The mean of the field's own values that a screen measures. Each cell counts by its screened length.
    well : array (n,), optional
        The name of each row's well, for `cross_validate(groups="wells")`.

    Attributes
    ----------
    points, values, error, rows : ndarray
        As above, for the rows that have a value or a bound. A screen's z is that of its middle.
    layer, lower, upper, top, bottom, last_layer, average, well : ndarray or None
        Each has an entry for each row, or is None if no row needs it. An absent bound is infinite.

    Raises
    ------
    InputError
        If the shapes disagree, no row has a value, a value is infinite or beyond its bounds, an error is
        negative or missing, or a screen is upside down or has no `average`.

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

    # Data that do not need one of these have no such attribute of their own.
    layer: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    top: np.ndarray | None = None
    bottom: np.ndarray | None = None
    last_layer: np.ndarray | None = None
    average: np.ndarray | None = None
    well: np.ndarray | None = None
    z_column = ""  # the column of a table that was read as z, for messages

    def __init__(
        self,
        points: Any,
        values: ArrayLike,
        error: ArrayLike = 0.0,
        *,
        rows: ArrayLike | None = None,
        layer: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        top: ArrayLike | None = None,
        bottom: ArrayLike | None = None,
        last_layer: ArrayLike | None = None,
        average: ArrayLike | None = None,
        well: ArrayLike | None = None,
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
        error = _for_each_row("error", error, count)
        if (bad := np.isinf(values)).any():
            raise InputError(f"The data's value is infinite in {name_rows(rows[bad])}. Correct or remove it.")
        error = np.where(np.isnan(values), 0.0, error)
        if (bad := ~(np.isfinite(error) & (error >= 0))).any():
            raise InputError(
                f"The data's error is negative, infinite or missing in {name_rows(rows[bad])}. "
                "Give a standard deviation, or 0 for an exact value."
            )
        values, lower, upper = _with_bounds(values, error, lower, upper, rows)
        bounded = np.isfinite(lower) | np.isfinite(upper)
        known = ~np.isnan(values) | bounded
        if not known.any():
            raise InputError("The data hold no value. Give at least one, or solve without data.")
        if not known.all():
            warn(
                f"Skipped {(~known).sum()} of {count} rows of data with no value: {name_rows(rows[~known])}."
            )
        self.points, self.values, self.error, self.rows = (a[known] for a in (points, values, error, rows))
        if bounded.any():
            self.lower = lower[known]
            self.upper = upper[known]
        if well is not None:
            self.well = _for_each_row("well", np.asarray(well).astype(str), count)[known]
        if layer is not None:
            if points.shape[1] != 2:
                raise InputError(f"points has shape {points.shape}. Beside a layer, give x and y alone.")
            layer = numbers("layer", layer).ravel()
            self.layer = layer_numbers(layer[known] if len(layer) == count else layer, len(self))
        ends = {"top": top, "bottom": bottom, "last_layer": last_layer}
        given = {name: numbers(name, each) for name, each in ends.items() if each is not None}
        self._add_screens({name: _for_each_row(name, each, count)[known] for name, each in given.items()})
        if average is not None and not given:
            raise InputError(
                "average is for screens, but there are none. Give top and bottom, or last_layer."
            )
        if self.screens.any():
            words = np.asarray("" if average is None else average).astype(str)
            self._add_average(np.char.lower(np.char.strip(_for_each_row("average", words, count)[known])))
        for array in vars(self).values():
            array.flags.writeable = False

    def _add_screens(self, ends: dict[str, np.ndarray]) -> None:
        """Check `top`, `bottom` and `last_layer`, and keep them if any row is a screen."""
        if not ends:
            return
        if set(ends) != ({"top", "bottom"} if self.layer is None else {"last_layer"}):
            raise InputError(
                "A screen needs either top and bottom, or layer and last_layer. Give one of the pairs."
            )
        if self.layer is not None:
            last = layer_numbers(
                np.where(np.isnan(ends["last_layer"]), self.layer, ends["last_layer"]), len(self)
            )
            if (bad := last < self.layer).any():
                raise InputError(
                    f"last_layer is less than layer in {name_rows(self.rows[bad])}. Layers count from 1 at "
                    "the top, so give the highest as layer."
                )
            if (last > self.layer).any():
                self.last_layer = last
            return
        if self.points.shape[1] not in (2, 3):
            raise InputError(f"points has shape {self.points.shape}. Beside top and bottom, give x and y.")
        z = self.points[:, 2] if self.points.shape[1] == 3 else np.nan
        neither = np.isnan(ends["top"]) & np.isnan(ends["bottom"])
        top = np.where(neither, z, ends["top"])
        bottom = np.where(neither, z, ends["bottom"])
        if (bad := ~(np.isfinite(top) & np.isfinite(bottom))).any():
            raise InputError(
                f"top or bottom is missing in {name_rows(self.rows[bad])}. Give both. For a point, give its "
                "elevation as both."
            )
        if (bad := top < bottom).any():
            raise InputError(
                f"top is below bottom in {name_rows(self.rows[bad])}. They are elevations, which grow "
                "upwards. Subtract a depth from the elevation that it counts from."
            )
        self.points = np.column_stack([self.points[:, :2], (top + bottom) / 2])
        if (top > bottom).any():
            self.top = top
            self.bottom = bottom

    def _add_average(self, words: np.ndarray) -> None:
        if (bad := self.screens & ~np.isin(words, AVERAGES)).any():
            given = f"the average {str(words[bad][0])!r}" if words[bad][0] else "no average"
            raise InputError(
                f"The screen has {given} in {name_rows(self.rows[bad])}. Give average='arithmetic', as for "
                "flow along the layers, or average='geometric'."
            )
        self.average = np.where(self.screens, words, "")

    @property
    def screens(self) -> np.ndarray:
        """ndarray (n,) of bool: which rows are screens."""
        if self.last_layer is not None:
            return self.last_layer != self.layer
        return np.zeros(len(self), bool) if self.top is None else self.top != self.bottom

    @property
    def bounded(self) -> np.ndarray:
        """ndarray (n,) of bool: which rows have a bound."""
        if self.lower is None or self.upper is None:
            return np.zeros(len(self), bool)
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def columns(self) -> dict[str, np.ndarray]:
        """The arrays, by the names of the arguments that make these data again."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        errors = f"errors up to {self.error.max():g}" if self.error.any() else "exact"
        known = self.values[~np.isnan(self.values)]
        span = f" from {known.min():g} to {known.max():g}" if known.size else ""
        layers = "" if self.layer is None else " in layers"
        kinds = {"with bounds": self.bounded.sum(), "of screens": self.screens.sum()}
        more = "".join(f", {count} {kind}" for kind, count in kinds.items() if count)
        return f"Data({len(self)} values{span} at {self.points.shape[1]}-D points{layers}{more}, {errors})"


def _for_each_row(name: str, values: np.ndarray, count: int) -> np.ndarray:
    values = np.atleast_1d(values.squeeze())
    if values.shape not in ((1,), (count,)):
        kind = "word" if values.dtype.kind == "U" else "number"
        raise InputError(
            f"{name} has shape {values.shape}. Give one {kind}, or one for each of {count} rows."
        )
    return np.broadcast_to(values, count)


def _with_bounds(
    values: np.ndarray, error: np.ndarray, lower: Any, upper: Any, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values and their bounds. Equal bounds are an exact value, and an exact value needs no bounds."""
    lower = _for_each_row("lower", numbers("lower", np.nan if lower is None else lower), len(rows))
    upper = _for_each_row("upper", numbers("upper", np.nan if upper is None else upper), len(rows))
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    if (bad := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise InputError(f"The lower bound is above the upper one in {name_rows(rows[bad])}. Correct them.")
    if (bad := (values < lower) | (values > upper) | ((lower == upper) & (error > 0))).any():
        raise InputError(
            f"The value and its own bounds cannot both hold in {name_rows(rows[bad])}. Give NaN as the bound "
            "of a row that was measured, and NaN as the value of a row that was not."
        )
    values = np.where(lower == upper, lower, values)
    exact = ~np.isnan(values) & (error == 0)
    return values, np.where(exact, -np.inf, lower), np.where(exact, np.inf, upper)


def refuse_bounds_and_screens(data: Data, task: str, remedy: str) -> None:
    """Refuse data with bounds or screens. `task` names what needs a value at a point in each row."""
    if (bad := data.bounded | data.screens).any():
        raise InputError(f"{task} cannot use the bounds or screens in {name_rows(data.rows[bad])}. {remedy}")


class Shares(NamedTuple):
    """The cells of all rows. Row `rows[i]` has the share `shares[i]` of its length in `cells[i]`.

    The rows are in order, and `cells` are places among the active cells. A point has one entry, of share 1.
    """

    rows: np.ndarray
    cells: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class Observations:
    """Data on a grid: one observation for each active cell that holds any.

    `data` has the rows that lie in active cells. Row i adds `weights[i]` times its value to observation
    `targets[i]`. An observation is at the active cell `cells[j]`, with an error of variance `variances[j]`.

    `by_box` says that a grid's box alone would put every row in the same cell. Ids and files then need not
    name the cells, and are the same as for a grid that has no true cells.

    Data with bounds or screens have `shares`. Each cell that those touch counts as measured exactly, and each
    realisation draws its own value for it. A row that gives no value for a single cell has the weight 0.
    """

    data: Data
    targets: np.ndarray
    weights: np.ndarray
    cells: np.ndarray
    variances: np.ndarray
    by_box: bool = True
    shares: Shares | None = None

    @property
    def exact_cells(self) -> np.ndarray:
        """The active cells whose value is known exactly."""
        return self.cells[self.variances == 0]

    def means(self, values: np.ndarray) -> np.ndarray:
        """The value of each observation, from a value for each row of the data."""
        return np.bincount(self.targets, self.weights * values, len(self.cells))
