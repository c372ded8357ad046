"""Checking pairs that came from an approximation against the true matrix, with a few products in all.

The first two checks estimate a norm from random vectors: see Dixon, SIAM J. Numer. Anal. 20 (1983), 812-814.
"""

from collections.abc import Callable

import numpy as np
import scipy

from hpc_kle import runtime
from hpc_kle.eigen import algebra
from hpc_kle.eigen.routes import Context
from hpc_kle.modes import Vectors, as_modes
from hpc_kle.operator.matrix import Matrix, Operator

SKETCHES = 6  # random vectors at a time
_CHANCE = 1e-4  # that a bound from random vectors is too low
_SAMPLED_ROWS = 64
_MOST_SKETCHES = 48
_MOST_POWERS = 16


def safety(sketches: int) -> float:
    """The factor by which a norm may exceed its estimate from so many Gaussian vectors."""
    return float(np.sqrt(sketches / 2 / scipy.special.gammaincinv(sketches / 2, _CHANCE)))


def sketch_step(matrix: Matrix) -> int:
    """How many random vectors the check takes at a time. A mesh's product takes four for the cost of one."""
    return -(-SKETCHES // matrix.least_block) * matrix.least_block


def residual_bounds(
    vectors: Vectors, values: np.ndarray, limit: float, operator: Operator, context: Context, step: int
) -> np.ndarray:
    """A bound on each ‖K u - λ u‖, tight enough to tell whether all are within `limit`.

    For a Gaussian vector g, the number (K g)'u - λ g'u is normal, and its standard deviation is that norm.
    So one product with g samples every pair's residual at once. It takes `step` such vectors at a time.
    """
    squares = np.zeros(len(values))
    both = np.empty((2 * step, operator.size))
    for count in range(step, _MOST_SKETCHES + 1, step):
        runtime.normals.fill(np.random.SeedSequence(count), both[:step].ravel())
        context.tally.multiply(operator, both[:step], both[step:])
        with context.tally.timing("verification"):
            dots = (
                algebra.inner(both, vectors, context.team)
                if isinstance(vectors, np.ndarray)
                else vectors.project(both)
            ).T
        squares += np.square(dots[:, step:] - values[:, None] * dots[:, :step]).sum(axis=1)
        estimates = np.sqrt(squares / count)
        if np.median(estimates) > limit or estimates.max() > 3 * limit:
            return estimates
        bounds = estimates * safety(count)
        if np.count_nonzero(bounds > limit) <= step:
            break
    doubtful = np.flatnonzero(bounds > limit)  # The last few are cheaper to measure.
    for some in np.split(doubtful, range(step, len(doubtful), step)) if doubtful.size else ():
        rows = as_modes(vectors).lift((some[:, None] == np.arange(len(values))).astype(float))
        bounds[some] = np.linalg.norm(
            context.tally.multiply(operator, rows) - values[some, None] * rows, axis=1
        )
        if bounds[some].max() > limit:
            break
    return bounds


def norm_is_below(multiply: Callable[[np.ndarray], np.ndarray], size: int, limit: float) -> bool:
    """Whether the power method shows that a symmetric matrix E has no eigenvalue as large as `limit`.

    A Gaussian vector x has a component of at least _CHANCE along the top eigenvector. So ‖E^j x‖ is at least
    that times the eigenvalue to the power j.
    """
    x = runtime.normals.fill(np.random.SeedSequence(0), np.empty(size))
    before = np.inf
    for _ in range(_MOST_POWERS):
        x = multiply(x) / limit
        if (length := float(np.linalg.norm(x))) < _CHANCE or not length < before:
            break
        before = length
    return bool(length < _CHANCE)


def sampled_residuals(
    matrix: Matrix, rows: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """An estimate of each ‖K u - λ u‖, from direct sums of true kernel values at some cells.

    Half of the cells are drawn by their `weights` and half by number, so that large and small ones are seen.
    """
    chances = (weights / weights.sum() + 1 / len(weights)) / 2
    places = (np.arange(_SAMPLED_ROWS) + np.random.default_rng(1).random(_SAMPLED_ROWS)) / _SAMPLED_ROWS
    cells = np.searchsorted(np.cumsum(chances), places)
    errors = matrix.direct_sums(rows, cells) - values[:, None] * rows[:, cells]
    return np.sqrt(np.mean(errors**2 / chances[cells], axis=1))
