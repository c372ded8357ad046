"""Leave-one-out from one factorisation, against solving again without each cell's data."""

import numpy as np
import pytest
import scipy.stats
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.cli import main
from hpc_kle.fields.kriging import leave_out
from tests.oracle import lopsided, wells

GRID = hk.Grid((9, 8), mask=lopsided((9, 8)))
KERNEL = hk.Exponential(0.3, variance=1.7, nugget=0.1)
X, Y = np.indices(GRID.shape)
DATA = wells(GRID, 12, [0, 0, 0.4] * 4)
MESH = hk.Mesh(GRID.points(), 1 + X / 4, GRID.mask)
EVERYTHING = {"zones": X > 4, "scale": 1 + Y / 5, "trend": ["zones", "linear", np.sin(X * Y)]}
CASES = {
    "simple": (GRID, {}),
    "ordinary": (GRID, {"kriging": "ordinary"}),
    "array alone": (GRID, {"trend": 1.0 + X}),
    "everything": (GRID, EVERYTHING),
    "mesh": (MESH, EVERYTHING),
    "no variance": (
        GRID,
        {"trend": "linear", "scale": np.arange(72).reshape(9, 8) != GRID.locate(DATA.points)[0]},
    ),
}


def solved_again(grid, data, options, mean=0.0, rows=None):
    """The predictions and their standard deviations, each from a solve without that cell's data."""
    cells = grid.locate(data.points)
    results = []
    for row in range(len(data)) if rows is None else rows:
        others = cells != cells[row]
        rest = hk.Data(data.points[others], data.values[others], data.error[others])
        kle = hk.solve(grid, KERNEL, 1, data=rest, **options)
        variance = kle.variance(tail=True).flat[cells[row]] + data.error[row] ** 2
        results.append((kle.field([0], mean).flat[cells[row]], np.sqrt(variance)))
    return np.transpose(results)


@pytest.mark.parametrize("name", CASES)
def test_each_prediction_is_that_of_a_solve_without_its_datum(name, tmp_path, monkeypatch):
    monkeypatch.setattr(leave_out, "_BATCH", 50)
    grid, options = CASES[name]
    mean = Y**2 / 90
    hk.solve(grid, KERNEL, 1, data=DATA, **options).save(tmp_path / "kle.h5")
    check = hk.load(tmp_path / "kle.h5").cross_validate(mean)
    predicted, std = solved_again(grid, DATA, options, mean)
    np.testing.assert_allclose([check.predicted, check.std], [predicted, std], atol=1e-9)
    np.testing.assert_allclose(check.residuals, DATA.values - predicted, atol=1e-9)
    errors = DATA.values - predicted
    assert repr(check) == (
        f"CrossValidation(12 data: mean error {errors.mean():.3g}, root mean square error "
        f"{np.sqrt(np.mean(errors**2)):.3g}, "
        f"mean square standardised error {np.mean((errors / std) ** 2):.3g})"
    )


def test_with_log_the_results_are_those_of_the_logarithm():
    plain = hk.solve(GRID, KERNEL, 1, data=DATA).cross_validate(0.3)
    check = hk.solve(GRID, KERNEL, 1, data=hk.Data(DATA.points, 10**DATA.values, DATA.error)).cross_validate(
        0.3, 10
    )
    np.testing.assert_allclose([check.observed, check.predicted], [DATA.values, plain.predicted], atol=1e-12)


def test_with_a_transform_the_results_are_those_of_the_scores():
    beta = scipy.stats.beta(2, 5)
    kernel = hk.Exponential(0.3)
    data = hk.Data(DATA.points, beta.ppf(scipy.stats.norm.cdf(DATA.values)))
    check = hk.solve(GRID, kernel, 1, data=data, trend="linear").cross_validate(transform=beta)
    plain = hk.solve(GRID, kernel, 1, data=hk.Data(DATA.points, DATA.values), trend="linear").cross_validate()
    np.testing.assert_allclose([check.residuals, check.std], [plain.residuals, plain.std], atol=1e-9)
    with pytest.warns(hk.KLEWarning, match="a transform expects 1"):
        hk.solve(GRID, KERNEL, 1, data=data).cross_validate(transform=beta)


