"""The data's columns of K, each as polynomials on the tiles plus a rest near its datum.

A column is smooth away from its datum, so the polynomials miss almost nothing there. The rest is kept on the
tiles within some distance, which is chosen from a few of the columns. So n data need no n × N numbers.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpc_kle.eigen.coarse.background import Background
from hpc_kle.eigen.coarse.mesh_tiles import MeshTiles
from hpc_kle.eigen.coarse.tile_product import continued
from hpc_kle.eigen.coarse.tiles import TileBasis, along_axes, by_tile
from hpc_kle.operator.composite import Weighted
from hpc_kle.operator.toeplitz.matrix import Toeplitz

_SAMPLES = 4  # columns whose rests are computed everywhere
_ALL_KEPT = 2**17  # entries; smaller columns are kept exactly, as that costs little


class Block(NamedTuple):
    """The rests on one used tile: `values` for some `data` at its active `cells`, and F' times those."""

    tile: int
    data: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    restricted: np.ndarray


class Columns(ABC):
    """The columns of K for data at these `places`, which count in cells of the tiled box.

    The methods take the data's `rows` in an array of `coefficients`, which `fit` fills.
    """

    def __init__(self, basis: TileBasis | MeshTiles, places: np.ndarray, size: int) -> None:
        self._basis = basis
        self._places = places
        self._size = size
        tiling = basis.tiling
        self._corners = np.column_stack(np.unravel_index(basis.used, tiling.counts)) * tiling.sides

    @abstractmethod
    def fit(self, out: np.ndarray, rows: np.ndarray) -> None:
        """Write each column's coefficients into its row of `out`."""

    @abstractmethod
    def entries(self, near: np.ndarray) -> int:
        """How many numbers the rests have."""

    @abstractmethod
    def blocks(self, coefficients: np.ndarray, rows: np.ndarray, near: np.ndarray) -> Iterator[Block]:
        """The rests on each tile that is near some data."""

    @abstractmethod
    def _missed(self, datum: int, coefficients: np.ndarray) -> np.ndarray:
        """The squared norm of one column's rest on each used tile."""

    def _distances(self, datum: int) -> np.ndarray:
        """How far each used tile is from a datum, in tiles."""
        offsets = self._places[datum] - self._corners
        sides = np.array(self._basis.tiling.sides)
        return np.linalg.norm(np.maximum(np.maximum(-offsets, offsets - sides + 1), 0) / sides, axis=1)

    def near(self, coefficients: np.ndarray, rows: np.ndarray, allowed: float) -> np.ndarray:
        """For each datum and used tile, whether the rest is kept. A norm of about `allowed` is dropped."""
        count = len(rows)
        if count * self._size <= _ALL_KEPT:
            return np.ones((count, len(self._basis.used)), bool)
        radius = 0.0
        for datum in np.unique(np.linspace(0, count - 1, _SAMPLES).astype(int)):
            distances = self._distances(datum)
            order = np.argsort(-distances, kind="stable")
            too_much = np.cumsum(self._missed(datum, coefficients[rows[datum]])[order]) > allowed**2
            radius = max(radius, distances[order][too_much].max(initial=0.0))
        return np.array([self._distances(datum) <= radius for datum in range(count)])


