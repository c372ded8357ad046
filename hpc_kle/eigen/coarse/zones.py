"""The stationary parts of a covariance matrix as the coarse basis sees them, on a grid or on a mesh."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpc_kle.eigen.coarse.background import Background
from hpc_kle.eigen.coarse.columns import Columns, GridColumns, MeshColumns
from hpc_kle.eigen.coarse.mesh_tiles import MeshTiles
from hpc_kle.eigen.coarse.resolution import Spectra
from hpc_kle.eigen.coarse.tile_product import TileProduct
from hpc_kle.eigen.coarse.tiles import TileBasis, Tiling
from hpc_kle.operator.composite import Weighted, Zoned, unweighted
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.operator.matrix import Matrix
from hpc_kle.operator.multipole.matrix import MeshMatrix
from hpc_kle.operator.toeplitz.matrix import Toeplitz
from hpc_kle.runtime.team import Team

_PEAK_SHARE = 0.3  # A cell adds about this share of the variogram at its width to a residual.


class CoarseZone(ABC):
    """One zone, whose covariance is `part` with `roots` on both sides. It lies on these `cells` of all zones.

    `squares` holds the square of each cell's root times that of its scale.
    """

    def __init__(self, part: Weighted, cells: np.ndarray | slice, roots: np.ndarray | None) -> None:
        self.part = part
        self.cells = cells
        self.roots = np.broadcast_to(1.0, part.size) if roots is None else roots[cells]
        self.factors = (
            part.scale if roots is None else self.roots * (1.0 if part.scale is None else part.scale)
        )
        self.squares = self.roots if self.factors is None else self.factors**2

    @cached_property
    def weight(self) -> float:
        """The sum of the cells' weights."""
        return float(self.roots @ self.roots)

    @cached_property
    def mean(self) -> float:
        """The mean variance of the active cells of the box that is tiled, without the nugget."""
        return self.part.unit * float(self.squares.sum()) / self.correlations.size

    @property
    @abstractmethod
    def correlations(self) -> Toeplitz:
        """The kernel's correlations on the box that is tiled."""

    @property
    @abstractmethod
    def peak(self) -> float:
        """About the largest variance that one cell of that box has, without the nugget."""

    @property
    @abstractmethod
    def flat_nugget(self) -> float:
        """How much of the nugget may be taken for a multiple of the identity."""

    @abstractmethod
    def beyond_shift(self, shift: float) -> tuple[float, float]:
        """How much of the nugget less `shift` the tiles take, and the residual that no tiles would remove."""

    @abstractmethod
    def spectra(self, tol: float) -> Spectra:
        """What predicts the residuals for each tiling."""

    @abstractmethod
    def tiles(self, tiling: Tiling) -> TileBasis | MeshTiles:
        """The polynomials at the zone's cells."""

    @abstractmethod
    def columns(self, tiles: TileBasis | MeshTiles, cells: np.ndarray) -> Columns:
        """The columns of the data at these of the zone's cells."""

    @abstractmethod
    def product(self, tiles: TileBasis | MeshTiles, shift: float, team: Team) -> TileProduct:
        """The product with the zone's matrix less `shift`, in these polynomials."""


class _OnGrid(CoarseZone):
    @property
    def correlations(self) -> Toeplitz:
        assert isinstance(self.part.inner, Toeplitz)
        return self.part.inner

    @property
    def peak(self) -> float:
        return self.part.unit * (1.0 if self.factors is None else float(self.squares.max()))

    @property
    def flat_nugget(self) -> float:
        return self.part.nugget if self.factors is None else 0.0

    def beyond_shift(self, shift: float) -> tuple[float, float]:
        return self.part.nugget - shift, 0.0

    def spectra(self, tol: float) -> Spectra:
        return Spectra(self.correlations, None if self.factors is None else self.squares, tol)

    def tiles(self, tiling: Tiling) -> TileBasis:
        return TileBasis(tiling, self.correlations.mask, self.factors)

    def columns(self, tiles: TileBasis | MeshTiles, cells: np.ndarray) -> Columns:
        assert isinstance(tiles, TileBasis)
        return GridColumns(self._table(self.part.nugget), tiles, cells)

    def product(self, tiles: TileBasis | MeshTiles, shift: float, team: Team) -> TileProduct:
        return TileProduct(self._table(self.part.nugget - shift), tiles.tiling, tiles.used, team)

    def _table(self, nugget: float) -> Toeplitz:
        unit = self.part.unit
        return self.correlations if (unit, nugget) == (1, 0) else self.correlations.with_nugget(unit, nugget)


