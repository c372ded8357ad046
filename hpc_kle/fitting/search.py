"""The search for the most likely kernel, and for how far each parameter can be from it."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from hpc_kle.errors import InputError
from hpc_kle.fitting.likelihood import Likelihood
from hpc_kle.fitting.parameters import ANGLES, Parameters

_ROOT = 1.959964  # Within a 95% interval the deviance is at most the square of this above its least.

# These were chosen by trial.
_FEW = 300  # Starts are compared on so many data.
_CANDIDATES = 16  # This many kernels are rated for each parameter, to find the starts.
_FINALISTS = 3  # At most this many optima are refined on all the data.
_FINE = 1e-7  # The final search ends when a step gains less deviance than this.
_ROUGH = 5e-3  # A rough search ends when a step gains less deviance than this.
_SAME = 0.02  # deviances that differ by less are equally good
_DAMPING = 0.3  # is added to the curvature, so that a step is short where the data say little
_CLOSE = 0.1  # From this near to `_ROOT`, the end of an interval is extrapolated.
_MARGIN = 0.3  # by so much deviance another branch of a profile must be inside the interval, to be followed
_AT_LIMIT = 1e-6  # a coordinate this near to its limit has reached it
_MOST_STEPS = 12
_MOST_RESTARTS = 4


class Optimum(NamedTuple):
    """A point where a search ended."""

    deviance: float
    x: np.ndarray


class Search:
    """Minimises the deviance over some parameters. `best` is the best point that was found."""

    def __init__(self, likelihood: Likelihood, parameters: Parameters) -> None:
        self._likelihood = likelihood
        self._parameters = parameters
        self.best = Optimum(math.inf, parameters.start)
        self._optima: list[Optimum] = []  # those that the starts led to

    def run(self) -> list[tuple[float, float]]:
        """Find `best`, and return each coordinate's interval. An end that the data leave open is infinite."""
        self._optima = [self._descend(start, _ROUGH) for start in self._starts()]
        if self.best.deviance == math.inf:
            raise InputError(
                "The kernel is not positive definite at the data, so it is no covariance. Check its formula, "
                "and that it is valid in so many dimensions."
            )
        for _ in range(_MOST_RESTARTS):  # the search for an interval may come upon a better optimum
            found = self._settled()
            intervals = self._intervals(found)
            if self.best is found:
                break
        self.best = found
        return intervals

    def _starts(self) -> list[np.ndarray]:
        """The user's start and the best of many others. With many data, the best optima for a few of them."""
        parameters = self._parameters
        sites = self._likelihood.sites
        if not parameters:
            return [parameters.start]
        few = Search(Likelihood(sites.thinned(_FEW), parameters.kernel), parameters)
        candidates = list(parameters.spread_out(_CANDIDATES * len(parameters)))
        candidates.sort(key=lambda x: few._likelihood(x).deviance)
        # The longest lengths make a variogram without a sill, which often has an optimum of its own.
        longest = np.where([each.key == "length" for each in parameters], parameters.high, candidates[0])
        starts = [parameters.start, *candidates[: len(parameters) + 1], longest]
        if len(sites) <= _FEW:
            return starts
        optima = sorted(
            (few._descend(start, _ROUGH / 10) for start in starts), key=lambda each: each.deviance
        )
        gaps = np.diff([-math.inf, *(min(each.deviance, 1e300) for each in optima)])
        return [each.x for each, gap in zip(optima, gaps, strict=True) if gap > _SAME][:_FINALISTS]

    def _settled(self) -> Optimum:
        """The best point, refined. A parameter that has no effect at all goes back to its start."""
        x = self._descend(self.best.x, _FINE).x
        x = np.where(x < self._parameters.low + 1e-12, self._parameters.low, x)  # so a nugget of 0 is exact
        deviance = self._likelihood(x).deviance
        for index, start in enumerate(self._parameters.start):
            trial = np.where(np.arange(len(x)) == index, start, x)
            x = trial if self._likelihood(trial).deviance == deviance else x
        self.best = Optimum(deviance, self._parameters.tidied(x))
        return self.best

    def _descend(self, start: np.ndarray, tolerance: float, held: int | None = None) -> Optimum:
        """The nearest minimum, with the coordinate `held` left as it is.

        SciPy's SLSQP works in coordinates z in which the curvature at the start is 1. It then needs only a
        few steps, even along the ridge on which a variance and a length make up for each other.
        """
        low = self._parameters.low
        high = self._parameters.high
        free = np.arange(len(start)) != held
        first = self._likelihood(start)
        found = Optimum(first.deviance, start)
        if free.any() and first.deviance < math.inf:
            curvatures, axes = np.linalg.eigh(first.curvature[np.ix_(free, free)])
            steps = np.eye(len(start))[:, free] @ axes / np.sqrt(np.abs(curvatures) + _DAMPING)

            def at(z: np.ndarray) -> np.ndarray:
                return np.clip(start + steps @ z, low, high)

            def deviance(z: np.ndarray) -> float:
                nonlocal found
                if (value := self._likelihood(at(z)).deviance) < found.deviance:
                    found = Optimum(value, at(z))
                return min(value - first.deviance, 1e10)

            limited = free & np.isfinite(low)
            limits = steps[limited], (low - start)[limited], (high - start)[limited]
            scipy.optimize.minimize(
                deviance,
                np.zeros(free.sum()),
                jac=lambda z: self._likelihood(at(z)).gradient @ steps,
                method="SLSQP",
                constraints=[scipy.optimize.LinearConstraint(*limits)] if limited.any() else [],
                options={"ftol": tolerance},
            )
        if found.deviance < self.best.deviance - _SAME:
            self.best = found
        return found

    def _intervals(self, optimum: Optimum) -> list[tuple[float, float]]:
        if not (parameters := self._parameters):
            return []
        inverse = np.linalg.pinv(self._likelihood(optimum.x).curvature + _DAMPING * np.eye(len(parameters)))
        ends = [
            (self._end(optimum, i, -1, row), self._end(optimum, i, 1, row)) for i, row in enumerate(inverse)
        ]
        # If a length could be 0, a few data that happen to lie in a line can make a direction seem sure.
        vanishing = {
            each.leaf
            for each, (low, _) in zip(parameters, ends, strict=True)
            if each.in_plan and low == -math.inf
        }
        return [
            (-math.inf, math.inf) if each.key in ANGLES and each.leaf in vanishing else own
            for each, own in zip(parameters, ends, strict=True)
        ]

    def _end(self, optimum: Optimum, index: int, side: int, spread: np.ndarray) -> float:
        """One end of the profile-likelihood interval, on which the other parameters are fitted anew.

        `spread` is this coordinate's row of the inverse curvature, and gives the first guess.
        """
        parameters = self._parameters
        centre = optimum.x[index]
        level = optimum.deviance + _ROOT**2
        reach = abs((parameters.high if side > 0 else parameters.low)[index] - centre)
        if reach == math.inf:  # an angle, which meets the same kernels again beyond this
            reach = math.pi / (4 if parameters.swappable(parameters[index]) else 2)
        if reach < _AT_LIMIT:
            return side * math.inf
        x = optimum.x
        distance = _ROOT * math.sqrt(2 * spread[index])
        for other in self._optima:  # the interval must hold every optimum that is nearly as good
            own = parameters.tidied(other.x)
            if (
                other.deviance < level
                and distance < (away := side * (own[index] - centre)) < reach + _AT_LIMIT
            ):
                x = own
                distance = 1.1 * away
        for _ in range(_MOST_RESTARTS):
            distance = self._crossing(optimum, index, side, x, distance, spread / spread[index], reach)
            if distance == math.inf or len(self._likelihood.sites) > _FEW:
                break
            # With few data the profile has several branches. See whether another is still well inside.
            start = np.where(np.arange(len(x)) == index, centre + side * distance, parameters.middle)
            if (found := self._descend(start, _ROUGH, index)).deviance > level - _MARGIN:
                break
            x = found.x
            distance = 1.3 * distance
        return centre + side * distance

    def _crossing(
        self,
        optimum: Optimum,
        index: int,
        side: int,
        x: np.ndarray,
        distance: float,
        drift: np.ndarray,
        reach: float,
    ) -> float:
        """How far from the optimum the profile through x leaves the interval. `distance` is a guess.

        The root of the rise in deviance is nearly linear in the coordinate, so Newton's method suits it.
        `drift` is a guess at how the other coordinates follow. Beyond `reach` the result is infinite.
        """
        parameters = self._parameters
        centre = optimum.x[index]
        own = np.arange(len(x)) == index
        inside = side * (x[index] - centre)
        outside = math.inf
        for _ in range(_MOST_STEPS):
            distance = min(distance, reach)
            moved = x + drift * (centre + side * distance - x[index])
            starts = (
                np.clip(each, parameters.low, parameters.high) for each in (np.where(own, moved, x), moved)
            )
            found = self._descend(
                min(starts, key=lambda start: self._likelihood(start).deviance), _ROUGH, index
            )
            root = math.sqrt(max(found.deviance - optimum.deviance, 1e-12))
            gradient = self._likelihood(found.x).gradient
            if root >= _ROOT:
                outside = distance
            elif distance == reach:
                return math.inf
            else:
                inside = distance
                x = found.x
                drift = (found.x - optimum.x) / (side * distance)
            slope = side * gradient[index] / (2 * root)
            step = (_ROOT - root) / slope if slope > 0 else math.inf
            if not inside < distance + step < outside:
                distance = (inside + outside) / 2 if outside < math.inf else 2 * inside
            elif abs(root - _ROOT) < _CLOSE and abs(step) < distance / 5:
                distance += step
                break
            else:
                distance = min(distance + step, 3 * inside or math.inf)
        # If another length presses on its upper limit, then that limit makes this end, and not the data.
        lengths = np.array([each.key == "length" for each in parameters]) & ~own
        pressing = lengths & (found.x > parameters.high - _AT_LIMIT) & (gradient < -1)
        may_follow = side > 0 and parameters[index].key in ("variance", "length")
        return math.inf if may_follow and pressing.any() else min(distance, reach)
