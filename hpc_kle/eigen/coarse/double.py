"""The coarse matrix's eigenpairs by the usual block Lanczos, in double precision."""

import math
from dataclasses import replace

import numpy as np

from hpc_kle.eigen.coarse.matrix import Coarse
from hpc_kle.eigen.routes import Context, Goal, UnresolvedError
from hpc_kle.eigen.solvers import block
from hpc_kle.modes import as_rows

_LONGEST = 4.0  # In coefficients that are longer than this, round-off on the cut tiles shows in the modes.


class DoubleLanczos:
    """Eigenpairs whose `vectors` are the coefficients of the modes in the coarse basis.

    The matrix may have eigenvalues down to `lowest`. On a mesh, the coefficients always come from a product,
    which makes the modes as accurate at small cells as at large ones.
    """

    def __init__(self, coarse: Coarse, goal: Goal, context: Context, lowest: float) -> None:
        self.size = coarse.size
        self._coarse = coarse
        self._by_product = bool(coarse.removed or coarse.made_of[0].approximate)
        # The coarse matrix may be indefinite by as much as the tolerance.
        accuracy = replace(context.accuracy, precision=context.accuracy.tol, lowest=lowest)
        self._solver = block.plan(coarse, goal).start(replace(context, accuracy=accuracy))

    @property
    def route(self) -> str:
        return self._solver.route

    def values(self, count: int) -> np.ndarray:
        return self._solver.values(count)

    def vectors(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        values = self._solver.values(count)[:count] - self._coarse.shift
        short, residuals = self._solver.vectors(count)
        return self._coefficients(as_rows(short), values), residuals

    def _coefficients(self, short: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The coefficients of orthonormal long vectors, from the coarse matrix's eigenvectors."""
        coarse = self._coarse
        coefficients = short if self._by_product else coarse.solved(short.copy(), transposed=True)
        # Solving magnifies a vector's error on tiles with few cells. From the first vector that this spoils,
        # the coefficients come from a product instead, and are orthonormalised through their short forms.
        spoilt = np.flatnonzero((np.vecdot(coefficients, coefficients) > _LONGEST**2) | self._by_product)
        if spoilt.size:
            sound = spoilt[0]
            late = coarse.coefficients(short[spoilt[0] :]) / values[spoilt[0] :, None]
            forms = coarse.shortened(late)
            along = forms @ short[:sound].T
            if sound:
                forms -= along @ short[:sound]
                late -= along @ coefficients[:sound]
            gram = forms @ forms.T
            if coarse.removed:  # the modes are set to 0 at exact data
                gram -= (cleared := coarse.at_exact_cells(late)) @ cleared.T
            try:
                np.matmul(np.linalg.inv(np.linalg.cholesky(gram)), late, out=coefficients[sound:])
            except np.linalg.LinAlgError:
                raise UnresolvedError(math.inf) from None
        return coefficients
