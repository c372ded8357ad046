"""Increasing maps from a standard normal value g to the field's value, F⁻¹(Φ(g)), for a distribution F."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from hpc_kle.arrays import numbers
from hpc_kle.data import Data, refuse_bounds_and_screens
from hpc_kle.errors import InputError, number

_FARTHEST = 37.5  # Scores are kept within this, since Φ(-37.5) is about the least normal float.
_FARTHEST_DISCRETE = 7.0  # A discrete distribution compares with 1 - Φ, which runs out of digits sooner.
_OUTER_SHARE = 0.25  # With less than this beyond it, round-off cannot take a quantile across the median.
_CHUNK = 2**16  # values that SciPy is given at a time, since it makes many copies of them


class Transform(ABC):
    """The map for one distribution. `bounds` are the ends of its range."""

    bounds: tuple[float, float]
    discrete = False

    @abstractmethod
    def to_field(self, gaussian: ArrayLike) -> np.ndarray:
        """The field's values for these Gaussian ones."""

    @abstractmethod
    def to_gaussian(self, values: ArrayLike) -> np.ndarray:
        """The Gaussian values for these of the field. They are not finite for values outside the range."""

    def ambiguous(self, values: np.ndarray) -> np.ndarray:
        """Which of the field's values come from a whole interval of Gaussian ones."""
        return np.zeros(values.shape, bool)


class Distribution(Transform):
    """A SciPy distribution: a frozen one, or a random variable such as `scipy.stats.Normal()`.

    Each half of the range is computed from its own tail, because Φ(g) rounds to 1 from g = 8.3 on.
    """

    def __init__(self, source: Any) -> None:
        names = ("sf", "ppf", "isf") if hasattr(source, "ppf") else ("ccdf", "icdf", "iccdf")
        if not all(callable(getattr(source, name, None)) for name in (*names, "cdf", "support")):
            raise InputError(
                f"transform is {source!r}, but must be a frozen SciPy distribution, such as "
                "scipy.stats.beta(2, 5), or a NormalScore."
            )
        self.source = source
        self._sf, self._ppf, self._isf = (getattr(source, name) for name in names)
        try:
            low, high = source.support()
            median = self._ppf(0.5)
        except TypeError:
            raise InputError(
                f"The transform {getattr(source, 'name', source)} lacks its arguments. Give them, as in "
                "beta(2, 5)."
            ) from None
        if np.ndim(median) or not np.isfinite(median):
            raise InputError(
                f"The transform {self} has arguments that SciPy does not allow, or arrays for arguments. "
                "Give one valid number for each."
            )
        self.bounds = float(low), float(high)
        self.discrete = _is_discrete(source, median)
        try:
            self._isf(0.5)
        except TypeError:  # SciPy 1.17 fails so for discrete variables that have no formula for it
            self._isf = self._isf_from_ppf

    @cached_property
    def _median(self) -> float:
        return float(self._ppf(0.5))

    def _isf_from_ppf(self, beyond: np.ndarray) -> np.ndarray:
        return self._ppf(1 - beyond)

    def to_field(self, gaussian: ArrayLike) -> np.ndarray:
        farthest = _FARTHEST_DISCRETE if self.discrete else _FARTHEST
        values = np.array(gaussian, float, order="C")
        flat = values.reshape(-1)
        for part in (flat[first : first + _CHUNK] for first in range(0, flat.size, _CHUNK)):
            upper = part > 0
            beyond = scipy.special.ndtr(-np.minimum(np.abs(part), farthest))
            part[~upper] = self._quantiles(beyond[~upper], upper=False)
            part[upper] = self._quantiles(beyond[upper], upper=True)
        return np.clip(values, *self.bounds, out=values)

    def _quantiles(self, beyond: np.ndarray, *, upper: bool) -> np.ndarray:
        """The values that have these probabilities beyond them, in the upper or the lower tail.

        Far out, SciPy's quantiles can overflow, be NaN, or lie on the wrong side of the median. Its
        probabilities hold up better, so such values are found from those.
        """
        try:
            values = np.array(self._isf(beyond) if upper else self._ppf(beyond), float)
        except OverflowError:
            values = np.full(len(beyond), np.nan)
        wrong_side = values < self._median if upper else values > self._median
        failed = np.isnan(values) & ~np.isnan(beyond) | wrong_side & (beyond < _OUTER_SHARE)
        if failed.any():
            tail = self._sf if upper else self.source.cdf
            values[failed] = _bisected(tail, beyond[failed], self._median, self.bounds[upper])
            if np.isnan(values[failed]).any():
                score = scipy.special.ndtri(beyond[np.isnan(values) & failed].max()) * (-1 if upper else 1)
                raise InputError(
                    f"The transform {self} has no value for a normal score of {score:.3g}. "
                    "Scores should have a mean near 0 and a variance near 1, so check `mean`, the kernel's "
                    "variance and the data, or use another distribution."
                )
        return values

    def to_gaussian(self, values: ArrayLike) -> np.ndarray:
        below = self.source.cdf(values)
        above = self._sf(values)
        return np.where(below <= above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Distribution) and self.source is other.source

    def __repr__(self) -> str:
        if not hasattr(self.source, "dist"):
            is_variable = type(self.source).__str__ is not object.__str__
            return " ".join(str(self.source).split()) if is_variable else type(self.source).__name__
        keywords = (f"{key}={value}" for key, value in self.source.kwds.items())
        return f"{self.source.dist.name}({', '.join([*map(str, self.source.args), *keywords])})"


