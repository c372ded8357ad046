"""The warnings about a model, or about fields, that do not suit a transform."""

import numpy as np

from hpc_kle.data import Data, name_rows
from hpc_kle.errors import warn
from hpc_kle.marginal import Marginal
from hpc_kle.model import Model
from hpc_kle.transforms import Transform

_FAR_FROM_ONE = 1.5  # A variance that is off by this factor moves the 5% quantile to 2% or 9%.
_FAR_FROM_ZERO = 3.0  # Only about one normal score in a thousand exceeds this.
_TINY_ERROR = 0.03  # An error below this many standard deviations hardly counts.
_FAIR_ERROR = 0.1  # An error above this many standard deviations is of a usual size.


def transform_doubts(model: Model, marginal: Marginal) -> list[str]:
    """The warnings about a model that does not seem to be one of normal scores."""
    if not marginal.transform:
        return []
    doubts = [_not_standard(model, marginal)]
    if model.observations:
        doubts.append(_error_in_own_units(model.observations.data, marginal.transform))
    return list(filter(None, doubts))


def _error_in_own_units(data: Data, transform: Transform) -> str:
    """A warning if errors are absurd for scores, or negligible for scores but usual for the field."""
    if not data.error.any():
        return ""
    spread = np.ptp(transform.to_field([-1.0, 1.0])) / 2
    doubtful = (data.error > _FAR_FROM_ZERO) | (
        (data.error < _TINY_ERROR) & (data.error > _FAIR_ERROR * spread)
    )
    if not spread or not doubtful.any():
        return ""
    return (
        f"With a transform, an error is that of the normal score, but in {name_rows(data.rows[doubtful])} it "
        f"seems to be in the value's own units. To convert it roughly, divide it by {spread:.2g}, which is "
        "the distribution's spread."
    )


def _not_standard(model: Model, marginal: Marginal) -> str:
    """A warning if the Gaussian field is far from standard normal before any data, and else nothing."""
    if np.size(marginal.mean) and np.abs(marginal.mean).min() > _FAR_FROM_ZERO:
        return (
            f"mean is about {np.mean(marginal.mean):.3g}, but under a transform it is that of the normal "
            "scores, and not in the field's units. Leave it out, and let the distribution set the level."
        )
    # A mean that varies, or a trend, supplies some of the variance. The kernel may then have less.
    least = 0.0 if np.ndim(marginal.mean) or model.trend else 1 / _FAR_FROM_ONE
    for zone in model.zones:
        variance = float(zone.kernel(np.zeros(model.grid.ndim)))
        if model.scale is not None:
            variance *= np.mean(model.scale[zone.cells] ** 2)
        if not least <= variance <= _FAR_FROM_ONE:
            where = "" if model.labels is None else f" in zone {zone.label}"
            return (
                f"The kernel's variance{where} is {variance:.3g}, with any nugget and scale, but a transform "
                f"expects 1. The fields will be {'wider' if variance > 1 else 'narrower'} than the "
                "distribution. Solve with a variance and a nugget that add up to 1. If the kernel "
                "was fitted, fit its lengths again with that variance, or try a trend."
            )
    return ""


def warn_of_ties(model: Model | None, marginal: Marginal, values: np.ndarray) -> None:
    """Warn of values that do not determine their Gaussian values, except at exact data, which do."""
    if not marginal.transform:
        return
    unknown = marginal.transform.ambiguous(values)
    if model and model.observations:
        found = model.observations
        unknown[..., found.cells[found.targets[(found.weights > 0) & (found.data.error == 0)]]] = False
    if unknown.any():
        warn(
            f"{unknown.sum():,} values are tied ones of the transform, or ends of its range. Each stands for "
            "many Gaussian values, so the coefficients are only approximate."
        )
