"""A covariance matrix in a coarse basis.

Each stationary part of K is close to F C F', with F and C from a tiling. Data add Y' M Y, where the rows of Y
are the data's columns of K, and M comes from kriging. Those rows have cusps, so they are written as A F' + Q,
with a sparse rest Q. Then K ≈ X J X' + shift · I, with X = [F, Q'] and J = diag(C, 0) + [A, I]' M [A, I].

With any root X' X = V V', the small matrix V' J V + shift · I has the same eigenvalues. Its eigenvector y
gives the long one as a multiple of X J V y. So no long vector needs to be formed or orthogonalised.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from hpc_kle import runtime
from hpc_kle.eigen.coarse.basis import CoarseBasis, Rests, Tiled, tiled_zones
from hpc_kle.eigen.coarse.tiles import Tiling
from hpc_kle.eigen.coarse.zones import CoarseZone, common_nugget
from hpc_kle.eigen.routes import UnresolvedError
from hpc_kle.operator.composite import unweighted
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.operator.kriging import Kriging
from hpc_kle.operator.matrix import Matrix, Operator
from hpc_kle.runtime.resources import ALWAYS_FITS, available_memory
from hpc_kle.runtime.team import Team

_BATCH = 8  # vectors in one product
_CHUNK = 2**21  # entries of a temporary array
_RIDGE = 1e-3  # of the largest entry in a tile's Gram matrix; chosen by trial


def _by_tile(zone: Tiled, rows: np.ndarray) -> np.ndarray:
    """A zone's entries of short rows, as a view (tiles, rows, polynomials)."""
    return rows[:, zone.places].reshape(len(rows), *zone.tiles.shape).swapaxes(0, 1)