def _bisected(
    tail: Callable[[np.ndarray], np.ndarray], beyond: np.ndarray, median: float, bound: float
) -> np.ndarray:
    """Where `tail` falls to each of `beyond`, between the median and a bound. It is NaN where `tail` is.

    Each step halves the number of floats that are left, so 64 steps serve any range, even an infinite one.
    """

    def ranks(bits: np.ndarray) -> np.ndarray:
        """Integers that are in the order of the floats with these bits. This map is its own inverse."""
        return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)

    inner = ranks(np.full(len(beyond), median).view(np.int64))
    outer = ranks(np.full(len(beyond), bound).view(np.int64))
    with np.errstate(all="ignore"):
        for _ in range(64):
            middle = (inner >> 1) + (outer >> 1) + (inner & outer & 1)
            short = tail(ranks(middle).view(float)) > beyond
            inner = np.where(short, middle, inner)
            outer = np.where(short, outer, middle)
        values = ranks(outer).view(float)
        return np.where(np.isnan(tail(values)), np.nan, values)


def _is_discrete(source: Any, median: float) -> bool:
    """SciPy's own kinds go by their class, since their `pmf` can recurse, or miss a shifted value."""
    if isinstance(getattr(source, "dist", source), scipy.stats.rv_discrete):
        return True
    # SciPy does not export the first of these classes, and it mixes only continuous variables.
    if any(kind.__name__ in ("ContinuousDistribution", "Mixture") for kind in type(source).__mro__):
        return False
    return hasattr(source, "pmf") and bool(source.pmf(median) > 0)


