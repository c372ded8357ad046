"""From a request to its eigenpairs: how many modes, where repeats are cut, and the final checks."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hpc_kle.eigen.accuracy import LOOSEST, Accuracy, modes_for_energy, repeats
from hpc_kle.eigen.determinism import orient, orient_open
from hpc_kle.eigen.plan import Plan, plan
from hpc_kle.eigen.request import Request
from hpc_kle.eigen.routes import Context, Eigenpairs, Tally, UnresolvedError, measure_residuals
from hpc_kle.errors import ConvergenceError
from hpc_kle.modes import Modes, as_modes, as_rows
from hpc_kle.operator.composite import peeled, unweighted
from hpc_kle.operator.matrix import Matrix
from hpc_kle.runtime.progress import Listener
from hpc_kle.runtime.team import Team

_BRIEF = 0.1  # seconds, chosen by trial; a shorter solve loses more in waking threads than it gains
_LATER_PRODUCTS = 1e-5  # A mesh's products after the solve are not accurate enough for a tighter tol.
_MOST_EXTRA = 32  # pairs that are computed beyond the last mode to complete its eigenspace


class Leading(NamedTuple):
    """The largest eigenpairs, with the residuals as shares of λ₁, and the trace of their matrix."""

    values: np.ndarray
    modes: Modes
    residuals: np.ndarray
    cuts_repeat: bool
    route: str
    tally: Tally
    trace: float | None  # It is None if it is slow to compute and was not needed.


def _values(pairs: Eigenpairs, trace: float, count: int, accuracy: Accuracy) -> np.ndarray:
    """At least `count` eigenvalues. Those that are round-off are 0."""
    values = pairs.values(count)
    if len(values) < pairs.size:  # if the mean of the others is negative, so is one of them
        accuracy.refuse_indefinite(np.array([values[0], (trace - values.sum()) / (pairs.size - len(values))]))
    return np.where(values > accuracy.negligible(values[0]), values, 0.0)


def _count_for_energy(
    values_for: Callable[[int], np.ndarray], trace: float, energy: float, first: int, cap: int
) -> int:
    count = first
    while True:
        values = values_for(count)
        if found := modes_for_energy(values, trace, energy):
            return min(found, cap)
        if values[-1] == 0 or len(values) >= cap:  # at 0, only round-off is missing
            return min(int(np.count_nonzero(values)) or 1, cap)
        # No later mode adds more than the last one did.
        at_least = math.ceil((energy * trace - values.sum()) / values[-1])
        count = min(cap, len(values) + max(at_least * 9 // 8 + 1, len(values) // 64))


def _close_last_run(
    trace: float, pairs: Eigenpairs, count: int, tol: float, accuracy: Accuracy
) -> tuple[np.ndarray, list[slice], bool]:
    """The values and the eigenspaces up to mode `count`, and whether all of the last space was computed."""
    wanted = count
    while True:
        values = _values(pairs, trace, wanted, accuracy)
        runs = [run for run in repeats(values, tol) if run.start < count]
        if values[runs[-1].start] == 0 or runs[-1].stop > count + _MOST_EXTRA:
            return values, runs, False
        no_room_for_a_copy = len(values) == pairs.size or trace - values.sum() < values[-1] / 2
        if runs[-1].stop < len(values) or no_room_for_a_copy:
            return values, runs, True
        wanted = min(pairs.size, len(values) + 1 + (len(values) - count))


def _oriented_vectors(
    matrix: Matrix, pairs: Eigenpairs, count: int, tol: float, context: Context
) -> tuple[np.ndarray, Modes, np.ndarray, bool]:
    """The first `count` values, modes and residuals by the determinism rule, and whether a repeat is cut."""
    values, runs, complete = _close_last_run(context.trace, pairs, count, tol, context.accuracy)
    last = runs[-1]
    zeroed = np.abs(pairs.values(count)[:count] - values[:count])
    context.tally.tell("forming the eigenvectors", count, count)
    rows, residuals = pairs.vectors(last.stop if complete else count)
    residuals[:count] += zeroed
    operator = cache(lambda: matrix.operator(context.team))  # most solves never need it
    with context.tally.timing("determinism"):
        orient(rows, values, residuals, runs if complete else runs[:-1], context)
    if not complete:
        orient_open(rows := as_rows(rows), values[:count], residuals, last.start, operator(), context)
    promised = replace(context.accuracy, tol=tol).promise(context.accuracy.top(values))
    modes = as_modes(rows).leading(count)
    for k in np.flatnonzero(residuals[:count] > promised):  # these are bounds, and may be loose
        (residuals[k],) = measure_residuals(
            modes.rows(slice(k, k + 1)), values[k, None], operator(), context.tally
        )
    if not residuals[:count].max() <= promised:
        raise ConvergenceError(
            f"The route {pairs.route!r} did not converge: a residual is "
            f"{residuals[:count].max() / values[0]:.1e} of λ₁, and tol is {tol:g}. "
            "Use a larger tol; is the kernel slightly indefinite?"
        )
    return values[:count], modes, residuals[:count], last.stop > count


def leading_pairs(
    covariance: Matrix,
    chosen: Plan,
    request: Request,
    check: Callable[[Plan], None],
    listener: Listener | None = None,
) -> Leading:
    """Run a plan. If that has to change, `check` is called with the new one, and may refuse it."""
    tally = Tally(listener=listener)
    caution = 1.0
    while True:
        try:
            return _run(covariance, chosen, request, check, tally)
        except UnresolvedError as error:  # refine a coarse basis once, and then do without
            caution = error.caution if caution == 1 else math.inf
        tally.tell("refining the coarse basis")
        check(chosen := plan(covariance, request, caution))


def _run(
    covariance: Matrix, chosen: Plan, request: Request, check: Callable[[Plan], None], tally: Tally
) -> Leading:
    matrix, unit, nugget = peeled(covariance)
    team = Team(1 if chosen.seconds < _BRIEF else request.threads)
    with tally.timing("set-up"):
        context = Context(Accuracy.for_matrix(matrix, min(request.tol, LOOSEST)), team, tally)
    pairs = chosen.route.start(context)
    count = chosen.modes
    size = matrix.size

    with tally.timing("set-up"):
        waits = request.energy is None and not context.trace and unweighted(matrix).slow_trace
        waits = waits and (not matrix.approximate or request.tol >= _LATER_PRODUCTS)
        trace = math.inf if waits else context.trace or covariance.trace
        context.trace = math.inf if waits else context.trace or matrix.trace

    def values_for(wanted: int) -> np.ndarray:
        if wanted > max(chosen.modes, chosen.route.pairs):
            check(plan(covariance, replace(request, modes=wanted, energy=None)))
        return unit * _values(pairs, context.trace, wanted, context.accuracy) + nugget

    if request.energy is not None:
        first = chosen.route.pairs
        cap = request.modes or size
        count = _count_for_energy(values_for, trace, request.energy, first, cap)
    values, modes, residuals, cut = _oriented_vectors(matrix, pairs, count, request.tol, context)
    values = unit * values + nugget
    cut = cut and bool(values[-1] > 0)
    shares = unit * residuals / (values[0] or 1.0)
    return Leading(values, modes, shares, cut, pairs.route, tally, None if waits else trace)
