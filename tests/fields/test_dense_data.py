"""Whole fields through close exact data under smooth kernels, whose kriging weights are huge."""

from decimal import Decimal

import gstools as gs
import numpy as np
import pytest
import scipy

import hpc_kle as hk
from hpc_kle.fields import whole
from hpc_kle.fields.generator import Generator
from hpc_kle.fields.on_grid import choice
from hpc_kle.fields.on_grid.embedding import Embedding
from hpc_kle.kernels.base import as_kernel
from tests.oracle import dense_kriging, dense_matrix, lopsided, prior_matrix, tail_covariance, wells

PLANE = hk.Grid((14, 22), spacing=1)
BOX = hk.Grid((5, 6, 13), spacing=1)
pytestmark = pytest.mark.filterwarnings("error")


def logs(places, length, error=0.0):
    """Data in every cell down some wells."""
    points = np.array([(*np.atleast_1d(place), z) for place in places for z in range(length)]) + 0.5
    return hk.Data(points, np.zeros(len(points)), error)


def kriged(kle, prior):
    """The dense kriged covariance from the data that are not redundant, and the size of its round-off."""
    cells = kle._whole._conditioned.kriging.cells
    lower = np.linalg.cholesky(prior[np.ix_(cells, cells)])
    white = scipy.linalg.solve_triangular(lower, prior[cells], lower=True)
    weights = scipy.linalg.solve_triangular(lower.T, white)
    matrix = prior - white.T @ white
    exact = kle._whole.model.observations.exact_cells
    matrix[exact] = matrix[:, exact] = 0
    return matrix, 1e-15 * (weights**2).sum(axis=0).max()


def check_draws(kle, prior, most=1e-6):
    """The exact covariance of the draws is within `tail_error` of the expansion's, and of dense kriging."""
    found = tail_covariance(kle)
    expected, round_off = kriged(kle, prior)
    assert np.abs(np.diag(found) - kle.variance(tail=True)[kle.grid.mask]).max() <= kle.tail_error <= most
    assert np.abs(found - expected).max() <= kle.tail_error + round_off
    return np.abs(found - expected).max()


@pytest.fixture(params=["small grid", "large grid"])
def either_way(request, monkeypatch):
    """Run a test with the dense factor, and also with the generators that a large grid would use."""
    if request.param == "large grid":
        monkeypatch.setattr(whole, "_MOST_DENSE", 0)


@pytest.mark.parametrize(
    ("kernel", "cell", "variance"),
    [(hk.RationalQuadratic((10, 6)), (4, 44), 0.116), (hk.SquaredExponential((15, 3)), (0, 44), 0.25)],
    ids=repr,
)
def test_three_logged_wells(kernel, cell, variance):
    grid = hk.Grid((40, 60), spacing=1)
    kle = hk.solve(grid, kernel, 5, data=logs([5, 20, 33], 40))
    check_draws(kle, dense_matrix(grid, kernel))
    assert kle.sample(1000, 1, tail=True)[:, *cell].var() == pytest.approx(variance, rel=0.15)


@pytest.mark.parametrize(
    ("grid", "kernel"),
    [
        (PLANE, hk.SquaredExponential((6, 2.5))),
        (PLANE, hk.SquaredExponential((20, 12), angle=20)),
        (PLANE, hk.Matern((12, 9), 2.5)),
        (PLANE, hk.Matern((8, 6), 4.0, angle=-30)),
        (PLANE, hk.SquaredExponential(4, variance=0.5) + hk.SquaredExponential((30, 6), variance=0.5)),
        (PLANE, gs.Gaussian(dim=2, len_scale=[8, 3], angles=0.1)),
        (BOX, hk.SquaredExponential((30, 30, 4))),
    ],
    ids=repr,
)
def test_smooth_kernels_and_dense_data(grid, kernel, either_way):
    data = logs([2, 9], 14) if grid is PLANE else logs([(1, 1), (3, 4)], 8)
    check_draws(hk.solve(grid, kernel, 3, data=data), dense_matrix(grid, as_kernel(kernel)))


@pytest.mark.parametrize(
    "kernel",
    [
        hk.RationalQuadratic((8, 5, 7), angle=(0, 10, 0)),
        hk.RationalQuadratic((4, 4, 6), 5.0),
        hk.Matern((9, 9, 12), 3.5, angle=(30, 5, 0)),
        hk.SquaredExponential((3, 4, 5), angle=(10, 20, 30)),
    ],
    ids=repr,
)
def test_more_kernels_in_three_dimensions(kernel):
    kle = hk.solve(BOX, kernel, 3, data=logs([(1, 1), (3, 4), (0, 5)], 8))
    check_draws(kle, dense_matrix(BOX, kernel))


