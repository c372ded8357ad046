"""Cross-validation by groups and the trend's coefficients, against dense kriging of all the rows."""

import numpy as np
import pytest
import scipy
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.cli import main
from hpc_kle.fields.kriging import leave_out
from tests.oracle import lopsided

pytestmark = pytest.mark.filterwarnings("ignore:Combined", "ignore:.*differ by more")

GRID = hk.Grid((9, 8), spacing=10, origin=(400_000, 5_000_000), rotation=25, mask=lopsided((9, 8)))
I, J = np.indices(GRID.shape)  # noqa: E741
MESH = hk.Mesh(GRID.points() + np.dstack([np.sin(I * J), np.cos(I + J)]), 100 + 9 * I, GRID.mask)
ROUGH = hk.Exponential(30, variance=1.7, nugget=0.1)
SMOOTH = hk.SquaredExponential(15, variance=0.6)
DRIFT = 900 + np.sin(I * J)
ZONES = np.where(I > 4, 7, 3)
RNG = np.random.default_rng(0)
CELLS = RNG.permutation(np.flatnonzero(GRID.mask))[:20]
# The last five rows share cells with other groups or their own, with exact values and errors on either side.
ROWS = np.append(CELLS, CELLS[[0, 2, 2, 5, 8]])
ERROR = np.append(np.tile([0, 0, 0.4], 7)[:20], [0.3, 0.2, 0.7, 0, 0.5])
LABELS = np.array([*"abcd" * 5, *"bacda"])
VALUES = RNG.normal(size=25)
EVERYTHING = {"zones": ZONES, "scale": 1 + J / 5, "trend": ["zones", "linear", DRIFT]}
OPTIONS = {"simple": {}, "ordinary": {"kriging": "ordinary"}, "array": {"trend": 1.0 + I}, "all": EVERYTHING}
OPTIONS["no variance"] = {"trend": "linear", "scale": np.arange(72).reshape(9, 8) != CELLS[1]}


def data_on(grid, cells=ROWS, values=VALUES, error=ERROR, **columns):
    return hk.Data(grid.points().reshape(-1, grid.ndim)[cells], values, error, **columns)


def dense(grid, kernel, name, cells=ROWS):
    """The covariance at the cells, and the terms by name. Coordinates count from the first cell."""
    points = grid.points().reshape(-1, 2)[cells]
    options = OPTIONS[name]
    zones = options.get("zones", 0 * I).ravel()[cells]
    scale = options.get("scale", 1 + 0 * I).ravel()[cells]
    covariance = kernel(points[:, None] - points) * np.outer(scale, scale) * (zones[:, None] == zones)
    slopes = dict(zip("xy", (points - points[0]).T, strict=True))
    constant = {"constant": np.ones(len(cells))}
    terms = {
        "simple": {},
        "ordinary": constant,
        "array": {"trend": 1.0 + I.ravel()[cells]},
        "all": {"zone 3": zones == 3, "zone 7": zones == 7, **slopes, "trend[2]": DRIFT.ravel()[cells] - 900},
        "no variance": constant | slopes,
    }
    return covariance, terms[name]


def system(covariance, terms, error):
    return np.block([[covariance + np.diag(error**2), terms.T], [terms, np.zeros((len(terms), len(terms)))]])


def kriged_again(covariance, terms, values, error, labels):
    """Each row's prediction and its residual's variance, from the rows of the other groups."""
    terms = np.reshape([*terms], (-1, len(values))).astype(float)
    results = []
    for row, label in enumerate(labels):
        rest = labels != label
        right = np.append(covariance[rest, row], terms[:, row])
        left = system(covariance[np.ix_(rest, rest)], terms[:, rest], error[rest])
        weights = np.linalg.lstsq(left, right, rcond=1e-13)[0]
        variance = covariance[row, row] - weights @ right + error[row] ** 2
        fixed = np.allclose(left @ weights, right, atol=1e-7)
        results.append((weights[: rest.sum()] @ values[rest], variance) if fixed else (np.nan, np.inf))
    return np.transpose(results)


