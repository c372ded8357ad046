"""Orthonormal polynomials on a box, and a kernel between two boxes in terms of them.

Along each axis a box runs from -1 to 1. Its cells lie anywhere, and the polynomials are Legendre's, or they
lie on a few evenly spaced planes, and the polynomials are orthonormal on just those (Gram's).

Between two boxes of one size a stationary kernel is a function of x - y alone. So it is sampled and expanded
in that difference, which takes far fewer values than x and y do, and the expansion is then multiplied out.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache, reduce

import numpy as np
import scipy

_SPARE = 2  # This many degrees are sampled beyond the highest that is used, to show what is left out.
_SAMPLES = 2**15  # This many values of the kernel are computed at a time.


def _values(recurrence: np.ndarray, t: np.ndarray) -> np.ndarray:
    """p_k(t) as rows, where  t p_k = b_k p_(k+1) + b_(k-1) p_(k-1)  and `recurrence` holds b."""
    values = [np.ones_like(t)]
    before = np.zeros_like(t)
    for b in recurrence:
        values.append((t * values[-1] - before) / b)
        before = b * values[-2]
    return np.array(values)


def _gauss(recurrence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss's rule for these polynomials (Golub and Welsch, 1969)."""
    nodes, vectors = np.linalg.eigh(np.diag(recurrence, -1))
    return (nodes - nodes[::-1]) / 2, vectors[0] ** 2


class _Axis:
    """The polynomials along one axis of a box, in x and in x - y. `planes` may be infinite."""

    def __init__(self, planes: float, degree: int) -> None:
        count = degree + 1 + _SPARE
        k = np.arange(1, min(count, planes))
        self.recurrence = k * np.sqrt((1 - (k / planes) ** 2) / (4 * k * k - 1))
        self.nodes, self.weights = _gauss(self.recurrence)
        self.reach = 2 * (1 - 1 / planes)  # the largest x - y

        # Stieltjes's procedure gives the polynomials that are orthonormal for the distribution of x - y.
        lags = np.subtract.outer(self.nodes, self.nodes)
        weights = np.outer(self.weights, self.weights)
        steps = []
        values = [np.ones_like(lags)]
        before = np.zeros_like(lags)
        for _ in range(int(min(count, 2 * planes - 1)) - 1):
            following = lags * values[-1] - before
            steps.append(math.sqrt(np.sum(weights * following**2)))
            before = steps[-1] * values[-1]
            values.append(following / steps[-1])
        self.lag_recurrence = np.array(steps)
        self.lags, self.lag_weights = _gauss(self.lag_recurrence)
        self.analysis = _values(self.lag_recurrence, self.lags) * self.lag_weights

        # The polynomial of degree k in x - y is the sum over a and b of products[k, a, b] p_a(x) p_b(y).
        weighted = _values(self.recurrence, self.nodes) * self.weights
        products = (weighted @ np.array(values) @ weighted.T)[: degree + 1]
        k, a, b = np.indices(products.shape)
        self.terms = np.argwhere((a + b <= k) & ((a + b + k) % 2 == 0))
        self.factors = products[tuple(self.terms.T)]


_axis = lru_cache(maxsize=256)(_Axis)


