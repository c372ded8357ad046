"""The coarse matrix's eigenpairs by block Lanczos in single precision, with a last step in double.

Long bases are limited by the speed of memory, which single precision and wide blocks use best. The last step
multiplies the Ritz vectors by the matrix once, and solves the eigenproblem among the products. That leaves
the modes orthonormal, and equal eigenvalues equal, to the round-off of double precision. The products are
kept in single precision, beside the small matrix that combines them, which halves the size of the modes.
"""

import numpy as np
import scipy

from hpc_kle.eigen.coarse.matrix import Coarse
from hpc_kle.eigen.routes import Context, Goal, UnsuitableError
from hpc_kle.modes import CompactModes, DenseModes, Vectors
from hpc_kle.operator.matrix import Matrix
from hpc_kle.runtime import rates

_TIGHTEST_TOL = 1e-5  # Single precision does not serve a tighter tolerance.
_SMALLEST = 1e-4  # Nor does it serve eigenvalues below this share of λ₁.
_TINY = 1e-12  # Nor does it serve a λ₁ below this, or above its inverse.
_FILTER_NOISE = 2e-7  # The filter needs tol times the last eigenvalue to be at least this share of λ₁.
_LEAST_FILTERED = 100  # With fewer pairs, the last eigenvalue cannot be guessed well enough for the filter.
_NOISE = 3e-7  # No residual is iterated below this share of λ₁.
_BATCH = 64  # The last step takes this many vectors at a time.
_BAND = 200  # About this many Ritz vectors are formed at a time.
_SPARE = 16  # The last step takes this many Ritz vectors more than are wanted.
_CLOSE = (
    1e-3  # A block's worth of eigenvalues that are this close, as a share of each, may hide further copies.
)


def block_size(count: int) -> int:
    """The number of vectors in a step."""
    return 8 if count < 100 else 16 if count < 800 else 32


def basis_rows(count: int, filtered: bool) -> int:
    """About how many Lanczos vectors give this many pairs."""
    block = block_size(count)
    return round((1.4 if filtered else 2.05) * count) + (7 if filtered else 12) * block


def tactics(goal: Goal, matrix: Matrix, first: float, last: float) -> tuple[bool, bool]:
    """Whether single precision serves for eigenvalues from `first` to `last`, and whether the filter pays.

    The filter shortens the basis. It costs a second product in each step, and some digits.
    """
    rows = basis_rows(goal.pairs, False)
    in_range = _TINY < first < 1 / _TINY and last > _SMALLEST * first
    if not in_range or goal.tol < _TIGHTEST_TOL or goal.open_ended or 3 * rows >= matrix.size:
        return False, False
    orthogonalising = 2 * rates.FLOP * matrix.size * rows
    pays = goal.pairs >= _LEAST_FILTERED and orthogonalising > 0.7 * matrix.seconds
    return True, pays and goal.tol * last > _FILTER_NOISE * first


class SingleLanczos:
    """Eigenpairs whose `vectors` are the coefficients of the modes in the coarse basis.

    `top` is about λ₁. With a `cut`, which must lie below the wanted eigenvalues, it iterates on A (A - cut),
    where A is the coarse matrix without its shift.
    """

    route = "single-precision block"

    def __init__(self, coarse: Coarse, top: float, cut: float | None, context: Context) -> None:
        self.size = coarse.size
        self._coarse = coarse
        self._top = top
        self._cut = None if cut is None else cut / top
        self._context = context
        self._values = np.empty(0)

    def values(self, count: int) -> np.ndarray:
        if len(self._values):  # The basis was let go to save memory, so a larger count starts again.
            count = count if count <= len(self._values) else count + count // 8
        if len(self._values) < count:
            with self._context.team.blas(rates.FLOP * self.size * count**2):
                self._refine(*_Lanczos(self._coarse, count, self._top, self._cut, self._context).converged())
        return self._values

    def vectors(self, count: int) -> tuple[Vectors, np.ndarray]:
        return CompactModes(self._modes.basis, self._modes.short.leading(count)), np.zeros(count)

    def _refine(self, values: np.ndarray, rows: np.ndarray, found: int) -> None:
        """Solve the eigenproblem among the products of these Ritz vectors, of which `found` have converged.

        The products' coefficients take the place of the `rows`.
        """
        coarse = self._coarse
        with self._context.tally.timing("eigenvectors"):
            forms = np.empty(rows.shape)
            products = np.zeros((len(rows), len(rows)))  # Only the lower triangle is used.
            errors = np.empty(len(rows))
            cleared = []
            for some in (slice(first, first + _BATCH) for first in range(0, len(rows), _BATCH)):
                ritz = rows[some] / values[some, None]
                rows[some] = coarse.coefficients(ritz)
                forms[some] = coarse.shortened(rounded := rows[some].astype(float))
                products[some, : some.stop] = ritz @ forms[: some.stop].T
                errors[some] = values[some] * np.linalg.norm(forms[some] - values[some, None] * ritz, axis=1)
                cleared.append(coarse.at_exact_cells(rounded))
            allowed = 2 * self._context.accuracy.residuals(values) + 20 * _NOISE * values[0]
            if not (errors <= allowed)[:found].all():  # Large kriging weights have magnified the round-off.
                raise UnsuitableError
            gram = forms @ forms.T - np.vstack(cleared) @ np.vstack(cleared).T
            try:
                inverses, turn = scipy.linalg.eigh(products, gram, check_finite=False)
            except np.linalg.LinAlgError:
                raise UnsuitableError from None
        if inverses[0] <= 0:
            raise UnsuitableError
        self._values = 1 / inverses[:found] + coarse.shift
        self._modes = CompactModes(DenseModes(rows.T), DenseModes(np.asfortranarray(turn[:, :found])))


