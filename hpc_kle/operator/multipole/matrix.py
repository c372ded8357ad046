"""A kernel's matrix at the scattered centres of a mesh's cells."""

import math
from functools import cached_property

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.grid import Grid
from hpc_kle.kernels.base import Kernel
from hpc_kle.kernels.registry import is_built_in
from hpc_kle.operator.matrix import INDEFINITE, Matrix, Operator
from hpc_kle.operator.multipole.product import LOOSEST, TIGHTEST, SetUp, SumOfProducts, evaluating
from hpc_kle.operator.multipole.running_sums import RunningSums
from hpc_kle.operator.multipole.stages import Multipole
from hpc_kle.operator.multipole.tree import count_planes, isotropic_map
from hpc_kle.operator.toeplitz.matrix import Toeplitz, Untabulated, tabulate
from hpc_kle.runtime.team import Team

_DENSE = 1500  # Up to this many cells, the whole matrix is kept.
_TESTED = 800  # A user's kernel is tested for negative eigenvalues on about this many cells.
_VALUES = 2**15  # This many values of the kernel are computed at a time.
_SAMPLE = 2**16  # The mesh's form is guessed from this many cells.

# These are a product's rough seconds and bytes for each cell, indexed by the number of axes that are not
# layered. They hold for an exponential kernel on 100,000 cells at a tolerance of 1e-6.
_CELL_SECONDS = (1e-8, 1e-8, 6e-8, 7e-7)
_CELL_BYTES = (400, 400, 1600, 16000)
_LAYERS = 2.5  # A layered mesh costs this many times as much, in both time and memory.
_SET_UP_PRODUCTS = 60  # The set-up takes as long as this many products.


