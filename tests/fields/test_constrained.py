"""Facies codes, bounds and screens: every field honours them, and whole fields have the right law."""

import pickle

import numpy as np
import pytest
from scipy import stats

import hpc_kle as hk
from hpc_kle.fields.constrained import sampler

NAN = np.nan
FACIES = stats.rv_discrete(values=([1, 2, 5], [0.3, 0.4, 0.3]))
BETA = stats.beta(2, 5, scale=0.4)
COLUMNS = hk.Grid((2, 1, 4), spacing=1.0)  # Cell (i, 0, k) is the active cell 4 i + k.
ROUGH = hk.Exponential((3.0, 3.0, 2.0))
SMOOTH = hk.Matern((3.0, 3.0, 2.0), 1.5)
SITE = hk.Grid((14, 12, 8), spacing=(10.0, 10.0, 1.0))
MESH = hk.Mesh(SITE.points(), np.broadcast_to(np.linspace(1, 3, 14)[:, None, None], SITE.shape))


def places(*cells):
    return COLUMNS.points().reshape(-1, 3)[list(cells)]


def screens(ends, values, average, **options):
    """Data from rows of a column's number, a top and a bottom."""
    column, top, bottom = np.transpose(ends)
    xy = np.column_stack([column + 0.5, 0 * column + 0.5])
    return hk.Data(xy, values, top=top, bottom=bottom, average=average, **options)


def near(values, target, error=0.02):
    """The likelihood of a measurement. An exact one gets a small error, since no draw would meet it."""
    return np.exp(-0.5 * ((values - target) / error) ** 2)


def score(values):
    return stats.norm.ppf(BETA.cdf(values))


def porosity(g):
    knots = np.linspace(-8, 8, 4001)
    return np.interp(g, knots, BETA.ppf(stats.norm.cdf(knots)))


LOW, HIGH = stats.norm.ppf([0.3, 0.7])
# Each case has its data, the arguments of `solve` and `sample`, and the likelihood of Gaussian fields g (8,
# n).
CASES = {
    "facies": (
        hk.Data(places(0, 1, 2, 6), [1, 2, 5, 2]),
        {},
        {"transform": FACIES, "mean": np.linspace(-0.5, 0.5, 4)},
        lambda g: (g[0] < LOW) & (g[1] > LOW) & (g[1] < HIGH) & (g[2] > HIGH) & (g[6] > LOW) & (g[6] < HIGH),
    ),
    "bounds and plain data": (
        hk.Data(
            places(0, 1, 1, 5, 7),
            [NAN, NAN, 1.5, 0.8, NAN],
            [0, 0, 0.5, 0, 0],
            lower=[NAN, 1.2, NAN, NAN, 1.0],
            upper=[0.5, NAN, NAN, NAN, 1.02],
        ),
        {},
        {"log": "e"},
        lambda g: (
            (g[0] < np.log(0.5))
            * (g[1] > np.log(1.2))
            * near(g[1], np.log(1.5), 0.5)
            * near(g[5], np.log(0.8), 0.04)
            * near(g[7], 0.01, 0.04)
        ),
    ),
    "a transmissivity": (
        screens([(0, 4, 0.5), (1, 2, 0)], [3.0, NAN], "arithmetic", upper=[NAN, 0.7]),
        {"scale": 2.0},
        {"log": "e"},
        lambda g: (
            near(np.log([1, 2, 2, 2] @ np.exp(g[:4]) / 7), np.log(3)) * (np.exp(g[4:6]).mean(axis=0) < 0.7)
        ),
    ),
    "screens that overlap": (
        screens(
            [(0, 3, 0), (0, 4, 1), (0, 0.5, 0.5)],
            [0.15, 0.09, NAN],
            ["arithmetic", "geometric", ""],
            error=[0, 0.3, 0],
            lower=[NAN, NAN, 0.12],
        ),
        {},
        {"transform": BETA},
        lambda g: (
            near(porosity(g[:3]).mean(axis=0), 0.15, 0.002)
            * near(score(stats.gmean(porosity(g[1:4]))), score(0.09), 0.3)
            * (g[0] > score(0.12))
        ),
    ),
    "an unknown constant": (
        screens(
            [(0, 2, 0), (1, 2.5, 2.5), (1, 0.5, 0.5)],
            [1.0, NAN, NAN],
            "arithmetic",
            lower=[NAN, 1.5, NAN],
            upper=[NAN, NAN, 0.5],
        ),
        {"kriging": "ordinary", "zones": np.arange(8).reshape(2, 1, 4) % 4 > 0},
        {},
        lambda g: near(g[:2].mean(axis=0), 1.0, 0.05) * (g[6] > 1.5) * (g[4] < 0.5),
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "kernel"), list(zip([*CASES, "facies"], [ROUGH, ROUGH, SMOOTH] * 2, strict=True))
)
def test_whole_fields_have_the_law_that_rejection_sampling_gives(name, kernel):
    data, options, marginal, likelihood = CASES[name]
    rng = np.random.default_rng(0)
    centres = places(*range(8))
    zones = np.ravel(options.get("zones", np.zeros(8)))
    prior = kernel(centres[:, None] - centres) * (zones[:, None] == zones) * options.get("scale", 1) ** 2
    g = np.linalg.cholesky(prior) @ rng.normal(size=(8, 1_000_000))
    g += np.broadcast_to(marginal.get("mean", 0), COLUMNS.shape).reshape(8, 1)
    g += rng.uniform(-5, 7, g.shape[1]) if "kriging" in options else 0
    weights = likelihood(g)
    g = g[:, weights > 1e-4]
    weights = weights[weights > 1e-4].astype(float)

    kle = hk.solve(COLUMNS, kernel, 2, data=data, **options)
    count = 700
    # The facies do not show the Gaussian values, which differ from the tails by a constant field.
    typical = hk.expansion.gaussian_mean(kle, **marginal)
    modes = kle.coefficients(count, 1) * np.sqrt(kle.eigenvalues) @ kle.eigenvectors.T
    drawn = (typical + modes + kle.tail(count, 1, **marginal).reshape(count, 8)).T
    wanted, found = (np.vstack([each, each**2, each * np.roll(each, 1, axis=0)]) for each in (g, drawn))
    mean = np.average(wanted, axis=1, weights=weights)
    variance = np.average((wanted - mean[:, None]) ** 2, axis=1, weights=weights)
    errors = np.sqrt(variance * (1 / count + weights @ weights / weights.sum() ** 2))
    assert (np.abs(found.mean(axis=1) - mean) < 4 * errors + 0.004).all()


