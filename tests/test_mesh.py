"""Expansions on meshes, against the dense weighted matrix."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_kle as hk
from hpc_kle.operator.multipole.matrix import MeshMatrix
from tests.oracle import SOLVERS, check_pairs, kernels, lopsided


def graded(counts, growth=30.0):
    """The unit box, with cells whose widths grow by this factor along each axis."""
    edges = [(np.geomspace(1, growth, n + 1) - 1) / (growth - 1) for n in counts]
    centres = np.stack(np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij"), axis=-1)
    return hk.Mesh(centres, np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0))


def dense_covariance(mesh, kernel, scale=1.0, zones=0, data=None, kriging="simple"):
    """K from pairwise displacements and the textbook system of kriging, and the kriged mean."""
    x = mesh.centres[mesh.mask]
    factors, labels = (np.broadcast_to(values, mesh.shape)[mesh.mask] for values in (scale, zones))
    matrix = kernel.evaluate(list(np.moveaxis(x[:, None] - x, -1, 0))) + kernel.nugget * np.eye(len(x))
    matrix *= np.outer(factors, factors) * (labels[:, None] == labels)
    if data is None:
        return matrix, np.zeros(len(x))
    cells = np.linalg.norm(x[:, None] - data.points, axis=-1).argmin(axis=0)
    system = matrix[np.ix_(cells, cells)] + np.diag(data.error**2)
    right = matrix[cells]
    if kriging == "ordinary":
        system = np.block([[system, np.ones((len(cells), 1))], [np.ones(len(cells)), 0]])
        right = np.vstack([right, np.ones(len(x))])
    solution = np.linalg.solve(system, right)
    return matrix - right.T @ solution, data.values @ solution[: len(cells)]


def check(kle, matrix, tol):
    volumes = kle.grid.volumes[kle.grid.mask]
    roots = np.sqrt(volumes / volumes.mean())
    weighted = matrix * np.outer(roots, roots)
    check_pairs(weighted, kle.eigenvalues, kle.eigenvectors.T * roots, tol)
    np.testing.assert_allclose(kle.trace, np.trace(weighted), rtol=1e-9)
    np.testing.assert_allclose(
        kle.variance(tail=True)[kle.grid.mask], matrix.diagonal(), atol=1e-9 * matrix.max()
    )


@settings(max_examples=40)
@given(
    st.integers(1, 3).flatmap(lambda d: st.tuples(st.just(d), kernels(d))),
    st.sampled_from(SOLVERS),
    st.integers(0, 99),
)
def test_any_kernel_and_solver_on_scattered_cells(case, solver, seed):
    ndim, kernel = case
    rng = np.random.default_rng(seed)
    centres = 5e6 + rng.random((6, 15, ndim)).round(2)  # some coincide
    mesh = hk.Mesh(centres, rng.lognormal(size=(6, 15)), rng.random((6, 15)) < 0.9)
    check(hk.solve(mesh, kernel, 5, solver=solver, tol=1e-10), dense_covariance(mesh, kernel)[0], 1e-10)


MESH = graded((45, 40))  # too large for its matrix to be kept
X, Y = np.moveaxis(MESH.centres, -1, 0)
WELLS = hk.Data(
    MESH.centres[[2, 3, 20, 44, 30, 9], [1, 1, 35, 5, 30, 12]], [1, 1.1, -1, 0.5, 2, 0], [0] * 5 + [0.2]
)


@pytest.mark.parametrize(
    ("tol", "options"),
    [
        (1e-10, {}),
        (1e-6, {"solver": "arpack"}),
        (1e-4, {"scale": 1 + X}),
        (1e-6, {"zones": X + Y > 0.05, "scale": 1 + X}),
        (1e-10, {"data": WELLS}),
        (1e-6, {"data": WELLS, "kriging": "ordinary", "zones": X > 0.6, "scale": 1 + Y}),
    ],
)
def test_the_fast_product_serves_every_part_of_the_model(tol, options):
    kernel = hk.Matern((0.4, 0.15), angle=30, variance=2, nugget=0.01)
    kle = hk.solve(MESH, kernel, 15, tol=tol, **options)
    matrix, mean = dense_covariance(MESH, kernel, **{k: v for k, v in options.items() if k != "solver"})
    check(kle, matrix, tol)
    np.testing.assert_allclose(kle.field(np.zeros(15)).ravel(), mean, atol=1e-8)
    xi = kle.coefficients(2, seed=1)
    np.testing.assert_allclose(kle.project(kle.field(xi, 0.3), 0.3), xi, atol=1e-9)


@pytest.mark.parametrize("solver", ["block", "arpack"])
def test_the_modes_are_right_in_the_smallest_cells(solver):
    mesh = graded((30, 30), growth=1e4)
    kernel = hk.Exponential(0.2)
    kle = hk.solve(mesh, kernel, 12, solver=solver, tol=1e-4)
    exact = hk.solve(mesh, kernel, 12, solver="dense")
    assert np.abs(kle.eigenvectors - exact.eigenvectors).max() < 1e-3 * np.abs(exact.eigenvectors).max()


def test_equal_cells_give_the_expansion_of_the_grid():
    grid = hk.Grid((50, 47), mask=lopsided((50, 47)))
    kernel = hk.Exponential(0.2, nugget=0.1)
    mesh = hk.Mesh(grid.points(), grid.cell_volume, grid.mask)
    ours = hk.solve(mesh, kernel, energy=0.5, tol=1e-10)
    theirs = hk.solve(grid, kernel, energy=0.5)
    np.testing.assert_allclose(ours.continuous_eigenvalues, theirs.continuous_eigenvalues, rtol=1e-9)
    np.testing.assert_allclose(ours.sample(2, seed=1), theirs.sample(2, seed=1), atol=1e-7)


def test_refinement_does_not_move_the_leading_eigenvalues():
    kernel = hk.Matern(0.3)
    even, refined = (hk.solve(cells, kernel, 6) for cells in (hk.Grid((80, 80)), graded((70, 70), 32)))
    np.testing.assert_allclose(refined.continuous_eigenvalues, even.continuous_eigenvalues, rtol=2e-3)


def test_the_default_tolerance_is_looser_on_a_mesh_alone():
    mesh = graded((9,))
    kernel = hk.Exponential(0.3)
    assert (
        hk.solve(mesh, kernel, 2).info.tol == 1e-6 and hk.solve(mesh, kernel, 2, tol=1e-10).info.tol == 1e-10
    )
    assert hk.solve(hk.Grid(9), kernel, 2).info.tol == 1e-10


def test_a_product_that_is_wrong_is_noticed_by_the_direct_sums(monkeypatch):
    other = MeshMatrix(MESH.active_centres, hk.Exponential(0.3001), 1e-6)
    operator = MeshMatrix.operator
    monkeypatch.setattr(MeshMatrix, "operator", lambda self, team: operator(other, team))
    with pytest.raises(hk.ConvergenceError, match="direct sums"):
        hk.solve(MESH, hk.Exponential(0.3), 3)


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_the_product_is_refined_for_data_that_leave_little_variance(tol, monkeypatch):
    monkeypatch.setattr("hpc_kle.operator.multipole.matrix._DENSE", 0)
    points = np.sort(np.random.default_rng(0).random((400, 1)), axis=0)
    wells = np.arange(0, 400, 7)
    kernel = hk.Matern(1.0, nu=1.5)
    kle = hk.solve(hk.Mesh(points), kernel, 4, tol=tol, data=hk.Data(points[wells], np.zeros(len(wells))))
    prior = kernel(points[:, None] - points)
    explained = np.linalg.solve(np.linalg.cholesky(prior[np.ix_(wells, wells)]), prior[wells])
    matrix = prior - explained.T @ explained
    values = np.linalg.eigvalsh(matrix)[::-1][:4]
    assert values[0] < 1e-5 * np.linalg.eigvalsh(prior)[-1]
    np.testing.assert_allclose(kle.eigenvalues, values, rtol=0, atol=tol * values[0])
    residuals = matrix @ kle.eigenvectors - kle.eigenvectors * kle.eigenvalues
    assert np.linalg.norm(residuals, axis=0).max() <= tol * values[0]


def test_a_file_holds_the_mesh_in_format_version_3(tmp_path):
    mesh = hk.Mesh(MESH.centres[::4, ::4], MESH.volumes[::4, ::4], X[::4, ::4] < 0.8, crs="EPSG:25832")
    kle = hk.solve(mesh, hk.Exponential(0.3), 4, data=hk.Data([[0.1, 0.2]], [1.0]))
    kle.save(tmp_path / "kle.h5")
    loaded = hk.load(tmp_path / "kle.h5")
    assert (loaded.grid, loaded.grid.crs) == (mesh, "EPSG:25832")
    np.testing.assert_array_equal(loaded.sample(2, seed=1), kle.sample(2, seed=1))
    with h5py.File(tmp_path / "kle.h5") as file:
        assert file.attrs["format_version"] == 3


def test_the_operator_for_scipy_is_the_unweighted_covariance():
    kernel = hk.Exponential(0.3, variance=2, nugget=0.5)
    vector = np.cos(np.arange(MESH.n_active) / 99)
    matrix = dense_covariance(MESH, kernel)[0]
    error = hk.CovarianceOperator(MESH, kernel) @ vector - matrix @ vector
    assert np.linalg.norm(error) <= 1e-6 * matrix.sum() / len(matrix) * np.linalg.norm(vector)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([np.zeros((5, 4))], "one to three coordinates"),
        ([[]], "one to three coordinates"),
        ([[[0, 0], [1, np.nan]]], r"centres is NaN at the active cell \(1,\)"),
        ([[0, 1, 2], [1, 0, 1]], r"volumes is 0 at the active cell \(1,\).*positive volume"),
        ([[0, 1, 2], [1, 1, -2]], "volumes is -2"),
        ([[0, 1, 2], [1, 1]], "volumes has shape"),
        ([[0, 1, 2], None, [0, 0, 0]], "no active cell"),
    ],
)
def test_bad_cells_are_named(arguments, message):
    with pytest.raises(hk.InputError, match=message):
        hk.Mesh(*arguments)


def test_inactive_cells_may_hold_anything():
    mesh = hk.Mesh([0, np.nan, 2], [1, -1, 3], [True, False, True])
    assert mesh.cell_volume == 2 and mesh.locate([0.1, 1.9]).tolist() == [0, 2]
    assert np.isnan(hk.solve(mesh, hk.Exponential(1), 2).mode(0)).tolist() == [False, True, False]
