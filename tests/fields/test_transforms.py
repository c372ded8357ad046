"""Fields with a given distribution, seeds of several numbers, and a mean for each realisation."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import stats

import hpc_kle as hk
from hpc_kle.fields import streams
from hpc_kle.transform_text import as_transform, transform_text

GRID = hk.Grid((14, 12), mask="l-shape")
KERNEL = hk.Exponential(0.25)
POINTS = np.array([[0.1, 0.1], [0.8, 0.2], [0.2, 0.9], [0.4, 0.4], [0.3, 0.65], [0.6, 0.1]])
POROSITY = np.array([0.05, 0.21, 0.12, 0.3, 0.08, 0.15])
BETA = stats.beta(2, 5, scale=0.5)
pytestmark = pytest.mark.filterwarnings("error::hpc_kle.errors.KLEWarning")


@pytest.fixture(scope="module")
def plain():
    return hk.solve(GRID, KERNEL, 12)


def at_wells(grid, fields, points=POINTS):
    return fields.reshape(len(fields), -1)[:, grid.locate(points)]


def mesh():
    rng = np.random.default_rng(0)
    return hk.Mesh(np.vstack([POINTS, rng.random((120, 2))]), rng.uniform(0.5, 2, 126))


@pytest.mark.parametrize("tail", [False, True])
def test_a_field_is_the_quantile_of_the_gaussian_one(plain, tail):
    gaussian = plain.sample(3, 1, mean=0.2, tail=tail)
    fields = plain.sample(3, 1, mean=0.2, tail=tail, transform=BETA)
    np.testing.assert_allclose(fields, BETA.ppf(stats.norm.cdf(gaussian)), rtol=1e-11)
    xi = plain.coefficients(3, 1)
    tails = plain.tail(3, 1) if tail else None
    np.testing.assert_allclose(plain.field(xi, 0.2, transform=BETA, tail=tails), fields, rtol=1e-11)
    np.testing.assert_allclose(plain.project(fields, 0.2, transform=BETA), xi, atol=1e-9)


@pytest.mark.parametrize(
    "source, exact",
    [(stats.lognorm(0.5), lambda g: np.exp(g / 2)), (stats.norm(3, 2), lambda g: 3 + 2 * g)]
    + [(stats.Normal(mu=3, sigma=2), lambda g: 3 + 2 * g) for _ in range(hasattr(stats, "Normal"))],
)
def test_both_tails_keep_their_precision(source, exact):
    transform = as_transform(source)
    scores = np.array([-30, -12, -8.5, -1, 0, 1, 8.5, 12, 30])
    np.testing.assert_allclose(transform.to_field(scores), exact(scores), rtol=1e-12)
    np.testing.assert_allclose(transform.to_gaussian(exact(scores)), scores, rtol=1e-12, atol=1e-15)
    assert np.isfinite(transform.to_field([-1e3, 1e3])).all()


@pytest.mark.parametrize("transform", [BETA, "beta(2, 5, scale=0.5)", "normal-score(bounds=(0, 0.4))"])
@pytest.mark.parametrize("cells", [GRID, mesh()], ids=["grid", "mesh"])
def test_exact_data_hold_in_their_own_units(transform, cells, tmp_path):
    zones = cells.points()[..., 0] > 0.35
    hk.solve(cells, KERNEL, 8, data=hk.Data(POINTS, POROSITY), zones=zones).save(tmp_path / "kle.h5")
    fields = hk.load(tmp_path / "kle.h5").sample(4, 2, transform=transform, tail=True)
    np.testing.assert_allclose(at_wells(cells, fields), np.tile(POROSITY, (4, 1)), rtol=1e-7)
    assert np.nanmin(fields) > 0 and np.nanmax(fields) < 0.5


def test_an_error_is_that_of_the_score():
    scores = stats.norm.ppf(BETA.cdf(POROSITY))
    own, gaussian = (hk.solve(GRID, KERNEL, 8, data=hk.Data(POINTS, v, 0.3)) for v in (POROSITY, scores))
    expected = BETA.ppf(stats.norm.cdf(gaussian.sample(2, 1, tail=True)))
    np.testing.assert_allclose(own.sample(2, 1, tail=True, transform=BETA), expected, rtol=1e-9)
    with pytest.warns(hk.KLEWarning, match="error is that of the normal score"):
        hk.solve(GRID, KERNEL, 8, data=hk.Data(POINTS, POROSITY, 0.02)).sample(1, transform=BETA)


@pytest.mark.parametrize(
    "transform, value",
    [
        (BETA, 0.0),
        (BETA, 21.0),
        (hk.NormalScore(POROSITY), 0.31),
        (hk.NormalScore(POROSITY, bounds=(0, 1)), 1.0),
        (stats.rv_histogram(([1, 0, 1], [0, 0.4, 0.6, 1]), density=False), 0.5),
    ],
)
def test_a_datum_that_the_field_never_takes_is_refused_by_its_row(transform, value):
    data = hk.Data(POINTS, np.where(np.arange(6) == 3, value, POROSITY), rows=np.arange(11, 17))
    with pytest.raises(hk.InputError, match=f"{value:g} in row 14"):
        hk.solve(GRID, KERNEL, 3, data=data).sample(1, transform=transform)


@pytest.mark.parametrize(
    "facies", [stats.rv_discrete(values=([1, 2, 5], [0.2, 0.7, 0.1])), "discrete([5, 1, 2], [0.1, 0.2, 0.7])"]
)
def test_a_discrete_distribution_gives_facies(plain, facies):
    gaussian, fields = (plain.sample(3, 1, tail=True, transform=t)[:, GRID.mask] for t in (None, facies))
    assert (fields == np.array([1, 2, 5])[np.digitize(gaussian, stats.norm.ppf([0.2, 0.9]))]).all()
    assert as_transform(facies).to_field([-50, 50]).tolist() == [1, 5]
    logged = hk.solve(GRID, KERNEL, 3, data=hk.Data(POINTS, np.ones(6))).sample(1, transform=facies)
    assert (logged.ravel()[GRID.locate(POINTS)] == 1).all()
    with pytest.raises(hk.InputError, match="discrete"):
        plain.project(np.ones(GRID.shape), transform=facies)


def test_normal_scores_are_those_of_the_mean_ranks():
    values = np.append(np.zeros(40), np.random.default_rng(1).lognormal(size=60).round(1) + 0.1)
    transform = hk.NormalScore(values)
    scores = transform.to_gaussian(values)
    np.testing.assert_allclose(scores, stats.norm.ppf((stats.rankdata(values) - 0.5) / 100), atol=1e-13)
    np.testing.assert_allclose(transform.to_field(scores), values, rtol=1e-13)
    drawn = transform.to_field(stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000))
    assert abs((drawn == 0).mean() - 0.4) <= 0.0051 and drawn.max() == values.max()
    assert pickle.loads(pickle.dumps(transform)) == transform != hk.NormalScore(values[1:])


@pytest.mark.parametrize("bounds", [(0, 10), (-np.inf, np.inf), (0.5, np.inf)])
def test_weights_and_bounds(bounds):
    transform = hk.NormalScore([4, 1, 2, 9], weights=[1, 6, 3, 0], bounds=bounds)
    np.testing.assert_allclose(transform.to_gaussian([1, 2, 4]), stats.norm.ppf([0.3, 0.75, 0.95]))
    values = transform.to_field(scores := np.linspace(-5, 5, 101))
    assert (np.diff(values) > 0).all() and bounds[0] < values[0] < 1 and 4 < values[-1] < bounds[1]
    np.testing.assert_allclose(transform.to_gaussian(values), scores, atol=1e-8)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([1, 1],), "two different"),
        (([1, np.nan, 2],), "NaN"),
        (([1, 2], [1]), "one for each"),
        (([1, 2], [1, -1]), "negative"),
        (([1, 2], None, (0, 1.5)), "beyond the bounds"),
        (([1, 2], None, 3), "pair"),
    ],
)
def test_bad_normal_scores_are_refused(arguments, message):
    with pytest.raises(hk.InputError, match=message):
        hk.NormalScore(*arguments)


@pytest.mark.parametrize(
    "transform, message",
    [
        (stats.beta, "lacks its arguments"),
        (stats.beta(-1, 2), "does not allow"),
        (stats.beta([1, 2], 2), "one valid number"),
        (np.exp, "frozen SciPy"),
        ("betta(2, 5)", "Did you mean 'beta'"),
        ("beta(2)", r"beta\(a, b, loc=0, scale=1\)"),
        ("describe([1, 2])", "no transform"),
        ("beta(len('ab'), 5)", "numbers for its arguments"),
        ("beta(2, 5).mean()", "numbers for its arguments"),
        ("discrete([1, 2], [0.5, 0.6])", "add up to 1"),
        ("normal-score", "there are none"),
    ],
)
def test_bad_transforms_are_refused(plain, transform, message):
    with pytest.raises(hk.InputError, match=message):
        plain.sample(1, transform=transform)


def test_a_transform_has_one_spelling():
    ways = [BETA, " Beta(2.0, b=5, loc=0, scale=5e-1) ", "beta(2,5,0,.5)"]
    assert {transform_text(way) for way in ways} == {"beta(a=2, b=5, scale=0.5)"}
    scores = hk.NormalScore([1e-20, 10.05, 3], [1, 2, 1], (-np.inf, None))
    assert as_transform(transform_text(scores)) == scores
    assert as_transform(transform_text(stats.truncnorm(-1, np.inf))).bounds == (-1, np.inf)


def test_doubtful_uses_get_a_warning(plain):
    for kernel, scale in [(hk.Exponential(0.2, variance=0.3), None), (KERNEL, 2.0)]:
        with pytest.warns(hk.KLEWarning, match="expects 1"):
            hk.solve(GRID, kernel, 3, scale=scale).sample(1, transform=BETA)
    hk.solve(GRID, hk.Exponential(0.2, variance=0.5, nugget=0.5), 3).sample(1, transform=BETA)
    with pytest.warns(hk.KLEWarning, match="not in the field's units"):
        plain.sample(1, mean=-11, transform=BETA)
    with pytest.warns(hk.KLEWarning, match="only approximate"):
        plain.project(np.zeros(GRID.shape), transform=hk.NormalScore([0, 0, 1]))
    with pytest.raises(hk.InputError, match="Both log and transform"):
        plain.sample(1, log=10, transform=BETA)


def test_no_two_seeds_share_a_stream(plain):
    numbers = [0, 1, 2, 2**32, 2**32 + 1]
    several = [seed for size in (1, 2, 3) for seed in itertools.product(numbers, repeat=size)]
    # The last of these are the plain seeds whose words are most like those of the others.
    alike = {sum(word << 32 * k for k, word in enumerate(streams.root(seed).entropy)) for seed in several}
    seeds = [*several, (1, 0, 0, 0), (1, 0, 0, 0, 0), *{*numbers, *alike}]
    keys = [(0,), (1,), (2**32,), (0, streams._TAIL), (1, streams._TAIL)]
    states = {
        streams._child(streams.root(s), *key).generate_state(4).tobytes() for s in seeds for key in keys
    }
    assert len(states) == len(seeds) * len(keys)
    fields = plain.sample(3, (1, 2), tail=True)
    np.testing.assert_array_equal(plain.sample(1, np.array([1, 2]), start=2, tail=True)[0], fields[2])
    assert streams.root((1, 2)).entropy == [2, 1, 1, 1, 2, 0, 0, 0, 0, 0]  # users' fields depend on this
    for seed in [(), (1, -2), (1, 2.5), [[1, 2]], "12"]:
        with pytest.raises(hk.InputError, match="seed"):
            plain.sample(1, seed)


@pytest.mark.parametrize("keys", [{}, {"kriging": "simple"}, {"kriging": "ordinary"}])
def test_each_realisation_may_have_its_own_mean(keys):
    kle = hk.solve(GRID, KERNEL, 8, **keys, data=hk.Data(POINTS, POROSITY) if keys else None)
    means = np.random.default_rng(0).normal(0, 0.3, (35, *GRID.shape))
    fields = kle.sample(35, 1, mean=means, tail=True)
    xi = kle.coefficients(35, 1)
    for i in (0, 34):
        np.testing.assert_array_equal(fields[i], kle.sample(1, 1, start=i, mean=means[i], tail=True)[0])
    np.testing.assert_allclose(kle.project(fields, means), xi, atol=1e-9)
    stacked = kle.field(xi.reshape(5, 7, 8), means.reshape(5, 7, *GRID.shape))
    np.testing.assert_allclose(stacked.reshape(fields.shape) + kle.tail(35, 1), fields, atol=1e-12)
    with pytest.raises(hk.InputError, match="one for each field"):
        kle.sample(3, mean=means)


def test_an_array_that_lies_on_the_grid_is_never_a_mean_for_each():
    kle = hk.solve(hk.Grid((4, 3)), KERNEL, 2)
    levels = np.arange(4.0)
    centred = kle.sample(4, 1)
    np.testing.assert_allclose(kle.sample(4, 1, mean=levels), centred + levels[:, None], atol=1e-14)
    levels = levels.reshape(4, 1, 1)
    np.testing.assert_allclose(kle.sample(4, 1, mean=levels), centred + levels, atol=1e-14)


def test_co_simulation_is_cokriging():
    """The manual's recipe, against the joint distribution of both properties given both sets of wells."""
    grid = hk.Grid((7, 6))
    rho = 0.7
    count = 1500
    first = np.array([0.5, -1.0, 0.2, 1.4, -0.3, 0.8])
    second = np.array([0.9, -0.2, -0.6])
    residual = hk.Exponential(0.15, variance=1 - rho**2)
    porosity = hk.solve(grid, KERNEL, 5, data=hk.Data(POINTS, first))
    permeability = hk.solve(grid, residual, 5, data=hk.Data(POINTS[:3], second))
    a = porosity.sample(count, (1, 0), tail=True)
    b = permeability.sample(count, (1, 1), mean=rho * a, tail=True)
    assert np.abs(at_wells(grid, a) - first).max() < 1e-8
    assert np.abs(at_wells(grid, b)[:, :3] - second).max() < 1e-8

    centres = grid.points().reshape(-1, 2)
    cells = grid.locate(POINTS)
    k, r = (kernel(centres[:, None] - centres) for kernel in (KERNEL, residual))
    joint = np.block([[k, rho * k], [rho * k, rho**2 * k + r]])
    known = np.append(cells, 42 + cells[:3])
    gain = np.linalg.solve(joint[np.ix_(known, known)], joint[known]).T
    drawn = np.hstack([a.reshape(count, -1), b.reshape(count, -1)])
    assert np.abs(drawn.mean(0) - gain @ np.append(first, second)).max() < 4 / count**0.5
    assert np.abs(np.cov(drawn.T) - (joint - gain @ joint[known])).max() < 4.5 * (2 / count) ** 0.5


def test_co_simulation_gives_the_wanted_correlation(plain):
    scores = plain.sample(400, (1, 0), tail=True)
    residual = hk.solve(GRID, hk.Exponential(0.25, variance=1 - 0.6**2), 12)
    other = residual.sample(400, (1, 1), mean=0.6 * scores, tail=True, transform=stats.norm())
    assert np.corrcoef(scores[:, GRID.mask].ravel(), other[:, GRID.mask].ravel())[0, 1] == pytest.approx(
        0.6, abs=0.03
    )