def logged(truth, count):
    """The cells of some upright wells, and their points."""
    columns = np.random.default_rng(0).choice(truth[..., 0].size, count, replace=False)
    cells = (columns[:, None] * truth.shape[2] + np.arange(truth.shape[2])).ravel()
    return cells, SITE.points().reshape(-1, 3)[cells]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("grid", "kernel"),
    [
        (SITE, hk.Matern((30, 30, 3), 1.5)),
        (SITE, hk.Spherical((40, 40, 5))),
        (MESH, hk.Exponential((20, 20, 2))),
    ],
)
def test_members_differ_from_each_other_as_much_as_from_the_truth(grid, kernel):
    truth = hk.solve(grid, kernel, 3, tol=1e-4).sample(1, 7, tail=True)[0]
    cells, points = logged(truth, 40)
    codes = FACIES.ppf(stats.norm.cdf(truth.ravel()[cells]))
    kle = hk.solve(grid, kernel, 10, tol=1e-4, data=hk.Data(points, codes))
    fields = kle.sample(20, 1, transform=FACIES, tail=True).reshape(20, -1)
    assert (fields[:, cells] == codes).all()
    typical = hk.expansion.gaussian_mean(kle, transform=FACIES)[cells]
    members = typical + kle.tail(20, 1, transform=FACIES).reshape(20, -1)[:, cells]
    spread = np.sqrt(2 * members.var(axis=0, ddof=1).mean())
    error = np.sqrt(np.mean((members - truth.ravel()[cells]) ** 2))
    assert spread / error == pytest.approx(1, abs=0.12)


def mixed_data():
    """Two screens, one more below a limit, two bounds, and two plain values, one of them in a screen."""
    xy = [[15, 15], [75, 45], [105, 95], [35, 85], [125, 25], [55, 55], [15, 15]]
    return hk.Data(
        xy,
        [3.0, 0.2, NAN, NAN, NAN, 1.0, 0.5],
        top=[6.5, 8, 4, 2.5, 5.5, 1.5, 3.5],
        bottom=[2, 5, 1, 2.5, 5.5, 1.5, 3.5],
        upper=[NAN, NAN, 0.3, 0.1, 30, NAN, NAN],
        lower=[NAN, NAN, NAN, NAN, 8, NAN, NAN],
        average=["arithmetic", "geometric", "arithmetic", "", "", "", ""],
    )


def assert_honoured(fields):
    np.testing.assert_allclose(fields[:, 1, 1, 2:7] @ [2, 2, 2, 2, 1] / 9, 3.0, rtol=1e-8)
    np.testing.assert_allclose(stats.gmean(fields[:, 7, 4, 5:], axis=1), 0.2, rtol=1e-8)
    assert (fields[:, 10, 9, 1:4].mean(axis=1) <= 0.3).all() and (fields[:, 3, 8, 2] <= 0.1).all()
    assert ((fields[:, 12, 2, 5] >= 8) & (fields[:, 12, 2, 5] <= 30)).all()
    np.testing.assert_allclose(fields[:, [5, 1], [5, 1], [1, 3]], [[1.0, 0.5]] * len(fields), rtol=1e-9)