@pytest.mark.parametrize("kriging", ["simple", "ordinary"])
def test_with_zones_a_scale_and_noisy_data(kriging, either_way):
    x, y = np.indices(PLANE.shape)
    zones = np.where(x < 7, 1, np.where(x < 12, 2, 3))
    scale = 0.5 + y / 44
    kernels = {1: hk.SquaredExponential((6, 2.4)), 2: hk.Matern((9, 9), 2.5), 3: hk.Exponential(1.0)}
    data = logs([2, 9], 14, error=np.where(np.arange(28) % 14 < 3, 0.1, 0.0))
    kle = hk.solve(PLANE, kernels, 3, zones=zones, scale=scale, data=data, kriging=kriging)
    expected = dense_kriging(prior_matrix(PLANE, kernels, scale, zones), PLANE, data, kriging == "ordinary")[
        1
    ]
    deviations = np.sqrt(np.maximum(scale.ravel() ** 2, np.diag(expected)))
    errors = np.abs(tail_covariance(kle) - expected) / np.outer(deviations, deviations)
    assert errors.max() <= kle.tail_error + 1e-9 and kle.tail_error <= 1e-6
    assert next(kle._whole._attempts()).error > 1e-5  # the first generators would not have done


def damped_wave(h):
    return np.cos(0.3 * h[:, 0]) * np.exp(-(h**2).sum(axis=-1) / 12)


def test_a_kernel_of_no_family_gets_an_embedding_without_jitter(monkeypatch):
    monkeypatch.setattr(whole, "_MOST_DENSE", 0)
    grid = hk.Grid((26, 26), spacing=1)
    monkeypatch.setattr(choice, "_SMALL", 0)
    kle = hk.solve(grid, hk.Custom(damped_wave), 3, data=logs([1, 6], 16))
    check_draws(kle, dense_matrix(grid, hk.Custom(damped_wave)))
    assert next(kle._whole._attempts()).error > 1e-5
    assert isinstance(kle._whole._set_up.generators[0], Embedding)


@pytest.mark.parametrize("kernel", [hk.SquaredExponential((6, 2.5)), hk.Matern((12, 9), 3.5)], ids=repr)
@pytest.mark.parametrize("error", [1e-9, 1e-3])
def test_an_error_that_cannot_be_cured_is_measured_and_told(kernel, error, monkeypatch):
    """The only generator here draws a kernel with a nugget, or with lengths that are slightly wrong."""
    nugget, stretch = (error, 1.0) if error < 1e-6 else (0.0, 1 + error)
    values, vectors = np.linalg.eigh(dense_matrix(hk.Grid(PLANE.shape, spacing=stretch), kernel))
    factor = vectors * np.sqrt(np.maximum(values, 0) + nugget)

    class Rough(Generator):
        draws = len(factor)
        promise = 1e-6
        error = np.abs(factor @ factor.T - dense_matrix(PLANE, kernel)).max()

        def __call__(self, noise):
            return factor @ noise

        def covariance(self, vector):
            return factor @ (vector @ factor)

    monkeypatch.setattr(whole, "_MOST_DENSE", 0)
    monkeypatch.setattr(whole, "_generators", lambda model: [(Rough(),)])
    kle = hk.solve(PLANE, kernel, 3, data=logs([2, 3, 9], 14))
    with pytest.warns(hk.KLEWarning, match="right only to .* small error") as caught:
        kle.tail(1)
    assert f"{kle.tail_error:.1e}" in str(caught[0].message) and caught[0].filename == __file__
    assert kle.tail_error <= max(Rough.error, 1.3 * check_draws(kle, dense_matrix(PLANE, kernel), most=100))


def test_sparse_data_keep_the_first_generator():
    grid = hk.Grid((20, 17), mask=lopsided((20, 17)))
    plain, conditioned = (hk.solve(grid, hk.Matern(0.1), 3, data=data) for data in (None, wells(grid, 20)))
    assert conditioned._whole.draws == plain._whole.draws + 20
    check_draws(conditioned, dense_matrix(grid, hk.Matern(0.1)))


@pytest.mark.parametrize("kernel", [gs.Gaussian(dim=2, len_scale=[8, 3]), hk.Custom(damped_wave)], ids=repr)
def test_a_saved_users_kernel_gives_the_same_fields(kernel, either_way, tmp_path, monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)
    kle = hk.solve(PLANE, kernel, 3, data=logs([2, 9], 14))
    kle.save(tmp_path / "kle.h5")
    np.testing.assert_array_equal(hk.load(tmp_path / "kle.h5").tail(2, 1), kle.tail(2, 1))


def test_kriging_adds_no_round_off_to_that_of_the_kernels_values():
    """The weights' squares add up to 1e10 here, so a plain Cholesky factor errs by about 1e-6."""
    kernel = hk.SquaredExponential(4, variance=0.5) + hk.SquaredExponential((30, 6), variance=0.5)
    kle = hk.solve(PLANE, kernel, 3, data=logs([2, 9], 14))
    matrix = kle._whole._conditioned
    cells = matrix.kriging.cells
    exact = np.frompyfunc(Decimal, 1, 1)  # which works to 28 digits
    rows = exact(matrix.prior.entries(cells, np.arange(matrix.size)))
    variance = exact(matrix.prior.diagonal())
    for number, cell in enumerate(cells):
        row = rows[number] / rows[number, cell].sqrt()
        variance -= row * row
        rows -= np.outer(row[cells], row)
    assert np.abs(kle.variance(tail=True).ravel() - variance.astype(float)).max() < 1e-9