@pytest.mark.filterwarnings("ignore:Combined")
def test_data_that_share_a_cell_are_left_out_together():
    rows = [*range(12), 0, 2]
    data = hk.Data(DATA.points[rows], [*DATA.values, 0.5, -0.5], [*DATA.error, 0.2, 0.7])
    check = hk.solve(GRID, KERNEL, 1, data=data, trend="linear").cross_validate()
    expected = solved_again(GRID, data, {"trend": "linear"})
    np.testing.assert_allclose([check.predicted, check.std], expected, atol=1e-10)


def test_the_only_datum_of_a_zone_has_no_prediction():
    options = {
        "zones": np.arange(72).reshape(9, 8) == GRID.locate(DATA.points)[0],
        "trend": ["zones", "linear"],
    }
    with pytest.warns(hk.KLEWarning, match="no prediction for row 0:"):
        check = hk.solve(GRID, KERNEL, 1, data=DATA, **options).cross_validate()
    assert np.isnan(check.predicted[0]) and np.isinf(check.std[0]) and "11 of 12 data" in repr(check)
    expected = solved_again(GRID, DATA, options, rows=[1, 5])
    np.testing.assert_allclose([check.predicted[[1, 5]], check.std[[1, 5]]], expected, atol=1e-10)


def test_a_datum_that_the_others_imply_is_predicted_but_not_counted():
    grid = hk.Grid((8, 2), spacing=1)
    kernel = hk.Exponential((3, np.inf))
    points = np.array([[0.5, 0.5], [3.5, 0.5], [6.5, 0.5], [0.5, 1.5]])
    values = np.array([1.0, 2.0, 4.0, 1.0])
    with pytest.warns(hk.KLEWarning, match="no variance in row 3"):
        check = hk.solve(grid, kernel, 1, data=hk.Data(points, values), kriging="ordinary").cross_validate(
            0.5
        )
    rest = hk.solve(
        grid, kernel, 1, data=hk.Data(points[:3], values[:3]), kriging="ordinary"
    ).cross_validate()
    np.testing.assert_allclose([check.predicted, check.std], [[*rest.predicted, 1], [*rest.std, 0]])
    assert repr(check) == repr(rest).replace("3 data", "3 of 4 data")


def test_there_must_be_something_to_check():
    with pytest.raises(hk.InputError, match="no data to cross-validate"):
        hk.solve(GRID, KERNEL, 1).cross_validate()
    kle = hk.solve(GRID, KERNEL, 1, data=wells(GRID, 1), kriging="ordinary")
    with pytest.warns(hk.KLEWarning, match="no prediction"):
        check = kle.cross_validate()
    assert repr(check) == "CrossValidation(0 of 1 data)"
    for wrong, message in ((check, "None of the data"), (kle, r"kle.cross_validate\(\)")):
        with pytest.raises(hk.InputError, match=message):
            hk.plots.cross_validation(wrong)


def test_the_picture_shows_every_datum_and_names_an_outlier():
    data = hk.Data(DATA.points, DATA.values + 7 * (np.arange(12) == 4), rows=np.arange(2, 14))
    check = hk.solve(GRID, KERNEL, 1, data=data).cross_validate()
    values, errors, quantiles = hk.plots.cross_validation(check).axes
    np.testing.assert_array_equal(values.lines[0].get_data(), [check.predicted, data.values])
    np.testing.assert_array_equal(errors.lines[0].get_ydata(), check.residuals / check.std)
    np.testing.assert_array_equal(quantiles.lines[0].get_ydata(), np.sort(check.standardised))
    assert errors.texts[0].get_text() == "row 6"


def test_the_command_prints_the_summary_and_draws_the_picture(tmp_path):
    kle = hk.solve(GRID, KERNEL, 1, data=hk.Data(DATA.points, 10**DATA.values))
    kle.save(tmp_path / "kle.h5")
    words = ["plot", f"{tmp_path}/kle.h5", "--what", "cross-validation", "--mean", "0.4", "--log", "10"]
    result = CliRunner().invoke(main, [*words, "-o", f"{tmp_path}/check.png"], catch_exceptions=False)
    assert repr(kle.cross_validate(0.4, 10)) in result.output
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")
