"""Noticing samples that lack much of the variance, because they have no tail."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpc_kle.batch.job.case import Case
from hpc_kle.eigen.spectrum import guess_modes
from hpc_kle.expansion import ENOUGH
from hpc_kle.operator.assembly import covariance
from hpc_kle.operator.matrix import Matrix
from hpc_kle.runtime.resources import available_memory

_REMEDY = "Set tail = true for whole fields, or ask for more modes."
# These three limits keep the forecast to about a second.
_MOST_CASES = 16  # It looks at no more cases than this.
_MOST_CELLS = 600  # For each case it builds a dense matrix of at most this many cells.
_MOST_DATA = 1000  # It builds no such matrix for a case with more data than this.
_CELLS_PER_MODE = 8  # with fewer, the spectrum of a subset of the cells says little about that of all


def lacks_tail(case: Case) -> bool:
    """Whether a case stores truncated fields."""
    return case.storage.samples > 0 and not case.storage.tail


def note_on_samples(cases: Mapping[str, Case], energies: Mapping[str, float]) -> str:
    """A note if the samples of some solved cases lack much variance. `energies` has their captured shares."""
    low = [energy for id_, energy in energies.items() if energy < ENOUGH and lacks_tail(cases[id_])]
    if not low:
        return ""
    return (
        f"Note: the samples of {len(low)} case{'s' * (len(low) > 1)} hold under {ENOUGH:.0%} of the variance "
        f"(the least: {min(low):.1%}). {_REMEDY}"
    )


def forecast(cases: Iterable[Case]) -> str:
    """The same note before any solve, from estimates for a few of the cases."""
    distinct = {(case.model, case.request): case for case in cases if lacks_tail(case)}
    ordered = sorted(distinct.values(), key=lambda case: case.request.modes or 0)
    for place in np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_CASES)).astype(int):
        with suppress(Exception):  # a user's kernel that raises must fail its own case, when that is solved
            if _falls_short(ordered[place]):
                return f"Note: some samples will likely hold under {ENOUGH:.0%} of the variance. {_REMEDY}"
    return ""


def _falls_short(case: Case) -> bool:
    model = replace(case.model)
    energy = case.request.energy or 1.0
    modes = case.request.modes or case.grid.n_active
    if energy >= ENOUGH and modes == case.grid.n_active:
        return False
    if covariance(model, untabulated=True).memory > available_memory():
        return energy < ENOUGH
    matrix = covariance(model)
    if matrix.removed <= _MOST_DATA:
        values = np.linalg.eigvalsh(_subset(matrix))[::-1]
        shares = np.cumsum(values) / values.sum()
        count = min(modes, int(np.searchsorted(shares, energy)) + 1, len(shares))
        if shares[count - 1] < ENOUGH:
            return True  # a subset's leading modes capture more than those of all the cells
        if matrix.size <= _MOST_CELLS or count * _CELLS_PER_MODE <= _MOST_CELLS:
            return False
    return energy < ENOUGH or guess_modes(matrix, ENOUGH) > modes


def _subset(matrix: Matrix) -> np.ndarray:
    """The covariance of a fixed random subset of the cells."""
    cells = np.random.default_rng(0).choice(matrix.size, min(matrix.size, _MOST_CELLS), replace=False)
    return matrix.entries(cells, cells)
