"""The warnings about data that do not suit the model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from hpc_kle.data import Data, name_rows
from hpc_kle.marginal import Marginal
from hpc_kle.operator.conditioned import Conditioned

# A kriged mean is doubted if it lies this many standard deviations beyond the data. The data's spread is
# doubted if it differs from the kernel's by this factor.
_FAR = 10.0
_FEWEST = 5  # Fewer data than this cannot show that `log` is missing.
_SKEWED = 10.0  # Positive data look log-normal if the largest is this many times the smallest.
# The data's average is doubted if it lies far from the mean by both of the next two measures. A right mean
# exceeds the second less than once in 10,000 times.
_FAR_FROM_MEAN = 1.5  # This is in standard deviations of one datum.
_BEYOND_CHANCE = 4.0  # This is in standard deviations of the average.
_MOST_COMPARED = 500  # At most this many of a zone's data enter that average.
_BY_CHANCE = 0.01  # The zones' means seem to differ if the p-value of a chi-squared test is below this.
_HUGE_LN_ERROR = 3.0  # An error of this size in the natural logarithm is a factor of 20 in the value.


def data_doubts(
    matrix: Conditioned, marginal: Marginal, values: np.ndarray, expected: np.ndarray, change: np.ndarray
) -> str:
    """All the warnings that apply, as one text.

    `values` are those of the observations, and `expected` is the mean there, with any trend. Kriging has
    added `change` to the mean of each cell.
    """
    observations = matrix.observations
    residuals = values - expected
    variances = matrix.prior.diagonal()
    deviations = np.sqrt(variances[observations.cells])
    terms = matrix.terms
    gaussian = not marginal.log and not marginal.transform
    doubts = _missing_log(values, residuals, deviations**2 + observations.variances) if gaussian else ""
    doubts += _overshoot(change, residuals, variances)
    if marginal.log:
        doubts += _error_in_wrong_units(observations.data, marginal, deviations[observations.targets])
    if not terms.constants:
        doubts += _wrong_mean(matrix, marginal, residuals, expected)
    elif terms.constants == 1 and matrix.zones is not None:
        doubts += _zones_differ(matrix, residuals, expected)
    return doubts


def _overshoot(change: np.ndarray, residuals: np.ndarray, variances: np.ndarray) -> str:
    """A warning if kriging has moved the mean far beyond all the data's residuals, and else nothing."""
    beyond = max(change.max() - max(residuals.max(), 0), min(residuals.min(), 0) - change.min())
    if (deviations := beyond / np.sqrt(variances.max())) <= _FAR:
        return ""
    return (
        f"The kriged mean swings {deviations:.3g} standard deviations beyond the data. Close data differ "
        "more than so smooth a kernel allows: give them an error, or check its variance and the mean."
    )


def _missing_log(values: np.ndarray, residuals: np.ndarray, variances: np.ndarray) -> str:
    """A warning if the data look log-normal, and the kernel looks like that of their logarithm."""
    if len(values) < _FEWEST or not 0 < _SKEWED * values.min() <= values.max():
        return ""
    spread = residuals.std()
    expected = np.sqrt(variances.mean())
    if expected / _FAR <= spread <= expected * _FAR:
        return ""
    return (
        f"The data run from {values.min():.3g} to {values.max():.3g} and vary by {spread:.3g}, but the "
        f"kernel's standard deviation is {expected:.3g}. If that is of their logarithm, give log. "
    )


class _Average(NamedTuple):
    """The average residual and mean at a zone's data.

    `deviation` is the standard deviation of one residual, and `chance` is that of their average.
    """

    label: int
    residual: float
    mean: float
    deviation: float
    chance: float


