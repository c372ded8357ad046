"""Reduction to a coarse basis, whose size follows the tolerance and not the number of cells.

The leading modes are smooth, so they are found among polynomials on tiles (see `eigen.coarse`). This is
the one reduction that approximates. So it checks its pairs against the true matrix, and checks that what it
left out is too small to hide an eigenvalue. If either fails, the solve is planned again.
"""

import math
from functools import cached_property, partial

import numpy as np

from hpc_kle.eigen import algebra
from hpc_kle.eigen.coarse import polishing, single
from hpc_kle.eigen.coarse.design import SMALLEST, Design, Sizing
from hpc_kle.eigen.coarse.double import DoubleLanczos
from hpc_kle.eigen.coarse.matrix import Coarse
from hpc_kle.eigen.coarse.zones import zones_of
from hpc_kle.eigen.routes import Context, Eigenpairs, Fallback, Goal, Route, UnresolvedError
from hpc_kle.eigen.solvers import block
from hpc_kle.eigen.verification import SKETCHES, norm_is_below, residual_bounds, safety, sketch_step
from hpc_kle.errors import InputError
from hpc_kle.modes import CompactModes, Vectors, as_modes, as_rows
from hpc_kle.operator.composite import unweighted
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.operator.matrix import Matrix, Operator
from hpc_kle.runtime import rates

_TIGHTEST_TOL = 1e-12
_MOST_SKEW = 5e-13  # in the inner products of the modes
_ROUNDS = (1, 2, 4, 6)  # The plan weighs a check with each of these numbers of rounds of sketches.
_POLISHES = True  # whether it also weighs a coarser basis whose modes are polished

# The rest were chosen by trial.
_LEAST_SECONDS = 0.4  # of the other route; on a shorter solve, looking for a basis would cost too much of it
_GAIN = 1.3  # the least predicted speed-up; it makes up for the risk of a second attempt
_MARGIN = 1.2  # by which the predicted residual lies below the one that can be proved
_REST_SHARE = 0.3  # of the predicted residual, for what is dropped of the data's columns
_HIDDEN = 3  # what the basis leaves out must be this many times smaller than the last eigenvalue
_POWERS = 5  # products in the search for a hidden eigenvalue


def plan(matrix: Matrix, goal: Goal, other: Route) -> Route | None:
    """The reduction, if it should be clearly faster than the `other` route."""
    to_beat = other.seconds + matrix.set_up
    least = max(
        _LEAST_SECONDS, _GAIN * (_fixed_seconds(matrix, goal) + (SKETCHES + _POWERS) * matrix.seconds)
    )
    if goal.tol / goal.caution < _TIGHTEST_TOL or to_beat <= least or not (zones := zones_of(matrix)):
        return None
    sizing = Sizing(matrix, zones, goal.tol / goal.caution)
    step = sketch_step(matrix)
    # A mesh's own cells add to the residuals, so more sketches may pay there.
    ways = [_Way(sizing, goal, count * step) for count in _ROUNDS[: 4 if matrix.approximate else 2]]
    if _POLISHES and not goal.open_ended:
        ways.append(_Way(sizing, goal, 2 * step, polished=True))
    best = min(filter(None, (way.route() for way in ways)), key=lambda route: route.seconds, default=None)
    return best if best and _GAIN * best.seconds < to_beat else None


def _fixed_seconds(matrix: Matrix, goal: Goal) -> float:
    """The time that no choice of the basis changes. A grid can do without its kriging variance."""
    if matrix.approximate:
        return matrix.set_up
    return (rates.COARSE_LIFT * goal.pairs + rates.COLUMN_FIT * matrix.removed) * matrix.size


