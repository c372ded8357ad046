"""A stationary field as a sum of independent fields, one for each scale.

Each term of the kernel is a sum of squared exponentials: see `mixtures`. The short ones together have a short
reach, so they are drawn by circulant embedding. The longer ones are put in groups of similar length. Each
group is smooth, so a few plane waves draw it. The very longest are one random constant. A spherical kernel is
no such sum, but it ends, and so it is embedded whole.

The length at which the embedding hands over to the waves, and the order of the axes, are those that make a
draw cheapest. Nothing is interpolated, and every spectrum is positive, so the error can be made as
small as round-off.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_kle.errors import items
from hpc_kle.fields.on_grid.mixtures import Mixture, mixture
from hpc_kle.fields.on_grid.pieces import Piece, PieceSum
from hpc_kle.fields.on_grid.sheared import Frame, Periodic, Waves, periodic_cost, waves_cost
from hpc_kle.kernels.base import Kernel
from hpc_kle.kernels.families import Spherical
from hpc_kle.kernels.scaled import Scaled, principal_axes
from hpc_kle.operator.matrix import EPS
from hpc_kle.operator.toeplitz.matrix import Toeplitz
from hpc_kle.runtime.resources import require_memory

# A seed's fields depend on these numbers, so they must not change.
_RATIO = 2.5  # In a group of waves, the longest length is at most this many times the shortest.
_MOST_HELD = 2**27  # A plan may hold this many numbers, or 64 for each cell if that is more.
_LEAST_JITTER = 1e-13  # A dense axis needs this much jitter, so it is not used for a smaller tolerance.
_FADED = 1e-4  # A periodic copy is cut off at this share of the tolerance, so that the jump does no harm.


class Step(NamedTuple):
    """A piece that is not yet set up. It varies along the axes in `order`, and is multiplied by `size`.

    `cost` is that of one draw, `held` counts the numbers that the piece holds, and `make` sets it up.
    """

    cost: float
    held: float
    order: tuple[int, ...]
    make: Callable[[], Piece]
    size: float = 1.0


class _White:
    """Independent numbers on a box. With no axes, it is one random constant."""

    def __init__(self, shape: Sequence[int]) -> None:
        self._shape = shape
        self.draws = math.prod(shape)

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        return noise.reshape(self._shape)

    def transposed(self, field: np.ndarray) -> np.ndarray:
        return field.ravel()


def _constant(variance: float) -> Step:
    return Step(0, 0, (), partial(_White, ()), math.sqrt(variance))


class _Placed:
    """A step's piece on the box's own axes. It is constant along those that are not in its order."""

    def __init__(self, step: Step, shape: tuple[int, ...]) -> None:
        self._piece = step.make()
        self._size = step.size
        self._shape = shape
        self._others = tuple(axis for axis in range(len(shape)) if axis not in step.order)
        self._order = step.order + self._others
        self.draws = self._piece.draws

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        field = self._size * self._piece(noise)
        field = np.reshape(field, field.shape + (1,) * len(self._others))
        return np.broadcast_to(field.transpose(np.argsort(self._order)), self._shape)

    def transposed(self, field: np.ndarray) -> np.ndarray:
        others = tuple(range(-len(self._others), 0))
        return self._piece.transposed(self._size * field.transpose(self._order).sum(axis=others))


def _cost(steps: list[Step]) -> float:
    return sum(step.cost for step in steps)


def _embedded(
    frames: list[Frame],
    correlation: Callable[[np.ndarray], np.ndarray],
    reach: float,
    end: float,
    tolerance: float,
) -> Step:
    """The cheapest circulant embedding, over the orders of the axes, with or without a dense first axis."""
    may_be_dense = tolerance >= _LEAST_JITTER and len(frames[0].cells) > 1
    steps = (
        Step(
            *periodic_cost(frame, reach, jitter is not None),
            frame.order,
            partial(Periodic, frame, correlation, reach, end, jitter),
        )
        for jitter in ([None, tolerance] if may_be_dense else [None])
        for frame in frames
    )
    return min(steps, key=lambda step: step.cost)


def _split(frames: list[Frame], terms: Mixture, length: float, tolerance: float) -> list[Step]:
    """Embed the terms up to this length, and draw the longer ones as waves."""
    steps = []
    short = terms.between(0, length)
    if reach := short.reach(tolerance):
        steps.append(_embedded(frames, short.correlation, reach, short.reach(_FADED * tolerance), tolerance))
    while length < terms.lengths[-1]:
        group = terms.between(length, _RATIO * length)
        length = _RATIO * length
        if reach := group.reach(tolerance):
            band = group.band(tolerance)
            ways = (
                Step(*waves_cost(frame, reach, band), frame.order, partial(Waves, frame, group, reach, band))
                for frame in frames
            )
            steps.append(min(ways, key=lambda step: step.cost))
    return steps


def _term_steps(
    term: Scaled, shape: tuple[int, ...], spacing: Sequence[float], tolerance: float
) -> list[Step] | None:
    """The cheapest steps that draw one term's correlation."""
    axes = principal_axes(items(term.angle) if term.rotated else [], len(shape))
    metric = axes.T * spacing / np.reshape(term.length, (-1, 1))
    varying = [axis for axis, n in enumerate(shape) if n > 1 and metric[:, axis].any()]
    if not varying:
        return [_constant(1.0)]
    if len(varying) > 3:
        return None
    frames = [Frame.of(metric, shape, order) for order in itertools.permutations(varying)]
    if isinstance(term, Spherical):
        return [_embedded(frames, term.correlation, 1.0, 1.0, tolerance)]
    if (terms := mixture(term)) is None:
        return None
    # The longest terms hardly change across the box. They become one constant, as long as their changes add
    # up to no more than the tolerance.
    changes = -terms.weights * np.expm1(-((np.linalg.norm(frames[0].extents) / terms.lengths) ** 2) / 2)
    count = np.count_nonzero(np.cumsum(changes[::-1]) > tolerance)
    constant = _constant(terms.weights[count:].sum())
    if not count:
        return [constant]
    terms = Mixture(terms.lengths[:count], terms.weights[:count])
    # List the lengths at which the embedding may hand over to the waves. They run from a quarter of a cell to
    # a few times the box.
    shortest = min(np.linalg.norm(metric[:, varying], axis=0).min(), terms.lengths[-1]) / 4
    longest = min(4 * np.linalg.norm(frames[0].extents), 2 * terms.lengths[-1])
    halves = range(math.floor(2 * math.log2(shortest)), math.ceil(2 * math.log2(longest)))
    lengths = [2 ** (half / 2 + 0.25) for half in halves]
    # A smooth kernel may do without an embedding, if the waves begin at its first term that matters.
    lengths.append(terms.lengths[np.argmax(np.cumsum(terms.weights) > tolerance)] / 1.01)
    splits = (_split(frames, terms, length, tolerance) for length in lengths)
    return [*min(splits, key=_cost), constant]


