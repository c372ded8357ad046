"""Choosing how to draw a stationary field: the cheapest generator whose error is small enough.

The choice depends on the grid and the kernel alone, never on the machine. It decides a seed's tails, so the
order of the candidates must never change.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from hpc_kle.errors import InputError, warn
from hpc_kle.fields.generator import Generator, Generators
from hpc_kle.fields.on_grid import roots
from hpc_kle.fields.on_grid.embedding import (
    DENSE,
    FOURIER,
    JITTER,
    NEGLIGIBLE,
    NODES,
    SPLIT,
    Axis,
    Embedding,
    Table,
    fast_period,
)
from hpc_kle.fields.on_grid.mixtures import stand_in
from hpc_kle.fields.on_grid.multiscale import Multiscale, Step, plan_steps
from hpc_kle.grid import Grid, bounding_box
from hpc_kle.kernels.base import Kernel
from hpc_kle.kernels.custom import precision
from hpc_kle.kernels.registry import from_spec, is_built_in, stored_spec
from hpc_kle.kernels.tabulated import Tabulated
from hpc_kle.operator.toeplitz.lags import even_axes, is_aligned, lag_lines, lag_table
from hpc_kle.operator.toeplitz.matrix import Toeplitz, tabulate
from hpc_kle.runtime.progress import tell
from hpc_kle.runtime.resources import require_memory

# The promise to users: the largest error in the covariance of two cells, as a share of the variance.
MOST_ERROR = 1e-6

# The numbers below decide which generator is chosen. A seed's fields depend on them, so they must not change.
_STRONG = 0.02  # If the correlation across the box is above this, more padding seldom helps.
_SMALL = 1000  # Up to this many cells, a Cholesky factor costs less than trying a second embedding.
_MOST_ENTRIES = 2**28  # An embedding may hold this many numbers, or 64 for each cell if that is more.
_LONGEST = 3.5  # The search for the distance at which a kernel ends goes up to this many box lengths.
_ROUGH = (1.75, 3.0)  # A split axis's rough part is cut off at these box lengths, which are tried in turn.
_FEW_ENTRIES = 2**20  # An embedding with fewer numbers than this is not tried on slices first.
_SLICE_MARGIN = 4  # A slice rules out an embedding only if its error is this many times the allowed one.
_TOLERANCES = (2e-8, 1e-12, 1e-18)  # These are the errors allowed in each piece of the three multiscale sums.
_LEAST_PIVOT = 4e-15  # The most accurate Cholesky factor ends when this share of the variance is left.
# A table of more lags than this is halved, which saves half of the work. That changes the round-off, which a
# split axis magnifies to 1e-7 or 1e-6 of a field, as another processor does. So small tables stay whole.
_MANY_LAGS = 2**22

# Embeddings and the Lanczos root give way to a multiscale sum only beyond the limits below. A seed's fields
# depend on these limits too.
_MOST_BYTES = 2**32  # An embedding is too large if `_too_large` counts more bytes than this.
_MOST_BYTES_PER_CELL = 1024  # The limit is this for each cell if that is more, as on a very large box.
_MOST_LANCZOS_WORK = 8e8  # A Lanczos root with more `lanczos_work` than this takes a minute or more.
_MOST_LANCZOS_CELLS = 100_000  # A Lanczos root also counts as slow on a box with more cells than this.


def _lags(axes: list[Axis]) -> int:
    return math.prod(2 * axis.reach + 1 for axis in axes)


def _entries(axes: list[Axis]) -> int:
    return math.prod(axis.entries for axis in axes)


def _profiles(table: np.ndarray, reach: list[int]) -> list[np.ndarray]:
    """For each axis, the largest |kernel| over the other axes, at the displacements 0, 1, 2 and so on."""
    others = [tuple(b for b in range(table.ndim) if b != a) for a in range(table.ndim)]
    sizes = [np.maximum(table.max(axis=rest), -table.min(axis=rest)) for rest in others]
    return [size[-1 - r :] for size, r in zip(sizes, reach, strict=True)]


class GridGenerators(Generators):
    """A kernel's field on a grid, nugget included. `variance` is its value at displacement 0."""

    def __init__(self, grid: Grid, kernel: Kernel) -> None:
        self._grid = grid
        self._kernel = kernel
        self._mask = grid.mask[bounding_box(grid.mask)]
        self._precision = precision(kernel, grid.ndim)
        # The rounding of a single-precision kernel's values adds up in its spectrum.
        self._most_error = max(MOST_ERROR, self._precision * math.sqrt(self._mask.size))
        self.variance = float(kernel([0.0] * grid.ndim))

    def __iter__(self) -> Iterator[Generator]:
        found = self.embedding()
        axes = found[0] if found else []
        yield found[1] if found else self._without_embedding()
        del found
        if self._stand_in:
            yield from filter(None, map(self._multiscale, _TOLERANCES[1:]))
        else:
            # Try the same embedding again, but without jitter, and without cutting off the kernel early.
            whole = [
                Axis(FOURIER, a.cells, fast_period(2 * a.cells - 1), a.cells - 1)
                if a.kind == FOURIER and 0 < a.support < a.cells
                else a
                for a in axes
            ]
            if whole and (embedding := self._embedding(whole, jitter=0.0)):
                yield embedding
            if roots.may_have_short_factor(matrix := self._matrix(), NEGLIGIBLE):
                yield roots.CholeskyRoot(matrix, self._most_error, _LEAST_PIVOT)

    def _matrix(self) -> Toeplitz:
        """The correlations within the box."""
        matrix = tabulate(self._grid, self._kernel)
        matrix.table[matrix.centre] = self.variance
        matrix.table[...] /= self.variance
        return matrix

    def _without_embedding(self) -> Generator:
        if self._multiscale_first and (generator := self._multiscale(_TOLERANCES[0])):
            return generator
        matrix = self._matrix()
        most = self._most_error
        if roots.may_have_short_factor(matrix, most):
            if (root := roots.CholeskyRoot(matrix, most)).error <= most:
                return root
            del root
        slow = self._mask.size > _MOST_LANCZOS_CELLS or roots.lanczos_work(matrix) > _MOST_LANCZOS_WORK
        if slow and (generator := self._multiscale(_TOLERANCES[0])):
            return generator
        last_resort = roots.LanczosRoot(matrix, most)
        slanted = " Its axes are not those of the grid." if any(matrix.signed) else ""
        last_resort.warning = (
            f"{self._kernel} has no circulant embedding on this grid.{slanted} Its tails are exact, but each "
            "takes up to thousands of FFTs. A nugget or a shorter length would make them faster."
        )
        return last_resort

    @cached_property
    def _stand_in(self) -> Kernel | None:
        """The built-in kernel that a multiscale sum draws."""
        if isinstance(self._kernel, Tabulated):
            return from_spec(self._kernel.stand_in["kernel"]) if self._kernel.stand_in else None
        return stand_in(self._kernel, self._grid.spacing)

    def _plan(self, tolerance: float) -> list[Step] | None:
        if self._stand_in is None:
            return None
        return plan_steps(
            self._stand_in, self._kernel.nugget, self._mask.shape, self._grid.spacing, tolerance
        )

    def _multiscale(self, tolerance: float) -> Multiscale | None:
        if (steps := self._plan(tolerance)) is None:
            return None
        tell("multiscale sum")
        generator = Multiscale(steps, self._mask, self._matrix(), self._most_error)
        return generator if generator.error <= self._most_error else None

    def _too_large(self, axes: list[Axis]) -> bool:
        """Whether the embedding is so large that a multiscale sum is preferred.

        The count of bytes is a fixed rule, on which a seed's fields depend. It is not the memory that the
        embedding really takes, which `_embedding` estimates.
        """
        per_entry = 24 if any(axis.kind == DENSE and axis.cells > 1 for axis in axes) else 16
        return 16 * _lags(axes) + per_entry * _entries(axes) > max(
            _MOST_BYTES, _MOST_BYTES_PER_CELL * self._mask.size
        )

    @cached_property
    def _multiscale_first(self) -> bool:
        """Whether a multiscale sum takes over from the first embedding that is too large."""
        if isinstance(self._kernel, Tabulated):
            return bool(self._kernel.stand_in and self._kernel.stand_in["first"])
        return any(map(self._too_large, self._distinct_candidates())) and bool(self._plan(_TOLERANCES[0]))

    def embedding(self) -> tuple[list[Axis], Embedding] | None:
        """The first embedding that is accurate enough, if there is one."""
        for axes in self._distinct_candidates():
            if self._too_large(axes) and self._multiscale_first:
                break
            if not self._fails_on_a_slice(axes) and (embedding := self._embedding(axes)):
                return axes, embedding
        return None

    def _embedding(self, axes: list[Axis], jitter: float = JITTER) -> Embedding | None:
        """The embedding with these axes, if it is accurate enough."""
        # The factors below are bytes for each number. They roughly count the copies that exist at once.
        aligned = is_aligned(self._kernel)
        lags = math.prod(axis.reach + 1 for axis in axes) if aligned else _lags(axes)
        points = math.prod(axis.period or axis.cells for axis in axes)
        held, treating = (1, 12 if aligned else 3) if is_built_in(self._kernel) else (4, 24)
        need = max(treating * lags, held * lags + 10 * _entries(axes) + 16 * points)
        require_memory(need, "Drawing the tail", "Use a coarser grid")
        long = [a for a, axis in enumerate(axes) if axis.cells > 1] or [0]
        tell(f"embedding in {points:,} points")
        if (table := self._table(axes, long)) is None:
            return None
        mask = self._mask.reshape([axes[a].cells for a in long])
        embedding = Embedding(table, [axes[a] for a in long], mask, self._most_error, jitter)
        return embedding if embedding.error <= self._most_error else None

    def _table(self, axes: list[Axis], kept: Sequence[int]) -> Table | None:
        """The correlations that an embedding of the `kept` axes needs, or None if the kernel fails there."""
        reach = [axis.reach * (a in kept) for a, axis in enumerate(axes)]
        halved = math.prod(2 * r + 1 for r in reach) > _MANY_LAGS
        if len(kept) == 1 or not is_built_in(self._kernel):  # a user's kernel is checked as a whole
            if (table := self._correlations(reach)) is None:
                return None
            table = table.reshape([table.shape[a] for a in kept])
            return Table.of(table[..., -1 - reach[kept[-1]] :] if halved else table, halved)
        from_zero = even_axes(self._kernel, len(axes))
        from_zero[kept[-1]] |= halved
        steps = zip(self._grid.spacing, reach, from_zero, strict=True)
        lags = [h * np.arange(0 if half else -r, r + 1) for h, r, half in steps]
        lines = partial(lag_lines, self._kernel, self.variance, lags, kept[0])
        return Table(tuple(len(lags[a]) for a in kept), lines, halved)

    def _fails_on_a_slice(self, axes: list[Axis]) -> bool:
        """Whether the embedding fails already on a slice through the box, which is far cheaper to try.

        A slice of the box's field is a field on the slice. So the box needs at least as much variance added
        as the slice does to make its spectrum positive.
        """
        long = [a for a, axis in enumerate(axes) if axis.cells > 1]
        most = _SLICE_MARGIN * self._most_error
        if len(long) < 3 or _entries(axes) < _FEW_ENTRIES:
            return False
        for kept in itertools.combinations(long, 2):
            if (table := self._table(axes, kept)) is None:
                return True
            mask = np.ones((1, 1), bool)
            if Embedding(table, [axes[a] for a in kept], mask, most).error > most:
                return True
        return False

    def storable_kernel(self, conditioned: bool) -> Tabulated:
        axes = None
        try:
            axes = found[0] if (found := self.embedding()) else None
        except (InputError, MemoryError) as error:
            warn(f"The file may give other tails for a seed than the expansion that is being saved. {error}")
        reach = [max(n - 1, axes[a].reach if axes else 0) for a, n in enumerate(self._mask.shape)]
        table = lag_table(self._kernel, self._grid.spacing, reach)
        recipe = None if axes is None else [list(axis) for axis in axes]
        built_in = None
        if (conditioned or not axes) and self._stand_in:
            terms = [term.spec() for term in self._stand_in.terms]  # their order decides the fields
            built_in = {
                "kernel": {"kernel": "sum", "terms": terms},
                "first": not axes and self._multiscale_first,
            }
        return Tabulated(
            table,
            self._grid.spacing,
            reach,
            self._kernel.nugget,
            recipe,
            self._precision,
            stored_spec(self._kernel),
            built_in,
        )

    def _distinct_candidates(self) -> Iterator[list[Axis]]:
        """Each candidate once, leaving out those that would hold too many numbers."""
        seen = []
        most = max(_MOST_ENTRIES, 64 * self._mask.size)
        for axes in self._candidates():
            if axes not in seen and _entries(axes) <= most:
                seen.append(axes)
                yield axes

    def _correlations(self, reach: list[int], steps: np.ndarray | int = 1) -> np.ndarray | None:
        """The kernel divided by its variance, at every `steps` cells, out to `reach` such steps.

        The result is None if the kernel fails there, since a user's function may be undefined beyond the box.
        """
        try:
            table = lag_table(self._kernel, np.multiply(self._grid.spacing, steps), reach)
        except MemoryError:  # going on to the next generator would make the choice depend on the machine
            raise
        except Exception:
            return None
        table /= self.variance
        table[tuple(n - 1 - r for n, r in zip(table.shape, reach, strict=True))] = 1.0
        return table

    def _candidates(self) -> Iterator[list[Axis]]:
        """The embeddings to try, roughly from the cheapest to the dearest."""
        if isinstance(self._kernel, Tabulated):
            yield from [[Axis(*axis) for axis in self._kernel.embedding]] if self._kernel.embedding else []
            return
        shape = self._mask.shape
        within = [n - 1 for n in self._mask.shape]
        profiles = _profiles(lag_table(self._kernel, self._grid.spacing, within), within)
        profiles = [profile / self.variance for profile in profiles]
        edges = [profile[-1] if len(profile) > 1 else 0.0 for profile in profiles]

        def plain(a: int, boxes: float = 2) -> Axis:
            if shape[a] == 1:
                return Axis(DENSE, 1)
            if edges[a] > NEGLIGIBLE:
                return Axis(FOURIER, shape[a], fast_period(boxes * shape[a] - 1))
            support = int(np.flatnonzero(profiles[a] > NEGLIGIBLE).max(initial=1))
            return Axis(FOURIER, shape[a], fast_period(shape[a] + support), support)

        axes = range(len(shape))
        yield [plain(a) for a in axes]
        if self._grid.n_active <= _SMALL:
            return
        supports = self._supports()

        def special(a: int, boxes: float) -> Axis:
            if shape[a] <= NODES:
                return Axis(DENSE, shape[a])
            if supports[a]:
                return Axis(FOURIER, shape[a], fast_period(shape[a] + supports[a]), supports[a])
            support = math.ceil(boxes * shape[a])
            return Axis(SPLIT, shape[a], fast_period(shape[a] + support), support)

        for least, boxes, split in ((_STRONG, 2, 0), (_STRONG, 3, 0), (0.0, 2, 0), (0.0, 2, 1)):
            yield [
                special(a, _ROUGH[split]) if edges[a] > max(least, NEGLIGIBLE) else plain(a, boxes)
                for a in axes
            ]
        # The last candidates are for kernels that are long in a slanted direction. A dense axis needs the
        # kernel only within the box along that axis, and there the kernel dies out along the other axes.
        for period in (4, 2 * _LONGEST):
            for dense in np.argsort(shape, kind="stable"):
                yield [Axis(DENSE, shape[a]) if a == dense else plain(a, period) for a in axes]

    def _supports(self) -> list[int]:
        """For each axis, the cells after which the kernel is exactly 0, or 0 if it does not end."""
        steps = np.array([n // 12 + 1 for n in self._mask.shape])
        reach = [
            math.ceil(_LONGEST * (n - 1) / step) for n, step in zip(self._mask.shape, steps, strict=True)
        ]
        if (table := self._correlations(reach, steps)) is None:
            return [0] * len(reach)
        ends = [int(np.flatnonzero(profile)[-1]) + 1 for profile in _profiles(table, reach)]
        sizes = zip(ends, reach, steps, self._mask.shape, strict=True)
        return [max(end * int(step), n) if end <= r else 0 for end, r, step, n in sizes]
