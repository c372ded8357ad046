"""Leave-one-out cross-validation of all the data, from the one factorisation that kriging has made.

Let P be the data's block in the inverse of the kriging system. Predicting datum i from all the others leaves
the residual (P r)_i / P_ii, whose variance is 1 / P_ii. See Dubrule, "Cross validation of kriging in a unique
neighborhood", Mathematical Geology 15 (1983).
"""

import numpy as np

from hpc_kle.data import name_rows
from hpc_kle.errors import warn
from hpc_kle.fields.cross_validation import CrossValidation
from hpc_kle.marginal import Marginal
from hpc_kle.operator.conditioned import Conditioned

_ALONE = 1e-12  # A datum alone fixes a term if its leverage on the trend is this close to 1.
_FAR = 30.0  # Errors that are typically off by this factor point to other units, and not to a poor kernel.
_FEWEST = 5  # Fewer data than this cannot show that the units are wrong.
_BATCH = 2**22  # This many entries of the inverse factor are formed at a time.


def leave_one_out(matrix: Conditioned, marginal: Marginal) -> CrossValidation:
    """The cross-validation of the matrix's data, with a warning about those that it cannot check."""
    observations = matrix.observations
    kriging = matrix.kriging
    data = observations.data
    cells = observations.cells
    kept = kriging.kept
    observed = marginal.of_data(data)
    values = observations.means(observed)
    mean = np.broadcast_to(marginal.mean, matrix.size)[cells]
    weights, coefficients = kriging.weights(kriging.whiten((values - mean)[None, kept]))

    predicted = np.empty(len(cells))
    variances = np.zeros(len(cells))
    variances[kept] = _residual_variances(matrix)
    predicted[kept] = values[kept] - weights[0] * np.where(np.isinf(variances[kept]), np.nan, variances[kept])
    # The factorisation dropped the data that the kept ones imply. Their kriging variance is therefore 0.
    if (dropped := np.setdiff1d(np.arange(len(cells)), kept)).size:
        predicted[dropped] = mean[dropped] + matrix.dots_at(cells[dropped]) @ np.append(weights, coefficients)
        variances[dropped] = observations.variances[dropped]

    # A row that shares its cell has a larger error than the cell's combined value.
    rows = observations.targets
    std = np.sqrt(variances[rows] + np.maximum(data.error**2 - observations.variances[rows], 0))
    if (alone := np.isinf(std)).any():
        warn(
            f"There is no prediction for {name_rows(data.rows[alone])}: the other data cannot fix the trend. "
            "The summary leaves out such data."
        )
    if (implied := std == 0).any():
        warn(
            f"The model leaves no variance in {name_rows(data.rows[implied])}, given the other data. Such "
            "data predict no others, and the summary leaves them out. Give the data an error to check all."
        )
    check = CrossValidation(data, observed, predicted[rows], std)
    _warn_of_wrong_units(check, marginal)
    return check


def _warn_of_wrong_units(check: CrossValidation, marginal: Marginal) -> None:
    """Warn if the errors are out of all proportion to the kernel, as they are if `log` is forgotten."""
    sizes = np.abs(check.standardised[np.isfinite(check.standardised)])
    if marginal.log or marginal.transform or len(sizes) < _FEWEST:
        return
    if not 1 / _FAR <= (typical := np.median(sizes)) <= _FAR:
        warn(
            f"The errors are typically {typical:.3g} times the standard deviation that the model gives them. "
            "If the kernel describes the data's logarithm or normal scores, give log or transform."
        )


def _residual_variances(matrix: Conditioned) -> np.ndarray:
    """1 / P_ii for each kept observation. It is infinite where the others cannot fix the trend."""
    kriging = matrix.kriging
    count = len(matrix.kriging.kept)
    precisions = np.empty(count)
    step = _BATCH // max(count, 1) + 1
    for first in range(0, count, step):
        rows = kriging.detrended(kriging.whiten(np.eye(min(step, count - first), count, first)))
        precisions[first : first + step] = np.vecdot(rows, rows)
    basis = np.linalg.qr(matrix.terms.at(kriging.cells).T).Q
    return np.divide(1, precisions, out=np.full(count, np.inf), where=np.vecdot(basis, basis) < 1 - _ALONE)
