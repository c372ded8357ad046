"""Kernels as sums of squared exponentials, and the built-in kernel that equals a user's.

A kernel that is a covariance in any number of dimensions is a mixture of squared exponentials of different
lengths (Schoenberg, Ann. of Math. 39, 1938). The trapezoidal rule in the logarithm of the length turns the
mixture into a sum, which is right to round-off with the steps used here.
"""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from hpc_kle.eigen.determinism import probes
from hpc_kle.kernels import families
from hpc_kle.kernels.base import Kernel, Sum
from hpc_kle.kernels.scaled import Scaled

_DEPTH = 45.0  # Densities are followed until they have fallen by exp(-_DEPTH), which is below round-off.
_SHORTEST = 1e-100  # Lengths are kept between this and its inverse.
_MOST_POWER = 1.95  # Between this power and 2, a powered exponential's sum would have too many terms.
_SAME = 1e-9  # Two kernels are the same if they differ by less than this share of the variance.
# These families are sums of squared exponentials, except the spherical one, which is 0 beyond its range. A
# family with a shape parameter has that parameter's name, and the bounds within which it is fitted.
_FAMILIES: dict[type[Scaled], tuple[str, float, float] | None] = {
    families.SquaredExponential: None,
    families.Exponential: None,
    families.Spherical: None,
    families.Matern: ("nu", 0.05, 200.0),
    families.RationalQuadratic: ("alpha", 0.05, 1000.0),
    families.PoweredExponential: ("power", 0.1, 2.0),
}


class Mixture(NamedTuple):
    """Σ weight · exp(-r² / (2 length²)), with the lengths in rising order."""

    lengths: np.ndarray
    weights: np.ndarray

    def between(self, low: float, high: float) -> "Mixture":
        """The terms with low < length <= high."""
        some = slice(*np.searchsorted(self.lengths, [low, high], side="right"))
        return Mixture(self.lengths[some], self.weights[some])

    def reach(self, tolerance: float) -> float:
        """About the distance beyond which the sum is below `tolerance`."""
        longer = np.cumsum(self.weights[::-1])[::-1]
        return float((self.lengths * _deviations(longer, tolerance)).max(initial=0))

    def band(self, tolerance: float) -> float:
        """About the frequency beyond which the sum has less variance than `tolerance`."""
        return float((_deviations(np.cumsum(self.weights), tolerance) / self.lengths).max(initial=0))

    def correlation(self, r: np.ndarray) -> np.ndarray:
        """The sum at these distances. Each term is evaluated only where it is above round-off."""
        total = np.zeros(r.size)
        places = np.arange(r.size)
        squares = r.ravel() ** 2 / 2
        for length, weight in zip(self.lengths[::-1], self.weights[::-1], strict=True):
            near = squares < _DEPTH * length**2
            places = places[near]
            squares = squares[near]
            total[places] += weight * np.exp(-squares / length**2)
        return total.reshape(r.shape)


def _deviations(weights: np.ndarray, tolerance: float) -> np.ndarray:
    """The x at which weight · exp(-x²/2) has fallen to the tolerance."""
    return np.sqrt(2 * np.log(np.maximum(weights / tolerance, 1)))


def _steps(first: float, last: float, step: float) -> np.ndarray:
    """The multiples of `step` in this range. Those of `np.arange` drift by more than round-off."""
    return step * np.arange(math.floor(first / step), math.ceil(last / step) + 1)


def _gamma(shape: float, exponent: float) -> Mixture:
    """The mixture of the lengths g^exponent, where g has a gamma distribution of this shape and mean 1."""
    step = min(0.2, 0.4 / math.sqrt(shape))
    spread = math.sqrt(2 * _DEPTH / shape)
    logs = _steps(-spread - _DEPTH / shape, min(spread, math.log(2 + 2 * _DEPTH / shape)), step)
    weights = np.exp(shape * (logs - np.expm1(logs)))
    lengths = np.exp(np.clip(exponent * logs, math.log(_SHORTEST), -math.log(_SHORTEST)))
    order = np.argsort(lengths, kind="stable")
    return Mixture(lengths[order], weights[order] / weights.sum())


def _stable(power: float) -> Mixture:
    """exp(-r^power) is the mean of exp(-t r²), where t has a one-sided stable distribution.

    The density of log t is an integral over an angle (Kanter, Ann. Probab. 3, 1975).
    """
    a = power / 2
    slope = a / (1 - a)
    step = 0.25 * (1 - a)
    logits = _steps(-_DEPTH, _DEPTH + 5, step)
    angles = np.pi * scipy.special.expit(logits)
    rests = np.pi * scipy.special.expit(-logits)
    sines = np.sin(np.minimum(angles, rests))
    log_kanter = slope * np.log(np.sin(a * angles) / sines) + np.log(np.sin((1 - a) * angles) / sines)
    widths = step * angles * rests / np.pi**2

    logs = _steps(-10 / slope, _DEPTH, step)[::-1]
    exponents = (np.minimum(log_kanter - slope * log, 10) for log in logs)
    weights = step * slope * np.array([widths @ np.exp(x - np.exp(x)) for x in exponents])
    lengths = np.exp(-logs / 2) / math.sqrt(2)
    return Mixture(np.append(_SHORTEST, lengths), np.append(max(0, 1 - weights.sum()), weights))


