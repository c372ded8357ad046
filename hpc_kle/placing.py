"""Putting data in their cells, with a warning for the rows that are left out or combined."""

from typing import Any

import numpy as np

from hpc_kle.data import Data, Observations, Shares, name_rows
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, warn
from hpc_kle.geometry import screens
from hpc_kle.geometry.search import Found

_FEW_ROWS = 10  # a warning of more rows that share cells does not list them
_WHOLE = 0.99  # A screen that has less than this share of its length in active cells gets a warning.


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
            "--data-depth). For screens, give top= and bottom= (--data-top and --data-bottom)."
        )
    if data.top is not None and grid.ndim < 3:
        raise InputError("The data have a top and a bottom, but the grid has no z. Leave those out.")
    found = grid.find(data.points, "The data's points", data.layer)
    screened = screened_lengths(data, grid)
    found.cells[screened.rows] = screened.cells  # A screen is used if any part of it is in an active cell.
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
    if data.screens.any() or data.bounded.any():
        screened = screened._replace(rows=np.cumsum(used)[screened.rows] - 1)
        observations = with_shares(data, _shares(data, grid, cells, screened))
        _refuse_conflicts(observations)
    else:
        by_box = grid.plain_cells().structured and data.layer is None
        by_box = by_box and np.array_equal(grid.plain_cells().find(data.points, grid.mask).cells, cells)
        observations = combined(data, grid, cells, by_box=by_box)
    if warn_of_shared:
        _warn_of_shared_cells(observations)
    return observations


def screened_lengths(data: Data, grid: Domain) -> screens.Lengths:
    """The lengths of the screens in active cells."""
    rows = np.flatnonzero(data.screens)
    xy = data.points[rows, :2]
    if data.top is not None and data.bottom is not None:
        found = screens.between(grid.true_cells(), grid.mask, xy, data.top[rows], data.bottom[rows])
        missing = np.bincount(found.rows, found.lengths, len(rows)) < _WHOLE * (data.top - data.bottom)[rows]
    elif data.layer is not None and data.last_layer is not None:
        cells = grid.finder(2, "The screens", data.last_layer)
        found = screens.through(cells, grid.mask, xy, data.layer[rows], data.last_layer[rows])
        missing = np.bincount(found.rows, minlength=len(rows)) <= (data.last_layer - data.layer)[rows]
    else:
        return screens.Lengths(rows, rows, np.empty(0))
    if (partly := np.intersect1d(found.rows, np.flatnonzero(missing))).size:
        warn(
            f"Part of the screen lies in no active cell in {name_rows(data.rows[rows[partly]])}. The value "
            "is taken for the mean over the rest."
        )
    return found._replace(rows=rows[found.rows])


def _shares(data: Data, grid: Domain, cells: np.ndarray, screened: screens.Lengths) -> Shares:
    """The shares of all rows. The points among them lie in these `cells`, which are flat indices."""
    points = np.flatnonzero(~data.screens)
    rows = np.append(points, screened.rows)
    flat = np.append(cells[points], screened.cells)
    lengths = np.append(np.ones(len(points)), screened.lengths)
    order = np.lexsort((flat, rows))
    shares = lengths / np.bincount(rows, lengths)[rows]
    return Shares(rows[order], np.searchsorted(np.flatnonzero(grid.mask), flat[order]), shares[order])


def _weighed(errors: np.ndarray, targets: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's weight in the mean of its target, and the variance of each of `count` such means."""
    # Each row counts by its precision, relative to the best row in its cell. Exact rows outweigh all others.
    least = np.full(count, np.inf)
    np.minimum.at(least, targets, errors)
    precision = np.divide(least[targets], errors, out=np.ones(len(errors)), where=errors > 0) ** 2
    totals = np.bincount(targets, precision, count)
    return precision / totals[targets], least**2 / np.maximum(totals, 1)


def combined(data: Data, grid: Domain, cells: np.ndarray, *, by_box: bool) -> Observations:
    """The observations for data whose rows lie in these active `cells`, which are flat indices."""
    flat, targets = np.unique(cells, return_inverse=True)
    weights, variances = _weighed(data.error, targets, len(flat))
    places = np.searchsorted(np.flatnonzero(grid.mask), flat)
    return Observations(data, targets, weights, places, variances, by_box)


def with_shares(data: Data, shares: Shares) -> Observations:
    """The observations for data with bounds or screens. A screen within one cell counts as a point."""
    cells, entries = np.unique(shares.cells, return_inverse=True)
    _, first, counts = np.unique(shares.rows, return_index=True, return_counts=True)
    targets = entries[first]
    plain = (counts == 1) & ~np.isnan(data.values)
    weights = np.zeros(len(data))
    weights[plain], variances = _weighed(data.error[plain], targets[plain], len(cells))
    variances[entries[(~plain | data.bounded)[shares.rows]]] = 0
    return Observations(data, targets, weights, cells, variances, False, shares)


def _refuse_conflicts(observations: Observations) -> None:
    """Refuse bounds that exclude each other, or an exact value, in one cell."""
    data = observations.data
    if data.lower is None or data.upper is None or observations.shares is None:
        return
    rows = np.flatnonzero(np.bincount(observations.shares.rows) == 1)
    targets = observations.targets[rows]
    exact = ~np.isnan(data.values[rows]) & (data.error[rows] == 0)
    lowest = np.full(len(observations.cells), -np.inf)
    highest = np.full(len(observations.cells), np.inf)
    np.maximum.at(lowest, targets, data.lower[rows])
    np.minimum.at(highest, targets, data.upper[rows])
    beyond = exact & ((data.values[rows] < lowest[targets]) | (data.values[rows] > highest[targets]))
    no_room = (lowest >= highest) & ~np.isin(np.arange(len(lowest)), targets[exact])
    if (bad := np.isin(targets, targets[beyond]) | no_room[targets]).any():
        raise InputError(
            f"The data in {name_rows(data.rows[rows[bad]])} cannot all hold: in one cell, a bound excludes "
            "an exact value or another bound. Remove one, give the value an error, or use finer cells."
        )


def _warn_of_shared_cells(observations: Observations) -> None:
    data = observations.data
    plain = ~np.isnan(data.values)
    if observations.shares:
        plain &= np.bincount(observations.shares.rows) == 1
    targets = observations.targets
    counts = np.bincount(targets[plain], minlength=len(observations.cells))
    if not (shared := plain & (counts[targets] > 1)).any():
        return
    crowded = (counts > 1).sum()
    said = f"Combined {shared.sum()} data that share cells into {crowded}"
    differ = len(np.unique(np.column_stack([targets, data.values])[shared], axis=0)) > crowded
    # Only the transform says whether values are codes, and that is given later.
    if differ and not data.error.any() and not (data.values % 1).any():
        said += ", as the commonest facies code or else as means"
    else:
        said += ", as means weighted by their errors"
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
