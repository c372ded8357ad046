"""The product with a kernel's matrix at scattered cells, by a fast multipole method for any kernel.

Going up the tree, each box gets the moments of its cells' values, which are their sums with its polynomials.
Going across, each block of the `partition` acts on moments or on cells. Going down is the transpose of going
up, so the whole is symmetric. The method is that of Fong and Darve, "The black-box fast multipole method",
J. Comput. Phys. 228 (2009), with degrees that fall as the boxes shrink, as in Börm, Löhndorf and Melenk,
"Approximation of integral operators by variable-order interpolation", Numer. Math. 99 (2005).

A vector has a slot for each cell, in the tree's order, and then slots for the boxes' moments.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_kle.operator import multipole
from hpc_kle.operator.multipole.partition import BlockLevel, Correlation, SparseEntries
from hpc_kle.operator.multipole.tree import Tree
from hpc_kle.runtime.team import Team

LANES = 4  # This many vectors are multiplied at a time, and a strip has this many rows.
_VALUES = 2**15  # This many values of the kernel are computed at a time.
_ENTRY_SECONDS = 5e-10  # It takes this long to use one matrix entry, for all lanes.
_SLOT_SECONDS = 3e-9  # It takes this long to move one slot, for all lanes.
_BLOCK_BYTES = 100  # Each pair of boxes takes this many bytes, with the lists that it passes through.


class TooLargeError(Exception):
    """The blocks would take more memory than there is."""


class _Stage(NamedTuple):
    """Blocks as `strips` takes them, and how many entries they have together."""

    blocks: np.ndarray
    entries: np.ndarray
    work: float


def lanes(slots: int) -> np.ndarray:
    """Zeros for four vectors, as `strips` takes them. They start on a cache line, so no slot lies in two."""
    floats = np.zeros(LANES * slots + 8)
    start = -floats.ctypes.data % 64 // 8
    return floats[start : start + LANES * slots].reshape(-1, LANES)


def _strips(rows: np.ndarray | int) -> np.ndarray:
    return np.asarray(-(-rows // LANES))


def _packed(matrices: SparseEntries, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The strips of `count` sparse matrices, and where each starts. One more start marks the end."""
    which, rows, columns, values, need = matrices
    widths = np.zeros((count, rows.max(initial=0) // LANES + 2), int)
    np.maximum.at(widths, (which, rows // LANES), np.where(need >= 1, columns + 1, 0))
    inside = np.maximum.accumulate(widths[:, ::-1], axis=1)[:, ::-1] > 0
    widths = np.maximum(widths, inside)  # a width of 0 would end the matrix
    sizes = np.where(inside, 1 + LANES * widths, 0)
    sizes[:, -1] = 1
    starts = np.cumsum(sizes).reshape(sizes.shape) - sizes
    entries = np.zeros(sizes.sum())
    entries[starts[inside]] = widths[inside]
    kept = columns < widths[which, rows // LANES]
    entries[(starts[which, rows // LANES] + 1 + LANES * columns + rows % LANES)[kept]] = values[kept]
    return entries, np.append(starts[:, 0], len(entries))


def _room(rows: np.ndarray, columns: np.ndarray, heights: np.ndarray | int, widths: np.ndarray) -> _Stage:
    """A stage of full blocks with these first slots and shapes. Its entries are still to be stored."""
    sizes = _strips(heights) * (1 + LANES * widths) + 1
    blocks = np.column_stack([rows, columns, np.cumsum(sizes) - sizes])
    return _Stage(blocks, np.zeros(sizes.sum()), float(sizes.sum()))


def _chosen_polynomials(tree: Tree, levels: list[BlockLevel]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The polynomials that each level needs, the most used first, and the matrices to the next level's.

    A level needs those that its own expansions use, and those that carry the expansions of larger boxes.
    """
    chosen = []
    transfers = []
    need = np.zeros(len(levels[0].polynomials.degrees))
    for number, level in enumerate(levels):
        which, rows, columns, _, needs = level.expansions
        pairs = np.bincount(level.expanded[:, 2], minlength=which.max(initial=0) + 1)[which] * (needs >= 1)
        uses = np.zeros(len(need))
        for side in (rows, columns):
            np.maximum.at(need, side, needs)
            uses += np.bincount(side, pairs, len(need))
        chosen.append(np.lexsort((-need, -uses))[: np.count_nonzero(need >= 1)])
        if number + 1 < len(levels):
            smaller = levels[number + 1].polynomials
            both = np.array([level.polynomials.on_half(smaller, tree.axes[number], side) for side in (0, 1)])
            transfers.append(both[:, chosen[-1]])
            need = np.sqrt(need[chosen[-1]] ** 2 @ np.mean(transfers[-1] ** 2, axis=0))
    return chosen, [both[:, :, columns] for both, columns in zip(transfers, chosen[1:], strict=True)]


def within_memory(levels: Iterable[BlockLevel], memory: float) -> list[BlockLevel]:
    """The levels as a list, unless it turns out on the way that their blocks would not fit."""
    listed: list[BlockLevel] = []
    for level in levels:
        if not listed:  # each cell has its slots, and its values of about half of the polynomials
            memory -= (400 + 4 * min(len(level.polynomials.degrees), 250)) * int(level.boxes.counts[0])
        heights, widths = level.boxes.counts[level.full.T]
        memory -= 8 * float((heights + 1.0) @ widths) + 64 * len(level.expansions.values)
        memory -= _BLOCK_BYTES * (len(level.full) + len(level.expanded))
        if memory < 4 * _BLOCK_BYTES * level.unsettled:
            raise TooLargeError
        listed.append(level)
    return listed


class Multipole:
    """The blocks of a matrix, ready for products."""

    def __init__(self, tree: Tree, levels: list[BlockLevel], correlation: Correlation, team: Team) -> None:
        self.size = len(tree.order)
        self._slots = np.empty(self.size, np.int64)
        self._slots[tree.order] = np.arange(self.size)
        self._length = self.size + LANES  # a block's last strip may reach beyond the cells
        self._up: list[_Stage] = []  # within one of these stages, no two blocks share a row or a column
        self._across: list[_Stage] = []

        chosen, transfers = _chosen_polynomials(tree, levels)
        below = np.array([-1])  # the first slots of the boxes that pass their moments up, and else -1
        for level, polynomials in reversed(list(zip(levels, chosen, strict=True))):
            if len(level.full):
                self._add_full(tree, level, correlation, team)
            halves = below[level.halves]
            number = level.boxes.level
            used = (halves >= 0).any(axis=1) & (len(polynomials) > 0)
            used[level.expanded[:, :2]] = True
            slots = self._reserve(used, len(polynomials))
            if used.any():
                self._add_expansions(level, polynomials, slots)
                if (halves >= 0).any():
                    self._add_transfers(transfers[number], slots, halves)
                self._add_moments(tree, levels[number : number + 2], polynomials, slots, halves >= 0, team)
            # A box passes its moments up only if it has enough cells. Otherwise its parent reads the cells
            # directly. The extra last item is what the index -1, for a missing half, finds.
            below = np.append(np.where(2 * level.boxes.counts > len(polynomials), slots, -1), -1)

    def _reserve(self, used: np.ndarray, moments: int) -> np.ndarray:
        """The first of `moments` new slots for each box that is used, and -1 for the others."""
        step = LANES * int(_strips(moments))
        slots = np.where(used, self._length + step * (np.cumsum(used) - 1), -1)
        self._length += step * int(np.count_nonzero(used))
        return slots

    def _add_full(self, tree: Tree, level: BlockLevel, correlation: Correlation, team: Team) -> None:
        """The blocks of true values. Each is stored the way round that takes less room."""
        counts = level.boxes.counts[level.full]
        room = _strips(counts) * (LANES * counts[:, ::-1] + 8)
        pairs = np.where(room[:, :1] <= room[:, 1:], level.full, level.full[:, ::-1])
        shapes = level.boxes.counts[pairs]
        rows, columns = level.boxes.starts[pairs.T]
        stage = _room(rows, columns, shapes[:, 0], shapes[:, 1])
        before = np.append(0, np.cumsum(shapes.prod(axis=1)))
        cuts = np.unique(np.append(np.searchsorted(before, np.arange(0, before[-1], _VALUES)), len(pairs)))

        def store(_: int, chunks: slice) -> None:
            for start, stop in zip(cuts[:-1][chunks], cuts[1:][chunks], strict=True):
                some = stage.blocks[start:stop], shapes[start:stop]
                lags = np.empty((len(tree.coordinates), before[stop] - before[start]))
                for coordinates, out in zip(tree.coordinates, lags, strict=True):
                    multipole.strips.list_lags(*some, coordinates, out)
                multipole.strips.store_values(*some, correlation(list(lags)), stage.entries)

        team.share(store, len(cuts) - 1, min(team.threads, len(cuts) - 1))
        self._across.append(stage)

    def _add_expansions(self, level: BlockLevel, polynomials: np.ndarray, slots: np.ndarray) -> None:
        """The blocks between the moments of two boxes."""
        first, second, matrix = level.expanded.T
        which, rows, columns, values, need = level.expansions
        place = np.full(len(level.polynomials.degrees), -1)
        shares = np.ones(which.max(initial=0) + 1)
        place[polynomials] = np.arange(len(polynomials))
        shares[matrix[first == second]] = 0.5  # a block on the diagonal is its own mirror image
        kept = (place[rows] >= 0) & (place[columns] >= 0)
        matrices = SparseEntries(
            *(a[kept] for a in (which, place[rows], place[columns], values * shares[which], need))
        )
        entries, starts = _packed(matrices, len(shares))
        blocks = np.column_stack([slots[first], slots[second], starts[matrix]])
        self._across.append(_Stage(blocks, entries, float(np.diff(starts)[matrix].sum())))

    def _add_transfers(self, both: np.ndarray, slots: np.ndarray, halves: np.ndarray) -> None:
        """The blocks that take the moments of lower and upper halves to those of their boxes."""
        places = np.nonzero(both)
        entries, starts = _packed(
            SparseEntries(places[0], places[1], places[2], both[places], np.ones(len(places[0]))), 2
        )
        for side, half in enumerate(halves.T):
            blocks = np.column_stack([slots, half, np.full(len(slots), starts[side])])[half >= 0]
            self._up.append(_Stage(blocks, entries, len(blocks) * len(entries) / 2))

    def _add_moments(
        self,
        tree: Tree,
        levels: list[BlockLevel],
        polynomials: np.ndarray,
        slots: np.ndarray,
        passed: np.ndarray,
        team: Team,
    ) -> None:
        """The blocks that take cells to their boxes' moments, except in halves that `passed` theirs up."""
        level = levels[0]
        smaller = levels[-1].boxes
        starts = np.where(passed[:, 0], smaller.stops[level.halves[:, 0]], level.boxes.starts)
        stops = np.where(passed[:, 1], smaller.starts[level.halves[:, 1]], level.boxes.stops)
        kept = (slots >= 0) & (starts < stops)
        widths = (stops - starts)[kept]
        degrees = level.polynomials.degrees[polynomials]
        stage = _room(slots[kept], starts[kept], len(degrees), widths)
        definition = tree.divisions[level.boxes.level], level.polynomials.recurrences(degrees.max()), degrees

        def store(_: int, some: slice) -> None:
            blocks = stage.blocks[some]
            multipole.strips.store_polynomials(blocks, widths[some], tree.places, *definition, stage.entries)

        team.share(store, len(widths), team.parts(4 * _ENTRY_SECONDS * stage.work))
        self._up.append(stage)

    def multiplier(self, team: Team) -> Callable[[np.ndarray, np.ndarray], None]:
        """The function that an `Operator` calls. It has its own buffers, and serves one caller at a time."""
        strips = multipole.strips
        # Going across, any two blocks may meet. So each thread adds to a buffer of its own, which pays only
        # if its share of the work is more than that of clearing and adding the buffers.
        work = _ENTRY_SECONDS * sum(stage.work for stage in self._across)
        parts = max(1, min(team.parts(work), int((work / (_SLOT_SECONDS * self._length)) ** 0.5)))
        x, y, *others = (lanes(self._length) for _ in range(1 + parts))
        moving = team.parts(_SLOT_SECONDS * self.size)
        up = [(stage, team.parts(_ENTRY_SECONDS * stage.work)) for stage in self._up if len(stage.blocks)]

        def run(step: Callable[..., None], stage: _Stage, threads: int, vectors: np.ndarray) -> None:
            blocks, entries, _work = stage
            if threads == 1:  # most stages are so brief that sharing them would show in the time
                step(blocks, entries, vectors)
            else:
                team.share(lambda _, some: step(blocks[some], entries, vectors), len(blocks), threads)

        def go_across(part: int, _: slice) -> None:
            sums = [y, *others][part]
            sums.fill(0)
            for blocks, entries, _work in self._across:
                some = blocks[len(blocks) * part // parts : len(blocks) * (part + 1) // parts]
                strips.across(some, entries, x, sums)

        def add_up(_: int, slots: slice) -> None:
            for other in others:
                y[slots] += other[slots]

        def move(step: Callable[..., None], rows: np.ndarray, four: np.ndarray, _: int, cells: slice) -> None:
            step(rows, self._slots, four, cells.start, cells.stop)

        def multiply(vectors: np.ndarray, out: np.ndarray) -> None:
            for rows in (slice(first, first + LANES) for first in range(0, len(vectors), LANES)):
                team.share(partial(move, strips.to_slots, vectors[rows], x), self.size, moving)
                x[self.size :] = 0
                for stage, threads in up:
                    run(strips.upward, stage, threads, x)
                team.share(go_across, parts, parts)
                team.share(add_up, self._length, parts)
                for stage, threads in reversed(up):
                    run(strips.downward, stage, threads, y)
                team.share(partial(move, strips.from_slots, out[rows], y), self.size, moving)

        return multiply
