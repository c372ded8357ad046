"""The block Lanczos recurrence, with reorthogonalisation and thick restarts.

With the basis V and the pending block Q as rows, it keeps  A V' = V' T + Q' B,  so that an eigenvector y
of T gives a Ritz vector of A with the residual ‖B y‖.

When the basis is full, a thick restart keeps its best Ritz vectors and carries on: see Wu and Simon,
"Thick-restart Lanczos method for large symmetric eigenvalue problems" (2000). The partial reorthogonalisation
is a simple form of that in Simon, Math. Comp. 42 (1984), 115-142.
"""

from collections.abc import Callable

import numpy as np

from hpc_kle.eigen import algebra
from hpc_kle.eigen.accuracy import EPS
from hpc_kle.eigen.routes import Context
from hpc_kle.eigen.solvers import dense

_HARMLESS_GROWTH = 100.0  # of round-off in one step, which leaves the basis orthogonal to 1e-13
_NEAR_BREAKDOWN = 1e-10  # of ‖A‖: so short a direction has round-off along every row


def _reserve(count: int, size: int) -> np.ndarray:
    """Room for twice `count` rows, so that a basis can grow in place. Rows take no memory until written."""
    try:
        return np.empty((min(2 * count, size), size))
    except MemoryError:
        return np.empty((count, size))


class Krylov:
    """A basis of a Krylov space of A, from `block` random vectors. `norm` is a lower bound on ‖A‖.

    `roots` are those of the `Matrix`.

    One step magnifies the round-off along an earlier row by about that row's Rayleigh quotient over ‖B‖.
    With `partial` reorthogonalisation, every other step orthogonalises only against the rows for which that
    factor is large.
    """

    def __init__(
        self,
        multiply: Callable[[np.ndarray, np.ndarray], None],
        shape: tuple[int, int],
        context: Context,
        *,
        block: int,
        norm: float,
        partial: bool,
        roots: np.ndarray | None = None,
    ) -> None:
        self.block = block
        self.norm = norm
        self.known = 0  # V has `known` rows, and Q follows them
        self._store = _reserve(*shape)
        self.rows = self._store[: shape[0]]
        self._t = np.zeros((shape[0], shape[0]))
        self._multiply = multiply
        self._partial = partial
        self._context = context
        self._coupled = 0  # the first row of V along which Q's product has a component
        self._may_skip = False  # two steps in a row never both skip rows
        self._rng = np.random.default_rng(block)
        self._rng.random(out=self.rows[:block])
        self.rows[:block] -= 0.5
        if roots is not None:  # what is left of the start in a small cell is later divided by its root
            self.rows[:block] *= roots
        algebra.orthonormalise(self.rows[:block], self.rows[:0], 0.0, self._rng, context.team)

    @property
    def steps_left(self) -> int:
        """How many steps fit before a restart."""
        return (len(self.rows) - self.known) // self.block - 1

    @property
    def projection(self) -> np.ndarray:
        """T."""
        return self._t[: self.known, : self.known]

    def grow(self, count: int) -> None:
        """Allow `count` rows."""
        if count > len(self._store):
            self._store = _reserve(count, self._store.shape[1])
            used = self.rows[: self.known + self.block]
            self._store[: len(used)] = used
        self.rows = self._store[:count]
        self._t = np.pad(self._t, (0, count - len(self._t)))

    def finish(self, ritz: np.ndarray) -> np.ndarray:
        """These Ritz vectors, in the place of the basis, whose other rows are given back without a copy."""
        self._rotate(ritz)
        del self.rows  # the only view
        self._store.resize((len(ritz), self._store.shape[1]), refcheck=False)
        return self._store

    def step(self) -> None:
        """Take Q into V, and find the next Q."""
        k = self.known
        b = self.block
        team = self._context.team
        old = slice(k, k + b)
        new = slice(k + b, k + 2 * b)
        self._multiply(self.rows[old], self.rows[new])
        with self._context.tally.timing("orthogonalisation"):
            diagonal = algebra.remove(self.rows[new], self.rows[self._coupled : k + b], team)[:, -b:]
            self._t[old, old] = diagonal
            self.norm = max(self.norm, diagonal.max())
            at_risk = self._rows_at_risk if self._partial else None
            factor = algebra.orthonormalise(
                self.rows[new], self.rows[: k + b], EPS * self.norm, self._rng, team, at_risk
            )
        self._t[new, old] = factor.T
        self._t[old, new] = factor
        self._coupled = k
        self.known = k + b

    def _rows_at_risk(self, shortest: float) -> int:
        """How many leading rows the new block must be orthogonalised against, given B's smallest length."""
        count = self.known + self.block
        if self._may_skip and shortest > _NEAR_BREAKDOWN * self.norm:
            large = np.flatnonzero(np.abs(np.diag(self._t)[:count]) > _HARMLESS_GROWTH * shortest)
            if (at_risk := int(large[-1]) + 1 if large.size else 0) < self._coupled:
                self._may_skip = False
                return at_risk
        self._may_skip = True
        return count

    def ritz(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Ritz values, largest first, the rows y, and the residuals."""
        k = self.known
        context = self._context
        with context.tally.timing("small eigenproblems"), context.team.blas(dense.seconds(k)):
            values, vectors = np.linalg.eigh(self.projection)
        self.norm = max(self.norm, values[-1])
        residuals = np.linalg.norm(self._t[k : k + self.block, :k] @ vectors, axis=0)
        return values[::-1], vectors.T[::-1], residuals[::-1]

    def _rotate(self, ritz: np.ndarray) -> None:
        """Overwrite the first rows with these Ritz vectors."""
        with self._context.tally.timing("eigenvectors"):
            negligible = 1e-14 if self._partial else 0.0
            algebra.recombine(ritz, self.rows[: self.known], self._context.team, negligible)

    def restart(self, values: np.ndarray, ritz: np.ndarray) -> None:
        """Shrink V to these Ritz vectors."""
        k = self.known
        b = self.block
        keep = len(values)
        coupling = self._t[k : k + b, :k] @ ritz.T
        self._rotate(ritz)
        self.rows[keep : keep + b] = self.rows[k : k + b]
        self._t[:] = 0
        self._t[:keep, :keep] = np.diag(values)
        self._t[keep : keep + b, :keep] = coupling
        self._t[:keep, keep : keep + b] = coupling.T
        self._coupled = 0
        self.known = keep
        self._partial = False  # the small losses would add up from one restart to the next
