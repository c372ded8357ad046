"""The largest eigenvalues of a block-diagonal matrix, from those of its blocks."""

import math
from collections.abc import Sequence

import numpy as np

from hpc_kle.eigen.accuracy import ROUND_OFF
from hpc_kle.eigen.routes import Eigenpairs
from hpc_kle.modes import Basis, CompactModes, DenseModes, Modes, as_modes


class Merged:
    """Block i is the matrix of `solvers[sources[i]]`, whose leading values so far are `known`."""

    def __init__(
        self, solvers: Sequence[Eigenpairs], known: list[np.ndarray], sources: Sequence[int]
    ) -> None:
        self._solvers = solvers
        self._known = known
        self._sources = np.array(sources)

    def names(self) -> str:
        """The blocks' routes."""
        return ", ".join(dict.fromkeys(solver.route for solver in self._solvers))

    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """All known values, largest first, and the block that each belongs to."""
        lists = [self._known[source] for source in self._sources]
        values = np.concatenate(lists)
        order = np.argsort(-values, kind="stable")
        return values[order], np.repeat(np.arange(len(lists)), [len(some) for some in lists])[order]

    def values(self, count: int) -> np.ndarray:
        """As `Eigenpairs.values`."""
        while True:
            values = self._sorted()[0]
            # What a block has not yet given is no larger than its last value.
            pairs = enumerate(zip(self._known, self._solvers, strict=True))
            open_ = {i: known[-1] for i, (known, solver) in pairs if len(known) < solver.size}
            if not open_:
                return values
            source = max(open_, key=lambda i: open_[i])
            certain = int(np.count_nonzero(values >= open_[source] - ROUND_OFF / 4 * values[0]))
            if certain >= count:
                return values[:certain]
            solver = self._solvers[source]
            have = len(self._known[source])
            more = math.ceil((count - certain) * have / certain)
            self._known[source] = solver.values(min(solver.size, have + more))

    def vectors(self, count: int) -> list[tuple[int, np.ndarray, Modes, np.ndarray]]:
        """For each block with pairs among the first `count`: its number, their places, modes and residuals.

        Every solver has given up its basis by the time that this returns.
        """
        owners = self._sorted()[1][:count]
        places = {int(block): np.flatnonzero(owners == block) for block in np.unique(owners)}
        wanted = np.zeros(len(self._solvers), int)
        np.maximum.at(wanted, self._sources[list(places)], [len(some) for some in places.values()])
        found = {
            source: self._solvers[source].vectors(int(wanted[source]))
            for source in np.flatnonzero(wanted).tolist()
        }
        blocks = ((block, where, *found[self._sources[block]]) for block, where in places.items())
        return [
            (block, where, as_modes(rows).leading(len(where)), errors[: len(where)])
            for block, where, rows, errors in blocks
        ]


def in_order(basis: Basis, places: Sequence[np.ndarray]) -> CompactModes:
    """The columns of `basis`, which are the blocks' modes one after another, each put in its place."""
    rows = np.zeros((basis.shape[1],) * 2)
    rows[np.concatenate(places), np.arange(len(rows))] = 1
    return CompactModes(basis, DenseModes(rows.T))
