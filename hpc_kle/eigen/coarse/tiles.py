"""A coarse basis for smooth vectors: orthonormal polynomials on the tiles of a box."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

_CACHED = 2**15  # cells that are lifted at a time


@lru_cache(maxsize=256)
def polynomials(cells: int, count: int) -> np.ndarray:
    """The first discrete Legendre polynomials on so many cells, as orthonormal columns."""
    values = np.linalg.qr(
        np.polynomial.legendre.legvander((2 * np.arange(cells) + 1) / cells - 1, count - 1)
    )[0]
    values = (values + values[::-1] * (-1.0) ** np.arange(count)) / 2  # exactly even or odd
    values.flags.writeable = False  # every solve of the process shares them
    return values


@dataclass(frozen=True, eq=False)
class Tiling:
    """Tiles of `sides` cells that cover a box of `shape`, each with the same products of polynomials, Φ.

    `kept[i, j, ...]` says whether the product of degree i along the first axis, j along the second and so on
    is among them. The last tile along an axis may reach beyond the box.
    """

    shape: tuple[int, ...]
    sides: tuple[int, ...]
    kept: np.ndarray

    @property
    def counts(self) -> tuple[int, ...]:
        """The tiles along each axis."""
        return tuple(-(-n // side) for n, side in zip(self.shape, self.sides, strict=True))

    @property
    def cover(self) -> tuple[int, ...]:
        """The cells of all the tiles along each axis."""
        return tuple(count * side for count, side in zip(self.counts, self.sides, strict=True))

    @property
    def bases(self) -> list[np.ndarray]:
        """Each axis's polynomials."""
        return [polynomials(side, count) for side, count in zip(self.sides, self.kept.shape, strict=True)]

    def periods(self, reach: tuple[int, ...]) -> list[int]:
        """The periods of the transforms over the tiles, for a kernel that is 0 beyond `reach` cells."""
        axes = zip(self.counts, reach, self.sides, strict=True)
        return [t + min(t - 1, -(-r // side)) for t, r, side in axes]


class TileBasis:
    """F = D Φ on the active cells, where D holds `scale`. Its columns are those of the tiles in `used`.

    F' F = W W' is block diagonal. It is the identity but on the tiles in `cut`, whose W are `roots`.
    """

    def __init__(
        self,
        tiling: Tiling,
        mask: np.ndarray,
        scale: np.ndarray | None,
        bases: list[np.ndarray] | None = None,
    ) -> None:
        self.tiling = tiling
        self.mask = mask
        self.scale = scale
        self.bases = bases or tiling.bases
        self.cells = np.ravel_multi_index(np.nonzero(mask), tiling.cover)

        weights = self._weights()
        self.used = np.flatnonzero(weights.any(axis=1))
        self.cut = np.flatnonzero((weights != 1).any(axis=1)[self.used])
        self.shape = len(self.used), int(tiling.kept.sum())
        # Where each coefficient stands in an array with the axes (tile, degree, tile, degree, ...).
        self._spread = [n for pair in zip(tiling.counts, tiling.kept.shape, strict=True) for n in pair]
        places = by_tile(np.arange(math.prod(self._spread)), tiling.counts, tiling.kept.shape)
        self._places = places[np.ix_(self.used, np.flatnonzero(tiling.kept))].ravel()

    def _weights(self) -> np.ndarray:
        """D² on each tile's cells, with 0 at the inactive ones."""
        weights = np.zeros(math.prod(self.tiling.cover), bool if self.scale is None else float)
        weights[self.cells] = 1 if self.scale is None else self.scale**2
        return by_tile(weights, self.tiling.counts, self.tiling.sides)

    def stored(self) -> dict[str, Any]:
        """What a file holds beside the polynomials."""
        return {"mask": self.mask}

    @cached_property
    def _active(self) -> np.ndarray:
        """Which cells are active, with a row for each place of a tile along the first axis."""
        active = np.zeros(math.prod(self.tiling.cover), bool)
        active[self.cells] = True
        return active.reshape(self.tiling.counts[0], -1)

    @cached_property
    def roots(self) -> np.ndarray:
        """W on each of the tiles in `cut`."""
        weights = self._weights()[self.used[self.cut]]
        kept = self.tiling.kept
        degrees = np.nonzero(self.tiling.kept)
        pairs = np.ravel_multi_index(
            [i[:, None] * n + i for i, n in zip(degrees, kept.shape, strict=True)], np.square(kept.shape)
        )
        roots = np.empty((len(weights), *pairs.shape))
        step = 2**21 // kept.size**2 + 1
        for some in (slice(first, first + step) for first in range(0, len(weights), step)):
            grams = weights[some].astype(float).reshape(-1, *self.tiling.sides)
            for basis in self.bases:
                grams = np.tensordot(
                    grams, (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1), (1, 0)
                )
            roots[some] = gram_roots(grams.reshape(len(grams), -1)[:, pairs])
        return roots

    def lift(self, coefficients: np.ndarray) -> np.ndarray:
        """F c, for one vector."""
        x = np.zeros(math.prod(self._spread))
        x[self._places] = coefficients.ravel()
        after = 1
        for axis in range(len(self.bases) - 1, 0, -1):
            basis = self.bases[axis]
            x = (
                x.reshape(-1, basis.shape[1]) @ basis.T
                if after == 1
                else basis @ x.reshape(-1, basis.shape[1], after)
            )
            after *= self.tiling.cover[axis]
        # The first axis comes last, a few tiles at a time, so that their cells are gathered from the cache.
        x = x.reshape(self.tiling.counts[0], -1, after)
        basis = self.bases[0]
        out = np.empty(len(self.cells))
        step = _CACHED // self._active.shape[1] + 1
        done = 0
        for tiles in (slice(first, first + step) for first in range(0, len(x), step)):
            values = (basis @ x[tiles]).ravel()[self._active[tiles].ravel()]
            out[done : done + len(values)] = values
            done += len(values)
        return out if self.scale is None else np.multiply(out, self.scale, out=out)

    def restrict(self, vector: np.ndarray) -> np.ndarray:
        """F' v, for one vector."""
        box = np.zeros(self._active.size)
        box[self._active.ravel()] = vector if self.scale is None else vector * self.scale
        return self.coefficients(box.reshape(self.tiling.cover))

    def coefficients(self, box: np.ndarray) -> np.ndarray:
        """Φ' x on the used tiles, for values on the cells of all tiles. `box` is not copied."""
        first, *others = self.bases
        cover = self.tiling.cover
        lines = box.reshape(-1, len(first), *cover[1:] or [1])
        x = np.moveaxis(first.T @ np.moveaxis(lines, 1, -2), -2, 1)
        return along_axes(x, [basis.T for basis in others], cover[1:]).ravel()[self._places]

    def row(self, cell: int) -> tuple[int, np.ndarray]:
        """F's row for an active cell: the place of its tile's first coefficient, and the values."""
        tiles, within = np.divmod(np.unravel_index(self.cells[cell], self.tiling.cover), self.tiling.sides)
        if (tile := np.ravel_multi_index(tuple(tiles), self.tiling.counts)) not in self.used:
            return 0, np.zeros(self.shape[1])  # the scale is 0 on all of this tile
        values = reduce(np.multiply.outer, [lines[i] for lines, i in zip(self.bases, within, strict=True)])
        factor = 1.0 if self.scale is None else self.scale[cell]
        return int(np.searchsorted(self.used, tile)) * self.shape[1], factor * values[self.tiling.kept]


def gram_roots(grams: np.ndarray) -> np.ndarray:
    """The Cholesky factor of each tile's F' F."""
    # A tile with few active cells has a singular matrix. A tiny multiple of I makes it definite.
    floor = 2e-16 * grams.shape[1] * np.einsum("tii->ti", grams).max(axis=1)
    return np.linalg.cholesky(grams + floor[:, None, None] * np.eye(grams.shape[1]))


def along_axes(x: np.ndarray, matrices: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Multiply each tile by a matrix along each axis. `x` ends in axes of this `shape`, in C order."""
    after = math.prod(shape)
    for matrix, length in zip(matrices, shape, strict=True):
        after //= length
        side = matrix.shape[1]
        x = x.reshape(-1, side) @ matrix.T if after == 1 else matrix @ x.reshape(-1, side, after)
    return x


def by_tile(box: np.ndarray, counts: tuple[int, ...], sides: tuple[int, ...]) -> np.ndarray:
    """A flat box as a row for each tile."""
    split = box.reshape([n for pair in zip(counts, sides, strict=True) for n in pair])
    return split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2)).reshape(math.prod(counts), -1)