class _Way:
    """One way to use a coarse basis, whose residuals are small enough to be proved by so many `sketches`.

    If the modes are `polished` by true products, the basis may be coarser.
    """

    def __init__(self, sizing: Sizing, goal: Goal, sketches: int, *, polished: bool = False) -> None:
        self._sizing = sizing
        self._matrix = sizing.matrix
        self._sketches = sketches
        self._polished = polished
        self._goal = goal._replace(pairs=polishing.with_spare(goal.pairs + 2)) if polished else goal
        self._share = (
            goal.tol / goal.caution / safety(sketches) / _MARGIN * (polishing.GAIN if polished else 1)
        )
        self._last = sizing.last(self._goal.pairs)

    def route(self) -> Route | None:
        """The route, if some basis is fine enough."""
        matrix = self._matrix
        goal = self._goal
        if not (design := self._sizing.design(goal.pairs, self._share * self._sizing.first)):
            return None
        size = design.outline.size
        inner = block.plan(design.outline, goal)
        in_single, filtered = single.tactics(goal, design.outline, self._sizing.first, self._last)
        short = (4 if in_single else 8) * (size + matrix.removed) * goal.pairs
        iterating = max(inner.memory, 4 * short)
        if in_single:
            iterating = max(4 * size * single.basis_rows(goal.pairs, filtered), 2 * short) + 2 * short
        checking = short + 8 * matrix.size * (2 * sketch_step(matrix) + 4)
        seconds = inner.seconds + design.set_up + (self._sketches + _POWERS) * 1.3 * matrix.seconds
        start = partial(self._start, design)
        if self._polished:
            per_cell = rates.COARSE_LIFT + 2 * rates.FLOP * goal.pairs
            seconds += matrix.set_up + goal.pairs * (matrix.seconds + per_cell * matrix.size)
            checking += 8 * matrix.size * (goal.pairs + 2 * polishing.BATCH)
            return Route(
                "coarse", start, design.held + max(design.building, iterating, checking), seconds, (inner,)
            )
        memory = design.held + max(design.building, iterating, checking)
        seconds += _fixed_seconds(matrix, goal)
        return Route("coarse", start, memory, seconds, (inner,), compact=short + design.stored, storable=True)

    def _start(self, planned: Design, context: Context) -> Eigenpairs:
        matrix = self._matrix
        design = planned
        allowed = 0.0
        top = self._sizing.first
        if isinstance(conditioned := unweighted(matrix), Conditioned):
            # How far the data lower λ₁ depends on where they lie, so it is measured.
            top, weights = _leading_mode(matrix, conditioned, context)
            conditioned.free_columns()
            allowed = _REST_SHARE * self._share * top / (weights or 1.0)
            design = self._sizing.design(self._goal.pairs, self._share * top) or planned
        with context.tally.timing("set-up"):
            zones = self._sizing.zones
            coarse = Coarse(matrix, zones, design.tilings, design.outline.seconds, context.team, allowed)
            if matrix.removed and not self._polished:
                context.trace = coarse.trace
        reduced = partial(self._reduced, coarse, top, context)
        if not self._polished:
            return reduced()
        return polishing.Polished(matrix, lambda count: reduced().unchecked(count), coarse.shift, context)

    def _reduced(self, coarse: Coarse, top: float, context: Context) -> "Reduced":
        goal = self._goal
        data = self._matrix.removed
        # The data take away some fine structure that the basis never had, which leaves negative eigenvalues.
        double = partial(DoubleLanczos, coarse, goal, context, -self._last / _HIDDEN if data else 0.0)
        in_single, filtered = single.tactics(goal, coarse, self._sizing.first, self._last)
        if not in_single:
            return Reduced(self._matrix, coarse, double(), context)
        cut = self._sizing.eigenvalue(data + goal.pairs) / 2 if filtered else None
        solver = Fallback(single.SingleLanczos(coarse, top, cut, context), double)
        return Reduced(self._matrix, coarse, solver, context)


