"""Cross-validation, from the one factorisation that kriging has made.

Let P be the data's block in the inverse of the kriging system. Predicting datum i from all the others leaves
the residual (P r)_i / P_ii, whose variance is 1 / P_ii. For a group of data, P_ii is a block, and its inverse
is the residuals' covariance. See Dubrule, "Cross validation of kriging in a unique neighborhood",
Mathematical Geology 15 (1983).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hpc_kle.data import Data, Observations, name_rows, refuse_bounds_and_screens
from hpc_kle.errors import InputError, warn
from hpc_kle.fields.cross_validation import CrossValidation
from hpc_kle.grid import Grid
from hpc_kle.marginal import Marginal
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.operator.kriging import REDUNDANT, Kriging
from hpc_kle.placing import combined

_ALONE = 1e-12  # A datum alone fixes a term if its leverage on the trend is this close to 1.
_FAR = 30.0  # Errors that are typically off by this factor point to other units, and not to a poor kernel.
_FEWEST = 5  # Fewer data than this cannot show that the units are wrong.
_BATCH = 2**22  # This many entries of the inverse factor are formed at a time.


def leave_out(matrix: Conditioned, marginal: Marginal, groups: Any = None) -> CrossValidation:
    """The cross-validation of the matrix's data, with a warning about those that it cannot check."""
    data = matrix.observations.data
    refuse_bounds_and_screens(data, "Cross-validation", "Solve with the other rows alone, and check those.")
    observed = marginal.of_data(data)
    mean = np.broadcast_to(marginal.mean, matrix.size)[matrix.observations.cells]
    if groups is None:
        predicted, std = _by_cell(matrix, observed, mean)
    else:
        predicted, std = _by_group(matrix, observed, mean, _group_numbers(groups, data))
    if (alone := np.isinf(std)).any():
        warn(
            f"There is no prediction for {name_rows(data.rows[alone])}: the other data cannot fix the trend. "
            "The summary leaves out such data."
        )
    if (implied := std == 0).any():
        warn(
            f"The model leaves no variance in {name_rows(data.rows[implied])}, given the other data. The "
            "summary leaves out such data. Give the data an error to check all."
        )
    check = CrossValidation(data, observed, predicted, std)
    _warn_of_wrong_units(check, marginal)
    return check


