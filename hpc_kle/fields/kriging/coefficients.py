"""The generalised least-squares estimates of the trend's coefficients."""

import numpy as np

from hpc_kle.data import refuse_bounds_and_screens
from hpc_kle.errors import InputError
from hpc_kle.marginal import Marginal
from hpc_kle.model import Model
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.trend import Trend, TrendCoefficients


def trend_coefficients(model: Model, matrix: Conditioned, marginal: Marginal) -> TrendCoefficients:
    """The coefficients of the terms that the user gave. `matrix` is the model's covariance."""
    observations = matrix.observations
    cells = observations.cells
    if not matrix.terms.count:
        raise InputError(
            "Simple kriging takes the mean as known, so there are no coefficients to estimate. Solve with a "
            "trend, or with kriging='ordinary'."
        )
    refuse_bounds_and_screens(
        observations.data, "An estimate of the trend", "Solve with the other rows alone."
    )
    residuals = observations.means(marginal.of_data(observations.data))
    residuals -= np.broadcast_to(marginal.mean, matrix.size)[cells]
    kriging = matrix.kriging
    estimates = kriging.weights(kriging.whiten(residuals[None, kriging.kept]))[1][0]
    roots = kriging.trend_errors(slice(None))[1]
    names, change = matrix.terms.as_given(model.trend or Trend(), model.grid, cells, model.labels)
    # The offset in the factorisation has added itself to the variance of each of kriging's own coefficients.
    variances = ((change @ roots.T) ** 2 - kriging.offset * change**2).sum(axis=1)
    return TrendCoefficients(
        dict(zip(names, (change @ estimates).tolist(), strict=True)),
        dict(zip(names, np.sqrt(np.maximum(variances, 0)).tolist(), strict=True)),
    )
