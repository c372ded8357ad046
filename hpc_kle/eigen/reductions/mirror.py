"""Reduction by mirror symmetry.

Where kernel and mask are both even along an axis, K commutes with the reflection, and splits into a block
for the even vectors and one for the odd. With s such axes there are 2^s sectors. Two sectors that an
exchange of axes turns into each other, as on a square, are solved once. For one axis, see
Cantoni and Butler, Linear Algebra Appl. 13 (1976), 275-288.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from hpc_kle.eigen.reductions.merging import Merged, in_order
from hpc_kle.eigen.routes import Context, Goal, Planner, Route
from hpc_kle.eigen.solvers import dense
from hpc_kle.modes import Basis, Modes, Vectors, as_rows, stays_compact
from hpc_kle.operator.matrix import Matrix
from hpc_kle.operator.toeplitz.matrix import Toeplitz

_CACHED = 2**16  # cells that are unfolded at a time

# Splitting pays where it saves more than setting up the sectors costs. The limits were chosen by trial.
_LEAST_DENSE_CELLS = 130  # where the sectors are solved by LAPACK
_DENSE_SECTOR = 75  # a sector of up to this many cells is solved by LAPACK
_WORK_PER_SECTOR = 3e4  # in the units of `_pays`, where they are solved by block Lanczos
_WORK_IF_ALIKE = 9e3  # the same for all sectors together, where most of them are copies of one


def mirror_axes(matrix: Toeplitz) -> list[int]:
    """The axes along which a matrix can be split. A sector is not split again."""
    return [
        axis
        for axis, n in enumerate(matrix.shape)
        if n > 1
        and not (matrix.signed[axis] or any(matrix.parity))
        and np.array_equal(matrix.mask, np.flip(matrix.mask, axis))
    ]


def sector(matrix: Toeplitz, parity: tuple[int, ...]) -> Toeplitz:
    """The block of an unsplit matrix for the vectors of this parity. An odd vector is 0 on the mirror."""
    half = tuple(slice((n + (p < 0)) // 2 if p else 0, n) for n, p in zip(matrix.shape, parity, strict=True))
    return replace(matrix, mask=matrix.mask[half], parity=parity)


class _Copy(NamedTuple):
    """A sector, as the solved one of `parity` with its axes put in this `order`."""

    parity: tuple[int, ...]
    order: tuple[int, ...]


def _pays(matrix: Toeplitz, axes: list[int], count: int) -> bool:
    size = matrix.size
    sectors = 2 ** len(axes)
    if dense.pays(size, count) or size <= _DENSE_SECTOR * sectors:
        return size > _LEAST_DENSE_CELLS
    alike = len(axes) > 1 and matrix.exchangeable(*axes[:2])
    work = size * (count + 1) * (1 + count / 30)  # products, and orthogonalisation
    return work > (_WORK_IF_ALIKE if alike else _WORK_PER_SECTOR * sectors)


def plan(matrix: Matrix, goal: Goal, planner: Planner) -> Route | None:
    """The reduction, where the kernel and the mask are both even along some axis."""
    if isinstance(matrix, Toeplitz) and (axes := mirror_axes(matrix)) and _pays(matrix, axes, goal.pairs):
        return route(matrix, axes, goal, planner)
    return None


def route(matrix: Toeplitz, axes: list[int], goal: Goal, planner: Planner) -> Route:
    """The route that splits `matrix` along these axes."""
    ndim = len(matrix.shape)
    copies = []
    shares = {}
    parts = []
    halves = 0
    exchanges = [pair for pair in itertools.combinations(axes, 2) if matrix.exchangeable(*pair)]
    for wanted in itertools.product(*[(1, -1) if axis in axes else (0,) for axis in range(ndim)]):
        parity = list(wanted)
        order = list(range(ndim))
        for a, b in exchanges:  # sorts the even axes to the front
            if parity[a] < parity[b]:
                parity[a], parity[b], order[a], order[b] = parity[b], parity[a], order[b], order[a]
        copy = _Copy(tuple(parity), tuple(np.argsort(order)))
        part = sector(matrix, tuple(parity))
        copies += [copy] if part.size else []
        if part.size and copy.parity not in shares:
            shares[copy.parity] = share = min(part.size, goal.pairs * part.size // matrix.size + 1)
            parts.append(planner(part, goal._replace(pairs=share)))
            halves += share * part.size
    # The sectors' bases are given up before any full-length vectors are allocated.
    compact = 8 * (halves + goal.pairs**2) if stays_compact(goal.pairs, matrix.size) else None
    memory = max(sum(part.memory for part in parts), compact or 8 * (goal.pairs * matrix.size + halves))
    start = partial(Mirror, matrix, copies, shares, parts)
    return Route("mirror", start, memory, sum(part.seconds for part in parts), tuple(parts), compact=compact)


class Mirror:
    """Merges the eigenpairs of the sectors, and lifts them to the full box."""

    def __init__(
        self, matrix: Toeplitz, copies: list[_Copy], shares: dict, parts: list[Route], context: Context
    ) -> None:
        self.size = matrix.size
        self._matrix = matrix
        self._copies = copies
        self._context = context
        solvers = []
        known = []
        for share, part in zip(shares.values(), parts, strict=True):
            solvers.append(part.start(context))
            known.append(solvers[-1].values(share))
            context.accuracy = replace(context.accuracy, scale=context.accuracy.top(known[-1]))
        self._merged = Merged(solvers, known, [list(shares).index(copy.parity) for copy in copies])

    @property
    def route(self) -> str:
        return f"mirror > {self._merged.names()}"

    def values(self, count: int) -> np.ndarray:
        return self._merged.values(count)

    def vectors(self, count: int) -> tuple[Vectors, np.ndarray]:
        numbers, places, found, errors = zip(*self._merged.vectors(count), strict=True)
        residuals = np.concatenate(errors)[np.argsort(np.concatenate(places))]
        sectors = [(self._copies[number], modes) for number, modes in zip(numbers, found, strict=True)]
        compact = in_order(_Sectors(self._matrix, sectors), places)
        with self._context.tally.timing("eigenvectors"):
            return compact if stays_compact(count, self.size) else as_rows(compact), residuals


class _Sectors(Basis):
    """The modes of the sectors, side by side, as vectors on the full box.

    The s mirrors cut the box into 2^s corners. Once those are flipped onto the upper one, a Hadamard matrix
    turns a vector's values on the corners into its even and odd parts, and back.
    """

    def __init__(self, matrix: Toeplitz, sectors: Sequence[tuple[_Copy, Modes]]) -> None:
        self._box = matrix.shape
        self._mask = None if matrix.mask.all() else matrix.mask
        mirrored = [p != 0 for p in sectors[0][0].parity]
        signs = list(itertools.product(*[(1, -1) if has_mirror else (0,) for has_mirror in mirrored]))
        self._half = [
            (n + 1) // 2 if has_mirror else n for n, has_mirror in zip(self._box, mirrored, strict=True)
        ]
        self._hadamard = scipy.linalg.hadamard(len(signs)) / math.sqrt(len(signs))
        # Cells on a mirror belong to the upper corner alone, and to the even part alone.
        self._on_mirror = [axis for axis, n in enumerate(self._box) if mirrored[axis] and n % 2]
        self._corners: list[
            tuple[Any, Any]
        ] = []  # the index of each in the box, and in the array of all corners
        for number, sign in enumerate(signs):
            axes = list(zip(self._box, sign, strict=True))
            in_box = [slice(n // 2 - 1, None, -1) if p < 0 else slice(n // 2 * p, None) for n, p in axes]
            flipped = [slice(n % 2 if p < 0 else 0, None) for n, p in axes]
            self._corners.append(((slice(None), *in_box), (slice(None), number, *flipped)))
        self._sectors = []
        done = 0
        for (parity, order), modes in sectors:
            _, index = self._corners[signs.index(tuple(np.take(parity, order).tolist()))]
            mask = sector(matrix, parity).mask
            columns = slice(done, done := done + modes.shape[1])
            self._sectors.append((index, (0, *np.argsort(order) + 1), mask, columns, modes))
        self.shape = matrix.size, done

    def _batches(self, count: int) -> Iterator[tuple[slice, np.ndarray]]:
        """A few rows at a time, with an array for their corners. That starts as zeros, and is reused."""
        step = min(count, _CACHED // math.prod(self._box) + 1) or 1
        corners = np.zeros((step, len(self._corners), *self._half))
        for first in range(0, count, step):
            yield slice(first, first + step), corners[: count - first]

    def _mixed(self, corners: np.ndarray) -> np.ndarray:
        mixed = (self._hadamard @ corners.reshape(*corners.shape[:2], -1)).reshape(corners.shape)
        for axis in self._on_mirror:
            np.moveaxis(mixed, axis + 2, 0)[0] *= math.sqrt(2)
        return mixed

    def add_to(self, fields: np.ndarray, weights: np.ndarray, *, repeatable: bool = False) -> None:
        halves = []
        for *_, columns, modes in self._sectors:
            halves.append(np.zeros((len(fields), modes.shape[0])))
            modes.add_to(halves[-1], weights[:, columns], repeatable=repeatable)
        for some, parts in self._batches(len(fields)):
            for (index, order, mask, *_), half in zip(self._sectors, halves, strict=True):
                if self._mask is None:
                    parts[index].transpose(order)[...] = half[some].reshape(-1, *mask.shape)
                else:
                    parts[index].transpose(order)[:, mask] = half[some]
            corners = self._mixed(parts)
            shape = (len(parts), *self._box)
            boxes = fields[some].reshape(shape) if self._mask is None else np.zeros(shape)
            for in_box, index in self._corners:
                boxes[in_box] += corners[index]
            if self._mask is not None:
                fields[some] += boxes[:, self._mask]

    def project(self, fields: np.ndarray, *, repeatable: bool = False) -> np.ndarray:
        halves = [np.empty((len(fields), modes.shape[0])) for *_, modes in self._sectors]
        for some, corners in self._batches(len(fields)):
            if self._mask is None:
                boxes = fields[some].reshape(-1, *self._box)
            else:
                boxes = np.zeros((len(corners), *self._box))
                boxes[:, self._mask] = fields[some]
            for in_box, index in self._corners:
                corners[index] = boxes[in_box]
            parts = self._mixed(corners)
            for (index, order, mask, *_), half in zip(self._sectors, halves, strict=True):
                if self._mask is None:
                    half[some].reshape(-1, *mask.shape)[...] = parts[index].transpose(order)
                else:
                    half[some] = parts[index].transpose(order)[:, mask]
        pairs = zip(self._sectors, halves, strict=True)
        return np.hstack([modes.project(half, repeatable=repeatable) for (*_, modes), half in pairs])
