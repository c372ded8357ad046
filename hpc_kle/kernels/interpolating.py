"""Finding the polynomials that interpolate a kernel on a mesh, and measuring their error.

Each term of a sum and each factor of a product is treated by itself. It gets the first kind of table that is
accurate, or else the best.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy
from numpy.polynomial import chebyshev, polynomial

from hpc_kle.errors import InputError
from hpc_kle.kernels.base import Kernel, map_leaves
from hpc_kle.kernels.custom import Custom, precision
from hpc_kle.kernels.families import needs_bessel
from hpc_kle.kernels.interpolated import Axial, Interpolated, Nested, Radial
from hpc_kle.kernels.metric import metric
from hpc_kle.kernels.registry import is_built_in, stored_spec

_FAR = 100.0  # A table reaches at least this many correlation lengths, if the kernel allows.
_BOXES = 4.0  # It also reaches at least this many times the size of the box.
_EXACT = 1e-14  # an error, as a share of the variance, that is no more than round-off
_GOOD = 1e-9  # an error at which no other table is tried
_NODES = 8  # Each piece of a radial function has this many nodes.
_MOST_PIECES = 2**13  # A radial function has at most this many pieces.
# For each dimension, the cells along half the side of a nested box, and the nodes along a cell.
_NESTED = {1: (64, 10), 2: (8, 10), 3: (3, 7)}
_DEPTH = 36  # the most nested boxes
_TESTED = 20_000  # displacements at which the error is measured


def _radial_table(term: Kernel, ray: np.ndarray, tolerance: float) -> np.ndarray:
    """Polynomials for the kernel from 0 to `ray`. A piece is halved until it is right between nodes."""
    nodes = (chebyshev.chebpts1(_NODES) + 1) / 2
    between = (chebyshev.chebpts2(_NODES + 1) + 1) / 2
    starts = np.append(0.0, 2.0 ** np.arange(-60, 0))
    widths = np.diff(starts, append=1.0)
    done: list[np.ndarray] = []
    while len(starts):
        distances = starts[:, None] + widths[:, None] * np.append(nodes, between)
        values, checks = np.hsplit(term.evaluate([x * distances for x in ray]), [_NODES])
        # Fitting the change within a piece, and not the value, keeps round-off out of the higher powers.
        powers = np.linalg.solve(polynomial.polyvander(nodes, _NODES - 1), (values - values[:, :1]).T)
        powers[0] += values[:, 0]
        halve = (np.abs(polynomial.polyval(between, powers) - checks).max(axis=1) > tolerance) & (starts > 0)
        halve &= (widths > 1e-13 * starts) & (
            sum(len(rows) for rows in done) + len(starts) + halve.sum() <= _MOST_PIECES
        )
        done.append(np.column_stack([starts, powers.T / widths[:, None] ** np.arange(_NODES)])[~halve])
        starts = np.append(starts[halve], (starts + widths / 2)[halve])
        widths = np.tile(widths[halve] / 2, 2)
    table = np.vstack(done)
    return table[np.argsort(table[:, 0])]


def _nested_table(term: Kernel, axes: np.ndarray, boxes: int) -> np.ndarray:
    """The table of a `Nested` whose widest box reaches along the columns of `axes`."""
    ndim = axes.shape[1]
    cells, count = _NESTED[ndim]
    tables = []
    nodes = chebyshev.chebpts1(count)
    line = ((np.arange(-cells, cells)[:, None] + (nodes + 1) / 2) / cells).ravel()
    places = np.ix_(line[len(line) // 2 :], *[line] * (ndim - 1))
    lags = [reduce(np.add, (weight * x for weight, x in zip(row, places, strict=True))) for row in axes]
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    for box in range(boxes):
        table = term.evaluate([x / 2**box for x in lags]).reshape(
            cells, count, *[2 * cells, count] * (ndim - 1)
        )
        for axis in range(1, ndim + 1):  # which moves each axis of nodes to the end
            table = np.tensordot(table, to_coefficients, (axis, 1))
        tables.append(table)
    return np.array(tables)


class _Tables:
    """The tables that may suit a term. None of them has been measured yet."""

    def __init__(self, term: Kernel, centres: np.ndarray) -> None:
        self._term = term
        self._centres = centres
        self._extent = np.ptp(centres, axis=0)
        ndim = len(self._extent)
        self._metric = metric(term, self._extent)
        self._precision = precision(term, ndim)
        self._variance = float(term.evaluate(list(np.zeros((ndim, 1))))[0])
        self._details = self._metric, self._variance, term.nugget, self._precision, stored_spec(term)
        self._corners = self._extent[:, None] * (2.0 * np.indices([2] * ndim).reshape(ndim, -1) - 1)

    def radial(self) -> Interpolated | None:
        """The table of the term along one ray, which is a diagonal of the box."""
        ray = self._corners[:, np.linalg.norm(self._metric @ self._corners, axis=0).argmax()]
        if not (self._metric @ ray).any():  # no two cells differ for this kernel, so any direction will do
            ray = np.linalg.pinv(self._metric).sum(axis=1)
        length = float(np.linalg.norm(self._metric @ ray)) or 1.0
        tolerance = max(_EXACT / 4, 4 * self._precision) * self._variance
        return self._reaching(
            Radial,
            self._metric,
            length,
            lambda reach: _radial_table(self._term, ray * reach / length, tolerance),
        )

    def __iter__(self) -> Iterator[Interpolated | None]:
        yield self.radial()
        # Where a length is infinite, the frame takes the box's side for it.
        scales = np.linalg.norm(self._metric, axis=0)
        ndim = len(self._extent)
        upright = np.diag(np.where(scales > 0, scales, 1 / np.where(self._extent > 0, self._extent, 1.0)))
        if ndim == 3:
            in_plan = metric(Custom(lambda h: self._term.evaluate([*h.T, 0 * h[:, 0]])), self._extent[:2])
            if np.linalg.matrix_rank(in_plan) == 2:
                yield self._nested(Axial, scipy.linalg.block_diag(in_plan, upright[2, 2]), [0, 2])
        yield self._nested(Nested, upright, list(range(ndim)))
        if np.linalg.matrix_rank(self._metric) == ndim and not np.allclose(self._metric, upright, 1e-6, 0):
            yield self._nested(Nested, self._metric, list(range(ndim)))

    def _nested(self, kind: type[Nested], frame: np.ndarray, axes: list[int]) -> Interpolated | None:
        """Boxes along some axes of a frame, down to far below the distance between the closest cells."""
        places = np.unique(self._centres, axis=0) @ frame.T
        closest = float(scipy.spatial.KDTree(places).query(places, [2], p=np.inf)[0].min())

        def table(reach: float) -> np.ndarray:
            boxes = int(np.clip(np.log2(reach / closest) + 6, 1, _DEPTH))
            return _nested_table(self._term, reach * np.linalg.inv(frame)[:, axes], boxes)

        return self._reaching(kind, frame, float(np.abs(kind.reduced(frame @ self._corners)).max()), table)

    def _reaching(
        self, kind: type[Interpolated], frame: np.ndarray, box: float, table: Callable[[float], np.ndarray]
    ) -> Interpolated | None:
        """A table that reaches far, or only across the box if the term is not defined beyond."""
        for reach, bounded in ((max(_FAR, _BOXES * box), False), (box, True)):
            with suppress(Exception), np.errstate(all="ignore"):
                if np.isfinite(values := table(reach)).all():
                    return kind(values, frame, reach, bounded, *self._details)
        return None


def _measured(table: Interpolated, term: Kernel, centres: np.ndarray) -> Interpolated:
    """The table with its error, over random pairs of cells at every scale."""
    random = np.random.default_rng(0)
    pairs = [centres[random.integers(len(centres), size=(2, _TESTED // 4))]]
    for count in np.geomspace(2, len(centres), 6).astype(int):  # the nearest of a few cells, and of many
        some = centres[random.choice(len(centres), min(count, len(centres)), replace=False)]
        cells = centres[random.integers(len(centres), size=_TESTED // 8)]
        nearest = scipy.spatial.KDTree(some, balanced_tree=False).query(cells, [min(2, len(some))])[1][:, 0]
        pairs.append(np.array([cells, some[nearest]]))
    lags = list(np.vstack([first - second for first, second in pairs]).T)
    error = np.abs(table.evaluate(lags) - term.evaluate(lags)).max() / (table.variance or 1.0)
    return replace(table, error=float(error))


def _interpolated_term(term: Kernel, centres: np.ndarray) -> Interpolated:
    found = []
    for table in filter(None, _Tables(term, centres)):
        found.append(_measured(table, term, centres))
        if found[-1].error <= max(_GOOD, 30 * table.precision):
            break
    if not found:
        raise InputError(f"{term} cannot be evaluated at every displacement within the mesh's box.")
    return min(found, key=lambda table: table.error)


def interpolated(kernel: Kernel, centres: np.ndarray) -> Kernel:
    """The kernel as a file can hold it for cells at `centres` (n, d). Built-in terms stay as they are."""
    centres = centres - centres.min(axis=0)

    def storable(leaf: Kernel) -> Kernel:
        return (
            leaf if is_built_in(leaf) or isinstance(leaf, Interpolated) else _interpolated_term(leaf, centres)
        )

    return map_leaves(storable, kernel)


def quickened(term: Kernel, centres: np.ndarray) -> Kernel:
    """A `Radial` in place of a term that may be slow to evaluate, if it equals that term to round-off."""
    if isinstance(term, Interpolated) or (is_built_in(term) and not needs_bessel(term)):
        return term
    table = _Tables(term, centres).radial()
    return table if table and _measured(table, term, centres).error <= 10 * _EXACT else term
