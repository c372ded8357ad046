"""Block Lanczos with full reorthogonalisation and thick restarts.

With the basis V and the pending block Q as rows, it keeps  A V' = V' T + Q' B,  so that a Ritz vector y of
T has the residual ‖B y‖. A is K, or K² where orthogonalising costs more than multiplying: the eigenvectors
are the same, and the faster decay lets a shorter basis hold them.

Each of the b random start vectors brings one copy of every repeated eigenvalue. Where fewer than b copies
turn up, the spare vectors have searched the deflated matrix and found none. Where b turn up there may be
more, and the iteration starts again with a wider block.
"""

import math

import numpy as np
import scipy.linalg

from hpc_kle.eigen import basis
from hpc_kle.eigen.accuracy import EPS, ROUND_OFF
from hpc_kle.eigen.crossovers import basis_rows
from hpc_kle.eigen.parts import Context, Operator, UnsuitableError
from hpc_kle.errors import ConvergenceError

_MAX_RESTARTS = 5_000
_UNRESOLVED = 1e4  # Ritz values within this many residuals of each other may stand for further copies


class BlockLanczos:
    """The largest pairs of `operator`, from blocks of `block` vectors. Asked for more, it carries on."""

    def __init__(self, operator: Operator, block: int, squared: bool, context: Context) -> None:
        self.size, self._operator, self._context = operator.size, operator, context
        self._block, self._squared = block, squared
        self._rng = np.random.default_rng(0)
        self._values: np.ndarray
        self._forget()

    @property
    def route(self) -> str:
        return "block on K²" if self._squared else "block"

    def values(self, count: int) -> np.ndarray:
        while len(self._values) < count:
            self._converge(count)
            if self._squared and not self._holds_for_k():
                self._squared = False
                self._forget()
                continue
            self._values = self._values[: self._certain()]
            if len(self._values) < count:
                self._block = min(4 * self._block, count)
                self._forget()
        return self._values

    def vectors(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        with self._context.tally.timing("eigenvectors"):
            basis.recombine(self._ritz[:count], self._rows[: self._known], self._context.team)
            self._rows.resize((count, self.size), refcheck=False)  # gives the rest back without a copy
        return self._rows, self._residuals[:count]

    def _forget(self) -> None:
        self._rows, self._t = np.empty((0, self.size)), np.empty((0, 0))
        self._values, self._residuals, self._ritz = np.empty(0), np.empty(0), np.empty((0, 0))
        self._known = 0  # rows of V; Q follows them
        self._coupled = 0  # the first row of V with which Q's product has a component
        self._norm = self._context.accuracy.scale ** (2 if self._squared else 1)  # a lower bound on ‖A‖

    def _reserve(self, count: int) -> None:
        """Make room to find `count` pairs, and draw the first block."""
        b, old = self._block, len(self._rows)
        rows = basis_rows(count, b, self.size)
        if rows < count + 3 * b:
            raise UnsuitableError
        if not old:
            self._rows, self._t = np.empty((rows, self.size)), np.zeros((rows, rows))
            self._rng.random(out=self._rows[:b])
            self._rows[:b] -= 0.5
            basis.orthonormalise(self._rows[:b], self._rows[:0], 0.0, self._rng, self._context.team)
        elif rows > old:
            self._rows.resize((rows, self.size), refcheck=False)  # in place: no view outlives a call
            self._t = np.pad(self._t, (0, rows - old))

    def _step(self) -> None:
        k, b, tally, team = self._known, self._block, self._context.tally, self._context.team
        new = tally.multiply(self._operator, self._rows[k : k + b], self._rows[k + b : k + 2 * b])
        if self._squared:
            tally.multiply(self._operator, new, new)
        with tally.timing("orthogonalisation"):
            diagonal = basis.remove(new, self._rows[self._coupled : k + b], team)[:, -b:]
            self._norm = max(self._norm, np.abs(diagonal).max())
            factor = basis.orthonormalise(new, self._rows[: k + b], EPS * self._norm, self._rng, team)
        self._t[k : k + b, k : k + b] = (diagonal + diagonal.T) / 2
        self._t[k + b : k + 2 * b, k : k + b] = factor.T
        self._t[k : k + b, k + b : k + 2 * b] = factor
        self._coupled, self._known = k, k + b

    def _rayleigh_ritz(self) -> np.ndarray:
        """Keep the leading pairs that have converged, and return all Ritz values of A."""
        k, accuracy = self._known, self._context.accuracy
        with self._context.tally.timing("small eigenproblems"):
            thetas, vectors = scipy.linalg.eigh(self._t[:k, :k], driver="evd", check_finite=False)
        thetas, self._ritz = thetas[::-1], vectors.T[::-1]
        self._norm = max(self._norm, thetas[0])
        errors = np.linalg.norm(self._t[k : k + self._block, :k] @ vectors, axis=0)[::-1]
        values = np.sqrt(np.maximum(thetas, EPS * self._norm)) if self._squared else thetas
        accuracy.refuse_indefinite(values)
        gain = values if self._squared else np.ones(k)  # ‖(K² - λ²) u‖ >= λ ‖(K - λ) u‖
        converged = errors <= np.maximum(accuracy.residuals(values) * gain, 2 * EPS * self._norm)
        count = k if converged.all() else int(converged.argmin())
        self._values, self._residuals = values[:count], ((errors + 4 * EPS * self._norm) / gain)[:count]
        return thetas

    def _converge(self, count: int) -> None:
        self._reserve(count)
        b, restarts = self._block, 0
        pace = 1.25 if self._squared else 1.6  # the fewest basis vectors that one more pair is seen to take
        lead = 4 * b if self._known == 0 else 0
        while True:
            # T's eigenproblem is dear, so look only when it is possible that enough pairs have converged.
            steps = max(1, math.floor((pace * (count + 1 - len(self._values)) + lead) / b))
            lead = 0
            for _ in range(min(steps, (len(self._rows) - self._known) // b - 1)):
                self._step()
            thetas = self._rayleigh_ritz()
            if len(self._values) >= count:
                return
            if self._known + 2 * b > len(self._rows):
                restarts += 1
                if restarts > _MAX_RESTARTS:
                    raise ConvergenceError(
                        f"Block Lanczos did not converge: it found {len(self._values)} of {count} pairs in "
                        f"{_MAX_RESTARTS} restarts. The eigenvalues lie too close together; use a larger tol."
                    )
                self._restart(thetas[: count + (self._known - b - count) * 2 // 5])

    def _restart(self, thetas: np.ndarray) -> None:
        """Shrink V to the Ritz vectors of `thetas`."""
        k, b, keep = self._known, self._block, len(thetas)
        coupling = self._t[k : k + b, :k] @ self._ritz[:keep].T
        with self._context.tally.timing("eigenvectors"):
            basis.recombine(self._ritz[:keep], self._rows[:k], self._context.team)
        self._rows[keep : keep + b] = self._rows[k : k + b]
        self._t[:] = 0
        self._t[:keep, :keep] = np.diag(thetas)
        self._t[keep : keep + b, :keep], self._t[:keep, keep : keep + b] = coupling, coupling.T
        self._coupled, self._known = 0, keep

    def _holds_for_k(self) -> bool:
        """Whether the pairs of K² meet the tolerance for K. Squaring hides signs, and costs digits.

        One product tests them all: with random signs g, ‖Σ g (K u - λ u)‖² is about Σ ‖K u - λ u‖².
        """
        k, accuracy = self._known, self._context.accuracy
        allowed = accuracy.tol * accuracy.top(self._values)
        ritz = np.ascontiguousarray(self._ritz[: len(self._values)])
        # LAPACK's values are good to eps ‖T‖. T is graded, so Rayleigh quotients do better on the small ones.
        values = np.sqrt(np.abs(np.einsum("ij,ij->i", ritz @ self._t[:k, :k], ritz)))
        self._values = np.minimum.accumulate(values)
        signs = self._rng.choice([-1.0, 1.0], len(values))
        mixed = np.stack([signs, signs * self._values]) @ ritz @ self._rows[:k]
        defect = np.linalg.norm(self._context.tally.multiply(self._operator, mixed[:1])[0] - mixed[1])
        return bool(max(defect, self._residuals.max()) <= allowed * 0.7)

    def _certain(self) -> int:
        """How many of the converged values are known to have no missing copy above them."""
        values, b = self._values, self._block
        limits = self._context.accuracy.residuals(values)
        windows = np.minimum(_UNRESOLVED * limits, np.maximum(0.01 * values, limits))
        first = max(0, len(values) - b + 1)
        full = np.flatnonzero(values[:first] - values[b - 1 :] <= windows[:first])
        if not full.size:
            return len(values)
        # The block was enough for b pairs there, and for any more that a missing copy would merely equal.
        slack = max(limits[full[0]], ROUND_OFF * self._context.accuracy.top(values))
        return max(int(full[0]) + b, int(np.count_nonzero(values >= values[full[0]] - slack)))
