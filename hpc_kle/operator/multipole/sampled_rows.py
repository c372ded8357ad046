"""The error of a fast product at scattered cells, from direct sums on a sample of the matrix's rows."""

import math

import numpy as np

from hpc_kle.operator.matrix import Matrix, Operator
from hpc_kle.runtime import rates
from hpc_kle.runtime.team import Team

_ROWS = 48  # This many rows are sampled.
_COLUMNS = 2048  # This many columns are looked up at a time.


class SampledRows:
    """Some rows of the products of √W C √W with four vectors. C is `matrix`, and W holds the `weights`.

    `top` is an estimate of the largest eigenvalue that errs downwards.
    """

    def __init__(self, matrix: Matrix, centres: np.ndarray, weights: np.ndarray, team: Team) -> None:
        rng = np.random.default_rng(0)
        size = matrix.size
        # Half of the rows are drawn by weight and half by number, so that cells of all sizes are seen.
        chances = (weights / weights.sum() + 1 / size) / 2
        self._rows = np.searchsorted(np.cumsum(chances)[:-1], (np.arange(_ROWS) + rng.random(_ROWS)) / _ROWS)
        self._shares = weights[self._rows] / chances[self._rows] / _ROWS

        # The vectors are a constant, a slow wave, a quick wave, and noise. Weighted, each has norm 1.
        places = np.array([(x - x[0]) / (np.ptp(x) or 1.0) for x in centres.T])
        waves = [np.cos(rng.uniform(k, 2 * k, len(places)) @ places) for k in (10, 60)]
        fields = np.array([np.ones(size), *waves, rng.standard_normal(size)])
        self._vectors = fields * weights / np.sqrt(fields**2 @ weights)[:, None]

        def sums(_: int, cells: slice) -> np.ndarray:
            """The rows' products with the vectors, and last the weighted sums of their squares."""
            total = np.zeros((len(fields) + 1, _ROWS))
            for start in range(cells.start, cells.stop, _COLUMNS):
                stop = min(start + _COLUMNS, cells.stop)
                block = matrix.entries(self._rows, np.arange(start, stop)).T
                total[:-1] += self._vectors[:, start:stop] @ block
                total[-1] += weights[start:stop] @ block**2
            return total

        total = np.sum(team.share(sums, size, team.parts(rates.LOOK_UP * _ROWS * size)), axis=0)
        self._products = total[:-1]
        squares = total[-1] @ self._shares
        # λ₁ is at least any diagonal entry, the norm of any of the products, and Σ λ² / Σ λ.
        self.top = float(max(weights.max(), self._largest_norm(self._products), squares / weights.sum()))

    def _largest_norm(self, sampled: np.ndarray) -> float:
        return math.sqrt((sampled**2 @ self._shares).max())

    def error(self, product: Operator) -> float:
        """About the largest norm of the error that this product with C makes, as a share of `top`."""
        out = np.empty_like(self._vectors)
        product(self._vectors, out)
        return self._largest_norm(out[:, self._rows] - self._products) / self.top
