"""Choosing a coarse basis from a kernel's table: the cheapest tiles and polynomials that should meet `tol`.

A mode's residual is what the polynomials miss of K u. The mask cuts u off, which spreads it over the
frequencies as the mask itself is spread. K then weighs each frequency by the kernel's spectrum. So the
residual can be predicted from those two spectra. The prediction only steers: the result is checked against K.
"""

import math
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import scipy

from hpc_kle.eigen.coarse.tiles import Tiling, polynomials
from hpc_kle.eigen.spectrum import spectral_density
from hpc_kle.operator.toeplitz.matrix import Toeplitz
from hpc_kle.runtime import rates

_BAND = 1.19  # the ratio between the edges of a band of frequencies
_MOST_DEGREES = (48, 24, 12)  # along one axis, in 1-D, 2-D and 3-D
_MOST_ENTRIES = 2**26  # in the matrices of a product
_LONGEST_SIDE = 2**15  # A tile has at most about this many cells along one axis.
_MOST_TILES = 1024  # There are at most this many tiles along one axis.
_SAMPLED_SIDE = 256  # a longer tile responds to waves as one of this many cells does
# These were fitted by hand, so that predicted residuals lie near measured ones.
_EDGE_FACTOR = (1.0, 1.15, 0.4)  # the largest residual over the predicted one, by dimension
_OWN_FACTOR = 0.02  # the same for the square of the error at the modes' own frequencies
_CROWDED = 4  # So many data for each mode push the modes to the edge, which doubles the factor for 3-D.
_UNSEEN = 8  # what the basis misses must be this many times smaller than the last eigenvalue


class Choice(NamedTuple):
    """A tiling, its unknowns, the seconds of a product and of the set-up, and the bytes that it holds."""

    tiling: Tiling
    size: int
    product: float
    set_up: float
    memory: float


@lru_cache(maxsize=32)
def _bands(cells: int) -> np.ndarray:
    """The lower edges of bands of frequencies from 0 to π, in radians a cell."""
    steps = np.unique(np.floor(_BAND ** np.arange(math.log(max(cells / 2, 1.1), _BAND))))
    return 2 * np.pi / cells * np.concatenate([[0], steps])


