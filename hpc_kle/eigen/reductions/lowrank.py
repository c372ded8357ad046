"""Reduction of a smooth separable kernel on a mask.

Each axis's matrix is L L' with few columns, so K = F F' with F the active rows of L₁ ⊗ L₂ ⊗ .... The much
smaller G = F' F has the same eigenvalues, and its eigenvector y lifts to u = F y / √λ.
This is the method of snapshots: see Sirovich, Quart. Appl. Math. 45 (1987), 561-571.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from hpc_kle.eigen import algebra
from hpc_kle.eigen.accuracy import ROUND_OFF, Accuracy
from hpc_kle.eigen.reductions.kronecker import axis_matrices
from hpc_kle.eigen.routes import Context, Eigenpairs, Fallback, Goal, Planner, Route, UnsuitableError
from hpc_kle.eigen.solvers import block, dense
from hpc_kle.eigen.spectrum import guess_rank
from hpc_kle.modes import as_rows
from hpc_kle.operator.matrix import EPS, Matrix, Operator
from hpc_kle.operator.toeplitz.matrix import Toeplitz
from hpc_kle.runtime import rates
from hpc_kle.runtime.team import Team

_SMALLEST = 1e-11  # of λ₁: below this the lift's 1/√λ magnifies round-off beyond repair
_SKEWED = 2e-3  # of λ₁: below this the lifted vectors are no longer orthogonal to 1e-13
# These two were chosen by trial.
_LEAST_CELLS = 1500  # on fewer, factoring the axes costs more than it saves
_THIN_PRODUCTS = 1.3  # how much slower the products with the factors are than rates.FLOP says


def plan(matrix: Matrix, goal: Goal, planner: Planner) -> Route | None:
    """The reduction, where the axes' factors beat FFTs and the orthogonalisation of long vectors."""
    size = matrix.size
    count = goal.pairs
    if not isinstance(matrix, Toeplitz) or size <= _LEAST_CELLS or dense.pays(size, count):
        return None
    if not (axes := axis_matrices(matrix)):
        return None
    cells = [axis.size for axis in axes]
    ranks = [guess_rank(axis) for axis in axes]
    flops = 4 * sum(math.prod(cells[: a + 1]) * math.prod(ranks[a:]) for a in range(len(axes)))
    rank = math.prod(ranks)
    product = _THIN_PRODUCTS * rates.FLOP * flops
    saved = matrix.seconds + 4 * rates.FLOP * (count + 50) * (size - rank / 2)
    if not (2 * count < rank < 2 * size and product < saved):
        return None
    parts = tuple(planner(axis, Goal(n, 0.0)) for axis, n in zip(axes, ranks, strict=True))

    def start(context: Context) -> Eigenpairs:
        def plain() -> Eigenpairs:
            return block.plan(matrix, goal).start(context)

        try:
            return Fallback(LowRank(matrix, parts, goal, context), plain)
        except UnsuitableError:
            return plain()

    return Route("low-rank", start, 8 * count * (size + min(size, rank)), (4 * count + 60) * product, parts)


class Gram(Matrix):
    """G = F' F, on those columns of the Kronecker product that are `kept`. It is its own operator."""

    def __init__(self, factors: list[np.ndarray], kept: np.ndarray, mask: np.ndarray, team: Team) -> None:
        self._team = team
        self.trace = math.inf
        self._factors = factors
        self._kept = np.flatnonzero(kept)
        self._ranks = kept.size
        self._mask = mask.ravel().astype(float)
        self._cells = np.flatnonzero(mask)
        self.size = len(self._kept)
        self._batch = 2**16 // mask.size + 1  # a batch of boxes stays in cache
        self.seconds = rates.FLOP * 4 * mask.size * len(factors[-1])

    def operator(self, team: Team) -> Operator:
        return self

    def _to_box(self, short: np.ndarray) -> np.ndarray:
        x = np.zeros((len(short), self._ranks))
        x[:, self._kept] = short
        before = len(short)
        for factor in self._factors[:-1]:
            x = factor.T @ x.reshape(before, len(factor), -1)
            before *= factor.shape[1]
        return (x.reshape(before, -1) @ self._factors[-1]).reshape(len(short), -1)

    def _from_box(self, boxes: np.ndarray) -> np.ndarray:
        after, cells = self._factors[-1].shape
        x = boxes.reshape(-1, cells) @ self._factors[-1].T
        for factor in self._factors[-2::-1]:
            x = factor @ x.reshape(-1, factor.shape[1], after)
            after *= len(factor)
        return x.reshape(len(boxes), -1)[:, self._kept]

    def _in_batches(self, work: Callable[[slice], None], count: int) -> None:
        def some(_: int, rows: slice) -> None:
            for first in range(rows.start, rows.stop, self._batch):
                work(slice(first, min(first + self._batch, rows.stop)))

        self._team.share(some, count, min(count, self._team.parts(self.seconds * count)))

    def __call__(self, vectors: np.ndarray, out: np.ndarray) -> None:
        def multiply(rows: slice) -> None:
            boxes = self._to_box(vectors[rows])
            boxes *= self._mask
            out[rows] = self._from_box(boxes)

        self._in_batches(multiply, len(vectors))

    def lift(self, vectors: np.ndarray) -> np.ndarray:
        """F y for each row y."""
        out = np.empty((len(vectors), len(self._cells)))

        def lift(rows: slice) -> None:
            self._to_box(vectors[rows]).take(self._cells, axis=1, out=out[rows], mode="clip")

        self._in_batches(lift, len(vectors))
        return out


