"""Kriging, in its dual form: weights for the data, from one factorisation of their covariance.

With H picking the observed cells and R the errors' variances, S = H K H' + R. Simple kriging of residuals r
gives K H' S⁻¹ r. Universal kriging first takes from r its generalised least-squares trend, whose terms at the
data are the rows of F. Ordinary kriging is the case of a single, constant term.
See Chilès and Delfiner, "Geostatistics: Modeling Spatial Uncertainty" (2012), chapter 3.
"""

import numpy as np
import scipy

from hpc_kle.data import Observations
from hpc_kle.operator.matrix import Matrix

# An observation whose variance, given the others, is below this share of its own adds nothing but round-off.
REDUNDANT = 1e-11
_FIXES_TREND = 1e4  # A dropped datum matters if the unknown trend gives it this many times that variance.
_ROWS = 2**20  # This many entries of S are looked up at a time.
_NEARLY_REDUNDANT = 1e-9  # If a kept observation has less of its variance left, the factor is refined.
_MOST_REFINED = 4000  # The factor of more observations is not refined, because that takes much memory.


def _refined(factor: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """A Cholesky factor of `matrix` without the round-off of the factorisation, from one that has it.

    Kriging magnifies that round-off by the squares of its weights. So L L' is subtracted from the matrix all
    but exactly, and L is corrected by what is left. For that, L is split into leading bits, whose products
    have no round-off, and a small rest (Ozaki, Ogita, Oishi and Rump, Numer. Algorithms 59, 2012).
    """
    factor = np.tril(factor)
    units = np.ldexp(1.0, np.frexp(np.abs(factor).max(axis=1, keepdims=True))[1] - 20)
    leading = np.rint(factor / units) * units
    rest = factor - leading
    left = (matrix - leading @ leading.T) - (leading @ rest.T + rest @ factor.T)
    for _ in range(2):
        left = scipy.linalg.solve_triangular(factor, left.T, lower=True, check_finite=False)
    return np.asfortranarray(factor + factor @ (np.tril(left) - np.diag(left.diagonal() / 2)))


class Kriging:
    """S = L L' by pivoted Cholesky, over the observations that are `kept`, in that order, at `cells`.

    `pivots` holds each one's standard deviation given those before it, as a share of its own. `terms` is F,
    with a column for every observation. The rows of `white_terms` are the columns of L⁻¹ F', which is
    factored as Q T, with an orthonormal Q and a triangle T.

    Exact data can fix the trend, as one does where the field has no variance. S is then singular, and leaving
    such a datum out would lose what it says of the trend. So `offset` times F' F is added to S. That changes
    no estimate, because the weights reproduce every term.
    """

    def __init__(self, prior: Matrix, observations: Observations, terms: np.ndarray) -> None:
        self.offset = 0.0
        least = max(REDUNDANT, 1e3 * prior.precision)
        diagonal = prior.diagonal()
        variances = diagonal[observations.cells] + observations.variances
        dropped, along_kept = self._factorise(prior, observations, terms, variances, least)
        shown = terms[:, dropped].T - along_kept @ self.white_terms.T
        if not self._fixes_trend(shown, _FIXES_TREND * least * variances[dropped]):
            self.offset = float(diagonal[observations.cells].mean() or diagonal.mean())
            self._factorise(prior, observations, terms, variances, least)

    def _factorise(
        self,
        prior: Matrix,
        observations: Observations,
        terms: np.ndarray,
        variances: np.ndarray,
        least: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Factor S + offset · F' F. Return the observations that are dropped, and their rows of L."""
        cells = observations.cells
        count = len(observations.cells)
        sizes = np.sqrt(variances + self.offset * (terms**2).sum(axis=0))
        inverse_sizes = np.divide(1, sizes, out=np.zeros(count), where=sizes > 0)
        s = np.empty((count, count))
        step = _ROWS // count + 1
        for rows in (slice(first, first + step) for first in range(0, count, step)):
            s[rows] = prior.entries(cells[rows], cells)
            if self.offset:
                s[rows] += self.offset * terms[:, rows].T @ terms
            s[rows] *= inverse_sizes
            s[rows] *= inverse_sizes[rows, None]
        np.fill_diagonal(s, sizes > 0)
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(s.T, tol=least, lower=True, overwrite_a=True)
        self.kept = order[:rank] - 1
        dropped = order[rank:] - 1
        self._factor = np.asfortranarray(factor[:rank, :rank])
        self.cells = cells[self.kept]
        self.pivots = self._factor.diagonal().copy()
        self._factor *= sizes[self.kept, None]
        if self.pivots.min(initial=1.0) ** 2 < _NEARLY_REDUNDANT and rank <= _MOST_REFINED:
            at_kept = terms[:, self.kept]
            entries = prior.entries(self.cells, self.cells) + self.offset * at_kept.T @ at_kept
            self._factor = _refined(self._factor, entries + np.diag(observations.variances[self.kept]))
        self.white_terms = self.whiten(terms[:, self.kept])
        self._basis, self._triangle = np.linalg.qr(self.white_terms.T)
        return dropped, factor[rank:, :rank] * sizes[dropped, None]

    def _fixes_trend(self, shown: np.ndarray, least: np.ndarray) -> bool:
        """Whether the kept data fix the trend so well that the dropped ones would add nothing to it.

        Each row of `shown` holds what a dropped datum shows of the terms beyond what the kept ones imply.
        The trend's uncertainty must give it a variance of no more than `least`.
        """
        if len(self.kept) < len(self.white_terms) or not self._triangle.diagonal().all():
            return False
        return bool((np.linalg.norm(self._over_triangle(shown, "T"), axis=1) <= np.sqrt(least)).all())

    def whiten(self, residuals: np.ndarray) -> np.ndarray:
        """L⁻¹ r for each row r, which has an entry for each kept observation."""
        return self._solve(residuals, "N")

    def unwhiten(self, white: np.ndarray) -> np.ndarray:
        """L⁻ᵀ w for each row w."""
        return self._solve(white, "T")

    def colour(self, weights: np.ndarray) -> np.ndarray:
        """Lᵀ a for each row a: the inverse of `unwhiten`."""
        return (
            scipy.linalg.blas.dtrmm(1.0, self._factor, weights.T, lower=True, trans_a=1).T
            if weights.size
            else weights
        )

    def detrended(self, white: np.ndarray) -> np.ndarray:
        """Rows of whitened residuals, less their generalised least-squares trend."""
        return white - white @ self._basis @ self._basis.T

    def weights(self, white: np.ndarray, first: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """From whitened residuals, the rows a and b of the estimates  K H' a + b · terms.

        If `first` is given, only that many of the kept observations count, in their order.
        """
        if first is None:
            return self.unwhiten(self.detrended(white)), self._over_triangle(white @ self._basis, "N")
        terms = self.white_terms[:, :first]
        left = np.zeros(white.shape)
        coefficients = np.linalg.lstsq(terms.T, white[:, :first].T)[0].T
        left[:, :first] = white[:, :first] - coefficients @ terms
        return self.unwhiten(left), coefficients

    def update(self, dots: np.ndarray) -> np.ndarray:
        """The weights M h, where the data change the covariance by Y' M Y.

        Y has a row for each kept datum's column of K, and then a row for each term of the trend. Each row h
        of `dots` is Y v for some vector v.
        """
        at_data, terms = np.hsplit(dots, [len(self.kept)])
        white, coefficients = self.white_update(self.whiten(at_data), terms)
        return np.hstack([-self.unwhiten(white), coefficients])

    def white_update(self, white: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The core of `update`, for callers that already have the data's part of h whitened.

        It returns the data's part of M h before -L⁻ᵀ is applied to it, and the trend's part of M h.
        """
        unknown = self._unknown(white, terms)
        return white + unknown @ self._basis.T, self._over_triangle(unknown, "N") - self.offset * terms

    def variance_change(self, dots: np.ndarray) -> np.ndarray:
        """h' M h for each row h, as for `update`."""
        return sum(sign * np.vecdot(rows, rows) for sign, rows in self._roots(dots))

    def covariance_change(self, dots: np.ndarray, others: np.ndarray) -> np.ndarray:
        """h' M g for each row h of `dots` and each row g of `others`, as for `update`."""
        pairs = zip(self._roots(dots), self._roots(others), strict=True)
        return sum(sign * rows @ columns.T for (sign, rows), (_, columns) in pairs)

    def trend_errors(self, some: slice) -> tuple[np.ndarray, np.ndarray]:
        """Some of the rows a and b of the functions  g = K H' a + b · terms,  one for each term.

        Not knowing the trend adds the sum of g g' to the covariance that simple kriging leaves, but for the
        share of `offset`.
        """
        return -self.unwhiten(self._basis.T[some]), self._over_triangle(
            np.eye(len(self._triangle))[some], "N"
        )

    def _roots(self, dots: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """Factors s and rows r, such that h' M h is the sum of s r' r."""
        at_data, terms = np.hsplit(dots, [len(self.kept)])
        white = self.whiten(at_data)
        return [(-1.0, white), (1.0, self._unknown(white, terms)), (-self.offset, terms)]

    def _unknown(self, white: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """What simple kriging misses of the terms, in standard deviations of the trend's coefficients."""
        return self._over_triangle(terms, "T") - white @ self._basis

    def _over_triangle(self, rows: np.ndarray, trans: str) -> np.ndarray:
        """T⁻¹ or T⁻ᵀ times each row."""
        if not rows.size:
            return rows
        return scipy.linalg.solve_triangular(self._triangle, rows.T, trans, check_finite=False).T

    def _solve(self, rows: np.ndarray, trans: str) -> np.ndarray:
        if not rows.size:
            return rows
        return scipy.linalg.solve_triangular(self._factor, rows.T, trans, lower=True, check_finite=False).T
