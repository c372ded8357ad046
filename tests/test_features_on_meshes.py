"""Smooth kernels, trends and zones on meshes that are large enough for their fast methods."""

import itertools
import pickle

import h5py
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hpc_kle as hk
from hpc_kle import modes
from hpc_kle.fields import whole
from hpc_kle.operator import conditioned
from hpc_kle.operator.multipole import matrix as mesh_matrix
from hpc_kle.operator.multipole import product
from tests.oracle import check_pairs, universal_kriging


def cloud(count, ndim, seed=0):
    return np.random.default_rng(seed).random((count, ndim))


def dense(kernel, centres):
    return kernel(centres[:, None] - centres)


@pytest.fixture
def multipole(monkeypatch):
    monkeypatch.setattr(mesh_matrix, "_DENSE", 0)


def gaussian(h):
    return np.exp(-(h**2).sum(axis=1) / 0.3)


@pytest.mark.parametrize("solver", ["auto", "arpack", "dense"])
@pytest.mark.parametrize(
    "kernel", [hk.SquaredExponential(0.5), hk.Matern(0.5, 2.5), hk.Custom(gaussian)], ids=str
)
def test_smooth_kernels_are_not_refused(kernel, solver, multipole):
    for ndim, count in itertools.product((1, 2), (1, 40)):
        centres = cloud(500, ndim)
        volumes = 1 + 9 * centres[:, 0]
        roots = np.sqrt(volumes / volumes.mean())
        kle = hk.solve(hk.Mesh(centres, volumes), kernel, count, tol=1e-4, solver=solver)
        matrix = dense(kernel, centres) * np.outer(roots, roots)
        check_pairs(matrix, kle.eigenvalues, kle.eigenvectors.T * roots, 1e-4)


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
@pytest.mark.parametrize(
    "function",
    [
        lambda h: np.maximum(0, 1 - np.hypot(*h.T) / 0.5),
        lambda h: 1.0 * (np.hypot(*h.T) < 0.3),
        lambda h: np.exp(-((np.hypot(*h.T) / 0.4) ** 2.02)),
    ],
    ids=["tent", "disc", "barely"],
)
def test_an_indefinite_kernel_is_still_refused(function, tol, multipole):
    with pytest.raises(hk.InputError, match="not a covariance"):
        hk.solve(hk.Mesh(cloud(600, 2)), hk.Custom(function), 20, tol=tol)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("most_dense", [0, 5000], ids=["generator", "dense factor"])
def test_a_trend_along_a_transect_keeps_the_promise(most_dense, monkeypatch):
    monkeypatch.setattr(whole, "_MOST_DENSE", most_dense)
    centres = cloud(2600, 2, seed=1)
    cells = np.argsort(abs(centres[:, 1] - 0.5))[:10]
    kernel = hk.Matern(0.3, 1.5)
    kle = hk.solve(hk.Mesh(centres), kernel, 1, data=hk.Data(centres[cells], np.zeros(10)), trend="linear")
    terms = np.vstack([np.ones(len(centres)), centres.T])
    weights, expected = universal_kriging(dense(kernel, centres), cells, np.zeros(10), terms)
    deviations = np.sqrt(np.maximum(expected.diagonal(), 1))

    def true_error(set_up, cell):
        if set_up.root:
            column = set_up.root(set_up.root._factor[:, cell])
        else:
            vector = np.eye(1, len(centres), cell)[0]
            vector[cells] -= weights[cell]
            column = set_up.generators[0].covariance(vector)
            column -= weights @ column[cells]
        return np.abs((column - expected[cell]) / deviations / deviations[cell]).max()

    first = next(kle._whole._attempts())
    assert 1e-3 < true_error(first, deviations.argmax()) <= first.error
    for cell in [deviations.argmax(), *range(0, 2600, 500)]:
        assert true_error(kle._whole._set_up, cell) <= kle.tail_error + 1e-12  # the oracle's round-off
    assert kle.tail_error <= 1e-3


@pytest.mark.parametrize("stored", [2**25, 0])
def test_kriging_does_without_a_product_that_would_not_fit(stored, multipole, monkeypatch):
    centres = cloud(400, 3)
    values = np.sin(np.arange(20))
    kle = hk.solve(hk.Mesh(centres), hk.Exponential(0.2), 2, tol=1e-4, data=hk.Data(centres[:20], values))
    monkeypatch.setattr(conditioned, "_MOST_STORED", stored)
    monkeypatch.setattr(mesh_matrix, "_CELL_BYTES", (1e15,) * 4)
    monkeypatch.setattr(product, "available_memory", lambda: 0)
    across = np.exp(-cdist(centres, centres[:20]) / 0.2)
    np.testing.assert_allclose(kle.field([0, 0]), across @ np.linalg.solve(across[:20], values), atol=1e-12)
    np.testing.assert_allclose(kle.sample(1, tail=True)[0, :20], values, atol=1e-12)


def test_compact_modes_of_zones_count_the_cells_volumes(monkeypatch, tmp_path):
    monkeypatch.setattr(modes, "_LEAST_COMPACT", 0)
    centres = cloud(300, 2)
    volumes = 1 + 9 * centres[:, 1]
    zones = (centres[:, 0] > 0.4).astype(int)
    kle = hk.solve(hk.Mesh(centres, volumes), hk.Exponential(0.2), 12, zones=zones)
    kle.save(tmp_path / "full.h5")
    kle.save(tmp_path / "compact.h5", compact=True)
    with h5py.File(tmp_path / "compact.h5") as file:
        assert "compact" in file and file.attrs["format_version"] == 4
    roots = np.sqrt(volumes / volumes.mean())
    matrix = dense(kle.kernel, centres) * (zones[:, None] == zones) * np.outer(roots, roots)
    for each in (kle, pickle.loads(pickle.dumps(kle)), *map(hk.load, tmp_path.iterdir())):
        rows = each.field(np.eye(12)) / np.sqrt(each.eigenvalues)[:, None]
        check_pairs(matrix, each.eigenvalues, rows * roots, 1e-6)
        np.testing.assert_allclose(each.eigenvectors.T, rows, atol=1e-14)
        np.testing.assert_allclose(
            each.project(each.sample(2, 1, tail=True)), each.coefficients(2, 1), atol=1e-9
        )
