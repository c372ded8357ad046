"""The cheapest coarse basis for a whole covariance matrix, with its zones and data, and what it will take."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hpc_kle.eigen.coarse.resolution import Choice, Spectra
from hpc_kle.eigen.coarse.tiles import Tiling
from hpc_kle.eigen.coarse.zones import CoarseZone, common_nugget
from hpc_kle.operator.composite import unweighted
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.operator.matrix import Matrix
from hpc_kle.runtime import rates

SMALLEST = 1e-9  # Below this share of λ₁, the lift's 1/λ magnifies round-off too much.
_MOST_DATA_ENTRIES = 2**27  # The data times the unknowns may be at most this many.

# The rest were chosen by trial.
_FIRST_PRODUCTS = 60  # Block Lanczos takes about this many products on the coarse matrix to get started.
_PRODUCTS_PER_PAIR = 2.3  # It takes about this many more for each eigenpair.
_PASSES = 4  # flops for each product, unknown and mode, in orthogonalising and copying short vectors
_NEAR_SIDE = 3  # A datum's rest is kept on about so many tiles along each axis.
_DATA_PER_MODE = 8  # About this many data lower λ₁ to λ₂, and so on.


class Design(NamedTuple):
    """Each zone's tiling, and an `outline` with the size and the speed of the coarse matrix.

    Building that matrix takes `set_up` seconds. It then holds `held` bytes, and `building` more meanwhile.
    The basis has `stored` bytes in the result.
    """

    tilings: list[Tiling]
    outline: Matrix
    set_up: float
    held: float
    building: float
    stored: float


class Sizing:
    """Guesses the eigenvalues of a `matrix` that has these `zones`, and designs bases for it."""

    def __init__(self, matrix: Matrix, zones: Sequence[CoarseZone], tol: float) -> None:
        self.matrix = matrix
        self.zones = zones
        self._spectra: dict[CoarseZone, Spectra] = {zone: zone.spectra(tol) for zone in zones}
        self.first = self.eigenvalue(matrix.removed / _DATA_PER_MODE)

    def eigenvalue(self, index: float) -> float:
        """About the eigenvalue with this number, before any data and without the nugget."""
        total = sum(zone.weight for zone in self.zones)
        return max(
            zone.mean * each.value(index * zone.weight / total) for zone, each in self._spectra.items()
        )

    def last(self, count: int) -> float:
        """About the last of so many eigenvalues. Each datum takes away about half of a mode."""
        return self.eigenvalue(self.matrix.removed / 2 + count)

    def design(self, count: int, residual: float) -> Design | None:
        """The cheapest basis in which `count` modes should have residuals below this one."""
        matrix = self.matrix
        data = matrix.removed
        shift = common_nugget(self.zones)
        products = _PRODUCTS_PER_PAIR * count + _FIRST_PRODUCTS
        last = self.last(count)
        if not (last > 10 * SMALLEST * self.eigenvalue(0) and all(zone.peak for zone in self.zones)):
            return None
        per_unknown = rates.FLOP * (products * (_PASSES * (count + _FIRST_PRODUCTS) + 4 * data) + 2 * data**2)
        choices = []
        rests = 0.0
        for zone, spectrum in self._spectra.items():
            size = zone.part.size
            near = data * size / matrix.size * _NEAR_SIDE ** len(spectrum.matrix.shape)
            per_cell = near * size / spectrum.matrix.size  # the rests' entries for each cell of one tile
            nugget, missed = zone.beyond_shift(shift)
            if missed >= residual:
                return None
            sizes = (
                math.sqrt(residual**2 - missed**2) / zone.peak,
                last / zone.peak,
                nugget / zone.part.unit,
            )
            costs = (products, per_unknown, rates.REST_ENTRY * per_cell)
            if not (choice := spectrum.cheapest(*sizes, data / count, *costs)):
                return None
            choices.append(choice)
            rests += min(per_cell * math.prod(choice.tiling.sides), data * size)
        unknowns = sum(choice.size for choice in choices)
        if not 3 * count < unknowns < matrix.size or unknowns * data > _MOST_DATA_ENTRIES:
            return None
        return self._with_costs(choices, rests)

    def _with_costs(self, choices: list[Choice], rests: float) -> Design:
        """The design for these choices, where the data's rests have so many entries."""
        matrix = self.matrix
        data = matrix.removed
        outline = Matrix()
        outline.size = sum(choice.size for choice in choices)
        outline.seconds = sum(choice.product for choice in choices)
        outline.seconds += 4 * rates.FLOP * data * (outline.size + data)
        set_up = sum(choice.set_up for choice in choices) + rates.REST_ENTRY * rests
        set_up += 2 * rates.FLOP * data**2 * outline.size

        conditioned = unweighted(matrix)
        drift = 8 * matrix.size * conditioned.terms.count if isinstance(conditioned, Conditioned) else 0
        fitted = 8 * outline.size * data
        held = sum(choice.memory for choice in choices) + fitted + 8 * rests + 32 * data**2 + drift
        tables = sum(math.prod(2 * n for n in each.matrix.shape) for each in self._spectra.values())
        building = fitted + 16 * tables * bool(data) + 2 * drift
        stored = 8 * rests + max(drift, 8 * matrix.size)
        if matrix.approximate:  # A mesh's basis holds each cell's place, and the polynomials' values there.
            degrees = max(sum(choice.tiling.kept.shape) for choice in choices)
            held += 10 * degrees * matrix.size
            stored += 32 * matrix.size
        return Design([choice.tiling for choice in choices], outline, set_up, held, building, stored)
