"""Reduction to a coarse basis, whose size follows the tolerance and not the number of cells.

The leading modes are smooth, so they are found among polynomials on tiles (see `eigen.coarse`). This is
the one reduction that approximates. So it checks its pairs against the true matrix, and checks that what it
left out is too small to hide an eigenvalue. If either fails, the solve is planned again.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpc_kle.eigen import algebra
from hpc_kle.eigen.coarse.matrix import Coarse, common_nugget, parts_of
from hpc_kle.eigen.coarse.resolution import Choice, Spectra
from hpc_kle.eigen.routes import Context, Goal, Route, UnresolvedError
from hpc_kle.eigen.solvers import block
from hpc_kle.eigen.verification import SKETCHES, norm_is_below, residual_bounds, safety
from hpc_kle.errors import InputError
from hpc_kle.modes import CompactModes, DenseModes, Vectors, as_rows
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.operator.matrix import Matrix
from hpc_kle.operator.toeplitz.matrix import Toeplitz
from hpc_kle.runtime import rates

_SMALLEST = 1e-9  # of λ₁: below this the lift's 1/λ magnifies round-off too much
_TIGHTEST_TOL = 1e-12
_LONGEST = 4.0  # the length of coefficients beyond which round-off on the cut tiles shows in the modes
_MOST_SKEW = 5e-13  # in the inner products of the modes
_MOST_DATA_ENTRIES = 2**27  # data times unknowns

# The rest were chosen by trial.
_FIRST_PRODUCTS = 60  # Block Lanczos takes about this many products on the coarse matrix to get started.
_PRODUCTS_PER_PAIR = 2.3  # It takes about this many more for each eigenpair.
_LEAST_SECONDS = 0.4  # of the other route; on a shorter solve, looking for a basis would cost too much of it
_GAIN = 1.3  # the least predicted speed-up; it makes up for the risk of a second attempt
_PASSES = 4  # flops for each product, unknown and mode, in orthogonalising and copying short vectors
_NEAR_SIDE = 3  # a datum's rest is kept on about so many tiles along each axis
_DATA_PER_MODE = 8  # about this many data lower λ₁ to λ₂, and so on
_MARGIN = 1.2  # by which the predicted residual lies below the one that can be proved
_REST_SHARE = 0.3  # of the predicted residual, for what is dropped of the data's columns
_HIDDEN = 3  # what the basis leaves out must be this many times smaller than the last eigenvalue
_POWERS = 5  # products in the search for a hidden eigenvalue


def plan(matrix: Matrix, goal: Goal, other: Route) -> Route | None:
    """The reduction, if it should be clearly faster than the `other` route."""
    parts = parts_of(matrix)
    count = goal.pairs
    tables = [part.inner for part in parts if isinstance(part.inner, Toeplitz)]
    fixed = rates.COARSE_LIFT * count * matrix.size
    fixed += rates.COLUMN_FIT * matrix.removed * matrix.size
    to_beat = (
        other.seconds + matrix.set_up
    )  # the other routes need the kriging variance, and this one does not
    if not (
        len(tables) == len(parts) > 0
        and all(len(table.shape) <= 3 and not any(table.parity) and not table.precision for table in tables)
        and goal.tol / goal.caution >= _TIGHTEST_TOL
        and to_beat > max(_LEAST_SECONDS, _GAIN * (fixed + (SKETCHES + _POWERS) * matrix.seconds))
    ):
        return None
    spectra = [
        Spectra(table, None if p.scale is None else p.scale**2, goal.tol / goal.caution)
        for table, p in zip(tables, parts, strict=True)
    ]
    routes = [_route(matrix, goal, spectra, sketches, fixed) for sketches in (SKETCHES, 2 * SKETCHES)]
    best = min(filter(None, routes), key=lambda route: route.seconds, default=None)
    return best if best and _GAIN * best.seconds < to_beat else None


class _Design(NamedTuple):
    """Each zone's tiling, the size and speed of the coarse matrix, and the entries of the data's rests."""

    choices: list[Choice]
    outline: Matrix
    rests: float


def _guess(matrix: Matrix, spectra: list[Spectra], index: float) -> float:
    """About the eigenvalue with this number, before any data and without the nugget."""
    means = [part.trace / part.size * part.unit / (part.unit + part.nugget or 1) for part in parts_of(matrix)]
    return max(
        mean * s.value(index * s.matrix.size / matrix.size) for mean, s in zip(means, spectra, strict=True)
    )


def _design(matrix: Matrix, count: int, spectra: list[Spectra], residual: float) -> _Design | None:
    """The cheapest basis in which `count` modes should have residuals below this one."""
    parts = parts_of(matrix)
    data = matrix.removed
    shift = common_nugget(parts)
    products = _PRODUCTS_PER_PAIR * count + _FIRST_PRODUCTS
    units = [part.unit * (1.0 if part.scale is None else part.scale.max() ** 2) for part in parts]
    last = _guess(matrix, spectra, data / 2 + count)  # each datum takes away about half of a mode
    if not (last > 10 * _SMALLEST * _guess(matrix, spectra, 0) and min(units) > 0):
        return None
    per_unknown = rates.FLOP * (products * (_PASSES * (count + _FIRST_PRODUCTS) + 4 * data) + 2 * data**2)
    choices = []
    rests = 0.0
    for part, unit, spectrum in zip(parts, units, spectra, strict=True):
        near = data * part.size / matrix.size * _NEAR_SIDE ** len(part.inner.shape)
        nugget = (part.nugget - shift) / part.unit
        costs = (products, per_unknown, rates.REST_ENTRY * near)
        if not (choice := spectrum.cheapest(residual / unit, last / unit, nugget, *costs)):
            return None
        choices.append(choice)
        rests += min(near * math.prod(choice.tiling.sides), data * part.size)
    outline = Matrix()
    outline.size = sum(choice.size for choice in choices)
    outline.seconds = sum(choice.product for choice in choices) + 4 * rates.FLOP * data * (
        outline.size + data
    )
    if not 3 * count < outline.size < matrix.size or outline.size * data > _MOST_DATA_ENTRIES:
        return None
    return _Design(choices, outline, rests)


def _route(matrix: Matrix, goal: Goal, spectra: list[Spectra], sketches: int, fixed: float) -> Route | None:
    """The route whose residuals are small enough to be proved by so many random vectors."""
    data = matrix.removed
    share = goal.tol / goal.caution / safety(sketches) / _MARGIN
    if not (
        planned := _design(
            matrix, goal.pairs, spectra, share * _guess(matrix, spectra, data / _DATA_PER_MODE)
        )
    ):
        return None
    choices, outline, rests = planned
    inner = block.plan(outline, goal)
    short = 8 * (outline.size + data) * goal.pairs
    fitted = 8 * outline.size * data
    held = sum(choice.memory for choice in choices) + fitted + 8 * rests + 32 * data**2
    drift = 8 * matrix.size * matrix.terms.count if isinstance(matrix, Conditioned) else 0  # in full
    tables = 16 * sum(math.prod(2 * n for n in s.matrix.shape) for s in spectra) if data else 0
    checks = 8 * matrix.size * (2 * SKETCHES + 4) + short
    memory = held + drift + max(fitted + tables + 2 * drift, inner.memory, 4 * short, checks)
    seconds = inner.seconds + sum(choice.set_up for choice in choices) + fixed + rates.REST_ENTRY * rests
    seconds += (sketches + _POWERS) * 1.3 * matrix.seconds + 2 * rates.FLOP * data**2 * outline.size

    def start(context: Context) -> Reduced:
        design = planned
        allowed = 0.0
        if isinstance(
            matrix, Conditioned
        ):  # how far data lower λ₁ depends on where they lie, so it is measured
            top, weights = _leading_mode(matrix, context)
            allowed = _REST_SHARE * share * top / (weights or 1.0)
            design = _design(matrix, goal.pairs, spectra, share * top) or planned
        with context.tally.timing("set-up"):
            tilings = [choice.tiling for choice in design.choices]
            coarse = Coarse(matrix, tilings, design.outline.seconds, context.team, allowed)
        if not data:
            return Reduced(matrix, coarse, goal, context)
        context.trace = coarse.trace
        # The data take away some fine structure that the basis never had, which leaves negative eigenvalues.
        return Reduced(
            matrix, coarse, goal, context, -_guess(matrix, spectra, data / 2 + goal.pairs) / _HIDDEN
        )

    compact = short + 8 * rests + max(drift, 8 * matrix.size)
    return Route("coarse", start, memory, seconds, (inner,), compact=compact, storable=True)


def _leading_mode(matrix: Conditioned, context: Context) -> tuple[float, float]:
    """A lower bound on λ₁, and the norm of the data's weights in K u₁, from a few Lanczos steps."""
    operator = matrix.operator(context.team)
    rows = np.zeros((_POWERS + 1, matrix.size))
    rows[0] = matrix.size**-0.5
    small = np.zeros((_POWERS, _POWERS))
    for step in range(_POWERS):
        image = context.tally.multiply(operator, rows[step, None], rows[step + 1, None])
        small[step, : step + 1] = algebra.remove(image, rows[: step + 1], context.team)
        image /= np.linalg.norm(image) or 1.0
    values, vectors = np.linalg.eigh(small)
    mode = vectors[None, :, -1] @ rows[:-1]
    kriging = matrix.kriging
    dots = context.tally.multiply(matrix.prior_product, mode)[:, kriging.cells]
    weights = kriging.update(np.hstack([dots, mode @ matrix.drift_functions().T]))[:, : len(kriging.cells)]
    return max(float(values[-1]), context.accuracy.scale), float(np.linalg.norm(weights))


