"""The one place where a route is chosen. Planning loads no compiled code.

Every route is exact, so a poor choice costs only time. The solvers and reductions predict their times from
`rates` and from constants that were chosen by trial. `python -m scaling.speed choices` checks the outcome.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from hpc_kle.eigen.accuracy import LOOSEST
from hpc_kle.eigen.reductions import coarse, kronecker, lowrank, mirror, zones
from hpc_kle.eigen.request import Request
from hpc_kle.eigen.routes import Goal, Planner, Route
from hpc_kle.eigen.solvers import arpack, block, dense
from hpc_kle.eigen.spectrum import guess_modes
from hpc_kle.model import Model
from hpc_kle.operator.assembly import covariance, eigenproblem
from hpc_kle.operator.composite import peeled
from hpc_kle.operator.matrix import Matrix
from hpc_kle.operator.toeplitz.matrix import Toeplitz, Untabulated
from hpc_kle.runtime.resources import available_memory

_REDUCTIONS = (kronecker.plan, mirror.plan, lowrank.plan)  # the first that applies is taken
_WORK_VECTORS = 4  # that a solve holds beside those of its route
# These two were chosen by trial. They concern the guess of how many modes capture an energy.
_RELIABLE = 30  # modes; a lower guess is not trusted
_EDGE_MODES = 1.1  # times the root of the guess, which is added for the domain's edge
AMPLE_TOL = 1e-4  # for fields; docs/performance.md measures what it does to their covariance
_LONG = 60.0  # That tolerance is suggested only for a solve of more seconds than this.
_SEVERAL = 3.0  # It must also make the solve at least this many times faster.
_SMALL = 2**21  # entries in the eigenvectors, below which the route makes no difference to the memory


def _without_approximation(matrix: Matrix, goal: Goal) -> Route:
    for reduction in _REDUCTIONS:
        if route := reduction(matrix, goal, fastest):
            return route
    return dense.plan(matrix, goal) if dense.pays(matrix.size, goal.pairs) else block.plan(matrix, goal)


def fastest(matrix: Matrix, goal: Goal) -> Route:
    """The route of `solver="auto"`."""
    route = _without_approximation(matrix, goal)
    return coarse.plan(matrix, goal, route) or route


PLANNERS: dict[str, Planner] = {
    "auto": fastest,
    "arpack": arpack.plan,
    "block": block.plan,
    "dense": dense.plan,
}


class Plan(NamedTuple):
    """How a request will be met.

    `modes` is a guess where the request gives an energy. `memory` is the peak in bytes, beyond what the
    interpreter and its libraries take. `held` is the size of the modes in memory, and `compact` is their size
    in a compact file.
    """

    route: Route
    modes: int
    memory: int
    seconds: float
    held: int
    compact: int


def plan(full_matrix: Matrix, request: Request, caution: float = 1.0) -> Plan:
    """Choose the route, and say what it will take. See `Goal` for `caution`."""
    matrix = peeled(full_matrix)[0]
    modes = request.modes or full_matrix.size
    if request.energy is not None:
        modes = min(modes, guess_modes(full_matrix, request.energy) or modes)

    def route_to(pairs: int) -> Route:
        goal = Goal(pairs, min(request.tol, LOOSEST), open_ended, caution)
        planner = PLANNERS[request.solver]
        return zones.plan(matrix, goal, planner) or planner(matrix, goal)  # every solver takes zones apart

    first = modes
    open_ended = False
    if request.energy is not None:
        # For many modes of one kernel, the guess is a little low. Other guesses may be far too high, so the
        # route starts below them: it can add modes later, but the time for needless ones is lost.
        open_ended = modes < _RELIABLE or not isinstance(matrix, Toeplitz | Untabulated)
        first = max(1, modes * 2 // 3) if open_ended else math.ceil(1.01 * modes + _EDGE_MODES * modes**0.5)
        first = min(first, request.modes or full_matrix.size)
    route = route_to(first)._replace(pairs=first)
    largest = route if first >= modes else route_to(modes)
    table = matrix.memory / 2 if largest.name == "kronecker" else matrix.memory  # it needs no FFT product
    memory = table + largest.memory + 8 * matrix.size * _WORK_VECTORS
    seconds = 1e-3 + largest.seconds + (0 if largest.name == "coarse" else matrix.set_up)
    array = 8 * modes * matrix.size
    held = int(largest.compact or array)
    return Plan(route, modes, int(memory), seconds, held, held if largest.storable else array)


def advice_on_tol(matrix: Matrix, request: Request, chosen: Plan) -> str:
    """A line for a long solve that would be several times as fast at a tolerance that is ample for fields."""
    if chosen.seconds > _LONG and request.tol < AMPLE_TOL:
        gain = chosen.seconds / plan(matrix, replace(request, tol=AMPLE_TOL)).seconds
        if gain >= _SEVERAL:
            return (
                f"This solve should take some {chosen.seconds / 60:.0f} min. tol={AMPLE_TOL:.0e}, which is "
                f"ample for drawing fields, should be about {gain:.0f} times as fast."
            ).replace("e-0", "e-")
    return ""


def plan_ahead(model: Model, request: Request) -> Plan:
    """The plan for a solve that will run later, or elsewhere.

    The kernel is not tabulated where the case is too small for the route to matter, or too large for this
    machine. The plan then has no reduction, and errs upwards.
    """
    untabulated = eigenproblem(covariance(model, untabulated=True, tol=request.tol), model)
    small = request.energy is None and untabulated.size * (request.modes or 1) <= _SMALL
    if small or untabulated.memory > available_memory():
        return plan(untabulated, request)
    return plan(eigenproblem(covariance(model, tol=request.tol), model), request)