@pytest.mark.parametrize("marginal", [{"log": 10}, {"transform": "lognorm(2)"}], ids=list)
@pytest.mark.parametrize(
    ("grid", "kernel", "options"),
    [
        (SITE, hk.Exponential((40, 40, 3)), {}),
        (SITE, hk.Matern((40, 40, 3), 2.5), {"trend": "linear", "scale": np.linspace(0.9, 1.1, 14)}),
        (MESH, hk.Matern((40, 40, 3), 1.5), {"zones": np.arange(8) > 3, "trend": "zones"}),
    ],
    ids=["rough", "smooth", "mesh"],
)
def test_every_field_honours_the_data_in_any_batch_and_from_a_file(grid, kernel, options, marginal, tmp_path):
    kle = hk.solve(grid, kernel, 12, tol=1e-4, data=mixed_data(), **options)
    whole = kle.sample(4, 3, tail=True, **marginal)
    tails = kle.tail(4, 3, **marginal)
    xi = 2 * np.random.default_rng(0).normal(size=(4, 12))
    moved = kle.field(xi, tail=tails, **marginal)
    for fields in (whole, kle.sample(3, 3, **marginal), kle.field(xi, **marginal), moved):
        assert_honoured(fields)
    assert (
        len(np.unique(whole[:, 3, 8, 2])) == 4
        and len(np.unique(kle.sample(3, 3, **marginal)[:, 3, 8, 2])) == 1
    )
    np.testing.assert_allclose(kle.field(kle.coefficients(4, 3), tail=tails, **marginal), whole, rtol=1e-9)
    np.testing.assert_allclose(kle.project(moved, **marginal), xi, atol=1e-6)
    np.testing.assert_array_equal(kle.sample(1, 3, start=2, tail=True, **marginal)[0], whole[2])
    kle.save(tmp_path / "kle.h5")
    other = hk.load(tmp_path / "kle.h5") if "log" in marginal else pickle.loads(pickle.dumps(kle))
    np.testing.assert_allclose(other.sample(1, 3, start=1, tail=True, **marginal)[0], whole[1], rtol=1e-9)


def test_each_field_may_have_a_mean_of_its_own():
    kle = hk.solve(COLUMNS, ROUGH, 2, data=CASES["facies"][0])
    means = np.array([-0.5, 0.5]).reshape(2, 1, 1, 1) * np.ones(COLUMNS.shape)
    together = kle.tail(2, 1, mean=means, transform=FACIES)
    for index, mean in enumerate(means):
        np.testing.assert_array_equal(together[index], kle.tail(1, 1, index, mean=mean, transform=FACIES)[0])


def test_the_commonest_code_in_a_cell_counts():
    data = hk.Data([[0.5, 0.5, z] for z in (0.1, 0.3, 0.6, 1.2, 1.7)], [5, 1, 5, 2, 1])
    with pytest.warns(hk.KLEWarning, match="commonest facies code") as caught:
        fields = hk.solve(COLUMNS, ROUGH, 2, data=data).sample(5, 1, transform=FACIES, tail=True)
    assert len(caught) == 1 and (fields[:, 0, 0, :2] == [5, 1]).all()


def test_a_detection_limit_within_the_ties_of_a_normal_score():
    scores = hk.NormalScore([0, 0, 0, 0, 1, 2, 4, 9])
    data = screens([(0, 0.5, 0.5), (1, 3, 0), (0, 4, 2)], [NAN, 1.5, 0.0], "arithmetic", upper=[0, NAN, NAN])
    fields = hk.solve(COLUMNS, ROUGH, 2, data=data).sample(20, 1, transform=scores, tail=True)
    assert not fields[:, 0, 0, [0, 2, 3]].any() and fields[:, 1, 0, :3].std(axis=0).min() > 0.3
    np.testing.assert_allclose(fields[:, 1, 0, :3].mean(axis=1), 1.5, rtol=1e-7)


def test_a_chain_that_cannot_mix_gives_a_warning_and_still_honours_the_data(monkeypatch):
    monkeypatch.setattr(sampler, "_MOST_STEPS", 512)
    grid = hk.Grid((3, 1, 6), spacing=1.0)
    data = hk.Data(
        [[x, 0.5] for x in (0.5, 1.5, 2.5)], [1.0, 1.01, 1.02], layer=1, last_layer=6, average="arithmetic"
    )
    kle = hk.solve(grid, hk.Matern((300, 300, 2), 1.5), 1, data=data)
    with pytest.warns(hk.KLEWarning, match="does not mix .* rows 0, 1, 2.*nugget"):
        fields = kle.sample(2, 1, tail=True)
    np.testing.assert_allclose(fields.mean(axis=3)[..., 0], [data.values] * 2, rtol=1e-9)