def _pooled(values: np.ndarray, lengths: list[int], shape: tuple[int, ...], pool: np.ufunc) -> np.ndarray:
    """A real transform of these `lengths`, pooled over both signs and each band of a box of `shape`."""
    for axis in reversed(range(values.ndim)):
        n = lengths[axis]
        lines = np.moveaxis(values, axis, 0)
        if axis < values.ndim - 1:
            folded = lines[: n // 2 + 1].copy()
            pool(folded[1 : (n + 1) // 2], lines[: n // 2 : -1], out=folded[1 : (n + 1) // 2])
            lines = folded
        starts = np.minimum(np.ceil(_bands(shape[axis]) * n / (2 * np.pi) - 1e-6).astype(int), n // 2)
        values = np.moveaxis(pool.reduceat(lines, starts, axis=0), 0, axis)
    return values


@lru_cache(maxsize=512)
def _shares(cells: int, side: int, most: int) -> np.ndarray:
    """For each band, the shares of a wave's energy in each polynomial of a tile, and last in none of them."""
    edges = np.append(_bands(cells), np.pi)
    points = min(side, _SAMPLED_SIDE)
    middles = np.minimum((edges[:-1] + edges[1:]) / 2 * side / points, np.pi)
    waves = np.exp(1j * np.outer(middles, np.arange(points))) / math.sqrt(points)
    basis = polynomials(points, min(side, most))
    along = waves @ basis
    missed = np.square(np.abs(waves - along @ basis.T)).sum(axis=1) * (side > most)
    return np.column_stack([np.abs(along) ** 2, missed])


class Spectra:
    """What is needed of a kernel's matrix, times `weights` on both sides, to predict residuals.

    Along the first `between` axes, the polynomials will also be used between the cells' centres. They are
    accurate there only if a tile has clearly fewer of them than it has cells.
    """

    def __init__(self, matrix: Toeplitz, weights: np.ndarray | None, tol: float, between: int = 0) -> None:
        self._between = between
        self.matrix = matrix
        shape = matrix.shape
        density = spectral_density(matrix, tol)
        self._density = _pooled(density, list(shape), shape, np.maximum)
        self._widths = reduce(np.multiply.outer, [np.diff(_bands(n), append=np.pi + 1 / n) for n in shape])
        self._sorted = density.ravel()
        box = np.zeros(shape, np.float32)
        lengths = [scipy.fft.next_fast_len(n + 2, real=True) for n in shape]
        box[matrix.mask] = 1 if weights is None else weights / weights.max()
        power = np.square(np.abs(scipy.fft.rfftn(box, lengths)))
        for axis in range(
            between
        ):  # A mesh's weights were spread by cubic B-splines, which damp short waves.
            frequencies = np.fft.fftfreq(lengths[axis])[: power.shape[axis]]
            np.moveaxis(power, axis, -1)[...] /= np.sinc(frequencies) ** 8
        self._power = _pooled(power, lengths, shape, np.add).astype(float)
        self._power /= self._power.sum()
        self._fill = matrix.size / matrix.mask.size
        self._plain = weights is None

    def value(self, index: float) -> float:
        """About the eigenvalue of this index. Each number of a real transform stands for two."""
        place = len(self._sorted) - 1 - min(int(index / self._fill / 2), len(self._sorted) - 1)
        return float(np.partition(self._sorted, place)[place])

    def cheapest(
        self,
        residual: float,
        last: float,
        nugget: float,
        crowding: float,
        products: float,
        per_unknown: float,
        per_cell: float = 0.0,
    ) -> Choice | None:
        """The quickest tiling that should keep the modes down to the eigenvalue `last` within `residual`.

        That time is for so many `products`, with `per_unknown` seconds more for each unknown, and `per_cell`
        for each cell of one tile. `crowding` is the number of data for each mode.
        """
        shape = self.matrix.shape
        density = self._density + nugget
        # Each band's squared error if it were missed entirely, as a share of what is allowed. The causes are
        # the modes' edges, their own frequencies, and an eigenvalue that the basis does not see.
        edge = _EDGE_FACTOR[(self._between or len(shape)) - 1]
        edge = max(edge, _EDGE_FACTOR[-1] * (1 + min(1.0, crowding / _CROWDED)))
        errors = (edge * density / residual) ** 2 * self._power
        wanted = self._widths * (self._density > last)
        errors += (
            _OWN_FACTOR * (np.minimum(self._density, 2 * last) / residual) ** 2 * wanted / (wanted.sum() or 1)
        )
        unseen = max(residual, last / _UNSEEN)
        errors += np.where(self._density > unseen, self._density / unseen, 0) ** 2 / 2 ** len(shape)
        tried: dict[tuple[int, ...], tuple[float, Choice | None]] = {}

        def cost(levels: tuple[int, ...]) -> float:
            if levels not in tried:
                choice = self._choice(
                    tuple(ladder[i] for ladder, i in zip(ladders, levels, strict=True)), errors
                )
                seconds = choice and choice.set_up + products * choice.product + per_unknown * choice.size
                tried[levels] = (
                    (seconds + per_cell * math.prod(choice.tiling.sides) if choice and seconds else math.inf),
                    choice,
                )
            return tried[levels][0]

        ladders = [_sides(n) for n in shape]
        rungs = range(max(map(len, ladders)))
        best = min((tuple(min(i, len(ladder) - 1) for ladder in ladders) for i in rungs[::2]), key=cost)
        while True:  # walk downhill, one axis at a time
            steps = [
                (*best[:a], best[a] + step, *best[a + 1 :])
                for a, ladder in enumerate(ladders)
                for step in (-1, 1)
                if 0 <= best[a] + step < len(ladder)
            ]
            if cost(step := min(steps, key=cost, default=best)) >= cost(best):
                return tried[best][1]
            best = step

    def _choice(self, sides: tuple[int, ...], errors: np.ndarray) -> Choice | None:
        """The fewest polynomials on such tiles that miss no more than is allowed."""
        shape = self.matrix.shape
        for axis, (n, side) in enumerate(zip(shape, sides, strict=True)):
            most = _MOST_DEGREES[len(shape) - 1]
            if axis < self._between and not (most := min(most, side // 2, int(2 * side**0.5))):
                return None
            errors = np.tensordot(errors, _shares(n, side, most), (0, 0))
        inside = errors[(slice(-1),) * errors.ndim].copy()
        errors[(slice(-1),) * errors.ndim] = 0
        order = np.argsort(inside, axis=None)
        missed = errors.sum() + np.cumsum(inside.ravel()[order])
        if errors.sum() > 1:
            return None
        kept = np.zeros(inside.shape, bool)
        kept.flat[order[min(np.searchsorted(missed, 1.0), len(order) - 1) :]] = True
        tiling = Tiling(shape, sides, kept[tuple(slice(i.max() + 1) for i in np.nonzero(kept))])
        count = int(kept.sum())
        points = math.prod(tiling.periods(self.matrix.reach))
        # Tiles on the mask's edge count in full, and each has a matrix of its own, which is used twice.
        total = math.prod(tiling.counts)
        fill = self._fill
        edge = (
            total * min(fill, 2 * sum(1 / t for t in tiling.counts if t > 1)) if self._plain else total * fill
        )
        tiles = min(total, total * fill + edge / 2)
        halvings = 1 if any(self.matrix.signed) else len(shape)
        frequencies = points / 2**halvings
        if (entries := (frequencies + edge) * count**2) > _MOST_ENTRIES:
            return None
        product = rates.TILE_READ * (entries + edge * count**2) + rates.TILE_FLOP * points * count**2
        product += (
            rates.TILE_POINT * points * count * (1 + max(tiling.counts) / (40 if halvings == 1 else 80))
        )
        set_up = rates.TILE_SET_UP * (entries + edge * tiling.kept.size**2 / 8)
        return Choice(tiling, int(tiles * count), product, set_up, 8 * entries + 200 * points * count)


@lru_cache(maxsize=32)
def _sides(cells: int) -> list[int]:
    """Sides of tiles to try, each about √2 times the last, whose last tile reaches little beyond the box."""
    sides = {1}
    for near in np.sqrt(2) ** np.arange(2, 2 * math.log2(min(cells, _LONGEST_SIDE)) + 1.5):
        counts = range(max(1, math.ceil(cells / near / 1.15)), max(1, int(cells / near * 1.15)) + 1)
        options = {-(-cells // count) for count in counts[:: len(counts) // 16 + 1]}
        sides |= (
            {min(options, key=lambda side: (-cells % side / side > 0.2, abs(math.log(side / near))))}
            if options
            else set()
        )
    return sorted(side for side in sides if cells <= side * _MOST_TILES) or [_LONGEST_SIDE]