def _leading_mode(matrix: Matrix, conditioned: Conditioned, context: Context) -> tuple[float, float]:
    """A lower bound on λ₁, and the norm of the data's weights in K u₁, from a few Lanczos steps."""
    operator = matrix.operator(context.team)
    rows = np.zeros((_POWERS + 1, matrix.size))
    rows[0] = matrix.size**-0.5 * (1.0 if matrix.roots is None else matrix.roots)
    small = np.zeros((_POWERS, _POWERS))
    for step in range(_POWERS):
        image = context.tally.multiply(operator, rows[step, None], rows[step + 1, None])
        small[step, : step + 1] = algebra.remove(image, rows[: step + 1], context.team)
        image /= np.linalg.norm(image) or 1.0
    values, vectors = np.linalg.eigh(small)
    mode = vectors[None, :, -1] @ rows[:-1] * (1.0 if matrix.roots is None else matrix.roots)
    kriging = conditioned.kriging
    dots = context.tally.multiply(conditioned.prior_product, mode)[:, kriging.cells]
    weights = kriging.update(np.hstack([dots, conditioned.terms.dots(mode)]))[:, : len(kriging.cells)]
    return max(float(values[-1]), context.accuracy.scale), float(np.linalg.norm(weights))


def _skew(modes: CompactModes) -> float:
    """About the largest norm of a row of U'U - I, from one random combination of the modes."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, modes.shape[1]))
    return float(np.abs(modes.project(modes.lift(signs)) - signs).max())


class Reduced:
    """Solves the coarse matrix, and checks the long vectors that its eigenvectors stand for."""

    def __init__(self, matrix: Matrix, coarse: Coarse, solver: Eigenpairs, context: Context) -> None:
        self.size = matrix.size
        self._matrix = matrix
        self._coarse = coarse
        self._context = context
        self._solver = solver
        self._values = np.empty(0)

    @cached_property
    def _operator(self) -> Operator:
        return self._matrix.operator(self._context.team)

    @property
    def route(self) -> str:
        return f"coarse > {self._solver.route}"

    def values(self, count: int) -> np.ndarray:
        if 2 * count < self._coarse.size:
            try:
                values = self._solver.values(count)
            except InputError:  # only a route that does not approximate may blame the kernel
                raise UnresolvedError(math.inf) from None
            self._values = values[values - self._coarse.shift > SMALLEST * values[0]]
        if len(self._values) < count:
            raise UnresolvedError(math.inf)
        return self._values

    def unchecked(self, count: int) -> tuple[np.ndarray, CompactModes]:
        """The first values and modes, whose residuals are not known. No eigenvalue is hidden among them."""
        coarse = self._coarse
        values = self.values(count)[:count]
        accuracy = self._context.accuracy
        tally = self._context.tally

        def left_out(vector: np.ndarray) -> np.ndarray:
            return tally.multiply(self._operator, vector[None])[0] - coarse.long_product(vector)

        limit = max(accuracy.promise(accuracy.top(values)), (values[-1] - coarse.shift) / _HIDDEN)
        if not norm_is_below(left_out, self.size, limit):
            raise UnresolvedError(10.0)
        with tally.timing("eigenvectors"):
            return values, CompactModes(coarse.basis, as_modes(self._solver.vectors(count)[0]))

    def vectors(self, count: int) -> tuple[Vectors, np.ndarray]:
        context = self._context
        matrix = self._matrix
        values, compact = self.unchecked(count)
        rows: Vectors = compact
        with context.tally.timing("eigenvectors"):
            # Close data under a smooth kernel cost digits, and so do tiles with few cells of a mesh.
            if (matrix.removed or matrix.approximate) and _skew(compact) > _MOST_SKEW:
                algebra.cholesky_qr(rows := as_rows(rows), context.team)
        context.tally.tell("checking against the true matrix", count, count)
        limit = 0.9 * context.accuracy.promise(context.accuracy.top(values))
        residuals = residual_bounds(rows, values, limit, self._operator, context, sketch_step(matrix))
        if not residuals.max() <= limit:
            raise UnresolvedError(3.6 * residuals.max() / limit)
        return rows, residuals
