"""Reduction of independent zones: each is solved on its own bounding box, and their spectra are merged."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_kle.eigen.accuracy import Accuracy
from hpc_kle.eigen.reductions.merging import Merged, in_order
from hpc_kle.eigen.routes import Context, Goal, Planner, Route
from hpc_kle.modes import Vectors, ZoneBasis, as_rows, stays_compact
from hpc_kle.operator.composite import Zoned, peeled
from hpc_kle.operator.matrix import Matrix


def plan(matrix: Matrix, goal: Goal, planner: Planner) -> Route | None:
    """The reduction, wherever there are zones. Their shares of the modes are guessed from their traces."""
    if not isinstance(matrix, Zoned):
        return None
    shares = [min(part.size, math.ceil(goal.pairs * part.trace / matrix.trace)) or 1 for part in matrix.parts]
    parts = tuple(
        planner(peeled(part)[0], goal._replace(pairs=share, open_ended=True))
        for part, share in zip(matrix.parts, shares, strict=True)
    )
    sizes = zip(parts, matrix.parts, shares, strict=True)
    kept = sum(route.compact or 8 * share * part.size for route, part, share in sizes)
    stays = stays_compact(goal.pairs, matrix.size)
    memory = max(
        sum(part.memory for part in parts), kept + 8 * goal.pairs * (goal.pairs if stays else matrix.size)
    )
    start = partial(ZonePairs, matrix, parts, shares)
    seconds = sum(part.seconds for part in parts)
    compact = kept + 8 * (goal.pairs**2 + matrix.size) if stays else None
    return Route("zones", start, memory, seconds, parts, compact=compact, storable=stays)


class _Zone:
    """A zone's eigenpairs, from those of its matrix without the variance and the nugget."""

    def __init__(self, matrix: Matrix, route: Route, context: Context) -> None:
        inner, self._unit, self._nugget = peeled(matrix)
        self.size = matrix.size
        accuracy = Accuracy.for_matrix(inner, context.accuracy.tol)
        self._solver = route.start(replace(context, accuracy=accuracy))

    @property
    def route(self) -> str:
        return self._solver.route

    def values(self, count: int) -> np.ndarray:
        return self._unit * self._solver.values(count) + self._nugget

    def vectors(self, count: int) -> tuple[Vectors, np.ndarray]:
        rows, residuals = self._solver.vectors(count)
        return rows, self._unit * residuals


class ZonePairs:
    """The best modes over all zones."""

    def __init__(self, matrix: Zoned, parts: tuple[Route, ...], shares: list[int], context: Context) -> None:
        self.size = matrix.size
        self._members = matrix.members
        zones = [_Zone(part, route, context) for part, route in zip(matrix.parts, parts, strict=True)]
        known = [zone.values(share) for zone, share in zip(zones, shares, strict=True)]
        self._merged = Merged(zones, known, range(len(zones)))

    @property
    def route(self) -> str:
        return f"zones > {self._merged.names()}"

    def values(self, count: int) -> np.ndarray:
        return self._merged.values(count)

    def vectors(self, count: int) -> tuple[Vectors, np.ndarray]:
        zones, places, found, errors = zip(*self._merged.vectors(count), strict=True)
        residuals = np.concatenate(errors)[np.argsort(np.concatenate(places))]
        compact = in_order(ZoneBasis(self.size, [self._members[zone] for zone in zones], found), places)
        return compact if stays_compact(count, self.size) else as_rows(compact), residuals
