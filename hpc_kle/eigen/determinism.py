"""The rule that fixes each eigenvector's sign, and the basis inside a repeated eigenvalue.

There is a fixed sequence of probe vectors. An eigenspace's basis is the Gram-Schmidt orthonormalisation of
the probes' projections onto it; for a simple eigenvalue that says u · p₀ > 0. The probes have no symmetry,
so odd modes do not tie, and vector j of a space depends on the first j + 1 probes alone, so it does not
matter where the truncation falls.
"""

from collections.abc import Callable

import numpy as np

from hpc_kle.eigen import algebra
from hpc_kle.eigen.accuracy import ROUND_OFF
from hpc_kle.eigen.routes import Context, measure_residuals
from hpc_kle.modes import CompactModes, Vectors, as_modes
from hpc_kle.operator.matrix import Operator

_MAX_STEPS = 1000


def probes(count: int, size: int) -> np.ndarray:
    """The first probes, as rows: SplitMix64's hash of (probe, cell). Users' fields depend on these values."""
    out = np.empty((count, size))
    for j, row in enumerate(out):
        x = (np.arange(1, size + 1, dtype=np.uint64) + np.uint64(j << 32)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            x ^= x >> np.uint64(shift)
            x *= np.uint64(factor)
        x ^= x >> np.uint64(31)
        # The first probe is positive, so that a mode of one sign comes out positive.
        row[:] = (x >> np.uint64(11)) * 2.0**-53 - (0.5 if j else 0.0)
    return out


def _gram_schmidt(columns: np.ndarray) -> np.ndarray:
    """The columns orthonormalised in order, as rows."""
    q, r = np.linalg.qr(columns)
    return np.ascontiguousarray((q * np.where(np.diag(r) < 0, -1.0, 1.0)).T)


def orient(
    vectors: Vectors, values: np.ndarray, residuals: np.ndarray, runs: list[slice], context: Context
) -> None:
    """Apply the rule, in place, to each of `runs`, the complete eigenspaces among `vectors`."""
    fixed = probes(max((run.stop - run.start for run in runs), default=0), as_modes(vectors).shape[0])
    modes = as_modes(vectors)
    while isinstance(
        modes, CompactModes
    ):  # The coefficients have the same inner products with the probes' projections.
        fixed = modes.basis.project(fixed)
        modes = modes.short
    rows = modes.array().T
    for run in runs:
        space = rows[run]
        if len(space) > 1:
            turn = _gram_schmidt(algebra.inner(space, fixed[: len(space)], context.team))
            algebra.recombine(turn, space, context.team)
            unequal = np.linalg.norm(turn * (values[run] - values[run, None]), axis=1)
            residuals[run] = np.abs(turn) @ residuals[run] + unequal
        elif space[0] @ fixed[0] < 0:
            space *= -1


def _descend(x: np.ndarray, defect: Callable[[np.ndarray], np.ndarray], limit: float) -> float:
    """Conjugate gradients on defect(x) = 0, in place, down to `limit`. Returns ‖defect(x)‖ / ‖x‖."""
    residual = -defect(x)
    direction = residual.copy()
    square = np.vdot(residual, residual)
    for _ in range(_MAX_STEPS):
        if square <= limit**2 * np.vdot(x, x):
            break
        image = defect(direction)
        if (curvature := np.vdot(direction, image)) <= 0:
            break
        x += square / curvature * direction
        residual -= square / curvature * image
        previous = square
        square = np.vdot(residual, residual)
        direction = residual + square / previous * direction
    return float(np.sqrt(square / np.vdot(x, x)))


def orient_open(
    rows: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
    first: int,
    operator: Operator,
    context: Context,
) -> None:
    """Apply the rule to `rows[first:]`, which are part of an eigenspace too large to compute in full.

    With the earlier modes deflated, λ - K is positive semi-definite and that space is its null space.
    Conjugate gradients on (λ - K) x = 0, from a probe, converge to the probe's projection. Where they do
    not, the eigenvalues are too close to tell the space from its neighbours, and the rows stay as they are.
    """
    value = values[first]
    top = context.accuracy.top(values)
    # The space's eigenvalues may differ by ROUND_OFF. Iterating below that would turn x within the space.
    limit = max(context.accuracy.residuals(values)[first] / 2, ROUND_OFF * top)
    promise = context.accuracy.promise(top)

    def deflated(vectors: np.ndarray) -> np.ndarray:
        algebra.remove(vectors, rows[:first], context.team)
        return vectors

    def defect(vectors: np.ndarray) -> np.ndarray:
        return deflated(value * vectors - context.tally.multiply(operator, vectors))

    projected = deflated(deflated(probes(len(rows) - first, rows.shape[1])))
    # For the eigenvalue 0 the deflation has already done it: nothing else is left.
    if value > 0 and any(_descend(x, defect, limit) > promise / 2 for x in projected[:, None]):
        return
    for _ in range(2):  # the second round removes what the first one's cancellation magnified
        projected = _gram_schmidt(deflated(projected).T)
    errors = measure_residuals(projected, values[first:], operator, context.tally)
    if errors.max() <= promise:
        rows[first:] = projected
        residuals[first:] = errors
