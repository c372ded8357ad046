"""The error in the covariance of a conditioned draw, and a way to avoid it on a small grid.

Conditioning maps a draw z to T z, where T = I - W H, W holds the kriging weights, and H picks the data's
cells. So a generator's error E becomes T E T'. Close exact data under a smooth kernel have huge weights, and
they can make an error of 1e-9 as large as the variance itself.

T E T' is too large to form, but a product with it is cheap. Its largest entry is searched for by going from a
column to the column of that one's largest entry (Higham and Relton, SIAM J. Sci. Comput. 38, 2016).
"""

from collections.abc import Callable

import numpy as np
import scipy

from hpc_kle.eigen.accuracy import ROUND_OFF
from hpc_kle.eigen.determinism import probes
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.runtime.team import Team

# These are round numbers, which were checked against the whole matrix T E T' on small grids.
_PROBES = 4  # So many random vectors show where the weights and the error are large.
_CELLS = 32  # For each of them, the weights of so many cells are computed.
_STEPS = 3  # The search takes at most so many steps from each start.
_MARGIN = 1.25  # The search may end at an entry that is a little smaller than the largest.
_AMPLE = 10.0  # Weights are small if their bound is within so many promises. "Far less" is this factor too.
_LEAST_PIVOT = 1e-9  # A dense factor ends where so little of the variance is left.

_Products = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _inverse_deviations(variance: np.ndarray) -> np.ndarray:
    return np.divide(1, np.sqrt(variance), out=np.zeros(len(variance)), where=variance > 0)


class ConditionedRoot:
    """A pivoted Cholesky factor of the whole conditioned matrix. Its draws need no kriging.

    `error` is the largest in any entry, as a share of the `variance` of the two cells.
    """

    def __init__(self, matrix: Conditioned, variance: np.ndarray) -> None:
        # Equal pivots are common on a grid. A fixed bias keeps round-off from choosing among them.
        units = _inverse_deviations(variance) * (1 + probes(1, matrix.size)[0] / 16)
        entries = matrix.dense(Team())
        entries *= units
        entries *= units[:, None]
        lower, order, self.draws, _ = scipy.linalg.lapack.dpstrf(entries.T, tol=_LEAST_PIVOT, lower=True)
        factor = np.triu(lower.T[: self.draws]).take(np.argsort(order), axis=1)
        del lower
        entries -= factor.T @ factor
        self.error = float(max(entries.max(), -entries.min())) + ROUND_OFF
        self._factor = np.divide(factor, units, out=factor, where=units > 0)

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        return noise @ self._factor


