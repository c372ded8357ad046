"""The exact product with a separable exponential's matrix at scattered cells.

This kernel has kinks along its axes, at any distance, which would leave a multipole method much to sum
directly. But for two cells on either side of a cut across an axis, that axis's factor is the product of one
number for each cell. So the cells are cut in halves, quarters and so on along every axis but one, and along
that one a running sum adds up each side for the other. This is the multidimensional divide-and-conquer of
Bentley, Commun. ACM 23 (1980). It takes O(n log^(d-1) n) operations.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpc_kle.kernels.families import SeparableExponential
from hpc_kle.kernels.metric import metric
from hpc_kle.operator import multipole
from hpc_kle.operator.multipole.stages import LANES, TooLargeError, lanes
from hpc_kle.runtime.team import Team

_CELL_SECONDS = 1e-8  # A sweep takes this long for each of its cells.
_SIDES = 4  # After cuts across two axes, a cell is on one of this many sides.


class _Axis(NamedTuple):
    """The distinct coordinates along an axis, in correlation lengths, and each cell's index among them."""

    values: np.ndarray
    ranks: np.ndarray


class _Groups(NamedTuple):
    """Cells, sorted by their `groups`. Two cells meet if the product sums their covariance in this group.

    A side has one bit for each axis that has been cut. Two cells of a group meet if their `sides` differ in
    exactly the bits of `opposite`. `factors` holds the kernel from each cell to the cuts.
    """

    cells: np.ndarray
    groups: np.ndarray
    sides: np.ndarray
    factors: np.ndarray
    opposite: int

    def divided(self, keys: np.ndarray, upper: np.ndarray | None, factors: np.ndarray | float) -> "_Groups":
        """The groups split by `keys`, and cut if `upper` is given. Cells that meet no other are dropped."""
        keys = self.groups * (keys.max(initial=0) + 1) + keys
        order = np.argsort(keys, kind="stable")
        groups = np.cumsum(np.diff(keys[order], prepend=0) > 0)
        sides = (2 * self.sides + (0 if upper is None else upper))[order]
        opposite = 2 * self.opposite + (upper is not None)
        counts = np.bincount(_SIDES * groups + sides, minlength=_SIDES * (len(keys) + 1))
        meets = counts[_SIDES * groups + (sides ^ opposite)] > (opposite == 0)
        kept = order[meets]
        return _Groups(
            self.cells[kept], groups[meets], sides[meets], (self.factors * factors)[kept], opposite
        )


def _cut(groups: _Groups, axes: list[_Axis]) -> Iterator[_Groups]:
    """Smaller groups, in which any two cells that met before meet exactly once.

    There they have a cut between them along each of the `axes` where they differ.
    """
    if not len(groups.cells):
        return
    if not axes:
        yield groups
        return
    values = axes[0].values
    ranks = axes[0].ranks[groups.cells]
    yield from _cut(groups.divided(ranks, None, 1.0), axes[1:])
    for bit in range((len(values) - 1).bit_length()):
        cuts = values.take((ranks >> bit | 1) << bit, mode="clip")
        halves = groups.divided(ranks >> (bit + 1), ranks >> bit & 1, np.exp(-np.abs(values[ranks] - cuts)))
        yield from _cut(halves, axes[1:])


class RunningSums:
    """The kernel's matrix divided by `unit`, ready for products. It may take `memory` bytes."""

    def __init__(self, centres: np.ndarray, kernel: SeparableExponential, unit: float, memory: float) -> None:
        self.size = len(centres)
        places = metric(kernel, np.ptp(centres, axis=0)) @ (centres - centres[0]).T  # along its own axes
        axes = [_Axis(*np.unique(along, return_inverse=True)) for along in places]
        *axes, swept = sorted(axes, key=lambda axis: len(axis.values))
        self._variance = kernel.variance / unit
        # In this order, the cells of a group are close together in memory.
        self._slots = np.argsort(np.lexsort([axis.ranks for axis in (swept, *axes[::-1])]))

        zeros = np.zeros(self.size, int)
        self._sweeps = []
        whole = _Groups(np.argsort(swept.ranks), zeros, zeros, np.full(self.size, self._variance**0.5), 0)
        for cells, groups, sides, factors, opposite in _cut(whole, axes):
            decays = np.zeros(len(cells) + 1)  # from each cell's predecessor in its group
            decays[1:-1] = np.exp(-np.abs(np.diff(swept.values[swept.ranks[cells]]))) * (np.diff(groups) == 0)
            arrays = self._slots[cells].astype(np.int32), sides.astype(np.int8), factors, decays
            self._sweeps.append((*arrays, opposite))
            memory -= sum(array.nbytes for array in arrays)
            if memory < 0:
                raise TooLargeError

    def multiplier(self, team: Team) -> Callable[[np.ndarray, np.ndarray], None]:
        """The function that an `Operator` calls. It has its own buffers, and serves one caller at a time."""
        strips = multipole.strips
        sweeps = self._sweeps
        parts = min(team.parts(_CELL_SECONDS * sum(len(sweep[0]) for sweep in sweeps)), len(sweeps) // 4 + 1)
        x, *sums = (lanes(self.size) for _ in range(1 + parts))

        def sweep_some(part: int, _: slice) -> None:
            np.multiply(x, 0.0 if part else self._variance, out=sums[part])  # the diagonal
            for sweep in sweeps[part::parts]:
                strips.sweep(*sweep, x, sums[part])

        def multiply(vectors: np.ndarray, out: np.ndarray) -> None:
            for rows in (slice(first, first + LANES) for first in range(0, len(vectors), LANES)):
                strips.to_slots(vectors[rows], self._slots, x, 0, self.size)
                team.share(sweep_some, parts, parts)
                for other in sums[1:]:
                    sums[0] += other
                strips.from_slots(out[rows], self._slots, sums[0], 0, self.size)

        return multiply
