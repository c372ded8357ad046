"""Covariance matrices made from a kernel's: scaled, with a nugget, and side by side in zones."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from hpc_kle.operator.matrix import Matrix, Operator
from hpc_kle.operator.multipole.matrix import MeshMatrix
from hpc_kle.operator.toeplitz.matrix import Toeplitz, Untabulated
from hpc_kle.runtime.team import Team


class FunctionOperator:
    """An `Operator` for a matrix, from the function that multiplies by it."""

    def __init__(self, matrix: Matrix, multiply: Callable[[np.ndarray, np.ndarray], None]) -> None:
        self.size = matrix.size
        self.roots = matrix.roots
        self._matrix = matrix
        self._multiply = multiply

    @property
    def trace(self) -> float:
        return self._matrix.trace  # with data this is costly, and most products do not need it

    def __call__(self, vectors: np.ndarray, out: np.ndarray) -> None:
        self._multiply(vectors, out)


class Weighted(Matrix):
    """D (unit · C + nugget · I) D, where C has a diagonal of 1 and D holds `scale`, if there is one."""

    def __init__(
        self,
        inner: Toeplitz | Untabulated | MeshMatrix,
        unit: float,
        nugget: float,
        scale: np.ndarray | None = None,
    ) -> None:
        if scale is not None and scale.min() == scale.max():  # C keeps its structure for the reductions
            unit = unit * scale[0] ** 2
            nugget = nugget * scale[0] ** 2
            scale = None
        self.inner = inner
        self.unit = unit
        self.nugget = nugget
        self.scale = scale
        self.size = inner.size
        self.seconds = inner.seconds
        self.memory = inner.memory + 32 * inner.size
        self.trace = (unit + nugget) * (self.size if scale is None else float(scale @ scale))
        self.precision = inner.precision
        self.set_up = inner.set_up
        self.approximate = isinstance(inner, MeshMatrix)

    @property
    def lowest(self) -> float:
        largest = self.unit * (1.0 if self.scale is None else float(self.scale.max()) ** 2)
        return largest and largest * self.inner.lowest

    def diagonal(self) -> np.ndarray:
        return (self.unit + self.nugget) * (np.ones(self.size) if self.scale is None else self.scale**2)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = self.inner.entries(rows, columns)
        if self.unit != 1:
            block *= self.unit
        if self.nugget:
            block[rows[:, None] == columns] += self.nugget
        if self.scale is not None:
            block *= self.scale[rows, None] * self.scale[columns]
        return block

    def operator(self, team: Team) -> Operator:
        if isinstance(self.inner, Toeplitz):
            product = self.inner.with_nugget(self.unit, self.nugget).operator(team)
        else:
            correlate = self.inner.operator(team)

            def multiply(vectors: np.ndarray, out: np.ndarray) -> None:
                own = self.nugget * vectors if self.nugget else 0.0
                correlate(vectors, out)
                out *= self.unit
                out += own

            product = FunctionOperator(self, multiply)
        return product if self.scale is None else _scaled(self, product, self.scale)


def _scaled(matrix: Matrix, product: Operator, factors: np.ndarray) -> Operator:
    """The operator of `matrix`, which is D A D, from that of A. The diagonal matrix D holds `factors`."""

    def multiply(vectors: np.ndarray, out: np.ndarray) -> None:
        product(np.multiply(vectors, factors, out=out), out)
        out *= factors

    return FunctionOperator(matrix, multiply)


class ByVolume(Matrix):
    """√W K √W, where W holds the `weights` of unequal cells. Its eigenvectors are √W u, where K W u = λ u."""

    roots: np.ndarray

    def __init__(self, inner: Matrix, weights: np.ndarray) -> None:
        self.inner = inner
        self.made_of = [inner]
        self.roots = np.sqrt(weights)
        self.size = inner.size
        self.seconds = inner.seconds
        self.memory = inner.memory + 16 * inner.size
        self.set_up = inner.set_up
        self.precision = inner.precision
        self.removed = inner.removed
        self.approximate = inner.approximate

    @cached_property
    def trace(self) -> float:  # type: ignore[override]
        return float(self.diagonal().sum())

    @property
    def noise(self) -> float:  # type: ignore[override]
        return self.inner.noise * float(self.roots.max())

    @property
    def lowest(self) -> float:
        return self.inner.lowest * float(self.roots.max()) ** 2

    def mean_variance(self) -> float:
        cells = np.unique(np.linspace(0, self.size - 1, 128).astype(int))
        return max(0.0, float(self.entries(cells, cells).diagonal().mean()))

    def diagonal(self) -> np.ndarray:
        return self.roots**2 * self.inner.diagonal()

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.inner.entries(rows, columns) * self.roots[rows, None] * self.roots[columns]

    def direct_sums(self, vectors: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self.inner.direct_sums(vectors * self.roots, cells) * self.roots[cells]

    def operator(self, team: Team) -> Operator:
        return _scaled(self, self.inner.operator(team), self.roots)


def stationary_parts(matrix: Matrix) -> list[Weighted]:
    """The kernels' matrices that a matrix is built from. Its spectrum can be guessed from theirs."""
    if isinstance(matrix, Weighted):
        return [matrix]
    return [part for inner in matrix.made_of for part in stationary_parts(inner)]