class Magnifier:
    """What these data do to a generator's error. Errors are shares of the `variance` of each cell."""

    def __init__(self, matrix: Conditioned, variance: np.ndarray) -> None:
        self._matrix = matrix
        self._kriging = matrix.kriging
        self._inverse = _inverse_deviations(variance)
        self._inverse[matrix.observations.exact_cells] = 0  # draws are set to 0 there
        self._worst, self._largest_sum = self._largest_weights()

    @property
    def growth(self) -> float:
        """The factor by which conditioning can at most magnify an error in the covariance."""
        return (1 + self._largest_sum) ** 2

    def _weights(self, dots: np.ndarray) -> np.ndarray:
        """W' v for each row Y v, as `Kriging.update` takes them."""
        return -self._kriging.update(dots)[:, : len(self._kriging.cells)]

    def _estimate(self, measured: np.ndarray) -> np.ndarray:
        """W times these values at the data's cells."""
        return self._matrix.estimate(measured[None])[0]

    def _largest_weights(self) -> tuple[int, float]:
        """The cell with the largest weights, and the largest sum of the sizes of any cell's weights.

        Random data are kriged to large values where the weights are large. A cell's own weights, taken as
        data, then lead on to the cell nearby whose weights are larger still.
        """
        matrix = self._matrix
        cells = self._kriging.cells
        deviations = np.sqrt(matrix.prior.diagonal()[cells])
        worst = 0
        squares = 0.0
        sums = 0.0
        for data in probes(_PROBES + 1, len(cells))[1:]:
            for _ in range(2):
                sizes = np.abs(self._estimate(data * deviations)) * self._inverse
                some = np.argpartition(sizes, -min(_CELLS, matrix.size))[-_CELLS:]
                weights = self._weights(matrix.dots_at(some))
                weights *= deviations * self._inverse[some, None]
                norms = (weights**2).sum(axis=1)
                data = weights[norms.argmax()]
                sums = max(sums, np.abs(weights).sum(axis=1).max())
                if norms.max() > squares:
                    worst = int(some[norms.argmax()])
                    squares = float(norms.max())
        return worst, float(sums)

    def error(
        self, before: float, drawn: Callable[[np.ndarray], np.ndarray], promise: float, known: float = np.inf
    ) -> float:
        """The error after conditioning, for draws whose error before it is at most `before`.

        `drawn` multiplies a vector by the covariance that those draws really have. `known` is the error after
        conditioning, if the choice of the generator has already measured it.
        """
        # No error can grow by more than the square of the sum of the weights' sizes. Often that is enough.
        # The factor 2 allows for a cell with larger weights than were found.
        if (bound := 2 * before * (1 + self._largest_sum) ** 2) <= promise:
            return bound
        matrix = self._matrix
        cells = self._kriging.cells
        noise = matrix.observations.variances[self._kriging.kept]

        def times(vector: np.ndarray, true_products: _Products) -> np.ndarray:
            """The size of the error in the conditioned draws' covariance times a vector."""
            vector = vector * self._inverse
            dots, wanted = true_products(vector)
            weights = self._weights(dots)[0]
            vector[cells] -= weights
            found = drawn(vector)
            found -= self._estimate(found[cells] - noise * weights)
            return np.abs(found - wanted) * self._inverse

        # Small weights cannot magnify much, so the search is spared in two cases. One is that the error is
        # known. The other is that `before` is well within the promise, and that a sum of a few columns errs
        # far less than that. They belong to the cell with the largest weights, and to cells far apart.
        if bound <= _AMPLE * promise:
            if max(before, _MARGIN * known) <= promise:
                return max(before, _MARGIN * known)
            if 2 * before <= promise and not matrix.approximate:
                some = np.zeros(matrix.size)
                some[[self._worst, 0, matrix.size // 3, -1]] = 1
                if _AMPLE * times(some, matrix.sparse_products).max() <= before:
                    return before

        products = matrix.sparse_products if matrix.approximate else _fast_products(matrix)
        vectors = probes(_PROBES, matrix.size)[1:]
        if matrix.approximate:  # these products are summed directly, which is quick only for a few cells
            sizes = np.abs(vectors)
            vectors *= sizes >= np.sort(sizes, axis=1)[:, -min(_CELLS, matrix.size), None]
        starts = [self._worst, *(int(times(vector, products).argmax()) for vector in vectors)]
        largest = 0.0
        seen = set()
        for cell in starts:
            for _ in range(_STEPS):
                if cell in seen:
                    break
                seen.add(cell)
                column = times(np.eye(1, matrix.size, cell)[0], products)
                cell = int(column.argmax())
                largest = max(largest, float(column.max()))
        if (
            matrix.approximate and largest <= promise
        ):  # on a mesh, the margin alone must not change a seed's fields
            return max(before, min(_MARGIN * largest, promise))
        return max(before, _MARGIN * largest)


def _fast_products(matrix: Conditioned) -> _Products:
    """A function like `Conditioned.sparse_products`, for any vector. It uses the matrix's own products."""
    product = matrix.operator(Team())

    def products(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prior, wanted = np.empty((2, 1, matrix.size))
        matrix.prior_product(vector[None], prior)
        product(vector[None], wanted)
        return np.hstack([prior[:, matrix.kriging.cells], matrix.terms.dots(vector[None])]), wanted[0]

    return products
