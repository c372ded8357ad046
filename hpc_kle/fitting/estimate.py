"""`fit`, and what it finds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from hpc_kle.data import Data
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, warn
from hpc_kle.fitting.likelihood import Likelihood
from hpc_kle.fitting.parameters import ANGLES, Parameter, Parameters
from hpc_kle.fitting.search import Search
from hpc_kle.fitting.sites import Sites
from hpc_kle.kernels.base import Kernel
from hpc_kle.marginal import LogBase
from hpc_kle.runtime.team import library_threads

MOST_DATA = 2000  # The time grows with the cube of their number, so more are thinned.
_FEW_DATA = 30
_WIDE = 10.0  # A parameter is not fixed if the ends of its interval differ by more than this factor.
_FLAT = 1e-12  # a spread of the values about their trend that is round-off, as a share of their size
_MOST_SCORE_VARIANCE = 1.5  # as for the warning that fields get
_SKEWNESS = 1.0  # Positive data look log-normal only if their skewness is above this.
_RATIO = 10.0  # Their largest must also be at least this many times their smallest.
_MOST_LOST = 0.2  # the share of the normal scores' variance that equal values may hide without a remark
_WHOLE_RANGES = {"dip": (-90.0, 90.0), "power": (0.0, 2.0)}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` found. Print it for a table.

    Attributes
    ----------
    kernel : Kernel
        For `solve`.
    mean : float or ndarray
        For `sample`: the Gaussian field's mean. A trend that varies is an array on the grid, or without a
        grid has a value for each datum.
    parameters : dict of float
        The value of each free parameter, by its name.
    intervals : dict of (float, float)
        The 95% interval of each. Where the data leave an end open, it is that of the parameter's own range.
    undetermined : tuple of str
        The parameters that the data cannot fix.
    remarks : tuple of str
        Sentences on those, and on anything else that makes the result doubtful.
    log_likelihood : float
        The restricted one. Higher is better, among kernels for the same data, transform and trend.
    n_data : int
        The number of data that were used, with replicates and after thinning.
    """

    kernel: Kernel
    mean: np.ndarray | float
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    undetermined: tuple[str, ...]
    remarks: tuple[str, ...]
    log_likelihood: float
    n_data: int

    def __repr__(self) -> str:
        mean = "varies" if np.ndim(self.mean) else f"is {self.mean:.5g}"
        lines = [
            f"Fitted to {self.n_data} data. The mean {mean}. The log-likelihood is {self.log_likelihood:.2f}."
        ]
        width = max(map(len, [*self.parameters, "parameter"]))
        lines += [f"{'parameter':{width}}  {'estimate':>10}  95% interval"] * bool(self.parameters)
        for name, (low, high) in self.intervals.items():
            note = "  (not fixed by the data)" * (name in self.undetermined)
            lines.append(f"{name:{width}}  {self.parameters[name]:10.4g}  {low:.4g} to {high:.4g}{note}")
        return "\n".join(lines)