class MeshMatrix(Matrix):
    """C = c(x_i - x_j) / c(0) without the nugget, for `centres` of shape (n, d). `unit` is c(0).

    If c(0) is 0, C is the identity. C is not weighted: `weights`, whose mean is 1, and `tol` only say how
    accurate its products must be. The error of √W C √W is kept well below `tol` times its largest eigenvalue.
    After the set-up, `error` is the share of that eigenvalue that the check against direct sums found.

    Four vectors take as long to multiply as one.
    """

    def __init__(
        self,
        centres: np.ndarray,
        kernel: Kernel,
        tol: float,
        weights: np.ndarray | None = None,
        *,
        untabulated: bool = False,
    ) -> None:
        self.centres = np.asarray(centres, dtype=float)
        self.kernel = kernel
        self.size = len(self.centres)
        self._weights = np.ones(self.size) if weights is None else weights
        self._extent = np.array([np.ptp(along) for along in self.centres.T])
        self.trace = float(self.size)
        self.error = 0.0
        self.may_be_tabulated = not untabulated and bool(self._extent.any())

        # `tabulate` refuses what is no covariance. It is shown displacements of three sizes.
        shape = np.where(self._extent > 0, 9, 1)
        for share in (1 / 8, 1 / 64, 1 / 1024):
            table = tabulate(Grid(shape, spacing=np.where(shape > 1, share * self._extent, 1.0)), kernel)
        self.unit = table.variance
        self.precision = table.precision
        if not math.isfinite((self.unit + kernel.nugget) * self.size):
            raise InputError(
                f"The variance of {kernel} overflows when summed over the cells. Use other units."
            )

        self._tol = min(max(tol, TIGHTEST, 4 * self.precision), LOOSEST)
        self._parts: list[Multipole | RunningSums] = []
        self._estimate_costs()

    def _estimate_costs(self) -> None:
        if self.size <= _DENSE:
            entries = float(self.size) ** 2
            self.seconds = 2e-10 * entries
            self.set_up = 1e-8 * entries
            self.memory = 8 * entries
            return
        layers = self._layers[np.isfinite(self._layers)]
        axes = len(self._layers) - len(layers)
        # Each cell costs more at a tighter tolerance. It costs less among many, as each then weighs less.
        growth = (1e-6 / self._tol) ** 0.17 * min(1.0, 1e5 / self.size) ** 0.25
        cells = self.size * len(self.kernel.terms) * growth * (_LAYERS if layers.prod() > 1 else 1.0)
        self.seconds = _CELL_SECONDS[axes] * cells
        self.set_up = _SET_UP_PRODUCTS * self.seconds
        self.memory = min(_CELL_BYTES[axes] * cells, 8.0 * self.size**2) + _CELL_BYTES[0] * self.size

    @cached_property
    def _sample(self) -> np.ndarray:
        if self.size <= _SAMPLE:
            return self.centres
        return self.centres[np.random.default_rng(0).integers(self.size, size=_SAMPLE)]

    @cached_property
    def _layers(self) -> np.ndarray:
        """Along each axis, the number of layers if there are a few evenly spaced ones, and else infinity."""
        planes = np.array([count_planes(x, 1e-9 * np.ptp(x)) for x in self._sample.T], float)
        few = planes <= max(1.0, self.size ** (1 / len(planes)) / 2)
        return np.where(few & (len(planes) > 1) | (self._extent == 0), planes, math.inf)

    @cached_property
    def _equal_cells(self) -> Untabulated:
        """The kernel on a grid over the mesh's box, with about as many cells where the mesh fills the box."""
        extent = self._extent
        shape = self._layers.copy()
        layered = np.isfinite(self._layers)
        bins = np.minimum(shape, np.clip(self.size ** (1 / len(shape)) // 8, 1, 16)).astype(int)
        cells = self.size * bins.prod() / np.count_nonzero(np.histogramdd(self._sample, bins.tolist())[0])
        # The other axes share the cells by their extents in the kernel's lengths. A thin one gets one cell.
        lengths = extent * np.linalg.norm(isotropic_map(self.kernel, extent), axis=0)
        for axis in sorted(np.flatnonzero(~layered), key=lambda axis: lengths[axis]):
            free = np.isinf(shape)
            density = (cells / shape[~free].prod() / lengths[free].prod()) ** (1 / free.sum())
            shape[axis] = math.ceil(lengths[axis] * density)
        spacing = np.where(extent > 0, extent, 1e-100) / np.maximum(shape - layered, 1)
        repeats = math.ceil(self.size / shape.prod())  # above 1 where cells coincide
        shape[0] = shape[0] * repeats
        spacing[0] = spacing[0] / repeats
        return Untabulated(Grid(shape.astype(int), spacing=spacing), self.kernel)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a grid whose spectrum is about the same as the mesh's."""
        return self._equal_cells.shape

    def coarsened(self, most: int) -> Toeplitz:
        """The kernel on the mesh's box with at most `most` equal cells, for guesses."""
        return self._equal_cells.coarsened(most)

    @cached_property
    def lowest(self) -> float:
        """A built-in kernel is never to blame. A user's is, if the true entries of a sample show it."""
        if self.size <= _DENSE:
            return 0.0
        if is_built_in(self.kernel):
            return -math.inf
        spread = np.random.default_rng(0).permutation(self.size)[:_TESTED]
        close = np.argsort(np.linalg.norm(self.centres - self.centres[spread[0]], axis=1))[: _TESTED // 4]
        cells = np.union1d(spread, close)
        values = np.linalg.eigvalsh(self.entries(cells, cells))
        if values[0] < -max(INDEFINITE, 4 * self.precision) * values[-1]:
            return 0.0
        return -self._tol * float(values[-1]) * self.size / len(cells)

    def diagonal(self) -> np.ndarray:
        return np.ones(self.size)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if not self.unit:
            return (rows[:, None] == columns).astype(float)
        block = np.empty((len(rows), len(columns)))
        here = self.centres[rows].T
        step = _VALUES // min(len(columns) + 1, _VALUES)
        for j in range(0, len(columns), _VALUES):
            there = np.ascontiguousarray(self.centres[columns[j : j + _VALUES]].T)
            for i in range(0, len(rows), step):
                lags = [x[i : i + step, None] - y for x, y in zip(here, there, strict=True)]
                block[i : i + step, j : j + _VALUES] = self.kernel.evaluate(lags) / self.unit
        return block

    def dense(self, team: Team) -> np.ndarray:
        """All the entries. Each is computed once, so that the matrix is exactly symmetric."""
        matrix = np.empty((self.size, self.size))
        cells = np.arange(self.size)
        step = 64

        def fill(part: int, _: slice) -> None:
            for start in range(part * step, self.size, parts * step):
                stop = start + step
                block = self.entries(cells[start:stop], cells[:stop])
                block[:, start:] = (block[:, start:] + block[:, start:].T) / 2
                matrix[start:stop, :stop] = block
                matrix[:stop, start:stop] = block.T

        parts = evaluating(self.kernel, team).parts(1e-9 * self.size**2)
        team.share(fill, parts, parts)
        return matrix

    @cached_property
    def _whole(self) -> np.ndarray:
        return self.dense(Team())

    def operator(self, team: Team) -> Operator:
        """The first call does the set-up, which later calls share."""
        if not self.unit:
            return SumOfProducts(self.size, [lambda vectors, out: np.copyto(out, vectors)])
        if self.size <= _DENSE:
            whole = self._whole
            return SumOfProducts(self.size, [lambda vectors, out: np.copyto(out, vectors @ whole)])
        if not self._parts:
            set_up = SetUp(self, self.centres, self._weights, self.kernel, self.unit, self._tol)
            self._parts, self.error = set_up.checked_parts(team)
        return SumOfProducts(self.size, [part.multiplier(team) for part in self._parts])
