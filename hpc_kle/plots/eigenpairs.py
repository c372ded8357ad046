"""Pictures of eigenpairs: the leading modes of an expansion, and the spectra of several."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import color_sequences
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hpc_kle.batch.text import describe, varying_keys
from hpc_kle.errors import InputError, integer
from hpc_kle.expansion import Expansion, model_of, modes_of
from hpc_kle.plots.maps import require
from hpc_kle.plots.marks import Marks
from hpc_kle.plots.panels import ABOVE, BELOW, ColourScale, check_panels, draw_fields
from hpc_kle.plots.sheet import ACCENT, INK, Sheet, caption

_MOST_LABELS = 30  # curves in a legend
_MOST_KERNELS = 3  # zones whose kernels a label spells out


def modes(
    kle: Expansion | Mapping[str, Expansion],
    count: int = 4,
    *,
    at: Sequence[float] | None = None,
    layer: int | None = None,
) -> Figure:
    """Draw the leading modes on one symmetric colour scale, beside the eigenvalue decay.

    Parameters
    ----------
    kle : Expansion, or mapping of str to Expansion
        A mapping from titles to expansions gives a row for each.
    count : int, default 4
        How many modes to draw, if the expansion has that many.
    at : sequence of float, shape (ndim,), optional
        In 3-D, the point through which the slices go, in map coordinates. By default
        each mode is sliced through its largest magnitude, since odd modes vanish on the middle planes.
    layer : int, optional
        Draw only this layer, from 1 at the top, with its data.

    Returns
    -------
    matplotlib.figure.Figure
        The modes on the left, and the eigenvalues on a logarithmic axis on the right.

    Raises
    ------
    InputError
        If `kle` is empty or holds something else, `count` is not a positive whole number, more than 64 modes
        would be drawn, or `at` or `layer` is not in the cells.
    """
    sheet = Sheet()
    rows = _titled(kle, "kle")
    charts = []
    for title, expansion in rows.items():
        require(Expansion, expansion, "modes")
        grid = expansion.grid
        shown = check_panels(min(integer("count", count), expansion.n_modes))
        values = grid.unpack(modes_of(expansion).rows(slice(shown)))
        marks = Marks.of(expansion, layer)
        peaks = [marks.view.index(np.nanargmax(np.abs(mode))) for mode in values]
        cells = peaks if at is None else [marks.view.cell_at(at)] * shown
        limit = float(np.nanmax(np.abs(values)))
        sheet.heading(title)
        titles = [f"mode {k}" for k in range(shown)]
        scale = ColourScale(Normalize(-limit, limit), "RdBu_r")
        box = draw_fields(sheet, marks, values, titles=titles, scale=scale, cells=cells)
        charts.append((expansion, shown, *box))
    left = max(right for _, _, right, _, _ in charts) + 1.2
    for expansion, shown, _, top, height in charts:
        _draw_decay(sheet.chart(left, top, 2.3, min(height, 2.6), x="mode", y="eigenvalue"), expansion, shown)
    return sheet.finish()


def spectra(cases: Any) -> Figure:
    """Draw the eigenvalues and the captured energy of several cases.

    Parameters
    ----------
    cases : Store, Expansion, iterable or mapping
        A store, a list of its cases or of expansions, or a mapping from labels to cases or expansions.
        Without labels, the curves are named by the job keys or kernels that differ.

    Returns
    -------
    matplotlib.figure.Figure
        Two charts: each eigenvalue as a share of the trace, and the running sum of those shares. There is a
        legend for up to 30 cases.

    Raises
    ------
    InputError
        If there is no case, or one has no eigenvalues.
    """
    curves = _labelled(cases)
    sheet = Sheet()
    named = len(curves) <= _MOST_LABELS
    height = max(2.8, 0.17 * len(curves) if named else 0)
    decay = sheet.chart(0.75, ABOVE, 3.4, height, x="mode", y="eigenvalue / trace")
    energy = sheet.chart(4.95, ABOVE, 3.4, height, x="modes kept", y="captured energy")
    _draw_spectra(decay, energy, [case for _, case in curves], named=named)
    sheet.top = ABOVE + height + BELOW
    labels = [label for label, _ in curves]
    if not named:
        caption(decay, f"{len(curves)} cases: select at most {_MOST_LABELS} for a legend")
    if not named or not any(labels):
        return sheet.finish()
    legend = energy.legend(
        energy.lines, labels, loc="upper left", bbox_to_anchor=(1.02, 1), fontsize=8, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return sheet.finish(legend.get_window_extent().width / sheet.figure.dpi + 0.3)


def _titled(cases: Any, name: str) -> dict[str, Any]:
    rows = {str(key): value for key, value in cases.items()} if isinstance(cases, Mapping) else {"": cases}
    if not rows:
        raise InputError(f"{name} is empty. Give at least one expansion.")
    return rows


def _labelled(cases: Any) -> list[tuple[str, Any]]:
    """Each case with its label: the given one, else the job keys that differ, else its kernel."""
    if isinstance(cases, Mapping) or not isinstance(cases, Iterable):
        curves = list(_titled(cases, "cases").items())
    else:
        cases = list(cases)
        params = [
            _params(case) if isinstance(case, Expansion) else getattr(case, "params", {}) for case in cases
        ]
        keys = varying_keys(params)
        curves = [(describe(own, keys), case) for own, case in zip(params, cases, strict=True)]
    if not curves or not all(hasattr(case, "eigenvalues") for _, case in curves):
        raise InputError(
            "There are no spectra to draw. Give expansions, or finished cases of hk.open_store(path)."
        )
    return curves


def _params(kle: Expansion) -> dict[str, Any]:
    """What tells an expansion from others, in the manner of a job's keys."""
    params: dict[str, Any] = {"kernel": kle.kernel or "custom"}
    model = model_of(kle)
    if model and model.labels is not None:
        params["zones"] = len(model.kernels)
        if kle.kernel is None:
            named = [f"{label}: {kernel}" for label, kernel in model.kernels.items()]
            params["kernel"] = "; ".join(named) if len(named) <= _MOST_KERNELS else "by zone"
    if model and model.scale is not None:
        params["scale"] = f"{model.scale.min():.3g} to {model.scale.max():.3g}"
    if model and kle.data:
        params |= {"data": len(kle.data), "kriging": model.method}
    if model and model.trend:
        params["trend"] = str(model.trend)
    return params


