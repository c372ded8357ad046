"""Fitting, against a dense formula that shares no code with it."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.cli import main
from hpc_kle.fitting import estimate
from hpc_kle.geometry.layers import Layers
from hpc_kle.geometry.plans import Rectangles

pytestmark = pytest.mark.filterwarnings("ignore:The .* data cannot fix", "error::RuntimeWarning")
TRUTH = hk.Exponential(15, variance=2, nugget=0.3)


def draw(kernel, points, seed=0):
    root = np.linalg.cholesky(kernel(points[:, None] - points))
    return root @ np.random.default_rng(seed).normal(size=len(points))


def wells(kernel=TRUTH, count=80, ndim=2, error=0.0):
    points = np.random.default_rng(7).uniform(0, 100, (count, ndim))
    return hk.Data(points, 3 + draw(kernel, points), error)


def dense(covariance, values, terms=None):
    """The density of orthonormal contrasts, and the generalised least-squares trend."""
    terms = np.ones((len(values), 1)) if terms is None else terms
    contrasts = scipy.linalg.null_space(terms.T)
    density = scipy.stats.multivariate_normal(cov=contrasts.T @ covariance @ contrasts)
    weighted = np.linalg.solve(covariance, terms)
    return density.logpdf(contrasts.T @ values), np.linalg.solve(weighted.T @ terms, weighted.T @ values)


def rated(kernel, data):
    return dense(kernel(data.points[:, None] - data.points) + np.diag(data.error**2), data.values)[0]


@pytest.mark.parametrize(
    "kernel",
    [
        hk.Matern((30, 10), nu=0.8, azimuth=20, nugget=0.1),
        (TRUTH + hk.Spherical(40)) * hk.Custom(lambda h: np.exp(-np.abs(h[:, 0]) / 50)),
    ],
    ids=["one", "combined"],
)
def test_the_likelihood_with_errors_and_a_trend_at_large_coordinates(kernel):
    near = wells(count=40, error=np.linspace(0, 0.5, 40))
    drift = np.sin(np.arange(40))
    data = hk.Data(near.points + 5e6, 10**near.values, near.error)
    found = hk.fit(data, kernel, log=10, trend=["linear", drift], free=[])
    terms = np.column_stack([np.ones(40), near.points, drift])
    covariance = kernel(near.points[:, None] - near.points) + np.diag(near.error**2)
    expected, coefficients = dense(covariance, near.values, terms)
    assert found.log_likelihood == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(found.mean, terms @ coefficients, atol=1e-7)
    with pytest.warns(hk.KLEWarning, match="no constant"):
        known = hk.fit(near, kernel, trend=None, free=[])
    assert known.log_likelihood == pytest.approx(
        scipy.stats.multivariate_normal(cov=covariance).logpdf(near.values)
    )
    assert known.mean == 0


def layered():
    """Uneven layers, in which true heights differ from the grid's own."""
    tops = np.array([30.0, 4.0, 3.0])[:, None, None]
    cells = Layers(
        Rectangles(np.full(6, 10.0), np.full(5, 12.0)), tops, np.array([4.0, 3.0, 0.0])[:, None, None]
    )
    return hk.Grid((6, 5, 3), spacing=(10, 12, 10)).with_geometry(cells)