@pytest.mark.filterwarnings("ignore:The model leaves no variance")
@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("kernel", [ROUGH, SMOOTH], ids=["rough", "smooth"])
@pytest.mark.parametrize("grid", [GRID, MESH], ids=["grid", "mesh"])
def test_each_group_is_predicted_as_by_kriging_without_it(grid, kernel, name, tmp_path, monkeypatch):
    monkeypatch.delattr(leave_out, "Kriging")  # There must be no second factorisation.
    data = data_on(grid, values=10**VALUES, well=LABELS)
    hk.solve(grid, kernel, 1, data=data, **OPTIONS[name]).save(tmp_path / "kle.h5")
    kle = hk.load(tmp_path / "kle.h5")
    mean = J**2 / 90
    check = kle.cross_validate(mean, 10, groups="wells")
    covariance, terms = dense(grid, kernel, name)
    predicted, variances = kriged_again(covariance, terms.values(), VALUES - mean.flat[ROWS], ERROR, LABELS)
    np.testing.assert_allclose(check.predicted, predicted + mean.flat[ROWS], atol=1e-7)
    np.testing.assert_allclose(check.std**2, variances, atol=1e-7)
    numbered = kle.cross_validate(mean, 10, groups=[ord(label) for label in LABELS])
    np.testing.assert_array_equal(numbered.predicted, check.predicted)


def test_groups_of_one_cell_are_the_default():
    kle = hk.solve(GRID, ROUGH, 1, data=data_on(GRID), **EVERYTHING)
    check = kle.cross_validate(groups=ROWS)
    default = kle.cross_validate()
    np.testing.assert_allclose([check.predicted, check.std], [default.predicted, default.std], atol=1e-10)


def test_an_exact_datum_of_another_group_in_the_cell_is_the_prediction():
    cells = CELLS[[0, 0, 1, 2, 2]]
    error = np.array([0, 0, 0, 0.1, 1e5])
    kle = hk.solve(GRID, ROUGH, 1, data=data_on(GRID, cells, VALUES[:5], error))
    with pytest.warns(hk.KLEWarning, match="no variance in rows 0, 1,"):
        check = kle.cross_validate(groups=[*"abbcd"])
    covariance = dense(GRID, ROUGH, "simple", cells)[0]
    np.testing.assert_array_equal([check.predicted[:2], check.std[:2]], [VALUES[[1, 0]], [0, 0]])
    # Where both exact rows remain, they count as their mean.
    for row, rest, first in ((2, [0, 3, 4], VALUES[0]), (4, [0, 2, 3], VALUES[:2].mean())):
        left = covariance[np.ix_(rest, rest)] + np.diag(error[rest] ** 2)
        weights = np.linalg.solve(left, covariance[row, rest])
        assert check.predicted[row] == pytest.approx(weights @ [first, *VALUES[rest[1:]]], abs=1e-10)


@pytest.mark.parametrize("redundant", [False, True])
def test_only_the_rows_that_need_an_open_term_have_no_prediction(redundant):
    kernel = hk.Exponential((30, np.inf)) if redundant else ROUGH
    grid = hk.Grid((9, 8), spacing=10)
    cells = np.array([0, 9, 18, 27, 36, 45, 54, 63, 4, 13])
    labels = np.array([*"abcabaaacc"])
    zones = I > 5  # Only the group a reaches this zone.
    values = np.sin(I).flat[cells]
    kle = hk.solve(grid, kernel, 1, data=data_on(grid, cells, values, 0), zones=zones, trend=["zones", I])
    with pytest.warns(hk.KLEWarning) as caught:
        check = kle.cross_validate(groups=labels)
    said = " ".join(str(each.message) for each in caught)
    assert "no prediction for rows 6, 7:" in said
    assert ("no variance in rows 0, 1, 8, 9," in said) == redundant
    points = kle.data.points
    far = zones.flat[cells]
    covariance = kernel(points[:, None] - points) * (far[:, None] == far)
    expected = kriged_again(covariance, [far, ~far, I.flat[cells]], values, np.zeros(10), labels)
    np.testing.assert_allclose([check.predicted, check.std**2], expected, atol=1e-9)


