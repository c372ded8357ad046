"""Estimates of one case's memory, disk and time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpc_kle.batch.job.case import Case, CellMean
from hpc_kle.eigen.plan import Plan, plan, plan_ahead
from hpc_kle.expansion import SAMPLE_BATCH
from hpc_kle.model import Model
from hpc_kle.operator.assembly import covariance
from hpc_kle.runtime.resources import PROCESS_BYTES

_SMALL_CASE = 2**21  # entries in the eigenvectors, up to which a plan takes no account of the kernel
# The sizes below are round allowances that were chosen by trial. No benchmark fits them.
RANK_BYTES = 40 * 2**20  # what the rank's own process holds beside its worker
_FILE_BYTES = 12 * 2**10  # the headers and attributes of a case's file
_MODE_BYTES = 32  # a mode's eigenvalue, which the journal and the index repeat
_TAIL_DOUBLES = 16  # for each cell of a 2-D box, to draw tails; each further axis doubles the padding


@dataclass(frozen=True)
class Cost:
    """Estimates for one case. `memory` is a rank's peak; `modes` is a guess where the case gives `energy`."""

    modes: int
    memory: int
    disk: int
    seconds: float


def cost(case: Case) -> Cost:
    """Estimate a case. For a large one this tabulates the kernel, which takes about 0.1 s."""
    return _cost(case, lambda model: plan_ahead(model, case.request))


def is_slow_to_plan(case: Case) -> bool:
    """Whether a case's plan evaluates its kernel, and so may be far below its bound."""
    return case.request.energy is not None or case.grid.n_active * (case.request.modes or 1) > _SMALL_CASE


class Bounds:
    """Upper bounds on costs, which evaluate no kernel. Cases that differ only in numbers share one."""

    def __init__(self) -> None:
        self._known: dict[tuple, Cost] = {}

    def __call__(self, case: Case) -> Cost:
        model = case.model
        request = case.request
        storage = case.storage
        kind = (
            *((part.key, part.cost_key(value)) for part, value in model.parts()),
            *(request.modes, request.solver, case.analysis is None),
            *(storage.dtype, storage.eigenvectors, storage.samples, storage.tail, type(storage.mean)),
        )
        if kind not in self._known:
            most = replace(request, modes=request.modes or model.grid.n_active, energy=None)
            self._known[kind] = _cost(case, lambda copy: plan(covariance(copy, untabulated=True), most))
        return self._known[kind]


def _cost(case: Case, planner: Callable[[Model], Plan]) -> Cost:
    grid = case.grid
    storage = case.storage
    model = replace(case.model)  # a copy, so that the job's many models do not each cache their zones
    draws = storage.samples or case.analysis  # we assume that an analysis needs what drawing fields does
    try:
        _, modes, memory, seconds, held, compact = planner(model)
        kriging = covariance(model, untabulated=True).memory if model.observations and draws else 0
    except Exception:  # a user's kernel that raises must fail its own case, when that is solved, and no other
        modes = case.request.modes or 1
        memory = 0
        seconds = 0.0
        kriging = 0
        held = compact = 8 * grid.n_active * modes
    if case.analysis and not storage.compact and held < 8 * grid.n_active * modes:
        held += 8 * grid.n_active * modes  # the analysis may ask for the array of eigenvectors
    sampling = held + 8 * SAMPLE_BATCH * (grid.n_active + 2 * grid.mask.size) if draws else 0
    tail = 8 * _TAIL_DOUBLES * 2 ** max(0, grid.ndim - 2) * grid.mask.size if storage.tail else 0
    vectors = compact // 8 if storage.compact else grid.n_active * modes * bool(storage.eigenvectors)
    values = vectors + storage.samples * grid.mask.size
    return Cost(
        modes,
        RANK_BYTES + PROCESS_BYTES + max(memory, sampling + int(kriging) + tail),
        _FILE_BYTES + _MODE_BYTES * modes + values * np.dtype(storage.dtype).itemsize + _model_bytes(case),
        seconds,
    )


def _model_bytes(case: Case) -> int:
    """The disk that a case's model and its kriging variance take."""
    model = case.model
    variance = 8 * case.grid.n_active if model.observations and case.storage.eigenvectors else 0
    return (
        sum(part.size(value) for part, value in model.parts())
        + 8 * case.grid.n_active * isinstance(case.storage.mean, CellMean)
        + variance
        + _FILE_BYTES * (not model.stationary)
    )


def hand_out_order(costs: Mapping[str, float]) -> list[str]:
    """The keys of `costs`, costliest first, so that short tasks fill the gaps at the end. Ties go by name."""
    return sorted(costs, key=lambda task: (-costs[task], task))