class NormalScore(Transform):
    """The transform that gives fields the histogram of some values.

    Each value gets the normal quantile of the middle of its share of the weight, and the map is linear
    between those points (Deutsch and Journel, GSLIB, 1998). Equal values, such as many zeros, keep their
    share of the field. As data, they all get the score of the middle of that share.

    Parameters
    ----------
    values : array (n,) or Data
        In the field's own units. At least two must differ.
    weights : array (n,), optional
        How much each value counts, as from declustering. By default all count alike.
    bounds : (low, high), optional
        The ends of the field's range. None for an end, as by default, stands for the most extreme value.
        Beyond that value the fields spread evenly up to a finite bound. Towards an infinite one they go on
        at the map's mean slope.

    Raises
    ------
    InputError
        If a value is not finite or lies outside the bounds, or a weight is negative.

    Examples
    --------
    >>> scores = hk.NormalScore([0, 0, 0, 1.5, 4, 20], bounds=(0, 50))
    >>> scores.to_field(scores.to_gaussian([0, 4])).tolist()
    [0.0, 4.0]
    """

    def __init__(
        self,
        values: ArrayLike | Data,
        weights: ArrayLike | None = None,
        bounds: tuple[float | None, float | None] | None = None,
    ) -> None:
        if isinstance(values, Data):
            remedy = "Give it values for the whole histogram, or use log or a distribution."
            refuse_bounds_and_screens(values, "A NormalScore", remedy)
        self.values, self.weights = _histogram(values.values if isinstance(values, Data) else values, weights)
        levels, places, counts = np.unique(self.values, return_inverse=True, return_counts=True)
        if len(levels) < 2:
            raise InputError("A NormalScore needs at least two different values that have any weight.")
        self.bounds = _bounds(bounds, levels[0], levels[-1])
        shares = np.bincount(places, self.weights / self.weights.max())
        below, above = (np.append(0, np.cumsum(each[:-1])) for each in (shares, shares[::-1]))

        def scores(into: np.ndarray | float) -> np.ndarray:
            """The score at this fraction of the way through each level's share."""
            lower = below + into * shares
            upper = above[::-1] + (1 - into) * shares
            quantile = scipy.special.ndtri(np.minimum(lower, upper) / shares.sum())
            return np.where(lower <= upper, quantile, -quantile)

        self._levels = levels
        self._tied = counts > 1
        self._middle = scores(0.5)
        # A level's first and last copy bound an interval of scores, which is a point if there is one copy.
        self._first = scores(0.5 / counts)
        self._last = scores(1 - 0.5 / counts)
        self._slope = (levels[-1] - levels[0]) / (self._last[-1] - self._first[0])

    def _ends(self) -> list[tuple[int, float, float, float]]:
        """For each end of the range: its sign, the outermost score and value, and the bound."""
        return [
            (-1, self._first[0], self._levels[0], self.bounds[0]),
            (1, self._last[-1], self._levels[-1], self.bounds[1]),
        ]

    def to_field(self, gaussian: ArrayLike) -> np.ndarray:
        """The field's values for Gaussian ones.

        Parameters
        ----------
        gaussian : array
            Normal scores.

        Returns
        -------
        ndarray
            Of the same shape, in the field's own units.
        """
        scores = numbers("gaussian", gaussian)
        knots = np.column_stack([self._first, self._last]).ravel()
        values = np.asarray(np.interp(scores, knots, self._levels.repeat(2)))
        for sign, score, value, bound in self._ends():
            beyond = sign * (scores - score) > 0
            if math.isinf(bound):
                values[beyond] = value + self._slope * (scores[beyond] - score)
            else:
                left = scipy.special.ndtr(-sign * scores[beyond]) / scipy.special.ndtr(-sign * score)
                values[beyond] = bound + (value - bound) * left
        return values

    def to_gaussian(self, values: ArrayLike) -> np.ndarray:
        """The normal scores of the field's values.

        Parameters
        ----------
        values : array
            In the field's own units.

        Returns
        -------
        ndarray
            Of the same shape. It is not finite for values that the field never takes.
        """
        given = numbers("values", values)
        levels = self._levels
        k = np.clip(np.searchsorted(levels, given, side="right") - 1, 0, len(levels) - 2)
        way = (given - levels[k]) / (levels[k + 1] - levels[k])
        scores = self._last[k] + way * (self._first[k + 1] - self._last[k])
        scores = np.select(
            [given == levels[k], given == levels[-1]], [self._middle[k], self._middle[-1]], scores
        )
        for sign, score, value, bound in self._ends():
            beyond = sign * (given - value) > 0
            if math.isinf(bound):
                scores[beyond] = score + (given[beyond] - value) / self._slope
            else:
                left = np.nan if bound == value else (given[beyond] - bound) / (value - bound)
                scores[beyond] = -sign * scipy.special.ndtri(left * scipy.special.ndtr(-sign * score))
        return scores

    def ambiguous(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values, self._levels[self._tied | np.isin(self._levels, self.bounds)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NormalScore) and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("values", "weights", "bounds")
        )

    def __repr__(self) -> str:
        return f"NormalScore({len(self.values)} values, from {self.bounds[0]:g} to {self.bounds[1]:g})"


def _histogram(values: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """Copies of the values that have any weight, and of their weights."""
    values = numbers("values", values)
    weights = np.ones(values.shape) if weights is None else numbers("weights", weights)
    if weights.shape != values.shape:
        raise InputError(f"weights has shape {weights.shape} and values {values.shape}. Give one for each.")
    if not np.isfinite(values).all():
        raise InputError("The values of a NormalScore hold NaN or infinity. Leave those out.")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("A weight is negative or not finite. Give each value a weight of 0 or more.")
    return values[weights > 0], weights[weights > 0]


def _bounds(bounds: Any, least: float, most: float) -> tuple[float, float]:
    """The argument `bounds` as two numbers, for values from `least` to `most`."""
    try:
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise InputError(f"bounds is {bounds!r}, but must be a pair, such as (0, 1) or (0, None).") from None
    low = least if low is None else low if low == -math.inf else number("The lower bound", low)
    high = most if high is None else high if high == math.inf else number("The upper bound", high)
    if low > least or high < most:
        raise InputError(
            f"The values run from {least:g} to {most:g}, beyond the bounds {low:g} and {high:g}. Widen those."
        )
    return float(low), float(high)
