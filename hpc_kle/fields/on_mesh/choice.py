"""Choosing how to draw a stationary field on a mesh: the cheapest way whose measured error is small enough.

The choice depends only on the centres, the kernel, and the data's cells and errors, and never on the machine.
It decides a seed's tails, so the candidates and their order must never change.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from hpc_kle.fields.generator import Generator, Generators
from hpc_kle.fields.on_mesh.lattice import Lattice
from hpc_kle.fields.on_mesh.probing import Field, KrigingProbe, prior_error
from hpc_kle.fields.on_mesh.separable import SeparableField, separable_places
from hpc_kle.fields.on_mesh.sequential import TooManyWeightsError, most_entries
from hpc_kle.fields.on_mesh.term import SMALL, Term, TermField
from hpc_kle.kernels.base import Kernel
from hpc_kle.kernels.interpolated import interpolation_error
from hpc_kle.kernels.interpolating import interpolated
from hpc_kle.model import Model, Zone
from hpc_kle.runtime.progress import tell
from hpc_kle.runtime.resources import require_memory
from hpc_kle.runtime.team import library_threads

# These are the promises to users: the largest error in the covariance of two cells, as a share of the
# variance.
SMALL_MESH_ERROR = 1e-6  # This holds for a mesh of up to SMALL cells.
MOST_ERROR = {1: 1e-3, 2: 1e-3, 3: 5e-3}  # These hold for a larger mesh, by its dimension.
_MARGIN = 0.7  # A generator aims for this share of the promise, since not every pair of cells is measured.

# These are the steps that are tried, from cheap to dear. Each pair has a size and a number of neighbours,
# which is half as large again in 3-D. A seed's fields depend on them, and on the limits below.
_LATTICES = ((1, 24), (4, 32), (16, 48), (64, 96))  # The size is a multiple of the first lattice's.
_HEADS = ((1000, 28), (2000, 56), (4000, 112), (4000, 224))  # The size counts the cells drawn exactly.

_SMALL_ZONE = 1000  # This replaces SMALL in the zones of a large mesh, whose dense factors would add up.
_MOST_DENSE = 8000  # Up to this many cells, a dense factor is cheaper than the later steps.
# A cell keeps about this many weights for each neighbour, since a block pools them.
_ENTRIES_PER_NEIGHBOUR = 9
# The best field so far stays in memory during the next try if it has at most this many weights.
_MOST_KEPT = 2**26
_UNSUITED = 10.0  # A step that cannot be taken counts as having this many times the allowed error.

_FEWEST_NODES = 2**16  # The first lattice has at least about this many nodes.
_MOST_NODES = 2**23  # No step asks for a lattice of more nodes than this.
_LATTICE_SHARE = 0.05  # A lattice's own error may be this share of the promise.
_FINE_LATTICE_ERROR = 1e-14  # Where kriging would magnify that error, it may be this share of the variance.


class _Step(NamedTuple):
    """A way to draw a term. It starts from a lattice of about `nodes` nodes, or else from `head` cells.

    The head is drawn exactly. Each later cell is drawn given at least `neighbours` nearby points.
    """

    nodes: int
    head: int
    neighbours: int


_LAST_RESORT = _Step(0, 1000, 6)  # This is used when every other step takes too much memory.


class _Measured(NamedTuple):
    """A term's field, and its errors before and after kriging, as shares of the term's variance."""

    field: Field
    error: float
    kriged_error: float

    @property
    def worst(self) -> float:
        return max(self.error, self.kriged_error)


class MeshGenerator(Generator):
    """A field at `centres` (n, d), as the sum of the kernel's terms and its nugget.

    `variance` is the kernel's own, nugget included. The cells in `data` are measured, with errors of these
    `variances`, which are in the kernel's units and are 0 by default. If the centres are one zone of a mesh,
    `mesh_cells` counts the cells of all the zones.

    Each term takes the cheapest step that seems accurate enough, also after simple kriging. If `rung` is
    given, each term instead takes the step with that index in `_thorough_steps`. `can_improve` says whether a
    generator with the next rung might be more accurate.
    """

    def __init__(
        self,
        centres: np.ndarray,
        kernel: Kernel,
        data: np.ndarray | None = None,
        variances: np.ndarray | None = None,
        mesh_cells: int = 0,
        rung: int | None = None,
    ) -> None:
        count, ndim = centres.shape
        self._centres = centres - centres.min(axis=0)  # map coordinates would cost digits in the metric
        self.variance = float(kernel([0.0] * ndim))
        self._nugget = math.sqrt(kernel.nugget)
        self._data = None
        self._probe = None
        self.promise = SMALL_MESH_ERROR if max(count, mesh_cells) <= SMALL else MOST_ERROR[ndim]
        self._small = SMALL if mesh_cells <= 4 * SMALL else _SMALL_ZONE
        with library_threads(1):  # more threads would change the factors' last digits
            if data is not None and len(data) and self.variance > kernel.nugget:
                order = np.argsort(data, kind="stable")
                self._data = data[order]
                errors = np.zeros(len(data)) if variances is None else variances[order]
                if rung is None:
                    self._probe = KrigingProbe(kernel, self._centres, self._data, errors)
            terms = [Term(term, self._centres) for term in kernel.terms if term([0.0] * ndim) > term.nugget]
            terms.sort(key=_rank)
            found = [self._best(term) if rung is None else self._on_rung(term, rung) for term in terms]
        if self._probe:
            kriged = sum(each.field.term.variance * each.kriged_error for each in found)
            self.kriged_error = float((kriged + interpolation_error(kernel)) / self.variance)
        self._probe = None
        self._fields = [each.field for each in found]
        self.draws = sum(field.draws for field in self._fields) + (count if self._nugget else 0)
        total = sum(each.field.term.variance * each.error for each in found) + interpolation_error(kernel)
        self.error = float(total / self.variance)
        if rung is None:  # if simple kriging already breaks the promise, every step has been tried
            self.can_improve = self._data is not None and all(each.worst <= self.promise for each in found)
        else:
            self.can_improve = any(rung + 1 < len(_thorough_steps(term, self._small)) for term in terms)
        if self.error > self.promise:
            self.warning = (
                f"The covariance of whole fields of {kernel} on this mesh errs by up to {self.error:.1e} of "
                f"the variance, which is above the usual {self.promise:g}. No finer way to draw them was "
                "within reach. If that is too much, use an exponential or a Matérn kernel, or a regular grid."
            )

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        total = np.zeros(len(self._centres))
        for field in self._fields:
            total += field(noise[: field.draws])
            noise = noise[field.draws :]
        if self._nugget:
            total += self._nugget * noise
        total /= math.sqrt(self.variance)
        return total

    def covariance(self, vector: np.ndarray) -> np.ndarray:
        cells = np.arange(len(vector))
        parts = (field.covariance(cells, vector[:, None])[:, 0] for field in self._fields)
        return sum(parts, self._nugget**2 * vector) / self.variance

    def _best(self, term: Term) -> _Measured:
        """The first field that is accurate enough, or else the most accurate."""
        enough = _MARGIN * self.promise
        if len(term.centres) > self._small and (places := separable_places(term)) is not None:
            with suppress(TooManyWeightsError):
                if (exact := self._measured(SeparableField(term, places))).error <= enough:
                    return exact
        plain = _refined(
            _ladders(term, self._small), lambda step: self._tried(term, step, None), enough, lambda m: m.error
        )
        if plain.kriged_error <= max(enough, 2 * plain.error):
            return plain
        del plain  # two fields of a large mesh would not fit in memory
        ladders = _ladders(term, self._small)[::-1]
        return _refined(ladders, lambda step: self._tried(term, step, self._data), enough, lambda m: m.worst)

    def _on_rung(self, term: Term, rung: int) -> _Measured:
        """The field from this step of `_thorough_steps`, or from the last earlier one that can be taken."""
        if len(term.centres) > self._small and separable_places(term) is not None:
            return self._best(term)
        for step in reversed([_LAST_RESORT, *_thorough_steps(term, self._small)[: rung + 1]]):
            if found := self._tried(term, step, self._data):
                break
        return cast(_Measured, found)

    def _tried(self, term: Term, step: _Step, data: np.ndarray | None) -> _Measured | None:
        """Set up and measure one way of drawing. With `data`, all is done as exactly as round-off allows."""
        start: Lattice | int | None = step.head
        head = step.head + (0 if data is None else len(data))
        require_memory(32 * head**2 + 150 * step.nodes, "Drawing the tail", "Use a coarser mesh")
        if step.nodes:
            error = _LATTICE_SHARE * self.promise if data is None else _FINE_LATTICE_ERROR
            start = Lattice.fitted(
                term.quick, term.metric, term.places, step.nodes, error, term.jitter(data is not None)
            )
        if start is not None:
            with suppress(TooManyWeightsError):
                return self._measured(TermField(term, start, step.neighbours, data))
        return None

    def _measured(self, field: Field) -> _Measured:
        tell("measuring the error")
        error = prior_error(field, self._centres)
        return _Measured(field, error, self._probe.error(field) if self._probe else error)


class MeshGenerators(Generators):
    """The generators of one zone of a model on a mesh. They are made to suit the data in that zone."""

    def __init__(self, model: Model, zone: Zone) -> None:
        self._model = model
        self._zone = zone

    def __iter__(self) -> Iterator[Generator]:
        centres = self._zone.grid.active_points()
        data, variances = self._data()
        for rung in itertools.chain([None], itertools.count()):
            generator = MeshGenerator(
                centres, self._zone.kernel, data, variances, self._model.grid.n_active, rung
            )
            can_improve = generator.can_improve
            yield generator
            del generator
            if not can_improve:
                return

    def _data(self) -> tuple[np.ndarray, np.ndarray]:
        """The measured cells, numbered within the zone, and their errors' variances without the scale."""
        model = self._model
        if (observations := model.observations) is None:
            return np.empty(0, int), np.empty(0)
        numbers = np.full(model.grid.n_active, -1)
        numbers[self._zone.cells] = np.arange(self._zone.grid.n_active)
        cells = numbers[observations.cells]
        squares = np.ones(len(cells)) if model.scale is None else model.scale[observations.cells] ** 2
        inside = (cells >= 0) & (squares > 0)
        return cells[inside], observations.variances[inside] / squares[inside]

    def storable_kernel(self, conditioned: bool) -> Kernel:
        return interpolated(self._zone.kernel, self._zone.grid.active_points())