def plan_steps(
    kernel: Kernel, nugget: float, shape: tuple[int, ...], spacing: Sequence[float], tolerance: float
) -> list[Step] | None:
    """The steps that draw a `mixtures.stand_in` on a box, or None if it has none or they are too large.

    Each step errs by about `tolerance`, as a share of the variance.
    """
    terms = [term for term in kernel.terms if isinstance(term, Scaled) and term.variance]
    variance = nugget + sum(term.variance for term in terms)
    steps = []
    for term in terms:
        if (own := _term_steps(term, shape, spacing, tolerance)) is None:
            return None
        steps += [step._replace(size=step.size * math.sqrt(term.variance / variance)) for step in own]
    if nugget:
        steps.append(Step(0, 0, tuple(range(len(shape))), partial(_White, shape), (nugget / variance) ** 0.5))
    # Pieces that view their noise as complex numbers go first, which keeps those numbers aligned in memory.
    steps.sort(key=lambda step: not step.held)
    return steps if sum(step.held for step in steps) <= max(_MOST_HELD, 64 * math.prod(shape)) else None


class Multiscale(PieceSum):
    """The generator that a plan describes. `matrix` has the correlations that it is meant to draw.

    The field is stationary, so the covariances with the box's corners hold every displacement. `error` is
    the largest difference between those and the kernel's own values.
    """

    def __init__(self, steps: list[Step], mask: np.ndarray, matrix: Toeplitz, promise: float) -> None:
        require_memory(32 * sum(step.held for step in steps), "Drawing the tail", "Use a coarser grid")
        super().__init__([_Placed(step, mask.shape) for step in steps], mask, promise)
        self.error = 0.0
        box = matrix.shape
        for corner in itertools.product([0], *([0, n - 1] for n in box[1:])):
            unit = np.zeros(box)
            unit[corner] = 1
            drawn = self._on_box(self._from_box(unit.reshape(mask.shape))).reshape(box)
            axes = zip(box, corner, matrix.centre, strict=True)
            lags = np.ix_(*(np.abs(np.arange(n) - at + centre) for n, at, centre in axes))
            self.error = float(np.maximum(self.error, np.abs(drawn - matrix.table[lags]).max() + 16 * EPS))
