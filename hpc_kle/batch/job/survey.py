"""What a job's cases will cost, found by planning only a few of them.

Planning a large case takes a tenth of a second, which is too long to do for every case of a sweep. To find
the one that needs the most memory, the cases are sorted into families that have the same routes open to them.
Within a family, memory grows with the size of a case. At one size it depends on how fast the spectrum decays,
so both the roughest and the smoothest kernel are planned.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest

from hpc_kle.batch.job.case import Case
from hpc_kle.batch.job.costs import Bounds, Cost, cost
from hpc_kle.errors import items
from hpc_kle.kernels.base import Kernel, leaves

MOST_CANDIDATES = 96  # At most this many cases are planned to find the peak memory.
_MOST_TYPICAL = 9  # At most this many are planned to find a typical case's memory.
_MOST_GUESSED = 200  # At most this many are planned to estimate the disk space.


class Survey:
    """Answers questions about the costs of some cases. No case is planned twice."""

    def __init__(self, cases: Iterable[Case]) -> None:
        self._cases = list(cases)
        self._planned: dict[str, Cost] = {}

    def cost(self, case: Case) -> Cost:
        """The estimates for one case."""
        if case.id not in self._planned:
            self._planned[case.id] = cost(case)
        return self._planned[case.id]

    def largest(self) -> list[Case]:
        """A few cases, among which is the one that needs the most memory."""
        if len(self._cases) <= MOST_CANDIDATES:
            return self._cases
        families = defaultdict(list)
        for case in self._cases:
            families[_family(case)].append(case)
        # The families take turns, the largest first, so that the limit cuts off only the least likely cases.
        ordered = sorted(families.values(), key=lambda family: -max(map(_entries, family)))
        turns = filter(None, chain.from_iterable(zip_longest(*map(_extremes, ordered))))
        return list(islice({case.id: case for case in turns}.values(), MOST_CANDIDATES))

    def typical(self) -> list[Case]:
        """A few cases at even steps from the smallest to the largest."""
        return _spread(self._cases, _MOST_TYPICAL)

    def peak_memory(self) -> int:
        """The bytes that the largest case needs."""
        return max((self.cost(case).memory for case in (*self.largest(), *self.typical())), default=0)

    def disk(self) -> int:
        """The bytes of all the cases' files. Only `energy` and compact modes need a plan for this."""
        bounds = Bounds()
        guessed = [case for case in self._cases if case.request.energy or case.storage.compact]
        others = (case for case in self._cases if not (case.request.energy or case.storage.compact))
        known = sum(bounds(case).disk for case in others)
        sizes = [self.cost(case).disk for case in _spread(guessed, _MOST_GUESSED)]
        return known + round(len(guessed) * statistics.fmean(sizes or [0]))


def _spread(cases: Sequence[Case], most: int) -> list[Case]:
    ordered = sorted(cases, key=lambda case: (_entries(case), case.request.energy or 0))
    count = min(len(cases), most)
    return [ordered[(2 * step + 1) * len(cases) // (2 * count)] for step in range(count)]


def _family(case: Case) -> Hashable:
    """What decides the routes that a case can take, and what it holds beside the solve."""
    model = case.model
    request = case.request
    storage = case.storage
    terms = tuple(
        (type(term), id(getattr(term, "function", None)), getattr(term, "rotated", False))
        for term in _terms(case)
    )
    domain = case.grid.ndim, case.grid.n_active == case.grid.mask.size, str(case.params.get("mask"))
    zones = str(case.params.get("zones"))
    inputs = zones, model.scale is None, model.observations is None, model.kriging, str(model.trend)
    outputs = storage.samples > 0, storage.tail, bool(case.params.get("analysis"))
    sums = tuple(len(kernel.terms) for kernel in model.kernels.values())
    return terms, sums, domain, inputs, outputs, request.solver, request.energy is None


def _extremes(family: list[Case]) -> Iterator[Case]:
    """The roughest and the smoothest of the largest cases, by each measure of size."""
    for measure in _SIZES:
        sizes = list(map(measure, family))
        most = max(sizes)
        largest = [case for case, size in zip(family, sizes, strict=True) if size == most]
        largest.sort(key=_roughness)
        yield from (largest[-1], largest[0])
    if family[0].request.energy is not None:  # a rough field on a smaller grid can need more modes
        yield max(family, key=lambda case: (_roughness(case), _entries(case)))


def _entries(case: Case) -> int:
    """The entries in a case's eigenvectors. Where `modes` is not given, this is an upper bound."""
    return case.grid.n_active * (case.request.modes or case.grid.n_active)


def _data(case: Case) -> int:
    return len(case.model.observations.data) if case.model.observations else 0


def _roughness(case: Case) -> tuple[float, ...]:
    """A key that is larger for a case that needs more modes, or more exact ones."""
    terms = _terms(case)
    spacing = case.grid.cell_volume ** (1 / case.grid.ndim)
    lengths = [length for term in terms for length in items(getattr(term, "length", spacing))]
    shape = min(getattr(term, key, math.inf) for term in terms for key in ("nu", "power", "alpha"))
    noise = max(term.nugget / (getattr(term, "variance", 1.0) or 1.0) for term in terms)
    span = sum(map(math.log, lengths)) / len(lengths) - math.log(spacing)
    return case.request.energy or 0.0, noise, -span, -shape, -case.request.tol


def _terms(case: Case) -> list[Kernel]:
    """The terms of the case's kernels, with its factors in place of each product."""
    return [leaf for kernel in case.model.kernels.values() for leaf in leaves(kernel)]


_SIZES: tuple[Callable[[Case], tuple[int, ...]], ...] = (
    lambda case: (_entries(case), case.grid.mask.size, _data(case)),
    lambda case: (case.grid.mask.size, _entries(case), _data(case)),
    lambda case: (case.grid.n_active, _entries(case), _data(case)),
    lambda case: (_data(case), _entries(case)),
)
