"""Dense algebra on a few long rows, shared among threads by ranges of columns."""

from collections.abc import Callable

import numpy as np

from hpc_kle import runtime
from hpc_kle.errors import ConvergenceError
from hpc_kle.operator.matrix import EPS
from hpc_kle.runtime import rates
from hpc_kle.runtime.team import Team

_COLUMNS = 2048  # recombined at a time
_BAND = 96  # rows recombined at a time


def _split(rows: np.ndarray, basis: np.ndarray, team: Team) -> tuple[int, int]:
    """The columns of a product of these two, and the threads that are worth waking for it."""
    flops = 2 * max(len(rows), 4) * (len(basis) + 8) * basis.shape[1]
    return basis.shape[1], team.parts(rates.FLOP * flops)


def inner(rows: np.ndarray, basis: np.ndarray, team: Team) -> np.ndarray:
    """rows @ basis.T"""
    if team.threads == 1:
        return runtime.blocks.inner(rows, basis, 0, basis.shape[1])
    split = _split(rows, basis, team)
    shares = team.share(lambda _, c: runtime.blocks.inner(rows, basis, c.start, c.stop), *split)
    return sum(shares[1:], shares[0])


def subtract(rows: np.ndarray, weights: np.ndarray, basis: np.ndarray, team: Team) -> None:
    """rows -= weights @ basis"""
    if team.threads == 1:
        return runtime.blocks.subtract(rows, weights, basis, 0, basis.shape[1])
    split = _split(rows, basis, team)
    team.share(lambda _, c: runtime.blocks.subtract(rows, weights, basis, c.start, c.stop), *split)


def remove(rows: np.ndarray, basis: np.ndarray, team: Team) -> np.ndarray:
    """Take from `rows` their components along the orthonormal `basis`, and return those."""
    weights = inner(rows, basis, team)
    subtract(rows, weights, basis, team)
    return weights


def recombine(weights: np.ndarray, rows: np.ndarray, team: Team, negligible: float = 0.0) -> None:
    """rows[: len(weights)] = weights @ rows, in place. Trailing weights up to `negligible` are left out."""
    bands = [weights[first : first + _BAND] for first in range(0, len(weights), _BAND)]
    if negligible:  # a Ritz vector that converged early has nothing in the later Lanczos vectors
        bands = [band[:, : np.flatnonzero(np.abs(band).max(axis=0) > negligible)[-1] + 1] for band in bands]
    bands = [np.ascontiguousarray(band) for band in bands]

    def work(_: int, columns: slice) -> None:
        new = np.empty((len(weights), min(_COLUMNS, rows.shape[1])))
        for start in range(columns.start, columns.stop, _COLUMNS):
            old = rows[:, start : min(start + _COLUMNS, columns.stop)]
            for i, band in enumerate(bands):
                np.matmul(band, old[: band.shape[1]], out=new[i * _BAND : (i + 1) * _BAND, : old.shape[1]])
            old[: len(new)] = new[:, : old.shape[1]]

    team.share(work, *_split(weights, rows, team))


def cholesky_qr(rows: np.ndarray, team: Team) -> None:
    """Orthonormalise rows that are nearly orthonormal already, in place and in order, by Cholesky QR.

    See Fukaya, Nakatsukasa, Yanagisawa and Yamamoto, "CholeskyQR2", ScalA 2014.
    """
    recombine(np.linalg.inv(np.linalg.cholesky(rows @ rows.T)), rows, team)


def orthonormalise(
    rows: np.ndarray,
    basis: np.ndarray,
    noise: float,
    rng: np.random.Generator,
    team: Team,
    at_risk: Callable[[float], int] | None = None,
) -> np.ndarray:
    """Make `rows` orthonormal and orthogonal to `basis`, and return B with  old rows = B @ new rows.

    That holds up to their components along `basis`. A direction no longer than `noise` is a breakdown:
    a random one takes its place, with no weight in B. `at_risk`, given the shortest direction's length,
    may limit the first projection to that many leading rows of the basis.

    This is the SVQB iteration of Stathopoulos and Wu, SIAM J. Sci. Comput. 23 (2002), 2165-2182.
    """
    factor = np.eye(len(rows))
    # A compiled Cholesky QR goes first, as on short rows the loop below would be mostly interpreter time.
    alone = not at_risk and _split(rows, basis, team)[1] == 1
    if alone and runtime.blocks.try_orthonormalise(rows, basis, noise, factor):
        return factor
    for attempt in range(12):
        squares, axes = np.linalg.eigh(inner(rows, rows, team))
        if attempt and squares[0] > 0.25:  # the projection cancelled little, so its result can be trusted
            if np.abs(squares - 1).max() > 16 * EPS:
                recombine((axes / np.sqrt(squares)).T, rows, team)
                factor = factor @ (axes * np.sqrt(squares))
            return factor
        # The Gram matrix cannot resolve lengths below √eps of the longest. The next round sees them.
        lengths = np.sqrt(np.maximum(squares, max(EPS * squares[-1], 1e-200)))
        recombine((axes / lengths).T, rows, team)
        factor = factor @ (axes * lengths)
        dead = np.linalg.norm(factor, axis=0) <= noise
        factor[:, dead] = 0
        # A dead direction gets a random vector. If an earlier round gave it one that survived, that stays.
        for i in np.flatnonzero(dead & (squares < 1e-12) if attempt else dead):
            rows[i] = rng.uniform(-1, 1, rows.shape[1]) * np.sqrt(3 / rows.shape[1])
        count = at_risk(lengths[0]) if at_risk and not attempt else len(basis)
        remove(rows, basis[:count], team)
    raise ConvergenceError("The Lanczos basis could not be extended. Use solver='arpack' or solver='dense'.")
