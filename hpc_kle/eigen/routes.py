"""What solvers and reductions have in common, so that they compose."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from hpc_kle.eigen.accuracy import Accuracy
from hpc_kle.modes import Vectors
from hpc_kle.operator.matrix import Matrix, Operator
from hpc_kle.runtime.progress import Listener
from hpc_kle.runtime.team import Team

_REPORT_GAP = 1.0  # seconds


class Eigenpairs(Protocol):
    """The largest eigenpairs of a matrix of order `size`, on demand: any solver or reduction."""

    size: int

    @property
    def route(self) -> str:
        """The parts at work, outermost first."""

    def values(self, count: int) -> np.ndarray:
        """At least the `count` largest eigenvalues, largest first, with none missing. May be called again."""

    def vectors(self, count: int) -> tuple[Vectors, np.ndarray]:
        """The unit eigenvectors and the residuals of the first `count` values. This is the last call."""


class UnsuitableError(Exception):
    """A solver or reduction cannot deliver what is now asked of it."""


class UnresolvedError(Exception):
    """A coarse basis has failed its checks. The solve starts again, with `caution` times more of it."""

    def __init__(self, caution: float) -> None:
        self.caution = caution


class Fallback:
    """Eigenpairs from `first` for as long as it is suitable, and from `second()` after that."""

    def __init__(self, first: Eigenpairs, second: Callable[[], Eigenpairs]) -> None:
        self.size = first.size
        self._current = first
        self._second = second

    @property
    def route(self) -> str:
        return self._current.route

    def values(self, count: int) -> np.ndarray:
        try:
            return self._current.values(count)
        except UnsuitableError:
            pass  # the exception's traceback holds the first solver's memory until this handler ends
        del self._current
        self._current = self._second()
        return self._current.values(count)

    def vectors(self, count: int) -> tuple[Vectors, np.ndarray]:
        return self._current.vectors(count)


@dataclass
class Tally:
    """The work done so far."""

    products: int = 0
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    listener: Listener | None = None
    _asked_at: float = math.inf
    _quiet_until: float = field(default_factory=lambda: time.monotonic() + _REPORT_GAP)

    def tell(self, stage: str, converged: int = 0, wanted: int = 0) -> None:
        """Tell the listener, if there is one, what the solve is doing."""
        if self.listener:
            self.listener(stage, converged, wanted)
            now = time.monotonic()
            cost = max(0.0, now - self._asked_at)
            self._asked_at = math.inf
            self._quiet_until = max(self._quiet_until, now + max(_REPORT_GAP, 30 * cost))

    def report_is_due(self) -> bool:
        """Whether a report of progress is due. Counting converged pairs is costly, so reports are rare."""
        if self.listener and (now := time.monotonic()) > self._quiet_until:
            self._asked_at = now
            return True
        return False

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the time inside to `stage`."""
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start

    def multiply(self, operator: Operator, vectors: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The products of `operator` with these rows, counted and timed."""
        out = np.empty(vectors.shape) if out is None else out
        start = time.perf_counter()
        operator(vectors, out)
        self.seconds["products"] += time.perf_counter() - start
        self.products += len(vectors)
        return out


def measure_residuals(rows: np.ndarray, values: np.ndarray, operator: Operator, tally: Tally) -> np.ndarray:
    """‖K u - λ u‖ for each pair, with one product each."""
    pairs = zip(rows[:, None], values, strict=True)
    return np.array([np.linalg.norm(tally.multiply(operator, row) - value * row) for row, value in pairs])


@dataclass
class Context:
    """What the parts of one solve share."""

    accuracy: Accuracy
    team: Team
    tally: Tally = field(default_factory=Tally)
    trace: float = 0.0  # A reduction sets this if it gets the trace more cheaply than the matrix does.


class Goal(NamedTuple):
    """About how many pairs will be asked of a matrix, and to what tolerance."""

    pairs: int
    tol: float
    open_ended: bool = False  # the number is a guess, and may grow far
    caution: float = 1.0  # the factor by which a coarse basis should be more accurate than predicted


class Route(NamedTuple):
    """A solver or a reduction that has been chosen but not started, with the routes of its smaller problems.

    `memory` (peak bytes of vectors, the result among them) and `seconds` include those of the `parts`.
    """

    name: str
    start: Callable[[Context], Eigenpairs]
    memory: float
    seconds: float
    parts: tuple["Route", ...] = ()
    pairs: int = 0  # how many the outermost route is first asked for
    compact: float | None = None  # the bytes of the result, if it is not an array on all the cells
    storable: bool = False  # whether a file can hold that compact form


Planner = Callable[[Matrix, Goal], Route]  # how a reduction gets routes for its smaller problems