def _draw_spectra(decay: Axes, energy: Axes, cases: list[Any], *, named: bool) -> None:
    """A curve for each case on both charts. They differ in style only if a legend will name them."""
    styles = itertools.cycle(itertools.product(("-", "--", ":"), color_sequences["tab10"]))
    for case, (dashes, colour) in zip(cases, styles, strict=False):
        shares = case.eigenvalues * case.energy / case.eigenvalues.sum()
        style: dict[str, Any] = {"linewidth": 1.3, "marker": "." if len(shares) <= 20 else ""}
        style |= {"color": colour, "linestyle": dashes} if named else {"color": ACCENT, "alpha": 0.3}
        decay.semilogy(np.where(shares > 0, shares, np.nan), **style)
        energy.plot(np.arange(1, len(shares) + 1), np.cumsum(shares), **style)
    energy.set(xlim=(0, None), ylim=(0, 1.02))
    energy.yaxis.set_major_formatter(PercentFormatter(1))
    for ax in (decay, energy):
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def _draw_decay(ax: Axes, kle: Expansion, shown: int) -> None:
    values = np.where(kle.eigenvalues > 0, kle.eigenvalues, np.nan)
    ax.semilogy(values, color=ACCENT, linewidth=1.3, marker="o" if kle.n_modes <= 40 else "", markersize=2.2)
    ax.semilogy(
        values[:shown], "o", color="#b2182b", markersize=4, markeredgecolor="white", markeredgewidth=0.4
    )
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.tick_params(which="minor", labelsize=7, length=1.5, width=0.4, colors=INK)
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, high / 20), high)  # a decade or more, so that the ticks are powers of ten
    caption(ax, f"{kle.n_modes} modes, {kle.energy:.1%} of the variance")
