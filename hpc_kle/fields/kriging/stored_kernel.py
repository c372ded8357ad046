"""What the polynomials that a file keeps of a user's kernel add to the error of conditioned draws.

No measurement of the draws can show this error, since the true kernel is gone. So it gets a bound.
"""

import numpy as np

from hpc_kle.fields.kriging.magnified import Magnifier
from hpc_kle.kernels.interpolated import interpolation_error
from hpc_kle.model import Model
from hpc_kle.operator.conditioned import Conditioned

ADVICE = "A saved file holds your own kernel only approximately. Solve again with the kernel itself."
_ROUNDING = 1e-13  # Up to this error, the stored values are as good as the kernel's own.


def error_before_kriging(model: Model) -> float:
    """The largest of any zone, as a share of its variance. It is 0 if no kernel is interpolated."""
    largest = 0.0
    for zone in model.zones:
        if error := interpolation_error(zone.kernel):
            largest = max(largest, error / float(zone.kernel([0.0] * zone.grid.ndim)))
    return largest


def error_after_kriging(model: Model, matrix: Conditioned) -> float:
    """The bound on what the data of this matrix make of that error."""
    before = error_before_kriging(model)
    if before <= _ROUNDING:
        return before
    variance = np.maximum(matrix.prior.diagonal(), matrix.trend_variance)
    return before * Magnifier(matrix, variance).growth
