"""The coarse basis on meshes, its single precision and its polishing, against dense algebra."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist

import hpc_kle as hk
from hpc_kle.eigen.coarse import columns, single
from hpc_kle.eigen.coarse.mesh_tiles import MeshTiles
from hpc_kle.eigen.coarse.tiles import Tiling
from hpc_kle.eigen.reductions import coarse
from hpc_kle.operator import conditioned
from scaling.speed import meshes
from tests.oracle import (
    check_expansion,
    check_pairs,
    dense_kriging,
    lopsided,
    prior_matrix,
    universal_kriging,
    wells,
)

pytestmark = pytest.mark.usefixtures("eager")

SMOOTH = hk.Matern(0.4, 3.5)
UNEVEN = meshes.uneven(hk.Grid((46, 44), mask=lopsided((46, 44))))
LAYERS = meshes.uneven(hk.Grid((26, 25, 3)))
QUADTREE = hk.Mesh(*meshes.quadtree(1800))
CLOUD = hk.Mesh(np.random.default_rng(0).random((1800, 2)))
EDGES = np.geomspace(1, 3, 1801)
LINE = hk.Mesh(EDGES[1:, None], np.diff(EDGES))
X, Y = np.moveaxis(UNEVEN.points(), -1, 0)


def data_on(mesh, count, error=0.0):
    rng = np.random.default_rng(1)
    cells = np.sort(rng.choice(mesh.n_active, count, replace=False))
    return hk.Data(mesh.points()[mesh.mask][cells], rng.normal(size=count), error)


def covariance(mesh, kernel, scale=None, zones=None, data=None, trend=None):
    centres = mesh.points()[mesh.mask]
    matrix = kernel(centres[:, None] - centres)
    if zones is not None:
        matrix *= zones[mesh.mask][:, None] == zones[mesh.mask]
    if scale is not None:
        matrix *= np.outer(scale[mesh.mask], scale[mesh.mask])
    if data is None:
        return matrix
    terms = np.vstack([np.ones(len(centres)), centres.T]) if trend else []
    return universal_kriging(matrix, cdist(data.points, centres).argmin(axis=1), data.error, terms)[1]


def check(kle, matrix, tol):
    weights = np.ones(len(matrix)) if kle.grid.weights is None else kle.grid.weights
    roots = np.sqrt(weights)
    check_pairs(matrix * np.outer(roots, roots), kle.eigenvalues, kle.eigenvectors.T * roots, tol)
    assert kle.trace == pytest.approx(weights @ matrix.diagonal(), abs=tol * kle.eigenvalues[0])


@pytest.fixture
def polished(eager, monkeypatch):
    monkeypatch.setattr(coarse, "_ROUNDS", ())
    monkeypatch.setattr(coarse, "_POLISHES", True)


@pytest.mark.parametrize(("ndim", "layered"), [(1, False), (2, False), (2, True), (3, False), (3, True)])
def test_the_polynomials_at_a_meshs_cells(ndim, layered):
    rng = np.random.default_rng(ndim)
    shape = (24, 16, 8)[:ndim]
    kept = rng.random((3,) * ndim) < 0.7
    kept[(-1,) * ndim] = True
    tiling = Tiling(shape, (8,) * ndim, kept)
    indices = rng.integers(shape, size=(700, ndim))
    scale = rng.random(700)
    tiles = MeshTiles(tiling, indices + 0.5, layered, scale)
    phi = np.zeros((700, *tiles.shape))
    for row, index, factor in zip(phi, indices, scale, strict=True):
        tile = np.searchsorted(tiles.used, np.ravel_multi_index(index // 8, tiling.counts))
        for place, degrees in enumerate(np.argwhere(kept)):
            row[tile, place] = factor * np.prod(
                [tiling.bases[a][index[a] % 8, degrees[a]] for a in range(ndim)]
            )
    phi = phi.reshape(700, -1)
    c = rng.normal(size=phi.shape[1])
    np.testing.assert_allclose(tiles.lift(c), phi @ c, atol=1e-13)
    np.testing.assert_allclose(tiles.restrict(scale), scale @ phi, atol=1e-13)
    np.testing.assert_allclose(
        scipy.linalg.block_diag(*(tiles.roots @ tiles.roots.mT)), phi.T @ phi, atol=1e-13
    )


@pytest.mark.parametrize(
    ("mesh", "kernel", "modes", "tol"),
    [
        (LINE, hk.Exponential(0.5), 12, 1e-5),
        (UNEVEN, hk.Exponential(1.5), 4, 1e-4),
        (UNEVEN, hk.SquaredExponential((0.6, 0.2), angle=35), 15, 1e-6),
        (QUADTREE, hk.Matern(0.7, 3.5), 12, 1e-4),
        (CLOUD, hk.Matern(0.5, 2.5, variance=7.0, nugget=0.5), 10, 1e-4),
        (LAYERS, SMOOTH + hk.SquaredExponential(0.7), 10, 1e-4),
    ],
    ids=["line", "rough", "rotated", "quadtree", "cloud", "layers"],
)
def test_it_is_exact_on_each_kind_of_mesh(mesh, kernel, modes, tol):
    kle = hk.solve(mesh, kernel, modes, tol=tol)
    assert kle.info.route.startswith("coarse")
    check(kle, covariance(mesh, kernel), tol)


MIXED = {"data": data_on(UNEVEN, 12, 0.1), "zones": X > 0.5, "scale": 1 + X, "trend": "linear"}
OPTIONS = [{"scale": 1 + np.sin(3 * X + Y)}, {"zones": X + Y > 1}, {"data": data_on(UNEVEN, 7)}, MIXED]


@pytest.mark.parametrize(
    ("options", "polishes"), [*((options, False) for options in OPTIONS), (OPTIONS[0], True), (MIXED, True)]
)
def test_it_serves_a_scale_zones_data_and_a_trend(options, polishes, request, monkeypatch):
    monkeypatch.setattr(columns, "_ALL_KEPT", 0)
    if polishes:
        request.getfixturevalue("polished")
    kle = hk.solve(UNEVEN, SMOOTH, 10, tol=1e-4, **options)
    assert "coarse" in kle.info.route and ("polished" in kle.info.route) == polishes
    check(kle, covariance(UNEVEN, SMOOTH, **options), 1e-4)


def test_small_cells_are_as_accurate_as_large_ones():
    mesh = hk.Mesh(*meshes.radial(2000))
    kle = hk.solve(mesh, SMOOTH, 12, tol=1e-4)
    assert kle.info.route.startswith("coarse")
    modes = kle.eigenvectors
    errors = np.abs((covariance(mesh, SMOOTH) * mesh.weights) @ modes - modes * kle.eigenvalues)
    # An error that met the tolerance evenly would have this size at each cell.
    assert errors[mesh.weights < 1e-3].max() < 1e-4 * kle.eigenvalues[0] / mesh.n_active**0.5


def test_large_cells_under_a_rough_kernel_make_auto_fall_back():
    kernel = hk.Exponential(0.1)
    kle = hk.solve(QUADTREE, kernel, 12, tol=1e-5)
    assert "coarse" not in kle.info.route
    check(kle, covariance(QUADTREE, kernel), 1e-5)


def test_polishing_serves_cells_that_are_too_large_for_the_basis_alone(request):
    kernel = hk.Exponential(0.4)
    assert "coarse" not in hk.solve(UNEVEN, kernel, 4, tol=1e-4).info.route
    request.getfixturevalue("polished")
    kle = hk.solve(UNEVEN, kernel, 4, tol=1e-4)
    assert kle.info.route == "coarse > polished"
    check(kle, covariance(UNEVEN, kernel), 1e-4)


@pytest.mark.usefixtures("polished")
@pytest.mark.parametrize(
    ("grid", "nugget", "count"),
    [(hk.Grid((45, 45)), 0.0, 0), (hk.Grid((47, 43), mask=lopsided((47, 43))), 0.2, 9)],
    ids=["repeated eigenvalues", "nugget and data"],
)
def test_polished_modes_on_a_grid_give_the_fields_of_the_dense_solver(grid, nugget, count):
    kernel = hk.Matern(0.4, 2.5, nugget=nugget)
    data = wells(grid, count) if count else None
    kle, dense = (hk.solve(grid, kernel, 14, tol=1e-6, data=data, solver=name) for name in ("auto", "dense"))
    assert kle.info.route == "coarse > polished"
    matrix = prior_matrix(grid, kernel)
    check_expansion(kle, 1e-6, dense_kriging(matrix, grid, data)[1] if data else matrix)
    np.testing.assert_allclose(kle.sample(2, 1), dense.sample(2, 1), atol=1e-3)


@pytest.mark.parametrize("least_filtered", [0, 100], ids=["filtered", "plain"])
def test_single_precision_finds_every_copy_and_leaves_the_modes_orthonormal(least_filtered, monkeypatch):
    monkeypatch.setattr(single, "_LEAST_FILTERED", least_filtered)
    grid = hk.Grid((47, 47))
    kle, dense = (
        hk.solve(grid, hk.Matern(0.1, 1.5), 20, tol=1e-5, solver=name) for name in ("auto", "dense")
    )
    assert kle.info.route == "coarse > single-precision block"
    check_expansion(kle, 1e-5)
    np.testing.assert_allclose(kle.sample(2, 1), dense.sample(2, 1), atol=5e-3)


@pytest.mark.parametrize(("nu", "solver"), [(1.5, "single-precision block"), (4.5, "block")])
def test_compact_modes_of_a_mesh_come_back_from_files_and_pickles(tmp_path, nu, solver):
    kle = hk.solve(UNEVEN, hk.Matern(0.4, nu), 10, tol=1e-4, data=data_on(UNEVEN, 5))
    assert kle.info.route == f"coarse > {solver}"
    kle.save(tmp_path / "short.h5", compact=True)
    kle.save(tmp_path / "full.h5")
    with h5py.File(tmp_path / "short.h5") as file:
        assert "eigenvectors" not in file and file.attrs["format_version"] == 4
    fields = kle.sample(3, 1, tail=True)
    for other in (
        hk.load(tmp_path / "short.h5"),
        hk.load(tmp_path / "full.h5"),
        pickle.loads(pickle.dumps(kle)),
    ):
        np.testing.assert_allclose(other.sample(3, 1, tail=True), fields, rtol=0, atol=1e-11)
        np.testing.assert_allclose(
            other.truncate(7).eigenvectors, kle.eigenvectors[:, :7], rtol=0, atol=1e-13
        )
    np.testing.assert_array_equal(kle.sample(1, 1, start=2, tail=True)[0], fields[2])
    np.testing.assert_allclose(kle.project(fields), kle.coefficients(3, 1), atol=1e-9)


@pytest.mark.parametrize("on_mesh", [False, True])
def test_a_slow_trace_waits_until_it_is_read(on_mesh, monkeypatch, tmp_path):
    monkeypatch.setattr(conditioned, "_SLOW", 0.0)
    monkeypatch.setattr(conditioned, "_MOST_STORED", 0)
    grid = hk.Grid((20, 15))
    cells = meshes.uneven(grid) if on_mesh else grid
    data = data_on(cells, 9)
    kernel = hk.Exponential(0.3)
    kle = hk.solve(cells, kernel, 8, tol=1e-4, data=data, solver="block").truncate(5)
    assert "of the variance" not in repr(kle) and kle._whole._variance is None
    exact = np.average(covariance(cells, kernel, data=data).diagonal(), weights=cells.weights) * 300
    assert pickle.loads(pickle.dumps(kle)).trace == pytest.approx(exact, rel=1e-12)
    kle.save(tmp_path / "kle.h5")
    assert hk.load(tmp_path / "kle.h5").trace == pytest.approx(exact, rel=1e-12)
    assert f"{kle.eigenvalues.sum() / exact:.2%} of the variance" in repr(kle)


def test_single_precision_hands_over_to_double_if_its_filter_cuts_too_high(monkeypatch):
    start = single.SingleLanczos.__init__
    monkeypatch.setattr(
        single.SingleLanczos,
        "__init__",
        lambda self, matrix, top, _, context: start(self, matrix, top, top / 2, context),
    )
    kle = hk.solve(UNEVEN, hk.Matern(0.4, 1.5), 10, tol=1e-4, data=data_on(UNEVEN, 5))
    assert kle.info.route == "coarse > block"
    check(kle, covariance(UNEVEN, kle.kernel, data=kle.data), 1e-4)
