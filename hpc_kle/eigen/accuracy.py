"""The thresholds that solvers, reductions and the determinism rule must agree on."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.operator.matrix import EPS, INDEFINITE, Matrix

ROUND_OFF = 64 * EPS  # as a share of λ₁: smaller eigenvalues are 0, and closer ones are equal
LOOSEST = 1e-4  # at a looser tolerance an eigenvalue could still be hidden when the others have converged
_MODERATE = 1e-6  # repeats are judged at this tolerance or a tighter one, however loose `tol` is
_RELATIVE = 1e-3  # beyond _MODERATE, a residual may be at most this share of its own eigenvalue


@dataclass(frozen=True)
class Accuracy:
    """A tolerance, and `scale`, a lower bound on λ₁ of the original problem.

    A reduced problem may have only tiny eigenvalues, but its round-off is that of the original. `noise` and
    `precision` are those of the `Matrix`.
    """

    tol: float
    scale: float
    noise: float = 0.0
    precision: float = 0.0
    lowest: float = 0.0  # an approximation of the matrix may have eigenvalues down to this one

    @classmethod
    def for_matrix(cls, matrix: Matrix, tol: float) -> Self:
        """The accuracy for an unreduced matrix."""
        return cls(
            tol, max(matrix.mean_variance(), matrix.noise), matrix.noise, matrix.precision, matrix.lowest
        )

    def negligible(self, top: float) -> float:
        """The size up to which an eigenvalue cannot be told from 0, where λ₁ is `top`."""
        return max(ROUND_OFF * top, 4 * self.noise, self.precision * top)

    def top(self, values: np.ndarray) -> float:
        """The best known value of λ₁, given a part's eigenvalues, largest first."""
        return max(float(values[0]), self.scale)

    def promise(self, top: float) -> float:
        """The largest residual that may be returned, where λ₁ is `top`."""
        return max(self.tol * top, 4 * self.negligible(top))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """The residual to which each pair is iterated.

        It is tighter than tol · λ₁ by √(λ/λ₁), which keeps the small modes the same from route to route.
        The rest of the tolerance is left for the reductions and the determinism rule.
        """
        top = self.top(values)
        floor = np.where(values > 4 * self.noise, 2 * EPS * top, max(2 * EPS * top, self.noise))
        sizes = np.sqrt(top * np.maximum(values, 0)) / 8
        return np.maximum(
            np.minimum(self.tol * sizes, np.maximum(_MODERATE * sizes, _RELATIVE * values)), floor
        )

    def refuse_indefinite(self, values: np.ndarray) -> None:
        """Raise if the last of these Ritz values or eigenvalues, largest first, is clearly negative."""
        if values[-1] < self.lowest - max(
            INDEFINITE * self.top(values), 4 * self.negligible(self.top(values))
        ):
            raise InputError(
                "The kernel is not a covariance on this grid: its matrix is indefinite, with an eigenvalue "
                f"of {values[-1] / self.top(values):.2g} times the largest, or lower. "
                "Use a kernel that is positive definite in this many dimensions, even without its nugget."
            )


def repeats(values: np.ndarray, tol: float) -> list[slice]:
    """Split eigenvalues, largest first, into runs that count as one repeated eigenvalue."""
    top = values[0]
    widths = ROUND_OFF * top + min(tol, _MODERATE) / 4 * np.sqrt(top * np.maximum(values, 0))
    ends = np.searchsorted(-values, widths - values, side="right")
    runs = []
    start = 0
    while start < len(values):
        runs.append(slice(start, int(ends[start])))
        start = runs[-1].stop
    return runs


def modes_for_energy(values: np.ndarray, trace: float, energy: float) -> int | None:
    """The fewest of these eigenvalues that capture the share `energy` of the trace, if any do."""
    reached = np.flatnonzero(np.cumsum(values) >= (energy - ROUND_OFF) * trace)
    return int(reached[0]) + 1 if reached.size else None
