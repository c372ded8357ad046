"""Square roots of a covariance matrix that need no embedding. They serve any kernel, but slowly.

Each maps `draws` standard normal numbers to a field, and takes a matrix whose diagonal is 1.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from hpc_kle.eigen.accuracy import ROUND_OFF
from hpc_kle.eigen.determinism import probes
from hpc_kle.errors import ConvergenceError, InputError
from hpc_kle.fields.generator import Generator
from hpc_kle.operator.toeplitz.matrix import Toeplitz
from hpc_kle.runtime.team import Team

# A Cholesky factor is limited to 1 GiB, and to a number of operations that takes some seconds.
_MOST_ENTRIES = 2**27
_MOST_FLOPS = 2e10
# LanczosRoot adds _FLOOR to the diagonal, and stops at an error of _ROOT_ERROR at a typical cell. The two are
# chosen so that their effects add up to just under the promised 1e-6.
_FLOOR = 5e-7
_ROOT_ERROR = 2e-7
_MOST_STEPS = 1_000_000
_BLOCK = 512  # The smallest eigenvalue is estimated on a block of about this many cells.
_MOST_TESTED = 2000  # `may_have_short_factor` tests fewer cells than this, which takes about a second.
INDEFINITE = (
    "The kernel is not a covariance on this grid: its matrix is indefinite, so no field has it. "
    "Use a kernel that is positive definite in this many dimensions."
)


def _longest_factor(size: int) -> int:
    return min(size, _MOST_ENTRIES // size, int((_MOST_FLOPS / size) ** 0.5))


def may_have_short_factor(matrix: Toeplitz, most_error: float) -> bool:
    """False if no `CholeskyRoot` can be accurate enough. This costs far less than to try one.

    A factor of rank r leaves out at least the sum of all eigenvalues but the r largest. That holds on any
    subset of the cells too, so a small random one is tested.
    """
    rank = _longest_factor(matrix.size)
    if not 0 < 4 * rank < min(matrix.size, _MOST_TESTED):
        return rank > 0
    cells = np.argpartition(probes(1, matrix.size)[0], 4 * rank)[: 4 * rank]
    values = np.linalg.eigvalsh(matrix.entries(cells, cells))
    # An indefinite matrix is left to the factor, which refuses it.
    return bool(values[:-rank].sum() <= most_error * len(cells) or values[0] < -1e3 * most_error)


class CholeskyRoot(Generator):
    """A pivoted Cholesky factor: exact for a small grid, and short for a very smooth kernel.

    What it leaves out is positive semi-definite, so the largest variance left, `error`, bounds every entry.
    See Harbrecht, Peters and Schneider, Appl. Numer. Math. 62, 2012. The factor ends when no cell has
    more variance left than `least`, which by default is a thousandth of `most_error`.
    """

    def __init__(self, matrix: Toeplitz, most_error: float, least: float = 0.0) -> None:
        size = matrix.size
        everywhere = np.arange(matrix.size)
        factor = np.empty((_longest_factor(size), size))
        # Equal pivots are common on a grid. A fixed bias keeps round-off from choosing among them.
        left = np.ones(size)
        bias = 1 + probes(1, size)[0] / 8
        self.draws = 0
        while self.draws < len(factor) and left.max() > (least or most_error / 1e3):
            cell = np.argmax(left * bias)
            done = factor[: self.draws]
            column = matrix.entries(everywhere[cell, None], everywhere)[0] - done[:, cell] @ done
            factor[self.draws] = column / np.sqrt(left[cell])
            left -= factor[self.draws] ** 2
            self.draws += 1
            if left.min() < -1e3 * most_error:
                raise InputError(INDEFINITE)
        self._factor = factor[: self.draws]
        self.error = float(np.abs(left).max()) + ROUND_OFF
        self.promise = most_error

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        return noise @ self._factor

    def covariance(self, vector: np.ndarray) -> np.ndarray:
        """The product with the covariance that the fields really have."""
        return self(self._factor @ vector)


def lanczos_work(matrix: Toeplitz) -> float:
    """About how many steps a field of `LanczosRoot` takes, times the cells of the box.

    The steps are about the root of the condition number, but are taken to be at most five for each cell. The
    largest eigenvalue is about a row's sum. The smallest is about that of a block of nearby cells.
    """
    axes = list(zip(matrix.shape, matrix.centre, strict=True))
    row = matrix.table[np.ix_(*(np.abs(np.arange(n) - n // 2 + centre) for n, centre in axes))]
    side = round(_BLOCK ** (1 / len(axes)))
    cells = np.indices([min(n, side) for n in matrix.shape]).reshape(len(axes), -1)
    block = matrix.table[tuple(np.abs(x[:, None] - x + c) for x, (_, c) in zip(cells, axes, strict=True))]
    largest = np.abs(row).sum() * matrix.mask.mean()
    smallest = max(np.linalg.eigvalsh(block)[0], 0)
    return min(float(np.sqrt(largest / (smallest + _FLOOR))), 5 * matrix.size) * matrix.mask.size


class LanczosRoot(Generator):
    """√K w by the Lanczos method, which needs only products: some thousands for each field.

    √K = (2/π) ∫ K / (K + t²) dt, so each t has a linear system. Their residuals follow from the coefficients
    of the Lanczos recurrence. A first pass uses them to learn when to stop. A second pass makes the same
    vectors again and adds them up, so that none is stored. See Chow and Saad, SIAM J. Sci. Comput. 36, 2014,
    for the method, and Hale, Higham and Trefethen, SIAM J. Numer. Anal. 46, 2008, for the integral.
    """

    error = _FLOOR + 2 * _ROOT_ERROR

    def __init__(self, matrix: Toeplitz, promise: float = error) -> None:
        self._product = matrix.operator(Team())
        self.draws = matrix.size
        self.promise = promise
        # The trapezoidal rule in log t is accurate to round-off with this step.
        self._t = np.exp(np.arange(-32, 40, 0.3))
        self._weights = 0.3 * 2 / np.pi * self._t

    def covariance(self, vector: np.ndarray) -> np.ndarray:
        """The product with the covariance that the iteration converges to."""
        self._product(vector[None], image := np.empty((1, self.draws)))
        return image[0] + _FLOOR * vector

    def _recurrence(self, start: np.ndarray) -> Iterator[tuple[np.ndarray, float, float]]:
        """Each Lanczos vector, with its diagonal entry and the entry that couples it to the next."""
        previous = np.zeros((1, self.draws))
        vector = start[None] / np.linalg.norm(start)
        beta = 0.0
        for _ in range(_MOST_STEPS):
            image = np.empty_like(vector)
            self._product(vector, image)
            image -= beta * previous
            alpha = float(np.vdot(image, vector))
            image -= alpha * vector
            beta = float(np.linalg.norm(image))
            yield vector[0], alpha + _FLOOR, beta
            previous = vector
            vector = image / beta
        raise ConvergenceError("The tail did not converge. A small nugget, such as 1e-4, would cure that.")

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        shifts = self._t**2
        alphas = []
        betas = [0.0]
        pivots = np.ones(len(shifts))
        residuals = self._weights * shifts / (shifts + _FLOOR)
        for _, alpha, beta in self._recurrence(noise):
            pivots = alpha + shifts - betas[-1] ** 2 / pivots
            if pivots[0] <= 0:
                raise InputError(INDEFINITE)
            alphas.append(alpha)
            betas.append(beta)
            residuals *= beta / pivots
            if residuals.sum() <= _ROOT_ERROR:
                break
        # The tridiagonal matrix gets one more row, uncoupled, since LAPACK needs at least two.
        first = np.zeros(len(alphas) + 1)
        root = np.zeros(len(alphas) + 1)
        first[:2] = alphas[0], betas[1] * (len(alphas) > 1)
        for shift, weight in zip(shifts, self._weights, strict=True):
            bands = [np.append(alphas, 1.0) + shift, [*betas[1:-1], 0.0, 0.0]]
            root += weight * scipy.linalg.solveh_banded(bands, first, lower=True)
        field = np.zeros(self.draws)
        for weight, (vector, *_) in zip(root[:-1], self._recurrence(noise), strict=False):
            field += weight * vector
        return field * np.linalg.norm(noise)
