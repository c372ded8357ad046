"""What every covariance matrix can do, whatever it is made of."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from hpc_kle.runtime.team import Team

EPS = float(np.finfo(float).eps)
INDEFINITE = 1e-8  # Round-off in a kernel explains no negative eigenvalue beyond this share of λ₁.


class Operator(Protocol):
    """All that a solver sees: a symmetric matrix of order `size`, whose trace is at most `trace`."""

    size: int

    @property
    def trace(self) -> float: ...

    def __call__(self, vectors: np.ndarray, out: np.ndarray) -> None:
        """out[i] = K vectors[i], for C-ordered arrays of shape (rows, size). `out` may be `vectors`."""


class Matrix:
    """A symmetric positive semi-definite matrix as plain data, from which an `Operator` can be built."""

    size: int
    trace: float
    seconds: float  # One product takes about this long.
    memory: float  # The matrix and its operator take this many bytes.
    set_up: float = 0.0  # These seconds pass before the first product. It is 0 if they are negligible.
    noise: float = 0.0  # This is the error in a product with a unit vector, if that is above eps · λ₁.
    precision: float = 0.0  # This is the entries' relative error, if they came in less than double precision.
    removed: int = 0  # This is the rank of what the data have taken from the stationary parts.
    slow_trace: bool = False  # whether the trace is so costly that it should wait until it is needed
    approximate: bool = False  # whether products only approximate those with the true entries
    roots: np.ndarray | None = None  # √w, if the matrix is √W K √W for cells of unequal volumes
    made_of: Sequence["Matrix"] = ()  # the matrices that this one is built from

    @property
    def least_block(self) -> int:
        """How many vectors a product should be given at once, to use what it reads from memory well."""
        return 4 if self.approximate else 1

    @property
    def lowest(self) -> float:
        """The lowest eigenvalue that the error of approximate products can explain. It is 0 or less."""
        return min((inner.lowest for inner in self.made_of), default=0.0)

    def mean_variance(self) -> float:
        """The mean of some or all diagonal entries, which is a lower bound on λ₁."""
        return self.trace / self.size

    def operator(self, team: Team) -> Operator:
        """Prepare for products."""
        raise NotImplementedError

    def diagonal(self) -> np.ndarray:
        """The variance at each cell."""
        raise NotImplementedError

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The block with these rows and columns."""
        raise NotImplementedError

    def direct_sums(self, vectors: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The products with these rows, at these cells alone. They are summed from the true entries."""
        sums = np.zeros((len(vectors), len(cells)))
        everywhere = np.arange(self.size)
        step = 2**20 // len(cells) + 1
        for some in (slice(first, first + step) for first in range(0, self.size, step)):
            sums += vectors[:, some] @ self.entries(cells, everywhere[some]).T
        return sums

    def dense(self, team: Team) -> np.ndarray:
        """All the entries."""
        if self.approximate:
            return self.entries(np.arange(self.size), np.arange(self.size))
        entries = np.eye(self.size)
        self.operator(team)(entries, entries)
        return entries