class Polynomials:
    """The products of the axes' polynomials, up to a total `degree`. The rows of `degrees` list them."""

    def __init__(self, planes: tuple[float, ...], degree: int) -> None:
        self._axes = [_axis(count, degree) for count in planes]
        self._degree = degree
        self.degrees = self._listed([len(axis.nodes) for axis in self._axes])
        self._lag_shape = [len(axis.lags) for axis in self._axes]
        self._lag_degrees = self._listed(self._lag_shape)
        # How many products of a polynomial in x and one in y each term of an expansion needs.
        self.term_sizes = np.prod(self._lag_degrees + 1.0, axis=1)

    def _listed(self, shape: list[int]) -> np.ndarray:
        degrees = np.indices(shape).reshape(len(shape), -1).T
        totals = degrees.sum(axis=1)
        return degrees[np.argsort(totals, kind="stable")[: np.count_nonzero(totals <= self._degree)]]

    def _numbers(self, listed: np.ndarray, degrees: np.ndarray) -> np.ndarray:
        """The row of `listed` that equals each row of `degrees`."""
        numbers = np.zeros((self._degree + 1,) * len(self._axes), int)
        numbers[tuple(listed.T)] = np.arange(len(listed))
        return numbers[tuple(degrees.T)]

    def recurrences(self, degree: int) -> np.ndarray:
        """The coefficients of each axis's recurrence up to a degree, filled up with ones."""
        return np.array([np.append(axis.recurrence, np.ones(degree))[:degree] for axis in self._axes])

    def expand(
        self, function: Callable[[list[np.ndarray]], np.ndarray], offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The terms of f(x - y) for boxes that lie `offsets` boxes apart, and the RMS of the remainder."""
        step = _SAMPLES // math.prod(self._lag_shape) + 1
        parts = [self._expand(function, offsets[i : i + step]) for i in range(0, len(offsets), step)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _expand(
        self, function: Callable[[list[np.ndarray]], np.ndarray], offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        centres = 2.0 * offsets.T
        ndim = len(self._axes)
        lags = np.ix_(*(axis.lags for axis in self._axes))
        terms = function([c.reshape(-1, *[1] * ndim) + lag for c, lag in zip(centres, lags, strict=True)])
        for axis in self._axes:
            terms = np.tensordot(terms, axis.analysis, (1, 1))

        # A narrow peak could hide between the samples. So the expansion is also tried where it is closest to
        # displacement 0, and its error there is given the weight of the nearest sample.
        predicted = terms
        closest = []
        weight = np.ones(len(offsets))
        for axis, centre in zip(self._axes, centres, strict=True):
            lag = np.clip(-centre, -axis.reach, axis.reach)
            predicted = np.einsum("nk...,kn->n...", predicted, _values(axis.lag_recurrence, lag))
            weight *= axis.lag_weights[np.abs(lag[:, None] - axis.lags).argmin(axis=1)]
            closest.append(centre + lag)
        hidden = weight * (function(closest) - predicted) ** 2

        used = (slice(None), *self._lag_degrees.T)
        kept = terms[used]
        terms[used] = 0
        return kept, np.sqrt(hidden + np.square(terms).reshape(len(offsets), -1).sum(axis=1))

    @cached_property
    def multiplied_out(self) -> tuple[np.ndarray, np.ndarray, "scipy.sparse.csr_array"]:
        """Rows, columns, and the map from the terms of an expansion to those entries of its matrix."""
        terms = np.zeros((1, 3, 0), int)
        factors = np.ones(1)
        for axis in self._axes:
            i, j = np.nonzero(terms[:, 0].sum(axis=1)[:, None] + axis.terms[:, 0] <= self._degree)
            terms = np.dstack([terms[i], axis.terms[j]])
            factors = factors[i] * axis.factors[j]
        rows, columns = (self._numbers(self.degrees, terms[:, side]) for side in (1, 2))
        pairs, entry = np.unique(rows * len(self.degrees) + columns, return_inverse=True)
        places = (entry, self._numbers(self._lag_degrees, terms[:, 0]))
        matrix = scipy.sparse.csr_array((factors, places), (len(pairs), len(self._lag_degrees)))
        return pairs // len(self.degrees), pairs % len(self.degrees), matrix

    def on_half(self, halves: "Polynomials", along: int, side: int) -> np.ndarray:
        """These polynomials, as rows, in terms of those of the lower (0) or upper (1) half of the box."""
        whole = self._axes[along]
        half = halves._axes[along]
        factors = [np.eye(len(axis.nodes)) for axis in self._axes]
        weighted = _values(half.recurrence, half.nodes) * half.weights
        factors[along] = np.tril(_values(whole.recurrence, (half.nodes + 2 * side - 1) / 2) @ weighted.T)
        picks = zip(factors, self.degrees.T, halves.degrees.T, strict=True)
        return reduce(np.multiply, (factor[rows][:, columns] for factor, rows, columns in picks))


cached_polynomials = lru_cache(maxsize=16)(Polynomials)
