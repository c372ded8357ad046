"""Block Lanczos: when to look for converged pairs, and when to trust them.

See Golub and Underwood, "The block Lanczos method for computing eigenvalues" (1977).

Each of the b random start vectors brings one copy of every repeated eigenvalue. Where fewer than b copies
turn up, the spare vectors have searched the deflated matrix and found none. Where b turn up there may be
more, and the iteration starts again with a wider block.

Where orthogonalising costs more than multiplying, it runs on A = K (K - c) in place of K. With c below the
wanted eigenvalues the eigenvectors and their order are the same, and a much shorter basis holds them.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpc_kle.eigen import algebra
from hpc_kle.eigen.accuracy import EPS, ROUND_OFF
from hpc_kle.eigen.routes import Context, UnsuitableError
from hpc_kle.eigen.solvers.krylov import Krylov
from hpc_kle.errors import ConvergenceError, InputError, format_bytes
from hpc_kle.operator.matrix import Operator
from hpc_kle.runtime.resources import available_memory

_MAX_RESTARTS = 5_000
_DENSE_FITS = 2_000  # cells whose dense solve needs no memory to speak of
_UNRESOLVED = 1e4  # Ritz values within this many residuals of each other may stand for further copies
_APART = 0.01  # eigenvalues that differ by this share never hide one another
_DECISIVE = 1e-10  # the tolerance at which values that still cannot be told apart count as copies
_MOST_SKEW = 1e-12  # of the inner products of one eigenvector with all the others, taken together
_REPAIRABLE_SKEW = 1e-10  # up to this, the eigenvectors are orthonormalised again, and not computed again
_CHEAP_ENTRIES = 2**22  # a basis this small may be long, which saves restarts


class Tactics(NamedTuple):
    """How block Lanczos runs.

    `block` is the number of vectors in a step. `shift` is the c of the filter K (K - c), if there is one.
    `partial` chooses partial reorthogonalisation, and `spare` lengthens the basis by so many vectors.
    """

    block: int
    shift: float | None = None
    partial: bool = False
    spare: int = 0


def basis_rows(count: int, block: int, size: int, filtered: bool, spare: int, *, likely: bool = False) -> int:
    """How many vectors the basis may hold. The numbers were chosen by trial, so that restarts are rare.

    A small basis gets room that it seldom fills. `likely` leaves that out, as unused rows take no memory.
    """
    usual = min((3 * count // 2 if filtered else 2 * count) + 16 * block, 3 * count) + spare
    least = count + (12 if block <= 16 else 8) * block
    return min(size, max(usual, least, 0 if likely else min(3 * count + 40 * block, _CHEAP_ENTRIES // size)))


def _multiply(
    operator: Operator, shift: float | None, context: Context, rows: np.ndarray, out: np.ndarray
) -> None:
    """A product with K, or with K (K - c) where c is `shift`."""
    context.tally.multiply(operator, rows, out)
    if shift is not None:
        algebra.subtract(out, shift * np.eye(len(rows)), rows, context.team)
        context.tally.multiply(operator, out, out)


class BlockLanczos:
    """The largest pairs of `operator`. If it is asked for more, it carries on from where it stopped."""

    def __init__(self, operator: Operator, tactics: Tactics, context: Context) -> None:
        self.size = operator.size
        self._operator = operator
        self._context = context
        self._block, self._shift, self._partial, self._spare = tactics
        self._shortcuts = self._shift is not None or self._partial
        self._krylov: Krylov | None = None
        self._skewed = False
        self._values = np.empty(0)
        self._residuals = np.empty(0)
        self._ritz = np.empty((0, 0))
        self.route = "block" if self._shift is None else "filtered block"

    def values(self, count: int) -> np.ndarray:
        while len(self._values) < count:
            self._context.tally.tell("block Lanczos", len(self._values), count)
            krylov = self._make_room(count)
            self._converge(krylov, count)
            if self._shortcuts:
                self._verify(krylov)
            self._values = self._values[: self._certain()]
            if len(self._values) < count:
                del krylov
                self._widen(count)
        return self._values

    def vectors(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        assert self._krylov is not None
        rows = self._krylov.finish(self._ritz[:count])
        if self._skewed:
            algebra.cholesky_qr(rows, self._context.team)
        return rows, self._residuals[:count]

    def _widen(self, count: int) -> None:
        """Start again with a wider block. It need never be wider than the pairs wanted, and a few more."""
        self._krylov = None
        self._values = np.empty(0)
        self._block = min(4 * self._block, count + 36, max(count, (self.size - count) // 8))
        need = 8 * self.size * basis_rows(count, self._block, self.size, self._shift is not None, self._spare)
        if need > available_memory():  # the plan could not foresee this
            raise InputError(
                f"An eigenvalue is repeated so often that finding every copy needs {format_bytes(need)} of "
                f"memory, and {format_bytes(available_memory())} is available. Use solver='arpack'."
            )

    def _make_room(self, count: int) -> Krylov:
        rows = basis_rows(count, self._block, self.size, self._shift is not None, self._spare)
        if rows < count + 3 * self._block:
            raise UnsuitableError
        if self._krylov is None:
            shape = (rows, self.size)
            norm = self._context.accuracy.scale if self._shift is None else 0.0
            # A bound method here would make a reference cycle, which would keep the basis in memory.
            multiply = partial(_multiply, self._operator, self._shift, self._context)
            self._krylov = Krylov(
                multiply,
                shape,
                self._context,
                block=self._block,
                norm=norm,
                partial=self._partial,
                roots=getattr(self._operator, "roots", None),
            )
        elif rows > len(self._krylov.rows):
            self._krylov.grow(rows)
        return self._krylov

    def _unfilter(self, thetas: np.ndarray, norm: float) -> tuple[np.ndarray, np.ndarray]:
        """K's eigenvalues from A's, and the least factor by which A's residuals exceed K's."""
        if self._shift is None:
            return thetas, np.ones(len(thetas))
        thetas = np.maximum(thetas, 4 * EPS * norm)
        values = self._shift / 2 + np.sqrt(self._shift**2 / 4 + thetas)
        # A - θ = (K - λ)(K + λ - c), and the second factor is at least λ - c, which equals θ / λ.
        return values, thetas / values

    def _converge(self, krylov: Krylov, count: int) -> None:
        accuracy = self._context.accuracy
        restarts = 0
        while True:
            for _ in range(min(self._steps(krylov, count, restarts), krylov.steps_left)):
                krylov.step()
                if self._context.tally.report_is_due():
                    self._peek(krylov, count)
            thetas, self._ritz, errors = krylov.ritz()
            values, gain = self._unfilter(thetas, krylov.norm)
            # A negative value may be the fault of a shortcut. So only the plain iteration blames the kernel.
            if not self._shortcuts:
                accuracy.refuse_indefinite(values)
            elif values[-1] < accuracy.lowest - accuracy.tol * values[0]:
                raise UnsuitableError
            if self._shift and count + 8 * self._block <= len(gain) and gain[count] < 0.05 * self._shift:
                raise UnsuitableError  # c was guessed too high
            converged = errors <= np.maximum(self._limits(values) * gain, 2 * EPS * krylov.norm)
            found = len(values) if converged.all() else int(converged.argmin())
            self._values = values[:found]
            self._residuals = ((errors + 4 * EPS * krylov.norm) / gain)[:found]
            self._context.tally.tell("block Lanczos", min(found, count), count)
            if found >= count:
                return
            if krylov.steps_left == 0:
                restarts += 1
                if self.size <= _DENSE_FITS and restarts * krylov.known**3 > self.size**3:
                    raise UnsuitableError  # T's eigenproblems have by now cost as much as K's would
                if restarts > _MAX_RESTARTS:
                    raise ConvergenceError(
                        f"Block Lanczos did not converge: it found {found} of {count} pairs in "
                        f"{_MAX_RESTARTS} restarts. The eigenvalues lie too close together: use a larger tol."
                    )
                keep = count + (krylov.known - self._block - count) * 2 // 5
                krylov.restart(thetas[:keep], self._ritz[:keep])

    def _peek(self, krylov: Krylov, count: int) -> None:
        """Tell the listener how many pairs have converged. This changes nothing in the iteration."""
        thetas, _, errors = copy.copy(krylov).ritz()
        values, gain = self._unfilter(thetas, max(krylov.norm, thetas[0]))
        converged = np.count_nonzero((errors <= self._limits(values) * gain)[:count])
        self._context.tally.tell("block Lanczos", int(converged), count)

    def _steps(self, krylov: Krylov, count: int, restarts: int) -> int:
        """How many steps to take before T's eigenproblem is solved again, which costs O(k³)."""
        k = krylov.known
        b = self._block
        found = len(self._values)
        if restarts > 2:  # convergence is slow, so one check at each restart is enough
            return krylov.steps_left
        # Once pairs converge, they do so at a steady pace. One more than `count` is usually asked for next.
        pace = min(max((k - 10 * b) / found, 1.0), 3.0) if found else 1.1
        ahead = pace * (count + 1 - found) + (4 * b if k == 0 else 0)
        # That pace tends to overshoot. So stop short if one more look costs little beside the steps ahead.
        cheap = 4 * (k + ahead) ** 3 < max(b, ahead / 2) * self.size * (k + ahead + 100)
        return max(1 if found else 2, round(ahead / b * (0.6 if cheap and k else 1.0)))

    def _verify(self, krylov: Krylov) -> None:
        """Check the pairs against K itself. The filter hides signs and costs digits; partial
        reorthogonalisation rests on an estimate.

        One product tests them all: with random signs g, ‖Σ g (K u - λ u)‖² is about Σ ‖K u - λ u‖², and
        likewise for their inner products.
        """
        accuracy = self._context.accuracy
        team = self._context.team
        rows = krylov.rows[: krylov.known]
        with self._context.tally.timing("verification"):
            ritz = np.ascontiguousarray(self._ritz[: len(self._values)])
            if self._shift is not None:
                # LAPACK's values are good to eps ‖T‖. T is graded, so Rayleigh quotients do better.
                thetas = np.einsum("ij,ij->i", ritz @ krylov.projection, ritz)
                self._values = np.minimum.accumulate(self._unfilter(thetas, krylov.norm)[0])
            signs = np.random.default_rng(0).choice([-1.0, 1.0], len(ritz))
            mixed = np.zeros((2, self.size))
            algebra.subtract(mixed, -np.stack([signs, signs * self._values]) @ ritz, rows, team)
            skew = np.abs(ritz @ algebra.inner(mixed[:1], rows, team)[0] - signs).max()
        defect = np.linalg.norm(self._context.tally.multiply(self._operator, mixed[:1])[0] - mixed[1])
        top = accuracy.top(self._values)
        self._skewed = skew > _MOST_SKEW
        if skew > _REPAIRABLE_SKEW or max(defect, self._residuals.max()) > 0.7 * accuracy.tol * top:
            raise UnsuitableError
        self._residuals += skew * top

    def _limits(self, values: np.ndarray) -> np.ndarray:
        """The residuals at which pairs count as converged: tighter than asked for among close values.

        An eigenvalue can hide among b close ones only if the start block nearly misses it. The chance of that
        is about the product of residual / spread over each 2, 3, ..., b of them that lie closest.
        """
        asked = self._context.accuracy.residuals(values)
        b = self._block
        if self._context.accuracy.tol <= _DECISIVE or len(values) < b:
            return asked
        count = len(values) - b + 1
        allowed = np.zeros(count)
        product = 0.5 / _UNRESOLVED
        for factors, apart in enumerate(range(b - 1, max(b - 5, 0), -1), 1):
            spreads = sliding_window_view(values[:-apart] - values[apart:], b - apart).min(axis=1)
            product = product * np.maximum(spreads, 0)
            allowed = np.maximum(allowed, product ** (1 / factors))
        allowed = np.where(values[:count] - values[b - 1 :] > _APART * values[:count], np.inf, allowed)
        allowed = sliding_window_view(np.pad(allowed, b - 1, constant_values=np.inf), b).min(axis=1)
        return np.clip(allowed, self._decisive_limits(values), asked)

    def _decisive_limits(self, values: np.ndarray) -> np.ndarray:
        accuracy = self._context.accuracy
        return replace(accuracy, tol=min(accuracy.tol, _DECISIVE)).residuals(values)

    def _certain(self) -> int:
        """How many of the converged values are known to have no missing copy above them."""
        values = self._values
        b = self._block
        limits = self._decisive_limits(values)
        windows = np.minimum(_UNRESOLVED * limits, np.maximum(_APART * values, limits))
        first = max(0, len(values) - b + 1)
        full = np.flatnonzero(values[:first] - values[b - 1 :] <= windows[:first])
        if not full.size:
            return len(values)
        # From full[0] on, b values are equal, so more copies may be hiding. Those b are still certain. So
        # are further values that equal them, since finding another copy would not change the list.
        slack = max(limits[full[0]], ROUND_OFF * self._context.accuracy.top(values))
        return max(int(full[0]) + b, int(np.count_nonzero(values >= values[full[0]] - slack)))