def test_dense_logs_under_a_smooth_kernel_are_predicted_by_the_other_wells():
    grid = hk.Grid((4, 30), spacing=(10, 1))
    kernel = hk.SquaredExponential((15, 12))
    points = grid.points().reshape(-1, 2)
    values = np.sin(points @ [0.05, 0.06])
    labels = np.arange(4).repeat(30)
    check = hk.solve(grid, kernel, 1, data=hk.Data(points, values)).cross_validate(groups=labels)
    # The kernel is separable and the logs are complete, so each depth can be kriged alone.
    level = points[::30]
    for depth in range(30):
        expected = kriged_again(
            kernel(level[:, None] - level), [], values[depth::30], np.zeros(4), np.arange(4)
        )
        np.testing.assert_allclose(
            [check.predicted[depth::30], check.std[depth::30] ** 2], expected, atol=1e-4
        )


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("well", "must be 'wells'"),
        ("wells", r"no names of wells.*Data\(well="),
        (LABELS[1:], "each of the 25 rows of kle.data"),
        (3, "each of the 25 rows"),
        ([np.nan, *range(24)], "no name in row 0"),
        ([*"a" * 23, None, " "], "no name in rows 23, 24"),
        (np.ma.masked_equal(np.arange(25), 4), "no name in row 4"),
        (np.ones(25), "one group"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(hk.InputError, match=message):
        hk.solve(GRID, ROUGH, 1, data=data_on(GRID)).cross_validate(groups=groups)


def test_the_names_of_wells_follow_the_rows_that_are_used():
    cells = np.append(np.flatnonzero(~GRID.mask)[0], CELLS)
    with pytest.warns(hk.KLEWarning, match="Left out 1"):
        kle = hk.solve(GRID, ROUGH, 1, data=data_on(GRID, cells, VALUES[:21], 0, well=LABELS[:21]))
    by_name = kle.cross_validate(groups="wells")
    np.testing.assert_array_equal(by_name.std, kle.cross_validate(groups=LABELS[1:21]).std)
    with pytest.raises(hk.InputError, match="lacks any rows that were left out"):
        kle.cross_validate(groups=LABELS[:21])


@pytest.mark.parametrize("name", [name for name in OPTIONS if name != "simple"])
@pytest.mark.parametrize("kernel", [ROUGH, SMOOTH], ids=["rough", "smooth"])
@pytest.mark.parametrize("grid", [GRID, MESH], ids=["grid", "mesh"])
def test_the_coefficients_are_those_of_generalised_least_squares(grid, kernel, name, tmp_path):
    data = data_on(grid, values=np.exp(VALUES))
    hk.solve(grid, kernel, 1, data=data, **OPTIONS[name]).save(tmp_path / "kle.h5")
    kle = hk.load(tmp_path / "kle.h5")
    found = kle.trend_coefficients(J / 9, "e")
    assert bool(kle._whole._conditioned.kriging.offset) == (name == "no variance")
    covariance, terms = dense(grid, kernel, name)
    inverse = np.linalg.inv(system(covariance, np.array([*terms.values()], float), ERROR))[25:]
    # The constants move from the first cell to the map's origin.
    origins = dict(zip(("x", "y", "trend[2]"), (*data.points[0], 900), strict=True))
    shift = np.outer([term[0] in "cz" for term in terms], [origins.get(term, 0) for term in terms])
    change = np.eye(len(terms)) - shift
    assert list(found.estimates) == list(found.std) == list(terms)
    estimates = change @ inverse[:, :25] @ (VALUES - J.flat[ROWS] / 9)
    np.testing.assert_allclose([*found.estimates.values()], estimates, rtol=1e-7)
    std = np.sqrt(np.diag(-change @ inverse[:, 25:] @ change.T))
    np.testing.assert_allclose([*found.std.values()], std, rtol=1e-7)


@pytest.mark.parametrize(
    ("shape", "rotation", "slopes"),
    [((4, 3, 3), 40, "xyz"), ((4, 3, 1), 40, "xy"), ((1, 6, 2), 0, "yz"), ((6, 1, 1), 90, "y")],
)
def test_slopes_are_along_the_maps_axes(shape, rotation, slopes):
    grid = hk.Grid(shape, spacing=(20, 30, 2), origin=(400_000, 5_000_000, -900), rotation=rotation)
    points = grid.points().reshape(-1, 3)
    true = {axis: {"x": 0.02, "y": -0.01, "z": 0.5}[axis] for axis in slopes}
    scores = (points - points[0]) @ [true.get(axis, 0) for axis in "xyz"]
    true["constant"] = -points[0] @ [true.get(axis, 0) for axis in "xyz"]
    normal = scipy.stats.norm(5, 2)
    kle = hk.solve(grid, hk.Exponential(30), 1, data=hk.Data(points, 5 + 2 * scores), trend="linear")
    found = kle.trend_coefficients(transform=normal)
    assert found.estimates == pytest.approx(true, rel=1e-7)
    table = [line.split() for line in repr(found).splitlines()[1:]]
    assert {term: float(value) for term, value, _ in table} == pytest.approx(true, rel=1e-7)


def test_coefficients_need_data_and_a_trend():
    with pytest.raises(hk.InputError, match="no data"):
        hk.solve(GRID, ROUGH, 1).trend_coefficients()
    with pytest.raises(hk.InputError, match=r"Simple kriging.*kriging='ordinary'"):
        hk.solve(GRID, ROUGH, 1, data=data_on(GRID)).trend_coefficients()


def test_bounds_screens_and_codes_are_refused():
    grid = hk.Grid((3, 1, 3), spacing=1)
    points = [[0.5, 0.5], [1.5, 0.5], [2.5, 0.5]]
    cases = [
        ({"values": [1, np.nan, 2], "upper": [np.nan, 1, np.nan]}, None, "bounds or screens in row 1"),
        ({"values": [1, 1, 2], "last_layer": [1, 1, 3], "average": "arithmetic"}, None, "screens in row 2"),
        ({"values": [1, 1, 2]}, "discrete([1, 2], [0.6, 0.4])", "discrete|codes"),
    ]
    for columns, transform, message in cases:
        data = hk.Data(points, layer=1, well=[*"abc"], **columns)
        kle = hk.solve(grid, hk.Exponential(2), 1, data=data, kriging="ordinary")
        for call, more in (
            (kle.cross_validate, {}),
            (kle.cross_validate, {"groups": "wells"}),
            (kle.trend_coefficients, {}),
            (hk.variogram, {"data": data, "grid": grid}),
        ):
            with pytest.raises(hk.InputError, match=message):
                call(transform=transform, **more)


def test_the_command_leaves_out_wells_and_prints_the_coefficients(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kle = hk.solve(GRID, ROUGH, 1, data=data_on(GRID, well=LABELS), trend="linear")
    kle.save("kle.h5")
    result = CliRunner().invoke(main, "plot kle.h5 --what cross-validation --groups wells -o check.png")
    assert f"{kle.cross_validate(groups='wells')}\n{kle.trend_coefficients()}\n" in result.stdout
    assert (tmp_path / "check.png").exists()
    result = CliRunner().invoke(main, "plot kle.h5 --groups wells -o modes.png")
    assert "--groups is for --what cross-validation" in result.output
