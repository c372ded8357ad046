from dataclasses import replace

import numpy as np
import pytest

import hpc_kle as hk
from tests.oracle import dense_matrix, lopsided

GRID = hk.Grid((9, 7), mask=lopsided((9, 7)))
KERNEL = hk.Matern((0.5, 0.2), 1.5, angle=30, variance=2.0)


@pytest.fixture(scope="module")
def kle():
    return hk.solve(GRID, KERNEL, 12)


def test_a_field_is_the_weighted_sum_of_modes_and_projects_back(kle):
    rng = np.random.default_rng(0)
    xi = rng.normal(size=(2, 3, 12))
    mean = np.where(GRID.mask, rng.normal(size=GRID.shape), np.nan)
    fields = kle.field(xi, mean)
    expected = mean + sum(np.sqrt(kle.eigenvalues[k]) * xi[1, 2, k] * kle.mode(k) for k in range(12))
    np.testing.assert_allclose(fields[1, 2], expected, atol=1e-13)
    assert (np.isnan(fields) == ~GRID.mask).all()
    np.testing.assert_allclose(kle.project(fields, mean), xi, atol=1e-12)
    for log, base in (("e", np.e), (10, 10.0)):
        np.testing.assert_allclose(kle.field(xi, mean, log=log), base**fields, rtol=1e-13)
        np.testing.assert_allclose(kle.project(base**fields, mean, log=log), xi, atol=1e-12)


def test_samples_have_the_truncated_covariance(kle):
    values, vectors = np.linalg.eigh(dense_matrix(GRID, KERNEL))
    truncated = vectors[:, -12:] * values[-12:] @ vectors[:, -12:].T
    count = 20_000
    samples = kle.sample(count, seed=3)[:, GRID.mask]
    standard_error = np.sqrt((np.outer(*[np.diag(truncated)] * 2) + truncated**2) / count)
    assert (abs(samples.T @ samples / count - truncated) < 4.5 * standard_error).all()
    np.testing.assert_allclose(kle.variance()[GRID.mask], np.diag(truncated), atol=1e-12)


def test_a_realisation_depends_on_its_seed_and_number_alone(kle):
    whole = kle.sample(70, seed=5)
    parts = [kle.sample(n, seed=5, start=start) for start, n in ((0, 1), (1, 40), (41, 0), (41, 29))]
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    np.testing.assert_allclose(kle.field(kle.coefficients(70, 5)), whole, atol=1e-13)
    np.testing.assert_array_equal(kle.truncate(4).coefficients(70, 5), kle.coefficients(70, 5)[:, :4])
    assert len({kle.coefficients(1, seed)[0, 0] for seed in (5, 6, None, None)}) == 4


def test_lognormal_fields_have_the_wanted_moments():
    assert hk.lognormal_parameters(2e-5, 1.6e-5) == pytest.approx((-11.0671264, 0.4946962), abs=1e-7)
    mu, variance = hk.lognormal_parameters(2e-5, 1.6e-5, log=10)
    whole = hk.solve(hk.Grid(40), hk.Exponential(0.01, variance=variance), 40)
    fields = whole.sample(5000, seed=1, mean=mu, log=10)
    assert (fields.mean(), fields.std()) == pytest.approx((2e-5, 1.6e-5), rel=0.02)


def test_truncating_is_solving_for_fewer(kle):
    for request in ({"modes": 5}, {"energy": 0.6}, {"modes": 9, "energy": 0.6}):
        short = kle.truncate(**request)
        solved = hk.solve(GRID, KERNEL, **request)
        np.testing.assert_allclose(short.eigenvectors, solved.eigenvectors, atol=1e-9)
        assert short.energy == pytest.approx(solved.energy) and len(short.info.residuals) == short.n_modes
    square = hk.solve(hk.Grid((8, 8)), hk.Exponential(0.3), 6)
    assert [square.truncate(m).info.cuts_repeat for m in (1, 2, 3)] == [False, True, False]


def test_truncating_agrees_with_solving_at_the_edges():
    whole = hk.solve(hk.Grid((30, 30)), hk.SquaredExponential(0.2), energy=1.0)
    assert whole.truncate(energy=1.0).energy == pytest.approx(1, abs=1e-12)
    near_square = (hk.Grid((12, 12)), hk.Exponential((0.1, 0.10000001)))
    for tol, cut in ((1e-6, True), (1e-10, False)):
        assert hk.solve(*near_square, 2, tol=tol).info.cuts_repeat == cut
        assert hk.solve(*near_square, 10, tol=tol).truncate(2).info.cuts_repeat == cut


def test_single_precision_modes_give_the_same_fields():
    kle = hk.solve(hk.Grid((300, 200)), hk.SquaredExponential(0.1), 50)
    single = replace(kle, eigenvectors=kle.eigenvectors.astype("f4"))
    xi = kle.coefficients(2, 0)
    np.testing.assert_allclose(single.field(xi), kle.field(xi), atol=1e-6)
    np.testing.assert_allclose(single.project(kle.field(xi)), xi, atol=1e-6)


def test_modes_of_eigenvalue_zero_project_to_zero():
    kle = hk.solve(hk.Grid(30), hk.SquaredExponential(5.0), 20)
    np.testing.assert_array_equal(kle.project(np.arange(30.0) % 2)[10:], 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda kle: kle.field(np.ones(5)), "12 coefficients"),
        (lambda kle: kle.field(np.full(12, np.nan)), "finite"),
        (lambda kle: kle.field(np.ones(12), np.ones((7, 9))), r"shape \(9, 7\)"),
        (lambda kle: kle.field(np.ones(12), "high"), "mean must be a number"),
        (lambda kle: kle.field(np.ones(12), log=2), "'e' or 10"),
        (lambda kle: kle.project(np.full((9, 7), np.nan)), "active cell"),
        (lambda kle: kle.project(np.zeros((9, 7)), log="e"), "positive"),
        (lambda kle: kle.mode(12), "from 0 to 11"),
        (lambda kle: kle.sample(2, seed=-1), "seed is -1"),
        (lambda kle: kle.truncate(13), "Solve again"),
        (lambda kle: kle.truncate(energy=0.9999), "Solve again"),
        (lambda kle: hk.lognormal_parameters(0, 1), "mean is 0"),
    ],
)
def test_bad_arguments_are_refused(kle, call, message):
    with pytest.raises(hk.InputError, match=message):
        call(kle)
