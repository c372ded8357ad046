"""The polynomials of a background grid's tiles, at the centres of a mesh's cells."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from hpc_kle.eigen.coarse.tiles import Tiling, gram_roots

_CACHED = 2**16  # About this many of the polynomials' values are used at a time.
_SHORTEST_RUN = 8
_LONGEST_RUN = 128


class MeshTiles:
    """F = D Φ, as `TileBasis` has it for a grid. `places` and `layered` are those of the `Background`.

    For products, the cells of one tile and one layer are put in runs of equal length. Each run is then a
    small matrix product with the first axis's polynomials, and a sum over those of the other axes.
    """

    def __init__(
        self,
        tiling: Tiling,
        places: np.ndarray,
        layered: bool,
        scale: np.ndarray | None,
        bases: list[np.ndarray] | None = None,
    ) -> None:
        self.tiling = tiling
        self.places = places
        self.layered = layered
        self.scale = scale
        self.bases = bases or tiling.bases
        self._free = len(tiling.shape) - layered
        indices = places.astype(np.intp)
        tiles = np.ravel_multi_index(tuple((indices // tiling.sides).T), tiling.counts)
        occupied = np.bincount(tiles, None if scale is None else scale) > 0
        self.used = np.flatnonzero(occupied)
        self.cut = np.arange(len(self.used))
        self.shape = (len(self.used), int(tiling.kept.sum()))
        # A cell in no used tile has a scale of 0, so any tile will do for it.
        self.tile_of = np.maximum(np.cumsum(occupied) - 1, 0)[tiles]
        self._layers = self.bases[-1] if layered else np.ones((1, 1))
        self._layer_of = indices[:, -1] % len(self._layers)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.tiling, self.places, self.layered, self.scale, self.bases)

    def stored(self) -> dict[str, Any]:
        """What a file holds beside the polynomials."""
        return {"kind": "mesh", "places": self.places, "layered": self.layered, "shape": self.tiling.shape}

    def along(self, axis: int, places: np.ndarray) -> np.ndarray:
        """The polynomials (places, degree) of one axis, at these places along it."""
        side, count = self.bases[axis].shape
        return legvander(places % side * (2 / side) - 1, count - 1) @ self._series(axis)

    def _series(self, axis: int) -> np.ndarray:
        """One axis's polynomials as Legendre series, in columns."""
        side, count = self.bases[axis].shape
        return np.linalg.lstsq(legvander((2 * np.arange(side) + 1) / side - 1, count - 1), self.bases[axis])[
            0
        ]

    def duals(self) -> list[np.ndarray]:
        """For each axis, the weights over three tiles that give the middle one's coefficients of a function.

        A mesh's cells straddle the tiles' edges, so sums over them are accurate only for functions that do
        not jump there. So the polynomials of two neighbouring tiles are each changed, as little as can be,
        until they agree at the edge.
        """
        duals = list(self.bases)
        for axis in range(self._free):
            lines = self.bases[axis]
            if lines.shape[1] > 2 and self.tiling.counts[axis] > 1:
                left, right = (legvander(np.array([-1.0, 1.0]), lines.shape[1] - 1) @ self._series(axis))[
                    :, None
                ]
                at_left, at_right = np.hsplit(np.linalg.pinv(np.vstack([left, right])) / 2, 2)
                own = np.eye(lines.shape[1]) - at_left @ left - at_right @ right
                duals[axis] = np.vstack([lines @ each.T for each in (at_left @ right, own, at_right @ left)])
        return duals

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The cells of each used tile."""
        return np.split(np.argsort(self.tile_of, kind="stable"), np.cumsum(np.bincount(self.tile_of))[:-1])

    def rows(self, cells: np.ndarray) -> np.ndarray:
        """The rows of F at these cells, without the zeros outside each one's own tile."""
        _, slots, first, others = self._runs
        runs, within = np.divmod(slots[cells], first.shape[2])
        kept = self.tiling.kept.reshape(first.shape[1], others.shape[1], -1)
        i, j, k = np.nonzero(kept)
        values = first[runs, :, within][:, i] * others[runs, :, within][:, j]
        return values * self._layers[:, k][self._layer_of[cells]] if self.layered else values

    def row(self, cell: int) -> tuple[int, np.ndarray]:
        """F's row for a cell: the place of its tile's first coefficient, and the values."""
        return int(self.tile_of[cell]) * self.shape[1], self.rows(np.array([cell]))[0]

    @cached_property
    def roots(self) -> np.ndarray:
        """W on each used tile, where F' F = W W'."""
        return gram_roots(np.array([(rows := self.rows(cells)).T @ rows for cells in self.members]))

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each run's tile and layer as one number, each cell's slot, and the polynomials' values in the runs.

        Those are two arrays (runs, degree, slot): one for the first axis, which includes D, and one for the
        products of the other axes that have no layers.
        """
        groups = self.tile_of * len(self._layers) + self._layer_of
        counts = np.bincount(groups)
        length = (
            int(np.clip(len(groups) / np.count_nonzero(counts) / 24, 1, _LONGEST_RUN // 8)) * _SHORTEST_RUN
        )
        runs = -(-counts // length)
        order = np.argsort(groups, kind="stable")
        gaps = length * (np.cumsum(runs) - runs) - (np.cumsum(counts) - counts)
        slots = np.empty(len(groups), np.intp)
        slots[order] = np.arange(len(groups)) + gaps[groups[order]]

        def in_runs(values: np.ndarray | float) -> np.ndarray:
            padded = np.zeros(length * runs.sum())
            padded[slots] = values
            return padded.reshape(-1, length)

        first, *later = (self.along(axis, in_runs(self.places[:, axis])).mT for axis in range(self._free))
        others = np.ones((len(first), 1, length))
        for values in later:
            others = np.multiply(others[:, :, None], values[:, None], order="C").reshape(
                len(first), -1, length
            )
        first = np.ascontiguousarray(first * in_runs(1.0 if self.scale is None else self.scale)[:, None])
        return np.repeat(np.arange(len(runs)), runs), slots, first, others

    def _batches(self) -> list[slice]:
        _, _, first, others = self._runs
        step = _CACHED // (first[0].size + others[0].size) + 1
        return [slice(start, start + step) for start in range(0, len(first), step)]

    def lift(self, coefficients: np.ndarray) -> np.ndarray:
        """F c, for one vector."""
        groups, slots, first, others = self._runs
        full = np.zeros((len(self.used), self.tiling.kept.size))
        full[:, self.tiling.kept.ravel()] = coefficients.reshape(self.shape)
        in_layers = self._layers @ full.reshape(len(full), -1, self._layers.shape[1]).mT
        matrices = in_layers.reshape(-1, first.shape[1], others.shape[1]).mT
        values = np.empty((len(first), first.shape[2]))
        for some in self._batches():
            np.einsum("rjs,rjs->rs", matrices[groups[some]] @ first[some], others[some], out=values[some])
        return values.ravel()[slots]

    def restrict(self, vector: np.ndarray) -> np.ndarray:
        """F' v, for one vector."""
        groups, slots, first, others = self._runs
        values = np.zeros((len(first), 1, first.shape[2]))
        values.ravel()[slots] = vector
        sums = np.empty((len(first), first.shape[1], others.shape[1]))
        for some in self._batches():
            np.matmul(first[some], (others[some] * values[some]).mT, out=sums[some])
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        in_layers = np.zeros((len(self.used) * len(self._layers), math.prod(sums.shape[1:])))
        in_layers[groups[starts]] = np.add.reduceat(sums.reshape(len(sums), -1), starts)
        full = in_layers.reshape(len(self.used), len(self._layers), -1).mT @ self._layers
        return full.reshape(len(full), -1)[:, self.tiling.kept.ravel()].ravel()
