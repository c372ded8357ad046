"""The covariance that is left after kriging: K - K H' S⁻¹ H K, plus the uncertainty of any trend."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy

from hpc_kle import runtime
from hpc_kle.data import Observations
from hpc_kle.errors import ConvergenceError, InputError
from hpc_kle.operator.composite import FunctionOperator
from hpc_kle.operator.kriging import Kriging
from hpc_kle.operator.matrix import EPS, Matrix, Operator
from hpc_kle.runtime import rates
from hpc_kle.runtime.team import Team
from hpc_kle.trend import Terms

_MOST_STORED = 2**25  # L⁻¹ H K is kept if it has at most this many entries, which saves a product with K.
_BATCH = 2**20  # About this many entries of L⁻¹ H K are formed at a time.
_LEAST_COLUMNS = 2048  # With fewer columns at a time, BLAS spends much of its time on copying L⁻¹.
_SAMPLED_CELLS = 128  # A lower bound on λ₁, or the error of a product, is found from this many cells.
# A product is not used if it errs by more than this share of the standard deviation at the sampled cells. Its
# error at other cells may be a few times as large.
_MOST_SPOILT = 2e-6
_SLOW = 1.0  # A kriging variance that takes more seconds than this waits until it is asked for.


class Conditioned(Matrix):
    """The prior's covariance, given the observations, where multiples of the `terms` are unknown.

    Nothing costly is done until it is needed.
    """

    def __init__(
        self,
        prior: Matrix,
        observations: Observations,
        terms: Terms,
        team: Team,
        zones: np.ndarray | None = None,
    ) -> None:
        self.zones = zones  # the label of each cell's zone, if there are any
        self.prior = prior
        self.observations = observations
        self.terms = terms
        self._team = team
        self.size = prior.size
        self.removed = len(observations.cells)
        self.precision = prior.precision
        self.made_of = [prior]

        entries = self.removed * self.size
        self._stores = entries <= _MOST_STORED and 2 * rates.FLOP * entries < prior.seconds
        self.approximate = prior.approximate
        # The kriging weights would magnify the error of an approximate product, so entries are preferred.
        if prior.approximate:
            self._stores = entries <= 4 * _MOST_STORED
        second = 2 * rates.FLOP * entries if self._stores else prior.seconds
        self.seconds = prior.seconds + second + 4 * rates.FLOP * (self.removed**2 + terms.rows.size)

        # With few data, it is quicker to read their columns of K from the table than to get them by products.
        looking_up = (rates.LOOK_UP + rates.FLOP / 2 * self.removed) * entries
        self._looks_up = prior.approximate or looking_up < self.removed * prior.seconds
        explaining = looking_up if self._looks_up else self.removed * prior.seconds
        self.set_up = prior.set_up + explaining
        self.slow_trace = not self._stores and explaining > _SLOW
        self.memory = prior.memory + 8 * (2 * self.removed**2 + entries * self._stores + 12 * self.size)
        self.memory += 2 * terms.rows.nbytes + 32 * terms.count * self.removed

    @cached_property
    def kriging(self) -> Kriging:
        """The factorisation of S."""
        with self._team.blas(rates.FLOP * self.removed**3):
            return Kriging(self.prior, self.observations, self.terms.at(self.observations.cells))

    @cached_property
    def prior_product(self) -> Operator:
        """Products with K."""
        return self.prior.operator(self._team)

    @cached_property
    def _has_product(self) -> bool:
        """Whether there are products with K. A mesh's may not fit in memory, or miss their tolerance."""
        try:
            return self.prior_product is not None
        except (InputError, ConvergenceError):
            if not self.approximate:
                raise
            return False

    @property
    def kriging_memory(self) -> float:
        """The bytes that kriging needs. On a mesh it can do without products."""
        return self.memory - self.approximate * self.prior.memory

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """K H' a for each row a. On a mesh, true entries take over where products are not accurate enough."""
        if self.approximate and self._stores:
            return self.kriging.colour(weights) @ self._explained[1]
        fields = np.zeros((len(weights), self.size))
        spoilt = np.ones(len(weights), bool)
        if self._has_product:
            fields[:, self.kriging.cells] = weights
            self.prior_product(fields, fields)
        if not self.approximate or not len(self.kriging.cells):
            return fields
        if self._has_product:
            spoilt = self._spoilt(weights, fields)
        if spoilt.any():
            cells = np.arange(self.size)
            step = _BATCH // len(self.kriging.cells) + 1
            for some in (slice(first, first + step) for first in range(0, self.size, step)):
                fields[spoilt, some] = weights[spoilt] @ self.prior.entries(self.kriging.cells, cells[some])
        return fields

    def _spoilt(self, weights: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Whether each row's weights have magnified the error of an approximate product too much.

        The `fields` are compared with sums of true entries, at some of the data and at some other cells.
        """
        data = self.kriging.cells
        everywhere = np.linspace(0, self.size - 1, _SAMPLED_CELLS).astype(int)
        cells = np.append(data[:: len(data) // _SAMPLED_CELLS + 1], everywhere)
        errors = np.abs(fields[:, cells] - weights @ self.prior.entries(data, cells))
        return (errors > _MOST_SPOILT * np.sqrt(self.prior.diagonal()[cells])).any(axis=1)

    def estimate(self, measured: np.ndarray) -> np.ndarray:
        """The kriging estimate at all cells from each row, which has a value for each kept observation."""
        weights, coefficients = self.kriging.weights(self.kriging.whiten(measured))
        return self.terms.add_to(self.spread(weights), coefficients)

    def dots_at(self, cells: np.ndarray) -> np.ndarray:
        """Y v, as `Kriging.update` takes it, for the unit vector v of each of these cells."""
        return np.hstack([self.prior.entries(cells, self.kriging.cells), self.terms.at(cells).T])

    def sparse_products(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Y v as a row, and this matrix times v. They come from true entries, so v should be mostly 0."""
        cells = np.flatnonzero(vector)
        dots = vector[None, cells] @ self.dots_at(cells)
        weights, coefficients = np.hsplit(self.kriging.update(dots), [len(self.kriging.cells)])
        image = self.terms.add_to(self.spread(weights), coefficients)[0]
        for cell in cells.tolist():
            image += vector[cell] * self.prior.entries(np.array([cell]), np.arange(self.size))[0]
        return dots, image

    def _columns(self) -> Iterator[tuple[slice, np.ndarray]]:
        """L⁻¹ H K from the kernel's table, for a few cells at a time."""
        everywhere = np.arange(self.size)
        step = max(_LEAST_COLUMNS, _BATCH // 8 // self.removed)
        # Multiplying by the inverse is twice as fast as solving with the factor.
        inverse = self.kriging.whiten(np.eye(len(self.kriging.cells))).T
        for cells in (slice(first, first + step) for first in range(0, self.size, step)):
            columns = self.prior.entries(everywhere[cells], self.kriging.cells).T
            yield (
                cells,
                scipy.linalg.blas.dtrmm(1.0, inverse, columns, lower=True, overwrite_b=True)
                if columns.size
                else columns,
            )

    @cached_property
    def _explained(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The variance that simple kriging explains at each cell, and L⁻¹ H K if that is stored."""
        count = len(self.kriging.cells)
        step = max(8, _BATCH // self.size)
        explained = np.zeros(self.size)
        stored = np.empty((count, self.size)) if self._stores else None
        if self._looks_up:
            for cells, columns in self._columns():
                explained[cells] = np.einsum("ij,ij->j", columns, columns)
                if stored is not None:
                    stored[:, cells] = columns
            return explained, stored
        for first in range(0, count, 8 * step):
            weights = self.kriging.unwhiten(np.eye(min(8 * step, count - first), count, first))
            for start in range(0, len(weights), step):
                rows = self.spread(weights[start : start + step])
                explained += np.einsum("ij,ij->j", rows, rows)
                if stored is not None:
                    stored[first + start :][: len(rows)] = rows
        return explained, stored

    @cached_property
    def trend_variance(self) -> np.ndarray:
        """The variance that not knowing the trend adds at each cell. A few terms are held at a time."""
        terms = self.terms
        step = max(1, _BATCH // self.size)
        added = -self.kriging.offset * (bool(terms.constants) + (terms.rows**2).sum(axis=0))
        for first in range(0, terms.count, step):
            weights, coefficients = self.kriging.trend_errors(slice(first, first + step))
            added += (terms.add_to(self.spread(weights), coefficients) ** 2).sum(axis=0)
        return added

    @property
    def knows_variance(self) -> bool:
        """Whether `diagonal` has done its costly part."""
        return "_explained" in vars(self)

    def free_columns(self) -> None:
        """Free L⁻¹ H K, if it is stored. It is formed again when it is next needed."""
        if self._stores:
            vars(self).pop("_explained", None)

    def drift_functions(self) -> np.ndarray:
        """As rows, the functions whose multiples are unknown parts of the mean."""
        return self.terms.at()

    def mean_variance(self) -> float:
        cells = np.unique(np.linspace(0, self.size - 1, _SAMPLED_CELLS).astype(int))
        change = self.kriging.variance_change(self.dots_at(cells))
        return max(0.0, float(np.mean(self.prior.diagonal()[cells] + change)))

    def diagonal(self) -> np.ndarray:
        left = self.prior.diagonal() - self._explained[0] + self.trend_variance
        left[self.observations.exact_cells] = 0
        return np.maximum(left, 0)

    @cached_property
    def trace(self) -> float:  # type: ignore[override]
        return float(self.diagonal().sum())

    @cached_property
    def noise(self) -> float:  # type: ignore[override]
        # This is the prior's round-off, magnified where some data are nearly implied by others.
        ones = np.ones((1, self.size))
        self.prior_product(ones, ones)
        norm = max(float(np.abs(ones).max()), float(self.prior.diagonal().max()))
        return 4 * EPS * norm / self.kriging.pivots.min(initial=1.0)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        change = self.kriging.covariance_change(self.dots_at(rows), self.dots_at(columns))
        change += self.prior.entries(rows, columns)
        change[np.isin(rows, self.observations.exact_cells)] = 0
        change[:, np.isin(columns, self.observations.exact_cells)] = 0
        return change

    def direct_sums(self, vectors: np.ndarray, cells: np.ndarray) -> np.ndarray:
        sums = self.prior.direct_sums(vectors, np.append(cells, self.kriging.cells))
        dots = np.hstack([sums[:, len(cells) :], self.terms.dots(vectors)])
        return sums[:, : len(cells)] + self.kriging.covariance_change(dots, self.dots_at(cells))

    def operator(self, team: Team) -> Operator:
        kriging = self.kriging
        stored = self._explained[1] if self._stores else None
        exact = self.observations.exact_cells

        def subtract(out: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> None:
            parts = team.parts(2 * rates.FLOP * weights.size * self.size)
            team.share(
                lambda _, c: runtime.blocks.subtract(out, weights, rows, c.start, c.stop), self.size, parts
            )

        def multiply(vectors: np.ndarray, out: np.ndarray) -> None:
            out[...] = vectors
            out[:, exact] = 0  # these rows and columns are 0, and so they are kept free of round-off
            along = self.terms.dots(out)
            if stored is None:  # K (v - H' a), where a is S⁻¹ H K v under simple kriging
                self.prior_product(out, first := np.empty_like(out))
                white, coefficients = kriging.white_update(kriging.whiten(first[:, kriging.cells]), along)
                out[:, kriging.cells] -= kriging.unwhiten(white)
                self.prior_product(out, out)
            else:
                inner = runtime.blocks.inner(out, stored, 0, self.size) if self.approximate else None
                self.prior_product(out, out)
                white = kriging.whiten(out[:, kriging.cells]) if inner is None else inner
                white, coefficients = kriging.white_update(white, along)
                subtract(out, white, stored)
            self.terms.add_to(out, coefficients)
            out[:, exact] = 0

        return FunctionOperator(self, multiply)
