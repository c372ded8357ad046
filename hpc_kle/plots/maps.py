"""Pictures of values on the cells: the mask, fields, variances, the kriged estimate, zones and scale."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import color_sequences
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from hpc_kle.data import Data
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError
from hpc_kle.expansion import Expansion, whole_of
from hpc_kle.formats.raster import as_fields, format_shape
from hpc_kle.marginal import LogBase
from hpc_kle.plots.marks import Marks
from hpc_kle.plots.panels import ColourScale, check_panels, draw_fields
from hpc_kle.plots.sheet import Sheet
from hpc_kle.plots.true_cells import view_of

_BAR_LABELS = 0.8  # inches for the labels of a colour bar
_MOST_TICKS = 12  # zones that the colour bar names
_NO_VARIANCE = 1e-10  # of the largest variance: less is round-off, as at an exact datum


def mask(
    grid: Domain,
    *,
    at: Sequence[float] | None = None,
    layer: int | None = None,
    data: Data | None = None,
    zones: ArrayLike | None = None,
) -> Figure:
    """Draw the active cells.

    Parameters
    ----------
    grid : Grid or Mesh
        The grid whose mask is drawn.
    at : sequence of float, shape (ndim,), optional
        In 3-D, the point through which the slices go, in map coordinates. By default
        the active cell nearest the middle of the active ones.
    layer : int, optional
        Draw only this layer, from 1 at the top, with its data.
    data : Data, optional
        Measurements to mark, such as `kle.data`.
    zones : array of int, shape grid.shape, optional
        Zones to outline.

    Returns
    -------
    matplotlib.figure.Figure
        A line in 1-D, a map in 2-D, and three slices in 3-D.

    Raises
    ------
    InputError
        If `grid` is no Grid or Mesh, or `at` or `layer` is not in its cells.
    """
    require(Domain, grid, "mask")
    title = f"{grid.n_active} of {format_shape(grid.shape)} cells active"
    colours = ColourScale(Normalize(0, 2.2), "Blues", label=None)  # which makes the value 1 a middle blue
    return _picture(
        Marks.checked(view_of(grid, layer), data, zones),
        np.where(grid.mask, 1.0, np.nan)[None],
        [title],
        colours,
        at,
    )


def fields(
    grid: Domain,
    values: ArrayLike,
    *,
    log: bool | LogBase = False,
    transform: Any = None,
    start: int = 0,
    at: Sequence[float] | None = None,
    layer: int | None = None,
    data: Data | None = None,
    zones: ArrayLike | None = None,
) -> Figure:
    """Draw one field, or several realisations, on one colour scale.

    Parameters
    ----------
    grid : Grid or Mesh
        The grid of the values.
    values : array_like, shape grid.shape or (n, *grid.shape)
        Up to 64 fields, in any unit. Inactive cells are ignored.
    log : bool, "e" or 10, default False
        Use a logarithmic scale. The base is that of the data's errors, and True stands for "e".
    transform : frozen SciPy distribution, NormalScore or str, optional
        The fields' transform, which turns the data's errors into the lengths of their bars.
    start : int, default 0
        The number in the title of the first realisation.
    at : sequence of float, shape (ndim,), optional
        In 3-D, the point through which the slices go, in map coordinates. By default
        the active cell nearest the middle of the active ones.
    layer : int, optional
        Draw only this layer, from 1 at the top, with its data.
    data : Data, optional
        Measurements to mark, such as `kle.data`. In 1-D they have bars of one standard deviation.
    zones : array of int, shape grid.shape, optional
        Zones to outline.

    Returns
    -------
    matplotlib.figure.Figure
        A line for each field in 1-D, a map in 2-D, and three slices in 3-D.

    Raises
    ------
    InputError
        If `grid` is no Grid or Mesh, the values do not fit it or are too many, an active cell is not
        finite (with `log`, not positive), or `at` or `layer` is not in the cells.
    """
    require(Domain, grid, "fields")
    stack, several = as_fields(grid, values)
    stack = np.where(grid.mask, stack, np.nan)
    active = stack[:, grid.mask]
    if not np.isfinite(active).all() or (log and active.min() <= 0):
        raise InputError(f"A field is not a {'positive' if log else 'finite'} number at every active cell.")
    titles = [f"realisation {start + i}" for i in range(check_panels(len(stack)))]
    colours = ColourScale((LogNorm if log else Normalize)(active.min(), active.max()), "viridis")
    marks = Marks.checked(view_of(grid, layer), data, zones, values=True, log=log, transform=transform)
    return _picture(marks, stack, titles if several else ["field"], colours, at)


def variance(
    kle: Expansion, *, at: Sequence[float] | None = None, layer: int | None = None, tail: bool = False
) -> Figure:
    """Draw the share of the variance that the truncated field keeps at each cell, or the whole variance.

    Parameters
    ----------
    kle : Expansion
        The truncated expansion.
    at : sequence of float, shape (ndim,), optional
        In 3-D, the point through which the slices go, in map coordinates. By default
        the active cell nearest the middle of the active ones.
    layer : int, optional
        Draw only this layer, from 1 at the top, with its data.
    tail : bool, default False
        Draw the variance of whole fields, which keep all of it. With data that is the kriging variance.

    Returns
    -------
    matplotlib.figure.Figure
        The share, which has no unit and is 1 where the truncation loses nothing. With `tail`, the variance
        in the field's units squared.

    Raises
    ------
    InputError
        If `kle` is not an Expansion, or `at` or `layer` is not in its cells.
    """
    require(Expansion, kle, "variance")
    marks = Marks.of(kle, layer)
    total = kle.variance(tail=True)
    largest = np.nanmax(total)
    if tail:
        colours = ColourScale(Normalize(0, largest or 1), "magma", "variance")
        return _picture(marks, total[None], ["whole fields"], colours, at)
    nothing_to_keep = total <= _NO_VARIANCE * largest
    shares = np.divide(kle.variance(), total, out=np.ones_like(total), where=~nothing_to_keep).clip(0, 1)
    colours = ColourScale(Normalize(min(0.99, np.nanmin(shares)), 1), "magma", "share of the variance kept")
    return _picture(marks, shares[None], [f"{kle.n_modes} modes keep {kle.energy:.1%}"], colours, at)


def kriged(
    kle: Expansion,
    *,
    mean: ArrayLike = 0.0,
    log: LogBase = None,
    transform: Any = None,
    at: Sequence[float] | None = None,
    layer: int | None = None,
) -> Figure:
    """Draw the kriged mean and standard deviation, with the data. Neither depends on the number of modes.

    With facies codes, bounds or screens, both are for one fixed, typical set of values in those data's cells.

    Parameters
    ----------
    kle : Expansion
        Without data, the picture is of `mean` and of the kernel's standard deviation.
    mean : float, or array that broadcasts to the grid
        The mean before any data, of the field, its logarithm with `log`, or its scores with `transform`.
    log : {None, "e", 10}
        The base of a log-normal field. The picture is then of the field's median, on a logarithmic scale,
        and of the standard deviation of its logarithm.
    transform : frozen SciPy distribution, NormalScore or str, optional
        The field's distribution. The picture is then of its median, and of its scores' standard deviation.
    at : sequence of float, shape (ndim,), optional
        In 3-D, the point through which the slices go, in map coordinates. By default
        the datum nearest the middle of the data.
    layer : int, optional
        Draw only this layer, from 1 at the top, with its data.

    Returns
    -------
    matplotlib.figure.Figure
        The estimate and then its standard deviation, each on a colour scale of its own.

    Raises
    ------
    InputError
        If `kle` is not an Expansion, `mean`, `log` or `transform` does not suit it, or `at` or `layer` is
        not in its cells.
    """
    require(Expansion, kle, "kriged")
    with np.errstate(over="ignore"):
        estimate = kle.field(np.zeros(kle.n_modes), mean, log=log, transform=transform)
    sheet = Sheet()
    marks = Marks.of(kle, layer, values=True, log=log, transform=transform)
    low = np.nanmin(estimate)
    high = np.nanmax(estimate)
    if log and not 0 < low <= high < np.inf:
        raise InputError("The estimate is beyond floating point. With log, mean is that of the logarithm.")
    cells = [marks.view.cell_at(at, among=marks.cells)]
    prefix = "kriged " if kle.data else ""
    title = (
        prefix
        + ("median" if log or transform is not None else "mean")
        + (f", {len(kle.data)} data" if kle.data else "")
    )
    whole = whole_of(kle)
    typical = whole is not None and whole.has_drawn_cells()
    if typical and kle.data:
        title = f"through typical values, {len(kle.data)} data"
    colours = ColourScale((LogNorm if log else Normalize)(low, high), "viridis")
    right, _, _ = draw_fields(sheet, marks, estimate[None], titles=[title], scale=colours, cells=cells)

    if len(marks.view.axes) == 2:  # two maps go side by side; lines and slices take a row each
        sheet.left = right + _BAR_LABELS - 0.2
        sheet.top = 0.0
    deviation = np.sqrt(np.maximum(kle.variance(tail=True), 0))
    title = "standard deviation" + (f" of {'log10' if log in (10, '10') else 'ln'}" if log else "")
    title += "" if transform is None else " of the score"
    title += ", given those values" if typical else ""
    colours = ColourScale(Normalize(0, np.nanmax(deviation) or 1), "magma")
    draw_fields(
        sheet, replace(marks, values=None), deviation[None], titles=[title], scale=colours, cells=cells
    )
    return sheet.finish(_BAR_LABELS)


def zones(kle: Expansion, *, at: Sequence[float] | None = None, layer: int | None = None) -> Figure:
    """Draw the zones, each in a colour.

    Parameters
    ----------
    kle : Expansion
        One that was solved with `zones`.
    at : sequence of float, shape (ndim,), optional
        In 3-D, the point through which the slices go, as for `mask`.
    layer : int, optional
        Draw only this layer, from 1 at the top, with its data.

    Returns
    -------
    matplotlib.figure.Figure
        The colour bar gives the zones' numbers. Colours repeat after 20 zones.

    Raises
    ------
    InputError
        If `kle` is not an Expansion with zones, or `at` or `layer` is not in its cells.
    """
    require(Expansion, kle, "zones")
    grid = kle.grid
    marks = Marks.of(kle, layer)
    if marks.zones is None:
        raise InputError("This expansion has no zones to draw. Solve with zones, or draw its mask.")
    labels, places = np.unique(marks.zones[grid.mask], return_inverse=True)
    count = len(labels)
    palette = color_sequences["tab10" if count <= 10 else "tab20"]
    ticks = {place: f"{labels[place]:.0f}" for place in range(0, count, -(-count // _MOST_TICKS))}
    colour_map = ListedColormap([palette[place % len(palette)] for place in range(count)])
    colours = ColourScale(Normalize(-0.5, count - 0.5), colour_map, "zone", ticks)
    return _picture(marks, grid.unpack(places)[None], [f"{count} zone{'s' * (count > 1)}"], colours, at)


def scale(kle: Expansion, *, at: Sequence[float] | None = None, layer: int | None = None) -> Figure:
    """Draw the factor that multiplies the standard deviation at each cell.

    Parameters
    ----------
    kle : Expansion
        One that was solved with `scale`.
    at : sequence of float, shape (ndim,), optional
        In 3-D, the point through which the slices go, as for `mask`.
    layer : int, optional
        Draw only this layer, from 1 at the top, with its data.

    Returns
    -------
    matplotlib.figure.Figure
        A line in 1-D, a map in 2-D, and three slices in 3-D.

    Raises
    ------
    InputError
        If `kle` is not an Expansion with a scale, or `at` or `layer` is not in its cells.
    """
    require(Expansion, kle, "scale")
    factors = kle.scale
    if factors is None:
        raise InputError("This expansion has no scale to draw. Solve with scale, or draw its variance.")
    colours = ColourScale(Normalize(0, np.nanmax(factors)), "cividis", "factor on the standard deviation")
    return _picture(Marks.of(kle, layer), factors[None], ["scale"], colours, at)


def require(kind: type, value: Any, picture: str) -> None:
    """Refuse a `value` that is not the grid or the Expansion that `picture` takes."""
    if not isinstance(value, kind):
        remedy = "kle.grid, or hk.read_grid(path)" if kind is Domain else "case.load(), or hk.load(path)"
        name = "Grid or hk.Mesh" if kind is Domain else kind.__name__
        raise InputError(
            f"{picture} takes an hk.{name}, but was given {type(value).__name__}. Pass {remedy}."
        )


def _picture(
    marks: Marks, stack: np.ndarray, titles: list[str], colours: ColourScale, at: Sequence[float] | None
) -> Figure:
    """A figure of the fields in `stack`, all sliced through one point."""
    sheet = Sheet()
    cells = [marks.view.cell_at(at)] * len(stack)
    draw_fields(sheet, marks, stack, titles=titles, scale=colours, cells=cells)
    return sheet.finish(0.35 if colours.label is None else _BAR_LABELS)