class GridColumns(Columns):
    """The columns of D K D at `cells` of a grid, where `matrix` is K and `basis` holds D."""

    _basis: TileBasis

    def __init__(self, matrix: Toeplitz, basis: TileBasis, cells: np.ndarray) -> None:
        tiling = basis.tiling
        super().__init__(
            basis, np.column_stack(np.unravel_index(basis.cells[cells], tiling.cover)), len(basis.cells)
        )
        self._factors = np.ones(len(cells)) if basis.scale is None else basis.scale[cells]
        # The table holds every displacement from a cell of the box to a cell of the tiles.
        table = np.pad(
            matrix.table,
            [(n - 1 - c, 0) for n, c in zip(matrix.shape, matrix.centre, strict=True)],
            "reflect",
        )
        for axis, (n, cover, side) in enumerate(zip(matrix.shape, tiling.cover, tiling.sides, strict=True)):
            if cover > n:
                last = np.moveaxis(table, axis, 0)[-2 * side :]
                more = continued(last.reshape(len(last), -1), cover - n, side).reshape(-1, *last.shape[1:])
                table = np.concatenate([table, np.moveaxis(more, 0, axis)], axis)
        self._table = table
        self._starts = np.subtract(matrix.shape, 1) - self._places

    def _window(self, start: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return self._table[tuple(map(slice, start.tolist(), (start + shape).tolist()))]

    def fit(self, out: np.ndarray, rows: np.ndarray) -> None:
        for row, start, factor in zip(rows, self._starts, self._factors, strict=True):
            out[row] = factor * self._basis.coefficients(self._window(start, self._basis.tiling.cover))

    def _rests(self, values: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Rows of `values` on a tile's cells, less the polynomials with these coefficients."""
        kept = self._basis.tiling.kept
        spread = np.zeros((len(values), kept.size))
        spread[:, kept.ravel()] = coefficients
        return values - along_axes(spread, self._basis.bases, kept.shape).reshape(values.shape)

    def _missed(self, datum: int, coefficients: np.ndarray) -> np.ndarray:
        basis = self._basis
        tiling = basis.tiling
        values = by_tile(self._window(self._starts[datum], tiling.cover), tiling.counts, tiling.sides)
        rests = self._rests(values[basis.used] * self._factors[datum], coefficients.reshape(basis.shape))
        return np.vecdot(rests, rests) * (1.0 if basis.scale is None else basis.scale.max() ** 2)

    def entries(self, near: np.ndarray) -> int:
        return int(near.sum(axis=0) @ np.count_nonzero(self._numbers() >= 0, axis=1))

    def _numbers(self) -> np.ndarray:
        """For each used tile, its cells' places among the active ones, and -1 for the inactive ones."""
        basis = self._basis
        tiling = self._basis.tiling
        numbers = np.full(math.prod(tiling.cover), -1, np.int32)
        numbers[basis.cells] = np.arange(len(basis.cells))
        return by_tile(numbers, tiling.counts, tiling.sides)[basis.used]

    def blocks(self, coefficients: np.ndarray, rows: np.ndarray, near: np.ndarray) -> Iterator[Block]:
        basis = self._basis
        tiling = self._basis.tiling
        numbers = self._numbers()
        width = basis.shape[1]
        transposed = [lines.T for lines in basis.bases]
        cut = set(basis.cut.tolist())
        for tile in np.flatnonzero(near.any(axis=0)).tolist():
            data = np.flatnonzero(near[:, tile])
            active = numbers[tile] >= 0
            starts = self._starts[data] + self._corners[tile]
            values = np.array([self._window(start, tiling.sides) for start in starts]).reshape(len(data), -1)
            values *= self._factors[data, None]
            rests = self._rests(values, coefficients[rows[data], tile * width : (tile + 1) * width])
            restricted = np.zeros((len(data), 0))
            if tile in cut:  # on any other tile, the rests are orthogonal to the polynomials
                factors = active * (1.0 if basis.scale is None else basis.scale[numbers[tile]])
                restricted = along_axes(rests * factors**2, transposed, tiling.sides).reshape(len(data), -1)
                restricted = restricted[:, tiling.kept.ravel()]
                rests = (rests * factors)[:, active]
            yield Block(tile, rows[data], numbers[tile, active], rests, restricted)


class MeshColumns(Columns):
    """The columns of `matrix` at `cells` of a mesh, with each row multiplied by its entry in `roots`."""

    _basis: MeshTiles

    def __init__(
        self, matrix: Weighted, roots: np.ndarray, background: Background, basis: MeshTiles, cells: np.ndarray
    ) -> None:
        super().__init__(basis, basis.places[cells] - 0.5, matrix.size)
        self._matrix = matrix
        self._roots = roots
        self._background = background
        self._cells = cells

    def fit(self, out: np.ndarray, rows: np.ndarray) -> None:
        """The polynomials interpolate each column at Gauss points on the tiles, and at all layers."""
        basis = self._basis
        tiling = basis.tiling
        nodes = []
        inverses = []
        for axis, (side, count) in enumerate(zip(tiling.sides, tiling.kept.shape, strict=True)):
            if basis.layered and axis == len(tiling.sides) - 1:
                within = np.arange(side) + 0.5
                inverses.append(basis.bases[axis].T)
            else:
                within = (np.polynomial.legendre.leggauss(count)[0] + 1) * side / 2
                inverses.append(np.linalg.inv(basis.along(axis, within)))
            nodes.append((side * np.arange(tiling.counts[axis])[:, None] + within).ravel())
        scale = self._matrix.scale
        factors = np.ones(len(rows)) if scale is None else scale[self._cells]
        wanted = by_tile(
            np.arange(math.prod(tiling.counts) * tiling.kept.size), tiling.counts, tiling.kept.shape
        )
        wanted = wanted[np.ix_(basis.used, np.flatnonzero(tiling.kept))].ravel()
        for row, place, factor in zip(rows, basis.places[self._cells], factors, strict=True):
            values = self._background.covariances([along - x for along, x in zip(nodes, place, strict=True)])
            out[row] = factor * along_axes(values, inverses, values.shape).ravel()[wanted]

    def _true(self, data: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self._matrix.entries(self._cells[data], cells) * self._roots[cells]

    def _missed(self, datum: int, coefficients: np.ndarray) -> np.ndarray:
        rest = self._true(np.array([datum]), np.arange(self._size))[0] - self._basis.lift(coefficients)
        return np.bincount(self._basis.tile_of, rest**2)

    def entries(self, near: np.ndarray) -> int:
        return int(near.sum(axis=0) @ np.bincount(self._basis.tile_of))

    def blocks(self, coefficients: np.ndarray, rows: np.ndarray, near: np.ndarray) -> Iterator[Block]:
        width = self._basis.shape[1]
        for tile in np.flatnonzero(near.any(axis=0)).tolist():
            data = np.flatnonzero(near[:, tile])
            cells = self._basis.members[tile]
            polynomials = self._basis.rows(cells)
            rests = self._true(data, cells)
            rests -= coefficients[rows[data], tile * width : (tile + 1) * width] @ polynomials.T
            yield Block(tile, rows[data], cells, rests, rests @ polynomials)