@pytest.mark.filterwarnings("ignore:Took .* as replicates", "ignore:Left out")
@pytest.mark.parametrize("name", ["rotated", "layered", "mesh"])
def test_on_cells_the_covariance_is_that_of_solve(name):
    grid = (
        layered()
        if name != "rotated"
        else hk.Grid((6, 5, 3), spacing=(10, 12, 2), rotation=35, mask="l-shape")
    )
    if name == "mesh":
        grid = hk.Mesh(hk.Grid((6, 5, 3), spacing=(10, 12, 5)).points()).with_geometry(grid.geometry)
    kernel = hk.Exponential((40, 15, 8), azimuth=70, dip=10, nugget=0.2)
    random = np.random.default_rng(0)
    zones = 1 + (np.indices(grid.shape)[0] > 2)
    scale = random.uniform(1, 2, grid.shape)
    kle = hk.solve(grid, kernel, grid.n_active, zones=zones, scale=scale)
    covariance = (kle.eigenvectors * kle.eigenvalues) @ kle.eigenvectors.T
    cells = random.choice(grid.n_active, 35, replace=False)
    values = random.normal(size=35)
    points = grid.points()[grid.mask][cells, :2] + 1
    layer = 3 - np.argwhere(grid.mask)[cells, 2]
    # Each cell has two data, and each of those has a nugget of its own.
    data = hk.Data(np.tile(points, (2, 1)), np.append(values + 1, values - 1), 0.2, layer=np.tile(layer, 2))
    found = hk.fit(data, kernel, grid, trend="zones", free=[], zones=zones, scale=scale)
    terms = 1.0 * (zones[grid.mask][cells, None] == [1, 2])
    nuggets = 0.2 * scale[grid.mask][cells] ** 2
    shared = covariance[np.ix_(cells, cells)] - np.diag(nuggets)
    rows = np.tile(shared, (2, 2)) + np.diag(np.tile(nuggets, 2) + 0.04)
    expected, levels = dense(rows, data.values, np.tile(terms, (2, 1)))
    assert found.log_likelihood == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(found.mean[grid.mask], levels[zones[grid.mask] - 1], atol=1e-7)
    assert np.isfinite(kle.sample(1, seed=1, mean=found.mean)[0][grid.mask]).all()


def test_the_optimum_and_the_intervals_are_those_of_the_dense_formula():
    data = wells(count=90, error=0.1)
    found = hk.fit(data, TRUTH)

    def best(**held):
        free = [key for key in found.parameters if key not in held]

        def loss(x):
            return -rated(replace(TRUTH, **held, **dict(zip(free, x**2, strict=True))), data)

        start = np.sqrt([getattr(TRUTH, key) for key in free])
        return -scipy.optimize.minimize(loss, start, tol=1e-3).fun

    assert found.log_likelihood == pytest.approx(rated(found.kernel, data), abs=1e-6)
    assert found.log_likelihood == pytest.approx(best(), abs=1e-4)
    ends = [(key, end) for key, pair in found.intervals.items() for end in pair if 0 < end < np.inf]
    assert len(ends) >= 3
    for key, end in ends:
        assert 2 * (found.log_likelihood - best(**{key: end})) == pytest.approx(3.84, abs=0.1)


def test_neither_the_start_nor_the_units_decide():
    data = wells(hk.Matern((30, 8), azimuth=160, nugget=0.1), 100)
    good = hk.fit(data, hk.Matern((30, 8), azimuth=160, nugget=0.1))
    poor = hk.fit(hk.Data(1e4 * data.points, 1e-6 * data.values), hk.Matern((0.2, 0.1), azimuth=70, nugget=9))
    units = {"variance": 1e-12, "nugget": 1e-12, "azimuth": 1, "length[0]": 1e4, "length[1]": 1e4}
    assert poor.parameters == pytest.approx(
        {k: good.parameters[k] * units[k] for k in units}, rel=0.01, abs=0
    )
    assert good.intervals["azimuth"][0] < 160 < good.intervals["azimuth"][1]
    assert good.undetermined == ()


def test_an_azimuth_and_a_dip_are_found_on_a_rotated_grid():
    grid = hk.Grid((9, 9, 9), spacing=10, rotation=50)
    points = np.random.default_rng(0).permutation(grid.points().reshape(-1, 3))[:110]
    data = hk.Data(points, draw(hk.Matern((90, 30, 15), azimuth=60, dip=-20), points))
    found = hk.fit(data, hk.Matern((90, 30, 15)), grid, free="variance, azimuth, dip")
    assert (found.kernel.azimuth, found.kernel.dip) == pytest.approx((60, -20), abs=6)
    assert found.log_likelihood == pytest.approx(rated(found.kernel, data), abs=1e-5)


