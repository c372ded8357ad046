"""Data that fix the unknown constant, and warnings about a mean or errors that do not suit the data."""

import numpy as np
import pytest

import hpc_kle as hk
from tests.oracle import SOLVERS, check_expansion, dense_kriging, prior_matrix, tail_covariance, wells

pytestmark = pytest.mark.filterwarnings("error")
GRID = hk.Grid((20, 15), spacing=1.0)
POINTS = [[2.5, 3.5], [15.5, 4.5], [9.5, 12.5], [17.5, 13.5]]


def test_data_that_only_the_constant_tells_apart_fix_it():
    data = hk.Data([[0.5, 0.5], [0.5, 1.5]], [6, 7])
    grid = hk.Grid((10, 2), spacing=1)
    kle = hk.solve(grid, hk.Exponential((3, np.inf)), 5, data=data, kriging="ordinary", scale=[[1, 2]])
    expected = 5 + np.outer(np.exp(-np.arange(10) / 3), [1, 2])
    np.testing.assert_allclose(kle.field(np.zeros(5)), expected, atol=1e-12)
    np.testing.assert_allclose(kle.sample(3, seed=1, tail=True)[:, 0], [[6, 7]] * 3, atol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("cause", ["an infinite length", "no variance", "two waves"])
def test_ordinary_kriging_with_a_singular_matrix_matches_the_textbook_system(cause, solver):
    grid = hk.Grid((10, 6), spacing=1)
    y = np.indices((10, 6))[1]
    kernel, scale = {
        "an infinite length": (hk.Exponential((3, np.inf)), 1.0 + y),
        "no variance": (hk.Exponential(3), 1.0 * (y > 0)),
        "two waves": (hk.Custom(lambda h: np.cos(h[:, 0]) + np.cos(h[:, 1] / 2)), np.ones(grid.shape)),
    }[cause]
    points = [[0.5, 0.5], [0.5, 2.5], [4.5, 3.5], [7.5, 1.5], [8.5, 5.5]]
    data = hk.Data(points, [6, 7, 5, 4, 6.5])
    modes = 3
    kle = hk.solve(grid, kernel, modes, data=data, kriging="ordinary", scale=scale, solver=solver)
    weights, matrix, _ = dense_kriging(prior_matrix(grid, kernel, scale), grid, data, ordinary=True)
    np.testing.assert_allclose(kle.field(np.zeros(modes)).ravel(), weights @ data.values, atol=1e-7)
    np.testing.assert_allclose(kle.variance(tail=True).ravel(), matrix.diagonal(), atol=1e-9)
    np.testing.assert_allclose(tail_covariance(kle), matrix, atol=1e-5)
    if cause != "two waves":  # which the data determine entirely
        check_expansion(kle, matrix=matrix)


def test_a_forgotten_mean_is_named():
    data = hk.Data(POINTS, [290, 410, 520, 655])
    kle = hk.solve(GRID, hk.Exponential(3.0), 5, data=data)
    with pytest.warns(hk.KLEWarning, match=r"average 6\.11.*Give `mean`.*kriging='ordinary'"):
        kle.sample(1, log="e")
    kle.sample(1, mean=6, log="e")
    hk.solve(GRID, hk.Exponential(3.0), 5, data=data, kriging="ordinary").sample(1, log="e")


def test_a_mean_that_suits_one_zone_only_is_named():
    zones = np.where(np.indices(GRID.shape)[1] < 8, 3, 7)
    kle = hk.solve(
        GRID, hk.Exponential(3.0, variance=0.2), 5, data=hk.Data(POINTS, [-3, -3, -7, -7]), zones=zones
    )
    with pytest.warns(hk.KLEWarning, match="in zone 7 average -7"):
        kle.sample(1, mean=-3)
    kle.sample(1, mean=-zones)


@pytest.mark.parametrize("length", [0.5, 5.0, 500.0])
def test_data_from_the_model_itself_raise_no_doubt(length):
    kernel = hk.Exponential(length)
    points = wells(GRID, 30).points
    for truth in hk.solve(GRID, kernel, 1).sample(15, seed=1, mean=2, tail=True):
        data = hk.Data(points, truth.ravel()[GRID.locate(points)])
        kle = hk.solve(GRID, kernel, 1, data=data)
        np.testing.assert_allclose(kle.field([0], mean=2).ravel()[GRID.locate(points)], data.values)


@pytest.mark.parametrize(
    ("values", "errors", "log", "advice"),
    [
        ([800, 600, 900, 700], [80, 0, 0, 0], 10, r"row 0 .* 800 ± 80 then has the error 0\.043"),
        ([20, 16, 25, 22], [0, 2, 0, 2], "e", r"rows 1, 3 .* 16 ± 2 then has the error 0\.12"),
        ([12, 25, 8, 30], [1.2, 2.5, 0.1, 3], 10, r"rows 0, 1, 3 .* 12 ± 1\.2 then has the error 0\.043"),
        ([3e-4, 2e-4, 5e-4, 1e-4], [3e-5, 5e-5, 0, 2e-5], 10, r"0\.0003 ± 3e-05 then has the error 0\.043"),
    ],
)
def test_an_error_in_the_units_of_the_value_is_converted_in_a_warning(values, errors, log, advice):
    def draw(error):
        data = hk.Data(POINTS, values, error)
        hk.solve(GRID, hk.Exponential(3.0, variance=0.2), 5, data=data, kriging="ordinary").sample(1, log=log)

    with pytest.warns(hk.KLEWarning, match=advice):
        draw(errors)
    draw(np.divide(errors, values))
    draw(1e-5)
