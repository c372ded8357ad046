"""The means that screens measure, as functions of their cells' Gaussian values.

A screen measures Σ w φ(g), where φ gives the field's value for an arithmetic mean, and its logarithm for a
geometric one. The screen's *level* is the Gaussian value whose φ equals that sum. It is nearly linear in g,
and a measurement's error is added to it.
"""

import numpy as np
import scipy

from hpc_kle.data import Data, name_rows
from hpc_kle.errors import InputError
from hpc_kle.marginal import FARTHEST_SCORE, Marginal

_KNOTS = 2**14 + 1  # φ is tabulated at this many evenly spaced values.
_LN_REACH = 40.0  # Under a logarithm, the table reaches this far beyond the data, in natural logarithms.
_LEAST_RISE = 1e-13  # Where φ is flat, its table rises by this share of its size from one knot to the next.


class Averages:
    """The screens in these `rows` of the data. Row i of `shares` has its share of each observed cell.

    `levels` holds the Gaussian values that the data name. `tables[kinds[i]]` is the φ of screen i at `knots`.
    """

    def __init__(
        self,
        data: Data,
        rows: np.ndarray,
        shares: scipy.sparse.csr_array,
        marginal: Marginal,
        levels: np.ndarray,
    ) -> None:
        assert data.average is not None
        self.shares = shares
        self.kinds = (data.average[rows] == "geometric").astype(np.int64)
        self._marginal = marginal
        transform = marginal.transform
        if self.kinds.any() and not (marginal.log or (transform and transform.bounds[0] >= 0)):
            raise InputError(
                f"The screen has a geometric mean in {name_rows(data.rows[rows[self.kinds == 1]])}, but the "
                "field can be negative. Give log, or a transform without negative values."
            )
        finite = levels[np.isfinite(levels)] if np.isfinite(levels).any() else np.zeros(1)
        reach = _LN_REACH / marginal.ln_base if marginal.log else np.abs(finite).max() or 1.0
        ends = (
            (-FARTHEST_SCORE, FARTHEST_SCORE) if transform else (finite.min() - reach, finite.max() + reach)
        )
        self.knots = np.linspace(ends[0], ends[1], _KNOTS)
        exact = self._exact(self.knots)
        sizes = np.abs(exact[:, 1:]) + (
            np.ptp(self._exact(np.array([-1.0, 1.0])), axis=1)[:, None] if transform else 0
        )
        flat = np.maximum(_LEAST_RISE * sizes - np.diff(exact), 0)
        self._raised = np.pad(np.cumsum(flat, axis=1), ((0, 0), (1, 0)))
        self.tables = exact + self._raised

    def _exact(self, gaussian: np.ndarray) -> np.ndarray:
        """φ for both kinds of mean, as two rows."""
        field = self._marginal.to_field(gaussian.copy())
        if not self._marginal.transform or not self.kinds.any():
            return np.array([field, gaussian])
        return np.array([field, np.log(np.maximum(field, np.finfo(float).tiny))])

    def _phi(self, gaussian: np.ndarray) -> np.ndarray:
        return self._exact(gaussian) + [np.interp(gaussian, self.knots, row) for row in self._raised]

    def _slopes(self, gaussian: np.ndarray) -> np.ndarray:
        above = np.searchsorted(self.knots, gaussian).clip(1, _KNOTS - 1)
        return (self.tables[:, above] - self.tables[:, above - 1]) / (self.knots[1] - self.knots[0])

    def _own(self, both: np.ndarray) -> np.ndarray:
        """From a row for each kind of mean, the entry of each screen's own kind."""
        return both[self.kinds, np.arange(len(self.kinds))]

    def sums(self, values: np.ndarray, counted: np.ndarray | float = 1.0) -> np.ndarray:
        """Σ w φ(g) for each screen, over the observed cells that are `counted`."""
        return self._own((self._phi(values) * counted) @ self.shares.T)

    def levels(self, values: np.ndarray) -> np.ndarray:
        """Each screen's level, for these values of all observed cells."""
        sums = self.sums(values)
        levels = self._own(np.array([np.interp(sums, table, self.knots) for table in self.tables]))
        for _ in range(2):  # Newton's steps remove the table's error.
            levels += (sums - self._own(self._phi(levels))) / self._own(self._slopes(levels))
        return levels

    def derivatives(self, values: np.ndarray, levels: np.ndarray) -> scipy.sparse.csr_array:
        """The derivatives of the `levels` by the `values`."""
        entries = self.shares.tocoo()
        slopes = self._slopes(values)[self.kinds[entries.row], entries.col]
        slopes /= self._own(self._slopes(levels))[entries.row]
        return scipy.sparse.csr_array((entries.data * slopes, entries.coords), entries.shape)
