"""The linear map from coefficients to fields, and the gradients that its transpose gives."""

import pickle

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.expansion import modes_of
from hpc_kle.modes import CompactModes


def on_a_mesh():
    rng = np.random.default_rng(0)
    mesh = hk.Mesh(rng.random((60, 2)), rng.uniform(0.2, 5, 60), np.arange(60) % 7 > 0)
    return hk.solve(mesh, hk.Exponential(0.3), 6, data=hk.Data(mesh.points()[1:3], [2.0, 0.5]))


def with_zones():
    grid = hk.Grid((12, 9), mask="l-shape")
    return hk.solve(grid, hk.Exponential(0.3), 6, zones=grid.points()[..., 0] > 0.4, scale=0.7)


@pytest.mark.parametrize("make", [on_a_mesh, with_zones])
def test_the_gradient_of_a_log_normal_field_is_that_of_finite_differences(make):
    kle = make()
    mask = kle.grid.mask
    xi = kle.coefficients(1, 1)[0]

    def misfit(xi):
        return np.sum((kle.field(xi, log=10)[mask] - 1) ** 2) / 2

    k = kle.field(xi, log=10)[mask]
    differences = [(misfit(xi + step) - misfit(xi - step)) / 2e-6 for step in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(kle.basis.T @ ((k - 1) * k * np.log(10)), differences, rtol=1e-6)
    np.testing.assert_allclose(kle.basis @ xi, np.log10(k / kle.field(0 * xi, log=10)[mask]), atol=1e-12)


def test_compact_modes_are_not_formed(monkeypatch):
    monkeypatch.setattr("hpc_kle.modes._LEAST_COMPACT", 0)
    kle = hk.solve(hk.Grid((40, 30)), hk.SeparableExponential(0.3), 8)
    assert isinstance(modes_of(kle), CompactModes)
    vectors = np.random.default_rng(0).integers(-3, 4, (1200, 3))
    with monkeypatch.context() as patch:
        patch.delattr(CompactModes, "rows")
        patch.setattr(CompactModes, "array", None)
        columns = kle.basis @ np.eye(8)
        products = kle.basis.T @ vectors
    dense = kle.eigenvectors * np.sqrt(kle.eigenvalues)
    np.testing.assert_allclose(columns, dense, atol=1e-13)
    np.testing.assert_allclose(products, dense.T @ vectors, atol=1e-11)


def test_the_basis_can_go_to_another_process():
    kle = hk.solve(hk.Grid((8, 6), mask="l-shape"), hk.Exponential(0.3), 3)
    expected = kle.eigenvectors * np.sqrt(kle.eigenvalues)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(kle.basis)) @ np.eye(3), expected, atol=1e-14)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(kle.basis.T)) @ np.eye(36), expected.T, atol=1e-14)