def mixture(term: Scaled) -> Mixture | None:
    """A built-in kernel's correlation as a sum of squared exponentials, if it is one."""
    single = Mixture(np.ones(1), np.ones(1))
    match term:
        case families.SquaredExponential() | families.Matern(nu=math.inf):
            return single
        case families.Exponential():
            return _gamma(0.5, 0.5)
        case families.Matern():
            return _gamma(term.nu, 0.5)
        case families.RationalQuadratic():
            return _gamma(term.alpha, -0.5)
        case families.PoweredExponential(power=2):
            return single._replace(lengths=np.sqrt([0.5]))
        case families.PoweredExponential() if term.power <= _MOST_POWER:
            return _stable(term.power)
    return None


def stand_in(kernel: Kernel, spacing: Sequence[float]) -> Kernel | None:
    """A sum of built-in kernels that depend on distance alone and have this kernel's values, if there is one.

    A user's function or a GSTools model is recognised by its values. The nugget is left to the caller.
    """
    terms = []
    for term in kernel.terms:
        found = term if type(term) in _FAMILIES else None
        with suppress(Exception):  # a user's function may fail beyond the box, or fit no family at all
            found = found or _recognised(term, np.array(spacing))
        if found is None:
            return None
        terms.append(found)
    # A seed's fields depend on the terms' order. They are sorted, since a saved kernel loses that order.
    return Sum(tuple(sorted(terms, key=lambda term: json.dumps(term.spec(), sort_keys=True))))


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    return scipy.optimize.brentq(function, low, high, xtol=1e-300, rtol=1e-15)


def _half_distance(kernel: Kernel, step: np.ndarray) -> float:
    """The number of these steps at which the kernel has fallen to half, or 2⁴⁰ if it never does."""
    half = kernel.evaluate(list(0 * step[:, None]))[0] / 2

    def excess(steps: float) -> float:
        return float(kernel.evaluate(list(steps * step[:, None]))[0] - half)

    beyond = next((2.0**n for n in range(40) if excess(2.0**n) < 0), None)
    return 2.0**40 if beyond is None else _root(excess, 0, beyond)


def _shapes(value: float) -> Iterator[Callable[..., Scaled]]:
    """Yield each family, with any shape parameter fitted to `value`.

    `value` is the correlation halfway to the distance at which the correlation is one half.
    """

    def missed(make: Callable[..., Scaled], key: str, parameter: float) -> float:
        unit = make(1.0, **{key: parameter})
        return float(unit([_half_distance(unit, np.ones(1)) / 2])) - value

    for family, parameter in _FAMILIES.items():
        if parameter is None:
            yield family
            continue
        key, low, high = parameter
        if missed(family, key, low) * missed(family, key, high) < 0:
            fitted: dict[str, Any] = {key: _root(partial(missed, family, key), low, high)}
            yield partial(family, **fitted)


def _recognised(term: Kernel, spacing: np.ndarray) -> Scaled | None:
    """Fit an ellipsoid to where the kernel is half its variance, and then try each family's shape on it."""
    ndim = len(spacing)
    variance = float(term.evaluate(list(np.zeros((len(spacing), 1))))[0])
    halves = np.diag([_half_distance(term, step) for step in np.diag(spacing)] * spacing)
    metric = np.eye(ndim)
    for i, j in itertools.combinations(range(ndim), 2):
        metric[i, j] = metric[j, i] = _half_distance(term, halves[i] + halves[j]) ** -2 / 2 - 1
    sizes = halves.diagonal()
    ellipsoid = families.SquaredExponential.from_precision(metric / np.outer(sizes, sizes) / 2)
    lags = list(probes(ndim + 1, 200)[1:] * sizes[:, None] * np.geomspace(0.01, 30, 200))
    values = term.evaluate(lags)
    for shape in _shapes(term.evaluate(list(halves[(sizes / spacing).argmin(), :, None] / 2))[0] / variance):
        lengths = np.divide(ellipsoid.length, _half_distance(shape(1.0), np.ones(1))).tolist()
        found = shape(lengths, angle=ellipsoid.angle, variance=variance)
        if np.abs(found.evaluate(lags) - values).max() <= _SAME * variance:
            return found
    return None
