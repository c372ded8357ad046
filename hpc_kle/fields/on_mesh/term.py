"""The field of one term of a kernel at scattered centres, drawn with a given effort."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hpc_kle.fields.on_mesh import ordering
from hpc_kle.fields.on_mesh.lattice import Lattice
from hpc_kle.fields.on_mesh.ordering import Level, NeighbourSearch
from hpc_kle.fields.on_mesh.sequential import (
    Sweep,
    conditional,
    lower_triangle,
    pivoted_factor,
    quick_triangle,
)
from hpc_kle.kernels.base import Kernel, leaves
from hpc_kle.kernels.custom import precision
from hpc_kle.kernels.interpolated import Interpolated
from hpc_kle.kernels.interpolating import quickened
from hpc_kle.kernels.metric import metric
from hpc_kle.runtime.progress import tell

SMALL = 2500  # Up to this many cells, all are drawn at once from their dense matrix.
_BATCH = 2**24  # The columns that are swept at one time have about this many entries together.
_CACHED_ROWS = 1024  # This many of their rows are transposed at a time.

# The next four are shares of the variance.
_JITTER = 1e-10  # This is added to a matrix's diagonal before the matrix is factored.
_FINE_JITTER = 1e-13  # This is added instead where kriging would magnify the error.
_LAST_PIVOT = 1e-15  # The factor of a head that holds data ends at a pivot of this size.
_MOST_ROUNDING = 1e-5  # A kernel with inexact values gets more jitter, but no more than this.


def jitter_for(inexact: float) -> float:
    """The jitter that a kernel needs if its values err by this share of the variance."""
    return min(30 * inexact, _MOST_ROUNDING)


class Term:
    """One term of a kernel, without its nugget, on the cells of a mesh.

    Cells that the kernel cannot tell apart are merged, such as those that differ only along an axis of
    infinite length. `centres` has a row for each cell that remains, and `shared` has each original cell's row
    in it. `places` are the same centres in correlation lengths.
    """

    def __init__(self, kernel: Kernel, centres: np.ndarray) -> None:
        ndim = centres.shape[1]
        self.kernel = kernel
        self.metric = metric(kernel, np.ptp(centres, axis=0))
        self.variance = float(kernel.evaluate(list(np.zeros((ndim, 1))))[0])
        tables = [leaf for leaf in leaves(kernel) if isinstance(leaf, Interpolated)]
        inexact = max(precision(kernel, ndim), sum(table.error for table in tables))
        self._rounding = jitter_for(inexact)

        seen = np.column_stack([ordering.distinct(x)[1] for x in centres.T]) * self.metric.any(axis=0)
        order = np.lexsort(seen.T)
        new = np.append(True, np.diff(seen[order], axis=0).any(axis=1))
        first = np.empty(len(centres), int)
        first[order] = order[new][np.cumsum(new) - 1]
        distinct, self.shared = np.unique(first, return_inverse=True)

        self.centres = centres[distinct]
        self.places = self.centres @ self.metric.T
        self.levels = [ordering.clustered(self.places, level) for level in ordering.levels(self.places)]
        self.quick = kernel if len(distinct) <= SMALL else quickened(kernel, self.centres)

    def jitter(self, fine: bool) -> float:
        """The share of the variance that is added to the diagonal of a matrix before it is factored."""
        return max(_FINE_JITTER if fine else _JITTER, self._rounding)


class TermField:
    """A linear map from `draws` standard normal numbers to a term's field at every cell.

    It begins with `start`, which is a lattice or a number of cells. Those cells are spread over the mesh, are
    drawn exactly, and are called the head. Each later cell is drawn given at least `neighbours` nearby
    points. The cells in `data` join the head, which is then factored to round-off without jitter.
    """

    def __init__(self, term: Term, start: Lattice | int, neighbours: int, data: np.ndarray | None) -> None:
        self.term = term
        self._neighbours = neighbours
        self._fine = data is not None
        self._lattice = start if isinstance(start, Lattice) else None
        head: list[Level]
        if isinstance(start, Lattice):
            head = []
            later = self._after_lattice(start.spacing)
            self._nodes = len(start.places)
        else:
            head, later = self._arranged(start, data)
            self._nodes = 0
        order = np.concatenate([level.cells for level in head + later])
        self._positions = self._nodes + np.argsort(order)[term.shared]
        self._size = self._nodes + len(order)
        self.draws = len(order) + (self._lattice.draws if self._lattice else 0)
        self._sweep = Sweep(self._blocks(order, head, later), len(order))
        self.entries = self._sweep.entries

    def _arranged(self, size: int, data: np.ndarray | None) -> tuple[list[Level], list[Level]]:
        """The levels of the head, and the later ones. The head takes a random share of its last level."""
        term = self.term
        head = []
        later = []
        if len(term.centres) <= size:
            return term.levels, []
        ranks = ordering.scrambled(np.arange(len(term.centres)), salt=3)
        for depth, level in enumerate(term.levels):
            ranks[level.cells] += depth
        early = ranks < np.partition(ranks, size)[size]
        if data is not None:
            early[term.shared[data]] = True
        for cells, spacing in term.levels:
            head.append(Level(cells[early[cells]], spacing))
            later.append(Level(cells[~early[cells]], spacing))
        return head, [level for level in later if len(level.cells)]

    def _after_lattice(self, spacing: float) -> list[Level]:
        """The levels, with all that are coarser than the lattice merged into one."""
        coarse = [level.cells for level in self.term.levels if level.spacing > spacing]
        merged = ordering.clustered(self.term.places, Level(np.concatenate(coarse), spacing))
        return [merged, *self.term.levels[len(coarse) :]]

    def _blocks(
        self, order: np.ndarray, head: list[Level], later: list[Level]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each block's members and matrix. The lattice's nodes are numbered first, and then the cells."""
        term = self.term
        count = self._neighbours
        nodes = self._nodes
        centres = term.centres[order]
        done = sum(len(level.cells) for level in head)
        fixed = []
        if self._lattice:
            centres = np.vstack([self._lattice.centres, centres])
            fixed = [NeighbourSearch.of(self._lattice.places, 0, count)]
        elif self._fine:
            factor, pivots = pivoted_factor(lower_triangle(term.kernel, centres[:done]), _LAST_PIVOT)
            matrix = np.zeros((done, done))
            matrix[:, pivots] = factor
            yield np.arange(done), matrix
        else:
            whole = partial(lower_triangle, term.kernel, centres[:done])
            yield np.arange(done), conditional(term.kernel, whole, done, term.jitter(False))
        triangle = quick_triangle(term.quick, centres.shape[1])
        jitter = term.jitter(self._fine)
        told = -1
        ends = np.cumsum([len(level.cells) for level in head + later])
        for level in later:
            places = ordering.moved(term.places, Level(order[: done + len(level.cells)], level.spacing))
            points = places[done:]
            sources = [*fixed, NeighbourSearch.of(points, nodes + done, count)]
            if done:
                sources.append(NeighbourSearch.of(places[:done], nodes, count))
            if not self._lattice:  # a few neighbours at each coarser scale keep the far covariances right
                sources += [NeighbourSearch.of(places[:end], 0, count // 2) for end in _thinned(ends, done)]
            for members, own in ordering.blocks(points, nodes + done, sources, 2 * count):
                if (percent := 100 * (members[-own] - nodes) // len(order)) > told:
                    tell(f"weights for {count} neighbours, {percent}%")
                    told = percent
                yield members, conditional(term.quick, partial(triangle, centres[members]), own, jitter)
            done += len(points)

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        values = np.empty(self._size)
        cells = self._size - self._nodes
        values[self._nodes :] = noise[:cells]
        if self._lattice:
            values[: self._nodes] = self._lattice.draw(noise[cells:])
        self._sweep.draw(values)
        return values[self._positions]

    def covariance(self, cells: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The exact covariance of this map times some columns, which are 0 except at `cells`."""
        products = np.empty((len(self._positions), vectors.shape[1]))
        step = _BATCH // self._size + 1
        for some in (slice(first, first + step) for first in range(0, vectors.shape[1], step)):
            columns = np.zeros((self._size, vectors[:, some].shape[1]))
            np.add.at(columns, self._positions[cells], vectors[:, some])
            self._sweep.multiply_transposed(columns)
            if self._lattice:
                rows = _transposed(columns[: self._nodes])
                for row in rows:
                    row[:] = self._lattice.covariance(row)
                columns[: self._nodes] = rows.T
            self._sweep.multiply(columns)
            products[:, some] = columns.take(self._positions, axis=0)
        return products


def _transposed(columns: np.ndarray) -> np.ndarray:
    """A copy with the columns as rows. It is made in pieces that fit the cache, which is much faster."""
    rows = np.empty(columns.shape[::-1])
    for first in range(0, len(columns), _CACHED_ROWS):
        rows[:, first : first + _CACHED_ROWS] = columns[first : first + _CACHED_ROWS].T
    return rows


def _thinned(ends: np.ndarray, count: int) -> Iterator[int]:
    """Some of the levels' ends, going down from `count`. Each is at most a fifth of the one before."""
    for end in ends[::-1].tolist():
        if 0 < 5 * end <= count:
            yield (count := end)
