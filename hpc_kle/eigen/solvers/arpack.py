"""The method of Wildt and Nowak: ARPACK on the FFT product, with a check that no eigenvalue is missing.

For ARPACK, see Lehoucq, Sorensen and Yang, "ARPACK Users' Guide" (1998).

A Krylov space grown from one vector holds one copy of a repeated eigenvalue; ARPACK meets the others only
through round-off, if at all. But the largest value of a run is always right. So runs from fresh vectors
follow on the deflated matrix, until the largest value left is no larger than the last one wanted.
"""

import inspect

import numpy as np

from hpc_kle.eigen import algebra
from hpc_kle.eigen.accuracy import ROUND_OFF
from hpc_kle.eigen.routes import Context, Eigenpairs, Fallback, Goal, Route, UnsuitableError
from hpc_kle.eigen.solvers.dense import Dense
from hpc_kle.errors import ConvergenceError, InputError
from hpc_kle.operator.matrix import EPS, Matrix, Operator
from hpc_kle.runtime import rates

_LOOSEST = 1e-6  # one start vector needs this to tell close eigenvalues apart
_RESTARTS = (300, 20_000)  # with the usual basis, and then with a wider one


def _seconds(size: int, count: int) -> float:
    return rates.ARPACK_ENTRY * size * count * (count + 20)


def plan(matrix: Matrix, goal: Goal) -> Route:
    """ARPACK, which hands over to the dense solver once its basis would fill the space."""

    def start(context: Context) -> Eigenpairs:
        with context.tally.timing("set-up"):
            operator = matrix.operator(context.team)
        return Fallback(Arpack(operator, context), lambda: Dense(matrix, context))

    rows = 2 * max(2 * goal.pairs + 1, 20) + goal.pairs
    return Route("arpack", start, memory=8 * matrix.size * rows, seconds=_seconds(matrix.size, goal.pairs))


class Arpack:
    """SciPy's implicitly restarted Lanczos. The trace can prove, with no search, that nothing is missing."""

    route = "arpack"

    def __init__(self, operator: Operator, context: Context) -> None:
        self.size = operator.size
        self._operator = operator
        self._context = context
        self._rng = np.random.default_rng(0)
        self._values = np.empty(0)
        self._residuals = np.empty(0)
        self._rows = np.empty((0, self.size))
        self._certain = 0
        # ARPACK's tolerance is relative to each eigenvalue, so an eigenvalue at round-off would never meet
        # it. Adding a small multiple of the identity cures that without changing the Krylov spaces. It also
        # keeps such eigenvalues above the deflated ones, which are 0.
        mean = float(context.tally.multiply(operator, np.ones((1, self.size))).mean())
        self._tol = max(min(context.accuracy.tol, _LOOSEST) / 8, EPS)
        self._shift = max(mean, context.accuracy.scale) * min(0.1, max(1e-6, 8 * EPS / self._tol))
        if noise := context.accuracy.noise:  # nothing converges below the products' own error
            self._shift = max(self._shift, min(noise / self._tol, noise / EPS / 64))
            self._tol = max(self._tol, noise / self._shift)

    def values(self, count: int) -> np.ndarray:
        while self._certain < count:
            self._context.tally.tell("ARPACK", min(len(self._values), count), count)
            with self._context.team.blas(_seconds(self.size, count)):
                largest_left = self._add_pairs(count)
            slack = max(ROUND_OFF * self._context.accuracy.top(self._values), self._context.accuracy.noise)
            bound = min(largest_left, self._operator.trace - self._values.sum())
            self._certain = max(self._certain + 1, int(np.count_nonzero(self._values >= bound - slack)))
        return self._values[: self._certain]

    def vectors(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        return self._rows[:count], self._residuals[:count]

    def _deflate(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - (vectors @ self._rows.T) @ self._rows if len(self._rows) else vectors

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        row = np.require(self._deflate(vector.reshape(1, -1)), float, ["C", "W"])
        out = self._context.tally.multiply(self._operator, row)
        out += self._shift * row
        return self._deflate(out)[0]

    def _run(self, count: int) -> np.ndarray:
        """The eigenvectors, as rows, of ARPACK's `count` largest values of the deflated matrix."""
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

        room = self.size - len(self._rows)
        width = max(2 * count + 1, 20)
        if count + 1 >= room:
            raise UnsuitableError
        operator = LinearOperator((self.size, self.size), self._matvec, dtype=float)
        # From SciPy 1.17 on, the restart vectors come from `rng`.
        options = {"tol": self._tol} | (
            {"rng": self._rng} if "rng" in inspect.signature(eigsh).parameters else {}
        )
        # SciPy's usual basis stalls on tight clusters, and a wider one gets through.
        for ncv, restarts in zip((width, 2 * width + 60), _RESTARTS, strict=True):
            if self.size * ncv >= 2**31:
                raise InputError(
                    f"ARPACK cannot index {ncv} vectors of {self.size:,} cells with its 32 bits. "
                    "Use solver='auto' or solver='block'."
                )
            start = self._rng.uniform(-1, 1, self.size)
            if (roots := getattr(self._operator, "roots", None)) is not None:  # as in `Krylov`
                start *= roots
            start = self._deflate(start)
            try:
                run = eigsh(
                    operator, count, which="LA", v0=start, ncv=min(ncv, room), maxiter=restarts, **options
                )
                return run[1].T[::-1]
            except ArpackError as error:
                failure = str(error)
            if ncv >= room:  # No wider basis exists, and the dense solver costs no more than this one.
                raise UnsuitableError
        raise ConvergenceError(f"ARPACK did not converge: {failure}. Use solver='auto', or a larger tol.")

    def _add_pairs(self, wanted: int) -> float:
        """Run ARPACK once more, and add its pairs. Return the largest eigenvalue that this run found."""
        # The first search for a missing copy takes one pair, and each later one twice as many.
        missing = wanted - len(self._values)
        count = missing if missing > 0 else min(wanted - self._certain, 1 - missing)
        rows = np.ascontiguousarray(self._deflate(self._run(count)))
        algebra.cholesky_qr(rows, self._context.team)  # many restarts wear their orthogonality down
        values = np.empty(count)
        residuals = np.empty(count)
        for i, row in enumerate(rows):
            product = self._context.tally.multiply(self._operator, row[None])[0]
            values[i] = np.sum(product * row) / np.sum(row * row)  # pairwise sums keep the last digits
            residuals[i] = np.linalg.norm(product - values[i] * row)
        order = np.argsort(-np.concatenate([self._values, values]), kind="stable")
        self._values = np.concatenate([self._values, values])[order]
        self._residuals = np.concatenate([self._residuals, residuals])[order]
        self._rows = np.concatenate([self._rows, rows])[order]
        self._context.accuracy.refuse_indefinite(self._values)
        return float(values.max())