@pytest.mark.parametrize(
    ("kernel", "free", "names"),
    [
        (hk.Matern(9), None, "variance length"),
        (hk.Matern(9), ["nu", "nugget"], "nu nugget"),
        (hk.PoweredExponential(9, power=2), "power", "power"),
        (hk.Matern((9, 8, 7)), ["length[:2]", "length[2]"], "length[2] length[:2]"),
        (hk.Matern((9, np.inf, 7), dip=5), None, "variance length[0] length[2] azimuth dip"),
        (
            hk.Exponential((9, 9, np.inf), nugget=0.1) * hk.Exponential((np.inf, np.inf, 9), nugget=0.1),
            ["variance", "nugget", "kernel[1].length"],
            "kernel[0].variance kernel[0].nugget kernel[1].length[2]",
        ),
        (
            hk.Exponential(9, nugget=0.1) + hk.Exponential(1, variance=0, nugget=0.2),
            None,
            "kernel[0].variance kernel[0].length kernel[1].nugget",
        ),
    ],
)
def test_what_is_free(kernel, free, names):
    data = wells(count=35, ndim=3)
    found = hk.fit(data, kernel, free=free)
    assert list(found.parameters) == list(found.intervals) == names.split()
    assert found.log_likelihood == pytest.approx(rated(found.kernel, data), abs=1e-6)
    assert found.log_likelihood > rated(kernel, data)
    assert all(low <= found.parameters[name] <= high for name, (low, high) in found.intervals.items())


def test_a_sum_is_at_least_as_likely_as_the_truth():
    truth = hk.Exponential(4, variance=0.5) + hk.SquaredExponential(30)
    data = wells(truth)
    found = hk.fit(data, hk.Exponential(500) + hk.SquaredExponential(0.01))
    assert found.log_likelihood == pytest.approx(hk.fit(data, truth).log_likelihood, abs=0.02)
    assert rated(found.kernel, data) > rated(truth, data)


def test_a_transform_is_the_same_as_fitting_the_scores():
    scores = wells(count=40)
    beta = scipy.stats.beta(2, 5)
    data = hk.Data(scores.points, beta.ppf(scipy.special.ndtr((scores.values - 3) / 2)))
    expected = hk.fit(hk.Data(scores.points, (scores.values - 3) / 2), TRUTH)
    assert hk.fit(data, TRUTH, transform=beta).log_likelihood == pytest.approx(expected.log_likelihood)


def test_it_says_what_the_data_cannot_fix():
    with pytest.warns(hk.KLEWarning, match="24 data") as caught:
        found = hk.fit(wells(count=24), TRUTH)
    assert "length" in found.undetermined
    assert "length could be anything" in str(caught[0].message)
    assert "not fixed by the data" in repr(found)
    assert "azimuth" in hk.fit(wells(), hk.Exponential((9, 8), azimuth=0, nugget=0.1)).undetermined
    points = wells().points
    with pytest.warns(hk.KLEWarning, match="round-off decides"):
        hk.fit(hk.Data(points, np.sin(points[:, 0] / 50)), hk.SquaredExponential(10))


def test_a_length_along_which_the_data_do_not_differ_stays():
    flat = wells()
    data = hk.Data(np.column_stack([flat.points, np.zeros(len(flat))]), flat.values)
    found = hk.fit(data, hk.Exponential((9, 9, 3)), free=["length[:2]", "length[2]"])
    assert found.kernel.length[2] == pytest.approx(3)
    assert found.kernel.length[0] == found.kernel.length[1]
    assert (found.undetermined, found.intervals["length[2]"]) == (("length[2]",), (0, np.inf))


def test_many_data_are_thinned_but_keep_the_trend(monkeypatch):
    monkeypatch.setattr(estimate, "MOST_DATA", 60)
    data = wells(count=400)
    lone = 1.0 * (np.arange(400) == 123)
    with pytest.warns(hk.KLEWarning, match="400 places.* used 60"):
        found = hk.fit(data, TRUTH, trend=["constant", lone], free="variance")
    assert found.n_data == 60
    assert found.intervals["variance"][0] < 2 < found.intervals["variance"][1]
    assert found.mean.shape == (400,)


