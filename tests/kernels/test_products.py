"""Kernels multiplied by each other and by numbers."""

import h5py
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.batch.job.case import kernel_digest
from hpc_kle.kernels.registry import from_spec

pytestmark = pytest.mark.filterwarnings("error::hpc_kle.KLEWarning")
LAGS = np.vstack([np.zeros(2), np.random.default_rng(0).normal(size=(20, 2))])
A = hk.Spherical((9, 4), azimuth=60, variance=2, nugget=0.3)
B = hk.Exponential((np.inf, 3), variance=0.5, nugget=0.1)
C = hk.Matern(2, variance=3)
GRID = hk.Grid((7, 6), spacing=(1, 1.2), rotation=40)
MESH = hk.Mesh(np.random.default_rng(1).uniform(0, 7, (42, 2)))


def bell(h):
    return 1.5 * np.exp(-(h[:, 0] ** 2 + h[:, 1] ** 2) / 8)


OWN = hk.Custom(bell, nugget=0.2)
FORMULAS = {
    "two": lambda a, b, c, own: a * c,
    "nuggets": lambda a, b, c, own: a * b * c,
    "number": lambda a, b, c, own: 2 * (a + c) * 0.25,
    "of a sum": lambda a, b, c, own: 3 * ((a + c) * c) + a,
    "own": lambda a, b, c, own: a * own,
    "own by a number": lambda a, b, c, own: np.float64(2) * own + a * c,
}
each_formula = pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)


@each_formula
def test_values_and_terms(formula):
    kernel = formula(A, B, C, OWN)
    expected = formula(A(LAGS), B(LAGS), C(LAGS), OWN(LAGS))
    np.testing.assert_allclose(kernel(LAGS), expected, rtol=1e-14)
    np.testing.assert_allclose(sum(term(LAGS) for term in kernel.terms), expected, rtol=1e-14)
    assert kernel.nugget == pytest.approx(expected[0] - kernel([1e-12, 0]))


@each_formula
@pytest.mark.parametrize("grid", [GRID, MESH], ids=["grid", "mesh"])
def test_from_a_solve_to_a_file(formula, grid, tmp_path):
    level = hk.Exponential(3, variance=0.5, nugget=0.1)  # B's axes would turn with the grid
    points = grid.points()[grid.mask]
    expected = formula(*(each(points[:, None] - points) for each in (A, level, C, OWN)))
    kle = hk.solve(grid, formula(A, level, C, OWN), 42)
    np.testing.assert_allclose((kle.eigenvectors * kle.eigenvalues) @ kle.eigenvectors.T, expected, atol=1e-8)
    few = kle.truncate(3)
    few.save(tmp_path / "k.h5")
    fields = few.sample(600, seed=1, tail=True)
    white = np.linalg.solve(np.linalg.cholesky(expected), fields.reshape(600, -1).T)
    assert np.mean(white**2) == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(hk.load(tmp_path / "k.h5").sample(2, seed=1, tail=True), fields[:2], atol=1e-6)


def test_a_product_on_a_mesh_too_large_for_a_dense_matrix():
    points = np.random.default_rng(2).uniform(0, 20, (2600, 2))
    mesh = hk.Mesh(points)
    kernel = A * B
    kle = hk.solve(mesh, kernel, 4, tol=1e-6, solver="block")
    rows = points[:200, None] - points
    product = (A(rows) * B(rows)) @ kle.eigenvectors
    np.testing.assert_allclose(
        product, kle.eigenvectors[:200] * kle.eigenvalues, atol=1e-6 * kle.eigenvalues[0]
    )
    assert np.isfinite(kle.sample(1, seed=1, tail=True)).all()
    assert kle.tail_error < 0.01


def test_gstools_models_are_factors():
    model = pytest.importorskip("gstools").Exponential(dim=2, var=2, len_scale=3, nugget=0.5)
    expected = hk.Exponential(3, variance=2, nugget=0.5)(LAGS) * A(LAGS)
    for kernel in (A * model, model * A):
        np.testing.assert_allclose(kernel(LAGS), expected, rtol=1e-12)
    with pytest.warns(hk.KLEWarning, match="anisotropic in plan"):
        hk.solve(GRID, C * type(model)(dim=2, len_scale=[3, 1]), 2)