def _factor(axis: Toeplitz, route: Route, context: Context) -> tuple[np.ndarray, np.ndarray]:
    """An axis's eigenvalues above round-off, and the rows of its L'."""
    count = guess_rank(axis)
    solver = route.start(replace(context, accuracy=Accuracy(0.0, 1.0)))
    while (values := solver.values(count))[-1] > 4 * EPS * max(values[0], 1) and len(values) < axis.size:
        count = min(axis.size, len(values) + 8)
    values = values[values > 4 * EPS * max(values[0], 1)]
    if not len(values):
        raise UnsuitableError
    factor = as_rows(solver.vectors(len(values))[0]) * np.sqrt(values)[:, None]
    # L L' has no room for negative eigenvalues, which a kernel that was cut off or rounded can have.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, axis.size))
    missed = context.tally.multiply(axis.operator(context.team), signs) - signs @ factor.T @ factor
    if np.linalg.norm(missed) > max(ROUND_OFF, 1e-3 * context.accuracy.tol) * max(values[0], 1):
        raise UnsuitableError
    return values, factor


class LowRank:
    """Solves G, and lifts its eigenvectors."""

    def __init__(self, matrix: Toeplitz, parts: tuple[Route, ...], goal: Goal, context: Context) -> None:
        self.size = matrix.size
        self._context = context
        axes = zip(axis_matrices(matrix) or (), parts, strict=True)
        values, factors = zip(*(_factor(axis, part, context) for axis, part in axes), strict=True)
        weights = reduce(np.multiply.outer, values)
        # The first column's square is a lower bound on λ₁. Dropping columns changes K by at most the
        # largest weight among them.
        top = np.sum(reduce(np.multiply.outer, [factor[0] for factor in factors])[matrix.mask] ** 2)
        self._dropped = max(1e-4 * context.accuracy.tol, EPS) * top
        self._gram = Gram(list(factors), weights >= self._dropped, matrix.mask, context.team)
        # Assembling a small G takes no more products than block Lanczos would.
        solver = dense if self._gram.size < 2 * goal.pairs + 50 else block
        self._solver = solver.plan(self._gram, goal).start(context)
        self._values = np.empty(0)

    @property
    def route(self) -> str:
        return f"low-rank > {self._solver.route}"

    def values(self, count: int) -> np.ndarray:
        if count > self._gram.size:
            raise UnsuitableError
        values = self._solver.values(count)
        self._values = values[values > _SMALLEST * values[0]][: self.size]
        if len(self._values) < count:
            raise UnsuitableError
        return self._values

    def vectors(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        short, errors = self._solver.vectors(count)
        values = self._values[:count]
        with self._context.tally.timing("eigenvectors"):
            rows = self._gram.lift(as_rows(short) / np.sqrt(values)[:, None])
            # The error of a small mode lies along the large ones, so orthogonalising in order removes it.
            sound = int(np.count_nonzero(values >= _SKEWED * values[0]))
            if sound < count:
                algebra.remove(rows[sound:], rows[:sound], self._context.team)
                algebra.cholesky_qr(rows[sound:], self._context.team)
        # What is left of G's residual lies along smaller modes, which the lift does not magnify.
        return rows, errors + self._dropped + 8 * EPS * values[0]