class _Lanczos:
    """The iteration for `count` pairs of A / `top`, with full reorthogonalisation."""

    def __init__(self, coarse: Coarse, count: int, top: float, cut: float | None, context: Context) -> None:
        self._single = coarse.in_single_precision()
        self._count = count
        self._top = top
        self._cut = cut
        self._context = context
        self._block = block_size(count)
        room = min(2 * basis_rows(count, False), coarse.size // 2) + self._block
        self._rows = np.empty((room, coarse.size), np.float32)  # Unused rows take no memory.
        self._rows[: self._block] = np.random.default_rng(0).random((self._block, coarse.size)) - 0.5
        self._normalise(self._rows[: self._block])
        self._band = np.zeros(
            (room, 2 * self._block)
        )  # These are T's diagonal blocks, and those beside them.
        self._known = 0

    @staticmethod
    def _normalise(rows: np.ndarray) -> np.ndarray:
        """Make the rows orthonormal in place, and return L with  old rows = L @ new rows."""
        exact = rows.astype(float)
        try:
            lower = np.linalg.cholesky(exact @ exact.T)
        except np.linalg.LinAlgError:
            raise UnsuitableError from None
        rows[:] = np.linalg.inv(lower) @ exact
        return lower

    def _product(self, rows: np.ndarray) -> np.ndarray:
        return self._context.tally.multiply(self._single, rows, np.empty_like(rows)) / np.float32(self._top)

    def _step(self) -> None:
        block = self._block
        old = slice(self._known, self._known + block)
        image = self._product(self._rows[old])
        if self._cut is not None:
            image = self._product(image - np.float32(self._cut) * self._rows[old])
        with self._context.tally.timing("orthogonalisation"):
            latest = self._rows[max(0, self._known - block) : old.stop]
            weights = image @ latest.T
            image -= weights @ latest
            lower = self._normalise(image)
            # A second pass is needed if the first one takes away much of some direction.
            for _ in range(3):
                again = (self._rows[: old.stop] @ image.T).T
                image -= again @ self._rows[: old.stop]
                weights += lower @ again[:, -len(latest) :]
                lower = lower @ (shrunk := self._normalise(image))
                if shrunk.diagonal().min() > 0.5:
                    break
        self._band[old] = np.hstack([weights[:, -block:], lower])
        self._rows[old.stop : old.stop + block] = image
        self._known = old.stop

    def _ritz(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Ritz values of A over `top`, largest first, their vectors of T as rows, and their residuals."""
        block = self._block
        small = np.zeros((self._known, self._known + block))
        for first in range(0, self._known, block):
            small[first : first + block, first : first + 2 * block] = self._band[first : first + block]
        with self._context.tally.timing("small eigenproblems"):
            thetas, vectors = scipy.linalg.eigh(small[:, :-block].T, driver="evd", check_finite=False)
        values = thetas[::-1]
        ritz = vectors.T[::-1]
        residuals = np.linalg.norm(ritz[:, -block:] @ small[-block:, -block:], axis=1)
        if self._cut is not None:
            values = self._cut / 2 + np.sqrt(self._cut**2 / 4 + np.maximum(values, 0))
            residuals /= np.maximum(values - self._cut, 1e-300)
        return values, ritz, residuals

    def converged(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The leading Ritz values of A with their vectors, and how many of them have converged."""
        block = self._block
        count = self._count
        wanted = basis_rows(count + 1, self._cut is not None)
        found = 0
        while found <= count:
            if wanted + 2 * block > len(self._rows):
                raise UnsuitableError
            while self._known < wanted:
                stage = f"block Lanczos, vector {self._known} of about {wanted}"
                self._context.tally.tell(stage, min(found, count), count)
                self._step()
            values, ritz, residuals = self._ritz()
            limits = self._context.accuracy.residuals(self._top * values) / self._top
            found = int(np.argmin(residuals <= np.maximum(limits, _NOISE * values[0])))
            wanted = self._known + block + round((1.3 if self._cut is not None else 2) * (count - found))
        trusted = np.count_nonzero(values > max(_SMALLEST / 4 * values[0], 1.05 * (self._cut or 0)))
        found = min(found, count + _SPARE, int(trusted))
        leading = values[: found + block]
        crowded = (leading[block:] > (1 - _CLOSE) * leading[:-block]).any()
        if crowded or found <= count:
            raise UnsuitableError
        kept = count + 2 * _SPARE
        with self._context.tally.timing("eigenvectors"):
            rows = np.empty((kept, self._rows.shape[1]), np.float32)
            for some in np.array_split(range(kept), kept // _BAND + 1):
                # A Ritz vector that converged early has nothing in the later Lanczos vectors.
                used = np.flatnonzero(np.abs(ritz[some]).max(axis=0) > _NOISE / 30)[-1] + 1
                np.matmul(
                    ritz[some, :used].astype(np.float32), self._rows[:used], out=rows[some[0] : some[-1] + 1]
                )
        return self._top * values[:kept], rows, found
