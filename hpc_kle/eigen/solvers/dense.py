"""All eigenpairs of an assembled matrix, by LAPACK."""

from functools import partial

import numpy as np
import scipy

from hpc_kle.eigen.routes import Context, Goal, Route
from hpc_kle.operator.matrix import Matrix
from hpc_kle.runtime import rates

# These were chosen by trial.
_CROSSOVERS = ((100, 4.0), (350, 2.2))  # LAPACK beats block Lanczos where size < a + b · count for both


def seconds(size: int) -> float:
    """About how long LAPACK takes for all pairs of a matrix."""
    return rates.LAPACK_CUBIC * size**3 + rates.LAPACK_QUADRATIC * size**2


def pays(size: int, count: int) -> bool:
    """Whether LAPACK on the assembled matrix beats block Lanczos."""
    return all(size < least + slope * count for least, slope in _CROSSOVERS)


def plan(matrix: Matrix, goal: Goal) -> Route:
    """The dense solver, which holds the matrix, its eigenvectors, and twice as much workspace."""
    return Route("dense", partial(Dense, matrix), memory=32 * matrix.size**2, seconds=seconds(matrix.size))


class Dense:
    """O(N³) time: for small problems, and where most pairs are wanted."""

    route = "dense"

    def __init__(self, matrix: Matrix, context: Context) -> None:
        context.tally.tell("dense eigenproblem", 0, matrix.size)
        self.size = matrix.size
        self._matrix = matrix.dense(context.team)
        with context.tally.timing("small eigenproblems"), context.team.blas(seconds(self.size)):
            values, vectors = scipy.linalg.eigh(self._matrix.T, driver="evd", check_finite=False)
        self._values = values[::-1]
        self._rows = vectors.T[::-1]
        context.accuracy.refuse_indefinite(self._values)

    def values(self, count: int) -> np.ndarray:
        return self._values

    def vectors(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        rows = self._rows[:count].copy()
        del self._rows
        errors = rows @ self._matrix
        errors -= self._values[:count, None] * rows
        return rows, np.sqrt(np.einsum("ij,ij->i", errors, errors))