def _by_cell(matrix: Conditioned, observed: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's prediction from all other cells, and its residual's standard deviation."""
    observations = matrix.observations
    kriging = matrix.kriging
    data = observations.data
    cells = observations.cells
    kept = kriging.kept
    values = observations.means(observed)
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
    return predicted[rows], std


def _group_numbers(groups: Any, data: Data) -> np.ndarray:
    """Each row's group, counted from 0, for the argument `groups`. Otherwise an InputError."""
    remedy = "name the wells in Data(well=) or read_data(well=) (--data-well), and solve with those data"
    if isinstance(groups, str):
        if groups != "wells":
            raise InputError(f"groups is {groups!r}, but must be 'wells' or hold a label for each datum.")
        if (groups := data.well) is None:
            raise InputError(f"The data have no names of wells. To leave out whole wells, {remedy}.")
    labels = np.ma.filled(np.ma.asarray(groups).astype(str), "")
    if labels.shape != (len(data),):
        raise InputError(
            f"groups has shape {labels.shape}, but needs a label for each of the {len(data)} rows of "
            f"kle.data, which lacks any rows that were left out. For groups='wells', {remedy}."
        )
    if (bad := np.isin(np.char.strip(labels), ("", "nan", "None", "<NA>"))).any():
        raise InputError(f"The group or well has no name in {name_rows(data.rows[bad])}. Give each row one.")
    if (labels == labels[0]).all():
        raise InputError(
            "All the data are in one group, so none are left to predict it. Give several groups."
        )
    return np.unique(labels, return_inverse=True)[1]


def _by_group(
    matrix: Conditioned, observed: np.ndarray, mean: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's prediction from the rows of all other groups, and its residual's standard deviation."""
    data = matrix.observations.data
    targets = matrix.observations.targets
    residuals = observed - mean[targets]
    basis = np.linalg.qr(matrix.terms.at(matrix.observations.cells).T).Q
    predicted = mean[targets]
    variances = data.error**2
    for group in range(groups.max() + 1):
        out = groups == group
        own, places = np.unique(targets[out], return_inverse=True)
        # The `cells` of `rest` count the observations of all the data, as `own` does.
        others = Data(data.points[~out], residuals[~out], data.error[~out])
        rest = combined(others, Grid(len(mean)), targets[~out], by_box=False)
        # The terms are recombined into those that the other groups fix, and those that they leave open.
        leverages, combinations = np.linalg.eigh(basis[rest.cells].T @ basis[rest.cells])
        open_terms = basis[own] @ combinations[:, leverages <= _ALONE]
        if len(matrix.kriging.kept) == len(mean):
            estimates, left = _from_factor(matrix, own, rest, matrix.observations.weights * out, open_terms)
        else:
            estimates, left = _kriged_again(
                matrix, own, rest, (basis @ combinations[:, leverages > _ALONE]).T
            )
        unknown = np.vecdot(open_terms, open_terms) > _ALONE
        predicted[out] += np.where(unknown, np.nan, estimates)[places]
        variances[out] += np.where(unknown, np.inf, np.maximum(left, 0))[places]
    return predicted, np.sqrt(variances)


def _from_factor(
    matrix: Conditioned, own: np.ndarray, rest: Observations, weights: np.ndarray, open_terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and kriging variances at a group's `own` observations. Other rows have `weights` of 0.

    Without the group, an observation's variance grows by δ, which is infinite unless other groups have rows
    in its cell. Dubrule's block is then P + 1/δ. It is factored from its root, which keeps more digits.
    """
    kriging = matrix.kriging
    count = len(kriging.kept)
    values = np.zeros(count)
    values[rest.cells] = rest.means(rest.data.values)
    errors = np.full(count, np.inf)
    errors[rest.cells] = rest.variances
    shares = np.bincount(matrix.observations.targets, weights)[own]
    growth = errors[own] * shares
    free = growth > 0  # In the other cells, an exact datum of another group remains.
    rows = kriging.detrended(
        kriging.whiten(np.vstack([values[kriging.kept], own[free, None] == kriging.kept]))
    )
    # Open terms make the block singular. Holding them at 0 changes no estimate that does not depend on them.
    held = open_terms[free].T * (np.abs(rows[1:]).max(initial=0) or 1)
    orthonormal, triangle = np.linalg.qr(np.vstack([rows[1:].T, np.diag(growth[free] ** -0.5), held]))
    inverse = np.linalg.inv(triangle) / shares[free, None]
    estimates = values[own]
    estimates[free] -= inverse @ (rows[0] @ orthonormal[:count])
    variances = np.zeros(len(own))
    variances[free] = np.vecdot(inverse, inverse) - matrix.observations.variances[own[free]] / shares[free]
    return estimates, variances


def _kriged_again(
    matrix: Conditioned, own: np.ndarray, rest: Observations, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same from a new factorisation. Data that the first one dropped may count without the group."""
    prior = matrix.prior
    cells = matrix.observations.cells
    kriging = Kriging(prior, replace(rest, cells=cells[rest.cells]), terms[:, rest.cells])
    weights = kriging.weights(kriging.whiten(rest.means(rest.data.values)[None, kriging.kept]))
    dots = np.hstack([prior.entries(cells[own], kriging.cells), terms[:, own].T])
    before = prior.diagonal()[cells[own]]
    variances = before + kriging.variance_change(dots)
    return dots @ np.append(*weights), np.where(variances > REDUNDANT * before, variances, 0)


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