@pytest.mark.parametrize(
    ("data", "options", "marginal", "message"),
    [
        (hk.Data(places(0, 3, 3), [0, 1.0, NAN], upper=[NAN, NAN, 0.5]), {}, {}, "rows 1, 2 cannot all hold"),
        (
            hk.Data(places(3, 3), [NAN, NAN], lower=[1, NAN], upper=[NAN, 0.5]),
            {},
            {},
            "rows 0, 1 cannot all hold",
        ),
        (screens([(0, 2, 0), (0, 2, 0)], [1, 2], "arithmetic"), {}, {}, "rows 0, 1 cannot all hold"),
        (
            screens([(1, 1, 1), (0, 2, 0), (0, 0.5, 0.5)], [1, 1, 3], "arithmetic"),
            {},
            {"log": 10},
            "rows 1, 2 cannot all",
        ),
        (
            screens([(0, 2, 0), (0, 4, 0)], [5, NAN], "arithmetic", upper=[NAN, 2]),
            {},
            {"log": 10},
            "rows 0, 1 cannot all",
        ),
        (
            screens([(0, 3, 0), (0, 3, 0)], [1, 1], ["arithmetic", "geometric"]),
            {},
            {"log": 10},
            "both an arithmetic",
        ),
        (screens([(0, 2, 0)], [1], "geometric"), {}, {}, "can be negative"),
        (screens([(0, 2, 0)], [1], "arithmetic"), {}, {"transform": FACIES}, "never averaged"),
        (
            screens([(0, 2, 0), (1, 2, 0)], [1, 2], "arithmetic"),
            {},
            {"transform": "normal-score"},
            "NormalScore cannot",
        ),
        (hk.Data(places(0, 1), [1, 3]), {}, {"transform": FACIES}, "such as 3 in row 1"),
        (hk.Data(places(0), [1], 0.1), {}, {"transform": FACIES}, "have an error in row 0"),
        (hk.Data(places(0), [NAN], upper=-1), {}, {"log": 10}, "No field can lie within the bounds in row 0"),
        (
            hk.Data(places(0), [NAN], lower=0.5),
            {},
            {"transform": BETA},
            "No field can lie within the bounds in row 0",
        ),
        (hk.Data(places(0, 5), [1, 1]), {"kriging": "ordinary"}, {"transform": FACIES}, "from one side only"),
        (hk.Data(places(0), [NAN], upper=1), {"scale": np.arange(4.0)}, {}, "scale is 0"),
    ],
)
def test_data_that_cannot_hold_are_refused_by_their_rows(data, options, marginal, message):
    with pytest.raises(hk.InputError, match=message):
        hk.solve(COLUMNS, ROUGH, 2, data=data, **options).sample(1, 1, **marginal)


def test_a_screen_with_an_error_that_other_data_contradict_gets_a_warning():
    data = screens([(1, 1, 1), (0, 4, 0), (0, 0.5, 0.5)], [1, 1, 100], "arithmetic", error=[0, 0.1, 0])
    with pytest.warns(hk.KLEWarning, match="rows 1, 2 seem to contradict"):
        hk.solve(COLUMNS, ROUGH, 2, data=data).sample(1, 1, log=10)


def test_what_cannot_count_such_data_says_so():
    kle = hk.solve(SITE, hk.Exponential((40, 40, 3)), 3, tol=1e-4, data=mixed_data())
    with pytest.warns(hk.KLEWarning, match="too small near them"):
        kle.variance(tail=True)
    with pytest.raises(hk.InputError, match="cannot use the bounds or screens in rows 0, 1, 2, 3, 4"):
        hk.fit(mixed_data(), hk.Exponential, log=10)
    with pytest.raises(hk.InputError, match="bounds or screens"):
        kle.cross_validate(log=10)
    with pytest.raises(hk.InputError, match="the same mean, log and transform"):
        kle.field(np.zeros(3), log=10, tail=kle.tail(1, 1, log="e"))

    kle = hk.solve(COLUMNS, ROUGH, 2, data=CASES["facies"][0])
    with pytest.warns(hk.KLEWarning, match="no values of its own"):
        kle.field(np.zeros(2), transform=FACIES, tail=kle.tail(1, 1))
    with pytest.warns(hk.KLEWarning, match="too small near them"):
        kle.variance(tail=True)
    with pytest.raises(hk.InputError, match="facies codes"):
        kle.cross_validate(transform=FACIES)
