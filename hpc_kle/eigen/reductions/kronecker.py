"""Reduction of a separable kernel on a box: K = K₁ ⊗ K₂ ⊗ ..., whose pairs are products of 1-D pairs."""

import math
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from hpc_kle.eigen.accuracy import EPS, ROUND_OFF, Accuracy
from hpc_kle.eigen.reductions.product_basis import ProductBasis
from hpc_kle.eigen.routes import Context, Goal, Planner, Route
from hpc_kle.modes import CompactModes, DenseModes, Vectors, as_rows, stays_compact
from hpc_kle.operator.matrix import Matrix
from hpc_kle.operator.toeplitz.matrix import Toeplitz
from hpc_kle.runtime import rates

_LEAST_CELLS = 100  # on fewer, trials found LAPACK as quick


def axis_matrices(matrix: Matrix) -> list[Toeplitz] | None:
    """One 1-D matrix per axis, if the kernel, with c(0) = 1, is the product of theirs to round-off."""
    if not isinstance(matrix, Toeplitz) or len(matrix.shape) == 1 or any(matrix.signed):
        return None
    ndim = len(matrix.shape)
    table = matrix.table
    lines = [table[tuple(slice(None) if a == axis else 0 for a in range(ndim))] for axis in range(ndim)]
    if abs(table[(1,) * ndim] - math.prod(line[1] for line in lines)) > 8 * EPS:  # most kernels fail here
        return None
    if np.abs(reduce(np.multiply.outer, lines) - table).max() > 8 * EPS:
        return None
    axes = zip(lines, matrix.shape, matrix.mask.shape, matrix.parity, strict=True)
    return [Toeplitz(line, (n,), np.ones(cells, bool), (parity,)) for line, n, cells, parity in axes]


def plan(matrix: Matrix, goal: Goal, planner: Planner) -> Route | None:
    """The reduction, for a separable kernel on a box."""
    on_box = isinstance(matrix, Toeplitz) and matrix.size == matrix.mask.size > _LEAST_CELLS
    return route(axes, goal, planner) if on_box and (axes := axis_matrices(matrix)) else None


def route(axes: list[Toeplitz], goal: Goal, planner: Planner) -> Route:
    """The route for the Kronecker product of `axes`. Their residuals add up, so they share the tolerance."""
    counts = [min(axis.size, math.ceil(1.3 * goal.pairs ** (1 / len(axes))) + 2) for axis in axes]
    goal_for = partial(goal._replace, tol=goal.tol / len(axes))
    parts = tuple(planner(axis, goal_for(pairs=n)) for axis, n in zip(axes, counts, strict=True))
    entries = goal.pairs * math.prod(axis.size for axis in axes)
    stays = stays_compact(goal.pairs, entries // goal.pairs)
    compact = (
        8 * (goal.pairs**2 + sum(n * axis.size for axis, n in zip(axes, counts, strict=True)))
        if stays
        else None
    )
    memory = (compact or 8 * entries) + sum(part.memory for part in parts)
    seconds = rates.KRONECKER_LIFT * entries + sum(part.seconds for part in parts)
    return Route(
        "kronecker",
        partial(Kronecker, parts, counts),
        memory,
        seconds,
        parts,
        compact=compact,
        storable=stays,
    )


class Kronecker:
    """Picks the largest products of the axes' eigenvalues."""

    def __init__(self, parts: tuple[Route, ...], counts: list[int], context: Context) -> None:
        accuracy = Accuracy(context.accuracy.tol / len(parts), 1.0, precision=context.accuracy.precision)
        self._solvers = [part.start(replace(context, accuracy=accuracy)) for part in parts]
        self._known = [solver.values(n) for solver, n in zip(self._solvers, counts, strict=True)]
        self.size = math.prod(solver.size for solver in self._solvers)
        self._tally = context.tally

    @property
    def route(self) -> str:
        return f"kronecker > {', '.join(dict.fromkeys(solver.route for solver in self._solvers))}"

    def _largest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The `count` largest known products, and which value of each axis they take."""
        values = np.ones(1)
        picks = np.zeros((1, 0), np.intp)
        for known in self._known:
            # At least (i + 1)(j + 1) products are as large as product (i, j), so few need to be formed.
            widths = np.minimum(count // np.arange(1, len(values) + 1), len(known))
            i = np.repeat(np.arange(len(values)), widths)
            j = np.arange(len(i)) - np.repeat(np.cumsum(widths) - widths, widths)
            products = values[i] * np.maximum(known[j], 0)
            best = np.argsort(-products, kind="stable")[:count]
            values = products[best]
            picks = np.column_stack([picks[i[best]], j[best]])
        return values, picks

    def values(self, count: int) -> np.ndarray:
        while True:
            values = self._largest(count)[0]
            last = values[-1] + ROUND_OFF / 4 * values[0] if len(values) == count else -math.inf
            tops = [max(known[0], 0.0) for known in self._known]
            short = [
                axis
                for axis, known in enumerate(self._known)
                if len(known) < self._solvers[axis].size
                and known[-1] * math.prod(tops[:axis] + tops[axis + 1 :]) > last
            ]
            if not short:
                return values
            for axis in short:
                solver = self._solvers[axis]
                self._known[axis] = solver.values(min(solver.size, len(self._known[axis]) * 3 // 2 + 1))

    def vectors(self, count: int) -> tuple[Vectors, np.ndarray]:
        picks = self._largest(count)[1].T
        found = [
            solver.vectors(int(pick.max()) + 1) for solver, pick in zip(self._solvers, picks, strict=True)
        ]
        factors = np.abs([known[pick] for known, pick in zip(self._known, picks, strict=True)])
        residuals = np.full(count, 4 * EPS * factors[:, 0].prod())
        for axis, ((_, errors), pick) in enumerate(zip(found, picks, strict=True)):
            clipped = np.maximum(-self._known[axis][pick], 0)
            residuals += (errors[pick] + clipped) * np.delete(factors, axis, 0).prod(axis=0)
        lines = [as_rows(vectors) for vectors, _ in found]
        rows = np.ones((count, 1))
        if stays_compact(count, self.size):
            return CompactModes(ProductBasis(lines, picks), DenseModes(np.eye(count).T)), residuals
        with self._tally.timing("eigenvectors"):
            for along, pick in zip(lines, picks, strict=True):
                rows = np.einsum("ki,kj->kij", rows, along[pick], order="C").reshape(count, -1)
        return rows, residuals