def _rank(term: Term) -> list[float]:
    """A key that sorts the terms of a sum, so that the order in which they were written does not matter."""
    values = term.kernel.evaluate(list(np.outer(np.ptp(term.centres, axis=0), [0.01, 0.1])))
    sizes = [term.variance, *np.linalg.norm(term.metric, axis=0), *values, *term.metric.ravel()]
    return [float(f"{size:.6g}") for size in sizes]


def _ladders(term: Term, small: int) -> list[list[_Step]]:
    """The lists of steps to try, each from cheap to dear: one for lattices, and one for heads.

    A term with no more than `small` cells has a single step, which draws all of them exactly.
    """
    count = len(term.centres)
    extent = np.ptp(term.places, axis=0)
    if count <= small:
        return [[_Step(0, count, 0)]]
    solid = bool(np.count_nonzero(extent > 1e-9 * extent.max()) == 3)
    nodes = max(_FEWEST_NODES, 2 * count) * (2 if solid else 1)
    most = most_entries(count) // count // (_ENTRIES_PER_NEIGHBOUR + 3 * solid)

    def neighbours(wanted: int) -> int:
        return min(wanted * 3 // 2 if solid else wanted, most)

    lattices = [_Step(min(nodes * times, _MOST_NODES), 0, neighbours(k)) for times, k in _LATTICES]
    heads = [_Step(0, head, min(neighbours(k), most * 3 // 4)) for head, k in _HEADS]
    if count <= _MOST_DENSE:
        return [[*steps[:2], _Step(0, count, 0)] for steps in (lattices, heads)]
    return [list(dict.fromkeys(steps)) for steps in (lattices, heads)]


def _thorough_steps(term: Term, small: int) -> list[_Step]:
    """The steps of both ladders in turn, beginning with a head. A head draws the measured cells exactly."""
    pairs = itertools.zip_longest(*_ladders(term, small)[::-1])
    return list(dict.fromkeys(filter(None, itertools.chain.from_iterable(pairs))))


def _refined(
    ladders: list[list[_Step]],
    tried: Callable[[_Step], _Measured | None],
    enough: float,
    error: Callable[[_Measured], float],
) -> _Measured:
    """Take the next step of the ladder that has done best so far, until the error is small enough."""
    latest = [0.0] * len(ladders)
    least = math.inf
    best = _LAST_RESORT
    kept = None
    while any(ladders):
        index = min((i for i, steps in enumerate(ladders) if steps), key=latest.__getitem__)
        step = ladders[index].pop(0)
        found = tried(step)
        latest[index] = error(found) if found else max(latest[index], _UNSUITED * enough)
        if found and (latest[index] <= enough or not step.neighbours):  # nothing beats a dense factor
            return found
        if found and latest[index] < least:
            least = latest[index]
            best = step
            kept = found if found.field.entries <= _MOST_KEPT else None
        del found
    return kept or cast(_Measured, tried(best))
