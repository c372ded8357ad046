"""Which blocks of a kernel's matrix are expanded in polynomials, and which are kept in full.

It starts from the whole matrix, which is the root box paired with itself. A pair of boxes is expanded if the
error of that, times the weight of their cells, is small enough. Otherwise it is kept in full if it is small,
and else both boxes are halved. Nothing is assumed about where the kernel is smooth: the boxes become small
wherever it has a kink.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_kle.operator.multipole.polynomials import Polynomials, cached_polynomials
from hpc_kle.operator.multipole.tree import Boxes, Tree

Correlation = Callable[[list[np.ndarray]], np.ndarray]

# These numbers trade time against memory. The product's accuracy is checked whatever they are.
_FULL = 400  # A block is kept in full only if it has at most this many entries, or cannot be halved.
_WORTH = 4.0  # An expansion may have this many times its block's entries, since many blocks share it.
_TAIL = 3.0  # An expansion's remainder may be this many times the largest entry that may be left out.
_WELCOME = 0.1  # An entry whose `need` is above this is kept if its strip has room for it.
_ENTRIES = 2**20  # This many entries of expansions are computed at a time.


class SparseEntries(NamedTuple):
    """The entries of several sparse matrices. `matrices` says which matrix each entry belongs to.

    `need` is an entry's size divided by the largest size that may be left out. So an entry is needed if its
    `need` is at least 1.
    """

    matrices: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    need: np.ndarray


class BlockLevel(NamedTuple):
    """The blocks at one level of the tree, each for a pair of its boxes. A block's transpose is not listed.

    Pairs that lie equally far apart and weigh about the same share one matrix of `expansions`.
    """

    boxes: Boxes
    halves: np.ndarray  # the numbers of each box's two halves at the next level, or -1
    polynomials: Polynomials
    full: np.ndarray  # Each row has the two boxes of a block that is kept in full.
    expanded: np.ndarray  # Each row has the two boxes of an expanded block, and the number of its matrix.
    expansions: SparseEntries
    unsettled: int  # This many pairs are left to be halved for the next level.


def _between_boxes(correlation: Correlation, to_lags: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    """The correlation at displacements in the boxes' own coordinates."""
    lags = [sum((a * x for a, x in zip(row, places, strict=True) if a), 0 * places[0]) for row in to_lags]
    return correlation(list(np.broadcast_arrays(*lags)))


def _renumbered(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, for small whole numbers, and with no sorting."""
    present = np.bincount(numbers) > 0
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[numbers]


def _multiply_out(
    polynomials: Polynomials, terms: np.ndarray, offsets: np.ndarray, limits: np.ndarray
) -> SparseEntries:
    """The matrices for these rows of `terms`, without the entries that are far below their `limits`."""
    rows, columns, to_entries = polynomials.multiplied_out
    parts = []
    step = _ENTRIES // len(rows) + 1
    for first in range(0, len(offsets) or 1, step):
        distinct, which = np.unique(offsets[first : first + step], return_inverse=True)
        values = (to_entries @ terms[distinct].T).T[which]
        matrix, entry = np.nonzero(np.abs(values) > _WELCOME * limits[first : first + step, None])
        parts.append((first + matrix, rows[entry], columns[entry], values[matrix, entry]))
    matrices, rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return SparseEntries(matrices, rows, columns, values, np.abs(values) / limits[matrices])


def _halved_pairs(
    pairs: np.ndarray, offsets: np.ndarray, halves: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of the halves of these pairs' boxes, and their table of offsets."""
    first_side, second_side = np.array([[0, 0, 1, 1], [0, 1, 0, 1]], np.int32)
    first = halves[pairs[:, 0]][:, first_side]
    second = halves[pairs[:, 1]][:, second_side]
    kept = (first >= 0) & (first <= second)
    used, numbers = _renumbered((3 * pairs[:, 2:] + (1 + first_side - second_side))[kept])
    offsets = offsets[used // 3]
    offsets[:, axis] = 2 * offsets[:, axis] + used % 3 - 1
    offsets, merged = np.unique(offsets, axis=0, return_inverse=True)
    return np.column_stack([first[kept], second[kept], merged.astype(np.int32).ravel()[numbers]]), offsets


def partition(
    tree: Tree, correlation: Correlation, degree: int, allowed: float, noise: float
) -> Iterator[BlockLevel]:
    """The levels, from the root down.

    A block may err by `allowed` in the norm of the weighted matrix. `noise` is the correlation's round-off.
    """
    boxes = tree.root()
    offsets = np.zeros((1, len(tree.places)), np.int64)
    pairs = np.zeros((1, 3), np.int32)  # two boxes, and the row of `offsets` that says how far apart they lie
    finest = int(-np.log2(noise))
    while True:
        polynomials = cached_polynomials(tree.planes(boxes.level), degree)
        terms, errors = polynomials.expand(
            partial(_between_boxes, correlation, tree.to_lags(boxes.level)), offsets
        )

        # The heavier box of a pair says to how many bits its entries are needed. So even the lightest cell
        # is given its neighbours' sum as accurately as any other.
        bits = np.rint(np.log2(np.clip(tree.weights(boxes) / allowed, 1, 2.0**finest))).astype(np.int32)
        first, second, offset = pairs.T
        kinds, kind = _renumbered(offset * (finest + 1) + np.maximum(bits[first], bits[second]))
        kind_offsets = kinds // (finest + 1)
        limits = 0.5 ** (kinds % (finest + 1))
        costs = (np.abs(terms)[kind_offsets] > limits[:, None]) @ polynomials.term_sizes
        costs[errors[kind_offsets] > _TAIL * limits] = np.inf

        counts = boxes.counts
        cost = costs[kind]
        size = counts[first] * counts[second]
        replaced = cost <= _WORTH * size
        full = ~replaced & ((size <= _FULL) | (boxes.level == len(tree.axes)))
        expanded = replaced & (cost > 0)
        used, matrices = _renumbered(kind[expanded])
        expansions = _multiply_out(polynomials, terms, kind_offsets[used], limits[used])
        matter = np.bincount(expansions.matrices, expansions.need >= 1, len(used))[matrices] > 0
        listed = np.column_stack([pairs[expanded, :2], matrices])[matter]
        blocks = pairs[full, :2], listed, expansions

        pairs = pairs[~(replaced | full)]
        if not len(pairs):
            yield BlockLevel(boxes, np.full((len(counts), 2), -1), polynomials, *blocks, 0)
            return
        smaller, halves = tree.halve(boxes, np.bincount(pairs[:, :2].ravel(), minlength=len(counts)) > 0)
        yield BlockLevel(boxes, halves, polynomials, *blocks, len(pairs))
        pairs, offsets = _halved_pairs(pairs, offsets, halves, tree.axes[boxes.level])
        boxes = smaller