def test_starts_are_compared_on_a_few_data_and_refined_on_all():
    data = wells(hk.Matern(10, nu=1, nugget=0.1), 420)
    found = hk.fit(data, hk.Matern(1e4, nu=1, nugget=0.1), free="length")
    peak = rated(found.kernel, data)
    assert found.log_likelihood == pytest.approx(peak, abs=1e-5)
    assert all(
        rated(replace(found.kernel, length=found.kernel.length * f), data) < peak for f in (0.99, 1.01)
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"free": ["lenght"]}, "Did you mean 'length'"),
        ({"free": ["angle", "azimuth"], "kernel": hk.Matern((2, 1))}, "one kind"),
        ({"kernel": hk.Custom(lambda h: np.exp(-np.abs(h).sum(axis=1)))}, "Only built-in"),
        ({"kernel": hk.Custom(lambda h: 1 - np.abs(h).sum(axis=1)), "free": []}, "not positive definite"),
        ({"kernel": hk.Matern((1, 2, 3))}, "2-D"),
        ({"data": wells(count=4)}, "4 unknowns"),
        ({"data": hk.Data(wells().points, np.full(80, 0.1))}, "do not vary"),
        ({"data": hk.Data(wells().points, wells().values, layer=1)}, "Give the grid"),
        ({"data": hk.Data([[0, 1], [np.nan, 2]], [1, 2])}, "missing in row 1"),
        ({"data": [1, 2]}, "Use Data"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(hk.InputError, match=words):
        hk.fit(**({"data": wells(), "kernel": TRUTH} | arguments))


def replicates(error=0.0):
    """30 wells at the centres of cells of size 2, with one or five samples each, and a nugget of 0.3."""
    random = np.random.default_rng(2)
    points = random.permutation(hk.Grid((50, 50), spacing=2).points().reshape(-1, 2))[:30]
    well = random.permutation(np.repeat(np.arange(30), random.choice([1, 5], 30)))
    error = random.choice(np.atleast_1d(error), len(well))
    noise = np.sqrt(0.3 + error**2) * random.normal(size=len(well))
    return hk.Data(points[well], draw(replace(TRUTH, nugget=0), points)[well] + noise, error)


def rated_by_row(kernel, data, terms=None):
    """The likelihood if each row has a nugget of its own."""
    shared = replace(kernel, nugget=0)(data.points[:, None] - data.points)
    return dense(shared + np.diag(kernel.nugget + data.error**2), data.values, terms)[0]


@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.parametrize(
    ("kernel", "error"), [(TRUTH, 0.0), (hk.SquaredExponential(15), (0.0, 0.2, 0.9))], ids=["exact", "errors"]
)
def test_replicates_give_the_optimum_and_the_intervals_of_all_the_rows(kernel, error, on_grid):
    data = replicates(error)
    moved = data.points + on_grid * np.random.default_rng(0).uniform(-0.9, 0.9, data.points.shape)
    grid = hk.Grid((50, 50), spacing=2) if on_grid else None
    with pytest.warns(hk.KLEWarning, match="as replicates"):
        found = hk.fit(hk.Data(moved, data.values, data.error), kernel, grid, free="variance length nugget")

    def best(**held):
        free = [key for key in found.parameters if key not in held]

        def loss(x):
            return -rated_by_row(replace(kernel, **held, **dict(zip(free, np.exp(x), strict=True))), data)

        return -scipy.optimize.minimize(loss, np.log([getattr(TRUTH, key) for key in free]), tol=1e-3).fun

    assert found.n_data == len(data)
    assert found.log_likelihood == pytest.approx(rated_by_row(found.kernel, data), abs=1e-6)
    assert found.log_likelihood == pytest.approx(best(), abs=1e-4)
    for end in found.intervals["nugget"]:
        assert 2 * (found.log_likelihood - best(nugget=end)) == pytest.approx(3.84, abs=0.1)


@pytest.mark.filterwarnings("ignore:Took .* as replicates")
@pytest.mark.parametrize("kernel", [TRUTH, hk.Exponential(15)], ids=["nugget", "none"])
def test_replicates_may_differ_in_their_drift(kernel):
    data = replicates((0.2, 0.5))
    laboratory = np.arange(len(data)) % 2.0
    terms = np.column_stack([np.ones(len(data)), laboratory])
    found = hk.fit(data, kernel, trend=["constant", laboratory], free=[])
    assert found.log_likelihood == pytest.approx(rated_by_row(kernel, data, terms), abs=1e-6)


@pytest.mark.filterwarnings("ignore:Took .* as replicates")
def test_thinning_keeps_the_replicates_of_the_places_that_it_keeps(monkeypatch):
    monkeypatch.setattr(estimate, "MOST_DATA", 40)
    data = wells()
    twice = hk.Data(np.tile(data.points, (2, 1)), np.append(data.values + 1, data.values - 1))
    with pytest.warns(hk.KLEWarning, match="80 places.* used 40"):
        found = hk.fit(twice, TRUTH, free=[])
        means = hk.fit(data, replace(TRUTH, nugget=0.15), free=[])
    # Each place has one more contrast, its rows' difference over √2. Their sum over √2 is √2 times the mean.
    more = 40 * scipy.stats.norm(scale=0.3**0.5).logpdf(2**0.5) - 39 * np.log(2) / 2
    assert found.n_data == 80
    assert found.log_likelihood == pytest.approx(means.log_likelihood + more, abs=1e-6)


def test_exact_replicates_are_averaged_if_the_kernel_has_no_nugget():
    data = wells()
    kernel = hk.Exponential(15)
    twice = hk.Data(np.tile(data.points, (2, 1)), np.append(data.values + 1, data.values - 1))
    with pytest.warns(hk.KLEWarning, match="Combined 160 .* no nugget"):
        assert hk.fit(twice, kernel, free=[]).log_likelihood == pytest.approx(rated(kernel, data))


def test_copies_of_a_row_do_not_deny_the_nugget():
    data = wells()
    rows = np.append(np.arange(80), np.arange(20))
    with pytest.warns(hk.KLEWarning, match="40 data that share"):
        found = hk.fit(hk.Data(data.points[rows], data.values[rows]), TRUTH)
    assert found.parameters == pytest.approx(hk.fit(data, TRUTH).parameters)


@pytest.mark.parametrize(
    ("count", "huge", "small", "trend"),
    [(3, 1e6, 0.0, "constant"), (3, 1e12, 0.1, "linear"), (120, 1e5, 0.0, "constant")],
)
def test_data_with_huge_errors_change_nothing(count, huge, small, trend):
    good = wells(error=small)
    random = np.random.default_rng(1)
    data = hk.Data(
        np.vstack([good.points, random.uniform(0, 1000, (count, 2))]),
        np.append(good.values, huge * random.normal(size=count)),
        np.append(good.error, np.full(count, huge)),
    )
    found = hk.fit(data, TRUTH, trend=trend)
    expected = hk.fit(good, TRUTH, trend=trend)
    assert found.parameters == pytest.approx(expected.parameters, rel=1e-3)
    assert found.undetermined == expected.undetermined
    assert len(found.remarks) == len(expected.remarks)
    for name, ends in expected.intervals.items():
        assert found.intervals[name] == pytest.approx(ends, rel=1e-2)


@pytest.mark.parametrize(
    ("flags", "kernel", "arguments"),
    [
        ("--length 9 --nugget 0.1 --plot v.png", hk.Matern(9, nugget=0.1), {}),
        (
            "--length 9,5 --azimuth 30 --times kernel=spherical,length=50 --plus kernel=exponential,length=2 "
            "--free variance --trend linear --shape 50,50 --spacing 2",
            hk.Matern((9, 5), azimuth=30) * hk.Spherical(50) + hk.Exponential(2),
            {"free": "variance", "trend": "linear", "grid": hk.Grid((50, 50), spacing=2)},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*data that share")
def test_the_command_prints_keys_that_a_job_takes(flags, kernel, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = hk.Data(wells().points, 10 ** wells().values)
    np.savetxt(
        "w.csv", np.column_stack([data.points, data.values]), delimiter=",", header="x,y,K", comments=""
    )
    result = CliRunner().invoke(main, f"fit --data w.csv --log 10 --kernel matern {flags}")
    assert result.exit_code == 0, result.output
    assert Path("v.png").exists() == ("--plot" in flags)
    keys = tomllib.loads(result.stdout)
    found = hk.fit(data, kernel, log=10, **arguments)
    assert (
        keys.get("trend") == ["linear"] if arguments else keys["mean"] == pytest.approx(found.mean, rel=1e-5)
    )
    hk.run({"case": keys | {"shape": (9, 9), "extent": 100, "modes": 2, "data": "w.csv"}}, "s", quiet=True)
    lags = data.points - data.points[0]
    np.testing.assert_allclose(hk.open_store("s")[0].load().kernel(lags), found.kernel(lags), atol=1e-4)