def unweighted(matrix: Matrix) -> Matrix:
    """The covariance itself, without the weights of a mesh's cells."""
    return matrix.inner if isinstance(matrix, ByVolume) else matrix


def peeled(matrix: Matrix) -> tuple[Matrix, float, float]:
    """Write a matrix as  unit · C + nugget · I,  and return C, unit and nugget, in that order."""
    if isinstance(matrix, Weighted) and matrix.scale is None:
        return matrix.inner, matrix.unit, matrix.nugget
    return matrix, 1.0, 0.0


class Zoned(Matrix):
    """Independent zones: `parts[i]` is the block on the cells `members[i]`, and all else is 0."""

    def __init__(self, parts: Sequence[Matrix], members: Sequence[np.ndarray]) -> None:
        self.parts = parts
        self.made_of = parts
        self.members = members
        self.size = sum(part.size for part in parts)
        self.trace = sum(part.trace for part in parts)
        self.seconds = sum(part.seconds for part in parts)
        self.memory = sum(part.memory for part in parts)
        self.precision = max(part.precision for part in parts)
        self.set_up = sum(part.set_up for part in parts)
        self.approximate = parts[0].approximate
        self._zone, self._place = np.empty((2, self.size), np.int32)
        for zone, cells in enumerate(members):
            self._zone[cells] = zone
            self._place[cells] = np.arange(len(cells))

    def diagonal(self) -> np.ndarray:
        diagonal = np.empty(self.size)
        for part, cells in zip(self.parts, self.members, strict=True):
            diagonal[cells] = part.diagonal()
        return diagonal

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = np.zeros((len(rows), len(columns)))
        row_zones = self._zone[rows]
        column_zones = self._zone[columns]
        for zone in np.unique(row_zones):
            i = row_zones == zone
            j = column_zones == zone
            block[np.ix_(i, j)] = self.parts[zone].entries(self._place[rows[i]], self._place[columns[j]])
        return block

    def direct_sums(self, vectors: np.ndarray, cells: np.ndarray) -> np.ndarray:
        sums = np.empty((len(vectors), len(cells)))
        zones = self._zone[cells]
        for zone in np.unique(zones):
            own = vectors[:, self.members[zone]]
            sums[:, zones == zone] = self.parts[zone].direct_sums(own, self._place[cells[zones == zone]])
        return sums

    def operator(self, team: Team) -> Operator:
        products = [part.operator(team) for part in self.parts]

        def multiply(vectors: np.ndarray, out: np.ndarray) -> None:
            for product, cells in zip(products, self.members, strict=True):
                part = vectors.take(cells, axis=1)
                product(part, part)
                out[:, cells] = part

        return FunctionOperator(self, multiply)
