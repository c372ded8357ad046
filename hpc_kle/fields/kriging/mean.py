"""The mean of a field given its data."""

import numpy as np

from hpc_kle.data import name_rows
from hpc_kle.fields.kriging.data_checks import data_doubts
from hpc_kle.marginal import Marginal
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.operator.kriging import Kriging

# Close exact data under a smooth kernel can contradict each other. A datum counts as fixed by the others if
# they leave it less than this share of its standard deviation.
_FIXED = 1e-3
# A fixed datum is given up if it is this many of its remaining standard deviations from its prediction.
_CONTRADICTS = 100.0
_HONOURED = 1e-4  # An exact datum is honoured if its misfit is below this share of its standard deviation.


def _beyond_trend(kriging: Kriging, white: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Whitened residuals less the trend that the `free` data give, in their own standard deviations.

    Close data may differ greatly where a term of the trend does. That is no contradiction, however smooth the
    kernel is.
    """
    terms = kriging.white_terms
    gram = terms[:, free] @ terms[:, free].T
    # If those data do not fix a coefficient, the small ridge gives it a huge variance.
    gains = np.linalg.solve(gram + 1e-12 * (np.trace(gram) or (terms**2).sum()) * np.eye(len(gram)), terms)
    left = white - terms[:, free] @ white[free] @ gains
    return left / np.sqrt(1 + np.abs(np.vecdot(terms.T, gains.T)))


def kriged_mean(
    matrix: Conditioned, marginal: Marginal, values: np.ndarray, drawn: np.ndarray | bool = False
) -> tuple[np.ndarray, str]:
    """The kriged mean, and a warning if it misses exact data or is otherwise in doubt.

    `values` has one for each observation. Those that were `drawn` by a sampler are never given up.
    """
    observations = matrix.observations
    kriging = matrix.kriging
    mean = np.broadcast_to(marginal.mean, matrix.size).copy()
    white = kriging.whiten((values - mean[observations.cells])[None, kriging.kept])
    fixed = kriging.pivots < _FIXED
    terms = matrix.terms
    surprises = _beyond_trend(kriging, white[0], ~fixed) if terms.count > 1 or len(terms.rows) else white[0]
    usual = max(1.0, np.abs(surprises * kriging.pivots).max(initial=0))
    if terms.count:  # Under a scale, even a constant can make close data differ.
        surprises = np.minimum(np.abs(surprises), np.abs(_beyond_trend(kriging, white[0], ~fixed)))
    contradicting = np.flatnonzero(fixed & (np.abs(surprises) > _CONTRADICTS * usual))
    weights, coefficients = kriging.weights(white, contradicting[0] if contradicting.size else None)
    terms.add_to(mean[None], coefficients)
    change = matrix.spread(weights)[0]
    expected = mean[observations.cells]
    mean += change

    misfits = np.where(observations.variances == 0, np.abs(values - mean[observations.cells]), 0)
    deviations = np.sqrt(matrix.prior.diagonal()[observations.cells])
    missed = misfits > _HONOURED * usual * deviations + 1e-13 * np.abs(values).max()
    missed &= np.logical_not(drawn)
    met = (observations.variances == 0) & ~missed
    mean[observations.cells[met]] = values[met]
    doubts = data_doubts(matrix, marginal, values, expected, change)
    if not missed.any():
        return mean, doubts
    rows = observations.data.rows[missed[observations.targets]]
    return mean, (
        f"The exact data cannot all be honoured: {missed.sum()} are too close to others for so smooth a "
        f"kernel, or lie where the variance is 0. The misfit is up to {misfits.max():.3g}"
        f"{marginal.gaussian_name and ' in the '}{marginal.gaussian_name}, in {name_rows(rows)}. Give the "
        "data an error, or the kernel a nugget. " + doubts
    )