def _root(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """R with R R' = `gram`, by pivoted Cholesky. Entry (i, j) is right to eps · sizes[i] · sizes[j]."""
    sizes = np.where(sizes > 0, sizes, 1.0)
    root = np.zeros(gram.shape)
    if gram.size:
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(
            gram / sizes / sizes[:, None], tol=1e-15, lower=True
        )
        root[order - 1, :rank] = np.tril(factor)[:, :rank]
    return root * sizes[:, None]


class Coarse(Matrix):
    """The small matrix. It is its own operator. `seconds` is the planned time of one product.

    With data, what is dropped of each one's column has a norm of about `allowed`. V is then [[W, 0], [T, R]],
    where W is the root for the tiles alone.
    """

    def __init__(
        self,
        matrix: Matrix,
        zones: Sequence[CoarseZone],
        tilings: Sequence[Tiling],
        seconds: float,
        team: Team,
        allowed: float = 0.0,
    ) -> None:
        self.made_of = [zone.part for zone in zones]
        self.seconds = seconds
        self.removed = matrix.removed
        self.shift = common_nugget(zones)
        bases = [zone.tiles(tiling) for zone, tiling in zip(zones, tilings, strict=True)]
        self._products = [
            zone.product(tiles, self.shift, team) for zone, tiles in zip(zones, bases, strict=True)
        ]
        self.basis = CoarseBasis(matrix.size, tiled_zones(bases, [zone.cells for zone in zones]))
        self._tiled = self.basis.tiled
        self._roots = [tiles.roots for tiles in bases]
        self._prior_trace = sum(
            (zone.part.unit + zone.part.nugget) * float(zone.squares.sum()) for zone in zones
        )
        self._kriging: Kriging | None = None
        self._at_exact = scipy.sparse.csr_array((0, self._tiled))
        if isinstance(conditioned := unweighted(matrix), Conditioned):
            functions = conditioned.drift_functions()
            functions *= 1.0 if matrix.roots is None else matrix.roots
            self._add_data(conditioned, functions, zones, allowed)
        self.size = self.basis.shape[1]

    @property
    def least_block(self) -> int:
        return _BATCH if self.removed * self.size > 8 * _CHUNK else 1  # each product reads A twice

    def _add_data(
        self, matrix: Conditioned, functions: np.ndarray, zones: Sequence[CoarseZone], allowed: float
    ) -> None:
        """Extend the basis by the data's rests, and find A, T and R."""
        basis = self.basis
        kriging = matrix.kriging
        count = len(kriging.cells)
        total = len(kriging.cells) + len(functions)

        # The mean's terms are fitted by least squares, and their rests are kept everywhere.
        self._fitted = np.zeros((total, self._tiled))
        gram = np.zeros((total, total))
        self._fitted[count:] = self._damped_fit(functions)
        drift = functions - basis.lift(self._fitted[count:])
        drift_along = self.solved(basis.project(drift))

        along = self._add_rests(zones, kriging.cells, allowed, gram)
        basis.drift = drift
        basis.count = count
        gram[count:] = basis.project(drift)[:, self._tiled :]
        gram[:, count:] = gram[count:].T

        self._along = scipy.sparse.vstack([along, scipy.sparse.csr_array(drift_along)], format="csr")
        self._along_transposed = self._along.T.tocsr()
        self._rest_root = _root(
            gram - (self._along @ self._along_transposed).toarray(), np.sqrt(gram.diagonal())
        )
        self._kriging = kriging
        self._at_exact = self._rows_of_basis(matrix.observations.exact_cells)
        basis.exact = matrix.observations.exact_cells

    @cached_property
    def trace(self) -> float:  # type: ignore[override]
        """The trace of the covariance.

        That of Y' M Y is the sum of h' M h over the columns h of Y's short form, [A W + T, R].
        """
        if not self._kriging:
            return self._prior_trace
        short = self._fitted.copy()
        self._times_roots(short, transposed=True)
        entries = self._along.tocoo()
        short[entries.row, entries.col] += entries.data
        parts = (*np.array_split(short, short.size // _CHUNK + 1, axis=1), self._rest_root)
        return self._prior_trace + sum(float(self._kriging.variance_change(part.T).sum()) for part in parts)

    def _damped_fit(self, functions: np.ndarray) -> np.ndarray:
        """The coefficients of a least-squares fit to each row, with a ridge on the cut tiles.

        On a tile with few cells, the plain fit to a rough function has huge coefficients, which cost digits.
        """
        rows = self.basis.project(functions)
        for zone in self.basis.zones if len(rows) else ():
            x = _by_tile(zone, rows)
            cut = zone.tiles.cut
            roots = zone.tiles.roots
            grams = roots @ roots.mT
            diagonals = np.einsum("tii->ti", grams)
            diagonals += _RIDGE * diagonals.max(axis=1, keepdims=True)
            x[cut] = np.linalg.solve(grams, x[cut].mT).mT
        return rows

    def _add_rests(
        self, zones: Sequence[CoarseZone], cells: np.ndarray, allowed: float, gram: np.ndarray
    ) -> Any:
        """Fit the columns at these cells, and keep their rests Q. Add Q Q' to `gram`, and return T."""
        planned = []
        for zone, part in zip(self.basis.zones, zones, strict=True):
            members = np.arange(self.basis.shape[0])[zone.cells]
            if (rows := np.flatnonzero(np.isin(cells, members))).size:
                columns = part.columns(zone.tiles, np.searchsorted(members, cells[rows]))
                columns.fit(fitted := self._fitted[:, zone.places], rows)
                planned.append((zone, members, columns, (fitted, rows, columns.near(fitted, rows, allowed))))
        entries = sum(columns.entries(arguments[2]) for *_, columns, arguments in planned)
        if 8 * entries > ALWAYS_FITS and 16 * entries > available_memory():
            raise UnresolvedError(math.inf)
        values = np.empty(entries)
        done = 0
        layout: list[tuple[np.ndarray, np.ndarray]] = [(np.empty(0, int), np.empty(0, int))]
        along = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for zone, members, columns, arguments in planned:
            for block in columns.blocks(*arguments):
                values[done : (done := done + block.values.size)] = block.values.ravel()
                layout.append((block.data, members[block.cells]))
                gram[np.ix_(block.data, block.data)] += block.values @ block.values.T
                if width := block.restricted.shape[1]:
                    root = zone.tiles.roots[np.searchsorted(zone.tiles.cut, block.tile)]
                    solved = scipy.linalg.solve_triangular(
                        root, block.restricted.T, lower=True, check_finite=False
                    )
                    places = zone.places.start + block.tile * width + np.arange(width)
                    along.append(
                        (solved.T.ravel(), np.repeat(block.data, width), np.tile(places, len(block.data)))
                    )
        rows, block_cells = map(np.concatenate, zip(*layout, strict=True))
        self.basis.rests = Rests(
            values, block_cells, rows, np.array([list(map(len, pair)) for pair in layout])
        )
        numbers, *index = map(np.concatenate, zip(*along, strict=True))
        return scipy.sparse.csr_array((numbers, tuple(index)), (len(cells), self._tiled))

    def _rows_of_basis(self, cells: np.ndarray) -> Any:
        """X's rows at these cells, as a sparse matrix."""
        basis = self.basis
        rests = self.basis.rests
        assert rests is not None
        tiled = scipy.sparse.lil_array((len(cells), self._tiled))
        extra = np.zeros((len(cells), basis.count))
        for zone in basis.zones:
            members = np.arange(basis.shape[0])[zone.cells]
            for row in np.flatnonzero(np.isin(cells, members)):
                first, values = zone.tiles.row(int(np.searchsorted(members, cells[row])))
                tiled[row, (first := first + zone.places.start) : first + len(values)] = values
        starts = np.cumsum([[0, 0, 0], *np.column_stack([rests.sizes, rests.sizes.prod(axis=1)])], axis=0)
        for place in np.flatnonzero(np.isin(rests.cells, cells)):
            block = np.searchsorted(starts[:, 1], place, side="right") - 1
            row, cell, value = starts[block]
            height, width = rests.sizes[block]
            column = rests.values[value + place - cell :: width][:height]
            extra[np.searchsorted(cells, rests.cells[place]), rests.rows[row : row + height]] = column
        return scipy.sparse.hstack(
            [tiled, scipy.sparse.csr_array(np.hstack([extra, basis.drift[:, cells].T]))], "csr"
        )

    def at_exact_cells(self, coefficients: np.ndarray) -> np.ndarray:
        """X c for each row c, at the cells of exact data, before they are set to 0."""
        return (self._at_exact @ coefficients.T).T

    def _times_roots(self, rows: np.ndarray, *, transposed: bool = False) -> None:
        """W y or W' y for each row y, in place."""
        for zone, roots in zip(self.basis.zones, self._roots, strict=True):
            x = _by_tile(zone, rows)
            cut = zone.tiles.cut if len(roots) < len(x) else slice(None)
            x[cut] = x[cut] @ (roots if transposed else roots.mT)

    def solved(self, rows: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """W⁻¹ y or W⁻ᵀ y for each row y, in place. Without data, W⁻ᵀ y has y for its short form."""
        for zone in self.basis.zones if len(rows) else ():
            x = _by_tile(zone, rows)
            cut = zone.tiles.cut
            roots = zone.tiles.roots
            x[cut] = np.linalg.solve(roots.mT if transposed else roots, x[cut].mT).mT
        return rows

    def _middle(self, rows: np.ndarray) -> np.ndarray:
        """J x for each row x, in place."""
        tiled = self._tiled
        few = len(rows) <= 2 * _BATCH and rows.dtype == float
        batch = _BATCH if few else 4 * _BATCH
        if self._kriging:
            fitted = self._fitted
            dots = runtime.blocks.inner(rows, fitted, 0, tiled) if few else (fitted @ rows[:, :tiled].T).T
            rows[:, tiled:] = self._kriging.update(dots + rows[:, tiled:])
        for some in (slice(first, first + batch) for first in range(0, len(rows), batch)):
            for zone, product in zip(self.basis.zones, self._products, strict=True):
                x = _by_tile(zone, rows[some])
                x[...] = product(x)
        if self._kriging and few:
            runtime.blocks.subtract(rows, -rows[:, tiled:], fitted, 0, tiled)
        elif self._kriging:
            rows[:, :tiled] += rows[:, tiled:] @ fitted
        return rows

    def coefficients(self, rows: np.ndarray) -> np.ndarray:
        """J V y for each row y."""
        out = rows.copy()
        tiled = self._tiled
        if self._kriging:
            out[:, tiled:] = (self._along @ rows[:, :tiled].T).T + rows[:, tiled:] @ self._rest_root.T
        self._times_roots(out)
        return self._middle(out)

    def shortened(self, coefficients: np.ndarray) -> np.ndarray:
        """V' c for each row c: short vectors with the same inner products as the long ones, X c."""
        out = coefficients.copy()
        tiled = self._tiled
        self._times_roots(out, transposed=True)
        if self._kriging:
            out[:, :tiled] += (self._along_transposed @ coefficients[:, tiled:].T).T
            out[:, tiled:] = coefficients[:, tiled:] @ self._rest_root
        return out

    def in_single_precision(self) -> Self:
        """A copy without the shift, for products with rows in single precision."""
        single = copy.copy(self)
        single.shift = 0.0
        single._products = [product.in_single_precision() for product in self._products]
        single._roots = [roots.astype(np.float32) for roots in self._roots]
        for name in ("_fitted", "_along", "_along_transposed", "_rest_root") if self._kriging else ():
            setattr(single, name, getattr(self, name).astype(np.float32))
        return single

    def operator(self, team: Team) -> Operator:
        return self

    def __call__(self, vectors: np.ndarray, out: np.ndarray) -> None:
        product = self.shortened(self.coefficients(vectors))
        out[...] = product + self.shift * vectors if self.shift else product

    def long_product(self, vector: np.ndarray) -> np.ndarray:
        """The coarse form of the covariance, times one long vector."""
        product = self.shift * vector[None]
        product[:, self.basis.exact] = 0
        self.basis.add_to(product, self._middle(self.basis.project(vector[None])))
        return product[0]