def fit(
    data: Data,
    kernel: Kernel,
    grid: Domain | None = None,
    log: LogBase = None,
    transform: Any = None,
    trend: Any = "constant",
    free: Any = None,
    *,
    zones: Any = None,
    scale: Any = None,
) -> Fit:
    """Fit a kernel to data by restricted maximum likelihood.

    Parameters
    ----------
    data : Data
        Their errors are taken as known, and come on top of any nugget. Data at one point or in one cell
        are replicates, whose scatter shows the nugget. More than 2,000 places are thinned.
    kernel : Kernel
        A built-in kernel, or a sum or a product. It gives the family, and one of several starts.
    grid : Grid or Mesh, optional
        With it, the data stand for their cells and distances are the grid's own, as in `solve`.
    log, transform : optional
        As for `sample`. The kernel and the mean are those of the Gaussian field.
    trend : str, array or list of them
        The unknown terms of the mean, as for `solve`. With None, the mean is known to be 0. Without a grid,
        an array has a value for each datum.
    free : str or list of str, optional
        The parameters to fit, such as "nu", "length[2]" or, in a sum, "kernel[1].variance". By default they
        are the variance, the lengths, the angles of an anisotropic kernel, and a nugget that is not 0.
    zones, scale : array on the grid, optional
        As for `solve`. All zones share the kernel.

    Returns
    -------
    Fit
        With the `kernel`, the `mean` and an interval for each parameter.

    Raises
    ------
    InputError
        If the data are too few or do not vary, or `free` names no parameter of the kernel.

    Warns
    -----
    KLEWarning
        If the data cannot fix a parameter, are thinned, share places, have many equal values, or seem to
        need `log`, a constant or a trend.

    Examples
    --------
    >>> grid = hk.Grid((40, 40), spacing=25)
    >>> truth = hk.solve(grid, hk.Exponential(100), modes=1).sample(1, seed=1, tail=True)[0]
    >>> wells = hk.Data(grid.points()[::3, ::3].reshape(-1, 2), truth[::3, ::3].ravel())
    >>> found = hk.fit(wells, hk.Exponential(500), grid)
    >>> low, high = found.intervals["length"]
    >>> bool(low < 100 < high)
    True
    >>> kle = hk.solve(grid, found.kernel, modes=20, data=wells, tol=1e-4)
    >>> fields = kle.sample(5, seed=1, mean=found.mean, tail=True)
    """
    nugget = bool(getattr(kernel, "nugget", 0)) or "nugget" in str(free)
    every = Sites.checked(data, grid, log, transform, trend, zones, scale, nugget=nugget)
    kernel = every.checked_kernel(kernel)
    sites = every.thinned(MOST_DATA)
    _check_enough(sites, 1)
    informative = sites.informative()  # These set the ranges and the remarks. The likelihood counts all.
    if np.abs(informative.residuals * informative.scale).max() <= _FLAT * np.abs(informative.values).max():
        raise InputError("The data do not vary about their trend, so they show no kernel. Check the values.")
    parameters = Parameters(kernel, free, informative)
    _check_enough(sites, len(parameters))
    with library_threads(1):  # more threads would change the last digits, and with them a case's id
        likelihood = Likelihood(sites, parameters.kernel)
        search = Search(likelihood, parameters)
        ends = search.run()
        best = likelihood(search.best.x)
    kernel = parameters.kernel(best.x)
    values = {each.name: each.value(x) for each, x in zip(parameters, best.x, strict=True)}
    intervals = {
        each.name: _interval(each, values[each.name], *own)
        for each, own in zip(parameters, ends, strict=True)
    }
    spread = float(np.mean(informative.residuals**2))
    doubts = {each.name: text for each in parameters if (text := _doubt(each, *intervals[each.name], spread))}
    remarks = _remarks(doubts, sites, len(every), len(informative), too_smooth=best.leans_on_jitter)
    remarks += _missing_constant(informative)
    remarks += _many_equal(informative.rows.values)
    if transform is not None:
        remarks += _too_wide_for_transform(sites, kernel)
    elif not log:
        remarks += _skewed(informative.values)
    for remark in remarks:
        warn(remark)
    mean = sites.mean(best.coefficients)
    used = len(sites.rows)
    return Fit(kernel, mean, values, intervals, tuple(doubts), tuple(remarks), -best.deviance / 2, used)


def _check_enough(sites: Sites, parameters: int) -> None:
    if len(sites) <= (unknowns := parameters + sites.terms.count):
        raise InputError(
            f"There are data at {len(sites)} place{'s' * (len(sites) > 1)}, but the kernel and the trend "
            f"have at least {unknowns} unknowns, and a fit needs more places than unknowns. Add data, or "
            "name fewer parameters in `free`."
        )


def _interval(parameter: Parameter, value: float, low: float, high: float) -> tuple[float, float]:
    """The interval for these coordinates, where an infinite one stands for an open end."""
    if parameter.key in ("angle", "azimuth") and high - low == math.inf:
        return value - 90, value + 90
    least, most = _WHOLE_RANGES.get(parameter.key, (0.0, math.inf))
    return (
        least if low == -math.inf else parameter.value(low),
        most if high == math.inf else parameter.value(high),
    )


