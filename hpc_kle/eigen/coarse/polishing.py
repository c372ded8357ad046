"""Subspace iteration with the true matrix, from the modes of a basis that is too coarse for the tolerance.

What such modes miss is rough, and the matrix damps rough vectors far more than it does the modes. So one
product for each mode gains about a digit. The products are arrays on all the cells, and are not compact.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from hpc_kle.eigen import algebra
from hpc_kle.eigen.routes import Context, UnresolvedError
from hpc_kle.eigen.verification import residual_bounds, sketch_step
from hpc_kle.modes import Modes, Vectors
from hpc_kle.operator.matrix import Matrix
from hpc_kle.runtime import rates

GAIN = 8.0  # One step divides the residuals by about this much, or by more.
_MOST_STEPS = 3
BATCH = 32  # This many vectors are multiplied at a time.


def with_spare(count: int) -> int:
    """How many pairs are polished for the sake of `count`, since the last ones may change places."""
    return count + count // 25 + 6


class Polished:
    """The eigenpairs of `matrix`, from the values and modes that `rough` gives for a count.

    `shift` is the nugget, which the steps leave out because it damps nothing.
    """

    route = "coarse > polished"

    def __init__(
        self,
        matrix: Matrix,
        rough: Callable[[int], tuple[np.ndarray, Modes]],
        shift: float,
        context: Context,
    ) -> None:
        self.size = matrix.size
        self._matrix = matrix
        self._rough = rough
        self._shift = shift
        self._context = context
        self._operator = matrix.operator(context.team)
        self._values = np.empty(0)

    def values(self, count: int) -> np.ndarray:
        if len(self._values) < count:
            self._converge(count + 2)  # One more is usually asked for next.
        return self._values

    def vectors(self, count: int) -> tuple[Vectors, np.ndarray]:
        return self._rows[:count], self._residuals[:count]

    def _converge(self, count: int) -> None:
        accuracy = self._context.accuracy
        self._rows = np.empty((0, 0))  # This frees those of an earlier call.
        rough, modes = self._rough(with_spare(count))
        with self._context.tally.timing("eigenvectors"):
            self._rows = modes.rows(slice(None))
        del modes
        limit = 0.9 * accuracy.promise(accuracy.top(rough))
        for _ in range(_MOST_STEPS):
            values = self._step()
            # An eigenvalue that was left out can rise about as far as its neighbours have moved.
            if rough[-1] + np.abs(values - rough)[len(rough) // 2 :].max() > values[count - 1] + limit:
                break
            self._context.tally.tell("checking against the true matrix", count, count)
            step = sketch_step(self._matrix)
            self._residuals = residual_bounds(
                self._rows[:count], values[:count], limit, self._operator, self._context, step
            )
            if self._residuals.max() <= limit:
                self._values = values[:count]
                return
        raise UnresolvedError(math.inf)

    def _step(self) -> np.ndarray:
        """Replace the rows U by the orthonormal Ritz vectors among their products W, and return the values.

        The eigenproblem is that of the inverse matrix, since its projection is W'U and needs no further
        product.
        """
        rows = self._rows
        tally = self._context.tally
        team = self._context.team
        mixed = np.zeros((len(rows), len(rows)))
        with team.blas(rates.FLOP * rows.size * len(rows)):
            for first in range(0, len(rows), BATCH):
                tally.tell("polishing the modes", first, len(rows))
                some = slice(first, first + BATCH)
                products = tally.multiply(self._operator, rows[some])
                products -= self._shift * rows[some] if self._shift else 0.0
                mixed[first:, some] = rows[first:] @ products.T  # Only the lower triangle is used.
                rows[some] = products
            try:
                inverses, turn = scipy.linalg.eigh(mixed, rows @ rows.T, check_finite=False)
            except np.linalg.LinAlgError:
                raise UnresolvedError(math.inf) from None
        if inverses[0] <= 0:
            raise UnresolvedError(math.inf)
        with tally.timing("eigenvectors"):
            algebra.recombine(turn.T, rows, team)
        return 1 / inverses + self._shift