def test_a_number_keeps_a_built_in_kernel_what_it_is():
    assert 2 * A == A * 2 == hk.Spherical((9, 4), azimuth=60, variance=4, nugget=0.6)
    assert 1 * OWN is OWN
    assert repr(2 * ((C + C) * C)) == f"2.0 * ({C} + {C}) * {C}"


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, True, np.ones(3)], ids=str)
def test_other_numbers_are_refused(bad):
    with pytest.raises(hk.InputError, match=r"above 0|`scale`"):
        bad * A


def test_a_nugget_that_depends_on_the_dimension_is_refused():
    kernel = hk.Custom(lambda h: np.exp(-np.abs(h)).sum(axis=1)) * hk.Exponential(1, nugget=0.1)
    with pytest.raises(hk.InputError, match="number of axes"):
        hk.solve(GRID, kernel, 2)


def test_a_factor_is_kept_as_it_was_at_the_solve():
    length = [2.0]
    kle = hk.solve(GRID, C * hk.Custom(lambda h: np.exp(-np.abs(h).sum(axis=1) / length[0])), 3)
    before = kle.kernel(LAGS)
    length[0] = 9.0
    np.testing.assert_array_equal(kle.kernel(LAGS), before)


def test_ids_tell_products_apart_but_not_their_order():
    kernels = [A * B, A + B, A * C, 2 * (A * B), A * B * B, A * OWN, OWN, 2 * OWN, 3 * OWN, (A + B) * C]
    kernels += [A + B * C, A * hk.Custom(lambda h: bell(2 * h), nugget=0.2)]
    assert len(set(map(kernel_digest, kernels))) == len(kernels)
    assert kernel_digest((A + B) * C) == kernel_digest(C * (B + A))
    for kernel in (2 * (A * B), 3 * ((A + B) * C) + A):
        assert kernel_digest(from_spec(kernel.spec())) == kernel_digest(kernel)


def test_jobs_and_their_files(tmp_path):
    kernel = 2 * ((B + C) * C)
    base = {"shape": (7, 6), "spacing": 1, "modes": 5}
    b = {"kernel": "exponential", "length": [np.inf, 3], "variance": 0.5, "nugget": 0.1}
    c = {"kernel": "matern", "length": 2, "variance": 3}
    keys = {"kernel": "product", "terms": [2, c, {"kernel": "sum", "terms": [b, c]}]}
    for case in (keys, {"kernel": kernel}):
        hk.run({"case": base | case}, out=tmp_path / "s", quiet=True)
    (case,) = hk.open_store(tmp_path / "s")
    np.testing.assert_allclose(case.load().kernel(LAGS), kernel(LAGS), rtol=1e-14)
    case.load().save(tmp_path / "k.h5")
    with h5py.File(tmp_path / "k.h5") as file:
        assert file.attrs["format_version"] == 3
    with pytest.raises(hk.InputError, match="A product needs its terms"):
        hk.run({"case": base | {"kernel": "product", "terms": [2]}}, out=tmp_path / "t", quiet=True)


@pytest.mark.parametrize(
    "kernel",
    [A * B, B * A, B * C * A, 2 * (C * B), C + B, B + C, (C + B) * A * 3, B * C + C * A],
    ids=range(8),
)
def test_a_file_keeps_the_order_of_factors_and_terms(kernel, tmp_path):
    kle = hk.solve(MESH, kernel, 3, data=hk.Data(MESH.centres[:3], [0.1, 0.5, -1]))
    kle.save(tmp_path / "saved.h5")
    loaded = hk.load(tmp_path / "saved.h5")
    assert loaded.kernel == kernel
    np.testing.assert_array_equal(loaded.tail(1, seed=2), kle.tail(1, seed=2))
