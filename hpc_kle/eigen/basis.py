"""Dense algebra on a few long rows, shared among threads by ranges of columns."""

import numpy as np

from hpc_kle.eigen.accuracy import EPS
from hpc_kle.errors import ConvergenceError
from hpc_kle.operator import blocks
from hpc_kle.operator.team import Team

_FLOPS = 2.5e10  # a rough rate, which only decides how many threads are worth waking
_COLUMNS = 2048  # recombined at a time
_BAND = 96  # rows recombined at a time


def inner(rows: np.ndarray, basis: np.ndarray, team: Team) -> np.ndarray:
    """rows @ basis.T"""
    parts = team.parts(2 * len(rows) * basis.size / _FLOPS)
    shares = team.share(lambda _, c: blocks.inner(rows, basis, c.start, c.stop), rows.shape[1], parts)
    return np.sum(shares, axis=0) if parts > 1 else shares[0]


def remove(rows: np.ndarray, basis: np.ndarray, team: Team) -> np.ndarray:
    """Take from `rows` their components along the orthonormal `basis`, and return those."""
    weights = inner(rows, basis, team)
    parts = team.parts(2 * len(rows) * basis.size / _FLOPS)
    team.share(lambda _, c: blocks.subtract(rows, weights, basis, c.start, c.stop), rows.shape[1], parts)
    return weights


def recombine(weights: np.ndarray, rows: np.ndarray, team: Team) -> None:
    """rows[: len(weights)] = weights @ rows, in place."""
    # A Ritz vector that converged early has nothing in the later Lanczos vectors.
    bands = [weights[first : first + _BAND] for first in range(0, len(weights), _BAND)]
    if len(bands) > 1:
        bands = [band[:, : np.flatnonzero(np.abs(band).max(axis=0) > EPS / 8)[-1] + 1] for band in bands]
    bands = [np.ascontiguousarray(band) for band in bands]

    def work(_: int, columns: slice) -> None:
        new = np.empty((len(weights), min(_COLUMNS, rows.shape[1])))
        for start in range(columns.start, columns.stop, _COLUMNS):
            old = rows[:, start : min(start + _COLUMNS, columns.stop)]
            for i, band in enumerate(bands):
                np.matmul(band, old[: band.shape[1]], out=new[i * _BAND : (i + 1) * _BAND, : old.shape[1]])
            old[: len(new)] = new[:, : old.shape[1]]

    team.share(work, rows.shape[1], team.parts(2 * len(weights) * rows.size / _FLOPS))


def straighten(rows: np.ndarray, team: Team) -> None:
    """Gram-Schmidt in place, in order, for rows that are nearly orthonormal already."""
    recombine(np.linalg.inv(np.linalg.cholesky(rows @ rows.T)), rows, team)


def orthonormalise(
    rows: np.ndarray, basis: np.ndarray, noise: float, rng: np.random.Generator, team: Team
) -> np.ndarray:
    """Make `rows` orthonormal and orthogonal to `basis`, and return B with  old rows = B @ new rows.

    That holds up to their components along `basis`. A direction no longer than `noise` is a breakdown:
    a random one takes its place, with no weight in B.
    """
    factor = np.eye(len(rows))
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
        for i in np.flatnonzero(dead & (squares < 1e-12) if attempt else dead):  # keep a sound replacement
            rows[i] = rng.uniform(-1, 1, rows.shape[1]) * np.sqrt(3 / rows.shape[1])
        if len(basis):
            remove(rows, basis, team)
    raise ConvergenceError("The Lanczos basis could not be extended. Use solver='arpack' or solver='dense'.")