def _averages(matrix: Conditioned, residuals: np.ndarray, expected: np.ndarray) -> Iterator[_Average]:
    """The average of each zone whose data have any variance."""
    observations = matrix.observations
    labels = np.zeros(len(residuals), int) if matrix.zones is None else matrix.zones[observations.cells]
    for label in np.unique(labels):
        some = np.flatnonzero(labels == label)
        some = some[:: len(some) // _MOST_COMPARED + 1]
        cells = observations.cells[some]
        covariance = matrix.prior.entries(cells, cells) + np.diag(observations.variances[some])
        deviation = np.sqrt(covariance.diagonal().mean())
        chance = np.sqrt(max(covariance.mean(), 0))
        if deviation > 0:
            yield _Average(label, residuals[some].mean(), expected[some].mean(), deviation, chance)


def _wrong_mean(matrix: Conditioned, marginal: Marginal, residuals: np.ndarray, expected: np.ndarray) -> str:
    """A warning if the data, or those of one zone, lie on average implausibly far from their mean."""
    for label, residual, mean, deviation, chance in _averages(matrix, residuals, expected):
        if abs(residual) > max(_FAR_FROM_MEAN * deviation, _BEYOND_CHANCE * chance):
            name = marginal.gaussian_name
            subject = f"The {name}s of the data" if name else "The data"
            remedy = "kriging='ordinary'" if matrix.zones is None else "kriging='ordinary' or trend='zones'"
            return (
                f"{subject}{'' if matrix.zones is None else f' in zone {label}'} average "
                f"{mean + residual:.3g}, which is {abs(residual) / deviation:.3g} standard "
                f"deviations from the mean of {mean:.3g}. Away from the data, the fields return to it. "
                f"Give `mean`{name and ', as that of the '}{name}, or solve with {remedy}. "
            )
    return ""


def _zones_differ(matrix: Conditioned, residuals: np.ndarray, expected: np.ndarray) -> str:
    """A warning if the zones share one unknown constant, and a chi-squared test says that they should not."""
    averages = [each for each in _averages(matrix, residuals, expected) if each.chance > 0]
    if len(averages) < 2:
        return ""
    levels, precisions = np.array([(each.residual, each.chance**-2) for each in averages]).T
    chi_squared = precisions @ (levels - np.average(levels, weights=precisions)) ** 2
    if scipy.special.chdtrc(len(averages) - 1, chi_squared) >= _BY_CHANCE:
        return ""
    high = averages[levels.argmax()]
    low = averages[levels.argmin()]
    means = " and ".join(dict.fromkeys(f"{each.mean:.3g}" for each in (high, low)))
    return (
        f"One unknown constant serves all the zones, but the data average {high.mean + high.residual:.3g} in "
        f"zone {high.label} and {low.mean + low.residual:.3g} in zone {low.label}. Away from the data, the "
        f"fields return to {means}. For a constant in each zone, solve with "
        '"zones" in the trend, as in trend="zones". '
    )


def _error_in_wrong_units(data: Data, marginal: Marginal, deviations: np.ndarray) -> str:
    """A warning if the errors of log-normal data seem to be in the values' units."""
    shares = data.error / data.values
    inexact = data.error > 0
    doubtful = (data.error * marginal.ln_base > _HUGE_LN_ERROR) | (
        (data.error > 3 * deviations) & (shares <= 1)
    )
    doubtful &= deviations > 0
    # Small values show the mistake differently. Their errors are tiny beside the kernel's standard deviation,
    # but each is between 1% and 100% of its value.
    tiny = (data.error < deviations / 100) & (shares >= 0.01) & (shares <= 1)
    if len(set(data.error[inexact])) > 1 and tiny[inexact].all():
        doubtful = inexact
    if not doubtful.any():
        return ""
    # An error that is a similar share of its value is probably in the wrong units too, even if it is small.
    doubtful |= (shares >= shares[doubtful].min() / 1.5) & (shares <= min(shares[doubtful].max() * 1.5, 1))
    first = doubtful.argmax()
    divisor = "(value × ln 10)" if marginal.log == 10 else "value"
    return (
        f"With log, an error is that of the value's logarithm, but in {name_rows(data.rows[doubtful])} "
        f"it seems to be in the value's own units. To convert it, take error / {divisor}: "
        f"{data.values[first]:g} ± {data.error[first]:g} then has the error "
        f"{shares[first] / marginal.ln_base:.2g}. "
    )
