"""From a model to its covariance matrix."""

import math

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.grid import Grid
from hpc_kle.mesh import Mesh
from hpc_kle.model import Model, Zone
from hpc_kle.operator.composite import ByVolume, Weighted, Zoned
from hpc_kle.operator.conditioned import Conditioned
from hpc_kle.operator.matrix import Matrix
from hpc_kle.operator.multipole.matrix import MeshMatrix
from hpc_kle.operator.toeplitz.matrix import Toeplitz, Untabulated, normalised
from hpc_kle.runtime.team import Team

_DATA_PER_MODE = 10  # About this many data lower λ₁ to what λ₂ was, twice as many to λ₃, and so on.
_TIGHTEST = 1e-11  # Data never tighten the tolerance of a mesh's products beyond this.


def covariance(
    model: Model, team: Team | None = None, *, untabulated: bool = False, tol: float = Mesh.default_tol
) -> Matrix:
    """The covariance between the model's cells.

    Each kernel is tabulated once. With `untabulated`, no plan may use the kernel's values. On a mesh,
    products are accurate enough for eigenpairs to meet `tol`.
    """
    if model.observations:  # data lower λ₁, to which `tol` refers
        tol = max(tol / (1 + len(model.observations.cells) / _DATA_PER_MODE), min(tol, _TIGHTEST))

    def block(zone: Zone) -> Weighted:
        inner: Toeplitz | Untabulated | MeshMatrix
        if isinstance(zone.grid, Grid):
            inner, unit = (
                (Untabulated(zone.grid, zone.kernel), 1.0)
                if untabulated
                else normalised(zone.grid, zone.kernel)
            )
        else:
            weights = np.ones(zone.grid.n_active) if zone.grid.weights is None else zone.grid.weights
            if model.scale is not None and model.scale[zone.cells].any():
                weights = (
                    weights * np.maximum(model.scale[zone.cells] / model.scale[zone.cells].max(), 1e-3) ** 2
                )
            inner = MeshMatrix(
                zone.grid.active_points(), zone.kernel, tol, weights / weights.mean(), untabulated=untabulated
            )
            unit = inner.unit
        return Weighted(
            inner, unit, zone.kernel.nugget, None if model.scale is None else model.scale[zone.cells]
        )

    with np.errstate(over="ignore"):
        blocks = [block(zone) for zone in model.zones]
    prior = Zoned(blocks, [np.asarray(zone.cells) for zone in model.zones]) if blocks[1:] else blocks[0]
    if not 0 < prior.trace < math.inf:
        raise InputError("scale times the kernel's variance is beyond floating point. Use other units.")
    if model.observations is None:
        return prior
    return Conditioned(prior, model.observations, model.terms, team or Team(), model.labels)


def eigenproblem(matrix: Matrix, model: Model) -> Matrix:
    """The matrix that solvers see. It differs from the model's `covariance` if the cells are unequal."""
    if (weights := model.grid.weights) is None:
        return matrix
    if isinstance(matrix, Zoned):  # it stays block diagonal, so that each zone is solved alone
        parts = zip(matrix.parts, matrix.members, strict=True)
        return Zoned([ByVolume(part, weights[cells]) for part, cells in parts], matrix.members)
    return ByVolume(matrix, weights)
