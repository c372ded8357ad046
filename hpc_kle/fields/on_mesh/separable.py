"""Exact fields of the separable exponential kernel at scattered centres.

This kernel has kinks along whole lines, so no set of neighbours screens off the other cells. But along one
axis it is a Markov process, which can be drawn by halving: the middle coordinate first, then the middle of
each half given its ends, and so on, as in Lévy's construction of Brownian motion. A cell then depends on one
random number at each depth. With several axes it depends on one for each combination of depths, and the
weights multiply. All the numbers that belong to a single cell are merged into one.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from hpc_kle.fields.on_mesh.ordering import distinct, scrambled
from hpc_kle.fields.on_mesh.sequential import TooManyWeightsError, most_entries
from hpc_kle.fields.on_mesh.term import Term
from hpc_kle.kernels.scaled import Scaled

_ALIKE = 1e-6  # A user's kernel counts as separable if it fits the formula to this share of the variance.

# For one depth of the halving, this holds the number of the coordinate that each cell depends on, or -1 if
# there is none, and the weight of that coordinate's random number.
Depth = tuple[np.ndarray, np.ndarray]


def separable_places(term: Term) -> np.ndarray | None:
    """Coordinates of the term's cells in which its correlation is exp(-Σ|h|), if there are any."""
    centres = term.centres
    axes = term.metric
    if not isinstance(term.kernel, Scaled):
        extent = np.ptp(centres, axis=0)
        steps = extent / (2 + extent * np.linalg.norm(axes, axis=0))
        correlations = term.kernel.evaluate(list(np.diag(steps))) / term.variance
        if correlations.min() <= 0:
            return None
        axes = np.diag(-np.log(correlations) / np.where(steps > 0, steps, 1.0))
    numbers = np.arange(1000)
    lags = (centres[(scrambled(numbers) * len(centres)).astype(int)] - centres[0]).T * 0.5 ** (numbers % 20)
    misfits = term.kernel.evaluate(list(lags)) / term.variance - np.exp(-np.abs(axes @ lags).sum(axis=0))
    return centres @ axes.T if np.abs(misfits).max() <= _ALIKE else None


def _depths(coordinates: np.ndarray) -> list[Depth]:
    """The halving of one axis. At each depth a cell lies between two coordinates that are already drawn."""
    values, numbers = distinct(coordinates)
    line = np.concatenate([[-np.inf], values, [np.inf]])
    own = numbers + 1
    low = np.zeros_like(own)
    high = np.full_like(own, len(line) - 1)
    found = []
    left = np.ones(len(own), bool)

    def bridge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance at two coordinates in rising order, given the values at `low` and `high`."""
        start = line[low]
        end = line[high]
        ends = np.expm1(2 * (start - first)) * np.expm1(2 * (second - end)) / -np.expm1(2 * (start - end))
        return np.exp(first - second) * ends

    while left.any():
        middle = (low + high) // 2
        across = bridge(line[np.minimum(own, middle)], line[np.maximum(own, middle)])
        found.append((np.where(left, middle, -1), across / np.sqrt(bridge(line[middle], line[middle]))))
        left &= own != middle
        low = np.where(own > middle, middle, low)
        high = np.where(own < middle, middle, high)
    return found


def _shared(
    axes: list[list[Depth]], cells: np.ndarray, groups: np.ndarray, weights: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each combination of depths, yield the cells that share a random number with another cell.

    The cells come in groups, one for each random number, with their weights and the start of each group.
    """
    for numbers, factors in axes[0]:
        keys = groups * (len(numbers) + 2) + numbers[cells]
        order = np.flatnonzero(numbers[cells] >= 0)
        order = order[np.argsort(keys[order], kind="stable")]
        same = np.diff(keys[order]) == 0
        if not same.any():
            return
        order = order[np.append(same, False) | np.append(False, same)]
        cells = cells[order]
        groups = groups[order]
        weights = weights[order]
        new = np.diff(keys[order], prepend=-1) != 0
        if axes[1:]:
            yield from _shared(axes[1:], cells, np.cumsum(new), weights * factors[cells])
        else:
            yield cells, weights * factors[cells], np.append(np.flatnonzero(new), len(cells))


class SeparableField:
    """A linear map from `draws` standard normal numbers to a term's field, given `separable_places`."""

    def __init__(self, term: Term, places: np.ndarray) -> None:
        self.term = term
        count = len(places)
        self.entries = 0
        axes = [_depths(coordinates) for coordinates in places.T]
        self._matrices = []
        left = np.full(count, term.variance)
        everywhere = np.arange(count, dtype=np.int32), np.zeros(count, int), np.sqrt(left)
        for cells, weights, starts in _shared(axes, *everywhere):
            self.entries += len(cells) * 3 // 2  # each weight comes with the number of its cell
            if self.entries > most_entries(count):
                raise TooManyWeightsError
            parts = weights, cells, starts.astype(np.int32)
            self._matrices.append(scipy.sparse.csc_array(parts, shape=(count, len(starts) - 1)))
            left[cells] -= weights**2
        self._own = np.sqrt(np.where(left > 1e-13 * term.variance, left, 0))
        self.draws = count + sum(matrix.shape[1] for matrix in self._matrices)

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        field = self._own * noise[: len(self._own)]
        used = len(self._own)
        for matrix in self._matrices:
            field += matrix @ noise[used : used + matrix.shape[1]]
            used += matrix.shape[1]
        return field[self.term.shared]

    def covariance(self, cells: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The exact covariance of this map times some columns, which are 0 except at `cells`."""
        columns = np.zeros((len(self._own), vectors.shape[1]))
        np.add.at(columns, self.term.shared[cells], vectors)
        total = self._own[:, None] ** 2 * columns
        for matrix in self._matrices:
            total += matrix @ (matrix.T @ columns)
        return total[self.term.shared]
