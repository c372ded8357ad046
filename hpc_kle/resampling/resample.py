"""The same realisation on other cells: at points, or on another grid."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse

from hpc_kle.arrays import numbers, on_cells
from hpc_kle.domain import Domain, check_domain
from hpc_kle.errors import InputError, did_you_mean, warn
from hpc_kle.geometry.coordinates import cell_coordinates, map_coordinates
from hpc_kle.grid import Grid
from hpc_kle.resampling.overlaps import overlaps
from hpc_kle.runtime.resources import require_memory

HOW = ("cell", "linear", "mean")
_WEIGHTS = 2**20  # About this many weights are made at a time, and about this many values are multiplied.


class TargetWeights(NamedTuple):
    """Some consecutive targets, with a row of weights for each over all of the grid's cells.

    Inactive cells have no entry, so their values are never read. Each row sums to 1, or is empty.
    """

    targets: slice
    weights: sparse.csr_array

    @property
    def found(self) -> np.ndarray:
        """Whether each target gets a value."""
        return np.diff(self.weights.indptr) > 0


def resample(grid: Domain, values: ArrayLike, to: Domain | ArrayLike, how: str = "cell") -> np.ndarray:
    """Put fields or modes on points, or on another grid or mesh.

    Parameters
    ----------
    grid : Grid or Mesh
        The cells of the values. For one that was read from a model, the model's true cells count.
    values : array (..., *grid.shape)
        Inactive cells are ignored, whatever they hold.
    to : Grid, Mesh, array (P, d), or pandas columns
        The targets, on the map. A point on the outer edge of a cell is inside. In 1-D, (P,) will do.
    how : {"cell", "linear", "mean"}
        "cell" takes the value of the cell that holds the point, or the target cell's centre. "linear"
        interpolates between the active cells' centres, and is constant from the last centre to the outer
        edge. "mean" weighs the active cells by their overlap with the target cell. That is exact for two
        boxes, which must have one rotation, and is estimated from sample points for other cells.
        The last two average cells, which lowers a random field's variance.

    Returns
    -------
    ndarray (..., *to.shape) or (..., P)
        With NaN at the targets that are inactive, outside the cells, or have no active cell to weigh.
        It is float32 if `values` is, and otherwise float64.

    Raises
    ------
    InputError
        If a shape is wrong, `how` does not suit `to`, or the result would not fit in memory.

    Warns
    -----
    KLEWarning
        If no target gets a value.

    Examples
    --------
    >>> fine, values = hk.Grid((4,)), [1.0, 3.0, 5.0, 7.0]
    >>> hk.resample(fine, values, hk.Grid((2,)), how="mean").tolist()
    [2.0, 6.0]
    >>> hk.resample(fine, values, [[0.6]]).tolist()
    [5.0]
    """
    grid = check_domain(grid)
    how = str(how).strip().lower()
    fields = _checked_values(grid, values)
    targets = _checked_targets(grid, to, how)
    shape = targets.shape if isinstance(targets, Domain) else (len(targets),)
    result, found = apply(blocks(grid, targets, how), fields.reshape(-1, grid.mask.size), math.prod(shape))
    if math.prod(shape) and not found:
        warn(none_found(grid, targets))
    return result.reshape(fields.shape[: -len(grid.shape)] + shape)


def blocks(grid: Domain, to: Domain | np.ndarray, how: str) -> Iterator[TargetWeights]:
    """The weights for all targets, a block at a time. A caller with many fields to come may keep them."""
    parts = overlaps(grid, to) if how == "mean" and isinstance(to, Domain) else _at_points(grid, to, how)
    first = 0
    for weights in parts:
        targets = slice(first, first + weights.shape[0])
        counts = np.diff(weights.indptr)
        weights.data *= grid.mask.ravel()[weights.indices]
        if isinstance(to, Domain):
            weights.data *= np.repeat(to.mask.ravel()[targets], counts)
        weights.eliminate_zeros()
        weights.data /= np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
        yield TargetWeights(targets, weights)
        first = targets.stop


def apply(parts: Iterable[TargetWeights], fields: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """Flat `fields` (n, cells) at all `count` targets, and how many of those got a value."""
    dtype = np.dtype(np.float32 if fields.dtype == np.float32 else float)
    task = f"Resampling {len(fields):,} fields on {count:,} targets"
    require_memory(dtype.itemsize * len(fields) * count, task, "Resample fewer fields at a time")
    result = np.empty((len(fields), count), dtype)
    found = 0
    for block in parts:
        step = max(1, _WEIGHTS // max(block.weights.shape))
        empty = np.flatnonzero(~block.found)
        for first in range(0, len(fields), step):
            out = result[first : first + step, block.targets]
            out[...] = (block.weights @ fields[first : first + step].T).T
            out[:, empty] = np.nan
        found += block.weights.shape[0] - len(empty)
    return result, found


def none_found(grid: Domain, to: Domain | np.ndarray) -> str:
    """What to tell a user none of whose targets gets a value."""

    def span(of: Domain | np.ndarray) -> str:
        bounds = of.bounds() if isinstance(of, Domain) else (np.fmin.reduce(of), np.fmax.reduce(of))
        return " by ".join(f"{low:.8g} to {high:.8g}" for low, high in zip(*bounds, strict=True))

    return (
        f"No target gets a value, as none lies at an active cell. They span {span(to)}, and the grid "
        f"{span(grid)}. Check that both have the same units and origin, and that the axes are not swapped."
    )


def _checked_values(grid: Domain, values: Any) -> np.ndarray:
    """The values as an array. One of real numbers is not copied, since it may be a memory map."""
    fields = on_cells("values", values, grid)
    if fields.dtype.kind not in "biuf":
        fields = numbers("values", fields)
    if fields.shape[-len(grid.shape) :] != grid.shape:
        remedy = "Give fields of that shape."
        if fields.shape[-len(grid.shape) :] == grid.shape[::-1]:
            remedy = "Axis 0 is x: transpose them."
        elif grid.n_active in fields.shape:
            remedy = "grid.unpack puts values of the active cells on the grid."
        raise InputError(
            f"values has shape {fields.shape}, but must end in the grid's {grid.shape}. {remedy}"
        )
    return fields


def _checked_targets(grid: Domain, to: Any, how: str) -> Domain | np.ndarray:
    if how not in HOW:
        raise InputError(f"how cannot be {how!r}. {did_you_mean(how, HOW)}")
    if isinstance(to, Domain):
        return to
    if how == "mean":
        raise InputError("how='mean' averages over cells, but `to` holds points. Use 'cell' or 'linear'.")
    points = numbers("to", to)
    if points.ndim < 2 and grid.fewest_coordinates() == 1:
        points = points.reshape(-1, 1)
    if points.ndim != 2 or points.shape[1] > grid.ndim:
        raise InputError(
            f"to has shape {points.shape}, but must be a Grid, a Mesh, or points of shape (P, {grid.ndim}) "
            "with a row for each. np.column_stack([x, y]) makes such rows."
        )
    return points


def _centres(to: Domain | np.ndarray, step: int) -> Iterator[np.ndarray]:
    """The targets as points, `step` at a time. Those of a plain grid are never all in memory."""
    if isinstance(to, Domain) and (box := to.plain_box()):
        for first in range(0, box.mask.size, step):
            index = np.unravel_index(np.arange(first, min(first + step, box.mask.size)), box.shape)
            yield map_coordinates(box, np.column_stack(index) + 0.5)
    else:
        points = to.points().reshape(-1, to.ndim) if isinstance(to, Domain) else to
        yield from (points[first : first + step] for first in range(0, len(points), step))


def _at_points(grid: Domain, to: Domain | np.ndarray, how: str) -> Iterator[sparse.csr_array]:
    """The weights of "cell" or "linear" at points, or at the centres of cells, before any mask."""
    finder = grid.finder(to.ndim if isinstance(to, Domain) else to.shape[1], "The targets")
    box = grid if isinstance(grid, Grid) else None
    simplices = _Simplices(grid) if how == "linear" and not box else None
    for points in _centres(to, max(1, _WEIGHTS >> min(grid.ndim, 16))):
        found = finder.find(points, grid.mask).cells
        inside = found >= 0
        cells = found.clip(0)[:, None]
        weights = np.ones((len(found), 1))
        if simplices:
            cells, weights = simplices.weights(points, cells)
            inside &= grid.mask.ravel()[found]
        elif how == "linear" and box:
            if finder is grid.geometry:
                places = finder.places(points, cells[:, 0])[:, : grid.ndim]
            else:
                places = cell_coordinates(box, points, "The targets")
            cells, weights = _corners(box, np.where(inside[:, None], places, 0))
        weights[~inside] = 0
        starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=np.int32)
        entries = weights.ravel(), cells.ravel().astype(np.int32), starts
        yield sparse.csr_array(entries, shape=(len(cells), grid.mask.size))


class _Simplices:
    """Linear interpolation on a mesh, in the Delaunay triangulation of its active centres.

    The centres are first made to spread equally in all directions, so that thin models get sound simplices.
    """

    def __init__(self, grid: Domain) -> None:
        self._cells = np.flatnonzero(grid.mask)
        centres = grid.points()[grid.mask]
        self._middle = centres.mean(axis=0)
        _, spreads, axes = np.linalg.svd(centres - self._middle, full_matrices=False)
        used = spreads > 1e-8 * spreads[0]
        self._matrix = axes[used].T / spreads[used] * math.sqrt(len(centres))
        self._centres = (centres - self._middle) @ self._matrix
        self._delaunay = scipy.spatial.Delaunay(self._centres) if used.sum() > 1 else None

    def weights(self, points: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells around each point, and their weights. Beyond the centres, it takes its `own` cell."""
        given = points.shape[1]
        rank = self._matrix.shape[1]
        places = np.nan_to_num(points - self._middle[:given]) @ self._matrix[:given]
        cells = np.repeat(own, rank + 1, axis=1)
        weights = np.eye(1, rank + 1).repeat(len(points), axis=0)
        if self._delaunay:
            simplex = self._delaunay.find_simplex(places)
            inside = simplex >= 0
            maps = self._delaunay.transform[simplex]
            corners = self._delaunay.simplices[simplex]
            shares = np.einsum("kij,kj->ki", maps[:, :rank], places - maps[:, rank])
        elif rank:
            line, first = np.unique(self._centres, return_index=True)
            upper = np.searchsorted(line, places).clip(1, len(line) - 1)
            corners = first[upper - (1, 0)]
            shares = (line[upper] - places) / (line[upper] - line[upper - 1])
            inside = (np.abs(shares - 0.5) <= 0.5).ravel()
        else:
            return cells, weights
        cells[inside] = self._cells[corners[inside]]
        weights[inside] = np.column_stack([shares, 1 - shares.sum(axis=1)])[inside]
        return cells, weights


def _corners(grid: Grid, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat numbers of the centres around each place, and their multilinear weights."""
    cells = np.zeros((len(places), 1), np.intp)
    weights = np.ones((len(places), 1))
    # A place that is a centre but for round-off takes nothing from its neighbours. Otherwise the centre of
    # an inactive cell would get a value, or not, by chance.
    slack = 8 * np.finfo(float).eps * (np.abs(grid.origin).max() / min(grid.spacing) + max(grid.shape))
    for n, place in zip(grid.shape, places.T, strict=True):
        if n == 1:
            continue
        position = np.clip(place - 0.5, 0, n - 1)
        position = np.where(np.abs(position - np.rint(position)) <= slack, np.rint(position), position)
        lower = np.minimum(position.astype(np.intp), n - 2)[:, None]
        share = position[:, None] - lower
        cells = np.hstack([cells * n + lower, cells * n + lower + 1])
        weights = np.hstack([weights * (1 - share), weights * share])
    return cells, weights
