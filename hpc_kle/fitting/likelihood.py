"""The restricted likelihood of a kernel: that of the data's contrasts, which the trend does not affect.

With the covariance C of n values y, and p orthonormal terms F of the trend, the deviance is

    -2 log L = (n - p) log 2π + log |C| + log |F'C⁻¹F| + y'Py,    P = C⁻¹ - C⁻¹F (F'C⁻¹F)⁻¹ F'C⁻¹.

See Patterson and Thompson (Biometrika 58, 1971) and Harville (Biometrika 61, 1974). Where there are
replicates, y holds their means, and their scatter adds a term.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy

from hpc_kle.fitting.replicates import Pooled
from hpc_kle.fitting.sites import Sites
from hpc_kle.kernels.base import Kernel

_JITTER = 1e-10  # The diagonal is raised by this share, so that the smoothest kernels can be factored.
_STEP = 1e-5  # of the differences that give the covariance's derivatives


class Likelihood:
    """The deviance of the kernels `kernel_at(x)`. Call it on the coordinates x."""

    def __init__(self, sites: Sites, kernel_at: Callable[[np.ndarray], Kernel]) -> None:
        self.sites = sites
        self._kernel_at = kernel_at
        counts = np.sqrt(np.bincount(sites.rows.places))[:, None]
        basis, self.triangle = np.linalg.qr(counts * sites.basis)
        self.basis = basis / counts  # It is orthonormal over the rows.
        first, second = sites.pairs
        factors = sites.scale[first] * sites.scale[second] * (sites.zones[first] == sites.zones[second])
        self._factors = None if (factors == 1).all() else factors
        self._last: Evaluation | None = None

    def __call__(self, x: np.ndarray) -> "Evaluation":
        if self._last is None or not np.array_equal(self._last.x, x):
            self._last = Evaluation(self, x.copy())
        return self._last

    def covariance(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """C at each pair, its diagonal, and each row's noise.

        The noise is the nugget and the error. Without replicates it is on the diagonal instead, and empty.
        """
        sites = self.sites
        kernel = self._kernel_at(x)
        pairs, variance = sites.covariances(kernel)
        if self._factors is not None:
            pairs *= self._factors
        diagonal = (1 + _JITTER) * variance * sites.scale**2
        if len(sites.rows) == len(sites):
            return pairs, diagonal + sites.variances, np.empty(0)
        noise = (kernel.nugget + _JITTER * variance) * sites.scale[sites.rows.places] ** 2
        return pairs, diagonal - kernel.nugget * sites.scale**2, noise + sites.rows.variances


class Evaluation:
    """The `deviance` at x, and on demand its derivatives. It is infinite if C is not positive definite."""

    def __init__(self, likelihood: Likelihood, x: np.ndarray) -> None:
        self.x = x
        self._covariance = likelihood.covariance
        self._triangle = likelihood.triangle
        self._pairs, self._diagonal, self._noise = likelihood.covariance(x)
        self._pooled = pooled = Pooled(likelihood.sites.rows, self._noise) if self._noise.size else None
        matrix = scipy.spatial.distance.squareform(self._pairs, checks=False)
        np.fill_diagonal(matrix, self._diagonal + (pooled.variances if pooled else 0))
        self._root, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            self.deviance = math.inf
            return
        # Everything is whitened by the root L of C = LL'. Then P = L⁻ᵀ (I - QQ') L⁻¹, where L⁻¹F = QR.
        self._q, self._r = np.linalg.qr(self._whitened(likelihood.basis))
        values = self._whitened(pooled.means if pooled else likelihood.sites.values)
        self._fitted = self._q.T @ values
        self._residuals = values - self._q @ self._fitted
        logs = np.log(self._root.diagonal()).sum() + np.log(np.abs(self._r.diagonal())).sum()
        contrasts = len(values) - len(self._r)
        self.deviance = float(
            contrasts * math.log(2 * math.pi) + 2 * logs + self._residuals @ self._residuals
        )
        if pooled:
            self.deviance += pooled.deviance

    def _whitened(self, columns: np.ndarray, trans: str = "N") -> np.ndarray:
        if not columns.size:
            return columns
        return scipy.linalg.solve_triangular(self._root, columns, trans, lower=True, check_finite=False)

    @property
    def coefficients(self) -> np.ndarray:
        """The generalised least-squares coefficients of the trend's terms."""
        return np.linalg.solve(self._r @ self._triangle, self._fitted)

    @cached_property
    def _weights(self) -> np.ndarray:
        """Py."""
        return self._whitened(self._residuals, "T")

    @cached_property
    def _projection(self) -> np.ndarray:
        """P, of which only the diagonal and the upper triangle are right."""
        trend = self._whitened(self._q, "T")
        return scipy.linalg.lapack.dpotri(self._root, lower=True)[0].T - trend @ trend.T

    @cached_property
    def _slopes(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The derivatives of C and the noise along each coordinate. Differences serve every kernel alike."""
        slopes = []
        for step in _STEP * np.eye(len(self.x)):
            pairs, own, noise = self._covariance(self.x + step)
            noise = (noise - self._noise) / _STEP
            own = (own - self._diagonal) / _STEP
            if self._pooled:
                own += self._pooled.average(self._pooled.shares * noise)
            slopes.append(((pairs - self._pairs) / _STEP, own, noise))
        return slopes

    @cached_property
    def gradient(self) -> np.ndarray:
        """The deviance's derivatives, trace((P - Py y'P) dC)."""
        if self.deviance == math.inf:
            return np.zeros(len(self.x))
        matrix = self._projection - np.outer(self._weights, self._weights)
        upper = scipy.spatial.distance.squareform(matrix, checks=False)
        rows = self._pooled.slopes(self._weights) if self._pooled else np.empty(0)
        return np.array(
            [2 * upper @ pairs + matrix.diagonal() @ own + rows @ noise for pairs, own, noise in self._slopes]
        )

    @cached_property
    def curvature(self) -> np.ndarray:
        """An estimate of the deviance's second derivatives that is never indefinite.

        It is twice the average information of Gilmour, Thompson and Cullis (Biometrics 51, 1995).
        """
        square = scipy.spatial.distance.squareform
        weights = self._weights
        columns = [square(pairs, checks=False) @ weights + own * weights for pairs, own, _ in self._slopes]
        white = self._whitened(np.column_stack(columns))
        white -= self._q @ (self._q.T @ white)
        if pooled := self._pooled:
            within = [noise * pooled.scatter / pooled.noise**1.5 for _, _, noise in self._slopes]
            white = np.vstack([white, np.column_stack(within)])
        return white.T @ white

    @property
    def leans_on_jitter(self) -> bool:
        """Whether the jitter supplies as much as half the variance of one contrast."""
        return bool(_JITTER * self._projection.diagonal() @ self._diagonal > 0.5)