def _doubt(parameter: Parameter, low: float, high: float, spread: float) -> str:
    """Words for an interval that is too wide to fix its parameter, or else nothing."""
    between = f"could be anything from {low:.3g} to {high:.3g}"
    if parameter.key in ANGLES:
        return "could be any direction" if high - low > 179 else between if high - low > 90 else ""
    if high == math.inf:
        return f"could be anything above {low:.3g}" if low else "could be anything"
    if parameter.key == "nugget":  # it is no fault that a small one could be 0
        return between if high - low > spread / 2 else ""
    if not low:
        return f"could be anything below {high:.3g}"
    return between if high > _WIDE * low else ""


def _remarks(
    doubts: dict[str, str], sites: Sites, given: int, informative: int, *, too_smooth: bool
) -> list[str]:
    remarks = []
    used = len(sites)
    if used < given:
        remarks.append(
            f"There are data at {given:,} places, and a fit takes at most {MOST_DATA:,}. It used {used:,} of "
            "them, in small groups all over."
        )
    if doubts:
        remarks.append(
            f"The {len(sites.rows)} data cannot fix every parameter: "
            f"{'; '.join(f'{name} {text}' for name, text in doubts.items())}. Set such a parameter from what "
            "else you know and leave it out of `free`, or try several values of it."
        )
    if informative < _FEW_DATA:
        which = "data" if informative == len(sites.rows) else "places with informative data"
        remarks.append(f"{informative} {which} are few for a fit, so even its intervals are only rough.")
    if too_smooth:
        remarks.append(
            "The kernel is so smooth that round-off decides its likelihood at these data. Give it a nugget, "
            "give the data an error, or use a rougher family."
        )
    return remarks


def _missing_constant(sites: Sites) -> list[str]:
    """A remark if the trend has no constant, and one would explain over half of what the trend leaves."""
    if sites.terms.constants:
        return []
    terms = np.column_stack([sites.basis, np.ones(len(sites))])
    left = (sites.values - terms @ np.linalg.lstsq(terms, sites.values)[0]) / sites.scale
    if 2 * left @ left >= sites.residuals @ sites.residuals:
        return []
    return [
        "The trend has no constant, so the kernel has had to explain the data's level too. Unless you mean "
        'that, add "constant" to the trend (--trend constant).'
    ]


def _many_equal(values: np.ndarray) -> list[str]:
    """A remark if equal values hide much of the variance that the values' normal scores would have."""
    tied, untied = (
        scipy.special.ndtri((scipy.stats.rankdata(values, method) - 0.5) / len(values)).var()
        for method in ("average", "ordinal")
    )
    if tied >= (1 - _MOST_LOST) * untied:
        return []
    most = np.unique(values, return_counts=True)[1].max()
    return [
        f"{most} of the {len(values)} data have the same value, as zeros or a detection limit do. The fit "
        "takes them as equal in the Gaussian field too, so the kernel may be biased, and the intervals may "
        "miss the truth. Try several kernels around this one, and cross-validate them."
    ]


def _too_wide_for_transform(sites: Sites, kernel: Kernel) -> list[str]:
    variance = sites.covariances(kernel)[1] * np.mean(sites.scale**2)
    if variance <= _MOST_SCORE_VARIANCE:
        return []
    return [
        f"The kernel's variance is {variance:.3g}, with any nugget and scale, but a transform expects 1. Far "
        "from the data, fields will be wider than the distribution. Try a trend, or start from a variance "
        "near 1 and leave it out of `free`. Do not lower it after the fit, since the lengths depend on it."
    ]


def _skewed(values: np.ndarray) -> list[str]:
    if not 0 < _RATIO * values.min() <= values.max() or scipy.stats.skew(values) <= _SKEWNESS:
        return []
    return [
        f"The data run from {values.min():.3g} to {values.max():.3g} and are skewed, but the fit takes them "
        "to be Gaussian, and such fields may be negative. Consider log or a transform."
    ]