def _skew(modes: CompactModes) -> float:
    """About the largest norm of a row of U'U - I, from one random combination of the modes."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, modes.shape[1]))
    return float(np.abs(modes.project(modes.lift(signs)) - signs).max())


class Reduced:
    """Solves the coarse matrix, and checks the long vectors that its eigenvectors stand for."""

    def __init__(
        self, matrix: Matrix, coarse: Coarse, goal: Goal, context: Context, lowest: float = 0.0
    ) -> None:
        self.size = matrix.size
        self._matrix = matrix
        self._coarse = coarse
        self._context = context
        # The coarse matrix may be indefinite by as much as the tolerance.
        accuracy = replace(context.accuracy, precision=context.accuracy.tol, lowest=lowest)
        self._solver = block.plan(coarse, goal).start(replace(context, accuracy=accuracy))
        self._values = np.empty(0)

    @property
    def route(self) -> str:
        return f"coarse > {self._solver.route}"

    def values(self, count: int) -> np.ndarray:
        if 2 * count < self._coarse.size:
            try:
                values = self._solver.values(count)
            except InputError:  # only a route that does not approximate may blame the kernel
                raise UnresolvedError(math.inf) from None
            self._values = values[values - self._coarse.shift > _SMALLEST * values[0]]
        if len(self._values) < count:
            raise UnresolvedError(math.inf)
        return self._values

    def vectors(self, count: int) -> tuple[Vectors, np.ndarray]:
        coarse = self._coarse
        values = self._values[:count]
        accuracy = self._context.accuracy
        team = self._context.team
        tally = self._context.tally
        limit = accuracy.promise(accuracy.top(values))
        operator = self._matrix.operator(team)

        def left_out(vector: np.ndarray) -> np.ndarray:
            return tally.multiply(operator, vector[None])[0] - coarse.long_product(vector)

        if not norm_is_below(left_out, self.size, max(limit, (values[-1] - coarse.shift) / _HIDDEN)):
            raise UnresolvedError(10.0)
        with tally.timing("eigenvectors"):
            coefficients = self._coefficients(as_rows(self._solver.vectors(count)[0]), values - coarse.shift)
            compact = CompactModes(coarse.basis, DenseModes(coefficients.T))
            rows: Vectors = compact
            if coarse.removed and _skew(compact) > _MOST_SKEW:  # close data under a smooth kernel cost digits
                algebra.cholesky_qr(rows := as_rows(rows), team)
        tally.tell("checking against the true matrix", count, count)
        residuals = residual_bounds(rows, values, 0.9 * limit, operator, self._context)
        if not residuals.max() <= 0.9 * limit:
            raise UnresolvedError(4 * residuals.max() / limit)
        return rows, residuals

    def _coefficients(self, short: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The coefficients of orthonormal long vectors, from the coarse matrix's eigenvectors."""
        coarse = self._coarse
        coefficients = short if coarse.removed else coarse.solved(short.copy(), transposed=True)
        # Solving magnifies a vector's error on tiles with few cells. From the first vector that this spoils,
        # the coefficients come from a product instead, and are orthonormalised through their short forms.
        spoilt = np.flatnonzero((np.vecdot(coefficients, coefficients) > _LONGEST**2) | bool(coarse.removed))
        if spoilt.size:
            sound = spoilt[0]
            late = coarse.coefficients(short[spoilt[0] :]) / values[spoilt[0] :, None]
            forms = coarse.shortened(late)
            along = forms @ short[:sound].T
            if sound:
                forms -= along @ short[:sound]
                late -= along @ coefficients[:sound]
            gram = forms @ forms.T
            if coarse.removed:  # the modes are set to 0 at exact data
                gram -= (cleared := coarse.at_exact_cells(late)) @ cleared.T
            try:
                np.matmul(np.linalg.inv(np.linalg.cholesky(gram)), late, out=coefficients[sound:])
            except np.linalg.LinAlgError:
                raise UnresolvedError(math.inf) from None
        return coefficients
