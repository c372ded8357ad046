"""The picture of a cross-validation."""

from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpc_kle.errors import InputError
from hpc_kle.fields.cross_validation import CrossValidation
from hpc_kle.plots.sheet import ACCENT, INK, Sheet, caption

_SIDE = 2.6  # inches along each side of a chart
_GAP = 0.75  # inches to the left of each chart
_ABOVE = 0.4  # inches above the charts
_BELOW = 0.55  # inches below the charts

_FAR = 3.0  # A datum whose error is beyond this many standard deviations is labelled with its row's number.
_MOST_NAMED = 5  # At most this many data are labelled.
_MOST_BARS = 200  # With more data, error bars would hide the points.


def cross_validation(check: CrossValidation) -> Figure:
    """Draw how well the other data predict each datum, and whether the model knows how well.

    Parameters
    ----------
    check : CrossValidation
        From `kle.cross_validate()`.

    Returns
    -------
    matplotlib.figure.Figure
        Three charts: the data against their predictions, with bars of one standard deviation; the
        standardised errors against the predictions; and those errors against the quantiles of a standard
        normal distribution. The worst data beyond three standard deviations are marked with their rows.

    Raises
    ------
    InputError
        If `check` is something else, or has no datum that could be checked.
    """
    if not isinstance(check, CrossValidation):
        raise InputError(f"check is a {type(check).__name__}. Give the result of kle.cross_validate().")
    if not (shown := np.isfinite(check.standardised)).any():
        raise InputError("None of the data could be predicted from the others. Add data, or use fewer terms.")
    observed = check.observed[shown]
    predicted = check.predicted[shown]
    errors = check.standardised[shown]
    sheet = Sheet()
    count = len(errors)
    dots: dict[str, Any] = {
        "marker": "o",
        "linestyle": "none",
        "markersize": 3 if count <= _MOST_BARS else 1.5,
        "color": ACCENT,
    }

    def chart(column: int, x: str, y: str, title: str) -> Axes:
        ax = sheet.chart(_GAP + column * (_SIDE + _GAP), _ABOVE, _SIDE, _SIDE, x=x, y=y)
        caption(ax, title)
        return ax

    residuals = observed - predicted
    title = f"mean error {residuals.mean():.3g}, root mean square {np.sqrt(np.mean(residuals**2)):.3g}"
    ax = chart(0, "predicted from the other data", "observed", title)
    ax.plot(predicted, observed, **dots)
    if count <= _MOST_BARS:
        std = check.std[shown]
        ax.vlines(predicted, observed - std, observed + std, colors=ACCENT, linewidth=0.5, alpha=0.4)
    _draw_diagonal(ax)

    title = f"mean square standardised error {np.mean(errors**2):.3g}"
    ax = chart(1, "predicted from the other data", "standardised error", title)
    ax.plot(predicted, errors, **dots)
    for level in (-2, 0, 2):
        ax.axhline(level, color=INK, linewidth=0.7, linestyle="--" if level else "-")
    for worst in np.argsort(-np.abs(errors))[: min(_MOST_NAMED, np.count_nonzero(np.abs(errors) > _FAR))]:
        label = f"row {check.data.rows[shown][worst]}"
        point = (predicted[worst], errors[worst])
        ax.annotate(label, point, (4, 0), textcoords="offset points", va="center", fontsize=7, color=INK)

    ax = chart(2, "standard normal quantile", "standardised error", f"{count} of {len(shown)} data")
    ax.plot(scipy.special.ndtri((np.arange(count) + 0.5) / count), np.sort(errors), **dots)
    _draw_diagonal(ax)
    sheet.top = _ABOVE + _SIDE + _BELOW
    return sheet.finish(right=0.45)


def _draw_diagonal(ax: Axes) -> None:
    """Give both axes the same limits, and draw the line on which they agree."""
    ends = (*ax.get_xlim(), *ax.get_ylim())
    limits = (min(ends), max(ends))
    ax.plot(limits, limits, color=INK, linewidth=0.7)
    ax.set(xlim=limits, ylim=limits)