class _OnMesh(CoarseZone):
    @cached_property
    def _background(self) -> Background:
        assert isinstance(self.part.inner, MeshMatrix)
        return Background(self.part.inner.centres, self.roots**2, self.part.inner.kernel)

    @cached_property
    def _density(self) -> np.ndarray:
        return self._background.spread(self.squares)

    @cached_property
    def correlations(self) -> Toeplitz:
        return replace(self._background.table(self._background.shape), mask=self._density > 0)

    @cached_property
    def peak(self) -> float:
        return self.part.unit * float(np.average(self._density, weights=self._density**2))

    @cached_property
    def flat_nugget(self) -> float:
        return self.part.nugget * float(np.average(self.squares, weights=self.squares))

    def beyond_shift(self, shift: float) -> tuple[float, float]:
        # A large cell counts the kernel's peak at its own centre for all of its volume.
        peaks = _PEAK_SHARE * self._background.roughness * self.squares
        squares = (self.part.nugget * self.squares - shift) ** 2 + peaks**2
        return 0.0, math.sqrt(np.average(squares, weights=self.squares))

    def spectra(self, tol: float) -> Spectra:
        between = len(self._background.shape) - self._background.layered
        return Spectra(self.correlations, self._density[self.correlations.mask], tol, between)

    def tiles(self, tiling: Tiling) -> MeshTiles:
        return MeshTiles(tiling, self._background.places, self._background.layered, self.factors)

    def columns(self, tiles: TileBasis | MeshTiles, cells: np.ndarray) -> Columns:
        assert isinstance(tiles, MeshTiles)
        return MeshColumns(self.part, self.roots, self._background, tiles, cells)

    def product(self, tiles: TileBasis | MeshTiles, shift: float, team: Team) -> TileProduct:
        assert isinstance(tiles, MeshTiles)
        tiling = tiles.tiling
        duals = tiles.duals()
        shape = np.add(tiling.cover, [len(each) for each in duals]) - tiling.sides
        matrix = self._background.table(shape.tolist())
        matrix.table[...] *= self.part.unit
        return TileProduct(matrix, tiling, tiles.used, team, duals)


def zones_of(matrix: Matrix) -> list[CoarseZone]:
    """The zones of a matrix, or none if a coarse basis cannot serve all of them."""
    prior = unweighted(matrix)
    prior = prior.prior if isinstance(prior, Conditioned) else prior
    prior = Weighted(prior, 1.0, 0.0) if isinstance(prior, Toeplitz | MeshMatrix) else prior
    parts = (
        zip(prior.parts, prior.members, strict=True) if isinstance(prior, Zoned) else [(prior, slice(None))]
    )
    zones: list[CoarseZone] = []
    for part, cells in parts:
        if not isinstance(part, Weighted) or part.precision or not part.unit:
            return []
        inner = part.inner
        if isinstance(inner, Toeplitz) and len(inner.shape) <= 3 and not any(inner.parity):
            zones.append(_OnGrid(part, cells, None))
        elif isinstance(inner, MeshMatrix) and inner.may_be_tabulated:
            zones.append(_OnMesh(part, cells, matrix.roots))
        else:
            return []
    return zones


def common_nugget(zones: Sequence[CoarseZone]) -> float:
    """The nugget that all zones share. It only shifts the eigenvalues, so the basis need not resolve it."""
    return min(zone.flat_nugget for zone in zones)
