"""Measuring the error in the covariance of a term's field, before and after kriging.

Whole columns of the drawn covariance are compared with the kernel. The first are spread over all scales of
the mesh. The error is symmetric, so the rows that erred most are then taken as columns, until it grows no
more. All sums are direct, since kriging would magnify the error of a fast product too.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy

from hpc_kle.fields.on_mesh.ordering import scrambled
from hpc_kle.fields.on_mesh.separable import SeparableField
from hpc_kle.fields.on_mesh.sequential import lower_triangle, pivoted_factor
from hpc_kle.fields.on_mesh.term import Term, TermField
from hpc_kle.kernels.base import Kernel
from hpc_kle.operator.kriging import REDUNDANT
from hpc_kle.runtime.resources import require_memory

Field = TermField | SeparableField

_COLUMNS = 32  # This many columns are compared at a time.
_ROUNDS = 4  # After the first columns, the search takes at most this many more rounds.
_FIRST = 2**22  # The first round compares about this many entries, so a small mesh gets more columns.
_PAIRS = 2**15  # The kernel is evaluated for this many pairs of points at a time.
_MOST_WEIGHTS = 2**24  # At most this many kriging weights are kept. Beyond that, only some rows are measured.


def _between(kernel: Kernel, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """The kernel without its nugget between two sets of points, for a few of the first at a time."""
    step = _PAIRS // len(columns) + 1
    for some in (slice(first, first + step) for first in range(0, len(rows), step)):
        yield some, kernel.evaluate([x[:, None] - y for x, y in zip(rows[some].T, columns.T, strict=True)])


def _matrix(kernel: Kernel, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.vstack([values for _, values in _between(kernel, rows, columns)])


def _spread(term: Term) -> np.ndarray:
    """The cells in a fixed, scrambled order, whose beginning has cells of every level."""
    ranks = scrambled(np.arange(len(term.centres)), salt=4)
    for level in term.levels:
        ranks[level.cells] *= len(level.cells) ** 0.75
    return np.argsort(ranks[term.shared] + scrambled(np.arange(len(term.shared)), salt=5) / 1e3)


def _largest(errors: Callable[[np.ndarray], np.ndarray], first: np.ndarray, size: int) -> float:
    """Search a symmetric matrix for its largest entry. `errors` gives each row's largest in some columns."""
    found = np.zeros(size)
    tried = np.zeros(size, bool)
    bias = 1 + scrambled(np.arange(size), salt=6) / 2  # it breaks ties, and spreads the next columns
    for columns in np.array_split(first, -(-len(first) // _COLUMNS)):
        found = np.maximum(found, errors(columns))
        tried[columns] = True
    for _ in range(_ROUNDS):
        before = found.max()
        columns = np.argsort(-found * bias * ~tried, kind="stable")[:_COLUMNS]
        found = np.maximum(found, errors(columns))
        tried[columns] = True
        if found.max() <= 1.05 * before:
            break
    return float(found.max()) if np.isfinite(found).all() else np.inf


def prior_error(field: Field, centres: np.ndarray) -> float:
    """The largest error found, as a share of the term's variance."""
    term = field.term

    def errors(cells: np.ndarray) -> np.ndarray:
        drawn = field.covariance(cells, np.eye(len(cells)))
        largest = np.empty(len(centres))
        for some, true in _between(term.quick, centres, centres[cells]):
            largest[some] = np.abs(drawn[some] - true).max(axis=1)
        return largest / term.variance

    first = _spread(term)[: min(max(_FIRST // field.draws, _COLUMNS), 4 * _COLUMNS)]
    return _largest(errors, first, len(centres))


class KrigingProbe:
    """Simple kriging from the `data` cells, whose errors have these variances, to the cells in `rows`.

    With weights W, kriging turns an error E in the covariance into (I - W) E (I - W)'. This chooses each
    term's step, and so decides a seed's fields. `kriging.magnified` measures the error again for a trend, or
    for large weights.
    """

    def __init__(self, kernel: Kernel, centres: np.ndarray, data: np.ndarray, variances: np.ndarray) -> None:
        require_memory(32 * len(data) ** 2, f"Drawing tails through {len(data):,} data", "Use fewer data")
        lower = lower_triangle(kernel, centres[data])
        lower[np.diag_indices(len(data))] += kernel.nugget + variances
        factor, kept = pivoted_factor(lower, REDUNDANT)
        self._centres = centres
        self._data = data[kept]
        # Cells near the data have the largest weights, so they are the likeliest to be among the rows.
        distances = scipy.spatial.KDTree(centres[data]).query(centres)[0]
        chances = scrambled(np.arange(len(centres)), salt=7) * (distances + distances.mean() / 4 + 1e-300)
        self._rows = np.argsort(chances)[: _MOST_WEIGHTS // len(kept)]
        across = _matrix(kernel, centres[self._rows], centres[self._data])
        across += kernel.nugget * (self._rows[:, None] == self._data)
        self._weights = scipy.linalg.cho_solve((factor[kept], True), across.T, overwrite_b=True).T
        sizes = np.einsum("ij,ij->i", self._weights, self._weights) * (1 + scrambled(self._rows))
        heaviest = np.argsort(-sizes, kind="stable")[: _COLUMNS // 2]
        self._first = np.union1d(heaviest, np.argsort(scrambled(self._rows, salt=8))[: 3 * _COLUMNS // 2])

    def error(self, field: Field) -> float:
        """The largest error found that this field leaves after kriging, as a share of its term's variance."""
        term = field.term
        centres = self._centres
        data = self._data
        weights = self._weights
        rows = np.append(self._rows, data)

        def errors(columns: np.ndarray) -> np.ndarray:
            cells = np.append(self._rows[columns], data)
            vectors = np.vstack([np.eye(len(columns)), -weights[columns].T])
            wrong = field.covariance(cells, vectors)[rows]
            for some, true in _between(term.kernel, centres[rows], centres[cells]):
                wrong[some] -= true @ vectors
            return np.abs(wrong[: len(weights)] - weights @ wrong[len(weights) :]).max(axis=1) / term.variance

        return _largest(errors, self._first, len(weights))
